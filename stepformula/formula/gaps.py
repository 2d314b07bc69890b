"""Keeping missing what is missing, as a value passes through an expression.

Arithmetic carries NaN by itself. But booleans, integers and text have no NaN, so numpy and pandas
answer False to `nan > 3` and "nan" to `str(nan)`. Such answers are made missing here, with
pandas' nullable types, whose `&` and `|` follow the same three-valued logic as R's.

A user's function that returns a value for a gap may have filled it on purpose, or may have passed
on such an answer. The trials here call it again with other inputs to tell which.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools

_SINGLE_TRIALS = 4  # of a function's comparisons, so many are also reversed one at a time
_STAND_IN_TRIALS = 4  # rows with different results, whose values are tried in place of the gaps
# For each comparison with a gap in the function on trial, whether to reverse its answer.
_REVERSALS: ContextVar[Iterator[bool]] = ContextVar("reversals")


def gaps_in(values: Any) -> Bools:
    """The rows of a column or a matrix that have a missing value."""
    if str(getattr(values, "dtype", "")).startswith("Float"):  # may hold NaN as well as NA
        values = values.to_numpy(dtype=float, na_value=np.nan)
    gaps = np.asarray(pd.isna(values))
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def blanked(values: Any, gaps: Bools, index: pd.Index) -> Any:
    """A column or a matrix with these rows missing, in a type that can say so."""
    if not gaps.any():
        return values
    if np.ndim(values) == 2:
        return np.where(gaps[:, None], np.nan, np.asarray(values, dtype=float))
    series = values if isinstance(values, pd.Series) else pd.Series(values, index)
    nullable = {"b": "boolean", "i": "Int64", "u": "UInt64"}.get(series.dtype.kind)
    if pd.api.types.is_string_dtype(series.dtype):
        nullable = "object"
    return (series.astype(nullable) if nullable else series).mask(gaps)


def plugged(values: Any) -> Any:
    """A column with one of its own values standing in for each gap, or with 1 if it has none."""
    gaps = gaps_in(values)
    rows = np.where(gaps, gaps.argmin(), np.arange(len(gaps)))
    if not isinstance(values, pd.Series):
        return values[rows]
    series = values.iloc[rows].set_axis(values.index)
    if str(series.dtype) in ("boolean", "Int64", "UInt64", "Float64"):
        return series.fillna(series.dtype.type(1)).astype(series.dtype.numpy_dtype)
    return series.fillna(1.0) if series.dtype.kind == "f" else series


def _reversible(name: str) -> Callable[[Any, Any], Any]:
    def compare(self: Any, other: Any) -> Any:
        answers = getattr(pd.Series, name)(self, other)
        gaps = gaps_in(self) | (gaps_in(other) if np.ndim(other) == 1 else False)
        if other is not self and gaps.any() and next(_REVERSALS.get()):
            return answers ^ gaps
        return answers

    return compare


class _ColumnOnTrial(pd.Series):  # type: ignore[misc]
    """A column whose comparisons can be made to answer the opposite where it has gaps."""

    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(
        _reversible, ("__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__")
    )

    @property
    def _constructor(self) -> Any:
        return _ColumnOnTrial


def undecided_rows(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], result: Any
) -> Bools:
    """The rows where the result of a user's function hangs on a comparison with a gap."""

    def on_trial(value: Any) -> Any:
        return _ColumnOnTrial(value.copy()) if isinstance(value, pd.Series) else value

    undecided = np.zeros(len(result), bool)
    for single in (None, *range(_SINGLE_TRIALS)):
        comparisons = count()
        token = _REVERSALS.set(single in (None, at) for at in comparisons)
        try:
            other = function(*map(on_trial, args), **{k: on_trial(v) for k, v in kwargs.items()})
            differing = _differing_rows(other, result)
        except Exception:  # the user's code may fail in any way; its first result then stands
            break
        finally:
            _REVERSALS.reset(token)
        if not (made := next(comparisons)):
            break
        undecided |= differing
        if made == 1:
            break
    return undecided


def depends_on_gaps(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    result: Any,
    rows: Bools,
) -> bool:
    """Whether a user's function might answer otherwise in these rows if its gaps had values.

    It does not where other columns or other rows decide, as in np.where(smokes, packs, 0).
    """

    def is_incomplete(value: Any) -> bool:
        is_column = isinstance(value, pd.Series | np.ndarray) and value.shape == rows.shape
        return is_column and bool(gaps_in(value).any())

    def filled_from(row: int | None, value: Any) -> Any:
        if not is_incomplete(value):
            return value.copy() if isinstance(value, pd.Series) else value
        if row is None:
            return plugged(value)
        places = np.where(gaps_in(value), row, np.arange(len(rows)))
        is_series = isinstance(value, pd.Series)
        return value.iloc[places].set_axis(value.index) if is_series else value[places]

    incomplete = [value for value in (*args, *kwargs.values()) if is_incomplete(value)]
    if not incomplete:  # the gaps are in a table or a matrix
        return True
    complete = np.flatnonzero(~np.any([gaps_in(value) for value in incomplete], axis=0))
    answers = pd.DataFrame(_cells(result)[complete], complete)
    donors = answers.drop_duplicates().index[:_STAND_IN_TRIALS].tolist()
    for row in donors or [None]:
        trial_args = [filled_from(row, value) for value in args]
        trial_kwargs = {name: filled_from(row, value) for name, value in kwargs.items()}
        try:
            if _differing_rows(function(*trial_args, **trial_kwargs), result)[rows].any():
                return True
        except Exception:  # the user's code may fail in any way
            return True
    return False


def _cells(values: Any) -> Any:
    """A column or a matrix as a matrix of objects, with None for each gap."""
    return pd.DataFrame(values).to_numpy(dtype=object, na_value=None)


def _differing_rows(first: Any, second: Any) -> Bools:
    return np.asarray((_cells(first) != _cells(second)).any(axis=1))


class _GapOnTrial(float):
    """A NaN that notes whether it was compared with another value, or turned into text."""

    misread = False

    def _compared(self, other: Any) -> bool:
        self.misread |= other is not self
        return False

    def __ne__(self, other: Any) -> bool:
        return not self._compared(other)

    def __str__(self) -> str:
        self.misread = True
        return "nan"

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = _compared
    __hash__ = float.__hash__


def misreads_a_gap(function: Callable[[Any], Any]) -> bool:
    """Whether a function of one value takes NaN for a value, without asking if it is missing."""
    gap = _GapOnTrial("nan")
    try:
        function(gap)
    except Exception:  # the user's code may fail in any way; its first result then stands
        return False
    return gap.misread
