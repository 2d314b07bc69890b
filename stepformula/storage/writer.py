"""Encoding a result's record as plain state, which consists of Python's builtin types only.

A *record* is the nested dicts and lists in which a result describes itself. Each value in it
becomes a *node*: an atom such as a number or a string, a list of nodes, or a tuple
``(tag, *parts)`` whose tag says how to rebuild the value. `reader.py` is the inverse.

`scalars.py`, `tables.py` and `library_objects.py` define the tags of their own values.
This module writes the rest:

    ("tuple", *items)
    ("dict", keys, values)
    ("scalar", dtype, bytes)                 a numpy scalar
    ("array", dtype, shape, order, bytes)
    ("objects", shape, items)                an array of Python objects
    ("record", class name, fields)           a fitted transform, such as a spline's knots
    ("optional", description, content)       an object that may fail to load; None if left out
    ("required", description, content)       one without which the result cannot be opened
    ("pickle", bytes)                        the content for an object of the user's
    ("live", object)                         the object itself, only while deep-copying
"""

import pickle
from collections.abc import Hashable
from dataclasses import fields
from typing import Any, Literal

import numpy as np

from stepformula.errors import InputError
from stepformula.formula.transforms.catalogue import FITTED_CLASSES
from stepformula.storage import library_objects, scalars, tables
from stepformula.storage.missing_objects import UnloadedObject, original_node
from stepformula.storage.nodes import ATOM_TYPES, Node, Required, TermValue
from stepformula.storage.pickling import find_by_value_pickler

_PICKLE_PROTOCOL = 4  # for the user's own objects
_TRANSFORM_NAME_BY_CLASS = {cls: name for name, cls in FITTED_CLASSES.items()}


