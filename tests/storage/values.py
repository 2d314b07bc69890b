"""Indexes, columns and levels of every type, twelve rows each."""

import datetime as dt
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

# These run across the hour that Paris repeats in autumn.
_HOURS = pd.date_range("2021-10-30 22:00", periods=12, freq="h", tz="UTC", name="at")
_PARIS = _HOURS.tz_convert("Europe/Paris")
_CYCLE = np.arange(12) % 3

INDEXES = {
    "range": pd.RangeIndex(40, 4, -3, name="row"),
    "duplicated": pd.Index(_CYCLE.astype(np.int16)),
    "floats": pd.Index([np.nan, *np.linspace(0, 1, 11)]),
    "text": pd.Index([None, *"αβγδεζηθικλ"], name=("a", 1)),
    "objects": pd.Index(list("abcdefghijkl"), dtype=object),
    "mixed": pd.Index([1, "1", 1.5, None, (1, 2), b"b"] * 2, tupleize_cols=False),
    "tuples": pd.Index([(k, "a") for k in range(12)], tupleize_cols=False),
    "dates": pd.date_range("2020-01-31", periods=12, freq="ME", unit="s"),
    "zoned": _PARIS,
    "zoneinfo": _HOURS.tz_convert(ZoneInfo("Asia/Kolkata")),
    "offset": _HOURS.tz_convert(dt.timezone(dt.timedelta(hours=-3, minutes=-30))),
    "utc": _HOURS.insert(0, pd.NaT)[:12],
    "durations": pd.timedelta_range("1D", periods=12, freq="6h"),
    "periods": pd.period_range("2020Q1", periods=12, freq="Q-MAR"),
    "intervals": pd.interval_range(0.0, 6.0, 12, closed="left"),
    "date intervals": pd.IntervalIndex.from_arrays(_PARIS, _PARIS + pd.Timedelta("1h")),
    "categorical": pd.CategoricalIndex(list("bac") * 4, list("cbad"), ordered=True),
    "nullable": pd.Index([None, *range(11)], dtype="Int8"),
    "multi-level": pd.MultiIndex.from_arrays(
        [["a", None, "b"] * 4, _PARIS, pd.Categorical(_CYCLE)], names=["k", None, 3]
    ),
}

NUMBERS = {
    name: pd.array([None, *(np.arange(11) ** 2 % 7)], dtype=name)
    for name in ("Int64", "UInt8", "Float32", "int32[pyarrow]", "double[pyarrow]")
} | {
    "float32": np.sqrt(np.arange(12, dtype=np.float32)),
    "sparse": pd.arrays.SparseArray(_CYCLE * 1.5, fill_value=0.0),
    "decimals": [Decimal(k * k) / 8 for k in range(12)],
}

_LEVELS = {
    "text": ["é", "$", "it's"],
    "bytes": [b"a", b"b", b"c"],
    "booleans": [True, False, True],
    "integers": [2**60, 1, 2],
    "floats": [0.1, 0.2, 1e300],
    "mixed": [1, "a", 2.5],
    "tuples": [(1, "a"), (1, "b"), (2, "a")],
    "sets": [frozenset([1]), frozenset([1, 2]), frozenset()],
    "decimals": [Decimal("0.10"), Decimal("0.2"), Decimal(3)],
    "fractions": [Fraction(1, 3), Fraction(2, 3), Fraction(1)],
    "uuids": [UUID(int=k) for k in range(3)],
    "dates": [dt.date(2020, 1, k) for k in (1, 2, 3)],
    "times": [dt.time(k, 30) for k in (1, 2, 3)],
    "timestamps": [pd.Timestamp("2020-01-01") + pd.Timedelta(k, "ns") for k in range(3)],
    "zoned": list(_PARIS[1:4]),
    "durations": [pd.Timedelta(k, "D") for k in range(3)],
    "periods": list(pd.period_range("2020-01", periods=3, freq="M")),
}
_MOMENTS = [dt.datetime(2020, k, 1, tzinfo=ZoneInfo("Europe/Paris")) for k in (1, 6, 9)]
FACTORS = {name: pd.Series(levels * 4) for name, levels in _LEVELS.items()} | {
    "datetimes": pd.Series(_MOMENTS * 4, dtype=object),
    "timedeltas": pd.Series([dt.timedelta(k, 5) for k in range(3)] * 4, dtype=object),
    "cut": pd.Series(pd.cut(_CYCLE, 3)),
    "string": pd.Series([None, *"abcabcabcab"], dtype="string"),
    "boolean": pd.Series([None, *(_CYCLE[1:] > 0)], dtype="boolean"),
    "arrow text": pd.Series([None, *"abcabcabcab"], dtype=pd.ArrowDtype(pa.string())),
    "arrow dictionary": pd.Series(
        pd.arrays.ArrowExtensionArray(pa.DictionaryArray.from_arrays(_CYCLE, ["c", "a", "b"]))
    ),
}


def frame(**columns):
    x = np.sqrt(np.arange(12.0))
    return pd.DataFrame({"y": x + _CYCLE + np.cos(np.arange(12)), "x": x, **columns})


TABLES = {
    **{f"index: {k}": ("y ~ x", frame().set_axis(index)) for k, index in INDEXES.items()},
    **{f"column: {k}": ("y ~ x + v + I(v**2)", frame(v=v)) for k, v in NUMBERS.items()},
    **{f"levels: {k}": ("y ~ x + C(v)", frame(v=v)) for k, v in FACTORS.items()},
    "labels": ("y ~ .", frame(v=FACTORS["text"]).set_axis(["y", 7, "a `b` $"], axis=1)),
}
