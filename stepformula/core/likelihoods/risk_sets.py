"""Sums over the risk sets of a survival model.

The distinct event times, stratum after stratum, are numbered 0 to T - 1, and row i is at risk at
the times first[i] <= t < last[i]. Its risk at time t is prior[i] exp(eta[i] - shift[t]), where the
shift only prevents overflow. Nothing is ever subtracted, so a small risk set beside large ones
keeps its digits.

Where the risk sets of a stratum are nested, their sums are cumulative sums. Otherwise each row's
range of times is split among the nodes of a binary tree over the times (a segment tree), and a
time's sum is that of its ancestors. With four times, node 1 covers times 0 to 3, nodes 2 and 3
cover a half each, and nodes 4 to 7 are the times themselves. A row at risk at times 1 to 3 belongs
to nodes 5 and 3, and the sum at time 2 is that of nodes 6, 3 and 1.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from stepformula.core.arrays import CACHED_NUMBERS, Floats, Ints, split_range
from stepformula.core.matrices.base import ColumnView

# While eta has a smaller range than this, one shift keeps every risk, and its square, in range.
_MAX_ETA_RANGE = 250
_MAX_NODE_NUMBERS_PER_ROW = 8  # in the columns' sums over all nodes of the tree
_TIMES_AT_ONCE = 2048  # whose sums are handed out together, as the caller copies them


class Risks(Protocol):
    """The risk of each row at each time."""

    def shift_at(self, times: Ints | slice) -> Floats | float:
        """Return what is subtracted from eta at some times, or one number that serves for all."""

    def sums(self, values: Floats | None = None) -> Floats:
        """Return, for each time, the sum over its risk set of risk times the row's value.

        `values` has shape (n,), and is 1 if not given. The result has shape (T,).
        """

    def spread(self, values: Floats) -> Floats:
        """Return, for each row, the sum over its times of risk times the time's value.

        `values` has shape (T,), and the result (n,). This is the transpose of `sums`.
        """

    def column_sums(self, columns: ColumnView) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges that cover all times, each with the `sums` of every column (k, times)."""


class _SegmentTree(NamedTuple):
    """The rows in each node of a binary tree over the times. Node i has children 2i and 2i + 1."""

    members: Ints  # the rows of all nodes, node after node
    pointers: Ints  # where each node's rows begin in `members`, and where the last node's end
    ancestors: Ints  # (T, depth + 1): the nodes that cover each time


class RiskSets:
    """The rows that are at risk at each time.

    Parameters
    ----------
    first, last : ndarray (n,)
        Row i is at risk at the times first[i] <= t < last[i].
    times
        The number of times, T.
    starts
        The first time of each stratum that has an event.

    Attributes
    ----------
    order : ndarray
        The rows that are ever at risk, by descending `last`. A risk set is a run of these that
        begins with its stratum's first. This and the rest exist only if the sets are nested.
    ends : ndarray (T,)
        The position in `order` of the last row of each risk set.
    strata : list of (slice, slice)
        Each stratum's range of times, and its range of `order`.
    latest : ndarray (n,)
        Each row's last time at risk, or T if it has none.
    """

    def __init__(self, first: Ints, last: Ints, times: int, starts: Ints) -> None:
        self.first = first.astype(np.int32)
        self.last = last.astype(np.int32)
        self.times = times
        ever_at_risk = np.flatnonzero(last > first)
        # A cumulative sum for each stratum is quick unless the strata are many and small. Ten are
        # always allowed, and one more for every 100 rows.
        is_start = np.zeros(times, bool)
        is_start[starts] = True
        few_strata = len(starts) <= 10 + len(first) // 100
        self._nested = few_strata and bool(is_start[first[ever_at_risk]].all())
        if self._nested:
            # `order` runs backwards in time, so each risk set's rows end at one place in it. The
            # last stratum's rows come first.
            self.order = ever_at_risk[np.argsort(-last[ever_at_risk], kind="stable")]
            self.ends = np.searchsorted(-last[self.order], -np.arange(times)) - 1
            time_limits = np.append(starts, times).tolist()
            row_limits = np.append(self.ends[starts] + 1, 0).tolist()  # descending
            time_ranges = map(slice, time_limits, time_limits[1:])
            row_ranges = map(slice, row_limits[1:], row_limits)
            self.strata = list(zip(time_ranges, row_ranges))
            self.latest = np.where(last > first, last - 1, times)

    def weigh(self, eta: Floats, prior: Floats) -> Risks:
        """Return the risks at `eta` (n,), offset included, for rows with these prior weights."""
        max_eta = eta.max()
        if self._nested and max_eta - eta.min() < _MAX_ETA_RANGE:
            return _NestedRisks(self, prior * np.exp(eta - max_eta), max_eta)
        return _TreeRisks(self, eta, prior)

    @cached_property
    def tree(self) -> _SegmentTree:
        """The segment tree, in which each row is in the fewest nodes that cover its times."""
        depth = max(self.times - 1, 0).bit_length()
        first_leaf = 2**depth

        # Climb from the leaves with each row's range of nodes, low <= node < high. A node at
        # either end whose sibling is outside the range takes the row; the parents cover the rest.
        rows = np.arange(len(self.first))
        low = self.first + first_leaf
        high = self.last + first_leaf
        nodes = []
        members = []
        for _ in range(depth + 1):
            unfinished = low < high
            rows = rows[unfinished]
            low = low[unfinished]
            high = high[unfinished]
            takes_low = low % 2 == 1
            takes_high = high % 2 == 1
            nodes += [low[takes_low], high[takes_high] - 1]
            members += [rows[takes_low], rows[takes_high]]
            low = (low + 1) // 2
            high = high // 2

        all_nodes = np.concatenate(nodes)
        by_node = np.concatenate(members)[np.argsort(all_nodes, kind="stable")]
        pointers = np.append(0, np.bincount(all_nodes, minlength=2 * first_leaf).cumsum())
        ancestors = (np.arange(self.times)[:, None] + first_leaf) >> np.arange(depth + 1)
        return _SegmentTree(
            by_node.astype(np.int32), pointers.astype(np.int32), ancestors.astype(np.int32)
        )


