"""rcs(), against the knots and the columns of R's rms."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError
from stepformula.formula.transforms import restricted_splines
from tests.formula.cases import assert_same_fit, full, sample

R = pd.read_csv(Path(__file__).with_name("r_rcs.csv"), comment="#", keep_default_na=False)
SMALL = pd.read_csv(Path(__file__).parents[1] / "small.csv")


def numbers(text):
    return np.array(text.split(), float)


@pytest.mark.parametrize("case", R.to_dict("records"), ids=lambda c: f"{c['name']}-{c['count']}")
def test_knots_and_columns_are_those_of_rms(case):
    x = numbers(case["x"])
    if not case["knots"]:
        with pytest.raises(ValueError, match="too few different values"):
            restricted_splines.rcs(np.ones(len(x)), x, case["count"])
        return
    spline = restricted_splines.rcs(np.ones(len(x)), x, case["count"])
    assert_allclose(spline.knots, numbers(case["knots"]), atol=1e-10)
    assert_allclose(spline.apply(numbers(case["new"])).ravel(), numbers(case["basis"]), atol=1e-8)


@pytest.mark.parametrize(
    "term",
    [
        "rcs(b, 4)",
        "rms::rcs(b, parms=4)",
        "rcs(b, nk=4)",
        "rcs(b, c(1.5, 4.5, 8.5, 11.5))",
        "rcs(b, knots=[11.5, 1.5, 4.5, 8.5])",
    ],
)
def test_the_fit_is_rs_and_keeps_its_knots(term):
    result = full(f"y ~ {term}", SMALL)
    assert result.ssr == pytest.approx(41.783264, abs=1e-6)
    again = full(result.formula, SMALL)
    for fit in (result, again, pickle.loads(pickle.dumps(result)), result.to_statsmodels()):
        assert_allclose(fit.predict(SMALL[:2]), result.fittedvalues[:2])


def test_frequencies_place_the_knots_as_repeated_rows_do():
    data = sample()
    repeated = data.loc[data.index.repeat(data.k)]
    assert_same_fit(full("y ~ rcs(x)", data, freq_weights="k"), full("y ~ rcs(x)", repeated))


def test_chunks_need_the_knots_and_then_one_pass():
    data = sample()
    formula = "y ~ rcs(x, c(2, 3, 4)) * b"
    assert_same_fit(full(formula, iter([data[:3], data[3:]])), full(formula, data))
    with pytest.raises(StepFormulaError, match="Give the knots in place of their number"):
        full("y ~ rcs(x, 4)", [data[:40], data[40:]])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("rcs(x, 2)", "3 or more"),
        ("rcs(x, 3.5)", "whole"),
        ("rcs(x, c(2, 2, 3))", "3 or more different knots"),
        ("rcs(x, 4, knots=c(2, 3, 4))", "either the number of knots or the knots"),
        ("rcs(x, 5000)", "limit"),
        ("rcs(k, 3)", "too few different values"),
        ("rcs(a, 3)", "needs numbers"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(StepFormulaError, match=message):
        full(f"y ~ {term}", sample())
