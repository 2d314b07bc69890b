"""The reduction of a design with many columns of factors, found without forming those columns.

The products of two factors' dummy columns are their weighted cross-table, and a `SparseDesign`
computes them in that way. Here one is built on a large batch of rows at a time, with the response
as a last column.

Factors often have aliased columns, as when one is nested in another, and the cross-products then
have no Cholesky factor. A second pass finds what the other columns leave of the aliased ones.
"""

from contextlib import nullcontext

import numpy as np

from stepformula.core.arrays import Floats, safe_cholesky
from stepformula.core.least_squares.reduction import typical_row
from stepformula.core.least_squares.singular_cholesky import factorise_with_aliased_columns
from stepformula.core.threads import one_blas_thread
from stepformula.data.reduction.tall_tables import MAX_WIDTH
from stepformula.data.rows import Rows
from stepformula.data.sparse_design import (
    SparseLayout,
    count_stored_columns,
    is_stored_as_codes,
    suits_sparse_design,
)
from stepformula.display.progress import Progress
from stepformula.formula.design.design import Design

_MIN_COUNTED_COLUMNS = 32  # with fewer columns saved, multiplying dummies is as quick
_BATCH_NUMBERS = 2**21  # that are stored for a batch of rows
_MIN_BATCH_ROWS = 2**13
_ORIGIN_SAMPLE_ROWS = 33  # the origin is the median of about this many evenly spaced rows


def is_quicker(design: Design, n_rows: int) -> bool:
    """Return whether counting is quicker than multiplying dummy columns, on so many rows."""
    products = design.block_products
    return (
        suits_sparse_design(design, products, n_rows)
        and design.width - count_stored_columns(design, products) >= _MIN_COUNTED_COLUMNS
    )


def factorise(design: Design, rows: Rows, progress: bool | None) -> tuple[Floats, Floats] | None:
    """Return F with F'F = Z'WZ for Z = [1 | X | y] - origin, and that origin.

    The result is None if some column is neither clearly aliased nor clearly independent.
    """
    products = design.block_products
    sampled_rows = rows.subset(np.arange(0, len(rows), max(len(rows) // _ORIGIN_SAMPLE_ROWS, 1)))
    origin = typical_row(sampled_rows.matrix(design, products, response=True))
    # To shift a coded column would only make its cross-products a difference of larger sums.
    is_coded = np.repeat(
        list(map(is_stored_as_codes, products)), list(map(design.width_of, products))
    )
    origin[np.flatnonzero(is_coded)] = 0.0

    n_stored = count_stored_columns(design, products)
    batches = rows.split(max(_BATCH_NUMBERS // n_stored, _MIN_BATCH_ROWS))
    scaling = (origin, np.ones(len(origin)))
    layout = SparseLayout(design, rows, products, scaling, with_response=True)

    def sum_cross_products(transform: Floats | None = None) -> Floats:
        """Return the cross-products of Z, or of Z @ transform, from a pass over the batches."""
        gram = np.zeros((len(origin), len(origin)))
        # Threads that a short product wakes go on spinning, and slow down the counting.
        is_narrow = n_stored <= MAX_WIDTH and transform is None
        with (
            one_blas_thread() if is_narrow else nullcontext(),
            Progress(progress, "Reading", "rows", len(rows)) as bar,
            np.errstate(all="ignore"),
        ):
            for batch in batches:
                columns = layout.build(batch).columns(list(range(len(origin))))
                if transform is not None:
                    columns = columns.transformed(transform)
                weights = batch.combined_weights
                gram += columns.gram(np.ones(len(batch)) if weights is None else weights)
                bar.advance(len(batch))
        return gram

    gram = sum_cross_products()
    with Progress.if_long(progress, "Factorising", design.width**3):
        factor = safe_cholesky(gram)
    if factor is None:
        factor = factorise_with_aliased_columns(gram, sum_cross_products)
    return None if factor is None else (factor, origin)
