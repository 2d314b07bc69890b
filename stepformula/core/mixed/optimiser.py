"""Minimising a mixed model's deviance, by a quasi-Newton method with exact gradients.

No bounds are needed. The deviance is the same if a column of a template changes sign, so a variance
of 0 is not an edge but an ordinary minimum. For the same reason the gradient is always 0 there,
even if a positive variance fits better. `find_descent` tells the two apart by the curvature.

The Hessian is updated by BFGS with Powell's damping (Nocedal and Wright 2006, section 18.3). A fit
starts with the Hessian of a neighbouring model if there is one, and then takes about four steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats

# A deviance and its gradient at a point. The deviance is not finite if it cannot be computed there.
Deviance = Callable[[Floats], tuple[float, Floats]]

# Progress is judged by the fall in deviance that the gradient predicts for the next step.
_FINAL_FALL = 1e-12  # ends a fit, about a millionth of a standard error from the minimum
_SMALL_FALL = 1e-8  # ends it after several steps, since rounding may keep it from going lower
_MAX_SMALL_STEPS = 8
_ACCEPTABLE_FALL = 1e-5  # a fit that can go no further has converged if the fall is below this

_MAX_ITERATIONS = 500
_ITERATIONS_PER_HESSIAN = 25  # a fit that takes longer computes its Hessian anew
_MAX_HALVINGS = 30
_SUFFICIENT_SHARE = 1e-4  # of its predicted fall, by which a step must lower the deviance
_DEVIANCE_ROUNDING = 1e-9  # a relative change below this may be rounding error
_DAMPING = 0.2  # an update keeps at least this share of the curvature along its step
_MIN_EIGENVALUE = 1e-9  # of a Hessian that is scaled to a unit diagonal
_FLAT_CURVATURE = 1e-6  # a direction in which such a Hessian is flatter than this is not identified

_RELATIVE_DIFFERENCE = 1e-4  # the step of a finite difference, as a share of the parameter's size
_TYPICAL_SIZE = 0.1  # is added to that size, so that a parameter of 0 moves too


class Minimum(NamedTuple):
    """The point at which a minimisation ended."""

    point: Floats
    deviance: float
    hessian: Floats  # approximate, and positive definite
    converged: bool


def minimise(
    deviance: Deviance,
    start: Floats,
    hessian_at: Callable[[Floats, Floats], Floats],
    hessian: Floats | None = None,
) -> Minimum:
    """Return a local minimum of a deviance, or a point at which its gradient is 0.

    Parameters
    ----------
    deviance, start
        The function, and the point to start from.
    hessian_at
        Returns an approximate Hessian, given a point and the gradient there.
    hessian
        A positive definite Hessian to start with, in place of the one from `hessian_at`.
    """
    point = start
    value, gradient = deviance(point)
    if not len(point) or not np.isfinite(value):
        return Minimum(point, value, np.eye(len(point)), bool(np.isfinite(value)))

    hessian_age = 1  # the iterations since the Hessian was computed
    n_small_steps = 0
    for _ in range(_MAX_ITERATIONS):
        if hessian is None or hessian_age > _ITERATIONS_PER_HESSIAN:
            hessian = make_positive_definite(hessian_at(point, gradient))
            hessian_age = 0
        step = -np.linalg.solve(hessian, gradient)
        predicted_fall = -float(gradient @ step)
        n_small_steps += predicted_fall < _SMALL_FALL
        if predicted_fall < _FINAL_FALL or n_small_steps > _MAX_SMALL_STEPS:
            break

        reached = _search_line(deviance, point, value, gradient, step)
        if reached is None and hessian_age == 0:
            break
        if reached is None:
            hessian_age = _ITERATIONS_PER_HESSIAN + 1
            continue
        new_point, value, new_gradient = reached
        hessian = _update_hessian(hessian, new_point - point, new_gradient - gradient)
        hessian_age += 1
        point = new_point
        gradient = new_gradient

    assert hessian is not None
    return Minimum(point, value, hessian, converged=predicted_fall < _ACCEPTABLE_FALL)


def _search_line(
    deviance: Deviance, point: Floats, value: float, gradient: Floats, step: Floats
) -> tuple[Floats, float, Floats] | None:
    """Halve a step until it helps, and return the point, deviance and gradient there, or None.

    No step goes further than 1 plus the size of the point. Near the minimum a change in deviance
    is lost in rounding, so a step is then judged by whether it has flattened the slope.
    """
    step = step * min(1.0, (1 + np.abs(point).max()) / np.abs(step).max())
    rounding = _DEVIANCE_ROUNDING * (1 + abs(value))
    for _ in range(_MAX_HALVINGS):
        predicted_fall = -float(gradient @ step)
        new_value, new_gradient = deviance(point + step)
        if np.isfinite(new_value):
            is_lower = new_value <= value - _SUFFICIENT_SHARE * predicted_fall
            is_flatter = abs(new_gradient @ step) < predicted_fall
            if is_lower or (is_flatter and max(predicted_fall, new_value - value) < rounding):
                return point + step, new_value, new_gradient
        step = step / 2
    return None


def _update_hessian(hessian: Floats, step: Floats, gradient_change: Floats) -> Floats:
    """Return the damped BFGS update of a Hessian, which stays positive definite."""
    expected_change = hessian @ step
    expected = step @ expected_change
    observed = step @ gradient_change
    if not expected > 0:
        return hessian
    if observed < _DAMPING * expected:
        share = (1 - _DAMPING) * expected / (expected - observed)
        gradient_change = share * gradient_change + (1 - share) * expected_change
        observed = _DAMPING * expected
    gained = np.outer(gradient_change, gradient_change / observed)
    return hessian + gained - np.outer(expected_change, expected_change / expected)


def make_positive_definite(hessian: Floats) -> Floats:
    """Return a symmetric matrix with its eigenvalues made positive, and kept away from 0."""
    if not np.isfinite(hessian).all():
        return np.eye(len(hessian))
    scale = _diagonal_scale(hessian)
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(np.abs(values), _MIN_EIGENVALUE))
    return root @ root.T


def inverse_root(hessian: Floats) -> Floats:
    """Return S such that SS' inverts a Hessian in the directions in which it is not flat."""
    scale = _diagonal_scale(hessian)
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    is_curved = values > _FLAT_CURVATURE
    return vectors[:, is_curved] / np.sqrt(values[is_curved]) / scale[:, None]


