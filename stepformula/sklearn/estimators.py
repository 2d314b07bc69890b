"""Stepwise selection as scikit-learn estimators. They need the extra `sklearn`."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import quoted
from stepformula.core.arrays import Bools, Floats
from stepformula.data.memory import intake
from stepformula.data.memory.new_data import check_unseen
from stepformula.errors import InputError, format_count, import_extra, quote_items, warn
from stepformula.formula.parse.sides import find_tilde
from stepformula.formula.parse.tokens import FormulaText
from stepformula.models.prediction.predict import UnseenRows, unseen_rows
from stepformula.options import Options
from stepformula.results.step_results import outcome_of
from stepformula.selection import step
from stepformula.sklearn import targets
from stepformula.storage import make_picklable

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import multiclass, validation  # noqa: E402

_OF_CLASSES = ("multinomial", "ordinal")


@dataclass(eq=False, repr=False, kw_only=True)
class _Stepwise(BaseEstimator):
    """The parameters, and the search on X and y."""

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
    test: str | tuple[str, str] | None = None
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] | None = None
    choose: str | None = None
    cv: Any = None
    random_state: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def __sklearn_clone__(self) -> Self:
        """A clone shares the objects in `eval_env`, as modules and some others have no copy."""
        if not isinstance(self.eval_env, Mapping):
            return super().__sklearn_clone__()
        without_names = copy.copy(self)
        without_names.eval_env = None
        cloned = without_names.__sklearn_clone__()
        cloned.eval_env = dict(self.eval_env)
        return cloned

    def __copy__(self) -> Self:
        """A shallow copy must not go by way of `__getstate__`, whose stand-ins it would keep."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """For pickle and deepcopy, the modules in `eval_env` are saved by name."""
        state = dict(super().__getstate__())
        if isinstance(self.eval_env, Mapping):
            state["eval_env"] = make_picklable(dict(self.eval_env))
        return state

    def _table(self, X: Any, fitting: bool) -> pd.DataFrame:
        """X under the features' names. Columns of text or categories stay as they are."""
        text = isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2
        if hasattr(X, "columns") or (text and any(isinstance(v, str) for v in X.flat)):
            frame = pd.DataFrame(X).infer_objects() if text else intake.as_frame(X, "X")
            validation.validate_data(self, X, reset=fitting, skip_check_array=True)
        else:
            finite = "allow-nan" if self.missing == "drop" else True
            checks = {"ensure_all_finite": finite, "ensure_min_samples": 1 + fitting}
            frame = pd.DataFrame(validation.validate_data(self, X, reset=fitting, **checks))
        return frame.set_axis(self._names(), axis=1)

    def _names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _target(self, y: Any, frame: pd.DataFrame) -> Any:
        """y as a flat array."""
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

    def _search(
        self, frame: pd.DataFrame, response: dict[str, Any], family: Any, weights: Any, groups: Any
    ) -> None:
        """Run `step`. The response is one named column, or survival times and then their events."""
        options = self.get_params(deep=False) | {"family": family}
        options.pop("class_order", None)
        check_unseen(options.pop("unseen"))
        right = _right_side(options.pop("formula"))
        if not isinstance(self.eval_env, Mapping | None):
            raise InputError("eval_env: expected a dict of the names that the formula uses.")
        options["eval_env"] = self.eval_env or {}
        if self.choose is None and self.cv is not None:
            options["choose"] = "cv"
        # scikit-learn seeds every estimator that has this parameter, whether it draws or not.
        if options["choose"] is None or not isinstance(self.cv, Integral | None):
            del options["random_state"]
        options |= (given := _weights(weights, len(frame)))
        kept = next(iter(given.values()), np.ones(len(frame))) > 0
        data = frame.copy(deep=False)
        names = []
        for name, values in response.items():
            if isinstance(values, pd.Categorical) and len(values[kept].unique()) < 2:
                raise InputError(
                    "y has one class of positive weight, and a model needs two or more."
                )
            while name in data:
                name += "_"
            data[name] = values
            names.append(quoted(name))
        left = names[0] if len(names) == 1 else f"Surv({', '.join(names)})"
        groups = None if groups is None else np.asarray(groups)
        self.result_ = step(f"{left} ~ {right}", data, groups=groups, **options)
        # Where a dispersion is estimated, it takes up the weights' unit.
        total = given["weights"].sum() if "weights" in given else np.inf
        if total < kept.sum() / 4 and self.result_.scale == 1:
            warn(
                f"sample_weight adds up to {total:.3g}, so this model takes the {kept.sum():,} "
                "rows for that many observations, and selects few terms. If the weights are only "
                "relative, divide them by their mean."
            )

    def _unseen_rows(self, frame: pd.DataFrame) -> UnseenRows:
        """Count the rows with a level that the fit never saw, and refuse them if `unseen` says."""
        check_unseen(self.unseen)
        unseen = unseen_rows(outcome_of(self.result_).fit, frame)
        if unseen.count and self.unseen == "raise":
            raise InputError(
                f"{_unseen_sentence(unseen)} Recode those rows, or set unseen='average'."
            )
        return unseen

    def _predicted(self, X: Any, gaps: bool) -> Any:
        """Return the result's predictions. `gaps` allows incomplete rows, which get NaN."""
        validation.check_is_fitted(self)
        frame = self._table(X, fitting=False)
        unseen = self._unseen_rows(frame)
        predicted = self.result_.predict(frame, unseen=self.unseen)
        incomplete = len(predicted) - len(predicted.dropna())
        if self.unseen == "nan":
            incomplete -= unseen.count
        if incomplete and not gaps:
            raise InputError(
                f"X has missing values (NaN) in the selected terms, in "
                f"{format_count(incomplete, 'row')}. Impute them, or drop those rows."
            )
        if unseen.count and self.unseen == "average":
            warn(
                f"{_unseen_sentence(unseen)} Such a level is predicted as the average of the "
                "fitted levels. Merge rare levels, or set unseen='raise' to refuse them."
            )
        return predicted


