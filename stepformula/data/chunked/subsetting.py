"""The rows of a chunk that `subset=` selects."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools
from stepformula.data.memory.intake import select_columns
from stepformula.errors import InputError
from stepformula.formula.evaluate.subset_option import condition_columns, select_rows
from stepformula.formula.values.table_columns import column_labels
from stepformula.formula.variables import Variable


def read_condition(text: str, columns: Iterable[str], scope: Mapping[str, Any]) -> Variable:
    """The condition with its columns, and with only as much of the scope as workers will need."""
    used = tuple(condition_columns(text, column_labels(columns), scope))
    words = set(re.findall(r"[^\W\d]\w*", text)).difference(used)
    names = {word: scope[word] for word in words if word in scope}
    source = re.sub(r"\bas\.(numeric|integer)\(", "_r_.as_numeric(", text)  # it sees the order too
    return Variable(text, text, used, source, names)


def selected_rows(condition: Variable, chunk: pd.DataFrame) -> Bools:
    """Which rows meet the condition. It is refused if it looks beyond each row."""
    chunk = select_columns(chunk, condition.columns)
    selected = select_rows(condition.label, chunk, condition.names)
    # A mean, rank or lag changes its answer for some row that is taken twice with no others.
    incomplete = chunk.isna().to_numpy().any(axis=1)
    for kind in (selected & ~incomplete, ~selected & ~incomplete, selected & incomplete):
        places = np.flatnonzero(kind)
        for row in {*places[:1], *places[-1:]}:
            twice = chunk.iloc[[row, row]].reset_index(drop=True)
            if not _gives(condition, twice, bool(selected[row])):
                raise InputError(
                    f"subset: {condition.label!r} is not decided by each row alone, so it would "
                    "change with the bounds of the chunks. Compare with fixed numbers, or make it "
                    "a column beforehand."
                )
    return selected


def _gives(condition: Variable, rows: pd.DataFrame, answer: bool) -> bool:
    try:
        return bool((select_rows(condition.label, rows, condition.names) == answer).all())
    except InputError:
        return False
