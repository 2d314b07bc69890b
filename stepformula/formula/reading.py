"""From a frame to the rows of a fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError, listing
from stepformula.formula.columns import Values
from stepformula.formula.design import Categories, Design, build_design
from stepformula.formula.evaluation import Evaluation, Knowledge
from stepformula.formula.formula import Formula
from stepformula.formula.levels import Factor, Levels, check_levels
from stepformula.formula.rows import Rows
from stepformula.formula.variables import Variable
from stepformula.formula.weights import read_weights


@dataclass
class VariableTypes:
    """What the variables turned out to be."""

    widths: dict[int, int]
    levels: dict[int, Levels]
    response_levels: list[Any] | None
    categories: Categories

    def design(self, formula: Formula, knowledge: Knowledge, rows: int) -> Design:
        """Once these are the findings of all rows."""
        for v, levels in self.levels.items():
            check_levels(levels, formula.variables[v].label, formula.variables[v].code)
        design = build_design(formula, self.widths, self.levels, rows)
        design.knowledge, design.response_levels = knowledge, self.response_levels
        design.categories = self.categories
        return design


class Reading:
    """One frame on its way to `Rows`."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, whole: pd.DataFrame, weights: Any, counts: Any
    ) -> None:
        """`frame` has the formula's columns, and `whole` any that the weights name."""
        self._formula, self._frame = formula, frame
        self._weights = read_weights(weights, whole, "weights")
        self.counts = read_weights(counts, whole, "freq_weights")
        given = [values > 0 for values in (self._weights, self.counts) if values is not None]
        offered = np.all(given, axis=0) if given else None
        self.evaluation = Evaluation(formula, formula.needed, frame, offered)

    def finish(self, binary: bool = False) -> tuple[Rows, VariableTypes]:
        """Once all is evaluated. `binary` admits a response of two levels."""
        formula, evaluation = self._formula, self.evaluation
        positions = None if evaluation.keep.all() else np.flatnonzero(evaluation.keep)
        values, found = {}, VariableTypes({}, {}, None, self._categories())
        for v in formula.variables_of(formula.usable):
            value = evaluation.values[v]
            if isinstance(value, Factor):
                values[v], found.levels[v] = value.observed(positions, self.counts)
            else:
                values[v], found.widths[v] = value, 1 if value.ndim == 1 else value.shape[1]
        variable, response = (
            formula.variables[formula.response],
            evaluation.values[formula.response],
        )
        if isinstance(response, Factor):
            found.response_levels = _two_levels(response, positions, variable, binary)
        numbers = _response(response, variable, found.response_levels)
        values.setdefault(formula.response, numbers)
        offset = offset_of(formula, evaluation)
        return Rows(
            self._frame, values, positions, numbers, offset, self._weights, self.counts
        ), found

    def _categories(self) -> Categories:
        found = {}
        for variable in (self._formula.variables[v] for v in self._formula.needed):
            for name in variable.columns if variable.source else ():
                dtype = self.evaluation.columns[name].dtype
                if isinstance(dtype, pd.CategoricalDtype) and (
                    dtype.ordered or ".cat." in str(variable.source)
                ):
                    found[name] = dtype.categories.tolist(), bool(dtype.ordered)
        return found


def _two_levels(whole: Factor, rows: Ints | None, variable: Variable, binary: bool) -> list[Any]:
    factor = whole.observed(rows)
    names = factor.levels.names
    if all(isinstance(name, bool) for name in names):
        return [False, True]
    if binary and len(names) == 2:
        check_levels(replace(factor.levels, explicit=True), variable.label, variable.code)
        return names
    if len(names) == 1:
        raise constant_response(variable.label)
    if binary:
        raise InputError(
            f"The response {variable.label!r} has {len(names)} levels, {listing(names)}, but a "
            f"binomial model needs two. Name the event, as in I({variable.code} == {names[-1]!r})."
        )
    # From all rows: the cell that made the column text, such as a unit, may be in a dropped one.
    every = pd.Series(whole.levels.names, dtype=object)
    odd = every[pd.to_numeric(every.astype(str), errors="coerce").isna()].tolist()
    remedy = "Convert it with pd.to_numeric, or with read_csv's decimal=, thousands= or na_values=."
    if len(odd) == len(every) and not any(char.isdigit() for name in odd for char in str(name)):
        event = f"I({variable.code} == {names[-1]!r})"
        remedy = f"There is no multinomial model: name one event, as in {event}."
    if len(names) == 2:
        event = f"I({variable.code} == {names[1]!r})"
        remedy = f"Pass family='binomial', or model it as 0 and 1 with {event}."
    raise InputError(
        f"The response {variable.label!r} is text or categorical, with values such as "
        f"{listing(odd or names, 5)}, but this model needs numbers. {remedy}"
    )


def constant_response(label: str) -> InputError:
    return InputError(
        f"The response {label!r} is constant in the rows used, so there is nothing to explain."
    )


def _response(values: Values, variable: Variable, levels: list[Any] | None) -> Floats:
    if isinstance(values, Factor) and levels is not None:
        return values.coded_as(levels).astype(float)
    return one_column(values, f"The response {variable.label!r}")


def one_column(values: Values, what: str) -> Floats:
    if isinstance(values, Factor) or values.ndim != 1:
        raise InputError(f"{what} must be one column of numbers.")
    return values


def offset_of(formula: Formula, evaluation: Evaluation) -> Floats | None:
    parts = [
        one_column(evaluation.values[v], f"The offset {formula.variables[v].label!r}")
        for v in formula.offsets
    ]
    return np.sum(parts, axis=0, dtype=float) if parts else None
