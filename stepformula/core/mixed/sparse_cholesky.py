"""The factorisation of a mixed model's penalised cross-products A, as `elimination` plans it.

With the effects in the order of elimination, A = U'DU. Here U is upper triangular with ones on its
diagonal, and its other entries are the *multipliers*. D has a *pivot* for each sparse effect, and
then one dense block, which is factorised by Cholesky's method. The *coupling* is the part of U that
has the sparse rows and the dense columns.

The gradient of log|A| needs the inverse S of A, but only where A is not zero. Those entries follow
from S = inv(D) inv(U') + (I - U) S, taken from the last row to the first (Takahashi, Fagan and Chin
1973), at about the cost of the factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from stepformula.core.arrays import Floats, Ints, split_range, symmetric_from_upper
from stepformula.core.mixed.elimination import Elimination

# The coupling is held as an array if at least this share of it is nonzero, since BLAS is then
# quicker than a sparse product.
_MIN_DENSE_SHARE = 0.08
_MAX_PRODUCT_CELLS = 2**18  # the coupling times the dense inverse is formed in parts of this size


class _Submatrix(NamedTuple):
    """Some of the multipliers of consecutive rows of U, in compressed sparse row form."""

    entries: Ints  # where they are in the flat array
    rows: Ints
    columns: Ints
    row_starts: Ints
    shape: tuple[int, int]

    @classmethod
    def of(cls, plan: Elimination, rows: slice, columns: slice) -> "_Submatrix":
        """Return the layout of the multipliers in a range of rows and a range of columns."""
        start, stop = plan.entry_rows.searchsorted([rows.start, rows.stop])
        candidates = plan.entry_columns[start:stop]
        inside = start + np.flatnonzero((columns.start <= candidates) & (candidates < columns.stop))
        own_rows = plan.entry_rows[inside] - rows.start
        own_columns = (plan.entry_columns[inside] - columns.start).astype(np.int32)
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        row_starts = own_rows.searchsorted(np.arange(shape[0] + 1)).astype(np.int32)
        return cls(plan.n_sparse + inside, own_rows, own_columns, row_starts, shape)

    def to_sparse(self, values: Floats) -> sparse.csr_array:
        """Return the submatrix that has a value for each of the `entries`."""
        return sparse.csr_array((values, self.columns, self.row_starts), self.shape)


class Factoriser:
    """Factorises any A that has the zeros of one plan.

    Attributes
    ----------
    plan
        The order of the elimination, and its stages.
    coupling
        The layout of the coupling.
    sparse_parts
        For each stage that has multipliers in sparse columns, its pivots and their layout. The
        columns are counted from the first after the stage.
    """

    def __init__(self, plan: Elimination) -> None:
        self.plan = plan
        self.coupling = _Submatrix.of(
            plan, slice(0, plan.n_sparse), slice(plan.n_sparse, len(plan.order))
        )
        self.sparse_parts = [
            (
                stage.pivots,
                _Submatrix.of(plan, stage.pivots, slice(stage.pivots.stop, plan.n_sparse)),
            )
            for stage in plan.stages
            if len(stage.targets)
        ]
        n_cells = plan.n_sparse * plan.n_dense
        self._coupling_is_dense = len(self.coupling.entries) >= _MIN_DENSE_SHARE * n_cells
        self.coupling_cells = self.coupling.rows * plan.n_dense + self.coupling.columns

    def build_coupling(self, values: Floats) -> Floats | sparse.csr_array:
        """Return a matrix that has a value for each entry of the coupling, in its quicker form."""
        if not self._coupling_is_dense:
            return self.coupling.to_sparse(values)
        matrix = np.zeros(self.coupling.shape)
        matrix.ravel()[self.coupling_cells] = values
        return matrix


class SparseCholesky:
    """The factorisation of one matrix A.

    Parameters
    ----------
    factoriser
        The plan of the factorisation.
    entries : ndarray (n_given,)
        The entries of A - I that the plan was given, in the same order.

    Attributes
    ----------
    log_determinant
        log|A|, or NaN if rounding has made A look singular.
    """

    def __init__(self, factoriser: Factoriser, entries: Floats) -> None:
        plan = factoriser.plan
        self._factoriser = factoriser
        self._plan = plan

        # The entries of the sparse rows turn into the pivots and the multipliers.
        self._values = np.zeros(plan.dense_start + plan.n_dense**2)
        self._values[plan.given] = entries
        self._pivots = self._values[: plan.n_sparse]
        self._pivots += 1
        self._eliminate_sparse_effects()
        self._sparse_parts = [
            (pivots, layout.to_sparse(self._values[layout.entries]))
            for pivots, layout in factoriser.sparse_parts
        ]

        self.log_determinant = float(np.log(self._pivots).sum())
        if plan.n_dense:
            self.log_determinant += self._factorise_dense_effects()

    def _eliminate_sparse_effects(self) -> None:
        """Make each stage's updates of the sparse rows, and leave its multipliers in place."""
        values = self._values
        for stage in self._plan.stages:
            entries = values[stage.entries]
            multipliers = entries / values[stage.pivots][stage.entry_pivots]
            if len(stage.targets):
                updates = multipliers[stage.first] * entries[stage.second]
                np.subtract.at(values, stage.targets, updates)
            values[stage.entries] = multipliers

    def _factorise_dense_effects(self) -> float:
        """Update the dense block and factorise it, and return its log-determinant."""
        plan = self._plan
        layout = self._factoriser.coupling
        multipliers = self._values[layout.entries]
        self._coupling = self._factoriser.build_coupling(multipliers)
        scaled = self._factoriser.build_coupling(multipliers * np.sqrt(self._pivots)[layout.rows])
        update = scaled.T @ scaled

        block = self._values[plan.dense_start :].reshape(plan.n_dense, plan.n_dense)
        block -= update if isinstance(update, np.ndarray) else update.toarray()
        block.flat[:: plan.n_dense + 1] += 1
        # Only the upper triangle is right. To LAPACK, which reads by columns, it is the lower one.
        self._dense_root, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True)
        return np.nan if failed else 2 * float(np.log(self._dense_root.diagonal()).sum())

    def solve(self, right: Floats) -> Floats:
        """Return inv(A) @ right, for a matrix that has a row for each effect."""
        plan = self._plan
        solution = right.take(plan.order, axis=0)
        sparse_rows = solution[: plan.n_sparse]

        for pivots, multipliers in self._sparse_parts:
            sparse_rows[pivots.stop :] -= multipliers.T @ sparse_rows[pivots]
        if plan.n_dense:
            dense_rows = solution[plan.n_sparse :]
            dense_rows -= self._coupling.T @ sparse_rows
            dense_rows[:] = lapack.dpotrs(self._dense_root, dense_rows, lower=True)[0]

        sparse_rows /= self._pivots[:, None]

        if plan.n_dense:
            sparse_rows -= self._coupling @ dense_rows
        for pivots, multipliers in reversed(self._sparse_parts):
            sparse_rows[pivots] -= multipliers @ sparse_rows[pivots.stop :]
        return solution.take(plan.position, axis=0)

    def selected_inverse(self) -> Floats:
        """Return the entries of inv(A) at the places of the given entries of A."""
        plan = self._plan
        inverse = np.zeros(len(self._values))  # in the layout of the flat array
        if plan.n_dense:
            self._invert_dense_effects(inverse)

        for stage in reversed(plan.stages):
            multipliers = self._values[stage.entries]
            entries = inverse[stage.entries]
            if len(stage.targets):
                # A target stands for itself and, unless it is on the diagonal, its mirror image.
                at_targets = inverse[stage.targets]
                mirrored = np.where(stage.first < stage.second, at_targets, 0.0)
                np.subtract.at(entries, stage.first, multipliers[stage.second] * at_targets)
                np.subtract.at(entries, stage.second, multipliers[stage.first] * mirrored)
            diagonal = 1 / self._pivots[stage.pivots]
            diagonal -= np.bincount(stage.entry_pivots, multipliers * entries, len(diagonal))
            inverse[stage.pivots] = diagonal
        return inverse[plan.given]

    def _invert_dense_effects(self, inverse: Floats) -> None:
        """Write the dense block of the inverse, and what it adds to the coupling's entries."""
        plan = self._plan
        dense_inverse = symmetric_from_upper(lapack.dpotri(self._dense_root, lower=True)[0].T)
        inverse[plan.dense_start :] = dense_inverse.ravel()

        layout = self._factoriser.coupling
        for rows in split_range(plan.n_sparse, max(_MAX_PRODUCT_CELLS // plan.n_dense, 1)):
            product = self._coupling[rows] @ dense_inverse
            part = slice(layout.row_starts[rows.start], layout.row_starts[rows.stop])
            cells = self._factoriser.coupling_cells[part] - rows.start * plan.n_dense
            inverse[layout.entries[part]] = -product.take(cells)
