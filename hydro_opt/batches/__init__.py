"""Batches of scenarios, on local processes or on a Dask cluster."""
