"""Negative binomial counts with a log link and variance mu + alpha mu², alpha being estimated.

Beside the coefficients there is one *ancillary* parameter, which comes first. It is alpha, and not
theta = 1 / alpha, because the likelihood is smooth in alpha all the way to the Poisson model at 0
(Lawless 1987). A row's log-likelihood falls short of the saturated Poisson model's by the sum of
two parts. The mean part is half its deviance were alpha known,

    y log(1 + (y / mu - 1) / (1 + alpha y)) - log(1 + alpha r) / alpha,

where r = (y - mu) / (1 + alpha mu). The dispersion part does not depend on mu:

    log(1 + alpha y) / 2 + c(alpha) - c(alpha / (1 + alpha y)),

where c(1 / x) is the error of Stirling's formula for log(gamma(x)). In this form nothing large
cancels, however large the counts or theta.

The score of eta is r. Its expected information is mu / (1 + alpha mu), and the observed is that
times 1 + alpha r. The score of alpha is q = (z - log(1 + z)) / alpha², with z = alpha r, less the
derivative of the dispersion part.

If the counts are small whole numbers and alpha is not near 0, little cancels in the usual *direct*
form either, which is quicker. There the shortfall is

    y log(y) - y - y eta + (y + 1 / alpha) log(1 + alpha mu) - sum over j < y of log(1 + alpha j).
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import digamma, gammaln, xlogy, zeta

from stepformula.core.arrays import Floats, Ints
from stepformula.core.likelihoods.base import (
    MAX_LOG_STEP,
    Derivatives,
    Likelihood,
    join_information,
    regress,
)
from stepformula.core.matrices.base import ColumnView

# The power series of (z - log(1 + z)) / z², and the |z| below which it replaces that difference.
_Q_SERIES = (-1.0) ** np.arange(8) / np.arange(2, 10)
_Q_SERIES_LIMIT = 0.01
# Stirling's series for c(u), and its first two derivatives. It is used for all u if none is above
# the first limit, and otherwise for those up to the second.
_C_SERIES_LIMIT_FOR_ALL = 0.02
_C_SERIES_LIMIT = 1e-3
_C_SERIES = [polyder([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680], k) for k in range(3)]
# A count that is below its mean's rounding error would make the argument of log1p exactly -1. With
# this in its place, the row's y log(...) is wrong by less than the rounding of its other terms.
_ABOVE_MINUS_ONE = np.nextafter(-1.0, 0.0)
# A positive count below this has no finite reciprocal, and adds nothing to the saturated model.
_LEAST_COUNT = np.finfo(float).tiny
_MIN_ETA = -600.0  # keeps a mean far enough from underflow to divide a count by it
# The limits within which the direct form keeps about 13 digits.
_MIN_DIRECT_ALPHA = 0.01
_MAX_DIRECT_COUNT = 2000
_MAX_DIRECT_MEAN = 50


class _SmallCounts(NamedTuple):
    """What the direct form needs to know of the counts y, with their weights w."""

    steps: Floats  # j, from 0 to the largest count less 1
    weights_above: Floats  # for each j, the weight of the rows with y > j
    weighted_counts: Floats  # w y
    total: float  # the sum of w y
    constant: float  # the sum of w (y log(y) - y)


def _mean_part_score(r: Floats, alpha: float) -> Floats:
    """Return q = (z - log(1 + z)) / alpha², with z = alpha r: the mean part's score of alpha."""
    z = alpha * r
    if max(z.max(), -z.min()) < _Q_SERIES_LIMIT:
        return polyval(z, _Q_SERIES) * r**2
    return (z - np.log1p(z)) / alpha**2


def _stirling_error(u: Floats, order: int) -> Floats:
    """Return c(u), or its derivative of order 1 or 2, for u in descending order.

    c(u) is the error of Stirling's formula for log(gamma(1 / u)). Large u, which come first, use
    that definition. For small u it would cancel, and Stirling's series is used.
    """
    x = 1 / (u[u > _C_SERIES_LIMIT] if u[0] > _C_SERIES_LIMIT_FOR_ALL else u[:0])
    if order == 0:
        direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    else:
        direct = x * (x * (np.log(x) - digamma(x)) - 0.5)
    if order == 2:  # from the first derivative
        direct = x**2 * (x**2 * zeta(2, x) - x - 0.5) - 2 * x * direct

    if len(x) == len(u):
        return direct
    return np.concatenate([direct, polyval(u[len(x) :], _C_SERIES[order])])