class StateWriter:
    """An encoder for the record of one result.

    An object that occurs in several places gives a single node, which `pickle` stores once.

    Parameters
    ----------
    copying
        Whether the state is for a deep copy, not for a file. The user's and other libraries'
        objects are then passed on as they are.
    """

    def __init__(self, copying: bool = False) -> None:
        self._copying = copying
        # The keys hold ids and memory addresses. Each object is kept alive beside its node, so
        # that Python cannot give its id or address to another.
        self._cache: dict[Hashable, tuple[object, Node]] = {}
        # The term of the formula whose objects are being written. This value stands for no term.
        self._current_term = TermValue(value=None, label="", name="", dispensable=False)

    def write(self, value: Any) -> Node:
        """Return the node that encodes a value.

        Builtin containers are encoded item by item. The wrappers `TermValue` and `Required` are
        not stored themselves: they say how to treat the user's objects inside them. Any other
        object is encoded once, and cached.
        """
        cls = type(value)
        if cls in ATOM_TYPES:
            return value
        if cls is list:
            return [item if type(item) in ATOM_TYPES else self.write(item) for item in value]
        if cls is tuple:
            return "tuple", *self.write(list(value))
        if cls is dict:
            return "dict", self.write(list(value)), self.write(list(value.values()))

        if cls is TermValue:
            outer_term = self._current_term
            self._current_term = value
            node = self.write(value.value)
            self._current_term = outer_term
            return node
        if cls is Required:
            node = self.write(value.value)
            is_optional = type(node) is tuple and node[0] == "optional"
            return ("required", *node[1:]) if is_optional else node

        # An object that cannot be pickled is left out if its term is *dispensable* (the result can
        # do without it), and is an error otherwise. So the two kinds of term cannot share a node.
        # Arrays are shared in any case.
        may_be_left_out = self._current_term.dispensable and not isinstance(value, np.ndarray)
        key = id(value), may_be_left_out
        if key not in self._cache:
            self._cache[key] = (value, self._write_object(value))
        return self._cache[key][1]

    def _write_tagged(self, tag: str, *parts: object) -> Node:
        return tag, *self.write(list(parts))

    def _write_object(self, value: Any) -> Node:
        """Encode an object that is neither an atom nor a builtin container, by its type."""
        cls = type(value)
        if cls in (np.ndarray, np.memmap):
            return self._write_array(value)
        if cls in scalars.TAG_BY_TYPE:
            tag = scalars.TAG_BY_TYPE[cls]
            return self._write_tagged(tag, *scalars.CODECS[tag].decompose(value))
        if isinstance(value, np.str_ | np.bytes_):
            return value.item()
        if isinstance(value, np.generic) and not isinstance(value, np.void):
            return "scalar", value.dtype.str, value.tobytes()
        if isinstance(value, tables.TYPES):
            return self._write_tagged(*tables.decompose(value))
        if cls is UnloadedObject:
            return original_node(value)
        if cls in _TRANSFORM_NAME_BY_CLASS:
            return self._write_fitted_transform(_TRANSFORM_NAME_BY_CLASS[cls], value)
        if cls.__module__.startswith("stepformula."):
            raise TypeError(f"A record holds plain values, not a {cls.__qualname__}.")
        return self._write_external(value)

    def _write_array(self, array: np.ndarray) -> Node:
        """Encode an array, storing its bytes once even if several views share them."""
        if array.dtype.hasobject:
            return "objects", list(array.shape), self.write(array.ravel().tolist())

        is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        # A DataFrame's column and a variable's values, for example, view the same memory.
        address = array.__array_interface__["data"][0]
        memory_key = address, array.shape, array.strides, array.itemsize
        order: Literal["C", "F"] = "F" if is_fortran else "C"
        if memory_key not in self._cache:
            self._cache[memory_key] = (array, array.tobytes(order))

        dtype_node = self.write(np.lib.format.dtype_to_descr(array.dtype))
        return "array", dtype_node, list(array.shape), order, self._cache[memory_key][1]

    def _write_fitted_transform(self, class_name: str, transform: Any) -> Node:
        """Encode the dataclass that holds a transform's fitted state, field by field."""
        field_nodes = {
            field.name: self.write(getattr(transform, field.name)) for field in fields(transform)
        }
        match field_nodes:
            case {"kind": ("optional", description, class_node)}:
                # The transform is the user's, and its fitted state is useless without its class.
                # The two are made one optional object, so that they load or fail together.
                if class_node is None:
                    return "optional", description, None
                content = "record", class_name, field_nodes | {"kind": class_node}
                return "optional", description, content
        return "record", class_name, field_nodes

    def _write_external(self, value: object) -> Node:
        """Encode a library's object or the user's own, which may be unavailable on loading.

        A library's object is stored by its public name. Any other gets a pickle of its own. One
        that cannot be pickled, such as a lambda, is left out if the result can do without the term
        that uses it, and is an error otherwise.
        """
        if self._copying:
            return "live", value

        description = self._describe(value)
        by_value_pickler = find_by_value_pickler()  # cloudpickle or dill, if one is at work
        # cloudpickle sends results to other processes. Each has its own __main__, in which a class
        # of this script cannot be looked up by name.
        is_script_class = isinstance(value, type) and value.__module__ == "__main__"
        if not (by_value_pickler and is_script_class):
            tagged_parts = library_objects.decompose(value)
            if tagged_parts:
                return "optional", description, self._write_tagged(*tagged_parts)

        pickler = by_value_pickler or pickle
        try:
            return "optional", description, ("pickle", pickler.dumps(value, _PICKLE_PROTOCOL))
        except Exception as error:
            if self._current_term.dispensable:
                return "optional", description, None
            raise InputError(
                f"The result cannot be saved. {description} cannot be pickled: {error}. A function "
                "or class must be defined at the top level of a module or script, with def or "
                "class: not as a lambda, and not inside a function. Or save the result with "
                "cloudpickle."
            ) from error

    def _describe(self, value: object) -> str:
        """Return the words by which errors name an object, such as "'half' in 'half(x)'"."""
        name = self._current_term.name or getattr(value, "__name__", None)
        description = repr(name) if isinstance(name, str) else f"A {type(value).__name__} object"
        if self._current_term.label:
            description += f" in {self._current_term.label!r}"
        return description
