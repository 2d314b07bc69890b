"""Decide which sets of terms are legal models, under hierarchy, `together` and `alternatives`.

Hierarchy lets `a:b` into a model only with its *margins*, `a` and `b`.

All three constraints come down to two relations: a term *requires* some terms and *excludes* some
others. The searches use them to split a set of models on one term, and to count the legal models.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from stepformula.subsets.space import ModelSpace, find_required_terms

ModelTerms = frozenset[int]


class ModelRange(NamedTuple):
    """The legal models that have all of the terms in `fixed` and any of those in `free`.

    The fixed terms are the user's forced terms, and any that a search has decided to put in.
    """

    fixed: ModelTerms
    free: ModelTerms


class TermConstraints:
    """The constraints between the terms of a subset search.

    Each group in `together` is in or out of a model as a whole. A model has at most one term from
    each group in `alternatives`.

    Attributes
    ----------
    requires, required_by
        For each term, the terms that it requires and those that require it. Both include itself.
    excludes
        For each term, the terms that cannot be in a model with it.
    has_alternatives
        Whether any term excludes another.
    all_models
        The range that holds every legal model.
    """

    def __init__(
        self,
        space: ModelSpace,
        together: Sequence[Sequence[int]] = (),
        alternatives: Sequence[Sequence[int]] = (),
    ) -> None:
        # A term requires its margins and its companions in `together`, and all that they require.
        terms = range(space.n_terms)
        direct = {term: set(space.margins[term]) for term in terms}
        for group in together:
            for term in group:
                direct[term].update(group)
        self.requires = [frozenset(find_required_terms(term, direct) | {term}) for term in terms]

        required_by: list[set[int]] = [set() for _ in terms]
        for term in terms:
            for required in self.requires[term]:
                required_by[required].add(term)
        self.required_by = list(map(frozenset, required_by))

        # Whatever requires one alternative excludes whatever requires another.
        excludes: list[set[int]] = [set() for _ in terms]
        for group in alternatives:
            for term in group:
                others = (self.required_by[other] for other in group if other != term)
                excluded = ModelTerms().union(*others)
                for dependent in required_by[term]:
                    excludes[dependent] |= excluded
        self.excludes = list(map(frozenset, excludes))
        self.has_alternatives = any(excludes)

        # A term is impossible if it requires one that the user left out, or two alternatives.
        available = {*space.forced, *space.free}
        possible = (t for t in available if self.requires[t] <= available and t not in excludes[t])
        self.all_models = ModelRange(frozenset(), frozenset(possible))
        for term in space.forced:
            self.all_models = self.with_term(self.all_models, term)
        self._free_terms = [term for term in space.free if term in self.all_models.free]

    def with_term(self, models: ModelRange, term: int) -> ModelRange:
        """Return those of the models that have a term."""
        required = self.requires[term]
        return ModelRange(models.fixed | required, models.free - (required | self.excludes[term]))

    def without_term(self, models: ModelRange, term: int) -> ModelRange:
        """Return those of the models that lack a term."""
        return ModelRange(models.fixed, models.free - self.required_by[term])

    def find_conflicts(self, terms: ModelTerms) -> list[int]:
        """Return those of the terms that exclude another of them."""
        if not self.has_alternatives:
            return []
        return [term for term in terms if not self.excludes[term].isdisjoint(terms)]

    def count_models(self, limit: int) -> int:
        """Return the number of legal models, or some number above `limit` if there are more.

        The terms are decided one at a time. Partial models that leave the same terms undecided have
        the same completions, so they are counted together.
        """
        counts = Counter({self.all_models.free: 1})  # by the set of undecided terms
        for term in self._free_terms:
            next_counts = Counter[ModelTerms]()
            for undecided, count in counts.items():
                if term in undecided:  # count the models without it, and then those with it
                    next_counts[undecided - self.required_by[term]] += count
                    undecided = undecided - (self.requires[term] | self.excludes[term])
                next_counts[undecided] += count
            counts = next_counts
            if counts.total() > limit:
                break
        return counts.total()
