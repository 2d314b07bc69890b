"""Evaluating one expression of a formula, such as `log(x)` or `I(a > 3)`, on a table.

`evaluate_expression` runs the expression's compiled source with the table's columns in its
namespace. In that source the columns are called `_column0_`, `_column1_` and so on. Stateful
transforms, such as center(), which estimate something from the data, are `_learned0_` and so on.
Operators and calls go through `_operations_`, which applies R's rules for missing values.

The end of the file tests whether an expression is computed from each row alone. One that is not,
such as `x - x.mean()` or a lag, gives other values on a chunk of the data or on new rows.
"""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Ints
from stepformula.errors import InputError, StepFormulaWarning, quote_items
from stepformula.formula.evaluate.compiling import compile_expression
from stepformula.formula.evaluate.missing_values import fill_missing, mask_rows
from stepformula.formula.evaluate.operations import Operations
from stepformula.formula.evaluate.stored_types import substitute_stored_types
from stepformula.formula.evaluate.transform_calls import UnfittedTransform, call_transform
from stepformula.formula.evaluate.user_functions import expects_bytes
from stepformula.formula.r_compat.r_functions import BUILT_IN_FUNCTIONS, built_in_names
from stepformula.formula.transforms.catalogue import FittedTransform
from stepformula.formula.values.columns import (
    VariableValues,
    is_missing_by_row,
    prepare_for_expression,
    read_expression_result,
)
from stepformula.formula.values.decoding import decode_bytes
from stepformula.formula.values.levels import FactorValues, common_type_converter
from stepformula.formula.values.unlisted_levels import UnlistedLevels
from stepformula.formula.variables import Variable

# An expression that turns numbers into levels needs integers as integers: the level is 2, not 2.0.
_MAKES_LEVELS = re.compile(r"\b(C|Categorical|_r_\.factor|_r_\.relevel)\(|\.astype\(")

# For the test whether an expression depends on other rows.
_SAMPLE_ROWS = 300  # the rows that are evaluated together, and then in pieces
_EXTREME_COLUMNS = 4  # the columns whose least and greatest values are also evaluated alone
_PIECE_TOLERANCE = 1e-10  # a greater relative difference is not put down to rounding
_MATRIX_ROUNDING = 1e-14  # of a matrix's largest entry; a basis has zeros only up to rounding


class _InputForm(NamedTuple):
    """One form in which the columns can be given to an expression."""

    columns: dict[str, pd.Series]
    keep_integers: bool  # if false, integers are converted to floats
    is_filled: bool  # whether placeholders replace the missing values


def evaluate_expression(
    variable: Variable,
    columns: Mapping[str, pd.Series],
    keep: Bools,
    fitted: Mapping[int, FittedTransform],
    index: pd.Index | None = None,
    doubtful_fills: dict[str, Bools] | None = None,
) -> VariableValues:
    """Return the values of an expression in all rows, dropped ones too, so that lags are right.

    If the expression fails, it is tried again with its columns in another form: with integers not
    converted to floats, say, or with placeholders for the missing values (see `_input_forms`).

    Parameters
    ----------
    variable
        A variable that has a `source`.
    columns
        The table's columns by name.
    keep : shape (n_rows,)
        The rows that are still in use.
    fitted
        The variable's stateful transforms that are fitted already, by their position.
    index
        The table's index, which a resulting Series must have too.
    doubtful_fills
        Updated in place with the rows where a user's function may have taken a missing value for
        a real one, by the function's name.

    Returns
    -------
    A factor, or an array of shape (n_rows,) or (n_rows, n_columns) with NaN where it is missing.

    Raises
    ------
    UnfittedTransform
        If the expression calls a transform that is not in `fitted`, and has rows to fit it on.
    """
    assert variable.source is not None
    inputs = {name: columns[name] for name in variable.columns}
    row_index = next((series.index for series in inputs.values()), index)
    if row_index is None:
        row_index = pd.RangeIndex(len(keep))
    keep_bytes = _handles_bytes(variable)

    namespace = {"__name__": __name__, **built_in_names()}
    for name, value in variable.names.items():
        namespace[name] = value if keep_bytes else decode_bytes(value)
    for number in range(len(variable.stateful)):
        call = partial(call_transform, variable, number, fitted.get(number), keep, row_index)
        namespace[f"_learned{number}_"] = call

    failures = []
    for form in _input_forms(variable.source, inputs):
        source, stored = substitute_stored_types(variable.source, list(form.columns.values()))
        operations = Operations(variable.label, row_index, variable.trusts_floats)
        namespace |= stored | {"_operations_": operations}
        for number, (name, series) in enumerate(form.columns.items()):
            column = prepare_for_expression(series, name, form.keep_integers, keep_bytes)
            namespace[f"_column{number}_"] = column
        try:
            with np.errstate(all="ignore"):
                result = eval(compile_expression(source, keep_bytes), namespace)
        except (UnfittedTransform, InputError, StepFormulaWarning):
            raise
        except Exception as error:
            failures.append(error)
            continue

        values = _read_values(variable, result, len(keep), index)
        if form.is_filled or operations.compared_missing_scalar:
            # The expression has taken missing inputs for values, so their rows cannot be trusted.
            incomplete = find_missing_inputs(variable, columns, len(keep))
            return _mask_values(values, incomplete, row_index)
        if doubtful_fills is not None:
            for name, rows in operations.prober.doubtful_fills.items():
                doubtful_fills[name] = rows | doubtful_fills.get(name, False)
        return values

    # A column without any value has no type to compute with, so the failure is not the user's.
    if any(series.isna().all() for series in inputs.values()):
        return np.full(len(keep), np.nan)
    raise _evaluation_error(variable, columns, failures[0]) from failures[0]


