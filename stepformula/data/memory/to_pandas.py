"""Taking in the user's table: converting it to a DataFrame, and guarding it from later edits.

pandas and Polars frames, Arrow tables, structured arrays and dicts of columns all become a pandas
DataFrame here, so that the rest of the package handles only that. Throughout, `argument` is the
table's name in error messages.
"""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.memory.arrow_polars import from_arrow_table, from_polars
from stepformula.errors import InputError
from stepformula.formula.values.arrow_columns import from_arrow

_MAX_COPIED_CELLS = 500_000  # a frame up to this size is cheap to copy, and so always is
_FLOAT = np.dtype(float)  # the type of most columns, which is quick to recognise


def library_of(data: object) -> str:
    """Return the name of the package that defines an object's type, such as "polars"."""
    return type(data).__module__.partition(".")[0]


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Convert any kind of table to a DataFrame whose column types pandas fully supports."""
    frame = _convert_table(data, argument)
    dtypes = frame.dtypes.tolist()
    unsupported = [
        j for j, dtype in enumerate(dtypes) if dtype is not _FLOAT and _needs_conversion(dtype)
    ]
    if unsupported:
        frame = frame.copy(deep=False)
    for j in unsupported:
        column = frame.iloc[:, j]
        if isinstance(column.dtype, np.dtype):
            frame.isetitem(j, column.to_numpy().astype(column.dtype.newbyteorder("=")))
        else:
            frame.isetitem(j, from_arrow(column.array.__arrow_array__()))
    return frame


def _needs_conversion(dtype: object) -> bool:
    """Return whether pandas holds this type, but cannot select its rows or see its levels.

    Those are some of Arrow's types, and numpy's in another machine's byte order.
    """
    if isinstance(dtype, pd.ArrowDtype):
        return dtype.name.startswith(("dictionary", "run_end")) or "_view" in dtype.name
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _convert_table(data: Any, argument: str) -> pd.DataFrame:
    """Convert a table to a DataFrame, or raise an error that says what to do with the object."""
    if isinstance(data, pd.DataFrame):
        return data
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()})
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow_table(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, Mapping):
        return _from_mapping(data, argument)
    raise InputError(
        f"{argument}: expected a DataFrame (pandas or Polars), an Arrow table or a dict of "
        f"arrays, not {type(data).__name__}.{_conversion_advice(data)}"
    )


def _conversion_advice(data: object) -> str:
    """Return a sentence on how to make a table of this object, with its leading space, or ""."""
    if hasattr(data, "from_long"):
        return " Iterate over the Imputations, and pass their tables one at a time."
    if hasattr(data, "collect"):
        return " Call .collect() on it first."
    if hasattr(data, "map_partitions"):
        return " It is a Dask DataFrame: call .compute() on it first."
    if isinstance(data, str | os.PathLike):
        return " If that is a file, read it first, as with pd.read_csv."
    if isinstance(data, np.ndarray | list):
        return " Name its columns with pd.DataFrame(values, columns=[...])."
    return ""


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    """Convert a dict of columns. A scalar is repeated, and scalars alone make one row."""
    entries = {name: _convert_entry(values, name, argument) for name, values in data.items()}
    columns = {
        name: values for name, values in entries.items() if not pd.api.types.is_scalar(values)
    }

    lengths = {name: len(values) for name, values in columns.items() if hasattr(values, "__len__")}
    if len(set(lengths.values())) > 1:
        first_of_length = {length: name for name, length in reversed(lengths.items())}
        examples = ", ".join(f"{name!r} has {length}" for length, name in first_of_length.items())
        raise InputError(f"{argument}: the columns must be of one length, but {examples}.")

    try:
        return pd.DataFrame(entries, index=None if columns else [0])
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument}: each entry must be one column. {error}.") from error


def _convert_entry(values: Any, name: Hashable, argument: str) -> Any:
    """Return an entry of a dict as a column or a scalar that pandas takes."""
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return from_polars(values)
    if library_of(values) == "pyarrow" and hasattr(values, "to_pylist"):
        return from_arrow(values)
    if not isinstance(values, np.ndarray) or values.ndim == 1:
        return values
    if values.ndim == 0:
        return values[()]
    if values.size != len(values):
        raise InputError(
            f"{argument}: each entry must be one column, but {name!r} has the shape "
            f"{values.shape}. Give each of its columns a name."
        )
    return np.ravel(values)


def select_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return the frame with only the columns whose labels, as text, are among these names."""
    kept = set(names)
    unused = [label for label in frame.columns.tolist() if str(label) not in kept]
    return frame.drop(columns=unused) if unused else frame


def columns_by_name(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a frame's columns by the text of their labels."""
    return {str(label): series for label, series in frame.items()}


def snapshot(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """Return a frame that is safe from later edits, and whether it shares the user's memory.

    Under pandas' copy-on-write a large frame needs no copy: pandas makes one if it is edited.
    """
    shares_memory = _copies_on_write() and frame.size > _MAX_COPIED_CELLS
    return frame.copy(deep=not shares_memory), shares_memory


def editable_copy(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of a result's table that the user may edit without changing the result."""
    return table.copy(deep=not _copies_on_write())


def _copies_on_write() -> bool:
    """Return whether pandas uses copy-on-write: an option in pandas 2, and always after that."""
    return not pd.__version__.startswith("2.") or pd.get_option("mode.copy_on_write") is True
