"""Minimum-cost flow through a network's storage over time, after Hofmeister et al. (2010)."""
