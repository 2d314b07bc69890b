"""What only a Cox model has: its response, its strata and its survival curves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula import StepFormulaWarning, cross_validate, step
from stepformula.core.statistics.concordance import concordance
from stepformula.errors import InputError
from tests.models.cases import load

LUNG = load("lung").assign(dead=lambda data: data.status == 2)
FULL = {"start": "full", "max_steps": 0}


@pytest.mark.parametrize("event", ["status", "dead", "status - 1", "status == 2", "event=dead"])
def test_spellings_of_the_event(event):
    result = step(f"Surv(time, {event}) ~ age + sex", LUNG, **FULL)
    expected = sm.PHReg(LUNG.time, LUNG[["age", "sex"]], LUNG.dead * 1, ties="efron").fit()
    assert_allclose(result.params, expected.params, rtol=1e-6)
    assert_allclose(result.hazard_ratios, np.exp(expected.params), rtol=1e-6)
    assert result.n_events == 120
    assert result.bic == pytest.approx(-2 * expected.llf + 2 * np.log(120))


@pytest.mark.parametrize(
    ("left", "change", "message"),
    [
        ("Surv(time, status)", {"status": 0}, "no events: 'status'"),
        ("Surv(time, dead)", {"dead": False}, "no events: 'dead'"),
        ("Surv(time, status)", {"time": LUNG.time - 12}, "2 values below 0 in 'time', such as -"),
        ("Surv(age, time, status)", {}, "of 'time' not after 'age'"),
        ("Surv(time, status)", {"status": LUNG.index % 3}, "codes 0, 1, 2 in 'status'"),
        ("Surv(time, status)", {"status": "dead"}, "status == 'dead'"),
        ("Surv(time, dead)", {"time": 5, "dead": True}, "nothing to compare"),
        ("time", {}, r"'time' is not a survival time.*Surv\(time, event\)"),
    ],
)
def test_a_bad_response_is_named(left, change, message):
    with pytest.raises(InputError, match=message):
        step(f"{left} ~ sex", LUNG.assign(**change), family="cox")


def test_a_subset_of_censored_rows_is_not_taken_for_events():
    with pytest.raises(InputError, match="no events"):
        step("Surv(time, status) ~ sex", LUNG, subset="status == 1")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, status) ~ age", {"family": "poisson"}, "Leave out family="),
        ("time ~ age", {"ties": "breslow"}, "ties is for a Cox model"),
        ("time ~ age + strata(sex)", {}, "survival models"),
        ("Surv(time, status) ~ age", {"criterion": "cp"}, "does not apply to a Cox model"),
        ("Surv(time, status) ~ age", {"cov_type": "HC3"}, "leverage"),
    ],
)
def test_options_that_do_not_apply_are_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        step(formula, LUNG, **options)


def test_times_that_differ_by_rounding_are_tied():
    jittered = LUNG.assign(time=LUNG.time * (1 + 2e-16 * (LUNG.index % 3)))
    found, expected = (step("Surv(time, dead) ~ sex", data).llf for data in (jittered, LUNG))
    assert found == pytest.approx(expected, rel=1e-12)


def test_what_is_constant_within_strata_is_collinear():
    data = LUNG.assign(budget=np.sqrt(LUNG.inst) * 1e3, older=LUNG.age + LUNG.inst / 7)
    formula = "Surv(time, dead) ~ budget + force(age) + older + sex + strata(inst)"
    result = step(formula, data)
    assert result.status.tolist() == ["collinear", "forced", "collinear", "selected"]
    assert step(formula, data, direction="backward").llf == pytest.approx(result.llf)


def test_a_slope_for_each_stratum():
    formulas = (f"Surv(time, dead) ~ {f} + strata(sex)" for f in ("age * C(sex)", "age / C(sex)"))
    own = step("Surv(time, dead) ~ force(age)", LUNG, subset="sex == 2")
    women = LUNG[LUNG.sex == 2].head(3)
    for formula in formulas:
        found = step(formula, LUNG, **FULL).predict_survival(women, [100, 400])
        assert_allclose(found, own.predict_survival(women, [100, 400]))


def test_a_function_of_time_alone_is_collinear():
    early = LUNG.assign(
        start=0, dead=LUNG.dead & (LUNG.time <= 200), time=LUNG.time.clip(None, 200)
    )
    split = pd.concat([early, LUNG[LUNG.time > 200].assign(start=200)])
    result = step("Surv(start, time, dead) ~ sex + I(start > 0)", split)
    assert result.status.tolist() == ["selected", "collinear"]
    assert result.llf == pytest.approx(step("Surv(time, dead) ~ sex", LUNG).llf)


def test_matched_pairs_are_conditional_logistic_regression():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pair": np.arange(3000) // 2, "case": np.arange(3000) % 2, "t": 1})
    data["x"] = rng.normal(0.5 * data.case) + data.pair
    result = step("Surv(t, case) ~ x + strata(pair)", data)
    gaps = data.x.diff()[1::2]
    expected = sm.GLM(np.ones(1500), gaps, sm.families.Binomial()).fit()
    assert_allclose([*result.params, *result.bse], [*expected.params, *expected.bse], rtol=1e-6)


def test_an_infinite_coefficient_is_reported_and_the_search_goes_on():
    data = LUNG.assign(spared=~LUNG.dead & (LUNG.age < 60))
    with pytest.warns(StepFormulaWarning, match="'spared' the response is separated"):
        result = step("Surv(time, dead) ~ spared + sex + ph.ecog", data)
    assert {"spared", "ph.ecog"} <= set(result.selected) and not result.converged
    assert "infinite" in str(result)


def test_survival_curves_of_new_rows():
    data = LUNG[(LUNG.sex == 1) | (LUNG.age < 70)]
    result = step("Surv(time, dead) ~ force(wt.loss) + strata(sex, age >= 70)", data)
    new = pd.DataFrame({"wt.loss": [0, np.nan, 5, 5], "sex": [1, 1, None, 2], "age": 50}, [*"abcd"])
    curves = result.predict_survival(new, [300, 0, 1e6])
    assert curves.isna().all(axis=1).tolist() == [False, True, True, False]
    assert curves.loc["a", 0] == 1 > curves.loc["a", 300] > curves.loc["a", 1e6]
    assert result.predict_survival().shape == (len(data), data.time[data.dead].nunique())
    for change, times, message in [
        ({"sex": 3}, 1, "never saw"),
        ({"age": 75}, 1, "no stratum with the levels 2, True"),
        ({}, [-1], "times: expected"),
        ({}, "soon", "times: expected"),
    ]:
        with pytest.raises(InputError, match=message):
            result.predict_survival(new.assign(**change), times)
    with pytest.raises(InputError, match="does not apply to a linear model"):
        step("time ~ age", LUNG).predict_survival(new, 1)


@pytest.mark.slow
def test_leaving_one_out_is_the_cross_validated_partial_likelihood():
    """Verweij and van Houwelingen (1993): what a row adds to the others' log-likelihood."""
    data = LUNG.head(30)
    whole, total = sm.PHReg(data.time, data[["age"]], data.dead * 1, ties="efron"), 0.0
    for rest in (data.drop(index=row) for row in data.index):
        model = sm.PHReg(rest.time, rest[["age"]], rest.dead * 1, ties="efron")
        params = model.fit().params
        total -= 2 * (whole.loglike(params) - model.loglike(params))
    found = cross_validate("Surv(time, dead) ~ force(age)", data, cv=30)
    assert found.score == pytest.approx(total / 30)


def test_validation_rows_need_a_comparable_pair():
    with pytest.raises(InputError, match=r"validation: .* nothing to compare"):
        step("Surv(time, dead) ~ sex", LUNG, validation=LUNG.head(1))


@pytest.mark.parametrize("seed", range(4))
def test_concordance_counts_every_pair(seed):
    rng = np.random.default_rng(seed)
    risk, start, strata = rng.integers(0, [[9], [4], [3]], (3, 60))
    stop, event, weights = start + rng.integers(1, 5, 60), rng.random(60) < 0.6, rng.random(60)
    t = stop[:, None]
    pairs = event[:, None] & (strata[:, None] == strata) & (start < t)
    pairs = (pairs & ((stop > t) | ((stop == t) & ~event))) * np.outer(weights, weights)
    expected = (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum() / pairs.sum()
    assert concordance(risk * 1.0, stop, event, start, strata, weights) == pytest.approx(expected)
