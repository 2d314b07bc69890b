"""The best models found so far, and the limits that they set for the rest of the search.

A search works from updated inverses, so its figures are a little inexact. The records therefore
keep, beyond the `nbest` wanted, the next few that are within rounding of them, for a fresh fit to
decide. They are the head of a total order, and so the same in whatever order models arrive.
"""

import threading
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.subsets.leaders import TooMany
from stepformula.core.subsets.ordering import Penalty, places, ranked, tie_keys
from stepformula.core.subsets.repeats import equivalents, find_twins
from stepformula.core.subsets.space import Models, Space

SLACK = 1 + 1e-8
_SPARE = 16
_CELL = 2.0**-39  # scores that round to the same multiple of this are tied


class Bar(NamedTuple):
    """What a model must do to be kept; the first two are by `constant` and rank."""

    ssr: Floats  # negative for a size that is not wanted
    tied: Floats  # from here up to `ssr` it must also come before the last one kept
    last: Ints  # that one's members, by rank


class Records:
    """For each rank up to `largest`, or for all of them together if there is a `penalty`.

    Only scores up to `ceiling` are wanted, and it is an error to keep more than `most` models.
    """

    def __init__(
        self,
        space: Space,
        nbest: int,
        largest: int,
        penalty: Penalty | None,
        ceiling: float = np.inf,
        most: float = np.inf,
    ) -> None:
        self._ceiling, self._most = ceiling + 2 * _CELL, most if nbest > most else np.inf
        self.space, self.nbest, self.largest, self.penalty = space, nbest, largest, penalty
        self.twins, sizes = find_twins(space), size_count(space)
        self._penalty = penalty or Penalty(np.zeros(sizes), np.zeros((2, sizes)))
        self._groups = np.arange(sizes) * (penalty is None)
        self._lock = threading.Lock()
        self.models = Models.plain(space.packed([])[None][:0], np.empty(0, int), np.empty(0), True)
        self.bar = self._bar(self.models, np.empty(0), np.empty(0, int))

    def offer(self, models: Models) -> None:
        wanted = self._clearing(models)
        if not len(wanted.ssr):
            return
        with self._lock:
            models = Models.joined([self.models, wanted])
            models = models.take(_distinct(models.members))
            cells = np.round(self._penalty.of(models) / _CELL)
            order = np.lexsort([*tie_keys(models), cells, self._groups[models.rank]])
            place = places(self._groups[models.rank[order]])
            kept = place < self.nbest + _SPARE
            models = models.take(order[kept])
            self.bar = self._bar(models, cells[order[kept]], place[kept])
            self.models = self._clearing(models)
            if len(self.models.rank) > self._most:
                raise TooMany

    def _clearing(self, models: Models) -> Models:
        limits = self.bar.ssr[models.constant.astype(np.intp), models.rank]
        return models.take(models.ssr <= limits)

    def _bar(self, models: Models, cells: Floats, place: Ints) -> Bar:
        sizes = np.arange(len(self._groups))

        def holders(wanted: int) -> Ints:
            """For each size, the row that has this place in its group, or -1."""
            rows, found = np.flatnonzero(place == wanted), np.full(len(sizes), -1)
            found[self._groups[models.rank[rows]]] = rows
            return found[self._groups]

        cells = np.append(cells, np.inf)
        scores = np.minimum((cells[holders(self.nbest - 1)] + 0.5) * _CELL, self._ceiling)
        ssr = self._penalty.ssr_at(scores)
        ssr = np.minimum(ssr, 2.0)  # no model leaves more than the total, which is 1
        ssr = ssr * SLACK + 1e-13 * np.sqrt(np.maximum(ssr, 0.0))
        tied = np.full(ssr.shape, np.inf)
        last = np.zeros((len(sizes), models.members.shape[1]), np.uint8)
        rows = holders(self.nbest + _SPARE - 1)
        if (rows >= 0).any():
            low, high = (self._penalty.ssr_at((cells[rows] + e) * _CELL) for e in (-0.501, 0.501))
            last, rank = models.members[rows], np.where(rows >= 0, models.rank[rows], len(sizes))
            ssr = np.minimum(ssr, np.where(sizes > rank, np.nextafter(low, -1.0), high))
            tied = np.where(sizes == rank, low, np.inf)
        ssr[:, self.largest + 1 :] = -1.0
        return Bar(ssr, tied, last)

    def winners(self) -> Models:
        """Fitted afresh and in order."""
        space = self.space
        best = self._head(space.fit(self.models.members))
        # A search may pass over a term that adds nothing, or repeats an earlier one. A model with
        # it ranks just behind its equivalent, so all are reached from those already here.
        seen = {members.tobytes() for members in best.members}
        extended: set[bytes] = set()
        while self.nbest > 1 and space.may_repeat:
            larger = []
            for members in (m for m in best.members if m.tobytes() not in extended):
                extended.add(members.tobytes())
                for joined in equivalents(space, self.twins, members):
                    if joined.tobytes() not in seen:
                        seen.add(joined.tobytes())
                        larger.append(joined)
            if not larger:
                break
            best = self._head(Models.joined([best, space.fit(np.array(larger))]))
        return best

    def _head(self, models: Models) -> Models:
        wanted = (models.rank <= self.largest) & (self._penalty.of(models) <= self._ceiling)
        if wanted.sum() > self._most:
            raise TooMany
        models = ranked(models.take(wanted), self.penalty)
        return models.take(places(self._groups[models.rank]) < self.nbest)


def size_count(space: Space) -> int:
    """One more than any rank that a model can have."""
    return space.matrix.shape[1] + 1


def _distinct(members: Ints) -> Ints:
    if not members.shape[1]:
        return np.arange(1)
    rows = np.ascontiguousarray(members).view(f"V{members.shape[1]}")[:, 0]
    return np.unique(rows, return_index=True)[1]
