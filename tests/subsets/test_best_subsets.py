"""`best_subsets` for least squares, beside `all_subsets`; and its threads, limits and errors."""

import _thread
import itertools
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

from stepformula import StepFormulaWarning, all_subsets, best_subsets, datasets
from stepformula.display.progress import Progress
from stepformula.subsets import methods
from stepformula.subsets.least_squares import aliased_branches, branch_and_bound, compiling, worker
from tests.subsets.brute import correlated, every_model, formula_of, random_problem


@pytest.fixture
def searched(monkeypatch):
    """Small problems too go through the branching, the kernel, its pauses and the threads."""
    monkeypatch.setattr(branch_and_bound, "FEW_MODELS", 0)
    monkeypatch.setattr(compiling, "_COMPILED_BUDGET", 300)
    monkeypatch.setattr(compiling.Kernel, "_process_seconds", np.inf)
    monkeypatch.setattr(aliased_branches, "FEW_TERMS", 3)
    monkeypatch.setattr(worker, "_FIRST_SLOTS", 2)


@pytest.fixture
def no_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(compiling, "compiled_walk", compiling.compiled_walk.__wrapped__)


def assert_same(found, expected):
    assert found.exact
    pd.testing.assert_frame_equal(found.table, expected.reset_index(drop=True), rtol=1e-7)


def check_against_the_list(formula, frame, nbest, max_size=None, threads=3, **options):
    table = all_subsets(formula, frame, **options).table
    table = table[table.n_params <= (max_size or np.inf)]

    def best(criterion):
        return best_subsets(formula, frame, nbest, max_size, criterion, threads=threads, **options)

    assert_same(best(None), table.groupby("n_params").head(nbest))
    for criterion in ("bic", "cp") if table.cp.notna().all() else ("bic",):
        assert_same(best(criterion), table.sort_values(criterion, kind="stable").head(nbest))
    np.testing.assert_allclose(best("adjr2").table.rsquared_adj, table.rsquared_adj.nlargest(nbest))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 110))
