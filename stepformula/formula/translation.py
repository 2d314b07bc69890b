"""One expression of a formula, written three ways: as a label, as patsy code and as Python.

Column names never reach Python's compiler. The Python has a placeholder for each column, so a
name is only ever a key.
"""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from stepformula.formula import spellings, transforms
from stepformula.formula.mistakes import check_python, not_a_column
from stepformula.formula.precedence import Piece, filled, joined, with_r_precedence
from stepformula.formula.tokens import (
    CLOSERS,
    OPENERS,
    Source,
    Token,
    arguments,
    closing,
    outermost,
    split,
    tidy,
)
from stepformula.formula.variables import Variable, spell_column

_ABSENT = object()
_FOREIGN_SIGNS = {
    "$": "name a column alone, without its table and '$'.",
    "#": "a formula has no comments. Put a column's name that has a '#' in back-ticks.",
}


class VariableReader:
    """Turns runs of tokens into variables. `columns` maps names as text to the frame's labels."""

    def __init__(self, columns: Mapping[str, Hashable], scope: Mapping[str, Any]) -> None:
        self.columns, self.scope = columns, scope

    def column(self, name: str, code: str | None = None) -> Variable:
        return Variable(name, code or spell_column(self.columns[name]), (name,))

    def read(self, source: Source, tokens: list[Token], response: bool = False) -> Variable:
        """Text that is a column's exact name is that column, even if it could be run."""
        written = source.between(tokens)
        if written in self.columns:
            return self.column(written)
        if len(tokens) == 1 and tokens[0].kind == "string":
            raise source.error("put a column's name in back-ticks, not in quotes.", tokens[0])
        if not response and [token.text for token in tokens[:2]] == ["Surv", "("]:
            raise source.error("Surv() is a response: put it on the left of '~'.", tokens[0])
        for at in outermost(tokens):
            if tokens[at].text == ",":
                raise source.error("join terms with '+', not with commas.", tokens[at])
        return _Expression(self, source, tokens).variable()


