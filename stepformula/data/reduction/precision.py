"""Finding how many digits a design's columns carry, so that rounding is not taken for data.

Data from Stata, SPSS or Parquet is often single precision, even after it was widened to doubles.
A total that was stored beside its parts then differs from their sum by rounding alone, and that
difference must not be taken for a predictor. The values themselves show it: each fits in a
float32, and some need nearly all of its 24 bits. Whole numbers up to 2^24 and short fractions such
as halves also fit, but they are exact.
"""

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.least_squares.reduction import DATA_ROUNDING
from stepformula.data.rows import Rows
from stepformula.formula.design.design import Design
from stepformula.formula.values.columns import float_type
from stepformula.formula.values.table_columns import TableColumns

_SAMPLE_ROWS = 256  # about this many evenly spaced rows are examined

# The relative errors of values that were rounded to a float32 and to a float16.
_SINGLE_ROUNDING = 2.0**-23
_HALF_ROUNDING = 2.0**-11

_LAST_THREE_BITS = 0x7
_MAX_EXACT_INTEGER = 2.0**24  # a float32 holds every whole number up to this


def find_stored_rounding(design: Design, rows: Rows) -> Floats | None:
    """Return the relative error of each column of [1 | X | y], or None if all are doubles.

    A column has the largest error of the variables of which it is a product.
    """
    rounding_of = _find_rounded_variables(design, rows)
    if not rounding_of:
        return None

    # A block is a tuple of variables, and stands for the adjacent columns of their product.
    blocks = [*design.blocks, (design.formula.response,)]
    block_widths = [*map(len, design.blocks.values()), 1]
    block_roundings = [
        max([DATA_ROUNDING, *(rounding_of.get(variable, 0.0) for variable in block)])
        for block in blocks
    ]
    return np.repeat(block_roundings, block_widths)


def _find_rounded_variables(design: Design, rows: Rows) -> dict[int, float]:
    """Return the relative error of each variable that has less than double precision."""
    variables, samples = _sample_float_columns(design, rows)
    # One value is enough to clear most columns of doubles.
    first_values = np.array([sample[0] for sample in samples], float)
    suspects = np.flatnonzero(_fits_in_single(first_values)).tolist()
    if not suspects:
        return {}
    variables = [variables[position] for position in suspects]
    samples = [samples[position] for position in suspects]

    is_single = looks_single_precision(np.array(samples, float))
    rounding_of = {variables[position]: _SINGLE_ROUNDING for position in np.flatnonzero(is_single)}
    for variable, sample in zip(variables, samples):
        is_float16 = sample.dtype.itemsize == 2
        if is_float16 and (sample % 1 > 0).any():  # whole numbers are taken to be exact
            rounding_of[variable] = _HALF_ROUNDING
    return rounding_of


def _sample_float_columns(design: Design, rows: Rows) -> tuple[list[int], list[Floats]]:
    """Take a sample of rows from each column of floats behind a numeric variable or the response.

    An expression is no more exact than the columns that it is computed from, so those are sampled
    in its place. The same goes for a column whose missing values were filled.

    Returns
    -------
    variables
        The variable that each sample belongs to. An expression may have several samples.
    samples
        The values, in the type in which the table stores them.
    """
    formula = design.formula
    spacing = max(len(rows) // _SAMPLE_ROWS, 1)
    sampled = slice(None, None, spacing) if rows.positions is None else rows.positions[::spacing]
    numeric_variables = [variable for variable in design.widths if variable not in design.codings]

    variables = []
    samples = []
    table = None  # made only if there is an expression
    for variable in (*numeric_variables, formula.response):
        if not formula.variables[variable].is_expression and variable not in design.fills:
            inputs: list[Floats | None] = [rows.values[variable]]
        else:
            if table is None:
                table = TableColumns(rows.frame)
            inputs = [_stored_numbers(table, name) for name in formula.variables[variable].columns]

        for values in inputs:
            if values is not None and values.dtype.kind == "f":
                variables.append(variable)
                samples.append(values[sampled])
    return variables, samples


def _stored_numbers(table: TableColumns, name: str) -> Floats | None:
    """Return a column of numpy numbers, or of nullable or Arrow floats, in its own precision.

    The result is None for a column of any other type.
    """
    numbers = table.numeric_view(name)
    if numbers is not None or table[name].dtype.kind != "f":
        return numbers
    return table[name].to_numpy(dtype=float_type(table[name].dtype), na_value=np.nan)


def _fits_in_single(values: Floats) -> Bools:
    """Return whether each value is missing, or is unchanged by rounding to single precision."""
    with np.errstate(all="ignore"):
        return (values.astype(np.float32) == values) | np.isnan(values)


def looks_single_precision(columns: Floats) -> Bools:
    """Return whether each column looks as if it had been rounded to single precision.

    `columns` has shape (n_columns, n_rows), and the result has shape (n_columns,).
    """
    fits_in_single = np.asarray(_fits_in_single(columns).all(axis=1))
    if not fits_in_single.any():
        return fits_in_single

    with np.errstate(all="ignore"):
        singles = columns.astype(np.float32)
    uses_last_bits = (singles.view(np.uint32) & _LAST_THREE_BITS) != 0
    may_be_rounded = (singles != np.rint(singles)) | (np.abs(singles) > _MAX_EXACT_INTEGER)
    return fits_in_single & (uses_last_bits & may_be_rounded & np.isfinite(singles)).any(axis=1)
