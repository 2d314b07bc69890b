"""The interfaces of a design matrix and of a view of some of its columns.

With X the n by k matrix of a model's columns, Newton's method needs the linear predictor X b
(`combine`), the gradient X'v (`project`) and the information X'WX (`gram`). Columns are always
handed out transposed, with one column in each row of an array.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Floats, Ints

MIN_PIECE_ROWS = 256  # so that the calls for a piece cost little beside its arithmetic


class GramBorder(NamedTuple):
    """The part of X'WX that is needed when X is a model's columns followed by candidates.

    Products between different candidates are not needed, so the border has a row for each column
    but only `size + width` columns. The first `size` hold the products with the model's columns.
    In a candidate's rows, the next hold the products with that candidate's own columns. For the
    model m1, m2 and the candidates (a) and (b1, b2), the rows of the candidates are

        a m1    a m2    a a     .
        b1 m1   b1 m2   b1 b1   b1 b2
        b2 m1   b2 m2   b2 b1   b2 b2

    The entries marked by a dot, and those beyond `size` in the model's own rows, have no meaning.
    """

    size: int  # the number of the model's columns
    width: int = 1  # the most columns that a candidate has
    groups: Sequence[slice] = ()  # the positions of each candidate that has several columns

    @classmethod
    def of_candidates(cls, size: int, widths: list[int]) -> "GramBorder":
        """Return the border for a model of `size` columns and candidates of these widths."""
        spans = pairwise(accumulate(widths, initial=size))
        groups = [slice(start, stop) for start, stop in spans if stop - start > 1]
        return cls(size, max(widths, default=1), groups)

    def extract(self, gram: Floats) -> Floats:
        """Return this border of a whole (k, k) matrix."""
        border = np.zeros((len(gram), self.size + self.width))
        border[:, : self.size] = gram[:, : self.size]
        border[:, self.size] = gram.diagonal()
        for group in self.groups:
            border[group, self.size : self.size + group.stop - group.start] = gram[group, group]
        return border


@dataclass(slots=True)
class ColumnView(ABC):
    """Some k columns of a design on n rows.

    Attributes
    ----------
    transform : ndarray (k, k) or None
        A change of basis. The view then stands for X @ transform.
    border
        If given, every method that returns cross-products returns only this part of them.
    """

    transform: Floats | None = field(default=None, kw_only=True)
    border: GramBorder | None = field(default=None, kw_only=True)

    @abstractmethod
    def __len__(self) -> int:
        """Return k."""

    @abstractmethod
    def of_rows(self, rows: slice) -> Self:
        """Return a view of the same columns on a range of rows."""

    @abstractmethod
    def combine(self, coefficients: Floats) -> Floats:
        """Return X b, of shape (n,) for coefficients (k,), or (m, n) for coefficients (k, m)."""

    @abstractmethod
    def project(self, values: Floats) -> Floats:
        """Return the columns' products (k,) with values (n,), or (k, m) with values (m, n)."""

    @abstractmethod
    def sum_runs(self, rows: Ints, weights: Floats, pointers: Ints) -> Floats:
        """Return the weighted sums (k, m) of m runs of rows, which may be empty.

        Run i has the rows `rows[pointers[i] : pointers[i + 1]]`, and the weights at those places.
        """

    @abstractmethod
    def take(self) -> Floats:
        """Return a dense copy (k, n) of the columns."""

    def column(self, position: int) -> Floats:
        """Return one of the columns (n,), which must not be written to."""
        return self.combine(np.eye(1, len(self), position)[0])

    @abstractmethod
    def gram(self, weights: Floats) -> Floats:
        """Return the cross-products X'WX for weights (n,), which may be of either sign."""

    @abstractmethod
    def running_sums(
        self, rows: Ints, weights: Floats, ends: Ints
    ) -> Iterator[tuple[slice, Floats]]:
        """Accumulate weighted rows in a given order, and yield the totals at some points.

        Parameters
        ----------
        rows, weights : ndarray (m,)
            The rows in that order, and their weights.
        ends : ndarray (t,)
            Ascending positions in `rows`. Each total includes the row at its position.

        Yields
        ------
        part, totals
            Consecutive ranges of `ends`, each with its totals (k, length of the range).
        """

    @abstractmethod
    def bound_norm_from_rows(self, combinations: Floats) -> float:
        """Return an upper bound on the norm of any row of X @ combinations, which is (k, m)."""

    def gram_and_projection(self, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return `gram(weights)` and `project(values)`, if possible in one pass over X."""
        return self.gram(weights), self.project(values)

    def pair_grams(self, roots: Floats, pairs: Sequence[tuple[int, int]]) -> Floats:
        """Return X'WX for each pair (e, f), stacked, with the weights (roots[e] * roots[f])²."""
        return np.array([self.gram(np.square(roots[e] * roots[f])) for e, f in pairs])

    def transformed(self, transform: Floats) -> Self:
        """Return a view of X @ transform. This view must have no transform of its own."""
        assert self.transform is None
        return replace(self, transform=transform)

    def bordered(self, border: GramBorder | None) -> Self:
        """Return a view whose cross-products are only this border."""
        return replace(self, border=border)

    @property
    def gram_shape(self) -> tuple[int, int]:
        """The shape of the cross-products, which is (k, k) unless there is a border."""
        if self.border is None:
            return len(self), len(self)
        return len(self), self.border.size + self.border.width

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return `left @ right.T` for two (k, m) arrays, or only its border if there is one."""
        if self.border is None:
            return left @ right.T
        size, width, groups = self.border
        products = np.zeros((len(left), size + width))
        products[:, :size] = left @ right[:size].T
        products[:, size] = np.einsum("ij,ij->i", left, right)
        for group in groups:
            products[group, size : size + group.stop - group.start] = left[group] @ right[group].T
        return products


class DesignMatrix(ABC):
    """All the columns of a design, at a common scale, on n rows.

    Attributes
    ----------
    batch_columns
        About how many columns of several-column candidates are best scored in one pass.
    has_costly_grams
        Whether X'WX has so high a fixed cost that it should be computed on all rows at once, and
        not on ranges of rows.
    """

    batch_columns: int
    has_costly_grams: bool

    _last_view: tuple[list[int], ColumnView] | None = None

    def columns(self, indices: Sequence[int]) -> ColumnView:
        """Return a view of some columns, which is valid until other columns are requested."""
        last = self._last_view
        if last is None or last[0] != list(indices):
            last = (list(indices), self._build_view(np.array(indices, dtype=np.intp)))
            self._last_view = last
        return last[1]

    @abstractmethod
    def _build_view(self, indices: Ints) -> ColumnView:
        """Return a new view of some columns."""

    @abstractmethod
    def take(self, indices: Ints) -> Floats:
        """Return a dense copy (k, n) of some columns."""

    @property
    @abstractmethod
    def column_maxima(self) -> Floats:
        """An upper bound on the absolute values in each column."""

    @abstractmethod
    def bound_combination(self, indices: Sequence[int], coefficients: Floats) -> float:
        """Bound the absolute values of X b without reading the rows, for b of (k,) or (k, m)."""

    @abstractmethod
    def bound_whitened_norms(self, groups: Ints, whiteners: Floats) -> Floats:
        """Bound the largest |E x| over the rows x of each of m groups of d columns.

        Parameters
        ----------
        groups : ndarray (m, d)
            The indices of each group's columns.
        whiteners : ndarray (m, r, d)
            Each group's matrix E, whose rows are orthogonal.
        """
