"""Build the statsmodels result that equals a fitted model, for `StepResults.to_statsmodels`.

Nothing is fitted again. statsmodels is given the rows, the terms, and our coefficients with their
covariance, which are the more accurate where the columns are badly conditioned.
"""
