"""The response moved along the directions that are tested, and the sums of squares that result.

A coefficient is h'y for a vector h in the span of its model, and a term's sum of squares is
(h'y)² for the unit vector h along the term's share of the fit. The line of h is
y + t sigma h / |h|: at position t the estimate is t standard errors above the observed one, and
all that is independent of the estimate is unchanged. On it every sum of squares is a quadratic
in t. The vectors here are columns of the reduction's factor, in units of sigma, so no rows are
needed.
"""

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats, Ints, column_norms, invert_triangle
from stepformula.data.sample import Sample
from stepformula.models.linear import LinearFit
from stepformula.search.problem import Problem
from stepformula.selective.quadratics import squared_norms


def coefficient_directions(sample: Sample, fit: LinearFit) -> Floats:
    """A unit vector h for each coefficient of a fit."""
    # Row 0 of a factor is along the constant, which an intercept takes out of every model.
    orthonormal = fit.factor()[int(sample.standardised.intercept) :, :-1] @ fit.root
    return orthonormal @ (fit.root.T / column_norms(fit.root.T))


def term_directions(sample: Sample, terms: list[int]) -> tuple[Floats, Ints, Floats]:
    """For each term: a unit vector h, the degrees of freedom, and the root sum of squares h'y.

    A term is taken after all the others that do not contain it, as in a type 2 analysis.
    """
    design, response = sample.standardised.matrix(), _response(sample)
    variables = {term: frozenset(sample.design.formula.terms[term]) for term in terms}
    directions = np.zeros((len(design), len(terms)))
    df, lengths = np.zeros(len(terms), np.intp), np.zeros(len(terms))
    for at, term in enumerate(terms):
        others = [other for other in terms if not variables[term] <= variables[other]]
        smaller = sample.term_columns.columns(others)
        engine = sample.least_squares_engine(smaller)
        rank, own = len(engine.basis), sample.term_columns.columns([term])
        engine.add(own[~np.isin(own, smaller)])
        if len(engine.basis) > rank:
            span = np.linalg.qr(design[:, engine.basis])[0][:, rank:]
            effects = response @ span
            df[at], lengths[at] = len(effects), np.linalg.norm(effects)
            directions[:, at] = span @ (effects / lengths[at]) if lengths[at] else span[:, 0]
    return directions, df, lengths


def _response(sample: Sample) -> Floats:
    return sample.reduction.uncentred(slice(-1, None))[int(sample.standardised.intercept) :, 0]


class Lines:
    """A line through the response for each column of `directions`."""

    def __init__(self, problem: Problem, directions: Floats, sigma: float) -> None:
        self.problem, self.sigma, self.count = problem, sigma, directions.shape[1]
        self.design = problem.sample.standardised.matrix()
        self.vectors = np.column_stack([_response(problem.sample) / sigma, directions])
        about_mean = squared_norms(self.vectors[int(not problem.sample.standardised.intercept) :])
        # The total sum of squares, by whether a model spans a constant and then by line.
        self.totals = np.stack([squared_norms(self.vectors), about_mean], axis=1)


class Projection:
    """The design and some lines, rotated so that the first rows span one model.

    Each of its answers is an array of quadratics, whose second axis is the line.
    """

    def __init__(self, lines: Lines, which: Ints, basis: list[int]) -> None:
        """`basis` holds independent columns that span the model."""
        width, rank = lines.design.shape[1], len(basis)
        rotated = np.empty((len(lines.design), width + 1 + len(which)), order="F")
        rotated[:, :width], rotated[:, width] = lines.design, lines.vectors[:, 0]
        rotated[:, width + 1 :] = lines.vectors[:, which + 1]
        self._inverse = np.empty((0, 0))
        if rank:
            factor, blocks, _ = lapack.dgeqrt(min(rank, 32), lines.design[:, basis])
            rotated = lapack.dgemqrt(factor, blocks, rotated, "L", "T", overwrite_c=True)[0]
            self._inverse = invert_triangle(np.triu(factor[:rank]))
        self._places = np.full(width, -1)
        self._places[basis] = np.arange(rank)
        self._spanned, self._left = rotated[:rank, :width], rotated[rank:, :width]
        self._effects, self._residuals = rotated[:rank, width:], rotated[rank:, width:]

    def loss(self) -> Floats:
        """The model's residual sum of squares."""
        return squared_norms(self._residuals)

    def single_changes(self, columns: Ints, adding: bool) -> Floats:
        """The sum of squares that each of these columns brings to the model, or takes from it."""
        if adding:
            vectors, parts = self._left[:, columns], self._residuals
        else:
            vectors, parts = self._inverse[self._places[columns]].T, self._effects
        along = parts.T @ vectors / np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        squares = np.empty((3, len(along) - 1, len(columns)))
        squares[0], squares[1], squares[2] = along[0] ** 2, along[0] * along[1:], along[1:] ** 2
        return squares

    def change(self, columns: Ints, adding: bool) -> Floats:
        """The sum of squares that these independent columns bring together, or take."""
        if adding:
            return squared_norms(_orthonormal(self._left[:, columns]).T @ self._residuals)
        return squared_norms(_orthonormal(self._inverse[self._places[columns]].T).T @ self._effects)

    def change_to(self, basis: list[int], adding: bool) -> Floats:
        """The change in going to the larger or smaller model that another basis spans."""
        if adding:
            return self.change(np.array(basis)[self._places[basis] < 0], adding)
        lost = np.linalg.qr(self._spanned[:, basis], mode="complete")[0][:, len(basis) :]
        return squared_norms(lost.T @ self._effects)


def _orthonormal(columns: Floats) -> Floats:
    return lapack.dorgqr(*lapack.dgeqrf(columns)[:2])[0]
