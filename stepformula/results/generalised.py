"""A generalised linear fit, with the figures of statsmodels' GLM."""

from functools import cached_property

import numpy as np

from stepformula.core import irls, solution
from stepformula.core.arrays import Floats
from stepformula.core.engine import Fit, FitStatus
from stepformula.core.irls import Estimate
from stepformula.core.newton import NewtonEngine
from stepformula.core.reduction import Reduction, householder
from stepformula.formula.rows import batch_size
from stepformula.results.coefficients import ModelFit


class GeneralisedFit(ModelFit):
    use_t = False

    @cached_property
    def _fitted(self) -> tuple[list[int], Estimate, Fit]:
        engine = self.problem.engine()
        assert isinstance(engine, NewtonEngine)
        engine.add(self.problem.scope.columns(self.terms))
        return *engine.estimate(), engine.fit()

    @cached_property
    def coefficients(self) -> Floats:
        """The engine's predictor is regressed on patsy's columns, which fit it exactly."""
        (columns, estimate, _), reduction = self._fitted, self.problem.reduction
        centres, spreads = self.problem.scaling
        slopes = estimate.coefficients / spreads[columns]
        factor = self.factor(reduction)
        factor[:, -1] = reduction.uncentred(np.array(columns, dtype=np.intp)) @ slopes
        factor[0, -1] -= reduction.factor[0, 0] * (centres[columns] @ slopes)
        return solution.solve(factor, self.basis(reduction)).coefficients

    @cached_property
    def root(self) -> Floats:
        problem, design = self.problem, self.problem.design
        columns, estimate, _ = self._fitted
        with np.errstate(all="ignore"):
            weights = problem.likelihood.information(estimate.predictor)
        if not np.isfinite(weights).all():
            return np.full((len(self.names), len(columns)), np.nan)
        # The design's other columns stay zero: only the model's own blocks are read again.
        spanned = {block for term in self.terms for block in design.term_blocks[term]}
        blocks = [block for block in design.blocks if not block or block in spanned]
        places = [column for block in blocks for column in design.blocks[block]] + [-1]
        size, rows = batch_size(len(places)), problem.rows_for("A family")
        batches = rows.batches(design, [design.piece(block) for block in blocks], size)
        weights = np.maximum(weights, 1e-30 * weights.max())
        weighted = ((c, weights[k * size : (k + 1) * size]) for k, (c, _) in enumerate(batches))
        factor, origin = np.zeros((len(places), design.width + 1)), np.zeros(design.width + 1)
        factor[:, places], origin[places] = householder(weighted)
        reduction = Reduction(factor, origin, self.nobs)
        return solution.solve(self.factor(reduction), self.basis(reduction)).root

    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return self.problem.family.link.inverse(predictor)

    @property
    def converged(self) -> bool:
        return self._fitted[2].note == FitStatus.NONE

    @property
    def deviance(self) -> float:
        return float(self._fitted[2].loss)

    @cached_property
    def null_deviance(self) -> float:
        """Of the constant and the offset alone."""
        likelihood = self.problem.likelihood
        return irls.fit(np.ones((1, len(likelihood.response))), likelihood).deviance

    @property
    def pearson_chi2(self) -> float:
        with np.errstate(all="ignore"):
            return self.problem.likelihood.pearson(self.mean(self._predictor))

    @property
    def llf(self) -> float:
        return float(np.float64(self._fitted[2].llf))

    @property
    def scale(self) -> float:
        return float(np.float64(self._fitted[2].dispersion))

    @property
    def df_model(self) -> float:
        return float(self.found.rank - 1)
