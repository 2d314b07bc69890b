"""stepformula's exception and warning classes, and the phrases that their messages share.

Saved results refer to the exception classes by module and name, so those must not change.
"""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

_PACKAGE_DIRECTORY = os.path.dirname(__file__) + os.sep
_COLLECTED_WARNINGS: ContextVar[list[str]] = ContextVar("collected warnings")
_MIN_SIMILARITY = 0.5  # of a misspelt name and its suggestion, on difflib's scale from 0 to 1
# What pip must be given, where a module's own name would install something else or too little.
_PIP_REQUIREMENTS = {"sklearn": "scikit-learn", "dask": '"dask[dataframe]"', "docx": "python-docx"}
# Where cached_property and np.errstate, which wrap some of our functions, are defined.
_DECORATOR_MODULES = ("functools", "contextlib", "numpy._core._ufunc_config")


class StepFormulaError(Exception):
    """The root of every error that stepformula raises.

    Errors about arguments or data are also instances of ``ValueError``.

    Examples
    --------
    >>> from stepformula import StepFormulaError, datasets, step
    >>> try:
    ...     step("y ~ x11", datasets.hald())
    ... except StepFormulaError as error:
    ...     print(str(error).splitlines()[0])
    formula: 'x11' is not a column of the data. Did you mean 'x1'?
    """


class StepFormulaWarning(UserWarning):
    """The category of every warning that stepformula gives.

    Examples
    --------
    >>> import warnings
    >>> from stepformula import StepFormulaWarning, rsquared_cp
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", StepFormulaWarning)
    ...     table = rsquared_cp([1.0], [1], nobs=20, tss=5.0, scale=1.0)
    >>> len(caught)
    1
    """


class InputError(StepFormulaError, ValueError):
    """An argument, a formula or the data cannot be used."""


class UnavailableError(InputError, AttributeError):
    """A result lacks what was asked for. As an AttributeError, it makes ``hasattr`` False."""


class UnknownOptionError(InputError, TypeError):
    """A function was given a keyword that it does not have."""


class MissingExtraError(StepFormulaError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Collect in a list the messages that this thread passes to `warn`, and issue none of them.

    Unlike `warnings.catch_warnings`, this does not affect other threads.
    """
    messages: list[str] = []
    token = _COLLECTED_WARNINGS.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED_WARNINGS.reset(token)


def warn(message: str) -> None:
    """Issue a `StepFormulaWarning` at the user's line, or add it to `collect_warnings`' list."""
    collected = _COLLECTED_WARNINGS.get(None)
    if collected is not None:
        collected.append(message)
        return

    frame: FrameType | None = sys._getframe()
    stack_level = 1
    while frame is not None and _is_internal(frame):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, StepFormulaWarning, stacklevel=stack_level)


def _is_internal(frame: FrameType) -> bool:
    """Return whether a frame is stepformula's, or that of a decorator such as cached_property."""
    return (
        frame.f_code.co_filename.startswith(_PACKAGE_DIRECTORY)
        or frame.f_globals.get("__name__") in _DECORATOR_MODULES
    )


def did_you_mean(name: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice most like `name`, or "" if none is close.

    Case and surrounding spaces are ignored. Of choices that differ only in those, the first wins.
    """
    choice_by_key = {choice.strip().casefold(): choice for choice in reversed(list(choices))}
    key = str(name).strip().casefold()
    matches = difflib.get_close_matches(key, choice_by_key, n=1, cutoff=_MIN_SIMILARITY)
    return f" Did you mean {choice_by_key[matches[0]]!r}?" if matches else ""


def quote_items(items: Iterable[object], max_items: int = 8) -> str:
    """Quote the first few items and count the rest, as in "'a', 'b' and 3 more"."""
    items = list(items)
    quoted = ", ".join(repr(item) for item in items[:max_items])
    return quoted if len(items) <= max_items else f"{quoted} and {len(items) - max_items:,} more"


def format_count(count: float, noun: str) -> str:
    """Return a count with its noun in the singular or the plural, as in "1 row" or "1,200 rows"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        requirement = _PIP_REQUIREMENTS.get(package, package)
        raise MissingExtraError(
            f"This needs {package}. Install it with 'pip install {requirement}', "
            f"or install stepformula with its '{extra}' extra."
        ) from error
