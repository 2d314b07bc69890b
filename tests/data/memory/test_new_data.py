"""Reading new rows under what the fit learned."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, step
from tests.formula.cases import GAP, full, ols, sample

DATA = sample()


def test_only_the_selected_terms_columns_are_needed():
    result = step("y ~ .", DATA, criterion="bic")
    assert result.selected == ["x", "z", "a"]
    expected = ols(result.formula, DATA).fittedvalues
    assert_allclose(result.predict(DATA[["a", "z", "x"]]), expected)
    spoiled = pd.concat([DATA.assign(b="new", w=np.nan, y="?"), DATA.k], axis=1)
    assert_allclose(result.predict(spoiled), expected)
    with pytest.raises(StepFormulaError, match="needs 'x', which it lacks. Did you mean 'X'"):
        result.predict(DATA.rename(columns={"x": "X"}))


@pytest.mark.parametrize(
    "terms", ["center(x) * a", "standardize(z):C(k, Sum)", "bs(x, df=5)", "0 + cr(x, df=4)"]
)
def test_one_row_is_read_with_the_fitted_centres_knots_and_levels(terms):
    result, expected = full(f"y ~ {terms}", DATA), ols(f"y ~ {terms}", DATA).fittedvalues[5]
    for new in (DATA[5:6], DATA.iloc[5], DATA.iloc[5].to_dict()):
        assert_allclose(result.predict(new), [expected])


def test_levels_are_matched_by_value_whatever_the_type():
    result = full("y ~ a + C(k) + x", DATA)
    new = DATA.assign(a=pd.Categorical(DATA.a, ["r", "s", "q", "p"]), k=DATA.k.astype(float))
    assert_allclose(result.predict(new), ols(result.formula, DATA).fittedvalues)


def test_an_incomplete_row_gives_nan():
    result = full("y ~ log(x) + a + center(z) + offset(w)", DATA)
    new = DATA[:6].astype({"z": "Float64"})
    new.loc[0, "x"], new.loc[1, "a"], new.loc[2, "z"], new.loc[3, "w"] = -1, None, pd.NA, np.nan
    expected = ols("I(y - w) ~ np.log(x) + a + z", DATA).fittedvalues + DATA.w
    assert_allclose(result.predict(new), [np.nan] * 4 + expected[4:6].tolist())
    assert result.predict(new.assign(x=None)).isna().tolist() == [True] * 6
    assert result.predict(new[:0]).empty


@pytest.mark.parametrize(
    ("term", "new", "message"),
    [
        ("a", {"a": ["p", "s"]}, "'a' has 's', which the fit never saw; its levels are 'p'"),
        ("C(k):x", {"k": [9], "x": [1]}, r"'C\(k\)' has 9, which the fit never saw"),
        ("x", {"x": ["1,5"]}, "'x' was numeric in the fit, but now holds '1,5'"),
        ("center(x)", {"x": ["1,5"]}, "Column 'x' is not numeric: it holds '1,5'"),
        ("x", {"x": [np.inf]}, "'x' has infinite values"),
    ],
)
def test_new_values_that_the_fit_cannot_take(term, new, message):
    with pytest.raises(StepFormulaError, match=message):
        full(f"y ~ {term}", DATA).predict(new)


def test_a_spline_past_its_knots_warns_at_the_callers_line():
    with pytest.warns(StepFormulaWarning, match="extrapolated") as caught:
        full("y ~ bs(x, df=4)", DATA).predict({"x": [9]})
    assert caught[0].filename == __file__


@pytest.mark.parametrize("term", ["I(x - x.mean())", "x.rank()", "v.fillna(v.mean())", "v.ffill()"])
def test_an_expression_that_learns_from_the_new_rows_warns(term):
    data = DATA.assign(v=DATA.x.mask(GAP))
    with pytest.warns(StepFormulaWarning, match="depends on the other rows"):
        full(f"y ~ {term}", data).predict(data[:5])


def test_an_expression_that_fills_gaps_row_by_row_predicts_for_them():
    data, formula = (
        DATA.assign(x=DATA.x.mask(GAP), a=DATA.a.mask(GAP)),
        "y ~ x.fillna(0):a.fillna('p')",
    )
    assert_allclose(full(formula, data).predict(data[:5]), ols(formula, data).fittedvalues[:5])


@pytest.mark.filterwarnings("ignore:predict.*depends on the other rows")
@pytest.mark.parametrize("term", ["v", "I(v * x)"])
def test_an_outside_array_comes_from_the_new_data(term):
    result = step(f"y ~ force({term})", DATA, eval_env={"v": DATA.z.to_numpy()})
    new = DATA.assign(v=DATA.w)
    assert_allclose(result.predict(new), ols(f"y ~ {term}", DATA.assign(v=DATA.z)).predict(new))
    with pytest.raises(StepFormulaError, match="'v'.* data a column"):
        result.predict(DATA[:5])


def test_runs_in_parallel_threads_do_not_disturb_each_other():
    meeting = Barrier(4, timeout=60)

    def run(power, wait=meeting.wait):
        def raised(values):
            wait()  # all four are inside an evaluation of the same expression
            return values**power

        data = DATA.assign(x=DATA.x + power, a=DATA.a + str(power) * power)
        result = step("y ~ force(center(raised(x))) + bs(z, df=4) + a", data)
        return result.params, result.predict(data[:9])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, [1, 2, 3, 4]))
    for power, (params, predicted) in enumerate(together, 1):
        alone = run(power, lambda: None)
        pd.testing.assert_series_equal(params, alone[0])
        pd.testing.assert_series_equal(predicted, alone[1])
