"""The fit of a linear model beside an absorbed factor, whose coefficients follow from its means.

With b the slopes found within the levels, level g has the intercept a[g] = mean(y) - mean(x) b,
both means being that level's. Its mean response is independent of b, so the variance of a[g] is
scale / size[g] + mean(x) Cov(b) mean(x)'. patsy's coefficients are those intercepts, or the
reference level's and the differences from it.
"""

from functools import cached_property

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares import solution
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.least_squares.solution import LeastSquaresSolution
from stepformula.data.reduction.absorbed_factor import Absorption
from stepformula.models.fits.linear_fit import LinearFit


def absorbed_parameters(absorption: Absorption, engine: LeastSquaresEngine) -> tuple[Ints, Floats]:
    """The design's columns that span an engine's model, and a row with their coefficients."""
    active, norms = np.array(engine.active, dtype=np.intp), absorption.standardised.norms
    slopes = engine.coefficients() * norms[-1] / norms[active]
    means = absorption.means[:, np.searchsorted(absorption.kept, active)]
    own = _contrasted(absorption, absorption.means[:, -1] - means @ slopes)
    contrasts = absorption.design.blocks[absorption.variable,]
    return np.array([0, *contrasts, *active]), np.append(own, slopes)[None]


def _contrasted(absorption: Absorption, by_level: Floats) -> Floats:
    """The reference level's figures, and then each other level's less those."""
    reference = absorption.design.codings[absorption.variable].reference or 0
    others = np.delete(by_level, reference, axis=0) - by_level[reference]
    return np.concatenate([by_level[reference : reference + 1], others])


class AbsorbedFit(LinearFit):
    """It gives what `LinearFit` would, without a factorisation of the factor's columns."""

    from_rows = ("weighted",)

    @cached_property
    def _absorption(self) -> Absorption:
        assert self.sample.absorption is not None
        return self.sample.absorption

    @cached_property
    def _of_factor(self) -> Floats:
        """Whether each column is the intercept's or the factor's."""
        own = [subterm.term in (None, self._absorption.term) for subterm in self.subterms]
        return np.repeat(own, [len(subterm.names) for subterm in self.subterms])

    @property
    def in_closed_form(self) -> bool:
        """Whether no column is aliased, and no other factor stands in for the constant."""
        return not self.aliased and self._of_factor.sum() == len(self._absorption.sizes)

    @cached_property
    def _within(self) -> tuple[LeastSquaresSolution, Floats]:
        """The regression within the levels, and the means by level of its columns."""
        absorption = self._absorption
        pieces = [
            each.product for each in self.subterms if each.term not in (None, absorption.term)
        ]
        recoding = self.sample.design.recoding_matrix(pieces)[absorption.kept[:-1]]
        factor = np.column_stack([absorption.within[:, :-1] @ recoding, absorption.within[:, -1]])
        return solution.solve_least_squares(factor), absorption.means[:, :-1] @ recoding

    def _arranged(self, by_level: Floats, of_slopes: Floats) -> Floats:
        """Figures that are linear in the levels' intercepts and the slopes, in patsy's coding."""
        arranged = np.empty((len(self.names), *by_level.shape[1:]))
        contrasted = self.sample.design.formula.intercept
        arranged[self._of_factor] = (
            _contrasted(self._absorption, by_level) if contrasted else by_level
        )
        arranged[~self._of_factor] = of_slopes
        return arranged

    @cached_property
    def coefficients(self) -> Floats:
        (slopes, _, _), means = self._within
        return self._arranged(self._absorption.means[:, -1] - means @ slopes, slopes)

    @cached_property
    def _through_slopes(self) -> Floats:
        """The part of the covariance's root that comes from the slopes."""
        (_, root, _), means = self._within
        return self._arranged(-means @ root, root)

    @cached_property
    def root(self) -> Floats:
        sizes = self._absorption.sizes
        by_means = self._arranged(np.diag(sizes**-0.5), np.zeros(len(sizes)))
        return np.hstack([by_means, self._through_slopes])

    @cached_property
    def errors(self) -> Floats:
        by_means = self._arranged(1 / self._absorption.sizes, np.zeros(()))
        if self.sample.design.formula.intercept:  # the variances of a difference add up
            first, *others = np.flatnonzero(self._of_factor)
            by_means[others] += 2 * by_means[first]
        return np.sqrt(self.scale * (by_means + (self._through_slopes**2).sum(axis=1)))

    @cached_property
    def ssr(self) -> float:
        return self._within[0].ssr if self.search_fit.loss else 0.0
