"""Any column name is data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.formula.cases import assert_same_fit, full, ols, sample

NAMES = [
    *["my x", " x", "it's", 'say "a"', "both ' \"", "a`b", "back\\slash", "two\nlines", ""],
    *["50%", "2nd", "1", ".", "Sepal.Length", "weight (kg)", "x:k", "x+k", "x-k", "<b>&$_"],
    *["é", "e\u0301", "µ", "x²", "身長", "ऊंचाई", "class", "lambda", "None", "_column0_"],
    *["C", "I", "Q", "np", "log", "force", "offset", "center", "Intercept", 7, 1.5, ("t", 2)],
]


def renamed(name):
    data = sample()[["y", "x", "k", "z"]]
    return data.set_axis(pd.Index(["y", "x", "k", name], tupleize_cols=False), axis=1)


def ticked(name):
    return f"`{str(name).replace('`', '``')}`"


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_a_name_changes_nothing(name):
    data, plain = renamed(name), str(name)
    result, expected = step("y ~ .", data), step("y ~ .", renamed("z"))
    assert result.selected == ["x", plain]
    assert result.status[plain] == "selected"
    assert plain in result.history.term.tolist()
    assert_same_fit(result, expected, names=False)
    assert_same_fit(result, ols(result.formula, data))
    assert_same_fit(full(result.formula, data), result)
    assert_allclose(result.predict(data), expected.fittedvalues)
    assert step("y ~ .", data, force=[plain]).status[plain] == "forced"
    assert step("y ~ .", data, exclude=[ticked(name)]).status[plain] == "excluded"
    assert full(f"{ticked(name)} ~ .", data).selected == ["y", "x", "k"]


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_a_name_beside_the_functions_that_it_might_hide(name):
    formula = "y ~ force(C(k)) + log(x) + I(x^2) + center({0}):x + np.exp({0}) + offset(Q('k'))"
    result = full(formula.format(ticked(name)), renamed(name))
    expected = ols("I(y - k) ~ C(k) + np.log(x) + I(x**2) + center(z):x + np.exp(z)", sample())
    assert_same_fit(result, expected, names=False)


@pytest.mark.parametrize("name", ["Sepal.Length", "class", "2nd", "C", "log", "force", "é"])
def test_names_that_need_no_ticks(name):
    result = full(f"y ~ {name} + exp({name}) + I({name}^2):x", renamed(name))
    assert result.selected[0] == name
    assert_same_fit(result, ols("y ~ z + np.exp(z) + I(z**2):x", sample()), names=False)


def test_integer_labels():
    data = pd.DataFrame(sample()[["y", "z", "w"]].to_numpy())
    result = step("0 ~ .", data, force=2)
    assert result.status.to_dict() == {"1": "selected", "2": "forced"}
    assert_same_fit(result, ols("y ~ z + w", sample()), names=False)


@pytest.mark.parametrize(
    ("given", "forced"),
    [("x-k + my w", ["x-k", "my w"]), ("x-k:x", ["x", "x-k", "x:x-k"]), ("my w", ["my w"])],
)
def test_an_argument_reads_names_before_operators(given, forced):
    data = sample()[["y", "x", "k", "z", "w"]].rename(columns={"z": "x-k", "w": "my w"})
    status = step("y ~ .^2", data, force=given).status
    assert status.index[status == "forced"].tolist() == forced


def test_a_column_named_like_an_interaction_keeps_a_label_of_its_own():
    result = full("y ~ . + x:k", renamed("x:k"))
    assert result.selected == ["x", "k", "`x:k`", "x:k"]
    assert_same_fit(result, ols("y ~ x + k + z + x:k", sample()), names=False)


@pytest.mark.parametrize("labels", [["y", "x", "k", "k"], ["y", "x", 1, "1"]])
def test_duplicate_names(labels):
    with pytest.raises(StepFormulaError, match=f"duplicate columns named '{labels[-1]}'"):
        step("y ~ x", renamed("z").set_axis(labels, axis=1))


@pytest.mark.parametrize("text", ["note(x)", "x') + note(x) + Q('x", 'x") + note(x) + Q("x'])
def test_names_and_levels_are_never_run(text):
    calls = []
    scope = {"note": lambda values: calls.append(1) or values}
    data = renamed(text).assign(group=np.where(sample().a == "q", text, "other"))
    result = step("y ~ force(.)", data, eval_env=scope, start=[text])
    result.predict(data)
    step(f"y ~ exp({ticked(text)}) + {ticked(text)}", data, eval_env=scope)
    step("y ~ note(x)", renamed("note(x)"), eval_env=scope)
    assert_same_fit(result, ols(result.formula, data))
    assert not calls


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("z (kg)", r"Write it in back-ticks: `z \(kg\)`"),
        ("z ", "trim the names"),
        ("Z", "Did you mean 'Z'"),
        ("w;z;a", "wrong sep="),
    ],
)
def test_a_near_miss_is_explained(name, message):
    with pytest.raises(StepFormulaError, match=message):
        step("y ~ z", renamed(name))
