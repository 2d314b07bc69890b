"""The least-squares engine: rank, aliasing and Clarke's tests, over either factorisation.

A column is aliased when rounding alone could explain what the model leaves of it. With b its
regression on the model and e each column's own rounding error, that is a residual of norm at
most e_j + sum(|b_i| e_i). The same test on the response finds a perfect fit.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import Factorisation, Fit, FitStatus, Groups, Scores
from stepformula.core.qr import SUSPECT

_RESPONSE = np.array([-1])
_CONSTANT = np.array([0])
_NO_COLUMNS = np.empty(0, dtype=np.intp)


class LeastSquares:
    """Scores and applies moves.

    `noise` is each unit-length column's rounding error, infinite for a null column (constant
    beside an intercept, or zero). `independent` promises that no other column, the response
    included, is anywhere near the span of the rest, which spares every test for it.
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
        self._solver = factorisation
        self._noise = noise
        self._total = total
        self._intercept = intercept
        self._tolerance = tolerance
        self._independent = independent
        self._live = np.isfinite(noise)
        self._plain = independent and bool(self._live[int(intercept) :].all())
        self._dormant: list[int] = []  # in the model, but aliased with the active columns

    @property
    def active(self) -> list[int]:
        """The columns that are in the factorisation."""
        return self._solver.active

    @property
    def basis(self) -> list[int]:
        """Independent columns that span the model, the intercept apart."""
        return self.active

    def fit(self) -> Fit:
        constant = self._intercept or 0 in self.active or bool(self._aliased(_CONSTANT)[0])
        return Fit(self._ssr() * self._total, len(self.active) + self._intercept, constant)

    def coefficients(self) -> Floats:
        """Of the response on the basis, all scaled to unit length."""
        return self._solver.coefficients(_RESPONSE)[:, 0]

    def inflation(self) -> Floats:
        """The variance inflation factors of the basis."""
        return self._active_inflation()

    def _active_inflation(self) -> Floats:
        return self._solver.estimates(np.array(self.active, dtype=np.intp))[1]

    def add(self, columns: Ints) -> None:
        columns = columns if self._plain else columns[self._live[columns]]
        if self._independent:
            self._solver.enter(columns.tolist())
            return
        for position, column in enumerate(columns.tolist()):
            if self._aliased(columns[position : position + 1])[0]:
                self._dormant.append(column)
            else:
                self._solver.enter([column])

    def remove(self, columns: Ints) -> None:
        for column in (columns if self._plain else columns[self._live[columns]]).tolist():
            if column in self._dormant:
                self._dormant.remove(column)
            else:
                self._solver.leave(column)
        if self._dormant:
            woken, self._dormant = np.array(self._dormant), []
            self.add(woken)

    def basis_after(self, columns: Ints, adding: bool) -> list[int]:
        trial, kept = self._trial(columns, adding)
        return kept[trial.active].tolist()

    def score_additions(self, groups: Groups, lazy: bool = False) -> Scores:
        ssr = self._solver.ssr()
        scores = self._score(groups, self._score_single_additions, self._solver.gains)
        scores.loss = ssr - scores.change
        if not self._independent:
            # Near a perfect fit the subtraction has lost its digits.
            close = scores.loss < max(1e-4 * ssr, 1e6 * self._floor() ** 2)
            scores.change[close & (scores.df > 0)] = np.nan
        if self._tolerance is not None:
            scores.change[list(groups.several)] = np.nan
        if not self._plain or groups.several:
            self._settle(scores, groups, adding=True)
            scores.note[scores.df == 0] = FitStatus.ALIASED
        return self._rescaled(scores)

    def score_removals(self, groups: Groups, lazy: bool = False) -> Scores:
        entangled = self._entangled()
        if entangled is None:
            scores = self._score(groups, self._score_single_removals, self._solver.costs)
        else:
            scores = self._score_unless(entangled, groups)
        scores.loss = self._solver.ssr() + scores.change
        if not self._plain or groups.several:
            if self._ssr() == 0:
                scores.change[scores.loss < 100 * self._floor() ** 2] = np.nan
            self._settle(scores, groups, adding=False)
        return self._rescaled(scores)

    def refine(self, groups: Groups, scores: Scores, adding: bool, position: int) -> None:
        """Least squares scores every move exactly, so none is ever pending."""

    def unexplained(self, columns: Ints) -> Floats:
        """1 - R² on the model, of columns that are not in it."""
        return self._solver.residuals(columns)[0]

    def _rescaled(self, scores: Scores) -> Scores:
        scores.change *= self._total
        scores.loss *= self._total
        return scores

    def _score(
        self,
        groups: Groups,
        of_singles: Callable[[Ints], Scores],
        of_blocks: Callable[[Ints], Floats],
    ) -> Scores:
        """Score all moves of one width together. A NaN change is left for `_settle`."""
        if self._plain and not groups.several:
            return of_singles(groups.single)
        scores = Scores.blank(len(groups.single))
        scores.df[:] = 0
        at = np.flatnonzero((groups.single >= 0) & self._live[groups.single])
        if len(at):
            singles = of_singles(groups.single[at])
            scores.df[at], scores.change[at] = singles.df, singles.change
            scores.note[at] = singles.note
        by_width: dict[int, dict[int, Ints]] = defaultdict(dict)
        for position, columns in groups.several.items():
            live = columns[self._live[columns]]
            if len(live):
                by_width[len(live)][position] = live
        for width, blocks in by_width.items():
            scores.df[list(blocks)] = width
            scores.change[list(blocks)] = of_blocks(np.array(list(blocks.values())))
        return scores

    def _score_single_additions(self, columns: Ints) -> Scores:
        squares, products = self._solver.residuals(columns)
        df, note = np.ones(len(columns), int), np.zeros(len(columns), int)
        if not self._independent:
            aliased = self._aliased(columns, squares)
            df[aliased], squares[aliased] = 0, np.inf
        if self._tolerance is not None:
            raised = (
                self._active_inflation()[:, None]
                + self._solver.coefficients(columns) ** 2 / squares
            )
            note[raised.max(axis=0, initial=1.0) * self._tolerance > 1] = FitStatus.INFLATION
            note[squares <= self._tolerance] = FitStatus.TOLERANCE
        return Scores(df, products * products / squares, squares, note)

    def _score_single_removals(self, columns: Ints) -> Scores:
        coefficients, inflation = self._solver.estimates(columns)
        change = coefficients * coefficients / inflation
        return Scores(np.ones(len(columns), int), change, change, np.zeros(len(columns), int))

    def _entangled(self) -> Bools | None:
        """The dormant columns, and the active ones whose removal might wake one."""
        if not self._dormant:
            return None
        reach = np.abs(self._solver.coefficients(np.array(self._dormant))).max(axis=1)
        entangled = np.zeros(len(self._noise), bool)
        entangled[self.active] = reach > 0.05 * self._noise.min() * np.sqrt(
            self._active_inflation()
        )
        entangled[self._dormant] = True
        return entangled

    def _score_unless(self, entangled: Bools, groups: Groups) -> Scores:
        """Score the removals that touch no entangled column, and leave the others NaN."""
        hard = [at for at in range(len(groups.single)) if entangled[groups.columns(at)].any()]
        single = groups.single.copy()
        single[hard] = -1
        easy = Groups(single, groups.several | dict.fromkeys(hard, _NO_COLUMNS))
        scores = self._score(easy, self._score_single_removals, self._solver.costs)
        scores.change[hard] = np.nan
        return scores

    def _settle(self, scores: Scores, groups: Groups, adding: bool) -> None:
        """Score the doubtful moves by making them on a copy."""
        ssr = self._ssr()
        for at in np.flatnonzero(np.isnan(scores.change)).tolist():
            trial, _ = self._trial(groups.columns(at), adding)
            scores.df[at] = abs(len(trial.active) - len(self.active))
            scores.loss[at] = trial._ssr()
            scores.change[at] = abs(scores.loss[at] - ssr)
            if adding and self._tolerance is not None:
                refused = trial.inflation() * self._tolerance > 1
                if refused.any():
                    own = refused[len(self.active) :].any()
                    scores.note[at] = FitStatus.TOLERANCE if own else FitStatus.INFLATION
        if not self._plain:
            idle = scores.df == 0
            scores.change[idle], scores.loss[idle] = 0.0, ssr

    def _trial(self, columns: Ints, adding: bool) -> tuple["LeastSquares", Ints]:
        """A small copy with the move made, and this engine's number for each of its columns."""
        free = columns if adding else np.array(self._dormant, dtype=np.intp)
        kept = np.array([*self.active, *free, -1], dtype=np.intp)
        trial = LeastSquares(
            self._solver.restricted(free), self._noise[kept], 1.0, False, None, self._independent
        )
        newcomers = np.arange(len(self.active), len(kept) - 1)
        if adding:
            trial.add(newcomers)
        else:
            trial._dormant = newcomers.tolist()
            trial.remove(np.flatnonzero(np.isin(kept, columns)))
        return trial, kept

    def _aliased(self, columns: Ints, squares: Floats | None = None) -> Bools:
        if self._independent:
            return ~self._live[columns]
        if squares is None:
            squares = self._solver.residuals(columns)[0]
        noise = self._noise[columns]
        suspects = np.flatnonzero(squares < SUSPECT)
        if len(suspects):
            noise[suspects] += self._inherited(columns[suspects])
        return squares <= noise * noise

    def _inherited(self, columns: Ints) -> Floats:
        """The rounding error that the model's columns pass on to these columns' residuals."""
        coefficients = np.abs(self._solver.coefficients(columns))
        return np.minimum(self._noise[self.active] @ coefficients, SUSPECT**0.5)

    def _floor(self) -> float:
        """The norm of a residual of the response that is all rounding."""
        own = self._noise[-1] if self._live[-1] else 0.0
        return float(own + self._inherited(_RESPONSE)[0])

    def _ssr(self) -> float:
        ssr = self._solver.ssr()
        perfect = not self._independent and ssr < 4 * SUSPECT and ssr <= self._floor() ** 2
        return 0.0 if perfect else ssr
