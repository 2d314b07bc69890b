"""Sharing tasks between this process and some fresh ones.

A search holds Python's lock most of the time, so threads would not help. The workers are new
interpreters that import this package and nothing of the user's, so a script needs no main guard.
The calling process works too, and hands a worker tasks only once it is ready: short work never
waits for a start-up. A task that fails in a worker is done again here, where it can raise.
"""

import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import IO, Any

from stepformula.core.threads import one_blas_thread
from stepformula.errors import StepFormulaWarning, warn

Job = Callable[[Any], Any]

_PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)
_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_UNDONE = object()


def shared(job: Job, make: Callable[[], Job], tasks: Iterable[Any], workers: int) -> Iterator[Any]:
    """Yield `job(task)` for each task in order. Each worker calls `make` for its own job."""
    crew = _Crew(tasks)
    try:
        crew.start(make, workers)
        yield from crew.results(job)
    finally:
        crew.stop()
    if crew.failure:
        warn(
            f"n_jobs: the other processes could not do their share ({crew.failure}), so this one "
            "did. The result is the same. A family of your own needs cloudpickle installed."
        )


class _Crew:
    """The tasks, and the worker processes with a thread each to feed them."""

    def __init__(self, tasks: Iterable[Any]) -> None:
        self._tasks, self._changed = enumerate(tasks), threading.Condition()
        self._taken: dict[int, Any] = {}  # tasks by number, until their results are passed on
        self._done: dict[int, tuple[Any, list[Any]]] = {}  # a result, and its warnings
        self._error: Exception | None = None  # of the tasks' iterator
        self._processes: list[subprocess.Popen[bytes]] = []
        self._threads: list[threading.Thread] = []
        self._stopping, self.failure = False, ""

    def start(self, make: Callable[[], Job], workers: int) -> None:
        command = [sys.executable, "-P", "-c", _PROGRAM]
        pipes: Any = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
        try:
            if getattr(sys, "frozen", False):
                raise OSError("a frozen application has no Python to start")
            opening = [pickle.dumps(sys.path), pickle.dumps(_pickled(make))]
            for _ in range(workers):
                environment = os.environ | dict.fromkeys(_POOLS, "1")
                process = subprocess.Popen(
                    command, env=environment, stderr=subprocess.DEVNULL, **pipes
                )
                self._processes.append(process)
                thread = threading.Thread(target=self._feed, args=(process, opening), daemon=True)
                thread.start()
                self._threads.append(thread)
        except Exception as error:
            self.failure = repr(error)

    def stop(self) -> None:
        self._stopping = True
        for process in self._processes:
            process.kill()
        for thread in self._threads:
            thread.join()
        for process in self._processes:
            with suppress(OSError), process:  # closes its pipes, and waits
                pass

    def _take(self) -> int | None:
        with self._changed:
            try:
                number, task = next(self._tasks, (None, None))
            except Exception as error:
                self._error = error
                return None
            if number is not None:
                self._taken[number] = task
            return number

    def _finish(self, number: int, result: Any, caught: list[Any]) -> None:
        with self._changed:
            self._done[number] = result, caught
            self._changed.notify()

    def _feed(self, process: Any, opening: list[bytes]) -> None:
        number = None
        try:
            process.stdin.writelines(opening)
            process.stdin.flush()
            if failure := pickle.load(process.stdout):
                self.failure = failure
                return
            while not self._stopping and (number := self._take()) is not None:
                _send(self._taken[number], process.stdin)
                self._finish(number, *(pickle.load(process.stdout) or (_UNDONE, [])))
                number = None
        except Exception as error:
            if not self._stopping:
                self.failure = f"one of them ended with {error!r}"
            if number is not None:
                self._finish(number, _UNDONE, [])

    def results(self, job: Job) -> Iterator[Any]:
        due, working = 0, True
        while True:
            if due in self._done:
                (result, caught), task = self._done.pop(due), self._taken.pop(due)
                for message, category in caught:
                    if category is StepFormulaWarning:
                        warn(message)
                    else:
                        warnings.warn(message, category, stacklevel=2)
                yield job(task) if result is _UNDONE else result
                due += 1
            elif working and (number := self._take()) is not None:
                try:
                    self._finish(number, job(self._taken[number]), [])
                except Exception:  # It is raised in its turn, unless an earlier task raises.
                    self._finish(number, _UNDONE, [])
                    working = False
            elif due in self._taken:
                with self._changed:
                    while due not in self._done:
                        self._changed.wait(0.1)
            elif self._error is not None:
                raise self._error
            else:
                return


def _pickled(value: Any) -> bytes:
    """With cloudpickle if that is there, as it carries classes that a script defines."""
    try:
        from cloudpickle import dumps
    except ImportError:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return dumps(value)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    """A worker's life: say whether it can start, then answer each task until the pipe closes."""
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed gets among the answers
    with one_blas_thread():
        try:
            job = pickle.loads(pickle.load(questions))()
        except Exception as error:
            return _send(repr(error), answers)
        _send("", answers)
        while questions.peek():  # type: ignore[union-attr]
            task, answer = pickle.load(questions), None
            with suppress(Exception), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                answer = job(task), [(str(each.message), each.category) for each in caught]
            _send(answer, answers)
