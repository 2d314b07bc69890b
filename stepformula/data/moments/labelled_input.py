"""Reading the means, standard deviations and covariances that the user passes to `Moments`.

Each may be a pandas object or a mapping, which is matched to the columns by its labels, or a bare
array, which is taken to be in their order. Labels are compared as strings. In every function,
`labels` are the columns' labels in the required order, and `argument` names the user's argument
in error messages.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.table_columns import column_labels

CORRELATION_TOLERANCE = 1e-8  # the rounding error by which two copies of one correlation may differ


def find_labels(**arguments: Any) -> list[Hashable]:
    """Return the labels of the first argument that has any, or raise an error if none has."""
    for argument, values in arguments.items():
        if isinstance(values, pd.DataFrame | pd.Series | Mapping) and len(values):
            return list(column_labels(values.keys(), argument).values())
    raise InputError(
        f"{', '.join(arguments)}: a formula needs the columns' names. Give mean as a Series or a "
        f"dict, or {list(arguments)[-1]} as a DataFrame."
    )


def match_labels(
    given_labels: Iterable[Hashable], labels: list[Hashable], argument: str
) -> list[int]:
    """Return the position of each label among `given_labels`, which must be the same set."""
    given_names = column_labels(given_labels, argument)
    position_by_name = {name: position for position, name in enumerate(given_names)}
    names = dict.fromkeys(map(str, labels))

    missing_names = [name for name in names if name not in position_by_name]
    extra_names = [name for name in position_by_name if name not in names]
    complaints = []
    if missing_names:
        complaints.append(f"lacks {quote_items(missing_names)}")
    if extra_names:
        complaints.append(f"alone has {quote_items(extra_names)}")
    if complaints:
        raise InputError(f"{argument} {' and '.join(complaints)}. The labels must match.")
    return [position_by_name[name] for name in names]


def _to_float_array(values: Any, shape: tuple[int, ...], argument: str) -> Floats:
    """Copy the values into an array of floats, which must have the given shape."""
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
    """Return one finite number for each label, in the order of the labels."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        values = values.iloc[match_labels(values.index, labels, argument)]

    numbers = _to_float_array(values, (len(labels),), argument)
    if culprits := quote_labels_where(~np.isfinite(numbers), labels):
        raise InputError(f"{argument}: it is missing or infinite for {culprits}. Leave those out.")
    return numbers


def read_matrix(values: Any, labels: list[Hashable], argument: str) -> Floats:
    """Return a square matrix with its rows and its columns in the order of the labels."""
    if isinstance(values, Mapping):
        values = pd.DataFrame(values)
    if isinstance(values, pd.DataFrame):
        columns = match_labels(values.columns, labels, argument)
        has_unlabelled_rows = (
            isinstance(values.index, pd.RangeIndex)
            and set(values.index) != set(values.columns)
            and len(values) == len(labels)
        )
        if has_unlabelled_rows:  # they are taken to be in the order of the columns
            rows = columns
        else:
            rows = match_labels(values.index, labels, f"{argument}: its index")
        values = values.iloc[rows, columns]
    return _to_float_array(values, (len(labels), len(labels)), argument)


def check_and_symmetrise(matrix: Floats, labels: list[Hashable], argument: str) -> Floats:
    """Check a covariance or correlation matrix, and return it made exactly symmetric.

    It must have a positive diagonal and finite entries, and be symmetric up to rounding. Whether
    it is positive semi-definite is not checked here.
    """
    variances = matrix.diagonal()
    if culprits := quote_labels_where(~(variances > 0), labels):
        raise InputError(
            f"{argument}: the variance of {culprits} is not positive. Leave out a constant column."
        )
    if culprits := quote_labels_where(~np.isfinite(matrix).all(axis=0), labels):
        raise InputError(f"{argument}: there are missing or infinite entries for {culprits}.")

    standard_deviations = np.sqrt(variances)
    tolerances = CORRELATION_TOLERANCE * np.outer(standard_deviations, standard_deviations)
    asymmetric_entries = np.argwhere(np.abs(matrix - matrix.T) > tolerances)
    if len(asymmetric_entries):
        i, j = asymmetric_entries[0]
        raise InputError(
            f"{argument}: the matrix is not symmetric: {labels[i]!r} with {labels[j]!r} is "
            f"{matrix[i, j]:.10g} one way and {matrix[j, i]:.10g} the other."
        )
    return (matrix + matrix.T) / 2


def quote_labels_where(mask: ArrayLike, labels: list[Hashable]) -> str:
    """Quote for an error message the labels at which `mask` is true, or return "" if none is."""
    return quote_items(labels[position] for position in np.flatnonzero(mask))
