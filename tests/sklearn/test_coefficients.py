"""`coef_` and `intercept_` give the estimators' own predictions, as in scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector
from tests.missing.cases import complete

DATA = complete()
X = DATA[["u", "z", "x"]]


@pytest.mark.parametrize("estimator", [StepwiseRegressor, StepwiseSelector])
def test_an_unselected_column_has_the_coefficient_0(estimator):
    fitted = estimator(criterion="bic").fit(X, DATA.y)
    expected = LinearRegression().fit(X[["z", "x"]], DATA.y)
    assert_allclose(fitted.coef_, [0, *expected.coef_])
    assert fitted.intercept_ == pytest.approx(expected.intercept_)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_two_classes_have_the_second_as_the_event(order):
    fitted = StepwiseClassifier(class_order=order).fit(X, DATA.event)
    assert fitted.coef_.shape == (1, 3) and fitted.intercept_.shape == (1,)
    predictor = X @ fitted.coef_[0] + fitted.intercept_
    assert_allclose(expit(predictor), fitted.predict_proba(X)[:, 1])


def test_several_classes_have_a_row_each():
    fitted = StepwiseClassifier(class_order=[1, 2, 0]).fit(X, DATA.grade)
    predictors = X.to_numpy() @ fitted.coef_.T + fitted.intercept_
    assert_allclose(softmax(predictors, axis=1), fitted.predict_proba(X))


def test_ordered_classes_have_an_intercept_for_each_cutpoint():
    fitted = StepwiseClassifier(family="ordinal").fit(X, DATA.grade)
    above = expit(X.to_numpy() @ fitted.coef_.T + fitted.intercept_)
    assert_allclose(above, 1 - np.cumsum(fitted.predict_proba(X), axis=1)[:, :2])


def test_where_there_is_no_coefficient_for_each_column():
    with pytest.raises(NotFittedError):
        _ = StepwiseRegressor().coef_
    with pytest.raises(AttributeError, match=r"'g' is not a plain numeric column.*result_\.params"):
        _ = StepwiseRegressor().fit(DATA[["x", "g"]], DATA.y).coef_
    reversed_classes = StepwiseClassifier(family="binomial(cloglog)", class_order=[1, 0])
    with pytest.raises(AttributeError, match="CLogLog"):
        _ = reversed_classes.fit(X, DATA.event).coef_


def test_booleans_and_an_offset_have_slopes():
    dummies = pd.get_dummies(DATA[["x", "z", "g"]])
    fitted = StepwiseRegressor("x + g_c + offset(z)").fit(dummies, DATA.y)
    assert_allclose(
        dummies.astype(float) @ fitted.coef_ + fitted.intercept_, fitted.predict(dummies)
    )
