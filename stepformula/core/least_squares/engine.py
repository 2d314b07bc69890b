"""The least-squares engine, which holds a search's current model, and scores and makes its moves.

A move adds or removes a term's columns. Its `loss` is the residual sum of squares (ssr) after it.
The model's independent columns are called *active*, and all other columns are *free*.

Adding a column whose residual on the model is r lowers the ssr by (r'y)² / r'r. Removing one with
coefficient b and variance inflation factor v raises it by b² / v. A `Factorisation` supplies those
quantities. This module adds the rank, aliasing and Clarke's tolerance tests, which refuse an
addition that makes the columns too collinear. Where a formula cannot be trusted the move's change
is set to NaN, and the move is then scored by trial, on a small copy of the factorisation.

A column is aliased when rounding alone could explain what the model leaves of it. With b its
regression on the model and e each column's own rounding error, that is a residual of norm at
most e_j + sum(|b_i| e_i). The same test on the response finds a perfect fit.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit, Factorisation, FitStatus, MoveColumns, MoveScores
from stepformula.core.least_squares.gram_schmidt import GramSchmidt
from stepformula.core.least_squares.qr import NEARLY_ALIASED

_RESPONSE = np.array([-1])
_CONSTANT = np.array([0])
_NO_COLUMNS = np.empty(0, dtype=np.intp)

# An ssr found by subtraction is recomputed if it is below this share of the ssr before the move,
# or within these multiples of the ssr that rounding alone would leave.
_CANCELLATION_SHARE = 1e-4
_ADDITION_NOISE_MULTIPLE = 1e6
_REMOVAL_NOISE_MULTIPLE = 100
# An active column takes part in a dependency if its coefficient there exceeds this share of the
# rounding error that the coefficient may have.
_DEPENDENCY_SHARE = 0.05


class LeastSquaresEngine:
    """An `Engine` for least squares. It scores every move exactly.

    Parameters
    ----------
    factorisation
        The factorisation of the unit-length columns, with the response last.
    noise : ndarray (columns,)
        Each column's rounding error. It is infinite for a null column: one that is zero, or
        constant beside an intercept.
    total
        The response's total sum of squares, which turns a unit-length ssr into a loss.
    intercept
        Whether every model has an intercept. The columns are then centred.
    tolerance
        If given, an addition is refused where it leaves some column's 1 - R² below this.
    independent
        A promise that no column but the null ones, the response included, is anywhere near the
        span of the rest. The tests for aliasing and for a perfect fit are then skipped.
    """

    def __init__(
        self,
        factorisation: Factorisation,
        noise: Floats,
        total: float,
        intercept: bool,
        tolerance: float | None,
        independent: bool,
    ) -> None:
        self._factorisation = factorisation
        self._noise = noise
        self._total_ss = total
        self._intercept = intercept
        self._tolerance = tolerance
        self._independent = independent
        self._non_null = np.isfinite(noise)
        # Whether no column at all can be null or aliased, so that every check can be skipped.
        self._full_rank = independent and bool(self._non_null[int(intercept) :].all())
        self._redundant: list[int] = []  # in the model, but aliased with the active columns

    @property
    def active(self) -> list[int]:
        """The columns that are in the factorisation."""
        return self._factorisation.active

    @property
    def basis(self) -> list[int]:
        """Independent columns that span the model, the intercept apart."""
        return self.active

    def fit(self) -> EngineFit:
        """Return the residual sum of squares and the rank of the current model."""
        constant = self._intercept or 0 in self.active or bool(self._is_aliased(_CONSTANT)[0])
        return EngineFit(self._ssr() * self._total_ss, len(self.active) + self._intercept, constant)

    def coefficients(self) -> Floats:
        """Return the coefficients of the response on the basis, all scaled to unit length."""
        return self._factorisation.coefficients(_RESPONSE)[:, 0]

    def inflation(self) -> Floats:
        """Return the variance inflation factors of the basis."""
        return self._active_inflation()

    def _active_inflation(self) -> Floats:
        return self._factorisation.estimates(np.array(self.active, dtype=np.intp))[1]

    def add(self, columns: Ints) -> None:
        """Add columns to the model. Aliased ones are kept out of the factorisation."""
        columns = columns if self._full_rank else columns[self._non_null[columns]]
        if self._independent:
            self._factorisation.enter(columns.tolist())
            return
        for position, column in enumerate(columns.tolist()):
            if self._is_aliased(columns[position : position + 1])[0]:
                self._redundant.append(column)
                continue
            factorisation = self._factorisation
            factorisation.enter([column])
            if isinstance(factorisation, GramSchmidt) and factorisation.householder_is_faster:
                self._factorisation = factorisation.to_householder()

    def remove(self, columns: Ints) -> None:
        """Remove columns from the model, and activate any that then cease to be aliased."""
        columns = columns if self._full_rank else columns[self._non_null[columns]]
        for column in columns.tolist():
            if column in self._redundant:
                self._redundant.remove(column)
            else:
                self._factorisation.leave(column)
        if self._redundant:
            redundant = np.array(self._redundant)
            self._redundant = []
            self.add(redundant)

    def basis_after(self, columns: Ints, adding: bool) -> list[int]:
        """Return the basis that the model would have after adding or removing these columns."""
        trial, kept = self._try_move(columns, adding)
        return kept[trial.active].tolist()

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the addition of each group of columns exactly. `lazy` is ignored."""
        ssr = self._factorisation.ssr()
        scores = self._score_by_width(
            groups, self._score_single_additions, self._factorisation.addition_gains
        )
        scores.loss = ssr - scores.change

        if not self._independent:
            # Near a perfect fit the subtraction has lost its digits.
            noise_limit = _ADDITION_NOISE_MULTIPLE * self._response_noise() ** 2
            nearly_perfect = scores.loss < max(_CANCELLATION_SHARE * ssr, noise_limit)
            scores.change[nearly_perfect & (scores.df > 0)] = np.nan
        if self._tolerance is not None:
            # The tolerance of a term with several columns is tested by trial.
            scores.change[list(groups.several)] = np.nan
        if not self._full_rank or groups.several:
            self._score_by_trial(scores, groups, adding=True)
            scores.status[scores.df == 0] = FitStatus.ALIASED
        return self._rescale(scores)

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the removal of each group of columns exactly. `lazy` is ignored."""
        dependent = self._find_dependent()
        if dependent is None:
            scores = self._score_by_width(
                groups, self._score_single_removals, self._factorisation.removal_costs
            )
        else:
            scores = self._score_independent_removals(dependent, groups)
        scores.loss = self._factorisation.ssr() + scores.change

        if not self._full_rank or groups.several:
            if self._ssr() == 0:  # the fit may stay perfect, which only a trial can tell
                noise_limit = _REMOVAL_NOISE_MULTIPLE * self._response_noise() ** 2
                scores.change[scores.loss < noise_limit] = np.nan
            self._score_by_trial(scores, groups, adding=False)
        return self._rescale(scores)

    def score_ranks(self, groups: MoveColumns, adding: bool) -> MoveScores:
        """Return scores of which only `df` and `status` are wanted, as for a likelihood model."""
        if self._full_rank and self._tolerance is None:  # every column counts, in any model
            scores = MoveScores.allocate(len(groups.single))
            for position, columns in groups.several.items():
                scores.df[position] = len(columns)
                if adding and not len(columns):
                    scores.status[position] = FitStatus.ALIASED
            return scores
        if not adding:
            return self.score_removals(groups)
        if not isinstance(self._factorisation, GramSchmidt) or self._tolerance is not None:
            return self.score_additions(groups)

        # Of very many columns, most are plainly not aliased.
        squares = self._factorisation.bound_squares(groups.single)
        is_plain = squares > np.maximum(NEARLY_ALIASED, self._noise[groups.single] ** 2)
        others = np.flatnonzero(~is_plain | (groups.single < 0))
        scores = MoveScores.allocate(len(groups.single))
        if len(others):
            exact = self.score_additions(groups.select(others))
            scores.df[others] = exact.df
            scores.status[others] = exact.status
        return scores

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Do nothing. Other engines improve an approximate score here, but these are exact."""

    def unexplained(self, columns: Ints) -> Floats:
        """Return 1 - R² on the model, for each of some columns that are not in it."""
        return self._factorisation.residuals(columns)[0]

    def _rescale(self, scores: MoveScores) -> MoveScores:
        """Convert scores, in place, from a response of unit length to its own units."""
        scores.change *= self._total_ss
        scores.loss *= self._total_ss
        return scores

    def _score_by_width(
        self,
        groups: MoveColumns,
        score_singles: Callable[[Ints], MoveScores],
        score_blocks: Callable[[Ints], Floats],
    ) -> MoveScores:
        """Score moves by formula, taking all those with the same number of columns together.

        Parameters
        ----------
        groups
            The columns of each move: `single` has each move's one column or else -1, and `several`
            maps the positions of the other moves to their columns. Null columns are ignored.
        score_singles
            Scores m one-column moves, given their columns (m,).
        score_blocks
            Gives the change in ssr of m wider moves, given their columns (m, width).

        Returns
        -------
        MoveScores
            The caller must fill in `loss`, and pass any NaN change to `_score_by_trial`.
        """
        if self._full_rank and not groups.several:
            return score_singles(groups.single)

        scores = MoveScores.allocate(len(groups.single))
        scores.df[:] = 0
        positions = np.flatnonzero((groups.single >= 0) & self._non_null[groups.single])
        if len(positions):
            singles = score_singles(groups.single[positions])
            scores.df[positions] = singles.df
            scores.change[positions] = singles.change
            scores.status[positions] = singles.status

        by_width: dict[int, dict[int, Ints]] = defaultdict(dict)
        for position, columns in groups.several.items():
            non_null = columns[self._non_null[columns]]
            if len(non_null):
                by_width[len(non_null)][position] = non_null
        for width, blocks in by_width.items():
            scores.df[list(blocks)] = width
            scores.change[list(blocks)] = score_blocks(np.array(list(blocks.values())))
        return scores

    def _score_single_additions(self, columns: Ints) -> MoveScores:
        """Score one-column additions, with the tolerance tests. The caller fills in `loss`."""
        squares, products = self._factorisation.residuals(columns)
        df = np.ones(len(columns), int)
        status = np.zeros(len(columns), int)
        if not self._independent:
            aliased = self._is_aliased(columns, squares)
            df[aliased] = 0
            squares[aliased] = np.inf
        if self._tolerance is not None:
            # The active columns' variance inflation factors after each addition.
            inflation = (
                self._active_inflation()[:, None]
                + self._factorisation.coefficients(columns) ** 2 / squares
            )
            status[inflation.max(axis=0, initial=1.0) * self._tolerance > 1] = FitStatus.INFLATION
            status[squares <= self._tolerance] = FitStatus.TOLERANCE
        return MoveScores(df, change=products * products / squares, loss=squares, status=status)

    def _score_single_removals(self, columns: Ints) -> MoveScores:
        """Score one-column removals. The caller fills in `loss`."""
        coefficients, inflation = self._factorisation.estimates(columns)
        change = coefficients * coefficients / inflation
        df = np.ones(len(columns), int)
        return MoveScores(df, change=change, loss=change, status=np.zeros(len(columns), int))

    def _find_dependent(self) -> Bools | None:
        """Return a mask of the columns in the model's linear dependencies; None if it has none.

        These are the aliased columns, and the active ones that an aliased column might replace.
        """
        if not self._redundant:
            return None
        coefficients = self._factorisation.coefficients(np.array(self._redundant))
        negligible = _DEPENDENCY_SHARE * self._noise.min() * np.sqrt(self._active_inflation())
        dependent = np.zeros(len(self._noise), bool)
        dependent[self.active] = np.abs(coefficients).max(axis=1) > negligible
        dependent[self._redundant] = True
        return dependent

    def _score_independent_removals(self, dependent: Bools, groups: MoveColumns) -> MoveScores:
        """Score the removals that touch no `dependent` column, and leave the others NaN."""
        deferred = [
            move for move in range(len(groups.single)) if dependent[groups.columns(move)].any()
        ]
        single = groups.single.copy()
        single[deferred] = -1
        direct = MoveColumns(single, groups.several | dict.fromkeys(deferred, _NO_COLUMNS))
        scores = self._score_by_width(
            direct, self._score_single_removals, self._factorisation.removal_costs
        )
        scores.change[deferred] = np.nan
        return scores

    def _score_by_trial(self, scores: MoveScores, groups: MoveColumns, adding: bool) -> None:
        """Score, in place, each move whose change is NaN, by making it on a copy."""
        ssr = self._ssr()
        for move in np.flatnonzero(np.isnan(scores.change)).tolist():
            trial, _ = self._try_move(groups.columns(move), adding)
            scores.df[move] = abs(len(trial.active) - len(self.active))
            scores.loss[move] = trial._ssr()
            scores.change[move] = abs(scores.loss[move] - ssr)
            if adding and self._tolerance is not None:
                refused = trial.inflation() * self._tolerance > 1
                if refused.any():
                    new_refused = refused[len(self.active) :].any()
                    scores.status[move] = (
                        FitStatus.TOLERANCE if new_refused else FitStatus.INFLATION
                    )

        if not self._full_rank:
            same_rank = scores.df == 0
            scores.change[same_rank] = 0.0
            scores.loss[same_rank] = ssr

    def _try_move(self, columns: Ints, adding: bool) -> tuple["LeastSquaresEngine", Ints]:
        """Return a small copy with the move made, and the index here of each of its columns."""
        free = columns if adding else np.array(self._redundant, dtype=np.intp)
        kept = np.array([*self.active, *free, -1], dtype=np.intp)
        trial = LeastSquaresEngine(
            self._factorisation.restricted(free),
            self._noise[kept],
            total=1.0,
            intercept=False,
            tolerance=None,
            independent=self._independent,
        )
        free_in_trial = np.arange(len(self.active), len(kept) - 1)
        if adding:
            trial.add(free_in_trial)
        else:
            trial._redundant = free_in_trial.tolist()
            trial.remove(np.flatnonzero(np.isin(kept, columns)))
        return trial, kept

    def _is_aliased(self, columns: Ints, squares: Floats | None = None) -> Bools:
        """Return whether each free column is null, or aliased with the active columns.

        `squares` holds the columns' residual sums of squares, if the caller has them already.
        """
        if self._independent:
            return ~self._non_null[columns]
        if squares is None:
            squares = self._factorisation.residuals(columns)[0]
        noise = self._noise[columns]
        suspects = np.flatnonzero(squares < NEARLY_ALIASED)
        if len(suspects):
            noise[suspects] += self._inherited_noise(columns[suspects])
        return squares <= noise * noise

    def _inherited_noise(self, columns: Ints) -> Floats:
        """Return the rounding error that the active columns pass on to these columns' residuals."""
        coefficients = np.abs(self._factorisation.coefficients(columns))
        return np.minimum(self._noise[self.active] @ coefficients, NEARLY_ALIASED**0.5)

    def _response_noise(self) -> float:
        """Return the norm of a residual of the response that rounding alone could explain."""
        stored_noise = self._noise[-1] if self._non_null[-1] else 0.0
        return float(stored_noise + self._inherited_noise(_RESPONSE)[0])

    def _ssr(self) -> float:
        """Return the ssr of the unit-length response, which is exactly 0 for a perfect fit."""
        ssr = self._factorisation.ssr()
        perfect = (
            not self._independent
            and ssr < 4 * NEARLY_ALIASED
            and ssr <= self._response_noise() ** 2
        )
        return 0.0 if perfect else ssr
