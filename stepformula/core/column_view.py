"""A view of some columns of a design, and the products that a likelihood needs of them.

With X the n by k matrix of a model's columns, Newton's method needs the linear predictor X b
(`combine`), the gradient X'v (`project`) and the information X'WX (`gram`). They are computed here
without a copy of all of X: either on the whole design, or on pieces, which are ranges of rows
small enough to stay in the cache. A design is stored transposed, with one column in each row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints

_PIECE_NUMBERS = 2**16  # in a piece that is copied: half a megabyte, which stays in the cache
_MIN_PIECE_ROWS = 256  # so that the calls for a piece cost little beside its arithmetic
# Up to this many multiplications, OpenBLAS computes a general product without repacking its
# factors. That is about twice as fast as its symmetric product, which needs only half of them.
_SMALL_PRODUCT = 10**6


class GramBorder(NamedTuple):
    """The part of X'WX that is needed when X is a model's columns followed by candidates.

    It consists of all products with the model's columns, the diagonal, and the products within
    each candidate. Products between different candidates are not needed.
    """

    size: int  # the number of the model's columns
    groups: list[Ints]  # the positions of each candidate that has several columns


@dataclass(slots=True)
class ColumnView:
    """Some columns of a design: the k by n matrix `transform.T @ matrix[indices]`.

    Attributes
    ----------
    matrix : ndarray (all columns, n)
        The design, with one column in each row.
    indices : ndarray (k,)
        The selected columns.
    transform : ndarray (k, k) or None
        A change of basis for the selected columns.
    border
        If given, only these cross-products are computed, and all others may be wrong.
    """

    matrix: Floats
    indices: Ints
    transform: Floats | None = None
    border: GramBorder | None = None

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def piece_size(self) -> int:
        """The number of rows that are copied at a time."""
        return max(_MIN_PIECE_ROWS, _PIECE_NUMBERS // max(len(self), 1))

    def of_rows(self, rows: slice) -> "ColumnView":
        """Return a view of the same columns on a range of rows."""
        return ColumnView(self.matrix[:, rows], self.indices, self.transform, self.border)

    def combine(self, coefficients: Floats) -> Floats:
        """Return X b, of shape (n,) for coefficients (k,), or (m, n) for coefficients (k, m)."""
        if self._is_small_share():
            combined = np.empty((*coefficients.shape[1:], self.matrix.shape[1]))
            for rows, piece in self.pieces():
                combined[..., rows] = coefficients.T @ piece
            return combined

        padded = np.zeros((len(self.matrix), *coefficients.shape[1:]))
        padded[self.indices] = (
            coefficients if self.transform is None else self.transform @ coefficients
        )
        return padded.T @ self.matrix

    def project(self, values: Floats) -> Floats:
        """Return the columns' products (k,) with values (n,), or (k, m) with values (m, n)."""
        if self._is_small_share():
            return np.sum([piece @ values[..., rows].T for rows, piece in self.pieces()], axis=0)
        return self._transformed((self.matrix @ values.T)[self.indices])

    def column(self, position: int) -> Floats:
        """Return one of the columns (n,), which must not be written to."""
        if self.transform is None:
            return self.matrix[self.indices[position]]
        return self.transform[:, position] @ self.matrix[self.indices]

    def take(self, rows: slice | Ints = slice(None)) -> Floats:
        """Return a copy (k, rows) of the columns on these rows."""
        if isinstance(rows, slice):
            return self._transformed(self.matrix[self.indices, rows])
        taken = np.empty((len(self), len(rows)))
        for destination, column in zip(taken, self.indices.tolist()):
            self.matrix[column].take(rows, out=destination, mode="clip")
        return self._transformed(taken)

    def pieces(self) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of rows that cover all rows, each with a copy of the columns on it."""
        size = self.piece_size
        for first in range(0, self.matrix.shape[1], size):
            yield slice(first, first + size), self.take(slice(first, first + size))

    def gram(self, weights: Floats) -> Floats:
        """Return the cross-products X'WX (k, k) for weights (n,), which may be of either sign."""
        if self.border is not None and not self.border.groups and self._is_large_share():
            return self._bordered_gram(weights, self.border.size)

        if self.border is None and len(self) ** 2 * len(weights) <= _SMALL_PRODUCT:
            columns = self.take()
            return (columns * weights) @ columns.T

        total = np.zeros((len(self), len(self)))
        roots = np.sqrt(weights) if weights.min(initial=0.0) >= 0 else None
        for rows, piece in self.pieces():
            if roots is None:
                total += (piece * weights[rows]) @ piece.T
            else:
                piece *= roots[rows]
                total += self.products(piece)
        return total

    def _is_small_share(self) -> bool:
        """Return whether copying these columns costs less than multiplying the whole design."""
        return self.transform is None and 3 * len(self) < len(self.matrix)

    def _is_large_share(self) -> bool:
        """Return whether these columns are so much of the design that copying does not pay."""
        return self.transform is None and 5 * len(self) > 4 * len(self.matrix)

    def _bordered_gram(self, weights: Floats, size: int) -> Floats:
        """Return X'WX (k, k) with only its first `size` rows and columns and its diagonal.

        Only the first `size` columns are copied. The others are read where they are in the design.
        """
        matrix = self.matrix
        piece_rows = max(_MIN_PIECE_ROWS, 2 * _PIECE_NUMBERS // max(size, 1))
        cross = np.zeros((len(matrix), size))  # of every column of the design with the first `size`
        for first in range(0, len(weights), piece_rows):
            piece = matrix[:, first : first + piece_rows]
            weighted = piece[self.indices[:size]]
            weighted *= weights[first : first + piece_rows]
            # A matrix product first repacks the piece, which a few vectors do not repay.
            if size > 3:
                cross += piece @ weighted.T
            else:
                cross += (piece @ weighted[..., None])[..., 0].T

        # The diagonal: every column's weighted sum of squares, `step` columns at a time.
        step = max(_PIECE_NUMBERS // len(weights), 1)
        squares = np.concatenate(
            [
                np.square(matrix[start : start + step]) @ weights
                for start in range(0, len(matrix), step)
            ]
        )

        total = np.diag(squares[self.indices])
        total[:size] = cross[self.indices].T
        total[size:, :size] = total[:size, size:].T
        return total

    def products(self, piece: Floats) -> Floats:
        """Return `piece @ piece.T` for a (k, rows) array, or only its border if there is one."""
        if self.border is None:
            return piece @ piece.T
        size, groups = self.border
        products = np.diag(np.einsum("ij,ij->i", piece, piece))
        products[:size] = piece[:size] @ piece.T
        products[size:, :size] = products[:size, size:].T
        for group in groups:
            candidate = piece[group]
            products[group[:, None], group] = candidate @ candidate.T
        return products

    def _transformed(self, values: Floats) -> Floats:
        return values if self.transform is None else self.transform.T @ values
