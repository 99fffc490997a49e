"""The parts of the objective, and the bill that they add up to."""
