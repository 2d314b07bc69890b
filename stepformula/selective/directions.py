"""The direction h in which the response y is moved, to test one coefficient or one term.

A coefficient's estimate is proportional to h'y, for a unit vector h in the span of its model. A
term's sum of squares is (h'y)², for the unit vector h along the term's contribution to the fit.
Moving y along h therefore changes that statistic, and nothing that is independent of it.

Vectors are in the coordinates of the *reduction*, a small matrix with the same cross-products as
the data [1|X|y], so the rows are not needed. The first coordinate is along the constant. If the
formula has an intercept, every model fits that coordinate exactly, and it is dropped. A `sample`
holds the reduction, the formula and the columns of each term.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints, column_norms
from stepformula.data.sample import Sample
from stepformula.models.fits.linear_fit import LinearFit


class TermDirections(NamedTuple):
    """The direction and the size of each term's contribution to a fit."""

    directions: Floats  # (coordinates, terms): the unit vectors h; zero where df is 0
    df: Ints  # what each term adds to the rank
    lengths: Floats  # h'y, the square root of each term's sum of squares


def reduced_response(sample: Sample) -> Floats:
    """Return the response y in the coordinates of the reduction."""
    last_column = sample.reduction.uncentred(slice(-1, None))
    return last_column[_first_coordinate(sample) :, 0]


def coefficient_directions(sample: Sample, fit: LinearFit) -> Floats:
    """Return the direction h of each coefficient, as an array (coordinates, coefficients).

    With SS' the inverse of X'X, the columns of Q = XS are orthonormal and the estimates are SQ'y.
    So the direction of coefficient j is Q times row j of S, scaled to unit length. With an
    intercept, the intercept's own direction is shorter, as its first coordinate is dropped.
    """
    X = fit.reduced_columns()[_first_coordinate(sample) :, :-1]  # the last column is y
    S = fit.unscaled_root
    Q = X @ S
    return Q @ (S.T / column_norms(S.T))


def term_directions(sample: Sample, terms: list[int]) -> TermDirections:
    """Return the direction, degrees of freedom and length of each term of a model.

    As in a type 2 analysis of variance, a term is adjusted for all the others that do not contain
    it. Its contribution is the projection of y on what its columns add to the span of theirs.
    """
    design = sample.standardised.matrix()
    response = reduced_response(sample)
    variables = {term: frozenset(sample.design.formula.terms[term]) for term in terms}
    directions = np.zeros((len(design), len(terms)))
    df = np.zeros(len(terms), np.intp)
    lengths = np.zeros(len(terms))

    for index, term in enumerate(terms):
        # Find the independent columns, the `basis`, of the other terms and then of this one too.
        adjusted_for = [other for other in terms if not variables[term] <= variables[other]]
        other_columns = sample.term_columns.columns(adjusted_for)
        model = sample.least_squares_engine(other_columns)
        rank_without = len(model.basis)
        term_columns = sample.term_columns.columns([term])
        model.add(term_columns[~np.isin(term_columns, other_columns)])
        if len(model.basis) <= rank_without:
            continue

        # Project y on what the term adds to the span.
        orthonormal, _ = np.linalg.qr(design[:, model.basis])
        added_span = orthonormal[:, rank_without:]
        effects = response @ added_span
        df[index] = len(effects)
        lengths[index] = np.linalg.norm(effects)
        if lengths[index]:
            directions[:, index] = added_span @ (effects / lengths[index])
        else:  # a contribution of zero has no direction, so any in the span will do
            directions[:, index] = added_span[:, 0]
    return TermDirections(directions, df, lengths)


def _first_coordinate(sample: Sample) -> int:
    """Return the first row of the reduction that is kept: an intercept drops row 0."""
    return 1 if sample.standardised.intercept else 0
