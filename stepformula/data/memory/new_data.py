"""New rows, read under the fitted levels, centres and knots."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.intake import as_frame, columns_by_name, select_columns
from stepformula.data.memory.read_rows import offset_of, strata_of
from stepformula.data.response import one_column
from stepformula.data.rows import Rows
from stepformula.errors import InputError, did_you_mean, format_count, quote_items, warn
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import Evaluation, RowCounts
from stepformula.formula.evaluate.expressions import depends_on_other_rows
from stepformula.formula.formula import Formula
from stepformula.formula.values.columns import VariableValues, read_factor
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import column_labels
from stepformula.formula.values.unlisted_levels import UnlistedLevels, find_unlisted_rows
from stepformula.formula.variables import Variable

UNSEEN = ("raise", "average", "nan")


@dataclass
class NewRows(Rows):
    """The rows of new data that can be predicted. An unseen level's code follows the last level's.

    Attributes
    ----------
    unseen : dict
        For each variable that has a level which the fit never saw: the frame's rows that have one.
    unseen_levels : dict
        For the label of each of those variables: the levels themselves.
    """

    unseen: dict[int, Bools] = field(default_factory=dict)
    unseen_levels: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def has_unseen(self) -> Bools:
        """Whether each row of the frame has a level that the fit never saw."""
        found = np.zeros(len(self.frame), bool)
        for of_variable in self.unseen.values():
            found |= of_variable
        return found

    def describe_unseen(self) -> str:
        """The unseen levels in words, as in "'a' has 's'; 'b' has 'u', 'v'"."""
        levels = self.unseen_levels
        return "; ".join(f"{label!r} has {quote_items(levels[label], 5)}" for label in levels)


def check_unseen(unseen: Any) -> None:
    """Refuse anything but the three ways to treat a level that the fit never saw."""
    if not isinstance(unseen, str) or unseen not in UNSEEN:
        # By its spelling alone, "mean" would be taken for "nan".
        hint = did_you_mean("average" if unseen == "mean" else unseen, UNSEEN)
        raise InputError(f"unseen: expected one of {quote_items(UNSEEN)}, not {unseen!r}.{hint}")


def unseen_remedy(unseen: str | None) -> str:
    """What to do about an unseen level. None is for a caller that has no option `unseen`."""
    if unseen is None:
        return "Recode or drop those rows."
    return (
        "Recode those rows, or pass unseen='average' to predict them as the average over the "
        "fitted levels, or unseen='nan' to get NaN for them."
    )


def as_new_frame(data: Any, argument: str) -> pd.DataFrame:
    """New data as a DataFrame. A Series is taken for one row."""
    return data.to_frame().T if isinstance(data, pd.Series) else as_frame(data, argument)


def read_new(
    design: Design,
    frame: pd.DataFrame,
    variables: list[int],
    argument: str,
    offsets: bool = True,
    response: bool = False,
    unseen: str | None = None,
) -> NewRows:
    """Read the complete rows of new data, under the fitted levels, centres and knots.

    Parameters
    ----------
    design : Design
        The design of the fit.
    frame : DataFrame
        The new data.
    variables : list of int
        The variables to read, besides the offsets and the response.
    argument : str
        The name under which the user gave the data, for messages.
    offsets, response : bool
        Whether to read the offsets, and the response with its strata.
    unseen : {"raise", "average", "nan"}, optional
        A row with a level that the fit never saw is an error, is kept, or is left out. None is
        as "raise", for a caller that does not offer the choice.
    """
    formula = design.formula
    extra = formula.offsets * offsets + [formula.response, *formula.strata] * response
    wanted = list(dict.fromkeys(variables + extra))
    formula = _with_outside_values(formula, wanted, frame, argument)
    reader = _Reader(design, formula, frame, argument, unseen)
    reader.require_columns(wanted)
    evaluation = reader.evaluate(variables, extra)
    if not reader.keep.any():
        return NewRows(frame, {}, np.empty(0, dtype=np.intp))
    rows = reader.rows(variables)
    if offsets:
        rows.offset = offset_of(formula, evaluation)
    if response:
        rows.extras |= strata_of(formula, evaluation)
        rows.response = reader.response(evaluation.values[formula.response])
    return rows


class _Reader:
    """Evaluates a fit's variables on one table of new data, and codes them as the fit did."""

    def __init__(
        self,
        design: Design,
        formula: Formula,
        frame: pd.DataFrame,
        argument: str,
        unseen: str | None,
    ) -> None:
        self._design = design
        self._formula = formula
        self._frame = frame
        self._argument = argument
        self._unseen = unseen
        self._allows_unseen = unseen in ("average", "nan")
        self._values: dict[int, VariableValues] = {}
        self._unlisted: dict[int, Bools] = {}  # the rows whose level an expression refused
        self.keep = np.ones(len(frame), bool)  # the rows that are complete

    def require_columns(self, variables: list[int]) -> None:
        """Refuse a table that lacks a column of these variables."""
        names = self._formula.columns_of(variables)
        labels = column_labels(select_columns(self._frame, names).columns, self._argument)
        if lacking := [name for name in names if name not in labels]:
            hint = did_you_mean(lacking[0], sorted(set(map(str, self._frame.columns)) - set(names)))
            raise InputError(
                f"{self._argument}: the model needs {quote_items(lacking)}, which it lacks.{hint}"
            )

    def evaluate(self, variables: list[int], extra: list[int]) -> Evaluation:
        """Evaluate the model's variables, and return an evaluation that has the `extra` ones."""
        try:
            return self._evaluate(list(dict.fromkeys(variables + extra)))
        except InputError as error:
            if find_unlisted_rows(error) is None:
                raise
            if not self._allows_unseen:
                raise InputError(f"{error} {unseen_remedy(self._unseen)}") from None
        for variable in variables:
            self._evaluate_without_unlisted(variable)
        return self._evaluate(extra)

    def _evaluate(self, variables: list[int], unlisted: Bools | None = None) -> Evaluation:
        """Evaluate some variables together, with their columns blank in the `unlisted` rows."""
        needed = select_columns(self._frame, self._formula.columns_of(variables))
        if unlisted is not None:
            needed = needed.mask(np.broadcast_to(unlisted[:, None], needed.shape))
        needed = _with_fitted_categories(self._design, needed, self._argument)
        evaluation = Evaluation(self._formula, variables, needed, None)
        if evaluation.keep.any():  # a column of gaps alone has no type to compute with
            evaluation.evaluate_pending(self._design.transform_states)
        counts = evaluation.count_rows()
        counts.warn_of_doubtful_fills()
        self._warn_of_rows_outside_bins(counts, variables)
        self._values |= evaluation.values
        self.keep &= evaluation.keep if unlisted is None else evaluation.keep | unlisted
        return evaluation

    def _evaluate_without_unlisted(self, variable: int) -> None:
        """Evaluate one variable in the rows whose levels it knows, and note the others."""
        unlisted = None
        while True:
            try:
                self._evaluate([variable], unlisted)
                break
            except InputError as error:
                refused = find_unlisted_rows(error)
                if refused is None or (unlisted is not None and unlisted[refused].all()):
                    raise
                unlisted = refused if unlisted is None else unlisted | refused
        if unlisted is not None:
            self._unlisted[variable] = unlisted

    def _warn_of_rows_outside_bins(self, counts: RowCounts, variables: list[int]) -> None:
        """Warn of values outside the bins, which give NaN although the data has no gap there."""
        binned = [self._formula.variables[v] for v in variables]
        for variable in filter(_makes_bins, binned):
            if count := counts.causes.get(variable.label):
                warn(
                    f"{self._argument}: {variable.label!r} has no value in "
                    f"{format_count(count, 'row')} outside the fitted bins, so there is no "
                    "prediction for them. Clip the column to the fitted range, or refit with "
                    "outer edges of -np.inf and np.inf."
                )

    def rows(self, variables: list[int]) -> NewRows:
        """The rows to predict, with the variables' values as the fit has them."""
        rows = NewRows(self._frame, {})
        for variable in variables:
            label = self._formula.variables[variable].label
            if variable in self._design.codings:
                rows.values[variable], unseen, names = self._codes(variable)
            else:
                rows.values[variable] = self._numbers(variable)
                unseen = np.zeros(len(self.keep), bool)
                names = []
            if variable in self._unlisted:
                unseen |= self._unlisted[variable] & self.keep
                names += self._cells(variable, self._unlisted[variable] & self.keep)
            if unseen.any():
                rows.unseen[variable] = unseen
                rows.unseen_levels[label] = names
        keep = self.keep & ~rows.has_unseen if self._unseen == "nan" else self.keep
        rows.positions = None if keep.all() else np.flatnonzero(keep)
        return rows

    def _cells(self, variable: int, rows: Bools) -> list[Any]:
        """The distinct values that a variable's columns have in some rows."""
        cells = select_columns(self._frame, self._formula.variables[variable].columns)[rows]
        return pd.unique(cells.to_numpy(dtype=object).ravel()).tolist()

    def _codes(self, variable: int) -> tuple[Ints, Bools, list[Any]]:
        """A factor's codes among the fitted levels, the rows that have other levels, and those."""
        label = self._formula.variables[variable].label
        levels = self._design.codings[variable].levels
        unlisted = self._unlisted.get(variable, np.zeros(len(self.keep), bool))
        values = self._values.get(variable, np.full(len(self.keep), np.nan))
        codes, names = _fitted_codes(values, levels, label, self.keep & ~unlisted)
        if names and not self._allows_unseen:
            problem = _never_seen(self._argument, label, names, levels)
            raise InputError(f"{problem} {unseen_remedy(self._unseen)}")
        unseen = self.keep & ((codes < 0) | unlisted)
        return np.where(unseen, len(levels), codes), unseen, names

    def _numbers(self, variable: int) -> Floats:
        """A numeric variable's values, checked against the fit's."""
        label = self._formula.variables[variable].label
        width = self._design.widths[variable]
        values = self._values.get(variable)
        if values is None or (variable in self._unlisted and self._unlisted[variable].all()):
            return np.full((len(self.keep), width) if width > 1 else len(self.keep), np.nan)
        if isinstance(values, FactorValues):
            names = values.levels.names
            if any(isinstance(name, str) or not np.isreal(name) for name in names):
                raise InputError(
                    f"{self._argument}: {label!r} was numeric in the fit, but now holds "
                    f"{quote_items(names, 5)}. Convert it with pd.to_numeric."
                )
            values = np.array([*names, np.nan], dtype=float)[values.codes]
        if values[0].size != width:
            raise InputError(
                f"{self._argument}: {label!r} gives {values[0].size} columns, but gave {width} in "
                "the fit."
            )
        # Where a level is unseen the caller writes a mean, so the array must be its own.
        return values.astype(float) if variable in self._unlisted else values

    def response(self, values: VariableValues) -> Floats:
        """The response, with its classes coded as in the fit."""
        label = self._formula.variables[self._formula.response].label
        if self._formula.response_call and not isinstance(values, FactorValues):
            return values  # of several columns, as from cbind()
        if (levels := self._design.response_levels) is not None:
            values, names = _fitted_codes(values, levels, label, self.keep)
            if names:
                problem = _never_seen(self._argument, label, names, levels)
                raise InputError(f"{problem} {unseen_remedy(None)}")
        return one_column(values, f"{self._argument}: the response {label!r}")


