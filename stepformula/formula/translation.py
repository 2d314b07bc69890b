"""One expression of a formula, written three ways: as a label, as patsy code and as Python.

Column names never reach Python's compiler. The Python has a placeholder for each column, so a
name is only ever a key.
"""

import ast
import builtins
import copy
import keyword
import tokenize
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import counted, listing, nearest
from stepformula.formula import limits, spellings, transforms
from stepformula.formula.tokens import (
    CLOSERS,
    OPENERS,
    TERM_OPERATORS,
    Source,
    Token,
    closing,
    outermost,
)
from stepformula.formula.variables import Variable, spell_column

_PYTHON_KINDS = {"number": tokenize.NUMBER, "string": tokenize.STRING, "operator": tokenize.OP}
_ABSENT = object()


class VariableReader:
    """Turns runs of tokens into variables. `columns` maps names as text to the frame's labels."""

    def __init__(self, columns: Mapping[str, Hashable], scope: Mapping[str, Any]) -> None:
        self.columns, self.scope = columns, scope

    def column(self, name: str, code: str | None = None) -> Variable:
        return Variable(name, code or spell_column(self.columns[name]), (name,))

    def read(self, source: Source, tokens: list[Token], response: bool = False) -> Variable:
        """Text that is a column's exact name is that column, even if it could be run."""
        written = source.text[tokens[0].start : tokens[-1].end]
        if written in self.columns:
            return self.column(written)
        if not response and [t.text for t in tokens[:2]] == ["Surv", "("]:
            raise source.error("Surv() is a response: put it on the left of '~'.", tokens[0])
        if response and any(tokens[at].text in TERM_OPERATORS for at in outermost(tokens)):
            return self.read(*_wrapped(source, written))
        spellings.check_operators(source, tokens)
        return _Expression(self, source, tokens).variable()

    def hint(self, name: str) -> str:
        """What may have been meant by a name that is no column."""
        longer = [c for c in self.columns if name in c and not c.isidentifier()]
        for column in longer:
            if any(mark in column for mark in ";\t|") or column.count(",") > 1:
                return f" It is part of {column[:80]!r}: was the file read with the wrong sep=?"
            if column.strip() == name:
                return f" There is {column!r}: trim the names with data.columns.str.strip()."
        hint = nearest(name, self.columns)
        if longer and (not hint or any(repr(column) in hint for column in longer)):
            return f" Did you mean {longer[0]!r}? Write it in back-ticks: `{longer[0]}`."
        return hint

    def unknown(self, name: str) -> str:
        present = f" Its columns are {listing(self.columns)}." if self.columns else " It has none."
        return f"{name!r} is not a column of the data.{self.hint(name) or present}"


