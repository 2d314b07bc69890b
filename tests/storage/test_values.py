"""Any index, any type of column and any type of level survives, as builtins alone."""

import pickle

import pandas as pd
import pytest

from stepformula import step
from stepformula.data.memory.to_pandas import as_frame
from stepformula.storage import tables
from tests.storage.cases import assert_same, reloaded
from tests.storage.values import FACTORS, INDEXES, NUMBERS, TABLES, frame


@pytest.mark.parametrize("name", TABLES)
def test_a_table_comes_back_with_its_types(name):
    formula, data = TABLES[name]
    result = step(formula, data, start="full", max_steps=0)
    loaded = reloaded(result)
    assert_same(loaded, result, data)
    pd.testing.assert_frame_equal(
        loaded._problem.sample.rows.frame, as_frame(data), check_index_type=True
    )
    assert b"\x06pickle" not in pickle.dumps(result)


def test_dateutil_zones_keep_their_clock():
    data = frame().set_axis(INDEXES["zoned"].tz_convert("dateutil/America/New_York"))
    found = reloaded(step("y ~ x", data)).resid.index
    assert found[0].isoformat() == "2021-10-30T18:00:00-04:00"


def test_a_calendar_with_holidays_keeps_its_dates():
    days = pd.bdate_range("2024-12-20", periods=12, freq="C", holidays=["2024-12-25"])
    assert reloaded(step("y ~ x", frame().set_axis(days))).resid.index.equals(days)


def test_arrow_columns_open_without_pyarrow(monkeypatch):
    data = frame(v=NUMBERS["double[pyarrow]"], g=FACTORS["arrow dictionary"])
    result = step("y ~ .", data, start="full", max_steps=0)
    monkeypatch.setattr(tables, "find_spec", lambda name: None)
    loaded = reloaded(result)
    assert loaded._problem.sample.rows.frame.dtypes.astype(str).tolist()[2:] == [
        "Float64",
        "category",
    ]
    assert_same(loaded, result, data)
