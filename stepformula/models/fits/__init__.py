"""Fitted models: named coefficients, their covariance, and the statistics of the fit."""
