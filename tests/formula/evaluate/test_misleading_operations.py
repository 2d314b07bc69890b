"""Expressions that numpy or pandas would compute without complaint, and wrongly."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaWarning, step
from tests.simulated import mixed

DATA = mixed(80).assign(k=np.arange(80) % 4)
SIZES = ["low", "mid", "high"]
SIZED = DATA.assign(size=pd.Categorical.from_codes(np.arange(80) % 3, SIZES, ordered=True))


def full(formula, data, **options):
    return step(formula, data, start="full", max_steps=0, **options)


@pytest.mark.parametrize("term", ["I(size >= 'mid')", "size.cat.codes"])
@pytest.mark.parametrize("data", [SIZED, [SIZED[:30], SIZED[30:]]], ids=["frame", "chunks"])
def test_predict_keeps_the_order_of_a_categorical(term, data):
    result = pickle.loads(pickle.dumps(full(f"y ~ {term}", data)))
    expected = smf.ols(f"y ~ {term}", SIZED).fit().fittedvalues[:3]
    for new in (SIZES, pd.Categorical(SIZES)):
        assert_allclose(result.predict({"size": new}), expected)
    assert result.predict({"size": [None, "low"]}).isna().tolist() == [True, False]
    with pytest.raises(ValueError, match="'size' has 'huge'"):
        result.predict({"size": ["huge"]})


def test_a_polars_enum_is_ordered():
    size = pl.Series(SIZED["size"].tolist(), dtype=pl.Enum(SIZES))
    table = pl.DataFrame({"y": SIZED.y.to_numpy(), "size": size})
    expected = smf.ols("y ~ I(size >= 'mid')", SIZED).fit().ssr
    assert full("y ~ I(size >= 'mid')", table).ssr == pytest.approx(expected)


@pytest.mark.parametrize("term", ["asin(x1, x2)", "sqrt(k, x1)", "log(k, 2, x1)"])
def test_an_extra_argument_is_refused(term):
    with pytest.raises(ValueError, match="takes at most"):
        step(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    "term", ["I(k == 1)", "I(0 != k)", "k.isin([1, 2])", "ifelse(k == 1, x1, 0)"]
)
def test_text_is_not_compared_with_a_number(term):
    dirty = DATA.assign(k=DATA.k.astype(str).mask(DATA.index == 3, "?"))
    with pytest.raises(ValueError, match=r"with text, such as '\?'"):
        step(f"y ~ {term}", dirty)
    with pytest.raises(ValueError, match="with text, such as '1'"):
        full(f"y ~ {term}", DATA).predict({"k": "1", "x1": 0})


@pytest.mark.parametrize("lost", [0, 1])
def test_an_emptied_reference_level_does_not_become_a_position(lost):
    with pytest.raises(ValueError, match=f"reference level {lost} is not among them"):
        step(f"y ~ C(k, Treatment({lost}))", DATA, weights=DATA.k != lost)


def test_a_row_is_kept_only_if_its_unknown_comparisons_cannot_matter():
    data = DATA.assign(
        x2=DATA.x2.mask(DATA.index < 4), u=np.where(DATA.index < 7, -1, 2 + DATA.x3.abs())
    )
    assert full("y ~ ifelse(x2 > 0, x1.fillna(0), 0)", data).nobs == 76
    assert full("y ~ I(x2.notna() & (x2 > 0))", data).nobs == 80
    assert full("y ~ I((x2 > 0).fillna(False))", data).nobs == 80
    unsettled = (data.x1[:7] > 0).sum()
    assert 0 < unsettled < 7
    assert full("y ~ I((x1 > 0) & (log(u) > 1))", data).nobs == 80 - unsettled


def test_a_late_gap_shows_that_an_expression_depends_on_other_rows():
    data = mixed(1000)
    data.loc[500, "x1"] = np.nan
    with pytest.warns(StepFormulaWarning, match="depends on the other rows"):
        step("y ~ x1.fillna(x1.mean())", data).predict(data.loc[[500, 0]])


@pytest.mark.parametrize("weights", [{"freq_weights": DATA.k + 1}, {"weights": DATA.k}])
def test_an_expression_across_rows_cannot_allow_for_weights(weights):
    with pytest.warns(StepFormulaWarning, match="without regard to frequency weights"):
        step("y ~ I(x1 - x1.mean())", DATA, **weights)


def test_odd_weights():
    with pytest.raises(ValueError, match="20 missing values"):
        step("y ~ x1", DATA, weights=np.ma.masked_equal(DATA.k.to_numpy(), 3))
    with pytest.raises(ValueError, match="weights"):
        step("y ~ x1", DATA, weights=[[1, 2]] + [1] * 79)
    table = pl.DataFrame({name: DATA[name].to_numpy() for name in ("y", "x1", "k")})
    assert step("y ~ .", table, weights=table["k"]).status.index.tolist() == ["x1"]


def test_awkward_storage():
    expected = smf.ols("y ~ I(x1 ** 2) + k + a", DATA[1:]).fit()
    swapped = {name: DATA[name].to_numpy().astype(">f8") for name in ("x1", "k")}
    swapped["x1"][0] = np.nan
    text = DATA.a
    if hasattr(pa, "string_view"):
        text = pd.arrays.ArrowExtensionArray(pa.array(DATA.a.tolist(), pa.string_view()))
    data = DATA.assign(**swapped, a=text)
    result = full("y ~ I(x1^2) + k + a", data)
    assert_allclose(result.predict(exog=data)[1:], expected.fittedvalues)
    assert data.k.dtype == ">f8"
    one = {"x1": np.array(DATA.x1[1]), "k": 1, "a": DATA.a[1]}
    assert result.predict(one).item() == pytest.approx(expected.fittedvalues[1])
    wide = pl.DataFrame({"y": DATA.y.to_numpy(), "k": pl.Series(DATA.k.tolist(), dtype=pl.Int128)})
    assert full("y ~ k", wide).ssr == pytest.approx(smf.ols("y ~ k", DATA).fit().ssr)


def test_the_second_summary_escapes_names():
    summary = step("y ~ .", DATA.rename(columns={"x1": "<b>_$"})).summary2()
    assert "&lt;b&gt;_" in summary.as_html() and "<b>" not in summary.as_html()
    assert r"\textless{}b\textgreater{}\_\$" in summary.as_latex()
