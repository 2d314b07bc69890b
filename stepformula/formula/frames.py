"""Whatever table the user has, as a DataFrame that later changes cannot reach."""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import InputError, listing
from stepformula.formula.foreign import from_arrow, from_arrow_table, from_polars

_ALWAYS_COPIED = 500_000  # cells


def library_of(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Any kind of table as a DataFrame. `argument` names it in errors."""
    frame = _converted(data, argument)
    awkward = [at for at, dtype in enumerate(frame.dtypes.tolist()) if _is_awkward(dtype)]
    frame = frame.copy(deep=False) if awkward else frame
    for at in awkward:
        column = frame.iloc[:, at]
        if isinstance(column.dtype, np.dtype):
            frame.isetitem(at, column.to_numpy().astype(column.dtype.newbyteorder("=")))
        else:
            frame.isetitem(at, from_arrow(column.array.__arrow_array__()))
    return frame


def _is_awkward(dtype: Any) -> bool:
    """Whether pandas holds this type, but cannot select its rows or does not see its levels."""
    if isinstance(dtype, pd.ArrowDtype):
        return dtype.name.startswith(("dictionary", "run_end")) or "_view" in dtype.name
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _converted(data: Any, argument: str) -> pd.DataFrame:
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
    advice = ""
    if hasattr(data, "collect"):
        advice = " Call .collect() on it first."
    elif hasattr(data, "map_partitions"):
        advice = " It is a Dask DataFrame: call .compute() on it first."
    elif isinstance(data, str | os.PathLike):
        advice = " If that is a file, read it first, as with pd.read_csv."
    elif isinstance(data, np.ndarray | list):
        advice = " Name its columns with pd.DataFrame(values, columns=[...])."
    raise InputError(
        f"{argument}: expected a DataFrame (pandas or Polars), an Arrow table or a dict of "
        f"arrays, not {type(data).__name__}.{advice}"
    )


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    data = {name: _one_column(values, name, argument) for name, values in data.items()}
    columns = {name: values for name, values in data.items() if not pd.api.types.is_scalar(values)}
    lengths = {name: len(values) for name, values in columns.items() if hasattr(values, "__len__")}
    if len(set(lengths.values())) > 1:
        sizes = {length: name for name, length in reversed(lengths.items())}
        shown = ", ".join(f"{name!r} has {length}" for length, name in sizes.items())
        raise InputError(f"{argument}: the columns must be of one length, but {shown}.")
    try:
        return pd.DataFrame(dict(data), index=None if columns else [0])
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument}: each entry must be one column. {error}.") from error


def _one_column(values: Any, name: Hashable, argument: str) -> Any:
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


def column_labels(labels: Iterable[Hashable], argument: str = "data") -> dict[str, Hashable]:
    """A table's labels by their names as text."""
    labels = labels.tolist() if isinstance(labels, pd.Index) else list(labels)
    named = {str(label): label for label in labels}
    if len(named) < len(labels):
        twice = [name for name, count in Counter(map(str, labels)).items() if count > 1]
        raise InputError(
            f"{argument}: there are duplicate columns named {listing(twice)}. "
            "Rename or drop all but one."
        )
    return named


def narrowed(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The frame without its other columns."""
    wanted = set(names)
    unused = [label for label in frame.columns.tolist() if str(label) not in wanted]
    return frame.drop(columns=unused) if unused else frame


def snapshot(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """A frame that is safe from later edits, and whether it still shares the user's memory.

    Under pandas' copy-on-write a large frame needs no copy: pandas makes one if it is edited.
    """
    shared = _copies_on_write() and frame.size > _ALWAYS_COPIED
    return frame.copy(deep=not shared), shared


def editable(table: pd.DataFrame) -> pd.DataFrame:
    """A copy of one of our tables that the user may edit."""
    return table.copy(deep=not _copies_on_write())


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.get_option("mode.copy_on_write") is True


class Columns(Mapping[str, pd.Series]):
    """A frame's columns by name. A Series is slow to make, so each waits until it is asked for."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._places = {str(label): at for at, label in enumerate(frame.columns.tolist())}
        arrays = getattr(frame, "_iter_column_arrays", None)
        self._arrays = list(arrays()) if arrays else [None] * frame.shape[1]
        self._series: dict[str, pd.Series] = {}

    def numbers(self, name: str) -> Any:
        """A column of numpy floats or integers as a read-only view; None for any other."""
        array = self._arrays[self._places[name]]
        if type(array) is not np.ndarray or array.dtype.kind not in "fiu":
            return None
        view = array.view()
        view.setflags(write=False)
        return view

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._series:
            self._series[name] = self._frame.iloc[:, self._places[name]]
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def series_of(frame: pd.DataFrame) -> dict[str, pd.Series]:
    return {str(label): series for label, series in frame.items()}