def _dispersion_part(y: Floats, alpha: float, order: int) -> Floats:
    """Return the dispersion part, or its derivative in alpha of order 1 or 2, for each count.

    The counts `y` ascend from 0, so that the first entry of c is c(alpha).
    """
    ratio = 1 / (1 + alpha * y)
    c = _stirling_error(alpha * ratio, order)
    if order == 0:
        return np.log1p(alpha * y) / 2 + c[0] - c
    if order == 1:
        return y * ratio / 2 + c[0] - c * ratio**2
    c_slope = _stirling_error(alpha * ratio, order=1)
    return c[0] - c * ratio**4 + 2 * y * ratio**3 * c_slope - (y * ratio) ** 2 / 2


class NegativeBinomialLikelihood(Likelihood):
    """The likelihood of negative binomial counts, whose one ancillary parameter is alpha.

    Weights multiply a row's log-likelihood, as in R's glm.nb.
    """

    n_ancillary = 1
    has_nonnegative_ancillary = True
    regular = True
    canonical = False
    max_step = MAX_LOG_STEP

    def __init__(
        self,
        response: Floats,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        super().__init__(response, offset, weights, counts)
        self.edge_rows = response < np.finfo(float).eps  # so small a count acts as 0

    @cached_property
    def _distinct_counts(self) -> tuple[Floats, Ints, Floats]:
        """The distinct counts and 0, each row's index among them, and each one's total weight.

        The dispersion part is costly, and is computed only for these.
        """
        values, indices = np.unique(np.append(self.response, 0.0), return_inverse=True)
        return values, indices[:-1], np.bincount(indices[:-1], self.prior_weights, len(values))

    @cached_property
    def _log_term_counts(self) -> tuple[Floats, Floats]:
        """The two uses of y in the mean part's y log(y ...): inside the logarithm, and before it.

        Inside, a count of 0 is replaced by 1. That is harmless, as the logarithm is then multiplied
        by the second array, y times its weight, which is 0.
        """
        return np.where(self.response > 0, self.response, 1.0), self.prior_weights * self.response

    @cached_property
    def saturated_llf(self) -> float:
        """The log-likelihood of the saturated Poisson model."""
        values, _, total_weights = self._distinct_counts
        y = np.maximum(values[1:], _LEAST_COUNT)
        if not len(y):
            return 0.0
        return -float(
            total_weights[1:] @ (np.log(2 * np.pi * y) / 2 + _stirling_error(1 / y, order=0))
        )

    def starting_values(self, columns: ColumnView) -> Iterator[Floats]:
        """Yield a fit to the log counts with a moment estimate of alpha, then a plain start."""
        y = self.response
        offset = 0.0 if self.offset is None else self.offset
        shrunk = (y + np.average(y, weights=self.prior_weights)) / 2
        coefficients = regress(
            columns, np.log(shrunk) - offset, self.prior_weights * shrunk / (1 + shrunk)
        )

        mean = np.exp(self.add_offset(columns.combine(coefficients)))
        alpha = self.weighted_sum(((y - mean) ** 2 - y) / (1 + mean) ** 2)
        alpha /= self.weighted_sum((mean / (1 + mean)) ** 2)

        # A moment estimate can be negative or wild, so start from a moderate alpha.
        yield np.append(np.clip(alpha, 1e-3, 2.0), coefficients)
        yield np.append(1.0, np.zeros(len(columns)))

    def _residuals(self, predictor: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
        """Return each row's mean mu, its variance over its mean, 1 + alpha mu, and its score r."""
        mean = np.exp(np.maximum(self.add_offset(predictor), _MIN_ETA))
        variance_ratio = 1 + alpha * mean
        return mean, variance_ratio, (self.response - mean) / variance_ratio

    def _mean_part(self, mean: Floats, r: Floats, alpha: float) -> tuple[float, float]:
        """Return the weighted totals of the mean part and of q, its score of alpha."""
        y, weighted_counts = self._log_term_counts
        excess = (y / mean - 1) / (1 + alpha * y)
        logs = np.log1p(np.maximum(excess, _ABOVE_MINUS_ONE, out=excess))
        score = self.weighted_sum(_mean_part_score(r, alpha))
        return float(weighted_counts @ logs) - self.weighted_sum(r) + alpha * score, score

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """Return the deviance, the scores of eta, and the gradient of alpha."""
        alpha = float(ancillary[0])
        if not alpha >= 0:
            return Derivatives(np.inf, predictor, ancillary)

        if alpha > _MIN_DIRECT_ALPHA and self._small_counts is not None:
            return self._direct_derivatives(self.add_offset(predictor), alpha, self._small_counts)

        values, _, total_weights = self._distinct_counts
        mean, _, r = self._residuals(predictor, alpha)
        mean_part, score = self._mean_part(mean, r, alpha)
        deviance = 2 * float(mean_part + total_weights @ _dispersion_part(values, alpha, order=0))
        gradient = np.array([score - total_weights @ _dispersion_part(values, alpha, order=1)])
        finite = np.isfinite(deviance + gradient[0])
        return Derivatives(
            max(deviance, 0.0) if finite else np.inf, self.apply_weights(r), gradient
        )

    @cached_property
    def _small_counts(self) -> _SmallCounts | None:
        """The constants of the direct form, or None unless all counts are small whole numbers."""
        values, _, total_weights = self._distinct_counts
        total = float(values @ total_weights)
        is_small = (
            values[-1] <= _MAX_DIRECT_COUNT and total <= _MAX_DIRECT_MEAN * total_weights.sum()
        )
        if not is_small or (values % 1).any():
            return None
        weight_of_count = np.bincount(values.astype(np.intp), total_weights)
        return _SmallCounts(
            steps=np.arange(len(weight_of_count) - 1.0),
            weights_above=weight_of_count[:0:-1].cumsum()[::-1].copy(),
            weighted_counts=self.prior_weights * self.response,
            total=total,
            constant=float(total_weights @ xlogy(values, values)) - total,
        )

    def _direct_derivatives(self, eta: Floats, alpha: float, counts: _SmallCounts) -> Derivatives:
        """Return `derivatives` by the direct form, at a linear predictor that has the offset."""
        mean = np.exp(eta)
        variance_ratio = mean * alpha
        variance_ratio += 1
        scores = np.subtract(self.response, mean, out=mean)
        scores /= variance_ratio
        logs = np.log(variance_ratio, out=variance_ratio)
        log_total = self.weighted_sum(logs)
        step_ratios = 1 + alpha * counts.steps

        shortfall = counts.constant + log_total / alpha - counts.weights_above @ np.log(step_ratios)
        shortfall += counts.weighted_counts @ np.subtract(logs, eta, out=logs)
        gradient = counts.weights_above @ (counts.steps / step_ratios)
        gradient += (log_total / alpha - counts.total + self.weighted_sum(scores)) / alpha
        deviance = max(2 * float(shortfall), 0.0) if math.isfinite(shortfall + gradient) else np.inf
        return Derivatives(deviance, self.apply_weights(scores), np.array([gradient]))

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        """Return each row's score of alpha (1, n): 0 at the Poisson limit, where alpha is held."""
        alpha = float(ancillary[0])
        values, indices, _ = self._distinct_counts
        scores = _mean_part_score(self._residuals(predictor, alpha)[2], alpha)
        scores = self.apply_weights(scores - _dispersion_part(values, alpha, order=1)[indices])
        return scores[None] * (alpha > 0)

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats:
        """Return each row's expected information on eta, weighted."""
        mean, variance_ratio, _ = self._residuals(predictor, float(ancillary[0]))
        return self.apply_weights(mean / variance_ratio)

    def information_matrix(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """Compute the information (1 + k, 1 + k) of alpha and the coefficients of k columns.

        It is the observed information if `observed`. Otherwise it is the expected, in which alpha
        is orthogonal to the coefficients, but with alpha's observed diagonal entry. A positive
        stand-in replaces that entry if it is not positive, or if alpha is 0.
        """
        alpha = float(ancillary[0])
        values, _, total_weights = self._distinct_counts
        mean, variance_ratio, r = self._residuals(predictor, alpha)
        weights = mean / variance_ratio
        z = alpha * r

        # The second derivative of the mean part in alpha.
        q = _mean_part_score(r, alpha)
        if max(z.max(), -z.min()) < _Q_SERIES_LIMIT:
            curvature = 2 * weights * q - r**3 / variance_ratio * polyval(z, polyder(_Q_SERIES))
        else:
            curvature = (2 * q - r**2 / (1 + alpha * self.response)) / alpha
        dispersion_curvature = _dispersion_part(values, alpha, order=2)
        alpha_entry = self.weighted_sum(curvature) + total_weights @ dispersion_curvature

        cross = np.zeros(len(columns))
        if observed:
            cross = columns.project(self.apply_weights(r * weights))
            weights *= 1 + z
        elif alpha == 0 or not alpha_entry > 0:  # held at the limit, or far from the optimum
            alpha_entry = max(abs(alpha_entry), self.weighted_sum((weights / (1 + alpha)) ** 2) / 2)
        coefficient_part = columns.gram(self.apply_weights(weights))
        return join_information(np.array([[alpha_entry]]), cross[:, None], coefficient_part)

    def residual_deviance(self, predictor: Floats, ancillary: Floats) -> float:
        """Return the deviance of the GLM in which alpha is known, which R's glm.nb reports."""
        alpha = float(ancillary[0])
        mean, _, r = self._residuals(predictor, alpha)
        return 2 * self._mean_part(mean, r, alpha)[0]
