"""The kernel, as plain Python at first, and as machine code once that is worth the wait.

Loading it from numba's cache takes about half a second, and compiling it about fifteen. Most
searches end sooner than that without either. So a process runs the kernel as it stands until it
has spent on that about half of what the machine code would cost.
"""

import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from inspect import getsource, isfunction
from pathlib import Path
from types import FunctionType
from typing import Any

from stepformula.core.subsets.clock import Clock
from stepformula.core.subsets.kernel import addition, bounds, deletion, finds, state, walking

_MODULES = addition, bounds, deletion, finds, state, walking
_FAST_MATH = {"reassoc", "contract", "nnan", "nsz"}  # so that loops use vector instructions
# The kernel allocates nothing, and reference counts would cost it more than its arithmetic.
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "_nrt": False}
# The kernel's work between two looks at the clock, in entries of a matrix: some milliseconds.
_COMPILED_BUDGET, _PLAIN_BUDGET = 1_000_000, 5_000
_BEFORE_LOADING, _BEFORE_COMPILING = 0.3, 8.0  # seconds

Walk = Callable[..., None]


class Kernel:
    """The kernel of one search. `uncompiled` is called once if it is slow for want of numba."""

    _spent = 0.0  # processor seconds as plain Python, by all the searches of this process

    def __init__(self, clock: Clock, uncompiled: Callable[[], None]) -> None:
        self._clock, self._uncompiled = clock, uncompiled
        self._walk: Walk = walking.walk
        self._own = 0.0  # this search's part of that, by the clock of its time limit
        self._cached: bool | None = None
        self._missing = False

    @property
    def compiled(self) -> bool:
        return self._walk is not walking.walk

    def advance(self, *arrays: Any) -> None:
        """Walk on for some milliseconds. The arguments are those of `walk`, less its budget."""
        if not (self.compiled or self._missing) and (walk := self._due()) is not None:
            before = time.monotonic()
            self._walk = loaded(walk, lambda kernel: kernel(*arrays, 0))
            self._clock.forgive(time.monotonic() - before)
        if self.compiled:
            self._walk(*arrays, _COMPILED_BUDGET)
            return
        before, worked = time.monotonic(), time.thread_time()
        self._walk(*arrays, _PLAIN_BUDGET)
        Kernel._spent += time.thread_time() - worked  # a busy machine slows the compiler too
        self._own += time.monotonic() - before

    def _due(self) -> Walk | None:
        """The machine code, if it is time to ask for it."""
        hurried = self._own > self._clock.limit / 4
        if not hurried and Kernel._spent < _BEFORE_LOADING and not sys.modules.get("numba"):
            return None
        before = time.monotonic()
        walk = compiled_walk()
        self._cached = _is_cached(walk) if self._cached is None else self._cached
        self._clock.forgive(time.monotonic() - before)
        if walk is None and (hurried or self._own > _BEFORE_LOADING):
            self._missing = True
            self._uncompiled()
        return walk if self._cached or hurried or Kernel._spent > _BEFORE_COMPILING else None


def _is_cached(walk: Any) -> bool:
    """Whether the machine code is in memory, or seems to be on disk."""
    with suppress(Exception):  # numba is missing, or keeps no cache
        pattern = f"*{walk.py_func.__qualname__}*py{sys.version_info[0]}{sys.version_info[1]}*.nbc"
        return bool(walk.signatures) or any(Path(walk.stats.cache_path).glob(pattern))
    return False


@cache
def compiled_walk() -> Walk | None:
    """The kernel, to be compiled at its first call; None if numba is missing or switched off."""
    try:
        import numba
        from numba.extending import register_jitable
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:
        return None
    for function in {f for module in _MODULES for f in vars(module).values() if isfunction(f)}:
        if function.__module__.startswith(__package__):
            register_jitable(forceinline=True, **_OPTIONS)(function)
    entry = FunctionType(walking.walk.__code__, vars(walking))
    try:
        # The cache watches only the entry point's own file, but it is filed under this name.
        sources = "".join([numba.__version__, repr(sorted(_FAST_MATH)), *map(getsource, _MODULES)])
        entry.__qualname__ = f"walk_{zlib.crc32(sources.encode()):x}"
        return numba.njit(entry, nogil=True, cache=True, **_OPTIONS)
    except (OSError, RuntimeError):  # no source to read, or no folder to write the cache to
        return _uncached_walk()


@cache
def _uncached_walk() -> Walk:
    import numba

    return numba.njit(walking.walk, nogil=True, **_OPTIONS)


def loaded(walk: Any, trial: Callable[[Walk], object]) -> Walk:
    """The compiled kernel, ready to run whatever state numba's cache on disk is in.

    `trial` makes a first call, at which numba reads the cache, or compiles and writes it. A
    damaged file can raise any error; one that is not the cache's comes again at the last trial.
    """
    with suppress(Exception):
        trial(walk)
        return walk
    if not walk.signatures:  # it has one if the code was compiled, and only saving it failed
        with suppress(Exception):
            walk.recompile()  # empties the cache's index, so that the next call writes it afresh
            trial(walk)
    ready = walk if walk.signatures else _uncached_walk()
    trial(ready)
    return ready
