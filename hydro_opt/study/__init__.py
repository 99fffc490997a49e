"""What is asked of a network: horizon, limits, prices, and the schedule that answers."""
