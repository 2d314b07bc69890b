"""The scikit-learn estimators: its own checks, and the same answers as step()."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from stepformula import StepFormulaError, step
from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector
from tests.resampling.cases import sample

ESTIMATORS = [StepwiseRegressor, StepwiseClassifier, StepwiseSelector]
DATA = sample(rows=200).set_axis(np.arange(200) // 2)
X, Y = DATA[["x0", "x1", "x2", "x4", "a"]], DATA.y
# These are arguments of fit(), or belong to one table, or to models that y cannot hold.
LEFT_OUT = {"data", "scope", "weights", "freq_weights", "groups", "subset", "validation", "ties"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_check_passes(kind):
    checks = check_estimator(kind(), on_fail=None)
    assert not [(c["check_name"], c["exception"]) for c in checks if c["status"] == "failed"]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_option_of_step_is_a_parameter(kind):
    options = set(inspect.signature(step).parameters) - {"unknown"}
    assert set(kind().get_params()) - {"class_order", "unseen"} == options - LEFT_OUT


@pytest.mark.parametrize(
    ("weights", "options"),
    [(None, {}), (DATA.c, {"freq_weights": "c"}), (DATA.t, {"weights": "t"})],
)
def test_a_regressor_is_step(weights, options):
    right, common = "x0 * a + x1 + x2 + x4", {"signs": {"x2": "+"}, "force": "x1"}
    model = StepwiseRegressor(f"~ {right}", **common).fit(X, Y, sample_weight=weights)
    expected = step(f"y ~ {right}", DATA, **common, **options)
    pd.testing.assert_frame_equal(model.result_.history, expected.history)
    assert_allclose(model.predict(X[:9]), expected.predict(X[:9]))


@pytest.mark.parametrize("labels", [["yes", "no"], [True, False], [7, 3, 5], ["b", "c", "a"]])
def test_a_classifier_has_statsmodels_probabilities(labels):
    y = np.array(labels)[pd.qcut(Y, len(labels), labels=False)]
    model = StepwiseClassifier("x0 + x2").fit(X, y)
    codes = np.unique(y, return_inverse=True)[1]
    expected = sm.MNLogit(codes, sm.add_constant(X[["x0", "x2"]].to_numpy())).fit(disp=0).predict()
    assert_allclose(model.predict_proba(X), expected, atol=1e-7)
    assert (model.predict(X) == np.unique(y)[expected.argmax(axis=1)]).all()


def test_ordered_classes_keep_their_order():
    y = pd.qcut(Y, 3, labels=["low", "mid", "high"])
    model = StepwiseClassifier(family="ordinal").fit(X, y)
    expected = step("y ~ .", X.assign(y=y), family="ordinal").predict()
    assert_allclose(model.predict_proba(X), expected[["high", "low", "mid"]])


@pytest.mark.parametrize("estimator", [StepwiseClassifier, StepwiseSelector])
@pytest.mark.parametrize("kind", [str, "category"])
def test_the_alphabet_is_not_taken_for_the_order_of_classes(estimator, kind):
    y = pd.qcut(Y, 3, labels=["low", "mid", "high"]).astype(str).astype(kind)
    with pytest.raises(StepFormulaError, match="have no order"):
        estimator(family="ordinal").fit(X, y)


def test_weights_that_add_up_to_one_are_pointed_out_where_their_unit_matters():
    shares = np.full(len(X), 1 / len(X))
    with pytest.warns(UserWarning, match="sample_weight adds up to 1,"):
        StepwiseClassifier().fit(X, Y.gt(Y.median()), sample_weight=shares)
    weighted, plain = (StepwiseRegressor().fit(X, Y, sample_weight=w) for w in (shares, None))
    assert weighted.result_.selected == plain.result_.selected


@pytest.mark.slow
def test_a_selector_keeps_columns_whole_in_a_pipeline():
    selector = StepwiseSelector("a + I(x0 - x2) + x4", max_terms=2)
    kept = selector.set_output(transform="pandas").fit_transform(X, Y)
    pd.testing.assert_frame_equal(kept, X[["x0", "x2", "a"]])
    grid = {"stepwiseselector__max_terms": [1, 3]}
    pipeline = make_pipeline(StepwiseSelector(), StepwiseRegressor())
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y)
    assert_allclose(search.predict(X), step("y ~ x0 + x2 + a", DATA).predict())
    by_class = StepwiseSelector().fit(X, np.where(Y > 3, "high", "low")).result_
    assert_allclose(by_class.llf, step("(y > 3) ~ .", X.assign(y=Y), family="binomial").llf)


def test_any_names_will_do():
    odd = X.set_axis(["y", "a b", "y_", "class", "`"], axis=1)
    expected = StepwiseRegressor().fit(X, Y).predict(X)
    for table in (odd, X.set_axis(range(5), axis=1), X.to_numpy()):
        assert_allclose(StepwiseRegressor().fit(table, Y).predict(table), expected)


def test_choosing_takes_groups_and_a_seed():
    options, groups = {"choose": "cv", "cv": 4, "random_state": 1}, np.arange(200) % 9
    found = StepwiseRegressor(**options).fit(X, Y, groups=groups).result_
    expected = step("y ~ .", X.assign(y=Y), groups=groups, **options)
    pd.testing.assert_frame_equal(found.history, expected.history)


def test_missing_values_are_refused_unless_dropped():
    gappy = X.assign(x0=np.append(np.nan, X.x0.iloc[1:]))
    with pytest.raises(StepFormulaError, match="x0"):
        StepwiseRegressor().fit(gappy, Y)
    with pytest.raises(StepFormulaError, match="missing values"):
        StepwiseRegressor().fit(X, Y).predict(gappy)
    assert np.isnan(StepwiseRegressor(missing="drop").fit(gappy, Y).predict(gappy)).sum() == 1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (StepwiseRegressor("y ~ x0"), "expected a right-hand side"),
        (StepwiseRegressor(family="ordinal"), "Use StepwiseClassifier"),
        (StepwiseClassifier(family="poisson"), "family: expected 'binomial'"),
        (StepwiseSelector(gamma=1), "gamma has no effect"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(StepFormulaError, match=message):
        model.fit(X, Y.round())
