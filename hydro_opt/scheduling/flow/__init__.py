"""The method `flow`: minimum-cost flow over time, after Hofmeister et al. (2010)."""
