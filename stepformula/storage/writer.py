"""From a result to plain state."""

import pickle
from typing import Any

import numpy as np

from stepformula.errors import InputError
from stepformula.formula.design import Design
from stepformula.formula.variables import Variable
from stepformula.problem import Problem
from stepformula.storage import layout, libraries, scalars, tables
from stepformula.storage.absent import Absent
from stepformula.storage.layout import ATOMS, Node

_PROTOCOL = 4  # of the user's own objects
_NAMES = {f"stepformula.{record.home}": name for name, record in layout.RECORDS.items()}


class Writer:
    """One object gives one node, however often it is met; pickle then stores the node once."""

    def __init__(self, result: Any, copying: bool = False) -> None:
        self._copying = copying
        # The objects are kept beside their nodes so that no id or address is used again.
        self._seen: dict[Any, tuple[Any, Node]] = {}
        # A step result needs only its own model's variables. Any other may need them all.
        self._terms: list[int] | None = vars(result).get("_terms")
        self._owners: dict[int, tuple[str, bool]] = {}
        # The term that is being written, the name in it, and whether the model can do without it.
        self._label, self._name, self._spare = "", "", False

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
        # What a spare term may leave out, a term of the model may not.
        key = id(value), self._spare and not isinstance(value, np.ndarray)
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
            return value._node
        for base in kind.__mro__:
            if name := _NAMES.get(f"{base.__module__}.{base.__qualname__}"):
                return self._owned(name, value)
        if kind.__module__.startswith("stepformula."):
            raise TypeError(f"{kind.__qualname__} is not in stepformula.storage.layout.RECORDS.")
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

    def _owned(self, name: str, value: Any) -> Node:
        """A record, written in the knowledge of which variable it belongs to."""
        if isinstance(value, Problem) and value.rows is not None:
            value.rows.verify(value.design)
        if isinstance(value, Design):
            self._note_owners(value)
        before = self._label, self._name, self._spare
        self._label, self._spare = self._owners.get(id(value), (self._label, self._spare))
        if isinstance(value, Variable):
            for self._name, item in value.names.items():
                self.write(item)
            self._name = ""
        node = self._record(name, value)
        self._label, self._name, self._spare = before
        return node

    def _record(self, name: str, value: Any) -> Node:
        record = layout.RECORDS[name]
        fields = record.fields.split()
        nodes = {field: self.write(getattr(value, record.prefix + field)) for field in fields}
        match name, nodes:
            case "problem", {"family": ("optional", what, stored)}:
                nodes["family"] = "required", what, stored  # even the history depends on it
            case "memorised", {"kind": ("optional", what, stored)}:
                # What a transform learned is of no use without its class: the two load as one.
                return "optional", what, stored and ("record", name, nodes | {"kind": stored})
        return "record", name, nodes

    def _note_owners(self, design: Design) -> None:
        formula = design.formula
        terms = formula.usable if self._terms is None else self._terms
        used = {formula.response, *formula.offsets, *formula.variables_of(terms)}
        for number, variable in enumerate(formula.variables):
            for part in (variable, *design.knowledge.get(number, {}).values()):
                self._owners[id(part)] = variable.label, number not in used

    def _foreign(self, value: Any) -> Node:
        """Another library's object or the user's own, which may be missing when it is read."""
        if self._copying:
            return "live", value
        name = self._name or getattr(value, "__name__", None)
        what = repr(name) if isinstance(name, str) else f"A {type(value).__name__} object"
        what += f" in {self._label!r}" if self._label else ""
        if parts := libraries.parts(value):
            return "optional", what, self._tagged(*parts)
        try:
            return "optional", what, ("pickle", pickle.dumps(value, _PROTOCOL))
        except Exception as error:
            if self._spare:
                return "optional", what, None
            raise InputError(
                f"The result cannot be saved. {what} cannot be pickled: {error}. A function or "
                "class must be defined at the top level of a module or script, with def or class: "
                "not as a lambda, and not inside a function."
            ) from error
