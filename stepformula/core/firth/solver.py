"""Climbing to the nearest maximum of Firth's penalised log-likelihood F, by Newton's method.

The coefficients may be confined to b = start + N g, where the columns of N are the *free
directions*. The penalty is still that of the whole model, as a test or a profile needs.

With gradient u and curvature C in those directions, the step is inv(C) u. The *decrement*
u' inv(C) u is twice the rise in F that the step promises. The exact curvature is costly in large
data, where the information, plain or augmented, is nearly equal to it (see `objective.py`). So the
solver starts with that, and changes over only if it would save time.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats
from stepformula.core.firth.objective import PenalisedLikelihood, Point, Slope

# The decrement at which a fit stops, if only its value is wanted, or also its coefficients. Their
# error is about the square root of the decrement, in standard errors.
VALUE_TOLERANCE = 1e-10
COEFFICIENT_TOLERANCE = 1e-22

_MAX_ITERATIONS = 300
_MAX_HALVINGS = 40
_MAX_ETA_CHANGE = 5.0  # a step may change a row's linear predictor by its own size plus this
_MIN_SHARE_OF_RISE = 1e-4  # a step must give this share of the rise that its slope promises
_VALUE_ROUNDING = 1e-13  # the relative error of F
# A decrement that stops falling below this is rounding error, even if the curvature is not exact.
_DECREMENT_ROUNDING = 1e-18

# Below so many operations, the exact curvature costs less than the calls of a further iteration.
_FEW_OPERATIONS = 5e5
# The augmented information is nearly the plain one if no leverage is above this, for each trial.
_MAX_SMALL_LEVERAGE = 0.3
# Below this decrement F is nearly quadratic, so slow progress is the fault of the curvature.
_NEARLY_QUADRATIC = 0.1
# A curvature is used again as long as each step leaves less than this share of the decrement.
_FAST_PROGRESS = 1e-3
# Where F is not concave, no curvature counts as less than this share of the largest.
_MIN_CURVATURE_SHARE = 1e-8


class Ascent(NamedTuple):
    """Where a climb ended, and the step that it would have taken next."""

    point: Point
    slope: Slope
    curvature: Floats  # (k, k), exact or approximate, at or near the point
    step: Floats  # (k,)
    decrement: float

    @property
    def value(self) -> float:
        """The maximum of F: its value at the point, plus the rise that the last step promises."""
        return self.point.value + self.decrement / 2

    @property
    def coefficients(self) -> Floats:
        """The coefficients after the last step."""
        return self.point.coefficients + self.step

    @property
    def has_converged(self) -> bool:
        """Whether the point is at a maximum, as nearly as a test needs."""
        return self.decrement <= VALUE_TOLERANCE


def climb(
    likelihood: PenalisedLikelihood,
    point: Point,
    free: Floats | None = None,
    tolerance: float = VALUE_TOLERANCE,
) -> Ascent:
    """Take Newton steps from a point, until the decrement is within the tolerance.

    Parameters
    ----------
    likelihood, point
        The function, and where to start.
    free : shape (k, n_free), optional
        The directions in which the coefficients may move. By default they are not confined.
    tolerance
        The decrement at which to stop.

    Returns
    -------
    Ascent
        The last point. If the climb failed, its decrement is above the tolerance or is NaN.
    """
    n_columns, n_rows = likelihood.basis.shape
    is_exact = n_rows * n_columns**2 * likelihood.shortfall_cost < _FEW_OPERATIONS
    ascent = _plan_step(likelihood, point, likelihood.differentiate(point), free, is_exact)

    for _ in range(_MAX_ITERATIONS):
        if not ascent.decrement > tolerance:  # which includes NaN
            break
        higher = _line_search(likelihood, ascent)
        if higher is None:
            break

        previous = ascent
        noise = VALUE_TOLERANCE if is_exact else _DECREMENT_ROUNDING
        slope = likelihood.differentiate(higher)
        ascent = _step_by_curvature(higher, slope, previous.curvature, free)
        if ascent.decrement > max(tolerance, _FAST_PROGRESS * previous.decrement):
            is_exact = is_exact or _is_slow(likelihood, previous, ascent, tolerance)
            ascent = _plan_step(likelihood, higher, slope, free, is_exact)
        if previous.decrement <= min(ascent.decrement, noise):
            return previous  # only rounding error is left
    return ascent


def newton_step(curvature: Floats, gradient: Floats, free: Floats | None) -> Floats:
    """Return the step (k,) to the top of a quadratic, within the free directions if there are any.

    Where the quadratic curves upwards, the size of its curvature is used, so the step still climbs.
    """
    if free is not None:
        return free @ newton_step(free.T @ curvature @ free, gradient @ free, None)
    if not len(gradient):
        return gradient

    _, step, is_indefinite = lapack.dposv(curvature, gradient)
    if not is_indefinite:
        return step
    if not np.isfinite(curvature).all():
        return np.full(len(gradient), np.nan)
    values, vectors = np.linalg.eigh(curvature)
    sizes = np.abs(values)
    return vectors @ (gradient @ vectors / np.maximum(sizes, _MIN_CURVATURE_SHARE * sizes.max()))


def _plan_step(
    likelihood: PenalisedLikelihood, point: Point, slope: Slope, free: Floats | None, is_exact: bool
) -> Ascent:
    """Return the step from a point by its exact curvature, or by an approximation to that."""
    if is_exact:
        curvature = likelihood.augmented_information(point, slope)
        curvature -= likelihood.curvature_shortfall(point, slope)
    elif (slope.leverages > _MAX_SMALL_LEVERAGE * likelihood.rows.trials).any():
        curvature = likelihood.augmented_information(point, slope)
    else:
        curvature = likelihood.information(point)  # which costs nothing
    return _step_by_curvature(point, slope, curvature, free)


def _step_by_curvature(
    point: Point, slope: Slope, curvature: Floats, free: Floats | None
) -> Ascent:
    """Return the step from a point by a given curvature, which may be that of an earlier point."""
    step = newton_step(curvature, slope.gradient, free)
    decrement = float(step @ slope.gradient) if math.isfinite(point.value) else math.nan
    return Ascent(point, slope, curvature, step, decrement)


def _is_slow(
    likelihood: PenalisedLikelihood, previous: Ascent, latest: Ascent, tolerance: float
) -> bool:
    """Return whether the iterations that remain would cost more than the exact curvature."""
    if previous.decrement > _NEARLY_QUADRATIC:
        return False
    progress = math.log(previous.decrement / latest.decrement)
    return math.log(latest.decrement / tolerance) > progress * likelihood.shortfall_cost


def _line_search(likelihood: PenalisedLikelihood, ascent: Ascent) -> Point | None:
    """Return a higher point along the planned step, or None if halving it finds none."""
    point = ascent.point
    eta_changes = np.abs(ascent.step @ likelihood.basis)
    excess = (eta_changes / (_MAX_ETA_CHANGE + np.abs(point.eta))).max()
    length = 1 / max(excess, 1.0)

    rounding = _VALUE_ROUNDING * (1 + abs(point.value))
    for _ in range(_MAX_HALVINGS):
        trial = likelihood.evaluate(point.coefficients + length * ascent.step)
        if trial.value - point.value >= _MIN_SHARE_OF_RISE * length * ascent.decrement - rounding:
            return trial
        length /= 2
    return None
