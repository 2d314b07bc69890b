"""From a frame to the rows of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.row_arguments import read_weights
from stepformula.data.response import RawResponse, Response, numeric_response, one_column
from stepformula.data.rows import Rows
from stepformula.formula.design.contrasts import FactorCoding
from stepformula.formula.design.design import Categories, Design, build_design
from stepformula.formula.evaluate.evaluation import Evaluation, RowCounts, TransformState
from stepformula.formula.formula import Formula
from stepformula.formula.values.decoding import decode_column
from stepformula.formula.values.level_checks import check_levels
from stepformula.formula.values.levels import FactorValues, Levels
from stepformula.formula.values.misleading_levels import (
    check_categorical,
    check_classes,
    check_stratum,
)


@dataclass
class VariableTypes:
    """What the variables turned out to be."""

    widths: dict[int, int]
    levels: dict[int, Levels]
    response_levels: list[Any] | None
    categories: Categories
    strata: dict[int, list[Any]] = field(default_factory=dict)  # each variable's levels

    def design(self, formula: Formula, knowledge: TransformState, rows: int) -> Design:
        """The design, once these are the types found in all rows."""
        for v, levels in self.levels.items():
            variable = formula.variables[v]
            if levels.explicit and variable.source is None:
                check_categorical(variable, levels)
            check_levels(levels, variable.label, variable.code)
        for v, names in self.strata.items():
            check_stratum(formula.variables[v], names)
        if self.response_levels is not None:
            check_classes(formula.variables[formula.response], self.response_levels)
        design = build_design(formula, self.widths, self.levels, rows)
        design.transform_states, design.response_levels = knowledge, self.response_levels
        design.categories = self.categories
        for v, names in self.strata.items():  # a factor without columns
            design.codings[v] = FactorCoding(names, np.empty((len(names), 0)), [], None, [])
        return design


class Reading:
    """One frame on its way to `Rows`."""

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        whole: pd.DataFrame,
        weights: Any,
        counts: Any,
        subset: Bools | None = None,
    ) -> None:
        """`frame` has the formula's columns, and `whole` any that the weights name."""
        self._formula, self._frame, self._subset = formula, frame, subset
        self._weights = read_weights(weights, whole, "weights", subset)
        self.counts = read_weights(counts, whole, "freq_weights", subset)
        given = [values > 0 for values in (self._weights, self.counts) if values is not None]
        given += [] if subset is None else [subset]
        offered = np.all(given, axis=0) if given else None
        self.evaluation = Evaluation(formula, formula.needed_variables, frame, offered)

    def row_counts(self) -> RowCounts:
        """How many rows there are, and why some are not used."""
        found = self.evaluation.count_rows()
        unselected = 0 if self._subset is None else int(np.count_nonzero(~self._subset))
        return replace(found, weightless=found.weightless - unselected, unselected=unselected)

    def finish(
        self, read_response: Callable[[RawResponse], Response] = numeric_response
    ) -> tuple[Rows, VariableTypes]:
        """The rows in use and the types of their variables, once all are evaluated."""
        formula, evaluation = self._formula, self.evaluation
        positions = None if evaluation.keep.all() else np.flatnonzero(evaluation.keep)
        subject = f"The response {formula.variables[formula.response].label!r}"
        extras, left = strata_of(formula, evaluation), evaluation.values[formula.response]
        raw = RawResponse(formula, left, positions, subject, extras.get("strata"), self._unordered)
        response = read_response(raw)
        if response.informative is not None:
            positions = np.flatnonzero(evaluation.keep & response.informative)
        values, found = {}, VariableTypes({}, {}, response.levels, self._categories())
        for v in formula.variables_of(formula.usable_terms):
            value = evaluation.values[v]
            if isinstance(value, FactorValues):
                values[v], found.levels[v] = value.drop_unused_levels(positions, self.counts)
            else:
                values[v], found.widths[v] = value, 1 if value.ndim == 1 else value.shape[1]
        for v in formula.strata:
            values[v], levels = _factor(evaluation, v).drop_unused_levels(positions)
            found.strata[v] = levels.names
        values.setdefault(formula.response, response.values)
        extras |= response.extras
        given = offset_of(formula, evaluation), self._weights, self.counts, extras
        return Rows(self._frame, values, positions, response.values, *given), found

    @property
    def _unordered(self) -> bool:
        response = self._formula.variables[self._formula.response]
        columns = self.evaluation.columns
        if response.source is not None or columns.numeric_view(response.columns[0]) is not None:
            return False
        dtype = columns[response.columns[0]].dtype
        return isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered

    def _categories(self) -> Categories:
        found = {}
        for variable in (self._formula.variables[v] for v in self._formula.needed_variables):
            for name in variable.columns if variable.source else ():
                column = self.evaluation.columns[name]
                if isinstance(column.dtype, pd.CategoricalDtype) and (
                    column.dtype.ordered or variable.uses_category_order
                ):
                    dtype = decode_column(column).dtype
                    found[name] = dtype.categories.tolist(), bool(dtype.ordered)
        return found


def strata_of(formula: Formula, evaluation: Evaluation) -> dict[str, Ints]:
    """The extra "strata", with a code for each combination of levels, if the formula has any."""
    if not formula.strata:
        return {}
    codes = np.zeros(len(evaluation.keep), np.intp)
    for factor in (_factor(evaluation, v) for v in formula.strata):
        codes = pd.factorize(codes * (len(factor.levels.names) + 1) + factor.codes + 1)[0]
    return {"strata": codes}


def _factor(evaluation: Evaluation, variable: int) -> FactorValues:
    values = evaluation.values[variable]
    assert isinstance(values, FactorValues)
    return values


def offset_of(formula: Formula, evaluation: Evaluation) -> Floats | None:
    parts = [
        one_column(evaluation.values[v], f"The offset {formula.variables[v].label!r}")
        for v in formula.offsets
    ]
    return np.sum(parts, axis=0, dtype=float) if parts else None
