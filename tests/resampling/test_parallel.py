"""n_jobs: the same results from any number of processes, whoever does which task."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_info

from stepformula import StepFormulaError, StepFormulaWarning, cross_validate, stability, validate
from stepformula.errors import InputError, warn
from stepformula.resampling import parallel, workers
from tests.resampling.cases import FORMULA, sample


@pytest.fixture
def worker_first(monkeypatch):
    """This process waits until a worker has done a task, as it would not on work this short."""
    results, done = workers._Crew.results, []

    def patient(crew, job):
        while not (crew._done or crew.failure):
            time.sleep(0.01)
        done.extend(result is not workers._UNDONE for result, _ in list(crew._done.values()))
        return results(crew, job)

    monkeypatch.setattr(workers._Crew, "results", patient)
    monkeypatch.setattr(parallel, "read_jobs", lambda n_jobs: n_jobs)
    return done


@pytest.mark.parametrize(
    ("function", "name", "options"),
    [
        (validate, "resamples", {"family": "poisson", "n_resamples": 12}),
        (stability, "params", {"n_resamples": 30, "signs": {"x1": "+"}}),
        (cross_validate, "table", {"cv": 4, "choose": "cv"}),
    ],
)
def test_any_number_gives_the_same_digits(worker_first, function, name, options):
    names = {"bend": lambda x: x.clip(0), "unpicklable": (n for n in range(3))}
    formula, frame = (
        FORMULA + " + force(C(w)) + bend(x1) + x3.map(lambda v: v * v)",
        sample(family="poisson"),
    )
    one, two = (
        getattr(function(formula, frame, random_state=0, n_jobs=n, eval_env=names, **options), name)
        for n in (1, 2)
    )
    assert worker_first and all(worker_first)
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def report(task, home):
    if os.getpid() != home:
        warn("from afar")
        if task == 3:
            os._exit(1)
    if task == 5:
        raise InputError("five")
    return task, os.getpid(), max(pool["num_threads"] for pool in threadpool_info())


def test_warnings_and_errors_arrive_and_a_crash_loses_nothing(worker_first):
    job, found = partial(report, home=os.getpid()), []
    with (
        pytest.warns(StepFormulaWarning, match="from afar"),
        pytest.raises(InputError, match="five"),
    ):
        found.extend(workers.shared(job, partial(partial, job), range(9), 1))
    assert [task for task, *_ in found] == [0, 1, 2, 3, 4]
    assert found[0][1] != os.getpid() and found[0][2] == 1


def test_without_workers_the_work_is_done_with_a_warning(monkeypatch):
    monkeypatch.setattr(sys, "executable", "")
    with pytest.warns(StepFormulaWarning, match="n_jobs: the other processes"):
        assert list(workers.shared(abs, list, [-1, -2], 1)) == [1, 2]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import stepformula as s\nprint('begun')\n"
        "print(s.stability('y ~ .', s.datasets.hald(), 900, random_state=0, n_jobs=2).n_resamples)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(workers.__file__).parents[2])}
    output = subprocess.check_output([sys.executable, script], text=True, env=environment)
    assert output.split() == ["begun", "900"]


@pytest.mark.parametrize("n_jobs", [0, 1.5, True, "all"])
def test_refusals(n_jobs):
    with pytest.raises(StepFormulaError, match="n_jobs: expected"):
        stability(FORMULA, sample(), n_jobs=n_jobs)
