"""The best models that branch and bound has found so far, and the cutoffs that they set.

Models are compared by a *key*: the value of the criterion, on the scale of -2 log-likelihood, so
that smaller is better. A model's *size* is its number of independent columns, without the
intercept.
"""

from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np

# Keys are tied if they differ by no more than the error of a converged fit and of rounding.
_ABSOLUTE_TIE = 1e-7
_RELATIVE_TIE = 1e-12


class TooManyModels(Exception):
    """More models qualify than a subset search is allowed to list."""


class RankedModel(NamedTuple):
    """A fitted model. These sort best first: by key, size, number of terms and formula order."""

    key: float
    size: int
    n_terms: int
    terms: tuple[int, ...]
    has_constant: bool  # whether the columns span a constant
    status: int  # a `FitStatus`
    fit_statistics: tuple[float, ...]  # the deviance or ssr, the log-likelihood, the dispersion


def tie_tolerance(key: float, unit: float = 1.0) -> float:
    """Return how close another key must be to tie with this one; see `BestModels` for `unit`."""
    return _ABSOLUTE_TIE * unit + _RELATIVE_TIE * abs(key) if np.isfinite(key) else 0.0


class BestModels:
    """The `nbest` best models offered so far, of each size if `by_size` and otherwise in all.

    Parameters
    ----------
    max_size
        The largest size that is kept.
    max_key
        The largest key that is kept.
    max_models
        Keeping more models than this raises `TooManyModels`.
    unit
        A multiplier of the tolerance for a tie, since the rounding error of a deviance scales with
        the weights of the rows. It is 1 without weights.

    Attributes
    ----------
    cutoff
        By size, the key above which a model cannot be among the best.
    tied
        By size, the key from which a model must also win a tie with the worst model kept.
    """

    def __init__(
        self,
        nbest: int,
        max_size: int,
        by_size: bool,
        max_key: float = np.inf,
        max_models: float = np.inf,
        unit: float = 1.0,
    ) -> None:
        self.max_size = max_size
        self.cutoff = np.full(max_size + 1, max_key + tie_tolerance(max_key, unit))
        self.tied = np.full(max_size + 1, np.inf)
        self._nbest = nbest
        self._by_size = by_size
        self._max_models = max_models
        self._unit = unit
        self._groups: list[list[RankedModel]] = [[] for _ in range(max_size + 1 if by_size else 1)]

    def _group(self, size: int) -> list[RankedModel]:
        """Return the sorted list of models that a model of this size competes with."""
        return self._groups[size if self._by_size else 0]

    def worst(self, size: int) -> RankedModel:
        """Return the model to beat at a size whose `nbest` places are all taken."""
        return self._group(size)[-1]

    def offer(self, entry: RankedModel) -> None:
        """Keep a model if it is among the best, and tighten the cutoffs."""
        group = self._group(entry.size)

        # If the key ties with that of a kept model, make the two exactly equal. The sort then
        # breaks the tie by size, number of terms and formula order, and not by rounding error.
        tolerance = tie_tolerance(entry.key, self._unit)
        position = bisect_left(group, (entry.key - tolerance,))
        if position < len(group) and group[position].key <= entry.key + tolerance:
            entry = entry._replace(key=group[position].key)

        insort(group, entry)
        del group[self._nbest :]
        if len(group) > self._max_models:
            raise TooManyModels

        if len(group) == self._nbest:
            worst_key = group[-1].key
            sizes = entry.size if self._by_size else slice(None)
            self.cutoff[sizes] = worst_key + tie_tolerance(worst_key, self._unit)
            self.tied[sizes] = worst_key - tie_tolerance(worst_key, self._unit)

    def entries(self) -> list[RankedModel]:
        """Return the models kept, best first, and grouped by size if they compete by size."""
        return [entry for group in self._groups for entry in group]
