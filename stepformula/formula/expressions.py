"""Evaluating one expression on a table."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Ints
from stepformula.errors import InputError, StepFormulaWarning, listing
from stepformula.formula.columns import Values, absent, for_expression, read_result
from stepformula.formula.compiling import compiled
from stepformula.formula.decoding import decoded
from stepformula.formula.gaps import blanked, plugged
from stepformula.formula.levels import Factor, common_spelling
from stepformula.formula.operations import Operations
from stepformula.formula.spellings import CALLABLE, built_in_names
from stepformula.formula.stateful import UnfittedTransform, call_transform
from stepformula.formula.stored_types import with_stored_types
from stepformula.formula.transforms import Learned
from stepformula.formula.unlisted import UnlistedLevels
from stepformula.formula.user_functions import expects_bytes
from stepformula.formula.variables import Variable

_MAKES_LEVELS = re.compile(r"\b(C|Categorical|_r_\.factor|_r_\.relevel)\(|\.astype\(")
_SAMPLE = 300  # rows on which an expression is tried in pieces


def evaluate(
    variable: Variable,
    columns: Mapping[str, pd.Series],
    keep: Bools,
    learned: Mapping[int, Learned],
    index: pd.Index | None = None,
    doubtful_fills: dict[str, Bools] | None = None,
) -> Values:
    """An expression's values in all rows, so that lags keep their meaning.

    A transform that is not among those `learned` raises `UnfittedTransform`, if it has any row
    to `keep`. `index` is the table's, which a resulting Series must have too. To
    `doubtful_fills` are added the rows where a user's function may have mistaken a gap for a value.
    """
    assert variable.source is not None
    given = {name: columns[name] for name in variable.columns}
    rows = next((series.index for series in given.values()), index)
    rows = pd.RangeIndex(len(keep)) if rows is None else rows
    keep_bytes = _handles_bytes(variable)
    namespace = {"__name__": __name__, **built_in_names()}
    for name, value in variable.names.items():
        namespace[name] = value if keep_bytes else decoded(value)
    for number in range(len(variable.stateful)):
        call = partial(call_transform, variable, number, learned.get(number), keep, rows)
        namespace[f"_learned{number}_"] = call
    failures = []
    for inputs, whole, stand_ins in _attempts(variable.source, given):
        source, stored = with_stored_types(variable.source, list(inputs.values()))
        operations = Operations(variable.label, rows, variable.trusts_floats)
        namespace |= stored | {"_operations_": operations}
        for number, (name, series) in enumerate(inputs.items()):
            namespace[f"_column{number}_"] = for_expression(series, name, whole, keep_bytes)
        try:
            with np.errstate(all="ignore"):
                result = eval(compiled(source, keep_bytes), namespace)
        except (UnfittedTransform, InputError, StepFormulaWarning):
            raise
        except Exception as error:
            failures.append(error)
            continue
        try:
            values = read_result(result, len(keep), variable.label, index)
        except InputError as error:
            if clash := _name_clash(variable):
                raise InputError(f"{error} {clash}") from error.__cause__
            raise
        if stand_ins or operations.compared_a_gap:
            return _blanked(values, input_gaps(variable, columns, len(keep)), rows)
        if doubtful_fills is not None:
            for name, filled in operations.doubtful_fills.items():
                doubtful_fills[name] = filled | doubtful_fills.get(name, False)
        return values
    if any(series.isna().all() for series in given.values()):  # it has no type to compute with
        return np.full(len(keep), np.nan)
    raise _failure(variable, columns, failures[0]) from failures[0]


def _handles_bytes(variable: Variable) -> bool:
    """Whether an expression was written for bytes, and so must be given them as they are stored."""
    decodes = re.search(r"\. ?decode\b", variable.source or "") is not None
    return decodes or any(map(expects_bytes, variable.names.values()))


def _attempts(
    source: str, given: dict[str, pd.Series]
) -> Iterator[tuple[dict[str, pd.Series], bool, bool]]:
    """The columns in each form that an expression may insist on, best first.

    With each come whether integers are to stay integers, and whether gaps have stand-ins.
    """
    forms = (True,) if _MAKES_LEVELS.search(source) else (False, True)
    untyped = [name for name, s in given.items() if s.dtype == object and _is_empty(s)]
    if untyped:
        as_numbers = {name: pd.Series(np.nan, given[name].index) for name in untyped}
        yield from ((given | as_numbers, whole, False) for whole in forms)
    yield from ((given, whole, False) for whole in forms)
    if empty := [name for name, s in given.items() if s.dtype.kind == "f" and _is_empty(s)]:
        yield given | {name: given[name].astype(object) for name in empty}, forms[0], False
    if any(series.hasnans for series in given.values()):
        filled = {name: plugged(series) for name, series in given.items()}
        yield from ((filled, whole, True) for whole in forms)


def _is_empty(series: pd.Series) -> bool:
    return bool(series.iloc[:1].isna().all() and series.isna().all())


def input_gaps(variable: Variable, columns: Mapping[str, pd.Series], rows: int) -> Bools:
    """The rows where any of the variable's columns is missing."""
    gaps = np.zeros(rows, bool)
    for name in variable.columns:
        gaps |= columns[name].isna().to_numpy()
    return gaps


