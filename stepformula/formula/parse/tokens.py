"""The first step of parsing: splitting a formula into tokens, and matching its brackets.

The tokens cover the syntax of both R and Python. For example, "y ~ log(`my x`)" has the tokens
y, ~, log, (, `my x` and ). Each token keeps its position in the text, so that an error can show
carets under the part that is wrong.
"""

import re
import tokenize
from collections.abc import Iterator
from itertools import pairwise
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
# An expression that has one of these tokens is taken to be true or false.
CONDITION_TOKENS = frozenset([*COMPARISONS, "!", "%in%", "is.na"])
TERM_OPERATORS = frozenset(["+", "-", "*", "/", ":", "**", "^", "%in%"])

# The most characters that an error shows before, of and after the wrong part.
_SHOWN_BEFORE = 40
_SHOWN_MARKED = 60
_SHOWN_AFTER = 20


class Token(NamedTuple):
    """One name, number, string or operator of a formula."""

    kind: str  # "string", "quoted" (in back-ticks), "number", "name", "operator" or "end"
    text: str
    start: int  # the index of its first character in the formula

    @property
    def end(self) -> int:
        """The index after the token's last character."""
        return self.start + len(self.text)

    @property
    def is_logical(self) -> bool:
        """Whether this is a comparison, an 'and' or an 'or'."""
        return self.text in COMPARISONS or self.text in CONNECTIVES


class FormulaText(NamedTuple):
    """The text of a formula or of a part of one, with the argument's name for errors."""

    argument: str
    text: str

    def error(self, message: str, first: Token, last: Token | None = None) -> InputError:
        """Return an error that quotes the text, with carets under the tokens `first` to `last`."""
        start = max(0, first.start - _SHOWN_BEFORE)
        end = min((last or first).end, first.start + _SHOWN_MARKED)
        shown = re.sub(r"\s", " ", self.text[start : end + _SHOWN_AFTER])
        carets = " " * (first.start - start) + "^" * max(1, end - first.start)
        return InputError(f"{self.argument}: {message}\n    {shown}\n    {carets}")

    def between(self, tokens: list[Token]) -> str:
        """Return the text from the first of these tokens to the last."""
        return self.text[tokens[0].start : tokens[-1].end]

    def tokens(self) -> list[Token]:
        """Return the tokens, followed by an end marker whose text is "".

        An InputError is raised if a bracket or a quote is unmatched, or if brackets are nested
        too deeply. Later steps can therefore rely on every bracket being closed.
        """
        tokens = split_tokens(self.text)
        open_brackets: list[Token] = []
        for token in tokens:
            if token.kind != "operator":
                continue
            if token.text in OPENERS:
                open_brackets.append(token)
                if len(open_brackets) > limits.MAX_NESTING:
                    raise self.error(
                        f"brackets are nested past the limit of {limits.MAX_NESTING}. "
                        "Remove some, or compute the column beforehand.",
                        token,
                    )
            elif token.text in CLOSERS:
                if not open_brackets or OPENERS[open_brackets[-1].text] != token.text:
                    raise self.error("this bracket closes nothing.", token)
                open_brackets.pop()
            elif token.text in "\"'`":
                raise self.error("this quote is never closed.", token)
        if open_brackets:
            raise self.error("this bracket is never closed.", open_brackets[-1])
        return [*tokens, Token("end", "", len(self.text))]


def split_tokens(text: str) -> list[Token]:
    """Return a text's tokens, unchecked. A package prefix, as in splines::ns(x), is dropped."""
    matches = (match for match in _TOKEN.finditer(text) if match.lastgroup != "package")
    return [Token(match.lastgroup or "", match[0], match.start()) for match in matches]


def format_tokens(tokens: list[Token]) -> str:
    """Join tokens into one text, spaced as patsy spaces them, and with `**` for `^`.

    Labels are made in this way, so that `log( x+1 )` and `log(x + 1)` get the same label, and
    the one that statsmodels would give them.
    """
    from patsy.tokens import pretty_untokenize

    # The colon of a lambda, like that of a slice, keeps patsy's spacing.
    has_lambda = any(token.text == "lambda" for token in tokens)
    python_tokens = []
    open_brackets = ["("]  # the top level counts as inside parentheses
    for kind, text, _ in tokens:
        if text in OPENERS:
            open_brackets.append(text)
        elif text in CLOSERS:
            del open_brackets[-1:]
        elif text in ("%in%", "%%", "%/%", "&&", "||"):
            text = f" {text} "
        elif text == ":" and open_brackets[-1] == "(" and not has_lambda:
            text = "\0"  # hides the colon of 1:3, after which patsy would put a space
        elif text == "^":
            text = "**"
        python_tokens.append((tokenize.OP if kind == "operator" else tokenize.NAME, text))
    return str(pretty_untokenize(python_tokens)).replace("\0", ":").strip()


def outermost_positions(tokens: list[Token], start: int = 0) -> Iterator[int]:
    """Yield the token positions from `start` on, skipping the contents of brackets.

    For `a + f(b)` these are the positions of a, +, f and the opening bracket. The walk stops at
    the end marker, or at a bracket that was opened before `start`.
    """
    position = start
    while position < len(tokens):
        text = tokens[position].text
        if not text or text in CLOSERS:
            return
        yield position
        if text in OPENERS:
            position = find_closing_bracket(tokens, position)
        position += 1


def split_at(separator: str, tokens: list[Token]) -> list[list[Token]]:
    """Split some tokens at each separator that is outside all brackets."""
    cuts = [index for index in outermost_positions(tokens) if tokens[index].text == separator]
    return [tokens[before + 1 : after] for before, after in pairwise([-1, *cuts, len(tokens)])]


def split_arguments(inside: list[Token]) -> list[tuple[str, list[Token]]]:
    """Split the tokens between a call's brackets into (keyword, value) pairs.

    The keyword of a positional argument is "". A trailing comma is ignored.
    """
    parts = split_at(",", inside)
    if not parts[-1]:
        parts.pop()

    pairs = []
    for part in parts:
        has_keyword = len(part) > 1 and part[1].text == "="
        pairs.append((part[0].text, part[2:]) if has_keyword else ("", part))
    return pairs


def find_closing_bracket(tokens: list[Token], opening: int) -> int:
    """Return the position of the bracket that closes the one at `opening`."""
    depth = 1
    position = opening
    while depth:
        position += 1
        if tokens[position].text in OPENERS:
            depth += 1
        elif tokens[position].text in CLOSERS:
            depth -= 1
    return position


def replace_braces(text: str) -> str:
    """Rewrite formulaic's {x + z} as I(x + z). Braces within a call are Python's, and are kept."""
    tokens = split_tokens(text)
    braces = []
    position = 0
    while position < len(tokens):
        token = tokens[position]
        if token.text == "{":
            position = find_closing_bracket(tokens, position)
            braces.append((token.start, tokens[position].start))
        elif token.text in ("(", "[") and position > 0 and tokens[position - 1].kind == "name":
            position = find_closing_bracket(tokens, position)
        position += 1
    for start, end in reversed(braces):
        text = f"{text[:start]}I({text[start + 1 : end]}){text[end + 1 :]}"
    return text
