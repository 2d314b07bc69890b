"""A set of terms, and the one place that decides which moves from it are legal."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Groups
from stepformula.formula.scope import Scope, joined
from stepformula.rule import Rule


class TermSet:
    """The terms of a model."""

    def __init__(self, scope: Scope, terms: Iterable[int] = ()) -> None:
        self.scope = scope
        self.inside = np.zeros(len(scope.labels), bool)
        self.size = 0
        self._users: Counter[range] = Counter()  # how many terms inside have each block
        # A term can move when nothing holds it: no mark, absent margin or present container.
        self._held_out = (~scope.free).astype(np.intp)
        self._held_in = self._held_out + 1
        for term, margins in scope.margins.items():
            self._held_out[term] += len(margins)
        for term in terms:
            self.toggle(term)

    @property
    def terms(self) -> list[int]:
        return self.inside.nonzero()[0].tolist()

    def legal(self, adding: bool) -> Ints:
        """The terms that may enter, or those that may leave."""
        return ((self._held_out if adding else self._held_in) == 0).nonzero()[0]

    def is_full(self, rule: Rule) -> bool:
        """Whether `max_terms` leaves no room for another term."""
        return rule.max_terms is not None and self.size >= rule.max_terms

    def columns(self, term: int) -> Ints:
        """The columns that moving this term would bring or take."""
        if self.scope.single[term] >= 0:
            return self.scope.single[term : term + 1]
        own = int(self.inside[term])
        return joined(block for block in self.scope.spans[term] if self._users[block] == own)

    def groups(self, terms: Ints) -> Groups:
        """The columns of each of these moves, as an engine takes them."""
        single, several = self.scope.single[terms], {}
        for position in (single < 0).nonzero()[0].tolist():
            columns = self.columns(terms[position])
            if len(columns) == 1:
                single[position] = columns[0]
            else:
                several[position] = columns
        return Groups(single, several)

    def toggle(self, term: int) -> None:
        """Put a term in if it is out, and out if it is in."""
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
