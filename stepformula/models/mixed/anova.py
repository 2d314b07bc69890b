"""The contrasts by which a linear mixed model's analysis of variance tests each term.

A term's hypothesis is the one that least squares would test, given the terms that it is adjusted
for. If the columns are ordered as those terms, the term itself and then the rest, and X = QR, the
contrasts are the term's rows of R, each divided by its diagonal element (Goodnight 1980). When
nothing comes after the term, they are simply its coefficients.
"""

from collections.abc import Iterator

import numpy as np

from stepformula.core.arrays import Floats, qr_triangle
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import PatsyColumns


def list_contrasts(fit: ModelFit, anova_type: int) -> Iterator[tuple[int, Floats]]:
    """Yield each term with the contrasts (df, n_columns) of its test, in patsy's order."""
    columns = PatsyColumns(fit)
    formula = fit.sample.design.formula
    reduced = fit.reduced_columns()[:, :-1]  # without the response
    terms = list(columns.term_columns)

    for position, term in enumerate(terms):
        others = [other for other in terms if other != term]
        if anova_type == 1:
            others = terms[:position]
        elif anova_type == 2:
            variables = set(formula.terms[term])
            others = [other for other in others if not variables < set(formula.terms[other])]

        before = _independent_positions(columns, others)
        with_term = _independent_positions(columns, [*others, term])
        is_last = len(others) == len(terms) - 1 and not fit.n_aliased
        tested = with_term[len(before) :]
        if is_last or not tested:
            yield term, np.eye(reduced.shape[1])[tested]
            continue
        triangle = qr_triangle(np.column_stack([reduced[:, with_term], reduced]))
        rows = slice(len(before), len(with_term))
        yield term, triangle[rows, len(with_term) :] / triangle.diagonal()[rows, None]


def _independent_positions(columns: PatsyColumns, terms: list[int]) -> list[int]:
    """Return where, in `params`, the intercept and these terms' unaliased columns are, in order."""
    listed = np.concatenate([np.empty(0, np.intp), *(columns.term_columns[term] for term in terms)])
    basis = set(columns.sample.least_squares_engine(listed).basis)
    independent = [column for column in listed.tolist() if column in basis]
    if columns.sample.design.formula.intercept:
        return [0, *independent]
    return [column - 1 for column in independent]
