"""Share a branch-and-bound search for the best least-squares models among threads.

The models form a tree. Each thread has a *worker*, which searches one subtree at a time by running
the *kernel*, the inner loop that numba may have compiled.

The size of a subtree is not known until it has been searched, so the work cannot be divided in
advance. Instead each thread pauses every few milliseconds, and if another could be working it
splits off a part of its own subtree and queues it.
"""

import os
import threading
from collections.abc import Callable

from stepformula.subsets.least_squares.compiling import Kernel
from stepformula.subsets.least_squares.worker import KernelWorker, Subtree

_POLL_SECONDS = 0.02  # how long the calling thread waits for work before it checks the time limit


def count_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class KernelThreadPool:
    """Up to `max_threads` threads, each with a worker from `make_worker`, for one search.

    The calling thread is one of them. The others start only when there is work to give them.
    """

    def __init__(
        self, make_worker: Callable[[], KernelWorker], max_threads: int, kernel: Kernel
    ) -> None:
        self._make_worker = make_worker
        self._max_threads = max_threads
        self._kernel = kernel
        self._failure: Exception | None = None  # an error raised in another thread

        self._condition = threading.Condition()  # guards the attributes below
        self._queue: list[Subtree] = []
        self._threads: list[threading.Thread] = []
        self._n_busy = 0
        self._n_unreported = 0  # models scored since the last call of `check`
        self._stopped = False

    def search(self, subtree: Subtree, check: Callable[[int], None]) -> int:
        """Search a subtree to the end, and return the number of models not reported to `check`.

        `check` is called in the calling thread, with the number of models scored since its last
        call. If it raises an error, all threads stop.
        """
        self._queue.append(subtree)
        try:
            self._work(check)
        finally:
            self._stop()
            for thread in self._threads:
                if thread.is_alive():
                    thread.join()
        if self._failure is not None:
            raise self._failure
        return self._n_unreported

    def _stop(self) -> None:
        """Tell every thread to finish, and wake those that are waiting."""
        with self._condition:
            self._stopped = True
            self._condition.notify_all()

    def _work_in_background(self) -> None:
        """Work in an extra thread, saving any error for the calling thread to raise."""
        try:
            self._work(check=None)
        except Exception as error:
            self._failure = error
            self._stop()

    def _work(self, check: Callable[[int], None] | None) -> None:
        """Take subtrees from the queue and search them, until the pool stops.

        Only the calling thread has a `check`, which it calls at each pause.
        """
        worker = self._make_worker()
        try:
            while not self._stopped:
                if worker.busy or self._take_from_queue(worker):
                    n_scored = worker.advance()
                    self._report_and_share(worker, n_scored)
                if check is not None and not self._stopped:
                    with self._condition:
                        n_scored = self._n_unreported
                        self._n_unreported = 0
                    check(n_scored)
        finally:
            worker.flush()

    def _take_from_queue(self, worker: KernelWorker) -> bool:
        """Wait briefly for a subtree to give an idle worker, and return whether there was one."""
        with self._condition:
            self._condition.wait_for(lambda: self._queue or self._stopped, _POLL_SECONDS)
            if not self._queue:
                return False
            worker.start(self._queue.pop())
            self._n_busy += 1
            return True

    def _report_and_share(self, worker: KernelWorker, n_scored: int) -> None:
        """Count a worker's progress, stop if all is done, and split off work for idle threads."""
        with self._condition:
            self._n_unreported += n_scored
            if not worker.busy:
                self._n_busy -= 1
            if not self._n_busy and not self._queue:
                self._stop()

            # Plain Python holds the GIL, so only the compiled kernel gains from threads.
            n_threads = self._max_threads if self._kernel.compiled else 1
            while self._n_busy + len(self._queue) < n_threads and not self._stopped:
                subtree = worker.split_off()
                if subtree is None:
                    break
                self._queue.append(subtree)
                self._condition.notify()
                n_started = len(self._threads) + 1  # with the calling thread
                if n_started < self._n_busy + len(self._queue):
                    thread = threading.Thread(target=self._work_in_background, daemon=True)
                    self._threads.append(thread)
                    thread.start()
