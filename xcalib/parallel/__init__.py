"""Dask graphs and resumable writes."""
