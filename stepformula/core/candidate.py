"""Fitting a model next to a fitted one, a pass at a time, without any cross-products.

The neighbour's information serves as a first guess at the candidate's, and BFGS updates correct
it (Nocedal and Wright 2006, Numerical Optimization, 6.1). A pass then costs two matrix-vector
products. After each, `bounds` limits how much deviance is left to gain.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core import bounds, irls
from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.irls import Optimum
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.objective import Model, Objective, Point

_PASSES = 20
_NEAR = 2.0  # a move in a predictor that cannot change a row's part by an order of magnitude


def tolerance(likelihood: Likelihood, deviance: float) -> float:
    """The estimated gain at which a fit ends. That gain is credited, so its error is far less."""
    unit = likelihood.unit(deviance)
    # Where the weights are large numbers of trials, the whole deviance may be less than the unit.
    scale = min(unit, max(abs(deviance), 1e-3 * unit))
    return max(1e-9 * scale, 1e-12 * abs(deviance))


class Anchor(NamedTuple):
    """The point whose information is borrowed, from which distances are measured."""

    predictor: Floats
    ancillary: Floats
    rates: Floats  # the likelihood's `ancillary_rates` there
    note: int  # that of the fit there

    def share(self, point: Point) -> np.float64:
        """The part of the anchor's information that a point is sure to have."""
        if not len(self.ancillary):
            return np.exp(-point.distance)
        moved = self.rates @ (point.parameters[: len(self.ancillary)] - self.ancillary)
        return np.exp(-point.distance - np.abs(moved).max())


# The derivatives at a point, with the anchor that its distance was measured from.
Sighting = tuple[Point, Anchor]


class Candidate:
    """A fit in progress: `optimum` is None until it ends, and `floor` bounds its deviance.

    `start` has an infinite deviance and no gradient if the first pass is to be at its parameters.
    `inverse` is the inverse information at the anchor. There is no bound without a finite `reach`.
    `finite` says that the optimum is known to be. `first` is the result of the first pass, if that
    has been made.
    """

    def __init__(
        self,
        objective: Objective,
        model: Model,
        start: Point,
        inverse: Floats,
        anchor: Anchor,
        reach: float,
        finite: bool,
        first: Point | None = None,
    ) -> None:
        self._objective, self.model, self._point = objective, model, start
        self._metric = self._inverse = inverse
        self._anchor, self._reach, self.finite = anchor, reach, finite
        self._step = self._next_step() if start.deviance < np.inf else np.zeros(len(inverse))
        self._passes = 0
        self.floor = -np.inf
        self.optimum: Optimum | None = None
        self.seen: Sighting | None = None  # where the fit ended, all but for the last step
        if first is not None:
            self._accept(first, measured=True, bound=False)

    def finish(self) -> Optimum:
        """Fit to convergence."""
        while self.optimum is None:
            self.advance(bound=not self.finite)
        return self.optimum

    def advance(self, bound: bool = True) -> None:
        """Make one pass, or hand over to Newton's method if the passes do not serve."""
        if self.optimum is None:
            origin = self._anchor.predictor if bound or self._anchor.note else None
            parameters = self._point.parameters + self._step
            point = self._objective.evaluate(self.model, parameters, origin=origin)
            self._accept(point, origin is not None, bound)

    def _accept(self, point: Point, measured: bool, bound: bool) -> None:
        """Go on from the point that the step has led to, whose distance may be `measured`."""
        objective, last, anchor = self._objective, self._point, self._anchor
        self._passes += 1
        leapt = not self.finite and point.distance > objective.likelihood.stride
        # Separated rows are only held still, and a long move would bring them back into play.
        leapt = leapt or (anchor.note == FitStatus.SEPARATED and point.distance > 2 * _NEAR)
        leapt = leapt or irls.is_at_limit(objective.likelihood, point.deviance)
        gained = irls.less_rounding(point.deviance) < last.deviance
        if leapt or not gained or self._passes > _PASSES:
            self._hand_over()
            return
        if last.deviance < np.inf:
            self._update(last.gradient - point.gradient)
        self._point = point
        self._step = self._next_step()
        left = float(point.gradient @ self._step)
        # A fit that may be running off is followed further.
        settled = self.finite or point.distance < _NEAR
        enough = tolerance(objective.likelihood, point.deviance)
        if not settled:
            enough = irls.SETTLED * objective.likelihood.unit(point.deviance)
        if left < enough:
            deviance = point.deviance - min(left, abs(point.deviance))
            self.optimum = Optimum(point.parameters + self._step, deviance, exact=False)
            self.seen = (point, anchor) if measured else None
        elif bound and self._reach < np.inf:
            score = max(float(point.gradient @ self._metric @ point.gradient), 0.0)
            gain = bounds.most_gained(score, self._reach, anchor.share(point))
            self.floor = max(self.floor, irls.less_rounding(point.deviance) - float(gain))
            self.finite = self.finite or self.floor > -np.inf

    def _next_step(self) -> Floats:
        parameters, step = self._point.parameters, self._inverse @ self._point.gradient
        return irls.held_in_range(self._objective.likelihood, parameters, step, self._inverse)

    def _update(self, change: Floats) -> None:
        """Make the inverse information map the change in the gradient to the step."""
        step = self._step
        if (curvature := float(step @ change)) > 0:
            image = self._inverse @ change
            factor = (1 + change @ image / curvature) / 2
            cross = step[:, None] * ((factor * step - image) / curvature)
            self._inverse = self._inverse + cross + cross.T

    def _hand_over(self) -> None:
        start = self._point.parameters if self._point.deviance < np.inf else None
        self.optimum = irls.maximise(self._objective, self.model, start)


def fit_afresh(objective: Objective, model: Model, near: Model, fit: Optimum) -> Optimum:
    """Fit a model by Newton's method, starting from a neighbour's fit if that is of any use."""
    start = objective.carry(fit.parameters, near, model)
    larger = set(near) <= set(model)
    # A start that has lost the terms that did the work is worse than none.
    lost = 0.0 if larger else objective.evaluate(model, start).deviance - fit.deviance
    likelihood = objective.likelihood
    size = likelihood.prior.sum() / likelihood.typical_weight
    warm = lost < 0.5 * likelihood.unit(fit.deviance) * size
    warm = warm and not fit.boundary and (larger or fit.note != FitStatus.SEPARATED)
    return irls.maximise(objective, model, start if warm else None)
