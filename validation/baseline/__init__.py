"""What a user would write instead: a genetic algorithm over the EPANET toolkit."""
