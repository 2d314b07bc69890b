"""Statistics of a fitted model: tests, robust covariances, variance inflation and concordance."""
