"""A design with its reduced data: all that a search or a fit needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import Engine, Fit
from stepformula.core.likelihood import Likelihood, has_fixed_dispersion, likelihood_for
from stepformula.core.newton import NewtonEngine
from stepformula.core.reduction import Reduction
from stepformula.core.standardised import Standardised
from stepformula.errors import InputError, UnavailableError
from stepformula.formula.design import Design
from stepformula.formula.evaluation import RowCounts
from stepformula.formula.rows import Rows
from stepformula.models.criteria import Criteria
from stepformula.search.scope import Scope


@dataclass
class Problem:
    design: Design
    reduction: Reduction
    tally: RowCounts
    rows: Rows | None  # None if the data was not a frame in memory
    source: str  # what it was, as in "the fit was made from ..."
    kind: str = "auto"  # of engine
    tolerance: float | None = None
    scale: float | None = None  # the user's variance for Cp
    family: Any = None  # statsmodels' object

    @cached_property
    def scope(self) -> Scope:
        formula, spans = self.design.formula, self.design.term_columns()
        links = formula.margins, formula.containers
        return Scope(formula.labels, spans, *links, formula.forced, formula.excluded)

    @cached_property
    def standardised(self) -> Standardised:
        return Standardised(self.reduction, self.design.formula.intercept, self.kind)

    @cached_property
    def criteria(self) -> Criteria:
        reduction, family = self.reduction, self.family
        return Criteria(
            reduction.nobs,
            reduction.log_weights,
            *reduction.totals(),
            self.variance,
            self.design.formula.intercept,
            generalised=family is not None,
            fixed_dispersion=family is not None and has_fixed_dispersion(family),
        )

    @cached_property
    def full_fit(self) -> Fit:
        """Least squares on all terms that are not excluded."""
        return self.standardised.fit(self.scope.columns(self.scope.full))

    def variance(self) -> float:
        """The user's `scale`, or the full model's; NaN where that model leaves no residual."""
        if self.scale is not None:
            return self.scale
        left = self.reduction.nobs - self.full_fit.rank
        return self.full_fit.loss / left if left > 0 and self.full_fit.loss > 0 else np.nan

    def variance_for(self, what: str, remedy: str) -> float:
        """The variance, or an error that says what needed it."""
        if np.isnan(variance := self.variance()):
            saturated = self.full_fit.rank >= self.reduction.nobs
            why = "has no residual degrees of freedom" if saturated else "fits perfectly"
            raise InputError(
                f"{what} takes its variance from the model of all terms, which {why}. {remedy}"
            )
        return variance

    def engine(self) -> Engine:
        """A new one, on the model of no terms."""
        ranks = self.standardised.engine(self.tolerance)
        if self.family is None:
            return ranks
        return NewtonEngine(self.matrix, self.likelihood, ranks, self.design.formula.intercept)

    @cached_property
    def likelihood(self) -> Likelihood:
        rows = self.rows_for("A family")
        given: list[Any] = [rows.get(name) for name in ("response", "offset", "weights", "counts")]
        return likelihood_for(self.family)(self.family, *given)

    @cached_property
    def scaling(self) -> tuple[Floats, Floats]:
        """The centres and spreads that put the design's columns on a common scale."""
        top, standardised = self.reduction.factor[0], self.standardised
        centres = (top / top[0] + self.reduction.origin)[:-1] * standardised.intercept
        spreads = np.where(
            np.isfinite(standardised.noise), standardised.norms / abs(top[0]), np.inf
        )
        centres[0], spreads[0] = 0.0, 1.0
        return centres, spreads[:-1]

    @cached_property
    def matrix(self) -> Floats:
        """The whole design on that scale, with one column a row: only a GLM needs it."""
        design, (centres, spreads) = self.design, self.scaling
        matrix = self.rows_for("A family").matrix(design, [design.piece(b) for b in design.blocks])
        matrix -= centres[:, None]
        matrix /= spreads[:, None]
        return matrix

    def rows_for(self, what: str) -> Rows:
        """The rows, or an error that says what needed them."""
        if self.rows is None:
            raise UnavailableError(
                f"{what} needs the rows, but the fit was made from {self.source}. Pass a "
                "DataFrame in memory as the data, or use predict() on the rows that you have."
            )
        self.rows.verify(self.design)
        return self.rows

    def on(self, reduction: Reduction, rows: Rows | None = None) -> "Problem":
        """The same design on other observations."""
        other = replace(self, reduction=reduction, rows=rows)
        other.scope = self.scope
        return other