def _unseen_sentence(unseen: UnseenRows) -> str:
    return (
        f"X has levels that the fit never saw, in {format_count(unseen.count, 'row')}: "
        f"{unseen.description}."
    )


@dataclass(eq=False, repr=False, kw_only=True)
class _StepwiseOnClasses(_Stepwise):
    """The search of an estimator whose y may be classes."""

    class_order: Any = None

    def _search_classes(
        self, frame: pd.DataFrame, y: Any, values: Any, weights: Any, groups: Any
    ) -> list[Any]:
        """Run `step` on classes, and return its name for each of y's sorted distinct values."""
        if pd.api.types.infer_dtype(values) != "bytes":  # which scikit-learn's check refuses
            multiclass.check_classification_targets(values)
        ordinal = _family_name(self.family) == "ordinal"
        classes = targets.read_classes(values, y, self.class_order, ordinal)
        usual = "binomial" if len(classes.labels) == 2 else "multinomial"
        family = usual if self.family is None else self.family
        self._search(frame, {_name_of(y): classes.response}, family, weights, groups)
        if classes.order_may_be_lost and (reason := self._use_of_order(len(classes.labels))):
            warn(
                f"y came as the numbers {quote_items(classes.labels)} from a part of scikit-learn "
                f"that numbers classes in sorted order, but {reason} depends on their own order. "
                "Give that order as class_order=[first, ..., last], in the original labels, even "
                "if they are these numbers."
            )
        return classes.labels

    def _use_of_order(self, n_classes: int) -> str | None:
        """Name the option, if any, by which the order of the classes changes the predictions."""
        if _family_name(self.family) == "ordinal" and n_classes > 2:
            return "family='ordinal'"
        if self.signs:
            return "the meaning of signs="
        if family := getattr(outcome_of(self.result_).problem.model, "family", None):
            low, middle, high = family.link(np.array([0.25, 0.5, 0.75]))
            if not np.isclose(middle - low, high - middle):
                return f"the {type(family.link).__name__} link"
        return None


def _numbers(values: Any) -> Floats:
    try:
        return values.astype(float)
    except ValueError as error:
        raise InputError(
            f"y: this model needs numbers ({error}). For classes, use StepwiseClassifier, or "
            "StepwiseSelector without family=."
        ) from None


def _name_of(y: Any) -> str:
    name = getattr(y, "name", None)
    return name if isinstance(name, str) and name else "y"


def _right_side(formula: Any) -> str:
    if formula is None:
        return "."
    tokens = FormulaText("formula", formula).tokens() if isinstance(formula, str) else None
    if tokens is None or find_tilde(tokens):
        raise InputError(
            f"formula: expected a right-hand side such as 'a * b + log(c)', not {formula!r}. The "
            "response is the y of fit(X, y)."
        )
    return formula.strip().removeprefix("~")


