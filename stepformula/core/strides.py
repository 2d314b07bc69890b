"""Columns that lie side by side in one array, read together.

A DataFrame hands out its columns one at a time, even where they are slices of one block. To read
them as that block takes one call in place of many, and for a block stored by rows it takes one
pass over the memory in place of one for each column.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from stepformula.core.arrays import Floats

_WORTHWHILE = 20_000  # rows, below which finding the blocks costs more than it saves


def side_by_side(columns: Sequence[Floats]) -> Iterator[tuple[int, Floats]]:
    """Runs of evenly spaced columns: each run's first position, and a view with a column a row."""
    start = 0
    while start < len(columns):
        first, stop, gap = columns[start], start + 1, 0
        while len(first) >= _WORTHWHILE and stop < len(columns) and _alike(first, columns[stop]):
            step = columns[stop].ctypes.data - columns[stop - 1].ctypes.data
            if gap not in (0, step) or not step:
                break
            stop, gap = stop + 1, step
        shape = stop - start, len(first)
        yield start, as_strided(first, shape, (gap, *first.strides)) if gap else first[None]
        start = stop


def _alike(first: Floats, other: Floats) -> bool:
    layouts = [(column.dtype, column.shape, column.strides) for column in (first, other)]
    return first.base is not None and first.base is other.base and layouts[0] == layouts[1]


def column_sums(columns: Sequence[Floats]) -> list[float]:
    """Each column's sum in double precision, which is finite unless one of its values is not."""
    runs = (run for _, run in side_by_side(columns))
    sums = (np.einsum("ij->i", run, dtype=float, casting="unsafe").tolist() for run in runs)
    return [total for run in sums for total in run]
