"""Fitting one model by Newton's method, which for a GLM is iteratively reweighted least squares.

With gradient g and information H, a step is inv(H) g, halved until the deviance falls. The Newton
decrement g' inv(H) g is the deviance still to be gained. Under separation it vanishes while the
steps keep their length, which is how separation is told from convergence.
"""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods.base import NO_ANCILLARY, SEPARATION_ERROR, Likelihood
from stepformula.core.objective import Model, Objective, Point

SETTLED = 1e-10  # decrements, in chi-squared units
_EXACT = 1e-18
_NOTHING = 1e-24  # a step of 1e-12 standard errors
_ADRIFT = 1e3  # a standard error of a predictor that only separation can explain
_NEARLY_PERFECT = 1e-4  # a deviance, in chi-squared units, that an inexact fit cannot tell from 0
_RUNNING = 0.01  # a step in a predictor that is too long for a fit that has settled


class Optimum(NamedTuple):
    """Where a fit ended."""

    parameters: Floats
    deviance: float
    note: int = FitStatus.NONE
    boundary: bool = False  # whether some fitted mean is held at a limit of its range
    exact: bool = True  # False if only the deviance has all its digits


class Estimate(NamedTuple):
    """A fit, in the parts that a result needs."""

    coefficients: Floats  # (columns,) or (columns, equations)
    predictor: Floats  # (n,) or (equations, n), without the offset
    deviance: float
    note: int = FitStatus.NONE
    ancillary: Floats = NO_ANCILLARY
    boundary: bool = False

    @property
    def parameters(self) -> Floats:
        """The ancillary parameters, then each column's coefficients: the order of a covariance."""
        return np.append(self.ancillary, self.coefficients)


def fit(design: Floats, likelihood: Likelihood, start: Floats | None = None) -> Estimate:
    """Fit all columns of a design that is stored with one column a row."""
    objective, model = Objective(design, likelihood), range(len(design))
    return describe(objective, model, maximise(objective, model, start))


def describe(objective: Objective, model: Model, optimum: Optimum) -> Estimate:
    """Split an optimum's parameters, and add its predictor."""
    parameters, deviance, note, boundary, _ = optimum
    coefficients, ancillary = objective.likelihood.split(parameters)
    predictor = objective.predictor(model, parameters)
    return Estimate(coefficients, predictor, deviance, note, ancillary, boundary)


def figures(objective: Objective, model: Model, optimum: Optimum) -> tuple[float, ...]:
    """A fit's deviance as it is reported, its log-likelihood and its dispersion.

    Where a dispersion is estimated, a perfect fit has a deviance of exactly 0. A fit that may be
    perfect is first taken to all its digits.
    """
    likelihood = objective.likelihood
    if likelihood.fixed_dispersion:
        return likelihood.figures(optimum.deviance, len(optimum.parameters), None)
    if not optimum.exact and optimum.deviance < _NEARLY_PERFECT * likelihood.unit(optimum.deviance):
        exact = maximise(objective, model, optimum.parameters)
        optimum = optimum if exact.note == FitStatus.DIVERGED else exact
    predictor = objective.predictor(model, optimum.parameters)
    return likelihood.figures(optimum.deviance, len(optimum.parameters), predictor)


def maximise(
    objective: Objective, model: Model, start: Floats | None = None, exact: bool = True
) -> Optimum:
    """Fit some columns, from `start` if that works and else from scratch.

    Unless `exact`, the fit may end as soon as its deviance has all its digits.
    """
    likelihood = objective.likelihood
    with np.errstate(all="ignore"):
        barriers = likelihood.barriers() if len(model) else []
        if not barriers:
            return _first_to_converge(objective, model, start, exact=exact)
        optimum = _first_to_converge(objective, model, start, 15)
        # Near a wall the expected information is so large that any step looks like the last.
        stuck = likelihood.on_boundary(objective.predictor(model, optimum.parameters))
        if optimum.note != FitStatus.DIVERGED and not stuck:
            return optimum
        parameters = None
        for barrier in barriers:
            inside = _first_to_converge(objective.under(barrier), model, parameters)
            if inside.note == FitStatus.DIVERGED:
                return _first_to_converge(objective, model, start)
            parameters = inside.parameters
        stuck = likelihood.on_boundary(objective.predictor(model, inside.parameters))
        deviance = objective.evaluate(model, inside.parameters).deviance
        return inside._replace(deviance=deviance, boundary=stuck)


def _first_to_converge(
    objective: Objective,
    model: Model,
    start: Floats | None,
    iterations: int = 200,
    exact: bool = True,
) -> Optimum:
    likelihood = objective.likelihood
    size = likelihood.n_ancillary + len(model) * likelihood.equations
    optimum = Optimum(np.zeros(size), np.inf, FitStatus.DIVERGED)
    starts: Iterable[Floats] = likelihood.starts(objective.columns(model))
    for parameters in chain([] if start is None else [start], starts):
        optimum = _newton(objective, model, parameters, iterations, exact)
        if optimum.note != FitStatus.DIVERGED:
            break
    return optimum


def less_rounding(deviance: float) -> float:
    """A deviance less the most that rounding can have added to it."""
    return deviance * (1 - 1e-12 if deviance > 0 else 1 + 1e-12)


