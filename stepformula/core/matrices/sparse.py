"""A design matrix whose factors are stored as codes, and not as dummy columns.

The design is X = U T, where U is the `StoredColumns` and T is a small sparse matrix that applies
the contrasts, the centring and the scaling. A product with X is computed for U and then recoded
(`sparse_columns.py`), so the work on the rows does not grow with the number of levels.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from math import isqrt

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints
from stepformula.core.matrices.base import DesignMatrix
from stepformula.core.matrices.dense import DenseColumns, DenseDesign
from stepformula.core.matrices.sparse_columns import SparseColumns
from stepformula.core.matrices.stored_columns import StoredColumns


class SparseDesign(DesignMatrix):
    """A design matrix X = U T, given `stored` as U and `recoding` as T."""

    has_costly_grams = True

    def __init__(self, stored: StoredColumns, recoding: sparse.csc_array) -> None:
        self._stored = stored
        self._recoding = recoding
        # The cross-products of a batch should take no more memory than one vector of the rows.
        self.batch_columns = max(DenseDesign.batch_columns, isqrt(stored.dense.shape[1]))

    def _build_view(self, indices: Ints) -> SparseColumns:
        """Return a view that has only the parts of U that these columns need."""
        stored = self._stored
        recoding = self._recoding[:, indices]
        is_used = np.zeros(stored.n_parts, bool)
        is_used[0] = True
        is_used[stored.part_of[recoding.indices]] = True
        dense_used = np.flatnonzero(is_used[: len(stored.dense)])
        uses_all_dense = len(dense_used) == dense_used[-1] + 1  # up to the last that it uses
        is_set_used = is_used[len(stored.dense) :]

        kept = np.flatnonzero(is_used[stored.part_of])
        entries = (recoding.data, kept.searchsorted(recoding.indices), recoding.indptr)
        return SparseColumns(
            stored=stored,
            kept=kept,
            dense=DenseColumns(
                stored.dense[: dense_used[-1] + 1], None if uses_all_dense else dense_used
            ),
            sets=list(compress(stored.sets, is_set_used)),
            recoding=sparse.csc_array(entries, (len(kept), len(indices))),
            transposed=sparse.csr_array(entries, (len(indices), len(kept))),
        )

    def take(self, indices: Ints) -> Floats:
        return self._build_view(indices).take()

    @cached_property
    def column_maxima(self) -> Floats:
        # A row is in one cell of each set, so only the largest entry in each part counts.
        stored = self._stored
        recoding = self._recoding.tocoo()
        entries = np.abs(recoding.data) * stored.maxima[recoding.row]
        pairs = recoding.col.astype(np.intp) * stored.n_parts + stored.part_of[recoding.row]
        pairs, pair_of_entry = np.unique(pairs, return_inverse=True)
        largest = np.zeros(len(pairs))
        np.maximum.at(largest, pair_of_entry, entries)
        return np.bincount(pairs // stored.n_parts, largest, recoding.shape[1])

    def bound_combination(self, indices: Sequence[int], coefficients: Floats) -> float:
        combinations = coefficients[:, None] if coefficients.ndim == 1 else coefficients
        view = self.columns(indices)
        assert isinstance(view, SparseColumns)
        return view.bound_norm_from_maxima(combinations)

    def bound_whitened_norms(self, groups: Ints, whiteners: Floats) -> Floats:
        if groups.shape[1] == 1:
            return self.column_maxima[groups[:, 0]] * np.linalg.norm(whiteners[..., 0], axis=1)
        views = map(self._build_view, groups)
        return np.array([view.bound_norm_from_rows(each.T) for view, each in zip(views, whiteners)])
