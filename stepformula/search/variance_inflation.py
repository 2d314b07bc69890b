"""The variance inflation factor (VIF) of each term of a model, and the limit on it.

`vif()` reports these factors, and the options `max_vif` and `tolerance` bound the same ones. A term
with several columns has the generalised VIF of Fox and Monette (1992). With R the correlation
matrix of the model's columns, that is

    det(R[term]) det(R[others]) / det(R),

which is 1 / (1 - R²) for one column. `InflationFactors` does the arithmetic. This module decides
which columns belong to each term, and which *moves* (additions or removals) would break the limit.
That limit is held as a tolerance, which is 1 / `max_vif`.
"""

from collections.abc import Iterable

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import FitStatus, MoveScores
from stepformula.core.statistics.variance_inflation import InflationFactors, log_determinant
from stepformula.data.sample import Sample
from stepformula.formula.design.search_terms import concatenate_blocks
from stepformula.search.legal_moves import TermSet

# Ranges of columns of the design. A term's columns are made of such blocks, which terms may share.
Blocks = tuple[range, ...]


class TermInflation:
    """Computes the variance inflation factors of the terms of any model of one sample."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._scope = sample.term_columns
        self._variables = [frozenset(term) for term in sample.design.formula.terms]
        # The results of `_independent_columns`, by its two arguments.
        self._cached_columns: dict[tuple[Blocks, Blocks], Ints] = {}

    def vifs(self, terms: Iterable[int]) -> dict[int, float]:
        """Return the VIF of each term in the model of these terms.

        A VIF is infinite if the term has no rank, or if the other terms span some combination of
        its columns.
        """
        standardised = self._sample.standardised
        columns_of = self._columns_by_term(terms)
        vifs = dict.fromkeys(columns_of, np.inf)
        columns_of = {term: columns for term, columns in columns_of.items() if len(columns)}

        all_columns = _concatenate(columns_of.values())
        rank = len(standardised.independent_columns(all_columns))
        if rank == len(all_columns):
            return vifs | dict(zip(columns_of, self._inflation(columns_of).factors.tolist()))

        # R is singular. A term whose columns all add rank to the other terms still has a finite
        # VIF, with a basis of the other terms' columns in place of those columns.
        for term, columns in columns_of.items():
            others = standardised.independent_columns(np.setdiff1d(all_columns, columns))
            if len(columns) + len(others) == rank:
                log_det_term = log_determinant(standardised.matrix(columns))
                log_det_others = log_determinant(standardised.matrix(others))
                log_det_all = log_determinant(standardised.matrix(np.append(columns, others)))
                vifs[term] = float(np.exp(log_det_term + log_det_others - log_det_all))
        return vifs

    def terms_over_limit(self, terms: Iterable[int]) -> list[int]:
        """Return terms whose VIF breaks the sample's limit in the model of these terms.

        The list is empty only if the model keeps the limit. To save time there is no test of rank,
        so if columns are linearly dependent the list may name any of the terms.
        """
        columns_of = self._columns_by_term(terms)
        without_rank = [term for term, columns in columns_of.items() if not len(columns)]
        if without_rank:
            return without_rank
        over_limit = self._is_over_limit(self._inflation(columns_of).factors)
        return [term for term, is_over in zip(columns_of, over_limit) if is_over]

    def mark_moves_over_limit(
        self, term_set: TermSet, terms: Ints, adding: bool, scores: MoveScores
    ) -> None:
        """Mark in `scores.status` the moves of these terms that would break the limit.

        The status is TOLERANCE if an entering term's own VIF would be too large, and INFLATION if
        only another term's would. If every term is one column, the moves were marked already when
        they were scored, by the two tests of Clarke (1981).
        """
        if not self._sample.tolerance or self._sample.one_column_terms:
            return
        if adding:
            self._mark_additions(term_set, terms, scores)
        else:
            self._mark_removals(term_set, terms, scores)

    def _mark_additions(self, term_set: TermSet, terms: Ints, scores: MoveScores) -> None:
        """Mark the additions of these terms that would break the limit.

        Additions of a single column are checked all at once, by updating the VIFs of the
        current model. Each of the others needs the VIFs of its own model.
        """
        model_terms = term_set.terms
        adds_rank = scores.df > 0
        moves_alone = np.array(
            [len(term_set.moving_with(term)) == 1 for term in terms.tolist()], bool
        )
        has_one_column = self._scope.single_column[terms] >= 0  # it is -1 for any other term
        is_one_column = adds_rank & moves_alone & has_one_column

        unchecked = adds_rank
        if is_one_column.any() and not self.terms_over_limit(model_terms):
            positions = np.flatnonzero(is_one_column)
            columns = self._scope.single_column[terms[positions]]
            inflation = self._inflation(self._columns_by_term(model_terms))
            entering_vif, largest_other_vif = inflation.after_adding(
                self._sample.standardised.matrix(columns)
            )
            scores.status[positions[self._is_over_limit(largest_other_vif)]] = FitStatus.INFLATION
            scores.status[positions[self._is_over_limit(entering_vif)]] = FitStatus.TOLERANCE
            unchecked = adds_rank & ~is_one_column

        for position in np.flatnonzero(unchecked).tolist():
            entering = term_set.moving_with(terms.item(position))
            over_limit = set(self.terms_over_limit([*model_terms, *entering]))
            if over_limit.intersection(entering):
                scores.status[position] = FitStatus.TOLERANCE
            elif over_limit:
                scores.status[position] = FitStatus.INFLATION

    def _mark_removals(self, term_set: TermSet, terms: Ints, scores: MoveScores) -> None:
        """Mark the removals of these terms that would break the limit.

        A removal can raise a VIF only if it hands columns over to a term that stays. If `x` leaves,
        for example, `x:g` gains a slope for the first level of g. Only such removals are checked.
        """
        model_terms = term_set.terms
        blocks_of = self._blocks_by_term(model_terms)
        for position, term in enumerate(terms.tolist()):
            leaving = term_set.moving_with(term)
            n_columns = sum(len(block) for member in leaving for block in blocks_of[member])
            hands_over_columns = n_columns > len(term_set.columns_to_toggle(term))
            if hands_over_columns and self.terms_over_limit(set(model_terms) - set(leaving)):
                scores.status[position] = FitStatus.INFLATION

    def _is_over_limit(self, vifs: Floats) -> Bools:
        """Return whether each VIF is above 1 / tolerance, or is NaN."""
        return ~(vifs * (self._sample.tolerance or 0.0) <= 1)

    def _inflation(self, columns_of: dict[int, Ints]) -> InflationFactors:
        """Return the VIFs of a model, given each of its terms' columns."""
        matrix = self._sample.standardised.matrix(_concatenate(columns_of.values()))
        return InflationFactors(matrix, [len(columns) for columns in columns_of.values()])

    def _blocks_by_term(self, terms: Iterable[int]) -> dict[int, Blocks]:
        """Return the blocks of columns that belong to each term in the model of these terms.

        A block that terms share belongs to the one of lowest order, as in patsy's coding.
        """
        assigned: set[range] = set()
        blocks_of = {}
        for term in sorted(terms, key=lambda term: (len(self._variables[term]), term)):
            blocks = self._scope.block_ranges[term]
            blocks_of[term] = tuple(block for block in blocks if block not in assigned)
            assigned.update(blocks)
        return blocks_of

    def _columns_by_term(self, terms: Iterable[int]) -> dict[int, Ints]:
        """Return the linearly independent columns of each term in the model of these terms.

        An interaction such as `a:b` loses any columns that its margins, `a` and `b`, span. That
        happens where a cell is empty.
        """
        blocks_of = self._blocks_by_term(terms)
        columns_of = {}
        for term, blocks in blocks_of.items():
            variables = self._variables[term]
            margin_blocks: Blocks = ()
            if len(variables) > 1 and not self._sample.full_rank:
                margins = [other for other in blocks_of if self._variables[other] < variables]
                margin_blocks = tuple(block for margin in margins for block in blocks_of[margin])
            columns_of[term] = self._independent_columns(blocks, margin_blocks)
        return columns_of

    def _independent_columns(self, blocks: Blocks, margin_blocks: Blocks) -> Ints:
        """Return the columns of `blocks` that add rank to `margin_blocks` and to one another."""
        key = (blocks, margin_blocks)
        if key not in self._cached_columns:
            columns = concatenate_blocks([*margin_blocks, *blocks])
            basis = self._sample.standardised.independent_columns(columns)
            self._cached_columns[key] = np.intersect1d(basis, concatenate_blocks(blocks))
        return self._cached_columns[key]


def _concatenate(columns: Iterable[Ints]) -> Ints:
    """Return arrays of column numbers joined in one, which is empty if there are none."""
    return np.concatenate([np.empty(0, np.intp), *columns])