def is_at_limit(likelihood: Likelihood, deviance: float, within: float = SEPARATION_ERROR) -> bool:
    """Whether a deviance is so near 0 that it shows complete separation by itself.

    Further steps could not be trusted, as the information is by then lost in rounding.
    """
    return likelihood.saturates_in_the_limit and deviance < within * likelihood.unit(deviance)


def held_in_range(
    likelihood: Likelihood, parameters: Floats, step: Floats, inverse: Floats
) -> Floats:
    """The best step that keeps a nonnegative parameter so, given the first rows of inv(H)."""
    if likelihood.nonnegative and parameters[0] + step[0] < 0:
        step = step - inverse[0] * ((parameters[0] + step[0]) / inverse[0, 0])
        step[0] = -parameters[0]
    return step


def effects(likelihood: Likelihood, point: Point, root: Floats) -> tuple[Floats, Floats]:
    """The gradient along each column of a root of inv(H), and the square of its rounding error.

    Along a direction that separation has emptied the gradient is all rounding, and counts as 0.
    """
    assert point.information is not None
    size = np.abs(point.information.diagonal()).max(initial=0.0) * likelihood.unit(point.deviance)
    values, noise = root.T @ point.gradient, 1e-30 * size * np.einsum("ij,ij->j", root, root)
    return np.where(values**2 < noise, 0.0, values), noise


def _direction(
    objective: Objective, model: Model, point: Point, observed: bool
) -> tuple[Floats, Floats]:
    """Newton's step, and one of a standard error along the directions that are lost in rounding."""
    likelihood, root = objective.likelihood, objective.root(model, point, observed)
    values, noise = effects(likelihood, point, root)
    step = held_in_range(likelihood, point.parameters, root @ values, root[:1] @ root.T)
    return step, root @ ((values == 0) & (noise > 1e-14 * likelihood.unit(point.deviance)))


def _is_last(
    objective: Objective, model: Model, point: Point, step: Floats, observed: bool
) -> bool:
    """Whether a step is so short that it gains what it promises, to the deviance's last digits."""
    likelihood, error = objective.likelihood, float(point.gradient @ step)
    if (pace := objective.most_pace(model, step)) > _RUNNING:
        return False
    if likelihood.concordant and (observed or likelihood.canonical):
        error *= pace  # the information changes by no greater a share than that
    return error < max(SETTLED * likelihood.unit(point.deviance), 1e-13 * point.deviance)


def _newton(
    objective: Objective, model: Model, parameters: Floats, iterations: int, exact: bool
) -> Optimum:
    likelihood = objective.likelihood
    observed = not likelihood.scoring_steps
    point = objective.evaluate(model, parameters, observed)
    previous, gaining = np.inf, True
    for iteration in range(1, iterations + 1 if point.deviance < np.inf else 0):
        parameters, deviance, unit = point.parameters, point.deviance, likelihood.unit(point[1])
        if len(model) and is_at_limit(likelihood, deviance):
            return Optimum(parameters, 0.0, FitStatus.SEPARATED)
        step, lost = _direction(objective, model, point, observed)
        promised = float(point.gradient @ step)
        if not np.isfinite(promised):
            break
        if not (exact or lost.any()) and _is_last(objective, model, point, step, observed):
            return Optimum(parameters + step, deviance - min(promised, abs(deviance)), exact=False)
        decrement = promised / unit
        stalled = previous <= decrement < 1e-6 and not gaining  # at the limit of the arithmetic
        if decrement < max(SETTLED, likelihood.resolution * deviance / unit) or stalled:
            if objective.pace(model, parameters, step, _RUNNING, far=True) > _RUNNING:
                return Optimum(parameters, deviance, FitStatus.SEPARATED)
            if lost.any() and objective.pace(model, parameters, lost, _ADRIFT, far=True) > _ADRIFT:
                return Optimum(parameters, deviance, FitStatus.SEPARATED)
            if stalled or decrement < _NOTHING:  # so this pass can serve for the covariance
                return Optimum(parameters, deviance)
            if decrement < _EXACT:
                return Optimum(parameters + step, deviance)
        # A leap to where a row's information has underflowed would hide separation.
        stride = likelihood.stride
        if (pace := objective.pace(model, parameters, step, stride, far=False)) > stride:
            step = step * (stride / pace)
        observed = iteration >= likelihood.scoring_steps
        ceiling = deviance + 1e-12 * abs(deviance) + 1e-6 * unit * (decrement < 1e-6)
        for halvings in range(60):
            trial = objective.evaluate(model, parameters + step, None if halvings else observed)
            if trial.deviance <= ceiling:
                break
            step = step / 2
        else:
            break
        point = objective.evaluate(model, trial.parameters, observed) if halvings else trial
        gaining = (
            promised > 1e-12 * abs(deviance) and 0.5 < (deviance - point.deviance) / promised < 2
        )
        previous = decrement
    if is_at_limit(likelihood, point.deviance, _NEARLY_PERFECT):
        return Optimum(point.parameters, 0.0, FitStatus.SEPARATED)
    return Optimum(point.parameters, point.deviance, FitStatus.DIVERGED)