class _NestedRisks:
    """`Risks` of nested risk sets, by cumulative sums, with one shift for all times."""

    def __init__(self, sets: RiskSets, risks: Floats, shift: float) -> None:
        self._sets = sets
        self._risks = risks
        self._sorted_risks = risks[sets.order]
        self._shift = shift

    def shift_at(self, times: Ints | slice) -> float:
        return self._shift

    def sums(self, values: Floats | None = None) -> Floats:
        """Sum over each risk set, by a cumulative sum back in time within each stratum."""
        sets = self._sets
        terms = self._sorted_risks if values is None else self._sorted_risks * values[sets.order]
        if len(sets.strata) == 1:
            return np.add.accumulate(terms)[sets.ends]
        running = np.empty(len(terms))
        for _, rows in sets.strata:
            terms[rows].cumsum(out=running[rows])
        return running[sets.ends]

    def spread(self, values: Floats) -> Floats:
        """Sum over each row's times, by a cumulative sum forward in time within each stratum."""
        running = np.zeros(len(values) + 1)
        for times, _ in self._sets.strata:
            np.add.accumulate(values[times], out=running[times])
        totals = running[self._sets.latest]
        totals *= self._risks
        return totals

    def column_sums(self, columns: ColumnView) -> Iterator[tuple[slice, Floats]]:
        """Accumulate the columns back in time within each stratum, and yield the times reached."""
        sets = self._sets
        for times, rows in sets.strata:
            ends = sets.ends[times][::-1] - rows.start
            for part, sums in columns.running_sums(
                sets.order[rows], self._sorted_risks[rows], ends
            ):
                yield slice(times.stop - part.stop, times.stop - part.start), sums[:, ::-1]


class _TreeRisks:
    """`Risks` of any risk sets, as the product of two sparse matrices.

    One sums rows into the nodes of the segment tree, and the other sums nodes into times. Each node
    and each time is scaled by its own largest risk, so that eta may have any range.
    """

    def __init__(self, sets: RiskSets, eta: Floats, prior: Floats) -> None:
        members, pointers, ancestors = sets.tree

        # Rows into nodes, relative to the largest risk in the node.
        sizes = np.diff(pointers)
        log_risks = (eta + np.log(prior))[members]
        node_shifts = np.full(len(sizes), -np.inf)
        node_shifts[sizes > 0] = np.maximum.reduceat(log_risks, pointers[:-1][sizes > 0])
        log_risks -= np.repeat(node_shifts, sizes)
        self._rows_to_nodes = sparse.csr_array(
            (np.exp(log_risks), members, pointers), (len(sizes), len(eta))
        )

        # Nodes into times, relative to the largest risk at the time.
        ancestor_shifts = node_shifts[ancestors]
        self._shifts = ancestor_shifts.max(axis=1)
        scales = np.exp(ancestor_shifts - self._shifts[:, None]).ravel()
        pointers = np.arange(0, ancestors.size + 1, ancestors.shape[1], dtype=np.int32)
        self._nodes_to_times = sparse.csr_array(
            (scales, ancestors.ravel(), pointers), (len(ancestors), len(sizes))
        )

    def shift_at(self, times: Ints | slice) -> Floats:
        return self._shifts[times]

    def sums(self, values: Floats | None = None) -> Floats:
        values = np.ones(self._rows_to_nodes.shape[1]) if values is None else values
        return self._nodes_to_times @ (self._rows_to_nodes @ values)

    def spread(self, values: Floats) -> Floats:
        return self._rows_to_nodes.T @ (self._nodes_to_times.T @ values)

    def column_sums(self, columns: ColumnView) -> Iterator[tuple[slice, Floats]]:
        """Sum all columns in each node if those sums take little memory, or else one at a time."""
        by_node = self._rows_to_nodes
        n_nodes, n_rows = by_node.shape
        n_times = len(self._shifts)
        if n_nodes * len(columns) <= max(CACHED_NUMBERS, _MAX_NODE_NUMBERS_PER_ROW * n_rows):
            node_sums = columns.sum_runs(by_node.indices, by_node.data, by_node.indptr)
            sums = (self._nodes_to_times @ node_sums.T).T
        else:
            sums = np.empty((len(columns), n_times))
            for position in range(len(columns)):
                sums[position] = self.sums(columns.column(position))
        for times in split_range(n_times, _TIMES_AT_ONCE):
            yield times, sums[:, times]
