"""Columns whose type differs between chunks, as happens when each chunk's is guessed anew."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.categories import (
    CategoryOrder,
    is_plain_factor,
    may_use_order,
    with_categories,
)
from stepformula.data.parts import ChunkSummary, Plan
from stepformula.errors import InputError, listing
from stepformula.formula.formula import Formula
from stepformula.formula.levels import Levels, common_spelling, in_order
from stepformula.formula.reading import VariableTypes
from stepformula.formula.variables import Variable

_TYPES = {
    "integer": "integer",
    "floating": "float",
    "mixed-integer-float": "float",
    "decimal": "float",
    "boolean": "boolean",
    "string": "text",
    "mixed": "text",
    "mixed-integer": "text",
}
_SEES_INTEGERS = re.compile(r"\b(C|Categorical)\(|\.astype\(")
_ONE_TYPE = "Give it one type in all chunks, as with read_csv's dtype="


def types_in(columns: dict[str, pd.Series]) -> Counter[tuple[str, str]]:
    """The rows of one chunk, by column and type."""
    return Counter({(name, _type_of(series)): len(series) for name, series in columns.items()})


def _type_of(series: pd.Series) -> str:
    if series.dtype.kind in "iu":  # nullable integers stay integers among any number of gaps
        return "integer"
    if series.array[:1].isna()[0] and series.isna().all():
        return "empty"
    values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    return _TYPES.get(pd.api.types.infer_dtype(values, skipna=True), "other")


def cast(frame: pd.DataFrame, casts: dict[str, Any]) -> pd.DataFrame:
    """A chunk with the types that its columns would have if all rows were read at once."""
    frame = frame.copy(deep=False) if casts else frame
    for label in (label for label in frame.columns.tolist() if str(label) in casts):
        if isinstance(casts[str(label)], pd.CategoricalDtype):
            frame[label] = with_categories(frame[label], casts[str(label)])
        elif casts[str(label)] == "float":
            frame[label] = frame[label].to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, names = pd.factorize(frame[label])
            _check_spelling(str(label), names.tolist())
            spelled = map(common_spelling(["", 0]), names.tolist())
            frame[label] = np.array([*spelled, None], dtype=object)[codes]
    return frame


def casts_needed(plan: Plan, whole: ChunkSummary) -> dict[str, Any]:
    """The columns that were misread in some chunks, and the type that each should have had."""
    formula, types = plan.formula, whole.types
    casts: dict[str, Any] = {}
    for v in formula.needed:
        variable = formula.variables[v]
        levels = whole.found.levels.get(v) if whole.found else None
        names = [] if levels is None else levels.names
        # Levels are brought to one spelling as they merge, so C(x) is right as it stands.
        merges = is_plain_factor(variable)
        for name in variable.columns:
            text, integers, floats, booleans = (
                types[name, kind] for kind in ("text", "integer", "float", "boolean")
            )
            if text and integers + floats + booleans:
                if variable.source is None and integers + floats > text and names:
                    raise _mostly_numbers(variable, names)
                if variable.source is None or merges:
                    _check_spelling(name, names)
                if not merges:
                    casts[name] = "text"
            elif integers and floats + types[name, "empty"] and not merges:
                spelled = any(isinstance(level, str) for level in names)
                if spelled and _SEES_INTEGERS.search(variable.source or ""):  # "1" is not "1.0"
                    casts[name] = "float"
    for name in plan.subset.columns if plan.subset else ():
        if types[name, "text"] and any(
            types[name, kind] for kind in ("integer", "float", "boolean")
        ):
            casts[name] = "text"
    for name in read_by_order(plan, whole.categories):
        order = whole.categories[name]
        if order.differs or order.rows < sum(n for key, n in types.items() if key[0] == name):
            casts[name] = order.common_type(name)
    return {name: kind for name, kind in casts.items() if name not in plan.casts}


def read_by_order(plan: Plan, categories: dict[str, CategoryOrder]) -> list[str]:
    """The categorical columns whose list of categories an expression may depend on."""
    variables = [plan.formula.variables[v] for v in plan.formula.needed if categories]
    return [
        name
        for variable in filter(None, [*variables, plan.subset])
        for name in variable.columns
        if name in categories and may_use_order(variable, categories[name].ordered)
    ]


def in_common_order(formula: Formula, whole: ChunkSummary) -> VariableTypes:
    """What the variables are, with categorical columns' levels in the order of all chunks."""
    assert whole.found is not None
    levels = {
        v: in_order_of_chunks(formula, whole, v, own) for v, own in whole.found.levels.items()
    }
    categories = dict(whole.found.categories)
    for name in categories.keys() & whole.categories.keys():
        order = whole.categories[name]
        categories[name] = order.agreed() or in_order(order.names), order.ordered
    return replace(whole.found, levels=levels, categories=categories)


def in_order_of_chunks(formula: Formula, whole: ChunkSummary, v: int, levels: Levels) -> Levels:
    """A variable's levels, in the order of all chunks if it is a categorical column."""
    variable = formula.variables[v]
    plain = variable.source is None or is_plain_factor(variable)
    order = whole.categories.get(variable.columns[0]) if plain else None
    return order.arranged(levels) if order else levels


def _number(name: object) -> float | None:
    try:
        return float(str(name))
    except ValueError:
        return None


def _mostly_numbers(variable: Variable, names: list[object]) -> InputError:
    odd = [name for name in names if _number(name) is None] or names
    return InputError(
        f"{variable.label!r} is mostly numbers, but text in some chunks, with values such as "
        f"{listing(odd, 5)}. Convert it with pd.to_numeric, or with read_csv's decimal=, "
        f"thousands= or na_values=, or write C({variable.code}) if it is a factor."
    )


def _check_spelling(column: str, names: list[object]) -> None:
    """A chunk that was read as numbers has lost the difference between '007' and '7'."""
    spell = common_spelling(["", 0])
    numbers = {name: _number(name) for name in names if isinstance(name, str)}
    lost = [
        name
        for name, number in numbers.items()
        if number is not None and spell(number) != name and not name.isalpha()
    ]
    if lost:
        raise InputError(
            f"{column!r} is text in some chunks and numbers in others, where values such as "
            f"{listing(lost, 5)} have lost their spelling. {_ONE_TYPE}{{{column!r}: str}}."
        )


def check_agreement(plan: Plan, whole: ChunkSummary) -> None:
    assert whole.found is not None
    for v in whole.found.widths.keys() & whole.found.levels.keys():
        raise InputError(
            f"{plan.formula.variables[v].label!r} is numeric in some chunks and a factor in "
            f"others, with the levels {listing(whole.found.levels[v].names, 5)}. {_ONE_TYPE}."
        )