class _Expression:
    """One pass over an expression's tokens."""

    def __init__(self, reader: VariableReader, source: Source, tokens: list[Token]) -> None:
        self._reader, self._source, self._tokens = reader, source, tokens
        self._label: list[tuple[int, str]] = []
        self._code: list[tuple[int, str]] = []
        self._python: list[tuple[int, str]] = []
        self._respelled: dict[int, str] = {}  # tokens ahead, by position
        self._columns: dict[str, int] = {}
        self._stateful: list[Any] = []
        self._names: dict[str, Any] = {}
        self._unknown: dict[str, tuple[Token, bool]] = {}

    def variable(self) -> Variable:
        from patsy.tokens import pretty_untokenize

        position = 0
        while position < len(self._tokens):
            position += self._take(position)
        label, code, python = map(pretty_untokenize, (self._label, self._code, self._python))
        columns = tuple(self._columns)
        if python == "_column0_" and columns:
            return self._reader.column(columns[0], code)
        self._check(python)
        return Variable(label, code, columns, python, self._names, tuple(self._stateful))

    def _at(self, position: int) -> Token:
        inside = 0 <= position < len(self._tokens)
        return self._tokens[position] if inside else Token("end", "", 0)

    def _write(self, kind: int, label: str, code: str, python: str) -> None:
        self._label.append((kind, label))
        self._code.append((kind, code))
        self._python.append((kind, python))

    def _take(self, position: int) -> int:
        """Translate the token at a position, and say how many were used."""
        token, before, after = self._at(position), self._at(position - 1), self._at(position + 1)
        text = "**" if token.text == "^" else token.text
        if position in self._respelled:
            self._respell(token, self._respelled[position])
        elif token.kind == "quoted":
            self._column(text[1:-1].replace("``", "`"), token, text)
        elif text == "Q" and after.text == "(":
            end = closing(self._tokens, position + 1)
            literal = self._source.text[after.end : self._at(end).start].strip()
            try:
                name = str(ast.literal_eval(literal))
            except (SyntaxError, ValueError):
                raise self._source.error("Q() takes a column name in quotes.", token) from None
            self._column(name, self._at(position + 2), f"Q({literal})", f"Q({literal})")
            return end + 1 - position
        elif token.kind == "name" and before.text != "." and after.text != "=":
            self._name(position)
        else:
            self._write(_PYTHON_KINDS.get(token.kind, tokenize.NAME), text, text, text)
        return 1

    def _respell(self, token: Token, code: str) -> None:
        self._label.append((_PYTHON_KINDS.get(token.kind, tokenize.NAME), token.text))
        parts = [(tokenize.OP if len(text) == 1 else tokenize.NAME, text) for text in code.split()]
        self._code += parts
        self._python += parts

    def _column(
        self, name: str, token: Token, label: str, code: str | None = None, rest: str = ""
    ) -> None:
        if name not in self._reader.columns:
            raise self._source.error(self._reader.unknown(name), token)
        placeholder = f"_column{self._columns.setdefault(name, len(self._columns))}_"
        code = code or spell_column(self._reader.columns[name])
        self._write(tokenize.NAME, label + rest, code + rest, placeholder + rest)

    def _name(self, position: int) -> None:
        token, before, after = self._at(position), self._at(position - 1), self._at(position + 1)
        text, called = token.text, after.text == "("
        pieces = text.split(".")
        if not keyword.iskeyword(text) or _stands_alone(before, after):
            for count in range(len(pieces) - called, 0, -1):
                name = ".".join(pieces[:count])
                if name in self._reader.columns and (name != "np" or name == text):
                    self._column(name, token, name, rest=text[len(name) :])
                    return
        if keyword.iskeyword(text):
            self._write(tokenize.NAME, text, text, text)
            return
        value = self._reader.scope.get(pieces[0], _ABSENT) if pieces[0] != "np" else _ABSENT
        if value is not _ABSENT and not (called and spellings.is_ours(text, value)):
            self._callers(token, value, called)
        elif called and text in ("cbind", "Surv"):
            self._write(tokenize.NAME, text, text, f"_r_.{text}")
        elif called and text in spellings.FUNCTIONS:
            self._r_function(position)
        elif called and text in transforms.NAMES:
            self._transform(text, text)
        elif not called and text in spellings.CONSTANTS and len(self._tokens) > 1:
            self._respell(token, spellings.CONSTANTS[text])
        elif text in spellings.FLAGS and before.text == "=":
            self._respell(token, spellings.FLAGS[text])
        else:
            python = hasattr(builtins, pieces[0]) and (
                called or text not in spellings.LIKELY_COLUMNS
            )
            known = python or pieces[0] in spellings.built_in_names()
            if text in spellings.ADVICE:
                raise self._source.error(spellings.ADVICE[text], token)
            if not known or len(self._tokens) == 1:
                self._unknown.setdefault(pieces[0], (token, called and len(pieces) == 1))
            self._write(tokenize.NAME, text, text, text)

    def _r_function(self, position: int) -> None:
        token, end = self._at(position), closing(self._tokens, position + 1)
        code = spellings.FUNCTIONS[token.text]
        commas = _commas(self._tokens, position + 2, end)
        most = {"c": len(commas) + 1, "factor": 3, "as.factor": 3, "ifelse": 3}
        most |= dict.fromkeys(("log", "pmin", "pmax"), 2)
        if len([comma for comma in commas if comma < end - 1]) >= most.get(token.text, 1):
            # numpy would take the extra one as the place to write its answer.
            takes = counted(most.get(token.text, 1), "argument")
            nest = f" Nest the calls, as in {token.text}({token.text}(a, b), c)."
            advice = nest if token.text in ("pmin", "pmax") else ""
            raise self._source.error(f"{token.text}() takes at most {takes}.{advice}", token)
        at = commas[0] if commas else end
        if token.text == "c":
            self._respelled |= {position + 1: "", end: "]"}
        elif token.text == "log" and at < end - 1:  # numpy would write into the second argument
            code = "np.divide ( np.log"
            self._respelled |= {at: ") , np.log (", end: ") )"}
            if self._at(at + 1).text == "base" and self._at(at + 2).text == "=":
                self._respelled |= {at + 1: "", at + 2: ""}
        self._respell(token, code)

    def _callers(self, token: Token, value: Any, called: bool) -> None:
        """A name from the caller's scope."""
        root, *attributes = token.text.split(".")
        if len(self._tokens) == 1 and not attributes and not _has_rows(value):
            self._unknown[root] = token, False
        self._names[root] = copy.copy(value) if _has_rows(value) else value
        for attribute in attributes:
            value = getattr(value, attribute, None) if isinstance(value, ModuleType) else None
        kind = getattr(value, "__patsy_stateful_transform__", None) if called else None
        if kind is None:
            self._write(tokenize.NAME, token.text, token.text, token.text)
        else:
            patsys = kind.__module__.startswith("patsy.")
            self._transform(token.text, kind.__name__.lower() if patsys else kind)

    def _transform(self, text: str, kind: Any) -> None:
        self._write(tokenize.NAME, text, text, f"_learned{len(self._stateful)}_")
        self._stateful.append(kind)

    def _check(self, python: str) -> None:
        nodes = self._parsed(python)
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for name, (token, called) in self._unknown.items():
            if name in bound:
                continue
            if not called:
                raise self._source.error(self._reader.unknown(token.text), token)
            alike = [c for c in (*spellings.CALLABLE, "force", "exclude") if c[0] == name[0]]
            raise self._source.error(
                f"there is no function {name!r}.{nearest(name, alike)} If it is yours and the "
                "call goes through a wrapper, pass eval_env=1.",
                token,
            )

    def _parsed(self, python: str) -> list[ast.AST]:
        first, last = self._tokens[0], self._tokens[-1]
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
            written = self._source.text[first.start : last.end][:80]
            raise self._source.error(
                f"{written!r} is neither a column nor a Python expression."
                f"{self._reader.hint(written)} Join terms with '+', and put an unusual column "
                "name in back-ticks.",
                first,
                last,
            ) from None
        raise self._source.error(
            f"this expression chains operations past the limit of {limits.DEPTH}. Compute the "
            "column beforehand.",
            first,
            last,
        )


def _wrapped(source: Source, written: str) -> tuple[Source, list[Token]]:
    source = Source(source.argument, f"I({written})")
    return source, source.tokens()[:-1]


def _commas(tokens: list[Token], at: int, end: int) -> list[int]:
    """The positions of those that are in no bracket."""
    found = []
    while at < end:
        found += [at] * (tokens[at].text == ",")
        at = closing(tokens, at) + 1 if tokens[at].text in OPENERS else at + 1
    return found


def _has_rows(value: object) -> bool:
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list | dict)


def _stands_alone(before: Token, after: Token) -> bool:
    """Whether a keyword has no operand on either side, and so must be a column."""
    follows = before.kind not in ("operator", "end") or before.text in CLOSERS
    leads = after.kind not in ("operator", "end") or after.text in OPENERS
    return not follows and not leads
