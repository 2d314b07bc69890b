"""Reading new data, for prediction or validation, so that its columns mean what the fit's did.

The formula's variables are evaluated with the fit's own transforms, such as its centres and knots,
and factors are coded by the fit's levels. `evaluate_new_data` does this, and returns `NewRows`.

A row may have a level that the fit never saw. It shows in one of two ways:

- A factor has a level that is not among the fitted ones. Such a level is called *unseen*.
- An expression that lists its levels, such as C(g, levels=[...]), raises an error on meeting
  another. Such a level is called *unlisted*. The expression is then evaluated without those rows,
  and they are treated like the rows with an unseen level.

Under missing="indicator", a missing value counts as an unseen level of a variable that had none in
the fit, whether that is a factor or a number.

The user's option `unseen` says whether such rows are an error, are predicted as the average over
the fitted levels, or get NaN.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.read_rows import strata_extras, sum_offsets
from stepformula.data.memory.to_pandas import as_frame, select_columns
from stepformula.data.response import require_one_column
from stepformula.data.rows import Rows
from stepformula.errors import InputError, did_you_mean, format_count, quote_items, warn
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.values.columns import VariableValues, is_missing_by_row, read_factor
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.missing_indicators import add_indicator_column
from stepformula.formula.values.table_columns import column_labels
from stepformula.formula.values.unlisted_levels import UnlistedLevels, find_unlisted_rows
from stepformula.formula.variables import Variable

_UNSEEN_CHOICES = ("raise", "average", "nan")


class _MissingValues:
    """What stands for missing values in a list of unseen levels, which is only ever printed."""

    def __repr__(self) -> str:
        return "missing values"


@dataclass
class NewRows(Rows):
    """Rows of new data, of which those that can be predicted are in use.

    In `values`, every unseen level of a factor has the code that follows the last fitted level's.

    Attributes
    ----------
    unseen
        For each variable that has an unseen level, whether each row of the frame has one.
    unseen_levels
        For the label of each of those variables, the unseen levels themselves.
    unseen_option
        The user's option `unseen`, for reading further variables from the frame. The default suits
        rows whose levels have all been checked.
    """

    unseen: dict[int, Bools] = field(default_factory=dict)
    unseen_levels: dict[str, list[Any]] = field(default_factory=dict)
    unseen_option: str | None = "average"

    @property
    def has_unseen(self) -> Bools:
        """Whether each row of the frame has a level that the fit never saw."""
        in_any_variable = np.zeros(len(self.frame), bool)
        for in_variable in self.unseen.values():
            in_any_variable |= in_variable
        return in_any_variable

    def describe_unseen(self) -> str:
        """Return the unseen levels in words, as in "'a' has 's'; 'b' has 'u', 'v'"."""
        levels = self.unseen_levels
        return "; ".join(f"{label!r} has {quote_items(levels[label], 5)}" for label in levels)


def check_unseen_option(unseen: Any) -> None:
    """Raise an error unless the option `unseen` is "raise", "average" or "nan"."""
    if not isinstance(unseen, str) or unseen not in _UNSEEN_CHOICES:
        # By its spelling alone, "mean" would be taken for "nan".
        hint = did_you_mean("average" if unseen == "mean" else unseen, _UNSEEN_CHOICES)
        choices = quote_items(_UNSEEN_CHOICES)
        raise InputError(f"unseen: expected one of {choices}, not {unseen!r}.{hint}")


def unseen_remedy(unseen: str | None) -> str:
    """Return the advice that ends an error about an unseen level.

    `unseen` is the user's option, or None if the function that was called has no such option.
    """
    if unseen is None:
        return "Recode or drop those rows."
    return (
        "Recode those rows, or pass unseen='average' to predict them as the average over the "
        "fitted levels, or unseen='nan' to get NaN for them."
    )


def as_new_frame(data: Any, argument: str) -> pd.DataFrame:
    """Convert new data to a DataFrame, taking a Series for one row."""
    return data.to_frame().T if isinstance(data, pd.Series) else as_frame(data, argument)


def evaluate_new_data(
    design: Design,
    frame: pd.DataFrame,
    variables: list[int],
    argument: str,
    offsets: bool = True,
    response: bool = False,
    unseen: str | None = None,
) -> NewRows:
    """Evaluate a fit's variables on new data, under the fitted levels, centres and knots.

    Parameters
    ----------
    design
        The design of the fit.
    frame
        The new data.
    variables
        The predictors to read, by their indices among the formula's variables.
    argument
        The name under which the user gave the data, for messages.
    offsets, response
        Whether to read the offsets too, and the response with its strata.
    unseen : {"raise", "average", "nan"}, optional
        Whether a row with a level that the fit never saw is an error, is kept, or is left out.
        None is like "raise", for a caller that does not offer the choice.

    Returns
    -------
    NewRows
        The rows in use are those in which no variable that was read is missing.
    """
    formula = design.formula
    non_predictors = []
    if offsets:
        non_predictors += formula.offsets
    if response:
        non_predictors += [formula.response, *formula.strata]
    all_variables = list(dict.fromkeys(variables + non_predictors))

    formula = _with_outside_arrays_from(frame, formula, all_variables, argument)
    reader = _NewDataReader(design, formula, frame, argument, unseen)
    reader.require_columns(all_variables)
    evaluation = reader.evaluate(variables, non_predictors)
    if not reader.is_complete.any():
        return NewRows(frame, values={}, positions=np.empty(0, dtype=np.intp))

    rows = reader.build_rows(variables)
    if offsets:
        rows.offset = sum_offsets(formula, evaluation)
    if response:
        rows.extras |= strata_extras(formula, evaluation)
        rows.response = reader.code_response(evaluation.values[formula.response])
    return rows


class _CodedPredictor(NamedTuple):
    """One predictor in every row of the new data.

    Attributes
    ----------
    values
        Its numbers, or for a factor the codes of the fitted levels.
    is_unseen
        Whether each row is complete and has a level that the fit never saw.
    unseen_levels
        Those levels.
    """

    values: Floats
    is_unseen: Bools
    unseen_levels: list[Any]


class _NewDataReader:
    """Evaluates a fit's variables on one table of new data, and codes them as the fit did.

    `formula` is the design's, with the caller's arrays replaced by columns of the new data. The
    other arguments are those of `evaluate_new_data`.

    Attributes
    ----------
    is_complete
        Whether each row of the frame has a value in all variables that are evaluated so far. An
        unlisted level counts as a value, as does a missing predictor under missing="indicator".
    """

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
        self._is_unlisted: dict[int, Bools] = {}  # by variable, the rows whose level it refused
        self.is_complete = np.ones(len(frame), bool)

    # Evaluating the variables

    def require_columns(self, variables: list[int]) -> None:
        """Raise an error if the table lacks a column that these variables read."""
        names = self._formula.columns_of(variables)
        labels = column_labels(select_columns(self._frame, names).columns, self._argument)
        if lacking := [name for name in names if name not in labels]:
            other_names = set(map(str, self._frame.columns)) - set(names)
            hint = did_you_mean(lacking[0], sorted(other_names))
            raise InputError(
                f"{self._argument}: the model needs {quote_items(lacking)}, which it lacks.{hint}"
            )

    def evaluate(self, predictors: list[int], non_predictors: list[int]) -> Evaluation:
        """Evaluate all variables, and return an evaluation that has at least the non-predictors.

        The variables are evaluated together if they can be. If an expression meets an unlisted
        level, and that is allowed, the predictors are taken one at a time to find its rows.
        """
        try:
            return self._evaluate_together(list(dict.fromkeys(predictors + non_predictors)))
        except InputError as error:
            if find_unlisted_rows(error) is None:
                raise
            if not self._allows_unseen:
                raise InputError(f"{error} {unseen_remedy(self._unseen)}") from None

        for variable in predictors:
            self._evaluate_without_unlisted(variable)
        return self._evaluate_together(non_predictors)

    def _evaluate_together(self, variables: list[int], masked: Bools | None = None) -> Evaluation:
        """Evaluate some variables, and keep their values and the rows that are complete.

        In the `masked` rows their columns are set to missing, which does not make a row incomplete.
        """
        frame = select_columns(self._frame, self._formula.columns_of(variables))
        if masked is not None:
            frame = frame.mask(np.broadcast_to(masked[:, None], frame.shape))
        frame = _with_fitted_categories(self._design, frame, self._argument)

        evaluation = Evaluation(self._formula, variables, frame, eligible=None)
        if evaluation.keep.any():  # a column that is missing throughout has no type to compute with
            evaluation.evaluate_pending(self._design.transform_states)
        counts = evaluation.count_rows()
        counts.warn_of_doubtful_fills()
        self._warn_of_rows_outside_bins(counts, variables)
        counts.warn_of_undefined_values(self._formula, variables, self._argument)

        self._values |= evaluation.values
        self.is_complete &= evaluation.keep if masked is None else evaluation.keep | masked
        return evaluation

    def _evaluate_without_unlisted(self, variable: int) -> None:
        """Evaluate one variable, masking the rows that it refuses until it accepts the rest."""
        masked = None
        while True:
            try:
                self._evaluate_together([variable], masked)
                break
            except InputError as error:
                refused = find_unlisted_rows(error)
                # Give up on any other error, and on one that masking did not cure.
                if refused is None or (masked is not None and masked[refused].all()):
                    raise
                masked = refused if masked is None else masked | refused
        if masked is not None:
            self._is_unlisted[variable] = masked

    def _warn_of_rows_outside_bins(self, counts: RowCounts, variables: list[int]) -> None:
        """Warn of values outside the fitted bins, which give NaN although no input is missing."""
        for variable_index in variables:
            variable = self._formula.variables[variable_index]
            n_rows = counts.causes.get(variable.label)
            if n_rows and _makes_bins(variable):
                warn(
                    f"{self._argument}: {variable.label!r} has no value in "
                    f"{format_count(n_rows, 'row')} outside the fitted bins, so there is no "
                    "prediction for them. Clip the column to the fitted range, or refit with "
                    "outer edges of -np.inf and np.inf."
                )

    # Coding the values as the fit did

    def build_rows(self, predictors: list[int]) -> NewRows:
        """Return the rows with these predictors, which must have been evaluated."""
        rows = NewRows(self._frame, values={}, unseen_option=self._unseen)
        for variable in predictors:
            coded = self._code_predictor(variable)
            rows.values[variable] = coded.values
            if coded.is_unseen.any():
                rows.unseen[variable] = coded.is_unseen
                rows.unseen_levels[self._formula.variables[variable].label] = coded.unseen_levels

        in_use = self.is_complete
        if self._unseen == "nan":
            in_use = in_use & ~rows.has_unseen
        rows.positions = None if in_use.all() else np.flatnonzero(in_use)
        return rows

    def _code_predictor(self, variable: int) -> _CodedPredictor:
        """Return a predictor as the fit has it, with its unlisted levels among the unseen ones."""
        if variable in self._design.codings:
            coded = self._code_factor(variable)
        else:
            coded = self._code_numbers(variable)
        if variable not in self._is_unlisted:
            return coded

        # The expression has no value in those rows, so its inputs are named instead.
        is_unlisted = self._is_unlisted[variable] & self.is_complete
        inputs = select_columns(self._frame, self._formula.variables[variable].columns)[is_unlisted]
        unlisted_levels = pd.unique(inputs.to_numpy(dtype=object).ravel()).tolist()
        return _CodedPredictor(
            coded.values, coded.is_unseen | is_unlisted, coded.unseen_levels + unlisted_levels
        )

    def _code_factor(self, variable: int) -> _CodedPredictor:
        """Code a factor by the fitted levels. Raise an error for another level, unless allowed."""
        label = self._formula.variables[variable].label
        coding = self._design.codings[variable]
        levels = coding.observed_levels
        values = self._values.get(variable, np.full(len(self._frame), np.nan))
        is_checked = self._find_checked_rows(variable)
        is_missing = is_checked & is_missing_by_row(values)

        codes, unseen_levels = _match_levels(values, levels, label, is_checked & ~is_missing)
        if unseen_levels and not self._allows_unseen:
            message = _unseen_levels_message(self._argument, label, unseen_levels, levels)
            raise InputError(f"{message} {unseen_remedy(self._unseen)}")
        if coding.has_missing_level:
            codes[is_missing] = len(levels)
        else:
            unseen_levels += self._check_unseen_missing(label, is_missing)

        is_unseen = self.is_complete & ((codes < 0) | ~is_checked)
        codes = np.where(is_unseen, len(coding.levels), codes)
        return _CodedPredictor(codes, is_unseen, unseen_levels)

    def _code_numbers(self, variable: int) -> _CodedPredictor:
        """Return a numeric variable, with the indicator of missing values if the fit has one."""
        values = self._read_numbers(variable)
        none_unseen = np.zeros(len(values), bool)
        if variable in self._design.fills:
            values = add_indicator_column(values, self._design.fills[variable])
            return _CodedPredictor(values, none_unseen, unseen_levels=[])
        if not self._formula.indicates_missing:
            return _CodedPredictor(values, none_unseen, unseen_levels=[])

        label = self._formula.variables[variable].label
        is_missing = self._find_checked_rows(variable) & is_missing_by_row(values)
        unseen_levels = self._check_unseen_missing(label, is_missing)
        # Prediction overwrites those rows with a mean, so it must get a copy.
        return _CodedPredictor(values.astype(float), is_missing, unseen_levels)

    def _find_checked_rows(self, variable: int) -> Bools:
        """Return the complete rows, less those in which this variable has an unlisted level."""
        if variable not in self._is_unlisted:
            return self.is_complete
        return self.is_complete & ~self._is_unlisted[variable]

    def _check_unseen_missing(self, label: str, is_missing: Bools) -> list[Any]:
        """Raise an error, unless allowed, if a variable that had no missing value now has some.

        The result is the entry for them in the variable's unseen levels, in a list, or else [].
        """
        if not is_missing.any():
            return []
        if not self._allows_unseen:
            raise InputError(
                f"{self._argument}: {label!r} is missing in "
                f"{format_count(is_missing.sum(), 'row')}, but in no row of the fit, so a missing "
                f"value is a level that the fit never saw. {unseen_remedy(self._unseen)}"
            )
        return [_MissingValues()]

    def _read_numbers(self, variable: int) -> Floats:
        """Return the values of a variable that was numeric in the fit.

        Raise an error if they are now text, or have another number of columns. Booleans and
        categories that are numbers are converted. The values are NaN if no row could be evaluated.
        """
        n_rows = len(self._frame)
        label = self._formula.variables[variable].label
        fills = self._design.fills.get(variable)
        width = self._design.widths[variable] if fills is None else len(fills)
        values = self._values.get(variable)
        is_unlisted = self._is_unlisted.get(variable)
        # An expression that is given no value cannot show its type or its number of columns.
        may_be_empty = is_unlisted is not None or self._formula.indicates_missing
        if values is None or (may_be_empty and is_missing_by_row(values).all()):
            return np.full((n_rows, width) if width > 1 else n_rows, np.nan)

        if isinstance(values, FactorValues):
            names = values.levels.names
            if any(isinstance(name, str) or not np.isreal(name) for name in names):
                raise InputError(
                    f"{self._argument}: {label!r} was numeric in the fit, but now holds "
                    f"{quote_items(names, 5)}. Convert it with pd.to_numeric."
                )
            values = np.array([*names, np.nan], dtype=float)[values.codes]  # the code -1 gives NaN
        if values[0].size != width:
            raise InputError(
                f"{self._argument}: {label!r} gives {values[0].size} columns, but gave {width} in "
                "the fit."
            )
        # Prediction overwrites the rows of unlisted levels with a mean, so it must get a copy.
        return values if is_unlisted is None else values.astype(float)

    def code_response(self, values: VariableValues) -> Floats:
        """Return the response as numbers, with its classes coded as in the fit."""
        label = self._formula.variables[self._formula.response].label
        if self._formula.response_call and not isinstance(values, FactorValues):
            return values  # several columns, as from cbind(), which the model reads itself

        levels = self._design.response_levels
        if levels is not None:
            values, unseen_levels = _match_levels(values, levels, label, self.is_complete)
            if unseen_levels:
                message = _unseen_levels_message(self._argument, label, unseen_levels, levels)
                raise InputError(f"{message} {unseen_remedy(unseen=None)}")
        return require_one_column(values, f"{self._argument}: the response {label!r}")


def _makes_bins(variable: Variable) -> bool:
    """Return whether an expression calls cut() or qcut(), either R's or pandas'."""
    has_fitted_bins = any(name in ("cut", "pd.cut", "pd.qcut") for name in variable.stateful)
    return has_fitted_bins or bool(variable.source and re.search(r"\bq?cut\(", variable.source))


def _match_levels(
    values: VariableValues, levels: list[Any], label: str, checked_rows: Bools
) -> tuple[Ints, list[Any]]:
    """Find each row's value among the fitted levels.

    Returns
    -------
    codes
        The position of each row's value in `levels`, or -1 if it is missing or not there.
    unseen_levels
        The values that are not there, from the rows that `checked_rows` marks.
    """
    factor = values if isinstance(values, FactorValues) else read_factor(pd.Series(values), label)
    codes = factor.codes_in(levels)
    unmatched_codes = np.unique(factor.codes[checked_rows & (codes < 0)]).tolist()
    return codes, [factor.levels.names[code] for code in unmatched_codes]


def _unseen_levels_message(
    argument: str, label: str, unseen_levels: list[Any], fitted_levels: list[Any]
) -> str:
    """Return the sentence with which an error about unseen levels begins."""
    return (
        f"{argument}: {label!r} has {quote_items(unseen_levels)}, which the fit never saw; its "
        f"levels are {quote_items(fitted_levels)}."
    )


def _with_outside_arrays_from(
    frame: pd.DataFrame, formula: Formula, needed: list[int], argument: str
) -> Formula:
    """Return the formula with the caller's arrays replaced by the frame's columns of their names.

    A fit may use an array from the caller's scope, as in `y ~ z` with no column z. That array
    belongs to the old rows, so the new data must have a column z. An error is raised if one of the
    `needed` variables would read no column of the new data at all.
    """
    variables = list(formula.variables)
    for variable_index in needed:
        variable = variables[variable_index]
        array_names = variable.outside_arrays
        columns = {name: frame[name] for name in array_names if name in frame.columns}
        if columns:
            variables[variable_index] = replace(variable, names=variable.names | columns)
        elif not variable.columns:
            if array_names:
                remedy = f"Give the new data a column named {quote_items(array_names)}."
            else:
                remedy = "Refit with a formula that names the columns."
            raise InputError(
                f"{argument}: {variable.label!r} did not come from a column when the model was "
                f"fitted. {remedy}"
            )
    return replace(formula, variables=variables)


def _with_fitted_categories(design: Design, frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Return the frame with its columns' categories, and their order, as they were in the fit.

    An expression such as size >= "medium" then means what it did. A value outside the fitted
    categories raises the error of an unlisted level.
    """
    for name, label in column_labels(frame.columns, argument).items():
        if name in design.categories:
            levels, is_ordered = design.categories[name]
            is_present = frame[label].notna().to_numpy()
            factor = read_factor(frame[label], name)
            codes, unseen_levels = _match_levels(factor, levels, name, is_present)
            if unseen_levels:
                message = _unseen_levels_message(argument, name, unseen_levels, levels)
                raise InputError(message) from UnlistedLevels(message, is_present & (codes < 0))
            frame = frame.copy(deep=False)
            frame[label] = pd.Categorical.from_codes(codes, levels, is_ordered)
        elif getattr(frame[label].dtype, "ordered", False):  # the fit knew no such order
            frame = frame.copy(deep=False)
            frame[label] = frame[label].astype(object)
    return frame
