"""R's spellings, offsets and the caller's own names."""

import logging
import math
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.formula.cases import assert_same_fit, full, ols, sample

R = pd.read_csv(Path(__file__).with_name("r_bases.csv"), comment="#")


@pytest.mark.filterwarnings("ignore:bs.*extrapolated")
@pytest.mark.parametrize("case", list(R.itertuples()), ids=list(R.formula))
def test_coefficients_and_predictions_are_rs(case):
    data = {
        "x": [1.2, 1.9, 2.1, 3.4, 3.5, 4.8, 5.5, 6.1, 7.7, 8.2, 9.6, 12.0],
        "y": [2.3, 1.1, 3.9, 4.4, 6.0, 5.2, 8.8, 7.1, 7.9, 11.5, 9.4, 10.2],
        "w": [2, 3, 1, 4, 2, 5, 3, 1, 2, 6, 4, 3],
    }
    result = full(case.formula, data)
    predicted = result.predict({"x": [0.5, 4, 13], "w": [1, 2, 3]})
    assert_allclose(result.params, np.array(case.params.split(), float), rtol=1e-9)
    assert_allclose(predicted, np.array(case.predicted.split(), float), rtol=1e-9)


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        *((f"{f}(x)", f"np.{f}(x)") for f in ["log", "log2", "log10", "log1p", "exp", "sqrt"]),
        ("(x + z + a)^2", "(x + z + a)**2"),
        ("I(k^2)", "I(k * k)"),
        ("log(x, 2)", "np.log2(x)"),
        ("log(x + k, base=10)", "np.log10(x + k)"),
        ("floor(x) + ceiling(z)", "np.floor(x) + np.ceil(z)"),
        ("sin(pi * x) + pmax(z, 0)", "np.sin(np.pi * x) + I(z * (z > 0))"),
        ("factor(k)", "C(k)"),
        ("as.factor(k):x", "C(k):x"),
        ("factor(k, levels=c(3, 1, 2, 4))", "C(k, Treatment(3))"),
        ("scale(x, center=F)", "I(x / np.std(x))"),
        ("`x` + log(`w`)", "x + np.log(w)"),
        ("x.clip(2, 4) + np.abs(z)", "np.clip(x, 2, 4) + abs(z)"),
        ("C(a, [[1, 0], [1, 1], [0, 3]])", "C(a, [[1, 0], [1, 1], [0, 3]])"),
        ("te(cr(x, df=3), cc(z, df=3)) - 1", "te(cr(x, df=3), cc(z, df=3)) - 1"),
    ],
)
def test_a_spelling_fits_as_patsys_and_the_results_formula_is_plain(ours, patsys):
    data = sample()
    result = full(f"y ~ {ours}", data)
    assert_same_fit(result, ols(f"y ~ {patsys}", data), names=False)
    assert_same_fit(result, ols(result.formula, data))
    assert_same_fit(full(result.formula, data), result)


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("y ~ x + offset(z)", "I(y - z) ~ x"),
        ("log(y) ~ offset(z - w) + x + offset(k)", "I(np.log(y) - z + w - k) ~ x"),
        ("I(y > 13) ~ x", "np.where(y > 13, 1, 0) ~ x"),
        ("y > 13 ~ x", "np.where(y > 13, 1, 0) ~ x"),
        ("y % 3 ~ x + offset(w)", "I(y % 3 - w) ~ x"),
    ],
)
def test_responses_and_offsets(ours, patsys):
    data = sample()
    result = full(ours, data)
    assert_same_fit(result, ols(patsys, data))
    assert_same_fit(result, ols(result.formula, data))


def test_booleans_add_up():
    data = sample().eval("high = x > 3").eval("positive = z > 0")
    expected = ols("y ~ I(1 * high + 1 * positive) + I(1 * high - 1 * (k > 2))", data)
    result = full("y ~ I(high + positive) + I(-(k > 2) + high)", data)
    assert_same_fit(result, expected, names=False)


def test_a_long_sum_inside_one_term():
    data = sample()
    result = full(f"y ~ I({' + '.join(['x'] * 490)})", data)
    assert_same_fit(result, ols("y ~ I(490 * x)", data), names=False)


def test_the_callers_names_are_found_also_through_a_wrapper():
    def hinge(values, at):
        return np.maximum(values - at, 0)

    def wrapper(formula, data, **options):
        return step(formula, data, **options)

    data, knot, formula = sample(), 3, "y ~ force(hinge(x, knot))"
    expected = ols("y ~ np.maximum(x - 3, 0)", data)
    for result in (
        step(formula, data),
        wrapper(formula, data, eval_env=1),
        wrapper(formula, data, eval_env={"hinge": hinge, "knot": knot}),
        wrapper(formula, data, eval_env=patsy.EvalEnvironment.capture()),
    ):
        assert_same_fit(result, expected, names=False)
    with pytest.raises(StepFormulaError, match="no function 'hinge'.*eval_env=1"):
        wrapper(formula, data)


@pytest.mark.parametrize(
    "scope",
    [{}, {"log": logging.getLogger()}, {"log": math.log, "C": 1.0}, {"np": None, "x": [1, 2]}],
)
def test_names_that_cannot_be_meant_do_not_get_in_the_way(scope):
    result = step("y ~ force(log(x) + C(k) + np.exp(z))", sample(), eval_env=scope)
    assert_same_fit(result, ols("y ~ np.log(x) + C(k) + np.exp(z)", sample()))


def test_the_callers_function_wins_over_a_spelling():
    result = step("y ~ force(log(x))", sample(), eval_env={"log": lambda x: x**2})
    assert_same_fit(result, ols("y ~ I(x**2)", sample()), names=False)


def test_a_stateful_transform_of_the_callers_keeps_its_state():
    class FromLeast:
        def memorize_chunk(self, x):
            self.least = x.min()

        def memorize_finish(self):
            pass

        def transform(self, x):
            return x - self.least

    data, scope = sample(), {"above": patsy.stateful_transform(FromLeast)}
    result = step("y ~ force(above(x))", data, eval_env=scope)
    assert_allclose(result.predict(data[:3]), ols("y ~ x", data).fittedvalues[:3])


def test_a_function_cannot_change_the_data():
    def doubled(values):
        values *= 2
        return values

    data = sample()
    result = step("y ~ force(doubled(x) + I(x^2))", data, eval_env={"doubled": doubled})
    assert data.equals(sample())
    assert_same_fit(result, ols("y ~ I(2 * x) + I(x**2)", data), names=False)


@pytest.mark.parametrize("term", ["v", "I(v * x)"])
def test_an_outside_series_in_another_order_is_refused(term):
    data = sample()[::-1]
    with pytest.raises(StepFormulaError, match="another index than the data"):
        step(f"y ~ {term}", data, eval_env={"v": data.z.sort_index()})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(a)", "Column 'a' is not numeric: it holds"),
        ("center(a)", "needs numbers, but is given text"),
        ("poly(a, 2, raw=TRUE)", "needs numbers"),
        ("center(2)", "first argument must be a column"),
        ("poly(k, 4)", "less than the number of distinct values"),
        ("bs(x)", "df or knots"),
        ("I(1)", "a value for each of the 80 rows"),
        ("log(k - 1)", "infinite values, as from the logarithm of 0"),
        ("C(a, Treatment('s'))", "contrast does not fit the levels"),
        ("C(a, levels=['p', 'q'])", "'r', which levels= does not list"),
    ],
)
def test_an_expression_that_fails_is_named(term, message):
    with pytest.raises(StepFormulaError, match=message) as caught:
        step(f"y ~ {term}", sample())
    assert term in str(caught.value)
