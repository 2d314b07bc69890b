"""Margins that other terms already span.

Hierarchy lets an interaction enter only beside its margins. A margin that other terms span, as
the levels of `unit` span the `site` that each unit lies in, adds no rank and so could never enter.
It counts as present instead.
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

    `engine` is a new least-squares engine, which is moved from each model to the next.
    """

    def __init__(self, scope: TermColumns, engine: LeastSquaresEngine) -> None:
        self._scope = scope
        self._engine = engine
        self._columns = np.empty(0, np.intp)

    def spanned(self, model: Iterable[int], candidates: Sequence[int]) -> list[int]:
        """Those of the candidates that the terms of `model` span."""
        self._go_to(model)
        inside = set(self._columns.tolist())
        single = np.full(len(candidates), -1, np.intp)
        several = {}
        for position, term in enumerate(candidates):
            new = [c for block in self._scope.block_ranges[term] for c in block if c not in inside]
            if len(new) == 1:
                single[position] = new[0]
            else:
                several[position] = np.array(new, np.intp)
        with np.errstate(all="ignore"):
            added_ranks = self._engine.score_additions(MoveColumns(single, several)).df
        return [term for term, rank in zip(candidates, added_ranks.tolist()) if rank == 0]

    def _go_to(self, model: Iterable[int]) -> None:
        columns = self._scope.columns(model)
        leaving = np.setdiff1d(self._columns, columns)
        if len(leaving):
            self._engine.remove(leaving)
        self._engine.add(np.setdiff1d(columns, self._columns))
        self._columns = columns


def without_spanned_margins(scope: TermColumns, engine: LeastSquaresEngine) -> TermColumns:
    """The scope in which no term waits for a margin that every model spans.

    Such a margin is spanned by the forced terms, the constant and any strata. The terms that
    contain it wait for its own margins in its place. `engine` is a new least-squares engine.
    """
    free_margins = [
        term for term in scope.containers if scope.is_free[term] and scope.block_ranges[term]
    ]
    spanned = set(SpanTest(scope, engine).spanned(scope.forced, free_margins))
    if not spanned:
        return scope

    def required(term: int) -> set[int]:
        direct = set(scope.margins.get(term, ()))
        return (direct - spanned).union(*map(required, direct & spanned))

    margins = {term: sorted(found) for term in scope.margins if (found := required(term))}
    containers = defaultdict(list)
    for term, own_margins in margins.items():
        for margin in own_margins:
            containers[margin].append(term)
    return replace(scope, margins=margins, containers=dict(containers))
