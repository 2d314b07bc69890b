"""Indicator columns that are stored as one code a row, and their sums and cross-tables.

Some factors divide the rows into *cells*, one for each combination of their levels. A row has a 1
in the indicator column of its cell and 0 in the others. So a combination of the indicators is a
lookup, their product with a vector is a weighted count, and the products of two sets of indicators
are a weighted cross-table. Each costs one operation a row, whatever the number of cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints, split_range

_PIECE_ROWS = 2**15  # rows that are tabulated at a time, so that their codes stay in the cache
_MAX_COUNTED_VECTORS = 2  # more vectors than this are summed by one sparse matrix product


class Indicators(NamedTuple):
    """The indicator columns of some cells, optionally times a numeric variable."""

    codes: Ints  # (n,): each row's cell
    n_cells: int
    multiplier: Floats | None = None  # (n,): the value that a row has in place of the 1

    def of_rows(self, rows: slice | Ints) -> "Indicators":
        """Return the same columns on some rows."""
        multiplier = None if self.multiplier is None else self.multiplier[rows]
        return Indicators(self.codes[rows], self.n_cells, multiplier)

    def weigh(self, values: Floats) -> Floats:
        """Return values (..., n) times the multiplier, if there is one."""
        return values if self.multiplier is None else values * self.multiplier

    def combine(self, effects: Floats) -> Floats:
        """Return the rows' values (..., n), given each cell's coefficient (..., cells)."""
        return self.weigh(effects.take(self.codes, axis=-1, mode="clip"))

    def project(self, values: Floats) -> Floats:
        """Return the columns' products (cells,) with values (n,)."""
        return np.bincount(self.codes, self.weigh(values), self.n_cells)

    def sums_of_squares(self, weights: Floats) -> Floats:
        """Return the columns' weighted sums of squares. Their other cross-products are all 0."""
        return self.project(self.weigh(weights))

    def sum_by_group(self, weights: Floats, groups: Ints, n_groups: int) -> Floats:
        """Return the columns' weighted sums (cells, groups) within groups of rows."""
        pairs = np.multiply(self.codes, n_groups, dtype=np.intp)
        pairs += groups
        sums = np.bincount(pairs, self.weigh(weights), self.n_cells * n_groups)
        return sums.reshape(self.n_cells, n_groups)


def project_all(sets: Sequence[Indicators], values: Floats) -> Floats:
    """Return the products (all cells, m) of several sets of indicators with values (m, n)."""
    n_cells = [indicators.n_cells for indicators in sets]
    starts = np.cumsum([0, *n_cells])
    sums = np.zeros((starts[-1], len(values)))
    if len(values) <= _MAX_COUNTED_VECTORS:
        for indicators, start, stop in zip(sets, starts, starts[1:]):
            for position, vector in enumerate(values):
                sums[start:stop, position] = indicators.project(vector)
    elif sets:
        # A column of this matrix is a row of the data, with one entry for each set.
        shape = (values.shape[1], len(sets))
        cells = np.empty(shape, np.int32)
        entries = np.ones(shape)
        for position, indicators in enumerate(sets):
            np.add(indicators.codes, starts[position], out=cells[:, position], dtype=np.int32)
            if indicators.multiplier is not None:
                entries[:, position] = indicators.multiplier
        pointers = np.arange(0, cells.size + 1, len(sets), dtype=np.int32)
        matrix = sparse.csc_array((entries.ravel(), cells.ravel(), pointers), (len(sums), shape[0]))
        sums += matrix @ values.T
    return sums


def cross_tabulate(
    indicators: Indicators, others: Sequence[Indicators], weights: Floats
) -> list[Floats]:
    """Return the weighted cross-products of each of `others` with `indicators`.

    Each table has a row for each cell of the other set, and a column for each of `indicators`.
    """
    if not others:
        return []
    # The tables are counted transposed, so that those of one width share their rows' starts.
    tables = [np.zeros(indicators.n_cells * other.n_cells) for other in others]
    widths = {other.n_cells for other in others}
    # Each piece makes a table of its own, and so should have at least as many rows as that has.
    for rows in split_range(len(weights), max([_PIECE_ROWS, *map(len, tables)])):
        piece = indicators.of_rows(rows)
        piece_weights = piece.weigh(weights[rows])
        row_starts = {width: np.multiply(piece.codes, width, dtype=np.intp) for width in widths}
        for table, other in zip(tables, others):
            other = other.of_rows(rows)
            places = row_starts[other.n_cells] + other.codes
            table += np.bincount(places, other.weigh(piece_weights), len(table))
    return [table.reshape(indicators.n_cells, -1).T for table in tables]
