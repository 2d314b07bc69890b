"""Two shortcuts to the cross-products of a tall, narrow table, where memory limits the speed.

Least squares works on the table's *reduction*, here the Cholesky triangle of those cross-products.

`cross_products` shares the rows among threads, since BLAS would use one core on so few columns.
The rows are cut into *stripes* of consecutive rows, and each stripe is summed by one thread. The
stripes depend on the number of rows alone, so the rounding does not depend on the machine's cores.

`reduce_in_one_pass` also saves the pass that looks for missing values, if the terms are all plain
numeric columns.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, safe_cholesky
from stepformula.core.least_squares import reduction
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.reduction.precision import find_stored_rounding
from stepformula.data.rows import Rows, batch_size
from stepformula.display.progress import Progress
from stepformula.formula.design.design import Design, build_design
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import TableColumns

# The numbers of columns for which stripes pay. On a wider design, BLAS's own threads do the job.
_MIN_WIDTH = 16
MAX_WIDTH = 119

STRIPE_ROWS = 25_000  # the fewest rows in a stripe
_MAX_STRIPES = 8

_ORIGIN_SAMPLE_ROWS = 33  # the origin is the median of this many evenly spaced rows
_MISSING_SAMPLE_ROWS = 200  # about this many rows are tried for missing values before the pass


def is_tall_and_narrow(width: int, n_rows: int) -> bool:
    """Return whether a design of this many columns and rows is worth sharing among threads."""
    return _MIN_WIDTH <= width <= MAX_WIDTH and n_rows >= 2 * STRIPE_ROWS


def cross_products(design: Design, rows: Rows, progress: bool | None) -> tuple[Floats, Floats]:
    """Return Z'WZ for Z = [1 | X | y] - origin, and that origin, summing stripes in threads."""
    products = design.block_products

    # All stripes need the same origin, so it is found first.
    spacing = len(rows) // _ORIGIN_SAMPLE_ROWS
    sampled_rows = rows.subset(np.arange(_ORIGIN_SAMPLE_ROWS) * spacing)
    ((sampled_columns, _),) = sampled_rows.batches(design, products, _ORIGIN_SAMPLE_ROWS)
    origin = reduction.typical_row(sampled_columns)

    n_stripes = min(len(rows) // (2 * STRIPE_ROWS) * 2, _MAX_STRIPES)  # an even number
    edges = [len(rows) * stripe // n_stripes for stripe in range(n_stripes + 1)]
    size = batch_size(design.width)
    stripes = [
        rows.batches(design, products, size, row_range=range(start, stop), origin=origin)
        for start, stop in pairwise(edges)
    ]
    with Progress(progress, "Reading", "rows", len(rows)) as bar:
        gram = reduction.striped_cross_products(stripes, lambda done: bar.advance_to(edges[done]))
    return gram, origin


def reduce_in_one_pass(
    formula: Formula, frame: pd.DataFrame, progress: bool | None
) -> tuple[Design, Rows, Reduction] | None:
    """Try to reduce all rows of a table, unweighted, without first looking for missing values.

    A missing or infinite value makes the cross-products non-finite, so one pass both checks the
    table and reduces it.

    Returns
    -------
    design, rows, reduction, or None
        None means that the table must be read in the ordinary way. That is so if it is not tall
        and narrow, if the formula has anything but plain numeric columns, if a value is not finite,
        or if the columns are too nearly dependent for a Cholesky decomposition.
    """
    if not is_tall_and_narrow(len(formula.usable_terms) + 1, len(frame)):
        return None
    terms = [formula.terms[term] for term in formula.usable_terms]
    has_interaction = max(map(len, terms)) > 1
    if formula.offsets or has_interaction:
        return None
    values = _view_plain_columns(formula, frame)
    if values is None:
        return None

    predictors = [variable for (variable,) in terms]
    design = build_design(formula, dict.fromkeys(predictors, 1), levels={}, rows=len(frame))
    rows = Rows(frame, values, response=values[formula.response])
    gram, origin = cross_products(design, rows, progress)
    cholesky = safe_cholesky(gram) if np.isfinite(gram).all() else None
    if cholesky is None:
        return None

    # The rows keep each column's sum, to notice later if the user overwrites the column. The first
    # row of `gram`, that of the constant, has the sums about the origin.
    column_sums = gram[0] + len(frame) * origin
    rows.checksums = dict(zip([*predictors, formula.response], column_sums[1:].tolist()))
    totals = rows.weight_totals()
    rounding = find_stored_rounding(design, rows)
    reduced = Reduction(cholesky, origin, totals.nobs, totals.log_weights, rounding=rounding)
    return design, rows, reduced


def _view_plain_columns(formula: Formula, frame: pd.DataFrame) -> dict[int, Floats] | None:
    """Return each variable's values, without a copy, if all are plain columns of numpy numbers.

    The result is None if they are not, or if a sample of the rows has a value that is not finite.
    """
    columns = TableColumns(frame)
    spacing = len(frame) // _MISSING_SAMPLE_ROWS
    values = {}
    for variable_index in formula.needed_variables:
        variable = formula.variables[variable_index]
        numbers = None if variable.source else columns.numeric_view(variable.columns[0])
        if numbers is None or not np.isfinite(numbers[::spacing]).all():
            return None
        values[variable_index] = numbers
    return values
