"""The sums of squares of one model and of its moves, as quadratics in the position on each line.

For selective inference, the response is moved along *lines* y + t h, one for each direction h. A
*move* adds or removes a term. A quadratic a + 2bt + ct² is stored as (a, b, c) on the first axis.

Let the model's columns have the factorisation QR, with Q square. Multiplying a vector by Q' splits
it in two: the first `rank` entries are its *effects*, which lie in the model's span, and the rest
are its *residuals*. This is done once to the design, the response y and the directions h. Then:

- The residual sum of squares is the squared norm of the residuals of y + t h.
- Adding columns gains the projection of those residuals on the columns' own residuals.
- Removing columns loses the projection of the effects on the columns' rows of the inverse of R.
"""

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats, Ints, invert_triangle
from stepformula.selective.truncation_set.lines import Lines
from stepformula.selective.truncation_set.quadratics import squared_norms

_LAPACK_BLOCK_SIZE = 32


class Projection:
    """The design and some lines, split into effects and residuals by one model.

    Parameters
    ----------
    lines, line_indices
        All the lines, and the indices of the m that are wanted.
    basis
        Independent columns of the design that span the model.
    """

    def __init__(self, lines: Lines, line_indices: Ints, basis: list[int]) -> None:
        n_coordinates, n_columns = lines.design.shape
        rank = len(basis)
        rotated = np.empty((n_coordinates, n_columns + 1 + len(line_indices)), order="F")
        rotated[:, :n_columns] = lines.design
        rotated[:, n_columns] = lines.vectors[:, 0]
        rotated[:, n_columns + 1 :] = lines.vectors[:, line_indices + 1]

        # Multiply the design, y and the directions by Q', all at once.
        self._r_inverse = np.empty((0, 0))
        if rank:
            qr, blocks, _ = lapack.dgeqrt(min(rank, _LAPACK_BLOCK_SIZE), lines.design[:, basis])
            rotated = lapack.dgemqrt(qr, blocks, rotated, side="L", trans="T", overwrite_c=True)[0]
            self._r_inverse = invert_triangle(np.triu(qr[:rank]))
        self._index_in_basis = np.full(n_columns, -1)
        self._index_in_basis[basis] = np.arange(rank)

        self._design_effects = rotated[:rank, :n_columns]
        self._design_residuals = rotated[rank:, :n_columns]
        # These two have a column for y, and then one for each h.
        self._effects = rotated[:rank, n_columns:]
        self._residuals = rotated[rank:, n_columns:]

    def ssr(self) -> Floats:
        """Return quadratics (3, m) for the model's residual sum of squares."""
        return squared_norms(self._residuals)

    def ss_of_each(self, columns: Ints, adding: bool) -> Floats:
        """Return quadratics (3, m, columns) for what each column alone would gain or lose."""
        axes, vectors = self._axes_and_vectors(columns, adding)
        along = vectors.T @ axes / np.sqrt(np.einsum("ij,ij->j", axes, axes))
        y_along = along[0]
        h_along = along[1:]

        quadratics = np.empty((3, len(h_along), len(columns)))
        quadratics[0] = y_along**2
        quadratics[1] = y_along * h_along
        quadratics[2] = h_along**2
        return quadratics

    def ss_of_group(self, columns: Ints, adding: bool) -> Floats:
        """Return quadratics (3, m) for what independent columns would together gain or lose."""
        axes, vectors = self._axes_and_vectors(columns, adding)
        return squared_norms(_orthonormal_basis(axes).T @ vectors)

    def ss_of_new_basis(self, basis: list[int], adding: bool) -> Floats:
        """Return quadratics (3, m) for the gain or loss in going to the model that `basis` spans.

        This serves a term with aliased columns, whose move changes the rank by less than its width.
        """
        if adding:
            return self.ss_of_group(np.array(basis)[self._index_in_basis[basis] < 0], adding)
        orthogonal = np.linalg.qr(self._design_effects[:, basis], mode="complete")[0]
        lost_span = orthogonal[:, len(basis) :]
        return squared_norms(lost_span.T @ self._effects)

    def _axes_and_vectors(self, columns: Ints, adding: bool) -> tuple[Floats, Floats]:
        """Return an axis for each moved column, and the parts of y and h to project on the axes."""
        if adding:
            return self._design_residuals[:, columns], self._residuals
        return self._r_inverse[self._index_in_basis[columns]].T, self._effects


def _orthonormal_basis(columns: Floats) -> Floats:
    """Return the Q of a thin QR factorisation, with less overhead than `np.linalg.qr`."""
    qr, tau, *_ = lapack.dgeqrf(columns)
    return lapack.dorgqr(qr, tau)[0]
