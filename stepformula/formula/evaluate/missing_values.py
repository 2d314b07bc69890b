"""Finding, masking and filling the missing values in the operands of an expression.

Arithmetic propagates NaN by itself. But booleans, integers and text have no NaN, so numpy and
pandas answer False to `nan > 3` and "nan" to `str(nan)`. To *mask* such an answer is to make it
missing. This uses pandas' nullable types, whose `&` and `|` follow R's three-valued logic.

To *fill* a column is to put a placeholder in its missing rows, so that a function that refuses
missing values can run. The caller masks those rows of the result afterwards.
"""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools

# Whatever a part of the user's expression evaluates to: a column, a scalar, a list and so on.
Operand: TypeAlias = Any
# An array or a pandas object with one entry, or one matrix row, for each row of the table.
RowValues: TypeAlias = Any

_NULLABLE_TYPES = {"b": "boolean", "i": "Int64", "u": "UInt64"}  # by numpy's dtype.kind


def find_missing_rows(values: RowValues) -> Bools:
    """Return whether each row of a column or a matrix has a missing value."""
    if str(getattr(values, "dtype", "")).startswith("Float"):  # may hold NaN as well as NA
        values = values.to_numpy(dtype=float, na_value=np.nan)
    missing = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def mask_rows(values: RowValues, rows: Bools, index: pd.Index) -> RowValues:
    """Return a column or a matrix with `rows` missing, in a type that has a missing value."""
    if not rows.any():
        return values
    if np.ndim(values) == 2:
        return np.where(rows[:, None], np.nan, np.asarray(values, dtype=float))

    series = values if isinstance(values, pd.Series) else pd.Series(values, index)
    if pd.api.types.is_string_dtype(series.dtype):
        series = series.astype("object")
    elif series.dtype.kind in _NULLABLE_TYPES:
        series = series.astype(_NULLABLE_TYPES[series.dtype.kind])
    return series.mask(rows)


def fill_from_row(column: RowValues, missing: Bools, donor: int | np.integer) -> RowValues:
    """Return a copy of a column in which the `missing` rows have the value of row `donor`."""
    positions = np.where(missing, donor, np.arange(len(missing)))
    if isinstance(column, pd.Series):
        return column.iloc[positions].set_axis(column.index)
    return column[positions]


def fill_missing(column: RowValues) -> RowValues:
    """Return a column in which each missing row has the first value that is not missing.

    A numeric Series without any value is filled with 1. A nullable type becomes numpy's.
    """
    missing = find_missing_rows(column)
    filled = fill_from_row(column, missing, missing.argmin())
    if not isinstance(filled, pd.Series):
        return filled
    if str(filled.dtype) in ("boolean", "Int64", "UInt64", "Float64"):
        return filled.fillna(filled.dtype.type(1)).astype(filled.dtype.numpy_dtype)
    return filled.fillna(1.0) if filled.dtype.kind == "f" else filled


class TableRows:
    """Finding, masking and filling missing values in operands of any type, for one table.

    An operand counts as a column if it has as many rows as the table.

    Attributes
    ----------
    index
        The index of the table.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index = index

    def is_column(self, operand: Operand) -> bool:
        """Return whether an operand is a vector with one value for each row."""
        types = np.ndarray | pd.Series | pd.Categorical
        return isinstance(operand, types) and operand.shape == (len(self.index),)

    def is_column_or_matrix(self, operand: Operand) -> bool:
        """Return whether an operand is an array or a pandas object as long as the table."""
        types = np.ndarray | pd.Series | pd.Categorical | pd.DataFrame
        return isinstance(operand, types) and operand.shape[:1] == (len(self.index),)

    def find_missing(self, *operands: Operand) -> Bools:
        """Return the rows where any operand is missing, looking into lists and tuples."""
        missing = np.zeros(len(self.index), bool)
        for operand in operands:
            if isinstance(operand, list | tuple):
                missing |= self.find_missing(*operand)
            elif self.is_column_or_matrix(operand):
                missing |= find_missing_rows(operand)
        return missing

    def propagate_missing(self, result: Operand, *operands: Operand) -> Operand:
        """Return `result`, masked in every row where an operand is missing."""
        if not self.is_column_or_matrix(result):
            return result
        return mask_rows(result, self.find_missing(*operands), self.index)

    def fill(self, operand: Operand) -> Operand:
        """Return an operand with its columns filled, looking into lists and tuples."""
        if type(operand) in (list, tuple):
            return type(operand)(map(self.fill, operand))
        return fill_missing(operand) if self.is_column(operand) else operand
