"""Splitting a long table, which stacks several imputations, into one table for each.

    program   numbers the tables in   identifies the rows in   original rows
    mice      .imp                    .id                      0, with include=TRUE
    SAS       _Imputation_
    SPSS      Imputation_                                      0, labelled "Original data"
    Stata     _mi_m, or _mj           _mi_id, or _mi           0

These columns describe the table, and are no variables. A dot in a formula must not take them in.
"""

from collections.abc import Hashable

import pandas as pd

from stepformula.errors import InputError, did_you_mean, format_count, warn
from stepformula.formula.values.decoding import decode_column

NUMBER_COLUMNS = (".imp", "_Imputation_", "Imputation_", "_mi_m", "_mj")
_ID_COLUMNS = (".id", "_mi_id", "_mi")
_STATA_FLAG_COLUMN = "_mi_miss"  # marks the incomplete rows, and is itself missing in imputations
_ORIGINAL_LABELS = ("0", "0.0", "original data")  # in lower case


def split_long_table(table: pd.DataFrame, by: Hashable) -> list[pd.DataFrame]:
    """Return a table for each value of the column `by`, except that of the original rows."""
    numbers = _read_numbers(table, by)
    is_original = numbers.astype(str).str.strip().str.lower().isin(_ORIGINAL_LABELS).to_numpy()
    id_column = next((name for name in _ID_COLUMNS if name in table.columns and name != by), None)

    variables = table.drop(columns=[by, _STATA_FLAG_COLUMN], errors="ignore")
    if id_column is not None:
        variables = variables.set_index(id_column)
    groups = variables[~is_original].groupby(numbers[~is_original].to_numpy(), sort=True)
    tables = [part if id_column else part.reset_index(drop=True) for _, part in groups]

    n_original = int(is_original.sum())
    if tables and n_original and n_original != len(tables[0]):
        raise InputError(
            f"from_long: the original data has {format_count(n_original, 'row')}, but the first "
            f"imputation has {len(tables[0]):,}. Each must be a completed copy of all the rows. In "
            "Stata, run 'mi convert flong' before saving."
        )
    if n_original and not variables[is_original].isna().any(axis=None):
        warn(
            f"from_long: the rows with {by!r} = 0 are left out as the original data, but they have "
            "no missing value. If they are an imputation, number the imputations from 1."
        )
    return tables


def _read_numbers(table: pd.DataFrame, by: Hashable) -> pd.Series:
    """Return the column that numbers the imputations, which must exist and be complete."""
    if not isinstance(by, Hashable) or by not in table.columns:
        known = [name for name in NUMBER_COLUMNS if name in table.columns]
        hint = f" Pass by={known[0]!r}." if known else did_you_mean(by, map(str, table.columns))
        raise InputError(
            f"by: expected the column that numbers the imputations, but {by!r} is not a column of "
            f"the table.{hint}"
        )
    numbers = decode_column(table[by])
    if numbers.isna().any():
        raise InputError(
            f"by: {by!r} is missing in {format_count(numbers.isna().sum(), 'row')}. Give each row "
            "the number of its imputation, or 0 if it is an original row."
        )
    return numbers
