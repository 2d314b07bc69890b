"""Which rows are dropped for missing values, and how the user is told."""

import numpy as np
import pytest

from stepformula import StepFormulaError, StepFormulaWarning, step
from tests.formula.cases import GAP, ROWS, assert_same_fit, full, ols, sample

DATA = sample()


@pytest.mark.parametrize("column", ["x", "z", "y"])
@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "standardize(x)",
        "bs(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "I(center(np.log(x)) ** 2)",
        "center(standardize(x) ** 2)",
        "I(x > 3)",
        "np.where(x > 3, 1, 0)",
        "x.astype(int)",
    ],
)
def test_one_gap_costs_one_row(term, column):
    data, formula = DATA.assign(**{column: DATA[column].mask(GAP)}), f"y ~ {term} + z"
    assert_same_fit(full(formula, data), ols(formula, DATA[~GAP]))


def test_rows_are_fixed_by_all_terms_that_are_not_excluded():
    data = DATA.assign(w=DATA.w.mask(GAP), empty=np.nan)
    result = step("y ~ x + z + w + exclude(empty)", data)
    assert_same_fit(result, ols("y ~ x + z", DATA[~GAP]))
    for formula in ("y ~ x + z", "y ~ x + z + exclude(w + log(empty))", "y ~ x + exclude(w) * z"):
        assert_same_fit(step(formula, data, missing="raise"), ols("y ~ x + z", DATA))


def test_an_expression_may_fill_its_own_gaps():
    data, formula = DATA.assign(x=DATA.x.mask(DATA.k == 1)), "y ~ x.fillna(0) + x.isna()"
    result = full(formula, data)
    assert result.nobs == ROWS
    assert_same_fit(result, ols(formula, data))


def test_a_lag_looks_past_a_dropped_row():
    data = DATA.assign(y=DATA.y.mask(GAP))
    assert_same_fit(full("y ~ x.shift(1)", data), ols("y ~ x.shift(1)", data))


@pytest.mark.parametrize("term", ["log(v)", "center(sqrt(v))", "I(log(v) > 1)"])
def test_gaps_that_a_transform_makes_are_counted_and_named(term):
    data = DATA.assign(v=[-1, -2, np.nan, *DATA.x[3:]])
    result = full(f"y ~ {term}", data)
    assert_same_fit(result, ols(result.formula, data[3:]))
    with pytest.raises(StepFormulaError) as caught:
        step(f"y ~ {term}", data, missing="raise")
    assert f"in 3 rows, from {term!r} (2), 'v' (1)." in str(caught.value)


def test_a_guarded_transform_makes_no_gaps():
    for term in ("np.where(z > 0, log(z), 0)", "I((z > 0) & (log(z) > -1))"):
        assert full(f"y ~ {term}", DATA, missing="raise").nobs == ROWS


def test_losing_over_a_tenth_of_the_rows_warns_at_the_callers_line():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 8))
    assert step("y ~ x + a", data).nobs == 72
    data.loc[7:8, "a"] = None
    with pytest.warns(StepFormulaWarning, match=r"9 of 80 .* 'x' \(8\), 'a' \(2\)") as caught:
        step("y ~ x + a", data)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("term", ["v", "center(v)", "C(v)", "log(v)", "v.str.len()"])
@pytest.mark.parametrize("empty", [np.nan, None])
def test_an_empty_column_is_named(empty, term):
    with pytest.raises(StepFormulaError, match="no rows left .* 'v' is missing throughout"):
        step(f"y ~ x + {term}", DATA.assign(v=empty))


def test_no_complete_row():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 50), z=DATA.z.mask(DATA.index >= 50))
    with pytest.raises(StepFormulaError, match=r"no rows left .* 'x' \(50\), 'z' \(30\)"):
        step("y ~ x + z", data)


@pytest.mark.parametrize("formula", ["y ~ v", "v ~ x", "y ~ center(v)", "y ~ x + offset(v)"])
def test_an_infinite_value_is_named(formula):
    with pytest.raises(StepFormulaError, match="'v' has infinite values"):
        step(formula, DATA.assign(v=DATA.z.mask(GAP, -np.inf)))
