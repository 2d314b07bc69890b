"""Pooling the folds' held-out errors into a mean and its standard error, for each step.

With K folds, of which fold k has the error e[k] on held-out rows of total weight w[k],

    mean = sum(w * e) / sum(w)
    variance = sum(w * (e - mean)**2) / sum(w)
    standard_error = sqrt(variance / ((K - 1) / repeats))

`repeats` is how often an observation is held out. Holding the same rows out again brings no new
data, so it must not shrink the standard error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats


class PooledErrors(NamedTuple):
    """The cross-validated error at each step, and its standard error."""

    mean: Floats
    standard_error: Floats  # NaN for a single fold


def pool_errors(errors: Floats, weights: Floats, repeats: float) -> PooledErrors:
    """Return the mean of `errors`, which has a row for each fold, and its standard error."""
    n_folds = len(errors)
    df = (n_folds - 1) / repeats if n_folds > 1 else np.nan
    with np.errstate(all="ignore"):
        mean = np.average(errors, axis=0, weights=weights)
        variance = np.average((errors - mean) ** 2, axis=0, weights=weights)
        return PooledErrors(mean, np.sqrt(variance / df))


def stack_by_step(values_by_fold: Sequence[Floats], n_models: int) -> Floats:
    """Return the folds' values at steps 0, 1, ... as an array of shape (n_folds, n_models).

    A fold whose search ended sooner repeats the value of its last model.
    """
    steps = np.arange(n_models)
    return np.array([values[np.minimum(steps, len(values) - 1)] for values in values_by_fold])


def count_repeats(nobs_by_fold: Sequence[float], nobs: float) -> float:
    """Return how often each of `nobs` observations is held out on average, but at least 1."""
    return max(1.0, sum(nobs_by_fold) / nobs)
