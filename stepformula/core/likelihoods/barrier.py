"""Optima on the boundary of a link's range, by a logarithmic barrier.

Under some links a mean reaches the end of its range at a finite predictor: the log link gives a
probability of 1 at 0. A row whose response is at that end has a finite likelihood there, so
nothing keeps the optimum away from that wall, and at the wall the gradient is not zero. Adding
`strength * log(room to the wall)` for each such row moves the optimum inside, and costs at most
`strength` of log-likelihood a row. Fits at falling strengths then approach the true optimum
(Boyd and Vandenberghe 2004, Convex Optimization, chapter 11).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import RowLikelihood

STRENGTHS = 10.0 ** np.arange(-1, -12, -2)  # for rows of weight 1


class Wall(NamedTuple):
    """A value of the predictor that some rows may reach but not pass."""

    limit: float
    side: float  # 1 if the predictor stays above the limit, and -1 if below
    rows: Bools

    def room(self, eta: Floats) -> Floats:
        """Each row's distance from the wall; infinite for the rows that it does not concern."""
        return np.where(self.rows, self.side * (eta - self.limit), np.inf)


def find_walls(link: Any, response: Floats, top: float) -> list[Wall]:
    """The walls of a statsmodels link, for means that range from 0 to `top`."""
    walls = []
    with np.errstate(all="ignore"):
        for end in (0.0, top):
            rows = response == end
            if not rows.any() or not np.isfinite(limit := float(link(np.array([end]))[0])):
                continue
            means = link.inverse(limit + np.array([-1e-3, 1e-3]))
            below, above = (means >= 0) & (means <= top)
            if below != above:
                walls.append(Wall(round(limit, 12), 1.0 if above else -1.0, rows))
    return walls


class Barrier(RowLikelihood):
    """A likelihood with a penalty that keeps it off its walls."""

    def __init__(self, inner: RowLikelihood, walls: list[Wall], strength: float) -> None:
        super().__init__(inner.response, inner.offset)
        self._inner, self._walls, self._strength = inner, walls, strength
        self.edge = inner.edge
        self.typical_weight = inner.typical_weight

    def blocks(self) -> list[tuple[slice, Self]]:
        return [(slice(None), self)]

    def starts(self, columns: Columns) -> Iterator[Floats]:
        return self._inner.starts(columns)

    def unit(self, deviance: float) -> float:
        return self._inner.unit(abs(deviance))

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        deviance, scores = self._inner.evaluate(predictor)
        for wall in self._walls:
            # log(room / (1 + room)) is a barrier that offers nothing for running far away.
            room = wall.room(self.shifted(predictor))
            if not room.min() > 0:
                return np.inf, scores
            deviance += 2 * self._strength * float(np.log1p(1 / room).sum())
            scores = scores + self._strength * wall.side / (room * (1 + room))
        return deviance, scores

    def information(self, predictor: Floats) -> Floats:
        """Observed, because the expected information is infinite at a wall."""
        weights = np.maximum(self._inner.curvature(predictor), 0.0)
        for wall in self._walls:
            room = wall.room(self.shifted(predictor))
            weights += self._strength * (room**-2 - (1 + room) ** -2)
        return weights
