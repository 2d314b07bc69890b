"""A result is the same after pickling, in this process and in a new one."""

import copy
import pickle
import pickletools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import StepFormulaError, step
from tests.storage.cases import CASES, assert_same, new_rows, reloaded, run, sample


@pytest.mark.parametrize("case", CASES)
def test_a_result_comes_back_whole(case):
    result = run(case)
    # No library's object is pickled inside the state.
    opcodes = pickletools.genops(pickle.dumps(result))
    assert "pickle" not in [argument for _, argument, _ in opcodes]

    assert_same(reloaded(result), result, new_rows())
    assert_same(reloaded(reloaded(result)).at_step(0), result.at_step(0), new_rows())


@pytest.mark.slow
def test_a_new_process_predicts_the_same(tmp_path):
    results = {case: run(case) for case in CASES}
    (tmp_path / "in").write_bytes(pickle.dumps((results, new_rows().to_dict("list"))))
    script = (
        "import pickle, sys; results, new = pickle.load(open(sys.argv[1], 'rb'));"
        "found = {case: result.predict(new).tolist() for case, result in results.items()};"
        "pickle.dump(found, open(sys.argv[2], 'wb'))"
    )
    command = [sys.executable, "-c", script, tmp_path / "in", tmp_path / "out"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    found = pickle.loads((tmp_path / "out").read_bytes())
    for case, result in results.items():
        np.testing.assert_allclose(found[case], result.predict(new_rows()), 1e-11, err_msg=case)


@pytest.mark.slow
def test_threads_do_not_disturb_each_other():
    cases = ["splines", "contrasts", "poisson", "tensor"] * 2
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda case: reloaded(run(case)), cases))
    expected = {case: run(case) for case in set(cases)}
    for case, result in zip(cases, found):
        assert_same(result, expected[case], new_rows())


def test_a_loaded_result_agrees_with_statsmodels():
    loaded, data = reloaded(run("factors")), sample().dropna()
    expected = smf.ols(loaded.formula, data).fit()
    pd.testing.assert_series_equal(loaded.resid, expected.resid)
    pd.testing.assert_series_equal(loaded.to_statsmodels().HC3_se, expected.HC3_se)


@pytest.mark.parametrize("case", ["tensor", "contrast object", "poisson", "weights"])
def test_a_loaded_result_still_reaches_statsmodels(case):
    result = run(case)
    np.testing.assert_allclose(reloaded(result).to_statsmodels().params, result.params, 1e-6)


@pytest.mark.parametrize("choose", ["cv", "cv1se"])
def test_the_chosen_step_is_kept(choose):
    result = step("y ~ x + z + u + w + g * h", sample(), criterion=0, choose=choose, random_state=0)
    assert len(result.selected) < len(result.at_step(-1).selected)
    assert_same(reloaded(result), result, new_rows())


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_protocol(protocol):
    result = run("factors")
    assert_same(pickle.loads(pickle.dumps(result, protocol)), result, new_rows())


def test_what_was_computed_is_not_stored():
    result = run("factors")
    before = len(pickle.dumps(result))
    result.summary(), result.history, result.candidates, result.to_statsmodels()
    assert len(pickle.dumps(result)) == before


def _large(rows=130_000):
    values = np.random.default_rng(0).normal(size=(rows, 4))
    return values, pd.DataFrame(values, columns=list("yabc"), copy=False)


def test_the_rows_are_stored_once():
    values, data = _large()
    result = step("y ~ .", data.assign(unused=1.0), exclude="unused", start="full")
    assert values.nbytes < len(pickle.dumps(result)) < 1.01 * values.nbytes
    pd.testing.assert_series_equal(reloaded(result).resid, result.resid)


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="the rows are copied at the start")
def test_rows_that_were_overwritten_are_not_saved():
    values, data = _large()
    result = step("y ~ .", data)
    values[0] += 1
    with pytest.raises(StepFormulaError, match="written to since the search"):
        pickle.dumps(result)


def test_more_columns_than_rows():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 600))).add_prefix("x")
    result = step("x0 ~ .", data, max_terms=3)
    assert_same(reloaded(result), result, data)


@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy])
def test_copies_need_nothing_to_pickle(copier):
    names = {"f": lambda x: np.sin(x), "numpy": np}
    result = step("y ~ f(x) + numpy.log(z) + g", sample(), eval_env=names)
    assert "f(x)" in result.selected
    assert copier(result) is not result
    assert_same(copier(result), result, new_rows())


def test_a_deep_copy_shares_no_table():
    result = run("factors")
    expected = result.history.copy()
    other = copy.deepcopy(result)
    edited = other.history
    edited.iloc[0, 3] = 99
    pd.testing.assert_frame_equal(result.history, expected)


def test_selective_inference_after_loading():
    result = step("y ~ x + z + u + w", sample())
    pd.testing.assert_frame_equal(
        reloaded(result).selective_inference(), result.selective_inference()
    )


def test_a_result_from_chunks_keeps_its_levels_and_knots():
    data = sample()
    formula = "y ~ C(g, Sum) * h + poly(z, 2) + bs(x, knots=[2.5])"
    result = step(formula, lambda: iter([data[:40], data[40:]]), start="full", max_steps=0)
    pd.testing.assert_series_equal(reloaded(result).predict(new_rows()), result.predict(new_rows()))
