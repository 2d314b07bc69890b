"""Terms and levels under the names that they have in the data, or under the user's labels.

A report is read by people who have not seen the formula. So `C(edema, Sum)` is shown as `edema`,
``log(`ph ecog`)`` as `log(ph ecog)`, and the level 1.0 as `1`.
"""

import ast
from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

import numpy as np

from stepformula.errors import InputError, did_you_mean
from stepformula.formula.formula import Formula
from stepformula.formula.parse.tokens import (
    CLOSERS,
    OPENERS,
    Token,
    find_closing_bracket,
    outermost_positions,
    split_at,
    split_tokens,
)
from stepformula.formula.writing import write_term, write_variable

# These functions change only how their first argument is coded, and not what it measures.
_CODING_FUNCTIONS = {"C", "I", "factor", "as.factor", "ordered", "as.ordered", "relevel"}
_BRACKETS = {*OPENERS, *CLOSERS}


def check_labels(labels: Any, known_names: Collection[str]) -> dict[str, str]:
    """Return the option `labels` as a dict, or raise an error if it names something unknown."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise InputError(
            f"labels: expected a dict such as {{'bili': 'Bilirubin'}}, not a "
            f"{type(labels).__name__}."
        )
    known = set(known_names)
    for name, label in labels.items():
        if str(name) not in known:
            hint = did_you_mean(name, known_names) or " Leave it out."
            raise InputError(f"labels: {name!r} is not a variable of the formula.{hint}")
        if not isinstance(label, str):
            raise InputError(f"labels: the label of {name!r} must be text, not {label!r}.")
    return {str(name): label for name, label in labels.items()}


def level_text(level: Any) -> str:
    """Return a level as it would be typed: 1 for 1.0, and a date without its time of midnight."""
    if isinstance(level, float):
        with np.errstate(over="ignore"):
            single = np.float32(level)
        # In single precision, 0.1 has become 0.10000000149011612.
        is_single = float(single) == level and not level.is_integer()
        return str(single if is_single else level).removesuffix(".0")
    if isinstance(level, datetime):
        return str(level).removesuffix(" 00:00:00")
    return str(level)


class Names:
    """The names under which a report shows the parts of a formula.

    The keys of `labels` are the names of columns, or whole variables or terms as they were written.
    """

    def __init__(self, formula: Formula, labels: dict[str, str]) -> None:
        self._formula = formula
        self._labels = labels

    def of_terms(self, terms: list[int]) -> list[str]:
        """Return the name of each of these terms of the formula."""
        names = self.of_texts([write_term(self._formula, term) for term in terms])
        # The user may know a term by its label in `selected`, which has no back-ticks.
        labels = self._formula.labels
        return [self._labels.get(labels[term], name) for term, name in zip(terms, names)]

    def of_texts(self, texts: list[str]) -> list[str]:
        """Return the names of some written terms. C(x) keeps its C() if x is among them too."""
        names = [self.of_text(text) for text in texts]
        n_uses = Counter(names)
        return [
            name if n_uses[name] == 1 else self.of_text(text, keeps_coding=True)
            for text, name in zip(texts, names)
        ]

    def of_variable(self, variable: int) -> str:
        """Return the name of one of the formula's variables, such as its response."""
        return self.of_text(write_variable(self._formula.variables[variable]))

    def of_stratum(self, variable: int) -> str:
        """Return the name of what one of the strata() divides the rows by."""
        call = self._formula.variables[variable].label
        return self._of_label(variable, call.removeprefix("strata(").removesuffix(")"))

    def of_grouping_variable(self, variable: int) -> str:
        """Return the name of a variable on the right of a random term's bar."""
        return self._of_label(variable, self._formula.variables[variable].label)

    def _of_label(self, variable: int, label: str) -> str:
        """Return the name for a label that is one of a variable's columns, or an expression."""
        is_column = label in self._formula.variables[variable].columns
        return self.of_column(label) if is_column else self.of_text(label)

    def of_column(self, name: str) -> str:
        """Return the label of a column, or else its name."""
        return self._labels.get(name, name)

    def of_text(self, text: str, keeps_coding: bool = False) -> str:
        """Return the name of a term or a variable that is given as a formula would write it.

        Unless it `keeps_coding`, a function such as C() is left out.
        """
        if text in self._labels:
            return self._labels[text]
        variables = split_at(":", split_tokens(text))
        names = []
        for tokens in variables:
            if not keeps_coding:
                tokens = self._without_coding(text, tokens)
            name = self._name_tokens(text, tokens)
            has_operator = any(
                tokens[position].kind == "operator" and tokens[position].text not in _BRACKETS
                for position in outermost_positions(tokens)
            )
            names.append(f"({name})" if has_operator and len(variables) > 1 else name)
        return ":".join(names)

    def _without_coding(self, text: str, tokens: list[Token]) -> list[Token]:
        """Return the first argument of a call such as C(g, Sum), unless the call has a label."""
        is_coded = (
            tokens[0].text in _CODING_FUNCTIONS
            and len(tokens) > len("C()")
            and tokens[1].text == "("
            and find_closing_bracket(tokens, 1) == len(tokens) - 1
        )
        if not is_coded or text[tokens[0].start : tokens[-1].end] in self._labels:
            return tokens
        first_argument, *_ = split_at(",", tokens[2:-1])
        return self._without_coding(text, first_argument)

    def _name_tokens(self, text: str, tokens: list[Token]) -> str:
        """Return the name of the variable that these tokens of a text make up."""
        written = text[tokens[0].start : tokens[-1].end]
        if written in self._labels:
            return self._labels[written]

        # Copy the text, with each column's label in place of its name.
        pieces = []
        end = tokens[0].start
        position = 0
        while position < len(tokens):
            column, n_tokens = _read_column(tokens[position : position + 4])
            token = tokens[position]
            pieces.append(text[end : token.start])
            pieces.append(self._name_method(token) if column is None else self.of_column(column))
            position += n_tokens
            end = tokens[position - 1].end
        return "".join(pieces)

    def _name_method(self, token: Token) -> str:
        """Return a token's text, with the column's label if it is a method such as x.fillna."""
        column, dot, method = token.text.rpartition(".")
        return self.of_column(column) + dot + method if token.kind == "name" and dot else token.text


def _read_column(tokens: list[Token]) -> tuple[str | None, int]:
    """Return the column that the first tokens may name, if any, and how many tokens it takes."""
    first, *others = tokens
    following = [token.text for token in others]
    if first.kind == "quoted":
        return first.text[1:-1].replace("``", "`"), 1
    if first.text == "Q" and following[::2] == ["(", ")"] and others[1].kind == "string":
        return str(ast.literal_eval(following[1])), 4
    is_function_or_keyword = following[:1] in (["("], ["="])
    return (first.text if first.kind == "name" and not is_function_or_keyword else None), 1
