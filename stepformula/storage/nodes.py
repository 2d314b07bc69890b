"""The plain state of a pickle, and the marks that say how a value is to be put in it."""

from typing import Any, NamedTuple

# A node is None, a bool, int, float, str or bytes, a list of nodes, or a tuple (tag, *parts).
Node = Any
ATOMS = frozenset({type(None), bool, int, float, str, bytes})


class OfTerm(NamedTuple):
    """A value that a term uses, and that may hold the user's own objects."""

    value: Any
    label: str  # of the term, for errors
    name: str  # that the formula calls the value by, if any
    spare: bool  # whether the result can do without the term, should the value not pickle


class Required(NamedTuple):
    """A value without which a result cannot be opened at all."""

    value: Any


def named(source: Any, names: str) -> dict[str, Any]:
    """The entries of a record, or the attributes of an object, that have these names.

    A name that a record lacks is left out, so that one which a later format adds takes its default.
    """
    if isinstance(source, dict):
        return {name: source[name] for name in names.split() if name in source}
    return {name: getattr(source, name) for name in names.split()}
