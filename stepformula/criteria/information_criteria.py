"""The criteria that the option `criterion` can name, other than tests. A new one goes here.

An information criterion is -2 log-likelihood plus a penalty. For a model of k parameters, fitted
to a sample of size n, the penalties are

    AIC            2 k
    AICc           2 k n / (n - k - 1)
    BIC            k log n
    extended BIC   k log n + 2 gamma log C(P, m)    (Chen and Chen 2008)

where the model has m of the P terms that the search is free to choose.

A penalty function is given the `ModelStatistics` of one model or of an array of models, and the
`Criteria` of the sample, which hold n, P and gamma.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import betaln

if TYPE_CHECKING:
    from stepformula.criteria.compare_models import Criteria, ModelStatistics, PerModel


class NamedCriterion(NamedTuple):
    """An entry of `CRITERIA`.

    Attributes
    ----------
    title
        The criterion's name in summaries, traces and plots.
    column
        The column of the history that holds its values.
    penalty
        The function that gives what it adds to -2 log-likelihood, or None if it has another form.
    """

    title: str
    column: str
    penalty: Callable[[ModelStatistics, Criteria], PerModel] | None = None


def _aic_penalty(model: ModelStatistics, criteria: Criteria) -> PerModel:
    """Return 2 k."""
    return model.rank * 2.0


def _aicc_penalty(model: ModelStatistics, criteria: Criteria) -> PerModel:
    """Return 2 k n / (n - k - 1), or infinity where that denominator is not positive."""
    n = criteria.penalty_nobs
    k = model.rank
    return np.where(n - k > 1, np.divide(2 * n * k, n - k - 1), np.inf)


def _bic_penalty(model: ModelStatistics, criteria: Criteria) -> PerModel:
    """Return k log n."""
    return model.rank * math.log(criteria.penalty_nobs)


def _extended_bic_penalty(model: ModelStatistics, criteria: Criteria) -> PerModel:
    """Return k log n + 2 gamma log C(P, m), where C(P, m) counts the models of m terms."""
    # C(P, m) = 1 / ((P + 1) B(P - m + 1, m + 1)), where B is the beta function.
    sizes = np.asarray(model.n_free_terms)
    if sizes.size > 1 and sizes.min() == sizes.max():  # as for thousands of additions to one model
        sizes = sizes.flat[0]
    log_beta = betaln(criteria.n_free_terms - sizes + 1, sizes + 1)
    log_n_models = -math.log1p(criteria.n_free_terms) - log_beta
    return _bic_penalty(model, criteria) + 2 * criteria.gamma * log_n_models


CRITERIA = {
    "aic": NamedCriterion("AIC", column="aic", penalty=_aic_penalty),
    "aicc": NamedCriterion("AICc", column="aicc", penalty=_aicc_penalty),
    "bic": NamedCriterion("BIC", column="bic", penalty=_bic_penalty),
    "ebic": NamedCriterion("extended BIC", column="ebic", penalty=_extended_bic_penalty),
    # `LeastSquaresCriteria` computes these two from sums of squares.
    "cp": NamedCriterion("Cp", column="cp"),
    "adjr2": NamedCriterion("adjusted R-squared", column="rsquared_adj"),
}
