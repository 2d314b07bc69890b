"""Building a design matrix that keeps its factors as codes, from the rows of a table.

A `SparseDesign` is X = U T, where U has dense columns and sets of indicators, and the small matrix
T recodes them into the design's standardised columns. A `SparseLayout` decides what goes into U,
and works out T. It takes the design's columns one *product* of variables at a time:

- Numeric variables alone, as in x or x:z, are dense columns of U.
- Factors alone, as in a or a:b, need the indicators of their *cells*, the combinations of their
  levels. T has their contrasts. Small factors share a set of indicators, which is that of all their
  combinations, so that there are fewer sets to go through.
- In x:a, x is split into its mean in each cell of a and the deviation from that mean. The first
  part needs only the indicators of a. The second needs those indicators times the deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt, prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepformula.core.arrays import Floats, Ints
from stepformula.core.matrices.indicators import Indicators
from stepformula.core.matrices.sparse import SparseDesign
from stepformula.core.matrices.stored_columns import StoredColumns
from stepformula.data.rows import Rows
from stepformula.formula.design.design import Design, VariableProduct, kronecker_product

# Dummy columns are quicker unless there are this many of them, with this many numbers in all.
MIN_SPARSE_COLUMNS = 12
MIN_SPARSE_NUMBERS = 2**20

_MIN_SLOPES = 4  # x:a is stored as dense columns if a has fewer contrasts than this
_MAX_SHARED_CELLS = 128  # in a set of indicators that several terms share
_ROWS_PER_TABLE_CELL = 8  # the fewest for which the cross-table of two shared sets is worthwhile
# A column whose centre is more than this many spreads is nearly constant. To centre it only after
# its cross-products are summed would lose digits.
_MAX_CENTRE = 3.0


def suits_sparse_design(design: Design, products: Sequence[VariableProduct], n_rows: int) -> bool:
    """Return whether these columns on so many rows are better kept as codes than as dummies."""
    if not design.codings:
        return False
    n_columns = sum(design.width_of(product) for product in products if _is_sparse(product))
    return n_columns >= MIN_SPARSE_COLUMNS and n_columns * n_rows >= MIN_SPARSE_NUMBERS


def count_stored_columns(design: Design, products: Sequence[VariableProduct]) -> int:
    """Return at most how many numbers a row of these columns takes in a sparse design."""
    numeric_parts = (_numeric_part(each) if _is_sparse(each) else each for each in products)
    return sum(map(design.width_of, numeric_parts))


def build_design_matrix(
    design: Design, rows: Rows, products: Sequence[VariableProduct], scaling: tuple[Floats, Floats]
) -> Floats | SparseDesign:
    """Return the standardised columns, as a `SparseDesign` or as an array (columns, n).

    `scaling` has each column's centre and spread. The first of the `products` is the constant.
    """
    if suits_sparse_design(design, products, len(rows)):
        return SparseLayout(design, rows, products, scaling).build(rows)
    return rows.standardised_matrix(design, products, scaling)


def _is_sparse(product: VariableProduct) -> bool:
    """Return whether a product's columns are stored as codes in a sparse design."""
    widths = [contrast.shape[1] for _, contrast in product if contrast is not None]
    has_numeric = len(widths) < len(product)
    return bool(widths) and prod(widths) >= (_MIN_SLOPES if has_numeric else 1)


@dataclass
class _Cells:
    """The combinations of some factors' levels, numbered with the first factor changing fastest."""

    n_levels: dict[int, int]  # by factor

    def __len__(self) -> int:
        return prod(self.n_levels.values())

    def codes(self, rows: Rows) -> Ints:
        """Return the cell of each row in use, in the smallest type that can hold it."""
        codes = np.zeros(len(rows), np.min_scalar_type(len(self)))
        for factor, n_levels in reversed(self.n_levels.items()):
            codes *= n_levels
            codes += rows.select_used(rows.values[factor]).astype(codes.dtype)
        return codes

    def locate_in(self, coarser: "_Cells") -> Ints:
        """Return, for each of these cells, the cell of some of its factors that contains it."""
        levels = np.unravel_index(np.arange(len(self)), tuple(self.n_levels.values()), order="F")
        level_of = dict(zip(self.n_levels, levels))
        coarser_levels = tuple(level_of[factor] for factor in coarser.n_levels)
        return np.ravel_multi_index(coarser_levels, tuple(coarser.n_levels.values()), order="F")


