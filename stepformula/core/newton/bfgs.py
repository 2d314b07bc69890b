"""Fit a model that is close to a fitted one, a pass over the rows at a time, by the BFGS method.

The fitted model's information matrix is a first guess at the candidate's, and BFGS updates correct
it (Nocedal and Wright 2006, Numerical Optimization, 6.1). A pass then needs no cross-products, and
costs two matrix-vector products. After each pass `bounds` limits how far the deviance can still
fall, so a search can abandon a candidate that cannot win. Newton's method takes over if BFGS fails.

The module also has the starting values that a fitted model gives to the models near it.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.newton import bounds, solver
from stepformula.core.newton.inverse_roots import compute_inverse_root
from stepformula.core.newton.objective import ModelColumns, Objective, Point
from stepformula.core.newton.solver import Optimum

_MAX_PASSES = 20  # before Newton's method takes over
_NEAR = 2.0  # a change in a linear predictor that cannot change a row's information tenfold
_GAIN_TOLERANCE = 1e-9  # in chi-squared units, or relative to a deviance that is less than one
_MIN_DEVIANCE_SCALE = 1e-3  # in chi-squared units; keeps that tolerance positive at a perfect fit
_ERROR_IN_TOLERANCES = 20  # a safe multiple, as the remaining gain is only an estimate
_TIGHT_BOUND = 0.1  # chi-squared units between the deviance reached and its lower bound
_MAX_START_COST = 0.5  # chi-squared units a row; a start that fits worse is worse than none


def _gain_tolerance(likelihood: Likelihood, deviance: float) -> float:
    """Return the predicted fall in deviance at which a fit ends.

    That last fall is subtracted from the deviance, so the error that remains is far smaller.
    """
    unit = likelihood.deviance_unit(deviance)
    # Where the weights are large numbers of trials, the whole deviance may be less than the unit.
    scale = min(unit, max(abs(deviance), _MIN_DEVIANCE_SCALE * unit))
    return max(_GAIN_TOLERANCE * scale, solver.DEVIANCE_ROUNDING * abs(deviance))


def max_deviance_error(likelihood: Likelihood, deviance: float) -> float:
    """Return the most by which the deviance of a finished `CandidateFit` exceeds the minimum."""
    return _ERROR_IN_TOLERANCES * _gain_tolerance(likelihood, deviance)


class Anchor(NamedTuple):
    """The fitted point whose information matrix is reused.

    Another point's *distance* from it is the largest change in any row's linear predictor.
    """

    predictor: Floats  # the linear predictor there
    ancillary: Floats  # the parameters there that multiply no column, such as cutpoints
    rates: Floats  # combinations of the ancillary parameters whose change adds to a distance
    status: int  # the `FitStatus` of the fit there

    def discounts(self, parameters: Floats, distances: Floats | float) -> Floats:
        """Return the fraction of the anchor's information that points are proven to have.

        The points have these parameters (..., p) and these distances (...).
        """
        if not len(self.ancillary):
            return np.exp(-distances)
        changes = (parameters[..., : len(self.ancillary)] - self.ancillary) @ self.rates.T
        return np.exp(-distances - np.abs(changes).max(axis=-1))

    def discount(self, point: Point) -> Floats:
        """Return `discounts` for one point."""
        return self.discounts(point.parameters, point.distance)


class AnchoredPoint(NamedTuple):
    """An evaluation of the likelihood, with the anchor from which its distance was measured."""

    point: Point
    anchor: Anchor


class CandidateFit:
    """A BFGS fit in progress.

    Parameters
    ----------
    objective, model
        The likelihood and design, and the columns to fit.
    start
        The starting point. If it has not been evaluated, its deviance is infinite and its gradient
        is ignored; the first pass is then made at its parameters.
    inverse
        The model's (p, p) inverse information at the anchor.
    anchor
        The point at which that information was computed.
    reach
        The most that a step of unit length, measured by that information, can change any row's
        linear predictor. If it is infinite, no lower bound is computed.
    has_finite_optimum
        Whether the model is already known not to be separated.
    first_point
        The result of the first pass, if the caller has made it.

    Attributes
    ----------
    optimum
        The fit, or None until it ends.
    lower_bound
        A proven lower bound on the deviance of the fit, or minus infinity.
    last_point
        The last evaluation of a converged fit, one step short of the optimum, if its distance
        from the anchor was measured.
    """

    def __init__(
        self,
        objective: Objective,
        model: ModelColumns,
        start: Point,
        inverse: Floats,
        anchor: Anchor,
        reach: float,
        has_finite_optimum: bool,
        first_point: Point | None = None,
    ) -> None:
        self._objective = objective
        self.model = model
        self._anchor = anchor
        self._anchor_inverse = inverse  # the bounds need it without the BFGS updates
        self._reach = reach
        self.has_finite_optimum = has_finite_optimum

        self._point = start
        self._inverse = inverse
        self._step = self._compute_step() if start.deviance < np.inf else np.zeros(len(inverse))
        self._n_passes = 0
        self.lower_bound = -np.inf
        self.optimum: Optimum | None = None
        self.last_point: AnchoredPoint | None = None
        if first_point is not None:
            self._continue_from(first_point, has_distance=True, bound=False)

    def finish(self) -> Optimum:
        """Fit to convergence."""
        while self.optimum is None:
            self.advance(bound=not self.has_finite_optimum)
        return self.optimum

    @property
    def has_tight_bound(self) -> bool:
        """Whether the deviance of the fit is known to within a small part of one chi-squared."""
        deviance = self._point.deviance
        unit = self._objective.likelihood.deviance_unit(deviance)
        return deviance - self.lower_bound < _TIGHT_BOUND * unit

    def advance(self, bound: bool = True, measure_distance: bool = False) -> None:
        """Make one pass, and if `bound` try to raise the lower bound with it.

        A bound needs the point's distance from the anchor. `measure_distance` asks for it anyway.
        """
        if self.optimum is None:
            has_distance = bound or measure_distance or self._anchor.status != FitStatus.NONE
            reference_eta = self._anchor.predictor if has_distance else None
            parameters = self._point.parameters + self._step
            point = self._objective.evaluate(self.model, parameters, reference_eta=reference_eta)
            self._continue_from(point, has_distance, bound)

    def _continue_from(self, point: Point, has_distance: bool, bound: bool) -> None:
        """Move to the point that the step led to, then end the fit or prepare the next step.

        `has_distance` says whether the point's distance from the anchor was measured. If `bound`,
        a fit that does not end here uses the point to raise its lower bound.
        """
        self._n_passes += 1
        if self._needs_newton(point):
            start = self._point.parameters if self._point.deviance < np.inf else None
            self.optimum = solver.maximise(self._objective, self.model, start)
            return

        if self._point.deviance < np.inf:
            self._update_inverse(self._point.gradient - point.gradient)
        self._point = point
        self._step = self._compute_step()

        predicted_gain = float(point.gradient @ self._step)
        likelihood = self._objective.likelihood
        if self.has_finite_optimum or point.distance < _NEAR:
            tolerance = _gain_tolerance(likelihood, point.deviance)
        else:  # a fit that may be separated is followed further
            tolerance = solver.CONVERGED_DECREMENT * likelihood.deviance_unit(point.deviance)

        if predicted_gain < tolerance:
            deviance = point.deviance - min(predicted_gain, abs(point.deviance))
            self.optimum = Optimum(point.parameters + self._step, deviance, exact=False)
            self.last_point = AnchoredPoint(point, self._anchor) if has_distance else None
        elif bound and self._reach < np.inf:
            self._raise_lower_bound(point)

    def _needs_newton(self, point: Point) -> bool:
        """Return whether the step to this point shows that BFGS is unsafe or too slow."""
        likelihood = self._objective.likelihood
        if not self.has_finite_optimum and point.distance > likelihood.max_step:
            return True
        # Separated rows are only held fixed, and a long step would make them count again.
        if self._anchor.status == FitStatus.SEPARATED and point.distance > 2 * _NEAR:
            return True
        if solver.is_completely_separated(likelihood, point.deviance):
            return True
        improved = solver.subtract_rounding_error(point.deviance) < self._point.deviance
        return not improved or self._n_passes > _MAX_PASSES

    def _raise_lower_bound(self, point: Point) -> None:
        """Bound the deviance from a point's gradient. Any bound proves the optimum finite."""
        score = max(float(point.gradient @ self._anchor_inverse @ point.gradient), 0.0)
        max_gain = bounds.bound_gain(score, self._reach, self._anchor.discount(point))
        self.lower_bound = max(
            self.lower_bound, solver.subtract_rounding_error(point.deviance) - float(max_gain)
        )
        self.has_finite_optimum = self.has_finite_optimum or self.lower_bound > -np.inf

    def _compute_step(self) -> Floats:
        """Return the quasi-Newton step from the current point."""
        step = self._inverse @ self._point.gradient
        likelihood = self._objective.likelihood
        return solver.constrain_step(likelihood, self._point.parameters, step, self._inverse)

    def _update_inverse(self, gradient_change: Floats) -> None:
        """Apply the BFGS update, after which the inverse maps the gradient's change to the step."""
        step = self._step
        curvature = float(step @ gradient_change)
        if curvature > 0:
            image = self._inverse @ gradient_change
            multiplier = (1 + gradient_change @ image / curvature) / 2
            half_update = step[:, None] * ((multiplier * step - image) / curvature)
            self._inverse = self._inverse + half_update + half_update.T


