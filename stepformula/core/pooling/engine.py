"""The engine that scores a search's moves on the fits to all tables of a multiple imputation.

A move adds or removes a term's columns. It is tested in the larger of its two models, by the pooled
Wald test that those columns' coefficients are 0 (Wood, White and Royston 2008). So an addition
needs a fit to each table, while all removals share the fits of the current model.

A model's loss, likelihood and dispersion are the means of those in the tables. They decide no test.
A removal's are not even computed until they are asked for: until then the move is *pending*.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus, MoveColumns, MoveScores, is_ruled_out
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.newton.engine import THREADED_COLUMNS
from stepformula.core.pooling.rubin import PooledTest, pooled_wald_test
from stepformula.core.pooling.table_fits import TableFit, TableFitter
from stepformula.core.threads import fitting_context


@dataclass
class _ModelFits:
    """One model's fit to each table, or none if some table cannot estimate it, and their mean."""

    tables: list[TableFit]
    summary: EngineFit

    @cached_property
    def coefficients(self) -> Floats:
        """Each table's coefficients, of shape (n_tables, n_coefficients)."""
        return np.array([table.coefficients for table in self.tables])

    @cached_property
    def covariances(self) -> Floats:
        """Their covariance matrices, of shape (n_tables, n_coefficients, n_coefficients)."""
        return np.array([table.covariance for table in self.tables])

    @property
    def is_perfect(self) -> bool:
        """Whether a dispersion is estimated, and is 0 in every table."""
        return self.summary.loss == 0 and not self.summary.dispersion


