"""Least squares whose moves are tested by robust Wald statistics.

A move adds or removes a term's columns, and an engine holds a search's current model and scores the
moves from it. The ordinary least-squares engine needs only cross-products. A sandwich covariance
needs the residual of every row, so this one reads the rows for every move.

With Q an orthonormal basis of the weighted model and e its residuals, row i has the score Q[i] e[i]
and the leverage |Q[i]|². An addition extends Q by what the model leaves of the new columns, and
tests the *effects*, which are the response's products with that extension.
"""

import numpy as np
from scipy.linalg import qr

from stepformula.core.arrays import Floats, Ints, invert_triangle
from stepformula.core.engine import EngineFit, MoveColumns, MoveScores
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.statistics.sandwich import (
    RowScores,
    SandwichOptions,
    sandwich_middle,
    wald_statistic,
)


class RobustLeastSquaresEngine:
    """An engine that adds robust Wald statistics to the scores of a least-squares engine.

    Parameters
    ----------
    inner
        The engine that holds the model, and gives each move's residual sum of squares, or `loss`.
    design : ndarray (columns, n)
        [1 | X], with one column in each row.
    response : ndarray (n,)
        The response, less any offset.
    weights, counts : ndarray (n,) or None
        The precision weights and the frequency weights.
    intercept
        Whether column 0 is in every model.
    robust
        The kind of sandwich.
    """

    def __init__(
        self,
        inner: LeastSquaresEngine,
        design: Floats,
        response: Floats,
        weights: Floats | None,
        counts: Floats | None,
        intercept: bool,
        robust: SandwichOptions,
    ) -> None:
        self.inner = inner
        self._design = design
        self._counts = counts
        self._robust = robust
        self._intercept_columns = [0] if intercept else []
        prior = (1.0 if weights is None else weights) * (1.0 if counts is None else counts)
        self._root_weights = np.sqrt(prior)
        self._response = (response - response.mean() * intercept) * self._root_weights

    def fit(self) -> EngineFit:
        return self.inner.fit()

    def add(self, columns: Ints) -> None:
        self.inner.add(columns)

    def remove(self, columns: Ints) -> None:
        self.inner.remove(columns)

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Do nothing. Other engines improve an approximate score here, but these are exact."""

    def _weighted_columns(self, columns: list[int]) -> Floats:
        return self._design[columns] * self._root_weights

    def _factorise(self, columns: list[int]) -> tuple[Floats, Floats, Floats]:
        """Return Q' (k, n), R (k, k) and the residuals (n,) of the weighted model of k columns."""
        if not columns:
            return np.empty((0, len(self._response))), np.empty((0, 0)), self._response
        basis, upper = qr(self._weighted_columns(columns).T, mode="economic", overwrite_a=True)
        return basis.T, upper, self._response - basis @ (self._response @ basis)

    def _covariance(
        self, directions: Floats, residuals: Floats, leverage: Floats, rank: int
    ) -> Floats:
        """Return the robust covariance of `directions @ response`, for some rows of Q'."""
        blocks = [RowScores(slice(None), directions * residuals, leverage)]
        return sandwich_middle(self._robust, np.eye(len(directions)), blocks, self._counts, rank)

    def slope_covariance(self, columns: list[int]) -> Floats:
        """Return the robust covariance of the coefficients in the model of any independent columns.

        The model has the intercept too, if there is one, but the result leaves that out.
        """
        model = self._intercept_columns + columns
        basis, upper, residuals = self._factorise(model)
        leverage = np.einsum("ij,ij->j", basis, basis)
        inverse = invert_triangle(upper)[len(self._intercept_columns) :]
        return inverse @ self._covariance(basis, residuals, leverage, len(model)) @ inverse.T

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score additions, each with the Wald statistic of its columns in the larger model.

        The statistic is NaN for a move that adds no rank, and infinite if the fit becomes perfect.
        Every move is scored exactly, whatever `lazy` is.
        """
        scores = self.inner.score_additions(groups)
        scores.statistic = np.full(len(scores.df), np.nan)
        model = self._intercept_columns + self.inner.basis
        basis, _, residuals = self._factorise(model)
        leverage = np.einsum("ij,ij->j", basis, basis)

        for move in np.flatnonzero(scores.df).tolist():
            new = groups.columns(move).tolist()
            if scores.df[move] < len(new):  # keep only the new columns that are not aliased
                larger_basis = self.inner.basis_after(groups.columns(move), adding=True)
                new = larger_basis[len(self.inner.basis) :]

            directions = self._weighted_columns(new)
            for _ in range(2):  # Gram-Schmidt, where the second round removes the first's rounding
                directions -= (directions @ basis.T) @ basis
            directions = np.linalg.qr(directions.T)[0].T

            effects = directions @ residuals
            new_leverage = leverage + np.einsum("ij,ij->j", directions, directions)
            new_residuals = residuals - effects @ directions
            rank = len(model) + len(new)
            scores.statistic[move] = wald_statistic(
                effects, self._covariance(directions, new_residuals, new_leverage, rank)
            )

        scores.statistic[(scores.loss == 0) & (scores.df > 0)] = np.inf
        return scores

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score removals, each with the Wald statistic of its columns in the current model.

        The statistic is NaN for a move that loses no rank, and infinite if it ends a perfect fit.
        Every move is scored exactly, whatever `lazy` is.
        """
        scores = self.inner.score_removals(groups)
        scores.statistic = np.full(len(scores.df), np.nan)
        model = self._intercept_columns + self.inner.basis
        basis, upper, residuals = self._factorise(model)
        leverage = np.einsum("ij,ij->j", basis, basis)
        effects = basis @ self._response
        covariance = self._covariance(basis, residuals, leverage, len(model))
        inverse = invert_triangle(upper)

        for move in np.flatnonzero(scores.df).tolist():
            moved = groups.columns(move)
            df = scores.df[move]
            # `tested` gets orthonormal columns that span, in the coordinates of Q, what is removed.
            if df == len(moved):
                positions = [model.index(column) for column in moved.tolist()]
                tested = np.linalg.qr(inverse[positions].T)[0]
            else:
                # Aliased columns may replace removed ones. Test what the smaller model loses.
                smaller = self._intercept_columns + self.inner.basis_after(moved, adding=False)
                smaller_in_basis = basis @ self._weighted_columns(smaller).T
                rotation = np.linalg.qr(smaller_in_basis, mode="complete")[0]
                tested = rotation[:, -df:]
            scores.statistic[move] = wald_statistic(
                effects @ tested, tested.T @ covariance @ tested
            )

        if self.inner.fit().loss == 0:
            scores.statistic[scores.loss > 0] = np.inf
        return scores
