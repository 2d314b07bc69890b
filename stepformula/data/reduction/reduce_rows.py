"""Reducing the rows to a small matrix with the same cross-products, which is all that OLS needs.

That matrix, the *reduction*, is an F with F'F = Z'WZ. Here W holds the weights, and Z is
[1 | X | y] less an *origin*: a typical row, subtracted so that large means cost no digits. There
are three methods, all from `core/least_squares/reduction.py`:

1. If there are no more rows than columns, F is the centred rows themselves.
2. Otherwise Z'WZ is summed in one pass over the rows, and F is its Cholesky triangle. If factors
   make many of the columns, their products are counted (`counting.py`).
3. If that would lose too many digits, or the user chose `engine="qr"`, a pass of Householder QR
   gives F without forming Z'WZ.
"""

from collections.abc import Iterator
from contextlib import nullcontext

from stepformula.core.arrays import Floats, safe_cholesky
from stepformula.core.least_squares import reduction
from stepformula.core.least_squares.reduction import Reduction, RowBatch
from stepformula.core.threads import one_blas_thread
from stepformula.data.reduction import counting, tall_tables
from stepformula.data.reduction.group_means import GroupMeans
from stepformula.data.reduction.precision import find_stored_rounding
from stepformula.data.rows import CONSTANT_GROUPS, Rows, batch_size
from stepformula.display.progress import Progress
from stepformula.formula.design.design import Design

# From this many rows, the cross-products of a narrow design are limited to one BLAS thread.
_MIN_ROWS_TO_LIMIT_THREADS = 1000


def reduce_rows(
    design: Design, rows: Rows, factorisation: str, progress: bool | None = False
) -> Reduction:
    """Return the reduction of all the design's columns and the response.

    Parameters
    ----------
    design, rows
        The data. The rows may fall into groups that each have a constant of their own, as the
        strata of a Cox model do. The columns are then centred within the groups, so that a column
        that varies only between groups adds no rank, just as it adds none to the model.
    factorisation
        The option `engine`. With "qr" the cross-products are not tried.
    progress
        Whether to show a progress bar. None shows it only if the work is long.
    """
    reader = _BatchReader(design, rows, progress)
    rounding = find_stored_rounding(design, rows)
    F, origin = _factorise(reader, factorisation)
    totals = rows.weight_totals()
    return Reduction(F, origin, totals.nobs, totals.log_weights, rounding=rounding)


def can_merge_reductions(rows: Rows) -> bool:
    """Return whether the reductions of parts of these rows merge into the reduction of all.

    They do not if the rows are centred within groups, since each part would use its own means.
    """
    return CONSTANT_GROUPS not in rows.extras


class _BatchReader:
    """Makes passes over the rows, with a progress bar, and centres them within any groups.

    The attributes `design`, `rows` and `progress` are the arguments of `reduce_rows`.
    `group_means` is None unless the rows fall into groups with constants of their own.
    """

    def __init__(self, design: Design, rows: Rows, progress: bool | None) -> None:
        self.design = design
        self.rows = rows
        self.progress = progress
        self.group_means = None
        if CONSTANT_GROUPS in rows.extras:
            products = design.block_products
            groups = rows.select_used(rows.extras[CONSTANT_GROUPS])
            self.group_means = GroupMeans(design, rows, products, groups)

    def batches(self, size: int | None = None) -> Iterator[RowBatch]:
        """Yield all columns and the response, in batches of `size` rows or a good size."""
        design = self.design
        batches = self.rows.batches(design, design.block_products, size or batch_size(design.width))
        if self.group_means is not None:
            batches = self.group_means.centre_batches(batches)

        operations = len(self.rows) * design.width**2
        with Progress(self.progress, "Reading", "rows", len(self.rows), operations) as bar:
            for columns, weights in batches:
                yield columns, weights
                bar.advance(columns.shape[1])


def _factorise(reader: _BatchReader, factorisation: str) -> tuple[Floats, Floats]:
    """Return the matrix F and its origin, by the first of this module's methods that applies."""
    design = reader.design
    n_rows = len(reader.rows)
    if n_rows <= design.width:
        (all_rows,) = reader.batches(size=n_rows)
        return reduction.centred_rows_matrix(all_rows)

    can_count = reader.group_means is None and counting.is_quicker(design, n_rows)
    if factorisation != "qr" and can_count:
        if (counted := counting.factorise(design, reader.rows, reader.progress)) is not None:
            return counted
    elif factorisation != "qr":
        gram, origin = _cross_products(reader)
        with Progress.if_long(reader.progress, "Factorising", design.width**3):
            cholesky = safe_cholesky(gram)  # None if it would lose too many digits
        if cholesky is not None:
            return cholesky, origin

    # On few columns BLAS's threads do little but wait for each other.
    limit_threads = design.width <= tall_tables.MAX_WIDTH and n_rows > tall_tables.STRIPE_ROWS
    with one_blas_thread() if limit_threads else nullcontext():
        return reduction.householder_triangle(reader.batches())


def _cross_products(reader: _BatchReader) -> tuple[Floats, Floats]:
    """Return Z'WZ and the origin of Z, computed in the quickest way for data of this shape."""
    design = reader.design
    rows = reader.rows
    if reader.group_means is not None:  # the shortcuts below cannot centre within groups
        return reduction.cross_products(reader.batches())

    if tall_tables.is_tall_and_narrow(design.width, len(rows)):
        return tall_tables.cross_products(design, rows, reader.progress)

    # Threads that a short product wakes go on spinning, and slow down what follows.
    is_narrow = design.width <= tall_tables.MAX_WIDTH
    limit_threads = is_narrow and len(rows) >= _MIN_ROWS_TO_LIMIT_THREADS
    with one_blas_thread() if limit_threads else nullcontext():
        return reduction.cross_products(reader.batches())
