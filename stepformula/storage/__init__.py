"""Saving results as pickles that every later release can open.

An ordinary pickle names the classes and private attributes of everything in it, so it breaks when
stepformula, pandas or statsmodels is reorganised. A result is therefore saved in two stages:

1. The result describes itself as a *record*: nested dicts and lists of names, numbers and arrays
   that mention none of stepformula's classes. See `Storable`.
2. `StateWriter` converts the record to *plain state*, which consists of Python's builtin types.

The pickle is the single call ``restore(version, state)``, which reverses both stages.
docs/pickle-format.md gives the rules of the format.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Self

from stepformula.errors import InputError
from stepformula.storage import library_objects, migrations
from stepformula.storage.migrations import Record
from stepformula.storage.nodes import Node
from stepformula.storage.reader import StateReader
from stepformula.storage.writer import StateWriter
from stepformula.version import RELEASE

_CLASS_BY_STORED_NAME: dict[str, type["Storable"]] = {}
# How deep `make_picklable` searches containers. Without a limit, it would never finish on a
# namespace that contains itself.
_MAX_DEPTH = 3


def restore(version: int, state: dict[str, Node]) -> object:
    """Rebuild a result from its plain state.

    Every pickle calls this function by name, so its module, name and arguments must never change.

    Parameters
    ----------
    version
        The version of the format in which the result was saved.
    state
        The encoded record under "result", and the release that saved it under "release".
    """
    if version > migrations.VERSION:
        raise InputError(
            f"This result was saved by stepformula {state.get('release', '(unknown)')} in format "
            f"{version}, but stepformula {RELEASE} reads formats up to {migrations.VERSION}. "
            "Upgrade stepformula to open it."
        )

    record = StateReader().read(state["result"])
    for old_version in range(version, migrations.VERSION):
        record = migrations.UPGRADE_FROM[old_version](record)

    result_class = _CLASS_BY_STORED_NAME[record.pop("record")]
    return result_class._from_record(record)


class Storable(ABC):
    """The base class of results that are pickled as a record.

    A subclass implements `_record`, and declares the name by which pickles refer to it:
    ``class Result(Storable, stored_as="result")``. The class may be renamed or moved, but its
    stored name must never change.
    """

    _stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as is not None:
            cls._stored_as = stored_as
            _CLASS_BY_STORED_NAME[stored_as] = cls

    @abstractmethod
    def _record(self) -> Record:
        """Return everything that is needed to rebuild this result."""

    @classmethod
    def _from_record(cls, record: Record) -> "Storable":
        """Rebuild a result from a record of the current format."""
        return cls(**record)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[int, dict[str, Node]]]:
        node = StateWriter().write({"record": self._stored_as} | self._record())
        return restore, (migrations.VERSION, {"release": RELEASE, "result": node})

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, object]) -> "Storable":
        """Copy the result, but share the user's own objects, so that they need not be picklable."""
        node = StateWriter(copying=True).write(self._record())
        return self._from_record(StateReader().read(node))


class LibraryObject(Storable, stored_as="library object"):
    """A wrapper for a module or another library's object, which is unpickled as that object.

    It is needed because `pickle` refuses modules, and some of patsy's functions.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def _record(self) -> Record:
        return {"value": self.value}

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        return record["value"]


def make_picklable(value: Any, depth: int = _MAX_DEPTH) -> Any:
    """Return `value` with its modules and library functions wrapped, so that it can be pickled.

    Unpickling or deep-copying the result gives back the unwrapped value. Plain dicts, lists and
    tuples are searched to the given depth.
    """
    if type(value) is dict and depth:
        return {key: make_picklable(item, depth - 1) for key, item in value.items()}
    if type(value) in (list, tuple) and depth:
        return type(value)(make_picklable(item, depth - 1) for item in value)
    if isinstance(value, ModuleType) or (callable(value) and library_objects.decompose(value)):
        return LibraryObject(value)
    return value
