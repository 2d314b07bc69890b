"""Negative binomial counts with a log link and variance mu + alpha mu², alpha being estimated.

The ancillary parameter is alpha = 1 / theta, because the likelihood is smooth in it all the way to
the Poisson model at alpha = 0. With h(m) = log(1 + alpha m) / alpha, a row's log-likelihood is

    G(y) + y log(mu) - y log(1 + alpha mu) - h(mu) - log(y!),

where G(y) = log(gamma(y + theta) / (gamma(theta) theta^y)) (Lawless 1987). Near alpha = 0 both G
and h cancel, and are taken from their series. The deviance is measured from the saturated Poisson
model, so that it is comparable between values of alpha.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import digamma, gammaln, xlogy, zeta

from stepformula.core.arrays import Floats, Ints
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import Derivatives, Likelihood, regress

_LOG_SERIES = [polyder((-1.0) ** np.arange(8) / np.arange(1, 9), order) for order in range(3)]
_STIRLING = [polyder([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680], k) for k in range(3)]


def _h(m: Floats, alpha: float, order: int) -> Floats:
    """h(m), or its first or second derivative with respect to alpha."""
    z = alpha * m
    if z.max() < 0.01:
        return polyval(z, _LOG_SERIES[order]) * m ** (order + 1)
    logs, share = np.log1p(z), z / (1 + z)
    if order == 0:
        return logs / alpha
    return (share - logs) / alpha**2 if order == 1 else (2 * (logs - share) - share**2) / alpha**3


def _g(y: Floats, alpha: float, order: int) -> Floats:
    """G(y), or its first or second derivative with respect to alpha."""
    if alpha > 0.02:
        theta = 1 / alpha
        if order == 0:
            return gammaln(y + theta) - gammaln(theta) - y * np.log(theta)
        first = theta * (y - theta * (digamma(y + theta) - digamma(theta)))
        if order == 1:
            return first
        return theta**2 * (y + theta**2 * (zeta(2, y + theta) - zeta(2, theta))) - 2 * theta * first
    ratio = 1 / (1 + alpha * y)
    inner = polyval(alpha * ratio, _STIRLING[order]) * ratio ** (2 * order)
    common = _h(y, alpha, order) + inner - polyval(alpha, _STIRLING[order])
    if order == 0:
        return common + (y - 0.5) * np.log1p(alpha * y) - y
    if order == 1:
        return common + (y - 0.5) * y * ratio
    bend = 2 * y * ratio**3 * polyval(alpha * ratio, _STIRLING[1])
    return common - (y - 0.5) * (y * ratio) ** 2 - bend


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
        self.edge = response == 0

    @cached_property
    def _tally(self) -> tuple[Floats, Ints, Floats]:
        """The distinct counts, each row's place among them, and the weight of each."""
        values, places = np.unique(self.response, return_inverse=True)
        return values, places, np.bincount(places, self.prior)

    @cached_property
    def _saturated_kernel(self) -> float:
        values, _, sizes = self._tally
        return float(sizes @ (xlogy(values, values) - values))

    @cached_property
    def saturated_llf(self) -> float:
        values, _, sizes = self._tally
        return self._saturated_kernel - float(sizes @ gammaln(values + 1))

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

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        alpha, y, eta = float(ancillary[0]), self.response, self.shifted(predictor)
        if not alpha >= 0:
            return Derivatives(np.inf, predictor, ancillary)
        values, _, sizes = self._tally
        mean = np.exp(eta)
        z = alpha * mean
        logs = np.log1p(z)
        z += 1
        damped = mean / z
        if alpha > 1e-3:  # the sums of h and its derivative, without their vectors
            h = self.total(logs) / alpha
            slope = (self.total(damped) - h) / alpha
        else:
            h, slope = self.total(_h(mean, alpha, 0)), self.total(_h(mean, alpha, 1))
        events = self.prior * y if self.weighted else y
        kernel = sizes @ _g(values, alpha, 0) + np.dot(events, eta - logs) - h
        gradient = sizes @ _g(values, alpha, 1) - np.dot(events, damped) - slope
        deviance = 2 * float(self._saturated_kernel - kernel)
        scores = self.weigh(y / z - damped)
        finite = np.isfinite(deviance + gradient)
        return Derivatives(max(deviance, 0.0) if finite else np.inf, scores, np.array([gradient]))

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        """At the Poisson limit alpha is not free to move, and its scores are 0."""
        alpha, mean = float(ancillary[0]), np.exp(self.shifted(predictor))
        values, places, _ = self._tally
        scores = _g(values, alpha, 1)[places] - self.response * mean / (1 + alpha * mean)
        return self.weigh(scores - _h(mean, alpha, 1))[None] * (alpha > 0)

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats:
        mean = np.exp(self.shifted(predictor))
        return self.weigh(mean / (1 + ancillary[0] * mean))

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """In expectation alpha is orthogonal to the coefficients. Its own part is observed."""
        alpha, y, mean = float(ancillary[0]), self.response, np.exp(self.shifted(predictor))
        values, _, sizes = self._tally
        z = 1 + alpha * mean
        damped, matrix = mean / z, np.zeros((len(columns) + 1,) * 2)
        own = self.total(_h(mean, alpha, 2) - y * damped**2) - sizes @ _g(values, alpha, 2)
        if observed:
            matrix[0, 1:] = matrix[1:, 0] = columns.project(self.weigh((y - mean) * damped / z))
            damped *= (1 + alpha * y) / z
        elif alpha == 0 or not own > 0:  # far from the optimum, or stopped short of it
            own = max(abs(own), self.total((damped / (1 + alpha)) ** 2) / 2)
        matrix[0, 0], matrix[1:, 1:] = own, columns.gram(self.weigh(damped))
        return matrix

    def residual_deviance(self, predictor: Floats, ancillary: Floats) -> float:
        """The deviance of the GLM in which alpha is known, which R's glm.nb reports."""
        alpha, y, eta = float(ancillary[0]), self.response, self.shifted(predictor)
        mean = np.exp(eta)
        logs = np.log1p(alpha * y) - np.log1p(alpha * mean)
        return 2 * self.total(xlogy(y, y) - y * (eta + logs) - _h(y, alpha, 0) + _h(mean, alpha, 0))
