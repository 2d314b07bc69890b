"""Maximum-likelihood fits for the general branch-and-bound search. The loss is the deviance.

A model inside a fitted one starts at the optimum of that fit's quadratic approximation, and reuses
its information matrix, so that a pass over the rows costs two matrix-vector products. Where the
likelihood is *self-concordant*, so that its curvature changes at a bounded rate,
`core.newton.bounds` turns Wald statistics and unfinished fits into proven lower bounds on the
deviance. That rate is called the *reach*.

A fit's `columns` never include the intercept, and its `model` is those columns with any intercept.
An *ancillary* parameter is one that multiplies no column, such as an ordinal model's cutpoint.
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.newton import bounds, solver
from stepformula.core.newton.bfgs import (
    Anchor,
    CandidateFit,
    compute_removal_start,
    fit_from_neighbour,
)
from stepformula.core.newton.inverse_roots import compute_inverse_root
from stepformula.core.newton.objective import Objective
from stepformula.core.newton.solver import Optimum
from stepformula.subsets.general.fits import PruningTest, SubsetFit, SubsetFitter

_PRUNING_PASSES = 2  # a third pass over the rows would raise the lower bound by next to nothing


class LikelihoodFitter(SubsetFitter):
    """Fits by Newton's method.

    Attributes
    ----------
    objective
        The likelihood and the design.
    intercept_columns
        The column that every model starts with, or none if there is no intercept to estimate.
    reach_finder
        What bounds each model's reach, or None if the likelihood is not self-concordant.
    """

    def __init__(self, objective: Objective, intercept: bool) -> None:
        likelihood = objective.likelihood
        self.objective = objective
        self.n_equations = likelihood.n_equations
        self.intercept_columns = [0] if intercept and not likelihood.absorbs_intercept else []
        self.n_base_parameters = (
            likelihood.n_ancillary + len(self.intercept_columns) * self.n_equations
        )
        # With fewer than two observations for each coefficient, a fit seldom gives a useful bound.
        self.max_useful_columns = likelihood.nobs / (2 * self.n_equations)
        self.convex = likelihood.regular
        self.reach_finder = bounds.ReachFinder(objective) if likelihood.self_concordant else None

    def fit(self, columns: list[int]) -> "LikelihoodSubsetFit":
        """Fit these columns from scratch."""
        optimum = solver.maximise(self.objective, self.intercept_columns + columns)
        return LikelihoodSubsetFit(self, columns, optimum)

    def log_likelihood(self, loss: Any) -> Any:
        """Return the log-likelihood at each deviance, or infinity if a dispersion is estimated."""
        # There is no linear predictor (None), and without one the rank (0) is not used.
        _, llf, _ = self.objective.likelihood.fit_statistics(loss, 0, None)
        return llf


class _QuadraticApproximation(NamedTuple):
    """The second-order approximation to a log-likelihood at its optimum."""

    information: Floats
    inverse_root: Floats  # S, where SS' is the inverse of the information
    score: float  # the score statistic of the gradient that remains, which is nearly 0
    reach: float  # infinite if no bound can be proven
    anchor: Anchor  # the linear predictor and ancillary parameters at the optimum


class LikelihoodSubsetFit(SubsetFit):
    """A maximum-likelihood fit. Its `covariance` comes from the information matrix."""

    def __init__(self, fitter: LikelihoodFitter, columns: list[int], optimum: Optimum) -> None:
        self._fitter = fitter
        self._objective = fitter.objective
        self._optimum = optimum
        self._model = fitter.intercept_columns + columns
        self.columns = columns
        self.loss = optimum.deviance
        self.status = optimum.status
        if not self._objective.likelihood.fixed_dispersion and self.status != FitStatus.DIVERGED:
            self.loss, _, _ = self.fit_statistics()  # exactly 0 for a perfect fit

    @property
    def coefficients(self) -> Floats:
        """The coefficients of `columns`, of shape (columns, equations)."""
        of_columns = self._optimum.parameters[self._fitter.n_base_parameters :]
        return of_columns.reshape(-1, self._fitter.n_equations)

    @cached_property
    def _quadratic(self) -> _QuadraticApproximation | None:
        """The approximation at the optimum, or None if separated, diverged or ill conditioned."""
        if self.status != FitStatus.NONE:
            return None
        objective = self._objective
        likelihood = objective.likelihood
        parameters = self._optimum.parameters

        # Use the observed information only away from a boundary, and for a *regular* likelihood:
        # one in which every submodel of a model with a finite optimum has one too.
        is_on_boundary = likelihood.has_nonnegative_ancillary and parameters[0] == 0
        observed = likelihood.regular and not is_on_boundary
        point = objective.evaluate(self._model, parameters, observed)
        assert point.information is not None
        root = compute_inverse_root(point.information, bounds.MAX_CONDITION)
        if root is None:
            return None

        whitened_gradient = point.gradient @ root
        score = float(whitened_gradient @ whitened_gradient)

        # The bounds weaken with a smaller model's distance from this fit, their *anchor*. That
        # distance is the largest change in a row's linear predictor, plus the largest change in
        # the combinations `rates` of the ancillary parameters.
        ancillary = likelihood.split_parameters(parameters)[1]
        rates = likelihood.ancillary_rates(ancillary)
        anchor = Anchor(objective.predictor(self._model, parameters), ancillary, rates, self.status)
        reach = np.inf
        if self._fitter.reach_finder is not None:
            reach = self._fitter.reach_finder.bound_reach(self._model, root, rates)
        return _QuadraticApproximation(point.information, root, score, reach, anchor)

    @cached_property
    def covariance(self) -> Floats | None:
        """The coefficients' part of the inverse information, or None if that is not usable."""
        if self._quadratic is None:
            return None
        root = self._quadratic.inverse_root[self._fitter.n_base_parameters :]
        return root @ root.T

    def lower_bounds(self, costs: Floats) -> Floats | None:
        """Return lower bounds on the deviance after deletions with these Wald statistics.

        The result is None if no bound can be proven.
        """
        quadratic = self._quadratic
        if quadratic is None or quadratic.reach == np.inf:
            return None
        min_rise = bounds.bound_rise(costs, quadratic.score, quadratic.reach, discount=1.0)
        return solver.subtract_rounding_error(self.loss) + min_rise

    def refit(self, columns: list[int], can_prune: PruningTest | None = None) -> Self | None:
        """Fit other columns from this fit, or return None if `can_prune` rules them out first.

        Each pass over the rows gives a lower bound on the new model's deviance. If one of the first
        passes shows that the model cannot be among the best, its fit is abandoned.
        """
        fitter = self._fitter
        model = fitter.intercept_columns + columns
        candidate = self._start_submodel(model)
        if candidate is None:
            optimum = fit_from_neighbour(self._objective, model, self._model, self._optimum)
            return type(self)(fitter, columns, optimum)

        if can_prune is not None and fitter.reach_finder is not None:
            for _ in range(_PRUNING_PASSES):
                if candidate.optimum is None:
                    candidate.advance()
                    if candidate.lower_bound > -np.inf and can_prune(candidate.lower_bound):
                        return None
        return type(self)(fitter, columns, candidate.finish())

    def _start_submodel(self, model: list[int]) -> CandidateFit | None:
        """Set up the fit of a smaller model, starting from this fit's quadratic approximation.

        The result is None if the model is empty or not inside this one, if the loss is not convex,
        or if the approximation is not usable.
        """
        if not (self._fitter.convex and len(model) and set(model) <= set(self._model)):
            return None
        quadratic = self._quadratic
        if quadratic is None:
            return None
        kept = self._objective.submodel_indices(self._model, model)
        start = compute_removal_start(self._optimum.parameters, quadratic.information, kept)
        if start is None:
            return None
        return CandidateFit(
            self._objective,
            model,
            start.point,
            start.inverse,
            quadratic.anchor,
            quadratic.reach,
            has_finite_optimum=True,
        )

    def scores(self, columns: list[int]) -> Floats:
        """Return the gradient of the log-likelihood in these further columns, at this fit."""
        larger = self._model + columns
        parameters = self._objective.transfer_parameters(
            self._optimum.parameters, self._model, larger
        )
        return self._objective.evaluate(larger, parameters).gradient[-len(columns) :]

    def fit_statistics(self) -> tuple[float, ...]:
        """Return the deviance as it is reported, the log-likelihood and the dispersion."""
        return solver.compute_fit_statistics(self._objective, self._model, self._optimum)
