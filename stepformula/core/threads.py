"""Sharing the cores with BLAS.

BLAS has its own pool of threads. Python's threads on top of it would fight it for the cores, so
work that runs in several threads holds BLAS to one, and takes only as many as BLAS was allowed.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np

_limit_lock = threading.Lock()


@cache
def _blas_libraries() -> Any:
    """Return a controller of numpy's and scipy's BLAS. It is cached, as finding them is slow."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads the caller may use in its place.

    The setting belongs to the whole process, and threadpoolctl lets only the thread that changed
    it change it back. So only the first caller changes it. A caller that enters while the limit is
    in force gets 1, as the cores are taken already.
    """
    if not _limit_lock.acquire(blocking=False):
        yield 1
        return
    try:
        allowed = _blas_threads()
        with _blas_libraries().limit(limits=1):
            yield allowed if _blas_threads() == 1 else 1
    finally:
        _limit_lock.release()


def blas_is_limited() -> bool:
    """Return whether `one_blas_thread` is in force, so that calls should release the GIL."""
    return _limit_lock.locked()


def fitting_context(one_thread: bool = True) -> AbstractContextManager[object]:
    """Return a context that silences numpy's warnings and, with `one_thread`, limits BLAS to that.

    A fit by iteration makes many small products, during which further threads would only wait.
    """
    if one_thread and not blas_is_limited():
        return _quietly_on_one_thread()
    return np.errstate(all="ignore")


@contextmanager
def _quietly_on_one_thread() -> Iterator[None]:
    """Silence numpy's warnings, and hold BLAS to one thread."""
    with np.errstate(all="ignore"), one_blas_thread():
        yield


def _blas_threads() -> int:
    """Return the most threads that any BLAS library may use at present."""
    return max((pool.num_threads for pool in _blas_libraries().lib_controllers), default=1)
