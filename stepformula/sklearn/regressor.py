"""`StepwiseRegressor`: stepwise selection as a scikit-learn estimator that predicts numbers."""

from typing import Any, Self

from sklearn.base import RegressorMixin

from stepformula.core.arrays import Floats
from stepformula.errors import InputError
from stepformula.sklearn import targets
from stepformula.sklearn.base import StepwiseEstimator
from stepformula.sklearn.parameters import MULTICLASS_FAMILIES, family_name


class StepwiseRegressor(RegressorMixin, StepwiseEstimator):
    """A linear model or a GLM whose terms are selected by `step`.

    Parameters
    ----------
    formula : str, optional
        The right-hand side, such as ``"a * b + log(c)"``; by default every column. The columns of
        an array are x0, x1 and so on.
    missing : {"raise", "drop", "indicator"}
        By default a missing value is an error. With "drop", incomplete rows are left out of the
        fit, and their predictions are NaN. With "indicator", every row is fitted and predicted, as
        by `step`, and a missing value in a column that had none is an unseen level.
    unseen : {"average", "raise", "nan"}
        What to predict for a row with a factor's level that the fit never saw. "average" takes the
        average over the fitted levels, with a warning. "raise" is an error, and "nan" gives NaN.
    eval_env : dict, optional
        The functions and variables of your own that the formula uses.
    cv : int, splitter or iterable of (train, test) pairs, optional
        The folds for `choose`. Given alone, it implies ``choose="cv"``.
    **options
        The other parameters are the options of `step`.

    Attributes
    ----------
    result_ : StepResults
        The selected model, and the history of its search.
    coef_, intercept_ : array and float
        As in LinearRegression, with 0 for an unselected column.

    Examples
    --------
    >>> from stepformula import datasets
    >>> X = datasets.hald()
    >>> y = X.pop("y")
    >>> StepwiseRegressor(criterion="bic").fit(X, y).result_.selected
    ['x1', 'x2']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Select the terms and fit the model. Return the estimator itself.

        Parameters
        ----------
        X : DataFrame, other table or array of shape (n_rows, n_features)
            The columns that the formula uses. Columns of text or categories are factors.
        y : array of shape (n_rows,)
            The response, as numbers.
        sample_weight : array of shape (n_rows,), optional
            If all are whole numbers, they count repeated rows. Otherwise they are precision
            weights.
        groups : array of shape (n_rows,), optional
            Rows of the same group stay together in the folds of `choose`.
        """
        if family_name(self.family) in MULTICLASS_FAMILIES:
            raise InputError(f"family={self.family!r} predicts classes. Use StepwiseClassifier.")
        frame = self._read_features(X, fitting=True)
        values = self._read_target(y, frame)
        response = {targets.response_name(y): targets.read_numbers(values)}
        self._run_search(frame, response, self.family, sample_weight, groups)
        return self

    def predict(self, X: Any) -> Floats:
        """Return the predicted mean of the response for each row of X."""
        means = self._predict_from_result(X, allow_missing=self.missing == "drop")
        return means.to_numpy(copy=True)
