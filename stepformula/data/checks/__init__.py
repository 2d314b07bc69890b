"""Checks for mistakes in the data or formula that would mislead a fit or make it very slow."""
