"""The fits of the current model and of the models one move away, each made only when needed.

A move adds or removes a group of columns. The candidate moves of a step are passed to
`MoveFitter.prepare`, which may only prove a lower bound on the deviance of each. The search calls
`advance` for those whose bound does not rule them out, and `go_to` for the model that it chooses.

A lower bound has two sources. One is the current model's *neighbourhood*: its gradient and
information matrix, which also give each move its starting values. The other is a model fitted
earlier that has all the columns of the move's model, and so fits at least as well.

A *pass* is one evaluation of the likelihood over all the rows.
"""

from dataclasses import dataclass

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.core.newton import solver
from stepformula.core.newton.bfgs import (
    AnchoredPoint,
    CandidateFit,
    fit_from_neighbour,
    max_deviance_error,
)
from stepformula.core.newton.bounds import ReachFinder
from stepformula.core.newton.column_groups import ColumnGroup
from stepformula.core.newton.objective import Objective
from stepformula.core.newton.quadratic_approximation import AnchoredInformation, Neighbourhood
from stepformula.core.newton.solver import Optimum

_MoveKey = tuple[ColumnGroup, bool]  # the columns, and whether they are added


@dataclass(slots=True)
class MoveFit:
    """What is known of the model that a move leads to."""

    group: ColumnGroup  # the columns that are added or removed
    adding: bool
    # The columns after a removal, given only if ones that were aliased replace some of the group.
    model: list[int] | None = None
    # A bound on the deviance. It is finite only if the move is proven not to change the status.
    lower_bound: float = -np.inf
    status: int = FitStatus.NONE  # the status that the fit will have, if there is a lower bound
    score: float | None = None  # the score statistic of an addition
    candidate: CandidateFit | None = None  # the fit while it is in progress
    optimum: Optimum | None = None  # the fit once it has ended
    last_point: AnchoredPoint | None = None  # the last evaluation of that fit


