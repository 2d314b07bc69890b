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
from stepformula.core.newton.column_groups import ColumnGroup
from stepformula.core.newton.objective import Objective, Point


class BaseFit(NamedTuple):
    """The fitted model to which columns are added."""

    model: list[int]
    point: Point  # its parameters, deviance and gradient
    diagonal: Floats  # of H
    root: Floats  # S, where SS' = inv(H)
    anchor: Anchor  # where H was computed
    discount: float  # the fraction of H that the point is proven to have


class Additions:
    """The additions of m groups of columns of equal width.

    Parameters
    ----------
    objective, base, groups
        The likelihood and design, the fitted model, and the columns of each addition.
    point
        The derivatives at the base fit, with respect to its parameters and all the new ones.
    indices
        The (m, d) indices of each group's coefficients in those derivatives.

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
        self,
        objective: Objective,
        base: BaseFit,
        groups: list[ColumnGroup],
        point: Point,
        indices: Ints,
    ) -> None:
        self._objective = objective
        self._base = base
        self._groups = groups
        information = point.information
        assert information is not None

        # Adjust the information of the new columns for the old ones.
        cross = information[indices, : len(base.root)] @ base.root  # B'S
        unadjusted = information[indices[..., None], indices[:, None]]  # C
        explained = cross @ cross.transpose(0, 2, 1)  # B' inv(H) B
        adjusted = unadjusted - explained
        eigenvalues, eigenvectors = np.linalg.eigh(np.where(np.isfinite(adjusted), adjusted, 0.0))
        self._min_eigenvalues = eigenvalues[:, 0]

        # The adjusted information keeps the rounding errors of the terms that were subtracted, so
        # its precision depends on the fraction of their size that is left.
        slopes = cross @ base.root.T  # B' inv(H)
        magnitude = unadjusted.max(axis=(1, 2)) + (slopes**2 @ base.diagonal).sum(axis=1)
        fraction_left = self._min_eigenvalues / magnitude
        self.well_conditioned = fraction_left * bounds.MAX_CONDITION > 1

        # Each larger model's inverse information is SS', padded with zeros, plus E'E. The root
        # extension E is (d, p + d), and the score statistic of a gradient g is |E g|².
        whiteners = eigenvectors.transpose(0, 2, 1)
        whiteners /= np.sqrt(np.where(self.well_conditioned[:, None], eigenvalues, 1.0))[..., None]
        self._root_extensions = np.concatenate([whiteners @ -slopes, whiteners], axis=2)
        self._whitened_explained = whiteners @ explained @ whiteners.transpose(0, 2, 1)

        self._gradients = _prepend_to_rows(base.point.gradient, point.gradient[indices])
        self._whitened_gradients = (self._root_extensions @ self._gradients[..., None])[..., 0]
        scores = (self._whitened_gradients**2).sum(axis=1)
        self.scores = np.where(fraction_left * SAFE_INVERSE_NORM > 1, scores, np.nan)

        self.max_gains = np.full(len(groups), np.inf)
        # `bound_gains` sets the reach of the base fit, and the part that each group adds to it.
        self._base_reach = np.inf
        self._new_reaches = self.max_gains.copy()
        self._first_points: dict[int, Point] = {}

    def bound_gains(self, base_reach: float) -> None:
        """Set `max_gains` from the base fit, given its reach."""
        objective = self._objective
        row_norms = np.array([objective.max_row_norm(group) for group in self._groups])
        row_norms *= np.sqrt((objective.likelihood.contrasts**2).sum(axis=1).max())

        # A step in the new coefficients moves the linear predictor directly, and also through the
        # change in the old coefficients that compensates for it.
        compensation = np.sqrt(np.abs(np.linalg.eigvalsh(self._whitened_explained)[:, -1]))
        self._base_reach = base_reach
        self._new_reaches = row_norms / np.sqrt(self._min_eigenvalues) + base_reach * compensation
        self.max_gains = self._bound_gains_from(slice(None), self._gradients, self._base.discount)

    def bound_gains_after_step(self, positions: list[int]) -> None:
        """Set `max_gains` of the groups at these positions, by a pass at each one's first step."""
        model, start, _, root, anchor, _ = self._base
        new_steps = self._whitened_gradients[positions, None] @ self._root_extensions[positions]
        all_parameters = new_steps[:, 0]
        all_parameters[:, : len(root)] += start.parameters + root @ (start.gradient @ root)

        points = []
        for position, parameters in zip(positions, all_parameters):
            larger = [*model, *self._groups[position]]
            point = self._objective.evaluate(larger, parameters, reference_eta=anchor.predictor)
            points.append(point)
        self._first_points.update(zip(positions, points))

        gradients = np.array([point.gradient for point in points])
        discounts = np.array([anchor.discount(point) for point in points])
        remaining = self._bound_gains_from(positions, gradients, discounts)
        gained = start.deviance - np.array(
            [solver.subtract_rounding_error(point.deviance) for point in points]
        )
        self.max_gains[positions] = np.where(gained > 0, gained + remaining, np.inf)

    def _bound_gains_from(
        self, positions: slice | list[int], gradients: Floats, discount: Floats | float
    ) -> Floats:
        """Bound the gains of some of the larger models, from points that have these gradients."""
        root = self._base.root
        new_reaches = self._new_reaches[positions]
        old_scores = ((gradients[:, : len(root)] @ root) ** 2).sum(axis=1)
        whitened = self._root_extensions[positions] @ gradients[..., None]
        new_scores = (whitened**2).sum(axis=(1, 2))
        scores = old_scores + new_scores
        if self._objective.likelihood.n_ancillary:
            return bounds.bound_gain(scores, np.hypot(self._base_reach, new_reaches), discount)
        eta_change = self._base_reach * np.sqrt(old_scores) + new_reaches * np.sqrt(new_scores)
        return bounds.bound_gain_by_duality(scores, eta_change, discount)

    def start_fit(self, position: int) -> CandidateFit:
        """Set up the fit of the model that adds the group at this position."""
        base = self._base
        extension = self._root_extensions[position]
        n_old = len(base.root)
        inverse = extension.T @ extension
        inverse[:n_old, :n_old] += base.root @ base.root.T
        parameters = np.concatenate([base.point.parameters, np.zeros(len(extension))])
        return CandidateFit(
            self._objective,
            [*base.model, *self._groups[position]],
            Point(parameters, base.point.deviance, self._gradients[position]),
            inverse,
            base.anchor,
            reach=hypot(self._base_reach, self._new_reaches[position]),
            has_finite_optimum=self.max_gains.item(position) < np.inf,
            first_point=self._first_points.get(position),
        )


def _prepend_to_rows(prefix: Floats, rows: Floats) -> Floats:
    """Return the (m, p + d) matrix that has a (p,) prefix before each of some (m, d) rows."""
    joined = np.empty((len(rows), len(prefix) + rows.shape[1]))
    joined[:, : len(prefix)] = prefix
    joined[:, len(prefix) :] = rows
    return joined
