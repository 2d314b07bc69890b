"""Which sets of terms are legal: under hierarchy, in groups that move together, and as rivals."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stepformula.core.subsets.space import Space, reached

Terms = frozenset[int]


class Choice(NamedTuple):
    """The legal models that hold all of `fixed` and any of `free`."""

    fixed: Terms
    free: Terms


class Links:
    """Each group of `together` is in or out as one. A model has one of `alternatives` at most."""

    def __init__(
        self,
        space: Space,
        together: Sequence[Sequence[int]] = (),
        alternatives: Sequence[Sequence[int]] = (),
    ) -> None:
        terms = range(space.count)
        direct = {term: set(space.within[term]) for term in terms}
        for group in together:
            for term in group:
                direct[term].update(group)
        self.needs = [frozenset(reached(term, direct) | {term}) for term in terms]
        users: list[set[int]] = [set() for _ in terms]
        for term in terms:
            for needed in self.needs[term]:
                users[needed].add(term)
        self.needed_by = [frozenset(found) for found in users]
        bars: list[set[int]] = [set() for _ in terms]
        for group in alternatives:
            for term in group:
                rivals = _union(self.needed_by[other] for other in group if other != term)
                for user in users[term]:
                    bars[user] |= rivals
        self.bars = [frozenset(found) for found in bars]  # what cannot be in beside each term
        self.has_rivals = any(bars)
        offered = {*space.forced, *space.free}
        possible = (t for t in offered if self.needs[t] <= offered and t not in bars[t])
        self.whole = Choice(frozenset(), frozenset(possible))
        for term in space.forced:
            self.whole = self.with_term(self.whole, term)
        self._order = [term for term in space.free if term in self.whole.free]

    def with_term(self, choice: Choice, term: int) -> Choice:
        """Those of the models that hold a term."""
        needs = self.needs[term]
        return Choice(choice.fixed | needs, choice.free - (needs | self.bars[term]))

    def without_term(self, choice: Choice, term: int) -> Choice:
        """Those of the models that do not hold a term."""
        return Choice(choice.fixed, choice.free - self.needed_by[term])

    def clashing(self, terms: Terms) -> list[int]:
        """Those of some terms that have a rival among them."""
        return [t for t in terms if not self.bars[t].isdisjoint(terms)] if self.has_rivals else []

    def count(self, most: int) -> int:
        """The number of legal models, or some number above `most`."""
        counts = Counter({self.whole.free: 1})  # by the terms that are still to be decided
        for term in self._order:
            grown = Counter[Terms]()
            for free, count in counts.items():
                if term in free:
                    grown[free - self.needed_by[term]] += count
                    free = free - (self.needs[term] | self.bars[term])
                grown[free] += count
            counts = grown
            if counts.total() > most:
                break
        return counts.total()


def _union(sets: Iterable[Terms]) -> Terms:
    return frozenset[int]().union(*sets)
