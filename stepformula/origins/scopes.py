"""The option `scope`: a first model's formula and the scope's, joined into the largest one.

This works on the text alone, so it serves every source of data.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from stepformula.errors import InputError, nearest
from stepformula.formula.sides import tilde_in
from stepformula.formula.tokens import CLOSERS, TERM_OPERATORS, Source, Token, outermost, split

_FIXED = ("offset", "strata")


@dataclass(frozen=True)
class Sides:
    """A formula's text in its parts."""

    response: str
    terms: tuple[tuple[str, str], ...]  # each summand's sign and text
    intercept: bool | None = None  # None where nothing is said of it
    fixed: tuple[str, ...] = ()  # the offsets and strata

    @classmethod
    def of(cls, text: str, argument: str) -> "Sides":
        source = Source(argument, text)
        tokens = source.tokens()[:-1]
        tilde = tilde_in(tokens)
        if argument == "formula" and not tilde:
            raise InputError("formula: it needs a response, as in 'y ~ 1'.")
        right = tokens if tilde is None else tokens[tilde + 1 :]
        if not right:
            raise InputError(f"{argument}: it has no terms. For none, write '~ 1'.")
        right = right if right[0].text in "+-" else [Token("operator", "+", 0), *right]
        signs = [
            at
            for at in outermost(right)
            if right[at].text in ("+", "-") and (not at or _ends_value(right[at - 1]))
        ]
        terms, fixed, intercept = [], [], None
        for at, end in pairwise([*signs, len(right)]):
            if not (part := right[at + 1 : end]):
                raise source.error("a term is missing here.", right[at])
            sign, written = right[at].text, source.between(part)
            if written.lstrip("+- ") in ("0", "1"):
                intercept = written.endswith("1") == ((sign + written).count("-") % 2 == 0)
            elif sign == "+" and part[0].text in _FIXED and part[-1].text == ")":
                fixed.append(written)
            else:
                terms.append((sign, enclosed(written)))
        response = source.between(tokens[:tilde]) if tilde else ""
        return cls(response, tuple(terms), intercept, tuple(fixed))

    @property
    def sum(self) -> str:
        """The terms alone."""
        return " ".join(word for term in self.terms for word in term).removeprefix("+ ")

    def as_start(self) -> Any:
        """The option `start` for these terms."""
        barred = [f" - {text}" for _, text in self.terms if text.startswith("exclude(")]
        return [self.sum + "".join(barred)] if self.terms else "empty"

    def formula(self, *others: str) -> str:
        """The whole formula, with some more sums of terms first."""
        sums = [text for text in (*others, self.sum) if text]
        sums = [f"({text})" if " - " in text and len(sums) > 1 else text for text in sums]
        intercept = ["0"] if self.intercept is False else [] if sums else ["1"]
        return f"{self.response} ~ {' + '.join([*intercept, *sums, *self.fixed])}"


def enclosed(term: str) -> str:
    """In brackets if it is a comparison, which would take in its neighbours."""
    tokens = split(term)
    loose = any(tokens[at].is_logical or tokens[at].text == "!" for at in outermost(tokens))
    return f"({term})" if loose else term


def _ends_value(token: Token) -> bool:
    return token.kind != "operator" or token.text in CLOSERS or token.text == "."


def read_scope(scope: Any, start: Sides) -> tuple[str, str]:
    """The largest formula, which holds the first model too, and the terms that must stay."""
    bounds = scope if isinstance(scope, Mapping) else {"upper": scope}
    for key in bounds:
        if key not in ("lower", "upper"):
            hint = nearest(key, ["lower", "upper"])
            raise InputError(f"scope: expected the keys 'lower' and 'upper', not {key!r}.{hint}")
    upper, lower = (_bound(bounds.get(key), start, key) for key in ("upper", "lower"))
    return start.formula(*([upper, lower] if upper else [start.sum, lower] if lower else [])), lower


def _bound(given: Any, start: Sides, key: str) -> str:
    """One end of the scope, as a sum of terms."""
    if given is None:
        return ""
    if isinstance(given, str):
        sides = Sides.of(given, "scope")
        if _words(sides.response) not in ([], ["."], _words(start.response)):
            raise InputError(
                f"scope: {given!r} has another response than the first model, whose response is "
                f"{start.response!r}. Leave it out, as in '~ a + b'."
            )
    elif isinstance(text := _formula_of(given), str):
        sides = Sides.of(text, "scope")
    else:
        raise InputError(
            "scope: expected a formula such as '~ . + a', a model fitted from one, or a dict of "
            f"them under 'lower' and 'upper', not a {type(given).__name__}."
        )
    if sides.intercept not in (None, start.intercept is not False) and (
        sides.terms or not sides.intercept
    ):
        raise InputError(
            f"scope: its {key} formula {'has an' if sides.intercept else 'has no'} intercept, "
            "unlike the first model. A search never adds or drops it: set it in the first model."
        )
    for call in sides.fixed:
        if _words(call) not in map(_words, start.fixed):
            raise InputError(f"scope: the first model lacks {call}. Add it there, for every model.")
    if not start.terms and key == "lower":
        return "" if sides.sum == "." else sides.sum
    terms = sides.terms
    if not start.terms and len(terms) > 1 and all(sign == "+" for sign, _ in terms):
        # "~ . + a" adds a to no terms, as it would to any others.
        terms = tuple(term for term in terms if term != ("+", ".")) or terms
    terms = tuple((sign, _without_dot(text, start)) for sign, text in terms)
    return replace(sides, terms=terms).sum


def _formula_of(fit: Any) -> Any:
    return (
        fit.formula
        if hasattr(fit, "formula")
        else getattr(getattr(fit, "model", None), "formula", None)
    )


def _words(text: str) -> list[str]:
    return [token.text.strip("`").removeprefix("np.") for token in split(text)]


def _without_dot(text: str, start: Sides) -> str:
    """The dot is the first model's terms, as in R; or, if it has none, all the columns."""
    tokens = split(text)
    single = not any(word in TERM_OPERATORS or word == "." for word in _outer_words(start.sum))
    for at in reversed(range(len(tokens) * bool(start.terms))):
        if tokens[at].text == "." and not (at and _ends_value(tokens[at - 1])):
            power = single and at + 2 < len(tokens) and tokens[at + 1].text in ("^", "**")
            end = tokens[at + 2 * power].end  # one term crossed with itself is that term
            text = f"{text[: tokens[at].start]}({start.sum}){text[end:]}"
    return text


def _outer_words(text: str) -> list[str]:
    tokens = split(text)
    opens = bool(tokens) and tokens[0].text in ("(", "force", "exclude")
    return [t.text for t in tokens] if opens else [tokens[at].text for at in outermost(tokens)]
