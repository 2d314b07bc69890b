"""Separated fits, perfect fits and the unit of the weights leave nothing to rounding."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula import StepFormulaWarning, Stepper, best_subsets, stability, step

QUIET = pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")


def simulated():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(80, 3)), columns=[*"abc"])
    predictor = data.a - 0.7 * data.b
    data["event"] = 1 * (predictor + rng.logistic(size=80) > 0)
    data["count"] = rng.poisson(np.exp(predictor / 2 + rng.normal(size=80) / 2))
    data["grade"] = pd.qcut(predictor + rng.logistic(size=80), 3, labels=False)
    data["time"] = rng.exponential(np.exp(-predictor))
    data["w"] = rng.uniform(0.5, 2, 80)
    data["rare"] = np.arange(80) < 6
    return data


KINDS = [
    ("event", "binomial"),
    ("event", "quasibinomial(probit)"),
    ("count", "poisson"),
    ("count", "quasipoisson"),
    ("count", "negbin"),
    ("time", "gamma(log)"),
    ("grade", "ordinal"),
    ("grade", "multinomial"),
    ("Surv(time, event)", "cox"),
]


@pytest.mark.parametrize(("left", "family"), KINDS)
def test_the_unit_of_the_weights_does_not_change_a_robust_search(left, family):
    data, options = simulated(), {"family": family, "cov_type": "HC0", "p_enter": 0.1}
    expected = step(f"{left} ~ a + b + c", data, weights=data.w, **options)
    for unit in (1e-12, 1e12):
        found = step(f"{left} ~ a + b + c", data, weights=data.w * unit, **options)
        assert found.selected == expected.selected != []
        assert_allclose(found.candidates.p_value, expected.candidates.p_value, 1e-6)
        assert_allclose(found.bse, expected.bse, 1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize(("left", "family"), [kind for kind in KINDS if kind[0] != "time"])
def test_the_unit_of_the_weights_does_not_change_what_separates(left, family, unit):
    data = simulated()
    data.loc[data.rare, ["event", "count", "grade"]] = 0
    stepper = Stepper(f"{left} ~ a + rare", data, family=family, weights=data.w * unit)
    assert stepper.add1().note.tolist() == ["", "separation"]


def test_tiny_weights_do_not_tie_all_subsets():
    data, formula = simulated(), "event ~ c + b + a"
    expected = best_subsets(formula, data, family="binomial", weights=data.w)
    found = best_subsets(formula, data, family="binomial", weights=data.w * 1e-12)
    assert found.table.terms.tolist() == expected.table.terms.tolist()


def separated(complete):
    a = np.arange(10.0) if complete else np.append(np.arange(10.0), 5)
    data = pd.DataFrame({"a": a, "b": a**3, "c": np.exp(a)})
    data["y"] = 1 * ((a > 4) & (data.index < 10))
    return data.assign(count=3 * (a == 9), grade=a // 4, time=10 - a)


@QUIET
@pytest.mark.parametrize("order", ["a + b + c", "b + c + a", "c + a + b"])
@pytest.mark.parametrize(
    ("left", "family", "complete"),
    [
        ("y", "binomial", True),
        ("y", "binomial", False),
        ("y", "binomial(probit)", False),
        ("count", "poisson", True),
        ("grade", "ordinal", True),
        ("grade", "multinomial", True),
        ("Surv(time, time > 0)", "cox", True),
    ],
)
def test_of_terms_that_separate_alike_the_first_is_chosen(left, family, complete, order):
    data, formula = separated(complete), f"{left} ~ {order}"
    heavy = {"weights": np.full(len(data), 1e9)}
    for options in {}, {"criterion": "p"}, {"direction": "backward"}, heavy:
        assert step(formula, data, family=family, **options).selected == [order[0]]
    assert best_subsets(formula, data, family=family, criterion="aic").best().selected == [order[0]]


def test_a_monotone_likelihood_is_reported_however_wide_its_column():
    with pytest.warns(StepFormulaWarning, match="With 'b' the response is separated"):
        step("Surv(time, time > 0) ~ b", separated(True), family="cox")


def test_noise_does_not_enter_a_perfect_quasi_fit():
    data = pd.DataFrame({"y": [1, 1, 1, 2, 2, 2], "x": [0, 0, 0, 1, 1, 1], "z": [1, 2, 3, 1, 5, 2]})
    result = step("y ~ x + z", data, family="quasipoisson")
    assert (result.selected, result.stop_reason) == (["x"], "The fit is perfect.")


@QUIET
@pytest.mark.parametrize(
    ("family", "values"),
    [
        ("quasipoisson", (1000, 1001)),
        ("quasipoisson", (0, 3)),
        ("quasipoisson(identity)", (1e-6, 3e-6)),
        ("quasibinomial", (0.2, 0.7)),
        ("quasibinomial", (0, 1)),
        ("gamma", (1e6, 3e6)),
        ("gaussian(log)", (1, 2)),
        ("inverse.gaussian", (1, 2)),
        (sm.families.Tweedie(var_power=1.5), (0, 3)),
    ],
)
def test_every_test_finds_a_perfect_fit_and_stops(family, values):
    data = simulated().head(20).assign(x=[0, 1] * 10, y=[*values] * 10)
    for test in {}, {"test": "wald"}, {"test": "score"}, {"cov_type": "HC0", "criterion": "p"}:
        for direction in "both", "backward":
            result = step("y ~ a + x + b", data, family=family, direction=direction, **test)
            assert (result.selected, result.deviance) == (["x"], 0)


def test_a_nearly_perfect_fit_still_takes_a_real_term():
    data = simulated()
    data["y"] = np.exp(data.a + 1e-5 * data.b + 1e-6 * data.w)
    assert step("y ~ a + b", data, family="quasipoisson").selected == ["a", "b"]


@pytest.mark.parametrize("value", [1.0, 0.3, 7e5])
@pytest.mark.parametrize(
    "family", ["gamma(log)", "gamma", "inverse.gaussian", "gaussian(log)", "quasipoisson"]
)
def test_a_constant_response_beside_an_offset_of_zeros_has_the_intercept_alone(family, value):
    data = simulated().assign(y=value, zero=0.0)
    for direction in "both", "backward":
        result = step("y ~ a + b + offset(zero)", data, family=family, direction=direction)
        assert result.selected == []
        assert_allclose(result.fittedvalues, value)


@QUIET
@pytest.mark.parametrize("offset", ["", " + offset(zero)"])
def test_stability_goes_on_past_a_constant_resample(offset):
    data = simulated().head(8).assign(y=[1.0] * 7 + [2.0], zero=0.0)
    found = stability(f"y ~ a{offset}", data, family="gamma(log)", n_resamples=20, random_state=0)
    assert found.n_resamples == 20


def test_the_unit_of_the_weights_does_not_change_qaic():
    data, options = simulated(), {"family": "quasipoisson", "criterion": "aic"}
    expected = step("count ~ a + b + c", data, weights=data.w, **options)
    found = step("count ~ a + b + c", data, weights=data.w * 1e-12, **options)
    assert_allclose(found.history.aic, expected.history.aic)
