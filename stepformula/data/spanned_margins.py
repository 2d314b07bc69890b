"""Finding the margins of an interaction that other terms already span.

Hierarchy lets a:b enter only beside its margins a and b. But a margin may lie in the span of other
terms, as `site` does in that of `unit` if each unit is at one site. Such a margin adds no rank, and
so could never enter. It counts as present instead.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from stepformula.core.engine import MoveColumns
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.formula.design.search_terms import TermColumns


class SpanTest:
    """Finds the terms whose columns add no rank to a model, for one model after another.

    `scope` gives the terms' columns. `engine` is a least-squares fit to which no column has been
    added yet. It is updated from each model to the next, and reports the rank that columns add.
    """

    def __init__(self, scope: TermColumns, engine: LeastSquaresEngine) -> None:
        self._scope = scope
        self._engine = engine
        self._columns = np.empty(0, np.intp)

    def find_spanned(self, model: Iterable[int], candidates: Sequence[int]) -> list[int]:
        """Return those of the candidate terms whose columns the terms of `model` span."""
        self._move_to(model)
        in_model = set(self._columns.tolist())

        # List the columns that each candidate would add. The engine takes an array with the column
        # of each that adds just one, or else -1, and a dict with the columns of the others.
        single = np.full(len(candidates), -1, np.intp)
        several = {}
        for position, term in enumerate(candidates):
            blocks = self._scope.block_ranges[term]
            added = [column for block in blocks for column in block if column not in in_model]
            if len(added) == 1:
                single[position] = added[0]
            else:
                several[position] = np.array(added, np.intp)

        with np.errstate(all="ignore"):
            added_ranks = self._engine.score_additions(MoveColumns(single, several)).df
        return [term for term, rank in zip(candidates, added_ranks.tolist()) if rank == 0]

    def _move_to(self, model: Iterable[int]) -> None:
        """Remove and add columns, so that the engine has just those of these terms."""
        columns = self._scope.columns(model)
        leaving = np.setdiff1d(self._columns, columns)
        if len(leaving):
            self._engine.remove(leaving)
        self._engine.add(np.setdiff1d(columns, self._columns))
        self._columns = columns


def without_spanned_margins(scope: TermColumns, engine: LeastSquaresEngine) -> TermColumns:
    """Return the scope in which no term requires a margin that every model spans.

    Such a margin is spanned by the forced terms, the constant and any strata. The terms that
    contain it require its margins instead: if a:b is spanned, a:b:c waits for a and b in its place.

    `scope` has each term's columns, its `margins`, and its `containers`, the terms of which it is a
    margin. `engine` is as for `SpanTest`.
    """
    free_margins = [
        term for term in scope.containers if scope.is_free[term] and scope.block_ranges[term]
    ]
    spanned = set(SpanTest(scope, engine).find_spanned(scope.forced, free_margins))
    if not spanned:
        return scope

    def required_margins(term: int) -> set[int]:
        direct = set(scope.margins.get(term, ()))
        return (direct - spanned).union(*map(required_margins, direct & spanned))

    margins = {}
    containers = defaultdict(list)
    for term in scope.margins:
        if required := sorted(required_margins(term)):
            margins[term] = required
        for margin in required:
            containers[margin].append(term)
    return replace(scope, margins=margins, containers=dict(containers))
