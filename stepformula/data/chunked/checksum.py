"""Checking that every pass over chunked data sees the same rows.

A source that draws a random sample, or a file that is being written, gives other rows each time
it is read. What one pass learned would then not apply to the next. So a pass counts its rows and
adds up their hashes. A sum depends neither on the order of the rows nor on the size of the chunks,
both of which may differ between passes.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stepformula.data.chunked.source import ChunkSource, PassResult
from stepformula.errors import InputError

# This is odd, so that multiplying by it modulo 2**64 maps different hashes to different hashes.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def compute_checksum(columns: dict[str, pd.Series], n_rows: int) -> int:
    """Return the sum, modulo 2**64, of the hashes of a chunk's rows."""
    row_hashes = np.zeros(n_rows, np.uint64)
    for name in sorted(columns):
        row_hashes ^= _encode_as_bits(columns[name])
        # Mix the bits before the next column, so that it matters which column a value is in.
        row_hashes ^= row_hashes >> np.uint64(32)
        row_hashes *= _HASH_MULTIPLIER
    return int(pd.util.hash_array(row_hashes).sum())


def _encode_as_bits(series: pd.Series) -> NDArray[np.uint64]:
    """Return 64 bits for each value: those of a number as a float, or else a hash of its text.

    Every missing value gets the bits of `np.nan`, whatever the type of its column.
    """
    if pd.api.types.is_numeric_dtype(series) and series.dtype.kind != "c":
        numbers = series.to_numpy(dtype=float, na_value=np.nan)
        is_missing = np.isnan(numbers)
        if is_missing.any():  # many patterns of bits are NaN
            numbers = np.where(is_missing, np.nan, numbers)
        return numbers.view(np.uint64)

    try:
        codes, distinct_values = pd.factorize(series)
    except (TypeError, NotImplementedError):  # a column of lists, which an expression may index
        codes, distinct_values = pd.factorize(series.map(str))
    texts = np.array([*map(str, distinct_values.tolist())], dtype=object)
    missing_bits = np.array(np.nan).view(np.uint64)
    # A missing value has the code -1, which picks the bits that are appended.
    return np.append(pd.util.hash_array(texts), missing_bits)[codes]


def add_checksums(first: int, second: int) -> int:
    """Return the checksum of two sets of rows together."""
    return (first + second) % 2**64


def check_same_rows(
    earlier: PassResult, later: PassResult, source: ChunkSource, reason: str
) -> None:
    """Raise an error if two passes differ in their number of rows or in their checksum.

    `reason` says why the data was read again.
    """
    n_before = earlier.row_counts.rows
    n_after = later.row_counts.rows
    if n_before == n_after and earlier.checksum == later.checksum:
        return
    change = "other values" if n_before == n_after else f"{n_after:,} rows, not {n_before:,}"
    raise InputError(
        f"data: it was read again, as {reason}, and then gave {change}. {source.same_rows_advice}"
    )
