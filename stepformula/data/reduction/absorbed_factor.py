"""Absorbing a forced factor of many levels, so that its indicator columns are never formed.

A factor such as `force(C(firm))` may have thousands of columns, and is in every model. By the
theorem of Frisch, Waugh and Lovell, the other columns keep their coefficients and residuals if
the factor is left out and they and the response are demeaned within its levels. This is the
"within" estimator of fixed effects.

Let Z be the other columns with the response, and let level g have the total weight w_g and the
mean row m_g. The weighted cross-products split into two parts, as in an analysis of variance:

    Z'WZ = R'R + sum over g of w_g m_g' m_g

where R is the triangle of a QR decomposition of the demeaned Z. An `Absorption` holds w, m and R.
The search needs little more than R, and the factor's own coefficients follow from m.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, cast

import numpy as np

from stepformula.core.arrays import Floats, Ints, column_norms, qr_triangle
from stepformula.core.least_squares.absorbed_factor import AbsorbingEngine
from stepformula.core.least_squares.reduction import Reduction, householder_triangle
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.data.reduction.group_means import GroupMeans
from stepformula.data.reduction.precision import find_stored_rounding
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.data.rows import Rows, batch_size
from stepformula.formula.design.blocks import Block
from stepformula.formula.design.design import Design


@dataclass
class Absorption:
    """The data as the means at each level of a factor, and the cross-products about those means.

    A `Sample` usually holds a `Reduction`, a matrix with the same cross-products as [1 | X | y].
    An absorption takes its place, although it is no subclass of it, in two ways:

    - It has its own `nobs`, `log_weights`, `rounding`, `column_means`, `norms` and
      `total_sums_of_squares`. These are cheap, and are all that an ordinary search asks for.
    - Any other attribute, such as `matrix`, is passed on by `__getattr__` to
      `full_reduction`, the true reduction of all columns. That is built on first use, at the cost
      in time and memory that absorbing avoids. So code that does not know of absorption is right,
      but slow.

    Attributes
    ----------
    design
        The design of all columns, including those of the absorbed factor.
    term
        The term that is the absorbed factor.
    level_weights : shape (n_levels,)
        w, the total weight of the rows at each level.
    level_means : shape (n_levels, n_other_columns)
        m, the weighted means at each level of the other columns: the constant, the predictors that
        are not absorbed, and the response.
    within_triangle : shape (n_other_columns - 1, n_other_columns)
        R, whose cross-products are those within the levels. The constant's column is zero.
    nobs, log_weights
        The number of observations, and the sum of the logarithms of their precision weights.
    rounding
        The relative error of each column of [1 | X | y], or None if all have double precision.
    rows
        The rows, from which `full_reduction` is built if they are still there.
    """

    design: Design
    term: int
    level_weights: Floats
    level_means: Floats
    within_triangle: Floats
    nobs: float
    log_weights: float
    rounding: Floats | None
    rows: Rows | None = field(default=None, repr=False)

    # The columns

    @property
    def variable(self) -> int:
        """The index of the absorbed factor among the formula's variables."""
        return self.design.formula.terms[self.term][0]

    @property
    def _contrast_columns(self) -> range:
        """The columns of [1 | X | y] that indicate the factor's levels other than the reference."""
        return self.design.blocks[(self.variable,)]

    @cached_property
    def other_columns(self) -> Ints:
        """The columns of [1 | X | y] that are not absorbed: all but the factor's contrasts."""
        return np.delete(np.arange(self.design.width + 1), self._contrast_columns)

    def _without_reference(self, by_level: Floats) -> Floats:
        """Return a value for each contrast column, given a value for each level."""
        return np.delete(by_level, self.design.codings[self.variable].reference or 0)

    # Standing in for a `Reduction`

    def as_reduction(self) -> Reduction:
        """Return this same object, typed as the `Reduction` whose place it takes."""
        return cast(Reduction, self)

    def column_means(self) -> Floats:
        """Return the weighted mean of every column of [1 | X | y]."""
        level_shares = self.level_weights / self.level_weights.sum()
        means = np.empty(self.design.width + 1)
        means[self.other_columns] = level_shares @ self.level_means
        means[self._contrast_columns] = self._without_reference(level_shares)
        return means

    def norms(self) -> tuple[Floats, Floats]:
        """Return the norm of every column of [1 | X | y] about its mean, and about zero."""
        total_weight = self.level_weights.sum()
        centred = np.empty(self.design.width + 1)
        uncentred = np.empty(self.design.width + 1)

        # The sum of squares of an indicator is the weight of its level.
        weights = self._without_reference(self.level_weights)
        centred[self._contrast_columns] = np.sqrt(weights * (1 - weights / total_weight))
        uncentred[self._contrast_columns] = np.sqrt(weights)

        centred[self.other_columns] = self._norms_about(
            self.level_weights @ self.level_means / total_weight
        )
        uncentred[self.other_columns] = self._norms_about(0.0)
        return centred, uncentred

    def _norms_about(self, centre: Floats | float) -> Floats:
        """Return the norms about `centre` of the columns that are not absorbed."""
        between = np.sqrt(self.level_weights)[:, None] * (self.level_means - centre)
        return column_norms(np.vstack([self.within_triangle, between]))

    def total_sums_of_squares(self) -> tuple[float, float]:
        """Return the response's sums of squares about its mean and about zero."""
        centred, uncentred = self.norms()
        return float(centred[-1]) ** 2, float(uncentred[-1]) ** 2

    @cached_property
    def full_reduction(self) -> Reduction:
        """The true reduction of all the design's columns, which is as wide as the factor."""
        if self.rows is not None:
            return reduce_rows(self.design, self.rows, "auto", progress=None)

        # Without the rows, stack the two parts of the formula at the top of this module.
        origin = np.append(0.0, self.column_means()[1:])
        between = np.zeros((len(self.level_weights), len(origin)))
        between[:, self.other_columns] = self.level_means
        between[:, self._contrast_columns] = self.design.codings[self.variable].reduced
        between = np.sqrt(self.level_weights)[:, None] * (between - origin)
        within = np.zeros((len(self.within_triangle), len(origin)))
        within[:, self.other_columns] = self.within_triangle

        triangle = qr_triangle(np.vstack([between, within]))
        return Reduction(triangle, origin, self.nobs, self.log_weights, rounding=self.rounding)

    def __getattr__(self, name: str) -> Any:
        """Take an attribute that this class lacks from the true reduction, building it if need be.

        Three kinds of name are not passed on, and get Python's ordinary lookup and error:

        - one with an underscore, such as those that `copy` and `pickle` probe for;
        - one of this class's own properties, which comes here only if it raised AttributeError;
        - any name while the object has no fields yet, as during unpickling.
        """
        if name.startswith("_") or hasattr(type(self), name) or "design" not in vars(self):
            return object.__getattribute__(self, name)
        return getattr(self.full_reduction, name)

    # Searching and predicting

    @cached_property
    def standardised(self) -> StandardisedReduction:
        """The demeaned columns on a common scale, with zeros for the factor's own columns.

        A column's rounding error is judged by its norm about zero, which demeaning has shrunk. So
        each column is given back its size, as an origin equal to its root mean square. A column
        that is constant within levels up to rounding is then treated as zero.
        """
        root_total_weight = np.sqrt(self.level_weights.sum())
        matrix = np.zeros((len(self.within_triangle) + 1, self.design.width + 1), order="F")
        matrix[0, 0] = root_total_weight  # the first row and column are those of the constant
        matrix[1:, self.other_columns] = self.within_triangle

        _, uncentred_norms = self.norms()
        origin = np.append(0.0, uncentred_norms[1:] / root_total_weight)
        demeaned = Reduction(matrix, origin, self.nobs, rounding=self.rounding)
        return StandardisedReduction(demeaned, intercept=True, kind="qr")

    def engine(self) -> AbsorbingEngine:
        """Return a least-squares fit of the factor alone, to which a search can add columns."""
        with np.errstate(all="ignore"):
            centred_norms, _ = self.norms()
            total_over_within = (centred_norms / self.standardised.norms) ** 2
        factor_columns = self.design.term_columns.columns([self.term])
        return AbsorbingEngine(
            self.standardised, factor_columns, len(self.level_weights), total_over_within
        )

    def determines(self, blocks: list[Block], rows: Rows) -> bool:
        """Return whether the factor's level determines some columns, in the fit and in new rows.

        That is so if the columns were constant within each level, as a firm's industry is, and
        every one of the new `rows` has the same values as its level had. Each of the `blocks` is a
        tuple of variables, and stands for the columns of their product.
        """
        design = self.design
        for variable in {self.variable, *chain(*blocks)}.intersection(design.codings):
            codes = rows.select_used(rows.values[variable])
            if codes.max() >= len(design.codings[variable].levels):
                return False  # a level that the fit never saw

        columns = [column for block in blocks for column in design.blocks[block]]
        positions = np.searchsorted(self.other_columns, columns)
        level_of_row = rows.select_used(rows.values[self.variable])
        expected = self.level_means[:, positions][level_of_row]
        actual = rows.matrix(design, [design.block_product(block) for block in blocks]).T
        varies_within_levels = self.within_triangle[:, positions].any()
        return not varies_within_levels and np.array_equal(actual, expected)


