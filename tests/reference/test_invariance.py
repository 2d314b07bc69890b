"""What must not change a search, on random formulas and data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import step
from tests.reference.random_cases import NUMERIC, glm_case, linear_case, seeds

ENGINES = ("auto", "sweep", "qr")
CASES = [
    *(pytest.param(linear_case, s, ENGINES[s % 3], id=f"linear-{s}") for s in seeds(24)),
    *(pytest.param(glm_case, s, "auto", id=f"glm-{s}") for s in seeds(5)),
]
each_case = pytest.mark.parametrize(("make", "seed", "engine"), CASES)


@cache
def unchanged(make, seed, engine):
    """The search of a case as it is drawn, with which several tests compare."""
    return make(seed).run(engine=engine)


def assert_same_search(found, expected, tolerance=1e-6):
    assert found.selected == expected.selected
    pd.testing.assert_series_equal(found.status, expected.status)
    for name in ("history", "candidates"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(expected, name), rtol=tolerance, atol=tolerance
        )


def assert_same_fit(found, expected):
    assert (found.nobs, found.df_resid) == (expected.nobs, expected.df_resid)
    for name in ("params", "bse"):
        pd.testing.assert_series_equal(
            getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-9
        )


@pytest.mark.parametrize("seed", seeds(24))
def test_engine(seed):
    sweep = unchanged(linear_case, seed, "sweep")
    qr = unchanged(linear_case, seed, "qr")
    assert_same_search(sweep, qr, 1e-8)
    assert_same_fit(sweep, qr)
    assert sweep.stop_reason == qr.stop_reason


@each_case
def test_row_order(make, seed, engine):
    case = make(seed)
    shuffled = case.problem.frame.sample(frac=1, random_state=seed)
    found = case.run(shuffled, engine=engine)
    expected = unchanged(make, seed, engine)
    assert_same_search(found, expected)
    assert_same_fit(found, expected)
    assert_allclose(found.fittedvalues.sort_index(), expected.fittedvalues, 1e-7, 1e-9)


@each_case
def test_column_scale(make, seed, engine):
    case = make(seed)
    scaled = case.problem.frame.copy()
    scaled[NUMERIC] *= 10.0 ** np.random.default_rng(seed).choice([-8, -3, 0, 4, 8], len(NUMERIC))
    found = case.run(scaled, engine=engine)
    expected = unchanged(make, seed, engine)
    assert_same_search(found, expected)
    assert_allclose(found.fittedvalues, expected.fittedvalues, 1e-6, 1e-6)


@each_case
def test_shift_of_1e8(make, seed, engine):
    """Of the columns that no interaction has: a shift changes what a product spans.

    The cases' values lie on a grid that this shift keeps, so the data loses nothing to it.
    """
    case = make(seed)
    problem = case.problem
    had_intercept = problem.intercept
    problem.intercept = True
    crossed = {name for term in problem.terms if ":" in term for name in term.split(":")}
    columns = [name for name in NUMERIC if name not in crossed] + ["y"] * (problem.family is None)
    frame = problem.frame
    shifted = frame.copy()
    shifted[columns] += 1e8
    found = case.run(shifted, engine=engine)
    expected = unchanged(make, seed, engine) if had_intercept else case.run(engine=engine)
    assert_same_search(found, expected)
    assert_allclose(found.fittedvalues - 1e8 * ("y" in columns), expected.fittedvalues, 1e-6, 1e-6)


@each_case
def test_frequency_weights_are_repeated_rows(make, seed, engine):
    case = make(seed)
    frame = case.problem.frame
    found = case.run(freq_weights="n", engine=engine)
    expected = case.run(frame.loc[frame.index.repeat(frame["n"])], freq_weights=None, engine=engine)
    assert_same_search(found, expected)
    assert_same_fit(found, expected)


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "cp", "adjr2", "f", "p"])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_forced_term_that_explains_nearly_everything(criterion, direction):
    """Adding a multiple of a forced column to the response leaves every residual as it was."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 9))).add_prefix("x")
    frame["x8"] += 0.3 * frame["x2"]
    found, expected = (
        step("x8 ~ force(x0) + .", data, criterion=criterion, direction=direction).history
        for data in (frame.assign(x8=frame["x8"] + 1e7 * frame["x0"]), frame)
    )
    assert len(expected) > 1
    assert list(found["term"]) == list(expected["term"])
    assert_allclose(found["ssr"], expected["ssr"], 1e-7)
