"""The engine that scores and applies the moves of a model fitted by maximum likelihood.

A move adds or removes a term's columns. A least-squares engine on the same columns tracks their
rank and collinearity, and a `MoveFitter` does the fitting. This module turns the fits into the
`MoveScores` that a search reads, with Wald or score statistics if those are the tests. In those
scores, the `loss` is the deviance and `llf` is the log-likelihood.

Where it can, a move gets only a proven bound on its deviance. It is then *pending*, and is fitted
by `refine` if the search finds that the bound does not rule it out.
"""

import math
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.chunked.likelihood import ChunkedRows, build_chunked_likelihood
from stepformula.core.chunked.move_fits import ChunkedMoveFitter
from stepformula.core.chunked.objective import ChunkedObjective
from stepformula.core.engine import EngineFit, FitStatus, MoveColumns, MoveScores, is_ruled_out
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.likelihoods.base import SEPARATION_TOLERANCE, Likelihood
from stepformula.core.matrices.base import DesignMatrix
from stepformula.core.matrices.sparse import SparseDesign
from stepformula.core.newton import solver
from stepformula.core.newton.move_fits import MoveFit, MoveFitter
from stepformula.core.newton.objective import Objective, RowSum
from stepformula.core.newton.solver import Estimate, Optimum
from stepformula.core.statistics import wald_and_score
from stepformula.core.statistics.sandwich import SandwichOptions
from stepformula.core.threads import fitting_context

THREADED_COLUMNS = 200  # columns in a model, from which its products are worth BLAS's threads
_THREADED_SPARSE_COLUMNS = 1000  # the same for a sparse design, whose rows BLAS does not multiply
# A statistic that separation drives to 0 is about the remaining deviance times the square of a
# linear predictor of some 30, and so is below this where a fit stops.
_VANISHING_STATISTIC = 1e-5
# Under a link such as the cauchit, a separated fit stalls this far from the limit of its deviance.
_HEAVY_TAIL_TOLERANCE = 1e-5
# Below this deviance, in chi-squared units, a lower bound of 0 would pass for a perfect fit.
_MIN_DEVIANCE_FOR_BOUNDS = 1e-6


class _MoveSummary(NamedTuple):
    """A move's entries in `MoveScores`. If it is pending, they are those of its lower bound."""

    loss: float
    llf: float
    dispersion: float
    status: int
    pending: bool