def find_absorbable_term(design: Design) -> int | None:
    """Return the term to absorb, or None if there is none.

    It must be a forced factor of many levels under treatment contrasts, and be in no interaction.
    Of several such terms, the one with the most levels is chosen.
    """
    formula = design.formula
    n_levels = {}
    for term in formula.forced:
        variable, *other_variables = formula.terms[term]
        coding = design.codings.get(variable)
        # A coding has a `reference` only if it is a treatment coding of many levels.
        if coding is None or coding.reference is None or other_variables:
            continue
        n_terms = sum(variable in formula.terms[other] for other in formula.usable_terms)
        if n_terms == 1:
            n_levels[term] = len(coding.levels)
    return max(n_levels, key=n_levels.__getitem__, default=None)


def absorb(design: Design, rows: Rows, term: int) -> Absorption:
    """Absorb a factor's term in two passes over the rows: one for the means m, and one for R."""
    (variable,) = design.formula.terms[term]
    products = [design.block_product(block) for block in design.blocks if block != (variable,)]
    levels = GroupMeans(design, rows, products, groups=rows.select_used(rows.values[variable]))

    batches = rows.batches(design, products, batch_size(levels.means.shape[1]))
    triangle, _ = householder_triangle(levels.centre_batches(batches, about_zero=True))
    totals = rows.weight_totals()
    return Absorption(
        design=design,
        term=term,
        level_weights=levels.weights,
        level_means=levels.means,
        within_triangle=triangle[1:],  # the first row is that of the constant
        nobs=totals.nobs,
        log_weights=totals.log_weights,
        rounding=find_stored_rounding(design, rows),
        rows=rows,
    )
