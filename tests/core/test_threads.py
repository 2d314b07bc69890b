"""Tall data is read in stripes by several threads, whatever its layout in memory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from stepformula import step
from stepformula.core.adjacent_columns import column_sums, find_column_runs
from stepformula.core.newton.objective import Objective
from stepformula.core.threads import one_blas_thread

VALUES = np.random.default_rng(0).normal(size=(51_003, 18)) + np.arange(18) * 100.0
VALUES[:, 3] += np.linspace(0, 50, len(VALUES))  # so that each stripe has its own origin
NAMES = [*(f"x{j}" for j in range(17)), "y"]
LAYOUTS = {
    "by column": lambda: pd.DataFrame(np.asfortranarray(VALUES), columns=NAMES, copy=False),
    "by row": lambda: pd.DataFrame(VALUES.copy(), columns=NAMES, copy=False),
    "separate": lambda: pd.DataFrame(dict(zip(NAMES, map(np.array, VALUES.T))), copy=False),
}


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("order", [range(17), [16, 15, 14, 0, 2, 4, 6, 1, 3, 5, *range(7, 14)]])
def test_any_layout_and_any_threads_give_one_fit(layout, order):
    formula, fits = "y ~ " + " + ".join(NAMES[j] for j in order), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            before = blas_threads()
            fits.append(step(formula, LAYOUTS[layout](), start="full", max_steps=0))
            assert blas_threads() == before
    centred = VALUES - VALUES.mean(axis=0)
    expected = np.linalg.lstsq(centred[:, list(order)], centred[:, -1], rcond=None)[0]
    assert_allclose(fits[0].params[1:], expected, atol=1e-11)
    assert_allclose(fits[0].history.ssr, fits[1].history.ssr, rtol=1e-14)


def test_a_likelihood_is_evaluated_on_one_thread_and_the_setting_restored(monkeypatch):
    frame, evaluate, seen = (
        pd.DataFrame(VALUES[:200, :2], columns=["a", "b"]),
        Objective.evaluate,
        [],
    )

    def watched(*arguments, **options):
        seen.extend(blas_threads())
        return evaluate(*arguments, **options)

    monkeypatch.setattr(Objective, "evaluate", watched)
    with threadpool_limits(2):
        before = blas_threads()
        result = step("y ~ .", frame.assign(y=frame.a + VALUES[:200, 2] > 200), family="binomial")
        assert (result.bse > 0).all() and len(result.candidates)
        assert set(seen) == {1} and blas_threads() == before


def test_a_block_is_read_as_one_and_only_where_it_is_one():
    columns = [*VALUES.T[:4], VALUES[:, 9], VALUES[:, 9], VALUES[:, 1].astype("float32")]
    runs = [run for _, run in find_column_runs(columns)]
    assert [len(run) for run in runs] == [4, 1, 1, 1]
    assert_array_equal(np.vstack(runs), columns)
    assert_allclose(column_sums(columns), np.sum(columns, axis=1))


def test_overlapping_holders_leave_the_setting_as_found():
    def hold(_):
        with one_blas_thread() as allowed:
            return allowed

    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        with one_blas_thread() as allowed:
            assert allowed == max(before) and set(blas_threads()) == {1}
            assert set(pool.map(hold, range(8))) == {1}
        list(pool.map(hold, range(40)))
    assert blas_threads() == before


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_gap_weights_and_a_later_write_are_all_noticed(layout):
    frame, weights = LAYOUTS[layout](), np.arange(len(VALUES)) % 3
    frame.loc[30_001, "x5"] = np.nan
    result = step("y ~ .", frame, start="full", max_steps=0, weights=weights)
    kept = np.delete(np.column_stack([np.ones(len(VALUES)), VALUES]), 30_001, axis=0)
    kept *= np.delete(weights, 30_001)[:, None] ** 0.5
    assert_allclose(result.ssr, np.linalg.lstsq(kept[:, :-1], kept[:, -1], rcond=None)[1])
    assert step("y ~ .", frame).nobs == len(VALUES) - 1
    frame.loc[30_001, "x5"] = np.inf
    with pytest.raises(ValueError, match="'x5' has infinite values"):
        step("y ~ .", frame)


@pytest.mark.skipif(pd.__version__ < "3", reason="the rows are copied without copy-on-write")
def test_a_write_to_the_users_array_is_noticed():
    values = VALUES.copy()
    result = step("y ~ .", pd.DataFrame(values, columns=NAMES, copy=False))
    assert len(result.resid) == len(VALUES)
    values[7, 4] += 0.01
    with pytest.raises(ValueError, match="'x4' has been written to"):
        result.predict()
