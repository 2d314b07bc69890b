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
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from stepformula.core.arrays import Floats, Ints, column_norms, qr_triangle, symmetric_from_upper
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


def cross_products(
    batches: Iterable[RowBatch], factors: Sequence[tuple[Ints, int]] = ()
) -> tuple[Floats, Floats]:
    """Compute the cross-products Z'WZ of the rows, in one pass.

    Parameters
    ----------
    batches
        The rows, which are overwritten.
    factors
        For each categorical factor, the level codes of all rows and the number of levels. Their
        indicator columns follow the columns of the batches. They are counted, and never formed
        as dense columns.

    Returns
    -------
    gram : ndarray (columns, columns)
        The cross-products about the origin.
    origin : ndarray (columns,)
        The value subtracted from each column, which is 0 for an indicator.
    """
    shifted = _ShiftedBatches(batches)
    if not factors and blas_is_limited():  # other Python threads may be at work, and need the GIL
        return _products_without_gil(shifted), shifted.origin

    starts = np.cumsum([0, *(levels for _, levels in factors)])  # each factor's first indicator
    gram = None  # the upper triangle, for the columns of the batches
    level_sums = np.zeros(())  # the indicators' products with those columns
    root_weights = []
    rows_read = 0
    for rows in shifted:
        gram = blas.dsyrk(1.0, rows, beta=1.0, c=gram, trans=1, overwrite_c=True)
        if factors:
            # Build the weighted indicators as a sparse (levels, rows) matrix, with one entry for
            # each factor in each of its columns.
            size = len(rows)
            cells = np.column_stack([codes[rows_read : rows_read + size] for codes, _ in factors])
            root_weights.append(rows[:, 0].copy())  # the weighted constant
            values = root_weights[-1].repeat(len(factors))
            indices = (cells + starts[:-1]).ravel()
            pointers = np.arange(size + 1) * len(factors)
            indicators = sparse.csc_array((values, indices, pointers), (starts[-1], size))
            level_sums = level_sums + indicators @ rows
            rows_read += size
    assert gram is not None

    if factors:
        # The products of two factors' indicators are their weighted contingency table.
        weights = np.concatenate(root_weights) ** 2
        counts = np.diag(level_sums[:, 0])
        for i, j in combinations(range(len(factors)), 2):
            row_codes, height = factors[i]
            column_codes, width = factors[j]
            n_cells = height * width
            table = np.bincount(row_codes.astype(np.intp) * width + column_codes, weights, n_cells)
            counts[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = table.reshape(-1, width)
        gram = np.block([[gram, level_sums.T], [np.zeros_like(level_sums), counts]])
    return symmetric_from_upper(gram), np.append(shifted.origin, np.zeros(starts[-1]))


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
    shifted = _ShiftedBatches([batch])
    (rows,) = shifted
    unit_constant = rows[:, 0] / np.linalg.norm(rows[:, 0])
    matrix = np.empty((len(rows) + 1, rows.shape[1]), order="F")
    matrix[0] = blas.dgemv(1.0, rows, unit_constant, trans=1)
    matrix[1:] = blas.dger(-1.0, unit_constant, matrix[0], a=rows, overwrite_a=True)
    matrix[1:, 0] = 0.0
    return matrix, shifted.origin
