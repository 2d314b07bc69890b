"""The sweep operator on a correlation matrix (Clarke 1981, Algorithm AS 178).

Let C be that matrix, S the model's columns, which are swept and called *active*, and F the others,
which are called *free*. The symmetric tableau holds

    [ -inv(C_SS)        inv(C_SS) C_SF            ]
    [      .       C_FF - C_FS inv(C_SS) C_SF     ]

that is, the variance inflation factors, every regression on S, and all residual products.
A column enters or leaves by one pivot, a rank-one update. The effect that adding or removing a
column would have on the residual sum of squares (ssr) can be read from the entries.
"""

import numpy as np
from scipy.linalg import blas, lapack

from stepformula.core.arrays import Floats, Ints, invert_triangle, symmetric_from_upper

# The tableau is rebuilt after this many pivots, or one for each column if that is more, before
# rounding errors can pile up.
_PIVOTS_BEFORE_REBUILD = 200
_MAX_DEFERRED = 48  # rank-one updates that are applied as one matrix product


class Sweep:
    """A least-squares fit by the sweep operator, with the methods of the `Factorisation` protocol.

    `correlation` must be well conditioned, and has the response last. A block is the set of columns
    that one term would add or remove, and `blocks` has one in each row.
    """

    def __init__(self, correlation: Floats) -> None:
        self._correlation = correlation
        self._tableau = np.array(correlation, order="F")
        self._n_pivots = 0
        self.active: list[int] = []

    def ssr(self) -> float:
        return max(self._tableau.item(-1, -1), 0.0)

    def enter(self, columns: list[int]) -> None:
        """Bring in independent columns, by one pivot each or by rebuilding the tableau."""
        if 8 * len(columns) > max(64, len(self.active)):  # cheaper than so many pivots
            self.active += columns
            self._rebuild()
            return
        for column in columns:
            self.active.append(column)
            self._pivot(column, sign=1.0)

    def leave(self, column: int) -> None:
        self.active.remove(column)
        self._pivot(column, sign=-1.0)

    def _pivot(self, k: int, sign: float) -> None:
        """Sweep column k in (`sign` 1) or out (`sign` -1). `active` is already up to date."""
        self._n_pivots += 1
        if self._n_pivots > max(_PIVOTS_BEFORE_REBUILD, len(self._tableau)):
            self._rebuild()
        else:
            self._update(k, sign)

    def _update(self, k: int, sign: float) -> None:
        """Apply the rank-one update of a pivot on column k."""
        tableau = self._tableau
        column = tableau[:, k].copy()
        inverse = 1.0 / column.item(k)
        blas.dger(-inverse, column, column, a=tableau, overwrite_a=True)
        column *= sign * inverse
        column[k] = -inverse
        tableau[k] = tableau[:, k] = column

    def _rebuild(self) -> None:
        """Rebuild the tableau from the correlations, sweeping all active columns as one block."""
        self._n_pivots = 0
        swept = np.array(self.active, dtype=np.intp)
        tableau = self._tableau = np.array(self._correlation, order="F")
        if not len(swept):
            return

        free = np.delete(np.arange(len(tableau)), swept)
        rows = tableau[swept]
        upper = lapack.dpotrf(rows[:, swept])[0]
        effects = blas.dtrsm(1.0, upper, rows[:, free], trans_a=1)
        tableau[np.ix_(free, free)] -= blas.dgemm(1.0, effects, effects, trans_a=1)
        rows[:, free] = blas.dtrsm(1.0, upper, effects)
        # dpotri would wake BLAS's threads however small the matrix.
        rows[:, swept] = symmetric_from_upper(blas.dsyrk(-1.0, invert_triangle(upper)))
        tableau[swept] = rows
        tableau[:, swept] = rows.T

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return free columns' residual sums of squares, and products with the response."""
        return self._tableau.diagonal()[columns], self._tableau[:, -1][columns]

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return active columns' coefficients and variance inflation factors."""
        return self._tableau[:, -1][columns], -self._tableau.diagonal()[columns]

    def coefficients(self, columns: Ints) -> Floats:
        """Return the coefficients (k, m) of m free columns regressed on the k active ones."""
        return self._tableau[np.ix_(np.array(self.active, dtype=np.intp), columns)]

    def addition_gains(self, blocks: Ints) -> Floats:
        """Return the fall in ssr from entering each block.

        That is p' inv(A) p, where A is the block's submatrix and p its entries in the last column.
        """
        products = self._tableau[:, -1][blocks]
        squares = self._tableau[blocks[:, :, None], blocks[:, None, :]]
        return (products * np.linalg.solve(squares, products[:, :, None])[:, :, 0]).sum(axis=1)

    def removal_costs(self, blocks: Ints) -> Floats:
        """Return the rise in ssr from removing each block, whose submatrix is negative definite."""
        return -self.addition_gains(blocks)

    def _submatrix_index(self, free: Ints) -> tuple[Ints, ...]:
        """Return the index of the rows and columns that are active, in `free`, or the response."""
        kept = np.array([*self.active, *free, -1], dtype=np.intp)
        return np.ix_(kept, kept)

    def restricted(self, free: Ints) -> "Sweep":
        """Return a copy with only the active columns, `free` and the response."""
        kept = self._submatrix_index(free)
        copy = Sweep(self._correlation[kept])
        copy._tableau[:] = self._tableau[kept]
        copy.active = list(range(len(self.active)))
        return copy


