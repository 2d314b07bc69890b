"""Estimate the out-of-sample error of a search by repeating it on training folds."""
