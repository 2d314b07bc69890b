"""Optima on the boundary of a link's range, by a logarithmic barrier.

Under some links a mean reaches the end of its range at a finite predictor: the log link gives a
probability of 1 at eta = 0. A row whose response is at that end has a finite likelihood there, so
the optimum may be on that boundary, where the gradient is not zero and Newton's method fails.

With `slack` the distance of such a row's eta from the boundary, and `side` the sign of that
distance's derivative in eta, the barrier adds to the row's

    log-likelihood   strength * log(slack / (1 + slack))
    score            strength * side / (slack (1 + slack))
    information      strength * (1 / slack² - 1 / (1 + slack)²)

That moves the optimum inside, and costs at most `strength` of log-likelihood a row. Unlike
log(slack), it gives no reward for moving far away. Fits at falling strengths then approach the true
optimum (Boyd and Vandenberghe 2004, Convex Optimization, chapter 11).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.likelihoods.base import RowLikelihood
from stepformula.core.matrices.base import ColumnView

BARRIER_STRENGTHS = 10.0 ** np.arange(-1, -12, -2)  # for rows of weight 1


class Boundary(NamedTuple):
    """A value of the predictor that some rows may reach but not pass."""

    limit: float
    side: float  # 1 if the predictor stays above the limit, and -1 if below
    rows: Bools  # a mask of the rows whose response is the mean at the limit

    def slack(self, eta: Floats) -> Floats:
        """Return each row's distance from the boundary; infinite for the rows not in `rows`."""
        return np.where(self.rows, self.side * (eta - self.limit), np.inf)


def find_boundaries(link: Any, response: Floats, max_mean: float) -> list[Boundary]:
    """Find the finite values of the linear predictor at which the mean would leave its range.

    Parameters
    ----------
    link
        A statsmodels link.
    response : ndarray (n,)
        An end of the range is a boundary only if some response equals it.
    max_mean
        The upper end of the range of the mean: 1 or infinity. The lower end is 0.
    """
    boundaries = []
    with np.errstate(all="ignore"):
        for end in (0.0, max_mean):
            rows = response == end
            if not rows.any():
                continue
            limit = float(link(np.array([end]))[0])
            if not np.isfinite(limit):
                continue
            # It is a boundary if the mean is in range on one side of the limit only.
            means = link.inverse(limit + np.array([-1e-3, 1e-3]))
            valid_below, valid_above = (means >= 0) & (means <= max_mean)
            if valid_below != valid_above:
                side = 1.0 if valid_above else -1.0
                boundaries.append(Boundary(round(limit, 12), side, rows))
    return boundaries


class BarrierLikelihood(RowLikelihood):
    """The likelihood `inner` with a penalty that keeps its predictor off the boundaries."""

    def __init__(self, inner: RowLikelihood, boundaries: list[Boundary], strength: float) -> None:
        super().__init__(inner.response, inner.offset)
        self._inner = inner
        self._boundaries = boundaries
        self._strength = strength
        self.edge_rows = inner.edge_rows
        self.typical_weight = inner.typical_weight

    def row_blocks(self) -> list[tuple[slice, Self]]:
        """Return all rows as one block, as the inner likelihood is not divided with this one."""
        return [(slice(None), self)]

    def starting_values(self, columns: ColumnView) -> Iterator[Floats]:
        return self._inner.starting_values(columns)

    def deviance_unit(self, deviance: float) -> float:
        """Return the deviance that is worth one chi-squared, as for the inner likelihood."""
        return self._inner.deviance_unit(abs(deviance))

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the penalised deviance and scores. The deviance is infinite at a boundary."""
        deviance, scores = self._inner.evaluate(predictor)
        for boundary in self._boundaries:
            slack = boundary.slack(self.add_offset(predictor))
            if not slack.min() > 0:
                return np.inf, scores
            deviance += 2 * self._strength * float(np.log1p(1 / slack).sum())
            scores = scores + self._strength * boundary.side / (slack * (1 + slack))
        return deviance, scores

    def expected_weights(self, predictor: Floats) -> Floats:
        """Return the observed information, because the expected is infinite at a boundary."""
        weights = np.maximum(self._inner.observed_weights(predictor), 0.0)
        for boundary in self._boundaries:
            slack = boundary.slack(self.add_offset(predictor))
            weights += self._strength * (slack**-2 - (1 + slack) ** -2)
        return weights
