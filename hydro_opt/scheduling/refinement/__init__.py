"""Refinement of switch times and settings by sequential linear programming."""
