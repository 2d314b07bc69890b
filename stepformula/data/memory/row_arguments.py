"""Reading the arguments that give a value for each row: weights, groups and a subset.

The user may give such an argument as the name of a column, as a Series that is aligned by its
index, or as an array in the order of the rows. Throughout, `given` is what the user passed,
`frame` is the whole table, and `argument` is the argument's name in error messages.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.to_pandas import library_of
from stepformula.errors import InputError, did_you_mean, format_count
from stepformula.formula.evaluate.subset_option import select_rows
from stepformula.formula.values.columns import read_column
from stepformula.formula.values.decoding import decode_column
from stepformula.formula.values.levels import FactorValues


def is_column_name(given: object) -> bool:
    """Return whether an argument names a column, by a string or an integer label."""
    return isinstance(given, str | int | np.integer) and not isinstance(given, bool)


def named_columns(given: Any, frame: pd.DataFrame, labels: Mapping[str, Hashable]) -> list[str]:
    """Return the name of the column that an argument stands for, in a list, or else [].

    The argument may be the name, or a Series with the column's name and values, as df["w"] is.
    `labels` maps the name of each column, as text, to its label in the frame.
    """
    if is_column_name(given):
        return [str(given)]
    if library_of(given) == "polars" and hasattr(given, "name") and len(given) == len(frame):
        given = pd.Series(given.to_numpy(), index=frame.index, name=given.name)
    if not isinstance(given, pd.Series):
        return []

    name = str(given.name)
    if name not in labels:
        return []
    if given.index.is_unique and frame.index.is_unique:
        given = given.reindex(frame.index)
    return [name] if given.equals(frame[labels[name]]) else []


def read_subset(given: Any, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Bools | None:
    """Return which rows the option `subset` selects, or None if it is not given.

    The option is a boolean for each row, or an expression, which may use the caller's variables in
    `scope`. As in R, a row with a missing value is not selected.
    """
    if given is None:
        return None
    if isinstance(given, str):
        return select_rows(given, frame, scope)
    if not _is_boolean_vector(given):
        raise InputError(
            "subset: expected a condition such as 'age > 30', or True or False for each row. "
            "For rows by label or position, pass data.loc[...] or data.iloc[...] as the data."
        )
    mask = _align_with_rows(given, frame, "subset")
    return mask.astype("boolean").to_numpy(bool, na_value=False)


def _is_boolean_vector(given: Any) -> bool:
    """Return whether an argument is one-dimensional, and holds booleans besides missing values."""
    if np.isscalar(given) or len(np.shape(given)) != 1:
        return False
    present = pd.Series(given).dropna().astype(object)
    return bool(pd.api.types.infer_dtype(present) == "boolean")


def read_weights(
    given: Any, frame: pd.DataFrame, argument: str, subset: Bools | None = None
) -> Floats | None:
    """Return a checked weight for each row of the frame, or None if the argument is not given.

    Weights must be finite and not negative, and whole if `argument` is "freq_weights". Booleans
    count as 0 and 1. A row outside `subset` gets the weight 0, whatever it was given.
    """
    if given is None:
        return None
    subject = f"{argument}: column {given!r}" if is_column_name(given) else f"{argument}: it"
    series = _align_with_rows(given, frame, argument)
    if pd.api.types.is_bool_dtype(series):
        series = series.astype("Float64")
    values = read_column(series, argument)
    if isinstance(values, FactorValues):
        example = values.levels.names[-1]
        raise InputError(f"{subject} must hold numbers, not values like {example!r}.")

    weights = values.astype(float)
    if subset is not None:
        weights[~subset] = 0.0
    _check_finite_and_not_negative(weights, frame.index, subject)
    if argument == "freq_weights" and (weights != np.rint(weights)).any():
        raise InputError(f"{subject} must hold whole counts. For precision weights use weights=.")
    return weights


def _check_finite_and_not_negative(weights: Floats, index: pd.Index, subject: str) -> None:
    """Raise an error about `subject`, naming the first row at fault, if a weight is invalid."""
    faults = {"missing": np.isnan(weights), "infinite": np.isinf(weights), "negative": weights < 0}
    for fault, has_fault in faults.items():
        if has_fault.any():
            raise InputError(
                f"{subject} has {format_count(has_fault.sum(), fault + ' value')}, the first in "
                f"row {index[has_fault].tolist()[0]!r}. A weight of 0 leaves a row out."
            )


def read_groups(
    given: Any, frame: pd.DataFrame, positions: Ints | None, argument: str
) -> NDArray[Any]:
    """Return the label of the group of each row of the frame.

    A missing label is an error in the rows in use, which are at `positions`, or all if it is None.
    """
    labels = decode_column(_align_with_rows(given, frame, argument)).to_numpy()
    if positions is None:
        positions = np.arange(len(frame))
    unlabelled = positions[pd.isna(labels[positions])]
    if len(unlabelled):
        raise InputError(
            f"{argument}: it has {format_count(len(unlabelled), 'missing value')}, the first in "
            f"row {frame.index[unlabelled].tolist()[0]!r}. Give those rows a group, or drop them."
        )
    return labels


def _align_with_rows(given: Any, frame: pd.DataFrame, argument: str) -> pd.Series:
    """Return a column's name, a Series or an array as a Series in the order of the frame's rows.

    The result is to be read by position: that of an array does not have the frame's index.
    """
    if is_column_name(given):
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

    # A list is read as objects, so that numpy does not turn a mixture of types into text.
    values = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if values.shape != (len(frame),):
        raise InputError(
            f"{argument}: expected a column name or one value for each of the {len(frame):,} "
            f"rows, but the shape given is {values.shape}."
        )
    # A masked array goes to pandas as it is, so that its masked entries become missing.
    return pd.Series(given if np.ma.is_masked(given) else values).infer_objects()