def _blanked(values: Values, gaps: Bools, index: pd.Index) -> Values:
    if isinstance(values, Factor):
        return Factor(np.where(gaps, -1, values.codes), values.levels)
    return np.asarray(blanked(values.astype(float), gaps, index))


def _failure(variable: Variable, columns: Mapping[str, pd.Series], error: Exception) -> InputError:
    if isinstance(error, UnlistedLevels):
        return InputError(f"{variable.label!r}: {error}.")
    reason = f"{type(error).__name__}: {str(error).rstrip('.')}."
    causes = [cause for name in variable.columns if (cause := _not_numeric(name, columns[name]))]
    if clash := _name_clash(variable):
        causes.append(clash)
    if variable.arrays:
        causes.append(
            f"It takes {listing(variable.arrays)} from outside the data: if that has a value for "
            "each row, give the data a column of that name."
        )
    return InputError(" ".join([f"{variable.label!r} cannot be evaluated: {reason}", *causes[:3]]))


def _name_clash(variable: Variable) -> str:
    """A sentence on the user's functions that hide the formula language's, or nothing."""
    if hiding := [name for name in variable.names if name in CALLABLE]:
        return (
            f"It uses your own {listing(hiding)} in place of the formula language's. To use that "
            "one, rename yours."
        )
    return ""


def _not_numeric(name: str, series: pd.Series) -> str:
    """A sentence on a column that arithmetic cannot use, or nothing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return f"Column {name!r} is categorical: .astype(float) makes numbers of numeric levels."
    values = decoded(series.dropna())
    if pd.api.types.is_numeric_dtype(for_expression(values, name, False)) or not len(values):
        return ""
    odd = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
    shown = listing((odd if len(odd) else values).astype(str).unique().tolist(), 3)
    return f"Column {name!r} is not numeric: it holds {shown}."


def infinite(label: str) -> InputError:
    """The error for a column or an expression that has infinite values."""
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
    size = min(len(columns[variable.columns[0]]), _SAMPLE)
    sample = {name: columns[name].iloc[:size] for name in variable.columns}
    whole = evaluate(variable, sample, np.ones(size, bool), learned)
    alone = np.flatnonzero(input_gaps(variable, sample, size))[-1:]  # shows up x.ffill()
    cuts = sorted({0, min(size, 1), size // 3, size, *alone, *(alone + 1)})
    pieces = [np.arange(*ends) for ends in pairwise(cuts)]
    for series in list(sample.values())[:4]:  # every piece may hold the least value, or the most
        if series.dtype.kind in "biufmM" and series.notna().any():
            pieces += [np.array([series.argmin()]), np.array([series.argmax()])]
    return any(differs_alone(variable, sample, learned, whole, rows, 1e-10) for rows in pieces)


def differs_alone(
    variable: Variable,
    columns: Mapping[str, pd.Series],
    learned: Mapping[int, Learned],
    whole: Values,
    rows: Ints,
    tolerance: float,
) -> bool:
    """Whether some rows, evaluated without the others, get other values than in `whole`."""
    alone = {name: columns[name].iloc[rows] for name in variable.columns}
    found = evaluate(variable, alone, np.ones(len(rows), bool), learned)
    present = ~absent(found)
    if not np.array_equal(present, ~absent(whole)[rows]):
        return True
    if not present.any():
        return False
    if isinstance(found, Factor) and isinstance(whole, Factor):
        spell = common_spelling(found.levels.names + whole.levels.names)
        one, two = (list(map(spell, factor.levels.names)) for factor in (found, whole))
        pairs = zip(found.codes[present], whole.codes[rows[present]])
        return any(one[a] != two[b] for a, b in pairs)
    if isinstance(found, Factor) or isinstance(whole, Factor):
        return False  # a few rows may not show the type of a column of objects
    ours, theirs = found[present], whole[rows[present]]
    if ours.shape != theirs.shape:
        return True
    rounding = 1e-14 * np.abs(theirs[np.isfinite(theirs)]).max(initial=0) * (ours.ndim == 2)
    return not np.allclose(ours, theirs, rtol=tolerance, atol=rounding)
