"""The matrices Z and Lambda of a mixed model's random effects, and their products.

A random term has k columns, and a level for each row. Z has the term's columns once for each level,
and is zero in the rows of the other levels. The effects are numbered by term, then by column, and
then by level. A term's *template* T is its k by k block of Lambda.

A term's effects may have any covariance, so its columns can be replaced by combinations of them.
They are *whitened*: made orthonormal. The fit then does not depend on a slope's zero or unit, and
one starting point and one tolerance suit all data.

A *cell* is a level of one term and a level of another, or the same one, that share a row. Z'WZ is
zero outside the cells. It is held as a flat array of *entries*: for each pair of terms, then for
each pair of their columns, a value for each cell.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints, column_norms, qr_triangle
from stepformula.core.matrices.base import ColumnView
from stepformula.core.mixed.elimination import Elimination, order_effects
from stepformula.core.mixed.sparse_cholesky import Factoriser, SparseCholesky

# A combination of a term's columns, each of unit length, counts as zero if it is shorter than this.
_MIN_SINGULAR_VALUE = 1e-11


class RandomColumns(NamedTuple):
    """One random term on n rows."""

    levels: Ints  # (n,), numbered from 0 without gaps
    columns: Floats  # (k, n)


class _TermPair(NamedTuple):
    """Two terms with `first <= second`, and the range of their entries in the flat array."""

    first: int
    second: int
    entries: slice


class RandomDesign:
    """The random terms of a model on some rows.

    Parameters
    ----------
    terms
        The terms. There may be none.
    whitening_weights : ndarray (n,)
        The weights under which each term's columns are made orthonormal.

    Attributes
    ----------
    widths, n_levels
        Each term's numbers of columns and of levels.
    whiteners
        For each term, the k by k matrix by which its columns were multiplied. If they are
        collinear, some columns of this matrix are zero.
    effects
        For each term, the range of its effects.
    n_parameters
        The length of theta.
    z : sparse matrix (n, n_effects)
        Z, with whitened columns.
    """

    def __init__(self, terms: Sequence[RandomColumns], whitening_weights: Floats) -> None:
        self.widths = [len(term.columns) for term in terms]
        order, stage_ends = order_effects([term.levels for term in terms], self.widths)

        self.n_levels = [int(term.levels.max()) + 1 for term in terms]
        sizes = [width * count for width, count in zip(self.widths, self.n_levels)]
        self.effects = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.n_effects = sum(sizes)
        self._triangles = [np.tril_indices(width) for width in self.widths]
        self.n_parameters = sum(len(rows) for rows, _ in self._triangles)

        self.whiteners = [find_whitener(term.columns, whitening_weights) for term in terms]
        whitened = [
            RandomColumns(term.levels, whitener.T @ term.columns)
            for term, whitener in zip(terms, self.whiteners)
        ]
        self._n_rows = len(whitening_weights)
        self.z = self._build_z(whitened)
        self._list_entries(whitened)
        plan = Elimination(order, stage_ends, self._entry_rows, self._entry_columns)
        self._factoriser = Factoriser(plan)

    # Setting up

    def _effects_at(self, term: int, levels: Ints) -> Ints:
        """Return the numbers (k, m) of a term's effects at m levels."""
        first_of_column = self.n_levels[term] * np.arange(self.widths[term])
        return self.effects[term].start + first_of_column[:, None] + levels

    def _build_z(self, terms: list[RandomColumns]) -> sparse.csr_array:
        """Return Z for the whitened terms."""
        effects = [self._effects_at(position, term.levels) for position, term in enumerate(terms)]
        values = [term.columns for term in terms]
        return _from_equal_rows(values, effects, (self._n_rows, self.n_effects))

    def _list_entries(self, terms: list[RandomColumns]) -> None:
        """Find the cells of each pair of terms, and what each row adds to each entry of Z'Z."""
        self._pairs: list[_TermPair] = []
        entry_rows = [np.empty(0, np.intp)]
        entry_columns = [np.empty(0, np.intp)]
        products = []
        places = []
        n_entries = 0
        for first, second in combinations_with_replacement(range(len(terms)), 2):
            cell_of_row, first_levels, second_levels = _find_cells(terms[first], terms[second])
            rows, columns = np.broadcast_arrays(
                self._effects_at(first, first_levels)[:, None],
                self._effects_at(second, second_levels),
            )
            entry_rows.append(rows.ravel())
            entry_columns.append(columns.ravel())

            product = terms[first].columns[:, None] * terms[second].columns
            products.append(product.reshape(-1, self._n_rows))
            starts = np.arange(n_entries, n_entries + rows.size, len(first_levels))
            places.append(starts[:, None] + cell_of_row)
            self._pairs.append(_TermPair(first, second, slice(n_entries, n_entries + rows.size)))
            n_entries += rows.size

        self._entry_rows = np.concatenate(entry_rows)
        self._entry_columns = np.concatenate(entry_columns)
        self._row_products = _from_equal_rows(products, places, (self._n_rows, n_entries))
        self._entry_sums = self._row_products.T

    # Theta and Lambda

    def templates(self, theta: Floats) -> list[Floats]:
        """Return each term's template. Theta has their lower triangles, row by row."""
        templates = []
        start = 0
        for width, triangle in zip(self.widths, self._triangles):
            stop = start + len(triangle[0])
            template = np.zeros((width, width))
            template[triangle] = theta[start:stop]
            templates.append(template)
            start = stop
        return templates

    def to_theta(self, matrices: Sequence[Floats]) -> Floats:
        """Return the lower triangles of a k by k matrix for each term, in the order of theta."""
        parts = [matrix[triangle] for matrix, triangle in zip(matrices, self._triangles)]
        return np.concatenate([np.empty(0), *parts])

    def diagonal_theta(self, deviations: Floats | float) -> Floats:
        """Return the theta of uncorrelated effects, from a deviation for each column or all."""
        by_column = np.broadcast_to(deviations, sum(self.widths))
        ends = pairwise(accumulate(self.widths, initial=0))
        return self.to_theta([np.diag(by_column[start:stop]) for start, stop in ends])

    def by_column(self, term: int, values: Floats) -> Floats:
        """Return a term's part of an array that has a row for each effect, with one per column."""
        return values[self.effects[term]].reshape(self.widths[term], -1)

    def multiply(self, templates: Sequence[Floats], values: Floats) -> Floats:
        """Return Lambda @ values. Transposed templates give Lambda' @ values."""
        product = np.empty(values.shape)
        for term, template in enumerate(templates):
            np.dot(template, self.by_column(term, values), out=self.by_column(term, product))
        return product

    def product_gradient(self, left: Floats, right: Floats) -> Floats:
        """Return the gradient in theta of the sum of `left * (Lambda @ right)`."""
        terms = range(len(self.widths))
        return self.to_theta([self.by_column(t, left) @ self.by_column(t, right).T for t in terms])

    # Products with the rows

    def cross_products(self, weights: Floats) -> Floats:
        """Return the entries of Z'WZ."""
        return self._entry_sums @ weights

    def project(self, columns: ColumnView, weights: Floats) -> Floats:
        """Return Z'WX, of shape (n_effects, k), for k columns X."""
        by_effect = self.z.tocsc()
        rows = by_effect.indices
        return columns.sum_runs(rows, by_effect.data * weights[rows], by_effect.indptr).T

    def as_matrix(self, entries: Floats) -> sparse.csr_array:
        """Return the symmetric matrix that has these entries."""
        halved = self._with_mirrors_counted(entries / 2)
        shape = (self.n_effects, self.n_effects)
        half = sparse.csr_array((halved, (self._entry_rows, self._entry_columns)), shape)
        return half + half.T

    def _with_mirrors_counted(self, entries: Floats) -> Floats:
        """Double, in place, the entries of two different terms, which stand for a mirror image."""
        for pair in self._pairs:
            entries[pair.entries] *= _count_mirror(pair)
        return entries

    # The penalised cross-products A

    def _by_column_pair(self, pair: _TermPair, entries: Floats) -> Floats:
        """Return a pair of terms' entries with a row for each pair of their columns."""
        return entries[pair.entries].reshape(self.widths[pair.first] * self.widths[pair.second], -1)

    def _transform(self, entries: Floats, templates: Sequence[Floats]) -> Floats:
        """Return the entries of Lambda M Lambda', given those of M."""
        transformed = np.empty(len(entries))
        for pair in self._pairs:
            kronecker = templates[pair.first][:, None, :, None] * templates[pair.second][:, None]
            block = self._by_column_pair(pair, entries)
            square = kronecker.reshape(len(block), len(block))
            np.dot(square, block, out=self._by_column_pair(pair, transformed))
        return transformed

    def factorise(self, cross_products: Floats, templates: Sequence[Floats]) -> SparseCholesky:
        """Return the factorisation of A, given the entries of Z'WZ."""
        transposed = [template.T for template in templates]
        return SparseCholesky(self._factoriser, self._transform(cross_products, transposed))

    def log_determinant_gradient(
        self, cross_products: Floats, templates: Sequence[Floats], inverse: Floats
    ) -> Floats:
        """Return the gradient of log|A| in theta, given the entries of Z'WZ and of inv(A)."""
        gradients = [np.zeros((width, width)) for width in self.widths]
        for pair in self._pairs:
            first, second, _ = pair
            sums = (
                self._by_column_pair(pair, cross_products) @ self._by_column_pair(pair, inverse).T
            )
            sums = _count_mirror(pair) * sums.reshape((self.widths[first], self.widths[second]) * 2)
            gradients[first] += np.einsum("ijab,jb->ia", sums, templates[second])
            gradients[second] += np.einsum("ijab,ia->jb", sums, templates[first])
        return self.to_theta(gradients)

    def row_variances(self, templates: Sequence[Floats], inverse: Floats) -> Floats:
        """Return the diagonal (n,) of Z Lambda inv(A) Lambda' Z', given the entries of inv(A)."""
        return self._row_products @ self._with_mirrors_counted(self._transform(inverse, templates))

    def level_covariances(self, templates: Sequence[Floats], inverse: Floats) -> list[Floats]:
        """Return, for each term, its levels' blocks (k, k, n_levels) of Lambda inv(A) Lambda'."""
        covariances = self._transform(inverse, templates)
        own_pairs = [pair for pair in self._pairs if pair.first == pair.second]
        return [
            covariances[pair.entries].reshape(width, width, -1)
            for pair, width in zip(own_pairs, self.widths)
        ]


