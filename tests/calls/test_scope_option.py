"""scope=, against the formula, start= and force= that it stands for."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import (
    Moments,
    StepFormulaError,
    Stepper,
    cross_validate,
    stability,
    step,
    validate,
)
from tests.resampling.cases import sample

DATA = sample()[["y", "x0", "x1", "x2", "x3", "a"]]


@pytest.mark.parametrize(
    ("first", "scope", "formula", "options"),
    [
        ("y ~ 1", "~ x0 + x1 + a", "y ~ x0 + x1 + a", {}),
        ("y ~ 1", "y ~ .", "y ~ .", {}),
        ("y ~ 1", "~ . - x0", "y ~ . - x0", {}),
        ("y ~ 1", "~ . + x1 + a", "y ~ x1 + a", {}),
        ("y ~ x1", ". ~ x0 + x1 + a", "y ~ x0 + x1 + a", {"start": "x1"}),
        ("y ~ x1", "x0 + a", "y ~ x0 + a + x1", {"start": "x1"}),
        ("y ~ x0 + a", "~ .^2", "y ~ x0 * a", {"start": "x0 + a"}),
        ("y ~ x0", "~ .^2 + a", "y ~ x0 + a", {"start": "x0"}),
        ("y ~ x0", "~ . * a + x1.clip(0).abs()", "y ~ x0 * a + x1.clip(0).abs()", {"start": "x0"}),
        ("y ~ . - x3 - a", "~ .^2", "y ~ (x0 + x1 + x2)^2", {"start": "x0 + x1 + x2"}),
        ("y ~ . - x3", "~ . + x3", "y ~ . - x3 + x3", {"start": ". - x3"}),
        ("y ~ x0 - 1", "~ . + a", "y ~ 0 + x0 + a", {"start": "x0"}),
        ("y ~ 0", "~ x0 + a", "y ~ 0 + x0 + a", {}),
        ("y ~ x0 + x1 > 0", "~ . + a", "y ~ x0 + (x1 > 0) + a", {"start": "x0 + (x1 > 0)"}),
        ("y ~ x0 + offset(x1)", "~ . + a", "y ~ x0 + a + offset(x1)", {"start": "x0"}),
        ("y ~ force(x1) + exclude(x0)", "~ . + a", "y ~ force(x1) + exclude(x0) + a", {}),
        ("y ~ x1 + x3", {"lower": "~ x1"}, "y ~ force(x1) + x3", {"start": "full"}),
        ("y ~ x1", {"lower": "~ .", "upper": "~ . + x0"}, "y ~ force(x1) + x0", {}),
        ("y ~ 1", {"lower": "y ~ 1", "upper": smf.ols("y ~ x0 + a", DATA).fit()}, "y ~ x0 + a", {}),
    ],
)
def test_it_is_the_plain_search(first, scope, formula, options):
    found, expected = step(first, DATA, scope=scope), step(formula, DATA, **options)
    pd.testing.assert_series_equal(found.status, expected.status)
    pd.testing.assert_frame_equal(found.history, expected.history)
    assert found.formula == expected.formula


@pytest.mark.filterwarnings("ignore:.*Put brackets around")
@pytest.mark.parametrize(
    "terms",
    [
        "offset*C(a)",
        "strata:log(abs(x0)) + exclude + force*C(a)",
        "offset + offset(x1)",
        "x0 - x1 > 0",
        "x0 + x1 > -1",
        "x0 + 1 > x1",
        "x0 * x1 > 0",
        "x0 + x1 > 0 & x2 < 1",
        "x0 + !(x1 > 0)",
        "x0 + (x1 - 1)",
        "(x0 - 1) + a + 1",
        "1 - x0 + x1",
        "x0 + - x0 + + x1",
        ". - x0 - `x1` + x2 > 0",
        "x0 + (exclude(x1) + x2)",
        "dose (mg) + x0",
    ],
)
def test_a_scope_and_a_first_model_read_as_a_formula_does(terms):
    names = ["offset", "strata", "exclude", "force", "dose (mg)"]
    data = DATA.assign(**{name: DATA.x3 ** (2 + at) for at, name in enumerate(names)})
    expected = step(f"y ~ {terms}", data, start="full", max_steps=0)
    first = "y ~ 1" if "Intercept" in expected.params else "y ~ 0"
    first += " + offset(x1)" if "offset(" in terms else ""
    for found in (
        step(first, data, scope=f"~ {terms}", start="full", max_steps=0),
        step(f"y ~ {terms}", data, scope="~ .", max_steps=0),
    ):
        pd.testing.assert_series_equal(found.status, expected.status)
        pd.testing.assert_series_equal(found.params, expected.params)


def test_the_response_and_the_strata_may_be_spelled_otherwise():
    found = step("y ~ x0", DATA, scope="Q('y') ~ . + x1")
    assert found.status.index.tolist() == ["x0", "x1"]
    first = "Surv(exp(y), x2 > 0) ~ strata(a, x3 > 0)"
    found = step(first, DATA, scope="~ x1 + strata(x3 > 0) + strata(a)")
    assert found.status.index.tolist() == ["x1"]


def test_other_sources_and_the_stepper():
    numbers = DATA.drop(columns="a")
    expected = step("y ~ x0 + x1 + x2", numbers, start="x1").history
    for data in (Moments.from_frame(numbers), lambda: iter([numbers[:50], numbers[50:]])):
        pd.testing.assert_frame_equal(step("y ~ x1", data, scope="~ x0 + . + x2").history, expected)
    moves = list(Stepper("y ~ x1", numbers, scope="~ x0 + . + x2"))
    assert [move.term for move in moves] == expected.term[1:].tolist()


@pytest.mark.parametrize(
    ("function", "table"), [(cross_validate, "folds"), (stability, "params"), (validate, "table")]
)
def test_the_search_from_a_fit_can_be_resampled(function, table):
    weights, some = 1 + DATA.x3.abs(), DATA.x2 > -1
    fit = smf.wls("y ~ x1 + x2", DATA[some], weights=weights[some]).fit(cov_type="HC1")
    found = function(fit, None, 5, scope="~ . + x0 + a", random_state=0)
    options = {"weights": weights[some], "start": "x1 + x2", "random_state": 0}
    expected = function("y ~ x1 + x2 + x0 + a", DATA[some], 5, **options)
    pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table))


@pytest.mark.parametrize("function", [cross_validate, stability, validate])
def test_a_selected_model_is_not_resampled_as_if_it_had_been_given(function):
    result = step("y ~ .", DATA)
    for first in (result, result.to_statsmodels()):
        with pytest.raises(StepFormulaError, match="selected on these same rows"):
            function(first)


def test_lower_joins_force():
    found = step("y ~ x1 + x3", DATA, scope={"lower": "~ x1"}, force="x3", criterion=50)
    assert found.selected == ["x1", "x3"]


@pytest.mark.parametrize(
    ("scope", "message"),
    [
        ("x0 ~ x1", "another response"),
        ("~ x1 - 1", "has no intercept"),
        ("~ x1 + offset(x2)", r"lacks offset\(x2\)"),
        ({"uper": "~ x1"}, "Did you mean 'upper'"),
        (["~ 1", "~ x1"], "not a list"),
        ("~ x1 +", "scope: a term is missing"),
        ("~ x1 * offset(x2)", r"scope: offset\(\) can only be added"),
        ("~", "scope: it has no terms"),
    ],
)
def test_refusals(scope, message):
    with pytest.raises(StepFormulaError, match=message):
        step("y ~ x0", DATA, scope=scope)
