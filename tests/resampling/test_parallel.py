"""n_jobs: the same results, warnings and errors from any number of processes."""

import os
import subprocess
import sys
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm
from threadpoolctl import threadpool_info

import stepformula
from stepformula import (
    StepFormulaError,
    StepFormulaWarning,
    cross_validate,
    stability,
    step,
    validate,
)
from stepformula.errors import InputError, warn
from stepformula.resampling import parallel
from tests.resampling.cases import FORMULA, sample


@pytest.fixture
def used_workers(monkeypatch):
    """Use workers however short the work, and list the warnings of each task that they finish."""
    finished = []
    reissue = parallel._reissue

    def recording(caught_warnings):
        finished.append(caught_warnings)
        reissue(caught_warnings)

    monkeypatch.setattr(parallel, "_reissue", recording)
    monkeypatch.setattr(parallel, "_MIN_SECONDS_FOR_WORKERS", 0.0)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    return finished


def run(make_runner, tasks, n_tasks=9, into=None):
    """Return the tasks' results from two processes. Those before an error are left in `into`."""
    results = [] if into is None else into
    problem = step("y ~ x0", sample())._problem
    with parallel.run_tasks(make_runner, problem, tasks, n_tasks, n_jobs=2) as outcomes:
        results.extend(outcomes)
    return results


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "name", "options"),
    [
        (validate, "resamples", {"family": "poisson", "n_resamples": 17}),
        (stability, "params", {"n_resamples": 30, "signs": {"x1": "+"}}),
        (cross_validate, "table", {"cv": 4, "choose": "cv"}),
    ],
)
def test_any_number_gives_the_same_digits(used_workers, function, name, options):
    names = {"bend": lambda x: x.clip(0), "unpicklable": (n for n in range(3))}
    formula = FORMULA + " + force(C(w)) + bend(x1) + x3.map(lambda v: v * v)"
    frame = sample(family="poisson").assign(lock=threading.Lock())
    one, two = (
        getattr(function(formula, frame, random_state=0, n_jobs=n, eval_env=names, **options), name)
        for n in (1, 2)
    )
    assert used_workers
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.slow
def test_workers_are_set_up_once_with_one_blas_thread(used_workers):
    def make_runner(problem):
        set_up = time.monotonic_ns()
        n_threads = max(pool["num_threads"] for pool in threadpool_info())
        return lambda task: (task, os.getpid(), set_up, n_threads)

    tasks, processes, set_ups, n_threads = zip(*run(make_runner, range(9)))
    assert tasks == tuple(range(9))
    assert os.getpid() not in processes[1:]
    assert len(set(zip(processes, set_ups))) == len(set(processes))
    assert set(n_threads[1:]) == {1}


def test_warnings_arrive_in_order(used_workers):
    def runner(task):
        warn(f"ours {task}")
        warnings.warn(f"theirs {task}", FutureWarning, stacklevel=1)

    with pytest.warns((StepFormulaWarning, FutureWarning)) as caught:
        run(lambda problem: runner, range(9))
    assert len(used_workers) == 8
    expected = [f"{whose} {task}" for task in range(9) for whose in ("ours", "theirs")]
    assert [str(each.message) for each in caught] == expected
    assert [each.category for each in caught] == [StepFormulaWarning, FutureWarning] * 9
    assert {each.filename for each in caught[::2]} == {__file__}


@pytest.mark.slow
def test_tasks_are_drawn_only_as_they_are_needed(used_workers):
    results = []
    n_ahead = []

    def tasks():
        for task in range(400):
            n_ahead.append(task - len(results))
            yield task

    run(lambda problem: lambda task: time.sleep(0.01), tasks(), 400, into=results)
    assert len(results) == 400
    assert max(n_ahead) < 300


def test_an_error_in_drawing_a_task_is_raised(used_workers):
    def tasks():
        yield from range(6)
        raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        run(lambda problem: abs, tasks())


@pytest.mark.slow
def test_the_first_error_in_order_is_raised(used_workers):
    def runner(task):
        if task == 5:
            time.sleep(0.3)
            raise InputError("five")
        if task == 6:
            raise KeyError("six")
        return task

    results = []
    with pytest.raises(InputError, match=r"^five$"):
        run(lambda problem: runner, range(9), into=results)
    assert results == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_a_crash_loses_nothing(used_workers):
    def runner(task, home):
        if task == 3 and os.getpid() != home:
            os._exit(1)
        return task

    home = os.getpid()
    with pytest.warns(StepFormulaWarning, match="n_jobs: the other processes"):
        assert run(lambda problem: partial(runner, home=home), range(9)) == list(range(9))


def test_a_family_that_cannot_be_pickled_gives_a_warning_and_the_same_result(used_workers):
    class Locked(sm.families.Poisson):
        lock = threading.Lock()

    options = {"family": Locked(), "cv": 4, "random_state": 0}
    frame = sample(family="poisson")
    with pytest.warns(StepFormulaWarning, match="n_jobs: the other processes"):
        shared = cross_validate("y ~ x0 + x1", frame, n_jobs=2, **options)
    assert shared.table.equals(cross_validate("y ~ x0 + x1", frame, **options).table)


def test_without_workers_the_work_is_done_with_a_warning(used_workers, monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    with pytest.warns(StepFormulaWarning, match="n_jobs: the other processes"):
        assert run(lambda problem: abs, [-1, -2, -3], 3) == [1, 2, 3]


def test_short_work_starts_no_workers():
    assert set(run(lambda problem: lambda task: os.getpid(), range(9))) == {os.getpid()}


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import stepformula as s\nprint('begun')\n"
        "s.resampling.parallel._MIN_SECONDS_FOR_WORKERS = 0\n"
        "print(s.stability('y ~ .', s.datasets.hald(), 1100, random_state=0, n_jobs=2).n_resamples)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(stepformula.__file__).parents[1])}
    command = [sys.executable, "-W", "error::UserWarning", script]
    output = subprocess.check_output(command, text=True, env=environment)
    assert output.split() == ["begun", "1100"]


@pytest.mark.parametrize("n_jobs", [0, 1.5, True, "all"])
def test_refusals(n_jobs):
    with pytest.raises(StepFormulaError, match="n_jobs: expected"):
        stability(FORMULA, sample(), n_jobs=n_jobs)
