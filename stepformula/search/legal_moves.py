"""A set of terms, and the one place that decides which moves from it are legal.

Marks and hierarchy say which terms can move at all. Terms that go together are one move, named
by the first of them. A move that another constraint rules out is still scored, so that the tables
can say why it was passed over.

A margin that the model spans counts as present. The terms that span it must then stay for as long
as a term that contains it does.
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


class Held(IntEnum):
    """The constraint that rules a move out. These codes follow those of `FitStatus`."""

    WRONG_SIGN = 7
    ALTERNATIVE = 8


class TermSet:
    """The terms of a model."""

    def __init__(self, problem: Problem, terms: Iterable[int] = ()) -> None:
        scope = self.term_columns = problem.sample.search_term_columns
        self._problem = problem
        self._may_span_margins = bool(scope.margins) and not problem.sample.full_rank
        self._constraints = problem.constraints
        self.inside = np.zeros(len(scope.labels), bool)
        self.size = 0
        self._users: Counter[range] = Counter()  # how many terms inside have each block
        # A term can move when nothing holds it: no mark, absent margin or present container.
        self._held_out = (~scope.is_free).astype(np.intp)
        self._held_in = self._held_out + 1
        for term, margins in scope.margins.items():
            self._held_out[term] += len(margins)
        self._single = scope.single_column.copy()
        self._single[list(self._constraints.group_of)] = -1
        for term in terms:
            self._flip(term)

    @property
    def terms(self) -> list[int]:
        return self.inside.nonzero()[0].tolist()

    @property
    def n_free(self) -> int:
        """The number of terms that are in the model and not forced."""
        return self.size - len(self.term_columns.forced)

    def moved(self, term: int) -> list[int]:
        """The terms that move when this one does, itself included."""
        return self._constraints.group_of.get(term) or [term]

    def is_full(self, rule: Rule, more: int = 1) -> bool:
        """Whether `max_terms` leaves no room for so many more terms."""
        return rule.max_terms is not None and self.size + more > rule.max_terms

    def legal(self, adding: bool, rule: Rule | None = None) -> Ints:
        """The terms that may enter, or those that may leave."""
        if adding:
            able = self._holds_on_entry(self._spanned_margins()) == 0
        else:
            able = self._held_in == 0
            if self._lacks_margins():
                for term in able.nonzero()[0].tolist():
                    able[term] = not self._margins_lost_with([term])
        for group in self._constraints.together:
            crowded = adding and rule is not None and self.is_full(rule, len(group))
            able[group] = False
            able[group[0]] = not crowded and self.obstacle(group[0], adding) is None
        return able.nonzero()[0]

    def obstacle(self, term: int, adding: bool) -> str | None:
        """Why the marks or hierarchy forbid a move, if they do."""
        scope, moved = self.term_columns, self.moved(term)
        if self.inside[term] == adding:
            return f"it is {'already' if adding else 'not'} in the model"
        if not scope.is_free[term]:
            return f"it is {'excluded' if adding else 'forced'}"
        links = scope.margins if adding else scope.containers
        linked = dict.fromkeys(t for member in moved for t in links.get(member, ()))
        others = [t for t in linked if self.inside[t] != adding and t not in moved]
        if others and adding:
            spanned = self._spanned_margins()
            others = [t for t in others if t not in spanned]
        elif not others and not adding and self._lacks_margins():
            lost = reachable_terms(self._margins_lost_with(moved), scope.containers)
            others = [t for t in sorted(lost) if self.inside[t] and t not in moved]
        if others:
            first = "enter" if adding else "leave"
            names = quote_items(scope.labels[t] for t in others)
            return f"under hierarchy {names} must {first} first (or pass hierarchy=False)"
        return None

    @cached_property
    def _span_test(self) -> SpanTest:
        return SpanTest(self.term_columns, self._problem.sample.least_squares_engine())

    def _holds_on_entry(self, spanned: Iterable[int]) -> Ints:
        """For each term, how many things keep it out if these absent margins count as present."""
        holds = self._held_out.copy()
        for margin in spanned:
            holds[self.term_columns.containers[margin]] -= 1
        return holds

    def _spanned_margins(self) -> list[int]:
        """The absent margins that the model spans, and whose own margins count as present."""
        spanned: list[int] = []
        tested: set[int] = set()
        while self._may_span_margins:
            holds = self._holds_on_entry(spanned)
            ready = [t for t in self.term_columns.containers if not holds[t] and t not in tested]
            ready = [t for t in ready if self.term_columns.block_ranges[t]]
            if not ready:
                break
            tested.update(ready)
            spanned += self._span_test.spanned(self.terms, ready)
        return spanned

    def _lacks_margins(self) -> bool:
        """Whether some term is in the model on the strength of a margin that is only spanned."""
        if not self._may_span_margins:
            return False
        return not all(self.inside[self.term_columns.margins.get(t, [])].all() for t in self.terms)

    def _margins_lost_with(self, leaving: list[int]) -> list[int]:
        """The margins that the other terms need, but would neither have nor span without these.

        A margin is not spanned by virtue of a term that contains it, as `a` would be by `a:b`.
        """
        staying = set(self.terms).difference(leaving)
        lost = []
        for margin in sorted(reachable_terms(staying, self.term_columns.margins) - staying):
            others = staying - reachable_terms([margin], self._problem.scope.containers)
            if not self._span_test.spanned(others, [margin]):
                lost.append(margin)
        return lost

    def rivals(self, term: int) -> list[int]:
        """The terms of the model that are alternatives to an addition."""
        rivals = self._constraints.alternatives_of
        return [t for member in self.moved(term) for t in rivals.get(member, ()) if self.inside[t]]

    def columns(self, term: int) -> Ints:
        """The columns that a move would bring or take."""
        if self._single[term] >= 0:
            return self._single[term : term + 1]
        blocks = Counter(
            block for member in self.moved(term) for block in self.term_columns.block_ranges[member]
        )
        inside = int(self.inside[term])
        return concatenate_blocks(
            block for block, own in blocks.items() if self._users[block] == own * inside
        )

    def groups(self, terms: Ints) -> MoveColumns:
        """The columns of each of these moves, as an engine takes them."""
        single, several = self._single[terms], {}
        for position in (single < 0).nonzero()[0].tolist():
            columns = self.columns(terms.item(position))
            if len(columns) == 1:
                single[position] = columns[0]
            else:
                several[position] = columns
        return MoveColumns(single, several)

    def toggle(self, term: int) -> None:
        """Put a term and its group in if they are out, and out if they are in."""
        for member in self.moved(term):
            self._flip(member)

    def _flip(self, term: int) -> None:
        scope = self.term_columns
        sign = -1 if self.inside[term] else 1
        self.inside[term] = sign > 0
        self.size += sign
        self._held_out[term] += sign
        self._held_in[term] -= sign
        for block in scope.block_ranges[term]:
            self._users[block] += sign
        if term in scope.containers:
            self._held_out[scope.containers[term]] -= sign
        if term in scope.margins:
            self._held_in[scope.margins[term]] += sign
