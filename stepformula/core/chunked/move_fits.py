"""Fit the models one move away from the current one, when the data is read in chunks.

A move adds or removes a group of columns. Every move is fitted by Newton's method, and the fits
share their passes (readings of all the chunks). In memory a move is often ruled out by a bound on
its deviance, with no fit. Here that would save arithmetic but not passes, and the table of
candidates needs every fit while the data is still available.

What saves passes is a good start. One pass at the current fit gives the first step of every
addition. A removal starts at the optimum of the log-likelihood's quadratic approximation, corrected
by the error that this approximation made for the same removal one step earlier.
"""

import numpy as np

from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, Ints
from stepformula.core.chunked.objective import ChunkedObjective
from stepformula.core.chunked.passes import ModelEvaluation
from stepformula.core.engine import FitStatus
from stepformula.core.newton import solver
from stepformula.core.newton.bfgs import compute_removal_start, fit_from_neighbour
from stepformula.core.newton.column_groups import ColumnGroup
from stepformula.core.newton.inverse_roots import compute_inverse_root
from stepformula.core.newton.move_fits import MoveFit, MoveFitter
from stepformula.core.newton.solver import Optimum


class ChunkedMoveFitter(MoveFitter):
    """The current model of a search on chunked data, and the fits of the moves from it.

    With `exact`, the parameters of every fit have full precision, and not only its deviance.
    """

    _objective: ChunkedObjective

    def __init__(self, objective: ChunkedObjective, exact: bool) -> None:
        self._objective = objective
        self._exact = exact or objective.rows.exact
        self.model: list[int] = []
        self.optimum = Optimum(np.empty(0), np.inf, FitStatus.DIVERGED)
        # For each group's last removal: the smaller model, and its optimum less the approximation.
        self._start_errors: dict[ColumnGroup, tuple[list[int], Floats]] = {}
        # The groups of the latest additions and of the latest removals.
        self._recent_groups: list[ColumnGroup] = []
        self._directions: set[bool] = set()  # the values of `adding` that have been requested

    def go_to(self, model: list[int], start: Floats | None = None) -> None:
        """Make this the current model, fitting it from `start` unless it has been fitted."""
        optimum = self._get_fit(model)
        if optimum is None:
            optimum = solver.maximise(self._objective, model, start, self._exact)
            self._objective.rows.fits[frozenset(model)] = (model, optimum)
        self.model = model
        self.optimum = optimum

    def get_move(self, group: ColumnGroup, adding: bool, model: list[int] | None = None) -> MoveFit:
        """Return a new, unfitted move that adds or removes a group of columns.

        `model` has the columns after the move, and is given only if columns that were aliased take
        the place of removed ones.
        """
        return MoveFit(group, adding, model)

    def prepare(self, moves: list[MoveFit], adding: bool, lazy: bool) -> None:
        """Fit these moves and set each one's `optimum`. `lazy`, which allows bounds, is ignored.

        A search in both directions will next request the opposite moves from the same model, so
        the likely ones are fitted in the same passes.
        """
        current = set(self.model)
        # Beside additions these are the recent groups in the model; beside removals, the others.
        opposite_groups = [
            group for group in self._recent_groups if current.issuperset(group) == adding
        ]
        self._recent_groups = opposite_groups + [move.group for move in moves if move.model is None]
        self._directions.add(adding)

        if unfitted := self._select_unfitted(moves):
            opposite_moves = []
            searches_both_ways = len(self._directions) == 2
            if searches_both_ways:
                opposite_moves = [
                    MoveFit(group, adding=not adding)
                    for group in opposite_groups
                    if adding or current.isdisjoint(group)
                ]
            self._fit_together(unfitted, self._select_unfitted(opposite_moves))
        for move in moves:
            move.optimum = self._get_fit(self.model_after(move))

    def min_deviances_of_columns(self, columns: Ints) -> None:
        """Give no bounds, since every move is fitted."""

    def _fit_together(self, required: list[MoveFit], optional: list[MoveFit]) -> None:
        """Fit moves in shared passes, and cache the fits.

        An optional move is fitted only if its model has full rank, and the current fit is ordinary:
        converged, not separated, and not on a boundary.
        """
        objective = self._objective
        objective.clear_evaluations(keep=self.model)
        moves = required
        at_current = None
        if self.optimum.status == FitStatus.NONE and not self.optimum.boundary:
            at_current = self._evaluate_with_additions(required + optional)
            moves = required + [move for move in optional if self._has_full_rank(move, at_current)]

        n_parameters = len(self.optimum.parameters) + max(len(move.group) for move in moves)
        fits = objective.map_batched(lambda move: self._fit(move, at_current), moves, n_parameters)
        for move, optimum in zip(moves, fits):
            model = self.model_after(move)
            objective.rows.fits[frozenset(model)] = (model, optimum)

    def _select_unfitted(self, moves: list[MoveFit]) -> list[MoveFit]:
        """Return the moves whose models have not been fitted."""
        fits = self._objective.rows.fits
        return [move for move in moves if frozenset(self.model_after(move)) not in fits]

    def _get_fit(self, model: list[int]) -> Optimum | None:
        """Return the cached fit of these columns, in this order, if there is one."""
        cached = self._objective.rows.fits.get(frozenset(model))
        if cached is None:
            return None
        columns, optimum = cached
        parameters = self._objective.transfer_parameters(optimum.parameters, columns, model)
        return optimum._replace(parameters=parameters)

    def _has_full_rank(self, move: MoveFit, at_current: ModelEvaluation) -> bool:
        """Return whether a move's model has full rank. An earlier step's move may have lost it."""
        information = self._objective.restrict(at_current, self.model_after(move)).point.information
        return information is not None and compute_inverse_root(information) is not None

    def _evaluate_with_additions(self, moves: list[MoveFit]) -> ModelEvaluation:
        """Return the derivatives at or near the current fit, with all columns that may be added."""
        objective = self._objective
        added = dict.fromkeys(column for move in moves if move.adding for column in move.group)
        if not added and (cached := objective.get_last_evaluation(self.model)) is not None:
            return cached
        columns = [*self.model, *added]
        observed = objective.likelihood.scoring_steps == 0  # else fits start by Fisher scoring
        parameters = objective.transfer_parameters(self.optimum.parameters, self.model, columns)
        return ModelEvaluation(columns, observed, objective.evaluate(columns, parameters, observed))

    def _fit(self, move: MoveFit, at_current: ModelEvaluation | None) -> Optimum:
        """Fit one move, starting from the derivatives at the current fit if they are given."""
        objective = self._objective
        model = self.model_after(move)
        if at_current is not None and move.adding:
            start = objective.restrict(at_current, model)
            objective.cache_evaluation(start)
            return solver.maximise(objective, model, start.point.parameters, self._exact)
        if at_current is not None and move.model is None and objective.likelihood.regular:
            return self._fit_removal(move.group, model, objective.restrict(at_current, self.model))

        optimum = fit_from_neighbour(objective, model, self.model, self.optimum)
        # A fit that starts from separated coefficients may be too far out to detect separation.
        inherits_separation = move.adding and self.optimum.status == FitStatus.SEPARATED
        if inherits_separation and optimum.status == FitStatus.NONE:
            return optimum.with_status(FitStatus.SEPARATED)
        return optimum

    def _fit_removal(
        self, group: ColumnGroup, model: list[int], at_current: ModelEvaluation
    ) -> Optimum:
        """Fit the model that is left without a group, from the corrected Wald approximation.

        `model` has the remaining columns, and `at_current` the derivatives of the current model.
        The approximation's error is recorded, to correct the group's removal at the next step.
        """
        objective = self._objective
        likelihood = objective.likelihood
        current = self.optimum
        information = at_current.point.information
        assert information is not None

        kept = objective.submodel_indices(self.model, model)
        wald_start = compute_removal_start(current.parameters, information, kept, SAFE_INVERSE_NORM)
        approximation = current.parameters[kept] if wald_start is None else wald_start.parameters
        start = approximation.copy()
        if group in self._start_errors:
            columns, error = self._start_errors[group]
            start += objective.transfer_parameters(error, columns, model)
        if likelihood.has_nonnegative_ancillary:
            start[0] = max(start[0], 0.0)  # a negative binomial's alpha

        # If the start raises the deviance by more than one chi-squared for each row, the removed
        # columns explained the response. The default starting values are then better.
        cost = objective.evaluate(model, start).deviance - current.deviance
        n_rows = objective.rows.total_weight / likelihood.typical_weight
        is_good_start = cost < likelihood.deviance_unit(current.deviance) * n_rows
        optimum = solver.maximise(objective, model, start if is_good_start else None, self._exact)
        if optimum.status == FitStatus.NONE:
            self._start_errors[group] = (model, optimum.parameters - approximation)
        return optimum
