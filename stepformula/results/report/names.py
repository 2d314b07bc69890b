"""Terms and levels under the names that they have in the data, or under the user's labels.

A report is read by people who have not seen the formula. So `C(edema, Sum)` is shown as `edema`,
``log(`ph ecog`)`` as `log(ph ecog)`, and the level 1.0 as `1`.
"""

import ast
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from stepformula.errors import InputError, did_you_mean
from stepformula.formula.formula import Formula
from stepformula.formula.parse.tokens import CLOSERS, OPENERS, Token, split_tokens
from stepformula.formula.writing import write_term, write_variable

# These functions change only how their first argument is coded, and not what it measures.
_CODING_FUNCTIONS = {"C", "I", "factor", "as.factor", "ordered", "as.ordered", "relevel"}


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
    """Return a level as text, with a whole number written without its ".0"."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


class Names:
    """The names under which a report shows the parts of a formula.

    The keys of `labels` are the names of columns, or whole variables or terms as they were written.
    """

    def __init__(self, formula: Formula, labels: dict[str, str]) -> None:
        self._formula = formula
        self._labels = labels

    def of_terms(self, terms: list[int]) -> list[str]:
        """Return the name of each term. Any that would be alike, as x and C(x), stay as written."""
        formula = self._formula
        names = [self.of_text(write_term(formula, term)) for term in terms]
        n_uses = Counter(names)
        return [
            name if n_uses[name] == 1 or name in self._labels.values() else formula.labels[term]
            for term, name in zip(terms, names)
        ]

    def of_variable(self, variable: int) -> str:
        """Return the name of one of the formula's variables, such as its response."""
        return self.of_text(write_variable(self._formula.variables[variable]))

    def of_column(self, name: str) -> str:
        """Return the label of a column, or else its name."""
        return self._labels.get(name, name)

    def of_text(self, text: str) -> str:
        """Return the name of a term or a variable that is given as a formula would write it."""
        if text in self._labels:
            return self._labels[text]
        parts = _split_at(":", split_tokens(text))
        return ":".join(self._name_variable(text, tokens) for tokens in parts)

    def _name_variable(self, text: str, tokens: list[Token]) -> str:
        """Return the name of the variable that these tokens of a text make up."""
        written = text[tokens[0].start : tokens[-1].end]
        if written in self._labels:
            return self._labels[written]
        if tokens[0].text in _CODING_FUNCTIONS and _is_one_call(tokens):
            first_argument, *_ = _split_at(",", tokens[2:-1])
            return self._name_variable(text, first_argument)

        # Copy the text, with each column's label in place of its name.
        pieces = []
        end = tokens[0].start
        position = 0
        while position < len(tokens):
            column, n_tokens = _read_column(tokens[position : position + 4])
            token = tokens[position]
            pieces.append(text[end : token.start])
            pieces.append(token.text if column is None else self.of_column(column))
            position += n_tokens
            end = tokens[position - 1].end
        return "".join(pieces)


def _split_at(separator: str, tokens: list[Token]) -> list[list[Token]]:
    """Split some tokens at each separator that is outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token.text in OPENERS) - (token.text in CLOSERS)
        if token.text == separator and depth == 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _is_one_call(tokens: list[Token]) -> bool:
    """Return whether the tokens are a name and one pair of brackets with something inside."""
    if len(tokens) < 4 or tokens[1].text != "(":
        return False
    # The bracket that closes the call is the first ")" that leaves none open.
    return _split_at(")", tokens[1:])[1:] == [[]]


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
