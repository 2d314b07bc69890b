"""`StepwiseSelector`: stepwise selection as a scikit-learn transformer that keeps some columns."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, validation

from stepformula.core.arrays import Bools
from stepformula.data.memory.new_data import check_unseen_option
from stepformula.errors import InputError
from stepformula.results.step_results import outcome_of
from stepformula.sklearn import targets
from stepformula.sklearn.class_search import StepwiseClassEstimator
from stepformula.sklearn.parameters import allows_classes, family_name


class StepwiseSelector(SelectorMixin, StepwiseClassEstimator):
    """A transformer that keeps the columns of X that the terms selected by `step` use.

    A factor's column is kept or dropped as a whole.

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
        The selected model, and the history of its search.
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
        """Select the terms, and find the columns that they use. Return the estimator itself.

        Parameters
        ----------
        X : DataFrame, other table or array of shape (n_rows, n_features)
            The columns that the formula uses. Columns of text or categories are factors.
        y : array of shape (n_rows,)
            The response: numbers, classes, or a structured array of events and survival times.
        sample_weight : array of shape (n_rows,), optional
            If all are whole numbers, they count repeated rows. Otherwise they are precision
            weights.
        groups : array of shape (n_rows,), optional
            Rows of the same group stay together in the folds of `choose`.
        """
        self._check_unseen_parameter()
        frame = self._read_features(X, fitting=True)

        if targets.is_structured(y):
            self._search_survival_times(frame, y, sample_weight, groups)
        else:
            values = self._read_target(y, frame)
            if self._is_classification(y, values):
                self._search_classes(frame, y, values, sample_weight, groups)
            else:
                response = {targets.response_name(y): targets.read_numbers(values)}
                self._run_search(frame, response, self.family, sample_weight, groups)

        # Keep the columns that the selected terms use, and those that every model has.
        outcome = outcome_of(self.result_)
        formula = outcome.problem.sample.design.formula
        variables = [*formula.variables_of(outcome.terms), *formula.offsets, *formula.strata]
        for term in outcome.problem.sample.random_terms:
            variables += [*term.grouping, *term.slope_variables]
        self.support_ = np.isin(self._feature_names(), formula.columns_of(variables))
        return self

    def transform(self, X: Any) -> Any:
        """Return the selected columns of X, with their values unchanged."""
        validation.check_is_fitted(self)
        self._check_unseen_parameter()
        if self.unseen == "raise":
            self._check_unseen_levels(self._read_features(X, fitting=False))
        return super().transform(X)

    def _check_unseen_parameter(self) -> None:
        """Raise an error unless the parameter `unseen` is "average" or "raise"."""
        check_unseen_option(self.unseen)
        if self.unseen == "nan":
            raise InputError(
                "unseen='nan' is for predictions, and a selector passes its columns on unchanged. "
                "Set it on the model that follows, and here use 'average' or 'raise'."
            )

    def _is_classification(self, y: Any, values: np.ndarray) -> bool:
        """Return whether y is to be read as classes, and refuse parameters that do not suit it.

        `values` is y as a flat array. Plain numbers are classes only if `class_order` is given, or
        if they are whole and `family` names a model for classes.
        """
        if family_name(self.family) == "cox":
            raise InputError(
                "y: family='cox' needs a structured array of each row's event, as a boolean, and "
                "time, as from scikit-survival's Surv.from_arrays(event, time)."
            )
        if not allows_classes(self.family):
            self._refuse_class_order(f"family={self.family!r}")
            return False

        if self.class_order is not None or targets.categorical_dtype(y) is not None:
            return True
        if pd.api.types.infer_dtype(values) in ("string", "bytes", "boolean"):
            return True
        return self.family is not None and not (values % 1).any()  # whole numbers

    def _search_survival_times(
        self, frame: pd.DataFrame, y: np.ndarray, sample_weight: Any, groups: Any
    ) -> None:
        """Run `step` with a Cox model, given y as a structured array of events and times."""
        if self.family is not None and family_name(self.family) != "cox":
            raise InputError(
                f"family: y is a structured array of survival times, which need 'cox', not "
                f"{self.family!r}. Leave out family=."
            )
        self._refuse_class_order("survival times")
        response = targets.read_survival_times(y, len(frame))
        self._run_search(frame, response, "cox", sample_weight, groups)

    def _refuse_class_order(self, subject: str) -> None:
        """Raise an error if `class_order` is given. `subject` names what has no classes."""
        if self.class_order is not None:
            raise InputError(f"class_order is for classes, not for {subject}. Leave it out.")

    def _get_support_mask(self) -> Bools:
        """Return which columns are kept. scikit-learn's `SelectorMixin` calls this."""
        validation.check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that `transform` keeps both precisions of float."""
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
