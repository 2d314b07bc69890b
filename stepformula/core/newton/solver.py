"""Fit one model by Newton's method, which for a GLM is iteratively reweighted least squares.

With gradient g and information matrix H, the step is inv(H) g, halved until the deviance falls.
The Newton decrement g' inv(H) g estimates the fall in deviance that remains. Under separation the
decrement vanishes while the steps keep their length, which distinguishes it from convergence.

`maximise` is the entry point. It chooses the starting values, runs a `NewtonSolver` from them, and
turns to barrier functions if the optimum is on the boundary of the range of the means.

Tolerances in "chi-squared units" are multiples of the change in deviance that is worth one
chi-squared, so that they do not depend on the scale of the weights. `eta` is the linear predictor.
A `model` is a sequence of column indices, and an `Objective` evaluates its deviance, g and H.
"""

import math
from collections.abc import Hashable, Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods.base import NO_ANCILLARY, SEPARATION_TOLERANCE, Likelihood
from stepformula.core.newton.objective import ModelColumns, Objective, Point

# Thresholds on the Newton decrement, in chi-squared units.
_MAX_EARLY_DECREMENT = 1.0  # above this, a fit is not tested for an early stop
_SMALL_DECREMENT = 1e-6  # rounding may hide the fall in deviance
CONVERGED_DECREMENT = 1e-10  # the deviance has converged, though the parameters may not have
_FINAL_DECREMENT = 1e-18  # one more step gives the parameters to full precision
_NEGLIGIBLE_DECREMENT = 1e-24  # the step is 1e-12 standard errors, and not worth taking

# Signs of separation in a fit whose deviance has converged.
_MAX_CONVERGED_ETA_CHANGE = 0.01  # a step that changes eta by more is heading for infinity
_MAX_ETA_STANDARD_ERROR = 1e3  # only separation explains a larger standard error of eta

# Rounding errors.
DEVIANCE_ROUNDING = 1e-12  # the largest relative error of a computed deviance
_DEVIANCE_LAST_DIGITS = 1e-13  # a relative error that is well within that rounding
_GRADIENT_ROUNDING_SQUARED = 1e-30  # a gradient has about 15 correct digits
_MAX_DECREMENT_NOISE = 1e-14  # in chi-squared units; a noisier direction is undetermined
_NEARLY_PERFECT = 1e-4  # a deviance, in chi-squared units, that an inexact fit cannot tell from 0

_MAX_ITERATIONS = 200
_ITERATIONS_BEFORE_BARRIERS = 15  # a fit that needs more is probably stuck at the boundary
_MAX_HALVINGS = 60  # they shrink a step to 1e-18 of its length


class Optimum(NamedTuple):
    """The point at which a fit ended."""

    parameters: Floats  # the ancillary parameters, then each column's coefficients
    deviance: float
    status: int = FitStatus.NONE  # whether the fit is ordinary, separated or diverged
    boundary: bool = False  # whether some fitted mean is held at a limit of its range
    exact: bool = True  # False if the deviance has full precision but the parameters do not

    def with_status(self, status: int) -> "Optimum":
        """Return a copy that has another `FitStatus`."""
        return Optimum(self.parameters, self.deviance, status, self.boundary, self.exact)


class Estimate(NamedTuple):
    """A fit, split into the parts that a result needs."""

    coefficients: Floats  # (columns,) or (columns, equations)
    predictor: Floats  # (n,) or (equations, n), without the offset
    deviance: float
    status: int = FitStatus.NONE  # whether the fit is ordinary, separated or diverged
    ancillary: Floats = NO_ANCILLARY  # parameters that belong to no column, such as cutpoints
    boundary: bool = False  # whether some fitted mean is held at a limit of its range

    @property
    def parameters(self) -> Floats:
        """The ancillary parameters, then each column's coefficients: the order of a covariance."""
        return np.append(self.ancillary, self.coefficients)


def fit_design(design: Floats, likelihood: Likelihood, start: Floats | None = None) -> Estimate:
    """Fit all columns of a design of shape (columns, n)."""
    objective = Objective(design, likelihood)
    model = list(range(len(design)))
    return build_estimate(objective, model, maximise(objective, model, start))


def build_estimate(objective: Objective, model: ModelColumns, optimum: Optimum) -> Estimate:
    """Split the parameters of an optimum, and compute its linear predictor."""
    parameters, deviance, status, boundary, _ = optimum
    coefficients, ancillary = objective.likelihood.split_parameters(parameters)
    predictor = objective.predictor(model, parameters)
    return Estimate(coefficients, predictor, deviance, status, ancillary, boundary)


