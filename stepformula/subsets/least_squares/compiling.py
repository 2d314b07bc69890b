"""Run the kernel, the inner loop of branch and bound, and compile it once that is worthwhile.

Loading the machine code from numba's cache takes about half a second, and compiling it about
fifteen. Most searches finish sooner than that as plain Python. So a process runs the kernel
uncompiled until it has spent about half of what the machine code would cost, and then switches in
the middle of the search. Both forms work on the same arrays.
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

from stepformula.subsets.clock import SearchClock
from stepformula.subsets.least_squares.kernel import (
    addition,
    bounds,
    deletion,
    depth_first,
    recording,
    state,
)

_KERNEL_MODULES = addition, bounds, deletion, recording, state, depth_first
_FAST_MATH = {"reassoc", "contract", "nnan", "nsz"}  # so that loops use vector instructions
# The kernel allocates nothing, and reference counts would cost it more than its arithmetic. numba
# has no public option that turns them off, hence `_nrt`.
_NUMBA_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "_nrt": False}

# The kernel's work between two checks of the clock, in matrix entries: a few milliseconds.
_COMPILED_BUDGET = 1_000_000
_PLAIN_BUDGET = 5_000
# The time to spend as plain Python before loading cached machine code, and before compiling it.
_SECONDS_BEFORE_LOADING = 0.3
_SECONDS_BEFORE_COMPILING = 8.0

Walk = Callable[..., None]  # `depth_first.walk`, or numba's version of it


class Kernel:
    """The kernel of one search, which switches itself to machine code when it is time.

    Time spent on numba is excluded from the limit of `clock`. `warn_uncompiled` is called once if
    the search is slow because numba is not available.
    """

    _process_seconds = 0.0  # processor time as plain Python, over all searches in this process

    def __init__(self, clock: SearchClock, warn_uncompiled: Callable[[], None]) -> None:
        self._clock = clock
        self._warn_uncompiled = warn_uncompiled
        self._walk: Walk = depth_first.walk
        self._search_seconds = 0.0  # elapsed time as plain Python in this search
        self._cached: bool | None = None  # whether the machine code exists; None until checked
        self._numba_missing = False

    @property
    def compiled(self) -> bool:
        """Whether the kernel runs as machine code."""
        return self._walk is not depth_first.walk

    def advance(self, *arrays: object) -> None:
        """Search for a few milliseconds, after switching to machine code if it is time.

        `arrays` hold the state of the search, and are passed on to `depth_first.walk`.
        """
        if not (self.compiled or self._numba_missing):
            walk = self._machine_code_if_worthwhile()
            if walk is not None:
                start = time.monotonic()
                # A call with a budget of 0 does no work, but makes numba load or compile the code.
                self._walk = load_or_compile(walk, lambda kernel: kernel(*arrays, 0))
                self._clock.exclude(time.monotonic() - start)

        if self.compiled:
            self._walk(*arrays, _COMPILED_BUDGET)
            return

        # Processor time decides when to compile, since a busy machine slows the compiler too.
        start = time.monotonic()
        processor_start = time.thread_time()
        self._walk(*arrays, _PLAIN_BUDGET)
        Kernel._process_seconds += time.thread_time() - processor_start
        self._search_seconds += time.monotonic() - start

    def _machine_code_if_worthwhile(self) -> Walk | None:
        """Return numba's version of the kernel if it is time to switch to it, or else None."""
        is_urgent = self._search_seconds > self._clock.limit / 4  # of the user's time limit
        is_early = Kernel._process_seconds < _SECONDS_BEFORE_LOADING
        if is_early and not is_urgent and not sys.modules.get("numba"):
            return None  # even importing numba would cost too much

        start = time.monotonic()
        walk = compiled_walk()
        if self._cached is None:
            self._cached = _is_cached(walk)
        self._clock.exclude(time.monotonic() - start)

        if walk is None and (is_urgent or self._search_seconds > _SECONDS_BEFORE_LOADING):
            self._numba_missing = True
            self._warn_uncompiled()
        if self._cached or is_urgent or Kernel._process_seconds > _SECONDS_BEFORE_COMPILING:
            return walk
        return None


def _is_cached(walk: Any) -> bool:
    """Return whether a numba function has machine code in memory, or seems to have it on disk."""
    with suppress(Exception):  # numba is missing, or keeps no cache
        pattern = f"*{walk.py_func.__qualname__}*py{sys.version_info[0]}{sys.version_info[1]}*.nbc"
        return bool(walk.signatures) or any(Path(walk.stats.cache_path).glob(pattern))
    return False


@cache
def compiled_walk() -> Walk | None:
    """Return the kernel as a numba function, or None if numba is missing or switched off.

    The function is compiled, or loaded from the cache, at its first call.
    """
    try:
        import numba
        from numba.extending import register_jitable
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:
        return None

    # Registering the functions that `walk` calls, unlike decorating them, leaves them plain Python.
    for module in _KERNEL_MODULES:
        for function in vars(module).values():
            if isfunction(function) and function.__module__ == module.__name__:
                register_jitable(forceinline=True, **_NUMBA_OPTIONS)(function)

    # numba's cache notices changes only in the entry point's own file. It is filed by the name of
    # the function, so a copy of `walk` is named after a checksum of all the kernel's source.
    entry_point = FunctionType(depth_first.walk.__code__, vars(depth_first))
    try:
        sources = [numba.__version__, repr(sorted(_FAST_MATH)), *map(getsource, _KERNEL_MODULES)]
        checksum = zlib.crc32("".join(sources).encode())
        entry_point.__qualname__ = f"walk_{checksum:x}"
        return numba.njit(entry_point, nogil=True, cache=True, **_NUMBA_OPTIONS)
    except (OSError, RuntimeError):  # no source to read, or no folder to write the cache to
        return _uncached_walk()


@cache
def _uncached_walk() -> Walk:
    """Return the kernel as a numba function that does not use the cache on disk."""
    import numba

    return numba.njit(depth_first.walk, nogil=True, **_NUMBA_OPTIONS)


def load_or_compile(walk: Any, trial: Callable[[Walk], object]) -> Walk:
    """Return a compiled kernel that is ready to run, whatever state numba's cache on disk is in.

    `walk` is the numba function. `trial` makes a first call of it, at which numba reads the cache,
    or compiles and writes it. A damaged file can raise any error, so all are suppressed at first.
    An error that has nothing to do with the cache is raised again by the last trial.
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
