"""Polars columns and Arrow tables as the pandas objects that hold the same data.

No conversion of a column fails, since the formula may not use it. A column that pandas cannot hold
is filled with `Unreadable`, which is refused only when a formula reads it.
"""

import re
from typing import Any

import pandas as pd

from stepformula.formula.values.arrow_columns import (
    ColumnArray,
    convert_or_mark_unreadable,
    from_arrow,
    object_array,
)

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # Arrow's column for an index without a name


def from_polars(column: Any) -> ColumnArray:
    """Convert a Polars Series to a numpy or pandas array, without needing pyarrow."""
    return convert_or_mark_unreadable(_convert_polars, column, column.dtype)


def _convert_polars(column: Any) -> ColumnArray:
    """Convert a Polars Series by its own `to_numpy`, except where that loses something."""
    type_name = type(column.dtype).__name__
    if type_name == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True)
    if type_name == "Categorical":
        return pd.Categorical(column.to_list())
    if type_name in ("Array", "List", "Struct", "Int128", "UInt128"):
        return object_array(column.to_list())
    if column.dtype.is_integer() and column.null_count():  # floats would merge large ids
        values = column.fill_null(0).to_numpy()
        is_missing = column.is_null().to_numpy()
        return pd.arrays.IntegerArray(values, is_missing, copy=True)
    if time_zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(time_zone).array
    return column.to_numpy()


def from_arrow_table(table: Any) -> pd.DataFrame:
    """Convert an Arrow table or record batch to a DataFrame.

    An index that pandas saved in the table labels the rows again. If that index has a name, it
    also stays a column, because the table shows it as one.
    """
    names = table.column_names
    arrays = [from_arrow(column) for column in table.columns]

    # pandas saves an index as the names of its columns, or a RangeIndex as a dict.
    saved_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index_columns = [names.index(name) for name in saved_index if name in names]
    unnamed = {j for j in index_columns if _UNNAMED_INDEX.fullmatch(names[j])}

    # The columns go by position at first, since a table may repeat a name.
    kept = [j for j in range(len(names)) if j not in unnamed]
    frame = pd.DataFrame({j: arrays[j] for j in kept}, pd.RangeIndex(len(table)), copy=False)
    frame.columns = pd.Index([names[j] for j in kept])

    # Restore the index.
    if index_columns:
        levels = [
            pd.Index(arrays[j], name=None if j in unnamed else names[j]) for j in index_columns
        ]
        frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    elif saved_index and isinstance(saved_index[0], dict):
        saved = saved_index[0]
        index = pd.RangeIndex(saved["start"], saved["stop"], saved["step"], name=saved["name"])
        if len(index) == len(frame):  # a slice of a table keeps the metadata of the whole
            frame.index = index
    return frame
