"""Error messages for an expression of a formula that cannot be read.

The parser calls `check_expression` on the Python that it makes of each expression. It raises an
error for bad syntax, an unknown column or an unknown function, and suggests what may have been
meant: a similar name, back-ticks, or another way to read the data file.
"""

import ast
import re
from collections.abc import Collection

from stepformula.errors import did_you_mean, quote_items
from stepformula.formula import limits
from stepformula.formula.parse.tokens import FormulaText, Token
from stepformula.formula.r_compat import r_functions

# R's functions that work across rows, each with the nearest pandas code. They are not provided,
# because R treats missing values, ties or lengths otherwise than pandas does.
_ACROSS_ROWS = {
    "rank": "x.rank()",
    "cumsum": "x.cumsum()",
    "cumprod": "x.cumprod()",
    "cummax": "x.cummax()",
    "cummin": "x.cummin()",
    "diff": "x.diff()",
    "lag": "x.shift(1)",
    "lead": "x.shift(-1)",
    "ave": "x.groupby(g).transform('mean')",
}
# The names that readers of files give to a column whose header cell is empty.
_NO_HEADING = re.compile(r"Unnamed: \d+|_duplicated_\d+|")


def _suggest_column(name: str, columns: Collection[str]) -> str:
    """Return a sentence on what may have been meant by a name that is not a column, or ""."""
    containing = [column for column in columns if name in column and not column.isidentifier()]
    for column in containing:
        if any(mark in column for mark in ";\t|") or column.count(",") > 1:
            return f" It is part of {column[:80]!r}: was the file read with the wrong sep=?"
        if column.strip() == name:
            return f" There is {column!r}: trim the names with data.columns.str.strip()."
    hint = did_you_mean(name, columns)
    if containing and (not hint or any(repr(column) in hint for column in containing)):
        return f" Did you mean {containing[0]!r}? Write it in back-ticks: `{containing[0]}`."
    return hint


def describe_unknown_column(name: str, columns: Collection[str]) -> str:
    """Return the error message for a name that is not a column."""
    if r_constant := r_functions.LOGICAL_ABBREVIATIONS.get(name, "").upper():
        return f"{name!r} is not a column of the data. For R's {name}, write {r_constant}."
    column_list = f" Its columns are {quote_items(columns)}." if columns else " It has none."
    hint = _suggest_column(name, columns)
    if _may_be_a_title(name, list(columns)):
        hint = did_you_mean(name, filter(str.isidentifier, columns)) or column_list
        hint += (
            " If the file has a title above its header, read it with skiprows= set to the number "
            "of lines before the header."
        )
    return f"{name!r} is not a column of the data.{hint or column_list}"


def _may_be_a_title(name: str, columns: list[str]) -> bool:
    """Return whether the columns' names look like a line of a file that is not its header.

    pandas makes one column of a title that stands alone on its line, or one of each clause. A
    spreadsheet saves empty cells beside the title, which pandas calls "Unnamed: 1" and so on.
    """
    cells = [cell.strip(" '\"") for column in columns for cell in re.split(r"[,;\t|]", column)]
    # If the name is among the cells, the line is the header, but was misspelt or wrongly split.
    if not columns or name.casefold() in map(str.casefold, cells):
        return False
    if all(column.startswith(" ") for column in columns[1:]):  # as "Sales, by region" is split
        return True
    unnamed = [column for column in columns[1:] if _NO_HEADING.fullmatch(column)]
    return 3 * len(unnamed) >= len(columns)  # at least a third have no heading


def check_expression(
    python: str,
    source: FormulaText,
    tokens: list[Token],
    columns: Collection[str],
    unknown: dict[str, tuple[Token, bool]],
) -> None:
    """Raise an error if an expression does not parse, or uses an unknown name.

    Parameters
    ----------
    python
        The expression, translated to Python.
    source, tokens
        The formula's text and the expression's tokens in it, for pointing at the mistake.
    columns
        The names of the data's columns.
    unknown
        Each name that was not found, with its token and whether it is called. Such a name is no
        mistake if it is the argument of a lambda or the variable of a comprehension.
    """
    local_names = set()
    for node in _parse_nodes(python, source, tokens, columns):
        if isinstance(node, ast.arg):
            local_names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local_names.add(node.id)

    for name, (token, called) in unknown.items():
        if name in local_names:
            continue
        if not called:
            raise source.error(describe_unknown_column(token.text, columns), token)
        if name in _ACROSS_ROWS:
            raise source.error(
                f"there is no function {name!r}. pandas has {_ACROSS_ROWS[name]}, which predict "
                "computes afresh from the new rows.",
                token,
            )
        functions = (*r_functions.BUILT_IN_FUNCTIONS, "force", "exclude")
        same_initial = [function for function in functions if function[0] == name[0]]
        raise source.error(
            f"there is no function {name!r}.{did_you_mean(name, same_initial)} If it is yours and "
            "the call goes through a wrapper, pass eval_env=1.",
            token,
        )


def _parse_nodes(
    python: str, source: FormulaText, tokens: list[Token], columns: Collection[str]
) -> list[ast.AST]:
    """Return all nodes of an expression, or raise an error if it is invalid or too deep.

    The tree is walked one layer at a time, to measure its depth without recursion. The arguments
    are those of `check_expression`.
    """
    first = tokens[0]
    last = tokens[-1]
    try:
        nodes: list[ast.AST] = []
        layer: list[ast.AST] = [ast.parse(python, mode="eval").body]
        for _ in range(limits.MAX_DEPTH):
            nodes += layer
            layer = [child for node in layer for child in ast.iter_child_nodes(node)]
            if not layer:
                return nodes
    except (RecursionError, MemoryError):
        pass  # too deep even for Python's parser
    except (SyntaxError, ValueError):
        written = source.text[first.start : last.end][:80]
        raise source.error(
            f"{written!r} is neither a column nor a Python expression."
            f"{_suggest_column(written, columns)} Join terms with '+', and put an unusual column "
            "name in back-ticks.",
            first,
            last,
        ) from None
    raise source.error(
        f"this expression chains operations past the limit of {limits.MAX_DEPTH}. Compute the "
        "column beforehand.",
        first,
        last,
    )
