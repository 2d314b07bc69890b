"""A QR factorisation that is updated as columns enter and leave a least-squares model.

A column enters by a Householder reflection, and leaves by Givens rotations.

The model's k columns are called *active*, and the others *free*. The working matrix is Q'[X | y]
with the active columns moved to the front:

    [ R   Q1' free ]    k rows
    [ 0   Q2' free ]    what the model leaves of every free column and of the response

It is slower than the sweep operator, but keeps the digits of nearly dependent columns.
"""

import numpy as np
from scipy.linalg import blas, lapack, qr_delete

from stepformula.core.arrays import Floats, Ints, invert_triangle, solve_triangle

# Below this 1 - R², a column gets a closer look before it is believed independent.
NEARLY_ALIASED = 1e-6
# A removal updates the inverse of R, rather than discarding it, where the model has more columns
# than this and the removed column's variance inflation factor is below this.
_UPDATE_MIN_COLUMNS = 48
_UPDATE_MAX_INFLATION = 1e4


class QR:
    """A least-squares fit by QR, with the methods of the `Factorisation` protocol.

    All columns have unit length. A block is the set of columns that one term would add or remove,
    and `blocks` has one in each row.
    """

    def __init__(self, matrix: Floats) -> None:
        """Start with no active column. `matrix`, in Fortran order, is overwritten."""
        self._work = matrix
        self._order = np.arange(matrix.shape[1])  # the column at each place
        self._place = np.arange(matrix.shape[1])  # the place of each column
        self._inverse: Floats | None = None  # of R
        self.active: list[int] = []

    def ssr(self) -> float:
        """Return the residual sum of squares of the response."""
        residuals = self._work[len(self.active) :, -1]
        return float(residuals @ residuals)

    def enter(self, columns: list[int]) -> None:
        """Bring in independent columns, by one reflection each."""
        for column in columns:
            self._reflect(column)
            self.active.append(column)
        self._inverse = None

    def _reflect(self, column: int) -> None:
        """Move a column to place k, and zero it below the diagonal by a Householder reflection."""
        work = self._work
        k = len(self.active)
        place = self._place[column]
        if place != k:
            work[:, [k, place]] = work[:, [place, k]]
            self._order[[k, place]] = column, self._order[k]
            self._place[self._order[[k, place]]] = k, place
        if not work[k + 1 :, k].any():
            return

        reflector = np.zeros(len(work))
        reflector[k] = 1.0
        diagonal, reflector[k + 1 :], tau = lapack.dlarfg(
            len(work) - k, work[k, k], work[k + 1 :, k]
        )
        free = work[:, k + 1 :]
        projections = blas.dgemv(1.0, free, reflector, trans=1)
        blas.dger(-tau, reflector, projections, a=free, overwrite_a=True)
        work[k, k] = diagonal
        work[k + 1 :, k] = 0.0

    def leave(self, column: int) -> None:
        """Take an active column out, and make R triangular again by Givens rotations.

        Deleting a column leaves R with one entry below the diagonal in each later column. scipy's
        `qr_delete` rotates those away, in the k rows of the model and across all columns.
        """
        work = self._work
        k = len(self.active)
        place = self._place[column]
        # `qr_delete` applies its rotations to a matrix Q too. Passing inv(R) as Q therefore updates
        # the inverse, which is accurate only if the column's variance inflation factor is modest.
        inverse = self._inverse
        update_inverse = (
            inverse is not None
            and k > _UPDATE_MIN_COLUMNS
            and inverse[place] @ inverse[place] < _UPDATE_MAX_INFLATION
        )

        # The column is deleted from R and reappears after it, as the first free column.
        top = np.empty((k, work.shape[1] + 1), order="F")
        top[:, :k] = work[:k, :k]
        top[:, k] = work[:k, place]
        top[:, k + 1 :] = work[:k, k:]
        rotated, work[:k] = qr_delete(
            inverse if update_inverse else np.zeros((k, k), order="F"),
            top,
            place,
            which="col",
            overwrite_qr=True,
            check_finite=False,
        )
        self._inverse = np.delete(rotated[:, :-1], place, axis=0) if update_inverse else None

        self.active.remove(column)
        self._order[:k] = [*self.active, column]
        self._place[self._order[:k]] = np.arange(k)

    def _inverse_triangle(self) -> Floats:
        """Return the inverse of R, which is cached until the model changes."""
        if self._inverse is None:
            k = len(self.active)
            self._inverse = invert_triangle(self._work[:k, :k])
        return self._inverse

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return free columns' residual sums of squares, and products with the response."""
        k = len(self.active)
        places = self._place[columns]
        if 4 * len(columns) < self._work.shape[1] - k:
            residuals = self._work[k:, places]
            selection = np.arange(len(places))
        else:  # cheaper to do every free column than to gather these
            residuals = self._work[k:, k:]
            selection = places - k
        squares = np.einsum("ij,ij->j", residuals, residuals)
        return squares[selection], np.einsum("ij,i->j", residuals, self._work[k:, -1])[selection]

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return active columns' coefficients and variance inflation factors.

        They are entries of inv(R) Q1'y, and the squared norms of rows of inv(R).
        """
        inverse = self._inverse_triangle()
        places = self._place[columns]
        coefficients = np.einsum("ij,j->i", inverse, self._work[: len(inverse), -1])
        return coefficients[places], np.einsum("ij,ij->i", inverse, inverse)[places]

    def coefficients(self, columns: Ints) -> Floats:
        """Return the coefficients (k, m) of the regressions of m free columns on the model."""
        k = len(self.active)
        return solve_triangle(self._work[:k, :k], self._work[:k, self._place[columns]])

    def addition_gains(self, blocks: Ints) -> Floats:
        """Return the fall in ssr from entering each block; NaN if it may be aliased."""
        residuals = self._work[len(self.active) :]
        if blocks.shape[1] >= len(residuals):
            return np.full(len(blocks), np.nan)
        gains, pivots = project_on_stacks(residuals.T[self._place[blocks]], residuals[:, -1])
        return np.where(pivots > NEARLY_ALIASED, gains, np.nan)

    def removal_costs(self, blocks: Ints) -> Floats:
        """Return the rise in ssr from removing each block."""
        # Rows of R's inverse span what the model loses with their columns.
        inverse = self._inverse_triangle()
        return project_on_stacks(inverse[self._place[blocks]], self._work[: len(inverse), -1])[0]

    def restricted(self, free: Ints) -> "QR":
        """Return a copy with only the active columns, `free` and the response."""
        kept = self._place[np.array([*self.active, *free, -1], dtype=np.intp)]
        copy = QR(np.asfortranarray(self._work[:, kept]))
        copy.active = list(range(len(self.active)))
        return copy


def project_on_stacks(stacks: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Project a vector on the span of each of several stacks of vectors.

    Parameters
    ----------
    stacks : ndarray (count, width, length)
        Each stack has `width` vectors, in its rows.
    target : ndarray (length,)
        The vector to project.

    Returns
    -------
    explained, pivots : ndarray (count,)
        The projection's squared norm, and the least squared diagonal element of the stack's R.
    """
    count, width, length = stacks.shape
    joined = np.concatenate([stacks, np.broadcast_to(target, (count, 1, length))], axis=1)
    squares = np.asarray(np.linalg.qr(joined.transpose(0, 2, 1), mode="r"))[:, :width] ** 2
    return squares[:, :, -1].sum(axis=1), squares.diagonal(axis1=1, axis2=2).min(axis=1)
