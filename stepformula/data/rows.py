"""The rows of a fit, from which any columns of the design are made a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from math import prod

import numpy as np
import pandas as pd

from stepformula.core.adjacent_columns import column_sums, find_column_runs
from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import RowBatch
from stepformula.errors import InputError
from stepformula.formula.design.design import Design, VariableProduct


@dataclass
class Rows:
    """Every array is as long as the frame; `positions` picks the rows in use, if not all."""

    frame: pd.DataFrame
    values: dict[int, Floats]  # by variable: numbers, or a factor's codes
    positions: Ints | None = None
    response: Floats | None = None
    offset: Floats | None = None
    weights: Floats | None = None
    counts: Floats | None = None
    extras: dict[str, Floats] = field(default_factory=dict)  # that a kind of model asked for
    checksums: dict[int, float] = field(default_factory=dict)  # of arrays shared with the user

    def __len__(self) -> int:
        return len(self.frame) if self.positions is None else len(self.positions)

    def used(self, values: Floats) -> Floats:
        return values if self.positions is None else values[self.positions]

    def get(self, name: str) -> Floats | None:
        """The response, offset, weights, counts or an extra, as floats for the rows in use."""
        values = getattr(self, name) if hasattr(self, name) else self.extras.get(name)
        return None if values is None else np.asarray(self.used(values), dtype=float)

    def observations(self) -> tuple[Floats, Floats | None, Floats | None, Floats | None]:
        """The response, offset, weights and counts of the rows in use, as likelihoods take them."""
        return (
            np.asarray(self.get("response")),
            self.get("offset"),
            self.get("weights"),
            self.get("counts"),
        )

    def count_of(self, name: str) -> int:
        """How many different codes an extra has in the rows in use; 0 if there is no such extra."""
        return len(np.unique(self.used(self.extras[name]))) if name in self.extras else 0

    @property
    def index(self) -> pd.Index:
        return self.used(self.frame.index)

    @cached_property
    def combined_weights(self) -> Floats | None:
        weights, counts = self.get("weights"), self.get("counts")
        if weights is None or counts is None:
            return counts if weights is None else weights
        return weights * counts

    @cached_property
    def _level_weights(self) -> dict[int, Floats]:
        return {}

    def level_weights(self, variable: int, levels: int) -> Floats:
        """The total weight of the rows in use at each of a factor's levels."""
        if variable not in self._level_weights:
            codes = self.used(self.values[variable])
            self._level_weights[variable] = np.bincount(codes, self.combined_weights, levels)
        return self._level_weights[variable]

    def totals(self) -> tuple[float, float]:
        """The number of observations, and the sum of their precision weights' logarithms."""
        weights, counts = self.get("weights"), self.get("counts")
        nobs = float(len(self) if counts is None else counts.sum())
        if weights is None:
            return nobs, 0.0
        return nobs, float((np.log(weights) * (1 if counts is None else counts)).sum())

    def subset(self, chosen: Ints, counts: Floats | None = None) -> "Rows":
        """Some of the rows in use, optionally with new frequencies."""
        positions = chosen if self.positions is None else self.positions[chosen]
        if counts is None:
            return replace(self, positions=positions)
        spread = np.zeros(len(self.frame))
        spread[positions] = counts
        return replace(self, positions=positions, counts=spread)

    def verify(self, design: Design) -> None:
        """Notice writes to the user's own array, which copy-on-write cannot see."""
        arrays = [self.values[variable] for variable in self.checksums]
        for (variable, expected), found, array in zip(
            self.checksums.items(), column_sums(arrays), arrays
        ):
            # The order of summation may differ, and rounds in proportion to the values' size.
            rounding = 1e-12 * (abs(expected) + len(array) ** 0.5 * np.abs(array[:99] * 1.0).max())
            if np.isfinite(expected) and not abs(found - expected) <= rounding:
                raise InputError(
                    f"The array behind {design.formula.variables[variable].label!r} has been "
                    "written to since the search, so the rows are lost. Run it again, and pass "
                    "data.copy() if the array is going to be reused."
                )

    def batches(
        self,
        design: Design,
        pieces: Sequence[VariableProduct],
        size: int,
        response: bool = True,
        within: range | None = None,
        origin: Floats | None = None,
    ) -> Iterator[RowBatch]:
        """The pieces' columns, then the response less the offset. One buffer serves them all.

        `within` picks a stretch of the rows in use, and `origin` is subtracted from every row.
        """
        widths = [design.width_of(piece) for piece in pieces]
        height, weights = sum(widths) + response, self.combined_weights
        within = range(len(self)) if within is None else within
        copied, made, end = [], [], 0
        for plain, group in groupby(zip(pieces, widths), lambda pair: _is_plain(*pair)):
            if plain:
                arrays = [self.values[piece[0][0]] for piece, _ in group]
                runs = find_column_runs(arrays) if self.positions is None else enumerate(arrays)
                copied += [(_place(end + at, run), run) for at, run in runs]
                end += len(arrays)
            for piece, width in () if plain else group:
                made += [(slice(end, end + width), piece)] * bool(width)
                end += width
        buffer = np.empty(height * min(size, len(within)))
        # A block that is stored by rows is copied as it lies, for a taker that minds no layout.
        by_rows = origin is not None and any(
            2 * len(run) > height and run.strides[0] < run.strides[1]
            for _, run in copied
            if run.ndim == 2
        )
        for start in within[::size]:
            span = slice(start, min(start + size, within.stop))
            rows = span if self.positions is None else self.positions[span]
            length = span.stop - start
            columns = buffer[: height * length].reshape(
                (height, length), order="F" if by_rows else "C"
            )
            for at, values in copied:
                taken = values[rows] if values.ndim == 1 else values[:, rows]
                if origin is None:
                    columns[at] = taken
                else:  # in the same pass over the memory
                    np.subtract(taken, origin[at, None], out=columns[at], dtype=float)
            for place, piece in made:
                columns[place] = self._product(piece, rows)
            if response:
                assert self.response is not None
                columns[-1] = self.response[rows]
                if self.offset is not None:
                    columns[-1] -= self.offset[rows]
            if origin is not None:
                for place in [*(place for place, _ in made), *[slice(-1, None)] * response]:
                    columns[place] -= origin[place, None]
            yield columns, None if weights is None else weights[span]

    def _product(self, piece: VariableProduct, rows: slice | Ints) -> Floats:
        result = np.ones((1, 1))
        for position, (variable, matrix) in enumerate(piece):
            values = self.values[variable][rows]
            part = np.atleast_2d(values.T) if matrix is None else matrix[values].T
            part = part.astype(float, copy=False)
            result = (part[:, None] * result).reshape(-1, len(values)) if position else part
        return result

    def matrix(self, design: Design, pieces: Sequence[VariableProduct]) -> Floats:
        """All rows of the pieces' columns, with one column a row."""
        for columns, _ in self.batches(design, pieces, max(len(self), 1), response=False):
            return columns
        return np.empty((sum(map(design.width_of, pieces)), 0))

    def combination(
        self, design: Design, pieces: Sequence[VariableProduct], coefficients: Floats
    ) -> Floats:
        """The pieces' columns times coefficients, which may be stacked, a batch at a time."""
        *stack, width = coefficients.shape
        flat, total = coefficients.reshape(prod(stack), width), np.zeros((prod(stack), len(self)))
        formed, end = [], 0
        places: list[int] = []
        for piece in pieces:
            start, end = end, end + design.width_of(piece)
            if len(piece) == 1 and (matrix := piece[0][1]) is not None:  # a value for each level
                total += (flat[:, start:end] @ matrix.T)[:, self.used(self.values[piece[0][0]])]
            else:
                formed.append(piece)
                places += range(start, end)
        flat, size = flat[:, places], batch_size(len(places))
        for at, (columns, _) in enumerate(self.batches(design, formed, size, response=False)):
            total[:, at * size : (at + 1) * size] += flat @ columns
        return total.reshape(*stack, len(self))


def _is_plain(piece: VariableProduct, width: int) -> bool:
    """Whether a piece is one numeric column as it stands."""
    return len(piece) == width == 1 and piece[0][1] is None


def _place(start: int, run: Floats) -> int | slice:
    return start if run.ndim == 1 else slice(start, start + len(run))


def batch_size(columns: int) -> int:
    """Rows enough to keep BLAS busy, and few enough to stay in the cache."""
    return min(max(2**19 // (columns + 1), 512), 5000)
