"""The means of a design's columns within groups of rows, and the columns less those means.

A group's mean is held in two parts: the group's first row, and the mean difference from that row.
A value x is demeaned as (x - first) - mean difference. A column that is constant within a group
then becomes exactly 0, where x - mean would leave rounding errors that could pass for data.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import RowBatch
from stepformula.data.rows import Rows, batch_size
from stepformula.formula.design.design import Design, VariableProduct


class GroupMeans:
    """The weighted means, by group, of some columns and the response, found in one pass.

    Parameters
    ----------
    design, rows
        The data.
    products
        The columns, as products of variables such as x or x:a. The first must be the constant. The
        response follows them.
    groups : shape (n_rows,)
        A label for each row in use. The groups are numbered in the order of their labels.

    Attributes
    ----------
    weights : shape (n_groups,)
        The total weight of each group.
    means : shape (n_groups, n_columns)
        The means, with the response last.
    """

    def __init__(
        self, design: Design, rows: Rows, products: Sequence[VariableProduct], groups: Ints
    ) -> None:
        _, first_positions, self._codes = np.unique(groups, return_index=True, return_inverse=True)
        first_rows = rows.subset(first_positions)
        ((first_columns, _),) = first_rows.batches(design, products, len(first_rows))
        self._first_rows = first_columns.T.copy()

        self._mean_differences = self._sum_differences(design, rows, products)
        self.weights = np.bincount(self._codes, rows.combined_weights).astype(float)
        self._mean_differences /= self.weights[:, None]
        self.means = self._first_rows + self._mean_differences

    def _sum_differences(
        self, design: Design, rows: Rows, products: Sequence[VariableProduct]
    ) -> Floats:
        """Return, by group and column, the weighted sum of the differences from the first row."""
        sums = np.zeros(self._first_rows.shape)
        size = batch_size(self._first_rows.shape[1])
        for batch, (columns, weights) in enumerate(rows.batches(design, products, size)):
            codes = self._codes[batch * size : (batch + 1) * size]
            if weights is None:
                weights = np.ones(len(codes))

            # A matrix of shape (groups in the batch, rows), with each row's weight at its group.
            groups, group_of_row = np.unique(codes, return_inverse=True)
            membership = sparse.csc_array((weights, group_of_row, np.arange(len(codes) + 1)))
            sums[groups] += membership @ (columns.T - self._first_rows[codes])
        return sums

    def centre_batches(
        self, batches: Iterable[RowBatch], about_zero: bool = False
    ) -> Iterator[RowBatch]:
        """Yield the batches, changed in place so that all groups have the same mean.

        That mean is the overall one, or 0 if `about_zero` is true. The constant stays 1. The
        batches must hold this object's columns, and go through all rows in order.
        """
        centre: Floats = self.weights @ self.means / self.weights.sum()
        if about_zero:
            centre *= 0.0
        centre[0] = 1.0

        start = 0
        for columns, weights in batches:
            stop = start + columns.shape[1]
            codes = self._codes[start:stop]
            columns -= self._first_rows[codes].T
            columns -= self._mean_differences[codes].T
            columns += centre[:, None]
            yield columns, weights
            start = stop
