"""Pickles that every later release opens: one function, a version number and plain state.

A result describes itself as a *record*: a dict of names, numbers and arrays that mentions none of
our classes. docs/pickle-format.md gives the format's rules.
"""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, ClassVar, Self

from stepformula.errors import InputError
from stepformula.storage import libraries, migrations
from stepformula.storage.reader import Reader
from stepformula.storage.writer import Writer
from stepformula.version import RELEASE

_RESULTS: dict[str, type["Storable"]] = {}
_MOST_DEPTH = 3  # of containers in which modules are sought: a namespace may contain itself


def restore(version: int, state: dict[str, Any]) -> Any:
    """Rebuild a result. Every pickle calls this by name, so it must never move or change form."""
    if version > migrations.VERSION:
        raise InputError(
            f"This result was saved by stepformula {state.get('release', '(unknown)')} in format "
            f"{version}, but stepformula {RELEASE} reads formats up to {migrations.VERSION}. "
            "Upgrade stepformula to open it."
        )
    record = Reader().read(state["result"])
    for older in range(version, migrations.VERSION):
        record = migrations.FROM[older](record)
    return _RESULTS[record.pop("record")]._from_record(record)


class Storable(ABC):
    """A result that pickles as a record, under a name that never changes."""

    _stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as is not None:
            cls._stored_as, _RESULTS[stored_as] = stored_as, cls

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """All that is needed to rebuild this result."""

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "Storable":
        """The result that a record of the current format describes."""
        return cls(**record)

    def __reduce__(self) -> tuple[Any, ...]:
        node = Writer().write({"record": self._stored_as} | self._record())
        return restore, (migrations.VERSION, {"release": RELEASE, "result": node})

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> "Storable":
        """The user's own objects are shared with the copy, so they need not pickle."""
        return self._from_record(Reader().read(Writer(copying=True).write(self._record())))


class LibraryObject(Storable, stored_as="library object"):
    """Stands for a module or another library's object in a pickle, and opens as that object.

    pickle itself refuses modules, and some of patsy's functions.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def _record(self) -> dict[str, Any]:
        return {"value": self.value}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> Any:
        return record["value"]


def picklable(value: Any, depth: int = _MOST_DEPTH) -> Any:
    """Return a stand-in that opens as `value` when pickled or deep-copied, though it hold modules.

    Plain dicts, lists and tuples are searched to the given depth.
    """
    if type(value) is dict and depth:
        return {key: picklable(item, depth - 1) for key, item in value.items()}
    if type(value) in (list, tuple) and depth:
        return type(value)(picklable(item, depth - 1) for item in value)
    if isinstance(value, ModuleType) or (callable(value) and libraries.parts(value)):
        return LibraryObject(value)
    return value
