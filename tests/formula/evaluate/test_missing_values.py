"""A row is complete where every term has a value, whatever its columns lack."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.formula.cases import assert_same_fit, full, ols, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*rows are dropped")

BASE = sample()
LOST = BASE.index % 5 == 1
DATA = BASE.assign(
    m=BASE.x.mask(LOST),
    has=1 - LOST,
    g=BASE.a.mask(LOST),
    c=pd.Categorical(BASE.a.mask(LOST)),
    n=BASE.k.astype("Int64").mask(LOST),
    flag=(BASE.z > 0).astype("boolean").mask(LOST),
    day=(pd.Timestamp("2020-01-30") + pd.to_timedelta(BASE.k, "D")).mask(LOST),
)
ZEROED = DATA.m.fillna(0)


def zeroed(values):
    return np.where(np.isnan(values), 0, values)


def high(values):
    return np.where(values > 3, 1, 0)


def high_if_known(values):
    return values.notna() & (values > 3)


def grade(value):
    return "high" if value > 3 else "low"


def strict(values):
    return np.array([int(value) for value in values])


FILLED = {
    "ifelse(has == 1, m, 0)": ZEROED,
    "ifelse(is.na(m), 0, m)": ZEROED,
    "np.fmax(m, 0)": ZEROED,
    "pmax(m, 0, na.rm=TRUE)": ZEROED,
    "zeroed(m)": ZEROED,
    "m.apply(lambda v: 0 if v != v else v)": ZEROED,
    "np.select([m.isna(), m > 0], [0, m], 9)": ZEROED,
    "m.where(has == 1, 0)": ZEROED,
    "ifelse(has == 1, m.astype(int), 0)": np.floor(ZEROED),
    "high_if_known(m)": ZEROED > 3,
    "I(has == 1 & m > 3)": ZEROED > 3,
    "C(np.fmax(n, 0))": DATA.n.fillna(0).astype(str),
    "I(g %in% c('p', 'q'))": DATA.g.isin(["p", "q"]),
    "g.str.startswith('p', na=False)": DATA.g == "p",
    "ifelse(is.na(g), 'none', g)": DATA.g.fillna("none"),
    "ifelse(has == 1, center(m), 0)": (DATA.m - DATA.m.mean()).fillna(0),
    "ifelse(is.na(m), mean(m, na.rm=TRUE), m)": DATA.m.fillna(DATA.m.mean()),
    "center(zeroed(m))": ZEROED - ZEROED.mean(),
}


@pytest.mark.parametrize("term", FILLED)
def test_a_term_with_a_value_keeps_its_row_in_the_fit_in_prediction_and_in_chunks(term):
    expected = ols("y ~ v + z", DATA.assign(v=FILLED[term]))
    for data in (DATA, [DATA[LOST][:3], DATA[~LOST], DATA[LOST][3:]]):
        result = full(f"y ~ {term} + z", data, missing="raise")
        assert_same_fit(result, expected, names=False)
        assert_allclose(result.predict(DATA), expected.fittedvalues)
    for empty in (None, np.nan):
        new = {"has": [0], "z": [DATA.z[1]], "m": [empty], "g": [empty], "n": [empty]}
        assert_allclose(result.predict(new), expected.fittedvalues[1])


@pytest.mark.parametrize(
    "term",
    [
        "I(m > 3)",
        "I((m > 3) & ~(n > 2))",
        "I((m > 3) - (n > 2))",
        "np.where(m > 3, 'a', 'b')",
        "np.where(m - 3, x, 0)",
        "np.select([m > 4, m > 2], [2, 1])",
        "np.column_stack([m > 3, x])",
        "ifelse(flag, 1, 0)",
        "ifelse(g == 'p', x, 0)",
        "x.where(m > 3, 0)",
        "m.astype(int)",
        "(m > 3).astype(int)",
        "(m > 3).astype(str)",
        "I((m - 3).astype(bool) * x)",
        "C(n.astype(str))",
        "m.between(2, 4)",
        "m.gt(3)",
        "np.greater(n, 2)",
        "np.digitize(m, [2, 4])",
        "np.logical_not(flag)",
        "g.str.startswith('p')",
        "c.str.startswith('p')",
        "I(~g.str.contains('p'))",
        "c.cat.codes",
        "day.dt.is_month_end",
        "I(day > '2020-02-01')",
        "C(n.map(str))",
        "m.apply(grade)",
        "m.apply(lambda v: v > 3)",
        "I([v > 3 for v in m])",
        "I([int(v) for v in m])",
        "high(m)",
        "strict(m)",
        "I(center(x) * m)",
        "interaction(g, b)",
        "pd.cut(m, 3)",
    ],
)
def test_what_is_missing_stays_missing(term):
    result, complete = (full(f"y ~ {term}", data) for data in (DATA, DATA[~LOST]))
    assert result.nobs == (~LOST).sum()
    assert_allclose(result.fittedvalues, complete.fittedvalues)
    assert_allclose(result.params, complete.params)
    assert result.predict(DATA).isna().tolist() == LOST.tolist()
    assert result.predict(DATA[1:2]).isna().all()


@pytest.mark.parametrize("term", ["m.shift(1)", "m.diff()", "m.rolling(3, min_periods=1).mean()"])
def test_a_term_that_reads_other_rows_is_missing_where_it_says(term):
    assert_same_fit(full(f"y ~ {term}", DATA), ols(f"y ~ {term}", DATA))
    with pytest.raises(StepFormulaError, match="not computed from each row alone"):
        full(f"y ~ {term}", [DATA[:40], DATA[40:]])


def test_a_lagged_comparison_is_missing_a_row_later():
    lagged = (DATA.m > 3).astype(float).mask(LOST).shift(1)
    expected = ols("y ~ v", DATA.assign(v=lagged))
    assert_same_fit(full("y ~ (m > 3).shift(1)", DATA), expected, names=False)


@pytest.mark.filterwarnings("ignore:.*depends on the other rows")
def test_a_forecast_needs_no_response_of_its_own():
    intercept, slope = ols("y ~ y.shift(1)", DATA).params
    found = full("y ~ y.shift(1)", DATA).predict({"y": [12.0, np.nan]})
    assert_allclose(found, [np.nan, intercept + slope * 12])


def test_a_transform_learns_from_the_rows_that_the_other_terms_leave():
    data = DATA.assign(w=DATA.w.mask(DATA.index < 4))
    used = data[4:]
    expected = used.assign(u=(used.m - used.m.mean()).fillna(0), v=used.z - used.z.mean())
    result = full("y ~ ifelse(has == 1, center(m), 0) + center(z) + log(w)", data)
    assert_same_fit(result, ols("y ~ u + v + np.log(w)", expected), names=False)


def test_an_infinite_value_matters_only_if_the_term_has_it():
    data = DATA.assign(m=DATA.m.fillna(np.inf))
    assert step("y ~ pmin(m, 9) + I(1 / m)", data).nobs == len(data)
    assert step("y ~ center(m) + center(n)", data).nobs == (~LOST).sum()
