"""The stand-in for an object of the user's that could not be loaded with a result."""

import operator
from collections.abc import Callable
from typing import Any

from stepformula.errors import UnavailableError
from stepformula.storage.nodes import Node


class Absent:
    """Tries again whenever it is used, so the object may be defined after the result is opened.

    Its own attributes are private, as all others are the object's.
    """

    def __init__(self, node: Node, load: Callable[[], Any]) -> None:
        self._node, self._load = node, load

    def _found(self) -> Any:
        _, what, stored = self._node
        if stored is None:
            raise UnavailableError(
                f"{what} could not be pickled, and was left out because the saved model did not "
                "use it. Run the search again to use that term."
            )
        try:
            return self._load()
        except Exception as error:
            raise unloadable(what, error) from error

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._found(), name)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._found()(*args, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        return self._found()[key]

    def __repr__(self) -> str:
        return f"<absent: {self._node[1]}>"


def node_of(absent: Absent) -> Node:
    """What was stored, so that it can be stored again."""
    return absent._node


def unloadable(what: str, error: Exception) -> UnavailableError:
    return UnavailableError(
        f"{what} was saved by name, and cannot be loaded here ({type(error).__name__}: {error}). "
        "Define or install it as it was when the result was saved."
    )


def _pass_on(name: str) -> None:
    apply = getattr(operator, name)
    setattr(Absent, f"__{name}__", lambda self, other: apply(self._found(), other))
    setattr(Absent, f"__r{name}__", lambda self, other: apply(other, self._found()))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    _pass_on(_name)
