"""The products of some columns of a sparse design, X = U T.

U has dense columns, the constant first, and then sets of indicators, each stored as one code a row.
T is the small sparse *recoding*. Every product is computed for U, and then recoded:

    X b = U (T b)        X'v = T' (U'v)        X'WX = T' (U'WU) T

The coefficients T b of U's columns are called *effects* here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from stepformula.core.arrays import CACHED_NUMBERS, Bools, Floats, Ints, split_range
from stepformula.core.matrices.base import MIN_PIECE_ROWS, ColumnView
from stepformula.core.matrices.dense import DenseColumns
from stepformula.core.matrices.indicators import Indicators, cross_tabulate, project_all
from stepformula.core.matrices.stored_columns import StoredColumns

# A sum of squares that is this many times smaller than its summands is recomputed from the rows.
_MAX_CANCELLATION = 1e5
_SPARSE_PIECE_NUMBERS = 4 * CACHED_NUMBERS  # a piece here has a higher fixed cost than a dense one


@dataclass(slots=True)
class SparseColumns(ColumnView):
    """Some k columns of a `SparseDesign`, with the u columns of U that they need.

    Attributes
    ----------
    stored, kept
        All of U, on all rows, and the indices (u,) of those columns in it.
    dense, sets
        Those columns themselves.
    recoding, transposed
        T, of shape (u, k), and its transpose.
    """

    stored: StoredColumns
    kept: Ints
    dense: DenseColumns
    sets: list[Indicators]
    recoding: sparse.csc_array
    transposed: sparse.csr_array

    def __len__(self) -> int:
        return len(self.recoding.indptr) - 1

    def of_rows(self, rows: slice) -> "SparseColumns":
        sets = [indicators.of_rows(rows) for indicators in self.sets]
        return replace(self, dense=self.dense.of_rows(rows), sets=sets)

    def combine(self, coefficients: Floats) -> Floats:
        effects = self._to_effects(coefficients)
        combined = self.dense.combine(effects[: len(self.dense)])
        for indicators, cells in zip(self.sets, self._cell_ranges()):
            combined += indicators.combine(effects[cells].T)
        return combined

    def project(self, values: Floats) -> Floats:
        if values.ndim == 1:
            sums = [indicators.project(values) for indicators in self.sets]
            return self._from_sums(np.concatenate([self.dense.project(values), *sums]))
        total = np.zeros((len(self.kept), len(values)))
        for rows in self._row_ranges(len(values)):
            piece = self.of_rows(rows)
            total[: len(self.dense)] += piece.dense.project(values[:, rows])
            total[len(self.dense) :] += project_all(piece.sets, values[:, rows])
        return self._from_sums(total)

    def sum_runs(self, rows: Ints, weights: Floats, pointers: Ints) -> Floats:
        sums = np.empty((len(self), len(pointers) - 1))
        for runs in split_range(sums.shape[1], self._piece_size(len(self.kept))):
            sums[:, runs] = self._sum_some_runs(rows, weights, pointers[runs.start : runs.stop + 1])
        return sums

    def take(self) -> Floats:
        return self.combine(np.eye(len(self)))

    def running_sums(
        self, rows: Ints, weights: Floats, ends: Ints
    ) -> Iterator[tuple[slice, Floats]]:
        """Sum the rows between one end and the next by counting, and accumulate only those sums."""
        pointers = np.append(0, ends + 1)
        running_total = np.zeros(len(self))
        for part in split_range(len(ends), self._piece_size(len(self.kept))):
            totals = self._sum_some_runs(rows, weights, pointers[part.start : part.stop + 1])
            totals[:, 0] += running_total
            running_total = totals.cumsum(axis=1, out=totals)[:, -1].copy()
            yield part, totals

    def bound_norm_from_rows(self, combinations: Floats) -> float:
        """Bound the norms by a pass over the dense columns, and the largest effect of each set."""
        dense_effects, from_sets = self._bound_sets(combinations)
        if len(self.dense) == 1:  # the constant alone
            return float(np.linalg.norm(dense_effects)) + from_sets
        # A triangle with the same cross-products gives the same norms, in fewer dimensions.
        triangle = np.linalg.qr(dense_effects.T, mode="r")
        return self.dense.bound_norm_from_rows(np.transpose(triangle)) + from_sets

    def bound_norm_from_maxima(self, combinations: Floats) -> float:
        """Return a looser `bound_norm_from_rows`, which reads no rows."""
        dense_effects, from_sets = self._bound_sets(combinations)
        maxima = self.stored.maxima[self.kept[: len(self.dense)]]
        return float(maxima @ np.linalg.norm(dense_effects, axis=1)) + from_sets

    def _bound_sets(self, combinations: Floats) -> tuple[Floats, float]:
        """Split X @ combinations into the dense columns' effects and a bound on the sets' part.

        A set's mean effect is moved to the constant, which it would otherwise partly cancel.
        """
        effects = self._to_effects(combinations)
        shares = self.stored.shares[self.kept]
        maxima = self.stored.maxima[self.kept]
        bound = 0.0
        for indicators, cells in zip(self.sets, self._cell_ranges()):
            if indicators.multiplier is None:
                mean = shares[cells] @ effects[cells]
                effects[0] += mean
                effects[cells] -= mean
            bound += (maxima[cells] * np.linalg.norm(effects[cells], axis=1)).max()
        return effects[: len(self.dense)], float(bound)

    # Cross-products

    def gram(self, weights: Floats) -> Floats:
        if self.transform is None:
            gram = self._recode_cross_products(weights, self.transposed)
        else:
            gram = self._transformed_gram(weights, self.transform)
        return gram if self.border is None else self.border.extract(gram)

    def _recode_cross_products(
        self, weights: Floats, transposed: Floats | sparse.csr_array
    ) -> Floats:
        """Return R' (U'WU) R, given the transpose (k, u) of any recoding R.

        U'WU is never formed whole. It is A + A', where A has the blocks above the diagonal and half
        of those on it. A's columns are computed one set at a time, and at once multiplied by R'.
        """
        n_dense = len(self.dense)
        ranges = self._cell_ranges()
        with_dense = self._products_with_dense(weights)
        recoded = np.empty((len(self), len(self.kept)))  # R'A

        strip = np.zeros((len(self.kept), n_dense))
        strip[:n_dense] = self.dense.gram(weights) / 2
        recoded[:, :n_dense] = transposed @ strip
        for indicators, cells, is_needed in zip(self.sets, ranges, self._needed_pairs()):
            strip = np.zeros((len(self.kept), indicators.n_cells))
            strip[:n_dense] = with_dense[cells].T
            if indicators.multiplier is None:
                # A 0/1 column's square is its product with the constant.
                np.fill_diagonal(strip[cells], strip[0] / 2)
            else:
                np.fill_diagonal(strip[cells], indicators.sums_of_squares(weights) / 2)

            earlier = np.flatnonzero(is_needed).tolist()
            tables = cross_tabulate(indicators, [self.sets[other] for other in earlier], weights)
            for other, table in zip(earlier, tables):
                strip[ranges[other]] = table
            recoded[:, cells] = transposed @ strip

        half = transposed @ recoded.T
        return half + half.T

    def _products_with_dense(self, weights: Floats) -> Floats:
        """Return the weighted products (u, d) of the sets' columns with the dense ones.

        The first d rows, which would be the dense columns' own, are 0.
        """
        n_dense = len(self.dense)
        products = np.zeros((len(self.kept), n_dense))
        if not self.sets:
            return products
        for rows in self._row_ranges(max(n_dense, len(self.sets))):
            piece = self.of_rows(rows)
            weighted = piece.dense.take()
            weighted *= weights[rows]
            products[n_dense:] += project_all(piece.sets, weighted)
        return products

    def _needed_pairs(self) -> Bools:
        """Return whether each set (a row) must be cross-tabulated with each earlier one."""
        n_sets = len(self.sets)
        if self.border is None:
            return np.tri(n_sets, k=-1, dtype=bool)

        # Mark the sets that each column uses. Dense columns get -1, a spare place that is dropped.
        set_of = np.repeat(np.arange(-1, n_sets), self._part_sizes())
        uses = np.zeros((len(self), n_sets + 1))
        column_of_entry = np.repeat(np.arange(len(self)), np.diff(self.recoding.indptr))
        uses[column_of_entry, set_of[self.recoding.indices]] = 1.0
        uses = uses[:, :-1]

        in_model = uses[: self.border.size].sum(axis=0) > 0
        by_candidate = np.vstack([uses, *(uses[group].sum(axis=0) for group in self.border.groups)])
        is_needed = (by_candidate.T @ by_candidate > 0) | in_model | in_model[:, None]
        return np.tril(is_needed, k=-1)

    def _transformed_gram(self, weights: Floats, transform: Floats) -> Floats:
        """Return the cross-products of X @ transform, as accurately as from dense columns.

        A transform is used where X is ill-conditioned, so some of its columns are small differences
        of U's. Cross-tables lose the digits of those few, which are computed from the rows instead.
        """
        effects = self.recoding @ transform
        gram = self._recode_cross_products(weights, effects.T)

        magnitudes = np.abs(weights)
        squares = [indicators.sums_of_squares(magnitudes) for indicators in self.sets]
        norms = np.sqrt(np.concatenate([self.dense.gram(magnitudes).diagonal(), *squares]))
        summands = np.square(norms @ np.abs(effects))
        inexact = np.flatnonzero(summands > _MAX_CANCELLATION * np.abs(gram.diagonal()))
        if not len(inexact):
            return gram

        chosen = np.eye(len(self))[:, inexact]
        with_all = np.zeros((len(self), len(inexact)))
        among_inexact = np.zeros((len(inexact), len(inexact)))
        for rows in self._row_ranges(len(inexact)):
            piece = self.of_rows(rows)
            columns = piece.combine(chosen)
            weighted = columns * weights[rows]
            with_all += piece.project(weighted)
            among_inexact += weighted @ columns.T
        with_all[inexact] = among_inexact
        gram[:, inexact] = with_all
        gram[inexact] = with_all.T
        return gram

    # From U's columns to X's, and back

    def _to_effects(self, coefficients: Floats) -> Floats:
        """Return the coefficients (u, ...) of U's columns that equal those (k, ...) of the view."""
        if self.transform is not None:
            coefficients = self.transform @ coefficients
        return self.recoding @ coefficients

    def _from_sums(self, sums: Floats) -> Floats:
        """Return sums (k, ...) of the view's columns, given the same sums (u, ...) of U's."""
        recoded = self.transposed @ sums
        return recoded if self.transform is None else self.transform.T @ recoded

    def _sum_some_runs(self, rows: Ints, weights: Floats, pointers: Ints) -> Floats:
        """Return `sum_runs` for a few consecutive runs, whose pointers need not start at 0."""
        entries = slice(pointers[0], pointers[-1])
        rows = rows[entries]
        weights = weights[entries]
        pointers = pointers - pointers[0]
        n_runs = len(pointers) - 1

        runs = np.repeat(np.arange(n_runs), np.diff(pointers))
        sums = [each.of_rows(rows).sum_by_group(weights, runs, n_runs) for each in self.sets]
        return self._from_sums(np.vstack([self.dense.sum_runs(rows, weights, pointers), *sums]))

    def _part_sizes(self) -> list[int]:
        """Return the number of dense columns, and then each set's number of cells."""
        return [len(self.dense), *(indicators.n_cells for indicators in self.sets)]

    def _cell_ranges(self) -> list[slice]:
        """Return each set's range among the u columns."""
        return [slice(*ends) for ends in pairwise(accumulate(self._part_sizes()))]

    def _row_ranges(self, n_vectors: int) -> list[slice]:
        """Return ranges that cover the rows, on each of which so many vectors fit in the cache."""
        return split_range(self.dense.matrix.shape[1], self._piece_size(n_vectors))

    @staticmethod
    def _piece_size(n_vectors: int) -> int:
        return max(MIN_PIECE_ROWS, _SPARSE_PIECE_NUMBERS // max(n_vectors, 1))
