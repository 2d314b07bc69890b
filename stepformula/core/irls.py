"""Fitting one generalised linear model. A design is stored with one column a row."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Floats, invert_triangle, safe_cholesky, symmetric, triangle
from stepformula.core.engine import FitStatus
from stepformula.core.likelihood import Likelihood

# The Newton decrement g'inv(H)g is the deviance still to be gained, in chi-squared units.
_SETTLED = 1e-10
_EXACT = 1e-18


class Estimate(NamedTuple):
    coefficients: Floats
    predictor: Floats
    deviance: float
    note: int = FitStatus.NONE


def combine(design: Floats, coefficients: Floats) -> Floats:
    if not len(design):
        return np.zeros(design.shape[1])
    return blas.dgemv(1.0, design.T, coefficients)


def project(design: Floats, values: Floats) -> Floats:
    return blas.dgemv(1.0, design.T, values, trans=1) if len(design) else np.empty(0)


def covariance_root(design: Floats, weights: Floats) -> Floats:
    """S with SS' = inv(X'WX): by cross-products where they are safe, else by QR."""
    if not len(design):
        return np.empty((0, 0))
    rows = (design * np.sqrt(weights)).T
    upper = safe_cholesky(symmetric(blas.dsyrk(1.0, rows, trans=1)))
    if upper is None or len(upper) < len(design):
        # The ridge is far below rounding unless separation has emptied a direction.
        ridge = 1e-15 * np.sqrt(weights.sum() + 1e-200) * np.eye(len(design))
        upper = triangle(np.vstack([rows, ridge]))
    return invert_triangle(upper)


def fit(design: Floats, likelihood: Likelihood, start: Floats | None = None) -> Estimate:
    """Fisher scoring with step halving, from `start` if that works and else from scratch."""
    with np.errstate(all="ignore"):
        estimate = None if start is None else _score(design, likelihood, start)
        if estimate is None or estimate.note == FitStatus.DIVERGED:
            for guess in likelihood.first_guesses():
                weights = likelihood.information(guess)
                if not np.isfinite(weights.sum() + guess.sum()):
                    continue
                root = covariance_root(design, weights)
                start = root @ (root.T @ project(design, weights * guess))
                estimate = _score(design, likelihood, start)
                if estimate.note == FitStatus.DIVERGED and np.isfinite(estimate.deviance):
                    estimate = _score(design, likelihood, estimate.coefficients, newton=True)
                if estimate.note != FitStatus.DIVERGED:
                    break
    if estimate is None:
        zeros = np.zeros(len(design))
        return Estimate(zeros, combine(design, zeros), np.inf, FitStatus.DIVERGED)
    return estimate


def _observed_root(design: Floats, likelihood: Likelihood, predictor: Floats) -> Floats | None:
    """As `covariance_root`, of the observed information; None unless that is positive definite."""
    upper = safe_cholesky(symmetric(np.triu((design * likelihood.curvature(predictor)) @ design.T)))
    return None if upper is None or len(upper) < len(design) else invert_triangle(upper)


def _score(
    design: Floats, likelihood: Likelihood, coefficients: Floats, newton: bool = False
) -> Estimate:
    """Newton's method finishes where a link that is not canonical leaves scoring to zigzag."""
    predictor = combine(design, coefficients)
    deviance, scores = likelihood.evaluate(predictor)
    previous, gaining = np.inf, True
    for _ in range(200 if np.isfinite(deviance) else 0):
        root = _observed_root(design, likelihood, predictor) if newton else None
        if root is None:
            root = covariance_root(design, likelihood.information(predictor))
        effects = root.T @ project(design, scores)
        decrement = float(effects @ effects) / likelihood.unit(deviance)
        step = root @ effects
        shift = combine(design, step)
        stalled = previous <= decrement < 1e-6 and not gaining  # at the limit of the arithmetic
        if decrement < _SETTLED or stalled:
            # Under separation the deviance settles while the predictor keeps its pace.
            # An outlier's predictor is large already, and moves in proportion.
            pace = np.abs(shift) / np.maximum(1.0, np.abs(predictor) / 30)
            if pace[likelihood.edge].max(initial=0.0) > 0.01:
                return Estimate(coefficients, predictor, deviance, FitStatus.SEPARATED)
            if decrement < _EXACT or stalled:
                return Estimate(coefficients, predictor, deviance)
        for _ in range(40):
            reached, scores = likelihood.evaluate(predictor + shift)
            slack = 1e-12 * deviance + 1e-6 * likelihood.unit(deviance) * (decrement < 1e-6)
            if reached <= deviance + slack:
                break
            step, shift = step / 2, shift / 2
        else:
            break
        coefficients, predictor = coefficients + step, predictor + shift
        promised = decrement * likelihood.unit(deviance)
        gaining = promised > 1e-12 * deviance and 0.5 < (deviance - reached) / promised < 2
        deviance, previous = reached, decrement
    return Estimate(coefficients, predictor, deviance, FitStatus.DIVERGED)


def fit_nearby(
    design: Floats,
    likelihood: Likelihood,
    start: Estimate,
    gradient: Floats,
    inverse: Floats,
    first: Floats | None = None,
) -> Estimate | None:
    """Fit a model next to a fitted one without any cross-products, or give up with None.

    `inverse` is the inverse information at `start`, which BFGS updates then correct. A
    coefficient whose row in it is zero stays where the `first` step puts it.
    """
    coefficients, deviance = start.coefficients, start.deviance
    step = inverse @ gradient if first is None else first
    for iteration in range(16):
        coefficients = coefficients + step
        predictor = combine(design, coefficients)
        reached, scores = likelihood.evaluate(predictor)
        constrained = iteration == 0 and first is not None
        if not reached <= (np.finfo(float).max if constrained else deviance * (1 + 1e-12)):
            return None
        deviance, old, gradient = reached, gradient, project(design, scores)
        change = old - gradient
        curvature = float(step @ change)
        if curvature > 0 and not constrained:
            image = inverse @ change
            cross = np.outer(step, (1 + change @ image / curvature) / 2 * step - image)
            inverse = inverse + (cross + cross.T) / curvature
        step = inverse @ gradient
        if gradient @ step < _SETTLED * likelihood.unit(deviance):
            return Estimate(coefficients, predictor, deviance)
    return None
