"""The general tree's fits by maximum likelihood. A loss is a deviance.

A model inside a fitted one starts at the optimum of that one's quadratic approximation, and
borrows its information, so that a pass costs two matrix-vector products. Where the likelihood is
self-concordant, `core.bounds` turns Wald statistics and unfinished fits into proven floors.
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from stepformula.core import bounds, irls
from stepformula.core.arrays import Floats
from stepformula.core.candidate import Anchor, Candidate, fit_afresh
from stepformula.core.engine import FitStatus
from stepformula.core.irls import Optimum
from stepformula.core.objective import Objective, Point, inverse_root
from stepformula.core.subsets.fits import Fitted, Fitter, Hopeless


class LikelihoodFitter(Fitter):
    def __init__(self, objective: Objective, intercept: bool) -> None:
        likelihood = objective.likelihood
        self.objective, self.equations = objective, likelihood.equations
        self.fixed = [0] if intercept and not likelihood.absorbs_intercept else []
        self.base = likelihood.n_ancillary + len(self.fixed) * self.equations
        self.reliable = likelihood.nobs / (2 * self.equations)
        self.convex = likelihood.regular
        self.reach = bounds.Reach(objective) if likelihood.concordant else None

    def fit(self, columns: list[int]) -> "LikelihoodFit":
        return LikelihoodFit(self, columns, irls.maximise(self.objective, self.fixed + columns))

    def log_likelihood(self, loss: Any) -> Any:
        return self.objective.likelihood.figures(loss, 0, None)[1]


class _Quadratic(NamedTuple):
    """The approximation to a likelihood at an optimum."""

    information: Floats
    root: Floats  # S, where SS' is its inverse
    score: float  # the statistic of the gradient that is left
    reach: float  # infinite where nothing can be proven
    anchor: Anchor


class LikelihoodFit(Fitted):
    def __init__(self, fitter: LikelihoodFitter, columns: list[int], optimum: Optimum) -> None:
        self._fitter, self._objective, self._optimum = fitter, fitter.objective, optimum
        self.columns, self._model = columns, fitter.fixed + columns
        self.loss, self.note = optimum.deviance, optimum.note
        if not self._objective.likelihood.fixed_dispersion and self.note != FitStatus.DIVERGED:
            self.loss = self.figures()[0]  # exactly 0 for a perfect fit

    @property
    def coefficients(self) -> Floats:
        return self._optimum.parameters[self._fitter.base :].reshape(-1, self._fitter.equations)

    @cached_property
    def _quadratic(self) -> _Quadratic | None:
        if self.note:
            return None
        objective, parameters, model = self._objective, self._optimum.parameters, self._model
        likelihood, reacher = objective.likelihood, self._fitter.reach
        observed = likelihood.regular and not (likelihood.nonnegative and parameters[0] == 0)
        point = objective.evaluate(model, parameters, observed)
        assert point.information is not None
        if (root := inverse_root(point.information, bounds.CONDITION)) is None:
            return None
        ancillary, effects = likelihood.split(parameters)[1], point.gradient @ root
        rates = likelihood.ancillary_rates(ancillary)
        anchor = Anchor(objective.predictor(model, parameters), ancillary, rates, self.note)
        reach = np.inf if reacher is None else reacher.of(model, root, rates)
        return _Quadratic(point.information, root, float(effects @ effects), reach, anchor)

    @cached_property
    def covariance(self) -> Floats | None:
        if self._quadratic is None:
            return None
        root = self._quadratic.root[self._fitter.base :]
        return root @ root.T

    def floors(self, costs: Floats) -> Floats | None:
        if (near := self._quadratic) is None or near.reach == np.inf:
            return None
        return irls.less_rounding(self.loss) + bounds.least_lost(costs, near.score, near.reach, 1.0)

    def nearby(self, columns: list[int], hopeless: Hopeless | None = None) -> Self | None:
        fitter, model = self._fitter, self._fitter.fixed + columns
        if (candidate := self._smaller(model)) is None:
            optimum = fit_afresh(self._objective, model, self._model, self._optimum)
            return type(self)(fitter, columns, optimum)
        if hopeless is not None and fitter.reach is not None:
            for _ in range(2):  # a third pass would raise the floor by next to nothing
                if candidate.optimum is None:
                    candidate.advance()
                    if candidate.floor > -np.inf and hopeless(candidate.floor):
                        return None
        return type(self)(fitter, columns, candidate.finish())

    def _smaller(self, model: list[int]) -> Candidate | None:
        """The fit, not yet begun, of a model inside this one."""
        usable = self._fitter.convex and len(model) and set(model) <= set(self._model)
        if not usable or (near := self._quadratic) is None:
            return None
        kept, lost = self._objective.shared(self._model, model), self._optimum.parameters.copy()
        rows = near.information[kept]
        if (root := inverse_root(rows[:, kept], bounds.CONDITION)) is None:
            return None
        inverse, lost[kept] = root @ root.T, 0.0
        parameters = self._optimum.parameters[kept] + inverse @ (rows @ lost)
        start = Point(parameters, np.inf, np.zeros(len(kept)))
        return Candidate(self._objective, model, start, inverse, near.anchor, near.reach, True)

    def pulls(self, columns: list[int]) -> Floats:
        larger = self._model + columns
        parameters = self._objective.carry(self._optimum.parameters, self._model, larger)
        return self._objective.evaluate(larger, parameters).gradient[-len(columns) :]

    def figures(self) -> tuple[float, ...]:
        return irls.figures(self._objective, self._model, self._optimum)