def _handles_bytes(variable: Variable) -> bool:
    """Return whether an expression was written for bytes, and so must get them undecoded."""
    decodes = re.search(r"\. ?decode\b", variable.source or "") is not None
    return decodes or any(map(expects_bytes, variable.names.values()))


def _input_forms(source: str, columns: dict[str, pd.Series]) -> Iterator[_InputForm]:
    """Yield the columns in each form that an expression may require, best first.

    Integers are tried as floats, and then as they are. A column without any value is tried as
    numbers, and then as objects. As a last resort, the missing values are filled.
    """
    # The values of `keep_integers` to try.
    integer_choices = (True,) if _MAKES_LEVELS.search(source) else (False, True)

    empty_as_floats = {
        name: pd.Series(np.nan, series.index)
        for name, series in columns.items()
        if series.dtype == object and _is_all_missing(series)
    }
    if empty_as_floats:
        for keep_integers in integer_choices:
            yield _InputForm(columns | empty_as_floats, keep_integers, is_filled=False)

    for keep_integers in integer_choices:
        yield _InputForm(columns, keep_integers, is_filled=False)

    empty_as_objects = {
        name: series.astype(object)
        for name, series in columns.items()
        if series.dtype.kind == "f" and _is_all_missing(series)
    }
    if empty_as_objects:
        yield _InputForm(columns | empty_as_objects, integer_choices[0], is_filled=False)

    if any(series.hasnans for series in columns.values()):
        filled = {name: fill_missing(series) for name, series in columns.items()}
        for keep_integers in integer_choices:
            yield _InputForm(filled, keep_integers, is_filled=True)


def _is_all_missing(series: pd.Series) -> bool:
    """Return whether a column has no value. Its first row usually decides, which is quick."""
    return bool(series.iloc[:1].isna().all() and series.isna().all())


def _read_values(
    variable: Variable, result: object, n_rows: int, index: pd.Index | None
) -> VariableValues:
    """Convert what an expression returned to numbers or a factor, or raise an error."""
    try:
        return read_expression_result(result, n_rows, variable.label, index)
    except InputError as error:
        if clash := _describe_name_clash(variable):
            raise InputError(f"{error} {clash}") from error.__cause__
        raise


def find_missing_inputs(variable: Variable, columns: Mapping[str, pd.Series], n_rows: int) -> Bools:
    """Return the rows where any of the variable's columns is missing."""
    missing = np.zeros(n_rows, bool)
    for name in variable.columns:
        missing |= columns[name].isna().to_numpy()
    return missing


def _mask_values(values: VariableValues, rows: Bools, index: pd.Index) -> VariableValues:
    """Return a variable's values with `rows` made missing."""
    if isinstance(values, FactorValues):
        return FactorValues(np.where(rows, -1, values.codes), values.levels)
    return np.asarray(mask_rows(values.astype(float), rows, index))


def _evaluation_error(
    variable: Variable, columns: Mapping[str, pd.Series], error: Exception
) -> InputError:
    """Return the error for an expression that raised `error`, with up to three likely causes."""
    if isinstance(error, UnlistedLevels):
        return InputError(f"{variable.label!r}: {error}.")
    reason = f"{type(error).__name__}: {str(error).rstrip('.')}."
    causes = [_describe_non_numeric(name, columns[name]) for name in variable.columns]
    causes.append(_describe_name_clash(variable))
    if variable.outside_arrays:
        causes.append(
            f"It takes {quote_items(variable.outside_arrays)} from outside the data: if that has "
            "a value for each row, give the data a column of that name."
        )
    causes = [cause for cause in causes if cause]
    return InputError(" ".join([f"{variable.label!r} cannot be evaluated: {reason}", *causes[:3]]))


