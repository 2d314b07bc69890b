"""Columns that lie side by side in one array, read together.

A DataFrame hands out its columns one at a time, even where they are slices of one block. To read
them as that block takes one call in place of many, and for a block stored by rows it takes one
pass over the memory in place of one for each column. Short columns are simply copied into such
blocks.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from stepformula.core.arrays import CACHED_NUMBERS, Floats

LONG_COLUMN_ROWS = 20_000  # below this, finding the blocks costs more than it saves


def find_column_runs(columns: Sequence[Floats]) -> Iterator[tuple[int, Floats]]:
    """Find the runs of columns that are evenly spaced in one array.

    Yields
    ------
    start : int
        The position in `columns` of the run's first column.
    view : ndarray (columns in the run, n)
        The run, without a copy. A column that has no such neighbour is a run of one.
    """
    start = 0
    while start < len(columns):
        first = columns[start]
        stop = start + 1
        spacing = 0  # bytes from one column of the run to the next; 0 until it has two
        while (
            len(first) >= LONG_COLUMN_ROWS
            and stop < len(columns)
            and _same_layout(first, columns[stop])
        ):
            step = columns[stop].ctypes.data - columns[stop - 1].ctypes.data
            if spacing not in (0, step) or not step:
                break
            stop += 1
            spacing = step
        shape = stop - start, len(first)
        yield start, as_strided(first, shape, (spacing, *first.strides)) if spacing else first[None]
        start = stop


def _same_layout(first: Floats, other: Floats) -> bool:
    """Return whether two columns are views of one array, with one type, shape and stride."""
    layouts = [(column.dtype, column.shape, column.strides) for column in (first, other)]
    return first.base is not None and first.base is other.base and layouts[0] == layouts[1]


def column_sums(columns: Sequence[Floats]) -> list[float]:
    """Return each column's sum in double precision, as a quick test that its values are finite."""
    is_short = len(columns) > 0 and len(columns[0]) < LONG_COLUMN_ROWS
    runs = stack_columns(columns) if is_short else find_column_runs(columns)
    sums = (np.einsum("ij->i", run, dtype=float, casting="unsafe").tolist() for _, run in runs)
    return [total for run in sums for total in run]


def stack_columns(columns: Sequence[Floats]) -> Iterator[tuple[int, Floats]]:
    """Yield runs as `find_column_runs` does, but as copies, of short columns that lie anywhere."""
    size = CACHED_NUMBERS // max(len(columns[0]), 1)
    for start in range(0, len(columns), size):
        run = columns[start : start + size]
        yield start, np.concatenate(run, dtype=float).reshape(len(run), len(run[0]))
