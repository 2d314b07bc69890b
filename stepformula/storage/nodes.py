"""The layout of a pickle's plain state, and the tools with which results build their records.

A *record* is the nested dicts and lists in which a result describes itself. `StateWriter` encodes
each value of a record as a *node*, which is made of builtin types only. A node is one of:

- an atom: None, a bool, int, float, str or bytes, which encodes itself;
- a list of nodes, which encodes a list;
- a tuple ``(tag, *parts)``, whose tag says how to rebuild the value from its parts.

For example, ``{"span": range(5)}`` is encoded as ``("dict", ["span"], [("range", 0, 5, 1)])``.
Tags are in users' files, so a tag never changes its spelling or its meaning.

A record may also hold the user's own objects, such as a function that the formula calls. The
wrappers `TermValue` and `Required` say what to do if such an object cannot be saved or loaded.
"""

from typing import Any, NamedTuple

Node = Any  # an atom, a list of nodes or a tagged tuple, whose layout depends on the tag
TaggedParts = tuple[str, *tuple[Any, ...]]  # a tag, and parts that have yet to be encoded as nodes
ATOM_TYPES = frozenset({type(None), bool, int, float, str, bytes})


class TermValue(NamedTuple):
    """A value that a term of the formula uses, and that may hold the user's own objects.

    Attributes
    ----------
    value
        The value to save.
    label
        The label of the term, for error messages.
    name
        The name by which the formula refers to the value, or "" if it has none.
    dispensable
        Whether the result can do without the term. If so, a value that cannot be pickled is left
        out. Otherwise saving fails.
    """

    value: object
    label: str
    name: str
    dispensable: bool


class Required(NamedTuple):
    """A value without which a result is unusable: failing to load it is an error at once."""

    value: object


class StoredFields:
    """The attributes of a class that a record holds, and the keys under which it holds them.

    The keys are in users' files, so they never change, though an attribute may be renamed.

    Parameters
    ----------
    names
        The attributes whose key is their own name, separated by spaces.
    **key_by_attribute
        The key of each other attribute.
    """

    def __init__(self, names: str, **key_by_attribute: str) -> None:
        self._key_by_attribute = {name: name for name in names.split()} | key_by_attribute

    def write(self, source: object) -> dict[str, Any]:
        """Return the attributes of `source` as entries of a record."""
        return {key: getattr(source, name) for name, key in self._key_by_attribute.items()}

    def read(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return the entries of a record as keyword arguments for the class.

        A key that the record lacks is left out, so that a field which was added in a later format
        takes its default.
        """
        return {name: record[key] for name, key in self._key_by_attribute.items() if key in record}
