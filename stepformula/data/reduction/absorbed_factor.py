"""A forced factor of many levels, taken out of the data so that its columns are never formed."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats, Ints, column_norms, qr_triangle
from stepformula.core.least_squares.absorbed_factor import AbsorbingEngine
from stepformula.core.least_squares.reduction import Reduction, householder_factor
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.data.reduction.group_means import GroupMeans
from stepformula.data.reduction.precision import stored_rounding
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.data.rows import Rows, batch_size
from stepformula.formula.design.blocks import Block
from stepformula.formula.design.design import Design


@dataclass
class Absorption:
    """The other columns and the response, as their means by level and a factor of the rest.

    It stands in for the design's `Reduction`. The search and the coefficients need no more than
    it holds. Whatever asks for more is passed on to that reduction, which is then made.
    """

    design: Design
    term: int
    sizes: Floats  # the weight of each level
    means: Floats  # by level and kept column
    within: Floats  # a factor of the kept columns, demeaned
    nobs: float
    log_weights: float
    rounding: Floats | None
    rows: Rows | None = field(default=None, repr=False)

    @property
    def variable(self) -> int:
        return self.design.formula.terms[self.term][0]

    @cached_property
    def absorbed(self) -> Ints:
        """The columns of the factor's term."""
        return self.design.term_columns.columns([self.term])

    @cached_property
    def kept(self) -> Ints:
        """The columns of [1 | X | y] other than the factor's contrasts."""
        return np.delete(np.arange(self.design.width + 1), self.design.blocks[self.variable,])

    def column_means(self) -> Floats:
        """Every column's weighted mean."""
        shares = self.sizes / self.sizes.sum()
        means = np.empty(self.design.width + 1)
        means[self.kept] = shares @ self.means
        means[self.design.blocks[self.variable,]] = np.delete(
            shares, self.design.codings[self.variable].reference or 0
        )
        return means

    def norms(self) -> tuple[Floats, Floats]:
        """Every column's norm about its mean and about zero."""
        total, roots = self.sizes.sum(), np.sqrt(self.sizes)[:, None]
        own = np.delete(self.sizes, self.design.codings[self.variable].reference or 0)
        norms = np.empty((2, self.design.width + 1))
        norms[:, self.design.blocks[self.variable,]] = np.sqrt([own * (1 - own / total), own])
        for row, centre in zip(norms, (self.sizes @ self.means / total, 0.0)):
            row[self.kept] = column_norms(np.vstack([self.within, roots * (self.means - centre)]))
        return norms[0], norms[1]

    def total_sums_of_squares(self) -> tuple[float, float]:
        """The response's sums of squares about its mean and about zero."""
        centred, raw = self.norms()
        return float(centred[-1]) ** 2, float(raw[-1]) ** 2

    @cached_property
    def standardised(self) -> StandardisedReduction:
        """The demeaned columns, at an origin that gives them the rounding of the raw ones."""
        factor = np.zeros((len(self.within) + 1, self.design.width + 1), order="F")
        factor[0, 0], factor[1:, self.kept] = np.sqrt(self.sizes.sum()), self.within
        origin = np.append(0.0, self.norms()[1][1:] / factor[0, 0])
        return StandardisedReduction(
            Reduction(factor, origin, self.nobs, rounding=self.rounding), True, "qr"
        )

    def engine(self) -> AbsorbingEngine:
        """A new engine, at the model of the factor alone."""
        with np.errstate(all="ignore"):
            between = (self.norms()[0] / self.standardised.norms) ** 2
        return AbsorbingEngine(self.standardised, self.absorbed, len(self.sizes), between)

    def determines(self, blocks: list[Block], rows: Rows) -> bool:
        """Whether some blocks are constant within levels, and have the same values in new rows."""
        design = self.design
        for variable in {self.variable, *chain(*blocks)}.intersection(design.codings):
            if rows.used(rows.values[variable]).max() >= len(design.codings[variable].levels):
                return False  # a level that the fit never saw
        columns = [column for block in blocks for column in design.blocks[block]]
        places = np.searchsorted(self.kept, columns)
        expected = self.means[:, places][rows.used(rows.values[self.variable])]
        found = rows.matrix(design, [design.block_product(block) for block in blocks]).T
        return not self.within[:, places].any() and np.array_equal(found, expected)

    @cached_property
    def whole(self) -> Reduction:
        """The reduction of all the design's columns."""
        if self.rows is not None:
            return reduce_rows(self.design, self.rows, "auto", None)
        # The cross-products are those within the levels, plus those of the levels' means.
        origin = np.append(0.0, self.column_means()[1:])
        between = np.zeros((len(self.sizes), len(origin)))
        between[:, self.kept] = self.means
        between[:, self.design.blocks[self.variable,]] = self.design.codings[self.variable].reduced
        between = np.sqrt(self.sizes)[:, None] * (between - origin)
        within = np.zeros((len(self.within), len(origin)))
        within[:, self.kept] = self.within
        factor = qr_triangle(np.vstack([between, within]))
        return Reduction(factor, origin, self.nobs, self.log_weights, rounding=self.rounding)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name) or "design" not in vars(self):
            return object.__getattribute__(self, name)
        return getattr(self.whole, name)


def absorbable(design: Design) -> int | None:
    """The forced term of most levels that is one factor, in no other term, if it has many."""
    formula, sizes = design.formula, {}
    for term in formula.forced:
        variable, *others = formula.terms[term]
        coding = design.codings.get(variable)
        if coding is None or coding.reference is None or others:
            continue
        if sum(variable in formula.terms[at] for at in formula.usable_terms) == 1:
            sizes[term] = len(coding.levels)
    return max(sizes, key=sizes.__getitem__, default=None)


def absorb(design: Design, rows: Rows, term: int) -> Absorption:
    """Two passes over the rows: one for the means by level, and one for what they leave."""
    (variable,) = design.formula.terms[term]
    pieces = [design.block_product(block) for block in design.blocks if block != (variable,)]
    groups = GroupMeans(design, rows, pieces, rows.used(rows.values[variable]))
    batches = rows.batches(design, pieces, batch_size(groups.means.shape[1]))
    within = householder_factor(groups.centred(batches, about_zero=True))[0][1:]
    totals, rounding = rows.totals(), stored_rounding(design, rows)
    return Absorption(design, term, groups.sizes, groups.means, within, *totals, rounding, rows)