class MoveFitter:
    """The current model of a search on data in memory, and the moves from it.

    With `exact`, the current model's parameters and information have full precision, as Wald and
    score tests require.

    Attributes
    ----------
    model
        The current model's columns.
    optimum
        The current model's fit.
    """

    def __init__(self, objective: Objective, exact: bool) -> None:
        self._objective = objective
        self._likelihood = objective.likelihood
        self._exact = exact
        # Bounds rest on the observed information, and tests on the expected.
        has_bounds = self._likelihood.self_concordant and (self._likelihood.canonical or not exact)
        self._reach_finder = ReachFinder(objective) if has_bounds else None

        self.model: list[int] = []
        self.optimum = Optimum(np.empty(0), np.inf, FitStatus.DIVERGED)
        self._started = False
        self._moves: dict[_MoveKey, MoveFit] = {}
        self._neighbourhood: Neighbourhood | None = None
        self._last_point: AnchoredPoint | None = None

        # These outlast the current model.
        self._reusable_information: AnchoredInformation | None = None
        self._likely_additions: list[ColumnGroup] = []
        # The latest ordinary fit that each move led to: its columns, and a bound on its deviance.
        self._earlier_fits: dict[_MoveKey, tuple[frozenset[int], float]] = {}

    def go_to(self, model: list[int], start: Floats | None = None) -> None:
        """Make the model of these columns the current one, and set `optimum` to its fit.

        If a move that was scored leads to it, that move's fit is reused. Otherwise the model is
        fitted, from the parameters `start` if they are given.

        The moves from the previous model are dropped. Its fit is kept as that of the move back,
        and the last evaluation of the chosen move is kept to save the new neighbourhood a pass.
        """
        if self._started and model == self.model:
            return
        previous_model = self.model
        previous_fit = self.optimum
        new_columns = set(model)
        old_columns = set(previous_model)
        added = tuple(column for column in model if column not in old_columns)
        removed = tuple(column for column in previous_model if column not in new_columns)

        move = self._find_known_move(new_columns, added, removed)
        optimum = self._fit_new_model(model, move, start)

        self._last_point = None
        if move is not None and move.last_point is not None and not optimum.exact:
            point, anchor = move.last_point
            order = self._objective.submodel_indices(self.model_after(move), model)
            point = point._replace(
                parameters=point.parameters[order], gradient=point.gradient[order]
            )
            self._last_point = AnchoredPoint(point, anchor)
        self.model = model
        self.optimum = optimum
        self._moves = {}
        self._neighbourhood = None

        # The move back leads to a model that is already fitted.
        is_one_move = bool(added) != bool(removed)
        if self._started and previous_fit.status == FitStatus.NONE and is_one_move:
            back = self.get_move(added or removed, adding=not added)
            parameters = self._objective.transfer_parameters(
                previous_fit.parameters, previous_model, self.model_after(back)
            )
            back.optimum = previous_fit._replace(parameters=parameters)
            back.lower_bound = previous_fit.deviance
            self._remember_fit(back)
            if removed and self._likely_additions and removed not in self._likely_additions:
                self._likely_additions.append(removed)
        self._started = True

    def _find_known_move(
        self, columns: set[int], added: ColumnGroup, removed: ColumnGroup
    ) -> MoveFit | None:
        """Return the move to the model of these columns, if it has been requested before."""
        if not (added and removed):
            key = (added, True) if added else (removed, False)
            if key in self._moves:
                return self._moves[key]
        for move in self._moves.values():
            if move.model and set(move.model) == columns:
                return move
        return None

    def _fit_new_model(
        self, model: list[int], move: MoveFit | None, start: Floats | None
    ) -> Optimum:
        """Fit the next current model, reusing the fit of the move that leads to it."""
        objective = self._objective
        if move is not None and move.optimum is None:
            self._finish(move)
        if move is None or move.optimum is None or move.optimum.status == FitStatus.DIVERGED:
            # With bounds, the neighbourhood allows for the gradient that an inexact fit leaves.
            may_stop_early = self._reach_finder is not None and not self._exact
            return solver.maximise(objective, model, start, exact=not may_stop_early)

        parameters = objective.transfer_parameters(
            move.optimum.parameters, self.model_after(move), model
        )
        optimum = move.optimum._replace(parameters=parameters)
        proven_finite = move.lower_bound > -np.inf and self._likelihood.regular
        precise_enough = optimum.exact or (proven_finite and not self._exact)
        if optimum.status != FitStatus.NONE or not precise_enough:
            optimum = solver.maximise(objective, model, parameters)
        if optimum.status != move.optimum.status:  # a fit from scratch decides the status
            optimum = solver.maximise(objective, model)
        return optimum

    def get_move(self, group: ColumnGroup, adding: bool, model: list[int] | None = None) -> MoveFit:
        """Return the move of these columns. `model` is given if aliased ones take their place."""
        # In the key, -1 separates the group from the model's columns.
        key_columns = group if model is None else (*group, -1, *sorted(model))
        move = self._moves.get((key_columns, adding))
        if move is None:
            move = MoveFit(group, adding, model, status=self.optimum.status)
            self._moves[key_columns, adding] = move
        return move

    def get_move_to(self, model: list[int]) -> MoveFit:
        """Return the move that leads to the model of these columns."""
        target = set(model)
        current = set(self.model)
        if target >= current:
            added = tuple(column for column in model if column not in current)
            return self.get_move(added, adding=True)
        removed = tuple(column for column in self.model if column not in target)
        return self.get_move(removed, adding=False, model=None if target <= current else model)

    def model_after(self, move: MoveFit) -> list[int]:
        """Return the columns of the model that a move leads to, in the order of its parameters."""
        if move.model is not None:
            return move.model
        if move.adding:
            return [*self.model, *move.group]
        return [column for column in self.model if column not in move.group]

    def prepare(self, moves: list[MoveFit], adding: bool, lazy: bool) -> None:
        """Fit these moves or, if `lazy`, go only so far as to prove a lower bound for each."""
        if adding:
            self._likely_additions = [move.group for move in moves]
        lazy = lazy and self._likelihood.regular
        self._bound_from_current_fit(moves, adding, lazy)
        for move in moves:
            self._bound_from_earlier_fit(move, adding)
            while lazy and move.optimum is None and move.lower_bound == -np.inf:
                self.advance(move)
            if not lazy and move.optimum is None:
                self._finish(move)

    def min_deviances_of_columns(self, columns: Ints) -> Floats | None:
        """Return a lower bound on the deviance after adding each of many single columns.

        No `MoveFit` is made. A finite bound also proves that the fit will be an ordinary one. The
        result is None if the columns are few, or if this likelihood or this fit has no such bounds.
        """
        is_many = len(columns) > self._objective.design.batch_columns
        if not is_many or self._reach_finder is None or self.optimum.status != FitStatus.NONE:
            return None
        self._likely_additions = []
        self._reusable_information = None
        if self._neighbourhood is not None and self._neighbourhood.reuses_information:
            self._neighbourhood = None
        neighbourhood = self._get_neighbourhood([])
        if neighbourhood is None:
            return None
        deviance = solver.subtract_rounding_error(self.optimum.deviance)
        return deviance - neighbourhood.max_gains_of_columns(columns)

    def _bound_from_current_fit(self, moves: list[MoveFit], adding: bool, lazy: bool) -> None:
        """Set the bounds and score statistics that follow from the current model's derivatives."""
        unfitted = [move for move in moves if move.optimum is None and move.model is None]
        if not unfitted:
            return
        groups = [move.group for move in unfitted]
        neighbourhood = self._get_neighbourhood(groups if adding else [])
        if neighbourhood is None:
            return

        deviance = solver.subtract_rounding_error(self.optimum.deviance)
        if adding:
            for move, (score, gain) in zip(unfitted, neighbourhood.score_additions(groups, lazy)):
                move.lower_bound = max(move.lower_bound, deviance - gain)
                move.score = score if self._exact and score >= 0 else None
        elif lazy:
            for move, rise in zip(unfitted, neighbourhood.bound_removals(groups).tolist()):
                move.lower_bound = max(move.lower_bound, deviance + rise)

    def _bound_from_earlier_fit(self, move: MoveFit, adding: bool) -> None:
        """Raise a move's bound if the same move once led to a model that contains this one's."""
        earlier = self._earlier_fits.get((move.group, adding))
        if earlier is None:
            return
        columns, lower_bound = earlier
        if lower_bound > move.lower_bound and columns.issuperset(self.model_after(move)):
            move.lower_bound = lower_bound
            move.status = FitStatus.NONE

    def advance(self, move: MoveFit) -> None:
        """Raise a move's lower bound by one pass, or fit the move if more passes would not help.

        They would not if they give no bound, or if the bound is so near the deviance already that
        the move is almost sure to stay the best.
        """
        if move.optimum is not None:
            return
        candidate = None if self._reach_finder is None else self._get_candidate(move)
        if candidate is None:
            self._finish(move)
            return
        is_settled = candidate.has_tight_bound
        candidate.advance()
        while is_settled and candidate.optimum is None:
            candidate.advance(bound=False, measure_distance=True)
        move.lower_bound = max(move.lower_bound, candidate.lower_bound)
        if candidate.optimum is not None:
            self._finish(move)

    def _finish(self, move: MoveFit) -> None:
        """Fit a move to convergence: by BFGS if that can be set up, or else by Newton's method."""
        model = self.model_after(move)
        separated = self.optimum.status == FitStatus.SEPARATED
        candidate = self._get_candidate(move)
        if candidate is None:
            optimum = fit_from_neighbour(self._objective, model, self.model, self.optimum)
        else:
            optimum = candidate.finish()
            move.last_point = candidate.last_point
            if candidate.has_finite_optimum:
                move.lower_bound = solver.subtract_rounding_error(optimum.deviance)
            # BFGS can stop short at a boundary, or where separated rows are in a link's thin tail.
            thin_tail = separated and not self._likelihood.self_concordant
            if not optimum.exact and (thin_tail or self._likelihood.barriers()):
                optimum = solver.maximise(self._objective, model, optimum.parameters)

        # A fit that starts from separated coefficients may be too far out to detect separation.
        inherits_separation = separated and (move.adding or candidate is not None)
        if inherits_separation and optimum.status == FitStatus.NONE:
            optimum = optimum.with_status(FitStatus.SEPARATED)
        move.optimum = optimum
        move.candidate = None
        self._remember_fit(move)

    def _remember_fit(self, move: MoveFit) -> None:
        """Keep the deviance of an ordinary fit, as a bound for the same move at later steps."""
        if move.optimum is not None and move.optimum.status == FitStatus.NONE:
            deviance = move.optimum.deviance
            lower_bound = deviance - max_deviance_error(self._likelihood, deviance)
            columns = frozenset(self.model_after(move))
            self._earlier_fits[move.group, move.adding] = (columns, lower_bound)

    def _get_candidate(self, move: MoveFit) -> CandidateFit | None:
        """Return a move's BFGS fit, set up on first use, or None if it cannot have one."""
        if move.candidate is None and move.model is None:
            neighbourhood = self._get_neighbourhood([move.group] if move.adding else [])
            if neighbourhood is None:
                return None
            start = neighbourhood.start_addition if move.adding else neighbourhood.start_removal
            move.candidate = start(move.group)
        return move.candidate

    def _get_neighbourhood(self, groups: list[ColumnGroup]) -> Neighbourhood | None:
        """Return the current model's neighbourhood, able to score the addition of these groups.

        It is built on first use, and again if it reuses an earlier model's information that lacks
        the groups' columns. The result is None if the current fit diverged, is on a boundary, or
        has an information matrix that cannot be inverted.
        """
        likelihood = self._likelihood
        can_stabilise = self.optimum.status == FitStatus.SEPARATED and likelihood.regular
        if not (can_stabilise or self.optimum.status == FitStatus.NONE) or self.optimum.boundary:
            return None

        if self._neighbourhood is None or not self._neighbourhood.can_add(groups):
            current = set(self.model)
            # Tests need the expected information, and at this very model.
            may_reuse = (
                self._neighbourhood is None and self._reach_finder is not None and not self._exact
            )
            alpha_is_zero = likelihood.has_nonnegative_ancillary and self.optimum.parameters[0] == 0
            self._neighbourhood = Neighbourhood(
                self._objective,
                self.model,
                self.optimum,
                [group for group in self._likely_additions if current.isdisjoint(group)],
                earlier=self._reusable_information if may_reuse else None,
                last_point=self._last_point,
                reach_finder=self._reach_finder,
                observed=likelihood.regular and not (self._exact or alpha_is_zero),
            )
            self._reusable_information = self._neighbourhood.reusable_information
        return self._neighbourhood if self._neighbourhood.usable else None
