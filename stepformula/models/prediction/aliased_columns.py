"""Predicting from a model that has aliased columns.

Such a model has many sets of coefficients, which agree on the fitted rows. They disagree on a new
row that falls in an empty cell or breaks a collinearity. The set of least norm, which `params`
shows, can be absurd there, because it depends on each column's zero and unit. So predictions leave
the aliased columns out, as R does: of the columns in a dependency, the one that comes last in the
formula gets a coefficient of 0.

Which column that is, and what its 0 means, would still depend on the coding. The choice is
therefore made in one *standard coding*, whatever the formula's contrasts:

- A factor has an indicator for each level that the fitted rows have, other than the reference.
- In an interaction, a number is measured from its mean, if the model has the margins for that.
  A margin that is absent because other terms span it counts as an aliased term, after all others.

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

# A new row keeps a dependency if it is off by less than this many standard deviations of the
# aliased column, plus this many times the rounding of the values involved.
_DEPARTURE = 1e-6
_ROUNDINGS = 20


class Aliasing:
    """The aliased columns of one model on one sample, and the coefficients that do without them.

    Attributes
    ----------
    pieces : list of Piece
        The model's blocks, with the constant first and main effects before interactions.
    columns : array
        The numbers of those blocks' columns in the design.
    """

    def __init__(self, sample: Sample, terms: Sequence[int]) -> None:
        design = sample.design
        blocks = blocks_with_margins(design, terms)
        self._sample = sample
        self._has_constant = design.formula.intercept or () in blocks
        self._blocks: list[Block] = sorted(dict.fromkeys([(), *blocks]), key=len)
        self.pieces = [design.block_product(block) for block in self._blocks]
        self.columns = concatenate_blocks(design.blocks[block] for block in self._blocks)

    def exists(self, rank: int) -> bool:
        """Whether a model of this rank has aliased columns, other than those of absent levels."""
        unused = 0 if self._has_constant else 1
        if rank >= len(self.columns) - unused:
            return False
        return rank < sum(map(self._sample.design.width_of, self._standard_pieces)) - unused

    def recoding(self, factor: Floats) -> Floats:
        """The map from a model's coefficients to those of `columns`, without the aliased columns.

        Parameters
        ----------
        factor : array
            The columns that the coefficients belong to, as a factor from the sample's reduction.

        Returns
        -------
        array of shape (len(columns), coefficients)
        """
        kept = self._centring()[:, self._dependencies.independent]
        kept_factor = self._reduction.uncentred(slice(-1)) @ kept
        return self._to_design[self.columns] @ kept @ regress_targets(kept_factor, factor)

    def undetermined(self, rows: Rows) -> Bools:
        """Whether each row breaks a dependency, so that the data does not fix its prediction."""
        design = self._sample.design
        _, aliased, directions = self._dependencies
        spreads = self._reduction.norms()[0][aliased] / abs(self._reduction.factor[0, 0])
        if design.formula.strata:
            # A column that is constant within strata is held by their baselines, whatever it is.
            in_baselines = self._is_constant[aliased] & (directions[:, 0] != 0)
            directions = directions[~in_baselines]
            spreads = spreads[~in_baselines]
        rounding = np.abs(directions) * _ROUNDINGS * self._reduction.stored_rounding[:-1]
        size = batch_size(directions.shape[1])
        pieces = with_average_levels(self._sample, self._standard_pieces, rows)
        found = []
        for columns, _ in rows.batches(design, pieces, size, response=False):
            allowed = _DEPARTURE * spreads[:, None] + rounding @ np.abs(columns)
            found.append((np.abs(directions @ columns) > allowed).any(axis=0))
        return np.concatenate(found)

    @cached_property
    def _standard_pieces(self) -> list[VariableProduct]:
        """The model's blocks, with each factor in the standard coding."""
        codings = self._sample.design.codings
        factors = {variable for block in self._blocks for variable in block if variable in codings}
        matrices = {v: _indicators(codings[v], levels_present(self._sample, v)) for v in factors}
        return [tuple((v, matrices.get(v)) for v in block) for block in self._blocks]

    @cached_property
    def _to_design(self) -> Floats:
        """T such that the design's columns, times T, are those of the standard coding."""
        return self._sample.design.recoding_matrix(self._standard_pieces)

    @cached_property
    def _reduction(self) -> Reduction:
        """The reduction of the columns in the standard coding."""
        return self._sample.reduction.recode_with_zeros(self._to_design)

    @cached_property
    def _dependencies(self) -> Dependencies:
        columns = np.arange(1, self._to_design.shape[1])
        return find_dependencies(self._reduction, self._has_constant, columns)

    @cached_property
    def _is_constant(self) -> Bools:
        """Whether each standard column is constant, within strata if there are any."""
        return self._reduction.norms()[0] == 0

    def _centring(self) -> Floats:
        """C such that the standard columns, times C, have the numbers in products centred.

        With m the mean of x, the column x:g becomes x:g - m g. If g is aliased and left out, its
        effect is then 0 at the mean of x, and not at whatever x = 0 happens to be.
        """
        design = self._sample.design
        ends = np.cumsum([0, *map(design.width_of, self._standard_pieces)])
        places = {block: slice(*ends[at : at + 2]) for at, block in enumerate(self._blocks)}
        means = self._reduction.column_means()
        centring = np.eye(ends[-1])
        for block, piece in zip(self._blocks, self._standard_pieces):
            numbers = [v for v in block if v not in design.codings and (v,) in places]
            margins = _margins(block, numbers)
            if not all(margin in places for margin in margins):
                continue
            for margin in margins:
                parts = [
                    np.eye(design.width_of((part,))) if v in margin else -means[None, places[v,]]
                    for v, part in zip(block, piece)
                ]
                centring[places[margin], places[block]] = kronecker_product(parts)
        # A column that is constant within strata must keep its coefficient of 0.
        constant = np.flatnonzero(self._is_constant[:-1])
        centring[constant] = np.eye(ends[-1])[constant]
        return centring


def absent_margins(design: Design, terms: Iterable[int]) -> list[int]:
    """The margins that hierarchy lets a model do without, because its other terms span them."""
    inside = set(terms)
    return sorted(reachable_terms(inside, design.term_columns.margins) - inside)


def blocks_with_margins(design: Design, terms: Iterable[int]) -> list[Block]:
    """The blocks of some terms in formula order, and then those of their absent margins."""
    inside = sorted(terms)
    spanning = (
        t for t in inside + absent_margins(design, inside) if design.term_columns.block_ranges[t]
    )
    return list(dict.fromkeys(block for term in spanning for block in design.term_blocks[term]))


def _indicators(coding: FactorCoding, present: Bools) -> Floats:
    """A factor's standard coding, as a matrix with a row for each level.

    The reference is that of treatment contrasts, or else the first level that is present.
    """
    matrix = coding.reduced
    if matrix.shape[1] != len(matrix) - 1:  # the user's own matrix, which spans less
        return matrix
    is_treatment = np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all()
    references = present & ~matrix.any(axis=1) & is_treatment
    if references.any() and present.all():
        return matrix
    reference = references.argmax() if references.any() else present.argmax()
    return np.eye(len(matrix))[:, present & (np.arange(len(matrix)) != reference)]


def _margins(block: Block, numbers: list[int]) -> list[Block]:
    """The blocks, other than the constant, that are left when some of these numbers are removed."""
    removals = (some for count in range(len(numbers)) for some in combinations(numbers, count + 1))
    margins = (tuple(v for v in block if v not in removed) for removed in removals)
    return [margin for margin in margins if margin]
