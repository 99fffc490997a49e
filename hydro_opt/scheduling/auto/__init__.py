"""The default method: models sampled from EPANET propose, and searches on EPANET improve."""
