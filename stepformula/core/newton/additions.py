"""Score and bound the models that add a group of columns to a fitted model, many at a time.

Let H be the information of the fitted model's parameters. New columns extend it to

    [[H,  B],
     [B', C]],

so their information, adjusted for the old columns, is C - B' inv(H) B. That and their gradient give
the score statistic, the first Newton step, and a bound from `bounds` on the *gain*, which is the
fall in deviance. An addition that is too strong for that bound gets one from the point that its
first step leads to.

The bounds need a model's *reach*: the most that a step of unit length, measured by the information,
can change any row's linear predictor.

Arrays have a first axis for the m groups, each with d coefficients. The model has p parameters.
"""

from math import hypot
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, Ints
from stepformula.core.newton import bounds, solver
from stepformula.core.newton.bfgs import Anchor, CandidateFit
from stepformula.core.newton.objective import Objective, Point, Points


class BaseFit(NamedTuple):
    """The fitted model to which columns are added."""

    model: list[int]
    point: Point  # its parameters, deviance and gradient
    diagonal: Floats  # of H
    root: Floats  # S, where SS' = inv(H)
    anchor: Anchor  # where H was computed
    discount: float  # the fraction of H that the point is proven to have


class AdditionDerivatives(NamedTuple):
    """The derivatives at the base fit that concern each group's new coefficients."""

    gradients: Floats  # (m, d)
    cross: Floats  # B', of shape (m, d, p)
    own: Floats  # C, of shape (m, d, d)


class Additions:
    """The additions of m groups of columns of equal width.

    Parameters
    ----------
    objective, base
        The likelihood and design, and the fitted model.
    groups : ndarray (m, width)
        The columns of each addition.
    derivatives
        The derivatives for their coefficients.

    Attributes
    ----------
    well_conditioned
        (m,) False where the cross-products lose too many digits to be of use.
    scores
        (m,) score statistics, or NaN where they would not have full precision.
    max_gains
        (m,) upper bounds on the fall in deviance, or infinity where there is no proof.
    """

    def __init__(
        self, objective: Objective, base: BaseFit, groups: Ints, derivatives: AdditionDerivatives
    ) -> None:
        self._objective = objective
        self._base = base
        self.groups = groups

        # Adjust the information of the new columns for the old ones.
        cross = _multiply_each(derivatives.cross, base.root)  # B'S
        adjusted = derivatives.own - _products_of_rows(cross)  # C - B' inv(H) B
        eigenvalues, eigenvectors = _eigh_of_each(np.where(np.isfinite(adjusted), adjusted, 0.0))

        # The adjusted information keeps the rounding errors of the terms that were subtracted, so
        # its precision depends on the fraction of their size that is left.
        slopes = _multiply_each(cross, base.root.T)  # B' inv(H)
        subtracted = _multiply_each(np.square(slopes), base.diagonal[:, None]).sum(axis=(1, 2))
        fraction_left = eigenvalues[:, 0] / (derivatives.own.max(axis=(1, 2)) + subtracted)
        self.well_conditioned = fraction_left * bounds.MAX_CONDITION > 1

        # With W = `whiteners`, W'W is the inverse of the adjusted information. The larger model's
        # inverse information is SS', padded with zeros, plus E'E, where E = W [-slopes, I].
        divisors = np.sqrt(np.where(self.well_conditioned[:, None], eigenvalues, 1.0))
        self._whiteners = eigenvectors.transpose(0, 2, 1) / divisors[..., None]
        self._slopes = slopes
        self._cross = cross

        self._new_gradients = derivatives.gradients
        self._whitened_gradients = self._whiten(
            slice(None), base.point.gradient, derivatives.gradients
        )
        scores = np.square(self._whitened_gradients).sum(axis=1)
        self.scores = np.where(fraction_left * SAFE_INVERSE_NORM > 1, scores, np.nan)

        self.max_gains = np.full(len(groups), np.inf)
        # `bound_gains` sets the reach of the base fit, and the part that each group adds to it.
        self._base_reach = np.inf
        self._new_reaches = np.full(len(groups), np.inf)
        # For a group's position: the points of a batch of first steps, and its index among them.
        self._first_points: dict[int, tuple[Points, int]] = {}

    def _whiten(
        self, positions: slice | Ints, old_gradients: Floats, new_gradients: Floats
    ) -> Floats:
        """Return E g (m, d) for some groups, whose squares sum to the new columns' score statistic.

        The gradient g has an old part, (p,) or (m, p), and a new part (m, d).
        """
        explained = np.einsum("...dp,...p->...d", self._slopes[positions], old_gradients)
        return np.einsum("mij,mj->mi", self._whiteners[positions], new_gradients - explained)

    def bound_gains(self, base_reach: float) -> None:
        """Set `max_gains` from the base fit, given its reach."""
        # A step in the new coefficients moves the linear predictor directly, and also through the
        # change in the old coefficients that compensates for it.
        compensation = _largest_singular_values(_multiply_pairs(self._whiteners, self._cross))
        new_reaches = self._bound_direct_reaches() + base_reach * compensation
        self._base_reach = base_reach
        self._new_reaches = np.where(self.well_conditioned, new_reaches, np.inf)

        base = self._base
        self.max_gains = self._bound_gains_from(
            slice(None), base.point.gradient, self._whitened_gradients, base.discount
        )

    def _bound_direct_reaches(self) -> Floats:
        """Bound how far a step of unit length in a group's own coefficients moves any predictor."""
        likelihood = self._objective.likelihood
        whiteners = self._whiteners
        if likelihood.n_equations > 1:  # allow for the weakest direction in every equation
            stretches = np.linalg.norm(whiteners[:, 0], axis=1)
            whiteners = stretches[:, None, None] * np.eye(self.groups.shape[1])
        largest_contrast = np.sqrt(np.square(likelihood.contrasts).sum(axis=1).max())
        return largest_contrast * self._objective.design.bound_whitened_norms(
            self.groups, whiteners
        )

    def bound_gains_after_step(self, positions: Ints) -> None:
        """Set `max_gains` at some positions, by a pass at each group's first step."""
        model, start, _, root, anchor, _ = self._base
        n_old = len(root)
        whitened_gradients = self._whitened_gradients[positions]
        new_steps = np.einsum("mi,mij->mj", whitened_gradients, self._whiteners[positions])
        old_parameters = start.parameters + root @ (start.gradient @ root)
        compensation = np.einsum("md,mdp->mp", new_steps, self._slopes[positions])
        parameters = np.hstack([old_parameters - compensation, new_steps])

        groups = self.groups[positions]
        points = self._objective.evaluate_each_addition(model, groups, parameters, anchor.predictor)
        for index, position in enumerate(positions.tolist()):
            self._first_points[position] = (points, index)

        old_gradients = points.gradients[:, :n_old]
        whitened_gradients = self._whiten(positions, old_gradients, points.gradients[:, n_old:])
        discounts = anchor.discounts(points.parameters, points.distances)
        remaining = self._bound_gains_from(positions, old_gradients, whitened_gradients, discounts)
        gained = start.deviance - points.deviances
        gained += solver.DEVIANCE_ROUNDING * np.abs(points.deviances)
        self.max_gains[positions] = np.where(gained > 0, gained + remaining, np.inf)

    def _bound_gains_from(
        self,
        positions: slice | Ints,
        old_gradients: Floats,
        whitened_gradients: Floats,
        discount: Floats | float,
    ) -> Floats:
        """Bound the gains of some larger models, from points that have these gradients.

        The gradients are those that `_whiten` takes and returns.
        """
        new_reaches = self._new_reaches[positions]
        old_scores = np.square(old_gradients @ self._base.root).sum(axis=-1)
        new_scores = np.square(whitened_gradients).sum(axis=1)
        scores = old_scores + new_scores
        if self._objective.likelihood.n_ancillary:
            # The tighter bound by duality holds only for a model without ancillary parameters.
            return bounds.bound_gain(scores, np.hypot(self._base_reach, new_reaches), discount)
        # The Newton step is SS'g + E'Eg. Each part moves eta by at most its reach times its length.
        eta_change = self._base_reach * np.sqrt(old_scores) + new_reaches * np.sqrt(new_scores)
        return bounds.bound_gain_by_duality(scores, eta_change, discount)

    def has_first_step(self, position: int) -> bool:
        """Return whether `bound_gains_after_step` has been tried for the group at this position."""
        return position in self._first_points

    def start_fit(self, position: int) -> CandidateFit:
        """Set up the fit of the model that adds the group at this position."""
        base = self._base
        whitener = self._whiteners[position]
        extension = np.concatenate([whitener @ -self._slopes[position], whitener], axis=1)  # E
        n_old = len(base.root)
        inverse = extension.T @ extension
        inverse[:n_old, :n_old] += base.root @ base.root.T
        parameters = np.concatenate([base.point.parameters, np.zeros(len(whitener))])
        gradient = np.concatenate([base.point.gradient, self._new_gradients[position]])

        first_point = None
        if position in self._first_points:
            points, index = self._first_points[position]
            first_point = points.get(index)
        return CandidateFit(
            self._objective,
            base.model + self.groups[position].tolist(),
            Point(parameters, base.point.deviance, gradient),
            inverse,
            base.anchor,
            reach=hypot(self._base_reach, self._new_reaches[position]),
            has_finite_optimum=self.max_gains.item(position) < np.inf,
            first_point=first_point,
        )


