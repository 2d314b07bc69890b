"""Evaluating one expression on a table, with its stateful transforms."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, StepFormulaWarning, listing
from stepformula.formula import transforms
from stepformula.formula.columns import Values, absent, for_expression, read_result
from stepformula.formula.compiling import Hooks, compiled
from stepformula.formula.levels import Factor
from stepformula.formula.spellings import built_in_names
from stepformula.formula.transforms import Learned
from stepformula.formula.variables import Variable

_MAKES_LEVELS = re.compile(r"\b(C|Categorical)\(|\.astype\(")
_HANDLES_MISSING = re.compile(
    r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|ffill|bfill|interpolate"
    r"|isfinite|combine_first|nan(?:sum|mean|min|max|median))\("
)


@dataclass
class UnfittedTransform(Exception):
    """Raised by a transform that has yet to learn, with what it was called on."""

    number: int
    given: tuple[Any, ...]
    kwargs: dict[str, Any]
    usable: Bools

    def arguments(self, keep: Bools) -> tuple[Any, ...]:
        return _on_rows(self.given, keep)


def _on_rows(args: tuple[Any, ...], keep: Bools) -> tuple[Any, ...]:
    return tuple(a[keep] if transforms.is_rows(a, len(keep)) else a for a in args)


def handles_missing(variable: Variable) -> bool:
    """Whether the expression deals with missing values itself, as x.fillna(0) does."""
    return variable.source is not None and _HANDLES_MISSING.search(variable.source) is not None


def evaluate(
    variable: Variable,
    columns: Mapping[str, pd.Series],
    keep: Bools,
    learned: Mapping[int, Learned],
    index: pd.Index | None = None,
) -> Values:
    """On all rows, so that lags keep their meaning; transforms see only those to `keep`."""
    hooks = Hooks(variable.label, len(keep), guess=False)
    values = _evaluate(variable, columns, keep, learned, index, hooks)
    if not (hooks.guessed & keep).any():
        return values
    other = _evaluate(
        variable, columns, keep, learned, index, Hooks(variable.label, len(keep), True)
    )
    differing = (_plain(values) != _plain(other)).reshape(len(keep), -1).any(axis=1)
    return _blanked(values, hooks.guessed & differing)


def _plain(values: Values) -> Floats:
    """With a factor's levels in place of its codes."""
    if not isinstance(values, Factor):
        return values
    return pd.Series([*values.levels.names, None], dtype=object).to_numpy()[values.codes]


def _evaluate(
    variable: Variable,
    columns: Mapping[str, pd.Series],
    keep: Bools,
    learned: Mapping[int, Learned],
    index: pd.Index | None,
    hooks: Hooks,
) -> Values:
    assert variable.source is not None
    namespace = {"__name__": __name__, **built_in_names(), **variable.names, "_hooks_": hooks}
    for number in range(len(variable.stateful)):
        call = partial(_transform, variable, number, learned.get(number), keep)
        namespace[f"_learned{number}_"] = call
    failures = []
    for inputs in _inputs(variable, columns):
        namespace |= {f"_column{number}_": series for number, series in enumerate(inputs)}
        try:
            with np.errstate(all="ignore"):
                result = eval(compiled(variable.source), namespace)
        except (UnfittedTransform, InputError, StepFormulaWarning):
            raise
        except Exception as error:
            failures.append(error)
        else:
            return read_result(result, len(keep), variable.label, index)
    raise _failure(variable, columns, failures[0]) from failures[0]


def _inputs(variable: Variable, columns: Mapping[str, pd.Series]) -> Iterator[list[pd.Series]]:
    """The columns as first offered, then in the other forms that an expression may insist on."""
    given = {name: columns[name] for name in variable.columns}
    forms = (True,) if _MAKES_LEVELS.search(variable.source or "") else (False, True)
    for whole in forms:
        yield [for_expression(series, name, whole) for name, series in given.items()]
    # Incomplete rows are dropped whatever comes of them, so any value can stand in their gaps.
    if not handles_missing(variable) and any(series.hasnans for series in given.values()):
        for whole in forms:
            yield [for_expression(_plugged(s), name, whole) for name, s in given.items()]


def _plugged(series: pd.Series) -> pd.Series:
    gaps = series.isna().to_numpy()
    return series.iloc[np.where(gaps, gaps.argmin(), np.arange(len(gaps)))].set_axis(series.index)


def _blanked(values: Values, rows: Bools) -> Values:
    if not rows.any():
        return values
    if isinstance(values, Factor):
        return Factor(np.where(rows, -1, values.codes), values.levels)
    return np.where(rows, np.nan, values.T).T


