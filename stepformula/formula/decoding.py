"""Reading bytes as the text that they stand for.

pandas.read_sas, HDF5 files and numpy's "S" arrays give text as bytes, and b"Y" never equals "Y".
Each value is decoded by itself, so that the result does not depend on the rows around it.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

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


def decoded_levels(codes: Any, names: list[Any]) -> tuple[Any, list[Any]]:
    """Decode a factor's levels, and merge those that become one. A code of -1 is a gap."""
    if not any(isinstance(name, bytes) for name in names):
        return codes, names
    places: dict[Any, int] = {}
    merged = [places.setdefault(as_text(name), len(places)) for name in names]
    return np.array([*merged, -1])[codes], list(places)


def decoded_column(series: pd.Series) -> pd.Series:
    """Return a column with its bytes as text. A column without any is not copied."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        if not _may_hold_bytes(series.dtype.categories):
            return series
        codes, names = decoded_levels(series.array.codes, series.dtype.categories.tolist())
        categories = pd.Index(names, dtype=object, tupleize_cols=False)
        values = pd.Categorical.from_codes(codes, categories, series.dtype.ordered)
        return pd.Series(values, series.index, name=series.name)
    if not _may_hold_bytes(series):
        return series
    return pd.Series(_decoded_array(series.to_numpy()), series.index, object, series.name)


def decoded(value: Any) -> Any:
    """Return a value, a column, a table or a plain container with its bytes as text."""
    if isinstance(value, pd.Series):
        return decoded_column(value)
    if isinstance(value, pd.DataFrame):
        return _decoded_table(value)
    if isinstance(value, pd.Categorical):
        return decoded_column(pd.Series(value)).array
    if isinstance(value, np.ndarray | pd.Index) and value.ndim == 1:
        return _decoded_array(np.asarray(value)) if _may_hold_bytes(value) else value
    if not holds_bytes(value):
        return value
    if type(value) is dict:
        return {decoded(key): decoded(item) for key, item in value.items()}
    return as_text(value) if isinstance(value, bytes) else type(value)(map(decoded, value))


def holds_bytes(value: Any) -> bool:
    """Whether a value is bytes, or a list, tuple, set or dict that has bytes in it."""
    if type(value) is dict:
        value = [*value, *value.values()]
    if type(value) in (list, tuple, set, frozenset):
        return any(isinstance(item, bytes) for item in value)
    return isinstance(value, bytes)


def _may_hold_bytes(values: pd.Series | pd.Index | np.ndarray[Any, Any]) -> bool:
    if values.dtype.kind == "S":
        return True
    return values.dtype == object and infer_dtype(values, skipna=True) in _MAY_HOLD_BYTES


def _decoded_array(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    cells = values.tolist()
    texts = {cell: as_text(cell) for cell in {cell for cell in cells if isinstance(cell, bytes)}}
    found = (texts[cell] if isinstance(cell, bytes) else cell for cell in cells)
    return np.fromiter(found, dtype=object, count=len(cells))


def _decoded_table(table: pd.DataFrame) -> pd.DataFrame:
    result = table
    for at, (_, column) in enumerate(table.items()):
        text = decoded_column(column)
        if text is not column:
            result = table.copy(deep=False) if result is table else result
            result.isetitem(at, text)
    return result
