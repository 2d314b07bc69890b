"""An Arrow column as the numpy or pandas array that holds the same data.

No conversion fails, since the formula may not use the column. A column that pandas cannot hold is
filled with `Unreadable`, which is refused only when a formula reads it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

ColumnArray: TypeAlias = NDArray[Any] | ExtensionArray


@dataclass(frozen=True)
class Unreadable:
    """The placeholder in each row of a column that could not be converted, with its `dtype`."""

    dtype: str


def from_arrow(column: Any) -> ColumnArray:
    """Convert an Arrow array, chunked or not, to a numpy or pandas array."""
    return convert_or_mark_unreadable(_convert_arrow, column, column.type)


def convert_or_mark_unreadable(
    convert: Callable[[Any], ColumnArray], column: Any, dtype: object
) -> ColumnArray:
    """Return `convert(column)`, or a column of `Unreadable` if that fails."""
    try:
        return convert(column)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:  # a panic in Polars is not an Exception
        return np.full(len(column), Unreadable(str(dtype)), dtype=object)


def object_array(values: list[object]) -> NDArray[np.object_]:
    """Return an array with one object for each value, even if the values are lists."""
    return np.fromiter(values, dtype=object, count=len(values))


def _convert_arrow(column: Any) -> ColumnArray:
    """Convert an Arrow array by its own `to_pandas`, except where that fails or loses digits."""
    import pyarrow as pa

    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    if pa.types.is_integer(column.type) and column.null_count:  # floats would merge large ids
        values = column.fill_null(0).to_numpy()
        is_missing = column.is_null().to_numpy()
        return pd.arrays.IntegerArray(values, is_missing, copy=True)

    try:
        series = column.to_pandas()
    except (pa.ArrowException, ValueError, TypeError):
        if pa.types.is_dictionary(column.type):
            return _convert_dictionary(column)
        return object_array(column.to_pylist())
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _convert_dictionary(column: Any) -> pd.Categorical:
    """Convert a dictionary column that repeats a value, or holds a null or intervals.

    Arrow's own conversion refuses those.
    """
    import pyarrow as pa

    entries = pa.chunked_array([chunk.dictionary for chunk in column.chunks])
    values = pa.chunked_array([chunk.dictionary.take(chunk.indices) for chunk in column.chunks])
    categories = pd.Index(from_arrow(entries)).dropna().unique()
    return pd.Categorical(from_arrow(values), categories, ordered=column.type.ordered)
