"""Sparse counts of (z, x, y): exact keys, a stable hash, and merging. No files, no dask."""
