"""Some columns of a design, and their products with vectors, without a copy of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints

_PIECE = 2**16  # numbers in a piece that is copied: half a megabyte, which stays in the cache


class Border(NamedTuple):
    """The cross-products that are wanted of a model's columns followed by candidates.

    They are those with the model's columns, each column's own, and those within each group.
    """

    size: int  # of the model
    groups: list[Ints]  # the positions of each candidate that has several columns


@dataclass(slots=True)
class Columns:
    """The k by n matrix `transform.T @ matrix[at]`: a design is stored with one column a row."""

    matrix: Floats
    at: Ints
    transform: Floats | None = None  # k by k
    border: Border | None = None  # if given, all other cross-products may be wrong

    def __len__(self) -> int:
        return len(self.at)

    @property
    def piece_size(self) -> int:
        """The number of rows that are copied at a time."""
        return max(256, _PIECE // max(len(self), 1))

    def of_rows(self, rows: slice) -> "Columns":
        """The same columns on a range of rows."""
        return Columns(self.matrix[:, rows], self.at, self.transform, self.border)

    def combine(self, coefficients: Floats) -> Floats:
        """The predictor (n) of k coefficients, or the predictors (m, n) of (k, m)."""
        if self._is_few():
            predictors = np.empty((*coefficients.shape[1:], self.matrix.shape[1]))
            for rows, piece in self.pieces():
                predictors[..., rows] = coefficients.T @ piece
            return predictors
        padded = np.zeros((len(self.matrix), *coefficients.shape[1:]))
        padded[self.at] = coefficients if self.transform is None else self.transform @ coefficients
        return padded.T @ self.matrix

    def project(self, values: Floats) -> Floats:
        """The columns' products (k) with n values, or (k, m) with (m, n)."""
        if self._is_few():
            return np.sum([piece @ values[..., rows].T for rows, piece in self.pieces()], axis=0)
        return self._transformed((self.matrix @ values.T)[self.at])

    def column(self, position: int) -> Floats:
        """One of the columns, which must not be written to."""
        if self.transform is None:
            return self.matrix[self.at[position]]
        return self.transform[:, position] @ self.matrix[self.at]

    def take(self, rows: slice | Ints = slice(None)) -> Floats:
        """A copy of the columns on these rows."""
        if isinstance(rows, slice):
            return self._transformed(self.matrix[self.at, rows])
        taken = np.empty((len(self), len(rows)))
        for into, column in zip(taken, self.at.tolist()):
            self.matrix[column].take(rows, out=into, mode="clip")
        return self._transformed(taken)

    def pieces(self) -> Iterator[tuple[slice, Floats]]:
        """Ranges of rows that cover them all, each with a copy of the columns on it."""
        size = self.piece_size
        for first in range(0, self.matrix.shape[1], size):
            yield slice(first, first + size), self.take(slice(first, first + size))

    def gram(self, weights: Floats) -> Floats:
        """The weighted cross-products X'WX. The weights may be of either sign."""
        if self.border is not None and not self.border.groups and self._is_most():
            return self._bordered_gram(weights, self.border.size)
        total = np.zeros((len(self), len(self)))
        roots = np.sqrt(weights) if weights.min(initial=0.0) >= 0 else None
        for rows, piece in self.pieces():
            if roots is None:
                total += (piece * weights[rows]) @ piece.T
            else:
                piece *= roots[rows]
                total += self.products(piece)
        return total

    def _is_few(self) -> bool:
        """Whether to copy these columns, piece by piece, costs less than to multiply all."""
        return self.transform is None and 3 * len(self) < len(self.matrix)

    def _is_most(self) -> bool:
        return self.transform is None and 5 * len(self) > 4 * len(self.matrix)

    def _bordered_gram(self, weights: Floats, size: int) -> Floats:
        """The products with the first `size` columns, and the squares, without copying the rest."""
        matrix, rows = self.matrix, max(256, 2 * _PIECE // max(size, 1))
        cross, step = np.zeros((len(matrix), size)), max(_PIECE // len(weights), 1)
        for first in range(0, len(weights), rows):
            piece = matrix[:, first : first + rows]
            weighted = piece[self.at[:size]]
            weighted *= weights[first : first + rows]
            # A matrix product first repacks the piece, which a few vectors do not repay.
            cross += piece @ weighted.T if size > 3 else (piece @ weighted[..., None])[..., 0].T
        squares = np.concatenate(
            [np.square(matrix[at : at + step]) @ weights for at in range(0, len(matrix), step)]
        )
        total = np.diag(squares[self.at])
        total[:size] = cross[self.at].T
        total[size:, :size] = total[:size, size:].T
        return total

    def products(self, piece: Floats) -> Floats:
        """`piece @ piece.T`, for an array that has a row for each of the columns."""
        if self.border is None:
            return piece @ piece.T
        size, groups = self.border
        products = np.diag(np.einsum("ij,ij->i", piece, piece))
        products[:size] = piece[:size] @ piece.T
        products[size:, :size] = products[:size, size:].T
        for group in groups:
            own = piece[group]
            products[group[:, None], group] = own @ own.T
        return products

    def _transformed(self, values: Floats) -> Floats:
        return values if self.transform is None else self.transform.T @ values
