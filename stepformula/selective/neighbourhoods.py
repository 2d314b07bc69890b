"""The moves from each model that a retraced search meets, worked out once and kept.

A real search is stood at the model. It supplies all that the response has no part in: which
moves are legal, their ranks, aliasing, the tolerance, and whether a removal is due. Arrays by
move have a column for each term, and a last one for staying at the model.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import FitStatus, MoveColumns
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.stepwise import Search
from stepformula.selective.lines import Lines, Projection
from stepformula.selective.rank_engine import rank_engine

_KEPT = 2**23  # moves, over all models and lines, beyond which what was kept is forgotten
_SMALL = 500  # moves over all lines, below which a model's lines are all worked out at once


class Moves(NamedTuple):
    """The moves from several models, each on its own line. The last axis is the move."""

    loss: Floats  # quadratics: the model's residual sum of squares
    change: Floats  # quadratics: what each move adds to that, which is negative for an addition
    df: Ints  # what each move adds to the rank; 0 if it cannot be made
    constant: Bools  # whether the model after each move spans a constant
    rank: Ints
    due: Bools  # whether the best removal is made whatever it scores
    redundant: Ints  # a term of no rank, whose removal is due whatever the response; or -1


class Neighbourhoods:
    """Models are known by number, and `masks` has a bit set for each term of each."""

    def __init__(self, lines: Lines, rule: Rule, on_visit: Callable[[], None]) -> None:
        """`on_visit` is called for each model that is worked out."""
        self._lines, self._rule, self._search = (
            lines,
            rule,
            Search(lines.problem, [], rank_engine(lines.problem)),
        )
        self._mask = 0  # of the model at which the search stands
        self.width = len(lines.problem.scope.labels) + 1
        self.masks: list[int] = []
        self._numbers: dict[int, int] = {}
        self._rows: dict[int, int] = {}  # of the tables, by model and line
        width = self.width
        self._quadratics = np.empty((3, 0, width + 1))  # the changes, and then the loss
        self._counts = np.empty((0, 2 * width + 3), np.int32)  # the other fields of `Moves`
        self._on_visit = on_visit

    def number(self, mask: int) -> int:
        """The number of the model that has these terms."""
        if (number := self._numbers.setdefault(mask, len(self.masks))) == len(self.masks):
            self.masks.append(mask)
        return number

    def moves(self, models: Ints, lines: Ints) -> Moves:
        """The moves from each of these models, on the line beside it."""
        count, width = self._lines.count, self.width
        if len(self._rows) * width > _KEPT:
            self._rows.clear()
        keys = (models * count + lines).tolist()
        missing: dict[int, list[int]] = {}
        for key in sorted(set(keys).difference(self._rows)):
            missing.setdefault(key // count, []).append(key % count)
        for model in sorted(missing, key=self.masks.__getitem__):  # neighbours are few moves apart
            self._visit(model, np.array(range(count) if count * width < _SMALL else missing[model]))
        rows = [self._rows[key] for key in keys]
        quadratics, counts = self._quadratics.take(rows, axis=1), self._counts[rows]
        df, constant, (rank, due, redundant) = counts[:, :width], counts[:, width:-3], counts.T[-3:]
        return Moves(
            quadratics[..., -1], quadratics[..., :-1], df, constant > 0, rank, due > 0, redundant
        )

    def _visit(self, model: int, lines: Ints) -> None:
        search, rule, width = self._search, self._rule, self.width
        self._stand_at(self.masks[model])
        engine = cast(LeastSquaresEngine, search.engine)
        projection = Projection(self._lines, lines, list(engine.basis))
        quadratics, counts = self._new_rows(model, lines)
        quadratics[..., -1] = projection.loss()
        counts[:, width:-3] = search.fit.has_constant
        counts[:, -3:] = search.fit.rank, self._removal_is_due(), -1
        for adding in filter(rule.allows, (False, True)):
            if adding and search.model.is_full(rule):
                continue
            if (scored := search.score_legal_moves(adding, rule.criterion)) is None:
                continue
            terms, scores, sign = scored.terms, scored.scores, 1 if adding else -1
            if not adding and (at := ranking.redundant_removal(scored)) is not None:
                counts[:, -2:] = True, terms[at]
            df = scores.df * (scores.status <= FitStatus.SEPARATED)
            counts[0, terms] = sign * df
            if scores.has_constant is not None:
                counts[0, width + terms] = scores.has_constant
            changes = self._changes(projection, search.model.groups(terms), df, adding, len(lines))
            quadratics[..., terms] = -sign * changes
        counts[1:] = counts[0]
        self._on_visit()

    def _stand_at(self, mask: int) -> None:
        search = self._search
        for moved in (self._mask & ~mask, mask & ~self._mask):
            while moved:
                search.toggle(term := moved.bit_length() - 1)
                moved ^= 1 << term
        # A model that happens to fit the observed response perfectly fits no other on a line.
        self._mask, search.fit = mask, search.engine.fit()._replace(loss=1.0)

    def _removal_is_due(self) -> bool:
        """Whether the model is too large for `max_terms` or for AICc, as the search itself says."""
        search, rule = self._search, self._rule
        if not search.model.is_full(rule) and search.fit.rank < search.criteria.max_rank:
            return False
        move, search.rounds = search.choose(rule, just_added=True), []
        return move is not None and move.due

    def _changes(
        self, projection: Projection, groups: MoveColumns, df: Ints, adding: bool, lines: int
    ) -> Floats:
        """The sums of squares of some moves of one kind, which change the rank by `df`."""
        simple = (groups.single >= 0) & (df == 1)
        singles = projection.single_changes(groups.single[simple], adding)
        if singles.shape[2] == len(df):
            return singles
        changes = np.zeros((3, lines, len(df)))
        changes[..., simple] = singles
        for at in np.flatnonzero(~simple & (df > 0)).tolist():
            if df[at] == len(columns := groups.columns(at)):
                changes[..., at] = projection.change(columns, adding)
            else:
                basis = cast(LeastSquaresEngine, self._search.engine).basis_after(columns, adding)
                changes[..., at] = projection.change_to(basis, adding)
        return changes

    def _new_rows(self, model: int, lines: Ints) -> tuple[Floats, Ints]:
        """Views of blank rows of the two tables, which now belong to this model on these lines."""
        first, last = len(self._rows), len(self._rows) + len(lines)
        if last > len(self._counts):
            quadratics, counts = self._quadratics[:, :first], self._counts[:first]
            self._quadratics = np.empty((3, 2 * last, quadratics.shape[2]))
            self._counts = np.empty((2 * last, counts.shape[1]), counts.dtype)
            self._quadratics[:, :first], self._counts[:first] = quadratics, counts
        self._rows.update(zip((model * self._lines.count + lines).tolist(), range(first, last)))
        self._quadratics[:, first:last], self._counts[first:last] = 0.0, 0
        return self._quadratics[:, first:last], cast(Ints, self._counts[first:last])
