"""The ways to write a law for a solver: exactly, or between piecewise-linear bounds."""
