"""Repeat a search on bootstrap resamples, to measure its stability and its optimism."""
