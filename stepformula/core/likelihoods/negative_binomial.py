"""Negative binomial counts with a log link and variance mu + alpha mu², alpha being estimated.

The ancillary parameter is alpha = 1 / theta, because the likelihood is smooth in it all the way to
the Poisson model at alpha = 0 (Lawless 1987). A row's log-likelihood falls short of the saturated
Poisson model's by the sum of two parts. The first is half its deviance were alpha known,

    y log(1 + (y / mu - 1) / (1 + alpha y)) - log(1 + alpha r) / alpha,

where r = (y - mu) / (1 + alpha mu). The second does not depend on mu:

    log(1 + alpha y) / 2 + c(alpha) - c(alpha / (1 + alpha y)),

where c(1 / x) is the error of Stirling's formula for log(gamma(x)). In this form nothing large
cancels, however large the counts or theta.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import digamma, gammaln, zeta

from stepformula.core.arrays import Floats, Ints
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import Derivatives, Likelihood, regress

_Q_SERIES = (-1.0) ** np.arange(8) / np.arange(2, 10)
_C_SERIES = [polyder([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680], k) for k in range(3)]
# A count that is below its mean's rounding error would make the argument of log1p exactly -1. With
# this in its place, the row's y log(...) is wrong by less than the rounding of its other terms.
_ABOVE_MINUS_ONE = np.nextafter(-1.0, 0.0)
# A positive count below this has no finite reciprocal, and adds nothing to the saturated model.
_LEAST_COUNT = np.finfo(float).tiny


def _q(r: Floats, alpha: float) -> Floats:
    """(z - log(1 + z)) / alpha², where z = alpha r: the first part's slope in -alpha."""
    z = alpha * r
    if max(z.max(), -z.min()) < 0.01:
        return polyval(z, _Q_SERIES) * r**2
    return (z - np.log1p(z)) / alpha**2


def _c(u: Floats, order: int) -> Floats:
    """c(u) for descending u, or its first or second derivative."""
    x = 1 / u[u > 1e-3 if u[0] > 0.02 else slice(0)]
    if order == 0:
        direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    else:
        direct = x * (x * (np.log(x) - digamma(x)) - 0.5)
    if order == 2:
        direct = x**2 * (x**2 * zeta(2, x) - x - 0.5) - 2 * x * direct
    if len(x) == len(u):
        return direct
    return np.concatenate([direct, polyval(u[len(x) :], _C_SERIES[order])])


def _second_part(y: Floats, alpha: float, order: int) -> Floats:
    """The second part, or a derivative in alpha, for ascending counts that begin with 0."""
    ratio = 1 / (1 + alpha * y)
    c = _c(alpha * ratio, order)
    if order == 0:
        return np.log1p(alpha * y) / 2 + c[0] - c
    if order == 1:
        return y * ratio / 2 + c[0] - c * ratio**2
    return c[0] - c * ratio**4 + 2 * y * ratio**3 * _c(alpha * ratio, 1) - (y * ratio) ** 2 / 2


