"""Least squares whose moves are tested by robust Wald statistics.

A sandwich needs the residual of every row, so unlike the search that it wraps, this reads the
rows for every candidate. With Q an orthonormal basis of the weighted model and e its residuals,
the rows' scores are Q e and their leverages are the squared norms of Q. An addition extends Q by
what the model leaves of the new columns, and tests the response's products with that extension.
"""

import numpy as np
from scipy.linalg import qr

from stepformula.core.arrays import Floats, Ints, invert_triangle
from stepformula.core.engine import Fit, Groups, Scores
from stepformula.core.least_squares import LeastSquares
from stepformula.core.robust import Robust, RowScores, sandwich, wald


class RobustLeastSquares:
    """An engine that adds `Scores.statistic` to the scores of another.

    `design` is [1 | X] with one column a row, and `response` has had any offset subtracted.
    """

    def __init__(
        self,
        inner: LeastSquares,
        design: Floats,
        response: Floats,
        weights: Floats | None,
        counts: Floats | None,
        intercept: bool,
        robust: Robust,
    ) -> None:
        self.inner, self._design, self._counts, self._robust = inner, design, counts, robust
        self._fixed = [0] if intercept else []
        prior = (1.0 if weights is None else weights) * (1.0 if counts is None else counts)
        self._roots = np.sqrt(prior)
        self._response = (response - response.mean() * intercept) * self._roots

    def fit(self) -> Fit:
        return self.inner.fit()

    def add(self, columns: Ints) -> None:
        self.inner.add(columns)

    def remove(self, columns: Ints) -> None:
        self.inner.remove(columns)

    def refine(self, groups: Groups, scores: Scores, adding: bool, position: int) -> None:
        """No move is ever left pending."""

    def _weighted(self, columns: list[int]) -> Floats:
        return self._design[columns] * self._roots

    def _factorise(self, columns: list[int]) -> tuple[Floats, Floats, Floats]:
        """Q with one column a row, the triangular factor, and the residuals."""
        if not columns:
            return np.empty((0, len(self._response))), np.empty((0, 0)), self._response
        basis, upper = qr(self._weighted(columns).T, mode="economic", overwrite_a=True)
        return basis.T, upper, self._response - basis @ (self._response @ basis)

    def _covariance(self, part: Floats, residuals: Floats, leverage: Floats, rank: int) -> Floats:
        """The covariance of the response's products with some columns of Q."""
        blocks = [RowScores(slice(None), part * residuals, leverage)]
        return sandwich(self._robust, np.eye(len(part)), blocks, self._counts, rank)

    def score_additions(self, groups: Groups, lazy: bool = False) -> Scores:
        scores = self.inner.score_additions(groups)
        scores.statistic = np.full(len(scores.df), np.nan)
        model = self._fixed + self.inner.basis
        basis, _, residuals = self._factorise(model)
        leverage = np.einsum("ij,ij->j", basis, basis)
        for at in np.flatnonzero(scores.df).tolist():
            new = groups.columns(at).tolist()
            if scores.df[at] < len(new):
                new = self.inner.basis_after(groups.columns(at), True)[len(self.inner.basis) :]
            part = self._weighted(new)
            for _ in range(2):  # the second sweep removes the first's rounding
                part -= (part @ basis.T) @ basis
            part = np.linalg.qr(part.T)[0].T
            effects = part @ residuals
            raised = leverage + np.einsum("ij,ij->j", part, part)
            left, rank = residuals - effects @ part, len(model) + len(new)
            scores.statistic[at] = wald(effects, self._covariance(part, left, raised, rank))
        scores.statistic[(scores.loss == 0) & (scores.df > 0)] = np.inf
        return scores

    def score_removals(self, groups: Groups, lazy: bool = False) -> Scores:
        scores = self.inner.score_removals(groups)
        scores.statistic = np.full(len(scores.df), np.nan)
        model = self._fixed + self.inner.basis
        basis, upper, residuals = self._factorise(model)
        leverage, effects = np.einsum("ij,ij->j", basis, basis), basis @ self._response
        covariance = self._covariance(basis, residuals, leverage, len(model))
        inverse = invert_triangle(upper)
        for at in np.flatnonzero(scores.df).tolist():
            moved, df = groups.columns(at), scores.df[at]
            if df == len(moved):
                tested = np.linalg.qr(inverse[[model.index(j) for j in moved.tolist()]].T)[0]
            else:  # the directions that the smaller model, with its woken columns, does not span
                smaller = self._fixed + self.inner.basis_after(moved, False)
                tested = np.linalg.qr(basis @ self._weighted(smaller).T, "complete")[0][:, -df:]
            scores.statistic[at] = wald(effects @ tested, tested.T @ covariance @ tested)
        if self.inner.fit().loss == 0:
            scores.statistic[scores.loss > 0] = np.inf
        return scores