def test_agrees_with_refitting_every_formula(searched, seed):
    frame, terms, intercept, options = random_problem(seed, 6)
    fits = pd.DataFrame(sorted(every_model(frame, terms, intercept, **options).values()))
    table = best_subsets(formula_of(terms, intercept), frame, nbest=2, **options).table
    np.testing.assert_allclose(table[["n_params", "ssr"]], fits.groupby(0).head(2), rtol=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_is_the_head_of_all_subsets(searched, seed):
    frame, terms, intercept, options = random_problem(seed, 11)
    nbest, max_size = [1, 1, 2, 9][seed % 4], 12 if seed % 5 == 0 else None
    check_against_the_list(formula_of(terms, intercept), frame, nbest, max_size, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("nbest", "max_size"), [(1, None), (4, 5), (700, None), (10**30, 3)])
@pytest.mark.parametrize("signal", [0, 1, 1e5])
def test_numeric_columns(nbest, max_size, signal):
    check_against_the_list("y ~ .", correlated(15, signal=signal), nbest, max_size)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ 0 + .", "y ~ . + x0:x1 + x2:x3"])
@pytest.mark.parametrize("max_size", [3, 5, None])
def test_more_columns_than_rows(formula, max_size):
    check_against_the_list(formula, correlated(13, rows=9), 2, max_size)


@pytest.mark.parametrize("nbest", [1, 7])
def test_repeated_columns(searched, nbest):
    frame = correlated(8).assign(a=lambda d: -3 * d.x0, b=lambda d: d.x0 + 1, c=lambda d: d.x3 / 7)
    check_against_the_list("y ~ a + . + I(x2 + x4)", frame, nbest)


def test_many_repeated_columns_do_not_split_the_search():
    frame = correlated(24)
    twice = frame.join(2 * frame.drop(columns="y").add_prefix("twice_"))
    assert_same(best_subsets("y ~ .", twice, time_limit=60), best_subsets("y ~ .", frame).table)


def test_a_margin_that_adds_nothing_still_lets_its_interaction_in(searched):
    frame = correlated(12, rows=9).assign(x11=lambda d: 2 * d.x0)
    frame["y"] += 50 * (frame.x0 + frame.x0 * frame.x11)
    table = best_subsets("y ~ . + x0:x11", frame, max_size=3).table
    assert table.terms.iloc[-1] == ("x0", "x11", "x0:x11")


@pytest.mark.parametrize("seed", range(6))
def test_without_numba(searched, no_numba, seed):
    frame, terms, intercept, options = random_problem(3 * seed, 12)
    check_against_the_list(formula_of(terms, intercept), frame, 2, **options)


def test_without_numba_a_large_problem_says_so(no_numba, monkeypatch):
    monkeypatch.setattr(compiling, "_SECONDS_BEFORE_LOADING", -1)
    frame = correlated(22)
    with pytest.warns(StepFormulaWarning, match="numba"):
        found = best_subsets("y ~ .", frame, max_size=4).table
    x, y = frame.iloc[:, :-1] - frame.iloc[:, :-1].mean(), frame.y - frame.y.mean()
    triples = map(list, itertools.combinations(range(22), 3))
    least = min(np.linalg.lstsq(x.to_numpy()[:, t], y, rcond=None)[1][0] for t in triples)
    assert found.ssr[3] == pytest.approx(least)


@pytest.mark.parametrize("options", [{}, {"nbest": 5}, {"nbest": 5, "criterion": "aic"}])
def test_any_number_of_threads_gives_the_same_table(searched, options):
    frame = correlated(26).assign(twin=lambda d: d.x4)
    tables = [best_subsets("y ~ .", frame, threads=n, **options).table for n in (1, 2, 7)]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize("design", ["perfect fit", "orthogonal"])
def test_millions_of_ties_go_to_formula_order(design, threads):
    if design == "perfect fit":
        frame = correlated(30).assign(y=lambda d: d.x7 + 2 * d.x20)
    else:
        frame = pd.DataFrame(hadamard(32)[:, 1:31] * 1.0).add_prefix("x")
        frame["y"] = frame.x7 + 2 * frame.x20 + hadamard(32)[:, 31]
    idle = [j for j in range(30) if j not in (7, 20)]
    expected = [tuple(f"x{j}" for j in sorted([7, 20, *idle[:k]])) for k in range(29)]
    table = best_subsets("y ~ .", frame, threads=threads, time_limit=60).table
    assert table.terms[2:].tolist() == expected[: len(table) - 2]
    assert len(table) == 31


def test_a_search_that_changes_to_machine_code_midway_gives_the_same_table(searched, monkeypatch):
    expected = best_subsets("y ~ .", correlated(24), 3).table
    switch = compiling.Kernel._machine_code_if_worthwhile
    calls = []

    def switch_later(self):
        calls.append(self)
        return switch(self) if len(calls) > 3 else None

    monkeypatch.setattr(compiling.Kernel, "_machine_code_if_worthwhile", switch_later)
    assert_same(best_subsets("y ~ .", correlated(24), 3, threads=2), expected)
    assert calls[0].compiled


@pytest.mark.slow
def test_a_short_search_does_not_compile(monkeypatch):
    monkeypatch.setattr(compiling.Kernel, "_process_seconds", 0.0)
    monkeypatch.setattr(compiling, "_is_cached", lambda walk: False)
    monkeypatch.setattr(compiling, "load_or_compile", lambda *given: pytest.fail("compiled"))
    assert best_subsets("y ~ .", correlated(24)).exact


@pytest.mark.parametrize("seed", range(12))
def test_within_is_every_model_near_the_best(searched, seed):
    frame, terms, intercept, options = random_problem(seed, 11)
    formula, criterion = formula_of(terms, intercept), ["aic", "bic"][seed % 2]
    table = all_subsets(formula, frame, **options).table.sort_values(criterion, kind="stable")
    near = table[table[criterion] <= table[criterion].min() + 7]
    assert_same(best_subsets(formula, frame, criterion=criterion, within=7, **options), near)
    assert_same(best_subsets(formula, frame, 3, None, criterion, within=7, **options), near[:3])


@pytest.mark.parametrize("options", [{}, {"max_vif": 100}])
def test_within_refuses_too_many_models(monkeypatch, options):
    monkeypatch.setattr(methods, "MAX_MODELS", 50)
    with pytest.raises(ValueError, match="within=30 gives more than"):
        best_subsets("y ~ .", correlated(20), criterion="aic", within=30, **options)


def test_time_limit_returns_the_best_found():
    frame = correlated(90, rows=400)
    with pytest.warns(StepFormulaWarning, match="time_limit=0.2"):
        subsets = best_subsets("y ~ .", frame, time_limit=0.2)
    assert not subsets.exact
    assert subsets.table.n_params.tolist() == list(range(1, 92))
    assert subsets.at_row(20).ssr == pytest.approx(subsets.table.ssr[20])
    assert "time limit" in subsets.best().stop_reason


def test_ctrl_c_stops_every_thread(monkeypatch):
    before, running = set(threading.enumerate()), set()

    def interrupt_once_all_work(self, done):
        if not running and len(others := set(threading.enumerate()) - before) == 2:
            running.update(others)
            _thread.interrupt_main()

    monkeypatch.setattr(Progress, "advance_to", interrupt_once_all_work)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored under `pytest &`
    try:
        with pytest.raises(KeyboardInterrupt):
            best_subsets("y ~ .", correlated(90, rows=400), threads=3, time_limit=60)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert [thread.is_alive() for thread in running] == [False, False]


def test_a_failure_in_another_thread_reaches_the_caller(monkeypatch):
    advance = worker.KernelWorker.advance

    def failing(self):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError
        return advance(self)

    monkeypatch.setattr(worker.KernelWorker, "advance", failing)
    with pytest.raises(MemoryError):
        best_subsets("y ~ .", correlated(90, rows=400), threads=2, time_limit=60)


@pytest.mark.parametrize("function", [all_subsets, best_subsets])
def test_progress(function, capsys):
    function("y ~ .", correlated(14))
    assert capsys.readouterr().err == ""
    function("y ~ .", correlated(14), progress=True)
    assert "subsets" in capsys.readouterr().err


@pytest.mark.slow
def test_another_process_loads_the_kernel_from_disk_only_for_a_long_search(searched):
    best_subsets("y ~ .", correlated(19))
    script = """if True:
        import sys
        from stepformula import best_subsets
        from stepformula.subsets.least_squares.compiling import compiled_walk
        from tests.subsets.brute import correlated
        best_subsets("y ~ .", correlated(19), criterion="bic")
        print("numba" in sys.modules)
        best_subsets("y ~ .", correlated(42))
        print(len(compiled_walk().stats.cache_hits), len(compiled_walk().stats.cache_misses))
    """
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == ["False", "1", "0"]


@pytest.mark.parametrize(
    "options",
    [
        *({"nbest": value} for value in (0, 1.5, True)),
        *({"max_size": value} for value in (-1, 0, "3")),
        {"max_size": 2, "force": "x1 + x2"},
        *({"criterion": value} for value in ("f", "bicc", -1)),
        *({"time_limit": value} for value in (0, -1, np.nan, "1")),
        {"threads": 0},
        {"scale": 0},
        *({"within": value, "criterion": "aic"} for value in (-1, np.inf, "6")),
        *({"within": 2, "criterion": value} for value in (None, "cp", "adjr2")),
        {"gamma": 0.5, "criterion": "bic"},
        {"ties": "efron"},
        {"cov_kwds": {"groups": "x1"}},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}"):
        best_subsets("y ~ .", datasets.hald(), **options)
