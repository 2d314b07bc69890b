"""Saving pandas' DataFrames, Series, indexes and extension arrays as numpy arrays and names.

`decompose` returns a tag and simpler parts, which the writer may have to decompose in turn: a
DataFrame gives its columns and two indexes, and a categorical column gives its codes and an index.
``BUILDERS[tag](*parts)`` rebuilds the object. Only public constructors are used, so a result that
was saved with one version of pandas opens with another.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from stepformula.core.arrays import Bools, Ints
from stepformula.storage.nodes import TaggedParts
from stepformula.storage.scalars import StoredTimeZone, decode_time_zone, encode_time_zone

if TYPE_CHECKING:
    import pyarrow as pa

TYPES = (pd.DataFrame, pd.Series, pd.Index, ExtensionArray)  # those that `decompose` accepts
# pandas' nullable arrays, by the `dtype.kind` of their values.
_MASKED_ARRAY_BY_KIND = {
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
    "b": pd.arrays.BooleanArray,
}


def decompose(value: pd.DataFrame | pd.Series | pd.Index | ExtensionArray) -> TaggedParts:
    """Return a tag for a pandas object, followed by the arguments of ``BUILDERS[tag]``."""
    if isinstance(value, pd.DataFrame):
        columns = [_underlying_array(column) for _, column in value.items()]
        return "frame", columns, value.index, value.columns
    if isinstance(value, pd.Series):
        return "series", _underlying_array(value), value.index, value.name
    if isinstance(value, pd.RangeIndex):
        return "range index", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.MultiIndex):
        codes = [np.asarray(level_codes) for level_codes in value.codes]
        return "multi-index", list(value.levels), codes, list(value.names)
    if isinstance(value, pd.Index):
        has_frequency = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex)
        frequency = value.freqstr if has_frequency else None
        return "index", _underlying_array(value), value.name, frequency
    return _decompose_extension_array(value)


def _underlying_array(column: pd.Series | pd.Index) -> np.ndarray | ExtensionArray:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _decompose_extension_array(array: ExtensionArray) -> TaggedParts:
    """Return the tag and parts of an extension array. An unknown type is saved as a numpy array."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", np.asarray(array.codes), dtype.categories, bool(dtype.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", array.tz_convert(None).to_numpy(), encode_time_zone(dtype.tz)
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", array.asi8, dtype.name
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", array.left, array.right, array.closed
    if isinstance(dtype, pd.StringDtype):
        codes, texts = pd.factorize(array)
        # The smallest integer type that is signed, since a missing value has the code -1.
        codes = codes.astype(np.min_scalar_type(-len(texts) - 1))
        uses_na = dtype.na_value is pd.NA
        return "strings", codes, texts.tolist(), dtype.storage, uses_na
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", array.to_dense(), dtype.fill_value
    if isinstance(dtype, pd.ArrowDtype):
        return _decompose_arrow(array.__arrow_array__().combine_chunks())
    if isinstance(
        array,
        pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray,
    ):
        filled = array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0))
        return "masked", filled, np.asarray(array.isna())
    return "column", np.asarray(array)


def _decompose_arrow(array: "pa.Array") -> TaggedParts:
    """Return the tag and parts of an Arrow array: its schema, values and dictionary, if any.

    The schema is in Arrow's own stable format. The values are Python lists, so that they can be
    read without pyarrow.
    """
    import pyarrow as pa

    schema = pa.schema([("", array.type)]).serialize().to_pybytes()
    if pa.types.is_dictionary(array.type):
        return "arrow", schema, array.indices.to_pylist(), array.dictionary.to_pylist()
    return "arrow", schema, array.to_pylist(), None


def _build_arrow(
    schema: bytes, values: list[object], dictionary: list[object] | None
) -> ExtensionArray:
    """Rebuild an Arrow column, with one of pandas' own types if pyarrow is not installed.

    If there is a `dictionary`, then `values` are positions in it.
    """
    if find_spec("pyarrow") is None:
        if dictionary is None:
            return pd.array(object_array(values))
        codes = [-1 if code is None else code for code in values]
        return pd.Categorical.from_codes(codes, dictionary)

    import pyarrow as pa

    arrow_type = pa.ipc.read_schema(pa.py_buffer(schema)).types[0]
    if dictionary is None:
        return pd.arrays.ArrowExtensionArray(pa.array(values, arrow_type))
    indices = pa.array(values, arrow_type.index_type)
    categories = pa.array(dictionary, arrow_type.value_type)
    return pd.arrays.ArrowExtensionArray(
        pa.DictionaryArray.from_arrays(indices, categories, ordered=arrow_type.ordered)
    )


def object_array(items: list[object]) -> np.ndarray:
    """Return a one-dimensional array of objects, even if the items are tuples."""
    return np.fromiter(items, object, len(items))


def _build_strings(
    codes: Ints, texts: list[str], storage: str, uses_na: bool
) -> np.ndarray | ExtensionArray:
    """Rebuild a column of strings, whose missing value is `pd.NA` if `uses_na` and else NaN."""
    missing_value = pd.NA if uses_na else np.nan
    values = object_array([*texts, missing_value])[codes]  # the code -1 picks the last
    storage = "pyarrow" if storage != "python" and find_spec("pyarrow") else "python"
    if uses_na:
        return pd.array(values, pd.StringDtype(storage))
    try:
        return pd.array(values, pd.StringDtype(storage, na_value=np.nan))
    except TypeError:  # before pandas 2.3, text with NaN as its missing value is held as objects
        return values


def _build_masked(filled: np.ndarray, is_missing: Bools) -> ExtensionArray:
    return _MASKED_ARRAY_BY_KIND[filled.dtype.kind](filled, is_missing)


def _build_zoned_times(utc_times: np.ndarray, tz: StoredTimeZone) -> ExtensionArray:
    return pd.DatetimeIndex(utc_times).tz_localize("UTC").tz_convert(decode_time_zone(tz)).array


def _build_series(
    values: np.ndarray | ExtensionArray, index: pd.Index | None = None, name: Hashable = None
) -> pd.Series:
    """Rebuild a Series. Giving the dtype stops pandas from reading objects as text or dates."""
    return pd.Series(values, index=index, dtype=values.dtype, name=name, copy=False)


def _build_frame(
    columns: list[np.ndarray | ExtensionArray], index: pd.Index, labels: pd.Index
) -> pd.DataFrame:
    """Rebuild a DataFrame by position, since the labels of its rows and columns may repeat."""
    column_by_position = {
        position: _build_series(column) if column.dtype == object else column
        for position, column in enumerate(columns)
    }
    frame = pd.DataFrame(column_by_position, pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    frame.columns = labels
    return frame


def _build_index(
    values: np.ndarray | ExtensionArray, name: Hashable, frequency: str | None
) -> pd.Index:
    """Rebuild an index, with its frequency if it has one that can be restored."""
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        # The name of a business calendar omits its holidays, so the dates may not conform to it.
        with suppress(ValueError):
            return type(index)(index, freq=frequency)
    return index


# By tag, the function that rebuilds an object from the parts that `decompose` gave.
BUILDERS: dict[str, Callable[..., object]] = {
    "frame": _build_frame,
    "series": _build_series,
    "index": _build_index,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categorical": pd.Categorical.from_codes,
    "zoned": _build_zoned_times,
    "periods": lambda ordinals, name: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(name)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "strings": _build_strings,
    "sparse": lambda dense, fill: pd.arrays.SparseArray(dense, fill_value=fill),
    "arrow": _build_arrow,
    "masked": _build_masked,
    "column": lambda values: values,
}
