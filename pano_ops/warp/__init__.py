"""Lookups, resampling kernels, tiles and the Dask graph. Takes arrays, not paths."""
