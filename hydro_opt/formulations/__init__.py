"""Optimisation models, and the solvers behind one small interface."""
