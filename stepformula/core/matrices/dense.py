"""A design matrix that is stored as an array of numbers, with one column in each row.

The columns of a small model are copied side by side. Other products are computed on the whole
array, or on *pieces*, which are parts small enough to stay in the cache.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stepformula.core.arrays import CACHED_NUMBERS, Floats, Ints, split_range
from stepformula.core.matrices.base import (
    MIN_PIECE_ROWS,
    ColumnView,
    DesignMatrix,
)

_MIN_WORKSPACE = 2**18  # numbers that may be copied, whatever fraction of the design they are
_SMALL_DESIGN = 2**15  # up to this many numbers, a model's columns are simply copied
# Up to this many multiplications, OpenBLAS computes a general product without repacking its
# factors. That is about twice as fast as its symmetric product, which needs only half of them.
_SMALL_PRODUCT = 10**6


@dataclass(slots=True)
class DenseColumns(ColumnView):
    """The columns `matrix[indices]`.

    Attributes
    ----------
    matrix : ndarray (all columns, n)
        An array with one column in each row.
    indices : ndarray (k,) or None
        The selected columns, or None for all of them in order.
    """

    matrix: Floats
    indices: Ints | None = None

    def __len__(self) -> int:
        return len(self.matrix if self.indices is None else self.indices)

    def of_rows(self, rows: slice) -> "DenseColumns":
        matrix = self.matrix[:, rows]
        return DenseColumns(matrix, self.indices, transform=self.transform, border=self.border)

    def combine(self, coefficients: Floats) -> Floats:
        if self.transform is not None:
            coefficients = self.transform @ coefficients
        if self.indices is None:
            return coefficients.T @ self.matrix

        if self._is_small_share():
            combined = np.empty((*coefficients.shape[1:], self.matrix.shape[1]))
            for rows in self._row_ranges():
                combined[..., rows] = coefficients.T @ self.matrix[self.indices, rows]
            return combined
        padded = np.zeros((len(self.matrix), *coefficients.shape[1:]))
        padded[self.indices] = coefficients
        return padded.T @ self.matrix

    def project(self, values: Floats) -> Floats:
        if self._is_small_share():
            parts = [self._take(rows) @ values[..., rows].T for rows in self._row_ranges()]
            return np.sum(parts, axis=0)
        return self._select(self.matrix @ values.T)

    def sum_runs(self, rows: Ints, weights: Floats, pointers: Ints) -> Floats:
        """Sum all columns at once if the rows are few and no run is empty, or else one by one."""
        if len(rows) <= self._piece_rows and (pointers[1:] > pointers[:-1]).all():
            return np.add.reduceat(self._gather(rows) * weights, pointers[:-1], axis=1)
        sums = np.empty((len(self), len(pointers) - 1))
        runs = sparse.csr_array((weights, rows, pointers), (sums.shape[1], self.matrix.shape[1]))
        for position in range(len(self)):
            sums[position] = runs @ self.column(position)
        return sums

    def take(self) -> Floats:
        return self._take(slice(None))

    def column(self, position: int) -> Floats:
        if self.transform is not None:
            return ColumnView.column(self, position)
        return self.matrix[position if self.indices is None else self.indices[position]]

    def gram(self, weights: Floats) -> Floats:
        if self.border is None and len(self) ** 2 * len(weights) <= _SMALL_PRODUCT:
            columns = self._select(self.matrix)
            return (columns * weights) @ columns.T
        if self._has_many_single_candidates():
            return self._scan_single_candidates(weights)

        total = np.zeros(self.gram_shape)
        is_small = self.border is None and len(self) ** 2 * self._piece_rows <= _SMALL_PRODUCT
        roots = None if is_small or weights.min(initial=0.0) < 0 else np.sqrt(weights)
        for rows in self._row_ranges():
            if roots is None:
                piece = self._select(self.matrix[:, rows])
                total += self.products(piece * weights[rows], piece)
            else:  # a symmetric product
                piece = self._take(rows)
                piece *= roots[rows]
                total += self.products(piece, piece)
        return total

    def pair_grams(self, roots: Floats, pairs: Sequence[tuple[int, int]]) -> Floats:
        """Return X'WX for the weights of each pair, reading the columns only once."""
        grams = np.zeros((len(pairs), *self.gram_shape))
        for rows in self._row_ranges():
            piece = self._take(rows)
            for gram, (e, f) in zip(grams, pairs):
                weighted = piece * (roots[e, rows] * roots[f, rows])
                gram += self.products(weighted, weighted)
        return grams

    def running_sums(
        self, rows: Ints, weights: Floats, ends: Ints
    ) -> Iterator[tuple[slice, Floats]]:
        """Accumulate a piece of rows at a time, and yield the totals that end within it."""
        size = max(self._piece_rows, len(rows) // 100)
        running_total = None
        n_done = 0
        for first in range(0, len(rows), size):
            piece = self._gather(rows[first : first + size])
            piece *= weights[first : first + size]
            if running_total is not None:
                piece[:, 0] += running_total
            running_total = piece.cumsum(axis=1, out=piece)[:, -1]

            part = slice(n_done, int(ends.searchsorted(first + size)))
            n_done = part.stop
            yield part, piece.take(ends[part] - first, axis=1)

    def bound_norm_from_rows(self, combinations: Floats) -> float:
        """Return the largest norm of a row of X @ combinations, from a pass over the rows."""
        largest_square = 0.0
        for rows in self._row_ranges():
            image = self.of_rows(rows).combine(combinations)
            largest_square = max(largest_square, np.einsum("ij,ij->j", image, image).max())
        return float(np.sqrt(largest_square))

    def gram_and_projection(self, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
        if not self._has_many_single_candidates():
            return self.gram(weights), self.project(values)
        products = self._scan_single_candidates(weights, values)
        return products[:, 1:], products[:, 0]

    def _has_many_single_candidates(self) -> bool:
        """Return whether each candidate is one column, and most of the array is in the view."""
        return self.border is not None and not self.border.groups and self._is_large_share()

    def _scan_single_candidates(self, weights: Floats, *values: Floats) -> Floats:
        """Return the columns' products with any `values`, followed by the border of X'WX.

        Only the model's columns are copied. The others are read where they are, in pieces of some
        columns on some rows, and each piece serves for both its products and its squares.
        """
        assert self.border is not None
        matrix = self.matrix
        n_columns, n_rows = matrix.shape
        own = (
            np.arange(self.border.size)
            if self.indices is None
            else self.indices[: self.border.size]
        )
        piece_rows = min(n_rows, max(CACHED_NUMBERS // n_columns, 8 * MIN_PIECE_ROWS))
        piece_columns = max(CACHED_NUMBERS // piece_rows, 1)

        products = np.zeros((n_columns, len(values) + len(own) + 1))
        for rows in split_range(n_rows, piece_rows):
            vectors = np.vstack(
                [*(each[rows] for each in values), matrix[own, rows] * weights[rows]]
            )
            if n_columns > piece_columns:  # the order that BLAS reads fastest, if it is used often
                vectors = np.asfortranarray(vectors)
            for columns in split_range(n_columns, piece_columns):
                piece = matrix[columns, rows]
                products[columns, -1] += np.square(piece) @ weights[rows]
                products[columns, :-1] += piece @ vectors.T
        return self._select(products)

    @property
    def _piece_rows(self) -> int:
        """The number of rows that are copied at a time."""
        return max(MIN_PIECE_ROWS, CACHED_NUMBERS // max(len(self), 1))

    def _row_ranges(self) -> list[slice]:
        """Return ranges of `_piece_rows` rows that cover all rows."""
        return split_range(self.matrix.shape[1], self._piece_rows)

    def _is_small_share(self) -> bool:
        """Return whether copying these columns costs less than multiplying the whole array."""
        return 3 * len(self) < len(self.matrix)

    def _is_large_share(self) -> bool:
        """Return whether these columns are so much of the array that copying does not pay."""
        return self.transform is None and 5 * len(self) > 4 * len(self.matrix)

    def _take(self, rows: slice) -> Floats:
        """Return a copy (k, rows) of the columns on a range of rows."""
        part = self.matrix[:, rows]
        return (
            part.copy() if self.indices is None and self.transform is None else self._select(part)
        )

    def _gather(self, rows: Ints) -> Floats:
        """Return a copy (k, rows) of the columns on any rows."""
        if self.indices is None or (self._is_large_share() and self.matrix.flags.c_contiguous):
            return self._select(self.matrix.take(rows, axis=1, mode="clip"))
        taken = np.empty((len(self), len(rows)))
        for destination, column in zip(taken, self.indices.tolist()):
            self.matrix[column].take(rows, out=destination, mode="clip")
        return taken if self.transform is None else self.transform.T @ taken

    def _select(self, values: Floats) -> Floats:
        """Turn an array with a row for each row of `matrix` into one with a row for each column."""
        if self.indices is not None:
            values = values[self.indices]
        return values if self.transform is None else self.transform.T @ values


class DenseDesign(DesignMatrix):
    """A design matrix held as an array of shape (columns, n). Only one thread may use it.

    A small model's columns are copied side by side into a workspace, so that products need not read
    the others. `copy_share` is the share of the design that the workspace may take.
    """

    batch_columns = 48
    has_costly_grams = False

    def __init__(self, matrix: Floats, copy_share: float = 0.0) -> None:
        self._matrix = matrix
        n_columns, n_rows = matrix.shape
        self._n_slots = min(max(int(n_columns * copy_share), _MIN_WORKSPACE // n_rows), n_columns)
        self._slots: dict[int, int] = {}  # where each copied column is in the workspace
        self._raw_norms: dict[tuple[int, ...], float] = {}

    @cached_property
    def _workspace(self) -> Floats:
        return np.empty((self._n_slots, self._matrix.shape[1]))

    def _build_view(self, indices: Ints) -> DenseColumns:
        """Copy a few columns side by side, or leave many in the design."""
        if self._matrix.size <= _SMALL_DESIGN or not len(indices):
            return DenseColumns(self.take(indices))
        width = indices.max() + 1
        nearly_side_by_side = 4 * len(indices) >= 3 * width
        if nearly_side_by_side or len(indices) > self._n_slots:
            return DenseColumns(self._matrix[:width], indices)
        return self._load_into_workspace(indices.tolist())

    def take(self, indices: Ints) -> Floats:
        return self._matrix[indices]

    def _load_into_workspace(self, indices: list[int]) -> DenseColumns:
        """Return a view of copies. They keep their slots, as the next model shares most."""
        slots = self._slots
        if absent := [column for column in dict.fromkeys(indices) if column not in slots]:
            in_use = {slots[column] for column in indices if column in slots}
            free = (slot for slot in range(self._n_slots) if slot not in in_use)
            to_load = dict(zip(free, absent))
            slots = {column: slot for column, slot in slots.items() if slot not in to_load}
            self._slots = slots
            for slot, column in to_load.items():
                self._workspace[slot] = self._matrix[column]
                slots[column] = slot
        positions = [slots[column] for column in indices]
        return DenseColumns(self._workspace[: max(positions) + 1], np.array(positions, np.intp))

    @cached_property
    def column_maxima(self) -> Floats:
        """Each column's largest absolute value."""
        return find_column_maxima(self._matrix)

    def bound_combination(self, indices: Sequence[int], coefficients: Floats) -> float:
        bound = self.column_maxima.take(np.array(indices, np.intp)) @ np.abs(coefficients)
        return float(bound.max() if bound.ndim else bound)

    def bound_whitened_norms(self, groups: Ints, whiteners: Floats) -> Floats:
        """Bound |E x| by the largest |x| times the most that E can stretch a vector."""
        stretches = np.sqrt(np.square(whiteners).sum(axis=2).max(axis=1))
        if groups.shape[1] == 1:
            return self.column_maxima[groups[:, 0]] * stretches
        return [self._largest_raw_norm(tuple(group)) for group in groups.tolist()] * stretches

    def _largest_raw_norm(self, group: tuple[int, ...]) -> float:
        """Return the largest norm of a row of these columns."""
        if group not in self._raw_norms:
            squares = sum(self._matrix[column] ** 2 for column in group)
            self._raw_norms[group] = float(np.sqrt(np.max(squares)))
        return self._raw_norms[group]


def as_design_matrix(design: Floats | DesignMatrix, copy_share: float = 0.0) -> DesignMatrix:
    """Return an array (columns, n) as a new `DenseDesign`, and any other design as it is."""
    return DenseDesign(design, copy_share) if isinstance(design, np.ndarray) else design


def find_column_maxima(matrix: Floats) -> Floats:
    """Return the largest absolute value of each column, for an array with a column in each row."""
    n_columns, n_rows = matrix.shape
    pieces = split_range(n_columns, max(CACHED_NUMBERS // n_rows, 1))
    return np.concatenate([np.abs(matrix[piece]).max(axis=1) for piece in pieces])