def compute_fit_statistics(
    objective: Objective, model: ModelColumns, optimum: Optimum
) -> tuple[float, ...]:
    """Return the deviance of a fit as it is reported, its log-likelihood and its dispersion.

    Where the dispersion is estimated, a perfect fit has a deviance of exactly 0. A fit that may be
    perfect is therefore first continued to full precision.
    """
    likelihood = objective.likelihood
    if likelihood.fixed_dispersion:
        return likelihood.fit_statistics(optimum.deviance, len(optimum.parameters), predictor=None)

    if not optimum.exact:
        unit = likelihood.deviance_unit(optimum.deviance)
        if optimum.deviance < _NEARLY_PERFECT * unit:
            refit = maximise(objective, model, optimum.parameters)
            if refit.status != FitStatus.DIVERGED:
                optimum = refit
    predictor = objective.predictor(model, optimum.parameters)
    return likelihood.fit_statistics(optimum.deviance, len(optimum.parameters), predictor)


def maximise(
    objective: Objective, model: ModelColumns, start: Floats | None = None, exact: bool = True
) -> Optimum:
    """Maximise the likelihood of the model that has some of the design's columns.

    Under some links, such as the binomial's log link, the optimum may put a mean at a limit of its
    range. If plain Newton's method then fails, the model is fitted under a sequence of ever weaker
    barriers (penalties that keep the means inside the range), each fit starting from the last.

    Parameters
    ----------
    objective
        The likelihood and the design.
    model
        The indices of the model's columns.
    start
        Parameters to try first. The likelihood's own starting values are used if these fail.
    exact
        If False, the fit may end as soon as its deviance has full precision.

    Returns
    -------
    Optimum
        The fit. A failure is reported by the status DIVERGED, and not by an exception.
    """
    likelihood = objective.likelihood
    with np.errstate(all="ignore"):
        barriers = likelihood.barriers() if len(model) else []
        if not barriers:
            return _try_starts(objective, model, start, exact=exact)

        optimum = _try_starts(objective, model, start, _ITERATIONS_BEFORE_BARRIERS)
        # Near the boundary the expected information is so large that any step looks like the last.
        on_boundary = likelihood.on_boundary(objective.predictor(model, optimum.parameters))
        if optimum.status != FitStatus.DIVERGED and not on_boundary:
            return optimum

        parameters = None
        for barrier in barriers:
            interior = _try_starts(objective.with_likelihood(barrier), model, parameters)
            if interior.status == FitStatus.DIVERGED:
                return _try_starts(objective, model, start)
            parameters = interior.parameters
        on_boundary = likelihood.on_boundary(objective.predictor(model, interior.parameters))
        deviance = objective.evaluate(model, interior.parameters).deviance
        return interior._replace(deviance=deviance, boundary=on_boundary)


def _try_starts(
    objective: Objective,
    model: ModelColumns,
    start: Floats | None,
    max_iterations: int = _MAX_ITERATIONS,
    exact: bool = True,
) -> Optimum:
    """Run Newton's method from `start`, then from the default starts, until a run converges."""
    likelihood = objective.likelihood
    n_parameters = likelihood.n_ancillary + len(model) * likelihood.n_equations
    optimum = Optimum(np.zeros(n_parameters), np.inf, FitStatus.DIVERGED)
    default_starts: Iterable[Floats] = likelihood.starting_values(objective.columns(model))
    for parameters in chain([] if start is None else [start], default_starts):
        optimum = objective.solve(NewtonSolver(objective, model, parameters, max_iterations, exact))
        if optimum.status != FitStatus.DIVERGED:
            break
    return optimum


class _NewtonStep(NamedTuple):
    """The full Newton step from a point."""

    change: Floats  # inv(H) g
    # One standard error along each direction whose gradient is all rounding; None if there is none.
    undetermined: Floats | None
    predicted_gain: float  # the fall in deviance, g' inv(H) g
    decrement: float  # that fall in chi-squared units
    unit: float  # the deviance that is worth one chi-squared at the point


