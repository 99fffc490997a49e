"""The ways in which links are operated."""
