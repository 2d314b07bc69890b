"""Translating one expression of a formula into a `Variable`.

The parser hands over the tokens of an expression, which may mix R and Python. They are written
in three ways. For log(`my x`) these are

    label    log(`my x`)          shown to the user
    code     np.log(Q("my x"))    for a patsy formula
    Python   np.log(_column0_)    evaluated on the data

Column names never reach Python's compiler: each column has a placeholder, `_column0_` and so on.
A call of a stateful transform, such as scale(), which estimates something from the data, has the
placeholder `_learned0_` and so on. Saved results contain both, so their names cannot change.

A name is looked up first among the columns, then among the caller's variables, and then among
the built-in names of R, patsy and Python.
"""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from stepformula.formula.parse.syntax_errors import check_expression, describe_unknown_column
from stepformula.formula.parse.tokens import (
    CLOSERS,
    OPENERS,
    TERM_OPERATORS,
    FormulaText,
    Token,
    find_closing_bracket,
    format_tokens,
    outermost_positions,
    split_arguments,
    split_tokens,
)
from stepformula.formula.r_compat import r_functions
from stepformula.formula.r_compat.precedence import (
    Fragment,
    apply_r_precedence,
    fill_template,
    join_fragments,
)
from stepformula.formula.transforms import catalogue
from stepformula.formula.variables import Variable, column_code

_ABSENT = object()  # the caller has no variable of this name
# The error message for each of R's signs that a formula cannot have.
_UNSUPPORTED_SIGNS = {
    "$": "name a column alone, without its table and '$'.",
    "#": "a formula has no comments. Put a column's name that has a '#' in back-ticks.",
}


class VariableReader:
    """A reader that turns the tokens of an expression into a variable.

    Attributes
    ----------
    columns
        Maps each column's name, as text, to its label in the table.
    scope
        The caller's variables and functions.
    """

    def __init__(self, columns: Mapping[str, Hashable], scope: Mapping[str, Any]) -> None:
        self.columns = columns
        self.scope = scope

    def column(self, name: str, code: str | None = None) -> Variable:
        """Return the variable that is a plain column."""
        return Variable(name, code or column_code(self.columns[name]), (name,))

    def read(self, source: FormulaText, tokens: list[Token], response: bool = False) -> Variable:
        """Translate tokens into a variable. `response` says that they are left of the tilde.

        Text that is a column's exact name is that column, even if it is also a valid expression.
        """
        written = source.between(tokens)
        if written in self.columns:
            return self.column(written)
        if len(tokens) == 1 and tokens[0].kind == "string":
            raise source.error("put a column's name in back-ticks, not in quotes.", tokens[0])
        if not response and [token.text for token in tokens[:2]] == ["Surv", "("]:
            raise source.error("Surv() is a response: put it on the left of '~'.", tokens[0])
        for index in outermost_positions(tokens):
            if tokens[index].text == ",":
                raise source.error("join terms with '+', not with commas.", tokens[index])
        return _ExpressionTranslator(self, source, tokens).translate()


def as_one_term(variable: Variable) -> Variable:
    """Return a variable with its code in I(), if patsy would read that code as several terms."""
    code = variable.code
    tokens = split_tokens(code) if variable.is_expression else []
    outermost = {tokens[index].text for index in outermost_positions(tokens)}
    has_operator = not outermost.isdisjoint([*TERM_OPERATORS, "~", "|"])
    if not has_operator and not code.startswith("("):
        return variable
    has_brackets = tokens[0].text == "(" and find_closing_bracket(tokens, 0) == len(tokens) - 1
    wrapped = f"I{code}" if has_brackets else f"I({code})"
    return replace(variable, code=format_tokens(split_tokens(wrapped)))


