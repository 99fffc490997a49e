"""Cheaper pump schedules for EPANET models, proven by replay."""
