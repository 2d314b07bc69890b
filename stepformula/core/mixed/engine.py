"""The engine of a search among mixed models, which holds the current fit and scores moves from it.

Every move is fitted, with theta estimated again from that of the current model. The loss is -2
times the log-likelihood of the ML fit, since REML fits of different fixed terms do not compare.

A move may also be tested by Wald's statistic in the larger of its two models. In a linear model
that is Satterthwaite's F, by default on the REML fit. A search by such tests needs the ML fit of
only the move that it makes, so the others are left pending.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus, MoveColumns, MoveScores, is_ruled_out
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.mixed.fitter import MixedEstimate, MixedFitter
from stepformula.core.mixed.linear import LinearFitter
from stepformula.core.mixed.satterthwaite import CoefficientCovariance


class MixedSettings(NamedTuple):
    """How a search's models are estimated and tested."""

    intercept: bool  # whether every model has column 0
    reml: bool  # whether coefficients and Wald tests come from REML fits
    wald_entry: bool  # whether additions are tested by Wald's statistic
    wald_removal: bool  # whether removals are


@dataclass
class _Fits:
    """The fits of one set of columns that have been needed so far.

    `by_reml` has the ML fit under the key False, and the REML fit under True.
    """

    columns: list[int]
    by_reml: dict[bool, MixedEstimate] = field(default_factory=dict)
    covariance: CoefficientCovariance | None = None


