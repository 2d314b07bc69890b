"""Explaining an expression that cannot be read, with what may have been meant."""

import ast
import re
from collections.abc import Collection

from stepformula.errors import listing, nearest
from stepformula.formula import limits, spellings
from stepformula.formula.tokens import Source, Token

# R's functions that look across rows, and treat gaps, ties or lengths otherwise than pandas does.
_ACROSS_ROWS = {
    **{name: f"x.{name}()" for name in ("rank", "cumsum", "cumprod", "cummax", "cummin", "diff")},
    **{"lag": "x.shift(1)", "lead": "x.shift(-1)", "ave": "x.groupby(g).transform('mean')"},
}
_NO_HEADING = re.compile(r"Unnamed: \d+|_duplicated_\d+|")


def _hint(name: str, columns: Collection[str]) -> str:
    """What may have been meant by a name that is no column."""
    longer = [c for c in columns if name in c and not c.isidentifier()]
    for column in longer:
        if any(mark in column for mark in ";\t|") or column.count(",") > 1:
            return f" It is part of {column[:80]!r}: was the file read with the wrong sep=?"
        if column.strip() == name:
            return f" There is {column!r}: trim the names with data.columns.str.strip()."
    hint = nearest(name, columns)
    if longer and (not hint or any(repr(column) in hint for column in longer)):
        return f" Did you mean {longer[0]!r}? Write it in back-ticks: `{longer[0]}`."
    return hint


def not_a_column(name: str, columns: Collection[str]) -> str:
    """The message for a name that is no column."""
    if word := spellings.FLAGS.get(name, "").upper():
        return f"{name!r} is not a column of the data. For R's {name}, write {word}."
    present = f" Its columns are {listing(columns)}." if columns else " It has none."
    hint = _hint(name, columns)
    if _may_be_a_title(name, list(columns)):
        hint = nearest(name, filter(str.isidentifier, columns)) or present
        hint += (
            " If the file has a title above its header, read it with skiprows= set to the number "
            "of lines before the header."
        )
    return f"{name!r} is not a column of the data.{hint or present}"


def _may_be_a_title(name: str, columns: list[str]) -> bool:
    """Whether the columns' names look like a line of a file that is not its header.

    pandas makes one column of a title that stands alone on its line, or one of each clause. A
    spreadsheet saves empty cells beside the title, which pandas calls "Unnamed: 1" and so on.
    """
    cells = [cell.strip(" '\"") for column in columns for cell in re.split(r"[,;\t|]", column)]
    # A header in another case, with stray spaces, or read with the wrong sep=.
    if not columns or name.casefold() in map(str.casefold, cells):
        return False
    if all(column.startswith(" ") for column in columns[1:]):
        return True
    unnamed = [column for column in columns[1:] if _NO_HEADING.fullmatch(column)]
    return 3 * len(unnamed) >= len(columns)


def check_python(
    python: str,
    source: Source,
    tokens: list[Token],
    columns: Collection[str],
    unknown: dict[str, tuple[Token, bool]],
) -> None:
    """Refuse the Python made of these tokens if it does not parse, or uses an unknown name.

    `unknown` has each name that was not found, with its token and whether it is called. It may
    still be the argument of a lambda or the variable of a comprehension.
    """
    nodes = _parsed(python, source, tokens, columns)
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    for name, (token, called) in unknown.items():
        if name in bound:
            continue
        if not called:
            raise source.error(not_a_column(token.text, columns), token)
        if name in _ACROSS_ROWS:
            raise source.error(
                f"there is no function {name!r}. pandas has {_ACROSS_ROWS[name]}, which predict "
                "computes afresh from the new rows.",
                token,
            )
        alike = [c for c in (*spellings.CALLABLE, "force", "exclude") if c[0] == name[0]]
        raise source.error(
            f"there is no function {name!r}.{nearest(name, alike)} If it is yours and the "
            "call goes through a wrapper, pass eval_env=1.",
            token,
        )


def _parsed(
    python: str, source: Source, tokens: list[Token], columns: Collection[str]
) -> list[ast.AST]:
    first, last = tokens[0], tokens[-1]
    try:
        nodes: list[ast.AST] = []
        layer: list[ast.AST] = [ast.parse(python, mode="eval").body]
        for _ in range(limits.DEPTH):
            nodes += layer
            if not (layer := [c for node in layer for c in ast.iter_child_nodes(node)]):
                return nodes
    except (RecursionError, MemoryError):
        pass
    except (SyntaxError, ValueError):
        written = source.text[first.start : last.end][:80]
        raise source.error(
            f"{written!r} is neither a column nor a Python expression."
            f"{_hint(written, columns)} Join terms with '+', and put an unusual column "
            "name in back-ticks.",
            first,
            last,
        ) from None
    raise source.error(
        f"this expression chains operations past the limit of {limits.DEPTH}. Compute the "
        "column beforehand.",
        first,
        last,
    )
