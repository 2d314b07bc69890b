"""The linear mixed model, y = X beta + Z Lambda u + error, fitted by ML or REML.

For a given theta, beta and the residual variance have closed forms. So the deviance is *profiled*,
and is a function of theta alone (Bates, Mächler, Bolker and Walker 2015, section 3.4). The columns
[X y] are first made orthonormal, so that collinear columns and a close fit cost no digits. With
B = Z'W[X y] and U = inv(A) Lambda' B, the random effects leave the cross-products

    S = I - B' Lambda U = R'R,    with R upper triangular.

The last diagonal element r of R is the root of the penalised residual sum of squares, and

    deviance = log|A| + df (1 + log(2 pi r² / df)) - sum(log W),

where df is n. For REML, df is n - p, and the log-determinant of X's part of S is added. The
gradient follows from dS = -2 sym(U' dLambda' (B - Z'WZ Lambda U)). Z'WZ and B are formed once, so
no fit reads the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats, invert_triangle, qr_triangle
from stepformula.core.engine import FitStatus
from stepformula.core.matrices.base import ColumnView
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
)
from stepformula.core.mixed.random_design import RandomDesign
from stepformula.core.mixed.satterthwaite import CoefficientCovariance
from stepformula.core.mixed.sparse_cholesky import SparseCholesky
from stepformula.core.threads import fitting_context

# A fit that leaves less than these shares has no residual, and so no likelihood.
_MIN_FIXED_RESIDUAL = 1e-26  # of the response's sum of squares, after the fixed columns
MIN_RANDOM_RESIDUAL = 1e-11  # of what those leave, after the random effects

_MIN_START_DEVIATION = 0.1  # of a random effect, relative to the residual's, at the starting point
_MIN_START_RESIDUAL = 0.02  # the residual's share of the variance, at the starting point


class LinearResponse(NamedTuple):
    """The response of a linear mixed model, less any offset."""

    values: Floats  # (n,), less `centre`
    centre: float  # what was subtracted from it, which belongs to the intercept
    weights: Floats  # (n,): the precision weights times the frequencies
    nobs: float
    log_weights: float  # the sum over the observations of the log precision weights


class LinearFitter(MixedFitter):
    """Fits linear mixed models to the cross-products of one sample.

    Parameters
    ----------
    random
        The random terms, whitened under the weights over the number of observations.
    columns
        All the standardised columns of the design.
    response
        The response and the weights.
    reduced
        A small matrix with the weighted cross-products of those columns and then the response.
    """

    def __init__(
        self, random: RandomDesign, columns: ColumnView, response: LinearResponse, reduced: Floats
    ) -> None:
        super().__init__()
        self.random = random
        self.reduced = reduced
        self.n_variance_parameters = random.n_parameters + 1
        self.response = response

        self.cross_products = random.cross_products(response.weights)
        self.cross_matrix = random.as_matrix(self.cross_products)
        with_response = random.z.T @ (response.weights * response.values)
        self.projections = np.column_stack(
            [random.project(columns, response.weights), with_response]
        )

    def objective(self, columns: list[int], reml: bool) -> "ProfiledDeviance":
        return ProfiledDeviance(self, columns, reml)

    def cross_products_at(self, estimate: MixedEstimate) -> Floats:
        return self.cross_products

    def conditional_covariance_root(self, estimate: MixedEstimate) -> Floats:
        objective = self.objective(estimate.columns, estimate.uses_reml)
        return objective.covariance_root(estimate.theta)

    def satterthwaite(self, estimate: MixedEstimate) -> CoefficientCovariance:
        """Return the covariance of a fit's coefficients, with what its tests need."""
        if estimate.status == FitStatus.DIVERGED:
            size = len(estimate.columns)
            return CoefficientCovariance(
                self.covariance_root(estimate), np.empty((0, size, size)), np.nan
            )
        with fitting_context():
            objective = self.objective(estimate.columns, estimate.uses_reml)
            return objective.satterthwaite(estimate.theta)


class _Solution(NamedTuple):
    """The penalised least-squares solution at one theta, in the symbols of the module docstring."""

    theta: Floats
    templates: list[Floats]
    cholesky: SparseCholesky  # of A
    effects: Floats  # U
    r_inverse: Floats  # inv(R), which is NaN if there is no residual


