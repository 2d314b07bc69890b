"""The option `n_jobs`: running the searches on resamples or folds in several processes.

A *task* is a fold, or a batch of resamples. A *runner* is a function that does one task, and that
was set up once for the problem. Every random draw is made in the calling process, in task order,
and every process holds BLAS to one thread, so the results are the same for any `n_jobs`.

The calling process does the first tasks itself. If the rest would take long, it passes them to
joblib's worker processes. Threads would not help, as a search holds the GIL most of the time.
"""

import os
import pickle
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from itertools import chain
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Generic, NamedTuple, TypeVar

from stepformula.core.threads import one_blas_thread
from stepformula.data.sample import Sample
from stepformula.errors import InputError, StepFormulaWarning, warn
from stepformula.resampling.picklable_problem import without_user_objects
from stepformula.search.problem import Problem

Task = TypeVar("Task")
Result = TypeVar("Result")
Runner = Callable[[Task], Result]

# Below so many cells in the design, BLAS's threads cost more in waiting than they gain.
_MIN_CELLS_FOR_BLAS_THREADS = 2**21
# A worker takes about a second to start, so less work than this is finished sooner without any.
_MIN_SECONDS_FOR_WORKERS = 2.0


class CaughtWarning(NamedTuple):
    """The text and the class of a warning, as a worker sends them back."""

    message: str
    category: type[Warning]


def read_n_jobs(n_jobs: Any) -> int | None:
    """Return the number of processes that `n_jobs` asks for, but no more than there are cores.

    As in joblib, -1 means all cores and -2 all but one. None, the default, stays None.
    """
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs: expected a number of processes, or -1 for one on each core, not {n_jobs!r}."
        )

    get_affinity = getattr(os, "sched_getaffinity", None)  # not on every operating system
    n_cores = len(get_affinity(0)) if get_affinity else os.cpu_count() or 1
    requested = int(n_jobs)
    return min(requested, n_cores) if requested > 0 else max(n_cores + 1 + requested, 1)


def count_cells(sample: Sample) -> int:
    """Return the number of rows times the number of columns of a sample's design."""
    return len(sample.require_rows("Resampling")) * sample.design.width


def limit_blas(sample: Sample, n_jobs: int | None) -> AbstractContextManager[object]:
    """Return a context that holds BLAS to one thread, except on large data without `n_jobs`."""
    keeps_threads = n_jobs is None and count_cells(sample) >= _MIN_CELLS_FOR_BLAS_THREADS
    return nullcontext() if keeps_threads else one_blas_thread()


@contextmanager
def run_tasks(
    make_runner: Callable[[Problem], Runner[Task, Result]],
    problem: Problem,
    tasks: Iterable[Task],
    n_tasks: int,
    n_jobs: int | None,
) -> Iterator[Iterator[Result]]:
    """Provide an iterator over ``make_runner(problem)(task)`` for each task, in order.

    Warnings and errors arrive as they would from a plain loop. Leaving the context cancels any
    unfinished tasks, and gives BLAS its threads back.

    Parameters
    ----------
    make_runner, problem
        Each process calls ``make_runner(problem)`` once, to get its runner.
    tasks, n_tasks
        The tasks, and how many there are. Only a few are taken from the iterable ahead of need.
    n_jobs
        The number of processes, from `read_n_jobs`.
    """
    with limit_blas(problem.sample, n_jobs):
        if n_jobs is None or n_jobs == 1:
            yield map(make_runner(problem), tasks)
            return
        with closing(_share_tasks(make_runner, problem, iter(tasks), n_tasks, n_jobs)) as results:
            yield results


