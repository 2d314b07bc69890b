"""Variance inflation factors of terms that may have several columns (Fox and Monette 1992).

With R the correlation matrix of a model's columns, a term's inflation factor (here, "factor") is

    det(R[term]) det(R[others]) / det(R) = det(R[term]) det(inv(R)[term]).

For one column that is the usual 1 / (1 - R²). It depends only on the spaces that the term and the
others span, so the correlation of a term's columns with each other does not count against it.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from stepformula.core.arrays import Floats, invert_triangle, qr_triangle


class InflationFactors:
    """The variance inflation factors of the terms of one model.

    Parameters
    ----------
    matrix : ndarray (rows, columns)
        The model's columns, of unit length, term after term.
    widths
        Each term's number of columns, at least 1.

    Attributes
    ----------
    factors : ndarray (terms,)
        Each term's factor. If the columns are dependent, some factor is infinite or enormous.
    """

    def __init__(self, matrix: Floats, widths: Sequence[int]) -> None:
        self._matrix = matrix
        ends = np.cumsum([0, *widths])
        self._starts = ends[:-1]
        self._wide_terms = {
            term: slice(start, stop)
            for term, (start, stop) in enumerate(pairwise(ends.tolist()))
            if stop - start > 1
        }

        self.factors = np.full(len(widths), np.inf)
        upper = qr_triangle(matrix)
        if len(upper) < matrix.shape[1] or not upper.diagonal().all():
            return
        with np.errstate(all="ignore"):
            inverse = invert_triangle(upper)
            self.factors = np.einsum("ij,ij->i", inverse, inverse)[self._starts]
            for term, columns in self._wide_terms.items():
                term_log_det = log_determinant(upper[:, columns])
                self.factors[term] = np.exp(term_log_det + log_determinant(inverse[columns].T))

    def after_adding(self, candidates: Floats) -> tuple[Floats, Floats]:
        """Return the factors if each column of `candidates` (rows, m) entered as a term.

        The candidates have unit length, and the model's factors must be finite. A column with
        residual sum of squares s multiplies a term's factor by 1 + g / s, where g is the sum of
        squares of the column that the term explains beyond the other terms.

        Returns
        -------
        own, others : ndarray (m,)
            For each candidate, its own factor and the largest factor of the model's terms.
        """
        if not len(self.factors):
            return np.ones(candidates.shape[1]), np.ones(candidates.shape[1])

        basis, upper = np.linalg.qr(self._matrix)
        effects = basis.T @ candidates
        residuals = candidates - basis @ effects
        unexplained = np.einsum("ij,ij->j", residuals, residuals)

        # A term's rows of the inverse span the directions that it alone gives the model.
        inverse = invert_triangle(upper)
        directions = inverse / np.linalg.norm(inverse, axis=1, keepdims=True)
        for columns in self._wide_terms.values():
            directions[columns] = np.linalg.qr(inverse[columns].T)[0].T
        explained = np.add.reduceat((directions @ effects) ** 2, self._starts)

        with np.errstate(all="ignore"):
            raised = self.factors[:, None] * (1 + explained / unexplained)
            return 1 / unexplained, raised.max(axis=0)


def log_determinant(columns: Floats) -> float:
    """Return the logarithm of the determinant of the columns' cross-products."""
    return float(np.log(qr_triangle(columns).diagonal() ** 2).sum())
