"""The columns that a sparse design stores: some dense ones, and some sets of indicators.

They are the matrix U in X = U T, which `sparse.py` explains.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.matrices.dense import find_column_maxima
from stepformula.core.matrices.indicators import Indicators


@dataclass
class StoredColumns:
    """The matrix U, whose columns come in *parts*: each dense column is one, and so is each set.

    Attributes
    ----------
    dense : ndarray (d, n)
        The dense columns, one in each row. The first is the constant.
    sets
        The other columns.
    """

    dense: Floats
    sets: list[Indicators]

    @property
    def n_parts(self) -> int:
        """The number of parts."""
        return len(self.dense) + len(self.sets)

    @cached_property
    def part_of(self) -> Ints:
        """The part that each column is in."""
        sizes = [1] * len(self.dense) + [indicators.n_cells for indicators in self.sets]
        return np.repeat(np.arange(self.n_parts), sizes)

    @cached_property
    def shares(self) -> Floats:
        """For each column, the share of the rows in which it may be other than 0."""
        counts = [np.bincount(each.codes, minlength=each.n_cells) for each in self.sets]
        n_rows = self.dense.shape[1]
        return np.concatenate([np.ones(len(self.dense)), *(count / n_rows for count in counts)])

    @cached_property
    def maxima(self) -> Floats:
        """An upper bound on the absolute values in each column."""
        of_sets = [
            1 if each.multiplier is None else abs(each.multiplier).max() for each in self.sets
        ]
        by_part = np.append(find_column_maxima(self.dense), of_sets)
        return by_part[self.part_of] * (self.shares > 0)