def _describe_name_clash(variable: Variable) -> str:
    """Return a sentence on the user's functions that hide the formula language's, or ""."""
    if hiding := [name for name in variable.names if name in BUILT_IN_FUNCTIONS]:
        return (
            f"It uses your own {quote_items(hiding)} in place of the formula language's. To use "
            "that one, rename yours."
        )
    return ""


def _describe_non_numeric(name: str, series: pd.Series) -> str:
    """Return a sentence on a column that arithmetic cannot use, or "" if it can."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return f"Column {name!r} is categorical: .astype(float) makes numbers of numeric levels."
    values = decode_bytes(series.dropna())
    prepared = prepare_for_expression(values, name, keep_integers=False)
    if pd.api.types.is_numeric_dtype(prepared) or not len(values):
        return ""
    non_numeric = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
    examples = non_numeric if len(non_numeric) else values
    listed = quote_items(examples.astype(str).unique().tolist(), 3)
    return f"Column {name!r} is not numeric: it holds {listed}."


def infinite_values_error(label: str) -> InputError:
    """Return the error for a column or an expression that has infinite values."""
    example = ""
    if suspect := re.search(r"\blog(2|10)?\(|I\(.* / ", label):
        operation = "the logarithm of" if suspect[0].startswith("l") else "a division by"
        example = f", as from {operation} 0"
    return InputError(
        f"{label!r} has infinite values{example}. Remove those rows, or set the values to NaN to "
        "have them dropped."
    )


def depends_on_other_rows(
    variable: Variable, columns: Mapping[str, pd.Series], fitted: Mapping[int, FittedTransform]
) -> bool:
    """Return whether a row's value changes with the rows around it, as with x - x.mean().

    The first rows are evaluated together and then in pieces, and the values are compared. The
    arguments are those of `evaluate_expression`.
    """
    if not variable.columns:
        return True
    n_rows = min(len(columns[variable.columns[0]]), _SAMPLE_ROWS)
    sample = {name: columns[name].iloc[:n_rows] for name in variable.columns}
    together = evaluate_expression(variable, sample, np.ones(n_rows, bool), fitted)

    # A row with a missing input is a piece by itself, which detects x.ffill().
    last_missing = np.flatnonzero(find_missing_inputs(variable, sample, n_rows))[-1:]
    cuts = sorted({0, min(n_rows, 1), n_rows // 3, n_rows, *last_missing, *(last_missing + 1)})
    pieces = [np.arange(start, stop) for start, stop in pairwise(cuts)]
    # Each of those pieces may hold the least or the greatest value, which would hide x / x.max().
    for series in list(sample.values())[:_EXTREME_COLUMNS]:
        if series.dtype.kind in "biufmM" and series.notna().any():
            pieces += [np.array([series.argmin()]), np.array([series.argmax()])]

    return any(
        differs_when_evaluated_alone(variable, sample, fitted, together, rows, _PIECE_TOLERANCE)
        for rows in pieces
    )


def differs_when_evaluated_alone(
    variable: Variable,
    columns: Mapping[str, pd.Series],
    fitted: Mapping[int, FittedTransform],
    together: VariableValues,
    rows: Ints,
    tolerance: float,
) -> bool:
    """Return whether some rows get other values when they are evaluated without the rest.

    Parameters
    ----------
    variable, columns, fitted
        As for `evaluate_expression`.
    together
        The values of the expression on all rows of `columns`.
    rows
        The positions of the rows to evaluate alone.
    tolerance
        The relative difference up to which two numbers count as equal.
    """
    piece = {name: columns[name].iloc[rows] for name in variable.columns}
    alone = evaluate_expression(variable, piece, np.ones(len(rows), bool), fitted)
    present = ~is_missing_by_row(alone)
    if not np.array_equal(present, ~is_missing_by_row(together)[rows]):
        return True
    if not present.any():
        return False

    if isinstance(alone, FactorValues) and isinstance(together, FactorValues):
        level_key = common_type_converter(alone.levels.names + together.levels.names)
        keys_alone = list(map(level_key, alone.levels.names))
        keys_together = list(map(level_key, together.levels.names))
        code_pairs = zip(alone.codes[present], together.codes[rows[present]])
        return any(keys_alone[i] != keys_together[j] for i, j in code_pairs)
    if isinstance(alone, FactorValues) or isinstance(together, FactorValues):
        return False  # a few rows may not show the type of a column of objects

    actual = alone[present]
    expected = together[rows[present]]
    if actual.shape != expected.shape:
        return True
    rounding = 0.0
    if actual.ndim == 2:
        rounding = _MATRIX_ROUNDING * np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return not np.allclose(actual, expected, rtol=tolerance, atol=rounding)
