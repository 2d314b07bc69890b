"""From plain state back to a record."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from stepformula.formula.transforms import LEARNED
from stepformula.storage import libraries, scalars, tables
from stepformula.storage.absent import Absent, unloadable
from stepformula.storage.nodes import ATOMS, Node

_JOINERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values)),
    "scalar": lambda dtype, data: np.frombuffer(data, dtype)[0],
    "objects": lambda shape, items: tables.objects(items).reshape(shape),
    "pickle": pickle.loads,
    **{tag: form.joined for tag, form in scalars.FORMS.items()},
    **tables.JOINERS,
    **libraries.JOINERS,
}


class Reader:
    """A node that occurs twice gives one object, as the writer made one node of one object."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}
        self._buffers: dict[int, bytearray] = {}

    def read(self, node: Node) -> Any:
        if type(node) is list:
            return [item if type(item) in ATOMS else self.read(item) for item in node]
        if type(node) is not tuple:
            return node
        if id(node) not in self._seen:
            self._seen[id(node)] = self._build(node)
        return self._seen[id(node)]

    def _build(self, node: Node) -> Any:
        tag, *parts = node
        if tag == "array":
            return self._array(*parts)
        if tag == "record":
            return self._record(*parts)
        if tag == "optional":
            return self._optional(node)
        if tag == "required":
            return self._required(*parts)
        if tag == "live":  # only in a copy, never in a pickle
            return parts[0]
        return _JOINERS[tag](*self.read(parts))

    def _array(self, dtype: Node, shape: list[int], order: Any, data: bytes) -> Any:
        if id(data) not in self._buffers:
            self._buffers[id(data)] = bytearray(data)  # LAPACK and numba refuse read-only arrays
        kind = np.lib.format.descr_to_dtype(self.read(dtype))
        array = np.ndarray(shape, kind, self._buffers[id(data)], order=order)
        return array if kind.isnative else array.astype(kind.newbyteorder("="))

    def _record(self, name: str, stored: dict[str, Node]) -> Any:
        """What a transform learned. Format 1 stored every class so, and those become dicts."""
        fields = {field: self.read(node) for field, node in stored.items()}
        return LEARNED[name](**fields) if name in LEARNED else {"record": name} | fields

    def _optional(self, node: Node) -> Any:
        stored = node[2]
        absent = Absent(node, lambda: Reader().read(stored))
        try:
            return absent if stored is None else self.read(stored)
        except Exception:  # the user's code may fail in any way; the error comes back on use
            return absent

    def _required(self, what: str, stored: Node) -> Any:
        try:
            return self.read(stored)
        except Exception as error:
            raise unloadable(what, error) from error
