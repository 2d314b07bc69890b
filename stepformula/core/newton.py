"""The engine for generalised linear models.

A least-squares engine on the same columns keeps the books on rank and collinearity. Every
candidate is fitted to convergence, starting from the current model and sharing its information
matrix; one that does not settle quickly gets a full fit of its own.
"""

import numpy as np
from scipy.linalg import blas

from stepformula.core import irls
from stepformula.core.arrays import Floats, Ints, invert_triangle, safe_cholesky
from stepformula.core.engine import Fit, FitStatus, Groups, Scores
from stepformula.core.irls import Estimate
from stepformula.core.least_squares import LeastSquares
from stepformula.core.likelihood import Likelihood


class NewtonEngine:
    def __init__(
        self, design: Floats, likelihood: Likelihood, ranks: LeastSquares, intercept: bool
    ) -> None:
        """`design` is [1 | X] with one column a row, at a common scale."""
        self._design, self._likelihood, self._ranks = design, likelihood, ranks
        self._fixed = [0] if intercept else []
        self._columns: list[int] = []
        self._estimate: Estimate | None = None
        self._starts: dict[frozenset[int], dict[int, float]] = {}  # the last candidates' fits

    def add(self, columns: Ints) -> None:
        self._ranks.add(columns)
        self._estimate = None

    def remove(self, columns: Ints) -> None:
        self._ranks.remove(columns)
        self._estimate = None

    def estimate(self) -> tuple[list[int], Estimate]:
        """The current model's columns and its fit."""
        if self._estimate is None:
            self._columns = self._fixed + self._ranks.basis
            known = self._starts.get(frozenset(self._columns))
            start = None if known is None else np.array([known[j] for j in self._columns])
            self._estimate = irls.fit(self._design[self._columns], self._likelihood, start)
            self._starts = {}
        return self._columns, self._estimate

    def fit(self) -> Fit:
        columns, estimate = self.estimate()
        deviance, llf, dispersion = self._figures(estimate, len(columns))
        constant = self._ranks.fit().constant
        return Fit(deviance, len(columns), constant, llf, dispersion, estimate.note)

    def _figures(self, estimate: Estimate, rank: int) -> tuple[float, float, float]:
        if estimate.note == FitStatus.DIVERGED:
            return np.nan, np.nan, np.nan
        likelihood, deviance = self._likelihood, estimate.deviance
        if not likelihood.fixed_dispersion and deviance < likelihood.rounding:
            deviance = 0.0
        with np.errstate(all="ignore"):
            return deviance, *likelihood.figures(estimate.predictor, deviance, rank)

    def score_additions(self, groups: Groups, lazy: bool = False) -> Scores:
        return self._score(groups, self._ranks.score_additions(groups), adding=True)

    def score_removals(self, groups: Groups, lazy: bool = False) -> Scores:
        return self._score(groups, self._ranks.score_removals(groups), adding=False)

    def refine(self, groups: Groups, scores: Scores, adding: bool, position: int) -> None:
        """No move is ever left pending."""

    def _score(self, groups: Groups, scores: Scores, adding: bool) -> Scores:
        current = self.fit()
        count = len(groups.single)
        scores.loss = np.full(count, current.loss)
        scores.llf = np.full(count, current.llf)
        scores.dispersion = np.full(count, current.dispersion)
        movers = np.flatnonzero(scores.df).tolist()
        with np.errstate(all="ignore"):
            nearby = _Neighbourhood(self._design, self._likelihood, *self.estimate(), scores.df)
            for at in movers:
                moved = groups.columns(at)
                columns = self._columns_after(moved, scores.df[at], adding)
                estimate = nearby.fit(columns)
                if estimate.note == FitStatus.NONE:
                    self._starts[frozenset(columns)] = dict(zip(columns, estimate.coefficients))
                figures = self._figures(estimate, len(columns))
                scores.loss[at], scores.llf[at], scores.dispersion[at] = figures
                scores.note[at] = scores.note[at] or estimate.note
        scores.change = np.maximum((current.loss - scores.loss) * (1 if adding else -1), 0.0)
        return scores

    def _columns_after(self, moved: Ints, df: int, adding: bool) -> list[int]:
        if df < len(moved):
            return self._fixed + self._ranks.basis_after(moved, adding)
        if adding:
            return self._columns + moved.tolist()
        leaving = set(moved.tolist())
        return [column for column in self._columns if column not in leaving]