class NewtonSolver:
    """One run of Newton's method from one start. `Objective.solve` calls `advance` until it ends.

    `advance` changes the solver's state only after it has last read the rows. An iteration that is
    interrupted to wait for a pass over chunked data can therefore simply be repeated.

    Attributes
    ----------
    result
        The optimum, or None while the run continues.
    """

    def __init__(
        self,
        objective: Objective,
        model: ModelColumns,
        start: Floats,
        max_iterations: int,
        exact: bool,
    ) -> None:
        self._objective = objective
        self._likelihood = objective.likelihood
        self.model = model
        self._start = start
        self._max_iterations = max_iterations
        self._exact = exact

        self.result: Optimum | None = None
        self._iteration = 0
        self._point: Point | None = None
        # Whether `_point` has the observed information. Steps of Fisher scoring use the expected.
        self._observed = self._likelihood.scoring_steps == 0
        self._previous_decrement = np.inf
        self._gained_as_predicted = True

    @property
    def key(self) -> Hashable:
        """The arguments that determine this run, given its objective."""
        return tuple(self.model), self._start.tobytes(), self._max_iterations, self._exact

    def advance(self) -> None:
        """Evaluate the start on the first call, and make one iteration on each later call."""
        if self._point is None:
            self._point = self._objective.evaluate(self.model, self._start, self._observed)
        else:
            self.result = self._iterate(self._point)

    def _iterate(self, point: Point) -> Optimum | None:
        """Make one iteration from a point, and return the optimum if the run has ended."""
        if self._iteration == self._max_iterations or not point.deviance < np.inf:
            return self._give_up(point)
        if len(self.model) and is_completely_separated(self._likelihood, point.deviance):
            return Optimum(point.parameters, 0.0, FitStatus.SEPARATED)

        step = self._compute_step(point)
        if not math.isfinite(step.predicted_gain):
            return self._give_up(point)

        optimum = self._check_early_stop(point, step) or self._check_convergence(point, step)
        if optimum is not None:
            return optimum

        observed = self._iteration + 1 >= self._likelihood.scoring_steps
        new_point = self._line_search(point, step, observed)
        if new_point is None:
            return self._give_up(point)

        self._record_progress(point, step, new_point, observed)
        return None

    def _compute_step(self, point: Point) -> _NewtonStep:
        """Solve for the Newton step, leaving out the directions that are lost in rounding."""
        unit = self._likelihood.deviance_unit(point.deviance)
        root = self._objective.compute_inverse_root(self.model, point, self._observed)
        whitened, noise = whiten_gradient(self._likelihood, point, root)
        change = root @ whitened
        if self._likelihood.has_nonnegative_ancillary:
            change = constrain_step(self._likelihood, point.parameters, change, root[:1] @ root.T)

        undetermined = None
        if np.count_nonzero(whitened) < len(whitened):
            is_all_rounding = (whitened == 0) & (noise > _MAX_DECREMENT_NOISE * unit)
            undetermined = root @ is_all_rounding if is_all_rounding.any() else None
        predicted_gain = float(point.gradient @ change)
        return _NewtonStep(change, undetermined, predicted_gain, predicted_gain / unit, unit)

    def _check_early_stop(self, point: Point, step: _NewtonStep) -> Optimum | None:
        """Return an inexact optimum if the step is so short that its predicted gain is accurate."""
        if self._exact or step.undetermined is not None or step.decrement > _MAX_EARLY_DECREMENT:
            return None
        eta_change = self._objective.bound_eta_change(self.model, step.change)
        if eta_change > _MAX_CONVERGED_ETA_CHANGE:
            return None

        error = step.predicted_gain
        if self._converges_quadratically:
            error *= eta_change
        if error < max(CONVERGED_DECREMENT * step.unit, _DEVIANCE_LAST_DIGITS * point.deviance):
            deviance = point.deviance - min(step.predicted_gain, abs(point.deviance))
            return Optimum(point.parameters + step.change, deviance, exact=False)
        return None

    def _check_convergence(self, point: Point, step: _NewtonStep) -> Optimum | None:
        """Return the optimum if the parameters have converged or are heading for infinity."""
        # A small decrement that has stopped falling has reached the limit of the arithmetic.
        stalled = (
            self._previous_decrement <= step.decrement < _SMALL_DECREMENT
            and not self._gained_as_predicted
        )
        resolution = self._likelihood.resolution * point.deviance / step.unit
        if not (step.decrement < max(CONVERGED_DECREMENT, resolution) or stalled):
            return None

        if self._is_separated(point, step):
            return Optimum(point.parameters, point.deviance, FitStatus.SEPARATED)
        if stalled or step.decrement < _NEGLIGIBLE_DECREMENT:
            # Without a last step, this point's information can be reused for the covariance.
            return Optimum(point.parameters, point.deviance)
        if step.decrement < _FINAL_DECREMENT or self._is_last_step(step):
            return Optimum(point.parameters + step.change, point.deviance)
        return None

    def _is_last_step(self, step: _NewtonStep) -> bool:
        """Return whether the decrement after this step is sure to be negligible.

        If the step changes the information by a fraction R, the next decrement is about (R / 2)²
        times this one at most. R is no more than twice the largest change in eta.
        """
        if not self._converges_quadratically or self._likelihood.n_ancillary:
            return False
        eta_change = self._objective.bound_eta_change(self.model, step.change)
        return step.decrement * eta_change**2 < _NEGLIGIBLE_DECREMENT

    @property
    def _converges_quadratically(self) -> bool:
        """Whether the information changes by no greater a fraction than a step changes eta."""
        return self._likelihood.self_concordant and (self._observed or self._likelihood.canonical)

    def _is_separated(self, point: Point, step: _NewtonStep) -> bool:
        """Return whether eta is still moving, or undetermined, though the deviance has settled."""

        def moves_eta(change: Floats, limit: float) -> bool:
            eta_change = self._objective.max_eta_change(
                self.model, point.parameters, change, limit, include_extreme=True
            )
            return eta_change > limit

        if moves_eta(step.change, _MAX_CONVERGED_ETA_CHANGE):
            return True
        undetermined = step.undetermined
        return undetermined is not None and moves_eta(undetermined, _MAX_ETA_STANDARD_ERROR)

    def _line_search(self, point: Point, step: _NewtonStep, observed: bool) -> Point | None:
        """Halve the step until the deviance does not rise, and return the point reached, if any.

        The new point has the observed information if `observed`, and otherwise the expected.
        """
        objective = self._objective

        # A leap to where a row's information has underflowed would hide separation.
        change = step.change
        max_step = self._likelihood.max_step
        eta_change = objective.max_eta_change(
            self.model, point.parameters, change, max_step, include_extreme=False
        )
        if eta_change > max_step:
            change = change * (max_step / eta_change)

        max_deviance = point.deviance + DEVIANCE_ROUNDING * abs(point.deviance)
        if step.decrement < _SMALL_DECREMENT:
            max_deviance += _SMALL_DECREMENT * step.unit

        # The first trial usually succeeds, so it alone computes the information at once.
        trial = objective.evaluate(self.model, point.parameters + change, observed)
        if trial.deviance <= max_deviance:
            return trial
        for _ in range(1, _MAX_HALVINGS):
            change = change / 2
            trial = objective.evaluate(self.model, point.parameters + change)
            if trial.deviance <= max_deviance:
                return objective.evaluate(self.model, trial.parameters, observed)
        return None

    def _record_progress(
        self, point: Point, step: _NewtonStep, new_point: Point, observed: bool
    ) -> None:
        """Move to the new point, and record whether the gain was close to that predicted."""
        gain = point.deviance - new_point.deviance
        measurable = step.predicted_gain > DEVIANCE_ROUNDING * abs(point.deviance)
        self._gained_as_predicted = measurable and 0.5 < gain / step.predicted_gain < 2
        self._previous_decrement = step.decrement
        self._point = new_point
        self._observed = observed
        self._iteration += 1

    def _give_up(self, point: Point) -> Optimum:
        """End a run that has not converged: as separated if its deviance is nearly 0."""
        if is_completely_separated(self._likelihood, point.deviance, _NEARLY_PERFECT):
            return Optimum(point.parameters, 0.0, FitStatus.SEPARATED)
        return Optimum(point.parameters, point.deviance, FitStatus.DIVERGED)


