"""What is asked of a network: its decisions, constraints, cost terms and scenarios."""
