"""Deciding what becomes of a row where a user's function returns a value for a missing input.

The function may have filled the row on purpose, as `v.fillna(0)` does. Or it may have passed on
the False that numpy answers to `nan > 3`, as `np.where(v > 3, 1, 0)` does. Two facts decide:

                                         the function's code names isna, fillna or the like
    the row's value                      yes                     no
    comes from comparing the NaN         kept, with a warning    missing
    comes from the NaN in another way    kept                    kept, with a warning
    does not come from the NaN           kept                    kept

`user_functions.handles_missing` reads the code. To see where a value comes from, the function is
*probed*: it is called again with altered arguments, and the two results are compared.

1. Each comparison with a missing value gives the opposite answer. A row that changes comes from
   such a comparison (`_find_compared_rows`).
2. The missing values are replaced by values from other rows. If nothing changes, other columns or
   rows decide, as in `np.where(smokes, packs, 0)` (`_depends_on_missing`).

The rule is the same for every type of result. docs/missing-values.md gives it for users.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stepformula.core.arrays import Bools
from stepformula.formula.evaluate.missing_values import (
    Operand,
    RowValues,
    TableRows,
    fill_from_row,
    fill_missing,
    find_missing_rows,
    mask_rows,
)
from stepformula.formula.evaluate.user_functions import function_name, handles_missing

# Each probe costs a call of the user's function, so their number is limited.
_MAX_SINGLE_REVERSALS = 4  # comparisons that are also reversed one at a time
_MAX_DONORS = 4  # rows whose values are tried in place of the missing ones

# During a probe, yields for each comparison with a missing value whether to reverse its answer.
_REVERSALS: ContextVar[Iterator[bool]] = ContextVar("reversals")


class FunctionProber:
    """The rule of this module, applied to the calls in one evaluation of an expression.

    To *mask* a row is to make it missing. `trusts_floats` is true for a fit that an old release
    saved, and exempts results that are floats or matrices from the rule, as that release did.

    Attributes
    ----------
    doubtful_fills
        The rows that are kept with a warning, by the name of the function.
    """

    def __init__(self, rows: TableRows, trusts_floats: bool) -> None:
        self._rows = rows
        self._trusts_floats = trusts_floats
        self.doubtful_fills: dict[str, Bools] = {}

    def check_call(
        self, function: Operand, args: tuple, kwargs: dict[str, Operand], result: Operand
    ) -> Operand:
        """Return the `result` of `function(*args, **kwargs)`, masked where the rule says so."""
        is_list = isinstance(result, list) and len(result) == len(self._rows.index)
        if not (is_list or self._rows.is_column_or_matrix(result)) or self._is_exempt(result):
            return result
        lacks_input = self._rows.find_missing(*args, *kwargs.values())
        if not lacks_input.any():
            return result
        values = pd.Series(result, self._rows.index) if is_list else result
        filled = lacks_input & ~find_missing_rows(values)
        if not filled.any():
            return result

        call = _ProbedCall(function, args, kwargs, values)
        compared = filled & _find_compared_rows(call)
        if handles_missing(function):  # it may compare first and fill afterwards
            self._note_doubtful(function, compared)
            return result
        unexplained = filled & ~compared
        if unexplained.any() and _depends_on_missing(call, unexplained):
            self._note_doubtful(function, unexplained)
        return mask_rows(values, compared, self._rows.index) if compared.any() else result

    def check_map(self, function: Operand, column: RowValues, result: RowValues) -> RowValues:
        """Return the `result` of `column.map(function)`, masked where the rule says so.

        The function sees one value at a time, so one probe with a NaN serves for all rows.
        """
        filled = find_missing_rows(column) & ~find_missing_rows(result)
        if not filled.any() or self._is_exempt(result) or not _treats_nan_as_value(function):
            return result
        if handles_missing(function):
            self._note_doubtful(function, filled)
            return result
        return mask_rows(result, filled, self._rows.index)

    def _is_exempt(self, result: Operand) -> bool:
        """Return whether a result is taken as it is, for the sake of an old saved fit."""
        return self._trusts_floats and (np.ndim(result) > 1 or pd.Series(result).dtype.kind == "f")

    def _note_doubtful(self, function: Operand, rows: Bools) -> None:
        """Add `rows` to those that the warning about `function` counts."""
        if rows.any():
            name = function_name(function)
            self.doubtful_fills[name] = rows | self.doubtful_fills.get(name, False)


class _ProbedCall(NamedTuple):
    """A call of a user's function, with the column or the matrix that it returned."""

    function: Callable[..., Operand]
    args: tuple[Operand, ...]
    kwargs: dict[str, Operand]
    result: RowValues

    def find_changed_rows(self, alter: Callable[[Operand], Operand]) -> Bools | None:
        """Return the rows that change if each argument goes through `alter`; None on failure."""
        try:
            kwargs = {name: alter(value) for name, value in self.kwargs.items()}
            altered = self.function(*map(alter, self.args), **kwargs)
            return np.asarray((_as_cells(altered) != _as_cells(self.result)).any(axis=1))
        except Exception:  # the user's code may fail in any way
            return None


