"""The places in an expression where a column must not be the double that arithmetic wants.

Single-precision 0.7 is less than 0.7 once it is widened, and doubles cannot tell large ids apart.
So a comparison is given such a column as it is stored, and answers as it would in pandas. Python
dates have no `.dt` and cannot be compared with text, so there they are given as timestamps.
"""

import ast
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from stepformula.formula.columns import float_type, for_expression

_METHODS = "between", "eq", "ne", "lt", "le", "gt", "ge"
_COMPARING = *_METHODS, "equal", "not_equal", "less", "less_equal", "greater", "greater_equal"
_MAY_MATTER = re.compile(rf"[<>%]|[=!]=|\.(dt|is_?in|map|{'|'.join(_COMPARING)})\b")
_COLUMN = re.compile(r"_column(\d+)_")


def with_stored_types(
    source: str, columns: Sequence[pd.Series]
) -> tuple[str, dict[str, pd.Series]]:
    """The source with `_stored0_` for `_column0_` in such places, and the values of those names."""
    if not _MAY_MATTER.search(source):
        return source, {}
    text, names = bytearray(source.encode()), {}
    for start, number, needs in _uses(source):
        stored = _stored(columns[number], needs)
        if stored is not None:
            text[start : start + len("_column")] = b"_stored"
            names[f"_stored{number}_"] = stored
    return text.decode(), names


def _stored(series: pd.Series, needs: frozenset[str]) -> pd.Series | None:
    """The column in the type that one use of it needs, or None if the usual form will do."""
    kind = series.dtype.kind
    if kind == "f":
        narrow = float_type(series.dtype)
        if "precision" in needs and narrow != np.float64:
            return for_expression(series, str(series.name), False).astype(narrow)
    elif "digits" in needs and (kind in "iu" or infer_dtype(series) == "integer"):
        present = series.dropna()
        if len(present) and max(int(present.max()), -int(present.min())) > 2**53:
            return for_expression(series, str(series.name), True)
    elif "timestamps" in needs and infer_dtype(series) in ("date", "datetime"):
        dates = for_expression(series, str(series.name), False).infer_objects()
        if infer_dtype(series) == "date" and dates.dtype == object:
            return dates.where(dates.notna(), None).astype("datetime64[us]")
        return dates
    return None


@lru_cache(maxsize=1024)
def _uses(source: str) -> list[tuple[int, int, frozenset[str]]]:
    """For each mention of a column: its offset in bytes, its number, and what it needs there."""
    needs: dict[ast.AST, set[str]] = {}

    def mark(need: str, *nodes: ast.AST) -> None:
        for node in nodes:
            needs.setdefault(node, set()).add(need)

    for node in ast.walk(ast.parse(source, mode="eval")):
        operands: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            if node.func.attr in _COMPARING:
                operands = [node.func.value, *node.args]
            elif node.func.attr in ("isin", "is_in", "map"):
                mark("digits", node.func.value, *node.args)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod):
            mark("digits", node.left)
        elif isinstance(node, ast.Attribute) and node.attr == "dt":
            mark("timestamps", *ast.walk(node.value) if _among_columns(node.value) else ())
        mark("digits", *operands)
        mark("precision", *(inner for operand in operands for inner in ast.walk(operand)))
        if any(isinstance(getattr(operand, "value", None), str) for operand in operands):
            mark("timestamps", *operands)
    starts = np.cumsum([0, *map(len, source.encode().splitlines(keepends=True))]).tolist()
    return [
        (starts[node.lineno - 1] + node.col_offset, int(match[1]), frozenset(needed))
        for node, needed in needs.items()
        if isinstance(node, ast.Name) and (match := _COLUMN.fullmatch(node.id))
    ]


def _among_columns(node: ast.expr) -> bool:
    """Whether only columns take part: a timestamp and a date of the caller's do not mix."""
    names = (inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name))
    return all(_COLUMN.fullmatch(name) for name in names)
