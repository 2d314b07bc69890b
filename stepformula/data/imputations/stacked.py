"""Noticing imputed tables that were passed as plain data, without `Imputations`.

A list of tables is read as the chunks of one table, and a long table as it stands. Either way each
row would count once for every imputation, and the standard errors would be far too small.
"""

from typing import Any

import pandas as pd

from stepformula.data.imputations.long_format import NUMBER_COLUMNS
from stepformula.errors import warn

_ROWS_COMPARED = 200  # the first rows of two tables are enough to show that they are copies
_MIN_SHARE_EQUAL = 0.4  # of each column's values, since a column is seldom over 60% imputed
_MAX_SHARE_DUPLICATED = 0.5  # with more repeated rows, two chunks could agree by chance


def warn_of_stacked_imputations(data: Any) -> None:
    """Warn if the user's data is a long table of imputations, or a list of imputed tables."""
    if isinstance(data, pd.DataFrame):
        for name in NUMBER_COLUMNS:
            if name in data.columns and len(data[[name]].drop_duplicates()) > 1:
                warn(
                    f"data: its column {name!r} numbers several imputations, so each row counts "
                    "several times, and the standard errors are too small. Pass "
                    f"Imputations.from_long(table, by={name!r}) as the data."
                )
    elif isinstance(data, list | tuple) and len(data) > 1 and _are_near_copies(*data[:2]):
        warn(
            "data: a list of tables is read as the chunks of one table, but these are nearly "
            "copies of each other. If they are imputations, pass Imputations(tables), or each row "
            "counts several times."
        )


def _are_near_copies(first: Any, second: Any) -> bool:
    """Return whether two DataFrames have the same rows, with only some values changed."""
    if not isinstance(first, pd.DataFrame) or not isinstance(second, pd.DataFrame):
        return False
    if not first.index.equals(second.index) or not first.columns.equals(second.columns):
        return False

    # As text, values of any type can be compared, and two missing values are equal.
    first_text = first.head(_ROWS_COMPARED).astype(object).map(str)
    second_text = second.head(_ROWS_COMPARED).astype(object).map(str)
    shares_equal = (first_text == second_text).mean()
    is_varied = first_text.duplicated().mean() < _MAX_SHARE_DUPLICATED
    return bool(is_varied and _MIN_SHARE_EQUAL < shares_equal.min() < 1)
