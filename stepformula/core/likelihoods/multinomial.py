"""The multinomial logit model: log(P(class e) / P(class 0)) is the predictor of equation e.

With p a row's probabilities, the information of equations e and f is X'WX with weights
p_e (1 - p_e) if e = f, and -p_e p_f otherwise (Agresti 2013, Categorical Data Analysis, 8.1).
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import Derivatives, Likelihood


def class_probabilities(eta: Floats) -> Floats:
    """The probabilities (classes, n) for predictors (classes - 1, n), offset included."""
    odds = np.exp(_relative(eta))
    odds /= odds.sum(axis=0)
    return odds


def _relative(eta: Floats) -> Floats:
    """Every class's predictor less the row's largest."""
    whole = np.zeros((len(eta) + 1, eta.shape[1]))
    whole[1:] = eta
    whole -= whole.max(axis=0)
    return whole


class Multinomial(Likelihood):
    """`response` holds codes from 0 to `classes` - 1, and an offset is (classes - 1, n)."""

    regular = concordant = True
    stride = 8.0
    spare = 0.0

    def __init__(
        self,
        response: Ints,
        classes: int,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        super().__init__(response.astype(np.intp), offset, weights, counts)
        self.shape = (classes - 1,)

    @cached_property
    def _observed(self) -> tuple[Ints, Floats]:
        """Each row's class, as a place in a flat (classes, n) array and as indicators."""
        n, others = len(self.response), np.arange(1, self.equations + 1)
        return self.response * n + np.arange(n), 1.0 * (self.response == others[:, None])

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        places, indicators = self._observed
        relative = _relative(self.shifted(predictor))
        own = relative.take(places)
        odds = np.exp(relative, out=relative)
        sums = odds.sum(axis=0)
        deviance = 2 * self.total(np.log(sums) - own)
        scores = self.weigh(indicators - odds[1:] / sums)
        return Derivatives(deviance if np.isfinite(deviance) else np.inf, scores)

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        # A sum over pairs of classes, in which nothing cancels as a probability nears 1.
        k, classes = len(columns), self.equations + 1
        roots = np.sqrt(class_probabilities(self.shifted(predictor)) * np.sqrt(self.prior))
        pairs = list(combinations(range(classes), 2))
        grams = np.zeros((len(pairs), k, k))
        for rows, piece in columns.pieces():
            for gram, (e, f) in zip(grams, pairs):
                gram += columns.products(piece * (roots[e, rows] * roots[f, rows]))
        whole = np.zeros((k, classes, k, classes))
        for gram, (e, f) in zip(grams, pairs):
            whole[:, e, :, e] += gram
            whole[:, f, :, f] += gram
            whole[:, e, :, f] = whole[:, f, :, e] = -gram
        return whole[:, 1:, :, 1:].reshape(k * self.equations, k * self.equations)

    @cached_property
    def contrasts(self) -> Floats:
        units = np.eye(self.equations + 1)[:, 1:]
        return np.array([first - second for first, second in combinations(units, 2)])

    def distance(self, shift: Floats) -> float:
        return float((shift.max(axis=0, initial=0.0) - shift.min(axis=0, initial=0.0)).max())
