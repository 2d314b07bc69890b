"""Means and covariances as the data of a linear model, in place of rows."""