class NewtonEngine:
    """The `Engine` of the models that are fitted by maximum likelihood.

    Parameters
    ----------
    design
        [1 | X] at a common scale: an array of shape (columns, n), a `DesignMatrix`, or an object
        that reads it in chunks.
    likelihood
        The likelihood. If the design is in chunks, it is that of a few rows which show the range
        of the response.
    ranks
        A least-squares engine on the same columns, which decides which are aliased.
    intercept
        Whether every model has the constant column.
    tests
        The test for entry and the test for removal, each "lr", "wald" or "score".
    robust
        If given, Wald statistics use this sandwich covariance.
    warm_start_cache
        A dictionary that engines on the same design may share. It holds the columns and parameters
        of the last model that any of them reached, so that another need not fit it from scratch.

    Attributes
    ----------
    objective
        The likelihood as a function of the coefficients of any columns.
    """

    def __init__(
        self,
        design: Floats | DesignMatrix | ChunkedRows,
        likelihood: Likelihood,
        ranks: LeastSquaresEngine,
        intercept: bool,
        tests: tuple[str, str] = ("lr", "lr"),
        robust: SandwichOptions | None = None,
        warm_start_cache: dict[str, tuple[list[int], Floats]] | None = None,
    ) -> None:
        self.objective: Objective
        self._fitter: MoveFitter
        exact = tests != ("lr", "lr")  # the other tests need the coefficients at full precision
        if isinstance(design, ChunkedRows):
            self.objective = ChunkedObjective(build_chunked_likelihood(likelihood, design))
            self._fitter = ChunkedMoveFitter(self.objective, exact)
        else:
            self.objective = Objective(design, likelihood)
            self._fitter = MoveFitter(self.objective, exact)
        self._likelihood = self.objective.likelihood
        self._ranks = ranks
        is_sparse = isinstance(design, SparseDesign)
        self._threaded_columns = _THREADED_SPARSE_COLUMNS if is_sparse else THREADED_COLUMNS
        self._entry_test, self._removal_test = tests
        self._robust = robust
        self._intercept_columns = [0] if intercept and not likelihood.absorbs_intercept else []
        self._warm_start_cache = {} if warm_start_cache is None else warm_start_cache
        self._fit: EngineFit | None = None
        self._unit = np.nan  # `_chi_squared_unit` at that fit
        self._exact_optimum: Optimum | None = None

    def _numerical_settings(self) -> AbstractContextManager[object]:
        """Silence numpy's warnings, and use one BLAS thread where more would only wait."""
        return fitting_context(one_thread=len(self._ranks.basis) < self._threaded_columns)

    # The current model

    def add(self, columns: Ints) -> None:
        """Add columns to the current model."""
        self._ranks.add(columns)
        self._fit = None

    def remove(self, columns: Ints) -> None:
        """Remove columns from the current model."""
        self._ranks.remove(columns)
        self._fit = None

    def fit(self) -> EngineFit:
        """Return the current model's summary, fitting the model if its columns have changed."""
        if self._fit is None:
            with self._numerical_settings():
                model = self._intercept_columns + self._ranks.basis
                self._fitter.go_to(model, self._find_shared_start(model))
                optimum = self._fitter.optimum
                self._exact_optimum = None
                loss, llf, dispersion = self._compute_fit_statistics(model, optimum)
                self._unit = self._likelihood.deviance_unit(0.0 if math.isnan(loss) else loss)
            rank = len(optimum.parameters)
            self._fit = EngineFit(
                loss, rank, self._ranks.fit().has_constant, llf, dispersion, optimum.status
            )
            if optimum.status == FitStatus.NONE and not optimum.boundary:
                self._warm_start_cache["fit"] = (model, optimum.parameters)
        return self._fit

    def _find_shared_start(self, model: list[int]) -> Floats | None:
        """Return the parameters of the latest fit by any engine, if it was of these columns."""
        latest = self._warm_start_cache.get("fit")
        if latest is None:
            return None
        columns, parameters = latest
        likelihood = self._likelihood
        # A resample may lack a class, and so have fewer parameters for the same columns.
        n_parameters = likelihood.n_ancillary + len(model) * likelihood.n_equations
        if set(columns) != set(model) or len(parameters) != n_parameters:
            return None
        return self.objective.transfer_parameters(parameters, columns, model)

    def _get_exact_optimum(self) -> Optimum:
        """Return the current model's fit with its parameters at full precision."""
        self.fit()
        if self._exact_optimum is None:
            with self._numerical_settings():
                self._exact_optimum = self._make_exact(self._fitter.model, self._fitter.optimum)
        return self._exact_optimum

    def estimate(self) -> tuple[list[int], Estimate]:
        """Return the current model's columns and its fit."""
        optimum = self._get_exact_optimum()
        model = self._fitter.model
        with self._numerical_settings():
            return model, solver.build_estimate(self.objective, model, optimum)

    def covariance(self, robust: SandwichOptions | None = None) -> Floats:
        """Return the covariance of the current estimate's `parameters`, dispersion included."""
        optimum = self._get_exact_optimum()
        with self._numerical_settings():
            return self._compute_covariance(self._fitter.model, optimum, robust)[1].matrix

    def sum_over_rows(self, function: RowSum) -> float:
        """Return the sum of a function over the rows, at the current estimate."""
        optimum = self._get_exact_optimum()
        with self._numerical_settings():
            return self.objective.sum_over_rows(function, self._fitter.model, optimum.parameters)

    def row_scores(self) -> Floats:
        """Return each row's part of the gradient at the current estimate: (parameters, n)."""
        model, estimate = self.estimate()
        columns = self.objective.columns(model)
        with self._numerical_settings():
            return self._likelihood.row_scores(columns, estimate.predictor, estimate.ancillary)

    def separation_tolerance(self) -> float:
        """Return the tolerance within which the deviances of two separated fits count as equal.

        A separated fit has no optimum, and stops at most this far above the limit of its deviance.
        """
        tolerance = SEPARATION_TOLERANCE if self._likelihood.regular else _HEAVY_TAIL_TOLERANCE
        return tolerance * self._chi_squared_unit()

    def _chi_squared_unit(self) -> float:
        """Return the deviance that is worth one chi-squared at the current fit.

        If that fit has diverged, the value is that of a perfect fit.
        """
        self.fit()
        return self._unit

    # Moves

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the addition of each group. If `lazy`, moves may be left pending."""
        return self._score(
            groups, self._ranks.score_ranks(groups, adding=True), adding=True, lazy=lazy
        )

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the removal of each group. If `lazy`, moves may be left pending."""
        return self._score(
            groups, self._ranks.score_ranks(groups, adding=False), adding=False, lazy=lazy
        )

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Tighten the bound of the pending move at a position, or fit it, and update `scores`."""
        self.fit()
        move = self._get_move(groups, scores.df.item(position), adding, position)
        # A move that was bounded in bulk has its bound only in the scores. A bound also vouches for
        # the status that it came with, and so is not copied to a move that expects another.
        if move.status == scores.status.item(position):
            move.lower_bound = max(move.lower_bound, scores.loss.item(position))
        with self._numerical_settings():
            self._fitter.advance(move)
            self._write_scores(scores, {position: move}, adding)

    def _score(
        self, groups: MoveColumns, scores: MoveScores, adding: bool, lazy: bool
    ) -> MoveScores:
        """Fit or bound each move, and write the results over the least-squares engine's `scores`.

        Their changes in rank and their statuses that concern collinearity are kept. A move that
        does not change the rank gets the statistics of the current model. If `lazy`, a move may be
        left pending, unless its test needs the fit.
        """
        current = self.fit()
        n_moves = len(groups.single)
        test = self._entry_test if adding else self._removal_test
        scores.df *= self._likelihood.n_equations
        scores.loss = np.full(n_moves, current.loss)
        scores.change = np.zeros(n_moves)
        scores.llf = np.full(n_moves, current.llf)
        scores.dispersion = np.full(n_moves, current.dispersion)
        scores.pending = np.zeros(n_moves, bool) if lazy else None
        scores.statistic = None if test == "lr" else np.full(n_moves, np.nan)

        # Some tests need the candidate's fit, as does an F test for the larger model's dispersion.
        if adding:
            needs_fits = test == "wald" or not self._likelihood.fixed_dispersion
        else:
            needs_fits = test == "score"
        nearly_perfect = abs(current.loss) < _MIN_DEVIANCE_FOR_BOUNDS * self._chi_squared_unit()
        bounds_suffice = lazy and not needs_fits and not nearly_perfect

        with self._numerical_settings():
            to_score = scores.df > 0
            if adding and bounds_suffice and test == "lr":
                to_score[self._bound_many_additions(groups, scores)] = False
            by_position = {
                position: self._get_move(groups, scores.df.item(position), adding, position)
                for position in to_score.nonzero()[0].tolist()
            }
            moves = list(by_position.values())
            self._fitter.prepare(moves, adding, lazy=bounds_suffice)
            self._write_scores(scores, by_position, adding)
            if scores.statistic is not None:
                compute = self._wald_statistics if test == "wald" else self._score_statistics
                scores.statistic[list(by_position)] = compute(moves)
                self._replace_by_limits(scores, adding, test)
        return scores

    def _bound_many_additions(self, groups: MoveColumns, scores: MoveScores) -> Ints:
        """Bound the one-column additions all at once, if they are many, and leave them pending.

        Returns the positions of those that got a bound.
        """
        assert scores.llf is not None and scores.pending is not None
        positions = ((groups.single >= 0) & (scores.df > 0)).nonzero()[0]
        lower_bounds: Any = self._fitter.min_deviances_of_columns(groups.single[positions])
        if lower_bounds is None:
            return positions[:0]

        is_bounded = lower_bounds > -np.inf
        positions = positions[is_bounded]
        loss, llf, _ = self._likelihood.fit_statistics(lower_bounds[is_bounded], 0, predictor=None)
        scores.loss[positions] = loss
        scores.llf[positions] = llf
        scores.change[positions] = self.fit().loss - loss
        scores.pending[positions] = True
        return positions

    def _get_move(self, groups: MoveColumns, df: int, adding: bool, position: int) -> MoveFit:
        """Return the move at a position, in terms of the columns that are not aliased."""
        columns = groups.columns(position)
        none_aliased = df == len(columns) * self._likelihood.n_equations
        if none_aliased:
            return self._fitter.get_move(tuple(columns.tolist()), adding)
        basis = self._ranks.basis_after(columns, adding)
        return self._fitter.get_move_to(self._intercept_columns + basis)

    def _write_scores(self, scores: MoveScores, moves: dict[int, MoveFit], adding: bool) -> None:
        """Write the results of the moves at some positions, or their bounds, into the scores.

        `moves` is keyed by position in `scores`. Two separated fits whose deviances differ by no
        more than `separation_tolerance` are given the same deviance, so that the move changes
        nothing.
        """
        assert scores.llf is not None and scores.dispersion is not None
        summaries = self.objective.map_batched(
            self._summarise_move, list(moves.values()), len(self._fitter.model)
        )
        current = self.fit()
        sign = 1 if adding else -1
        for position, (loss, llf, dispersion, status, pending) in zip(moves, summaries):
            both_separated = current.status == status == FitStatus.SEPARATED and not pending
            if both_separated and abs(current.loss - loss) <= self.separation_tolerance():
                # The deviances have one limit, and differ only in where the fits stopped.
                if self._likelihood.fixed_dispersion:
                    loss = current.loss
                    llf = float(np.float64(current.llf))
                elif loss and current.loss:
                    loss = current.loss

            scores.loss[position] = loss
            scores.llf[position] = llf
            scores.dispersion[position] = dispersion
            scores.change[position] = max((current.loss - loss) * sign, 0.0)
            if not is_ruled_out(scores.status.item(position)):  # as by collinearity
                scores.status[position] = status
            if scores.pending is not None:
                scores.pending[position] = pending

    def _summarise_move(self, move: MoveFit) -> _MoveSummary:
        """Return the results of a move's fit, or those of its lower bound if it has no fit."""
        if move.optimum is None:
            loss, llf, dispersion = self._likelihood.fit_statistics(
                move.lower_bound, rank=0, predictor=None
            )
            return _MoveSummary(loss, llf, dispersion, move.status, pending=True)
        model = self._fitter.model_after(move)
        loss, llf, dispersion = self._compute_fit_statistics(model, move.optimum)
        return _MoveSummary(loss, llf, dispersion, move.optimum.status, pending=False)

    def _compute_fit_statistics(self, model: list[int], optimum: Optimum) -> tuple[float, ...]:
        """Return a fit's deviance, log-likelihood and dispersion, which are NaN if it diverged."""
        if optimum.status == FitStatus.DIVERGED:
            return np.nan, np.nan, np.nan
        return solver.compute_fit_statistics(self.objective, model, optimum)

    def _make_exact(self, model: list[int], optimum: Optimum) -> Optimum:
        """Continue a fit until its parameters have full precision."""
        if optimum.exact:
            return optimum
        refit = solver.maximise(self.objective, model, optimum.parameters)
        return refit.with_status(refit.status or optimum.status)

    # Wald and score tests

    def _compute_covariance(
        self, model: list[int], optimum: Optimum, robust: SandwichOptions | None
    ) -> tuple[Floats, wald_and_score.FactoredCovariance]:
        """Return a fit's parameters at full precision, and their covariance."""
        optimum = self._make_exact(model, optimum)
        parameters = optimum.parameters
        if optimum.status == FitStatus.DIVERGED:
            unknown = np.full((len(parameters),) * 2, np.nan)
            return parameters, wald_and_score.FactoredCovariance(root=unknown, middle=unknown)
        _, _, dispersion = self._compute_fit_statistics(model, optimum)
        covariance = wald_and_score.compute_covariance(
            self.objective, model, parameters, dispersion, robust
        )
        return parameters, covariance

    def _wald_statistics(self, moves: list[MoveFit]) -> list[float]:
        """Return each move's Wald statistic, computed at the fit of its larger model.

        The statistic is b' inv(V) b, for the moved coefficients b with covariance V. An addition
        must have been fitted. Removals share the covariance of the current model.
        """
        objective = self.objective
        model = self._fitter.model
        current = None
        if any(not move.adding and move.model is None for move in moves):
            current = self._compute_covariance(model, self._fitter.optimum, self._robust)

        def compute_statistic(move: MoveFit) -> float:
            tested = list(move.group)
            if move.adding:
                assert move.optimum is not None
                larger = self._fitter.model_after(move)
                parameters, covariance = self._compute_covariance(
                    larger, move.optimum, self._robust
                )
            elif move.model is None:  # a plain removal
                assert current is not None
                larger = model
                parameters, covariance = current
            else:
                # Columns that were aliased replace some that leave, giving `move.model`. So the
                # current model is refitted on columns that include all those of the smaller one.
                tested = wald_and_score.find_tested_columns(objective, move.model, model)
                larger = move.model + tested
                refit = solver.maximise(objective, larger)
                parameters, covariance = self._compute_covariance(larger, refit, self._robust)
            indices = objective.coefficient_indices([larger.index(column) for column in tested])
            return covariance.wald(parameters, indices)

        return objective.map_batched(compute_statistic, moves, len(model))

    def _score_statistics(self, moves: list[MoveFit]) -> list[float]:
        """Return each move's score statistic, divided by the dispersion of its smaller model.

        The statistic is g' inv(H) g, with the larger model's gradient g and information H taken at
        the smaller model's fit. A removal must have been fitted. An addition may have its statistic
        already, from the pass that bounded it.
        """
        objective = self.objective
        model = self._fitter.model

        def compute_statistic(move: MoveFit) -> float:
            if move.adding:
                smaller = model
                optimum = self._fitter.optimum
                tested = list(move.group)
                score = move.score
                dispersion = self.fit().dispersion
            else:
                assert move.optimum is not None
                smaller = self._fitter.model_after(move)
                optimum = self._make_exact(smaller, move.optimum)
                tested = wald_and_score.find_tested_columns(objective, smaller, model)
                score = None
                _, _, dispersion = self._compute_fit_statistics(smaller, optimum)
            if score is None:
                score = wald_and_score.score_statistic(
                    objective, smaller, optimum.parameters, tested
                )
            return float(np.float64(score) / np.float64(dispersion))

        return objective.map_batched(compute_statistic, moves, len(model))

    def _replace_by_limits(self, scores: MoveScores, adding: bool, test: str) -> None:
        """Replace the Wald and score statistics that tend to 0 or to infinity by those limits."""
        assert scores.statistic is not None
        current = self.fit()
        separated = (scores.status == FitStatus.SEPARATED) | (current.status == FitStatus.SEPARATED)
        scales_with_weights = self._likelihood.fixed_dispersion and self._robust is None
        unit = self._chi_squared_unit() if scales_with_weights else 1.0
        scores.statistic[separated & (scores.statistic < _VANISHING_STATISTIC * unit)] = 0.0

        if test == "wald" and not self._likelihood.fixed_dispersion:
            # A perfect fit has a covariance of 0, beside which any change in deviance is certain.
            larger_loss = scores.loss if adding else current.loss
            smaller_loss = current.loss if adding else scores.loss
            scores.statistic[(larger_loss == 0) & (smaller_loss > 0) & (scores.df > 0)] = np.inf
