"""What the estimators make of y: the order of its classes, and survival times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline

from stepformula import StepFormulaError, StepFormulaWarning, step
from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector

X = pd.DataFrame({"x": np.arange(8.0)})
EVENTS = np.array([0, 0, 0, 1, 0, 1, 1, 1])
ANSWERS = np.array(["no", "Yes"])[EVENTS]
DECLARED = pd.Categorical.from_codes(EVENTS, ["well", "ill"])
RANKS = ["low", "mid", "high"]
RANK_CODES = np.tile([0, 0, 0, 1, 0, 1, 1, 2, 1, 2, 2, 2], 3)
RANKED = pd.Series(pd.Categorical.from_codes(RANK_CODES, RANKS, ordered=True))
A = np.tile(np.arange(12.0), 3)[:, None]


def polars_enum():
    polars = pytest.importorskip("polars")
    return polars.Series(list(DECLARED), dtype=polars.Enum(["well", "ill"]))


def arrow_dictionary():
    return pytest.importorskip("pyarrow").array(DECLARED)


TWO_CLASSES = {
    "text": lambda: ANSWERS,
    "list": ANSWERS.tolist,
    "bytes": lambda: ANSWERS.astype(bytes),
    "objects of bytes": lambda: pd.Series(ANSWERS.astype(bytes).tolist(), dtype=object),
    "categorical": lambda: DECLARED,
    "series": lambda: pd.Series(DECLARED),
    "categorical numbers": lambda: pd.Categorical.from_codes(EVENTS, [2, 1]),
    "unused category": lambda: DECLARED.add_categories("dead"),
    "polars": polars_enum,
    "arrow": arrow_dictionary,
}


@pytest.mark.parametrize("kind", TWO_CLASSES)
def test_the_event_is_that_of_step(kind):
    y = TWO_CLASSES[kind]()
    model = StepwiseClassifier(signs={"x": "+"}).fit(X, y)
    assert model.result_.selected == ["x"]
    assert StepwiseSelector(signs={"x": "+"}).fit(X, y).support_.all()
    values = np.asarray(y)
    assert model.classes_.tolist() == sorted(set(values.tolist()))
    event = model.classes_.tolist().index(values[-1])
    expected = step("y ~ x", X.assign(y=EVENTS), family="binomial").predict()
    assert_allclose(model.predict_proba(X)[:, event], expected)
    assert model.predict(X)[[0, -1]].tolist() == values[[0, -1]].tolist()


@pytest.mark.parametrize("y", [RANKED, np.array(["a", "B", "c"])[RANK_CODES]])
def test_the_reference_class_is_that_of_step(y):
    model = StepwiseClassifier().fit(A, y)
    expected = step("y ~ x0", {"x0": A[:, 0], "y": y}, family="multinomial")
    pd.testing.assert_frame_equal(model.result_.params, expected.params)
    assert_allclose(model.predict_proba(A), expected.predict()[model.classes_])


@pytest.mark.parametrize("order", [["Yes", "no"], [1, 0], [True, False], [7, 3]])
def test_class_order_names_the_event(order):
    y = np.array(order)[EVENTS]
    model = StepwiseClassifier(signs={"x": "+"}, class_order=order).fit(X, y)
    assert model.result_.params["x"] > 0
    assert model.predict(X)[[0, -1]].tolist() == order


WRAPPERS = {
    "voting": lambda model, y: VotingClassifier([("a", model)], voting="soft").fit(A, y),
    "stacking": lambda model, y: StackingClassifier([("a", model)], cv=3).fit(A, y),
    "bagging": lambda model, y: BaggingClassifier(model, 3, random_state=0).fit(A, y),
}


def probabilities(wrapper, model, y):
    if wrapper in WRAPPERS:
        return WRAPPERS[wrapper](model, y).predict_proba(A)
    folds = [(np.arange(12, 36), np.arange(12)), (np.arange(12), np.arange(12, 36))]
    return cross_val_predict(model, A, y, cv=folds, method="predict_proba")


@pytest.mark.parametrize("wrapper", [*WRAPPERS, "cross_val_predict"])
def test_class_order_survives_recoding(wrapper):
    named = probabilities(wrapper, StepwiseClassifier(family="ordinal", class_order=RANKS), RANKED)
    by_numbers = StepwiseClassifier(family="ordinal", class_order=[0, 1, 2])
    expected = probabilities(wrapper, by_numbers, RANK_CODES)
    assert_allclose(named[:, [1, 2, 0]], expected, atol=1e-3)
    assert sorted(RANKS)[named[0].argmax()] == "low"


@pytest.mark.parametrize("wrapper", [*WRAPPERS, "cross_val_predict"])
def test_a_lost_order_is_pointed_out(wrapper):
    with pytest.warns(StepFormulaWarning, match="family='ordinal' depends.*class_order="):
        probabilities(wrapper, StepwiseClassifier(family="ordinal"), RANKED)


@pytest.mark.parametrize(
    "model",
    [
        StepwiseClassifier(signs={"x0": "+"}),
        StepwiseClassifier(family="binomial(cloglog)"),
        make_pipeline(StepwiseSelector(family="binomial", signs={"x0": "+"}), LogisticRegression()),
    ],
)
def test_a_lost_event_is_pointed_out_where_it_matters(model):
    with pytest.warns(StepFormulaWarning, match="class_order="):
        probabilities("voting", model, RANK_CODES > 0)


def test_no_warning_is_given_where_no_order_is_lost_or_needed():
    ordinal = StepwiseClassifier(family="ordinal")
    assert ordinal.fit(A, RANK_CODES).predict(A)[0] == 0
    assert GridSearchCV(ordinal, {"k": [2]}, cv=3).fit(A, RANK_CODES).predict(A)[0] == 0
    assert cross_val_predict(ordinal, A, RANKED, cv=3)[0] == "low"
    assert probabilities("voting", StepwiseClassifier(), RANKED)[0].argmax() == 1
    probit = StepwiseClassifier(family="binomial(probit)")
    assert probabilities("voting", probit, RANK_CODES > 0)[0].argmax() == 0


@pytest.mark.parametrize(
    ("order", "y", "message"),
    [
        (["low", "mid"], RANKED, "y has 'high', but the classes listed"),
        ([*RANKS, "extreme"], RANK_CODES, "which is which cannot be told"),
        (["low", "low", "high"], RANKED, "each class of y once"),
        (set(RANKS), RANKED, "expected a list"),
        ("low", RANKED, "expected a list"),
    ],
)
def test_a_class_order_that_does_not_fit_is_refused(order, y, message):
    with pytest.raises(StepFormulaError, match=message):
        StepwiseClassifier(class_order=order).fit(A, y)


def survival_data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 3)), columns=["time", "b", "c"])
    table["site"] = rng.choice(["p", "q"], 80)
    times = rng.exponential(np.exp(table.time))
    return table, np.rec.fromarrays([rng.random(80) < 0.8, times], names=["is dead", "time"])


@pytest.mark.parametrize("right", [".", "time + b + strata(site)"])
@pytest.mark.parametrize("counts", [None, np.arange(80) % 3])
def test_a_structured_target_selects_by_a_cox_model(right, counts):
    table, y = survival_data()
    selector = StepwiseSelector(right, criterion="bic").fit(table, y, sample_weight=counts)
    data = table.assign(t=y["time"], dead=y["is dead"])
    expected = step(f"Surv(t, dead) ~ {right}", data, criterion="bic", freq_weights=counts)
    pd.testing.assert_series_equal(selector.result_.params, expected.params)
    assert selector.get_feature_names_out().tolist() == ["time", "site"][: 1 + (right != ".")]


def test_survival_times_are_refused_where_they_do_not_belong():
    table, y = survival_data()
    for model, target, message in [
        (StepwiseRegressor(), y, "Use StepwiseSelector"),
        (StepwiseClassifier(), y, "Use StepwiseSelector"),
        (StepwiseSelector(family="poisson"), y, "need 'cox'"),
        (StepwiseSelector(family="cox"), y["time"], "needs a structured array"),
        (StepwiseSelector(class_order=[0, 1]), y, "class_order is for classes"),
        (StepwiseSelector(), y[:5], "each of the 80 rows"),
        (StepwiseSelector(), np.zeros(80, "f8,f8"), "the event as booleans"),
    ]:
        with pytest.raises(StepFormulaError, match=message):
            model.fit(table, target)


@pytest.mark.parametrize("model", [StepwiseRegressor(), StepwiseSelector(family="poisson")])
def test_text_is_refused_by_a_model_of_numbers(model):
    with pytest.raises(StepFormulaError, match="y: this model needs numbers"):
        model.fit(X, ANSWERS)
