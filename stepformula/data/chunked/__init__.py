"""Data that is read in chunks, from an iterator, a function or a Dask DataFrame."""
