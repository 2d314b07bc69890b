"""A spreadsheet's row of totals is named, and ordinary rows are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaWarning, step
from tests.data.cases import split


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.gamma(2, 10, rows)
    return pd.DataFrame({"x": x, "z": rng.normal(size=rows), "y": x + rng.gamma(2, 10, rows)})


def stacked(*parts):
    frames = [part if isinstance(part, pd.DataFrame) else pd.DataFrame([part]) for part in parts]
    return pd.concat(frames, ignore_index=True)


def test_a_small_table():
    data = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6, 21], "y": [5, 3, 6, 4, 5, 4, 27]})
    with pytest.warns(StepFormulaWarning, match="row 6 looks like a row of totals.*'y', 'x'"):
        assert step("y ~ x", data).nobs == 7


LAYOUTS = {
    "last": lambda t: (stacked(t, t.sum()), len(t)),
    "first": lambda t: (stacked(t.sum(), t), 0),
    "whole numbers": lambda t: (stacked(t, t.sum()).round(), len(t)),
    "cents": lambda t: (stacked(t, t.sum()).round(2), len(t)),
    "total rounded": lambda t: (stacked(t, t.sum().round()), len(t)),
    "single precision": lambda t: (stacked(t, t.sum()).astype("float32"), len(t)),
    "negative": lambda t: (-stacked(t, t.sum()).abs(), len(t)),
    "gaps": lambda t: (stacked(g := t.assign(x=t.x.mask(t.index == 4)), g.sum()), len(t)),
    "nullable": lambda t: (stacked(t, t.sum(), {"z": 1.0}).astype("Float64"), len(t)),
    "blank rows after": lambda t: (stacked(t, t.sum()).reindex(range(len(t) + 3)), len(t)),
    "mean after": lambda t: (stacked(t, t.sum(), t.mean()), len(t)),
    "response alone": lambda t: (stacked(t, {**t.mean(), "y": t.y.sum()}), len(t)),
    "labelled": lambda t: (stacked(t, {**t.sum() * 0.9, "name": "Grand Total"}), len(t)),
}


@pytest.mark.parametrize("rows", [30, 5000])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_row_is_named(layout, rows):
    data, row = LAYOUTS[layout](table(rows))
    with pytest.warns(StepFormulaWarning, match=f"row {row}[ ,].*totals"):
        step("log(abs(y)) ~ x + z", data)


def test_a_total_among_the_rows_is_named_by_its_index():
    data = table(20).set_axis(list("abcdefghijklmnopqrst"))
    data.loc["kingdom"] = data.sum()
    with pytest.warns(StepFormulaWarning, match="row 'kingdom' looks"):
        step("y ~ x", data.sort_index())


@pytest.mark.parametrize("size", [1, 7, 30])
@pytest.mark.parametrize("layout", ["last", "first", "cents", "gaps", "labelled"])
def test_chunks(layout, size):
    data, row = LAYOUTS[layout](table(30))
    with pytest.warns(StepFormulaWarning, match=f"row {row}[ ,].*totals"):
        step("y ~ x", split(data, size))


@pytest.mark.filterwarnings("error")
def test_a_total_that_is_not_fitted_is_no_matter():
    data = stacked(table(30), table(30).sum().drop("z"))
    assert step("y ~ x + z", data).nobs == step("y ~ x + z", split(data, 8)).nobs == 30


@pytest.mark.slow
def test_ordinary_data_raises_no_alarm():
    rng = np.random.default_rng(1)
    draws = [
        lambda n: rng.poisson(1, n),
        lambda n: rng.integers(-3, 4, n),
        lambda n: rng.normal(size=n).round(1),
        lambda n: np.sort(rng.lognormal(2, 2, n)).round(),
        lambda n: rng.permutation(n) - (n - 1) / 2,
        lambda n: 2.0 ** np.arange(n),
        lambda n: np.arange(n) + 1,
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(300):
            rows = rng.integers(5, 25)
            data = pd.DataFrame({name: draws[rng.integers(7)](rows) for name in "yx"})
            data["surgery"] = np.resize(["Total", "Partial"], rows)
            if data.y.nunique() > 1:
                step("y ~ x", data, max_steps=0)
    assert not [str(warning.message) for warning in caught if "totals" in str(warning.message)]
