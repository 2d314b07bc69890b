"""The engine for models that are fitted by maximum likelihood.

A least-squares engine on the same columns keeps the books on rank and collinearity. Each move
gets a proven bound on its deviance where there is one, and is fitted when that does not suffice.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from stepformula.core import hypotheses, irls
from stepformula.core.arrays import Floats, Ints
from stepformula.core.chunked.likelihood import ChunkedRows, pooled
from stepformula.core.chunked.moves import ChunkedMoves
from stepformula.core.chunked.objective import ChunkedObjective
from stepformula.core.engine import Fit, FitStatus, Groups, Scores
from stepformula.core.irls import Estimate, Optimum
from stepformula.core.least_squares import LeastSquares
from stepformula.core.likelihoods.base import SEPARATION_ERROR, Likelihood
from stepformula.core.moves import Move, Moves
from stepformula.core.objective import Objective, RowSum
from stepformula.core.robust import Robust
from stepformula.core.threads import one_blas_thread

THREADED_COLUMNS = 200  # columns in a model, from which its products are worth BLAS's threads
# A statistic that separation drives to 0 is about the remaining deviance times the square of a
# predictor of some 30, and so is below this where a fit stops.
_VANISHING = 1e-5
# Under a link such as the cauchit, a separated fit stalls this far from the limit of its deviance.
_HEAVY_TAIL_ERROR = 1e-5


class NewtonEngine:
    """Scores and applies moves.

    `design` is [1 | X] with one column a row, at a common scale. `tests` names the test for entry
    and that for removal, each "lr", "wald" or "score". `robust` makes Wald statistics robust.
    If the design is in chunks, `likelihood` is that of a few rows which show the response's range.

    Engines on the same design may share a dictionary, `latest`. It holds the coefficients of the
    last model that any of them reached, so that another need not fit that model from scratch.
    """

    def __init__(
        self,
        design: Floats | ChunkedRows,
        likelihood: Likelihood,
        ranks: LeastSquares,
        intercept: bool,
        tests: tuple[str, str] = ("lr", "lr"),
        robust: Robust | None = None,
        latest: dict[str, Any] | None = None,
    ) -> None:
        self.objective: Objective
        self._moves: Moves
        exact = tests != ("lr", "lr")
        if isinstance(design, ChunkedRows):
            self.objective = ChunkedObjective(pooled(likelihood, design))
            self._moves = ChunkedMoves(self.objective, exact)
        else:
            self.objective = Objective(design, likelihood)
            self._moves = Moves(self.objective, exact)
        self._likelihood = self.objective.likelihood
        self._ranks, self._tests, self._robust = ranks, tests, robust
        self._fixed = [0] if intercept and not likelihood.absorbs_intercept else []
        self._fit: Fit | None = None
        self._polished: Optimum | None = None
        self._latest = {} if latest is None else latest

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Silence numpy, and hold BLAS to one thread: on many short products its threads wait."""
        small = len(self._ranks.basis) < THREADED_COLUMNS
        with np.errstate(all="ignore"), one_blas_thread() if small else nullcontext():
            yield

    def add(self, columns: Ints) -> None:
        self._ranks.add(columns)
        self._fit = None

    def remove(self, columns: Ints) -> None:
        self._ranks.remove(columns)
        self._fit = None

    def fit(self) -> Fit:
        if self._fit is None:
            with self._working():
                model = self._fixed + self._ranks.basis
                self._moves.go_to(model, self._recall(model))
                optimum, self._polished = self._moves.optimum, None
                loss, llf, dispersion = self._figures(model, optimum)
            rank, constant = len(optimum.parameters), self._ranks.fit().constant
            self._fit = Fit(loss, rank, constant, llf, dispersion, optimum.note)
            if optimum.note == FitStatus.NONE and not optimum.boundary:
                self._latest["fit"] = model, optimum.parameters
        return self._fit

    def _recall(self, model: list[int]) -> Floats | None:
        """The parameters that the latest fit left, if it was of these columns."""
        columns, parameters = self._latest.get("fit", (None, None))
        if columns is None or set(columns) != set(model):
            return None
        return self.objective.carry(parameters, columns, model)

    def _current(self) -> Optimum:
        """The current model's fit, to all its digits."""
        self.fit()
        if self._polished is None:
            with self._working():
                self._polished = self._exact(self._moves.model, self._moves.optimum)
        return self._polished

    def estimate(self) -> tuple[list[int], Estimate]:
        """The current model's columns and its fit."""
        optimum, model = self._current(), self._moves.model
        with self._working():
            return model, irls.describe(self.objective, model, optimum)

    def covariance(self, robust: Robust | None = None) -> Floats:
        """The covariance of the current estimate's `parameters`, its dispersion included."""
        optimum = self._current()
        with self._working():
            return self._covariance(self._moves.model, optimum, robust)[1].matrix

    def total(self, function: RowSum) -> float:
        """A figure that adds up over the rows, at the current estimate."""
        optimum = self._current()
        with self._working():
            return self.objective.total(function, self._moves.model, optimum.parameters)

    def row_scores(self) -> Floats:
        """Each row's part of the gradient at the current estimate: (parameters, n)."""
        model, estimate = self.estimate()
        columns = self.objective.columns(model)
        with self._working():
            return self._likelihood.row_scores(columns, estimate.predictor, estimate.ancillary)

    def score_additions(self, groups: Groups, lazy: bool = False) -> Scores:
        return self._score(groups, self._ranks.score_additions(groups), True, lazy)

    def score_removals(self, groups: Groups, lazy: bool = False) -> Scores:
        return self._score(groups, self._ranks.score_removals(groups), False, lazy)

    def refine(self, groups: Groups, scores: Scores, adding: bool, position: int) -> None:
        self.fit()
        move = self._move(groups, scores.df.item(position), adding, position)
        with self._working():
            self._moves.advance(move)
            self._enter(scores, {position: move}, adding)

    def separation_error(self) -> float:
        """The most by which a separated fit near the current one misses its deviance's limit."""
        return (SEPARATION_ERROR if self._likelihood.regular else _HEAVY_TAIL_ERROR) * self._unit()

    def _unit(self) -> float:
        """The likelihood's `unit` at the current fit, or at a perfect one if that has diverged."""
        loss = self.fit().loss
        with np.errstate(all="ignore"):
            return self._likelihood.unit(0.0 if np.isnan(loss) else loss)

    def _score(self, groups: Groups, scores: Scores, adding: bool, lazy: bool) -> Scores:
        current, count, test = self.fit(), len(groups.single), self._tests[not adding]
        scores.df *= self._likelihood.equations
        scores.loss, scores.change = np.full(count, current.loss), np.zeros(count)
        scores.llf = np.full(count, current.llf)
        scores.dispersion = np.full(count, current.dispersion)
        scores.pending = np.zeros(count, bool) if lazy else None
        scores.statistic = None if test == "lr" else np.full(count, np.nan)
        dfs = enumerate(scores.df.tolist())
        moves = {at: self._move(groups, df, adding, at) for at, df in dfs if df}
        # Some tests need the candidate's fit, as does an F test for the larger model's dispersion.
        estimated = not self._likelihood.fixed_dispersion
        fitted = (test == "wald" or estimated) if adding else test == "score"
        # A bound of 0 would pass for a perfect fit.
        fitted = fitted or abs(current.loss) < 1e-6 * self._unit()
        with self._working():
            self._moves.open(list(moves.values()), adding, lazy and not fitted)
            self._enter(scores, moves, adding)
            if scores.statistic is not None:
                statistics = self._wald_statistics if test == "wald" else self._score_statistics
                scores.statistic[list(moves)] = statistics(list(moves.values()))
                self._take_limits(scores, adding)
        return scores

    def _take_limits(self, scores: Scores, adding: bool) -> None:
        """Replace the Wald and score statistics that tend to 0 or to infinity by those limits."""
        assert scores.statistic is not None
        current = self.fit()
        separated = (scores.note == FitStatus.SEPARATED) | (current.note == FitStatus.SEPARATED)
        has_weights_unit = self._likelihood.fixed_dispersion and self._robust is None
        negligible = _VANISHING * (self._unit() if has_weights_unit else 1.0)
        scores.statistic[separated & (scores.statistic < negligible)] = 0.0
        if self._tests[not adding] == "wald" and not self._likelihood.fixed_dispersion:
            # A perfect fit has a covariance of 0, beside which any change in deviance is certain.
            larger, smaller = (scores.loss, current.loss) if adding else (current.loss, scores.loss)
            scores.statistic[(larger == 0) & (smaller > 0) & (scores.df > 0)] = np.inf

    def _move(self, groups: Groups, df: int, adding: bool, position: int) -> Move:
        moved = groups.columns(position)
        if df == len(moved) * self._likelihood.equations:
            return self._moves.move(tuple(moved.tolist()), adding)
        return self._moves.move_to(self._fixed + self._ranks.basis_after(moved, adding))

    def _enter(self, scores: Scores, moves: dict[int, Move], adding: bool) -> None:
        """Write the figures of the moves at some positions, or their bounds, into the scores."""
        assert scores.llf is not None and scores.dispersion is not None
        rows = self.objective.each(self._row, list(moves.values()), len(self._moves.model))
        current = self.fit()
        before, sign = current.loss, 1 if adding else -1
        for at, (loss, llf, dispersion, note, pending) in zip(moves, rows):
            both_separated = current.note == note == FitStatus.SEPARATED and not pending
            if both_separated and abs(before - loss) <= self.separation_error():
                # They have one limit, and differ only in where their fits stopped.
                if self._likelihood.fixed_dispersion:
                    loss, llf = before, float(np.float64(current.llf))
                elif loss and before:
                    loss = before
            scores.loss[at], scores.llf[at], scores.dispersion[at] = loss, llf, dispersion
            scores.change[at] = max((before - loss) * sign, 0.0)
            if scores.note.item(at) <= FitStatus.SEPARATED:
                scores.note[at] = note
            if scores.pending is not None:
                scores.pending[at] = pending

    def _row(self, move: Move) -> tuple[float, ...]:
        """A move's figures, its note, and whether it is pending."""
        if (optimum := move.optimum) is None:
            return *self._likelihood.figures(move.floor, 0, None), move.note, True
        return *self._figures(self._moves.after(move), optimum), optimum.note, False

    def _figures(self, model: list[int], optimum: Optimum) -> tuple[float, ...]:
        if optimum.note == FitStatus.DIVERGED:
            return np.nan, np.nan, np.nan
        return irls.figures(self.objective, model, optimum)

    def _exact(self, model: list[int], optimum: Optimum) -> Optimum:
        if optimum.exact:
            return optimum
        exact = irls.maximise(self.objective, model, optimum.parameters)
        return exact._replace(note=exact.note or optimum.note)

    def _covariance(
        self, model: list[int], optimum: Optimum, robust: Robust | None
    ) -> tuple[Floats, hypotheses.Covariance]:
        """A fit's parameters to all their digits, and their covariance."""
        optimum = self._exact(model, optimum)
        parameters = optimum.parameters
        if optimum.note == FitStatus.DIVERGED:
            unknown = np.full((len(parameters),) * 2, np.nan)
            return parameters, hypotheses.Covariance(unknown, unknown)
        scale = self._figures(model, optimum)[2]
        return parameters, hypotheses.covariance(self.objective, model, parameters, scale, robust)

    def _wald_statistics(self, moves: list[Move]) -> list[float]:
        objective, model, optimum = self.objective, self._moves.model, self._moves.optimum
        plain = any(not move.adding and move.model is None for move in moves)
        current = self._covariance(model, optimum, self._robust) if plain else None

        def statistic(move: Move) -> float:
            if move.adding:
                assert move.optimum is not None
                larger, tested = self._moves.after(move), list(move.group)
                parameters, covariance = self._covariance(larger, move.optimum, self._robust)
            elif move.model is None:
                assert current is not None
                larger, tested, (parameters, covariance) = model, list(move.group), current
            else:
                tested = hypotheses.tested_columns(objective, move.model, model)
                larger = move.model + tested
                refit = irls.maximise(objective, larger)
                parameters, covariance = self._covariance(larger, refit, self._robust)
            at = objective.places([larger.index(column) for column in tested])
            return covariance.wald(parameters, at)

        return objective.each(statistic, moves, len(model))

    def _score_statistics(self, moves: list[Move]) -> list[float]:
        """Each is divided by the dispersion of the smaller model."""
        objective, model = self.objective, self._moves.model

        def statistic(move: Move) -> float:
            if move.adding:
                smaller, optimum, tested = model, self._moves.optimum, list(move.group)
                score, dispersion = move.score, self.fit().dispersion
            else:
                assert move.optimum is not None
                smaller = self._moves.after(move)
                optimum, score = self._exact(smaller, move.optimum), None
                tested = hypotheses.tested_columns(objective, smaller, model)
                dispersion = self._figures(smaller, optimum)[2]
            if score is None:
                score = hypotheses.score_statistic(objective, smaller, optimum[0], tested)
            return float(np.float64(score) / np.float64(dispersion))

        return objective.each(statistic, moves, len(model))
