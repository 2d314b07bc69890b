"""Arguments that give a value for each row: weights, counts, groups and a subset."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.intake import library_of
from stepformula.errors import InputError, did_you_mean, format_count
from stepformula.formula.evaluate.subset_option import select_rows
from stepformula.formula.values.columns import read_column
from stepformula.formula.values.decoding import decode_column
from stepformula.formula.values.levels import FactorValues


def is_name(given: object) -> bool:
    return isinstance(given, str | int | np.integer) and not isinstance(given, bool)


def source_column(given: Any, frame: pd.DataFrame, labels: Mapping[str, Hashable]) -> list[str]:
    """The column that such an argument is, if any: by name, or as df["w"]."""
    if is_name(given):
        return [str(given)]
    if library_of(given) == "polars" and hasattr(given, "name") and len(given) == len(frame):
        given = pd.Series(given.to_numpy(), frame.index, name=given.name)
    if not isinstance(given, pd.Series):
        return []
    name = str(given.name)
    if name in labels and given.index.is_unique and frame.index.is_unique:
        given = given.reindex(frame.index)
    return [name] if name in labels and given.equals(frame[labels[name]]) else []


def by_row(given: Any, frame: pd.DataFrame, argument: str) -> pd.Series:
    """A column by its name, a Series aligned by its index, or an array in the rows' order."""
    if is_name(given):
        labels = {str(label): label for label in frame.columns}
        if str(given) not in labels:
            hint = did_you_mean(given, labels)
            raise InputError(f"{argument}: {given!r} is not a column of the data.{hint}")
        return frame[labels[str(given)]]
    if isinstance(given, pd.Series):
        if given.index.equals(frame.index):
            return given
        if not given.index.is_unique or not frame.index.isin(given.index).all():
            raise InputError(
                f"{argument}: the Series cannot be aligned with the data, because its index has "
                "duplicates or lacks some rows. Give it the data's index, or pass .to_numpy()."
            )
        return given.reindex(frame.index)
    values = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if values.shape != (len(frame),):
        raise InputError(
            f"{argument}: expected a column name or one value for each of the {len(frame):,} "
            f"rows, but the shape given is {values.shape}."
        )
    return pd.Series(given if np.ma.is_masked(given) else values).infer_objects()


def read_subset(given: Any, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Bools | None:
    """Which rows an expression or a mask selects. As in R, a missing value selects none."""
    if given is None:
        return None
    if isinstance(given, str):
        return select_rows(given, frame, scope)
    mask = None if np.isscalar(given) or len(np.shape(given)) != 1 else pd.Series(given)
    if mask is None or pd.api.types.infer_dtype(mask.dropna().astype(object)) != "boolean":
        raise InputError(
            "subset: expected a condition such as 'age > 30', or True or False for each row. "
            "For rows by label or position, pass data.loc[...] or data.iloc[...] as the data."
        )
    return by_row(given, frame, "subset").astype("boolean").to_numpy(bool, na_value=False)


def read_weights(
    given: Any, frame: pd.DataFrame, argument: str, subset: Bools | None = None
) -> Floats | None:
    """Precision weights or counts, checked. They are 0 outside the subset."""
    if given is None:
        return None
    name = f"{argument}: column {given!r}" if is_name(given) else f"{argument}: it"
    series = by_row(given, frame, argument)
    if pd.api.types.is_bool_dtype(series):
        series = series.astype("Float64")
    values = read_column(series, argument)
    if isinstance(values, FactorValues):
        raise InputError(f"{name} must hold numbers, not values like {values.levels.names[-1]!r}.")
    values = values.astype(float)
    if subset is not None:
        values[~subset] = 0.0
    for wrong, what in (
        (np.isnan(values), "missing"),
        (np.isinf(values), "infinite"),
        (values < 0, "negative"),
    ):
        if wrong.any():
            raise InputError(
                f"{name} has {format_count(wrong.sum(), what + ' value')}, the first in row "
                f"{frame.index[wrong].tolist()[0]!r}. A weight of 0 leaves a row out."
            )
    if argument == "freq_weights" and (values != np.rint(values)).any():
        raise InputError(f"{name} must hold whole counts. For precision weights use weights=.")
    return values


def read_groups(given: Any, frame: pd.DataFrame, positions: Ints | None, argument: str) -> Any:
    """Each row's label, which the rows at these positions must all have."""
    labels = decode_column(by_row(given, frame, argument)).to_numpy()
    used = np.arange(len(frame)) if positions is None else positions
    if len(lacking := used[pd.isna(labels[used])]):
        raise InputError(
            f"{argument}: it has {format_count(len(lacking), 'missing value')}, the first in row "
            f"{frame.index[lacking].tolist()[0]!r}. Give those rows a group, or drop them."
        )
    return labels
