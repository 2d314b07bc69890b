"""Proven bounds on the deviance of a model that has not been fitted.

The logistic, Poisson, Cox, ordinal and multinomial likelihoods are generalised self-concordant
(Bach 2010): a step that moves no row's predictor by more than R leaves at least exp(-R) of the
information H. Let a step's length be r = sqrt(step' H step), and let the *reach* L be the largest
R of a step of length 1. Integrating twice along the step, the deviance rises by at least

    2 (exp(-L r) + L r - 1) / L² - 2 v r  >=  r² / (1 + L r / 2) - 2 v r,

where v² = g' inv(H) g is the score statistic of the gradient g. If L v < 1 this grows without
limit, so the optimum is finite, and at most v² / (1 - L v / 2) below the present deviance.

Without ancillary parameters only the Newton step's own R matters, which may be well under L v.
Let that step move the predictors by u. The means, moved linearly, satisfy the score equations, and
if R < 1 they are in range. By duality their divergence from the present means bounds the gain:

    2 sum w ((1 - |u|) log(1 - |u|) + |u|)  <=  v² (1 + R / 3 + 2 R² / 3),

where w are the weights in H. In a Cox or multinomial model the means are the probabilities within
a risk set or a row, and u is taken about its mean there.

H may be that of another point, at distance R. It is then discounted by `share` = exp(-R).
"""

from typing import Any

import numpy as np

from stepformula.core.arrays import Floats, invert_triangle, triangle
from stepformula.core.objective import Model, Objective

# The most that an information matrix may magnify rounding errors, and an allowance for them.
CONDITION = 1e10
_MARGIN = 1e-3


def most_gained(score: Any, reach: Any, share: Any) -> Any:
    """The largest fall in deviance, given the score statistic; infinite without a proof."""
    extent = reach * np.sqrt(score) / share
    return np.where(extent < 0.99, (1 + _MARGIN) * score / (share * (1 - extent / 2)), np.inf)


def most_gained_by_dual(score: Any, pace: Any, share: Any) -> Any:
    """The same, given the `pace`: the most that the Newton step moves any row's predictor."""
    extent = pace / share
    factor = (1 + _MARGIN) * (1 + extent * (1 + 2 * extent) / 3) / share
    return np.where(extent < 0.99, factor * score, np.inf)


def least_lost(wald: Floats, score: float, reach: float, share: float) -> Floats:
    """The smallest rise in deviance from setting coefficients with these Wald statistics to 0.

    `score` is the statistic of the gradient that is left at the fit, and is all but 0.
    """
    length = np.sqrt(wald)
    rise = (1 - _MARGIN) * share * wald / (1 + reach * length / 2) - 2 * np.sqrt(score) * length
    return np.maximum(rise, 0.0)  # the bound grows with the length wherever it is positive


class Reach:
    """Finds the reach of one model after another, with few passes over the rows.

    The reach of a predictor with covariance V is the largest sqrt(x'Vx) of a row x. A pass finds
    that for one V. For another, on the same columns or fewer, it grows by no more than the root
    of the largest eigenvalue of one relative to the other.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._position: dict[int, int] = {}
        # P with PP' the inverse of the V that the last pass measured. The inverse itself would
        # not stay positive definite for nearly dependent columns, such as a year and its products.
        self._precision_root = np.empty((0, 0))
        self._longest = self._growth = 0.0

    def of(self, model: Model, root: Floats, rates: Floats) -> float:
        """The reach, given a root of the inverse information and the ancillary rates."""
        likelihood = self._objective.likelihood
        count = likelihood.n_ancillary
        ancillary = float(np.linalg.norm(rates @ root[:count], axis=1).max()) if count else 0.0
        if not len(model):
            return ancillary
        by_column = root[count:].reshape(len(model), likelihood.equations, -1)
        roots = np.tensordot(likelihood.contrasts, by_column, (1, 1))
        covariances = roots @ roots.transpose(0, 2, 1)
        growth = np.inf
        if all(column in self._position for column in model):
            growth = self._relative(model, covariances)
        if growth > 1.5 * self._growth or 2 * len(model) < len(self._position):
            lower = np.linalg.cholesky(covariances.mean(axis=0))
            self._position = {column: at for at, column in enumerate(model)}
            self._precision_root = invert_triangle(lower.T)
            self._longest = self._objective.longest_row(model, lower)
            growth = self._growth = 1.0 if len(roots) == 1 else self._relative(model, covariances)
        return ancillary + self._longest * np.sqrt(growth) * (1 + _MARGIN)

    def _relative(self, model: Model, covariances: Floats) -> float:
        at = np.array([self._position[column] for column in model])
        upper = triangle(self._precision_root[at].T)
        return float(np.linalg.eigvalsh(upper @ covariances @ upper.T).max())
