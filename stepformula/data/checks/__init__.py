"""Checks for mistakes in a table that would mislead a fit or make it very slow."""
