"""Pyomo blocks, one for each kind of component. All are linear: laws are left to a formulation."""
