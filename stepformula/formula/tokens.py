"""Splitting a formula into tokens, and pointing at them in errors."""

import re
import tokenize
from collections.abc import Iterator
from typing import NamedTuple

from stepformula.errors import InputError
from stepformula.formula import limits

_LETTER = r"(?:\w|[^\s\x00-\x7f])"  # \w alone misses the vowel signs of Indic scripts
_TOKEN = re.compile(
    rf"""
    (?P<package>(?:base|rms|splines|stats|survival)::(?=[A-Za-z][\w.]*\())
  | (?P<string>(?:[rRbBuU]{{1,2}})?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
  | (?P<quoted>`(?:[^`]|``)*`)
  | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_LETTER}))
  | (?P<name>{_LETTER}(?:{_LETTER}|\.)*)
  | (?P<operator>%in%|%/?%|\*\*|//|&&|\|\||<<|>>|[<>=!]=|\S)
    """,
    re.VERBOSE,
)
OPENERS = {"(": ")", "[": "]", "{": "}"}
CLOSERS = frozenset(OPENERS.values())
COMPARISONS = frozenset(["<", ">", "<=", ">=", "==", "!="])
CONNECTIVES = frozenset(["&", "&&", "|", "||"])
TERM_OPERATORS = frozenset(["+", "-", "*", "/", ":", "**", "^", "%in%"])


class Token(NamedTuple):
    kind: str  # "string", "quoted", "number", "name", "operator" or "end"
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def is_logical(self) -> bool:
        """Whether this is a comparison, an 'and' or an 'or'."""
        return self.text in COMPARISONS or self.text in CONNECTIVES


class Source(NamedTuple):
    """A piece of formula, and the argument that it came in."""

    argument: str
    text: str

    def error(self, message: str, first: Token, last: Token | None = None) -> InputError:
        """An error that shows the tokens in their surroundings, with carets under them."""
        start = max(0, first.start - 40)
        end = min((last or first).end, first.start + 60)
        shown = re.sub(r"\s", " ", self.text[start : end + 20])
        carets = " " * (first.start - start) + "^" * max(1, end - first.start)
        return InputError(f"{self.argument}: {message}\n    {shown}\n    {carets}")

    def between(self, tokens: list[Token]) -> str:
        """The text from the first of these tokens to the last."""
        return self.text[tokens[0].start : tokens[-1].end]

    def tokens(self) -> list[Token]:
        """The tokens, with their brackets checked, and an end marker."""
        found = split(self.text)
        opened: list[Token] = []
        for token in found:
            if token.kind != "operator":
                continue
            if token.text in OPENERS:
                opened.append(token)
                if len(opened) > limits.NESTING:
                    raise self.error(
                        f"brackets are nested past the limit of {limits.NESTING}. "
                        "Remove some, or compute the column beforehand.",
                        token,
                    )
            elif token.text in CLOSERS and (not opened or OPENERS[opened.pop().text] != token.text):
                raise self.error("this bracket closes nothing.", token)
            elif token.text in "\"'`":
                raise self.error("this quote is never closed.", token)
        if opened:
            raise self.error("this bracket is never closed.", opened[-1])
        return [*found, Token("end", "", len(self.text))]


def split(text: str) -> list[Token]:
    """The tokens of a text, without prefixes such as the one in splines::ns(x)."""
    matches = (match for match in _TOKEN.finditer(text) if match.lastgroup != "package")
    return [Token(match.lastgroup or "", match[0], match.start()) for match in matches]


def tidy(tokens: list[Token]) -> str:
    """Tokens as one text, spaced as patsy spaces them, and with `**` for `^`."""
    from patsy.tokens import pretty_untokenize

    has_lambda = any(token.text == "lambda" for token in tokens)
    typed, opened = [], ["("]
    for kind, text, _ in tokens:
        opened = [*opened, text] if text in OPENERS else opened[: -1 if text in CLOSERS else None]
        if text in ("%in%", "%%", "%/%", "&&", "||"):
            text = f" {text} "
        elif text == ":" and opened[-1] == "(" and not has_lambda:
            text = "\0"  # the colon of 1:3, after which patsy would put a space
        typed.append((tokenize.OP if kind == "operator" else tokenize.NAME, text))
    typed = [(kind, "**" if text == "^" else text) for kind, text in typed]
    return str(pretty_untokenize(typed)).replace("\0", ":").strip()


def outermost(tokens: list[Token], start: int = 0) -> Iterator[int]:
    """The positions from `start` that are in no further bracket, up to a closing one or the end."""
    while start < len(tokens) and tokens[start].text and tokens[start].text not in CLOSERS:
        yield start
        start = closing(tokens, start) + 1 if tokens[start].text in OPENERS else start + 1


def arguments(inside: list[Token]) -> list[tuple[str, list[Token]]]:
    """Each argument between a call's brackets: its keyword or "", and the tokens of its value."""
    commas = [at for at in outermost(inside) if inside[at].text == ","]
    parts = [inside[a + 1 : b] for a, b in zip([-1, *commas], [*commas, len(inside)])]
    parts = parts if parts[-1] else parts[:-1]
    return [(p[0].text, p[2:]) if len(p) > 1 and p[1].text == "=" else ("", p) for p in parts]


def closing(tokens: list[Token], opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    depth, position = 1, opening
    while depth:
        position += 1
        depth += (tokens[position].text in OPENERS) - (tokens[position].text in CLOSERS)
    return position
