"""Sums over the risk sets of a survival model.

The distinct event times, stratum after stratum, are numbered 0 to T - 1, and row i is at risk at
the times first[i] <= t < last[i]. Its risk at time t is prior[i] exp(eta[i] - shift[t]), where the
shift only prevents overflow. Nothing is ever subtracted, so a small risk set beside large ones
keeps its digits.

Where the risk sets of a stratum are nested, their sums are cumulative sums. Otherwise each row's
range of times is split among the nodes of a binary tree over the times (a segment tree), and a
time's sum is that of its ancestors.
"""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints
from stepformula.core.columns import Columns


class Risks(Protocol):
    """The risk of each row at each time."""

    shift: Floats

    def sums(self, values: Floats | None = None) -> Floats:
        """For each time, the sum over its risk set of risk times value."""

    def spread(self, values: Floats) -> Floats:
        """For each row, the sum over its times of risk times value."""

    def column_sums(self, columns: Columns) -> Iterator[tuple[slice, Floats]]:
        """Ranges of times that cover them all, each with the `sums` of every column."""


class RiskSets:
    """Which rows are at risk when. `starts` holds the first time of each stratum that has one."""

    def __init__(self, first: Ints, last: Ints, times: int, starts: Ints) -> None:
        self.first, self.last, self.times = first.astype(np.int32), last.astype(np.int32), times
        present = np.flatnonzero(last > first)
        # A cumulative sum for each stratum is quick unless the strata are many and small.
        few = len(starts) <= 10 + len(first) // 100
        self._nested = few and bool(np.isin(first[present], starts).all())
        if self._nested:
            # Latest first, so that a risk set runs from its stratum's first row to its own end.
            self.order = present[np.argsort(-last[present], kind="stable")]
            self.ends = np.searchsorted(-last[self.order], -np.arange(times)) - 1
            limits = np.append(starts, times).tolist()
            rows = np.append(self.ends[starts] + 1, 0).tolist()
            self.strata = list(zip(map(slice, limits, limits[1:]), map(slice, rows[1:], rows)))
            self.latest = np.where(last > first, last - 1, times)

    def weigh(self, eta: Floats, prior: Floats) -> Risks:
        """The risks at this predictor, offset included."""
        top = eta.max()
        if self._nested and top - eta.min() < 250:
            return _NestedRisks(self, prior * np.exp(eta - top), top)
        return _TreeRisks(self, eta, prior)

    @cached_property
    def tree(self) -> tuple[Ints, Ints, Ints]:
        """The rows of all nodes in turn, where each node's begin, and each time's ancestors."""
        depth = max(self.times - 1, 0).bit_length()
        rows, low, high = np.arange(len(self.first)), self.first + 2**depth, self.last + 2**depth
        nodes, members = [], []
        for _ in range(depth + 1):
            rows, low, high = (values[low < high] for values in (rows, low, high))
            left, right = low % 2 == 1, high % 2 == 1
            nodes += [low[left], high[right] - 1]
            members += [rows[left], rows[right]]
            low, high = (low + 1) // 2, high // 2
        node = np.concatenate(nodes)
        begins = np.append(0, np.bincount(node, minlength=2 ** (depth + 1)).cumsum())
        ancestors = (np.arange(self.times)[:, None] + 2**depth) >> np.arange(depth + 1)
        in_turn = np.concatenate(members)[np.argsort(node, kind="stable")]
        return in_turn.astype(np.int32), begins.astype(np.int32), ancestors.astype(np.int32)


class _NestedRisks:
    def __init__(self, sets: RiskSets, risks: Floats, shift: float) -> None:
        self._sets, self._risks, self._sorted = sets, risks, risks[sets.order]
        self.shift = np.broadcast_to(shift, sets.times)

    def sums(self, values: Floats | None = None) -> Floats:
        sets = self._sets
        terms = self._sorted if values is None else self._sorted * values[sets.order]
        running = np.empty(len(terms))
        for _, rows in sets.strata:
            terms[rows].cumsum(out=running[rows])
        return running[sets.ends]

    def spread(self, values: Floats) -> Floats:
        running = np.zeros(len(values) + 1)
        for times, _ in self._sets.strata:
            values[times].cumsum(out=running[times])
        totals = running[self._sets.latest]
        totals *= self._risks
        return totals

    def column_sums(self, columns: Columns) -> Iterator[tuple[slice, Floats]]:
        sets, size = self._sets, max(columns.piece_size, len(self._sorted) // 100)
        ascending = sets.ends[::-1]
        for _, rows in sets.strata:
            carried = np.zeros(len(columns))
            for first in range(rows.start, rows.stop, size):
                part = slice(first, min(first + size, rows.stop))
                piece = columns.take(sets.order[part])
                piece *= self._sorted[part]
                piece[:, 0] += carried
                carried = piece.cumsum(axis=1, out=piece)[:, -1]
                times = slice(
                    *(sets.times - bisect_left(ascending, at) for at in (part.stop, first))
                )
                yield times, piece.take(sets.ends[times] - first, axis=1)


class _TreeRisks:
    def __init__(self, sets: RiskSets, eta: Floats, prior: Floats) -> None:
        members, begins, ancestors = sets.tree
        sizes, logs = np.diff(begins), (eta + np.log(prior))[members]
        tops = np.full(len(sizes), -np.inf)
        tops[sizes > 0] = np.maximum.reduceat(logs, begins[:-1][sizes > 0])
        logs -= np.repeat(tops, sizes)
        self._nodes = sparse.csr_array((np.exp(logs), members, begins), (len(sizes), len(eta)))
        above = tops[ancestors]
        self.shift = above.max(axis=1)
        scales = np.exp(above - self.shift[:, None]).ravel()
        begins = np.arange(0, ancestors.size + 1, ancestors.shape[1], dtype=np.int32)
        self._times = sparse.csr_array((scales, ancestors.ravel(), begins), (len(above), len(tops)))

    def sums(self, values: Floats | None = None) -> Floats:
        values = np.ones(self._nodes.shape[1]) if values is None else values
        return self._times @ (self._nodes @ values)

    def spread(self, values: Floats) -> Floats:
        return self._nodes.T @ (self._times.T @ values)

    def column_sums(self, columns: Columns) -> Iterator[tuple[slice, Floats]]:
        sums = np.empty((len(columns), len(self.shift)))
        for position in range(len(columns)):
            sums[position] = self.sums(columns.column(position))
        yield slice(0, len(self.shift)), sums