def _count_mirror(pair: _TermPair) -> float:
    """Return how often a pair of terms is in a symmetric matrix: once on its diagonal, or twice."""
    return 1.0 if pair.first == pair.second else 2.0


def find_whitener(columns: Floats, weights: Floats) -> Floats:
    """Return a matrix that combines k columns (k, n) into orthonormal ones, or into zeros.

    If the columns are independent, the matrix is upper triangular, as in Gram-Schmidt.
    """
    width = len(columns)
    triangle = np.zeros((width, width))
    upper = qr_triangle((columns * np.sqrt(weights)).T)
    triangle[: len(upper)] = upper
    norms = column_norms(triangle)
    norms[norms == 0] = 1.0

    _, singular_values, directions = np.linalg.svd(triangle / norms)
    if singular_values[-1] > _MIN_SINGULAR_VALUE:
        return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    lengths = np.where(singular_values > _MIN_SINGULAR_VALUE, singular_values, np.inf)
    return directions.T / lengths / norms[:, None]


def _find_cells(first: RandomColumns, second: RandomColumns) -> tuple[Ints, Ints, Ints]:
    """Return each row's cell, and each cell's level of the first term and of the second."""
    n_levels = int(second.levels.max()) + 1
    if np.array_equal(first.levels, second.levels):
        return first.levels, np.arange(n_levels), np.arange(n_levels)
    keys = first.levels.astype(np.int64) * n_levels + second.levels
    cells, cell_of_row = np.unique(keys, return_inverse=True)
    return cell_of_row, *np.divmod(cells, n_levels)


def _from_equal_rows(
    values: list[Floats], columns: list[Ints], shape: tuple[int, int]
) -> sparse.csr_array:
    """Return a sparse matrix whose n rows have equally many values. The parts are (m, n)."""
    if not values:
        return sparse.csr_array(shape)
    stacked = np.concatenate(values)
    row_starts = np.arange(0, stacked.size + 1, len(stacked))
    return sparse.csr_array(
        (stacked.T.ravel(), np.concatenate(columns).T.ravel(), row_starts), shape
    )