class PooledEngine:
    """The `Engine` of a search across imputations, for any kind of model.

    Parameters
    ----------
    fitters
        One for each table.
    n_equations
        The number of coefficients that each column has.
    make_ranks
        Returns a least-squares engine on all tables together, with no terms. It decides which
        columns are aliased.
    is_estimable
        Returns whether some columns are linearly independent in every single table.
    complete_df
        Returns the degrees of freedom that a model of some rank would have on complete data.
    """

    def __init__(
        self,
        fitters: Sequence[TableFitter],
        n_equations: int,
        make_ranks: Callable[[], LeastSquaresEngine],
        is_estimable: Callable[[list[int]], bool],
        complete_df: Callable[[int], float],
    ) -> None:
        self._fitters = fitters
        self._n_equations = n_equations
        self._make_ranks = make_ranks
        self._is_estimable = is_estimable
        self._complete_df = complete_df
        self._ranks = make_ranks()
        self._current: _ModelFits | None = None  # may be that of the model before the last move
        self._fits_by_columns: dict[frozenset[int], _ModelFits] = {}  # of the moves from that one

    # The current model

    def add(self, columns: Ints) -> None:
        """Add columns to the current model."""
        self._ranks.add(columns)

    def remove(self, columns: Ints) -> None:
        """Remove columns from the current model."""
        self._ranks.remove(columns)

    def fit(self) -> EngineFit:
        """Return the current model's rank, and its mean loss and likelihood."""
        summary = self._fit_current_model().summary
        return summary._replace(has_constant=self._ranks.fit().has_constant)

    def _fit_current_model(self) -> _ModelFits:
        """Return the current model's fits. If it has changed, forget those of the earlier moves."""
        basis = self._ranks.basis
        with self._numerical_settings():
            fits = self._fit_columns(basis)
        if fits is not self._current:
            self._current = fits
            self._fits_by_columns = {frozenset(basis): fits}
        return fits

    def _numerical_settings(self) -> AbstractContextManager[object]:
        """Silence numpy's warnings, and use one BLAS thread where more would only wait."""
        return fitting_context(one_thread=len(self._ranks.basis) < THREADED_COLUMNS)

    def _fit_columns(self, columns: list[int]) -> _ModelFits:
        """Fit some independent columns to every table, starting from the current model's fits."""
        key = frozenset(columns)
        if key in self._fits_by_columns:
            return self._fits_by_columns[key]

        if self._is_estimable(columns):
            starts = self._current.tables if self._current else []
            tables: list[TableFit] = []
            for fitter, near in zip_longest(self._fitters, starts):
                tables.append(fitter.fit(list(columns), near, tables[-1] if tables else None))
            fits = _ModelFits(tables, _average_summary([table.summary for table in tables]))
        else:
            rank = len(columns) * self._n_equations
            summary = EngineFit(np.nan, rank, has_constant=True, status=FitStatus.NOT_POOLABLE)
            fits = _ModelFits([], summary)
        self._fits_by_columns[key] = fits
        return fits

    # Moves

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the addition of each group. Its test needs its fits, so none is left pending."""
        return self._score(groups, self._ranks.score_additions(groups), adding=True, lazy=False)

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the removal of each group. If `lazy`, the smaller models are left unfitted."""
        return self._score(groups, self._ranks.score_removals(groups), adding=False, lazy=lazy)

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Fit the model that the pending move at a position leads to, and update `scores`."""
        current = self._fit_current_model()
        columns = self._ranks.basis_after(groups.columns(position), adding)
        with self._numerical_settings():
            _write_fit(scores, position, current.summary, self._fit_columns(columns).summary)

    def _score(
        self, groups: MoveColumns, scores: MoveScores, adding: bool, lazy: bool
    ) -> MoveScores:
        """Test each move, and write the results over the least-squares engine's `scores`.

        Their changes in rank and their statuses that concern collinearity are kept. Each move
        starts with the current model's loss, which is a lower bound on that of a removal.
        """
        current = self._fit_current_model()
        before = current.summary
        n_moves = len(scores.df)
        scores.loss = np.full(n_moves, before.loss)
        scores.change = np.zeros(n_moves)
        scores.llf = np.full(n_moves, before.llf, float)  # None becomes NaN
        scores.dispersion = np.full(n_moves, before.dispersion, float)
        scores.statistic = np.full(n_moves, np.nan)
        scores.df_denom = np.full(n_moves, np.nan)
        # The search judges the removals from a perfect or a diverged fit by their losses.
        lazy = lazy and before.loss > 0
        scores.pending = scores.df > 0 if lazy else None

        with self._numerical_settings():
            for position in np.flatnonzero(scores.df).tolist():
                moved = groups.columns(position)
                columns_after = self._find_basis_after(moved, scores.df.item(position), adding)
                if not lazy:
                    _write_fit(scores, position, before, self._fit_columns(columns_after).summary)
                larger, tested = self._find_tested_columns(columns_after, adding)
                test = self._test(larger, tested)
                scores.statistic[position] = test.f_value * len(tested) * self._n_equations
                scores.df_denom[position] = test.df_denom
        scores.df *= self._n_equations
        return scores

    def _find_basis_after(self, moved: Ints, rank_change: int, adding: bool) -> list[int]:
        """Return the independent columns of the model that a move leads to."""
        if rank_change < len(moved):  # some of the columns are aliased
            return self._ranks.basis_after(moved, adding)
        if adding:
            return self._ranks.basis + moved.tolist()
        leaving = set(moved.tolist())
        return [column for column in self._ranks.basis if column not in leaving]

    def _find_tested_columns(
        self, columns_after: list[int], adding: bool
    ) -> tuple[_ModelFits, list[int]]:
        """Return the fits of a move's larger model, and its columns that the smaller one lacks.

        A column that was aliased may take the place of one that leaves. The larger model is then
        fitted again, on columns that include all those of the smaller.
        """
        basis = self._ranks.basis
        smaller, larger = (basis, columns_after) if adding else (columns_after, basis)
        in_smaller = set(smaller)
        tested = [column for column in larger if column not in in_smaller]
        if len(smaller) + len(tested) > len(larger):
            ranks = self._make_ranks()
            ranks.add(np.array(smaller, dtype=np.intp))
            larger = ranks.basis_after(np.array(tested), adding=True)
            tested = [column for column in larger if column not in in_smaller]
        return self._fit_columns(larger), tested

    def _test(self, larger: _ModelFits, tested: list[int]) -> PooledTest:
        """Return the pooled test that these columns of a model have coefficients of 0."""
        complete_df = self._complete_df(larger.summary.rank)
        if np.isnan(larger.summary.loss):
            return PooledTest(np.nan, np.nan)
        if larger.is_perfect:  # beside a covariance of 0, any coefficient is certain
            return PooledTest(np.inf, complete_df)

        positions = np.array([larger.tables[0].columns.index(column) for column in tested])
        indices = (positions[:, None] * self._n_equations + np.arange(self._n_equations)).ravel()
        covariances = larger.covariances[:, indices[:, None], indices]
        return pooled_wald_test(larger.coefficients[:, indices], covariances, complete_df)


def _average_summary(summaries: list[EngineFit]) -> EngineFit:
    """Return the tables' mean loss, likelihood and dispersion, with the worst of their statuses."""

    def mean(values: list[float | None]) -> float | None:
        return None if values[0] is None else float(np.mean(np.array(values, float)))

    return summaries[0]._replace(
        loss=float(np.mean([summary.loss for summary in summaries])),
        llf=mean([summary.llf for summary in summaries]),
        dispersion=mean([summary.dispersion for summary in summaries]),
        status=max(summary.status for summary in summaries),
    )


def _write_fit(scores: MoveScores, position: int, before: EngineFit, after: EngineFit) -> None:
    """Write the fit of the model that one move leads to into the scores."""
    assert scores.llf is not None and scores.dispersion is not None
    scores.loss[position] = after.loss
    scores.change[position] = abs(after.loss - before.loss)
    scores.llf[position] = after.llf  # None becomes NaN
    scores.dispersion[position] = after.dispersion
    if not is_ruled_out(scores.status.item(position)):  # as by collinearity
        scores.status[position] = after.status
    if scores.pending is not None:
        scores.pending[position] = False
