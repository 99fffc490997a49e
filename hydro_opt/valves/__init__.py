"""Where pressure-reducing valves should stand, and what they should be set to."""
