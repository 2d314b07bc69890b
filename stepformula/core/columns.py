"""Some columns of a design, and their products with vectors, without a copy of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stepformula.core.arrays import Floats, Ints

_PIECE = 2**16  # numbers in a piece that is copied: half a megabyte, which stays in the cache


@dataclass(slots=True)
class Columns:
    """The k by n matrix `transform.T @ matrix[at]`: a design is stored with one column a row."""

    matrix: Floats
    at: Ints
    transform: Floats | None = None  # k by k

    def __len__(self) -> int:
        return len(self.at)

    @property
    def piece_size(self) -> int:
        """The number of rows that are copied at a time."""
        return max(256, _PIECE // max(len(self), 1))

    def of_rows(self, rows: slice) -> "Columns":
        """The same columns on a range of rows."""
        return Columns(self.matrix[:, rows], self.at, self.transform)

    def combine(self, coefficients: Floats) -> Floats:
        """The predictor (n) of k coefficients, or the predictors (m, n) of (k, m)."""
        padded = np.zeros((len(self.matrix), *coefficients.shape[1:]))
        padded[self.at] = coefficients if self.transform is None else self.transform @ coefficients
        return padded.T @ self.matrix

    def project(self, values: Floats) -> Floats:
        """The columns' products (k) with n values, or (k, m) with (m, n)."""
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
        total = np.zeros((len(self), len(self)))
        roots = np.sqrt(weights) if weights.min(initial=0.0) >= 0 else None
        for rows, piece in self.pieces():
            if roots is None:
                total += (piece * weights[rows]) @ piece.T
            else:
                piece *= roots[rows]
                total += piece @ piece.T
        return total

    def _transformed(self, values: Floats) -> Floats:
        return values if self.transform is None else self.transform.T @ values