class MixedEngine:
    """An `Engine` for mixed models.

    Parameters
    ----------
    fitter
        Fits any fixed columns beside the random terms.
    ranks
        A least-squares engine on the same columns, with none in its model. It finds the ranks and
        the aliased columns.
    spreads : ndarray (n_columns,)
        What each column was divided by when it was standardised.
    settings
        The method of estimation and the tests.
    """

    def __init__(
        self,
        fitter: MixedFitter,
        ranks: LeastSquaresEngine,
        spreads: Floats,
        settings: MixedSettings,
    ) -> None:
        self.fitter = fitter
        self.settings = settings
        self._ranks = ranks
        self._spreads = spreads
        self._current = _Fits(self._with_intercept(ranks.basis))
        # The models near the current one: the last, and those of the moves that were scored.
        self._nearby: dict[tuple[int, ...], _Fits] = {}
        self._start_by_reml: dict[bool, MixedEstimate] = {}

    # The current model

    def fit(self) -> EngineFit:
        """Return the loss, the number of parameters and the likelihood of the current model."""
        estimate = self._estimate(self._current, reml=False)
        return EngineFit(
            loss=estimate.deviance,
            rank=len(estimate.columns) + self.fitter.n_variance_parameters,
            has_constant=self._ranks.fit().has_constant,
            llf=-estimate.deviance / 2,
            dispersion=estimate.scale,
            status=estimate.status,
        )

    def estimate(self) -> MixedEstimate:
        """Return the fit of the current model whose coefficients are reported."""
        return self._estimate(self._current, self.settings.reml)

    def add(self, columns: Ints) -> None:
        self._ranks.add(columns)
        self._follow_ranks()

    def remove(self, columns: Ints) -> None:
        self._ranks.remove(columns)
        self._follow_ranks()

    def _follow_ranks(self) -> None:
        """Change to the columns of the least-squares engine, with any fits that they have."""
        previous = self._current
        self._current = self._find_fits(self._ranks.basis)
        self._nearby = {tuple(previous.columns): previous}
        self._start_by_reml |= self._current.by_reml

    # Fits

    def _with_intercept(self, basis: list[int]) -> list[int]:
        """Return some independent columns in increasing order, after any intercept."""
        return sorted([0, *basis] if self.settings.intercept else basis)

    def _find_fits(self, basis: list[int]) -> _Fits:
        """Return the record of the fits of these columns, which is new unless they are nearby."""
        columns = self._with_intercept(basis)
        if columns == self._current.columns:
            return self._current
        return self._nearby.setdefault(tuple(columns), _Fits(columns))

    def _estimate(self, fits: _Fits, reml: bool) -> MixedEstimate:
        """Return a model's ML or REML fit, which starts from the current model's if it is new."""
        if reml not in fits.by_reml:
            starts = self._start_by_reml
            neighbour = starts.get(reml) or starts.get(not reml)
            fits.by_reml[reml] = self.fitter.fit(fits.columns, reml, neighbour)
            if fits is self._current:
                self._start_by_reml |= fits.by_reml
        return fits.by_reml[reml]

    def _covariance(self, fits: _Fits) -> CoefficientCovariance:
        """Return the covariance of a model's reported coefficients."""
        if fits.covariance is None:
            estimate = self._estimate(fits, self.settings.reml)
            if isinstance(self.fitter, LinearFitter):
                fits.covariance = self.fitter.satterthwaite(estimate)
            else:  # no residual variance is estimated, so the tests have infinite df
                root = self.fitter.covariance_root(estimate)
                fits.covariance = CoefficientCovariance(root, np.empty((0, *root.shape)), np.inf)
        return fits.covariance

    # Moves

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        return self._score(groups, adding=True, lazy=lazy)

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        return self._score(groups, adding=False, lazy=lazy)

    def _score(self, groups: MoveColumns, adding: bool, lazy: bool) -> MoveScores:
        """Score some moves. With `lazy`, those that Wald tests decide get no ML fit."""
        before = self.fit()
        scores = self._ranks.score_ranks(groups, adding)
        count = len(scores.df)
        scores.change = np.zeros(count)
        scores.loss = np.full(count, before.loss)
        scores.llf = np.full(count, -before.loss / 2)
        scores.dispersion = np.full(count, before.dispersion)

        is_wald = self.settings.wald_entry if adding else self.settings.wald_removal
        if is_wald:
            scores.statistic = np.full(count, np.nan)
            if isinstance(self.fitter, LinearFitter):
                scores.df_denom = np.full(count, np.nan)
            if lazy:
                scores.pending = np.zeros(count, bool)

        for position in np.flatnonzero(scores.df > 0).tolist():
            if is_wald:
                after = self._after(groups.columns(position), scores.df[position], adding)
                self._test_move(after, adding, scores, position)
            if scores.pending is None:
                self.refine(groups, scores, adding, position)
            else:
                scores.pending[position] = True
                scores.loss[position] = -np.inf  # no better bound is known
                scores.llf[position] = np.inf
        return scores

    def _after(self, columns: Ints, df: int, adding: bool) -> _Fits:
        """Return the fits of the model that a move of these columns, and this rank, leads to."""
        if df < len(columns):  # some column is aliased
            return self._find_fits(self._ranks.basis_after(columns, adding))
        return self._find_fits(list(set(self._ranks.basis).symmetric_difference(columns.tolist())))

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Make the ML fit of one move, and enter it in the scores."""
        assert scores.llf is not None and scores.dispersion is not None
        before = self._estimate(self._current, reml=False)
        fits = self._after(groups.columns(position), scores.df[position], adding)
        after = self._estimate(fits, reml=False)
        fall = before.deviance - after.deviance
        scores.change[position] = np.maximum(fall if adding else -fall, 0.0)
        scores.loss[position] = after.deviance
        scores.llf[position] = -after.deviance / 2
        scores.dispersion[position] = after.scale
        if not is_ruled_out(scores.status[position]):
            scores.status[position] = after.status
        if scores.pending is not None:
            scores.pending[position] = False

    def _test_move(self, after: _Fits, adding: bool, scores: MoveScores, position: int) -> None:
        """Enter the Wald test of one move in the scores."""
        assert scores.statistic is not None
        larger = after if adding else self._current
        smaller = self._current if adding else after
        estimate = self._estimate(larger, self.settings.reml)
        if adding and not is_ruled_out(scores.status[position]):
            scores.status[position] = estimate.status
        if estimate.status == FitStatus.DIVERGED:
            return

        contrasts = self._find_contrasts(larger.columns, smaller.columns)
        with np.errstate(all="ignore"):
            test = self._covariance(larger).f_test(contrasts, estimate.coefficients)
        scores.statistic[position] = test.f_value * test.df
        if scores.df_denom is not None:
            scores.df_denom[position] = test.df_denom

    def _find_contrasts(self, larger: list[int], smaller: list[int]) -> Floats:
        """Return the contrasts of the larger model's coefficients that are 0 in the smaller.

        They are the coefficients of the further columns in their own units, unless aliasing has
        given the two models different columns.
        """
        further = sorted(set(larger).difference(smaller))
        if len(further) == len(larger) - len(smaller):
            return np.equal.outer(further, larger) / self._spreads[further, None]
        reduced = self.fitter.reduced
        smaller_in_larger = np.linalg.lstsq(reduced[:, larger], reduced[:, smaller], rcond=None)[0]
        return null_space(smaller_in_larger.T).T
