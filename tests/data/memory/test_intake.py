"""Tables of any library, indexes and weights."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.formula.cases import GAP, ROWS, assert_same_fit, full, ols, sample

TABLES = {
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "arrow batch": pa.RecordBatch.from_pydict,
    "lists": dict,
    "arrays": lambda lists: {name: np.array(values) for name, values in lists.items()},
    "columns": lambda lists: {name: np.array(values)[:, None] for name, values in lists.items()},
    "polars series": lambda lists: {name: pl.Series(values) for name, values in lists.items()},
    "arrow arrays": lambda lists: {name: pa.array(values) for name, values in lists.items()},
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables(kind):
    clean = sample().eval("flag = w > 1.5")
    lists = clean.to_dict("list")
    for row, name in enumerate(["x", "k", "a", "flag"]):
        lists[name][row] = None
    table = TABLES[kind](lists)
    result = full("y ~ . + I(k^2)", table, weights="w")
    expected = ols("y ~ x + z + k + a + b + flag + I(k**2)", clean[4:], weights=clean.w[4:])
    assert_same_fit(result, expected)
    assert result.resid.index.tolist() == list(range(4, ROWS))
    assert_allclose(result.predict(table), expected.fittedvalues.reindex(clean.index))


def test_polars_types():
    data = sample()
    table = pl.DataFrame(data.to_dict("list")).with_columns(
        pl.col("a").cast(pl.Enum(["r", "never", "q", "p"])),
        pl.col("b").cast(pl.Categorical),
        pl.col("k").cast(pl.Decimal(5, 2)),
        pl.struct("x", "z").alias("nested"),
        pl.date(2020, 1, "k").alias("day"),
    )
    expected = ols("y ~ C(a, levels=['r', 'q', 'p']) + b + k", data)
    assert_same_fit(full("y ~ a + b + k", table), expected, names=False)
    for name, message in [("nested", "containers"), ("day", "dates")]:
        with pytest.raises(StepFormulaError, match=f"'{name}' holds .*{message}"):
            step(f"y ~ {name}", table)


def test_a_structured_array():
    data = sample()
    assert_same_fit(full("y ~ x + a", data.to_records()), ols("y ~ x + a", data))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("houses.csv", "read it first"),
        (np.ones((5, 2)), "Name its columns"),
        (pl.DataFrame({"y": [1]}).lazy(), r"\.collect\(\)"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "'y' has 3"),
        ({"y": [1, 2], "x": np.ones((2, 2))}, r"'x' has the shape \(2, 2\)"),
        (sample()[:0], "it is empty"),
    ],
)
def test_what_is_no_table(data, message):
    with pytest.raises(StepFormulaError, match=f"^data: .*{message}"):
        step("y ~ x", data)


@pytest.mark.parametrize(
    ("saving", "message"),
    [
        ({"sep": ";"}, "wrong sep="),
        ({"decimal": ","}, "response 'y' is text.*decimal="),
        ({"na_rep": "-"}, "'z' is text but mostly numbers; it holds values such as '-'"),
    ],
)
def test_a_file_that_was_read_with_the_wrong_options(saving, message):
    data = sample()
    text = data.assign(z=data.z.mask(GAP)).to_csv(index=False, **saving)
    with pytest.raises(StepFormulaError, match=message):
        step("y ~ .", pd.read_csv(io.StringIO(text)))


def test_a_row_of_units_under_the_header_is_shown():
    data = pd.read_csv(
        io.StringIO("y,a\nkg,\n" + sample()[["y", "a"]].to_csv(index=False, header=False))
    )
    with pytest.raises(StepFormulaError, match="response 'y' is text.*such as 'kg',"):
        step("y ~ a", data)


INDEXES = {
    "shuffled": pd.Index(np.random.default_rng(0).permutation(ROWS)),
    "text": pd.Index([f"case {row}" for row in range(ROWS)], name="case"),
    "dates": pd.date_range("2020-01-01", periods=ROWS),
    "levels": pd.MultiIndex.from_product([range(ROWS // 2), ["l", "r"]], names=["id", "eye"]),
    "duplicated": pd.Index(np.arange(ROWS) // 3),
    "duplicated levels": pd.MultiIndex.from_arrays([np.arange(ROWS) % 2, np.arange(ROWS) % 5]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_is_carried_and_aligns_the_weights(kind):
    clean, index = sample(), INDEXES[kind]
    data = clean.assign(x=clean.x.mask(GAP)).set_axis(index)
    weights = data.w[::-1] if index.is_unique else data.w
    result = full("y ~ I(center(x) * z) + a", data, weights=weights)
    expected = ols("y ~ I(center(x) * z) + a", clean[~GAP], weights=clean.w[~GAP])
    assert_same_fit(result, expected)
    for name in ("resid", "fittedvalues"):
        pd.testing.assert_index_equal(getattr(result, name).index, index[~GAP])
        assert_allclose(getattr(result, name), getattr(expected, name))
    pd.testing.assert_index_equal(result.predict(data).index, index)


def test_frequency_weights_repeat_the_rows_also_for_what_transforms_learn():
    data, formula = sample(), "y ~ bs(x, df=5) + standardize(z) + cr(w, df=3, constraints='center')"
    repeated = data.loc[data.index.repeat(data.k - 1)].reset_index(drop=True)
    assert_same_fit(full(formula, data, freq_weights=data.k - 1), ols(formula, repeated))
    assert_same_fit(
        full("y ~ poly(x, 3)", data, freq_weights=data.k - 1), full("y ~ poly(x, 3)", repeated)
    )


def test_rows_of_weight_zero_are_not_there():
    data = sample()
    odd = data.assign(a=data.a.mask(GAP, "rare"), x=data.x.mask(GAP, np.inf))
    result = full("y ~ a + center(x)", odd, weights=data.w.mask(GAP, 0), missing="raise")
    assert_same_fit(result, ols("y ~ a + center(x)", data[~GAP], weights=data.w[~GAP]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": "a"}, "must hold numbers"),
        ({"weights": "z"}, "negative values"),
        ({"weights": sample().w.mask(GAP)}, "1 missing value, the first in row 3"),
        ({"weights": sample().w.mask(GAP, np.inf)}, "1 infinite value"),
        ({"weights": sample().w[1:]}, "cannot be aligned"),
        ({"weights": [1, 2]}, "each of the 80 rows"),
        ({"weights": np.zeros(ROWS)}, "every weight is 0"),
        ({"freq_weights": "w"}, "whole counts"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(StepFormulaError, match=message):
        step("y ~ x", sample(), **options)


@pytest.mark.parametrize("rows", [100, 200_000])
def test_later_edits_do_not_reach_the_result(rows):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)), columns=["y", "x", "z"])
    expected, result = ols("y ~ x + z", data.copy()), full("y ~ .", data)
    data.loc[:, "x"] = 0.0
    data.iloc[0, 0] = 99.0
    assert_allclose(result.resid, expected.resid, atol=1e-9)
