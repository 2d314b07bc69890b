"""Binomial and Poisson mixed models, fitted by the Laplace approximation.

With the linear predictor eta = X beta + Z Lambda u, the likelihood is an integral over u. It is
approximated at the *conditional mode*, the u that minimises the first two terms of

    deviance = (the GLM's deviance at eta) + u'u + log|A|,

where A has the rows' expected information as its weights W (Bates, Mächler, Bolker and Walker's
lme4, with nAGQ = 1). Newton's method finds the mode. The deviance is then minimised over theta and
beta together, with X made orthonormal.

The gradient is exact. Let s be the rows' scores, and t the derivative of log|A| in each row's eta.
The mode moves with the parameters, which turns t into e = t - V Z Lambda a. Here V is the observed
information, and a solves (Lambda' Z'VZ Lambda + I) a = Lambda' Z't. Then

    gradient in beta     X'(e - 2 s)
    gradient in theta    that of log|A| + (e - 2 s)' Z Lambda u + s' Z Lambda a, with only Lambda
                         changing.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from stepformula.core.arrays import Floats, invert_triangle, matrix_root, qr_triangle
from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods.glm_family import GLMLikelihood
from stepformula.core.mixed.fitter import (
    MixedEstimate,
    MixedFitter,
    MixedObjective,
    Start,
)
from stepformula.core.mixed.optimiser import (
    Minimum,
    difference_steps,
    forward_hessian,
    inverse_root,
    make_positive_definite,
)
from stepformula.core.mixed.random_design import RandomDesign
from stepformula.core.mixed.sparse_cholesky import SparseCholesky
from stepformula.core.newton import solver
from stepformula.core.newton.objective import Objective
from stepformula.core.threads import fitting_context

# The mode is found when Newton's step would move no spherical effect by more than this. An error in
# the mode changes log|A| in proportion, so it has to be this small.
_MODE_TOLERANCE = 1e-10
_QUADRATIC_STEP = 1e-4  # a shorter step is taken unchecked, since rounding may hide what it gains
_MAX_MODE_ITERATIONS = 100
_MAX_HALVINGS = 40

_WEIGHT_DIFFERENCE = 1e-5  # the step in eta by which the derivative of the weights is found
_START_DEVIATIONS = (0.5, 1.5)  # of the random effects, on the scale of the link
# A fit that leaves some row less than this share of its weight as information may be separated.
_SUSPECT_INFORMATION = 1e-5


class LaplaceFitter(MixedFitter):
    """Fits generalised linear mixed models to the rows of one sample.

    Parameters
    ----------
    random
        The random terms, whitened under weights that add up to 1.
    glm
        The standardised columns and the likelihood of the same model without its random terms.
    reduced
        A small matrix with the weighted cross-products of those columns.
    """

    def __init__(self, random: RandomDesign, glm: Objective, reduced: Floats) -> None:
        super().__init__()
        assert isinstance(glm.likelihood, GLMLikelihood)
        self.random = random
        self.reduced = reduced
        self.n_variance_parameters = random.n_parameters
        self.glm = glm
        self.likelihood = glm.likelihood
        self.z_transposed = random.z.T

    def objective(self, columns: list[int], reml: bool) -> "LaplaceDeviance":
        """Return the deviance of these columns. These models have no REML."""
        assert not reml
        return LaplaceDeviance(self, columns)

    def cross_products_at(self, estimate: MixedEstimate) -> Floats:
        random = self.random
        effects = random.multiply(random.templates(estimate.theta), estimate.spherical_effects)
        fixed = self.glm.design.columns(estimate.columns).combine(estimate.coefficients)
        return random.cross_products(self.likelihood.expected_weights(fixed + random.z @ effects))

    def conditional_covariance_root(self, estimate: MixedEstimate) -> Floats:
        return LaplaceDeviance(self, estimate.columns).covariance_root(
            estimate, allow_for_theta=False
        )

    def covariance_root(self, estimate: MixedEstimate) -> Floats:
        """Return the root of the covariance from the Hessian of the deviance in all parameters.

        A separated fit gets the conditional one, as its deviance is too flat for differences.
        """
        if estimate.status != FitStatus.NONE:
            return super().covariance_root(estimate)
        with fitting_context():
            return LaplaceDeviance(self, estimate.columns).covariance_root(
                estimate, allow_for_theta=True
            )


class _Mode(NamedTuple):
    """The conditional mode at one point."""

    templates: list[Floats]
    effects: Floats  # u
    predictor: Floats  # eta, without the offset
    penalised_deviance: float  # the GLM's deviance plus u'u
    scores: Floats  # s
    observed_weights: Floats  # V
    cross_products: Floats  # the entries of Z'VZ
    cholesky: SparseCholesky  # of Lambda' Z'VZ Lambda + I


class LaplaceDeviance(MixedObjective):
    """The deviance of some fixed columns, at a point that holds theta and then their coefficients.

    Those are the coefficients of combinations of the columns that are uncorrelated, and have a
    mean square of 1.
    """

    def __init__(self, fitter: LaplaceFitter, columns: list[int]) -> None:
        self._fitter = fitter
        self._random = fitter.random
        self._likelihood = fitter.likelihood
        self._columns = columns
        self._n_theta = fitter.random.n_parameters
        self._effects = np.zeros(fitter.random.n_effects)  # the last mode, from which to start

        self._root_total_weight = abs(fitter.reduced[0, 0])
        self._triangle = qr_triangle(fitter.reduced[:, columns]) / self._root_total_weight
        self._triangle = self._triangle.reshape(len(columns), len(columns))
        self._orthonormaliser = invert_triangle(self._triangle)
        self._design = fitter.glm.design

    # The conditional mode

    def _effects_to_rows(self, templates: list[Floats], effects: Floats) -> Floats:
        """Return Z Lambda times some spherical effects."""
        return self._random.z @ self._random.multiply(templates, effects)

    def _rows_to_effects(self, templates: list[Floats], values: Floats) -> Floats:
        """Return Lambda' Z' times a value for each row."""
        transposed = [template.T for template in templates]
        return self._random.multiply(transposed, self._fitter.z_transposed @ values)

    def _find_mode(self, point: Floats) -> _Mode | None:
        """Return the conditional mode at a point, or None if Newton's method does not find it."""
        likelihood = self._likelihood
        templates = self._random.templates(point)
        coefficients = self._orthonormaliser @ point[self._n_theta :]
        fixed = self._design.columns(self._columns).combine(coefficients)

        def evaluate(effects: Floats) -> tuple[Floats, float, Floats]:
            predictor = fixed + self._effects_to_rows(templates, effects)
            deviance, scores = likelihood.evaluate(predictor)
            return predictor, deviance + effects @ effects, scores

        effects = self._effects
        predictor, penalised, scores = evaluate(effects)
        previous_size = np.inf
        for _ in range(_MAX_MODE_ITERATIONS):
            if not np.isfinite(penalised):
                return None
            weights = self._observed_weights(predictor)
            cross_products = self._random.cross_products(weights)
            cholesky = self._random.factorise(cross_products, templates)
            step = cholesky.solve((self._rows_to_effects(templates, scores) - effects)[:, None])[
                :, 0
            ]

            size = np.abs(step).max(initial=0.0)
            is_rounding_error = previous_size <= size < _QUADRATIC_STEP
            if size < _MODE_TOLERANCE or is_rounding_error:
                self._effects = effects
                return _Mode(
                    templates,
                    effects,
                    predictor,
                    penalised,
                    scores,
                    weights,
                    cross_products,
                    cholesky,
                )
            previous_size = size

            for _ in range(_MAX_HALVINGS):
                predictor, new_penalised, scores = evaluate(effects + step)
                if size < _QUADRATIC_STEP or new_penalised <= penalised:
                    break
                step /= 2
            else:
                return None
            effects = effects + step
            penalised = new_penalised
        return None

    def _observed_weights(self, predictor: Floats) -> Floats:
        """Return each row's observed information, which for these links is never negative."""
        if self._likelihood.canonical:
            return self._likelihood.expected_weights(predictor)
        return np.maximum(self._likelihood.observed_weights(predictor), 0.0)

    # The deviance

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        mode = self._find_mode(point)
        if mode is None:
            return np.inf, np.full(len(point), np.nan)
        random = self._random
        likelihood = self._likelihood
        templates = mode.templates

        cross_products = mode.cross_products
        cholesky = mode.cholesky
        if not likelihood.canonical:
            cross_products = random.cross_products(likelihood.expected_weights(mode.predictor))
            cholesky = random.factorise(cross_products, templates)
        deviance = mode.penalised_deviance + cholesky.log_determinant - 2 * likelihood.saturated_llf

        # The gradient, in the symbols at the top of the module.
        inverse = cholesky.selected_inverse()
        t = random.row_variances(templates, inverse) * self._weight_derivatives(mode.predictor)
        a = mode.cholesky.solve(self._rows_to_effects(templates, t)[:, None])[:, 0]
        e = t - mode.observed_weights * self._effects_to_rows(templates, a)
        in_eta = e - 2 * mode.scores

        z_transposed = self._fitter.z_transposed
        in_theta = random.log_determinant_gradient(cross_products, templates, inverse)
        in_theta += random.product_gradient(z_transposed @ in_eta, mode.effects)
        in_theta += random.product_gradient(z_transposed @ mode.scores, a)
        in_beta = self._design.columns(self._columns).project(in_eta) @ self._orthonormaliser
        return deviance, np.concatenate([in_theta, in_beta])

    def _weight_derivatives(self, predictor: Floats) -> Floats:
        """Return the derivative in eta of each row's expected information."""
        above = self._likelihood.expected_weights(predictor + _WEIGHT_DIFFERENCE)
        below = self._likelihood.expected_weights(predictor - _WEIGHT_DIFFERENCE)
        return (above - below) / (2 * _WEIGHT_DIFFERENCE)

    def _coefficient_hessian(self, point: Floats) -> Floats:
        """Return the Hessian in the coefficients, without the small part that log|A| adds."""
        mode = self._find_mode(point)
        if mode is None or not self._columns:
            return np.eye(len(self._columns))
        columns = self._design.columns(self._columns).transformed(self._orthonormaliser)
        projections = self._random.project(columns, mode.observed_weights)
        scaled = self._random.multiply([template.T for template in mode.templates], projections)
        return 2 * (columns.gram(mode.observed_weights) - scaled.T @ mode.cholesky.solve(scaled))

    # Starting points

    def approximate_hessian(self, point: Floats, gradient: Floats) -> Floats:
        in_theta = forward_hessian(self, point, gradient, self._n_theta)
        return _join_blocks(in_theta, self._coefficient_hessian(point))

    def start_from(self, neighbour: MixedEstimate) -> Start:
        """Start with a neighbour's random effects, and the nearest fixed part to its own."""
        reduced = self._fitter.reduced / self._root_total_weight
        orthonormal = reduced[:, self._columns] @ self._orthonormaliser
        coefficients = reduced[:, neighbour.columns] @ neighbour.coefficients @ orthonormal
        point = np.concatenate([neighbour.theta, coefficients])
        self._effects = neighbour.spherical_effects
        in_coefficients = make_positive_definite(self._coefficient_hessian(point))
        return Start(point, _join_blocks(neighbour.theta_hessian, in_coefficients))

    @cached_property
    def _glm_fit(self) -> solver.Optimum:
        """The fit of the same columns without the random terms."""
        return solver.maximise(self._fitter.glm, self._columns)

    def fresh_starts(self) -> Iterator[Start]:
        """Yield the coefficients of the GLM, with smaller and then with larger random effects."""
        coefficients = np.zeros(len(self._columns))
        if self._glm_fit.status != FitStatus.DIVERGED:
            coefficients = self._triangle @ self._glm_fit.parameters
        for deviation in _START_DEVIATIONS:
            self._effects = np.zeros(self._random.n_effects)
            yield Start(np.concatenate([self._random.diagonal_theta(deviation), coefficients]))

    # The estimates

    def estimate(self, minimum: Minimum) -> MixedEstimate:
        """Return the fit. Its fixed columns separate the response if they do so in the GLM."""
        mode = self._find_mode(minimum.point)
        status = FitStatus.NONE
        if mode is None or not minimum.converged:
            status = FitStatus.DIVERGED
        elif (mode.observed_weights < _SUSPECT_INFORMATION * self._likelihood.prior_weights).any():
            is_separated = self._glm_fit.status == FitStatus.SEPARATED
            status = FitStatus.SEPARATED if is_separated else FitStatus.NONE

        theta, coefficients = np.split(minimum.point, [self._n_theta])
        return MixedEstimate(
            columns=self._columns,
            deviance=np.nan if status == FitStatus.DIVERGED else minimum.deviance,
            status=status,
            theta=theta,
            theta_hessian=minimum.hessian[: self._n_theta, : self._n_theta],
            coefficients=self._orthonormaliser @ coefficients,
            spherical_effects=self._effects,
        )

    def covariance_root(self, estimate: MixedEstimate, allow_for_theta: bool) -> Floats:
        """Return S such that SS' is the covariance of the coefficients.

        With `allow_for_theta` it includes the uncertainty of theta, as lme4's does. Without it, or
        if the Hessian in all parameters is not positive, theta is taken as known.
        """
        point = np.concatenate([estimate.theta, self._triangle @ estimate.coefficients])
        self._effects = estimate.spherical_effects
        hessian = self._profiled_hessian(point) if allow_for_theta else None
        if hessian is None:
            hessian = make_positive_definite(self._coefficient_hessian(point))
        return self._orthonormaliser @ matrix_root(2 * np.linalg.inv(hessian))

    def _profiled_hessian(self, point: Floats) -> Floats | None:
        """Return the Hessian in the coefficients with theta profiled out, if that is positive."""
        rows = [
            (self(point + step)[1] - self(point - step)[1]) / (2 * step.max())
            for step in difference_steps(point)
        ]
        hessian = np.reshape(rows, (len(point), len(point)))
        hessian = (hessian + hessian.T) / 2
        if not np.isfinite(hessian).all():
            return None

        size = self._n_theta
        through_theta = hessian[size:, :size] @ inverse_root(hessian[:size, :size])
        profiled = hessian[size:, size:] - through_theta @ through_theta.T
        return profiled if (np.linalg.eigvalsh(profiled) > 0).all() else None


def _join_blocks(first: Floats, second: Floats) -> Floats:
    """Return the block-diagonal matrix of two square ones, either of which may be empty."""
    size = len(first) + len(second)
    return block_diag(first, second).reshape(size, size)
