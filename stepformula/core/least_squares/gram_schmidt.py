"""A least-squares fit for wide data, which reads the candidate columns but never changes them.

The model's k columns are called *active*, and the others *free*. Only the active ones are
factorised, as Q R, by Gram-Schmidt orthogonalisation. It is done twice, which makes it as accurate
as Householder's method (Giraud, Langou and Rozložník 2005).

To score a free column x of unit length, a search needs its residual sum of squares and its product
with the response's residual r:

    1 - |Q'x|²    and    x'r.

A move changes the span of Q by one direction q, and so |Q'x|² by (q'x)². A step therefore costs one
product of all the columns with q and r. Where the subtraction from 1 would lose too many digits,
the column's residual is computed in full.
"""

import numpy as np
from scipy.linalg import qr, qr_delete

from stepformula.core.arrays import (
    CACHED_NUMBERS,
    Floats,
    Ints,
    invert_triangle,
    qr_triangle,
    solve_triangle,
    split_range,
)
from stepformula.core.least_squares.qr import NEARLY_ALIASED, QR, project_on_stacks

_MIN_UPDATED_SQUARE = 1e-3  # a smaller residual sum of squares is not found by subtraction
_FEW_COLUMNS = 32  # up to this many are always regressed in full
_MIN_BATCH = 32  # columns, or blocks of them
_SPARE_ROWS = 8  # beyond the model's rank, in the regression that bounds a sum of squares
_RESPONSE = np.array([-1])


