"""The engine that scores the moves of Firth's logistic regression.

A move adds or removes a term's columns, and so has a larger and a smaller model. Each model has a
penalty of its own, so their maxima do not compare. Instead the smaller model is fitted under the
larger one's penalty, and the move's statistic is twice the difference between those two maxima.
A term therefore has the same test when it enters and when it leaves.

That statistic is also the move's `change`. A model's `loss` and `llf` are the ordinary deviance and
log-likelihood at its own penalised estimates. They decide nothing, and adding a term may even raise
the deviance. So no bound from nested models holds, and every move's test is computed. But a
removal's test does not need the smaller model's own fit, which is left *pending* until asked for.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, xlogy

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus, MoveColumns, MoveScores, is_ruled_out
from stepformula.core.firth import maxima
from stepformula.core.firth.objective import BinomialRows, PenalisedLikelihood, Point
from stepformula.core.firth.profile import Profile, likelihood_ratio
from stepformula.core.firth.solver import COEFFICIENT_TOLERANCE, Ascent, climb
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.newton.engine import THREADED_COLUMNS
from stepformula.core.newton.solver import Estimate
from stepformula.core.threads import fitting_context


class _FittedModel(NamedTuple):
    """A model, with its penalised log-likelihood and the maximum of that."""

    columns: list[int]  # of the design, linearly independent
    likelihood: PenalisedLikelihood
    maximum: Ascent

    @property
    def predictor(self) -> Floats:
        """The linear predictor at the maximum, without the offset."""
        return self.maximum.coefficients @ self.likelihood.basis


class FirthEngine:
    """The `Engine` of Firth's logistic regression.

    Parameters
    ----------
    design : shape (n_columns, n)
        [1 | X] at a common scale, transposed.
    rows
        The response and the offset.
    saturated_llf
        The log-likelihood of a model whose deviance is 0.
    ranks
        A least-squares engine on the same columns, which decides which are aliased.
    intercept
        Whether every model has the constant column.
    warm_start_cache
        A dictionary that engines on the same rows may share. It holds the columns and the linear
        predictor of the last model that any of them reached, so that another need not search again.
    """

    def __init__(
        self,
        design: Floats,
        rows: BinomialRows,
        saturated_llf: float,
        ranks: LeastSquaresEngine,
        intercept: bool,
        warm_start_cache: dict[str, tuple[set[int], Floats]],
    ) -> None:
        self._design = design
        self._rows = rows
        self._saturated_llf = saturated_llf
        self._ranks = ranks
        self._intercept_columns = [0] if intercept else []
        self._warm_start_cache = warm_start_cache
        self._current: _FittedModel | None = None  # may be the model before the last move

        # The rows' log-likelihood, without its constant, if each had its own proportion.
        counts = np.array([rows.successes, rows.failures])
        self._best_row_llf = xlogy(counts, counts / rows.trials).sum(axis=0)

    def _numerical_settings(self) -> AbstractContextManager[object]:
        """Silence numpy's warnings, and use one BLAS thread where more would only wait."""
        return fitting_context(one_thread=len(self._ranks.basis) < THREADED_COLUMNS)

    # The current model

    def add(self, columns: Ints) -> None:
        """Add columns to the current model."""
        self._ranks.add(columns)

    def remove(self, columns: Ints) -> None:
        """Remove columns from the current model."""
        self._ranks.remove(columns)

    def fit(self) -> EngineFit:
        """Return the current model's rank, and the deviance and log-likelihood at its estimates."""
        model = self._fit_current_model()
        deviance = self._deviance(model)
        return EngineFit(
            loss=deviance,
            rank=len(model.columns),
            has_constant=self._ranks.fit().has_constant,
            llf=self._saturated_llf - deviance / 2,
            dispersion=1.0,
            status=FitStatus.NONE if model.maximum.has_converged else FitStatus.DIVERGED,
        )

    def estimate(self) -> tuple[list[int], Estimate]:
        """Return the current model's columns and its fit."""
        model = self._fit_current_model()
        summary = self.fit()
        coefficients = model.likelihood.from_basis @ model.maximum.coefficients
        return model.columns, Estimate(coefficients, model.predictor, summary.loss, summary.status)

    def covariance_root(self) -> Floats:
        """Return a matrix S such that SS' is the inverse of the information X'WX."""
        model = self._fit_current_model()
        return model.likelihood.from_basis @ model.maximum.point.covariance_root

    def pearson_chi2(self) -> float:
        """Return Pearson's statistic for the current model."""
        point = self._fit_current_model().maximum.point
        is_inexact = point.residuals != 0  # a row that is fitted exactly may have no variance
        variances = self._rows.trials * point.variances
        with np.errstate(divide="ignore"):
            return float((point.residuals[is_inexact] ** 2 / variances[is_inexact]).sum())

    def test_contrasts(self, contrasts: Floats) -> Floats:
        """Return the statistic (m,) for each of some combinations of the coefficients being 0.

        `contrasts` has shape (m, rank), for the columns that `estimate` lists. No row may be 0.
        """
        with self._numerical_settings():
            return np.array([self._profile(contrast).statistic for contrast in contrasts])

    def profile_intervals(self, contrasts: Floats, critical_value: float) -> Floats:
        """Return the lower and upper limits (m, 2) of some combinations of the coefficients.

        `contrasts` is as for `test_contrasts`, and `critical_value` is a normal quantile, as 1.96.
        """
        with self._numerical_settings():
            limits = [self._profile(contrast).interval(critical_value) for contrast in contrasts]
        return np.reshape(limits, (len(contrasts), 2))

    def _profile(self, contrast: Floats) -> Profile:
        """Return the profile for one combination of the current model's coefficients."""
        model = self._fit_current_model()
        return Profile(model.likelihood, model.maximum, contrast @ model.likelihood.from_basis)

    def _fit_current_model(self) -> _FittedModel:
        """Return the current model with its coefficients at full precision."""
        columns = self._intercept_columns + self._ranks.basis
        if self._current is None or self._current.columns != columns:
            with self._numerical_settings():
                self._current = self._fit_precisely(columns)
            self._warm_start_cache["firth"] = (set(columns), self._current.predictor)
        return self._current

    def _fit_precisely(self, columns: list[int]) -> _FittedModel:
        """Fit some independent columns, with the coefficients at full precision."""
        likelihood = PenalisedLikelihood(self._design[columns], self._rows)
        latest = self._warm_start_cache.get("firth")
        if latest is not None and latest[0] == set(columns):
            coefficients = likelihood.coordinates(latest[1])
        else:
            guess = self._guess_from_current(likelihood)
            coefficients = maxima.maximise(likelihood, guess).coefficients
        start = likelihood.evaluate(coefficients)
        maximum = climb(likelihood, start, tolerance=COEFFICIENT_TOLERANCE)
        return _FittedModel(columns, likelihood, maximum)

    def _fit_columns(self, columns: list[int]) -> _FittedModel:
        """Fit some independent columns, under their own penalty."""
        likelihood = PenalisedLikelihood(self._design[columns], self._rows)
        maximum = maxima.maximise(likelihood, self._guess_from_current(likelihood))
        return _FittedModel(columns, likelihood, maximum)

    def _guess_from_current(self, likelihood: PenalisedLikelihood) -> Point | None:
        """Return another model's point that is nearest to the current fit, if that is a help."""
        current = self._current
        if current is None or not maxima.is_well_determined(current.maximum):
            return None
        return likelihood.evaluate(likelihood.coordinates(current.predictor))

    def _deviance(self, model: _FittedModel) -> float:
        """Return the deviance at a model's estimates, or NaN if its fit did not converge."""
        if not model.maximum.has_converged:
            return np.nan
        rows = self._rows
        eta = model.predictor + rows.offset
        row_llf = rows.successes * log_expit(eta) + rows.failures * log_expit(-eta)
        return max(2 * float((self._best_row_llf - row_llf).sum()), 0.0)

    # Moves

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the addition of each group. Its test needs its fit, so none is left pending."""
        current = self._fit_current_model()
        scores = self._blank_scores(groups, adding=True)
        with self._numerical_settings():
            for position in np.flatnonzero(scores.df).tolist():
                columns = self._columns_after(groups, scores, position, adding=True)
                larger, statistic = self._fit_and_test_addition(current, columns)
                _write_test(scores, position, statistic)
                self._write_fit(scores, position, self._deviance(larger))
        return scores

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the removal of each group. If `lazy`, the smaller models' own fits are pending."""
        current = self._fit_current_model()
        scores = self._blank_scores(groups, adding=False)
        scores.pending = scores.df > 0 if lazy else None
        with self._numerical_settings():
            for position in np.flatnonzero(scores.df).tolist():
                columns = self._columns_after(groups, scores, position, adding=False)
                free = self._directions_of(current, columns)
                restricted = maxima.maximise_within(current.likelihood, current.maximum, free)
                _write_test(scores, position, likelihood_ratio(current.maximum, restricted))
                deviance = 0.0 if lazy else self._deviance(self._fit_columns(columns))
                self._write_fit(scores, position, deviance)
        return scores

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Fit the model that a pending move leads to, and write its deviance into `scores`."""
        assert scores.pending is not None
        with self._numerical_settings():
            model = self._fit_columns(self._columns_after(groups, scores, position, adding))
            self._write_fit(scores, position, self._deviance(model))
        scores.pending[position] = False

    def _fit_and_test_addition(
        self, current: _FittedModel, columns: list[int]
    ) -> tuple[_FittedModel, float]:
        """Return the fit of some columns, and its statistic against the current model."""
        likelihood = PenalisedLikelihood(self._design[columns], self._rows)
        guess = self._guess_from_current(likelihood)  # which is a point of both models
        larger = _FittedModel(columns, likelihood, maxima.maximise(likelihood, guess))
        free = self._directions_of(larger, current.columns)
        restricted = maxima.maximise_within(likelihood, larger.maximum, free, guess)
        return larger, likelihood_ratio(larger.maximum, restricted)

    def _directions_of(self, larger: _FittedModel, columns: list[int]) -> Floats:
        """Return orthonormal vectors of a model's coefficients that span a smaller model.

        The smaller model's `columns` may include some that were aliased in the larger one.
        """
        n_smaller = len(columns)
        if larger.columns[:n_smaller] == columns:  # the basis is triangular in the columns
            return np.eye(len(larger.columns), n_smaller)

        positions = {column: position for position, column in enumerate(larger.columns)}
        if positions.keys() >= set(columns):
            coordinates = larger.likelihood.to_basis[:, [positions[column] for column in columns]]
        else:
            coordinates = larger.likelihood.coordinates(self._design[columns])
        return np.linalg.qr(coordinates)[0]

    def _columns_after(
        self, groups: MoveColumns, scores: MoveScores, position: int, adding: bool
    ) -> list[int]:
        """Return independent columns that span the model that a move leads to."""
        moved = groups.columns(position).tolist()
        if scores.df[position] < len(moved):  # some are aliased
            basis = self._ranks.basis_after(groups.columns(position), adding)
        elif adding:
            basis = self._ranks.basis + moved
        else:
            basis = [column for column in self._ranks.basis if column not in moved]
        return self._intercept_columns + basis

    def _blank_scores(self, groups: MoveColumns, adding: bool) -> MoveScores:
        """Return each move's change in rank and its status, with the scores of the current model.

        Those scores stay for a move that does not change the rank.
        """
        current = self.fit()
        scores = self._ranks.score_ranks(groups, adding)
        n_moves = len(scores.df)
        scores.change = np.zeros(n_moves)
        scores.statistic = np.full(n_moves, np.nan)
        scores.loss = np.full(n_moves, current.loss)
        scores.llf = np.full(n_moves, current.llf)
        scores.dispersion = np.ones(n_moves)
        return scores

    def _write_fit(self, scores: MoveScores, position: int, deviance: float) -> None:
        """Write the deviance after a move, or a lower bound on it, into the scores."""
        assert scores.llf is not None
        scores.loss[position] = deviance
        scores.llf[position] = self._saturated_llf - deviance / 2


def _write_test(scores: MoveScores, position: int, statistic: float) -> None:
    """Write a move's statistic into the scores. NaN means that a fit did not converge."""
    assert scores.statistic is not None
    scores.statistic[position] = statistic
    scores.change[position] = statistic
    if np.isnan(statistic) and not is_ruled_out(scores.status.item(position)):
        scores.status[position] = FitStatus.DIVERGED
