"""From a record to plain state."""

import pickle
from dataclasses import fields
from typing import Any

import numpy as np

from stepformula.errors import InputError
from stepformula.formula.transforms import LEARNED
from stepformula.storage import libraries, scalars, tables
from stepformula.storage.absent import Absent, node_of
from stepformula.storage.nodes import ATOMS, Node, OfTerm, Required
from stepformula.storage.pickling import by_value_pickler

_PROTOCOL = 4  # of the user's own objects
_LEARNED_NAMES = {kind: name for name, kind in LEARNED.items()}


class Writer:
    """One object gives one node, however often it is met; pickle then stores the node once."""

    def __init__(self, copying: bool = False) -> None:
        self._copying = copying
        # The objects are kept beside their nodes so that no id or address is used again.
        self._seen: dict[Any, tuple[Any, Node]] = {}
        self._term = OfTerm(None, "", "", False)  # the one that is being written

    def write(self, value: Any) -> Node:
        kind = type(value)
        if kind in ATOMS:
            return value
        if kind is list:
            return [item if type(item) in ATOMS else self.write(item) for item in value]
        if kind is tuple:
            return "tuple", *self.write(list(value))
        if kind is dict:
            return "dict", self.write(list(value)), self.write(list(value.values()))
        if kind is OfTerm:
            outer, self._term = self._term, value
            node, self._term = self.write(value.value), outer
            return node
        if kind is Required:
            node = self.write(value.value)
            return (
                ("required", *node[1:]) if type(node) is tuple and node[0] == "optional" else node
            )
        # What a spare term may leave out, a term of the model may not.
        key = id(value), self._term.spare and not isinstance(value, np.ndarray)
        if key not in self._seen:
            self._seen[key] = value, self._build(value)
        return self._seen[key][1]

    def _tagged(self, tag: str, *parts: Any) -> Node:
        return tag, *self.write(list(parts))

    def _build(self, value: Any) -> Node:
        kind = type(value)
        if kind in (np.ndarray, np.memmap):
            return self._array(value)
        if kind in scalars.TAGS:
            tag = scalars.TAGS[kind]
            return self._tagged(tag, *scalars.FORMS[tag].parts(value))
        if isinstance(value, np.str_ | np.bytes_):
            return value.item()
        if isinstance(value, np.generic) and not isinstance(value, np.void):
            return "scalar", value.dtype.str, value.tobytes()
        if isinstance(value, tables.KINDS):
            return self._tagged(*tables.parts(value))
        if kind is Absent:
            return node_of(value)
        if kind in _LEARNED_NAMES:
            return self._learned(_LEARNED_NAMES[kind], value)
        if kind.__module__.startswith("stepformula."):
            raise TypeError(f"A record holds plain values, not a {kind.__qualname__}.")
        return self._foreign(value)

    def _array(self, array: Any) -> Node:
        if array.dtype.hasobject:
            return "objects", list(array.shape), self.write(array.ravel().tolist())
        order = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        # A frame's column and a variable's values are two views of the same memory.
        place = array.__array_interface__["data"][0], array.shape, array.strides, array.itemsize
        if place not in self._seen:
            self._seen[place] = array, array.tobytes(order)
        dtype = self.write(np.lib.format.dtype_to_descr(array.dtype))
        return "array", dtype, list(array.shape), order, self._seen[place][1]

    def _learned(self, name: str, value: Any) -> Node:
        nodes = {field.name: self.write(getattr(value, field.name)) for field in fields(value)}
        match nodes:
            case {"kind": ("optional", what, stored)}:
                # What a transform learned is of no use without its class: the two load as one.
                return "optional", what, stored and ("record", name, nodes | {"kind": stored})
        return "record", name, nodes

    def _foreign(self, value: Any) -> Node:
        """Another library's object or the user's own, which may be missing when it is read."""
        if self._copying:
            return "live", value
        name = self._term.name or getattr(value, "__name__", None)
        what = repr(name) if isinstance(name, str) else f"A {type(value).__name__} object"
        what += f" in {self._term.label!r}" if self._term.label else ""
        pickler = by_value_pickler()
        # Another process has another __main__, in which a name of this one cannot be looked up.
        of_script = isinstance(value, type) and value.__module__ == "__main__"
        if not (pickler and of_script) and (parts := libraries.parts(value)):
            return "optional", what, self._tagged(*parts)
        try:
            return "optional", what, ("pickle", (pickler or pickle).dumps(value, _PROTOCOL))
        except Exception as error:
            if self._term.spare:
                return "optional", what, None
            raise InputError(
                f"The result cannot be saved. {what} cannot be pickled: {error}. A function or "
                "class must be defined at the top level of a module or script, with def or class: "
                "not as a lambda, and not inside a function. Or save the result with cloudpickle."
            ) from error
