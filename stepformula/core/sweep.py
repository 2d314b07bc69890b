"""The sweep operator on a correlation matrix (Clarke 1981, Algorithm AS 178).

With the set S swept and the rest F, the symmetric tableau holds

    [ -inv(C_SS)        inv(C_SS) C_SF            ]
    [      .       C_FF - C_FS inv(C_SS) C_SF     ]

that is, the variance inflation factors, every regression on S, and all residual products.
"""

import numpy as np
from scipy.linalg import blas, lapack

from stepformula.core.arrays import Floats, Ints, invert_triangle, symmetric


class Sweep:
    """For a well-conditioned matrix, in plain doubles."""

    def __init__(self, correlation: Floats) -> None:
        self._correlation = correlation
        self._table = np.array(correlation, order="F")
        self._pivots = 0
        self.active: list[int] = []

    def ssr(self) -> float:
        return max(self._table.item(-1, -1), 0.0)

    def enter(self, columns: list[int]) -> None:
        if 8 * len(columns) > max(64, len(self.active)):
            self.active += columns
            self._sweep_afresh()
            return
        for column in columns:
            self.active.append(column)
            self._pivot(column, 1.0)

    def leave(self, column: int) -> None:
        self.active.remove(column)
        self._pivot(column, -1.0)

    def _pivot(self, k: int, sign: float) -> None:
        self._pivots += 1
        if self._pivots > max(200, len(self._table)):  # before rounding errors can pile up
            self._sweep_afresh()
        else:
            self._update(k, sign)

    def _update(self, k: int, sign: float) -> None:
        table = self._table
        column = table[:, k].copy()
        inverse = 1.0 / column.item(k)
        blas.dger(-inverse, column, column, a=table, overwrite_a=True)
        column *= sign * inverse
        column[k] = -inverse
        table[k] = table[:, k] = column

    def _sweep_afresh(self) -> None:
        """Sweep all the active pivots as one block."""
        self._pivots = 0
        swept = np.array(self.active, dtype=np.intp)
        table = self._table = np.array(self._correlation, order="F")
        if not len(swept):
            return
        free = np.delete(np.arange(len(table)), swept)
        rows = table[swept]
        upper = lapack.dpotrf(rows[:, swept])[0]
        effects = blas.dtrsm(1.0, upper, rows[:, free], trans_a=1)
        table[np.ix_(free, free)] -= blas.dgemm(1.0, effects, effects, trans_a=1)
        rows[:, free] = blas.dtrsm(1.0, upper, effects)
        # dpotri would wake BLAS's threads however small the matrix.
        rows[:, swept] = symmetric(blas.dsyrk(-1.0, invert_triangle(upper)))
        table[swept], table[:, swept] = rows, rows.T

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._table.diagonal()[columns], self._table[:, -1][columns]

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._table[:, -1][columns], -self._table.diagonal()[columns]

    def coefficients(self, columns: Ints) -> Floats:
        return self._table[np.ix_(np.array(self.active, dtype=np.intp), columns)]

    def gains(self, blocks: Ints) -> Floats:
        products = self._table[:, -1][blocks]
        squares = self._table[blocks[:, :, None], blocks[:, None, :]]
        return (products * np.linalg.solve(squares, products[:, :, None])[:, :, 0]).sum(axis=1)

    def costs(self, blocks: Ints) -> Floats:
        return -self.gains(blocks)

    def _kept(self, free: Ints) -> tuple[Ints, ...]:
        kept = np.array([*self.active, *free, -1], dtype=np.intp)
        return np.ix_(kept, kept)

    def restricted(self, free: Ints) -> "Sweep":
        kept = self._kept(free)
        copy = Sweep(self._correlation[kept])
        copy._table[:] = self._table[kept]
        copy.active = list(range(len(self.active)))
        return copy


class DeferredSweep(Sweep):
    """For a large matrix: rank-one updates wait, and are applied many at a time.

    Scoring one-column moves reads only the diagonal and the last column, which are kept up to
    date. So most pivots cost O(p), and the O(p²) work runs at the speed of a matrix product.
    """

    def __init__(self, correlation: Floats) -> None:
        super().__init__(correlation)
        self._multipliers = np.empty(48)
        self._waiting = np.empty((len(correlation), len(self._multipliers)), order="F")
        self._read_edges()

    def _read_edges(self) -> None:
        self._count = 0
        self._diagonal, self._last = self._table.diagonal().copy(), self._table[:, -1].copy()

    def _catch_up(self) -> None:
        if self._count:
            waiting = self._waiting[:, : self._count]
            scaled = waiting * self._multipliers[: self._count]
            blas.dgemm(-1.0, scaled, waiting, 1.0, self._table, trans_b=1, overwrite_c=True)
            self._read_edges()

    def _update(self, k: int, sign: float) -> None:
        if self._count == len(self._multipliers):
            self._catch_up()
        count, waiting = self._count, self._waiting
        shares = waiting[k, :count] * self._multipliers[:count]
        column = self._table[:, k] - np.einsum("ij,j->i", waiting[:, :count], shares)
        inverse = self._multipliers[count] = 1.0 / column.item(k)
        waiting[:, count], self._count = column, count + 1
        self._diagonal -= inverse * column * column
        self._last -= inverse * column.item(-1) * column
        column *= sign * inverse
        column[k] = self._diagonal[k] = -inverse
        self._last[k] = column[-1]
        # The pivot's row and column are final, so no waiting update may touch them.
        self._table[k] = self._table[:, k] = column
        waiting[k] = 0.0

    def _sweep_afresh(self) -> None:
        super()._sweep_afresh()
        self._read_edges()

    def ssr(self) -> float:
        return max(self._last.item(-1), 0.0)

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._diagonal[columns], self._last[columns]

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        return self._last[columns], -self._diagonal[columns]

    def coefficients(self, columns: Ints) -> Floats:
        self._catch_up()
        return super().coefficients(columns)

    def gains(self, blocks: Ints) -> Floats:
        self._catch_up()
        return super().gains(blocks)

    def restricted(self, free: Ints) -> Sweep:
        self._catch_up()
        return super().restricted(free)
