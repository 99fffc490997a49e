"""Acceptance: a fresh EPANET run of the file that the user gets, checked and costed."""
