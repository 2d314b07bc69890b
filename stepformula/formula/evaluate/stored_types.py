"""Giving an expression a column in its stored type, where double precision would be wrong.

An expression normally gets its numeric columns as doubles, and Python's dates as they are. A use
of a column may need one of three other types:

- "float32": single-precision 0.7 is less than 0.7 once it is widened. So a comparison gets the
  column as it is stored, and answers as it would in pandas.
- "integers": doubles cannot tell large integer ids apart. So comparisons, `isin`, `map` and `%`
  get the integers.
- "timestamps": Python dates have no `.dt` and cannot be compared with text. So these uses get
  pandas' timestamps.

An expression's source calls its columns `_column0_`, `_column1_` and so on. At such a use,
`_column0_` is replaced by `_stored0_`, the same column in the other type.
"""

import ast
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from stepformula.formula.values.columns import float_type, prepare_for_expression

# The names of pandas' methods, and then of numpy's functions, that compare.
_COMPARISONS = (
    *("between", "eq", "ne", "lt", "le", "gt", "ge"),
    *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"),
)
# A quick test that saves parsing the many expressions that have none of these uses.
_MAY_MATTER = re.compile(rf"[<>%]|[=!]=|\.(dt|is_?in|map|{'|'.join(_COMPARISONS)})\b")
_COLUMN = re.compile(r"_column(\d+)_")
_MAX_EXACT_INTEGER = 2**53  # up to which a double holds every integer


class _ColumnUse(NamedTuple):
    """One mention of a column in an expression."""

    offset: int  # in the source, in bytes
    column: int  # the number in `_column0_`
    needs: frozenset[str]  # of "float32", "integers" and "timestamps"


def substitute_stored_types(
    source: str, columns: Sequence[pd.Series]
) -> tuple[str, dict[str, pd.Series]]:
    """Return the source with `_stored0_` and so on where needed, and the values of those names."""
    if not _MAY_MATTER.search(source):
        return source, {}
    text = bytearray(source.encode())
    stored_columns = {}
    for use in _find_column_uses(source):
        stored = _convert_column(columns[use.column], use.needs)
        if stored is not None:
            # The two prefixes are equally long, so the other offsets remain valid.
            text[use.offset : use.offset + len("_column")] = b"_stored"
            stored_columns[f"_stored{use.column}_"] = stored
    return text.decode(), stored_columns


def _convert_column(series: pd.Series, needs: frozenset[str]) -> pd.Series | None:
    """Return a column in the type that one use of it needs, or None if the usual type will do."""
    name = str(series.name)
    kind = series.dtype.kind
    if kind == "f":
        stored_type = float_type(series.dtype)
        if "float32" in needs and stored_type != np.float64:
            return prepare_for_expression(series, name, keep_integers=False).astype(stored_type)
    elif "integers" in needs and (kind in "iu" or infer_dtype(series) == "integer"):
        present = series.dropna()
        if len(present) and max(int(present.max()), -int(present.min())) > _MAX_EXACT_INTEGER:
            return prepare_for_expression(series, name, keep_integers=True)
    elif "timestamps" in needs and infer_dtype(series) in ("date", "datetime"):
        dates = prepare_for_expression(series, name, keep_integers=False).infer_objects()
        if infer_dtype(series) == "date" and dates.dtype == object:
            return dates.where(dates.notna(), None).astype("datetime64[us]")
        return dates
    return None


@lru_cache(maxsize=1024)
def _find_column_uses(source: str) -> list[_ColumnUse]:
    """Return the mentions of columns in `source` that may need another type than double."""
    tree = ast.parse(source, mode="eval")
    line_lengths = map(len, source.encode().splitlines(keepends=True))
    line_starts = np.cumsum([0, *line_lengths]).tolist()
    uses = []
    for node, needs in _find_needs(tree).items():
        if isinstance(node, ast.Name) and (match := _COLUMN.fullmatch(node.id)):
            offset = line_starts[node.lineno - 1] + node.col_offset
            uses.append(_ColumnUse(offset, int(match[1]), frozenset(needs)))
    return uses


def _find_needs(tree: ast.AST) -> dict[ast.AST, set[str]]:
    """Return the types that parts of an expression would need, by their nodes in its syntax tree.

    Only the use of a node counts here, and not what it holds. So in `x > 0.7`, x needs both
    "float32" and "integers". `_convert_column` later picks the one that suits the column, if any.
    """
    needs: dict[ast.AST, set[str]] = {}

    def mark(need: str, *nodes: ast.AST) -> None:
        for node in nodes:
            needs.setdefault(node, set()).add(need)

    for node in ast.walk(tree):
        operands: list[ast.expr] = []  # of a comparison
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            if node.func.attr in _COMPARISONS:
                operands = [node.func.value, *node.args]
            elif node.func.attr in ("isin", "is_in", "map"):
                mark("integers", node.func.value, *node.args)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod):
            mark("integers", node.left)
        elif isinstance(node, ast.Attribute) and node.attr == "dt" and _uses_only_columns(node):
            mark("timestamps", *ast.walk(node.value))

        mark("integers", *operands)
        for operand in operands:
            mark("float32", *ast.walk(operand))
        if any(map(_is_string_literal, operands)):  # as in day > "2020-01-31"
            mark("timestamps", *operands)
    return needs


def _is_string_literal(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _uses_only_columns(node: ast.expr) -> bool:
    """Return whether all names in a node are columns, and none is a variable of the user's.

    In `(day - start).dt.days`, the user's `start` may be a Python date. pandas cannot subtract
    that from timestamps, so the column `day` must be left as it is.
    """
    names = (inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name))
    return all(_COLUMN.fullmatch(name) for name in names)
