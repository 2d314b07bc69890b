"""Decoding a saved result into its *record*, the nested dicts and lists that describe it.

This is the inverse of `writer.py`. What is saved is *plain state*: a tree of nodes made of builtin
types. A node is an atom such as a number or a string, a list of nodes, or a tuple ``(tag, *parts)``
whose tag says how to rebuild a value from its parts.
"""

import pickle
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from stepformula.formula.transforms.catalogue import FITTED_CLASSES
from stepformula.storage import library_objects, scalars, tables
from stepformula.storage.missing_objects import UnloadedObject, loading_error
from stepformula.storage.nodes import ATOM_TYPES, Node

# By tag, the function that rebuilds a value from its decoded parts.
_BUILDERS: dict[str, Callable[..., object]] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values)),
    "scalar": lambda dtype, data: np.frombuffer(data, dtype)[0],
    "objects": lambda shape, items: tables.object_array(items).reshape(shape),
    "pickle": pickle.loads,
    **{tag: codec.build for tag, codec in scalars.CODECS.items()},
    **tables.BUILDERS,
    **library_objects.BUILDERS,
}


class StateReader:
    """A decoder for the plain state of one result.

    A node that occurs in several places is decoded once, so that objects which were shared when
    the result was saved are shared again. The same holds for the memory of arrays.
    """

    def __init__(self) -> None:
        self._value_by_node_id: dict[int, object] = {}
        self._buffer_by_bytes_id: dict[int, bytearray] = {}

    def read(self, node: Node) -> Any:
        """Return the value that a node encodes."""
        if type(node) is list:
            return [item if type(item) in ATOM_TYPES else self.read(item) for item in node]
        if type(node) is not tuple:
            return node
        if id(node) not in self._value_by_node_id:
            self._value_by_node_id[id(node)] = self._read_tagged(node)
        return self._value_by_node_id[id(node)]

    def _read_tagged(self, node: Node) -> object:
        """Decode a tuple ``(tag, *parts)`` that has not been met before."""
        tag, *parts = node
        if tag == "array":
            return self._read_array(*parts)
        if tag == "record":
            return self._read_instance(*parts)
        if tag == "optional":
            return self._read_optional(node)
        if tag == "required":
            return self._read_required(*parts)
        if tag == "live":  # the object itself: this occurs in a deep copy, never in a pickle
            return parts[0]
        return _BUILDERS[tag](*self.read(parts))

    def _read_array(
        self, dtype_node: Node, shape: list[int], order: Literal["C", "F"], data: bytes
    ) -> np.ndarray:
        """Decode a writable array in this machine's byte order."""
        if id(data) not in self._buffer_by_bytes_id:
            # A view of `bytes` would be read-only, which LAPACK and numba refuse.
            self._buffer_by_bytes_id[id(data)] = bytearray(data)
        dtype = np.lib.format.descr_to_dtype(self.read(dtype_node))
        array = np.ndarray(shape, dtype, self._buffer_by_bytes_id[id(data)], order=order)
        return array if dtype.isnative else array.astype(dtype.newbyteorder("="))

    def _read_instance(self, class_name: str, field_nodes: dict[str, Node]) -> object:
        """Decode a fitted transform from its stored class name and its fields.

        Format 1 stored every class in this way. Those other classes become dicts, which
        `migrations.py` rearranges.
        """
        fields = {name: self.read(node) for name, node in field_nodes.items()}
        if class_name in FITTED_CLASSES:
            return FITTED_CLASSES[class_name](**fields)
        return {"record": class_name} | fields

    def _read_optional(self, node: Node) -> object:
        """Decode an object of the user's or of a library's, or return a placeholder if that fails.

        The node is ``("optional", description, content)``, with None for the content of an object
        that could not be saved. The placeholder tries to load the object again when it is used.
        """
        _, _, content = node
        placeholder = UnloadedObject(node, lambda: StateReader().read(content))
        if content is None:
            return placeholder
        try:
            return self.read(content)
        except Exception:  # the user's code may fail in any way; the placeholder reports it on use
            return placeholder

    def _read_required(self, description: str, content: Node) -> object:
        """Decode an object that the result cannot do without, or raise an error that names it."""
        try:
            return self.read(content)
        except Exception as error:
            raise loading_error(description, error) from error
