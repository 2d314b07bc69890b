"""The terms that a search may move, and a set of them with its legal moves."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Bools, Ints
from stepformula.core.engine import Groups


@dataclass(frozen=True)
class Scope:
    """Terms are numbered in formula order."""

    labels: list[str]
    spans: list[list[range]]  # each term's blocks of columns; terms may share a block
    margins: dict[int, list[int]]  # what must be in before a term enters
    containers: dict[int, list[int]]  # what must be out before a term leaves
    forced: list[int]
    excluded: list[int]

    @cached_property
    def free(self) -> Bools:
        free = np.ones(len(self.labels), bool)
        free[self.forced + self.excluded] = False
        return free

    @cached_property
    def full(self) -> list[int]:
        """The terms of the largest model."""
        return [term for term, blocks in enumerate(self.spans) if blocks]

    @cached_property
    def single(self) -> Ints:
        """A term's column if it has one only and shares it with no other, else -1."""
        users = Counter(block.start for blocks in self.spans for block in blocks)
        alone = [
            blocks[0].start
            if len(blocks) == 1 and len(blocks[0]) == 1 and users[blocks[0].start] == 1
            else -1
            for blocks in self.spans
        ]
        return np.array(alone, dtype=np.intp)

    def columns(self, terms: Iterable[int]) -> Ints:
        """The columns that these terms span, each once."""
        blocks = dict.fromkeys(block for term in terms for block in self.spans[term])
        return _joined(blocks)


def _joined(blocks: Iterable[range]) -> Ints:
    return np.array([column for block in blocks for column in block], dtype=np.intp)


class TermSet:
    """A set of terms, at first empty."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.inside = np.zeros(len(scope.labels), bool)
        self.size = 0
        self._users: Counter[range] = Counter()  # how many terms inside have each block
        # A term can move when nothing holds it: no mark, absent margin or present container.
        self._held_out = (~scope.free).astype(np.intp)
        self._held_in = self._held_out + 1
        for term, margins in scope.margins.items():
            self._held_out[term] += len(margins)

    @property
    def terms(self) -> list[int]:
        return self.inside.nonzero()[0].tolist()

    def legal(self, adding: bool) -> Ints:
        return ((self._held_out if adding else self._held_in) == 0).nonzero()[0]

    def columns(self, term: int) -> Ints:
        """The columns that moving this term would bring or take."""
        if self.scope.single[term] >= 0:
            return self.scope.single[term : term + 1]
        own = int(self.inside[term])
        return _joined(block for block in self.scope.spans[term] if self._users[block] == own)

    def groups(self, terms: Ints) -> Groups:
        single, several = self.scope.single[terms], {}
        for position in (single < 0).nonzero()[0].tolist():
            columns = self.columns(terms[position])
            if len(columns) == 1:
                single[position] = columns[0]
            else:
                several[position] = columns
        return Groups(single, several)

    def toggle(self, term: int) -> None:
        scope = self.scope
        sign = -1 if self.inside[term] else 1
        self.inside[term] = sign > 0
        self.size += sign
        self._held_out[term] += sign
        self._held_in[term] -= sign
        for block in scope.spans[term]:
            self._users[block] += sign
        if term in scope.containers:
            self._held_out[scope.containers[term]] -= sign
        if term in scope.margins:
            self._held_in[scope.margins[term]] += sign

    def obstacle(self, term: int, adding: bool) -> str | None:
        """Why a move is not legal, if it is not."""
        scope = self.scope
        if self.inside[term] == adding:
            return f"it is {'already' if adding else 'not'} in the model"
        if not scope.free[term]:
            return f"it is {'excluded' if adding else 'forced'}"
        links = (scope.margins if adding else scope.containers).get(term, [])
        others = ", ".join(repr(scope.labels[t]) for t in links if self.inside[t] != adding)
        if others:
            first = "enter" if adding else "leave"
            return f"under hierarchy {others} must {first} first (or pass hierarchy=False)"
        return None
