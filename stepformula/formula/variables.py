"""A formula's variables: columns, and Python expressions in columns."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from stepformula.formula.tokens import TERM_OPERATORS, closing, outermost, split, tidy


@dataclass(frozen=True)
class Variable:
    label: str  # as the user knows it
    code: str  # as patsy spells it
    columns: tuple[str, ...]
    source: str | None = None  # Python in _column0_, _learned0_ and so on; None for a column
    names: dict[str, Any] = field(default_factory=dict)  # what it uses from the caller's scope
    stateful: tuple[Any, ...] = ()  # the kind of each _learned_ call
    # True in results that were saved before format 3, whose rows were chosen by the earlier rule
    # that a float which the user's function returns for a gap is always meant.
    trusts_floats: bool = False

    @property
    def key(self) -> Hashable:
        """Equal for two spellings of one variable."""
        if self.source is None:
            return self.columns[0]
        return _structure(self.source), self.columns, self.stateful

    @property
    def uses_category_order(self) -> bool:
        """Whether its values may depend on the list of a categorical column's categories."""
        return (
            re.search(r"\.cat\.|_r_\.(as_numeric|factor|interaction)\(", self.source or "")
            is not None
        )

    def as_one_term(self) -> "Variable":
        """The variable with its code in I(), where a formula would read that code as several."""
        tokens = split(self.code) if self.source else []
        signs = {tokens[at].text for at in outermost(tokens)} & {*TERM_OPERATORS, "~", "|"}
        if not signs and not self.code.startswith("("):
            return self
        enclosed = tokens[0].text == "(" and closing(tokens, 0) == len(tokens) - 1
        return replace(self, code=tidy(split(f"I{self.code}" if enclosed else f"I({self.code})")))

    @property
    def arrays(self) -> list[str]:
        """The names from the caller's scope that could hold a value for each row."""
        return [
            name
            for name, value in self.names.items()
            if isinstance(value, list) or getattr(value, "ndim", None) == 1
        ]

    @property
    def mentions(self) -> list[str]:
        """Its columns, and those that it reaches through the caller's scope, as df["y"] does."""
        outside = self.names.values()
        found = [str(value.name) for value in outside if isinstance(value, pd.Series)]
        if self.source and any(isinstance(value, pd.DataFrame) for value in outside):
            for node in ast.walk(ast.parse(self.source)):
                if isinstance(node, ast.Attribute):
                    found.append(node.attr)
                elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
                    found.append(str(node.slice.value))
        return [*self.columns, *found]


@lru_cache(maxsize=1024)
def _structure(source: str) -> Hashable:
    """Node by node, since ast.dump recurses once for each operator of a long sum."""
    return tuple(
        (type(node), *(_outline(value) for _, value in ast.iter_fields(node)))
        for node in ast.walk(ast.parse(source))
    )


def _outline(value: object) -> Hashable:
    if isinstance(value, ast.AST):
        return ast.AST
    return len(value) if isinstance(value, list) else repr(value)


def spell_column(label: Hashable) -> str:
    """A column as patsy code."""
    if not isinstance(label, str):
        label = label.item() if isinstance(label, np.number) else label
        parts = label if type(label) is tuple else (label,)
        literal = all(type(part) in (str, int, float, bool, type(None)) for part in parts)
        return f"Q({label if literal else str(label)!r})"
    plain = label.isidentifier() and not keyword.iskeyword(label) and label != "Intercept"
    if plain and (label.isascii() or _read_whole(label)):
        return label
    quoted = repr(str(label))
    return f"Q({quoted})" if '"' in label else f'Q("{quoted[1:-1]}")'


def _read_whole(name: str) -> bool:
    """Python normalises names, and the tokenizer that patsy uses stops at a combining mark."""
    return unicodedata.is_normalized("NFKC", name) and re.fullmatch(r"\w+", name) is not None
