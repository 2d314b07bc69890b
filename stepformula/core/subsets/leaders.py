"""The best models that the general tree has found, and the bar that they set for the others."""

from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np


class TooMany(Exception):
    """More models are wanted than may be listed."""


class Entry(NamedTuple):
    """A model. Entries sort best first: by key, then coefficients, terms and formula order."""

    key: float
    size: int  # its independent columns, the intercept apart
    n_terms: int
    terms: tuple[int, ...]
    constant: bool
    note: int
    figures: tuple[float, ...]  # the loss, the log-likelihood and the dispersion


def rounding(key: float, unit: float = 1.0) -> float:
    """Keys are on the scale of -2 log-likelihood, and are tied if they are this close."""
    return 1e-7 * unit + 1e-12 * abs(key) if np.isfinite(key) else 0.0


class Leaders:
    """The `nbest` best models of at most `largest` columns, of each size if `by_size`.

    Only keys up to `ceiling` are wanted, and it is an error to keep more than `most` models.
    `unit` is the scale that the weights give the keys' rounding.
    """

    def __init__(
        self,
        nbest: int,
        largest: int,
        by_size: bool,
        ceiling: float = np.inf,
        most: float = np.inf,
        unit: float = 1.0,
    ) -> None:
        self._unit = unit
        self.largest, self._nbest, self._by_size, self._most = largest, nbest, by_size, most
        self._groups: list[list[Entry]] = [[] for _ in range(largest + 1 if by_size else 1)]
        # By size: a key above `bar` is not wanted, and one from `tied` up must win a tie.
        self.bar = np.full(largest + 1, ceiling + rounding(ceiling, unit))
        self.tied = np.full(largest + 1, np.inf)

    def _group(self, size: int) -> list[Entry]:
        return self._groups[size * self._by_size]

    def last(self, size: int) -> Entry:
        """The model to beat, for a size whose places are all taken."""
        return self._group(size)[-1]

    def offer(self, entry: Entry) -> None:
        """Keep a model if it is among the best. A tied model takes the key of its equals."""
        group, slack = self._group(entry.size), rounding(entry.key, self._unit)
        at = bisect_left(group, (entry.key - slack,))
        if at < len(group) and group[at].key <= entry.key + slack:
            entry = entry._replace(key=group[at].key)
        insort(group, entry)
        del group[self._nbest :]
        if len(group) > self._most:
            raise TooMany
        if len(group) == self._nbest:
            key, sizes = group[-1].key, entry.size if self._by_size else slice(None)
            self.bar[sizes] = key + rounding(key, self._unit)
            self.tied[sizes] = key - rounding(key, self._unit)

    def entries(self) -> list[Entry]:
        """All the models, in order."""
        return [entry for group in self._groups for entry in group]
