"""Making a small DataFrame quickly.

pandas' constructor examines each column and stores it apart, which for a search's history takes
longer than the search of a small table. From pandas 3 the arrays can be handed over ready.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:
    create_dataframe_from_blocks = None


def build_frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return `pd.DataFrame(columns)`, for columns that are numeric arrays or lists of text."""
    headings = pd.Index(list(columns))
    if create_dataframe_from_blocks is None or headings.dtype == object:  # as before pandas 3
        return pd.DataFrame(columns, copy=False)

    values = list(columns.values())
    blocks = []  # each is some columns of one type, with their positions
    positions_by_type = defaultdict(list)
    for position, column in enumerate(values):
        if isinstance(column, list):
            blocks.append((pd.array(column, dtype=headings.dtype), np.array([position])))
        else:
            positions_by_type[column.dtype].append(position)
    for positions in positions_by_type.values():
        blocks.append((np.array([values[position] for position in positions]), np.array(positions)))
    return create_dataframe_from_blocks(blocks, pd.RangeIndex(len(values[0])), headings)
