"""The response moved along each coefficient's direction, and the sums of squares that result.

A coefficient is h'y for a vector h in the span of its model. Its line is y + t sigma h / |h|: at
position t the estimate is t standard errors above the observed one, and all that is independent
of the estimate is unchanged. The vectors here are columns of the reduction's factor, in units of
sigma, so no rows are needed.
"""

from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Floats, Ints, column_norms, invert_triangle
from stepformula.core.least_squares import LeastSquares
from stepformula.inference.selective import quadratics
from stepformula.models.criteria import LeastSquaresCriteria
from stepformula.models.linear import LinearFit
from stepformula.problem import Problem
from stepformula.search.moves import TermSet
from stepformula.search.record import Round


class Lines:
    """One line for each coefficient of a fit."""

    def __init__(self, problem: Problem, fit: LinearFit, sigma: float) -> None:
        self.problem = problem
        reduction, standardised = problem.reduction, problem.standardised
        # Row 0 of a factor is along the constant, which an intercept takes out of every model.
        self._first_row = top = int(standardised.intercept)
        orthonormal = fit.factor()[top:, :-1] @ fit.root
        self.directions = orthonormal @ (fit.root.T / column_norms(fit.root.T))
        self.response = reduction.uncentred(slice(-1, None))[top:] / sigma
        self.design = standardised.matrix()
        variance = problem.variance() / sigma**2
        self.criteria = replace(LeastSquaresCriteria.of(problem), variance=lambda: variance)

    def totals(self, line: int) -> Floats:
        """The response's sum of squares about its mean, and the one for a model of no constant."""
        origin, slope, centred = self.response, self.directions[:, [line]], 1 - self._first_row
        about_mean = quadratics.squared_norms(origin[centred:], slope[centred:])
        return np.hstack([about_mean, quadratics.squared_norms(origin, slope)])

    def criteria_at(self, line: int, position: float) -> LeastSquaresCriteria:
        centred, raw = quadratics.values(self.totals(line), position).tolist()
        return replace(self.criteria, centred_total=centred, raw_total=raw)


class Neighbourhood:
    """A model and the moves from it. Column 0 of a result is the model, and the moves follow."""

    def __init__(
        self, lines: Lines, model: TermSet, engine: LeastSquares, rounds: list[Round]
    ) -> None:
        """The engine stands at the model, and has found each move's change in rank."""
        self._lines, self._model, self._engine = lines, model, engine
        self._basis = list(engine.basis)
        self._span, self._upper = _orthonormal(lines.design[:, self._basis])
        # Each move gains or loses the span of a few orthonormal vectors.
        spans = [np.zeros((len(lines.design), 1))]
        widths, signs = [np.ones(1, int)], [np.zeros(1)]
        for scored in rounds:
            spans.append(self._moved(scored))
            widths.append(np.maximum(scored.scores.df, 1))
            signs.append(np.full(len(scored.terms), -1.0 if scored.adding else 1.0))
        self._vectors, self._signs = np.hstack(spans), np.concatenate(signs)
        self._starts = np.append(0, np.concatenate(widths).cumsum()[:-1])
        self._origins = self._split(lines.response)

    def sums_of_squares(self, line: int) -> tuple[Floats, Floats]:
        """The residual sum of squares after each move, and its change, as quadratics."""
        slopes = self._split(self._lines.directions[:, line : line + 1])
        loss, change = (quadratics.squared_norms(*pair) for pair in zip(self._origins, slopes))
        return loss, change

    def _split(self, vector: Floats) -> tuple[Floats, Floats]:
        """A vector's residual after each move, and the part that the move shifts.

        Residuals are formed, because subtracting sums of squares fails far along a line.
        """
        shifted = self._vectors * (vector.T @ self._vectors)
        if shifted.shape[1] > len(self._starts):
            shifted = np.add.reduceat(shifted, self._starts, axis=1)
        return _residuals(vector, self._span) + self._signs * shifted, shifted

    def _moved(self, scored: Round) -> Floats:
        """The vectors of a round's moves side by side; one of zeros for a move of no rank."""
        groups, df, design = (
            self._model.groups(scored.terms),
            scored.scores.df,
            self._lines.design,
        )
        simple = (groups.single >= 0) & (df == 1)
        vectors = self._own(groups.single[simple], scored.adding)
        vectors /= np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        if simple.all():
            return vectors
        starts = np.append(0, np.maximum(df, 1).cumsum())
        moved = np.zeros((len(design), starts[-1]))
        moved[:, starts[:-1][simple]] = vectors
        for at in np.flatnonzero(~simple & (df > 0)).tolist():
            columns = groups.columns(at)
            if df[at] == len(columns):
                block = _orthonormal(self._own(columns, scored.adding))[0]
            else:
                other = _orthonormal(design[:, self._engine.basis_after(columns, scored.adding)])[0]
                larger, smaller = (other, self._span) if scored.adding else (self._span, other)
                block = np.linalg.svd(_residuals(larger, smaller), full_matrices=False)[0]
            moved[:, starts[at] : starts[at + 1]] = block[:, : df[at]]
        return moved

    def _own(self, columns: Ints, adding: bool) -> Floats:
        """For each column, a vector along what it alone brings to the model."""
        if adding:
            return _residuals(_residuals(self._lines.design[:, columns], self._span), self._span)
        places = [self._basis.index(column) for column in columns.tolist()]
        return self._span @ invert_triangle(self._upper)[places].T


def _residuals(vectors: Floats, span: Floats) -> Floats:
    return vectors - span @ (span.T @ vectors)


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    return np.linalg.qr(columns) if columns.size else (columns, np.empty((0, 0)))
