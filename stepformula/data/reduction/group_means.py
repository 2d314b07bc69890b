"""The means of a design's columns within groups of rows, and the columns less those means."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import RowBatch
from stepformula.data.rows import Rows, batch_size
from stepformula.formula.design.design import Design, VariableProduct


class GroupMeans:
    """For the pieces' columns, the first of them the constant, and the response."""

    def __init__(
        self, design: Design, rows: Rows, pieces: Sequence[VariableProduct], groups: Ints
    ) -> None:
        """`groups` labels the rows in use. The groups are numbered in the order of their labels."""
        _, firsts, self._codes = np.unique(groups, return_index=True, return_inverse=True)
        # Measured from a group's first row, a column that is constant in the group is exactly 0.
        ((first, _),) = rows.subset(firsts).batches(design, pieces, len(firsts))
        self._firsts, self._rest = first.T.copy(), np.zeros(first.T.shape)
        size = batch_size(len(first))
        for at, (columns, weights) in enumerate(rows.batches(design, pieces, size)):
            codes = self._codes[at * size : (at + 1) * size]
            present, places = np.unique(codes, return_inverse=True)
            weights = np.ones(len(codes)) if weights is None else weights
            members = sparse.csc_array((weights, places, np.arange(len(codes) + 1)))
            self._rest[present] += members @ (columns.T - self._firsts[codes])
        self.sizes = np.bincount(self._codes, rows.combined_weights).astype(float)  # by weight
        self._rest /= self.sizes[:, None]
        self.means = self._firsts + self._rest  # by group and column

    def centred(self, batches: Iterable[RowBatch], about_zero: bool = False) -> Iterator[RowBatch]:
        """All rows' batches, with each group moved to the overall mean, or to 0."""
        centre: Floats = self.sizes @ self.means / self.sizes.sum() * (not about_zero)
        centre[0], end = 1.0, 0
        for columns, weights in batches:
            codes = self._codes[end : (end := end + columns.shape[1])]
            columns -= self._firsts[codes].T
            columns -= self._rest[codes].T
            columns += centre[:, None]
            yield columns, weights
