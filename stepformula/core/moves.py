"""The fits of a current model and of the models one move away, each made only when needed.

A move that is not fitted has a floor under its deviance. The floor comes from `bounds`, or from
a model fitted earlier that holds all of its columns, and so fits at least as well.
"""

from dataclasses import dataclass

import numpy as np

from stepformula.core import irls
from stepformula.core.arrays import Floats
from stepformula.core.bounds import Reach
from stepformula.core.candidate import Candidate, Sighting, fit_afresh, tolerance
from stepformula.core.engine import FitStatus
from stepformula.core.irls import Optimum
from stepformula.core.neighbourhood import Expansion, Group, Neighbourhood
from stepformula.core.objective import Objective


@dataclass(slots=True)
class Move:
    """What is known of the model that a move leads to."""

    group: Group
    adding: bool
    model: list[int] | None = None  # given only if aliased columns take the place of the group's
    floor: float = -np.inf  # finite only if the move is proven to bring no new trouble
    note: int = FitStatus.NONE  # what the optimum's is sure to be, if there is a floor
    score: float | None = None  # the score statistic of an addition
    candidate: Candidate | None = None
    optimum: Optimum | None = None
    seen: Sighting | None = None  # the candidate's last pass


class Moves:
    """With `exact`, the current model's parameters and information have all their digits."""

    def __init__(self, objective: Objective, exact: bool) -> None:
        self._objective, self._likelihood, self._exact = objective, objective.likelihood, exact
        self.model: list[int] = []
        self.optimum = Optimum(np.empty(0), np.inf, FitStatus.DIVERGED)
        self._started = False
        self._moves: dict[tuple[Group, bool], Move] = {}
        self._nearby: Neighbourhood | None = None
        self._expansion: Expansion | None = None
        self._seen: Sighting | None = None
        # Bounds rest on the observed information, and tests on the expected.
        bounded = self._likelihood.concordant and (self._likelihood.canonical or not exact)
        self._reach = Reach(objective) if bounded else None
        self._offered: list[Group] = []  # the additions that are likely to be asked for
        # The latest sound fit that each move led to: its columns, and a floor under its deviance.
        self._floors: dict[tuple[Group, bool], tuple[frozenset[int], float]] = {}

    def go_to(self, model: list[int], start: Floats | None = None) -> None:
        """Make this the current model. `start` serves if it is not one move away."""
        if self._started and model == self.model:
            return
        objective, last, left = self._objective, self.model, self.optimum
        inside, before = set(model), set(last)
        added = tuple(column for column in model if column not in before)
        removed = tuple(column for column in last if column not in inside)
        key = (added, True) if added else (removed, False)
        move = None if added and removed else self._moves.get(key)
        if move is None:
            move = next(
                (m for m in self._moves.values() if m.model and set(m.model) == inside), None
            )
        if move is not None and move.optimum is None:
            self._finish(move)
        if move is None or move.optimum is None or move.optimum.note == FitStatus.DIVERGED:
            optimum = irls.maximise(objective, model, start)
        else:
            parameters = objective.carry(move.optimum.parameters, self.after(move), model)
            optimum = move.optimum._replace(parameters=parameters)
            proven = move.floor > -np.inf and self._likelihood.regular
            if optimum.note or not (optimum.exact or (proven and not self._exact)):
                optimum = irls.maximise(objective, model, parameters)
            if optimum.note != move.optimum.note:
                optimum = irls.maximise(objective, model)
        self._seen = None
        if move is not None and move.seen is not None and not optimum.exact:
            (point, anchor), order = move.seen, objective.shared(self.after(move), model)
            point = point._replace(parameters=point[0][order], gradient=point.gradient[order])
            self._seen = point, anchor
        self.model, self.optimum, self._moves, self._nearby = model, optimum, {}, None
        if self._started and left.note == FitStatus.NONE and bool(added) != bool(removed):
            back = self.move(added or removed, not added)
            parameters = objective.carry(left.parameters, last, self.after(back))
            back.optimum, back.floor = left._replace(parameters=parameters), left.deviance
            self._remember(back)
            if removed and self._offered and removed not in self._offered:
                self._offered.append(removed)
        self._started = True

    def move(self, group: Group, adding: bool, model: list[int] | None = None) -> Move:
        """The move of these columns. `model` is given if aliased ones take their place."""
        key = (group if model is None else (*group, -1, *sorted(model))), adding
        if (move := self._moves.get(key)) is None:
            move = self._moves[key] = Move(group, adding, model, note=self.optimum.note)
        return move

    def move_to(self, model: list[int]) -> Move:
        """The move to the model of these columns."""
        inside, current = set(model), set(self.model)
        if inside >= current:
            return self.move(tuple(column for column in model if column not in current), True)
        group = tuple(column for column in self.model if column not in inside)
        return self.move(group, False, None if inside <= current else model)

    def after(self, move: Move) -> list[int]:
        """The columns of the model that a move leads to, in the order of its parameters."""
        if move.model is not None:
            return move.model
        if move.adding:
            return [*self.model, *move.group]
        return [column for column in self.model if column not in move.group]

    def open(self, moves: list[Move], adding: bool, lazy: bool) -> None:
        """Fit these moves or, if `lazy`, go only as far as to prove a floor for each."""
        if adding:
            self._offered = [move.group for move in moves]
        lazy = lazy and self._likelihood.regular
        plain = [move for move in moves if move.optimum is None and move.model is None]
        groups, deviance = [move.group for move in plain], irls.less_rounding(self.optimum.deviance)
        nearby = self._neighbourhood(groups if adding else []) if plain else None
        if nearby is not None and adding:
            for move, (score, gain) in zip(plain, nearby.additions(groups, lazy)):
                move.floor = max(move.floor, deviance - gain)
                move.score = score if self._exact and score >= 0 else None
        elif nearby is not None and lazy:
            for move, lost in zip(plain, nearby.least_lost(groups).tolist()):
                move.floor = max(move.floor, deviance + lost)
        for move in moves:
            known = self._floors.get((move.group, adding))
            if known and known[1] > move.floor and known[0].issuperset(self.after(move)):
                move.floor, move.note = known[1], FitStatus.NONE
            while lazy and move.optimum is None and move.floor == -np.inf:
                self.advance(move)
            if not lazy and move.optimum is None:
                self._finish(move)

    def advance(self, move: Move) -> None:
        """Raise a move's floor by one pass, or fit it if passes give no floor."""
        if self._reach is None or (candidate := self._candidate(move)) is None:
            self._finish(move)
            return
        candidate.advance()
        move.floor = max(move.floor, candidate.floor)
        if candidate.optimum is not None:
            self._finish(move)

    def _finish(self, move: Move) -> None:
        objective, model = self._objective, self.after(move)
        if (candidate := self._candidate(move)) is None:
            optimum = fit_afresh(objective, model, self.model, self.optimum)
        else:
            optimum, move.seen = candidate.finish(), candidate.seen
            move.floor = irls.less_rounding(optimum.deviance) if candidate.finite else move.floor
            # Passes can stop short against a wall, or where a thin tail holds separated rows.
            thin = self.optimum.note == FitStatus.SEPARATED and not self._likelihood.concordant
            if not optimum.exact and (thin or self._likelihood.barriers()):
                optimum = irls.maximise(objective, model, optimum.parameters)
        inherited = self.optimum.note == FitStatus.SEPARATED and (move.adding or candidate)
        if inherited and optimum.note == FitStatus.NONE:  # too far out for the fit to notice
            optimum = optimum._replace(note=FitStatus.SEPARATED)
        move.optimum, move.candidate = optimum, None
        self._remember(move)

    def _remember(self, move: Move) -> None:
        if move.optimum is not None and move.optimum.note == FitStatus.NONE:
            floor = move.optimum.deviance - 20 * tolerance(self._likelihood, move.optimum.deviance)
            self._floors[move.group, move.adding] = frozenset(self.after(move)), floor

    def _candidate(self, move: Move) -> Candidate | None:
        unopened = move.candidate is None and move.model is None
        if unopened and (nearby := self._neighbourhood([move.group] if move.adding else [])):
            move.candidate = (nearby.larger if move.adding else nearby.smaller)(move.group)
        return move.candidate

    def _neighbourhood(self, groups: list[Group]) -> Neighbourhood | None:
        """That of the current model, able to add these groups; None if the model has none."""
        held = self.optimum.note == FitStatus.SEPARATED and self._likelihood.regular
        if not (held or self.optimum.note == FitStatus.NONE) or self.optimum.boundary:
            return None
        if self._nearby is None or not self._nearby.covers(groups):
            inside, likelihood = set(self.model), self._likelihood
            expected = [group for group in self._offered if inside.isdisjoint(group)]
            # Tests need the expected information, and at this very model.
            borrow = self._nearby is None and self._reach is not None and not self._exact
            earlier = self._expansion if borrow else None
            at_limit = likelihood.nonnegative and self.optimum.parameters[0] == 0
            observed = likelihood.regular and not (self._exact or at_limit)
            self._nearby = Neighbourhood(
                self._objective,
                self.model,
                self.optimum,
                expected,
                earlier,
                self._seen,
                self._reach,
                observed,
            )
            self._expansion = self._nearby.expansion
        return self._nearby if self._nearby.usable else None
