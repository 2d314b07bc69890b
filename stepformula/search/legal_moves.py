"""The terms of a model, and which additions and removals are legal from it.

A *move*, the addition or removal of a term, is legal if it respects these:

- `force` and `exclude`. A forced term never leaves, and an excluded one never enters.
- Hierarchy. A term enters only after its *margins*, the terms that it contains, as `a:b` contains
  `a` and `b`. It leaves only after its *containers*, the terms that contain it.
- The option `together`. The terms of a group make one move, which is named by the first of them.

A margin whose columns the model already spans counts as present. If `region` is a grouping of
`town`, then `region:x` may enter beside `town` and `x`, and `town` must then stay with it.

A move that breaks `signs` or `alternatives` is legal in this sense. It is scored, and then ruled
out by its status, so that the tables can say why it was passed over.
"""

from collections import Counter
from collections.abc import Iterable
from enum import IntEnum
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import MoveColumns
from stepformula.criteria.rule import Rule
from stepformula.data.spanned_margins import SpanTest
from stepformula.errors import quote_items
from stepformula.formula.design.search_terms import concatenate_blocks
from stepformula.formula.formula import reachable_terms
from stepformula.search.problem import Problem


class ConstraintStatus(IntEnum):
    """The status of a move that a constraint rules out. No `FitStatus` has these codes."""

    WRONG_SIGN = 7  # some coefficient would have the wrong sign
    ALTERNATIVE = 8  # an alternative to the term is in the model


