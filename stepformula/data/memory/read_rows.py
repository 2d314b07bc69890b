"""Evaluating a formula on one DataFrame, which may be a whole table or a chunk, to give `Rows`.

There are three steps:

1. `RowReader` reads the weights and the plain columns.
2. The caller evaluates the expressions through its `evaluation`. This step is the caller's because
   a transform such as center() is fitted on the table itself, or else on all chunks together.
3. `RowReader.build_rows` returns the `Rows`, and the `VariableTypes` from which a design is built.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.row_arguments import read_weights
from stepformula.data.response import (
    RawResponse,
    Response,
    read_numeric_response,
    require_one_column,
)
from stepformula.data.rows import Rows
from stepformula.formula.design.contrasts import FactorCoding
from stepformula.formula.design.design import Categories, Design, build_design
from stepformula.formula.evaluate.evaluation import Evaluation, TransformState
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.values.decoding import decode_column
from stepformula.formula.values.level_checks import check_levels
from stepformula.formula.values.levels import FactorValues, Levels
from stepformula.formula.values.misleading_levels import (
    check_categorical,
    check_classes,
    check_strata_or_groups,
)
from stepformula.formula.values.missing_indicators import (
    ObservedMeans,
    add_indicator_column,
    add_missing_level,
    as_factor_if_all_missing,
    missing_level_label,
)


@dataclass
class VariableTypes:
    """Which variables are numeric and which are factors, as the rows in use show.

    Attributes
    ----------
    widths
        The number of columns of each numeric predictor, by its index among the formula's variables.
    levels
        The levels of each predictor that is a factor.
    response_levels
        The classes of a response that is coded 0, 1 and so on, or None for a numeric one.
    categories
        By column, the categories whose order an expression may use.
    strata
        The levels of each variable in strata(), and of each grouping variable of a mixed model.
    observed
        Under missing="indicator", the means of each numeric predictor where it has a value.
    """

    widths: dict[int, int]
    levels: dict[int, Levels]
    response_levels: list[Any] | None
    categories: Categories
    strata: dict[int, Levels] = field(default_factory=dict)
    observed: dict[int, ObservedMeans] = field(default_factory=dict)

    @property
    def fills(self) -> dict[int, Floats]:
        """The numbers that replace the missing values of each numeric predictor that has some."""
        return {
            variable: observed.means
            for variable, observed in self.observed.items()
            if observed.has_missing
        }

    def to_design(self, formula: Formula, transform_states: TransformState, n_rows: int) -> Design:
        """Check the levels and return the design. These types must be those of all the data.

        `transform_states` holds the fitted transforms, and `n_rows` is the number of rows in use.
        """
        self._check_all_levels(formula)
        design = build_design(formula, self.widths, self.levels, n_rows, self.fills)
        design.transform_states = transform_states
        design.response_levels = self.response_levels
        design.categories = self.categories

        # Strata and groups are coded as factors without columns, so that new data can be matched.
        for variable_index, levels in self.strata.items():
            names = list(levels.names)
            if levels.n_missing:
                names.append(missing_level_label(names))
            design.codings[variable_index] = FactorCoding(
                levels=names,
                reduced=np.empty((len(names), 0)),
                reduced_suffixes=[],
                full=None,
                full_suffixes=[],
                has_missing_level=levels.n_missing > 0,
            )
        return design

    def _check_all_levels(self, formula: Formula) -> None:
        """Warn or raise if the levels of a predictor, stratum or response look like a mistake."""
        for variable_index, levels in self.levels.items():
            variable = formula.variables[variable_index]
            is_categorical_column = levels.explicit and not variable.is_expression
            if is_categorical_column:
                check_categorical(variable, levels)
            check_levels(levels, variable.label, variable.code)
        for variable_index, levels in self.strata.items():
            check_strata_or_groups(formula.variables[variable_index], levels.names)
        if self.response_levels is not None:
            check_classes(formula.variables[formula.response], self.response_levels)


class RowReader:
    """Turns one DataFrame into `Rows`, in the three steps at the top of this module.

    Parameters
    ----------
    formula
        The parsed formula.
    frame
        The columns that the formula uses. The rows keep this frame.
    table
        The same rows with all columns, among which the weights may be named.
    weights, counts
        Precision and frequency weights, each a column's name, a value for each row, or None.
    subset
        Whether each row is selected by the option `subset`, or None if all are.

    Attributes
    ----------
    counts
        The frequency weight of every row of the frame, or None.
    evaluation
        The values of the variables, and the rows that have not been dropped so far.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        table: pd.DataFrame,
        weights: Any,
        counts: Any,
        subset: Bools | None = None,
    ) -> None:
        self._formula = formula
        self._frame = frame
        self._subset = subset
        self._weights = read_weights(weights, table, "weights", subset)
        self.counts = read_weights(counts, table, "freq_weights", subset)

        conditions = [values > 0 for values in (self._weights, self.counts) if values is not None]
        if subset is not None:
            conditions.append(subset)
        eligible = np.all(conditions, axis=0) if conditions else None
        self.evaluation = Evaluation(formula, formula.needed_variables, frame, eligible)

    def count_rows(self) -> RowCounts:
        """Return the number of rows, and the numbers that are left out for each reason."""
        counts = self.evaluation.count_rows()
        unselected = 0 if self._subset is None else int(np.count_nonzero(~self._subset))
        # The evaluation has counted the rows outside the subset among those of weight 0.
        return replace(counts, weightless=counts.weightless - unselected, unselected=unselected)

    def build_rows(
        self, read_response: Callable[[RawResponse], Response] = read_numeric_response
    ) -> tuple[Rows, VariableTypes]:
        """Return the rows and the types of their variables, once all variables are evaluated.

        `read_response` is the method by which the kind of model checks and codes its response.
        It may leave out further rows, such as those of a binomial response with no trials.
        """
        formula = self._formula
        is_complete = self.evaluation.keep
        positions = None if is_complete.all() else np.flatnonzero(is_complete)
        extras = strata_extras(formula, self.evaluation)  # further arrays with a value for each row

        raw_response = RawResponse(
            formula=formula,
            values=self.evaluation.values[formula.response],
            positions=positions,
            subject=f"The response {formula.variables[formula.response].label!r}",
            strata=extras.get("strata"),
            unordered=self._has_unordered_response(),
        )
        response = read_response(raw_response)
        if response.informative is not None:
            positions = np.flatnonzero(is_complete & response.informative)

        values, types = self._collect_variables(positions, response.levels)
        values.setdefault(formula.response, response.values)
        rows = Rows(
            frame=self._frame,
            values=values,
            positions=positions,
            response=response.values,
            offset=sum_offsets(formula, self.evaluation),
            weights=self._weights,
            counts=self.counts,
            extras=extras | dict(response.extras),
        )
        return rows, types

    def _collect_variables(
        self, positions: Ints | None, response_levels: list[Any] | None
    ) -> tuple[dict[int, Floats], VariableTypes]:
        """Return the numbers or level codes of each predictor and stratum, and their types.

        `positions` are the rows in use, or None for all. A factor keeps only the levels that occur
        in those rows, and is coded anew.
        """
        formula = self._formula
        types = VariableTypes(
            widths={},
            levels={},
            response_levels=response_levels,
            categories=self._find_ordered_categories(),
        )
        values = {}
        predictors = [*formula.variables_of(formula.usable_terms), *formula.slope_variables]
        for variable_index in dict.fromkeys(predictors):
            evaluated = self.evaluation.values[variable_index]
            if formula.indicates_missing:
                evaluated = as_factor_if_all_missing(evaluated, positions)

            if isinstance(evaluated, FactorValues):
                factor = self._recode_factor(evaluated, positions)
                values[variable_index] = factor.codes
                types.levels[variable_index] = factor.levels
            else:
                values[variable_index] = evaluated
                types.widths[variable_index] = 1 if evaluated.ndim == 1 else evaluated.shape[1]

        for variable_index in [*formula.strata, *formula.grouping_variables]:
            stratum = _stratum_values(self.evaluation, variable_index)
            factor = self._recode_factor(stratum, positions)
            values[variable_index] = factor.codes
            types.strata[variable_index] = factor.levels

        if formula.indicates_missing:
            weights = self._combined_weights()
            for variable_index in types.widths:
                observed = ObservedMeans.compute(values[variable_index], positions, weights)
                types.observed[variable_index] = observed
            for variable_index, fills in types.fills.items():
                values[variable_index] = add_indicator_column(values[variable_index], fills)
        return values, types

    def _recode_factor(self, factor: FactorValues, positions: Ints | None) -> FactorValues:
        """Return a factor with only the levels in these rows, and one for any missing values."""
        if self._formula.indicates_missing:
            return add_missing_level(factor, positions, self.counts)
        return factor.drop_unused_levels(positions, self.counts)

    def _combined_weights(self) -> Floats | None:
        """Return every row's precision weight times its frequency, or None if it has neither."""
        given = [values for values in (self._weights, self.counts) if values is not None]
        return np.prod(given, axis=0) if given else None

    def _has_unordered_response(self) -> bool:
        """Return whether the response is a categorical column whose categories have no order."""
        response = self._formula.variables[self._formula.response]
        columns = self.evaluation.columns
        if response.source is not None or columns.numeric_view(response.columns[0]) is not None:
            return False
        dtype = columns[response.columns[0]].dtype
        return isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered

    def _find_ordered_categories(self) -> Categories:
        """Return the categories of each column whose order may matter to an expression.

        New data is given the same categories, so that size >= "medium" means the same there.
        """
        categories = {}
        for variable_index in self._formula.needed_variables:
            variable = self._formula.variables[variable_index]
            if not variable.is_expression:
                continue
            for name in variable.columns:
                column = self.evaluation.columns[name]
                is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
                if is_categorical and (column.dtype.ordered or variable.uses_category_order):
                    dtype = decode_column(column).dtype
                    categories[name] = (dtype.categories.tolist(), bool(dtype.ordered))
        return categories