def _as_cells(values: RowValues) -> NDArray[np.object_]:
    """Return a column or a matrix as a matrix of objects, with None for each missing value."""
    return pd.DataFrame(values).to_numpy(dtype=object, na_value=None)


def _find_compared_rows(call: _ProbedCall) -> Bools:
    """Return the rows whose result changes when comparisons with missing values are reversed.

    All comparisons are reversed together, and then each alone, since two reversals can cancel.
    If the function fails in a probe, the rows found until then are returned.
    """

    def make_reversible(value: Operand) -> Operand:
        return _ReversibleSeries(value.copy()) if isinstance(value, pd.Series) else value

    compared = np.zeros(len(call.result), bool)
    for target in (None, *range(_MAX_SINGLE_REVERSALS)):  # None reverses them all
        counter = count()  # advanced by each comparison with a missing value
        token = _REVERSALS.set(target in (None, position) for position in counter)
        try:
            changed = call.find_changed_rows(make_reversible)
        finally:
            _REVERSALS.reset(token)
        n_comparisons = next(counter)
        if changed is None or n_comparisons == 0:
            break
        compared |= changed
        if n_comparisons == 1:  # to reverse it alone would repeat this probe
            break
    return compared


def _reversible_comparison(name: str) -> Callable[[pd.Series, Operand], pd.Series]:
    """Return the comparison `name` of a Series, reversed in missing rows when a probe asks."""

    def compare(self: pd.Series, other: Operand) -> pd.Series:
        answers = getattr(pd.Series, name)(self, other)
        missing = find_missing_rows(self)
        if np.ndim(other) == 1:
            missing = missing | find_missing_rows(other)
        # `v != v` is a deliberate test for NaN, and is left alone.
        if other is not self and missing.any() and next(_REVERSALS.get()):
            return answers ^ missing
        return answers

    return compare


class _ReversibleSeries(pd.Series):  # type: ignore[misc]
    """A column whose comparisons can be made to give the opposite answer where it is missing."""

    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(
        _reversible_comparison, ("__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__")
    )

    @property
    def _constructor(self) -> type:
        """The class of the columns that pandas computes from this one."""
        return _ReversibleSeries


def _depends_on_missing(call: _ProbedCall, rows: Bools) -> bool:
    """Return whether the result in `rows` might differ if the missing arguments had values.

    The values are taken from *donors*: complete rows whose results differ from one another. The
    answer is True whenever the probe cannot be made.
    """

    def is_incomplete_column(value: Operand) -> bool:
        is_column = isinstance(value, pd.Series | np.ndarray) and value.shape == rows.shape
        return is_column and bool(find_missing_rows(value).any())

    def fill_from(donor: int | None, value: Operand) -> Operand:
        if not is_incomplete_column(value):
            return value.copy() if isinstance(value, pd.Series) else value
        if donor is None:  # no row is complete
            return fill_missing(value)
        return fill_from_row(value, find_missing_rows(value), donor)

    columns = list(filter(is_incomplete_column, (*call.args, *call.kwargs.values())))
    if not columns:  # the missing values are in a table or a matrix
        return True
    complete = np.flatnonzero(~np.any([find_missing_rows(column) for column in columns], axis=0))
    distinct_results = pd.DataFrame(_as_cells(call.result)[complete], complete).drop_duplicates()

    for donor in distinct_results.index[:_MAX_DONORS].tolist() or [None]:
        changed = call.find_changed_rows(partial(fill_from, donor))
        if changed is None or changed.shape != rows.shape or changed[rows].any():
            return True
    return False


def _treats_nan_as_value(function: Callable[[Operand], Operand]) -> bool:
    """Return whether a function of one value compares a NaN, or turns it into text."""
    nan = _RecordingNaN("nan")
    try:
        function(nan)
    except Exception:  # the user's code may fail in any way; its first result is then kept
        return False
    return nan.used_as_value


class _RecordingNaN(float):
    """A NaN that records whether it was compared with another value, or turned into text."""

    used_as_value = False

    def _compare(self, other: object) -> bool:
        self.used_as_value |= other is not self
        return False

    def __ne__(self, other: object) -> bool:
        return not self._compare(other)

    def __str__(self) -> str:
        self.used_as_value = True
        return "nan"

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = _compare
    __hash__ = float.__hash__
