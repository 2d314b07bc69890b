"""Connect the kernel, the inner loop of branch and bound, to the rest of the search.

The kernel cannot allocate memory or take a lock. A `KernelWorker` does both for one thread: it owns
the kernel's arrays, copies the current cutoffs in, runs the kernel for a few milliseconds, and
passes the models that it found to the shared `BestSoFar`. A *cutoff* is the largest residual sum
of squares (ssr) with which a model of some size can still be among the best.

The kernel walks a tree of models by deleting terms. A *node* is a model with some terms still
*free* to be deleted, and V is their part of the inverse of X'X. The nodes on the way from the root
are kept on a stack, each in a *slot*. `kernel.state` describes every array.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.subsets.least_squares.aliased_branches import KernelRoot
from stepformula.subsets.least_squares.best_models import SLACK, BestSoFar, Cutoffs
from stepformula.subsets.least_squares.compiling import Kernel
from stepformula.subsets.least_squares.kernel.addition import MAX_ADDED
from stepformula.subsets.least_squares.kernel.state import (
    DEPTH,
    END,
    N_DELETED,
    N_FOUND,
    N_SCORED,
    NEXT,
    UNSORTED,
    FreeTerms,
    KernelCutoffs,
    NodeStack,
    Scratch,
)
from stepformula.subsets.space import ModelBatch, ModelSpace

_FIRST_SLOTS = 16  # the initial depth of the stack, which is doubled when it is reached
_INDEX = np.uint32  # unsigned, which spares compiled code its test for a negative index
_NODE_FIELDS = NodeStack._fields[: NodeStack._fields.index("slots")]  # those indexed by slot
# Inverting V has a relative error of about trace(V) times epsilon. That error, multiplied by any
# later cancellation, must stay well within SLACK.
_MAX_ERROR_GROWTH = 1e7


class Subtree(NamedTuple):
    """A node with its unvisited children: the unit of work that threads pass to each other."""

    node: list[Floats]  # the node's part of each array that the kernel indexes by slot
    deleted_terms: Ints  # those deleted on the way from the root


class KernelProblem:
    """A well-conditioned branch, with its free terms renumbered from 0 for the kernel.

    Attributes
    ----------
    root
        The branch and the fit of its largest model.
    free
        For each of the kernel's terms, its index among all the terms.
    fixed
        The terms that all of the branch's models have, as packed bits.
    has_constant
        1 if the largest model spans a constant, and otherwise 0. It indexes the shared cutoffs.
    owners
        The kernel's term for each of its columns.
    terms
        The widths and the hierarchy of the kernel's terms.
    """

    def __init__(self, root: KernelRoot, space: ModelSpace) -> None:
        self.root = root
        self.free = np.sort(root.branch.free)
        self.fixed = space.pack_terms(root.branch.fixed)
        self.has_constant = int(root.model.has_constant[0])
        # The columns are reversed so that `a:b` precedes `a`, and so that of two terms that are
        # equally costly to delete, the later in the formula is deleted first.
        self.owners = np.searchsorted(self.free, root.owners[::-1])

        width = np.bincount(self.owners)
        deleted_with = np.eye(len(width), dtype=bool)
        for position, term in enumerate(self.free.tolist()):
            if space.containers[term]:
                deleted_with[position] |= np.isin(self.free, list(space.containers[term]))
        one_column_each = len(self.owners) == len(width)
        none_contains_another = deleted_with.sum() == len(width)
        self.terms = FreeTerms(
            width=width,
            deleted_with=deleted_with,
            widest_first=np.argsort(-width, kind="stable"),
            simple=bool(one_column_each and none_contains_another),
            max_cancellation=_MAX_ERROR_GROWTH / root.inverse.trace(),
        )

    def whole_tree(self) -> Subtree:
        """Return the subtree that holds all of the branch's models."""
        root = self.root
        n_columns = len(self.owners)
        unset = np.zeros(n_columns)
        node = {
            "inverse": root.inverse[::-1, ::-1],
            "coefficients": root.coefficients[::-1],
            "weights": unset,
            "loads": unset,
            "costs": unset,
            "owners": self.owners,
            "ssr": root.model.ssr[0],
            # NEXT, END, SIZE and N_DELETED
            "state": np.array([UNSORTED, n_columns, root.model.rank[0], 0]),
        }
        return Subtree([node[name] for name in _NODE_FIELDS], np.empty(0, np.intp))