def strata_extras(formula: Formula, evaluation: Evaluation) -> dict[str, Ints]:
    """Return {"strata": codes} for `Rows.extras`, or {} if the formula has no strata().

    Each combination of the levels of the variables in strata() gets a code of its own.
    """
    if not formula.strata:
        return {}
    codes = np.zeros(len(evaluation.keep), np.intp)
    for variable_index in formula.strata:
        factor = _stratum_values(evaluation, variable_index)
        # A missing level has the code -1, so a factor has one more code than levels.
        n_codes = len(factor.levels.names) + 1
        combinations = codes * n_codes + (factor.codes + 1)
        codes, _ = pd.factorize(combinations)
    return {"strata": codes}


def _stratum_values(evaluation: Evaluation, variable: int) -> FactorValues:
    """Return the values of a stratum or a grouping variable, which is always a factor."""
    values = evaluation.values[variable]
    assert isinstance(values, FactorValues)
    return values


def sum_offsets(formula: Formula, evaluation: Evaluation) -> Floats | None:
    """Return the sum of the formula's offsets in every row, or None if it has none."""
    offsets = []
    for variable_index in formula.offsets:
        subject = f"The offset {formula.variables[variable_index].label!r}"
        offsets.append(require_one_column(evaluation.values[variable_index], subject))
    return np.sum(offsets, axis=0, dtype=float) if offsets else None
