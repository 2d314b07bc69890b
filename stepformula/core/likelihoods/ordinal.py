"""The proportional-odds model: P(class <= j) = F(cutpoint j - predictor), with F logistic.

A row's class lies between cutpoints a and b, and with the predictor subtracted from both,

    F(b) - F(a) = (1 - F(a)) F(b) (1 - exp(a - b)).

So its log-likelihood is that of two logistic rows, plus a term in the gap between the cutpoints,
and no difference of probabilities is ever taken (McCullagh 1980).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logit

from stepformula.core.arrays import Floats, Ints
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import Derivatives, Likelihood, softplus


def class_probabilities(eta: Floats, cutpoints: Floats) -> Floats:
    """The probabilities (classes, n) for n predictors, offset included."""
    lower, upper = _limits(cutpoints)
    logs = softplus(lower[:, None] - eta)[0] + softplus(eta - upper[:, None])[0]
    return np.exp(-logs) * -np.expm1(lower - upper)[:, None]


def _limits(cutpoints: Floats) -> tuple[Floats, Floats]:
    """The cutpoint below each class, and the one above."""
    padded = np.concatenate([[-np.inf], cutpoints, [np.inf]])
    return padded[:-1], padded[1:]


class Ordinal(Likelihood):
    """`response` holds codes from 0 to `classes` - 1. The ancillary parameters are the cutpoints.

    Every class must occur in rows that are fitted, though not in rows that are only evaluated.
    """

    absorbs_intercept = regular = concordant = True
    stride = 8.0

    def __init__(
        self,
        response: Ints,
        classes: int,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        super().__init__(response.astype(np.intp), offset, weights, counts)
        self.n_ancillary = classes - 1

    def _by_class(self, values: Floats) -> Floats:
        return np.bincount(self.response, values, self.n_ancillary + 1)

    @cached_property
    def _sizes(self) -> Floats:
        return self._by_class(self.prior)

    def starts(self, columns: Columns) -> Iterator[Floats]:
        cutpoints = logit(self._sizes.cumsum()[:-1] / self._sizes.sum())
        centre = 0.0 if self.offset is None else np.average(self.offset, weights=self.prior)
        yield np.append(cutpoints + centre, np.zeros(len(columns)))

    def _tails(self, predictor: Floats, cutpoints: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's two logistic losses together, and the probabilities below and above it."""
        eta, (lower, upper) = self.shifted(predictor), _limits(cutpoints)
        if max(eta.max(), -eta.min()) + np.abs(cutpoints).max() < 300:
            odds = np.exp(eta)
            below, above = np.exp(lower)[self.response] / odds, np.exp(-upper)[self.response] * odds
            low, high = 1 + below, 1 + above
            return np.log(low * high), below / low, above / high
        low, below = softplus(lower[self.response] - eta)
        high, above = softplus(eta - upper[self.response])
        return low + high, below, above

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        losses, below, above = self._tails(predictor, ancillary)
        lower, upper = _limits(ancillary)
        deviance = 2 * (self.total(losses) - self._sizes @ np.log(-np.expm1(lower - upper)))
        apart = self._sizes / np.expm1(upper - lower)
        up, down = self._by_class(self.weigh(above)), self._by_class(self.weigh(below))
        gradient = (up + apart)[:-1] - (down + apart)[1:]
        return Derivatives(deviance if np.isfinite(deviance) else np.inf, below - above, gradient)

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        _, below, above = self._tails(predictor, ancillary)
        lower, upper = _limits(ancillary)
        apart, n = 1 / np.expm1(upper - lower)[self.response], len(self.response)
        scores = np.zeros((self.n_ancillary + 2, n))
        scores[self.response, np.arange(n)] = -below - apart
        scores[self.response + 1, np.arange(n)] = above + apart
        return self.weigh(scores[1:-1])

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """The observed information, which R's polr and statsmodels also report."""
        _, below, above = self._tails(predictor, ancillary)
        below, above = self.weigh(below * (1 - below)), self.weigh(above * (1 - above))
        lower, upper = _limits(ancillary)
        gaps, m = self._sizes / (2 * np.sinh((upper - lower) / 2)) ** 2, self.n_ancillary
        own = np.diag((self._by_class(above) + gaps)[:-1] + (self._by_class(below) + gaps)[1:])
        own -= np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)
        cross = np.empty((len(columns), m))
        for first in range(0, m, 16):  # a few cutpoints at a time, however many there are
            cuts = np.arange(first, min(first + 16, m))[:, None]
            weights = above * (self.response == cuts) + below * (self.response == cuts + 1)
            cross[:, first : first + 16] = -columns.project(weights)
        return np.block([[own, cross.T], [cross, columns.gram(below + above)]])

    def ancillary_rates(self, ancillary: Floats) -> Floats:
        """A gap's term loses curvature at a rate of at most coth(gap / 2) as the gap grows."""
        units = np.eye(self.n_ancillary)
        gaps = np.diff(units, axis=0) / np.tanh(np.diff(ancillary) / 2)[:, None]
        return np.vstack([units, gaps])
