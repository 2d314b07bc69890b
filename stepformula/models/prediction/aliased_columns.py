"""Predicting from a model that has aliased columns.

Such a model has many sets of coefficients, which agree on the fitted rows. They disagree on a new
row that falls in an empty cell or breaks a collinearity. The set of least norm, which `params`
shows, can be absurd there, because it depends on each column's zero and unit. So predictions leave
the aliased columns out, as R does: of the columns in a dependency, the one that comes last in the
formula gets a coefficient of 0.

Which column that is, and what its 0 means, would still depend on the coding. The choice is
therefore made in one *standard coding*, whatever the formula's contrasts:

- A factor has an indicator for each level that the fitted rows have, other than the reference.
- In an interaction, a numeric variable is centred at its mean, if the model has the margins for
  that.
- A margin that is absent because other terms span it counts as an aliased term, after all others.

A *block* is a product of variables, such as x:g, with the columns that it gives. Its *margins* are
the blocks that remain when some of its variables are removed, here x and g. The dependencies are
found from the sample's *reduction*, a small matrix with the same cross-products as [1 | X | y].

`predict`, the folds, `validation=` and the bootstrap all predict by this rule.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.least_squares.aliasing import Dependencies, find_dependencies
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.least_squares.solution import regress_targets
from stepformula.data.rows import Rows, batch_size
from stepformula.data.sample import Sample
from stepformula.formula.design.blocks import Block
from stepformula.formula.design.contrasts import FactorCoding
from stepformula.formula.design.design import Design, VariableProduct, kronecker_product
from stepformula.formula.design.search_terms import concatenate_blocks
from stepformula.formula.formula import reachable_terms
from stepformula.models.prediction.unseen_levels import levels_present, with_average_levels

# A new row still obeys a dependency if it departs from it by no more than the sum of these two:
# so many standard deviations of the aliased column, and so many times the rounding of the values.
_ALLOWED_SDS = 1e-6
_ALLOWED_ROUNDINGS = 20


class Aliasing:
    """The aliased columns of one model on one sample, and the coefficients that do without them.

    Attributes
    ----------
    column_products
        The product of variables for each of the model's blocks and absent margins. The constant is
        first, and main effects come before interactions.
    columns
        The indices of those blocks' columns in the design.
    """

    def __init__(self, sample: Sample, terms: Sequence[int]) -> None:
        design = sample.design
        blocks = blocks_with_margins(design, terms)
        self._sample = sample
        self._has_constant = design.formula.intercept or () in blocks
        self._blocks: list[Block] = sorted(dict.fromkeys([(), *blocks]), key=len)
        self.column_products = [design.block_product(block) for block in self._blocks]
        self.columns = concatenate_blocks(design.blocks[block] for block in self._blocks)

    def has_aliased_columns(self, rank: int) -> bool:
        """Return whether a model of this rank has aliased columns.

        The columns of a level that no fitted row has do not count.
        """
        # The columns always include the constant, even if the model does not.
        n_unused = 0 if self._has_constant else 1
        if rank >= len(self.columns) - n_unused:
            return False
        n_standard_columns = sum(map(self._sample.design.width_of, self._standard_products))
        return rank < n_standard_columns - n_unused

    def recoding_matrix(self, reduced_columns: Floats) -> Floats:
        """Return the matrix that maps a model's coefficients to ones without the aliased columns.

        Both sets of coefficients give the same fitted values.

        Parameters
        ----------
        reduced_columns : shape (k, n_coefficients)
            The columns that the coefficients belong to, taken from the sample's reduction.

        Returns
        -------
        array of shape (len(columns), n_coefficients)
            Multiplied by the coefficients, it gives those of the design's `columns`.
        """
        # The columns that are kept, as combinations of the standard columns and of the design's.
        kept = self._centring_matrix()[:, self._dependencies.independent]
        kept_in_design = self._design_to_standard[self.columns] @ kept

        standard_columns = self._standard_reduction.uncentred(slice(-1))  # without the response
        return kept_in_design @ regress_targets(standard_columns @ kept, reduced_columns)

    def find_undetermined(self, rows: Rows) -> Bools:
        """Return whether each row breaks a dependency, so that its prediction is arbitrary.

        Each aliased column has a null direction d, such that d'x = 0 for every fitted row x. A new
        row breaks that dependency if its d'x is not 0, within a tolerance.
        """
        design = self._sample.design
        reduction = self._standard_reduction
        aliased = self._dependencies.aliased
        directions = self._dependencies.directions
        centred_norms, _ = reduction.norms()
        root_total_weight = abs(reduction.matrix[0, 0])
        aliased_sds = centred_norms[aliased] / root_total_weight
        if design.formula.strata:
            # In a Cox model, a column that is constant within strata is part of their baseline
            # hazards, so its dependency is not checked.
            in_baselines = self._is_constant[aliased] & (directions[:, 0] != 0)
            directions = directions[~in_baselines]
            aliased_sds = aliased_sds[~in_baselines]
        rounding = np.abs(directions) * _ALLOWED_ROUNDINGS * reduction.stored_rounding[:-1]

        size = batch_size(directions.shape[1])
        products = with_average_levels(self._sample, self._standard_products, rows)
        undetermined = []
        for columns, _ in rows.batches(design, products, size, response=False):
            tolerance = _ALLOWED_SDS * aliased_sds[:, None] + rounding @ np.abs(columns)
            undetermined.append((np.abs(directions @ columns) > tolerance).any(axis=0))
        return np.concatenate(undetermined)

    @cached_property
    def _standard_products(self) -> list[VariableProduct]:
        """The product of variables for each block, with every factor in the standard coding."""
        codings = self._sample.design.codings
        factors = {variable for block in self._blocks for variable in block if variable in codings}
        contrasts = {
            variable: _standard_contrasts(codings[variable], levels_present(self._sample, variable))
            for variable in factors
        }
        return [
            tuple((variable, contrasts.get(variable)) for variable in block)
            for block in self._blocks
        ]

    @cached_property
    def _design_to_standard(self) -> Floats:
        """The matrix T such that the design's columns times T are those of the standard coding."""
        return self._sample.design.recoding_matrix(self._standard_products)

    @cached_property
    def _standard_reduction(self) -> Reduction:
        """The reduction of the columns in the standard coding."""
        return self._sample.reduction.recode_with_zeros(self._design_to_standard)

    @cached_property
    def _dependencies(self) -> Dependencies:
        """The standard columns, divided into independent ones and aliased ones."""
        columns = np.arange(1, self._design_to_standard.shape[1])
        return find_dependencies(self._standard_reduction, self._has_constant, columns)

    @cached_property
    def _is_constant(self) -> Bools:
        """Whether each standard column is constant, within strata if there are any."""
        centred_norms, _ = self._standard_reduction.norms()
        return centred_norms == 0

    def _centring_matrix(self) -> Floats:
        """Return C such that the standard columns times C have centred variables in interactions.

        With m the mean of x, the column x:g becomes x:g - m g. If g is aliased and left out, its
        effect is then 0 at the mean of x, and not at whatever x = 0 happens to be. A block is
        centred only if the model has all the margins that this needs.
        """
        design = self._sample.design
        edges = np.cumsum([0, *map(design.width_of, self._standard_products)])
        n_columns = edges[-1]
        columns_of = {block: slice(edges[i], edges[i + 1]) for i, block in enumerate(self._blocks)}
        means = self._standard_reduction.column_means()

        centring = np.eye(n_columns)
        for block, product in zip(self._blocks, self._standard_products):
            centrable = [  # the numeric variables that have a main effect
                variable
                for variable in block
                if variable not in design.codings and (variable,) in columns_of
            ]
            margins = _margins_without(block, centrable)
            if not all(margin in columns_of for margin in margins):
                continue
            # When the centred product is multiplied out, a margin's multiplier is the product of
            # -mean over the variables that the margin lacks.
            for margin in margins:
                multipliers = []
                for variable, contrasts in product:
                    if variable in margin:
                        width = design.width_of(((variable, contrasts),))
                        multipliers.append(np.eye(width))
                    else:
                        main_effect = (variable,)
                        multipliers.append(-means[None, columns_of[main_effect]])
                centring[columns_of[margin], columns_of[block]] = kronecker_product(multipliers)

        # A column that is constant within strata must keep its coefficient of 0.
        constant = np.flatnonzero(self._is_constant[:-1])
        centring[constant] = np.eye(n_columns)[constant]
        return centring