class TermSet:
    """The terms of a model, with the moves that are legal from it and the columns of each move.

    For each term the set counts the obstacles to its entry and to its removal, and updates the
    counts at each move. The legal moves are those with a count of zero, so one array operation
    lists them however many terms there are.

    Attributes
    ----------
    term_columns
        The labels, columns and hierarchy of all the terms to select from.
    included : ndarray of bool (terms,)
        Whether each term is in the model.
    size
        The number of terms in the model.
    """

    def __init__(self, problem: Problem, terms: Iterable[int] = ()) -> None:
        scope = problem.sample.search_term_columns
        self.term_columns = scope
        self.included = np.zeros(len(scope.labels), bool)
        self.size = 0
        self._problem = problem
        self._constraints = problem.constraints
        self._may_span_margins = bool(scope.margins) and not problem.sample.full_rank

        # Obstacles to entry: being forced or excluded, being in, and each absent margin.
        # Obstacles to removal: being forced or excluded, being out, and each container that is in.
        self._entry_obstacles = (~scope.is_free).astype(np.intp)
        self._removal_obstacles = self._entry_obstacles + 1
        for term, margins in scope.margins.items():
            self._entry_obstacles[term] += len(margins)

        # A term's columns come in ranges, or *blocks*, which terms may share: `a:b` has the block
        # of `a` too. This counts the model's terms that use each block.
        self._n_terms_using: Counter[range] = Counter()
        # The column of each term that moves alone and has just one, unshared; -1 for the others.
        self._single_column = scope.single_column.copy()
        self._single_column[list(self._constraints.group_of)] = -1

        # The columns of the other terms that move alone and share none.
        self._own_columns = {
            term: columns
            for term, columns in scope.unshared_columns.items()
            if term not in self._constraints.group_of
        }

        for term in terms:
            self._toggle_one(term)

    # The terms

    @property
    def terms(self) -> list[int]:
        """The terms of the model, in formula order."""
        return self.included.nonzero()[0].tolist()

    @property
    def n_free(self) -> int:
        """The number of terms that are in the model and not forced."""
        return self.size - len(self.term_columns.forced)

    def is_full(self, rule: Rule, n_entering: int = 1) -> bool:
        """Return whether `max_terms` leaves no room for so many more terms."""
        return rule.max_terms is not None and self.size + n_entering > rule.max_terms

    def moving_with(self, term: int) -> list[int]:
        """Return the terms that move when this one does: its whole group, or just itself."""
        return self._constraints.group_of.get(term) or [term]

    def count_moving(self, terms: Ints) -> Ints:
        """Return, for each of some terms, the number of terms that move when it does."""
        counts = np.ones(len(self.included), np.intp)
        for group in self._constraints.together:
            counts[group] = len(group)
        return counts[terms]

    def alternatives_in_model(self, term: int) -> list[int]:
        """Return the terms of the model that are alternatives to this term or to its group."""
        alternatives_of = self._constraints.alternatives_of
        return [
            alternative
            for member in self.moving_with(term)
            for alternative in alternatives_of.get(member, ())
            if self.included[alternative]
        ]

    def toggle(self, term: int) -> None:
        """Put a term and its group in if they are out, and take them out if they are in."""
        for member in self.moving_with(term):
            self._toggle_one(member)

    def _toggle_one(self, term: int) -> None:
        """Put one term in or take it out, and update the counts of obstacles and of blocks."""
        scope = self.term_columns
        entering = not self.included[term]
        change = 1 if entering else -1
        self.included[term] = entering
        self.size += change

        self._entry_obstacles[term] += change
        self._removal_obstacles[term] -= change
        if term in scope.containers:
            self._entry_obstacles[scope.containers[term]] -= change
        if term in scope.margins:
            self._removal_obstacles[scope.margins[term]] += change
        for block in scope.block_ranges[term]:
            self._n_terms_using[block] += change

    # Legal moves

    def legal_moves(self, adding: bool, rule: Rule | None = None) -> Ints:
        """Return the terms that may enter, or those that may leave, in formula order.

        A group is listed by its first term. If `rule` is given, a group may not enter unless
        `max_terms` has room for all of it. Whether there is room for one term is not checked.
        """
        if adding:
            is_legal = self._count_entry_obstacles(self._spanned_margins()) == 0
        else:
            is_legal = self._removal_obstacles == 0
            if self._relies_on_spanned_margins():
                for term in is_legal.nonzero()[0].tolist():
                    is_legal[term] = not self._margins_lost_with([term])

        # The counts do not serve for a group, whose members may be each other's margins.
        for group in self._constraints.together:
            lacks_room = adding and rule is not None and self.is_full(rule, len(group))
            is_legal[group] = False
            is_legal[group[0]] = not lacks_room and self.why_illegal(group[0], adding) is None
        return is_legal.nonzero()[0]

    def why_illegal(self, term: int, adding: bool) -> str | None:
        """Return why a move is not legal, as part of an error message, or None if it is legal."""
        scope = self.term_columns
        if self.included[term] == adding:
            return "it is already in the model" if adding else "it is not in the model"
        if not scope.is_free[term]:
            return "it is excluded" if adding else "it is forced"

        group = self.moving_with(term)
        must_move_first = self._missing_margins(group) if adding else self._dependants(group)
        if not must_move_first:
            return None
        labels = quote_items(scope.labels[other] for other in must_move_first)
        verb = "enter" if adding else "leave"
        return f"under hierarchy {labels} must {verb} first (or pass hierarchy=False)"

    def _missing_margins(self, entering: list[int]) -> list[int]:
        """Return the margins of the entering terms that the model neither has nor spans."""
        margins_of = self.term_columns.margins
        margins = dict.fromkeys(margin for term in entering for margin in margins_of.get(term, ()))
        absent = [term for term in margins if not self.included[term] and term not in entering]
        if not absent:
            return []
        spanned = self._spanned_margins()
        return [margin for margin in absent if margin not in spanned]

    def _dependants(self, leaving: list[int]) -> list[int]:
        """Return the terms of the model that would lose a margin if these terms left.

        The margin may be one of the leaving terms, or an absent term that they help to span.
        """
        containers_of = self.term_columns.containers
        containers = dict.fromkeys(
            container for term in leaving for container in containers_of.get(term, ())
        )
        dependants = [term for term in containers if self.included[term] and term not in leaving]
        if dependants or not self._relies_on_spanned_margins():
            return dependants
        affected = reachable_terms(self._margins_lost_with(leaving), containers_of)
        return [term for term in sorted(affected) if self.included[term] and term not in leaving]

    # Margins that are absent but spanned, which only a design that lacks full rank can have

    @cached_property
    def _span_test(self) -> SpanTest:
        """The test of whether a model's columns span those of a term."""
        return SpanTest(self.term_columns, self._problem.sample.least_squares_engine())

    def _count_entry_obstacles(self, spanned: Iterable[int]) -> Ints:
        """Return each term's number of obstacles to entry, if these margins count as present."""
        obstacles = self._entry_obstacles.copy()
        for margin in spanned:
            obstacles[self.term_columns.containers[margin]] -= 1
        return obstacles

    def _spanned_margins(self) -> list[int]:
        """Return the absent margins that the model spans, and whose own margins count as present.

        Margins are tested from the lowest order up: one that is spanned may let others be tested.
        """
        if not self._may_span_margins:
            return []

        scope = self.term_columns
        spanned: list[int] = []
        tested: set[int] = set()
        while True:
            obstacles = self._count_entry_obstacles(spanned)
            to_test = [
                margin
                for margin in scope.containers
                if obstacles[margin] == 0 and margin not in tested and scope.block_ranges[margin]
            ]
            if not to_test:
                return spanned
            tested.update(to_test)
            spanned += self._span_test.find_spanned(self.terms, to_test)

    def _relies_on_spanned_margins(self) -> bool:
        """Return whether some term of the model has a margin that is spanned but not present."""
        if not self._may_span_margins:
            return False
        margins_of = self.term_columns.margins
        return not all(self.included[margins_of.get(term, [])].all() for term in self.terms)

    def _margins_lost_with(self, leaving: list[int]) -> list[int]:
        """Return the margins that the staying terms need, but would neither have nor span.

        A margin is not spanned by virtue of a term that contains it, as `a` would be by `a:b`.
        """
        staying = set(self.terms).difference(leaving)
        absent_margins = reachable_terms(staying, self.term_columns.margins) - staying
        lost = []
        for margin in sorted(absent_margins):
            unrelated = staying - reachable_terms([margin], self._problem.scope.containers)
            if not self._span_test.find_spanned(unrelated, [margin]):
                lost.append(margin)
        return lost

    # The columns of a move

    def columns_to_toggle(self, term: int) -> Ints:
        """Return the columns that would enter or leave if this term and its group were toggled.

        A block of columns that is shared with another term of the model does not move.
        """
        if self._single_column[term] >= 0:
            return self._single_column[term : term + 1]

        if term in self._own_columns:
            return self._own_columns[term]

        n_moving_terms_using = Counter(
            block
            for member in self.moving_with(term)
            for block in self.term_columns.block_ranges[member]
        )
        if self.included[term]:
            blocks = [
                block
                for block, n_leaving in n_moving_terms_using.items()
                if self._n_terms_using[block] == n_leaving
            ]
        else:
            blocks = [block for block in n_moving_terms_using if self._n_terms_using[block] == 0]
        return concatenate_blocks(blocks)

    def move_columns(self, terms: Ints) -> MoveColumns:
        """Return the columns that each of these terms' moves would add or remove.

        `single` has each move's one column, or -1 if the move's columns are in `several` instead.
        """
        single = self._single_column[terms]
        several = {}
        for position in (single < 0).nonzero()[0].tolist():
            columns = self.columns_to_toggle(terms.item(position))
            if len(columns) == 1:
                single[position] = columns[0]
            else:
                several[position] = columns
        return MoveColumns(single, several)