def subtract_rounding_error(deviance: float) -> float:
    """Return a deviance less the most that rounding can have added to it."""
    return deviance * (1 - DEVIANCE_ROUNDING if deviance > 0 else 1 + DEVIANCE_ROUNDING)


def is_completely_separated(
    likelihood: Likelihood, deviance: float, tolerance: float = SEPARATION_TOLERANCE
) -> bool:
    """Return whether a deviance is so near 0 that it shows complete separation by itself.

    Further steps could not be trusted, as the information is by then lost in rounding.
    """
    if not likelihood.saturates_in_the_limit:
        return False
    return deviance < tolerance * likelihood.deviance_unit(deviance)


def constrain_step(
    likelihood: Likelihood, parameters: Floats, step: Floats, inverse: Floats
) -> Floats:
    """Return the best step that keeps the first parameter nonnegative, if the likelihood needs it.

    That parameter is the negative binomial's alpha. `inverse` is inv(H), or only its first rows.
    """
    if likelihood.has_nonnegative_ancillary and parameters[0] + step[0] < 0:
        step = step - inverse[0] * ((parameters[0] + step[0]) / inverse[0, 0])
        step[0] = -parameters[0]
    return step


def whiten_gradient(likelihood: Likelihood, point: Point, root: Floats) -> tuple[Floats, Floats]:
    """Return the whitened gradient S'g, and the squared rounding error of each of its entries.

    `root` is S, where SS' = inv(H), so the squares of the whitened gradient sum to g' inv(H) g.
    Along a direction that separation has left without information the gradient is all rounding
    error, and is set to 0.
    """
    assert point.information is not None
    largest_information = np.abs(point.information.diagonal()).max(initial=0.0)
    scale = largest_information * likelihood.deviance_unit(point.deviance)
    whitened = root.T @ point.gradient
    noise = np.add.reduce(root * root) * (_GRADIENT_ROUNDING_SQUARED * scale)
    whitened[whitened * whitened < noise] = 0.0
    return whitened, noise
