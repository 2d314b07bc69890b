"""One thread's share of a search: the kernel's memory, and its traffic with the records."""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.subsets.branching import Root
from stepformula.core.subsets.compiling import Kernel
from stepformula.core.subsets.kernel.addition import MOST_ADDED
from stepformula.core.subsets.kernel.state import (
    DEPTH,
    END,
    FOUND,
    GONE,
    NEXT,
    UNSORTED,
    VISITED,
    Descent,
    Limits,
    Scratch,
    Terms,
)
from stepformula.core.subsets.records import SLACK, Bar, Records
from stepformula.core.subsets.space import Models, Space

_FIRST_SLOTS = 16
_INDEX = np.uint32  # unsigned, which spares compiled code its test for a negative index
_BY_SLOT = Descent._fields[: Descent._fields.index("slots")]


class Task(NamedTuple):
    """A node with the children that it has yet to visit."""

    node: list[Floats]  # its part of each array that the kernel keeps by slot
    gone: Ints


class Tree:
    """A root in the kernel's own numbering of terms."""

    def __init__(self, root: Root, space: Space) -> None:
        self.root, self.free = root, np.sort(root.branch.free)
        self.fixed = space.packed(root.branch.fixed)
        self.constant = int(root.model.constant[0])
        # Reversed, containers precede their margins, and of equal terms the last leaves first.
        self.owners = np.searchsorted(self.free, root.owners[::-1])
        width = np.bincount(self.owners)
        leaves_with = np.eye(len(width), dtype=bool)
        for at, term in enumerate(self.free.tolist()):
            if space.around[term]:
                leaves_with[at] |= np.isin(self.free, list(space.around[term]))
        plain = bool(leaves_with.sum() == len(self.owners) == len(width))
        # Inverting costs about the trace times epsilon, which must stay well within the slack.
        headroom = 1e7 / root.inverse.trace()
        self.terms = Terms(width, leaves_with, np.argsort(-width, kind="stable"), plain, headroom)

    def first_task(self) -> Task:
        root, count = self.root, len(self.owners)
        state = np.array([UNSORTED, count, root.model.rank[0], 0])
        unused = [np.zeros(count)] * 3
        fit = root.inverse[::-1, ::-1], root.coefficients[::-1]
        return Task([*fit, *unused, self.owners, root.model.ssr[0], state], np.empty(0, np.intp))


class Walker:
    def __init__(self, tree: Tree, records: Records, kernel: Kernel) -> None:
        self._tree, self._records, self._kernel = tree, records, kernel
        self._bar: Bar | None = None
        columns, terms = len(tree.owners), len(tree.free)
        slots = _FIRST_SLOTS
        self._path = Descent(
            inverse=np.empty((slots, columns, columns)),
            coefficients=np.empty((slots, columns)),
            weights=np.empty((slots, columns)),
            loads=np.empty((slots, columns)),
            costs=np.empty((slots, columns)),
            owners=np.empty((slots, columns), _INDEX),
            ssr=np.empty(slots),
            state=np.empty((slots, 4), np.intp),
            slots=np.arange(slots),
            gone=np.empty(terms, np.intp),
            cursor=np.array([-1, 0, 0], np.intp),
            **self._room_for_finds(),
        )
        self._scratch = Scratch(
            pivots=np.empty((columns, columns)),
            inverse=np.empty((columns, columns)),
            block=np.empty((columns + 1, columns)),
            coefficients=np.empty(columns),
            values=np.empty(columns),
            kept=np.empty(columns, _INDEX),
            chosen=np.empty(columns, _INDEX),
            widths=np.empty(terms, np.intp),
            inside=np.empty(terms, bool),
            gram=np.empty((MOST_ADDED, columns, columns)),
            products=np.empty((MOST_ADDED, columns)),
            squares=np.empty((MOST_ADDED, columns)),
            ssr=np.empty(MOST_ADDED),
        )

    def _room_for_finds(self) -> dict[str, Floats]:
        """The longer the records, the dearer a merge, so the more finds wait for one."""
        terms = len(self._tree.free)
        count = terms + 256 + len(self._records.models.ssr)
        return {
            "found": np.empty((count, terms), bool),
            "found_size": np.empty(count, np.intp),
            "found_ssr": np.empty(count),
        }

    @property
    def busy(self) -> bool:
        return bool(self._path.cursor[DEPTH] >= 0)

    def take(self, task: Task) -> None:
        path = self._path
        for array, part in zip(path, task.node):
            array[path.slots[0]] = part
        path.gone[: len(task.gone)] = task.gone
        path.cursor[DEPTH] = 0

    def give(self) -> Task | None:
        """Part with the shallowest node that has children left, unless it is the last one."""
        path = self._path
        for slot in path.slots[: max(path.cursor[DEPTH], 0)]:
            state = path.state[slot]
            if state[NEXT] < state[END]:
                node = [array[slot].copy() for array in path[: len(_BY_SLOT)]]
                state[NEXT] = state[END]
                return Task(node, path.gone[: state[GONE]].copy())
        return None

    def advance(self) -> int:
        """Search for a while. Returns the number of models that were scored."""
        if self._path.cursor[DEPTH] == len(self._path.slots) - 1:
            self._deepen()
        if self._bar is not self._records.bar:
            self._read_limits()
        cursor = self._path.cursor
        cursor[VISITED] = 0
        self._kernel.advance(self._path, self._tree.terms, self._limits, self._scratch)
        if cursor[FOUND] > (len(self._path.found) - len(self._tree.free)) // 32:
            self.hand_in()
        return int(cursor[VISITED])

    def hand_in(self) -> None:
        """Offer the finds to the records."""
        tree, path = self._tree, self._path
        if count := path.cursor[FOUND]:
            inside = np.zeros((count, self._records.space.count), bool)
            inside[:, tree.free] = path.found[:count]
            members = np.packbits(inside, axis=1) | tree.fixed
            sizes, ssr = path.found_size[:count], path.found_ssr[:count]
            self._records.offer(Models.plain(members, sizes, ssr, bool(tree.constant)))
            path.cursor[FOUND] = 0
            self._path = path._replace(**self._room_for_finds())

    def _deepen(self) -> None:
        path = self._path
        doubled = [np.concatenate([array, array]) for array in path[: len(_BY_SLOT)]]
        slots = np.append(path.slots, path.slots + len(path.slots))
        self._path = path._replace(**dict(zip(_BY_SLOT, doubled)), slots=slots)

    def _read_limits(self) -> None:
        tree, bar = self._tree, self._records.bar
        last = np.unpackbits(bar.last, axis=1).astype(bool)
        counts = last.sum(axis=1) - len(tree.root.branch.fixed)
        self._bar = bar
        self._limits = Limits(
            bar.ssr[tree.constant].copy(),
            bar.tied[tree.constant].copy(),
            last.take(tree.free, axis=1),
            counts,
            SLACK if self._records.nbest == 1 else 0.0,
        )