class RemovalStart(NamedTuple):
    """The starting values of a model from which columns have been removed."""

    parameters: Floats  # (k,)
    inverse: Floats  # (k, k): the inverse of their information at the larger model's fit

    @property
    def point(self) -> Point:
        """The parameters as a point that has not been evaluated, to start a `CandidateFit`."""
        return Point(self.parameters, np.inf, np.zeros(len(self.parameters)))


def compute_removal_start(
    parameters: Floats, information: Floats, kept: Ints, max_condition: float = bounds.MAX_CONDITION
) -> RemovalStart | None:
    """Return the one-step Wald approximation to a fit without some of a fitted model's columns.

    It maximises the quadratic approximation at the larger fit, with the removed coefficients set
    to 0. For the kept parameters K and the removed R, it is b[K] + inv(H[K, K]) H[K, R] b[R].

    Parameters
    ----------
    parameters, information
        The larger model's (p,) estimate b, and its (p, p) information H.
    kept
        The (k,) indices K.
    max_condition
        The result is None if H[K, K] is more ill-conditioned than this.
    """
    kept_rows = information[kept]
    root = compute_inverse_root(kept_rows[:, kept], max_condition)
    if root is None:
        return None
    inverse = root @ root.T
    removed = parameters.copy()
    removed[kept] = 0.0
    return RemovalStart(parameters[kept] + inverse @ (kept_rows @ removed), inverse)


def fit_from_neighbour(
    objective: Objective, model: ModelColumns, neighbour: ModelColumns, neighbour_fit: Optimum
) -> Optimum:
    """Fit a model by Newton's method, from a neighbour's coefficients if they are a good start."""
    likelihood = objective.likelihood
    start = objective.transfer_parameters(neighbour_fit.parameters, neighbour, model)
    is_larger = set(neighbour) <= set(model)

    # If the columns left out explained the response, the default starting values are better.
    cost = 0.0 if is_larger else objective.evaluate(model, start).deviance - neighbour_fit.deviance
    n_rows = likelihood.prior_weights.sum() / likelihood.typical_weight
    is_good_start = (
        cost < _MAX_START_COST * likelihood.deviance_unit(neighbour_fit.deviance) * n_rows
        and not neighbour_fit.boundary
        and (is_larger or neighbour_fit.status != FitStatus.SEPARATED)
    )
    return solver.maximise(objective, model, start if is_good_start else None)
