"""What is said of a result: savings, explanations, and proofs that none exists."""
