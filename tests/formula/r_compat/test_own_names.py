"""A name that the caller has defined, where the formula language has the same name."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import patsy
import patsy.builtins
import pytest
import scipy.special
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, step
from stepformula.formula.r_compat.r_functions import BUILT_IN_FUNCTIONS
from tests.formula.cases import assert_same_fit, ols, sample

DATA = sample()


def whole(formula, **names):
    return step(formula, DATA, start="full", max_steps=0, eval_env=names)


@pytest.mark.slow
def test_every_function_gives_way_to_one_that_the_caller_named_so():
    expected = ols("y ~ np.cbrt(x)", DATA)
    for name in [*(name for name in BUILT_IN_FUNCTIONS if "." not in name and name != "Surv"), "Q"]:
        result = whole(f"y ~ {name}(x)", **{name: np.cbrt})
        assert result.formula == f"y ~ {name}(x)"
        assert_same_fit(result, expected, names=False)


@pytest.mark.parametrize(
    ("name", "function", "plain"),
    [
        ("log", np.log10, "np.log10(x)"),
        ("log", scipy.special.log1p, "np.log1p(x)"),
        ("log", np.poly1d([1, 0, 0]), "I(x**2)"),
        ("scale", patsy.center, "center(x)"),
    ],
)
def test_the_formula_predictions_and_a_saved_result_agree(name, function, plain):
    expected = ols(f"y ~ {plain}", DATA)
    result = whole(f"y ~ {name}(x)", **{name: function})
    again = whole(result.formula, **{name: function})
    for fit in (result, again, pickle.loads(pickle.dumps(result))):
        assert_same_fit(fit, expected, names=False)
        assert_allclose(fit.predict(DATA[:3]), expected.fittedvalues[:3])


@pytest.mark.parametrize(
    "names",
    [
        *(vars(module) for module in (math, np, patsy, patsy.builtins, scipy.special)),
        dict.fromkeys(["log", "C", "cut", "c", "scale", "poly", "Q", "np", "offset"], 2.0),
        {"ifelse": np.where, "ceiling": np.ceil},
    ],
    ids=["math", "numpy", "patsy", "patsy.builtins", "scipy.special", "numbers", "same"],
)
def test_imports_and_plain_variables_change_nothing(names):
    formula = (
        "y ~ log(x) + log(w, 2) + log1p(x) + C(k) + cut(z, c(-9, 0, 9)) + scale(w) + poly(z, 2) "
        "+ ifelse(z > 1, ceiling(x), 0) + np.exp(Q('w')) + offset(z)"
    )
    assert_same_fit(whole(formula, **names), whole(formula))


def test_a_package_prefix_picks_the_function_of_r():
    assert_same_fit(whole("y ~ base::log(x)", log=np.log10), ols("y ~ np.log(x)", DATA))


def test_a_clash_that_cannot_be_honoured_is_named():
    with pytest.raises(StepFormulaError, match="your own 'log' in place of"):
        whole("y ~ log(x)", log=math.log10)
    for term, value in (("I(x / np)", 3), ("np.log(x)", SimpleNamespace(log=np.log10))):
        with pytest.raises(StepFormulaError, match="'np' is numpy, but you have"):
            whole(f"y ~ {term}", np=value)
    for word in ("offset", "force", "exclude"):
        with pytest.warns(StepFormulaWarning, match=f"your function '{word}' is not called"):
            whole(f"y ~ z + {word}(x)", **{word: np.sqrt})


def test_the_exposure_of_a_fit_keeps_its_natural_logarithm():
    fit = smf.poisson("k ~ z", DATA, exposure=DATA.x).fit(disp=0)
    result = step(fit, max_steps=0, eval_env={"log": np.log10})
    assert_allclose(result.params, fit.params, rtol=1e-6)


def test_a_results_terms_keep_their_functions_in_a_further_search():
    first = step("y ~ force(log(x))", sample())
    again = step(first, max_steps=0, eval_env={"log": np.log10})
    assert_allclose(again.params, first.params)


def test_the_clash_is_named_when_the_callers_function_gives_no_column():
    with pytest.raises(StepFormulaError, match="a value for each.*your own 'log'"):
        step("y ~ log(x)", DATA, eval_env={"log": lambda message: None})
