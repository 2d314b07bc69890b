"""Reconciling columns whose type differs between chunks of the data.

A reader such as ``pd.read_csv(chunksize=...)`` guesses the types anew in each chunk. A column may
then be integers in one chunk and text in the next, although it would be text throughout if all
rows were read at once. The fit must not depend on the chunks, so:

1. `count_column_types` counts each chunk's rows by column and type, during a pass over the data.
2. `find_needed_casts` finds from the totals which columns were misread in a way that matters.
3. If there are any, the pass is repeated, and `cast_columns` converts them in every chunk.
"""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from stepformula.data.chunked.categories import (
    CategoryOrder,
    is_plain_factor,
    may_depend_on_categories,
    recode_categories,
)
from stepformula.data.chunked.settings import ReadSettings, TargetType
from stepformula.data.chunked.summary import ChunkSummary, TypeCounts
from stepformula.data.memory.read_rows import VariableTypes
from stepformula.errors import InputError, quote_items
from stepformula.formula.formula import Formula
from stepformula.formula.values.levels import Levels, common_type_converter, sort_levels
from stepformula.formula.variables import Variable

# Our name for a type, by the answer of pandas' `infer_dtype`.
_TYPE_BY_INFERRED_DTYPE = {
    "integer": "integer",
    "floating": "float",
    "mixed-integer-float": "float",
    "decimal": "float",
    "boolean": "boolean",
    "string": "text",
    "mixed": "text",
    "mixed-integer": "text",
}
# Calls in an expression that may turn 1 into the level "1", but 1.0 into "1.0".
_DISTINGUISHES_INTEGERS = re.compile(r"\b(C|Categorical)\(|\.astype\(")
_ONE_TYPE_ADVICE = "Give it one type in all chunks, as with read_csv's dtype="
# The function that writes a level as it is written in a mix of text and numbers: 7.0 gives "7".
_level_as_text = common_type_converter(["", 0])


def count_column_types(columns: dict[str, pd.Series]) -> TypeCounts:
    """Count the rows of one chunk, by column and type."""
    return Counter({(name, _infer_type(series)): len(series) for name, series in columns.items()})


def _infer_type(series: pd.Series) -> str:
    """Return "integer", "float", "boolean", "text", "other", or "empty" if all are missing."""
    if series.dtype.kind in "iu":  # nullable integers are integers even if all are missing
        return "integer"
    if series.array[:1].isna()[0] and series.isna().all():  # the first value usually saves a scan
        return "empty"
    values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    return _TYPE_BY_INFERRED_DTYPE.get(pd.api.types.infer_dtype(values, skipna=True), "other")


def cast_columns(frame: pd.DataFrame, casts: dict[str, TargetType]) -> pd.DataFrame:
    """Return a chunk with the types that its columns would have if all rows were read at once."""
    if casts:
        frame = frame.copy(deep=False)
    for label in frame.columns.tolist():
        if str(label) not in casts:
            continue
        target = casts[str(label)]
        if isinstance(target, pd.CategoricalDtype):
            frame[label] = recode_categories(frame[label], target)
        elif target == "float":
            frame[label] = frame[label].to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, distinct_values = pd.factorize(frame[label])
            _check_numbers_keep_their_text(str(label), distinct_values.tolist())
            texts = map(_level_as_text, distinct_values.tolist())
            frame[label] = np.array([*texts, None], dtype=object)[codes]  # -1, missing, gives None
    return frame


def find_needed_casts(settings: ReadSettings, summary: ChunkSummary) -> dict[str, TargetType]:
    """Find the columns that were misread in some chunks, and the type that each should have had.

    Parameters
    ----------
    settings
        The settings of the pass that has ended, with the casts that it already applied.
    summary
        The merged summary of all chunks in that pass.

    Returns
    -------
    dict
        The type by column name, for new casts only. If there are any, the pass must be repeated.
    """
    type_counts = summary.type_counts
    levels_by_variable = summary.variable_types.levels if summary.variable_types else {}
    casts: dict[str, TargetType] = {}

    # The formula's columns that mix text with numbers, or integers with floats.
    for variable_index in settings.formula.needed_variables:
        variable = settings.formula.variables[variable_index]
        levels = levels_by_variable.get(variable_index)
        level_names = [] if levels is None else levels.names
        for column in variable.columns:
            target = _find_cast_for_variable(variable, level_names, column, type_counts)
            if target is not None:
                casts[column] = target

    # The columns in the condition of `subset=` that mix text with numbers.
    for column in settings.subset.columns if settings.subset else ():
        if _mixes_text_and_numbers(column, type_counts):
            casts[column] = "text"

    # Categorical columns whose categories differ between chunks, if an expression may use their
    # order, as size >= "medium" does.
    for column in find_order_dependent_columns(settings, summary.category_orders):
        order = summary.category_orders[column]
        n_rows = sum(count for (name, _), count in type_counts.items() if name == column)
        is_always_categorical = order.n_rows >= n_rows
        if order.differs or not is_always_categorical:
            casts[column] = order.find_common_dtype(column)

    return {column: target for column, target in casts.items() if column not in settings.casts}


