"""Evaluating all variables of a formula on one table, and finding its complete rows.

A row is dropped if any variable is missing in it. A stateful transform, such as `center(x)`,
estimates something from the data, and must be fitted on the rows that remain. So:

1. Plain columns are read, and their missing rows are dropped.
2. Each *pending* expression, one that has no values yet, is evaluated. If it reaches a transform
   that is not fitted, it stays pending, but the rows where it is sure to be missing are dropped.
3. Those transforms are fitted on the remaining rows, and step 2 is repeated.

Under missing="indicator" a missing predictor drops no row. Its values stay missing here, and are
coded later, by `formula/values/missing_indicators.py`.
"""

import ast
import math
from functools import reduce

import numpy as np
import pandas as pd

from stepformula.core.adjacent_columns import column_sums
from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError
from stepformula.formula.evaluate import expressions
from stepformula.formula.evaluate.missing_patterns import PatternCounts, count_patterns
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.evaluate.transform_calls import UnfittedTransform, fit_transform
from stepformula.formula.formula import Formula
from stepformula.formula.transforms.catalogue import FittedTransform
from stepformula.formula.transforms.centring import STATISTICS, Statistic
from stepformula.formula.values.columns import VariableValues, is_missing_by_row, read_column
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import TableColumns
from stepformula.formula.variables import Variable

# The fitted transforms, by the variable's position in the formula and then the transform's in it.
TransformState = dict[int, dict[int, FittedTransform]]