def _share_tasks(
    make_runner: Callable[[Problem], Runner[Task, Result]],
    problem: Problem,
    tasks: Iterator[Task],
    n_tasks: int,
    n_jobs: int,
) -> Generator[Result, None, None]:
    """Yield the result of each task, using workers only if the work turns out to be long.

    If anything goes wrong in the workers, this process does all the unfinished tasks, in order.
    So a faulty task raises its own error, in its turn. If none does, the fault was the workers',
    as when a family cannot be pickled, and a warning says so. The arguments are `run_tasks`'.
    """
    runner = make_runner(problem)
    start_time = time.monotonic()
    for n_done, task in enumerate(tasks, start=1):
        yield runner(task)
        n_left = n_tasks - n_done
        seconds_left = n_left * (time.monotonic() - start_time) / n_done
        if n_left > 1 and seconds_left >= _MIN_SECONDS_FOR_WORKERS:
            break
    else:
        return

    queue = _TaskQueue(tasks)
    set_up = partial(make_runner, without_user_objects(problem))
    failure = None
    try:
        with _start_workers(set_up, queue.hand_out(), min(n_jobs, n_left)) as outcomes:
            for result, caught_warnings in outcomes:
                _reissue(caught_warnings)
                queue.unfinished.popleft()
                yield result
    except Exception as error:
        failure = repr(error)

    yield from map(runner, chain(queue.unfinished, tasks))
    if queue.error is not None:
        raise queue.error
    if failure is not None:
        warn(
            f"n_jobs: the other processes could not do their share ({failure}), so this one did. "
            "The result is the same."
        )


class _TaskQueue(Generic[Task]):
    """Tasks on their way to the workers, each kept until its result is back."""

    def __init__(self, tasks: Iterator[Task]) -> None:
        self._tasks = tasks
        self.unfinished: deque[Task] = deque()
        self.error: Exception | None = None  # raised while a task was being drawn

    def hand_out(self) -> Iterator[Task]:
        """Yield the tasks, and add each to `unfinished`."""
        try:
            for task in self._tasks:
                self.unfinished.append(task)
                yield task
        except Exception as error:
            self.error = error


@contextmanager
def _start_workers(
    set_up: Callable[[], Runner[Task, Result]], tasks: Iterator[Task], n_workers: int
) -> Iterator[Iterator[tuple[Result, list[CaughtWarning]]]]:
    """Start joblib on the tasks, and provide an iterator over their results and warnings.

    `set_up`, which holds the problem, is pickled once into a temporary file. Only the file's name
    travels with each task.
    """
    import joblib

    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        # A frozen application has no Python to start, and a daemon may have no child processes.
        if getattr(sys, "frozen", False) or joblib.effective_n_jobs(n_workers) == 1:
            raise OSError("no process can be started from this one")
        pool = joblib.Parallel(n_workers, return_as="generator", max_nbytes=None)

    with TemporaryDirectory(prefix="stepformula-") as folder:
        file = Path(folder, "set_up.pickle")
        # The wrapper uses cloudpickle, which can save a family that the user's script defines.
        wrapped = joblib.wrap_non_picklable_objects(set_up, keep_wrapper=False)
        file.write_bytes(pickle.dumps(wrapped, pickle.HIGHEST_PROTOCOL))
        outcomes = pool(joblib.delayed(_run_in_worker)(file, task) for task in tasks)
        try:
            yield outcomes
        finally:
            # This cancels any tasks that are left. Closing the generator would make joblib warn.
            with suppress(InterruptedError):
                outcomes.throw(InterruptedError)


def _run_in_worker(file: Path, task: object) -> tuple[object, list[CaughtWarning]]:
    """Do one task in a worker process, and return its result and the warnings that it gave."""
    with one_blas_thread():
        runner = _load_runner(file)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = runner(task)
    return result, [CaughtWarning(str(each.message), each.category) for each in caught]


@lru_cache(maxsize=1)
def _load_runner(file: Path) -> Runner[Any, Any]:
    """Return a worker's runner, which is set up from the file on the first call only."""
    set_up = pickle.loads(file.read_bytes())
    return set_up()


def _reissue(caught_warnings: list[CaughtWarning]) -> None:
    """Issue in this process the warnings that a worker caught."""
    for message, category in caught_warnings:
        if category is StepFormulaWarning:
            warn(message)
        else:
            warnings.warn(message, category, stacklevel=2)