def _find_cast_for_variable(
    variable: Variable, level_names: list[object], column: str, type_counts: TypeCounts
) -> TargetType | None:
    """Return the type that one of a variable's columns must be given, or None if it needs none.

    `level_names` are the variable's levels in all chunks, if it is a factor. An error is raised if
    the mix of types looks like a mistake, or cannot be repaired.
    """
    is_bare_column = not variable.is_expression
    n_integers = type_counts[column, "integer"]
    n_floats = type_counts[column, "float"]

    if _mixes_text_and_numbers(column, type_counts):
        is_mostly_numbers = n_integers + n_floats > type_counts[column, "text"]
        if is_bare_column and is_mostly_numbers and level_names:
            raise _mostly_numbers_error(variable, level_names)
        if is_bare_column or is_plain_factor(variable):
            _check_numbers_keep_their_text(column, level_names)
        # The levels of C(x) are converted to one type as chunks are merged, so it needs no cast.
        return None if is_plain_factor(variable) else "text"

    # Integers would have been read as floats if any chunk has floats or only missing values.
    would_be_floats = n_integers > 0 and n_floats + type_counts[column, "empty"] > 0
    if would_be_floats and not is_plain_factor(variable):
        has_text_levels = any(isinstance(level, str) for level in level_names)
        if has_text_levels and _DISTINGUISHES_INTEGERS.search(variable.source or ""):
            return "float"
    return None


def _mixes_text_and_numbers(column: str, type_counts: TypeCounts) -> bool:
    """Return whether a column is text in some chunks, and numbers or booleans in others."""
    has_numbers = any(type_counts[column, name] for name in ("integer", "float", "boolean"))
    return has_numbers and type_counts[column, "text"] > 0


def find_order_dependent_columns(
    settings: ReadSettings, categories: dict[str, CategoryOrder]
) -> list[str]:
    """Return the categorical columns on whose list of categories an expression may depend."""
    if not categories:
        return []
    variables = [settings.formula.variables[index] for index in settings.formula.needed_variables]
    if settings.subset:
        variables.append(settings.subset)
    return [
        column
        for variable in variables
        for column in variable.columns
        if column in categories and may_depend_on_categories(variable, categories[column].ordered)
    ]


def reorder_all_levels(formula: Formula, summary: ChunkSummary) -> VariableTypes:
    """Return the variables' types, with categorical columns' levels in the order of all chunks."""
    assert summary.variable_types is not None
    ordered_levels = {
        variable_index: reorder_variable_levels(formula, summary, variable_index, levels)
        for variable_index, levels in summary.variable_types.levels.items()
    }
    categories = dict(summary.variable_types.categories)
    for column in categories.keys() & summary.category_orders.keys():
        order = summary.category_orders[column]
        names = order.find_unique_order() or sort_levels(order.names)
        categories[column] = (names, order.ordered)
    return replace(summary.variable_types, levels=ordered_levels, categories=categories)


def reorder_variable_levels(
    formula: Formula, summary: ChunkSummary, variable_index: int, levels: Levels
) -> Levels:
    """Return a variable's levels, in the order of all chunks if it is a categorical column."""
    variable = formula.variables[variable_index]
    is_column = not variable.is_expression or is_plain_factor(variable)
    order = summary.category_orders.get(variable.columns[0]) if is_column else None
    return order.reorder_levels(levels) if order else levels


def _parse_number(level: object) -> float | None:
    """Return the number that a level reads as, or None if it is not one."""
    try:
        return float(str(level))
    except ValueError:
        return None


def _mostly_numbers_error(variable: Variable, level_names: list[object]) -> InputError:
    """Return the error for a numeric column in which a few stray values made some chunks text."""
    examples = [level for level in level_names if _parse_number(level) is None] or level_names
    return InputError(
        f"{variable.label!r} is mostly numbers, but text in some chunks, with values such as "
        f"{quote_items(examples, 5)}. Convert it with pd.to_numeric, or with read_csv's decimal=, "
        f"thousands= or na_values=, or write C({variable.code}) if it is a factor."
    )


def _check_numbers_keep_their_text(column: str, values: list[object]) -> None:
    """Raise an error if a text such as '007' cannot be recovered from the number that it reads as.

    A chunk that was read as numbers has lost the difference between '007' and '7'. Words that
    Python reads as numbers, such as 'Infinity', are let through.
    """
    unrecoverable = []
    for text in dict.fromkeys(value for value in values if isinstance(value, str)):
        number = _parse_number(text)
        if number is not None and _level_as_text(number) != text and not text.isalpha():
            unrecoverable.append(text)
    if unrecoverable:
        raise InputError(
            f"{column!r} is text in some chunks and numbers in others, where values such as "
            f"{quote_items(unrecoverable, 5)} have lost their spelling. "
            f"{_ONE_TYPE_ADVICE}{{{column!r}: str}}."
        )


def check_types_agree(settings: ReadSettings, summary: ChunkSummary) -> None:
    """Raise an error if a variable is numeric in some chunks and a factor in others."""
    types = summary.variable_types
    assert types is not None
    for variable_index in types.widths.keys() & types.levels.keys():
        label = settings.formula.variables[variable_index].label
        raise InputError(
            f"{label!r} is numeric in some chunks and a factor in others, with the levels "
            f"{quote_items(types.levels[variable_index].names, 5)}. {_ONE_TYPE_ADVICE}."
        )
