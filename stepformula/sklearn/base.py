"""What the three scikit-learn estimators share: their parameters, the search, and prediction.

An estimator's `fit` puts X and y into one table, and calls `step` with its parameters as options.
Pickles hold an estimator's attributes by name, so those names must not change.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, validation

from stepformula.core.arrays import Bools, Floats
from stepformula.data.memory import to_pandas
from stepformula.data.memory.new_data import check_unseen_option
from stepformula.errors import InputError, format_count, warn
from stepformula.formula.writing import quote_column_name
from stepformula.models.prediction.new_rows import UnseenRows, count_unseen_rows
from stepformula.options import Options
from stepformula.results.step_results import outcome_of
from stepformula.selection import step
from stepformula.sklearn import targets
from stepformula.sklearn.coefficients import intercepts, slopes_by_feature
from stepformula.sklearn.parameters import read_right_side, read_sample_weight
from stepformula.storage import make_picklable

# The columns of a response, by name: one column, or survival times and then their events.
ResponseColumns = Mapping[str, np.ndarray | pd.Categorical]

# Weights whose mean is below this were probably scaled to add up to 1, or to some such total.
_MIN_MEAN_WEIGHT = 0.25


@dataclass(eq=False, repr=False, kw_only=True)
class StepwiseEstimator(BaseEstimator):
    """The base class of the estimators whose terms are selected by `step`.

    The fields are the estimator's parameters. `StepwiseRegressor` explains `formula`, `missing`,
    `unseen`, `eval_env` and `cv`, and the others are the options of `step`. As scikit-learn
    requires, they are stored as given, and checked only by `fit`.
    """

    formula: str | None = field(default=None, kw_only=False)
    family: Any = None
    direction: str = Options.direction
    criterion: str | float | None = None
    k: float | None = None
    f_enter: float | None = None
    f_remove: float | None = None
    p_enter: float | None = None
    p_remove: float | None = None
    force: Any = None
    exclude: Any = None
    start: Any = None
    hierarchy: bool = Options.hierarchy
    max_terms: int | None = None
    max_steps: int | None = None
    tolerance: float | None = None
    max_vif: float | None = None
    signs: Mapping[str, str] | None = None
    together: Any = None
    alternatives: Any = None
    gamma: float | None = None
    scale: float | None = None
    engine: str = Options.engine
    missing: str = "raise"
    unseen: str = "average"  # also the value for an estimator that was pickled without one
    trace: Any = False
    progress: bool | None = None
    eval_env: Mapping[str, Any] | None = None
    reml: bool | None = None
    reduce_random: bool = Options.reduce_random
    test: str | tuple[str, str] | None = None
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] | None = None
    choose: str | None = None
    cv: Any = None
    random_state: Any = None

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that y is required, and whether X may have missing values."""
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    @property
    def coef_(self) -> Floats:
        """The coefficient of each column of X, or 0 if it is not selected.

        It exists if every selected term is a plain numeric column. A model of classes has a row for
        each linear predictor.
        """
        validation.check_is_fitted(self)
        fit = outcome_of(self.result_).fit
        return self._arrange_equations(slopes_by_feature(fit, self._feature_names()))

    @property
    def intercept_(self) -> Floats | float:
        """The intercept, or for a model of classes that of each linear predictor."""
        validation.check_is_fitted(self)
        return self._arrange_equations(intercepts(outcome_of(self.result_).fit))

    def _arrange_equations(self, by_equation: Floats) -> Any:
        """Return values that have a first axis for the equations as scikit-learn shapes them."""
        response_type = outcome_of(self.result_).problem.model.response_type
        return by_equation if response_type in ("nominal", "ordinal") else by_equation[0]

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted copy that shares the objects in `eval_env`.

        scikit-learn would deep-copy them, which fails for a module, as in ``{"np": np}``.
        """
        if not isinstance(self.eval_env, Mapping):
            return super().__sklearn_clone__()
        without_eval_env = copy.copy(self)
        without_eval_env.eval_env = None
        cloned = without_eval_env.__sklearn_clone__()
        cloned.eval_env = dict(self.eval_env)
        return cloned

    def __copy__(self) -> Self:
        """Return a shallow copy, bypassing `__getstate__`, which alters `eval_env` for a pickle."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for pickle and deepcopy, with `eval_env`'s modules stored by name."""
        state = dict(super().__getstate__())
        if isinstance(self.eval_env, Mapping):
            state["eval_env"] = make_picklable(dict(self.eval_env))
        return state

    def _read_features(self, X: Any, fitting: bool) -> pd.DataFrame:
        """Check X, and return it as a DataFrame whose columns have the features' names.

        When `fitting`, the number and names of the features are recorded. Otherwise X must match
        them. scikit-learn's own check converts X to numbers, so a table or an array with text
        bypasses that conversion, and its factors are kept.
        """
        is_object_array = isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2
        has_text = is_object_array and any(isinstance(value, str) for value in X.flat)
        if hasattr(X, "columns") or has_text:
            frame = (
                pd.DataFrame(X).infer_objects() if is_object_array else to_pandas.as_frame(X, "X")
            )
            validation.validate_data(self, X, reset=fitting, skip_check_array=True)
        else:
            array = validation.validate_data(
                self,
                X,
                reset=fitting,
                ensure_all_finite=True if self.missing == "raise" else "allow-nan",
                ensure_min_samples=2 if fitting else 1,
            )
            frame = pd.DataFrame(array)
        return frame.set_axis(self._feature_names(), axis=1)

    def _feature_names(self) -> list[str]:
        """Return the names of the columns of the fitted X, or x0, x1 and so on if it had none."""
        numbered = (f"x{column}" for column in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _read_target(self, y: Any, frame: pd.DataFrame) -> np.ndarray:
        """Check that y has one value, not missing, for each row of X. Return it as a flat array."""
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        if targets.is_structured(y):
            raise InputError(
                f"y is a structured array, as for survival times, which {type(self).__name__} "
                "cannot predict. Use StepwiseSelector to select columns by a Cox model, or "
                "step('Surv(time, event) ~ .', data) to fit one."
            )
        values = validation.column_or_1d(y, warn=True)
        validation.check_consistent_length(frame, values)
        validation.assert_all_finite(values, input_name="y")
        return values

    def _run_search(
        self,
        frame: pd.DataFrame,
        response: ResponseColumns,
        family: Any,
        sample_weight: Any,
        groups: Any,
    ) -> None:
        """Run `step`, and keep what it returns as `result_`.

        Parameters
        ----------
        frame
            X, from `_read_features`.
        response
            y, as the column or columns to put on the left of the formula.
        family
            The kind of model: the parameter `family`, or else the one that suits y.
        sample_weight, groups
            The arguments of `fit`. Whole weights count as repeated rows, as scikit-learn expects.
            Any others are precision weights.
        """
        check_unseen_option(self.unseen)
        right_side = read_right_side(self.formula)
        options = self._step_options() | {"family": family}

        is_counted = np.ones(len(frame), bool)  # the rows of positive weight
        if sample_weight is not None:
            weights = read_sample_weight(sample_weight, len(frame))
            is_counted = weights > 0
            has_fractions = (weights % 1).any()
            options["weights" if has_fractions else "freq_weights"] = weights
        _require_two_classes(response, is_counted)

        data, left_side = _join_response(frame, response)
        groups = None if groups is None else np.asarray(groups)
        self.result_ = step(f"{left_side} ~ {right_side}", data, groups=groups, **options)
        if "weights" in options:
            self._warn_of_small_weights(options["weights"])

    def _step_options(self) -> dict[str, Any]:
        """Return the estimator's parameters as keyword arguments for `step`."""
        options = self.get_params(deep=False)
        for name in ("formula", "unseen", "class_order"):
            options.pop(name, None)

        if not isinstance(self.eval_env, Mapping | None):
            raise InputError("eval_env: expected a dict of the names that the formula uses.")
        options["eval_env"] = self.eval_env or {}

        if self.choose is None and self.cv is not None:
            options["choose"] = "cv"
        # scikit-learn's tools set `random_state` on every estimator that has it, but `step` refuses
        # a seed unless it draws random folds.
        draws_folds = options["choose"] is not None and isinstance(self.cv, Integral | None)
        if not draws_folds:
            del options["random_state"]
        return options

    def _warn_of_small_weights(self, weights: Floats) -> None:
        """Warn if precision weights are so small that the model sees far too few observations.

        That happens only if the dispersion is fixed at 1. An estimated one scales with them.
        """
        total = weights.sum()
        n_rows = np.count_nonzero(weights)
        if total < _MIN_MEAN_WEIGHT * n_rows and self.result_.scale == 1:
            warn(
                f"sample_weight adds up to {total:.3g}, so this model takes the {n_rows:,} "
                "rows for that many observations, and selects few terms. If the weights are only "
                "relative, divide them by their mean."
            )

    def _check_unseen_levels(self, frame: pd.DataFrame) -> UnseenRows:
        """Count the rows with a level that the fit never saw. With unseen="raise", refuse any."""
        check_unseen_option(self.unseen)
        unseen = count_unseen_rows(outcome_of(self.result_).fit, frame)
        if unseen.count and self.unseen == "raise":
            raise InputError(
                f"{_describe_unseen(unseen)} Recode those rows, or set unseen='average'."
            )
        return unseen

    def _predict_from_result(self, X: Any, allow_missing: bool) -> pd.Series | pd.DataFrame:
        """Return the predictions of `result_` for X, with a column for each class if it has many.

        A row with a missing value in a selected term gets NaN if `allow_missing`, and is otherwise
        an error. The parameter `unseen` says what happens to a level that the fit never saw.
        """
        validation.check_is_fitted(self)
        frame = self._read_features(X, fitting=False)
        unseen = self._check_unseen_levels(frame)
        predicted = self.result_.predict(frame, unseen=self.unseen)

        n_incomplete = len(predicted) - len(predicted.dropna())
        if self.unseen == "nan":
            n_incomplete -= unseen.count
        if n_incomplete and not allow_missing:
            raise InputError(
                f"X has missing values (NaN) in the selected terms, in "
                f"{format_count(n_incomplete, 'row')}. Impute them, drop those rows, or fit "
                "with missing='indicator'."
            )

        if unseen.count and self.unseen == "average":
            warn(
                f"{_describe_unseen(unseen)} Such a level is predicted as the average of the "
                "fitted levels. Merge rare levels, or set unseen='raise' to refuse them."
            )
        return predicted


def _require_two_classes(response: ResponseColumns, is_counted: Bools) -> None:
    """Raise an error if a response of classes has only one in the rows of positive weight."""
    for values in response.values():
        if isinstance(values, pd.Categorical) and len(values[is_counted].unique()) < 2:
            raise InputError("y has one class of positive weight, and a model needs two or more.")


def _join_response(frame: pd.DataFrame, response: ResponseColumns) -> tuple[pd.DataFrame, str]:
    """Return a table of both X and the response, and the left side of a formula for that table."""
    data = frame.copy(deep=False)
    names = []
    for name, values in response.items():
        while name in data:  # X may have a column of the same name
            name += "_"
        data[name] = values
        names.append(quote_column_name(name))
    left_side = names[0] if len(names) == 1 else f"Surv({', '.join(names)})"
    return data, left_side


def _describe_unseen(unseen: UnseenRows) -> str:
    """Return the sentence that tells which new levels X has, and in how many rows."""
    return (
        f"X has levels that the fit never saw, in {format_count(unseen.count, 'row')}: "
        f"{unseen.description}."
    )
