"""A DataFrame's columns by the names that a formula uses for them.

pandas allows any hashable label, such as the integer 3. A formula is text, so it refers to a
column by the text of its label.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import InputError, quote_items


def column_labels(labels: Iterable[Hashable], argument: str = "data") -> dict[str, Hashable]:
    """Return a table's labels by their text, and refuse two with the same text.

    `argument` is the table's name in the error message.
    """
    labels = labels.tolist() if isinstance(labels, pd.Index) else list(labels)
    label_of_name = {str(label): label for label in labels}
    if len(label_of_name) < len(labels):
        duplicates = [name for name, count in Counter(map(str, labels)).items() if count > 1]
        raise InputError(
            f"{argument}: there are duplicate columns named {quote_items(duplicates)}. "
            "Rename or drop all but one."
        )
    return label_of_name


class TableColumns(Mapping[str, pd.Series]):
    """A frame's columns by name. A Series is slow to make, so each is made on first use."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._positions = {str(label): j for j, label in enumerate(frame.columns.tolist())}
        # pandas' private method gives an array without making a Series. If a version lacks it,
        # `numeric_view` always returns None.
        self._get_array = getattr(frame, "_get_column_array", lambda position: None)
        self._series: dict[str, pd.Series] = {}

    def numeric_view(self, name: str) -> Any:
        """Return a read-only view of a column of numpy floats or integers, and else None."""
        array = self._get_array(self._positions[name])
        if type(array) is not np.ndarray or array.dtype.kind not in "fiu":
            return None
        view = array.view()
        view.setflags(write=False)
        return view

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._series:
            self._series[name] = self._frame.iloc[:, self._positions[name]]
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)
