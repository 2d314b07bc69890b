"""Responses of several columns, and strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from stepformula import StepFormulaError, step
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.formula import read_formula, response_function

DATA = pd.DataFrame(
    {"k": [1, 2, 3], "n": [5, np.nan, 7], "s": [2, 1, np.nan], "g": list("uvu"), "x": [0, 1, 4]}
)


def read(text, **options):
    columns = {name: name for name in DATA}
    return read_formula(text, columns, {}, [], force=None, exclude=None, hierarchy=True, **options)


def values(formula):
    evaluation = Evaluation(formula, formula.needed_variables, DATA, None)
    evaluation.fit_transforms(None)
    return evaluation.values


@pytest.mark.parametrize(
    ("left", "call", "columns"),
    [
        ("cbind(k, n - k)", ("cbind", ["k", "n - k"]), [[1, 2, 3], [4, np.nan, 4]]),
        ("k + x", ("cbind", ["k", "x"]), [[1, 2, 3], [0, 1, 4]]),
        ("Surv(k, s == 2)", ("Surv", ["k", "s == 2"]), [[1, 2, 3], [1, 0, np.nan]]),
        ("survival::Surv(event=x, k)", ("Surv", ["k", "x"]), [[1, 2, 3], [0, 1, 4]]),
        (
            "Surv(x, event=g == 'u', time2=k)",
            ("Surv", ["x", "k", "g == 'u'"]),
            [[0, 1, 4], [1, 2, 3], [1, 0, 1]],
        ),
    ],
)
def test_a_response_of_several_columns(left, call, columns):
    formula = read(f"{left} ~ 1", paired=True)
    assert formula.response_call == call
    found = values(formula)[formula.response]
    complete = ~np.isnan(columns).any(axis=0)
    assert_array_equal(found[complete], np.transpose(columns)[complete])
    assert np.isnan(found[~complete]).any(axis=1).all()


@pytest.mark.parametrize(("text", "paired"), [("k + x ~ 1", False), ("k + x + k - k ~ 1", True)])
def test_other_sums_are_sums(text, paired):
    formula = read(text, paired=paired)
    assert formula.response_call is None
    assert_array_equal(values(formula)[formula.response], [1, 3, 7])


def test_the_function_of_a_response_is_known_without_data():
    texts = ["Surv(t, d) ~ x", " cbind(a, b)~.", "cbind(a, b)[0] ~ x", "y ~ cbind(a, b)", "(", 1]
    assert list(map(response_function, texts)) == ["Surv", "cbind", None, None, None, None]


def test_strata_are_factors_and_no_terms():
    formula = read("Surv(k, s) ~ strata(g, x > 0) + . + strata(g)", specials=["strata"])
    assert formula.labels == ["n"]
    assert [formula.variables[v].code for v in formula.strata] == ["strata(g)", "strata(x > 0)"]
    found = values(formula)
    assert [found[v].levels.names for v in formula.strata] == [["u", "v"], [False, True]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k ~ x + strata(g)", "belongs to survival models"),
        ("k ~ Surv(x, s)", "on the left of '~'"),
        ("Surv(k, g) ~ x", "its event must be numbers .* Column 'g' is not numeric"),
        ("Surv(k, s, type='left') ~ x", "only Surv"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(StepFormulaError, match=message):
        values(read(text))


@pytest.mark.parametrize("start", ["cbind(k, n) ~ x", "k + n ~ x"])
def test_a_start_may_repeat_a_response_of_two_columns(start):
    data = {"k": [2, 6, 9, 15], "n": [18, 14, 11, 5], "x": [1, 2, 3, 4]}
    result = step("k + n ~ x", data, family="binomial", start=start, max_steps=0)
    assert result.selected == ["x"]
