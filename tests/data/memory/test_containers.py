"""Every kind of table gives the result of the same data in a plain pandas frame.

The expected values are least squares on columns that pandas itself computes from that frame.
"""

import datetime
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.formula.cases import full

ROWS, BIG = 72, 2**60
SIZES = ["small", "medium", "large"]
START = pd.Timestamp("2021-03-13 22:00", tz="America/New_York")  # the eve of summer time
HOURS = [START + pd.Timedelta(hours=hours) for hours in (0, 3, 9, 30)]
DAYS = [datetime.date(2019 + at, 3 * at + 1, 9) for at in range(4)]
TENTHS = [0.1, 0.3, 0.7, 0.9]

# The values, their type in pandas and in Arrow, and terms with what pandas makes of them.
TYPES = {
    "int8": ([-100, 3, 90, 120], "Int8", pa.int8(), {"I(v * v)": lambda v: v.astype(float) ** 2}),
    "ids": (
        [BIG + at for at in range(4)],
        "Int64",
        pa.int64(),
        {
            "C(v)": lambda v: v.astype("category"),
            f"I(v == {BIG + 1})": lambda v: v == BIG + 1,
            f"I((v %in% c({BIG + 2}, 1)) + 0 * v)": lambda v: v == BIG + 2,
            "I(v % 2)": lambda v: v % 2,
        },
    ),
    "unsigned ids": (
        [2**63 + at for at in range(4)],
        "UInt64",
        pa.uint64(),
        {"C(v)": lambda v: v.astype("category")},
    ),
    "float32": (
        TENTHS,
        "float32",
        pa.float32(),
        {
            "v": lambda v: v,
            "I(v >= 0.7)": lambda v: v >= 0.7,
            "I(v * 100 >= 70)": lambda v: v * 100 >= 70,
            "v.between(0.1, 0.3)": lambda v: v.between(0.1, 0.3),
            "I(v**3 * (v != 0.9))": lambda v: v.astype(float) ** 3 * (v != 0.9),
        },
    ),
    "decimal": (
        [Decimal(str(tenth)) for tenth in TENTHS],
        object,
        pa.decimal128(3, 1),
        {"log(v)": lambda v: np.log(v.astype(float))},
    ),
    "boolean": ([True, False], "boolean", pa.bool_(), {"v": lambda v: v, "I(~v)": lambda v: ~v}),
    "text": (
        SIZES,
        object,
        pa.string(),
        {"v": lambda v: v.astype("category"), "I(v >= 'medium')": lambda v: v != "large"},
    ),
    "ordered": (
        SIZES,
        pd.CategoricalDtype(SIZES, ordered=True),
        pa.dictionary(pa.int8(), pa.string(), ordered=True),
        {
            "v": lambda v: v,
            "I(v >= 'medium')": lambda v: v != "small",
            "v.cat.codes.where(v.notna())": lambda v: v.cat.codes,
        },
    ),
    "zoned": (
        HOURS,
        "datetime64[ns, America/New_York]",
        pa.timestamp("us", "America/New_York"),
        {
            "v.dt.hour": lambda v: v.dt.hour,
            "I(v > '2021-03-14 02:00:00-05:00')": lambda v: v > HOURS[1],
        },
    ),
    "date": (
        DAYS,
        object,
        pa.date32(),
        {
            "v.dt.year": lambda v: pd.to_datetime(v).dt.year,
            "C(v)": lambda v: v.astype("category"),
            "I(v >= '2021-01-01')": lambda v: pd.to_datetime(v) >= "2021-01-01",
        },
    ),
    "duration": (
        [datetime.timedelta(hours=hours) for hours in (5, 30, 100)],
        "timedelta64[ns]",
        pa.duration("us"),
        {"v.dt.days": lambda v: v.dt.days},
    ),
}


def as_polars(frame, table):
    result = pl.from_arrow(table)
    ordered = isinstance(frame.v.dtype, pd.CategoricalDtype)
    return result.with_columns(pl.col("v").cast(str).cast(pl.Enum(SIZES))) if ordered else result


