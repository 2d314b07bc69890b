"""The reduction: a small matrix that has the cross-products of the data, Z = [1 | X | y].

Any matrix F with F'F = Z'WZ gives the same regressions among the columns as the n rows of Z with
weights W. The rows are therefore read once, and a search works on F alone. There are three ways
to F. The Cholesky factor of `cross_products` is the fastest, but loses digits where columns are
nearly dependent. `householder_triangle` keeps them. `centred_rows_matrix` is for data with more
columns than rows. Reductions of separate rows can be merged, so the data may come in chunks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from stepformula.core.arrays import (
    CACHED_NUMBERS,
    Floats,
    Ints,
    column_norms,
    qr_triangle,
    split_range,
    symmetric_from_upper,
)
from stepformula.core.threads import blas_is_limited, one_blas_thread

# Some rows of [1 | X | y], stored with one column a row, and their weights. The functions below
# overwrite the first array, so one buffer can serve every batch.
RowBatch = tuple[Floats, Floats | None]

# A stored value is trusted to a few units in its last place.
DATA_ROUNDING = 2e-15


@dataclass(frozen=True)
class Reduction:
    """A matrix F with F'F = Z'WZ, where Z = [1 | X | y] - origin.

    The origin is a typical row (with 0 for the constant), so that large means cost no digits.
    The first column of F is zero below its first row, so the other rows have the cross-products
    of the centred data. F is triangular for tall data; for wide data it holds the centred rows.

    Attributes
    ----------
    matrix : ndarray (rows, columns)
        F, with the constant first and the response last.
    origin : ndarray (columns,)
        The value that was subtracted from each column.
    nobs
        The number of observations.
    """

    matrix: Floats
    origin: Floats
    nobs: float
    log_weights: float = 0.0  # sum of the logarithms of the precision weights
    precision: float = 1e-12  # error of a column of F, relative to its norm
    rounding: Floats | None = None  # of each column's stored values, if any has fewer digits

    @property
    def stored_rounding(self) -> Floats:
        """The relative error that each column's values may have."""
        return np.full(len(self.origin), DATA_ROUNDING) if self.rounding is None else self.rounding

    def select_columns(self, columns: Ints) -> "Reduction":
        """Return the reduction of some columns; the constant must stay first."""
        return replace(
            self,
            matrix=self.matrix[:, columns],
            origin=self.origin[columns],
            rounding=self.stored_rounding[columns],
        )

    def uncentred(self, columns: Ints | slice = slice(None)) -> Floats:
        """Return columns of the F of [1 | X | y] itself, with no origin subtracted."""
        return self._matrix_about(np.zeros_like(self.origin), columns)

    def _matrix_about(self, origin: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """Return columns of F for another origin. Only the first row differs."""
        moved = np.array(self.matrix[:, columns], order="F")
        moved[0] += self.matrix[0, 0] * (self.origin[columns] - origin[columns])
        return moved

    def total_sums_of_squares(self) -> tuple[float, float]:
        """Return the response's sums of squares about its mean and about zero."""
        response = self.uncentred(slice(-1, None))[:, 0]
        centred = float(response[1:] @ response[1:])
        return centred, centred + float(response[0]) ** 2

    def column_means(self) -> Floats:
        """Return every column's weighted mean."""
        return self.matrix[0] / self.matrix[0, 0] + self.origin

    def norms(self) -> tuple[Floats, Floats]:
        """Return every column's norm about its mean, and its norm about zero."""
        centred = column_norms(self.matrix[1:])
        return centred, np.hypot(centred, self.matrix[0] + self.matrix[0, 0] * self.origin)

    def merge(self, other: "Reduction") -> "Reduction":
        """Return the reduction of both sets of rows, at the origin of the one with more weight."""
        origin = max(self, other, key=lambda part: abs(part.matrix[0, 0])).origin
        return Reduction(
            qr_triangle(np.vstack([self._matrix_about(origin), other._matrix_about(origin)])),
            origin,
            self.nobs + other.nobs,
            self.log_weights + other.log_weights,
            max(self.precision, other.precision),
            np.maximum(self.stored_rounding, other.stored_rounding),
        )

    def recode(self, recoding: Floats) -> "Reduction":
        """Return the reduction of [[1 | X] @ recoding | y]; the constant must stay first."""
        rounding = self.stored_rounding
        inherited = (rounding[:-1, None] * (recoding != 0)).max(axis=0, initial=DATA_ROUNDING)
        return replace(
            self,
            rounding=np.append(inherited, rounding[-1]),
            matrix=np.column_stack([self.matrix[:, :-1] @ recoding, self.matrix[:, -1]]),
            origin=np.append(self.origin[:-1] @ recoding, self.origin[-1]),
        )

    def recode_with_zeros(self, recoding: Floats) -> "Reduction":
        """Recode the columns, with exact zeros for any that cancels out, as an empty cell's does.

        What rounding leaves of such a column would pass for data once it is scaled.
        """
        centred, raw = (norms[:-1] @ np.abs(recoding) for norms in self.norms())
        # The last entry is negative so that the response is never set to zero.
        noise = np.append(self.precision * centred + DATA_ROUNDING * raw, -1.0)
        recoded = self.recode(recoding)
        constant, null = (norms <= noise for norms in recoded.norms())
        recoded.matrix[1:, constant] = 0.0
        recoded.matrix[0, null] = recoded.origin[null] = 0.0
        return recoded


def typical_row(columns: Floats) -> Floats:
    """Return an origin: medians of a few rows, so that a constant column becomes exactly zero."""
    sample = np.sort(columns[:, :: max(1, columns.shape[1] // 32)], axis=1)
    origin = sample[:, sample.shape[1] // 2].copy()
    origin[0] = 0.0
    return origin


class _ShiftedBatches:
    """Batches less an origin, times the roots of the weights, as (rows, columns) arrays.

    The `origin` is taken from the first batch, and is empty until that has been read.
    """

    def __init__(self, batches: Iterable[RowBatch]) -> None:
        self._batches = batches
        self.origin = np.empty(0)

    def __iter__(self) -> Iterator[Floats]:
        for columns, weights in self._batches:
            if not len(self.origin):
                self.origin = typical_row(columns)
            columns -= self.origin[:, None]
            if weights is not None:
                columns *= np.sqrt(weights)
            yield columns.T


def cross_products(batches: Iterable[RowBatch]) -> tuple[Floats, Floats]:
    """Compute the cross-products Z'WZ in one pass over some batches, which are overwritten.

    Returns
    -------
    gram : ndarray (columns, columns)
        The cross-products about the origin.
    origin : ndarray (columns,)
        The value subtracted from each column.
    """
    shifted = _ShiftedBatches(batches)
    if blas_is_limited():  # other Python threads may be at work, and need the GIL
        return _products_without_gil(shifted), shifted.origin

    upper = None
    for rows in shifted:
        upper = blas.dsyrk(1.0, rows, beta=1.0, c=upper, trans=1, overwrite_c=True)
    assert upper is not None
    return symmetric_from_upper(upper), shifted.origin


def striped_cross_products(
    stripes: Sequence[Iterable[RowBatch]], report: Callable[[int], None]
) -> Floats:
    """Compute Z'WZ in several threads, for columns so few that BLAS would use one core.

    Parameters
    ----------
    stripes
        The batches, in groups that each go to one thread. All have the same origin already.
    report
        Called with the number of stripes that are done.
    """

    def stripe_products(batches: Iterable[RowBatch]) -> Floats:
        weighted = (z if w is None else np.multiply(z, np.sqrt(w), out=z) for z, w in batches)
        return _products_without_gil(columns.T for columns in weighted)

    gram = np.zeros(())
    with one_blas_thread() as threads, ThreadPoolExecutor(threads) as pool:
        map_stripes = pool.map if threads > 1 else map
        for done, part in enumerate(map_stripes(stripe_products, stripes), 1):
            gram = gram + part
            report(done)
    return gram


def _products_without_gil(batches: Iterable[Floats]) -> Floats:
    """Sum the batches' cross-products with numpy, which releases the GIL; scipy keeps it."""
    with np.errstate(all="ignore"):  # squares that overflow send the caller to QR
        return np.asarray(sum(rows.T @ rows for rows in batches))


def householder_triangle(batches: Iterable[RowBatch]) -> tuple[Floats, Floats]:
    """Return a triangular F and its origin, by QR of one batch after another."""
    shifted = _ShiftedBatches(batches)
    upper = None
    for rows in shifted:
        width = rows.shape[1]
        lapack_block = min(width, 8 if width < 128 else 32)
        if upper is None:
            upper = np.zeros((width, width), order="F")
        upper = lapack.dtpqrt(0, lapack_block, upper, rows, overwrite_a=True, overwrite_b=True)[0]
    assert upper is not None
    return upper, shifted.origin


def centred_rows_matrix(batch: RowBatch) -> tuple[Floats, Floats]:
    """Return the F of wide data and its origin: scaled means on top of the centred rows."""
    columns, weights = batch
    origin = typical_row(columns)
    roots = np.ones(columns.shape[1]) if weights is None else np.sqrt(weights)
    unit_constant = roots / np.linalg.norm(roots)

    matrix = np.empty((len(roots) + 1, len(columns)), order="F")
    # A few columns at a time stay in the cache, beside their temporary product.
    for part in split_range(len(columns), max(CACHED_NUMBERS // (2 * len(roots)), 1)):
        piece = columns[part]
        piece -= origin[part, None]
        if weights is not None:
            piece *= roots
        matrix[0, part] = piece @ unit_constant
        np.subtract(piece, np.outer(matrix[0, part], unit_constant), out=matrix.T[part, 1:])
    matrix[1:, 0] = 0.0
    return matrix, origin
