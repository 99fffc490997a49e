"""Running several ways of operating side by side for weeks, under the same draws."""
