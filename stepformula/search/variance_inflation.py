"""The variance inflation factor of each term of a model, and the limit on it.

`vif()` reports these factors, and the options `max_vif` and `tolerance` bound the same ones.
"""

from collections.abc import Iterable

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus, MoveScores
from stepformula.core.statistics.variance_inflation import InflationFactors, log_determinant
from stepformula.data.sample import Sample
from stepformula.formula.design.search_terms import concatenate_blocks
from stepformula.search.legal_moves import TermSet


class TermInflation:
    """Works out the factors of any model of one sample."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._scope = sample.term_columns
        self._variables = [frozenset(term) for term in sample.design.formula.terms]
        self._bases: dict[tuple[tuple[range, ...], tuple[range, ...]], Ints] = {}

    def factors(self, terms: Iterable[int]) -> dict[int, float]:
        """Each term's factor; infinite if it has no rank, or shares a direction with the others."""
        standardised = self._sample.standardised
        columns = self._own_columns(terms)
        factors = dict.fromkeys(columns, np.inf)
        columns = {term: own for term, own in columns.items() if len(own)}
        every = _side_by_side(columns.values())
        rank = len(standardised.independent_columns(every))
        if rank == len(every):
            return factors | dict(zip(columns, self._inflation(columns).factors.tolist()))
        for term, own in columns.items():
            others = standardised.independent_columns(np.setdiff1d(every, own))
            if len(own) + len(others) == rank:
                apart = sum(log_determinant(standardised.matrix(part)) for part in (own, others))
                together = log_determinant(standardised.matrix(np.append(own, others)))
                factors[term] = float(np.exp(apart - together))
        return factors

    def inflated(self, terms: Iterable[int]) -> list[int]:
        """Terms that break the sample's limit in this model; none only if the model keeps it.

        This makes no test of rank, so of dependent columns it may blame any.
        """
        columns = self._own_columns(terms)
        if empty := [term for term, own in columns.items() if not len(own)]:
            return empty
        factors = self._inflation(columns).factors
        return [term for term, over in zip(columns, self._over_limit(factors)) if over]

    def note_moves(self, model: TermSet, terms: Ints, adding: bool, scores: MoveScores) -> None:
        """Mark in `scores.note` those moves of these terms that would break the limit.

        If every term is one column, the engine has done so already, by Clarke's two tests.
        """
        if not self._sample.tolerance or self._sample.one_column_terms:
            return
        if adding:
            self._note_additions(model, terms, scores)
        else:
            self._note_removals(model, terms, scores)

    def _note_additions(self, model: TermSet, terms: Ints, scores: MoveScores) -> None:
        inside = model.terms
        columns = self._own_columns(inside)
        alone = np.array([len(model.moved(term)) == 1 for term in terms.tolist()], bool)
        simple = (scores.df > 0) & alone & (self._scope.single_column[terms] >= 0)
        if simple.any() and not self.inflated(inside):
            candidates = self._sample.standardised.matrix(self._scope.single_column[terms[simple]])
            own, others = self._inflation(columns).after_adding(candidates)
            positions = np.flatnonzero(simple)
            scores.status[positions[self._over_limit(others)]] = FitStatus.INFLATION
            scores.status[positions[self._over_limit(own)]] = FitStatus.TOLERANCE
        else:
            simple[:] = False
        for position in np.flatnonzero((scores.df > 0) & ~simple).tolist():
            entering = model.moved(terms.item(position))
            if inflated := set(self.inflated([*inside, *entering])):
                own_fault = inflated.intersection(entering)
                scores.status[position] = FitStatus.TOLERANCE if own_fault else FitStatus.INFLATION

    def _note_removals(self, model: TermSet, terms: Ints, scores: MoveScores) -> None:
        """A removal can raise a factor only by handing columns over, as `x` does to `x:g`."""
        inside = model.terms
        blocks = self._own_blocks(inside)
        for position, term in enumerate(terms.tolist()):
            leaving = model.moved(term)
            owned = sum(len(block) for member in leaving for block in blocks[member])
            if owned > len(model.columns(term)) and self.inflated(set(inside) - set(leaving)):
                scores.status[position] = FitStatus.INFLATION

    def _over_limit(self, factors: Floats) -> Floats:
        return ~(factors * (self._sample.tolerance or 0.0) <= 1)

    def _inflation(self, columns: dict[int, Ints]) -> InflationFactors:
        matrix = self._sample.standardised.matrix(_side_by_side(columns.values()))
        return InflationFactors(matrix, [len(own) for own in columns.values()])

    def _own_blocks(self, terms: Iterable[int]) -> dict[int, tuple[range, ...]]:
        """A block that terms share belongs to the one of lowest order, as in patsy's coding."""
        taken: set[range] = set()
        blocks = {}
        for term in sorted(terms, key=lambda term: (len(self._variables[term]), term)):
            blocks[term] = tuple(
                block for block in self._scope.block_ranges[term] if block not in taken
            )
            taken.update(blocks[term])
        return blocks

    def _own_columns(self, terms: Iterable[int]) -> dict[int, Ints]:
        """Each term's independent columns.

        An interaction loses those that its margins span, as they do where a cell is empty.
        """
        blocks = self._own_blocks(terms)
        columns = {}
        for term, own in blocks.items():
            of_margins: tuple[range, ...] = ()
            if len(self._variables[term]) > 1 and not self._sample.full_rank:
                margins = [t for t in blocks if self._variables[t] < self._variables[term]]
                of_margins = tuple(block for margin in margins for block in blocks[margin])
            if (own, of_margins) not in self._bases:
                basis = self._sample.standardised.independent_columns(
                    concatenate_blocks([*of_margins, *own])
                )
                self._bases[own, of_margins] = np.intersect1d(basis, concatenate_blocks(own))
            columns[term] = self._bases[own, of_margins]
        return columns


def _side_by_side(columns: Iterable[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.intp), *columns])
