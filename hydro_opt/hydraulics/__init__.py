"""The gradient solver: heads and flows without EPANET."""
