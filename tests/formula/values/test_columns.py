"""Every type of column gives the result of its clean equivalent, or says why not."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, step
from tests.formula.cases import GAP, ROWS, assert_same_fit, full, ols, sample

DATA = sample()
CLEAN = {
    "whole": DATA.k * 30,
    "real": (DATA.x * 64).round() / 64,
    "flag": DATA.x > 3,
    "text": DATA.a,
}
FORMULAS = {
    "whole": ["v + I(v**2) + v:k", "C(v)", "C(np.where(v > 60, 'big', 'small')) + center(v)"],
    "real": ["v + np.log(v) + I(v**5)", "bs(v, df=4)"],
    "flag": ["v * x", "np.where(v, x, 0) + I(v & (z > 0))"],
    "text": ["v * x", "C(v, Sum)", "I(v == 'q') + C(v.map(ord)):x"],
}
NUMPY = [("whole", "int8"), ("whole", "uint8"), ("real", "float32"), ("real", "float16")]
NULLABLE = [
    *(("whole", dtype) for dtype in ["Int64", "Int8", "int8[pyarrow]", "object"]),
    *(("real", dtype) for dtype in ["Float64", "Float32", "float[pyarrow]", "Sparse", "object"]),
    *(("flag", dtype) for dtype in ["boolean", "bool[pyarrow]", "object"]),
    *(("text", dtype) for dtype in ["string", "string[pyarrow]", "object", "category"]),
    ("text", pd.ArrowDtype(pa.large_string())),
]


@pytest.mark.parametrize(
    ("kind", "dtype", "gap"),
    [(*case, False) for case in NUMPY + NULLABLE] + [(*case, True) for case in NULLABLE],
    ids=str,
)
def test_types(kind, dtype, gap):
    kept = ~(GAP & gap)
    data = DATA.assign(v=CLEAN[kind].astype(dtype).where(kept))
    for terms in FORMULAS[kind]:
        result, expected = (
            full(f"y ~ {terms}", data),
            ols(f"y ~ {terms}", DATA.assign(v=CLEAN[kind])[kept]),
        )
        assert_same_fit(
            result, expected, names="np.where(v > 60" not in terms and "ord" not in terms
        )
        assert_allclose(result.predict(data), expected.fittedvalues.reindex(data.index))


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, Decimal("NaN")], ids=repr)
@pytest.mark.parametrize("number", [float, Decimal, Fraction, np.float32])
def test_numbers_in_an_object_column(number, missing):
    values = [missing if gap else number(v) for v, gap in zip(CLEAN["real"], GAP)]
    data = DATA.assign(v=pd.Series(values, dtype=object))
    for formula in ("y ~ v + np.log(v) + center(v):z", "v ~ y"):
        assert_same_fit(full(formula, data), ols(formula, DATA.assign(v=CLEAN["real"])[~GAP]))


def test_integers_too_large_for_floats_stay_distinct_as_levels():
    for values in (DATA.k + 2**60, DATA.k.astype("uint64") + 2**63, DATA.k.astype(object) + 10**30):
        result = full("y ~ C(v)", DATA.assign(v=values))
        assert_same_fit(result, ols("y ~ C(k)", DATA), names=False)
        assert result.params.index[-1] == f"C(v)[T.{values.max()}]"


DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.k, "D")
REFUSED = {
    "decimal comma": (DATA.k.map("{},5".format), "mostly numbers.*'1,5'.*decimal="),
    "thousands": (DATA.k.map("{},200".format), "mostly numbers.*'1,200'.*thousands="),
    "per cent": (DATA.k.map("1{}%".format), "mostly numbers.*'12%'"),
    "currency": (DATA.k.map("${}.50".format), r"mostly numbers.*'\$1.50'"),
    "minus sign": (DATA.k.map("−{}".format), "mostly numbers.*'−1'"),
    "digits": (DATA.k.astype(str), "mostly numbers.*'1', '2'"),
    "n/a": (DATA.k.astype(str).mask(GAP, "n/a"), "mostly numbers.*such as 'n/a'\\."),
    "?": (DATA.k.astype(object).mask(GAP, "?"), r"mostly numbers.*such as '\?'\."),
    "mostly ?": (DATA.k.astype(str).mask(DATA.k > 1, "?"), r"mostly numbers.*'\?'"),
    "unit": (DATA.x.map("{:.1f} kg".format), "mostly numbers.*'1.. kg'"),
    "code of a currency": (DATA.x.map("EUR {:.1f}".format), "mostly numbers.*'EUR 1"),
    "identifier": ([f"id{min(row, 70)}" for row in range(ROWS)], "71 levels in 80 rows.*'- v'"),
    "datetime": (DAYS, "dates or times.*elapsed days"),
    "zoned": (DAYS.dt.tz_localize("UTC"), "dates or times"),
    "period": (DAYS.dt.to_period("D"), "dates or times"),
    "duration": (DAYS - DAYS.min(), "dates or times"),
    "date": ([datetime.date(2020, 1, k) for k in DATA.k], "dates or times"),
    "iso text": (DAYS.dt.strftime("%Y-%m-%d"), "dates or times.*pd.to_datetime"),
    "local text": (DAYS.dt.strftime("%d/%m/%Y %H:%M"), "dates or times.*pd.to_datetime"),
    "clock text": (DATA.k.map("1{}:30".format), "dates or times.*'11:30'"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_column_that_is_no_factor_is_refused_unless_wrapped(case):
    values, message = REFUSED[case]
    data = DATA.assign(v=values)
    with pytest.raises(StepFormulaError, match=f"'v' .*{message}.*C\\("):
        step("y ~ .", data)
    expected = ols("y ~ C(v)", DATA.assign(v=pd.factorize(data.v)[0]))
    assert_allclose(full("y ~ C(v)", data).fittedvalues, expected.fittedvalues)
    for formula in ("y ~ . - v", "y ~ . + exclude(v)"):
        assert step(formula, data).selected == step("y ~ .", DATA).selected


@pytest.mark.parametrize(
    "levels",
    [
        ["5 mg", "10 mg", "20 mg"],
        ["0-9", "10-19", "20-29", "30+"],
        [f"S{number}" for number in range(20)],
        [f"{year}{form}" for year in range(1, 6) for form in "ABCD"],
        ["A+", "A-", "B+", "NA", "none"],
    ],
    ids=lambda levels: levels[0],
)
def test_labels_with_digits_are_factors(levels):
    data = DATA.assign(v=np.resize(levels, ROWS).astype(object))
    assert_same_fit(full("y ~ v", data), ols("y ~ v", data))


def test_one_row_a_level_is_no_identifier_under_frequency_weights():
    data = pd.DataFrame({"v": list("abcdef"), "y": [1.0, 3, 2, 5, 4, 7], "n": 3})
    repeated = data.loc[data.index.repeat(3)]
    assert_allclose(full("y ~ v", data, freq_weights="n").params, ols("y ~ v", repeated).params)


@pytest.mark.parametrize(("value", "message"), [([1], "containers"), (1j, "complex")])
def test_other_contents(value, message):
    with pytest.raises(StepFormulaError, match=f"'v' holds .*{message}"):
        step("y ~ v", DATA.assign(v=[value] * ROWS))


def test_parts_of_a_date():
    result = full("y ~ v.dt.day", DATA.assign(v=DAYS))
    assert_same_fit(result, ols("y ~ I(k + 1)", DATA), names=False)


@pytest.mark.parametrize(
    "twin",
    [
        "São Paulo ",
        " São Paulo",
        "SÃO PAULO",
        "São Pau\nlo",
        "São\xa0Paulo",
        "Sa\u0303o Paulo",
        "São Paulo\u200b",
        "\x1b[31mSão Paulo\x1b[0m",
        "<b>S&atilde;o Paulo</b>",
        "**São Paulo**",
    ],
    ids=ascii,
)
def test_levels_that_look_alike_warn_and_stay_apart(twin):
    data = DATA.assign(v=DATA.a.replace("p", "São Paulo").mask(GAP, twin))
    with pytest.warns(StepFormulaWarning, match="'v' has levels that differ only") as caught:
        result = full("y ~ v", data)
    assert repr(twin) in str(caught[0].message)
    assert_same_fit(result, ols("y ~ v", data))


@pytest.mark.parametrize("mark", ["", " ", "?", "N/A"])
def test_a_level_that_looks_missing_warns_unless_wrapped(mark):
    data = DATA.assign(v=DATA.a.mask(GAP, mark))
    with pytest.warns(StepFormulaWarning, match="looks like a missing value"):
        result = full("y ~ v", data)
    assert_same_fit(result, full("y ~ C(v)", data), names=False)


@pytest.mark.parametrize("term", ["v", "C(v, Sum)", "C(v, Treatment('q'))", "v:x"])
def test_unused_categories_go_and_the_order_stays(term):
    values = pd.Categorical(DATA.a.mask(GAP, "lost"), ["never", "lost", "r", "q", "p"])
    data = DATA.assign(v=values, y=DATA.y.mask(GAP))
    clean = DATA.assign(v=pd.Categorical(DATA.a, ["r", "q", "p"]))[~GAP]
    assert_same_fit(full(f"y ~ {term}", data), ols(f"y ~ {term}", clean))


def test_an_arrow_dictionary_is_a_categorical():
    data = DATA.assign(v=pd.Categorical(DATA.a.mask(GAP), ["r", "q", "p"]))
    result = full(
        "y ~ v + I(v == 'q'):x",
        data.assign(v=pd.arrays.ArrowExtensionArray(pa.array(data.v))),
    )
    assert_same_fit(result, ols("y ~ v + I(v == 'q'):x", data[~GAP]))


def test_a_reference_or_a_matrix_keeps_its_meaning_when_a_category_goes():
    data = DATA.assign(v=pd.Categorical(DATA.a, ["never", "p", "q", "r"]))
    by_position = full("y ~ C(v, Treatment(2))", data)
    assert_same_fit(by_position, ols("y ~ C(a, Treatment('q'))", DATA), names=False)
    by_matrix = full("y ~ C(v, [[9], [1], [2], [4]])", data)
    assert_same_fit(by_matrix, ols("y ~ C(a, [[1], [2], [4]])", DATA), names=False)
    with pytest.raises(StepFormulaError, match="'never' is not among them"):
        full("y ~ C(v, Treatment(0))", data)


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("formula", ["y ~ v * x", "y ~ 0 + v + x", "y ~ v:z + x"])
@pytest.mark.parametrize("level", ["only", True])
def test_a_factor_of_one_level_is_never_selected(level, formula, direction):
    assert step(formula, DATA.assign(v=level), direction=direction).selected == ["x"]


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_a_boolean_response_is_zero_and_one(dtype):
    result = full("v ~ z", DATA.assign(v=(DATA.y > 13).astype(dtype)))
    assert_same_fit(result, ols("v ~ z", DATA.assign(v=np.where(DATA.y > 13, 1, 0))))
    assert_same_fit(result, ols(result.formula, DATA.assign(v=DATA.y > 13)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (DATA.b, r"family='binomial', or .* I\(v == 'v'\)"),
        (DATA.a, "'p', 'q', 'r', but this model needs numbers"),
        (DATA.y.astype(object).mask(GAP, "#DIV/0!"), "such as '#DIV/0!', but"),
    ],
)
def test_a_text_response(values, message):
    with pytest.raises(StepFormulaError, match=f"The response 'v' is text.*{message}"):
        step("v ~ x", DATA.assign(v=values))
