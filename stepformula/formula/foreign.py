"""Polars and Arrow columns as the pandas columns that hold the same data.

No conversion fails, since the formula may not use the column: what pandas cannot hold becomes
`Unreadable`, which is refused when it is read.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Unreadable:
    """Stands in each row of a column that could not be converted."""

    dtype: str


def from_polars(column: Any) -> Any:
    """A Polars Series as an array. It goes by way of numpy, so as not to need pyarrow."""
    return _converted(_from_polars, column, column.dtype)


def from_arrow(column: Any) -> Any:
    """An Arrow array, chunked or not, as a numpy or pandas array."""
    return _converted(_from_arrow, column, column.type)


def _converted(convert: Callable[[Any], Any], column: Any, dtype: Any) -> Any:
    try:
        return convert(column)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:  # a panic in Polars is not an Exception
        return np.full(len(column), Unreadable(str(dtype)), dtype=object)


def _objects(values: list[Any]) -> Any:
    return np.fromiter(values, dtype=object, count=len(values))


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind in ("Array", "List", "Struct", "Int128", "UInt128"):
        return _objects(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        values, gaps = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.arrays.IntegerArray(values, gaps, copy=True)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def _from_arrow(column: Any) -> Any:
    import pyarrow as pa

    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    if pa.types.is_integer(column.type) and column.null_count:  # floats would merge large ids
        values, gaps = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.arrays.IntegerArray(values, gaps, copy=True)
    try:
        series = column.to_pandas()
    except (pa.ArrowException, ValueError, TypeError):
        if not pa.types.is_dictionary(column.type):
            return _objects(column.to_pylist())
        # Arrow converts no dictionary that repeats a value, or holds a null or intervals.
        listed = pa.chunked_array([chunk.dictionary for chunk in column.chunks])
        decoded = pa.chunked_array(
            [chunk.dictionary.take(chunk.indices) for chunk in column.chunks]
        )
        names = pd.Index(from_arrow(listed)).dropna().unique()
        return pd.Categorical(from_arrow(decoded), names, ordered=column.type.ordered)
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def from_arrow_table(table: Any) -> pd.DataFrame:
    """An Arrow table or record batch as a DataFrame.

    An index that pandas saved in it labels the rows again. If it has a name, it is also the
    column that the table shows it to be.
    """
    names, arrays = table.column_names, [from_arrow(column) for column in table.columns]
    saved = (table.schema.pandas_metadata or {}).get("index_columns", [])
    places = [names.index(name) for name in saved if name in names]
    unnamed = {at for at in places if re.fullmatch(r"__index_level_\d+__", names[at])}
    kept = [at for at in range(len(names)) if at not in unnamed]
    frame = pd.DataFrame({at: arrays[at] for at in kept}, pd.RangeIndex(len(table)), copy=False)
    frame.columns = pd.Index([names[at] for at in kept])
    if places:
        levels = [pd.Index(arrays[at], name=None if at in unnamed else names[at]) for at in places]
        frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    elif saved and isinstance(span := saved[0], dict):
        index = pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"])
        frame.index = index if len(index) == len(frame) else frame.index
    return frame