class _Expression:
    """One pass over an expression's tokens."""

    def __init__(self, reader: VariableReader, source: Source, tokens: list[Token]) -> None:
        self._reader, self._source, self._tokens = reader, source, tokens
        self._columns: dict[str, int] = {}
        self._stateful: list[Any] = []
        self._names: dict[str, Any] = {}
        self._unknown: dict[str, tuple[Token, bool]] = {}

    def variable(self) -> Variable:
        piece = self._translated(self._tokens, ranges=True)
        code, python, columns = tidy(split(piece.code)), tidy(split(piece.python)), self._columns
        if python == "_column0_" and columns:
            return self._reader.column(next(iter(columns)), code)
        check_python(python, self._source, self._tokens, self._reader.columns, self._unknown)
        label, stateful = tidy(self._tokens), tuple(self._stateful)
        return Variable(label, code, tuple(columns), python, self._names, stateful)

    def _translated(self, tokens: list[Token], ranges: bool, argument: bool = False) -> Piece:
        """A run of tokens. With `argument`, it is the value of a keyword."""
        pieces: list[Piece] = []
        at = 0
        while at < len(tokens):
            piece, at = self._next(tokens, at, argument)
            if piece.kind != "operator" and pieces and pieces[-1].kind != "operator":
                piece = joined([pieces.pop(), piece])  # a call, an index or an attribute
            pieces.append(piece)
        return with_r_precedence(pieces, ranges)

    def _next(self, tokens: list[Token], at: int, argument: bool) -> tuple[Piece, int]:
        """The piece that starts at a position, and the position after it."""
        token, before, after = (_token_at(tokens, at + step) for step in (0, -1, 1))
        text = "**" if token.text == "^" else token.text
        if text in _FOREIGN_SIGNS:
            raise self._source.error(_FOREIGN_SIGNS[text], token)
        if text == "." and before.text in ("", ","):
            raise self._source.error(
                "the dot stands for terms, not for a value. Name a column.", token
            )
        if text in OPENERS:
            end = closing(tokens, at)
            inner = self._translated(tokens[at + 1 : end], ranges=text == "(")
            left, right = (b.replace("{", "{{").replace("}", "}}") for b in (text, OPENERS[text]))
            kind = "logical" if text == "(" and inner.kind == "logical" else "value"
            return filled(f"{left}{{}}{right}", inner, kind=kind), end + 1
        if token.kind == "quoted":
            return self._column(text[1:-1].replace("``", "`"), token), at + 1
        if token.kind != "name" or before.text == ".":
            kind = "operator" if token.kind == "operator" and text != "." else "value"
            return Piece(text, text, kind), at + 1
        if after.text == "=":
            return filled(text.replace(".", "_")), at + 1
        is_setting = before.text in ("=", "==", "!=") or (argument and len(tokens) == 1)
        is_setting = is_setting or (text in spellings.FLAGS and self._has(all, "T", "F"))
        is_taken = text in spellings.FLAGS and (
            text in self._reader.columns or text in self._reader.scope
        )
        if text in spellings.FLAGS and is_setting and not is_taken:
            return filled(spellings.FLAGS[text]), at + 1
        if after.text == "(":
            end = closing(tokens, at + 1)
            if call := self._call(token, tokens[at + 2 : end]):
                return call, end + 1
        return self._name(token, before, after), at + 1

    def _has(self, quantifier: Callable[[Iterable[bool]], bool], *texts: str) -> bool:
        """Whether the expression has `any` or `all` of these tokens."""
        own = {token.text for token in self._tokens}
        return quantifier(text in own for text in texts)

    def _column(self, name: str, token: Token, code: str | None = None) -> Piece:
        if name not in self._reader.columns:
            raise self._source.error(not_a_column(name, self._reader.columns), token)
        placeholder = f"_column{self._columns.setdefault(name, len(self._columns))}_"
        return Piece(code or spell_column(self._reader.columns[name]), placeholder, "column")

    def _column_in(self, text: str, called: bool) -> str | None:
        """The longest start of a dotted name that is a column, as Sepal.Length.abs has one."""
        parts = text.split(".")
        starts = (".".join(parts[:count]) for count in range(len(parts) - called, 0, -1))
        return next(
            (s for s in starts if s in self._reader.columns and (s != "np" or s == text)), None
        )

    def _callers_value(self, text: str, called: bool) -> Any:
        """What the caller's scope has under the first part of a name, if that may be meant."""
        root = text.partition(".")[0]
        value = self._reader.scope.get(root, _ABSENT) if root != "np" else _ABSENT
        return (
            _ABSENT if value is not _ABSENT and called and spellings.is_ours(text, value) else value
        )

    def _check_np(self, token: Token) -> None:
        """Refuse a use of the caller's own `np`, since R's functions are spelled with numpy's."""
        value = self._reader.scope.get("np")
        if value is None or isinstance(value, ModuleType):
            return
        attribute = token.text.split(".")[1:2]
        own = getattr(value, attribute[0], _ABSENT) if attribute else value
        if own is not _ABSENT and not (attribute and own is getattr(np, attribute[0], None)):
            raise self._source.error(
                f"in a formula 'np' is numpy, but you have a {type(value).__name__} of that name. "
                "Rename yours.",
                token,
            )

    def _name(self, token: Token, before: Token, after: Token) -> Piece:
        text, called = token.text, after.text == "("
        root = text.partition(".")[0]
        is_keyword = keyword.iskeyword(text)
        if (not is_keyword or _stands_alone(before, after)) and (
            name := self._column_in(text, called)
        ):
            column = self._column(name, token)
            return column if name == text else filled("{}" + text[len(name) :], column)
        if is_keyword:
            return Piece(text, text, "value" if text in ("True", "False", "None") else "operator")
        if root == "np":
            self._check_np(token)
        alone = len(self._tokens) == 1
        if (value := self._callers_value(text, called)) is not _ABSENT:
            if alone and root == text and not _has_rows(value):
                self._unknown[root] = token, False
            self._names[root] = copy.copy(value) if _has_rows(value) else value
        elif not called and not alone and text in spellings.CONSTANTS:
            return filled(spellings.CONSTANTS[text])
        elif not alone and re.fullmatch(r"\d+L", text):
            return filled(text[:-1])
        elif called and text in spellings.ADVICE:
            raise self._source.error(spellings.ADVICE[text], token)
        else:
            pythons = hasattr(builtins, root) and (called or text not in spellings.LIKELY_COLUMNS)
            if alone or not (pythons or root in spellings.built_in_names()):
                self._unknown.setdefault(root, (token, called and root == text))
        return filled(text)

    def _call(self, token: Token, inside: list[Token]) -> Piece | None:
        """A call of Q, of one of R's functions or of a stateful transform; None for any other."""
        name = token.text
        if name == "Q":
            try:
                literal = self._source.between(inside)
                column = str(ast.literal_eval(literal))
            except (SyntaxError, ValueError, IndexError):
                if self._has_own_q():
                    return None
                raise self._source.error("Q() takes a column name in quotes.", token) from None
            if column not in self._reader.columns and self._has_own_q():
                return None
            return self._column(column, inside[0], f"Q({literal})")
        if self._column_in(name, called=True):
            return None
        has_package = self._source.text.endswith("::", 0, token.start)  # as in base::log(x)
        value = _ABSENT if has_package else self._callers_value(name, called=True)
        if value is _ABSENT and name in spellings.FUNCTIONS:
            given = self._with_learned_levels(name, self._arguments(inside))
            try:
                return spellings.r_call(name, given)
            except ValueError as error:
                raise self._source.error(f"{name}() {error}.", token) from None
        kind = self._transform_kind(name, value, inside)
        if kind is None:
            return None
        if value is not _ABSENT:
            self._names[name.partition(".")[0]] = value
        if kind == "cut" and self._has_fixed_breaks(inside, "breaks"):
            return spellings.our_call(name, kind, self._arguments(inside))
        python = f"_learned{len(self._stateful)}_({{}})"
        self._stateful.append(kind)
        given = self._arguments(inside)
        if kind in ("min", "max") and len(given) == 1:
            python = python.replace("{}", "{}, all_rows=True")
        if kind == "scale" and not any(v.code[:1].isdigit() for _, v in given[1:]):
            # In patsy's words, where it can do the same.
            given = [("rescale" if (k, v.code) == ("scale", "False") else k, v) for k, v in given]
        return filled(f"{name}({{}})", spellings.listed(given), python=python)

    def _has_own_q(self) -> bool:
        """Whether the caller has a function named Q that is not patsy's."""
        value = self._reader.scope.get("Q")
        return callable(value) and getattr(value, "__module__", None) != "patsy.builtins"

    def _arguments(self, inside: list[Token]) -> spellings.Arguments:
        return [(name, self._translated(v, True, bool(name))) for name, v in arguments(inside)]

    def _with_learned_levels(self, name: str, given: spellings.Arguments) -> spellings.Arguments:
        """Have factors remember their levels, if a call goes by the places of those."""
        given = list(given)
        compared = self._has(any, "<", "<=", ">", ">=")
        for at in spellings.arguments_with_levels(name, given, compared):
            python = f"_learned{len(self._stateful)}_({{}})"
            self._stateful.append("factor.levels")
            given[at] = given[at][0], filled("{}", given[at][1], python=python)
        return given

    def _transform_kind(self, name: str, value: Any, inside: list[Token]) -> Any:
        """The kind of stateful transform that a call is of, or None."""
        if value is _ABSENT and not name.startswith("pd."):
            pythons = name in ("min", "max") and not self._is_of_a_column(inside)
            name = "poly" if name == "polym" else name
            return name if name in transforms.NAMES and not pythons else None
        value = pd if value is _ABSENT else value
        for attribute in name.split(".")[1:]:
            value = getattr(value, attribute, None) if isinstance(value, ModuleType) else None
        if value is pd.qcut or value is pd.cut:
            fixed = value is pd.cut and self._has_fixed_breaks(inside, "bins")
            return None if fixed else f"pd.{value.__name__}"
        kind = getattr(value, "__patsy_stateful_transform__", None)
        return kind.__name__.lower() if kind and kind.__module__.startswith("patsy.") else kind

    def _is_of_a_column(self, inside: list[Token]) -> bool:
        """Whether min() or max() is of a whole column. Other uses are left to Python's own."""
        given = arguments(inside)
        if {"na.rm", "na_rm"} & dict(given).keys():
            return True
        if len(given) != 1 or given[0][0] or self._has(any, "lambda", "for"):
            return False
        trial = _Expression(self._reader, self._source, self._tokens)
        python = trial._translated(inside, ranges=True).python
        return bool(trial._columns) and not re.search(r"\[|(\)|_column\d+_) ?\.", python)

    def _has_fixed_breaks(self, inside: list[Token], keyword: str) -> bool:
        """Whether a call that cuts a column is given a list of breaks that no column goes into."""
        given = arguments(inside)
        breaks = dict(given).get(keyword) or (given[1][1] if len(given) > 1 else [])
        if not breaks:
            return False
        trial = _Expression(self._reader, self._source, self._tokens)
        piece = trial._translated(breaks, ranges=True)
        if len(breaks) == 1:
            return np.ndim(trial._names.get(breaks[0].text, 0)) == 1
        return not trial._columns and "," in piece.code


def _token_at(tokens: list[Token], at: int) -> Token:
    return tokens[at] if 0 <= at < len(tokens) else Token("end", "", 0)


def _has_rows(value: object) -> bool:
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list | dict)


def _stands_alone(before: Token, after: Token) -> bool:
    """Whether a keyword has no operand on either side, and so must be a column."""
    follows = before.kind not in ("operator", "end") or before.text in CLOSERS
    leads = after.kind not in ("operator", "end") or after.text in OPENERS
    return not follows and not leads
