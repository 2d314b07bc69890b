"""Which variables each dropped row lacks, and so how many rows a smaller model could use.

A search drops a row if any candidate is missing in it. Once the terms are chosen, some of those
rows have all that the model needs, and `result.refit(data)` uses them.

A row's *pattern* is an integer whose bit v is set if variable v is missing there. The dropped rows
are counted by pattern, which takes little room, and can be added up over chunks of the data.
"""

from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools

# The number of dropped rows with each pattern, or None if the patterns are too many to keep.
PatternCounts: TypeAlias = dict[int, int] | None

_MAX_PATTERNS = 5000
_BITS_AT_ONCE = 32  # these fit in a 64-bit integer beside a row's code so far


def count_patterns(missing_by_variable: dict[int, Bools], dropped: Bools) -> PatternCounts:
    """Count the `dropped` rows by pattern, given the rows in which each variable is missing."""
    rows = np.flatnonzero(dropped)
    masks = list(missing_by_variable.values())

    # Give rows of the same pattern the same code, taking the variables a few at a time.
    codes = np.zeros(len(rows), np.int64)
    for start in range(0, len(masks), _BITS_AT_ONCE):
        for is_missing in masks[start : start + _BITS_AT_ONCE]:
            codes = 2 * codes + is_missing[rows]
        codes, distinct = pd.factorize(codes)
        if len(distinct) > _MAX_PATTERNS:
            return None

    _, first_positions, counts = np.unique(codes, return_index=True, return_counts=True)
    patterns = [0] * len(counts)
    for variable, is_missing in missing_by_variable.items():
        for code in np.flatnonzero(is_missing[rows[first_positions]]).tolist():
            patterns[code] |= 1 << variable
    return dict(zip(patterns, counts.tolist()))


def add_patterns(first: PatternCounts, second: PatternCounts) -> PatternCounts:
    """Return the counts of two chunks of rows together."""
    if first is None or second is None:
        return None
    total = Counter(first) + Counter(second)
    return dict(total) if len(total) <= _MAX_PATTERNS else None


def count_complete_rows(patterns: dict[int, int], variables: Iterable[int]) -> int:
    """Return how many of the counted rows have a value in each of these distinct variables."""
    needed = sum(1 << variable for variable in variables)
    return sum(count for pattern, count in patterns.items() if not pattern & needed)