class NegativeBinomial(Likelihood):
    """Weights multiply a row's log-likelihood, as in R's glm.nb."""

    n_ancillary = 1
    nonnegative = regular = True
    canonical = False
    stride = 8.0

    def __init__(
        self,
        response: Floats,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        super().__init__(response, offset, weights, counts)
        self.edge = response < np.finfo(float).eps  # so small a count acts as 0

    @cached_property
    def _tally(self) -> tuple[Floats, Ints, Floats]:
        """The distinct counts and 0, each row's place among them, and the weight of each."""
        values, places = np.unique(np.append(self.response, 0.0), return_inverse=True)
        return values, places[:-1], np.bincount(places[:-1], self.prior, len(values))

    @cached_property
    def _events(self) -> tuple[Floats, Floats]:
        """The counts with 1 for 0, whose logarithm is never needed, and the weighted counts."""
        return np.where(self.response > 0, self.response, 1.0), self.prior * self.response

    @cached_property
    def saturated_llf(self) -> float:
        values, _, sizes = self._tally
        y = np.maximum(values[1:], _LEAST_COUNT)
        return -float(sizes[1:] @ (np.log(2 * np.pi * y) / 2 + _c(1 / y, 0))) if len(y) else 0.0

    def starts(self, columns: Columns) -> Iterator[Floats]:
        """A weighted fit to the log counts, with alpha from the moments of its residuals."""
        y, offset = self.response, 0.0 if self.offset is None else self.offset
        near = (y + np.average(y, weights=self.prior)) / 2
        coefficients = regress(columns, np.log(near) - offset, self.prior * near / (1 + near))
        mean = np.exp(self.shifted(columns.combine(coefficients)))
        alpha = self.total(((y - mean) ** 2 - y) / (1 + mean) ** 2)
        alpha /= self.total((mean / (1 + mean)) ** 2)
        yield np.append(np.clip(alpha, 1e-3, 2.0), coefficients)
        yield np.append(1.0, np.zeros(len(columns)))

    def _residuals(self, predictor: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
        """Each row's mean, 1 + alpha mu, and r."""
        mean = np.exp(np.maximum(self.shifted(predictor), -600.0))
        spread = 1 + alpha * mean
        return mean, spread, (self.response - mean) / spread

    def _first_part(self, mean: Floats, r: Floats, alpha: float) -> tuple[float, float]:
        """The first part's total, and that of its slope in -alpha."""
        y, events = self._events
        excess = (y / mean - 1) / (1 + alpha * y)
        logs = np.log1p(np.maximum(excess, _ABOVE_MINUS_ONE, out=excess))
        slope = self.total(_q(r, alpha))
        return float(events @ logs) - self.total(r) + alpha * slope, slope

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        if not (alpha := float(ancillary[0])) >= 0:
            return Derivatives(np.inf, predictor, ancillary)
        (values, _, sizes), (mean, _, r) = self._tally, self._residuals(predictor, alpha)
        loss, slope = self._first_part(mean, r, alpha)
        deviance = 2 * float(loss + sizes @ _second_part(values, alpha, 0))
        gradient = np.array([slope - sizes @ _second_part(values, alpha, 1)])
        finite = np.isfinite(deviance + gradient[0])
        return Derivatives(max(deviance, 0.0) if finite else np.inf, self.weigh(r), gradient)

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        """At the Poisson limit alpha is not free to move, and its scores are 0."""
        alpha, (values, places, _) = float(ancillary[0]), self._tally
        scores = _q(self._residuals(predictor, alpha)[2], alpha)
        return self.weigh(scores - _second_part(values, alpha, 1)[places])[None] * (alpha > 0)

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats:
        mean, spread, _ = self._residuals(predictor, float(ancillary[0]))
        return self.weigh(mean / spread)

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """In expectation alpha is orthogonal to the coefficients. Its own part is observed."""
        alpha, (values, _, sizes) = float(ancillary[0]), self._tally
        mean, spread, r = self._residuals(predictor, alpha)
        weights, z, matrix = mean / spread, alpha * r, np.zeros((len(columns) + 1,) * 2)
        if max(z.max(), -z.min()) < 0.01:
            bend = 2 * weights * _q(r, alpha) - r**3 / spread * polyval(z, polyder(_Q_SERIES))
        else:
            bend = (2 * _q(r, alpha) - r**2 / (1 + alpha * self.response)) / alpha
        own = self.total(bend) + sizes @ _second_part(values, alpha, 2)
        if observed:
            matrix[0, 1:] = matrix[1:, 0] = columns.project(self.weigh(r * weights))
            weights *= 1 + z
        elif alpha == 0 or not own > 0:  # far from the optimum, or stopped short of it
            own = max(abs(own), self.total((weights / (1 + alpha)) ** 2) / 2)
        matrix[0, 0], matrix[1:, 1:] = own, columns.gram(self.weigh(weights))
        return matrix

    def residual_deviance(self, predictor: Floats, ancillary: Floats) -> float:
        """The deviance of the GLM in which alpha is known, which R's glm.nb reports."""
        mean, _, r = self._residuals(predictor, alpha := float(ancillary[0]))
        return 2 * self._first_part(mean, r, alpha)[0]