class KernelWorker:
    """One thread's arrays for the kernel, and the subtree that the thread is searching."""

    def __init__(self, problem: KernelProblem, best: BestSoFar, kernel: Kernel) -> None:
        self._problem = problem
        self._best = best
        self._kernel = kernel
        self._copied_cutoffs: Cutoffs | None = None

        n_columns = len(problem.owners)
        n_terms = len(problem.free)
        n_slots = _FIRST_SLOTS
        self._stack = NodeStack(
            inverse=np.empty((n_slots, n_columns, n_columns)),
            coefficients=np.empty((n_slots, n_columns)),
            weights=np.empty((n_slots, n_columns)),
            loads=np.empty((n_slots, n_columns)),
            costs=np.empty((n_slots, n_columns)),
            owners=np.empty((n_slots, n_columns), _INDEX),
            ssr=np.empty(n_slots),
            state=np.empty((n_slots, 4), np.intp),
            slots=np.arange(n_slots),
            deleted_terms=np.empty(n_terms, np.intp),
            counters=np.array([-1, 0, 0], np.intp),  # DEPTH (-1 is idle), N_FOUND and N_SCORED
            **self._allocate_found(),
        )
        self._scratch = Scratch(
            pivots=np.empty((n_columns, n_columns)),
            inverse=np.empty((n_columns, n_columns)),
            cholesky=np.empty((n_columns + 1, n_columns)),
            coefficients=np.empty(n_columns),
            values=np.empty(n_columns),
            kept=np.empty(n_columns, _INDEX),
            chosen=np.empty(n_columns, _INDEX),
            widths=np.empty(n_terms, np.intp),
            included=np.empty(n_terms, bool),
            gram=np.empty((MAX_ADDED, n_columns, n_columns)),
            products=np.empty((MAX_ADDED, n_columns)),
            squares=np.empty((MAX_ADDED, n_columns)),
            ssr=np.empty(MAX_ADDED),
        )

    def _allocate_found(self) -> dict[str, Floats]:
        """Return empty buffers for the models that the kernel finds.

        Merging them into the best models is slower the more of those there are, so the buffers grow
        to make merges rarer.
        """
        n_terms = len(self._problem.free)
        n_rows = n_terms + 256 + len(self._best.models.ssr)
        return {
            "found": np.empty((n_rows, n_terms), bool),
            "found_size": np.empty(n_rows, np.intp),
            "found_ssr": np.empty(n_rows),
        }

    @property
    def busy(self) -> bool:
        """Whether the worker has an unfinished subtree."""
        return bool(self._stack.counters[DEPTH] >= 0)

    def start(self, subtree: Subtree) -> None:
        """Put a subtree on the empty stack."""
        stack = self._stack
        for array, part in zip(stack, subtree.node):
            array[stack.slots[0]] = part
        stack.deleted_terms[: len(subtree.deleted_terms)] = subtree.deleted_terms
        stack.counters[DEPTH] = 0

    def split_off(self) -> Subtree | None:
        """Remove and return the shallowest unfinished node above the current one, if any."""
        stack = self._stack
        for slot in stack.slots[: max(stack.counters[DEPTH], 0)]:
            state = stack.state[slot]
            has_unvisited_children = state[NEXT] < state[END]
            if has_unvisited_children:
                node = [array[slot].copy() for array in stack[: len(_NODE_FIELDS)]]
                state[NEXT] = state[END]
                return Subtree(node, stack.deleted_terms[: state[N_DELETED]].copy())
        return None

    def advance(self) -> int:
        """Search for a few milliseconds, and return the number of models scored."""
        if self._stack.counters[DEPTH] == len(self._stack.slots) - 1:
            self._double_stack()
        if self._copied_cutoffs is not self._best.cutoffs:
            self._copy_cutoffs()

        counters = self._stack.counters
        counters[N_SCORED] = 0
        self._kernel.advance(self._stack, self._problem.terms, self._cutoffs, self._scratch)

        # Merge long before the buffer is full, since each merge tightens the cutoffs.
        capacity = len(self._stack.found) - len(self._problem.free)
        if counters[N_FOUND] > capacity // 32:
            self.flush()
        return int(counters[N_SCORED])

    def flush(self) -> None:
        """Offer the models that the kernel has found to the shared list, and empty the buffer."""
        problem = self._problem
        stack = self._stack
        n_found = stack.counters[N_FOUND]
        if not n_found:
            return

        included = np.zeros((n_found, self._best.space.n_terms), bool)
        included[:, problem.free] = stack.found[:n_found]
        members = np.packbits(included, axis=1) | problem.fixed
        sizes = stack.found_size[:n_found]
        ssr = stack.found_ssr[:n_found]
        self._best.offer(
            ModelBatch.without_inherited_error(members, sizes, ssr, bool(problem.has_constant))
        )

        stack.counters[N_FOUND] = 0
        self._stack = stack._replace(**self._allocate_found())

    def _double_stack(self) -> None:
        """Double the number of slots, keeping the nodes that are in use."""
        stack = self._stack
        doubled = {name: np.concatenate([array, array]) for name, array in zip(_NODE_FIELDS, stack)}
        slots = np.append(stack.slots, stack.slots + len(stack.slots))
        self._stack = stack._replace(**doubled, slots=slots)

    def _copy_cutoffs(self) -> None:
        """Copy the shared cutoffs into the kernel's form, which the kernel may then tighten."""
        problem = self._problem
        cutoffs = self._best.cutoffs
        last = np.unpackbits(cutoffs.last, axis=1).astype(bool)
        self._copied_cutoffs = cutoffs
        self._cutoffs = KernelCutoffs(
            ssr=cutoffs.ssr[problem.has_constant].copy(),
            tied=cutoffs.tied[problem.has_constant].copy(),
            last=last.take(problem.free, axis=1),
            last_n_terms=last.sum(axis=1) - len(problem.root.branch.fixed),
            slack=SLACK if self._best.nbest == 1 else 0.0,
        )