def _weights(given: Any, rows: int) -> dict[str, Floats]:
    """Whole numbers count as repeated rows, as scikit-learn has it."""
    if given is None:
        return {}
    values = validation.check_array(
        np.full(rows, given) if np.isscalar(given) else given,
        ensure_2d=False,
        dtype=float,
        input_name="sample_weight",
    )
    if values.shape != (rows,) or values.min() < 0:
        raise InputError(
            f"sample_weight: expected {rows:,} numbers of 0 or more, one for each row."
        )
    if not values.any():
        raise InputError("sample_weight: every weight is zero, so no row is left to fit.")
    return {"weights" if (values % 1).any() else "freq_weights": values}


class StepwiseRegressor(RegressorMixin, _Stepwise):
    """A linear model or a GLM whose terms are selected by `step`.

    Parameters
    ----------
    formula : str, optional
        The right-hand side, such as ``"a * b + log(c)"``; by default every column. The columns of
        an array are x0, x1 and so on.
    missing : {"raise", "drop"}
        With "drop", incomplete rows are left out of the fit, and their predictions are NaN.
    unseen : {"average", "raise", "nan"}
        A row with a factor's level that the fit never saw is predicted as the average over the
        fitted levels, with a warning; or is an error; or is predicted as NaN.
    eval_env : dict, optional
        The functions and variables of your own that the formula uses.
    cv : int, splitter or iterable of (train, test) pairs, optional
        The folds for `choose`. Given alone, it implies ``choose="cv"``.
    **options
        The other parameters are the options of `step`.

    Attributes
    ----------
    result_ : StepResults

    Examples
    --------
    >>> from stepformula import datasets
    >>> X = datasets.hald()
    >>> y = X.pop("y")
    >>> StepwiseRegressor(criterion="bic").fit(X, y).result_.selected
    ['x1', 'x2']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Run the search. `groups` keeps rows together in the folds of `choose`."""
        if _family_name(self.family) in _OF_CLASSES:
            raise InputError(f"family={self.family!r} predicts classes. Use StepwiseClassifier.")
        frame = self._table(X, fitting=True)
        values = _numbers(self._target(y, frame))
        self._search(frame, {_name_of(y): values}, self.family, sample_weight, groups)
        return self

    def predict(self, X: Any) -> Floats:
        """The fitted mean of each row."""
        return self._predicted(X, gaps=self.missing == "drop").to_numpy(copy=True)


