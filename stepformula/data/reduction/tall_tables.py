"""Tall, narrow data, where the time goes into reading memory and BLAS would use one core.

Threads share the rows in stripes. The stripes depend on the data alone, and the rounding therefore
not on the machine's cores.
"""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, safe_cholesky
from stepformula.core.least_squares import reduction
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.reduction.precision import stored_rounding
from stepformula.data.rows import Rows, batch_size
from stepformula.display.progress import Progress
from stepformula.formula.design.design import Design, build_design
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import TableColumns

WIDTHS, STRIPE_ROWS, _MOST_STRIPES = range(16, 120), 25_000, 8


def applies(width: int, rows: int) -> bool:
    """Whether a design of this size is worth sharing among threads."""
    return width in WIDTHS and rows >= 2 * STRIPE_ROWS


def cross_products(design: Design, rows: Rows, progress: bool | None) -> tuple[Floats, Floats]:
    """Z'WZ and its origin."""
    count = min(len(rows) // (2 * STRIPE_ROWS) * 2, _MOST_STRIPES)
    ends = [len(rows) * k // count for k in range(count + 1)]
    pieces, size = (
        [design.block_product(block) for block in design.blocks],
        batch_size(design.width),
    )
    ((sample, _),) = rows.subset(np.arange(33) * (len(rows) // 33)).batches(design, pieces, 33)
    origin, parts = reduction.typical_row(sample), map(range, ends, ends[1:])
    stripes = [rows.batches(design, pieces, size, within=part, origin=origin) for part in parts]
    with Progress(progress, "Reading", "rows", len(rows)) as bar:
        return reduction.striped_cross_products(
            stripes, lambda done: bar.advance_to(ends[done])
        ), origin


def in_one_pass(
    formula: Formula, frame: pd.DataFrame, progress: bool | None
) -> tuple[Design, Rows, Reduction] | None:
    """Reduce all rows of plain numeric columns, without a first pass to look for gaps.

    A missing or infinite value shows in the cross-products. Then, or if the terms are not such
    columns or are nearly dependent, the answer is None, and the frame must be read with care.
    """
    terms, variables = [formula.terms[at] for at in formula.usable_terms], formula.variables
    if not applies(len(terms) + 1, len(frame)) or formula.offsets or max(map(len, terms)) > 1:
        return None
    columns = TableColumns(frame)
    values: dict[int, Any] = {}
    for v in formula.needed_variables:
        values[v] = None if variables[v].source else columns.numeric_view(variables[v].columns[0])
        if values[v] is None or not np.isfinite(values[v][:: len(frame) // 200]).all():
            return None
    design = build_design(formula, {v: 1 for (v,) in terms}, {}, len(frame))
    rows = Rows(frame, values, None, values[formula.response])
    gram, origin = cross_products(design, rows, progress)
    if not np.isfinite(gram).all() or (factor := safe_cholesky(gram)) is None:
        return None
    sums = (gram[0] + len(frame) * origin)[1:].tolist()
    rows.checksums = dict(zip([*(v for (v,) in terms), formula.response], sums))
    return (
        design,
        rows,
        Reduction(factor, origin, *rows.totals(), rounding=stored_rounding(design, rows)),
    )
