"""A formula's terms as a search sees them: their columns, and when each may enter or leave.

A term's columns come in blocks: ranges of columns of the design matrix, each for one coded
combination of variables. Terms may share a block, as `a` and `a:b` share the columns of `a`. A
model's columns are the union of its terms' blocks.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Bools, Ints


@dataclass(frozen=True)
class TermColumns:
    """The columns of each term, and the hierarchy among terms, numbered in formula order.

    Attributes
    ----------
    labels
        Each term's name.
    block_ranges
        Each term's blocks. The list is empty for a term that can never enter.
    margins
        By term, the terms that must be in the model before it enters: a and b for a:b.
    containers
        By term, the terms that must be out of the model before it leaves: a:b for a.
    forced
        The terms that are in every model.
    excluded
        The terms that are in no model.
    """

    labels: list[str]
    block_ranges: list[list[range]]
    margins: dict[int, list[int]]
    containers: dict[int, list[int]]
    forced: list[int]
    excluded: list[int]

    @cached_property
    def is_free(self) -> Bools:
        """Whether each term is neither forced nor excluded."""
        is_free = np.ones(len(self.labels), bool)
        is_free[self.forced + self.excluded] = False
        return is_free

    @cached_property
    def full_model(self) -> list[int]:
        """The terms of the largest model: all that have columns."""
        return [term for term, blocks in enumerate(self.block_ranges) if blocks]

    @cached_property
    def _n_terms_using(self) -> Counter[int]:
        """The number of terms that have each block, by its first column."""
        return Counter(block.start for blocks in self.block_ranges for block in blocks)

    @cached_property
    def unshared_columns(self) -> dict[int, Ints]:
        """The columns of each term that shares none with another, unless it has just one."""
        return {
            term: concatenate_blocks(self.block_ranges[term])
            for term in np.flatnonzero(self.single_column < 0).tolist()
            if all(self._n_terms_using[block.start] == 1 for block in self.block_ranges[term])
        }

    @cached_property
    def single_column(self) -> Ints:
        """For each term, its column if it has only one and shares it with no other, or else -1."""
        n_terms_using = self._n_terms_using
        columns = []
        for blocks in self.block_ranges:
            has_one_column = len(blocks) == 1 and len(blocks[0]) == 1
            if has_one_column and n_terms_using[blocks[0].start] == 1:
                columns.append(blocks[0].start)
            else:
                columns.append(-1)
        return np.array(columns, dtype=np.intp)

    def columns(self, terms: Iterable[int]) -> Ints:
        """Return the columns that these terms span, each once."""
        blocks = dict.fromkeys(block for term in terms for block in self.block_ranges[term])
        return concatenate_blocks(blocks)


def concatenate_blocks(blocks: Iterable[range]) -> Ints:
    """Return the columns of these blocks in one array."""
    return np.array([column for block in blocks for column in block], dtype=np.intp)