class StepwiseClassifier(ClassifierMixin, _StepwiseOnClasses):
    """A logistic or multinomial model whose terms are selected by `step`.

    Parameters
    ----------
    formula, missing, eval_env, cv, **options
        As for `StepwiseRegressor`, but a row that is predicted must have the selected terms.
    unseen : {"average", "raise", "nan"}
        As for `StepwiseRegressor`. With "nan" such a row's probabilities are NaN, and `predict`
        refuses it, as no class stands for NaN.
    family : str or statsmodels family, optional
        By default "binomial" for two classes and "multinomial" for more. Another link, as in
        ``"binomial(probit)"``, or "ordinal" may be given.
    class_order : list, optional
        The classes from first to last. The last of two is the event, the first of several is the
        reference, and an ordinal model has the lowest first. The default is the order that `step`
        would use. Ensembles and `cross_val_predict` hide that order, and need this parameter.

    Attributes
    ----------
    result_ : StepResults
    classes_ : array
        The classes, sorted as scikit-learn sorts them, whatever their order in the model.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> X, y = make_classification(200, 6, n_redundant=0, shuffle=False, random_state=0)
    >>> StepwiseClassifier(criterion="bic").fit(X, y).result_.selected
    ['x1']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Run the search. `groups` keeps rows together in the folds of `choose`."""
        if not _is_of_classes(self.family):
            raise InputError(
                f"family: expected 'binomial', 'multinomial' or 'ordinal', not {self.family!r}."
            )
        frame = self._table(X, fitting=True)
        values = self._target(y, frame)
        self._labels = self._search_classes(frame, y, values, sample_weight, groups)
        self.classes_ = np.unique(values)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class, in the order of `classes_`."""
        found = self._predicted(X, gaps=False).to_numpy()
        found = np.column_stack([1 - found, found]) if found.ndim == 1 else found
        labels = getattr(self, "_labels", self.classes_.tolist())  # an old pickle has none
        places = {label: at for at, label in enumerate(labels)}
        levels = outcome_of(self.result_).problem.sample.design.response_levels or []
        chances = np.zeros((len(found), len(places)))  # a class may have had no weight
        chances[:, [places[level] for level in levels]] = found
        chances[np.isnan(found[:, 0])] = np.nan
        return chances

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithms of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> Any:
        """The most probable class of each row."""
        chances = self.predict_proba(X)
        if count := np.isnan(chances[:, 0]).sum():
            raise InputError(
                "unseen='nan': X has levels that the fit never saw, in "
                f"{format_count(count, 'row')}, and a class cannot be NaN. Use predict_proba, or "
                "set unseen='average'."
            )
        return self.classes_[chances.argmax(axis=1)]


def _family_name(family: Any) -> str:
    """Return the name, in lower case, of a family that is given as text, a class or an object."""
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    return name.strip().lower()


def _is_of_classes(family: Any) -> bool:
    name = _family_name(family).removeprefix("quasi")
    return family is None or name.startswith(("binomial", *_OF_CLASSES))


class StepwiseSelector(SelectorMixin, _StepwiseOnClasses):
    """Keeps the columns that the terms selected by `step` use. A factor's column stays whole.

    Parameters
    ----------
    formula, missing, eval_env, cv, **options
        As for `StepwiseRegressor`.
    family : str or statsmodels family, optional
        By default a linear model for numbers, and that of `StepwiseClassifier` for text, booleans
        or categories. For classes coded as numbers, give "binomial" or "multinomial". For
        scikit-survival's structured array of events and times, the model is Cox's.
    class_order : list, optional
        As for `StepwiseClassifier`.
    unseen : {"average", "raise"}
        By default `transform` passes on a level that the fit never saw, for the next model to
        predict. With "raise" it refuses one in a selected term.

    Attributes
    ----------
    result_ : StepResults
    support_ : array of bool
        Which columns are kept.

    Examples
    --------
    >>> from stepformula import datasets
    >>> X = datasets.hald()
    >>> y = X.pop("y")
    >>> StepwiseSelector(criterion="bic").fit(X, y).get_feature_names_out().tolist()
    ['x1', 'x2']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Run the search. `groups` keeps rows together in the folds of `choose`."""
        self._check_unseen()
        frame = self._table(X, fitting=True)
        if targets.is_structured(y):
            self._search_survival_times(frame, y, sample_weight, groups)
        elif self._has_classes(y, values := self._target(y, frame)):
            self._search_classes(frame, y, values, sample_weight, groups)
        else:
            response = {_name_of(y): _numbers(values)}
            self._search(frame, response, self.family, sample_weight, groups)
        outcome = outcome_of(self.result_)
        formula = outcome.problem.sample.design.formula
        variables = [*formula.variables_of(outcome.terms), *formula.offsets, *formula.strata]
        self.support_ = np.isin(self._names(), formula.columns_of(variables))
        return self

    def transform(self, X: Any) -> Any:
        """The selected columns of X, unchanged."""
        validation.check_is_fitted(self)
        self._check_unseen()
        if self.unseen == "raise":
            self._unseen_rows(self._table(X, fitting=False))
        return super().transform(X)

    def _check_unseen(self) -> None:
        check_unseen(self.unseen)
        if self.unseen == "nan":
            raise InputError(
                "unseen='nan' is for predictions, and a selector passes its columns on unchanged. "
                "Set it on the model that follows, and here use 'average' or 'raise'."
            )

    def _has_classes(self, y: Any, values: Any) -> bool:
        """Tell whether y is to be read as classes, and refuse parameters that do not suit it."""
        if _family_name(self.family) == "cox":
            raise InputError(
                "y: family='cox' needs a structured array of each row's event, as a boolean, and "
                "time, as from scikit-survival's Surv.from_arrays(event, time)."
            )
        if not _is_of_classes(self.family):
            self._refuse_class_order(f"family={self.family!r}")
            return False
        if self.class_order is not None or targets.categorical_type(y) is not None:
            return True
        if pd.api.types.infer_dtype(values) in ("string", "bytes", "boolean"):
            return True
        return self.family is not None and not (values % 1).any()

    def _search_survival_times(
        self, frame: pd.DataFrame, y: Any, weights: Any, groups: Any
    ) -> None:
        if self.family is not None and _family_name(self.family) != "cox":
            raise InputError(
                f"family: y is a structured array of survival times, which need 'cox', not "
                f"{self.family!r}. Leave out family=."
            )
        self._refuse_class_order("survival times")
        response = targets.read_survival_times(y, len(frame))
        self._search(frame, response, "cox", weights, groups)

    def _refuse_class_order(self, subject: str) -> None:
        if self.class_order is not None:
            raise InputError(f"class_order is for classes, not for {subject}. Leave it out.")

    def _get_support_mask(self) -> Bools:
        validation.check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
