"""Which rows a user's function keeps, whatever the type of the values that it returns."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaWarning, step

pytestmark = pytest.mark.filterwarnings("ignore:.*rows are dropped")

DATA = pd.read_csv(Path(__file__).parents[1] / "small.csv")
KNOWN = DATA.m.notna()


def whole(term, function, data=DATA):
    return step(f"y ~ {term}", data, start="full", max_steps=0, eval_env={"f": function})


def above(values, limit, yes, no):
    return np.where(values > limit, yes, no)


class Above:
    def __call__(self, values):
        return (values > 3) * 1.0


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("f(m)", lambda v: np.where(v > 3, 1, 0)),
        ("f(m)", lambda v: np.where(v > 3, 1.0, 0.0)),
        ("f(m)", lambda v: (v > 3).astype("float32")),
        ("f(m)", lambda v: list(np.where(v > 3, 1.0, 0.0))),
        ("f(m)", lambda v: np.column_stack([v > 3, v > 6]) * 1.0),
        ("f(m)", lambda v: pd.DataFrame({"high": v > 3, "top": v > 6}).astype(int)),
        ("f(m)", lambda v: np.where(v > np.nanmean([2, 4]), v, 0.0)),
        ("f(m)", partial(above, limit=3, yes=1.0, no=0.0)),
        ("f(m)", Above()),
        ("f(values=m, limit=3, yes=a, no=0.0)", above),
        ("m.pipe(f)", Above()),
        ("m.apply(f)", lambda value: 1.0 if value > 3 else 0.0),
    ],
)
def test_a_comparison_with_a_gap_drops_its_row(term, function):
    result = whole(term, function)
    assert result.nobs == 30
    assert result.ssr == pytest.approx(whole(term, function, DATA[KNOWN]).ssr)
    assert result.predict(DATA).notna().tolist() == KNOWN.tolist()


def zeroed(values):
    return np.nan_to_num(values.to_numpy())


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("f(m)", lambda v: np.where(v.fillna(0) > 3, 1.0, 0.0)),
        ("f(m)", lambda v: np.where(pd.isna(v), 2, np.where(v > 3, 1, 0))),
        ("f(m)", lambda v: zeroed(v) > 3),
        ("f(m)", lambda v: v.clip(2, 6).fillna(0)),
        ("f(m, has)", lambda v, has: np.where(has == 1, v, 0.0)),
    ],
)
def test_a_filling_keeps_its_row_without_a_word(term, function):
    assert whole(term, function).nobs == 40
    assert whole(term, function, [DATA[~KNOWN], DATA[KNOWN]]).nobs == 40


def unseen_integers(values):
    return np.where(values.to_numpy() > 3, 1, 0)


def unseen_floats(values):
    return np.where(np.asarray(values) == 8, 1.0, 0.0)


def looped(values):
    return [1.0 if 3 < value < 6 else 0.0 for value in values]


def capped_and_filled(values):
    return values.mask(values > 6, 6).fillna(0)


@pytest.mark.parametrize("function", [unseen_integers, unseen_floats, looped, capped_and_filled])
def test_a_doubtful_filling_is_named_and_counted_once(function):
    for data in (DATA, [DATA[:15], DATA[15:]]):
        with pytest.warns(StepFormulaWarning) as caught:
            assert whole("center(f(m))", function, data).nobs == 40
        (ours,) = (each for each in caught if each.category is StepFormulaWarning)
        assert f"{function.__name__!r} filled 10 gaps" in str(ours.message)


def test_gaps_in_rows_that_are_dropped_anyway_are_not_warned_of():
    assert whole("f(m) + m", unseen_floats).nobs == 30
