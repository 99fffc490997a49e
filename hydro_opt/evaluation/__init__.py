"""What a candidate costs and which limits it misses: in the search, and in acceptance."""
