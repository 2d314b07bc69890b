"""What the moves from one fitted model share: its gradient and its information matrix.

One pass over the rows gives the cross-products that `additions` needs for all new columns. The
inverse of the model's own information gives a bound and a start for all removals.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stepformula.core import bounds
from stepformula.core.additions import Additions, Base
from stepformula.core.arrays import Floats
from stepformula.core.candidate import Anchor, Candidate, Sighting, tolerance
from stepformula.core.columns import Border
from stepformula.core.engine import FitStatus
from stepformula.core.grouping import Group, batches, by_width, pools
from stepformula.core.irls import Optimum
from stepformula.core.objective import Objective, Point, inverse_root
from stepformula.core.separation import hold_still

_BATCH = 48  # new columns whose cross-products are taken together, if the model has fewer
_NEAR = 0.8  # the least share of an earlier model's information that makes it worth reusing


class Expansion(NamedTuple):
    """The information of some columns at a point."""

    columns: list[int]
    information: Floats
    anchor: Anchor


class Neighbourhood:
    """The moves from a model whose fit converged inside its range, or is separated.

    The `expected` additions share the model's own pass if they are few. The information of an
    `earlier` model is used if it has all the columns and is near enough, and the pass that
    `seen` records then spares another. There are bounds only with a `reach`. `observed` says which
    information to use.
    """

    def __init__(
        self,
        objective: Objective,
        model: list[int],
        fit: Optimum,
        expected: list[Group],
        earlier: Expansion | None,
        seen: Sighting | None,
        reach: bounds.Reach | None,
        observed: bool,
    ) -> None:
        self._objective, self._model, self._fit = objective, model, fit
        self._reacher, self._observed, self._share = reach, observed, 1.0
        self._additions: dict[Group, tuple[Additions, int] | None] = {}
        if sum(map(len, expected)) > max(_BATCH, len(model)):
            expected, earlier = [], None
        if fit.note == FitStatus.SEPARATED:
            earlier = None
        columns, size = self._with(expected), len(fit.parameters)
        point = None if earlier is None else self._borrow(earlier, columns, seen)
        self._borrowed = point is not None
        self.expansion = earlier  # for later models to borrow
        if point is None or earlier is None:
            point, whole = self._expand(expected)
            ancillary = objective.likelihood.split(fit.parameters)[1]
            rates = objective.likelihood.ancillary_rates(ancillary)
            anchor = Anchor(objective.predictor(model, fit.parameters), ancillary, rates, fit.note)
            earlier = Expansion(columns, _information(point), anchor)
            self.expansion = earlier if whole else None
        self._point, self._anchor = point, earlier.anchor
        self._own = _information(point)[:size, :size]
        self._running, sound = np.zeros(size, bool), point.deviance < np.inf
        if fit.note == FitStatus.SEPARATED:
            held = hold_still(objective, model, self._own)
            self._own, self._running = held or (self._own, self._running)
            sound, self.expansion = sound and held is not None, None
        root = inverse_root(self._own, bounds.CONDITION) if sound else None
        self.usable = root is not None
        self._root = np.zeros((size, size)) if root is None else root
        effects = point.gradient[:size] @ self._root
        self._left = float(effects @ effects)
        if self.usable:
            self._approximate(expected, point)

    def _with(self, groups: list[Group]) -> list[int]:
        """The model's columns, and then those of the groups."""
        return self._model + list(dict.fromkeys(column for group in groups for column in group))

    def _borrow(
        self, earlier: Expansion, columns: list[int], seen: Sighting | None
    ) -> Point | None:
        """The model's gradient with an earlier model's information, if that will serve."""
        anchor = earlier.anchor
        point = seen[0] if seen is not None and seen[1] is anchor else None
        if not set(columns) <= set(earlier.columns) or (point and anchor.share(point) < _NEAR):
            return None
        if point is None or columns != self._model:
            parameters = self._objective.carry(self._fit.parameters, self._model, columns)
            point = self._objective.evaluate(columns, parameters, origin=anchor.predictor)
        if not (share := anchor.share(point)) >= _NEAR:
            return None
        self._fit = self._fit._replace(parameters=point.parameters[: len(self._fit.parameters)])
        self._share, at = float(share), self._objective.shared(earlier.columns, columns)
        return point._replace(information=earlier.information[at[:, None], at])

    def _expand(self, groups: list[Group]) -> tuple[Point, bool]:
        """The derivatives with these groups added, and whether all cross-products are there."""
        columns, border = self._with(groups), None
        if 3 * len(self._model) < len(columns):
            wide = [np.array([columns.index(c) for c in group]) for group in groups if group[1:]]
            border = Border(len(self._model), wide)
        parameters = self._objective.carry(self._fit.parameters, self._model, columns)
        point = self._objective.evaluate(columns, parameters, self._observed, border=border)
        return point, border is None

    @cached_property
    def _inverse(self) -> Floats:
        return self._root @ self._root.T

    @cached_property
    def _reach(self) -> float:
        if self._reacher is None:
            return np.inf
        return self._reacher.of(self._model, self._root, self._anchor.rates)

    def least_lost(self, groups: list[Group]) -> Floats:
        """For each group of the model's columns, a bound on the deviance that removing it adds.

        It is minus infinity for a group that has a part in separation.
        """
        wald, position = np.empty(len(groups)), {c: at for at, c in enumerate(self._model)}
        running = np.zeros(len(groups), bool)
        for numbers in by_width(groups):
            at = self._objective.places([[position[c] for c in groups[k]] for k in numbers])
            values = self._fit.parameters[at][..., None]
            solved = np.linalg.solve(self._inverse[at[:, :, None], at[:, None, :]], values)
            wald[numbers] = (values * solved).sum(axis=(1, 2))
            running[numbers] = self._running[at].any(axis=1)
        lost = bounds.least_lost(wald, self._left, self._reach, self._share) if self._reacher else 0
        return np.where(running, -np.inf, lost)

    def additions(self, groups: list[Group], lazy: bool) -> list[tuple[float, float]]:
        """For each group, its score statistic or NaN, and a bound on its gain if `lazy`."""
        self._cover(groups)
        found = {group: self._additions[group] for group in groups}
        known = {group: place for group, place in found.items() if place is not None}
        likelihood = self._objective.likelihood
        if lazy and not self._fit.note:
            if self._reacher is not None:
                self._bound_after_a_step(known)
            elif likelihood.fixed_dispersion and len(groups) > 3:
                self._bound_together(known)
        return [
            (p[0].scores.item(p[1]), p[0].gains.item(p[1])) if p else (np.nan, np.inf)
            for p in found.values()
        ]

    def _cover(self, groups: list[Group]) -> None:
        new = [group for group in groups if group not in self._additions]
        for batch in batches(new, max(_BATCH, len(self._model))):
            self._approximate(batch, self._expand(batch)[0])

    def _bound_after_a_step(self, known: dict[Group, tuple[Additions, int]]) -> None:
        """Bound the additions that are too strong to have a bound yet."""
        strong = defaultdict(list)
        for additions, number in known.values():
            if additions.gains[number] == np.inf:
                strong[additions].append(number)
        for additions, numbers in strong.items():
            additions.bound_after_a_step(numbers)

    def _bound_together(self, known: dict[Group, tuple[Additions, int]]) -> None:
        """Bound weak additions by fitting several of them at once."""
        scores = {group: a.scores.item(k) for group, (a, k) in known.items() if a.scores[k] >= 0}
        for pool in pools(scores, _BATCH // 2):
            candidate = self.larger(tuple(self._with(pool)[len(self._model) :]))
            if candidate is not None and (fit := candidate.finish()).note == FitStatus.NONE:
                error = 20 * tolerance(self._objective.likelihood, fit.deviance)
                gain = self._fit.deviance - fit.deviance + error
                for additions, number in map(known.__getitem__, pool):
                    additions.gains[number] = gain

    def covers(self, groups: list[Group]) -> bool:
        """Whether `additions` may be asked for these. Borrowed information cannot be extended."""
        return not self._borrowed or all(group in self._additions for group in groups)

    def _approximate(self, groups: list[Group], point: Point) -> None:
        objective, root, gradient = self._objective, self._root, self._point.gradient
        own = Point(self._fit.parameters, self._point.deviance, gradient[: len(root)])
        base = Base(self._model, own, self._own.diagonal(), root, self._anchor, self._share)
        position = {column: at for at, column in enumerate(self._with(groups))}
        for numbers in by_width(groups):
            alike = [groups[number] for number in numbers]
            at = objective.places([[position[column] for column in group] for group in alike])
            additions = Additions(objective, base, alike, point, at)
            if self._reacher is not None:
                additions.bound(self._reach)
            for number, (group, safe) in enumerate(zip(alike, additions.safe.tolist())):
                self._additions[group] = (additions, number) if safe else None

    def larger(self, group: Group) -> Candidate | None:
        """The fit, not yet begun, of the model with these columns added."""
        self._cover([group])
        place = self._additions[group]
        return None if place is None else place[0].candidate(place[1])

    def smaller(self, group: Group) -> Candidate | None:
        """The fit, not yet begun, of the model without these columns."""
        model = [column for column in self._model if column not in group]
        kept = self._objective.shared(self._model, model)
        root = inverse_root(self._own[kept[:, None], kept], bounds.CONDITION)
        if root is None or self._running[kept].sum() < self._running.sum():
            return None
        # The other parameters take up what they can.
        inverse, lost = root @ root.T, self._fit.parameters.copy()
        lost[kept] = 0.0
        parameters = self._fit.parameters[kept] + inverse @ (self._own[kept] @ lost)
        start = Point(parameters, np.inf, np.zeros(len(kept)))
        anchor, finite = self._anchor, self._objective.likelihood.regular
        return Candidate(self._objective, model, start, inverse, anchor, self._reach, finite)


def _information(point: Point) -> Floats:
    assert point.information is not None
    return point.information