class Evaluation:
    """The values of some variables on one table, and the rows where they all have a value.

    Plain columns are read at once. Expressions are evaluated by `fit_transforms`, or by
    `evaluate_pending` if the transforms are fitted elsewhere.

    Parameters
    ----------
    formula
        The parsed formula.
    variables
        The variables to evaluate, as positions in `formula.variables`.
    frame
        The table.
    eligible : shape (n_rows,) or None
        The rows that are in the subset and have a positive weight. None means all rows.

    Attributes
    ----------
    columns
        The table's columns by name.
    eligible : shape (n_rows,)
        The rows that are in the subset and have a positive weight.
    keep : shape (n_rows,)
        The eligible rows that have not been dropped.
    values
        The values of each evaluated variable in all rows, by its position.
    checksums
        The sum of each variable that is a plain column, by its position; 0 for a factor. It is not
        finite if a value is missing or infinite, so a column with a finite sum needs no other
        check.
    """

    def __init__(
        self, formula: Formula, variables: list[int], frame: pd.DataFrame, eligible: Bools | None
    ) -> None:
        self._formula = formula
        self.columns = TableColumns(frame)
        self._index = frame.index
        self.eligible = np.ones(len(frame), bool) if eligible is None else eligible
        self.keep = self.eligible.copy()
        self.values: dict[int, VariableValues] = {}
        self.checksums: dict[int, float] = {}
        # These four hold rows, by the name of the column, expression or function at fault.
        self._causes: dict[str, Bools] = {}
        self._indicated: dict[str, Bools] = {}
        self._infinite: dict[str, Bools] = {}
        self._doubtful_fills: dict[str, Bools] = {}
        self._dropped_by_variable: dict[int, Bools] = {}

        wanted = {position: formula.variables[position] for position in variables}
        plain = {position: v for position, v in wanted.items() if not v.is_expression}
        self._read_plain_columns(plain)
        # Expressions with transforms come last, when the others have dropped their rows.
        self._pending = [position for position in variables if position not in plain]
        self._pending.sort(key=lambda position: bool(formula.variables[position].stateful))

    def _read_plain_columns(self, variables: dict[int, Variable]) -> None:
        """Read the variables that are columns, and drop the rows where they are missing."""
        for position, variable in variables.items():
            name = variable.columns[0]
            view = self.columns.numeric_view(name)
            self.values[position] = read_column(self.columns[name], name) if view is None else view

        numeric = {
            v: values for v, values in self.values.items() if not isinstance(values, FactorValues)
        }
        sums = dict(zip(numeric, column_sums(list(numeric.values()))))
        for position in variables:
            values = self.values[position]
            self.checksums[position] = sums[position] if position in sums else _checksum(values)
            self._screen(position, values, self.checksums[position])

    def _screen(self, position: int, values: VariableValues, checksum: float) -> None:
        """Note the rows where a variable is missing or infinite, and drop the former if need be."""
        if math.isfinite(checksum):
            return
        variable = self._formula.variables[position]
        if not isinstance(values, FactorValues):
            infinite = np.isinf(values).reshape(len(values), -1).any(axis=1)
            self._note_infinite(variable, np.asarray(infinite))

        missing = is_missing_by_row(values)
        if position in self._formula.indicated_variables:
            self._attribute_missing(variable, missing, self._indicated)
        else:
            self._drop(position, missing)

    def _drop(self, position: int, missing: Bools) -> None:
        """Drop the rows where the variable at this position is missing, and record the cause."""
        at_fault = self._attribute_missing(self._formula.variables[position], missing, self._causes)
        earlier = self._dropped_by_variable.get(position)
        self._dropped_by_variable[position] = at_fault if earlier is None else at_fault | earlier
        self.keep &= ~missing

    def _attribute_missing(
        self, variable: Variable, missing: Bools, rows_by_cause: dict[str, Bools]
    ) -> Bools:
        """Enter each missing row under the columns that are missing there, or else the variable.

        The rows that were entered are returned.
        """
        missing = missing & self.eligible
        if not missing.any():
            return missing
        causes = {}
        unexplained = missing
        if variable.is_expression:
            for name in variable.columns:
                causes[name] = missing & self.columns[name].isna().to_numpy()
                unexplained = unexplained & ~causes[name]
        if variable.stateful:  # a transform may be missing only because its row was dropped
            unexplained = unexplained & self.keep
        # A grouping variable is an expression whose label is its column's name.
        causes[variable.label] = unexplained | causes.get(variable.label, False)

        for label, rows in causes.items():
            if rows.any():
                rows_by_cause[label] = rows | rows_by_cause.get(label, False)
        return reduce(np.logical_or, causes.values())

    def _note_infinite(self, variable: Variable, rows: Bools) -> None:
        """Record infinite rows under the columns that are infinite there, and then the variable."""
        if not rows.any():
            return
        for name in variable.columns:
            if self.columns[name].dtype.kind == "f":
                is_infinite = np.isinf(self.columns[name].to_numpy(dtype=float, na_value=np.nan))
                self._infinite[name] = (rows & is_infinite) | self._infinite.get(name, False)
        self._infinite[variable.label] = rows | self._infinite.get(variable.label, False)

    def evaluate_pending(self, state: TransformState) -> dict[int, UnfittedTransform]:
        """Evaluate the pending expressions with the fitted transforms in `state`.

        An infinite value in a row that is still in use is an error.

        Returns
        -------
        For each variable that stays pending, by its position, the transform that must be fitted
        first. The dict is empty if no row is left.
        """
        unfitted = {}
        for position in self._pending:
            variable = self._formula.variables[position]
            fitted = state.get(position, {})
            try:
                values = expressions.evaluate_expression(
                    variable, self.columns, self.keep, fitted, self._index, self._doubtful_fills
                )
            except UnfittedTransform as call:
                call.__traceback__ = None  # a reference cycle, which would keep the table alive
                unfitted[position] = call
                self._note_infinite(variable, call.infinite & call.present)
                if position not in self._formula.indicated_variables:
                    self._drop(position, self._predict_missing_rows(call, fitted))
            else:
                self.values[position] = values
                self._screen(position, values, _checksum(values))
        self._pending = list(unfitted)

        for label, rows in self._infinite.items():
            if (rows & self.keep).any():
                raise expressions.infinite_values_error(label)
        return unfitted if self.keep.any() else {}

    def _predict_missing_rows(
        self, call: UnfittedTransform, fitted: dict[int, FittedTransform]
    ) -> Bools:
        """Return the rows where a pending variable will be missing. No transform may use them.

        If the transform is the outermost call, these are the rows where an argument is missing.
        Otherwise the expression may fill some of them, as `ifelse(has, center(m), 0)` does. Then
        its transforms are fitted provisionally, and it is evaluated to see which.

        `call` is the call of the unfitted transform, and `call.present` marks the rows where its
        arguments have values. `fitted` holds the variable's earlier transforms.
        """
        variable = call.variable
        # In the variable's Python source, its transforms are named _learned0_, _learned1_, ...
        root = ast.parse(str(variable.source), mode="eval").body
        transform_name = f"_learned{call.position}_"
        is_outermost = isinstance(root, ast.Call) and getattr(root.func, "id", "") == transform_name
        if is_outermost and call.kind not in STATISTICS:  # mean(x) has a value even where x has not
            return ~call.present

        at_risk = ~call.present | expressions.find_missing_inputs(
            variable, self.columns, len(self.keep)
        )
        trial = dict(fitted)
        while (at_risk & self.keep).any():
            counts, args = call.training_data(self.keep, counts=None)
            try:
                if call.kind in STATISTICS and not len(counts):
                    trial[call.position] = Statistic(0.0)  # no rows to fit on, so a placeholder
                else:
                    trial[call.position] = fit_transform(
                        variable, call.position, counts, args, call.kwargs
                    )
                values = expressions.evaluate_expression(
                    variable, self.columns, self.keep, trial, self._index
                )
                return at_risk & is_missing_by_row(values)
            except UnfittedTransform as next_call:
                call = next_call
            except InputError:  # perhaps too few rows; a real fault recurs in the real fit
                break
        return at_risk

    def fit_transforms(self, counts: Floats | None) -> TransformState:
        """Evaluate all variables, and return their transforms as fitted on this table alone.

        `counts` holds every row's frequency weight, or is None.
        """
        state: TransformState = {}
        # Stop when no row is left: `RowCounts.check` explains that better than a failed transform.
        while self.keep.any():
            unfitted = self.evaluate_pending(state)
            if not unfitted:
                break
            for position, call in unfitted.items():
                frequencies, args = call.training_data(self.keep, counts)
                fitted = fit_transform(call.variable, call.position, frequencies, args, call.kwargs)
                state.setdefault(position, {})[call.position] = fitted
        return state

    def count_rows(self) -> RowCounts:
        """Count the rows, and those dropped for each cause.

        All ineligible rows are counted as `weightless`. The caller knows which of them `subset=`
        left out, and moves those to `unselected`.
        """
        n_rows = len(self.keep)
        n_eligible = int(np.count_nonzero(self.eligible))
        n_dropped = n_eligible - int(np.count_nonzero(self.keep))
        causes = {label: int(np.count_nonzero(rows)) for label, rows in self._causes.items()}
        return RowCounts(
            n_rows,
            weightless=n_rows - n_eligible,
            dropped=n_dropped,
            causes=causes,
            indicated=self._count_kept(self._indicated),
            doubtful_fills=self._count_kept(self._doubtful_fills),
        )

    def count_patterns(self) -> PatternCounts:
        """Count the dropped rows by the set of variables that they lack.

        An expression that was never evaluated, as no row was left, lacks what its columns lack.
        """
        n_rows = len(self.keep)
        unevaluated = {
            position: expressions.find_missing_inputs(
                self._formula.variables[position], self.columns, n_rows
            )
            for position in self._pending
        }
        return count_patterns(self._dropped_by_variable | unevaluated, self.eligible & ~self.keep)

    def _count_kept(self, rows_by_name: dict[str, Bools]) -> dict[str, int]:
        """Return how many of each name's rows have not been dropped, if any."""
        counts = {name: np.count_nonzero(rows & self.keep) for name, rows in rows_by_name.items()}
        return {name: int(count) for name, count in counts.items() if count}


def _checksum(values: VariableValues) -> float:
    """Return, in one quick pass, a number that is not finite if a value is missing or infinite."""
    if isinstance(values, FactorValues):
        return np.nan if len(values.codes) and values.codes.min() < 0 else 0.0
    return float(np.einsum("i->", values.reshape(-1), dtype=float, casting="unsafe"))
