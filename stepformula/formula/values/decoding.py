"""Decoding bytes to text, in columns, factor levels and the values that a formula uses.

pandas.read_sas, HDF5 files and numpy's "S" arrays give text as bytes, and b"Y" never equals "Y".
Each value is decoded by itself, so that the result does not depend on the rows around it.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from stepformula.core.arrays import Ints

# Tried in this order. Text in another encoding is seldom valid UTF-8 by chance, and Windows-1252
# is what SAS writes on Windows in the West.
_ENCODINGS = ("utf-8", "cp1252")
_MAY_HOLD_BYTES = ("bytes", "mixed", "mixed-integer")  # as infer_dtype calls a column


def as_text(value: Any) -> Any:
    """Return bytes as text, and any other value as it is."""
    if not isinstance(value, bytes):
        return value
    for encoding in _ENCODINGS:
        try:
            return value.decode(encoding)
        except UnicodeDecodeError:
            continue
    return value.decode("latin-1")  # which has a character for every byte


def decode_levels(codes: Ints, names: list[Any]) -> tuple[Ints, list[Any]]:
    """Return a factor's codes and levels after decoding, with equal levels merged.

    A code of -1 marks a missing value, and stays -1.
    """
    if not any(isinstance(name, bytes) for name in names):
        return codes, names
    code_of_level: dict[object, int] = {}
    new_codes = [code_of_level.setdefault(as_text(name), len(code_of_level)) for name in names]
    return np.array([*new_codes, -1])[codes], list(code_of_level)


def decode_column(series: pd.Series) -> pd.Series:
    """Return a column with its bytes as text. A column without any is not copied."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        if not _may_hold_bytes(series.dtype.categories):
            return series
        codes, names = decode_levels(series.array.codes, series.dtype.categories.tolist())
        categories = pd.Index(names, dtype=object, tupleize_cols=False)
        values = pd.Categorical.from_codes(codes, categories, series.dtype.ordered)
        return pd.Series(values, series.index, name=series.name)
    if not _may_hold_bytes(series):
        return series
    return pd.Series(_decode_array(series.to_numpy()), series.index, object, series.name)


def decode_bytes(value: Any) -> Any:
    """Return a value, a column, a table or a plain container with its bytes as text."""
    if isinstance(value, pd.Series):
        return decode_column(value)
    if isinstance(value, pd.DataFrame):
        return _decode_table(value)
    if isinstance(value, pd.Categorical):
        return decode_column(pd.Series(value)).array
    if isinstance(value, np.ndarray | pd.Index) and value.ndim == 1:
        return _decode_array(np.asarray(value)) if _may_hold_bytes(value) else value
    if not holds_bytes(value):
        return value
    if type(value) is dict:
        return {decode_bytes(key): decode_bytes(item) for key, item in value.items()}
    return as_text(value) if isinstance(value, bytes) else type(value)(map(decode_bytes, value))


def holds_bytes(value: Any) -> bool:
    """Return whether a value is bytes, or a list, tuple, set or dict that has bytes in it."""
    if type(value) is dict:
        value = [*value, *value.values()]
    if type(value) in (list, tuple, set, frozenset):
        return any(isinstance(item, bytes) for item in value)
    return isinstance(value, bytes)


def _may_hold_bytes(values: pd.Series | pd.Index | NDArray) -> bool:
    """Return whether the type of a column allows bytes among its values."""
    if values.dtype.kind == "S":
        return True
    return values.dtype == object and infer_dtype(values, skipna=True) in _MAY_HOLD_BYTES


def _decode_array(values: NDArray) -> NDArray:
    """Return an array of objects with the bytes as text, decoding each distinct value once."""
    cells = values.tolist()
    distinct_bytes = {cell for cell in cells if isinstance(cell, bytes)}
    texts = {cell: as_text(cell) for cell in distinct_bytes}
    decoded_cells = (texts[cell] if isinstance(cell, bytes) else cell for cell in cells)
    return np.fromiter(decoded_cells, dtype=object, count=len(cells))


def _decode_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its bytes as text. A table without any is not copied."""
    result = table
    for position, (_, column) in enumerate(table.items()):
        text = decode_column(column)
        if text is not column:
            if result is table:
                result = table.copy(deep=False)
            result.isetitem(position, text)
    return result