def _failure(variable: Variable, columns: Mapping[str, pd.Series], error: Exception) -> InputError:
    reason = f"{type(error).__name__}: {str(error).rstrip('.')}."
    causes = [cause for name in variable.columns if (cause := _not_numeric(name, columns[name]))]
    if variable.arrays:
        causes.append(
            f"It takes {listing(variable.arrays)} from outside the data: if that has a value for "
            "each row, give the data a column of that name."
        )
    return InputError(" ".join([f"{variable.label!r} cannot be evaluated: {reason}", *causes[:3]]))


def _not_numeric(name: str, series: pd.Series) -> str:
    """A sentence on a column that arithmetic cannot use, or nothing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return f"Column {name!r} is categorical: .astype(float) makes numbers of numeric levels."
    values = series.dropna()
    if pd.api.types.is_numeric_dtype(for_expression(values, name, False)) or not len(values):
        return ""
    odd = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
    shown = listing((odd if len(odd) else values).astype(str).unique().tolist(), 3)
    return f"Column {name!r} is not numeric: it holds {shown}."


def _transform(
    variable: Variable,
    number: int,
    state: Learned | None,
    keep: Bools,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    label = variable.label
    if "x" in kwargs:
        args = (kwargs.pop("x"), *args)
    if args and isinstance(args[0], list):
        args = (np.asarray(args[0]), *args[1:])
    if not args or not transforms.is_rows(args[0], len(keep)):
        raise InputError(f"{label!r} cannot be evaluated: the first argument must be a column.")
    index = getattr(args[0], "index", None)
    args = tuple(_numeric(a) if transforms.is_rows(a, len(keep)) else a for a in args)
    usable = keep.copy()
    for argument in args:
        if transforms.is_rows(argument, len(keep)) and argument.dtype.kind == "f":
            usable &= ~absent(argument)
            if np.isinf(argument[usable]).any():
                raise infinite(label)
    if not usable.any():
        return np.full(len(keep), np.nan)
    if state is None:
        transforms.check_size(variable.stateful[number], args, kwargs, label)
        raise UnfittedTransform(number, args, kwargs, usable)
    found = state.apply(*_on_rows(args, usable), **kwargs)
    result = np.full(
        (len(keep), *found.shape[1:]), np.nan, float if found.dtype.kind in "fiu" else object
    )
    result[usable] = found
    return (
        pd.Series(result, index=index)
        if result.ndim == 1 and isinstance(index, pd.Index)
        else result
    )


def _numeric(argument: Any) -> Floats:
    """Floats if the values are numbers or booleans."""
    if isinstance(argument, pd.Series) and pd.api.types.is_numeric_dtype(argument):
        return argument.to_numpy(dtype=float, na_value=np.nan)
    argument = np.asarray(argument)
    return argument.astype(float) if argument.dtype.kind in "biuf" else argument


def infinite(label: str) -> InputError:
    made = re.search(r"\blog(2|10)?\(|I\(.* / ", label)
    example = (
        f", as from {'the logarithm of' if made[0][0] == 'l' else 'a division by'} 0"
        if made
        else ""
    )
    return InputError(
        f"{label!r} has infinite values{example}. Remove those rows, or set the values to NaN to "
        "have them dropped."
    )


def depends_on_other_rows(
    variable: Variable, columns: Mapping[str, pd.Series], learned: Mapping[int, Learned]
) -> bool:
    """Whether a row's value changes with the rows around it, as with x - x.mean() or a lag."""
    if not variable.columns:
        return True
    size = min(len(columns[variable.columns[0]]), 300)
    gaps = np.any([columns[name].iloc[:size].isna() for name in variable.columns], axis=0)
    usable = ~gaps | handles_missing(variable)

    def on(rows: slice) -> Floats:
        part = {name: columns[name].iloc[rows] for name in variable.columns}
        keep = usable[rows]
        if not keep.any():
            return np.empty(0)
        return _plain(evaluate(variable, part, keep, learned))[keep]

    whole = on(slice(size))
    alone = np.flatnonzero(gaps & usable)[-1:]  # shows up x.fillna(x.mean()) and x.ffill()
    cuts = sorted({0, min(size, 1), size // 3, size, *alone, *(alone + 1)})
    try:
        parts = [part for ends in pairwise(cuts) if len(part := on(slice(*ends)))]
        pieced = np.concatenate(parts) if parts else whole
    except ValueError:
        return True
    if object in (whole.dtype, pieced.dtype):
        return not bool(((whole == pieced) | (pd.isna(whole) & pd.isna(pieced))).all())
    return not np.allclose(whole, pieced, rtol=1e-10, atol=0, equal_nan=True)
