"""The record of how `reduce_random` changed a mixed model's random terms, which a sample keeps."""

import math
from typing import NamedTuple

from stepformula.formula.parse.random_terms import RandomTerm


class RandomStep(NamedTuple):
    """The model with all fixed terms, at the start or after a random effect has left it.

    The names of the fields are keys of stored results, so they cannot change.
    """

    random_terms: list[RandomTerm]  # those that the model has
    deviance: float  # -2 times the log-likelihood of its ML fit
    n_coefficients: int
    n_variance_parameters: int  # the variances and covariances, with any residual variance
    label: str = ""  # what left, such as "(1 | g)" or "x in (1 + x | g)"
    df: int = 0
    statistic: float = math.nan  # the likelihood-ratio chi-squared, by REML unless the fit is ML's
    p_value: float = math.nan
