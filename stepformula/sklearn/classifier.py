"""`StepwiseClassifier`: stepwise selection as a scikit-learn estimator that predicts classes."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, UnavailableError, format_count
from stepformula.results.step_results import outcome_of
from stepformula.sklearn.class_search import StepwiseClassEstimator
from stepformula.sklearn.parameters import allows_classes


class StepwiseClassifier(ClassifierMixin, StepwiseClassEstimator):
    """A logistic or multinomial model whose terms are selected by `step`.

    Parameters
    ----------
    formula, missing, eval_env, cv, **options
        As for `StepwiseRegressor`, but predicting a row with a missing value in a selected term is
        an error under ``missing="drop"`` too.
    unseen : {"average", "raise", "nan"}
        As for `StepwiseRegressor`. With "nan" such a row's probabilities are NaN, and `predict`
        refuses it, as no class stands for NaN.
    family : str or statsmodels family, optional
        By default "binomial" for two classes and "multinomial" for more. Another link, as in
        ``"binomial(probit)"``, or "firth" or "ordinal" may be given.
    class_order : list, optional
        The classes from first to last. The last of two is the event, the first of several is the
        reference, and an ordinal model has the lowest first. The default is the order that `step`
        would use. Ensembles and `cross_val_predict` hide that order, and need this parameter.

    Attributes
    ----------
    result_ : StepResults
        The selected model, and the history of its search.
    classes_ : array
        The classes, sorted as scikit-learn sorts them, whatever their order in the model.
    coef_, intercept_ : array
        As in LogisticRegression, with 0 for an unselected column.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> X, y = make_classification(200, 6, n_redundant=0, shuffle=False, random_state=0)
    >>> StepwiseClassifier(criterion="bic").fit(X, y).result_.selected
    ['x1']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Select the terms and fit the model. Return the estimator itself.

        Parameters
        ----------
        X : DataFrame, other table or array of shape (n_rows, n_features)
            The columns that the formula uses. Columns of text or categories are factors.
        y : array of shape (n_rows,)
            The class of each row.
        sample_weight : array of shape (n_rows,), optional
            If all are whole numbers, they count repeated rows. Otherwise they are precision
            weights.
        groups : array of shape (n_rows,), optional
            Rows of the same group stay together in the folds of `choose`.
        """
        if not allows_classes(self.family):
            raise InputError(
                "family: expected 'binomial', 'firth', 'multinomial' or 'ordinal', not "
                f"{self.family!r}."
            )
        frame = self._read_features(X, fitting=True)
        values = self._read_target(y, frame)
        # For each of `classes_`, the label that it has in `result_`.
        self._labels = self._search_classes(frame, y, values, sample_weight, groups)
        self.classes_ = np.unique(values)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Return the probabilities, with a row for each row of X and a column for each class.

        The columns are in the order of `classes_`.
        """
        by_level = self._predict_from_result(X, allow_missing=False).to_numpy()
        if by_level.ndim == 1:  # a binomial model gives only the probability of the event
            by_level = np.column_stack([1 - by_level, by_level])

        probabilities = np.zeros((len(by_level), len(self.classes_)))
        probabilities[:, self._find_model_classes()] = by_level
        probabilities[np.isnan(by_level[:, 0])] = np.nan
        return probabilities

    def _find_model_classes(self) -> list[int]:
        """Return the position in `classes_` of each of the model's classes.

        The model has its own order of classes, and lacks any class whose rows had no weight.
        """
        levels = outcome_of(self.result_).problem.sample.design.response_levels or []
        # An estimator from an old pickle has no `_labels`.
        labels = getattr(self, "_labels", self.classes_.tolist())
        position_of_label = {label: position for position, label in enumerate(labels)}
        return [position_of_label[level] for level in levels]

    def _arrange_equations(self, by_equation: Floats) -> Floats:
        """Return the values as LogisticRegression has them, in the order of `classes_`.

        Two classes have one row, for the second. More have a row each, which is 0 for the
        reference. An ordinal model's values stay in its own order of classes.
        """
        if outcome_of(self.result_).problem.model.response_type == "ordinal":
            return by_equation
        reference, *others = self._find_model_classes()
        if len(self.classes_) > 2:
            by_class = np.full((len(self.classes_), *by_equation.shape[1:]), np.nan)
            by_class[reference] = 0.0
            by_class[others] = by_equation
            return by_class
        if reference == 0:
            return by_equation
        if link := self._find_asymmetric_link():
            raise UnavailableError(
                f"coef_ and intercept_ are for the second of classes_, but this model's event is "
                f"the first, and under the {link} link the two differ. Use result_.params."
            )
        return -by_equation

    def predict_log_proba(self, X: Any) -> Floats:
        """Return the logarithms of the probabilities that `predict_proba` gives."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class for each row of X."""
        probabilities = self.predict_proba(X)
        n_unseen = np.isnan(probabilities[:, 0]).sum()
        if n_unseen:
            raise InputError(
                "unseen='nan': X has levels that the fit never saw, in "
                f"{format_count(n_unseen, 'row')}, and a class cannot be NaN. Use predict_proba, "
                "or set unseen='average'."
            )
        return self.classes_[probabilities.argmax(axis=1)]
