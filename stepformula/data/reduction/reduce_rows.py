"""One pass over the rows, by the quickest route that keeps the digits."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, safe_cholesky
from stepformula.core.least_squares import reduction
from stepformula.core.least_squares.reduction import Reduction, RowBatch
from stepformula.core.threads import one_blas_thread
from stepformula.data.reduction import tall_tables
from stepformula.data.reduction.group_means import GroupMeans
from stepformula.data.reduction.precision import stored_rounding
from stepformula.data.rows import Rows, batch_size
from stepformula.display.progress import Progress
from stepformula.formula.design.blocks import Block
from stepformula.formula.design.design import Design

_COUNTED_FROM = 32  # levels in all, from which counting factors beats multiplying them


def reduce_rows(design: Design, rows: Rows, kind: str, progress: bool | None = False) -> Reduction:
    """The factor of the design and the response. `kind` is the option `engine`.

    The extra "absorbed" puts rows in groups that each have a constant of their own. The columns
    are then reduced by their variation within the groups, so that ranks are those of the model.
    """
    within, operations = None, len(rows) * design.width**2
    if not can_merge(rows):
        pieces = [design.block_product(block) for block in design.blocks]
        within = GroupMeans(design, rows, pieces, rows.used(rows.extras["absorbed"]))

    def batches(blocks: Sequence[Block], size: int | None = None) -> Iterator[RowBatch]:
        size = size or batch_size(sum(len(design.blocks[block]) for block in blocks))
        with Progress(progress, "Reading", "rows", len(rows), operations) as bar:
            found = rows.batches(design, [design.block_product(block) for block in blocks], size)
            for batch in found if within is None else within.centred(found):
                yield batch
                bar.advance(batch[0].shape[1])

    blocks, factor, rounding = list(design.blocks), None, stored_rounding(design, rows)
    if len(rows) <= design.width:
        (batch,) = batches(blocks, len(rows))
        return Reduction(*reduction.centred_rows_factor(batch), *rows.totals(), rounding=rounding)
    if kind != "qr":
        counted: list[Block] = [
            block for block in blocks if len(block) == 1 and block[0] in design.codings
        ]
        if within is not None:
            gram, origin = reduction.cross_products(batches(blocks))
        elif sum(len(design.blocks[block]) for block in counted) >= _COUNTED_FROM:
            formed = [block for block in blocks if block not in counted]
            codes = [(rows.used(rows.values[v]), len(design.codings[v].levels)) for (v,) in counted]
            found = reduction.cross_products(batches(formed), codes)
            gram, origin = _in_design_order(design, formed, counted, *found)
        elif tall_tables.applies(design.width, len(rows)):
            gram, origin = tall_tables.cross_products(design, rows, progress)
        else:  # threads that a short product wakes go on spinning, and slow what follows
            short = design.width < tall_tables.WIDTHS.stop and len(rows) >= 1000
            with one_blas_thread() if short else nullcontext():
                gram, origin = reduction.cross_products(batches(blocks))
        with Progress.if_long(progress, "Factorising", design.width**3):
            factor = safe_cholesky(gram)
    if factor is None:
        # On few columns BLAS's threads do little but wait for each other.
        narrow = design.width < tall_tables.WIDTHS.stop and len(rows) > tall_tables.STRIPE_ROWS
        with one_blas_thread() if narrow else nullcontext():
            factor, origin = reduction.householder_factor(batches(blocks))
    return Reduction(factor, origin, *rows.totals(), rounding=rounding)


def can_merge(rows: Rows) -> bool:
    """Whether the reductions of parts of these rows merge into that of the whole."""
    return "absorbed" not in rows.extras


def _in_design_order(
    design: Design, formed: list[Block], counted: list[Block], gram: Floats, origin: Floats
) -> tuple[Floats, Floats]:
    """From [formed | y | indicators of the counted factors] to the design's own columns."""
    first = [column for block in formed for column in design.blocks[block]] + [design.width]
    places = first + [column for block in counted for column in design.blocks[block]]
    contrasts = [sparse.csr_array(design.codings[v].reduced) for (v,) in counted]
    recoding = sparse.block_diag([sparse.identity(len(first)), *contrasts], format="csc")
    transposed = recoding[:, np.argsort(places)].T
    return transposed @ (transposed @ gram).T, transposed @ origin
