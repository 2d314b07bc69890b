"""Threads that search one tree together. Whoever has work hands some to whoever has none."""

import os
import threading
from collections.abc import Callable

from stepformula.core.subsets.compiling import Kernel
from stepformula.core.subsets.walker import Task, Walker

_POLL = 0.02  # seconds that an idle caller waits before it looks at the clock


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Crew:
    """The calling thread works too; others start only when there is something to hand over."""

    def __init__(self, walker: Callable[[], Walker], size: int, kernel: Kernel) -> None:
        self._walker, self._size, self._kernel = walker, size, kernel
        self._changed = threading.Condition()
        self._tasks: list[Task] = []
        self._others: list[threading.Thread] = []
        self._busy = self._scored = 0
        self._stopped = False
        self._failure: Exception | None = None

    def finish(self, task: Task, check: Callable[[int], None]) -> int:
        """`check` is told of the models scored since its last call; if it raises, all stop.

        Returns the number scored after that call.
        """
        self._tasks.append(task)
        try:
            self._work(check)
        finally:
            self._stop()
            for thread in self._others:
                if thread.is_alive():
                    thread.join()
        if self._failure is not None:
            raise self._failure
        return self._scored

    def _stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _assist(self) -> None:
        try:
            self._work(None)
        except Exception as error:
            self._failure = error
            self._stop()

    def _work(self, check: Callable[[int], None] | None) -> None:
        walker = self._walker()
        try:
            while not self._stopped:
                if walker.busy or self._claim(walker):
                    self._account(walker, walker.advance())
                if check is not None and not self._stopped:
                    with self._changed:
                        scored, self._scored = self._scored, 0
                    check(scored)
        finally:
            walker.hand_in()

    def _claim(self, walker: Walker) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._tasks or self._stopped, _POLL)
            if not self._tasks:
                return False
            walker.take(self._tasks.pop())
            self._busy += 1
            return True

    def _account(self, walker: Walker, scored: int) -> None:
        with self._changed:
            self._scored += scored
            self._busy -= not walker.busy
            if not self._busy and not self._tasks:
                self._stop()
            size = self._size if self._kernel.compiled else 1  # plain Python holds the GIL
            while self._busy + len(self._tasks) < size and not self._stopped:
                if (task := walker.give()) is None:
                    break
                self._tasks.append(task)
                self._changed.notify()
                if len(self._others) + 1 < self._busy + len(self._tasks):
                    self._others.append(threading.Thread(target=self._assist, daemon=True))
                    self._others[-1].start()
