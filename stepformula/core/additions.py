"""The models that add a group of columns to a fitted one, many at a time.

With H the information of the model's parameters, and B and C the blocks that new columns add to
it, those columns have information C - B' inv(H) B of their own. That and their gradient give the
score statistic, the first Newton step and a bound. An addition that is too strong for that bound
gets one from the point that its first step leads to, and those points share a pass over the rows.

Arrays have a first axis for the m groups, each of which has d coefficients. The model has p.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core import bounds, irls
from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, Ints
from stepformula.core.candidate import Anchor, Candidate
from stepformula.core.grouping import Group
from stepformula.core.objective import Model, Objective, Point

_TOGETHER = 2**18  # numbers in the predictors that share a pass: 2 MB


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
        self._scores = (self._effects**2).sum(axis=1)
        self.scores = np.where(left * SAFE_INVERSE_NORM > 1, self._scores, np.nan)
        self.gains, self._reaches = np.full((2, len(groups)), np.inf)
        self._least, self._explained = values[:, 0], roots @ explained @ roots.transpose(0, 2, 1)
        self._firsts: dict[int, Point] = {}

    def bound(self, reach: float) -> None:
        """Find the gains, given the reach of the model without the new columns."""
        objective, base = self._objective, self._base
        undone = np.sqrt(np.abs(np.linalg.eigvalsh(self._explained)[:, -1]))
        sizes = np.array([objective.size(group) for group in self._groups])
        sizes *= np.sqrt((objective.likelihood.contrasts**2).sum(axis=1).max())
        self._reaches = bounds.widened(reach, undone, sizes / np.sqrt(self._least))
        effects = base.point.gradient @ base.root
        self.gains = bounds.most_gained(self._scores + effects @ effects, self._reaches, base.share)

    def bound_after_a_step(self, numbers: list[int]) -> None:
        """Find the gains of these groups, of one column each, from their first Newton steps."""
        base, further = self._base, self._further[numbers]
        size, anchor = len(base.root), base.anchor
        parameters = (self._effects[numbers, None] @ further)[:, 0]
        parameters[:, :size] += base.point.parameters + base.root @ (base.point[2] @ base.root)
        new = [self._groups[number][0] for number in numbers]
        points = evaluate_together(self._objective, base.model, new, parameters, anchor.predictor)
        self._firsts.update(zip(numbers, points))
        gradients = np.array([point.gradient for point in points])
        scores = ((gradients[:, :size] @ base.root) ** 2).sum(axis=1)
        scores += ((further @ gradients[..., None]) ** 2).sum(axis=(1, 2))
        shares = np.array([anchor.share(point) for point in points])
        left = bounds.most_gained(scores, self._reaches[numbers], shares)
        gained = base.point.deviance - np.array([irls.less_rounding(p.deviance) for p in points])
        self.gains[numbers] = np.where(gained > 0, gained + left, np.inf)

    def candidate(self, number: int) -> Candidate:
        """The fit, not yet begun, of the model with this group added."""
        base, further = self._base, self._further[number]
        inverse, size = further.T @ further, len(base.root)
        inverse[:size, :size] += base.root @ base.root.T
        parameters = np.concatenate([base.point.parameters, np.zeros(len(further))])
        start = Point(parameters, base.point.deviance, self._gradients[number])
        model, finite = [*base.model, *self._groups[number]], self.gains.item(number) < np.inf
        reach, first = self._reaches.item(number), self._firsts.get(number)
        return Candidate(self._objective, model, start, inverse, base.anchor, reach, finite, first)


def _beside(shared: Floats, own: Floats) -> Floats:
    """Rows that all begin with the same values."""
    whole = np.empty((len(own), len(shared) + own.shape[1]))
    whole[:, : len(shared)], whole[:, len(shared) :] = shared, own
    return whole


def evaluate_together(
    objective: Objective, model: Model, new: list[int], parameters: Floats, origin: Floats
) -> list[Point]:
    """As `Objective.evaluate`, for the model with each new column in turn, at its `parameters`.

    The model's own columns are read by one matrix product for several of them.
    """
    likelihood, whole = objective.likelihood, objective.columns(model)
    count, equations, shape = likelihood.n_ancillary, likelihood.equations, likelihood.shape
    deviances, distances = [0.0] * len(new), [0.0] * len(new)
    gradients, shared = np.zeros(parameters.shape), slice(count, -equations)
    by_column = parameters[:, shared].reshape(len(new), len(model), equations).transpose(1, 0, 2)
    own = parameters[:, -equations:].reshape(len(new), *shape, 1)
    for rows, block in likelihood.blocks():
        columns, start = whole.of_rows(rows), origin[..., rows]
        most = max(_TOGETHER // start.size, 1)
        for first in range(0, len(new), most):
            numbers = range(first, min(first + most, len(new)))
            some, width = slice(first, numbers.stop), len(numbers) * equations
            values = columns.combine(by_column[:, some].reshape(len(model), width))
            for number, predictor in zip(numbers, values.reshape(len(numbers), *start.shape)):
                column = objective.design[new[number], rows]
                predictor += own[number] * column
                distances[number] = max(distances[number], block.distance(predictor - start))
                part = block.derivatives(predictor, parameters[number, :count])
                deviances[number] += part.deviance
                if part.deviance < np.inf:
                    if count:
                        gradients[number, :count] += part.ancillary
                    gradients[number, -equations:] += part.scores @ column
                    predictor[:] = part.scores
            products = columns.project(values).reshape(len(model), len(numbers), equations)
            gradients[some, shared] += products.transpose(1, 0, 2).reshape(len(numbers), -1)
    return [
        Point(at, deviance if deviance < np.inf else np.inf, gradient, None, distance)
        for at, deviance, gradient, distance in zip(parameters, deviances, gradients, distances)
    ]