class DeferredSweep(Sweep):
    """A sweep for a large matrix, which defers rank-one updates and applies many at a time.

    Scoring single columns reads only the diagonal and the last column, which are kept up to
    date. So most pivots cost O(p), and the O(p²) work runs at the speed of a matrix product.
    """

    def __init__(self, correlation: Floats) -> None:
        super().__init__(correlation)
        self._multipliers = np.empty(_MAX_DEFERRED)
        self._deferred = np.empty((len(correlation), len(self._multipliers)), order="F")
        self._reset_deferred()

    def _reset_deferred(self) -> None:
        """Empty the list of updates, and copy the diagonal and last column from the tableau."""
        self._n_deferred = 0
        self._diagonal = self._tableau.diagonal().copy()
        self._last_column = self._tableau[:, -1].copy()

    def _apply_deferred(self) -> None:
        """Bring the whole tableau up to date, by one matrix product."""
        if self._n_deferred:
            deferred = self._deferred[:, : self._n_deferred]
            scaled = deferred * self._multipliers[: self._n_deferred]
            blas.dgemm(-1.0, scaled, deferred, 1.0, self._tableau, trans_b=1, overwrite_c=True)
            self._reset_deferred()

    def _update(self, k: int, sign: float) -> None:
        """Pivot on column k, updating only that column, the diagonal and the last column.

        The rest of the update, -column column' / column[k], is stored for `_apply_deferred`.
        """
        if self._n_deferred == len(self._multipliers):
            self._apply_deferred()

        # Column k as it would be after the updates that are still deferred.
        count = self._n_deferred
        deferred = self._deferred
        shares = deferred[k, :count] * self._multipliers[:count]
        column = self._tableau[:, k] - np.einsum("ij,j->i", deferred[:, :count], shares)

        inverse = 1.0 / column.item(k)
        self._multipliers[count] = inverse
        deferred[:, count] = column
        self._n_deferred = count + 1

        self._diagonal -= inverse * column * column
        self._last_column -= inverse * column.item(-1) * column
        column *= sign * inverse
        column[k] = self._diagonal[k] = -inverse
        self._last_column[k] = column[-1]

        # The pivot's row and column are final, so no deferred update may touch them.
        self._tableau[k] = self._tableau[:, k] = column
        deferred[k] = 0.0

    def _rebuild(self) -> None:
        super()._rebuild()
        self._reset_deferred()

    def ssr(self) -> float:
        return max(self._last_column.item(-1), 0.0)

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._diagonal[columns], self._last_column[columns]

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._last_column[columns], -self._diagonal[columns]

    def coefficients(self, columns: Ints) -> Floats:
        self._apply_deferred()
        return super().coefficients(columns)

    def addition_gains(self, blocks: Ints) -> Floats:
        self._apply_deferred()
        return super().addition_gains(blocks)

    def restricted(self, free: Ints) -> Sweep:
        self._apply_deferred()
        return super().restricted(free)
