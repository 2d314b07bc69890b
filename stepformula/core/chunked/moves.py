"""The moves from a model on chunks: all are fitted, by Newton's method, in shared passes.

Bounds would save arithmetic, but not passes, and the table of candidates needs every fit while
the source is at hand. What saves passes is a good start. One pass at the current fit gives the
first step of every addition. A removal starts at the optimum of the quadratic approximation,
corrected by as much as that missed the same removal's optimum one step earlier.
"""

import numpy as np

from stepformula.core import irls
from stepformula.core.arrays import Floats
from stepformula.core.candidate import fit_afresh
from stepformula.core.chunked.likelihood import Derived
from stepformula.core.chunked.objective import ChunkedObjective
from stepformula.core.engine import FitStatus
from stepformula.core.irls import Optimum
from stepformula.core.moves import Move, Moves
from stepformula.core.neighbourhood import Group
from stepformula.core.objective import inverse_root


class ChunkedMoves(Moves):
    """With `exact`, every fit's parameters have all their digits."""

    def __init__(self, objective: ChunkedObjective, exact: bool) -> None:
        self.objective, self._all_digits = objective, exact or objective.rows.exact
        self.model: list[int] = []
        self.optimum = Optimum(np.empty(0), np.inf, FitStatus.DIVERGED)
        self._misses: dict[Group, tuple[list[int], Floats]] = {}
        self._groups: list[Group] = []  # of the latest moves of either kind
        self._kinds: set[bool] = set()  # whether additions, and removals, have been asked for

    def go_to(self, model: list[int], start: Floats | None = None) -> None:
        if (optimum := self._known(model)) is None:
            optimum = irls.maximise(self.objective, model, start, self._all_digits)
            self.objective.rows.fits[frozenset(model)] = model, optimum
        self.model, self.optimum = model, optimum

    def move(self, group: Group, adding: bool, model: list[int] | None = None) -> Move:
        return Move(group, adding, model)

    def open(self, moves: list[Move], adding: bool, lazy: bool) -> None:
        """Fit these moves. A search that goes both ways has the other kind fitted with them."""
        objective, inside = self.objective, set(self.model)
        others = [group for group in self._groups if inside.issuperset(group) == adding]
        self._groups = others + [move.group for move in moves if move.model is None]
        self._kinds.add(adding)
        if wanted := self._unknown(moves):
            objective.forget(but=self.model)
            here = None
            if self.optimum.note == FitStatus.NONE and not self.optimum.boundary:
                early = [Move(group, not adding) for group in others if len(self._kinds) == 2]
                early = self._unknown([m for m in early if adding or inside.isdisjoint(m.group)])
                here = self._expand(wanted + early)
                wanted += [move for move in early if self._has_full_rank(move, here)]
            size = len(self.optimum.parameters) + max(len(move.group) for move in wanted)
            fits = objective.each(lambda move: self._fit(move, here), wanted, size)
            for model, optimum in zip(map(self.after, wanted), fits):
                objective.rows.fits[frozenset(model)] = model, optimum
        for move in moves:
            move.optimum = self._known(self.after(move))

    def _unknown(self, moves: list[Move]) -> list[Move]:
        fits = self.objective.rows.fits
        return [move for move in moves if frozenset(self.after(move)) not in fits]

    def _known(self, model: list[int]) -> Optimum | None:
        """The fit of these columns, if it has been made."""
        if (known := self.objective.rows.fits.get(frozenset(model))) is None:
            return None
        columns, optimum = known
        return optimum._replace(parameters=self.objective.carry(optimum.parameters, columns, model))

    def _has_full_rank(self, move: Move, here: Derived) -> bool:
        """Columns that were independent of the last model may be aliased with this one."""
        information = self.objective.part(here, self.after(move)).point.information
        return information is not None and inverse_root(information) is not None

    def _expand(self, moves: list[Move]) -> Derived:
        """The derivatives at or next to the current fit, with all columns that may be added."""
        objective = self.objective
        new = dict.fromkeys(column for move in moves if move.adding for column in move.group)
        if not new and (known := objective.latest(self.model)) is not None:
            return known
        columns, observed = [*self.model, *new], not objective.likelihood.scoring_steps
        parameters = objective.carry(self.optimum.parameters, self.model, columns)
        return Derived(columns, observed, objective.evaluate(columns, parameters, observed))

    def _fit(self, move: Move, here: Derived | None) -> Optimum:
        objective, model = self.objective, self.after(move)
        if here is not None and move.adding:
            objective.remember(start := objective.part(here, model))
            return irls.maximise(objective, model, start.point.parameters, self._all_digits)
        if here is not None and move.model is None and objective.likelihood.regular:
            return self._fit_smaller(move.group, model, objective.part(here, self.model))
        optimum = fit_afresh(objective, model, self.model, self.optimum)
        if move.adding and (self.optimum.note, optimum.note) == (
            FitStatus.SEPARATED,
            FitStatus.NONE,
        ):
            return optimum._replace(note=FitStatus.SEPARATED)  # too far out for the fit to notice
        return optimum

    def _fit_smaller(self, group: Group, model: list[int], here: Derived) -> Optimum:
        objective, likelihood, current = self.objective, self.objective.likelihood, self.optimum
        kept, information = objective.shared(self.model, model), here.point.information
        assert information is not None
        guess, lost = current.parameters[kept], current.parameters.copy()
        lost[kept] = 0.0
        if (root := inverse_root(information[kept[:, None], kept])) is not None:
            guess = guess + root @ (root.T @ (information[kept] @ lost))
        start = guess.copy()
        if group in self._misses:
            columns, miss = self._misses[group]
            start += objective.carry(miss, columns, model)
        if likelihood.nonnegative:
            start[0] = max(start[0], 0.0)
        # A start that has lost the terms that did the work is worse than none.
        cost = objective.evaluate(model, start).deviance - current.deviance
        size = objective.rows.weight / likelihood.typical_weight
        warm = cost < likelihood.unit(current.deviance) * size
        optimum = irls.maximise(objective, model, start if warm else None, self._all_digits)
        if optimum.note == FitStatus.NONE:
            self._misses[group] = model, optimum.parameters - guess
        return optimum
