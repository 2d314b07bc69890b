"""Finding the column of a table that holds some values.

A fitted model keeps its weights, offsets and clusters as bare arrays. A search does better with
their columns' names: a dot in the formula then leaves those columns out, and `predict` can find an
offset in new data.

Throughout, `used` is True for each row of the table that the model was fitted to, and `values` has
an entry for each of those rows.
"""

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints

_MATCH_TOLERANCE = 1e-14  # relative; it allows for the rounding in exp(log(x))
_N_SCREENING_ROWS = 9  # compared first, so that most columns are ruled out cheaply


def find_column(values: Floats, frame: pd.DataFrame, used: Bools) -> str | None:
    """Return the name of the first numeric column with these values in the rows used, or None."""
    values = np.ravel(values)
    positions = np.flatnonzero(used)
    first_rows = slice(_N_SCREENING_ROWS)
    for name, column in frame.items():
        if (
            column.dtype.kind in "iuf"
            and _has_values(column, positions[first_rows], values[first_rows])
            and _has_values(column, positions, values)
        ):
            return str(name)
    return None


def expand_to_all_rows(values: Floats, used: Bools) -> Floats:
    """Return an array as long as the table, with `values` in the rows used and 1 in the others."""
    expanded = np.ones(len(used))
    expanded[used] = np.ravel(values)
    return expanded


def as_name_or_array(values: Floats, frame: pd.DataFrame, used: Bools) -> str | Floats:
    """Return values as an option such as `weights` takes them: by column name if possible."""
    return find_column(values, frame, used) or expand_to_all_rows(values, used)


def _has_values(column: pd.Series, positions: Ints, values: Floats) -> bool:
    """Return whether a column has these values at these positions, up to rounding."""
    column_values = column.iloc[positions].to_numpy(float, na_value=np.nan)
    return np.allclose(column_values, values, rtol=_MATCH_TOLERANCE, atol=0)
