"""The plan for factorising the penalised cross-products A of a mixed model.

A has a row and a column for each random effect, and is zero wherever two effects share no row of
the data. Which entries are zero does not depend on the variances, so the order of the elimination,
and the entries that it fills in, are worked out once.

The terms are taken in order of their numbers of levels, the largest first. Two levels of a term are
*linked* if a chain of rows joins them by way of terms that were taken earlier. While the sets of
linked levels stay small, a term is *sparse*. That holds for the first term, for nested factors, and
for factors that are crossed only within small groups. The remaining terms are *dense*, and go to
LAPACK as one matrix.

The sparse effects are eliminated in *stages*. A stage takes one effect from each set of linked
levels. Those effects do not touch one another, so a few array operations eliminate them all.

The entries of A's upper triangle are held in one flat array, in three parts:

    the diagonal of the sparse rows | the other entries of the sparse rows | the dense matrix
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stepformula.core.arrays import Ints

# The most random effects that may be dense. Their matrix then takes 200 MB, and a fit a minute.
MAX_DENSE_EFFECTS = 5_000

# A term is sparse if it has at least so many sets of linked levels, none of more than so many
# effects. With fewer or larger sets, LAPACK is quicker than a stage for each effect.
_MIN_LINKED_SETS = 8
_MAX_LINKED_EFFECTS = 64


class TooManyCrossedEffects(Exception):
    """The dense terms, whose positions are `terms`, have `count` effects, which is too many."""

    def __init__(self, terms: list[int], count: int) -> None:
        super().__init__(terms, count)
        self.terms = terms
        self.count = count


class Stage(NamedTuple):
    """Some effects that are eliminated together, and the updates that this makes.

    An update subtracts the product of two entries of a pivot's row, over the pivot, from a target.
    The updates of the dense matrix are not listed, as one matrix product makes them all.
    """

    pivots: slice  # the effects, in the order of elimination
    entries: slice  # where the entries to the right of their diagonals are in the flat array
    entry_pivots: Ints  # the row of each of those entries, counted from the stage's first
    first: Ints  # for each update, one of its two entries, counted from the stage's first
    second: Ints  # the other entry, which is the same or further to the right
    targets: Ints  # for each update, where its target is in the flat array


def order_effects(groups: Sequence[Ints], widths: Sequence[int]) -> tuple[Ints, Ints]:
    """Choose the order in which the random effects are eliminated.

    Parameters
    ----------
    groups
        For each random term, the level of each row. The levels are numbered from 0, without gaps.
    widths
        The number of columns of each term. Its effects are numbered by column, and then by level.

    Returns
    -------
    order : ndarray (n_effects,)
        The effects of all the terms, in the order of elimination.
    stage_ends : ndarray (n_stages,)
        Where each stage ends in that order. The effects after the last stage are dense.
    """
    n_levels = [int(levels.max()) + 1 for levels in groups]
    largest_first = sorted(range(len(groups)), key=lambda term: -n_levels[term])

    stages_by_term: dict[int, Ints] = {}
    n_stages = 0
    for position, term in enumerate(largest_first):
        earlier = [groups[other] for other in largest_first[:position]]
        place_in_set = _number_within_linked_sets(groups[term], earlier)
        n_term_stages = (int(place_in_set.max()) + 1) * widths[term]
        n_sets = np.count_nonzero(place_in_set == 0)
        if position and (n_sets < _MIN_LINKED_SETS or n_term_stages > _MAX_LINKED_EFFECTS):
            break
        columns = np.arange(widths[term])[:, None]
        stages_by_term[term] = (n_stages + place_in_set * widths[term] + columns).ravel()
        n_stages += n_term_stages

    dense_terms = [term for term in range(len(groups)) if term not in stages_by_term]
    n_dense = sum(n_levels[term] * widths[term] for term in dense_terms)
    if n_dense > MAX_DENSE_EFFECTS:
        raise TooManyCrossedEffects(dense_terms, n_dense)
    for term in dense_terms:
        stages_by_term[term] = np.full(n_levels[term] * widths[term], n_stages)

    in_term_order = [stages_by_term[term] for term in range(len(groups))]
    stages = np.concatenate([np.empty(0, np.intp), *in_term_order])
    stage_sizes = np.bincount(stages, minlength=n_stages)[:n_stages]
    return np.argsort(stages, kind="stable"), stage_sizes.cumsum()


def _number_within_linked_sets(levels: Ints, earlier: list[Ints]) -> Ints:
    """Return each level's number, from 0, in the set of levels that earlier terms link it to."""
    n_levels = int(levels.max()) + 1
    if not earlier:
        return np.zeros(n_levels, np.intp)

    # The nodes of a graph are this term's levels and then each earlier term's. A row is an edge.
    first_nodes = np.cumsum([n_levels, *(other.max() + 1 for other in earlier)])
    sources = np.tile(levels, len(earlier))
    ends = np.concatenate([first + other for first, other in zip(first_nodes, earlier)])
    shape = (first_nodes[-1], first_nodes[-1])
    graph = sparse.coo_matrix((np.ones(len(sources)), (sources, ends)), shape)
    sets = connected_components(graph, directed=False)[1][:n_levels]

    by_set = np.argsort(sets, kind="stable")
    sorted_sets = sets[by_set]
    numbers = np.empty(n_levels, np.intp)
    numbers[by_set] = np.arange(n_levels) - np.searchsorted(sorted_sets, sorted_sets)
    return numbers