def absent_margins(design: Design, terms: Iterable[int]) -> list[int]:
    """Return the terms that are margins of a model's terms but are not in the model.

    A search usually keeps x and g in any model that has x:g, but it lets a model do without a
    margin that its other terms span.
    """
    in_model = set(terms)
    return sorted(reachable_terms(in_model, design.term_columns.margins) - in_model)


def blocks_with_margins(design: Design, terms: Iterable[int]) -> list[Block]:
    """Return the blocks of some terms in formula order, and then those of their absent margins."""
    in_model = sorted(terms)
    with_margins = in_model + absent_margins(design, in_model)
    with_columns = [term for term in with_margins if design.term_columns.block_ranges[term]]
    return list(dict.fromkeys(block for term in with_columns for block in design.term_blocks[term]))


def _standard_contrasts(coding: FactorCoding, is_present: Bools) -> Floats:
    """Return a factor's contrast matrix in the standard coding, with a row for each level.

    It has an indicator for each present level but the reference. The reference is that of the
    formula's treatment contrasts if it is present, and otherwise the first present level.
    """
    contrasts = coding.reduced
    n_levels = len(contrasts)
    if contrasts.shape[1] != n_levels - 1:  # the user's own matrix, which spans less
        return contrasts

    reference = coding.reference_position
    if coding.is_treatment and is_present.all():
        return contrasts
    if not is_present[reference]:
        reference = int(is_present.argmax())
    return np.eye(n_levels)[:, is_present & (np.arange(n_levels) != reference)]


def _margins_without(block: Block, removable: list[int]) -> list[Block]:
    """Return each block but the constant that remains if some of these variables are removed."""
    margins = []
    for n_removed in range(1, len(removable) + 1):
        for removed in combinations(removable, n_removed):
            margin = tuple(variable for variable in block if variable not in removed)
            if margin:
                margins.append(margin)
    return margins