def _diagonal_scale(hessian: Floats) -> Floats:
    """Return the square roots of the sizes of a Hessian's diagonal, none of them near 0."""
    sizes = np.abs(hessian.diagonal())
    return np.sqrt(np.maximum(sizes, _MIN_EIGENVALUE * (sizes.max(initial=0.0) or 1.0)))


def difference_steps(point: Floats) -> Floats:
    """Return the steps of finite differences at a point, as a row for each parameter."""
    return np.diag(_RELATIVE_DIFFERENCE * (np.abs(point) + _TYPICAL_SIZE))


def forward_hessian(deviance: Deviance, point: Floats, gradient: Floats, size: int) -> Floats:
    """Return the Hessian of the first `size` parameters, by forward differences of the gradient."""
    steps = difference_steps(point)[:size]
    rows = [(deviance(point + step)[1] - gradient)[:size] / step.max() for step in steps]
    hessian = np.reshape(rows, (size, size))
    return (hessian + hessian.T) / 2


def find_descent(deviance: Deviance, stationary: Minimum, size: int) -> Floats | None:
    """Return a lower point than a stationary one, or None if that is a minimum.

    The first `size` parameters are moved in the direction in which the deviance curves down most.
    """
    _, gradient = deviance(stationary.point)
    hessian = forward_hessian(deviance, stationary.point, gradient, size)
    if not np.isfinite(hessian).all():
        return None
    curvatures, directions = np.linalg.eigh(hessian)

    step = np.zeros(len(stationary.point))
    step[:size] = directions[:, 0]
    predicted_fall = -curvatures[0] / 2
    while predicted_fall > _SMALL_FALL:
        value, _ = deviance(stationary.point + step)
        if value < stationary.deviance - _SMALL_FALL:
            return stationary.point + step
        step /= 2
        predicted_fall /= 4
    return None
