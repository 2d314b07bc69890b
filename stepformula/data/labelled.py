"""Reading vectors and matrices of summary statistics, matched by their labels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, listing
from stepformula.formula import frames

ROUNDING = 1e-8  # by which two copies of one correlation may differ


def labels_of(**given: Any) -> list[Hashable]:
    """Those of the first argument that has any."""
    for argument, values in given.items():
        if isinstance(values, pd.DataFrame | pd.Series | Mapping) and len(values):
            return list(frames.column_labels(values.keys(), argument).values())
    raise InputError(
        f"{', '.join(given)}: a formula needs the columns' names. Give mean as a Series or a "
        f"dict, or {list(given)[-1]} as a DataFrame."
    )


def order_of(found: Any, labels: list[Hashable], argument: str) -> list[int]:
    """Where each label is among those found."""
    places = {name: at for at, name in enumerate(frames.column_labels(found, argument))}
    names = dict.fromkeys(map(str, labels))
    faults = [
        f"{verb} {listing(odd)}"
        for verb, odd in (
            ("lacks", [name for name in names if name not in places]),
            ("alone has", [name for name in places if name not in names]),
        )
        if odd
    ]
    if faults:
        raise InputError(f"{argument} {' and '.join(faults)}. The labels must match.")
    return [places[name] for name in names]


def _numbers(values: Any, shape: tuple[int, ...], argument: str) -> Floats:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument}: expected a table of numbers: {error}.") from error
    if numbers.shape != shape:
        raise InputError(
            f"{argument}: expected the shape {shape}, to match the labels, not {numbers.shape}."
        )
    return numbers


def read_vector(values: Any, labels: list[Hashable], argument: str) -> Floats:
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        values = values.iloc[order_of(values.index, labels, argument)]
    numbers = _numbers(values, (len(labels),), argument)
    if wrong := listed(~np.isfinite(numbers), labels):
        raise InputError(f"{argument}: it is missing or infinite for {wrong}. Leave those out.")
    return numbers


def read_matrix(values: Any, labels: list[Hashable], argument: str) -> Floats:
    if isinstance(values, Mapping):
        values = pd.DataFrame(values)
    if isinstance(values, pd.DataFrame):
        columns = order_of(values.columns, labels, argument)
        # Rows without labels are in the order of the columns.
        bare = isinstance(values.index, pd.RangeIndex) and set(values.index) != set(values.columns)
        bare = bare and len(values) == len(labels)
        rows = columns if bare else order_of(values.index, labels, f"{argument}: its index")
        values = values.iloc[rows, columns]
    return _numbers(values, (len(labels), len(labels)), argument)


def covariances(matrix: Floats, labels: list[Hashable], argument: str) -> Floats:
    """Checked, and made exactly symmetric."""
    variances = matrix.diagonal()
    if wrong := listed(~(variances > 0), labels):
        raise InputError(
            f"{argument}: the variance of {wrong} is not positive. Leave out a constant column."
        )
    if wrong := listed(~np.isfinite(matrix).all(axis=0), labels):
        raise InputError(f"{argument}: there are missing or infinite entries for {wrong}.")
    spreads = np.sqrt(variances)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > ROUNDING * np.outer(spreads, spreads)):
        raise InputError(
            f"{argument}: the matrix is not symmetric: {labels[i]!r} with {labels[j]!r} is "
            f"{matrix[i, j]:.10g} one way and {matrix[j, i]:.10g} the other."
        )
    return (matrix + matrix.T) / 2


def listed(wrong: Any, labels: list[Hashable]) -> str:
    return listing(labels[at] for at in np.flatnonzero(wrong))
