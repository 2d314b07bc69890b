"""The terms that a search may move, with their columns and the links between them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Bools, Ints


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
        """Whether each term is neither forced nor excluded."""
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
        return joined(blocks)


def joined(blocks: Iterable[range]) -> Ints:
    """The columns of these blocks, in one array."""
    return np.array([column for block in blocks for column in block], dtype=np.intp)
