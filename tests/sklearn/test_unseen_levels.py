"""The estimators on levels that their fit never saw."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.model_selection import cross_val_score

from stepformula import StepFormulaError, StepFormulaWarning
from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=90), "g": RNG.choice(["a", "b", "b", "c"], 90)})
Y = X.x + (X.g == "b") + RNG.normal(size=90)
HIGH = Y.gt(0.5)
NEW = pd.DataFrame({"x": [0.5, 1.0, -1.0], "g": ["new", "a", "other"]})
UNSEEN = [True, False, True]


def averaged(fit):
    """The linear predictor of the first new row, averaged over the fitted rows' levels."""
    effects = X.g.map({"a": 0.0, "b": fit.params["g[T.b]"], "c": fit.params["g[T.c]"]})
    return fit.params["Intercept"] + 0.5 * fit.params["x"] + effects.mean()


def with_one_warning(method):
    with pytest.warns(StepFormulaWarning, match="in 2 rows: 'g' has 'new', 'other'") as caught:
        found = method(NEW)
    assert len(caught) == 1
    return found


def test_the_default_is_the_average_level_with_one_warning():
    regressor = StepwiseRegressor(force="x + g").fit(X, Y)
    expected = averaged(smf.ols("y ~ x + g", X.assign(y=Y)).fit())
    assert_allclose(with_one_warning(regressor.predict)[0], expected)
    classifier = StepwiseClassifier(force="x + g").fit(X, HIGH)
    expected = expit(averaged(smf.logit("y ~ x + g", X.assign(y=HIGH * 1)).fit(disp=0)))
    assert_allclose(with_one_warning(classifier.predict_proba)[0, 1], expected)
    assert with_one_warning(classifier.predict)[0] == (expected > 0.5)


def test_a_factor_that_was_not_selected_may_have_any_level():
    assert np.isfinite(StepwiseRegressor("x", unseen="raise").fit(X, Y).predict(NEW)).all()


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (StepwiseRegressor, "predict"),
        (StepwiseClassifier, "predict_proba"),
        (StepwiseSelector, "transform"),
    ],
)
def test_raise_refuses_them(kind, method):
    model = kind(force="g", unseen="raise").fit(X, HIGH)
    assert len(getattr(model, method)(X)) == len(X)
    with pytest.raises(StepFormulaError, match="never saw, in 2 rows"):
        getattr(model, method)(NEW)
    with pytest.raises(StepFormulaError, match="Did you mean 'average'"):
        kind(unseen="averag").fit(X, HIGH)


def test_nan_is_given_where_it_can_be_and_refused_elsewhere():
    regressor = StepwiseRegressor(force="x + g", unseen="nan").fit(X, Y)
    assert np.isnan(regressor.predict(NEW)).tolist() == UNSEEN
    with pytest.raises(StepFormulaError, match="missing values.*in 1 row"):
        regressor.predict(NEW.assign(x=[0.5, np.nan, 1.0]))
    classifier = StepwiseClassifier(force="g", unseen="nan").fit(X, HIGH)
    assert np.isnan(classifier.predict_proba(NEW)).all(axis=1).tolist() == UNSEEN
    with pytest.raises(StepFormulaError, match="a class cannot be NaN"):
        classifier.predict(NEW)
    with pytest.raises(StepFormulaError, match="unseen='nan' is for predictions"):
        StepwiseSelector(unseen="nan").fit(X, Y)


def test_a_selector_passes_them_on():
    selector = StepwiseSelector(force="x + g").set_output(transform="pandas").fit(X, Y)
    pd.testing.assert_frame_equal(selector.transform(NEW), NEW)


def test_a_level_of_one_row_does_not_stop_a_cross_validation():
    rare = X.assign(g=["rare", *X.g[1:]])
    with pytest.warns(StepFormulaWarning, match="in 1 row"):
        scores = cross_val_score(StepwiseRegressor(force="g"), rare, Y, error_score="raise")
    assert np.isfinite(scores).all()


def test_an_estimator_that_was_pickled_without_the_newer_attributes_works():
    model = StepwiseClassifier(force="g").fit(X, HIGH)
    expected = with_one_warning(model.predict_proba)
    for name in ("unseen", "class_order", "_labels"):
        delattr(model, name)
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(with_one_warning(loaded.predict_proba), expected)
    assert loaded.get_params()["unseen"] == "average"