def as_arrow_dtype(frame, table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def as_dask(frame):
    return dd.from_pandas(frame, npartitions=3)


@pytest.fixture(autouse=True)
def objects_stay_objects():
    """Dask would turn dates and decimals into text."""
    with dask.config.set({"dataframe.convert-string": False}):
        yield


TABLES = {
    "pandas": lambda frame, table: frame,
    "ArrowDtype": as_arrow_dtype,
    "polars": as_polars,
    "arrow": lambda frame, table: table,
    "arrow arrays": lambda frame, table: {name: table[name] for name in table.column_names},
}
PIECES = {
    "chunks": lambda frame, table: [frame[:1], frame[1:30], frame[30:]],
    "arrow batches": lambda frame, table: table.to_batches(25),
    "polars chunks": lambda frame, table: list(as_polars(frame, table).iter_slices(25)),
    "dask": lambda frame, table: as_dask(frame),
    "dask ArrowDtype": lambda frame, table: as_dask(as_arrow_dtype(frame, table)),
}


def drawn(kind, rng, gaps):
    values, dtype, arrow_type, _ = TYPES[kind]
    values = [values[at] for at in rng.integers(len(values), size=ROWS)]
    for row in rng.choice(ROWS, gaps):
        values[row] = None
    frame = pd.DataFrame({"v": pd.Series(values, dtype=dtype), "y": rng.normal(size=ROWS)})
    column = (
        pa.array(frame.v).cast(arrow_type) if kind == "ordered" else pa.array(values, arrow_type)
    )
    return frame, pa.table({"v": column, "y": frame.y})


@pytest.mark.parametrize("container", TABLES | PIECES)
@pytest.mark.parametrize("kind", TYPES)
def test_fit_and_prediction(kind, container):
    rng = np.random.default_rng([len(kind), len(container)])
    for term, compute in TYPES[kind][3].items():
        frame, table = drawn(kind, rng, gaps=rng.choice([0, 3]))
        complete = frame.dropna()
        columns = pd.get_dummies(compute(complete.v).to_frame(), drop_first=True).astype(float)
        columns = np.column_stack([np.ones(len(complete)), columns])
        expected = np.linalg.lstsq(columns, complete.y, rcond=None)[0]
        result = full(f"y ~ {term}", (TABLES | PIECES)[container](frame, table))
        assert result.nobs == len(complete), term
        assert_allclose(result.params, expected, rtol=1e-9, atol=1e-11, err_msg=term)
        fitted = pd.Series(columns @ expected, complete.index).reindex(frame.index)
        same_kind = container if container in TABLES else "pandas"
        for new in dict.fromkeys([same_kind, rng.choice(list(TABLES))]):
            predicted = result.predict(TABLES[new](frame, table))
            assert_allclose(predicted, fitted, atol=1e-9, err_msg=f"{term} on {new}")


def plain():
    rng = np.random.default_rng(0)
    return {"x": rng.normal(size=8), "y": rng.normal(size=8)}


ODD_ARROW = {
    "time": pa.array([1] * 8, pa.time64("ns")),
    "union": pa.UnionArray.from_sparse(pa.array([0] * 8, pa.int8()), [pa.array([1] * 8)]),
    "far date": pa.array([2**31 - 1] * 8, pa.date32()),
    "no such zone": pa.array([0] * 8, pa.timestamp("s", "Nowhere/Town")),
    "null in a dictionary": pa.DictionaryArray.from_arrays([0, 1] * 4, ["a", None]),
    "map": pa.array([[("a", 1)]] * 8, pa.map_(pa.string(), pa.int8())),
    "nulls": pa.nulls(8),
}
ODD_POLARS = {
    "unsigned": pl.Series([2**64 - 1, None] * 4, dtype=pl.UInt64),
    "far date": pl.Series([[2**31 - 1]] * 8).cast(pl.List(pl.Date)),
    "object": pl.Series([object()] * 8, dtype=pl.Object),
    "array": pl.Series([[1, 2]] * 8, dtype=pl.Array(pl.Int8, 2)),
    "nulls": pl.Series([None] * 8),
}


@pytest.mark.parametrize(
    "table",
    [
        *(pa.table(plain() | {"odd": odd}) for odd in ODD_ARROW.values()),
        *(pl.DataFrame(plain() | {"odd": odd}) for odd in ODD_POLARS.values()),
    ],
    ids=[*ODD_ARROW, *ODD_POLARS],
)
def test_a_column_that_is_not_used_does_no_harm(table):
    expected = np.polyfit(plain()["x"], plain()["y"], 1)
    for data in (table, [table[:3], table[3:]]):
        assert_allclose(full("y ~ x", data).predict(table), np.polyval(expected, plain()["x"]))


def test_a_column_that_pandas_cannot_hold_is_named():
    table = pa.table(plain() | {"odd": ODD_ARROW["far date"]})
    for term in ("odd", "odd.dt.year"):
        with pytest.raises(StepFormulaError, match="'odd' has the type date32"):
            step(f"y ~ {term}", table)


def test_an_index_that_pandas_saved_is_a_column_if_it_has_a_name():
    frame = pd.DataFrame(plain(), index=[3, 1, 4, 15, 9, 2, 6, 5])
    named = full("y ~ .", pa.table(frame.rename_axis("age")))
    assert_allclose(named.params, full("y ~ x + age", frame.reset_index(names="age")).params)
    for saved in (frame, frame.reset_index(drop=True)[2:]):
        unnamed = full("y ~ .", pa.table(saved))
        assert unnamed.selected == ["x"]
        assert unnamed.resid.index.equals(saved.index)


def test_bins_that_pandas_cut_come_back_from_arrow():
    frame = pd.DataFrame(plain()).assign(bin=lambda data: pd.qcut(data.x, 3))
    pd.testing.assert_series_equal(
        full("y ~ bin", pa.table(frame)).params, full("y ~ bin", frame).params
    )


def test_text_is_compared_as_text_though_the_new_rows_are_ordered():
    frame, _ = drawn("text", np.random.default_rng(0), gaps=0)
    result = full("y ~ I(v >= 'medium')", frame)
    assert_allclose(result.predict(frame.astype({"v": TYPES["ordered"][1]})), result.fittedvalues)


def parts(*categories, ordered=False):
    rng = np.random.default_rng(0)
    return [
        pd.DataFrame({"g": pd.Categorical(names * 6, names, ordered)}).assign(
            y=lambda part: rng.normal(size=len(part))
        )
        for names in categories
    ]


@pytest.mark.parametrize("source", [list, lambda p: dd.from_map(lambda at: p[at], range(len(p)))])
@pytest.mark.parametrize(
    ("chunks", "whole", "terms"),
    [
        (parts(["a", "b"], ["c", "d"]), list("abcd"), ["g.cat.codes", "C(g, Sum(2))"]),
        (
            parts(SIZES[:1], SIZES[1:], SIZES[:2], ordered=True),
            SIZES,
            ["g", "g.cat.codes", "I(g >= 'medium')", "C(g, Poly)", "I(g == 'large')"],
        ),
    ],
)
def test_categories_that_differ_between_chunks(chunks, whole, terms, source):
    dtype = pd.CategoricalDtype(whole, chunks[0].g.cat.ordered)
    frame = pd.concat(chunks, ignore_index=True).astype({"g": dtype})
    for term in terms:
        result, expected = full(f"y ~ {term}", source(chunks)), full(f"y ~ {term}", frame)
        pd.testing.assert_series_equal(result.params, expected.params)
        assert_allclose(result.predict(frame), expected.fittedvalues)


@pytest.mark.parametrize(
    ("term", "chunks", "message"),
    [
        ("g.cat.codes", iter(parts(["a", "b"], ["c"])), "two passes.*'g' differs"),
        ("I(g > 'a')", parts(["a", "b"], ["b", "a"], ordered=True), "do not settle the order"),
        ("I(g > 'z')", parts(["a", "b"], ["a", "b"], ordered=True), "cannot be evaluated"),
    ],
)
def test_categories_that_cannot_be_joined(term, chunks, message):
    with pytest.raises(StepFormulaError, match=message):
        step(f"y ~ {term}", chunks)
