"""The model-based start: a linear program on sampled flows, turned into runs."""
