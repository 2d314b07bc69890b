"""The proportional-odds model: P(class <= j) = F(cutpoint j - eta), with F logistic.

A row's class is between the cutpoints `lower` and `upper`. The probabilities of a lower and of a
higher class are below = F(lower - eta) and above = 1 - F(upper - eta), and the row has

    log-likelihood       log(1 - below) + log(1 - above) + log(1 - exp(lower - upper))
    score of eta         below - above
    information of eta   below (1 - below) + above (1 - above)

So its log-likelihood is that of two logistic rows, plus a term in the width upper - lower, and no
difference of probabilities is ever taken (McCullagh 1980).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logit

from stepformula.core.arrays import Floats, Ints
from stepformula.core.likelihoods.base import (
    MAX_LOG_STEP,
    Derivatives,
    Likelihood,
    join_information,
    softplus,
)
from stepformula.core.matrices.base import ColumnView

# While |eta| + |cutpoint| is below this, a product of two odds cannot overflow.
_SAFE_EXPONENT = 300
_CUTPOINT_BATCH = 16  # cutpoints whose weights (n each) are held in memory at once


def class_probabilities(eta: Floats, cutpoints: Floats) -> Floats:
    """Return the probabilities (classes, n) for eta (n,), offset included."""
    lower, upper = _class_limits(cutpoints)
    losses = softplus(lower[:, None] - eta)[0] + softplus(eta - upper[:, None])[0]
    return np.exp(-losses) * -np.expm1(lower - upper)[:, None]


def _class_limits(cutpoints: Floats) -> tuple[Floats, Floats]:
    """Return the cutpoint below each class and the one above; the outermost are infinite."""
    padded = np.concatenate([[-np.inf], cutpoints, [np.inf]])
    return padded[:-1], padded[1:]


class OrdinalLikelihood(Likelihood):
    """The likelihood of ordered classes. The cutpoints are passed to its methods as `ancillary`.

    `response` holds codes from 0 to `classes` - 1. Every class must occur in rows that are fitted,
    though not in rows that are only evaluated.
    """

    absorbs_intercept = True
    regular = True
    self_concordant = True
    max_step = MAX_LOG_STEP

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

    def _sum_by_class(self, values: Floats) -> Floats:
        return np.bincount(self.response, values, self.n_ancillary + 1)

    @cached_property
    def _class_weights(self) -> Floats:
        return self._sum_by_class(self.prior_weights)

    def starting_values(self, columns: ColumnView) -> Iterator[Floats]:
        """Yield zero coefficients, with the cutpoints that fit the shares of the classes."""
        cutpoints = logit(self._class_weights.cumsum()[:-1] / self._class_weights.sum())
        centre = 0.0 if self.offset is None else np.average(self.offset, weights=self.prior_weights)
        yield np.append(cutpoints + centre, np.zeros(len(columns)))

    def _losses_and_tails(
        self, predictor: Floats, cutpoints: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each row's -log((1 - below) (1 - above)), its `below` and its `above`."""
        eta = self.add_offset(predictor)
        lower, upper = _class_limits(cutpoints)
        if max(eta.max(), -eta.min()) + np.abs(cutpoints).max() < _SAFE_EXPONENT:
            # One exponential and one logarithm a row are enough.
            odds = np.exp(eta)
            odds_below = np.exp(lower)[self.response] / odds
            odds_above = np.exp(-upper)[self.response] * odds
            total_below = 1 + odds_below
            total_above = 1 + odds_above
            losses = np.log(total_below * total_above)
            return losses, odds_below / total_below, odds_above / total_above

        loss_below, below = softplus(lower[self.response] - eta)
        loss_above, above = softplus(eta - upper[self.response])
        return loss_below + loss_above, below, above

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """Return the deviance, the scores of eta, and the gradient of the cutpoints."""
        losses, below, above = self._losses_and_tails(predictor, ancillary)
        lower, upper = _class_limits(ancillary)
        deviance = 2 * (
            self.weighted_sum(losses) - self._class_weights @ np.log(-np.expm1(lower - upper))
        )

        # A cutpoint is the upper limit of one class, and the lower limit of the next.
        width_scores = self._class_weights / np.expm1(upper - lower)
        total_above = self._sum_by_class(self.apply_weights(above))
        total_below = self._sum_by_class(self.apply_weights(below))
        gradient = (total_above + width_scores)[:-1] - (total_below + width_scores)[1:]
        return Derivatives(deviance if np.isfinite(deviance) else np.inf, below - above, gradient)

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        """Return each row's scores of the cutpoints, of which only its class's two are not 0."""
        _, below, above = self._losses_and_tails(predictor, ancillary)
        lower, upper = _class_limits(ancillary)
        width_scores = 1 / np.expm1(upper - lower)[self.response]
        n = len(self.response)
        scores = np.zeros((self.n_ancillary + 2, n))
        scores[self.response, np.arange(n)] = -below - width_scores
        scores[self.response + 1, np.arange(n)] = above + width_scores
        return self.apply_weights(scores[1:-1])

    def information_matrix(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """Compute the information of the cutpoints, followed by the columns' coefficients.

        `observed` is ignored. The result is always the observed information, which R's polr and
        statsmodels also report.
        """
        _, below, above = self._losses_and_tails(predictor, ancillary)
        lower_weights = self.apply_weights(below * (1 - below))
        upper_weights = self.apply_weights(above * (1 - above))

        # The cutpoints' part is tridiagonal, as only the width of a class joins two of them.
        lower, upper = _class_limits(ancillary)
        width_weights = self._class_weights / (2 * np.sinh((upper - lower) / 2)) ** 2
        as_upper = (self._sum_by_class(upper_weights) + width_weights)[:-1]
        as_lower = (self._sum_by_class(lower_weights) + width_weights)[1:]
        cutpoint_part = np.diag(as_upper + as_lower)
        cutpoint_part -= np.diag(width_weights[1:-1], 1) + np.diag(width_weights[1:-1], -1)

        # Between a coefficient and cutpoint j, only the rows of classes j and j + 1 contribute.
        cross = np.empty((len(columns), self.n_ancillary))
        for first in range(0, self.n_ancillary, _CUTPOINT_BATCH):
            stop = min(first + _CUTPOINT_BATCH, self.n_ancillary)
            cuts = np.arange(first, stop)[:, None]
            just_below = self.response == cuts
            just_above = self.response == cuts + 1
            weights = upper_weights * just_below + lower_weights * just_above
            cross[:, first:stop] = -columns.project(weights)

        coefficient_part = columns.gram(lower_weights + upper_weights)
        return join_information(cutpoint_part, cross, coefficient_part)

    def ancillary_rates(self, ancillary: Floats) -> Floats:
        """Return the combinations of cutpoints whose change bounds the loss of information.

        They are the rows of a matrix: each cutpoint, and each width between cutpoints times
        coth(width / 2). A width's term loses curvature at no more than that rate as it grows.
        """
        units = np.eye(self.n_ancillary)
        widths = np.diff(units, axis=0) / np.tanh(np.diff(ancillary) / 2)[:, None]
        return np.vstack([units, widths])
