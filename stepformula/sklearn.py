"""Stepwise selection as scikit-learn estimators. They need the extra `sklearn`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, counted, import_extra, listing, warn
from stepformula.formula import frames
from stepformula.formula.sides import tilde_in
from stepformula.formula.tokens import Source
from stepformula.options import Options
from stepformula.origins.carrying import quoted
from stepformula.results.step_results import outcome_of
from stepformula.selection import step

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import multiclass, validation  # noqa: E402

__all__ = ["StepwiseClassifier", "StepwiseRegressor", "StepwiseSelector"]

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

    def _table(self, X: Any, fitting: bool) -> pd.DataFrame:
        """X under the features' names. Columns of text or categories stay as they are."""
        text = isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2
        if hasattr(X, "columns") or (text and any(isinstance(v, str) for v in X.flat)):
            frame = pd.DataFrame(X).infer_objects() if text else frames.as_frame(X, "X")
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
        values = validation.column_or_1d(y, warn=True)
        validation.check_consistent_length(frame, values)
        validation.assert_all_finite(values, input_name="y")
        return values

    def _classes(self, values: Any, y: Any) -> tuple[Any, Any]:
        """The response as a factor, and the family that its number of classes calls for."""
        multiclass.check_classification_targets(values)
        order = list(np.unique(values))
        if len(order) < 2:
            raise InputError("y has one class, and a classifier needs two or more.")
        kind: Any = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
        if self.family == "ordinal" and getattr(kind, "ordered", False):
            order = [level for level in kind.categories if level in order]
        elif self.family == "ordinal" and isinstance(order[0], str):
            raise InputError(
                f"y has the classes {listing(map(str, order))}, which have no order. For "
                "family='ordinal', pass numbers, or pd.Categorical(y, [lowest, ..., highest], "
                "ordered=True)."
            )
        usual = "binomial" if len(order) == 2 else "multinomial"
        factor = pd.Categorical(values, order, ordered=self.family == "ordinal")
        return factor, usual if self.family is None else self.family

    def _search(
        self, frame: pd.DataFrame, y: Any, response: Any, family: Any, weights: Any, groups: Any
    ) -> None:
        name = y.name if isinstance(getattr(y, "name", None), str) and y.name else "y"
        while name in frame:
            name += "_"
        options = self.get_params(deep=False) | {"family": family}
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
        if isinstance(response, pd.Categorical) and len(response[kept].unique()) < 2:
            raise InputError("y has one class of positive weight, and a model needs two or more.")
        data = frame.copy(deep=False)
        data[name] = response
        groups = None if groups is None else np.asarray(groups)
        self.result_ = step(f"{quoted(name)} ~ {right}", data, groups=groups, **options)
        # Where a dispersion is estimated, it takes up the weights' unit.
        total = given["weights"].sum() if "weights" in given else np.inf
        if total < kept.sum() / 4 and self.result_.scale == 1:
            warn(
                f"sample_weight adds up to {total:.3g}, so this model takes the {kept.sum():,} "
                "rows for that many observations, and selects few terms. If the weights are only "
                "relative, divide them by their mean."
            )

    def _predicted(self, X: Any, gaps: bool) -> Any:
        validation.check_is_fitted(self)
        predicted = self.result_.predict(self._table(X, fitting=False))
        if not gaps and (count := len(predicted) - len(predicted.dropna())):
            raise InputError(
                f"X has missing values (NaN) in the selected terms, in {counted(count, 'row')}. "
                "Impute them, or drop those rows."
            )
        return predicted


def _right_side(formula: Any) -> str:
    if formula is None:
        return "."
    tokens = Source("formula", formula).tokens() if isinstance(formula, str) else None
    if tokens is None or tilde_in(tokens):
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
        if self.family in _OF_CLASSES:
            raise InputError(f"family={self.family!r} predicts classes. Use StepwiseClassifier.")
        frame = self._table(X, fitting=True)
        values = self._target(y, frame).astype(float)
        self._search(frame, y, values, self.family, sample_weight, groups)
        return self

    def predict(self, X: Any) -> Floats:
        """The fitted mean of each row."""
        return self._predicted(X, gaps=self.missing == "drop").to_numpy(copy=True)


class StepwiseClassifier(ClassifierMixin, _Stepwise):
    """A logistic or multinomial model whose terms are selected by `step`.

    Parameters
    ----------
    formula, missing, eval_env, cv, **options
        As for `StepwiseRegressor`, but a row that is predicted must have the selected terms.
    family : str or statsmodels family, optional
        By default "binomial" for two classes and "multinomial" for more. Another link, as in
        ``"binomial(probit)"``, or "ordinal" may be given.

    Attributes
    ----------
    result_ : StepResults
    classes_ : array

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
        self._search(frame, y, *self._classes(values, y), sample_weight, groups)
        self.classes_ = np.unique(values)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class, in the order of `classes_`."""
        found = self._predicted(X, gaps=False).to_numpy()
        found = np.column_stack([1 - found, found]) if found.ndim == 1 else found
        places = {label: at for at, label in enumerate(self.classes_.tolist())}
        levels = outcome_of(self.result_).problem.design.response_levels or []
        chances = np.zeros((len(found), len(places)))  # a class may have had no weight
        chances[:, [places[level] for level in levels]] = found
        return chances

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithms of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> Any:
        """The most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


def _is_of_classes(family: Any) -> bool:
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    return family is None or name.lower().removeprefix("quasi").startswith(
        ("binomial", *_OF_CLASSES)
    )


class StepwiseSelector(SelectorMixin, _Stepwise):
    """Keeps the columns that the terms selected by `step` use. A factor's column stays whole.

    Parameters
    ----------
    formula, missing, eval_env, cv, **options
        As for `StepwiseRegressor`.
    family : str or statsmodels family, optional
        By default a linear model for numbers, and that of `StepwiseClassifier` for text, booleans
        or categories. For classes coded as numbers, give "binomial" or "multinomial".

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
        frame = self._table(X, fitting=True)
        values = self._target(y, frame)
        labels = pd.api.types.infer_dtype(values) in ("string", "boolean")
        labels |= isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        coded = self.family is not None and not labels and not (values % 1).any()
        if (labels or coded) and _is_of_classes(self.family):
            response, family = self._classes(values, y)
        else:
            response, family = values.astype(float), self.family
        self._search(frame, y, response, family, sample_weight, groups)
        outcome = outcome_of(self.result_)
        formula = outcome.problem.design.formula
        used = formula.columns_of([*formula.variables_of(outcome.terms), *formula.offsets])
        self.support_ = np.isin(self._names(), used)
        return self

    def _get_support_mask(self) -> Bools:
        validation.check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
