"""How many digits a design's columns carry.

Data from Stata, SPSS or Parquet is often single precision, also after it was widened. A total
that was stored beside its parts then differs from their sum by rounding alone, and that
difference must not be taken for a predictor. The values themselves tell: each fits in a float32,
and some need nearly all of its 24 bits. Whole numbers up to 2^24 and halves are exact.
"""

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.least_squares.reduction import DATA_ROUNDING
from stepformula.data.rows import Rows
from stepformula.formula.design.design import Design
from stepformula.formula.values.columns import float_type
from stepformula.formula.values.table_columns import TableColumns

_SAMPLE = 256  # rows
_SINGLE, _HALF = 2.0**-23, 2.0**-11


def stored_rounding(design: Design, rows: Rows) -> Floats | None:
    """The relative error of each column of [1 | X | y], or None if all are double precision."""
    formula, stride = design.formula, max(len(rows) // _SAMPLE, 1)
    picked = slice(None, None, stride) if rows.positions is None else rows.positions[::stride]
    owners, columns, frame = [], [], None
    for v in (*(v for v in design.widths if v not in design.codings), formula.response):
        if formula.variables[v].source is None:
            given: list[Floats | None] = [rows.values[v]]
        else:  # an expression is no more exact than the columns that it is computed from
            frame = frame or TableColumns(rows.frame)
            given = [_floats(frame, name) for name in formula.variables[v].columns]
        floats = [
            values[picked] for values in given if values is not None and values.dtype.kind == "f"
        ]
        owners += [v] * len(floats)
        columns += floats
    found: dict[int, float] = {}
    for at in np.flatnonzero(looks_single_precision(np.array(columns, float))) if columns else ():
        found[owners[at]] = _SINGLE
    for v, values in zip(owners, columns):
        if values.dtype.itemsize == 2 and (values % 1 > 0).any():
            found[v] = _HALF
    if not found:
        return None
    blocks = [*design.blocks, (formula.response,)]
    worst = [max([DATA_ROUNDING, *(found.get(v, 0.0) for v in block)]) for block in blocks]
    return np.repeat(worst, [*map(len, design.blocks.values()), 1])


def _floats(frame: TableColumns, name: str) -> Floats | None:
    """A column's numbers, also from a nullable or an Arrow type of floats; else None."""
    numbers = frame.numeric_view(name)
    if numbers is not None or frame[name].dtype.kind != "f":
        return numbers
    return frame[name].to_numpy(dtype=float_type(frame[name].dtype), na_value=np.nan)


def looks_single_precision(columns: Floats) -> Floats:
    """Whether each row of the array looks rounded to single precision."""
    with np.errstate(all="ignore"):
        narrow = columns.astype(np.float32)
    fits = ((narrow == columns) | np.isnan(columns)).all(axis=1)
    if not fits.any():
        return fits
    fills = narrow.view(np.uint32) & 0x7 != 0  # one of the last three bits is used
    rounded = (narrow != np.rint(narrow)) | (np.abs(narrow) > 2.0**24)
    return fits & (fills & rounded & np.isfinite(narrow)).any(axis=1)
