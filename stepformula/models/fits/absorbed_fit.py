"""The fit of a linear model that has an absorbed factor.

A forced factor of many levels is absorbed: the other columns and the response are centred within
its levels, and its own columns are never formed. Regressing the centred response on the centred
columns gives the slopes b. Level g then has the intercept

    a[g] = mean(y) - mean(x) b,

where both means are within that level. The level's mean response is independent of b, so

    Var(a[g]) = scale / size[g] + mean(x) Cov(b) mean(x)'.

In a formula without an intercept, patsy's coefficients for the factor are the a[g]. Otherwise they
are the reference level's a[g], followed by each other level's difference from it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.least_squares import solution
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.least_squares.solution import LeastSquaresSolution
from stepformula.data.reduction.absorbed_factor import Absorption
from stepformula.models.fits.linear_fit import LinearFit


def absorbed_parameters(absorption: Absorption, engine: LeastSquaresEngine) -> tuple[Ints, Floats]:
    """Return the estimates of a search's current model, including the absorbed factor's.

    Parameters
    ----------
    absorption
        The means by level, and the cross-products of the columns centred within the levels.
    engine
        The object that holds the current model. It has slopes only, of columns scaled to norm 1.

    Returns
    -------
    columns : shape (n_columns,)
        The design's columns that span the model: the constant, the factor's, and the slopes'.
    coefficients : shape (1, n_columns)
        The coefficients of those columns.
    """
    active = np.array(engine.active, dtype=np.intp)
    norms = absorption.standardised.norms
    slopes = engine.coefficients() * norms[-1] / norms[active]  # the last column is the response

    column_means = absorption.level_means[:, np.searchsorted(absorption.other_columns, active)]
    level_intercepts = absorption.level_means[:, -1] - column_means @ slopes
    factor_coefficients = _to_treatment_contrasts(absorption, level_intercepts)

    main_effect = (absorption.variable,)
    factor_columns = absorption.design.blocks[main_effect]
    return np.array([0, *factor_columns, *active]), np.append(factor_coefficients, slopes)[None]


def _to_treatment_contrasts(absorption: Absorption, by_level: Floats) -> Floats:
    """Return the reference level's row of `by_level`, and then each other row less that one."""
    reference = absorption.design.codings[absorption.variable].reference or 0
    differences = np.delete(by_level, reference, axis=0) - by_level[reference]
    return np.concatenate([by_level[reference : reference + 1], differences])


class _WithinRegression(NamedTuple):
    """The regression of the response on the other columns, all centred within the levels."""

    solution: LeastSquaresSolution
    column_means: Floats  # shape (n_levels, n_slopes): the means that were subtracted


class AbsorbedFit(LinearFit):
    """A linear fit whose absorbed factor's coefficients are computed from the means by level.

    Its values are those of `LinearFit`, but it is valid only if `has_closed_form`.
    """

    # The attributes to compute before the rows are discarded. The coefficients and their covariance
    # are not among them, since they follow from the means and cross-products, which are kept.
    needs_rows = ("weighted",)

    @property
    def has_closed_form(self) -> bool:
        """Whether no column is aliased, and the factor and intercept have one column per level.

        The second fails in y ~ 0 + a + g, with g absorbed, where patsy gives a the full coding.
        """
        n_levels = len(self._absorption.level_weights)
        return not self.n_aliased and self._is_factor_column.sum() == n_levels

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficient of each column in `column_names`."""
        slopes = self._within.solution.coefficients
        level_intercepts = self._absorption.level_means[:, -1] - self._within.column_means @ slopes
        return self._in_patsy_coding(level_intercepts, slopes)

    @cached_property
    def unscaled_root(self) -> Floats:
        """A matrix S such that SS' is the inverse of X'WX.

        It has a column for each level's mean response, and then one for each slope.
        """
        sizes = self._absorption.level_weights
        root_from_means = self._in_patsy_coding(np.diag(sizes**-0.5), np.zeros(len(sizes)))
        return np.hstack([root_from_means, self._root_from_slopes])

    @cached_property
    def standard_errors(self) -> Floats:
        """The standard errors, without forming the n_levels² entries of `unscaled_root`."""
        from_means = self._in_patsy_coding(1 / self._absorption.level_weights, np.zeros(()))
        if self.sample.design.formula.intercept:
            # The coding subtracted the reference level's variance, which a difference must add.
            reference, *others = np.flatnonzero(self._is_factor_column)
            from_means[others] += 2 * from_means[reference]
        from_slopes = (self._root_from_slopes**2).sum(axis=1)
        return np.sqrt(self.scale * (from_means + from_slopes))

    @cached_property
    def ssr(self) -> float:
        """The residual sum of squares, which is exactly 0 if the search found a perfect fit."""
        return self._within.solution.ssr if self.search_fit.loss else 0.0

    @cached_property
    def _absorption(self) -> Absorption:
        """The sample's means by level, and its columns centred within the levels."""
        assert self.sample.absorption is not None
        return self.sample.absorption

    @cached_property
    def _is_factor_column(self) -> Bools:
        """Whether each column is the intercept or belongs to the absorbed factor."""
        is_factor = [subterm.term in (None, self._absorption.term) for subterm in self.subterms]
        return np.repeat(is_factor, [len(subterm.names) for subterm in self.subterms])

    @cached_property
    def _within(self) -> _WithinRegression:
        """The regression within the levels, which gives the slopes."""
        absorption = self._absorption
        products = [
            subterm.product
            for subterm in self.subterms
            if subterm.term not in (None, absorption.term)
        ]
        # `recoding` turns the search's columns, other than the factor's, into patsy's.
        recoding = self.sample.design.recoding_matrix(products)[absorption.other_columns[:-1]]
        triangle = absorption.within_triangle  # it has the cross-products of the centred [X | y]
        recoded = np.column_stack([triangle[:, :-1] @ recoding, triangle[:, -1]])
        return _WithinRegression(
            solution=solution.solve_least_squares(recoded),
            column_means=absorption.level_means[:, :-1] @ recoding,
        )

    @cached_property
    def _root_from_slopes(self) -> Floats:
        """The columns of `unscaled_root` that come from the uncertainty of the slopes."""
        slopes_root = self._within.solution.root
        return self._in_patsy_coding(-self._within.column_means @ slopes_root, slopes_root)

    def _in_patsy_coding(self, by_level: Floats, by_slope: Floats) -> Floats:
        """Combine values for the levels' intercepts and for the slopes, with a row for each column.

        The levels' values become treatment contrasts if the formula has an intercept. The map is
        linear, so it serves for the coefficients and for a root of their covariance.
        """
        if self.sample.design.formula.intercept:
            by_level = _to_treatment_contrasts(self._absorption, by_level)
        combined = np.empty((len(self.column_names), *by_level.shape[1:]))
        combined[self._is_factor_column] = by_level
        combined[~self._is_factor_column] = by_slope
        return combined
