"""The placeholder for an object of the user's that could not be loaded with a saved result.

A formula may call the user's own function, which `pickle` saves by name. If that name is not
defined where the result is opened, the result still opens, and its tables can be read. Only an
operation that needs the function, such as prediction, raises an error.
"""

import operator
from collections.abc import Callable
from typing import Any

from stepformula.errors import UnavailableError
from stepformula.storage.nodes import Node


class UnloadedObject:
    """A proxy that tries to load the user's object each time that it is used.

    The object may therefore be defined after the result is opened. Public attributes, calls,
    indexing and arithmetic are forwarded to the object, so the proxy's own attributes are private.

    Parameters
    ----------
    node
        The stored ``("optional", description, content)``. The description names the object in
        errors. The content is None if the object could not be pickled.
    load
        A function that decodes the content.
    """

    def __init__(self, node: Node, load: Callable[[], object]) -> None:
        self._node = node
        self._load = load

    def _load_or_raise(self) -> Any:
        """Return the user's object, or raise an error that says why it is unavailable."""
        _, description, content = self._node
        if content is None:
            raise UnavailableError(
                f"{description} could not be pickled, and was left out because the saved model "
                "did not use it. Run the search again to use that term."
            )
        try:
            return self._load()
        except Exception as error:
            raise loading_error(description, error) from error

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._load_or_raise(), name)

    def __call__(self, /, *args: object, **kwargs: object) -> Any:
        return self._load_or_raise()(*args, **kwargs)

    def __getitem__(self, key: object) -> Any:
        return self._load_or_raise()[key]

    def __repr__(self) -> str:
        _, description, _ = self._node
        return f"<absent: {description}>"


def original_node(placeholder: UnloadedObject) -> Node:
    """Return the node that could not be loaded, so that saving the result again preserves it."""
    return placeholder._node


def loading_error(description: str, cause: Exception) -> UnavailableError:
    """Return the error for an object that was saved by name and cannot be loaded."""
    return UnavailableError(
        f"{description} was saved by name, and cannot be loaded here "
        f"({type(cause).__name__}: {cause}). "
        "Define or install it as it was when the result was saved."
    )


def _forward_operator(name: str) -> None:
    """Define an operator on the proxy. Python does not look operators up through `__getattr__`."""
    apply = getattr(operator, name)
    setattr(UnloadedObject, f"__{name}__", lambda self, other: apply(self._load_or_raise(), other))
    setattr(UnloadedObject, f"__r{name}__", lambda self, other: apply(other, self._load_or_raise()))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    _forward_operator(_name)
