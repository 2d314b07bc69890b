"""The errors and warnings, and the pieces that their messages share."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[list[str]] = ContextVar("held warnings")
# What pip must be given, where a module's own name would install something else or too little.
_REQUIREMENTS = {"sklearn": "scikit-learn", "dask": '"dask[dataframe]"'}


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
    """This result lacks what was asked for; ``hasattr`` answers False."""


class UnknownOptionError(InputError, TypeError):
    """A function was given a keyword that it does not have."""


class MissingExtraError(StepFormulaError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages that this thread would `warn` of, and give none of them."""
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Give a warning that points at the user's line."""
    if (held := _HELD.get(None)) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StepFormulaWarning, stacklevel=level)


def nearest(name: object, choices: Iterable[str]) -> str:
    """A sentence that suggests the closest choice, with its leading space, or nothing."""
    folded = {choice.strip().casefold(): choice for choice in reversed(list(choices))}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, and a count of the rest."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: float, noun: str) -> str:
    """A count with its noun in the right number."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        requirement = _REQUIREMENTS.get(package, package)
        raise MissingExtraError(
            f"This needs {package}. Install it with 'pip install {requirement}', "
            f"or install stepformula with its '{extra}' extra."
        ) from error
