"""Building a design matrix that keeps its factors as codes, from the rows of a table.

A `SparseDesign` is X = U T, where U has dense columns and sets of indicators, and the small matrix
T recodes them into the design's standardised columns. A `SparseLayout` decides what goes into U,
and works out T. It takes the design's columns one *product* of variables at a time:

- Numeric variables alone, as in x or x:z, are dense columns of U.
- Factors alone, as in a or a:b, need the indicators of their *cells*, the combinations of their
  levels. T has their contrasts. Small factors share a set of indicators, which is that of all their
  combinations, so that there are fewer sets to go through.
- In x:a, x is split into a *base* for each cell of a, and its excess over that base. The first part
  needs only the indicators of a, and the second needs those indicators times the excess. The base
  is the number nearest to 0 within the cell's range of x. So the excess of a year is small, and yet
  the two parts never have opposite signs, which would cost digits under uneven weights.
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

_MIN_SLOPES = 9  # x:a is stored as dense columns if a has fewer contrasts than this
_MAX_SHARED_CELLS = 128  # in a set of indicators that several terms share
_MAX_CELLS_PER_COLUMN = 8  # of a larger set, whose cross-tables should not dwarf X'WX
_ROWS_PER_TABLE_CELL = 8  # the fewest for which the cross-table of two shared sets is worthwhile
# A column whose centre is more than this many spreads is nearly constant. To centre it only after
# its cross-products are summed would lose digits.
_MAX_CENTRE = 3.0
_RANGE_BATCH_ROWS = 2**16  # rows held in memory at once while the range in each cell is found


def suits_sparse_design(design: Design, products: Sequence[VariableProduct], n_rows: int) -> bool:
    """Return whether these columns on so many rows are better kept as codes than as dummies."""
    if not design.codings:
        return False
    n_columns = sum(design.width_of(product) for product in products if is_stored_as_codes(product))
    return n_columns >= MIN_SPARSE_COLUMNS and n_columns * n_rows >= MIN_SPARSE_NUMBERS


def count_stored_columns(design: Design, products: Sequence[VariableProduct]) -> int:
    """Return about how many numbers a row of these columns takes in a sparse design."""
    numeric_parts = (_numeric_part(each) if is_stored_as_codes(each) else each for each in products)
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


def is_stored_as_codes(product: VariableProduct) -> bool:
    """Return whether a product's columns are stored as codes in a sparse design."""
    contrasts = [contrast for _, contrast in product if contrast is not None]
    if not contrasts:
        return False
    n_cells = prod(len(contrast) for contrast in contrasts)
    width = prod(contrast.shape[1] for contrast in contrasts)
    # A contrast that the user gave as a matrix may have far fewer columns than levels.
    if n_cells > max(_MAX_SHARED_CELLS, _MAX_CELLS_PER_COLUMN * width):
        return False
    has_numeric = len(contrasts) < len(product)
    return width >= (_MIN_SLOPES if has_numeric else 1)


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
    bases: Floats  # (m, cells): what is subtracted from each numeric column in each cell
    scales: Floats  # (m,): what each excess is then divided by, so that its square is in range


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
        All the rows on which the design will be built, whether at once or in parts.
    scaling
        Each column's centre and spread.
    with_response
        Whether the response, less the offset, is a last column. `scaling` then covers it too.
    """

    def __init__(
        self,
        design: Design,
        rows: Rows,
        products: Sequence[VariableProduct],
        scaling: tuple[Floats, Floats],
        with_response: bool = False,
    ) -> None:
        self._design = design
        self._with_response = with_response
        self._centres, self._spreads = scaling
        self._shared: list[_Cells] = []
        self._slopes: list[_Slopes] = []

        ends = np.cumsum([0, *map(design.width_of, products)])
        placed = [(product, np.arange(*span)) for product, *span in zip(products, ends, ends[1:])]
        dense = [
            (product, columns) for product, columns in placed if not is_stored_as_codes(product)
        ]
        self._dense_products = [product for product, _ in dense]
        response_column = np.arange(ends[-1], len(self._centres))  # empty without the response
        self._dense_columns = np.concatenate([*(columns for _, columns in dense), response_column])

        # All cells must be known before any is numbered, since a later factor may join a set.
        max_cells = min(isqrt(len(rows) // _ROWS_PER_TABLE_CELL), _MAX_SHARED_CELLS)
        coded = [(product, columns) for product, columns in placed if is_stored_as_codes(product)]
        set_indices = [self._find_shared_set(_cells_of(product), max_cells) for product, _ in coded]

        entries = []
        self._constant_row = np.zeros(len(self._centres))  # of T
        for (product, columns), set_index in zip(coded, set_indices):
            entries += self._recode_product(rows, product, columns, set_index)
        self._recoding = self._assemble_recoding(entries)

    def build(self, rows: Rows) -> SparseDesign:
        """Return the design matrix of the rows in use."""
        scaling = (self._centres[self._dense_columns], self._spreads[self._dense_columns])
        dense = rows.standardised_matrix(
            self._design, self._dense_products, scaling, self._with_response
        )

        sets = [Indicators(cells.codes(rows), len(cells)) for cells in self._shared]
        for cells, numeric, bases, scales in self._slopes:
            codes = cells.codes(rows)
            excesses = rows.matrix(self._design, [numeric])
            excesses -= bases[:, codes]
            excesses /= scales[:, None]
            sets += [Indicators(codes, len(cells), excess) for excess in excesses]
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
        self, rows: Rows, product: VariableProduct, columns: Ints, set_index: int
    ) -> list[_Entries]:
        """Return the parts of T for a product whose factors are in the shared set `set_index`."""
        cells = _cells_of(product)
        contrasts = kronecker_product([each for _, each in product if each is not None])
        numeric = _numeric_part(product)
        columns_by_numeric = _order_by_numeric_column(self._design, product, columns)

        entries = []
        bases = np.ones((1, len(cells)))
        if numeric:
            slopes = _measure_slopes(self._design, rows, cells, numeric)
            bases = slopes.bases
            for position, own_columns in enumerate(columns_by_numeric):
                first_row = self._n_stored_columns() + position * len(cells)
                entries.append(
                    _Entries(first_row, own_columns, contrasts * slopes.scales[position])
                )
            self._slopes.append(slopes)

        first_row = len(self._dense_columns) + sum(map(len, self._shared[:set_index]))
        containing_cell = self._shared[set_index].locate_in(cells)
        for own_columns, own_bases in zip(columns_by_numeric, bases):
            centres = self._centres[own_columns]
            is_centred_by_cell = np.abs(centres) > _MAX_CENTRE * self._spreads[own_columns]
            values = contrasts * own_bases[:, None] - centres * is_centred_by_cell
            self._constant_row[own_columns] = -centres * ~is_centred_by_cell
            entries.append(_Entries(first_row, own_columns, values[containing_cell]))
        return entries

    def _n_stored_columns(self) -> int:
        """Return the number of columns that U has so far."""
        n_slopes = sum(slopes.bases.size for slopes in self._slopes)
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


def _measure_slopes(design: Design, rows: Rows, cells: _Cells, numeric: VariableProduct) -> _Slopes:
    """Find the bases and the scales of some numeric columns, from their ranges in each cell."""
    shape = (design.width_of(numeric), len(cells))
    lowest = np.full(shape, np.inf)
    highest = np.full(shape, -np.inf)
    for batch in rows.split(_RANGE_BATCH_ROWS):
        codes = cells.codes(batch).astype(np.intp)
        for column, low, high in zip(batch.matrix(design, [numeric]), lowest, highest):
            np.minimum.at(low, codes, column)
            np.maximum.at(high, codes, column)

    is_empty = lowest > highest
    lowest[is_empty] = highest[is_empty] = 0.0
    bases = np.clip(0.0, lowest, highest)
    scales = np.maximum(highest - bases, bases - lowest).max(axis=1)
    return _Slopes(cells, numeric, bases, np.where(scales > 0, scales, 1.0))


def _order_by_numeric_column(design: Design, product: VariableProduct, columns: Ints) -> Ints:
    """Arrange a product's columns as (columns of its numeric part, columns of its factors)."""
    widths = [design.width_of((member,)) for member in product]
    factor_axes = [axis for axis, (_, contrast) in enumerate(product) if contrast is not None]
    numeric_axes = [axis for axis in range(len(product)) if axis not in factor_axes]
    # In a product the first variable changes fastest, which is Fortran's order.
    by_variable = columns.reshape(widths, order="F").transpose(numeric_axes + factor_axes)
    return by_variable.reshape(prod(widths[axis] for axis in numeric_axes), -1, order="F")