def _multiply_each(stack: Floats, matrix: Floats) -> Floats:
    """Return `stack @ matrix` for a stack (m, d, p), as one product and not m small ones."""
    count, height, width = stack.shape
    return (stack.reshape(count * height, width) @ matrix).reshape(count, height, matrix.shape[1])


def _multiply_pairs(left: Floats, right: Floats) -> Floats:
    """Return `left @ right` for stacks (m, d, d) and (m, d, p)."""
    return left * right if left.shape[1] == 1 else left @ right


def _products_of_rows(stack: Floats) -> Floats:
    """Return A A' for each matrix A of a stack (m, d, p)."""
    if stack.shape[1] == 1:
        return np.einsum("mip,mjp->mij", stack, stack)
    return stack @ stack.transpose(0, 2, 1)


def _largest_singular_values(stack: Floats) -> Floats:
    """Return the most that each matrix of a stack (m, d, p) can stretch a vector."""
    _, height, width = stack.shape
    if min(height, width) <= 1:
        return np.sqrt(np.einsum("mij,mij->m", stack, stack))
    products = _products_of_rows(stack if height <= width else stack.transpose(0, 2, 1))
    return np.sqrt(np.abs(np.linalg.eigvalsh(products)[:, -1]))


def _eigh_of_each(stack: Floats) -> tuple[Floats, Floats]:
    """Return the ascending eigenvalues and the eigenvectors of symmetric matrices (m, d, d)."""
    if stack.shape[1] == 1:
        return stack[:, 0], np.ones_like(stack)
    return np.linalg.eigh(stack)
