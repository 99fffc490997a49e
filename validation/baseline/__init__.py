"""What a user would write instead: a genetic algorithm or CMA-ES over the EPANET toolkit."""