class _ExpressionTranslator:
    """One pass over an expression's tokens, which collects the columns and names that it uses.

    Each piece of the expression becomes a `Fragment`, which holds its code and its Python.
    `fill_template(text)` makes a fragment that has the same text for both.
    """

    def __init__(self, reader: VariableReader, source: FormulaText, tokens: list[Token]) -> None:
        self._reader = reader
        self._source = source
        self._tokens = tokens
        self._columns: dict[str, int] = {}  # the number of each column's placeholder
        self._stateful: list[object] = []  # the kind of each stateful transform
        self._names: dict[str, Any] = {}  # the caller's values that the expression uses
        # The names that were not found, each with its token and whether it is called.
        self._unknown: dict[str, tuple[Token, bool]] = {}

    def translate(self) -> Variable:
        """Translate the whole expression, and check that its Python is valid."""
        fragment = self._translate_tokens(self._tokens, colon_is_range=True)
        code = format_tokens(split_tokens(fragment.code))
        python = format_tokens(split_tokens(fragment.python))
        columns = tuple(self._columns)
        if python == "_column0_" and columns:  # a plain column, as in Q("my x")
            return self._reader.column(columns[0], code)
        check_expression(python, self._source, self._tokens, self._reader.columns, self._unknown)
        label = format_tokens(self._tokens)
        return Variable(label, code, columns, python, self._names, tuple(self._stateful))

    def _translate_tokens(
        self, tokens: list[Token], colon_is_range: bool, is_keyword_value: bool = False
    ) -> Fragment:
        """Translate a run of tokens, such as the contents of a bracket or one argument.

        `colon_is_range` says that a colon is R's, as in 1:3. `is_keyword_value` says that the
        tokens are the value of a keyword argument.
        """
        fragments: list[Fragment] = []
        index = 0
        while index < len(tokens):
            fragment, index = self._translate_next(tokens, index, is_keyword_value)
            if fragment.kind != "operator" and fragments and fragments[-1].kind != "operator":
                # Two operands in a row are a call, an index or an attribute.
                fragment = join_fragments([fragments.pop(), fragment])
            fragments.append(fragment)
        return apply_r_precedence(fragments, colon_is_range)

    def _translate_next(
        self, tokens: list[Token], index: int, is_keyword_value: bool
    ) -> tuple[Fragment, int]:
        """Translate the operand or operator at `index`, and return it with the next position.

        A bracket with its contents is one operand, and so is a call of a function that needs
        translating. Any other call is returned in two steps: its name, and then its bracket.
        """
        token = tokens[index]
        before = _token_at(tokens, index - 1)
        after = _token_at(tokens, index + 1)
        text = "**" if token.text == "^" else token.text
        if text in _UNSUPPORTED_SIGNS:
            raise self._source.error(_UNSUPPORTED_SIGNS[text], token)
        if text == "." and before.text in ("", ","):
            raise self._source.error(
                "the dot stands for terms, not for a value. Name a column.", token
            )
        if text in OPENERS:
            end = find_closing_bracket(tokens, index)
            inner = self._translate_tokens(tokens[index + 1 : end], colon_is_range=text == "(")
            # The same brackets around the translated contents. A template doubles its braces.
            template = "{{{}}}" if text == "{" else text + "{}" + OPENERS[text]
            kind = "logical" if text == "(" and inner.kind == "logical" else "value"
            return fill_template(template, inner, kind=kind), end + 1
        if token.kind == "quoted":
            return self._translate_column(text[1:-1].replace("``", "`"), token), index + 1
        if token.kind != "name" or before.text == ".":
            kind = "operator" if token.kind == "operator" and text != "." else "value"
            return Fragment(text, text, kind), index + 1

        if after.text == "=":  # a keyword, such as na.rm
            return fill_template(text.replace(".", "_")), index + 1
        if text in r_functions.LOGICAL_ABBREVIATIONS:  # T or F: raw=T, x == T or ifelse(x, T, F)
            is_setting = before.text in ("=", "==", "!=") or (is_keyword_value and len(tokens) == 1)
            is_defined = text in self._reader.columns or text in self._reader.scope
            if (is_setting or self._has_tokens(all, "T", "F")) and not is_defined:
                return fill_template(r_functions.LOGICAL_ABBREVIATIONS[text]), index + 1
        if after.text == "(":
            end = find_closing_bracket(tokens, index + 1)
            if call := self._translate_call(token, tokens[index + 2 : end]):
                return call, end + 1
        return self._translate_name(token, before, after), index + 1

    def _has_tokens(self, quantifier: Callable[[Iterable[bool]], bool], *texts: str) -> bool:
        """Return whether the expression has `any` or `all` of these tokens."""
        present = {token.text for token in self._tokens}
        return quantifier(text in present for text in texts)

    def _translate_column(self, name: str, token: Token, code: str | None = None) -> Fragment:
        """Return a column's fragment, whose Python is a numbered placeholder."""
        if name not in self._reader.columns:
            raise self._source.error(describe_unknown_column(name, self._reader.columns), token)
        placeholder = f"_column{self._columns.setdefault(name, len(self._columns))}_"
        return Fragment(code or column_code(self._reader.columns[name]), placeholder, "column")

    def _find_column_prefix(self, text: str, called: bool) -> str | None:
        """Return the longest prefix of a dotted name that is a column, or None.

        For Sepal.Length.abs it is Sepal.Length. A column called np does not hide np.log.
        """
        parts = text.split(".")
        max_parts = len(parts) - 1 if called else len(parts)  # the last part of a call is a method
        for count in range(max_parts, 0, -1):
            prefix = ".".join(parts[:count])
            if prefix in self._reader.columns and (prefix != "np" or prefix == text):
                return prefix
        return None

    def _callers_value(self, text: str, called: bool) -> object:
        """Return the caller's value for the first part of a dotted name, or `_ABSENT`."""
        root = text.partition(".")[0]
        value = self._reader.scope.get(root, _ABSENT) if root != "np" else _ABSENT
        if value is not _ABSENT and called and r_functions.built_in_wins(text, value):
            return _ABSENT
        return value

    def _check_np(self, token: Token) -> None:
        """Refuse a use of the caller's own `np`, since R's functions are translated to numpy's."""
        value = self._reader.scope.get("np")
        if value is None or isinstance(value, ModuleType):
            return
        parts = token.text.split(".")
        if len(parts) > 1:
            attribute = getattr(value, parts[1], _ABSENT)
            conflicts = attribute is not _ABSENT and attribute is not getattr(np, parts[1], None)
        else:
            conflicts = True
        if conflicts:
            raise self._source.error(
                f"in a formula 'np' is numpy, but you have a {type(value).__name__} of that name. "
                "Rename yours.",
                token,
            )

    def _translate_name(self, token: Token, before: Token, after: Token) -> Fragment:
        """Translate a name: a column, a Python keyword, a caller's variable or a built-in name.

        `before` and `after` are the adjacent tokens. An unknown name is recorded and not yet
        refused, because it may be bound by a lambda or a comprehension. A name that is the whole
        expression must be a column, or a caller's variable with a value for each row.
        """
        text = token.text
        called = after.text == "("
        root = text.partition(".")[0]
        is_keyword = keyword.iskeyword(text)
        may_be_column = not is_keyword or _has_no_operands(before, after)
        name = self._find_column_prefix(text, called) if may_be_column else None
        if name:
            column = self._translate_column(name, token)
            return column if name == text else fill_template("{}" + text[len(name) :], column)
        if is_keyword:
            return Fragment(
                text, text, "value" if text in ("True", "False", "None") else "operator"
            )
        if root == "np":
            self._check_np(token)

        alone = len(self._tokens) == 1
        value = self._callers_value(text, called)
        if value is not _ABSENT:
            if alone and root == text and not _has_rows(value):
                self._unknown[root] = (token, False)  # to be refused as an unknown column
            self._names[root] = copy.copy(value) if _has_rows(value) else value
        elif not called and not alone and text in r_functions.CONSTANTS:
            return fill_template(r_functions.CONSTANTS[text])
        elif not alone and re.fullmatch(r"\d+L", text):  # an integer of R, such as 2L
            return fill_template(text[:-1])
        elif called and text in r_functions.ADVICE:
            raise self._source.error(r_functions.ADVICE[text], token)
        else:
            is_likely_column = not called and text in r_functions.LIKELY_COLUMNS
            is_python_builtin = hasattr(builtins, root) and not is_likely_column
            if alone or not (is_python_builtin or root in r_functions.built_in_names()):
                is_function = called and root == text  # f in f(x), but not in f.method(x)
                self._unknown.setdefault(root, (token, is_function))
        return fill_template(text)

    def _translate_call(self, token: Token, inside: list[Token]) -> Fragment | None:
        """Translate a call of Q, of an R function or of a stateful transform.

        `token` is the function's name, and `inside` the tokens between its brackets. The result
        is None for any other call, such as a column's method, which is left as it was typed.
        """
        name = token.text
        if name == "Q":
            return self._translate_q(token, inside)
        if self._find_column_prefix(name, called=True):
            return None

        has_package = self._source.text.endswith("::", 0, token.start)  # as in base::log(x)
        value = _ABSENT if has_package else self._callers_value(name, called=True)
        if value is _ABSENT and name in r_functions.FUNCTIONS:
            translated = self._remember_levels(name, self._translate_arguments(inside))
            try:
                return r_functions.translate_call(name, translated)
            except ValueError as error:
                raise self._source.error(f"{name}() {error}.", token) from None

        kind = self._transform_kind(name, value, inside)
        if kind is None:
            return None
        if value is not _ABSENT:
            self._names[name.partition(".")[0]] = value
        if kind == "cut" and self._has_fixed_breaks(inside, "breaks"):
            return r_functions.implemented_call(name, kind, self._translate_arguments(inside))
        return self._translate_transform(name, kind, inside)

    def _translate_transform(self, name: str, kind: object, inside: list[Token]) -> Fragment:
        """Translate a call of a stateful transform, whose Python is a numbered placeholder."""
        python = self._add_transform(kind)
        translated = self._translate_arguments(inside)
        if kind in ("min", "max") and len(translated) == 1:  # dropped rows count too
            python = python.replace("{}", "{}, all_rows=True")
        has_numeric_option = any(value.code[:1].isdigit() for _, value in translated[1:])
        if kind == "scale" and not has_numeric_option:
            # patsy writes R's scale=FALSE as rescale=False.
            translated = [
                ("rescale" if (k, v.code) == ("scale", "False") else k, v) for k, v in translated
            ]
        return fill_template(
            f"{name}({{}})", r_functions.format_arguments(translated), python=python
        )

    def _add_transform(self, kind: object) -> str:
        """Record a stateful transform, and return the template of its placeholder's call."""
        number = len(self._stateful)
        self._stateful.append(kind)
        return f"_learned{number}_({{}})"

    def _translate_q(self, token: Token, inside: list[Token]) -> Fragment | None:
        """Translate patsy's Q("name") into that column. Return None for the caller's own Q."""
        try:
            literal = self._source.between(inside)
            column = str(ast.literal_eval(literal))
        except (SyntaxError, ValueError, IndexError):
            if self._caller_defines_q():
                return None
            raise self._source.error("Q() takes a column name in quotes.", token) from None
        if column not in self._reader.columns and self._caller_defines_q():
            return None
        return self._translate_column(column, inside[0], f"Q({literal})")

    def _caller_defines_q(self) -> bool:
        """Return whether the caller has a function named Q that is not patsy's."""
        value = self._reader.scope.get("Q")
        return callable(value) and getattr(value, "__module__", None) != "patsy.builtins"

    def _translate_arguments(self, inside: list[Token]) -> r_functions.CallArguments:
        """Translate each argument between a call's brackets, and pair it with its keyword."""
        return [
            (name, self._translate_tokens(value, colon_is_range=True, is_keyword_value=bool(name)))
            for name, value in split_arguments(inside)
        ]

    def _remember_levels(
        self, name: str, translated: r_functions.CallArguments
    ) -> r_functions.CallArguments:
        """Wrap each argument whose order of levels matters in a transform that stores them."""
        translated = list(translated)
        compared = self._has_tokens(any, "<", "<=", ">", ">=")
        for index in r_functions.arguments_with_levels(name, translated, compared):
            python = self._add_transform("factor.levels")
            parameter, value = translated[index]
            translated[index] = (parameter, fill_template("{}", value, python=python))
        return translated

    def _transform_kind(self, name: str, value: object, inside: list[Token]) -> object:
        """Return the kind of stateful transform that a call is, or None.

        The kind is a name, or the class of a user's patsy transform. `value` is the caller's
        value for the first part of `name`, or `_ABSENT`.
        """
        if value is _ABSENT and not name.startswith("pd."):
            is_python_builtin = name in ("min", "max") and not self._is_of_a_column(inside)
            name = "poly" if name == "polym" else name
            return name if name in catalogue.TRANSFORM_NAMES and not is_python_builtin else None
        value = pd if value is _ABSENT else value
        for attribute in name.split(".")[1:]:
            value = getattr(value, attribute, None) if isinstance(value, ModuleType) else None
        if value is pd.qcut or value is pd.cut:
            if value is pd.cut and self._has_fixed_breaks(inside, "bins"):
                return None  # there is nothing to estimate
            return "pd.cut" if value is pd.cut else "pd.qcut"
        kind = getattr(value, "__patsy_stateful_transform__", None)
        return kind.__name__.lower() if kind and kind.__module__.startswith("patsy.") else kind

    def _is_of_a_column(self, inside: list[Token]) -> bool:
        """Return whether min() or max() is of a whole column. Other uses are left to Python."""
        pairs = split_arguments(inside)
        if {"na.rm", "na_rm"} & dict(pairs).keys():
            return True
        if len(pairs) != 1 or pairs[0][0] or self._has_tokens(any, "lambda", "for"):
            return False
        trial = _ExpressionTranslator(self._reader, self._source, self._tokens)
        python = trial._translate_tokens(inside, colon_is_range=True).python
        has_index_or_attribute = re.search(r"\[|(\)|_column\d+_) ?\.", python)
        return bool(trial._columns) and not has_index_or_attribute

    def _has_fixed_breaks(self, inside: list[Token], keyword: str) -> bool:
        """Return whether a call of cut() lists breaks that do not depend on any column."""
        pairs = split_arguments(inside)
        breaks = dict(pairs).get(keyword)
        if not breaks and len(pairs) > 1:
            _, breaks = pairs[1]
        if not breaks:
            return False
        trial = _ExpressionTranslator(self._reader, self._source, self._tokens)
        fragment = trial._translate_tokens(breaks, colon_is_range=True)
        if len(breaks) == 1:
            return np.ndim(trial._names.get(breaks[0].text, 0)) == 1
        return not trial._columns and "," in fragment.code


def _token_at(tokens: list[Token], index: int) -> Token:
    """Return the token at a position, or an end marker if there is none."""
    return tokens[index] if 0 <= index < len(tokens) else Token("end", "", 0)


def _has_rows(value: object) -> bool:
    """Return whether a value is a container, which may hold a value for each row."""
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list | dict)


def _has_no_operands(before: Token, after: Token) -> bool:
    """Return whether a keyword has no operand on either side, and so must be a column."""
    has_left_operand = before.kind not in ("operator", "end") or before.text in CLOSERS
    has_right_operand = after.kind not in ("operator", "end") or after.text in OPENERS
    return not has_left_operand and not has_right_operand