def _makes_bins(variable: Variable) -> bool:
    """Whether an expression calls cut() or qcut(), as R's or as pandas'."""
    learned_bins = any(kind in ("cut", "pd.cut", "pd.qcut") for kind in variable.stateful)
    return learned_bins or bool(variable.source and re.search(r"\bq?cut\(", variable.source))


def _fitted_codes(
    values: VariableValues, levels: list[Any], label: str, keep: Bools
) -> tuple[Ints, list[Any]]:
    """Each row's place among the fitted levels or -1, and the other levels of the kept rows."""
    factor = values if isinstance(values, FactorValues) else read_factor(pd.Series(values), label)
    codes = factor.codes_in(levels)
    others = np.unique(factor.codes[keep & (codes < 0)]).tolist()
    return codes, [factor.levels.names[at] for at in others]


def _never_seen(argument: str, label: str, names: list[Any], levels: list[Any]) -> str:
    return (
        f"{argument}: {label!r} has {quote_items(names)}, which the fit never saw; its levels are "
        f"{quote_items(levels)}."
    )


def _with_outside_values(
    formula: Formula, wanted: list[int], frame: pd.DataFrame, argument: str
) -> Formula:
    """A variable that came from the caller's scope must now come from the new data."""
    variables = list(formula.variables)
    for v in wanted:
        variable, arrays = variables[v], variables[v].outside_arrays
        given = {name: frame[name] for name in arrays if name in frame.columns}
        if given:
            variables[v] = replace(variable, names=variable.names | given)
        elif not variable.columns:
            remedy = f"Give the new data a column named {quote_items(arrays)}."
            raise InputError(
                f"{argument}: {variable.label!r} did not come from a column when the model was "
                f"fitted. {remedy if arrays else 'Refit with a formula that names the columns.'}"
            )
    return replace(formula, variables=variables)


