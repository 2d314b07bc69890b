"""A least-squares fit, with the figures of statsmodels' OLS and WLS."""

from functools import cached_property

import numpy as np
from scipy import special

from stepformula.core import solution
from stepformula.core.arrays import Floats
from stepformula.core.solution import Solution
from stepformula.formula.rows import batch_size
from stepformula.results.coefficients import ModelFit

_ALWAYS_REFINED = 20_000  # cells, below which refinement costs next to nothing
_REFINED_FROM = 1e6  # variance inflation


class LinearFit(ModelFit):
    use_t = True

    @cached_property
    def _solution(self) -> Solution:
        problem, design = self.problem, self.problem.design
        factor = self.factor(problem.reduction)
        found = solution.solve(factor, self.basis(problem.reduction))
        if problem.rows is None or not self.found.rank:
            return found
        # The reduction is centred, so beside an intercept large means cost the slopes nothing.
        centred = factor[int(design.formula.intercept) :]
        small = len(problem.rows) * len(self.names) <= _ALWAYS_REFINED
        if not small and solution.inflation(centred, found) < _REFINED_FROM:
            return found
        rows, size = problem.rows_for("Refinement"), batch_size(8 * len(self.names))
        loss = solution.inflation(factor, found)
        with np.errstate(all="ignore"):
            return solution.refine(found, lambda: rows.batches(design, self.pieces, size), loss)

    @property
    def coefficients(self) -> Floats:
        return self._solution.coefficients

    @property
    def root(self) -> Floats:
        return self._solution.root

    @property
    def ssr(self) -> float:
        return self._solution.ssr if self.found.loss else 0.0

    @property
    def scale(self) -> float:
        return self.ssr / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def mse_resid(self) -> float:
        return self.scale

    @property
    def k_constant(self) -> int:
        return int(self.found.constant)

    @property
    def df_model(self) -> float:
        return float(self.found.rank - self.k_constant)

    @property
    def centered_tss(self) -> float:
        return self.problem.criteria.centred_total

    @property
    def uncentered_tss(self) -> float:
        return self.problem.criteria.raw_total

    @property
    def _total(self) -> float:
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def ess(self) -> float:
        return max(self._total - self.ssr, 0.0) if self.df_model else 0.0

    @property
    def mse_model(self) -> float:
        return self.ess / self.df_model if self.df_model else np.nan

    @property
    def mse_total(self) -> float:
        return self._total / (self.nobs - self.k_constant)

    @property
    def rsquared(self) -> float:
        return self.ess / self._total

    @property
    def rsquared_adj(self) -> float:
        return 1 - self.scale / self.mse_total if self.df_model else 0.0

    @property
    def fvalue(self) -> float:
        return self.mse_model / self.scale if self.scale else np.inf

    @property
    def f_pvalue(self) -> float:
        return float(special.fdtrc(self.df_model, self.df_resid, self.fvalue))

    @property
    def llf(self) -> float:
        return float(self.problem.criteria.llf(self.ssr)) if self.ssr else np.inf