class Elimination:
    """Where each entry of A is held, and the stages that eliminate its sparse rows.

    Parameters
    ----------
    order, stage_ends
        As `order_effects` returns them.
    rows, columns : ndarray (n_given,)
        The two effects of each entry of A that may be nonzero. Either triangle will do.

    Attributes
    ----------
    order, position : ndarray (n_effects,)
        The effect at each place in the order of elimination, and the place of each effect.
    n_sparse, n_dense
        The numbers of sparse and of dense effects.
    entry_rows, entry_columns : ndarray (n_entries,)
        The places of the entries to the right of the sparse diagonal, with those that get filled
        in. They are sorted by row, and then by column.
    dense_start
        Where the dense matrix starts in the flat array.
    given : ndarray (n_given,)
        Where each of the given entries is in the flat array.
    stages
        The stages, in order.
    """

    def __init__(self, order: Ints, stage_ends: Ints, rows: Ints, columns: Ints) -> None:
        self.order = order
        self.position = np.argsort(order)
        self.n_sparse = int(stage_ends[-1]) if len(stage_ends) else 0
        self.n_dense = len(order) - self.n_sparse

        upper_rows = np.minimum(self.position[rows], self.position[columns])
        upper_columns = np.maximum(self.position[rows], self.position[columns])
        stage_pivots = [slice(start, stop) for start, stop in pairwise([0, *stage_ends.tolist()])]
        self._keys = self._find_filled_entries(upper_rows, upper_columns, stage_pivots)
        self.entry_rows, self.entry_columns = np.divmod(self._keys, max(len(order), 1))
        self.dense_start = self.n_sparse + len(self._keys)

        self.given = self._locate(upper_rows, upper_columns)
        self.stages = [self._plan_stage(pivots) for pivots in stage_pivots]

    def _key(self, rows: Ints, columns: Ints) -> Ints:
        """Return one number for each entry, by which entries sort by row and then by column."""
        return rows.astype(np.int64) * len(self.order) + columns

    def _find_filled_entries(self, rows: Ints, columns: Ints, stage_pivots: list[slice]) -> Ints:
        """Return the sorted keys of the entries right of the sparse diagonal that are ever used.

        Eliminating an effect joins every two effects that it was joined to.
        """
        n_effects = len(self.order)
        is_listed = (rows < self.n_sparse) & (rows < columns)
        waiting = np.unique(self._key(rows[is_listed], columns[is_listed]))
        finished = [np.empty(0, np.int64)]
        for pivots in stage_pivots:
            stage_keys, waiting = np.split(waiting, [waiting.searchsorted(pivots.stop * n_effects)])
            finished.append(stage_keys)
            stage_rows, stage_columns = np.divmod(stage_keys, n_effects)
            first, second = self._pair_entries(stage_rows, stage_columns)
            filled = self._key(stage_columns[first], stage_columns[second])[first < second]
            if len(filled):
                waiting = np.union1d(waiting, filled)
        return np.concatenate(finished)

    def _pair_entries(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """Pair each of some sorted entries that is in a sparse column with the rest of its row.

        The two arrays hold positions among the entries. An entry is paired with itself too.
        """
        in_sparse_column = np.flatnonzero(columns < self.n_sparse)
        row_ends = np.searchsorted(rows, rows[in_sparse_column], side="right")
        n_partners = row_ends - in_sparse_column
        first = np.repeat(in_sparse_column, n_partners)
        steps_right = np.arange(len(first)) - np.repeat(
            n_partners.cumsum() - n_partners, n_partners
        )
        return first, first + steps_right

    def _locate(self, rows: Ints, columns: Ints) -> Ints:
        """Return where some entries of the upper triangle are in the flat array."""
        off_diagonal = self.n_sparse + self._keys.searchsorted(self._key(rows, columns))
        in_sparse_row = np.where(rows == columns, rows, off_diagonal)
        in_dense_row = (rows - self.n_sparse) * self.n_dense + (columns - self.n_sparse)
        return np.where(rows < self.n_sparse, in_sparse_row, self.dense_start + in_dense_row)

    def _plan_stage(self, pivots: slice) -> Stage:
        """Return the stage that eliminates these effects."""
        start, stop = self.entry_rows.searchsorted([pivots.start, pivots.stop]).tolist()
        rows = self.entry_rows[start:stop]
        columns = self.entry_columns[start:stop]
        first, second = self._pair_entries(rows, columns)
        return Stage(
            pivots=pivots,
            entries=slice(self.n_sparse + start, self.n_sparse + stop),
            entry_pivots=rows - pivots.start,
            first=first,
            second=second,
            targets=self._locate(columns[first], columns[second]),
        )
