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


def pick_fields(source: object, names: str) -> dict[str, Any]:
    """Return some entries of a record, or some attributes of an object, as a dict.

    `names` is separated by spaces. A name that a record lacks is left out, so that a field which
    was added in a later format takes its default.
    """
    if isinstance(source, dict):
        return {name: source[name] for name in names.split() if name in source}
    return {name: getattr(source, name) for name in names.split()}