class ProfiledDeviance(MixedObjective):
    """The deviance or the REML criterion of some fixed columns, as a function of theta.

    The REML criterion is that of orthonormal columns. For other columns X with the same span,
    log|X'WX| must be added to it.
    """

    def __init__(self, fitter: LinearFitter, columns: list[int], reml: bool) -> None:
        self._fitter = fitter
        self._random = fitter.random
        self._columns = columns
        self._reml = reml
        self._df = fitter.response.nobs - (len(columns) if reml else 0)
        self._last: _Solution | None = None

        # [X y] times `_orthonormaliser` has orthonormal columns.
        with_response = [*columns, -1]
        triangle = qr_triangle(fitter.reduced[:, with_response])
        self._residual_norm = triangle[-1, -1] if len(triangle) == len(with_response) else 0.0
        total = triangle[:, -1] @ triangle[:, -1]
        if self._residual_norm**2 > _MIN_FIXED_RESIDUAL * total:
            self._orthonormaliser = invert_triangle(triangle)
        else:
            self._orthonormaliser = np.full((len(with_response),) * 2, np.nan)
        self._projections = fitter.projections[:, with_response] @ self._orthonormaliser

    def _solve(self, theta: Floats) -> _Solution:
        """Return the solution at a theta. The last one is kept, as it is often asked for again."""
        if self._last is not None and np.array_equal(theta, self._last.theta):
            return self._last
        random = self._random
        templates = random.templates(theta)
        cholesky = random.factorise(self._fitter.cross_products, templates)
        scaled = random.multiply([template.T for template in templates], self._projections)
        effects = cholesky.solve(scaled)

        remaining = np.eye(scaled.shape[1]) - scaled.T @ effects
        triangle, failed = lapack.dpotrf(remaining)
        if failed or not triangle[-1, -1] ** 2 > MIN_RANDOM_RESIDUAL:
            r_inverse = np.full(remaining.shape, np.nan)
        else:
            r_inverse = invert_triangle(triangle)
        self._last = _Solution(theta, templates, cholesky, effects, r_inverse)
        return self._last

    def _scale(self, solution: _Solution) -> float:
        """Return the residual variance."""
        return float((self._residual_norm / solution.r_inverse[-1, -1]) ** 2 / self._df)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        random = self._random
        solution = self._solve(point)
        _, templates, cholesky, effects, r_inverse = solution

        deviance = cholesky.log_determinant - self._fitter.response.log_weights
        deviance += self._df * (1 + np.log(2 * np.pi * self._scale(solution)))
        # The deviance changes by trace(dS root root'). For ML, root root' is df v v', where v is
        # the last column of inv(R). REML adds the inverse of X's part of S, from the other columns.
        root = r_inverse[:, -1:] * np.sqrt(self._df)
        if self._reml:
            deviance -= 2 * np.log(r_inverse.diagonal()[:-1]).sum()
            root = np.column_stack([r_inverse[:, :-1], root])

        u_root = effects @ root
        fitted = self._fitter.cross_matrix @ random.multiply(templates, u_root)
        gradient = -2 * random.product_gradient(self._projections @ root - fitted, u_root)
        gradient += random.log_determinant_gradient(
            self._fitter.cross_products, templates, cholesky.selected_inverse()
        )
        return float(deviance), gradient

    # Starting points

    def approximate_hessian(self, point: Floats, gradient: Floats) -> Floats:
        return forward_hessian(self, point, gradient, len(point))

    def start_from(self, neighbour: MixedEstimate) -> Start:
        return Start(neighbour.theta, neighbour.theta_hessian)

    def fresh_starts(self) -> Iterator[Start]:
        """Yield estimates by the method of moments, and then effects as large as the residual."""
        yield Start(self._random.diagonal_theta(self._moment_deviations()))
        yield Start(self._random.diagonal_theta(1.0))

    def _moment_deviations(self) -> Floats:
        """Estimate the relative deviation of each random column's effects, as if it were alone.

        With e the least-squares residuals, a level's column z has E (z'We)² / z'Wz equal to the
        residual variance plus z'Wz times the variance of its effect.
        """
        random = self._random
        nobs = self._fitter.response.nobs
        lengths = self._fitter.cross_matrix.diagonal()
        explained = np.where(lengths > 0, self._projections[:, -1] ** 2 / lengths, 0.0)
        shares = []  # of the residuals' variance
        for term, n_levels in enumerate(random.n_levels):
            excess = nobs * random.by_column(term, explained).sum(axis=1) - n_levels
            shares += np.maximum(excess / (nobs - n_levels), 0.0).tolist()
        residual_share = max(1 - sum(shares), _MIN_START_RESIDUAL)
        return np.fmax(np.sqrt(np.divide(shares, residual_share)), _MIN_START_DEVIATION)

    # The estimates

    def estimate(self, minimum: Minimum) -> MixedEstimate:
        solution = self._solve(minimum.point)
        # The combination of the orthonormal columns that is y - X beta.
        residual = solution.r_inverse[:, -1] * (self._residual_norm / solution.r_inverse[-1, -1])
        coefficients = -self._orthonormaliser[:-1] @ residual
        if centre := self._fitter.response.centre:
            coefficients[0] += centre
        return MixedEstimate(
            columns=self._columns,
            deviance=minimum.deviance if minimum.converged else np.nan,
            status=FitStatus.NONE if minimum.converged else FitStatus.DIVERGED,
            theta=minimum.point,
            theta_hessian=minimum.hessian,
            coefficients=coefficients,
            spherical_effects=solution.effects @ residual,
            scale=self._scale(solution),
            uses_reml=self._reml,
        )

    def _orthonormal_root(self, theta: Floats) -> Floats:
        """Return the root of the covariance of the orthonormal columns' coefficients."""
        solution = self._solve(theta)
        return np.sqrt(self._scale(solution)) * solution.r_inverse[:-1, :-1]

    def covariance_root(self, theta: Floats) -> Floats:
        """Return S such that SS' is the covariance of the coefficients at a theta."""
        return self._orthonormaliser[:-1, :-1] @ self._orthonormal_root(theta)

    def satterthwaite(self, theta: Floats) -> CoefficientCovariance:
        """Return the covariance at the fitted theta, and its derivatives by central differences."""
        root = self.covariance_root(theta)
        whitener = invert_triangle(self._orthonormal_root(theta))

        hessian = np.zeros((len(theta), len(theta)))
        derivatives = np.zeros((len(theta), *root.shape))
        for parameter, step in enumerate(difference_steps(theta)):
            for sign in (1, -1):
                weight = sign / (2 * step[parameter])
                _, gradient = self(theta + sign * step)
                relative_root = whitener @ self._orthonormal_root(theta + sign * step)
                hessian[parameter] += weight * gradient
                derivatives[parameter] += weight * relative_root @ relative_root.T

        if np.isfinite(hessian).all():
            combinations = inverse_root((hessian + hessian.T) / 2)
            derivatives = np.tensordot(combinations.T, derivatives, axes=1)
        return CoefficientCovariance(root, derivatives, self._df)
