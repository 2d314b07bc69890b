"""The variables of a formula: columns, and Python expressions in columns.

A term is a product of variables: `log(x):g` has the variables `log(x)` and `g`. The parser makes
one `Variable` for each, and `Evaluation` computes their values on a table.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

# Code whose result depends on which categories a categorical column lists, or on their order.
# In an expression's source, `_r_` is the module that implements R's functions.
_USES_CATEGORIES = re.compile(r"\.cat\.|_r_\.(as_numeric|factor|interaction)\(")


@dataclass(frozen=True)
class Variable:
    """A column of the data, or an expression in columns.

    Saved results hold these attributes, and the placeholders in `source`, by name.

    Attributes
    ----------
    label
        The name that the user sees in tables and messages.
    code
        The variable as patsy code.
    columns
        The names of the columns that it uses.
    source
        The expression as Python, or None for a plain column. `_column0_` is `columns[0]`, and
        `_learned0_` is the transform `stateful[0]`. So `center(x)` is `_learned0_(_column0_)`.
    names
        The values that the expression takes from the caller's scope.
    stateful
        The name, or the user's class, of each stateful transform that it calls: a function such
        as center() that estimates something from the rows of the fit, and reuses it on new rows.
    trusts_floats
        Whether a float that a user's function returns for a missing input is always kept. It is
        true in results saved before format 3, whose rows were chosen by that rule.
    """

    label: str
    code: str
    columns: tuple[str, ...]
    source: str | None = None
    names: dict[str, Any] = field(default_factory=dict)
    stateful: tuple[Any, ...] = ()
    trusts_floats: bool = False

    @property
    def is_expression(self) -> bool:
        """Whether the variable is computed, as log(x) is, and is not a plain column."""
        return self.source is not None

    @property
    def key(self) -> Hashable:
        """A value that is equal for two ways of writing the same variable."""
        if self.source is None:
            return self.columns[0]
        return _syntax_key(self.source), self.columns, self.stateful

    @property
    def uses_category_order(self) -> bool:
        """Whether its values may depend on the list of a categorical column's categories."""
        return _USES_CATEGORIES.search(self.source or "") is not None

    @property
    def outside_arrays(self) -> list[str]:
        """The names from the caller's scope that could hold a value for each row."""
        return [
            name
            for name, value in self.names.items()
            if isinstance(value, list) or getattr(value, "ndim", None) == 1
        ]

    @property
    def mentioned_columns(self) -> list[str]:
        """The columns that it uses, also through the caller's scope, as `df["y"]` does."""
        scope_values = self.names.values()
        outside_columns = [
            str(value.name) for value in scope_values if isinstance(value, pd.Series)
        ]
        if self.source and any(isinstance(value, pd.DataFrame) for value in scope_values):
            for node in ast.walk(ast.parse(self.source)):
                if isinstance(node, ast.Attribute):
                    outside_columns.append(node.attr)
                elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
                    outside_columns.append(str(node.slice.value))
        return [*self.columns, *outside_columns]


@lru_cache(maxsize=1024)
def _syntax_key(source: str) -> Hashable:
    """Return a key for the syntax tree of `source`, which ignores spacing and parentheses.

    It lists the nodes one by one, since ast.dump recurses once for each operator of a long sum.
    """
    return tuple(
        (type(node), *(_field_key(value) for _, value in ast.iter_fields(node)))
        for node in ast.walk(ast.parse(source))
    )


def _field_key(value: object) -> Hashable:
    """Return a key for one field of a node. Child nodes have keys of their own."""
    if isinstance(value, ast.AST):
        return ast.AST
    return len(value) if isinstance(value, list) else repr(value)


def column_code(label: Hashable) -> str:
    """Return the patsy code for a column: its name, in Q() unless it is a plain identifier."""
    if not isinstance(label, str):
        label = label.item() if isinstance(label, np.number) else label
        parts = label if type(label) is tuple else (label,)
        is_literal = all(type(part) in (str, int, float, bool, type(None)) for part in parts)
        return f"Q({label if is_literal else str(label)!r})"
    is_identifier = label.isidentifier() and not keyword.iskeyword(label) and label != "Intercept"
    if is_identifier and (label.isascii() or _survives_tokenizing(label)):
        return label
    quoted = repr(str(label))
    return f"Q({quoted})" if '"' in label else f'Q("{quoted[1:-1]}")'


def _survives_tokenizing(name: str) -> bool:
    """Return whether patsy reads a non-ASCII identifier unchanged.

    Python normalises names, and the tokenizer that patsy uses stops at a combining mark.
    """
    return unicodedata.is_normalized("NFKC", name) and re.fullmatch(r"\w+", name) is not None