class _Slopes(NamedTuple):
    """The m sets of indicators that are multiplied by a product's numeric columns."""

    cells: _Cells
    numeric: VariableProduct
    means: Floats  # (m, cells): what is subtracted from each numeric column in each cell


class _Entries(NamedTuple):
    """A dense part of T."""

    first_row: int
    columns: Ints  # the columns of T that it is in
    values: Floats  # (rows, columns)


class SparseLayout:
    """The structure of a sparse design, from which it can be built on any rows.

    Parameters
    ----------
    design, products
        The columns. The first product must be the constant.
    rows
        Typical rows. Their number and their means affect only the speed and the rounding.
    scaling
        Each column's centre and spread.
    with_response
        Whether the response, less the offset, is a last column. `scaling` then covers it too.
    max_centre
        A column whose centre is more than this many spreads is centred cell by cell, which makes T
        less sparse. The others are centred by subtracting a multiple of the constant.
    """

    def __init__(
        self,
        design: Design,
        rows: Rows,
        products: Sequence[VariableProduct],
        scaling: tuple[Floats, Floats],
        with_response: bool = False,
        max_centre: float = _MAX_CENTRE,
    ) -> None:
        self._design = design
        self._with_response = with_response
        self._max_centre = max_centre
        self._centres, self._spreads = scaling
        self._shared: list[_Cells] = []
        self._slopes: list[_Slopes] = []

        ends = np.cumsum([0, *map(design.width_of, products)])
        placed = [(product, np.arange(*span)) for product, *span in zip(products, ends, ends[1:])]
        dense = [(product, columns) for product, columns in placed if not _is_sparse(product)]
        self._dense_products = [product for product, _ in dense]
        response_column = np.arange(ends[-1], len(self._centres))  # empty without the response
        self._dense_columns = np.concatenate([*(columns for _, columns in dense), response_column])

        # All cells must be known before any is numbered, since a later factor may join a set.
        max_cells = min(isqrt(len(rows) // _ROWS_PER_TABLE_CELL), _MAX_SHARED_CELLS)
        coded = [(product, columns) for product, columns in placed if _is_sparse(product)]
        homes = [self._find_shared_set(_cells_of(product), max_cells) for product, _ in coded]

        entries = []
        self._constant_row = np.zeros(len(self._centres))  # of T
        for (product, columns), home in zip(coded, homes):
            entries += self._recode_product(rows, product, columns, home)
        self._recoding = self._assemble_recoding(entries)

    def build(self, rows: Rows) -> SparseDesign:
        """Return the design matrix of the rows in use."""
        scaling = (self._centres[self._dense_columns], self._spreads[self._dense_columns])
        dense = rows.standardised_matrix(
            self._design, self._dense_products, scaling, self._with_response
        )

        sets = [Indicators(cells.codes(rows), len(cells)) for cells in self._shared]
        for cells, numeric, means in self._slopes:
            codes = cells.codes(rows)
            deviations = rows.matrix(self._design, [numeric])
            deviations -= means[:, codes]
            sets += [Indicators(codes, len(cells), deviation) for deviation in deviations]
        return SparseDesign(StoredColumns(dense, sets), self._recoding)

    def _find_shared_set(self, cells: _Cells, max_cells: int) -> int:
        """Return the position of a set that has these cells' factors, extending or adding one."""
        for position, shared in enumerate(self._shared):
            joined = _Cells(shared.n_levels | cells.n_levels)
            if len(joined) <= max_cells or shared.n_levels == cells.n_levels:
                self._shared[position] = joined
                return position
        self._shared.append(cells)
        return len(self._shared) - 1

    def _recode_product(
        self, rows: Rows, product: VariableProduct, columns: Ints, home: int
    ) -> list[_Entries]:
        """Return the parts of T for a product whose factors are in the shared set `home`."""
        cells = _cells_of(product)
        contrasts = kronecker_product([each for _, each in product if each is not None])
        numeric = _numeric_part(product)
        columns_by_numeric = _order_by_numeric_column(self._design, product, columns)

        entries = []
        means = np.ones((1, len(cells)))
        if numeric:
            means = _cell_means(rows.matrix(self._design, [numeric]), cells.codes(rows), len(cells))
            for position, own_columns in enumerate(columns_by_numeric):
                first_row = self._n_stored_columns() + position * len(cells)
                entries.append(_Entries(first_row, own_columns, contrasts))
            self._slopes.append(_Slopes(cells, numeric, means))

        first_row = len(self._dense_columns) + sum(map(len, self._shared[:home]))
        containing_cell = self._shared[home].locate_in(cells)
        for own_columns, cell_means in zip(columns_by_numeric, means):
            centres = self._centres[own_columns]
            by_cell = np.abs(centres) > self._max_centre * self._spreads[own_columns]
            values = contrasts * cell_means[:, None] - centres * by_cell
            self._constant_row[own_columns] = -centres * ~by_cell
            entries.append(_Entries(first_row, own_columns, values[containing_cell]))
        return entries

    def _n_stored_columns(self) -> int:
        """Return the number of columns that U has so far."""
        n_slopes = sum(slopes.means.size for slopes in self._slopes)
        return len(self._dense_columns) + sum(map(len, self._shared)) + n_slopes

    def _assemble_recoding(self, parts: list[_Entries]) -> sparse.csc_array:
        """Return T, given its parts for the sets, which are not yet divided by the spreads."""
        n_dense = len(self._dense_columns)
        row_indices = [np.arange(n_dense)]
        column_indices = [self._dense_columns]
        values = [np.ones(n_dense)]  # the dense columns are stored standardised
        constant = _Entries(0, np.arange(len(self._centres)), self._constant_row[None])
        for first_row, columns, unscaled in [constant, *parts]:
            scaled = unscaled / self._spreads[columns]
            rows_within, columns_within = scaled.nonzero()
            row_indices.append(first_row + rows_within)
            column_indices.append(columns[columns_within])
            values.append(scaled[rows_within, columns_within])

        places = (np.concatenate(row_indices), np.concatenate(column_indices))
        shape = (self._n_stored_columns(), len(self._centres))
        return sparse.csc_array((np.concatenate(values), places), shape)


def _numeric_part(product: VariableProduct) -> VariableProduct:
    """Return the product of a product's numeric variables alone."""
    return tuple((variable, None) for variable, contrast in product if contrast is None)


def _cells_of(product: VariableProduct) -> _Cells:
    """Return the cells of a product's factors."""
    return _Cells({factor: len(contrast) for factor, contrast in product if contrast is not None})


def _cell_means(columns: Floats, codes: Ints, n_cells: int) -> Floats:
    """Return the mean (m, cells) of each of some columns (m, n) in each cell; 0 if it is empty."""
    sums = np.array([np.bincount(codes, column, n_cells) for column in columns])
    return sums / np.maximum(np.bincount(codes, minlength=n_cells), 1)


def _order_by_numeric_column(design: Design, product: VariableProduct, columns: Ints) -> Ints:
    """Arrange a product's columns as (columns of its numeric part, columns of its factors)."""
    widths = [design.width_of((member,)) for member in product]
    factor_axes = [axis for axis, (_, contrast) in enumerate(product) if contrast is not None]
    numeric_axes = [axis for axis in range(len(product)) if axis not in factor_axes]
    # In a product the first variable changes fastest, which is Fortran's order.
    by_variable = columns.reshape(widths, order="F").transpose(numeric_axes + factor_axes)
    return by_variable.reshape(prod(widths[axis] for axis in numeric_axes), -1, order="F")