class GramSchmidt:
    """A least-squares fit with the methods of the `Factorisation` protocol.

    Its columns are those of `matrix` (n, columns) over `divisors`, which gives each a length of 1,
    or of 0 if the divisor is infinite. The response is last. A block is the set of columns that one
    term would add or remove, and `blocks` has one in each row.
    """

    def __init__(self, matrix: Floats, divisors: Floats) -> None:
        self._matrix = matrix
        self._divisors = divisors
        self.active: list[int] = []
        self._basis = np.empty((0, len(matrix)))  # Q', of shape (k, n)
        self._triangle = np.empty((0, 0))  # R
        self._fit_response()

        # The residual sums of squares, and the directions by which Q has changed since they were
        # updated. A direction's sign is 1 if it was gained, and -1 if it was lost.
        self._squares = np.isfinite(divisors).astype(float)
        self._new_directions: list[Floats] = []
        self._signs: list[float] = []

    def _fit_response(self) -> None:
        """Regress the response on the active columns, after they have changed."""
        effects, residuals = self._regress(_RESPONSE)
        self._response_effects = effects[0]  # Q'y
        self._response_residuals = residuals[0]
        self._inverse: Floats | None = None  # of R

    def _regress(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return Q'x (m, k) and the residuals (m, n) of m columns x."""
        residuals = self._matrix.T[columns] / self._divisors[columns, None]
        effects = np.zeros((len(columns), len(self._basis)))
        for _ in range(2):
            correction = residuals @ self._basis.T
            residuals -= correction @ self._basis
            effects += correction
        return effects, residuals

    def _batches(self, count: int, width: int = 1) -> list[slice]:
        """Return ranges that cover so many items, each of which has `width` columns."""
        size = max(CACHED_NUMBERS // (width * len(self._matrix)), _MIN_BATCH)
        return split_range(count, size)

    def ssr(self) -> float:
        """Return the residual sum of squares of the response."""
        return float(self._response_residuals @ self._response_residuals)

    def enter(self, columns: list[int]) -> None:
        """Bring in independent columns, each of which adds a direction to Q and a column to R."""
        for column in columns:
            (effects,), (residuals,) = self._regress(np.array([column]))
            length = np.linalg.norm(residuals)
            self._basis = np.vstack([self._basis, residuals / length])
            self._triangle = np.pad(self._triangle, (0, 1))
            self._triangle[:, -1] = np.append(effects, length)
            self._record_direction(sign=1.0)
            self.active.append(column)
        self._fit_response()

    def leave(self, column: int) -> None:
        """Take an active column out, rotating Q so that the direction which is lost comes last."""
        place = self.active.index(column)
        identity = np.eye(len(self.active))
        rotation, triangle = qr_delete(identity, self._triangle, place, which="col")
        self._basis[place:] = rotation[place:, place:].T @ self._basis[place:]
        self._record_direction(sign=-1.0)
        self._basis = self._basis[:-1]
        self._triangle = triangle[:-1]
        self.active.remove(column)
        self._fit_response()

    def _record_direction(self, sign: float) -> None:
        """Note that the last direction of Q was just gained (`sign` 1) or is about to be lost."""
        self._new_directions.append(self._basis[-1].copy())
        self._signs.append(sign)

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return free columns' residual sums of squares, and products with the response."""
        if len(columns) <= _FEW_COLUMNS:  # with squares of 0, all are regressed in full below
            squares = np.zeros(len(columns))
            products = np.zeros(len(columns))
        else:
            all_products = self._update_squares()
            squares = self._squares[columns]
            products = all_products[columns]

        inexact = np.flatnonzero(squares < _MIN_UPDATED_SQUARE)
        for batch in self._batches(len(inexact)):
            positions = inexact[batch]
            _, residuals = self._regress(columns[positions])
            squares[positions] = np.einsum("ij,ij->i", residuals, residuals)
            products[positions] = residuals @ self._response_residuals
        return squares, products

    def bound_squares(self, columns: Ints) -> Floats:
        """Return a lower bound on free columns' residual sums of squares, from a few rows alone.

        A regression on some of the rows leaves no more than the regression on all of them does.
        """
        k = len(self.active)
        first_rows = self._matrix[: k + _SPARE_ROWS]
        if k:
            # The last columns of a complete Q are orthogonal to the model on those rows.
            complete_q, _ = qr(self._basis[:, : len(first_rows)].T)
            complement = complete_q[:, k:]
        else:
            complement = np.eye(len(first_rows))
        residuals = first_rows.T @ complement
        return np.einsum("ij,ij->i", residuals, residuals)[columns] / self._divisors[columns] ** 2

    def _update_squares(self) -> Floats:
        """Bring all columns' sums of squares up to date, and return their products with r."""
        vectors = np.array([*self._new_directions, self._response_residuals])
        # BLAS multiplies so few vectors fastest by pieces that are too small to be repacked.
        products = np.vstack(
            [self._matrix.T[batch] @ vectors.T for batch in self._batches(len(self._divisors))]
        )
        products /= self._divisors[:, None]
        self._squares -= np.square(products[:, :-1]) @ self._signs
        self._new_directions = []
        self._signs = []
        return products[:, -1]

    def _inverse_rows(self, columns: Ints) -> Floats:
        """Return the rows of inv(R) that belong to some active columns, of any shape."""
        if self._inverse is None:
            self._inverse = invert_triangle(self._triangle)
        active = np.array(self.active, dtype=np.intp)
        order = active.argsort()
        return self._inverse[order[active.searchsorted(columns, sorter=order)]]

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return active columns' coefficients and variance inflation factors."""
        rows = self._inverse_rows(columns)
        return rows @ self._response_effects, np.einsum("ij,ij->i", rows, rows)

    def coefficients(self, columns: Ints) -> Floats:
        """Return the coefficients (k, m) of the regressions of m free columns on the model."""
        effects = np.empty((len(self.active), len(columns)))
        for batch in self._batches(len(columns)):
            effects[:, batch] = self._basis @ self._matrix[:, columns[batch]]
        return solve_triangle(self._triangle, effects / self._divisors[columns])

    def addition_gains(self, blocks: Ints) -> Floats:
        """Return the fall in ssr from entering each block; NaN if it may be aliased."""
        count, width = blocks.shape
        gains = np.full(count, np.nan)
        if width >= len(self._matrix) - len(self.active):
            return gains
        for batch in self._batches(count, width):
            _, residuals = self._regress(blocks[batch].ravel())
            stacks = residuals.reshape(-1, width, len(self._matrix))
            explained, pivots = project_on_stacks(stacks, self._response_residuals)
            gains[batch] = np.where(pivots > NEARLY_ALIASED, explained, np.nan)
        return gains

    def removal_costs(self, blocks: Ints) -> Floats:
        """Return the rise in ssr from removing each block."""
        # Rows of R's inverse span what the model loses with their columns.
        return project_on_stacks(self._inverse_rows(blocks), self._response_effects)[0]

    @property
    def householder_is_faster(self) -> bool:
        """Whether the model has so many columns that a step is quicker by Householder's method."""
        return 2 * len(self.active) > len(self._matrix)

    def to_householder(self) -> QR:
        """Return a Householder factorisation of all the columns, with the same ones active."""
        factorisation = QR(np.divide(self._matrix, self._divisors, order="F"))
        factorisation.enter(self.active)
        return factorisation

    def restricted(self, free: Ints) -> QR:
        """Return a Householder factorisation of the active columns, `free` and the response."""
        k = len(self.active)
        effects, residuals = self._regress(np.append(free, _RESPONSE))
        residual_triangle = qr_triangle(residuals.T)
        work = np.zeros((k + len(residual_triangle), k + len(effects)), order="F")
        work[:k, :k] = self._triangle
        work[:k, k:] = effects.T
        work[k:, k:] = residual_triangle
        copy = QR(work)
        copy.active = list(range(k))
        return copy
