"""Applying the option ``subset=`` to data in chunks.

The condition is parsed once, and is then evaluated on each chunk by itself. A condition such as
``x > x.mean()`` would select other rows with other chunks, so it is refused.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools
from stepformula.data.memory.to_pandas import select_columns
from stepformula.errors import InputError
from stepformula.formula.evaluate.subset_option import condition_columns, select_rows
from stepformula.formula.values.table_columns import column_labels
from stepformula.formula.variables import Variable

_IDENTIFIER = re.compile(r"[^\W\d]\w*")
_R_NUMERIC_CONVERSION = re.compile(r"\bas\.(numeric|integer)\(")


def read_condition(text: str, columns: Iterable[str], scope: Mapping[str, Any]) -> Variable:
    """Return a subset's condition as a `Variable`, the class of a formula's expressions.

    `columns` are the data's, and `scope` has the caller's names. The variable keeps only the names
    that the text mentions, because it is pickled to be sent to Dask's workers.
    """
    used_columns = tuple(condition_columns(text, column_labels(columns), scope))
    other_words = set(_IDENTIFIER.findall(text)).difference(used_columns)
    names = {word: scope[word] for word in other_words if word in scope}
    # It is the label that gets evaluated. `source` is only searched for calls that use the order of
    # a column's categories, so as.numeric() must be spelled as in a formula's translated code.
    source = _R_NUMERIC_CONVERSION.sub("_r_.as_numeric(", text)
    return Variable(label=text, code=text, columns=used_columns, source=source, names=names)


def evaluate_condition(condition: Variable, chunk: pd.DataFrame) -> Bools:
    """Return which rows of a chunk meet the condition, which must depend on each row alone."""
    chunk = select_columns(chunk, condition.columns)
    is_selected = select_rows(condition.label, chunk, condition.names)
    _check_condition_is_rowwise(condition, chunk, is_selected)
    return is_selected


def _check_condition_is_rowwise(
    condition: Variable, chunk: pd.DataFrame, is_selected: Bools
) -> None:
    """Raise an error if the condition's answer for a row depends on the other rows.

    A few rows are tested, each in a table of just two copies of itself. A condition that uses a
    mean, rank or lag, such as x > x.mean(), then changes its answer for some of them. The rows are
    the first and last of each of the three groups below.
    """
    is_incomplete = chunk.isna().to_numpy().any(axis=1)
    groups = (
        is_selected & ~is_incomplete,
        ~is_selected & ~is_incomplete,
        is_selected & is_incomplete,
    )
    for in_group in groups:
        positions = np.flatnonzero(in_group)
        for row in {*positions[:1], *positions[-1:]}:
            row_twice = chunk.iloc[[row, row]].reset_index(drop=True)
            if not _gives_answer(condition, row_twice, answer=bool(is_selected[row])):
                raise InputError(
                    f"subset: {condition.label!r} is not decided by each row alone, so it would "
                    "change with the bounds of the chunks. Compare with fixed numbers, or make it "
                    "a column beforehand."
                )


def _gives_answer(condition: Variable, rows: pd.DataFrame, answer: bool) -> bool:
    """Return whether the condition can be evaluated on these rows, with this answer for all."""
    try:
        return bool((select_rows(condition.label, rows, condition.names) == answer).all())
    except InputError:
        return False
