"""The frozen network graph in SI units, with its head-loss laws and pump curves."""