def _with_fitted_categories(design: Design, frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """So that an expression such as size >= "medium" goes by the same order as in the fit."""
    for name, label in column_labels(frame.columns, argument).items():
        if name in design.categories:
            levels, ordered = design.categories[name]
            present = frame[label].notna().to_numpy()
            codes, others = _fitted_codes(read_factor(frame[label], name), levels, name, present)
            if others:
                problem = _never_seen(argument, name, others, levels)
                raise InputError(problem) from UnlistedLevels(problem, present & (codes < 0))
            frame = frame.copy(deep=False)
            frame[label] = pd.Categorical.from_codes(codes, levels, ordered)
        elif getattr(frame[label].dtype, "ordered", False):  # the fit knew no such order
            frame = frame.copy(deep=False)
            frame[label] = frame[label].astype(object)
    return frame


def cross_row_labels(design: Design, rows: Rows, variables: list[int]) -> list[str]:
    """Of the variables, such as I(x - x.mean()), whose value in a row depends on the others."""
    found = []
    for number in variables:
        variable = design.formula.variables[number]
        if variable.source is None or not variable.columns:
            continue
        frame, used = (
            select_columns(rows.frame, variable.columns),
            rows.used(np.arange(len(rows.frame))),
        )
        gaps = used[frame.isna().any(axis=1).to_numpy()[used]]
        sample = columns_by_name(frame.iloc[np.union1d(used[:250], gaps[:50])])
        try:
            entangled = depends_on_other_rows(
                variable, sample, design.transform_states.get(number, {})
            )
        except InputError:
            entangled = True
        if entangled:
            found.append(variable.label)
    return found
