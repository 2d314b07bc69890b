"""The models that add a group of columns to a fitted one, many at a time.

With H the information of the model's parameters, and B and C the blocks that new columns add to
it, those columns have information C - B' inv(H) B of their own. That and their gradient give the
score statistic, the first Newton step and a bound. An addition that is too strong for that bound
gets one from the point that its first step leads to.

Arrays have a first axis for the m groups, each of which has d coefficients. The model has p.
"""

from math import hypot
from typing import Any, NamedTuple

import numpy as np

from stepformula.core import bounds, irls
from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, Ints
from stepformula.core.candidate import Anchor, Candidate
from stepformula.core.grouping import Group
from stepformula.core.objective import Objective, Point


class Base(NamedTuple):
    """The fitted model that columns are added to."""

    model: list[int]
    point: Point  # its own parameters and gradient
    diagonal: Floats  # of H
    root: Floats  # S, where SS' = inv(H)
    anchor: Anchor  # where H was taken
    share: float  # the part of H that the point is sure to have


class Additions:
    """Groups of equal width. `at` (m, d) places their coefficients in the derivatives of `point`.

    `safe` is False where cross-products would lose too many digits. `scores` are NaN unless they
    have all of theirs. `gains` bound the fall in deviance, and are infinite without a proof.
    """

    def __init__(
        self, objective: Objective, base: Base, groups: list[Group], point: Point, at: Ints
    ) -> None:
        self._objective, self._base, self._groups = objective, base, groups
        information, root = point.information, base.root
        assert information is not None
        cross = information[at, : len(root)] @ root
        whole = information[at[..., None], at[:, None]]
        explained = cross @ cross.transpose(0, 2, 1)
        rest = whole - explained
        values, vectors = np.linalg.eigh(np.where(np.isfinite(rest), rest, 0.0))
        # What is left of the new columns has the rounding errors of all that was taken out.
        slopes = cross @ root.T
        left = values[:, 0] / (whole.max(axis=(1, 2)) + (slopes**2 @ base.diagonal).sum(axis=1))
        self.safe = left * bounds.CONDITION > 1
        roots = vectors.transpose(0, 2, 1)
        roots /= np.sqrt(np.where(self.safe[:, None], values, 1.0))[..., None]
        # With these (m, d, p + d) as further columns, S is a root for the larger model.
        self._further = np.concatenate([roots @ -slopes, roots], axis=2)
        self._gradients = _beside(base.point.gradient, point.gradient[at])
        self._effects = (self._further @ self._gradients[..., None])[..., 0]
        scores = (self._effects**2).sum(axis=1)
        self.scores = np.where(left * SAFE_INVERSE_NORM > 1, scores, np.nan)
        self.gains = np.full(len(groups), np.inf)
        self._old_reach, self._new_reaches = np.inf, self.gains.copy()
        self._least, self._explained = values[:, 0], roots @ explained @ roots.transpose(0, 2, 1)
        self._firsts: dict[int, Point] = {}

    def bound(self, reach: float) -> None:
        """Find the gains, given the reach of the model without the new columns."""
        objective = self._objective
        undone = np.sqrt(np.abs(np.linalg.eigvalsh(self._explained)[:, -1]))
        sizes = np.array([objective.size(group) for group in self._groups])
        sizes *= np.sqrt((objective.likelihood.contrasts**2).sum(axis=1).max())
        # A step in the new coefficients moves the predictor, and the old undo what they can of it.
        self._old_reach, self._new_reaches = reach, sizes / np.sqrt(self._least) + reach * undone
        self.gains = self._most_gained(slice(None), self._gradients, self._base.share)

    def bound_after_a_step(self, numbers: list[int]) -> None:
        """Find the gains of these groups from the points that their first Newton steps lead to."""
        objective, (model, start, _, root, anchor, _) = self._objective, self._base
        parameters = (self._effects[numbers, None] @ self._further[numbers])[:, 0]
        parameters[:, : len(root)] += start.parameters + root @ (start.gradient @ root)
        points = [
            objective.evaluate([*model, *self._groups[number]], at, origin=anchor.predictor)
            for number, at in zip(numbers, parameters)
        ]
        self._firsts.update(zip(numbers, points))
        gradients = np.array([point.gradient for point in points])
        left = self._most_gained(numbers, gradients, np.array([*map(anchor.share, points)]))
        gained = start.deviance - np.array([irls.less_rounding(p.deviance) for p in points])
        self.gains[numbers] = np.where(gained > 0, gained + left, np.inf)

    def _most_gained(self, numbers: slice | list[int], gradients: Floats, share: Any) -> Floats:
        """The most that these larger models can gain, from points with these gradients."""
        root, reaches = self._base.root, self._new_reaches[numbers]
        old = ((gradients[:, : len(root)] @ root) ** 2).sum(axis=1)
        new = ((self._further[numbers] @ gradients[..., None]) ** 2).sum(axis=(1, 2))
        if self._objective.likelihood.n_ancillary:
            return bounds.most_gained(old + new, np.hypot(self._old_reach, reaches), share)
        pace = self._old_reach * np.sqrt(old) + reaches * np.sqrt(new)
        return bounds.most_gained_by_dual(old + new, pace, share)

    def candidate(self, number: int) -> Candidate:
        """The fit, not yet begun, of the model with this group added."""
        base, further = self._base, self._further[number]
        inverse, size = further.T @ further, len(base.root)
        inverse[:size, :size] += base.root @ base.root.T
        parameters = np.concatenate([base.point.parameters, np.zeros(len(further))])
        start = Point(parameters, base.point.deviance, self._gradients[number])
        model, finite = [*base.model, *self._groups[number]], self.gains.item(number) < np.inf
        reach, first = hypot(self._old_reach, self._new_reaches[number]), self._firsts.get(number)
        return Candidate(self._objective, model, start, inverse, base.anchor, reach, finite, first)


def _beside(shared: Floats, own: Floats) -> Floats:
    """Rows that all begin with the same values."""
    whole = np.empty((len(own), len(shared) + own.shape[1]))
    whole[:, : len(shared)], whole[:, len(shared) :] = shared, own
    return whole