class _Neighbourhood:
    """What the candidates of one round share: the current fit and its information matrix."""

    def __init__(
        self, design: Floats, likelihood: Likelihood, columns: list[int], fit: Estimate, df: Ints
    ) -> None:
        self._design, self._likelihood, self._columns, self._fit = design, likelihood, columns, fit
        self._usable = fit.note == FitStatus.NONE and bool(columns) and bool(df.any())
        if self._usable:
            # The model's columns, with room after them for any one candidate's.
            self._work = np.empty((len(columns) + df.max(), design.shape[1]))
            model = np.take(design, columns, axis=0, out=self._work[: len(columns)], mode="clip")
            self._weights = likelihood.information(fit.predictor)
            self._scores = likelihood.evaluate(fit.predictor)[1]
            weighted = model * self._weights
            self._information = blas.dgemm(1.0, weighted.T, model.T, trans_a=1)

    def fit(self, columns: list[int]) -> Estimate:
        estimate = None
        if self._usable and columns[: len(self._columns)] == self._columns:
            estimate = self._fit_larger(columns[len(self._columns) :])
        elif self._usable and set(columns) < set(self._columns):
            estimate = self._fit_smaller(columns)
        if estimate is not None:
            return estimate
        design, known = self._design[columns], dict(zip(self._columns, self._fit.coefficients))
        start = np.array([known.get(column, 0.0) for column in columns])
        larger = known.keys() <= set(columns)
        reached = self._likelihood.evaluate(irls.combine(design, start))[0]
        # A start that has lost the terms that did the work is worse than none.
        warm = reached < self._fit.deviance + 0.5 * self._likelihood.spread
        estimate = irls.fit(design, self._likelihood, start if warm else None)
        if larger and self._fit.note == FitStatus.SEPARATED and estimate.note == FitStatus.NONE:
            return estimate._replace(note=FitStatus.SEPARATED)  # too far out for the fit to notice
        return estimate

    def _fit_larger(self, new: list[int]) -> Estimate | None:
        k = len(self._columns)
        design = self._work[: k + len(new)]
        design[k:] = self._design[new]
        information = np.empty((len(design),) * 2)
        information[:k, :k] = self._information
        for j in range(k, len(design)):
            information[j] = information[:, j] = irls.project(design, design[j] * self._weights)
        inverse = _inverse(information)
        if inverse is None:
            return None
        gradient = np.append(np.zeros(k), irls.project(design[k:], self._scores))
        start = self._fit._replace(coefficients=np.append(self._fit.coefficients, [0.0] * len(new)))
        return irls.fit_nearby(design, self._likelihood, start, gradient, inverse)

    def _fit_smaller(self, columns: list[int]) -> Estimate | None:
        place = {column: at for at, column in enumerate(self._columns)}
        kept = np.array([place[column] for column in columns], dtype=np.intp)
        reduced = _inverse(self._information[np.ix_(kept, kept)])
        if reduced is None:
            return None
        inverse = np.zeros_like(self._information)
        inverse[np.ix_(kept, kept)] = reduced
        lost = self._fit.coefficients.copy()
        lost[kept] = 0.0
        first = inverse @ (self._information @ lost) - lost  # the others take up what they can
        estimate = irls.fit_nearby(
            self._work[: len(lost)], self._likelihood, self._fit, 0 * lost, inverse, first
        )
        return estimate and estimate._replace(coefficients=estimate.coefficients[kept])


def _inverse(information: Floats) -> Floats | None:
    upper = safe_cholesky(information)
    if upper is None or len(upper) < len(information):
        return None
    root = invert_triangle(upper)
    return root @ root.T
