"""The evaluated rows of a table, from which columns of the design matrix are made on demand.

`Rows` holds the values of the formula's variables, and not the design matrix, which factors and
interactions can make far larger. A caller names the columns that it wants as a list of *products*,
each a tuple of pairs (variable, contrast matrix), with None as the matrix of a numeric variable.
So x:a is ((x, None), (a, contrasts of a)). The caller then gets those columns a batch of rows at a
time, or all at once, or multiplied by coefficients.

Every such matrix is transposed, with shape (n_columns, n_rows).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from math import ceil, prod
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.adjacent_columns import (
    LONG_COLUMN_ROWS,
    column_sums,
    find_column_runs,
    stack_columns,
)
from stepformula.core.arrays import Floats, Ints, split_range
from stepformula.core.least_squares.reduction import RowBatch
from stepformula.errors import InputError
from stepformula.formula.design.design import Design, VariableProduct

# The key in `Rows.extras` of each row's group, if the model gives each group a constant of its own,
# as a Cox model does for its strata. The key is stored in pickles.
CONSTANT_GROUPS = "absorbed"

# A batch should be small enough to stay in the processor's cache, and large enough for BLAS.
_CELLS_PER_BATCH = 2**19
_MIN_BATCH_ROWS = 512
_MAX_BATCH_ROWS = 5000
_MIN_STACKED_COLUMNS = 4  # fewer are copied one by one

# Two sums of one array may differ by this share of their size, if they add in different orders.
_CHECKSUM_TOLERANCE = 1e-12
_CHECKSUM_SAMPLE_ROWS = 99  # the first rows of an array, which show how large its values are


class WeightTotals(NamedTuple):
    """The two sums over the rows that a normal log-likelihood needs besides the sum of squares.

    Attributes
    ----------
    nobs
        The number of observations: the number of rows, or the sum of their frequency weights.
    log_weights
        The sum, over the observations, of the logarithm of the precision weight.
    """

    nobs: float
    log_weights: float


class _ColumnLayout(NamedTuple):
    """Where the columns of some products go in a batch, and how each is obtained.

    Attributes
    ----------
    copied
        The plain numeric variables, each with its place. An entry is one array of shape (n_rows,)
        at an integer, or a run of neighbours of shape (n_variables, n_rows) at a slice.
    stacked
        Lists of many short plain variables, each list with the place of its first.
    computed
        All other products, each with its place.
    width
        The number of columns in all.
    """

    copied: list[tuple[int | slice, Floats]]
    stacked: list[tuple[int, list[Floats]]]
    computed: list[tuple[slice, VariableProduct]]
    width: int


@dataclass
class Rows:
    """The values of a formula's variables in a table, and which of its rows are in use.

    Every array but `positions` is as long as `frame`, and may hold anything in a row that is not
    in use. So dropping rows, or taking a fold or a resample, copies no data. `len(rows)` and the
    methods concern only the rows in use.

    Attributes
    ----------
    frame
        The table's columns that the formula uses.
    values
        By the index of a variable in the formula, its values, or for a factor its levels' codes.
    positions
        The positions in the frame of the rows in use, or None if all are.
    response
        The response as the model fits it, or None for new data that has none.
    offset
        The sum of the formula's offsets, or None.
    weights
        The precision weights, or None.
    counts
        The frequency weights, or None.
    extras
        Further arrays by name, such as "trials", "strata", "clusters" or the time "stop".
    checksums
        By variable, the sum of each array that shares memory with the user's table.
        `check_unchanged` uses them to notice if the user writes to it.
    """

    frame: pd.DataFrame
    values: dict[int, Floats]
    positions: Ints | None = None
    response: Floats | None = None
    offset: Floats | None = None
    weights: Floats | None = None
    counts: Floats | None = None
    extras: dict[str, Floats] = field(default_factory=dict)
    checksums: dict[int, float] = field(default_factory=dict)

    # The rows in use

    def __len__(self) -> int:
        return len(self.frame) if self.positions is None else len(self.positions)

    def select_used(self, values: Floats) -> Floats:
        """Return the entries for the rows in use of an array that is as long as the frame."""
        return values if self.positions is None else values[self.positions]

    def used_positions(self) -> Ints:
        """Return the positions in the frame of the rows in use, as a new array."""
        return self.select_used(np.arange(len(self.frame)))

    @property
    def index(self) -> pd.Index:
        """The labels that the rows in use have in the user's table."""
        return self.select_used(self.frame.index)

    def get(self, name: str) -> Floats | None:
        """Return an array as floats for the rows in use, or None if there is no such array.

        `name` is "response", "offset", "weights", "counts" or a key of `extras`.
        """
        values = getattr(self, name) if hasattr(self, name) else self.extras.get(name)
        return None if values is None else np.asarray(self.select_used(values), dtype=float)

    def likelihood_arrays(self) -> tuple[Floats, Floats | None, Floats | None, Floats | None]:
        """Return the response, offset, weights and counts, in the order that likelihoods take."""
        return (
            np.asarray(self.get("response")),
            self.get("offset"),
            self.get("weights"),
            self.get("counts"),
        )

    def count_groups(self, name: str) -> int:
        """Return the number of distinct codes in `extras[name]`, or 0 if there is no such entry."""
        return len(np.unique(self.select_used(self.extras[name]))) if name in self.extras else 0

    def subset(self, chosen: Ints, counts: Floats | None = None) -> "Rows":
        """Return these rows with only some in use.

        `chosen` holds positions among the rows now in use, and not in the frame. `counts`, if
        given, has a new frequency weight for each chosen row.
        """
        positions = chosen if self.positions is None else self.positions[chosen]
        if counts is None:
            return replace(self, positions=positions)
        frame_counts = np.zeros(len(self.frame))
        frame_counts[positions] = counts
        return replace(self, positions=positions, counts=frame_counts)

    def split(self, max_rows: int) -> list["Rows"]:
        """Return the rows in use as consecutive parts of about equal size, none over `max_rows`."""
        if len(self) <= max_rows:
            return [self]
        n_parts = ceil(len(self) / max_rows)
        parts = split_range(len(self), ceil(len(self) / n_parts))
        if self.positions is None:
            return [self._slice_frame(part) for part in parts]
        return [replace(self, positions=self.positions[part]) for part in parts]

    def _slice_frame(self, part: slice) -> "Rows":
        """Return a range of the frame's rows as views, which are read faster than by position."""
        named = {name: getattr(self, name) for name in ("response", "offset", "weights", "counts")}
        return Rows(
            self.frame.iloc[part],
            values={variable: values[part] for variable, values in self.values.items()},
            extras={name: values[part] for name, values in self.extras.items()},
            **{name: values[part] for name, values in named.items() if values is not None},
        )

    def check_unchanged(self, design: Design, variables: Iterable[int] | None = None) -> None:
        """Raise an error if the user has written to an array that these rows share.

        A large table is not copied, since pandas copies it if it is edited. But pandas cannot see
        a write to the numpy array from which the table was made. If `variables` are given, only
        theirs are checked.
        """
        checksums = self.checksums
        if variables is not None:
            checksums = {each: checksums[each] for each in variables if each in checksums}
        arrays = [self.values[variable] for variable in checksums]
        for (variable, expected), actual, array in zip(
            checksums.items(), column_sums(arrays), arrays
        ):
            if actual == expected:
                continue
            typical_size = np.abs(array[:_CHECKSUM_SAMPLE_ROWS] * 1.0).max()
            tolerance = _CHECKSUM_TOLERANCE * (abs(expected) + len(array) ** 0.5 * typical_size)
            if np.isfinite(expected) and not abs(actual - expected) <= tolerance:
                raise InputError(
                    f"The array behind {design.formula.variables[variable].label!r} has been "
                    "written to since the search, so the rows are lost. Run it again, and pass "
                    "data.copy() if the array is going to be reused."
                )

    # The weights

    @cached_property
    def combined_weights(self) -> Floats | None:
        """The precision weights times the frequency weights, or None if there are neither."""
        weights = self.get("weights")
        counts = self.get("counts")
        if weights is None:
            return counts
        if counts is None:
            return weights
        return weights * counts

    def level_weights(self, variable: int, n_levels: int) -> Floats:
        """Return the total of the combined weights at each of a factor's levels."""
        cache = self._level_weights_by_variable
        if variable not in cache:
            codes = self.select_used(self.values[variable])
            cache[variable] = np.bincount(codes, self.combined_weights, minlength=n_levels)
        return cache[variable]

    @cached_property
    def _level_weights_by_variable(self) -> dict[int, Floats]:
        """The cache of `level_weights`. It is no field, so that a subset starts without it."""
        return {}

    def weight_totals(self) -> WeightTotals:
        """Return the number of observations, and the sum of their log precision weights."""
        weights = self.get("weights")
        counts = self.get("counts")
        nobs = float(len(self) if counts is None else counts.sum())
        if weights is None:
            return WeightTotals(nobs, 0.0)
        log_weights = np.log(weights) if counts is None else np.log(weights) * counts
        return WeightTotals(nobs, float(log_weights.sum()))

    # The columns of the design matrix

    def batches(
        self,
        design: Design,
        products: Sequence[VariableProduct],
        size: int,
        response: bool = True,
        row_range: range | None = None,
        origin: Floats | None = None,
    ) -> Iterator[RowBatch]:
        """Yield columns of the design matrix, a batch of rows at a time.

        All batches are written to one buffer. The caller may overwrite a batch, and must copy
        whatever it needs after asking for the next.

        Parameters
        ----------
        design
            Gives the number of columns of each variable.
        products
            The columns to make. The empty product is the constant.
        size
            The number of rows in each batch but the last. See `batch_size`.
        response
            Whether to append the response, less the offset, as a last column.
        row_range
            The part of the rows in use to go through. The default is all of them.
        origin : shape (n_columns,), optional
            A value to subtract from each column. With it, the batches may be in either C or
            Fortran order, whichever is quicker to fill.

        Yields
        ------
        columns : shape (n_columns, rows in the batch)
            The columns, not multiplied by any weight.
        weights : shape (rows in the batch,) or None
            The combined weights of those rows.
        """
        layout = self._lay_out(design, products, min(size, len(self)))
        n_columns = layout.width + 1 if response else layout.width
        weights = self.combined_weights
        if row_range is None:
            row_range = range(len(self))

        buffer = np.empty(n_columns * min(size, len(row_range)))
        order = "C" if origin is None else _quickest_order(layout, n_columns)
        for start in row_range[::size]:
            stop = min(start + size, row_range.stop)
            n_rows = stop - start
            columns = buffer[: n_columns * n_rows].reshape((n_columns, n_rows), order=order)
            batch = slice(start, stop)
            frame_rows = batch if self.positions is None else self.positions[batch]

            self._fill_predictors(columns, layout, frame_rows, origin)
            if response:
                self._fill_response(columns, frame_rows, origin)
            yield columns, None if weights is None else weights[batch]

    def _lay_out(
        self, design: Design, products: Sequence[VariableProduct], batch_rows: int
    ) -> _ColumnLayout:
        """Give each product its place in a batch, and find those that can simply be copied."""
        # Stacking copies the frame's whole columns, so a batch should be much of a short frame.
        may_stack = len(self.frame) < min(3 * batch_rows, LONG_COLUMN_ROWS)
        copied: list[tuple[int | slice, Floats]] = []
        stacked = []
        computed = []
        end = 0
        widths = design.widths

        def is_plain(product: VariableProduct) -> bool:
            """Return whether a product is ((variable, None),), for a variable of one column."""
            return len(product) == 1 and product[0][1] is None and widths[product[0][0]] == 1

        for are_plain, group in groupby(products, is_plain):
            if not are_plain:
                for product in group:
                    width = design.width_of(product)
                    if width:
                        computed.append((slice(end, end + width), product))
                    end += width
                continue

            arrays = [self.values[product[0][0]] for product in group]
            if may_stack and len(arrays) >= _MIN_STACKED_COLUMNS:
                stacked.append((end, arrays))
            else:
                # Neighbours in the table's memory are copied together, if all rows are in use.
                runs = find_column_runs(arrays) if self.positions is None else enumerate(arrays)
                copied += [(_place_of_run(end + first, run), run) for first, run in runs]
            end += len(arrays)
        return _ColumnLayout(copied, stacked, computed, end)

    def _fill_predictors(
        self,
        columns: Floats,
        layout: _ColumnLayout,
        frame_rows: slice | Ints,
        origin: Floats | None,
    ) -> None:
        """Write the products' values in some rows of the frame to `columns`, less any origin."""
        for place, run in layout.copied:
            values = run[frame_rows] if run.ndim == 1 else run[:, frame_rows]
            if origin is None:
                columns[place] = values
            else:  # copy and subtract in one pass over the memory
                np.subtract(values, origin[place, None], out=columns[place], dtype=float)

        for start, arrays in layout.stacked:
            for first, stack in stack_columns(arrays):
                place = slice(start + first, start + first + len(stack))
                columns[place] = stack[:, frame_rows]
                if origin is not None:
                    columns[place] -= origin[place, None]

        for place, product in layout.computed:
            columns[place] = self._evaluate_product(product, frame_rows)
            if origin is not None:
                columns[place] -= origin[place, None]

    def _fill_response(
        self, columns: Floats, frame_rows: slice | Ints, origin: Floats | None
    ) -> None:
        """Write the response, less any offset and origin, to the last of `columns`."""
        assert self.response is not None
        columns[-1] = self.response[frame_rows]
        if self.offset is not None:
            columns[-1] -= self.offset[frame_rows]
        if origin is not None:
            columns[-1] -= origin[-1]

    def _evaluate_product(self, product: VariableProduct, frame_rows: slice | Ints) -> Floats:
        """Return a product's columns in some rows of the frame, with shape (width, n_rows).

        They are all products of one column from each variable, with the first variable's columns
        changing fastest. The constant is returned with shape (1, 1), to be broadcast.
        """
        result = np.ones((1, 1))
        for position, (variable, contrast) in enumerate(product):
            values = self.values[variable][frame_rows]
            columns = np.atleast_2d(values.T) if contrast is None else contrast[values].T
            columns = columns.astype(float, copy=False)
            if position == 0:
                result = columns
            else:
                result = (columns[:, None] * result).reshape(-1, len(values))
        return result

    def matrix(
        self, design: Design, products: Sequence[VariableProduct], response: bool = False
    ) -> Floats:
        """Return the products' columns in all rows in use, with shape (n_columns, n_rows).

        With `response`, the response less the offset is a last column.
        """
        if not len(self):
            return np.empty((sum(map(design.width_of, products)) + response, 0))
        columns, _ = next(self.batches(design, products, len(self), response))
        return columns

    def standardised_matrix(
        self,
        design: Design,
        products: Sequence[VariableProduct],
        scaling: tuple[Floats, Floats],
        response: bool = False,
    ) -> Floats:
        """Return `matrix` less each column's centre and over its spread, which `scaling` gives."""
        centres, spreads = scaling
        matrix = self.matrix(design, products, response)
        matrix -= centres[:, None]
        matrix /= spreads[:, None]
        return matrix

    def linear_combination(
        self, design: Design, products: Sequence[VariableProduct], coefficients: Floats
    ) -> Floats:
        """Return X b for the products' columns X, without forming all of X.

        Parameters
        ----------
        design, products
            The columns, as for `batches`.
        coefficients : shape (..., n_columns)
            One vector b, or several along the leading axes.

        Returns
        -------
        ndarray of shape (..., n_rows)
            The linear predictor in each row in use, without the offset.
        """
        *leading_shape, n_columns = coefficients.shape
        n_vectors = prod(leading_shape)
        vectors = coefficients.reshape(n_vectors, n_columns)
        predictor = np.zeros((n_vectors, len(self)))

        # A factor on its own adds one value for each level, so its columns need not be formed.
        other_products = []
        other_columns: list[int] = []
        end = 0
        for product in products:
            start = end
            end += design.width_of(product)
            is_main_effect = len(product) == 1
            contrast = product[0][1] if is_main_effect else None
            if contrast is not None:  # the product is ((factor, contrast),)
                ((variable, _),) = product
                level_effects = vectors[:, start:end] @ contrast.T
                predictor += level_effects[:, self.select_used(self.values[variable])]
            else:
                other_products.append(product)
                other_columns += range(start, end)

        vectors = vectors[:, other_columns]
        size = batch_size(len(other_columns))
        batches = self.batches(design, other_products, size, response=False)
        for batch, (columns, _) in enumerate(batches):
            predictor[:, batch * size : (batch + 1) * size] += vectors @ columns
        return predictor.reshape(*leading_shape, len(self))


def batch_size(n_columns: int) -> int:
    """Return a good number of rows for a batch of this many columns and the response."""
    return min(max(_CELLS_PER_BATCH // (n_columns + 1), _MIN_BATCH_ROWS), _MAX_BATCH_ROWS)


def _place_of_run(start: int, run: Floats) -> int | slice:
    """Return the index in a batch of one array, or of a run of arrays, that begins at `start`."""
    return start if run.ndim == 1 else slice(start, start + len(run))


def _quickest_order(layout: _ColumnLayout, n_columns: int) -> Literal["C", "F"]:
    """Return the memory order in which a batch is quickest to fill.

    That is "F" if most columns come from one array that the user stored by rows, which can then be
    copied without being transposed.
    """
    for _, run in layout.copied:
        has_most_columns = run.ndim == 2 and 2 * len(run) > n_columns
        if has_most_columns and run.strides[0] < run.strides[1]:
            return "F"
    return "C"
