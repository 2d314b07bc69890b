"""Checking and reading the responses that are more than a column of numbers.

Each reader turns a `RawResponse`, as the formula gave it, into the `Response` that a model fits.
"""
