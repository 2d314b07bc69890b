"""Build the statsmodels result that equals a fitted model."""
