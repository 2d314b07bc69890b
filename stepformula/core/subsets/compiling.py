"""The kernel as machine code, where numba is installed."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from inspect import getsource, isfunction
from types import FunctionType
from typing import Any

from stepformula.core.subsets.kernel import addition, bounds, deletion, finds, state, walking

_MODULES = addition, bounds, deletion, finds, state, walking
_FAST_MATH = {"reassoc", "contract", "nnan", "nsz"}  # so that loops use vector instructions
# The kernel allocates nothing, and reference counts would cost it more than its arithmetic.
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "_nrt": False}


@cache
def compiled_walk() -> Callable[..., None] | None:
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
def _uncached_walk() -> Callable[..., None]:
    import numba

    return numba.njit(walking.walk, nogil=True, **_OPTIONS)


def loaded(walk: Any, trial: Callable[[Callable[..., None]], object]) -> Callable[..., None]:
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
