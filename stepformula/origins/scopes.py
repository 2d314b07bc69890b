"""The option `scope`: a first model's formula and the scope's, joined into the largest one.

This works on the text alone, so it serves every source of data.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stepformula.errors import InputError, nearest
from stepformula.formula.outline import enclosed as enclosed
from stepformula.formula.outline import read_outline
from stepformula.formula.sides import response_function, tilde_in
from stepformula.formula.tokens import Source, split


@dataclass(frozen=True)
class Sides:
    """A formula's text in its parts."""

    response: str
    terms: tuple[tuple[str, str], ...]  # each summand's sign and text
    intercept: bool | None = None  # None where nothing is said of it
    fixed: tuple[str, ...] = ()  # the offsets and strata
    excluded: tuple[str, ...] = ()  # each call of exclude()

    @classmethod
    def of(cls, text: str, argument: str, first: "Sides | None" = None) -> "Sides":
        """Read a first model's formula, or a scope's around the `first` model.

        In a scope the dot is the first model's terms, as in R, if that has any.
        """
        source = Source(argument, text)
        tokens = source.tokens()[:-1]
        tilde = tilde_in(tokens)
        if first is None and not tilde:
            raise InputError(f"{argument}: it needs a response, as in 'y ~ 1'.")
        if not tokens or tilde == len(tokens) - 1:
            raise InputError(f"{argument}: it has no terms. For none, write '~ 1'.")
        response = source.between(tokens[:tilde]) if tilde else ""
        right = f"~ {text}" if tilde is None else text[tokens[tilde].start :]
        is_survival = response_function(f"{first.response if first else response} ~") == "Surv"
        outline = read_outline(
            Source(argument, right), ["strata"] if is_survival else [], first.sum if first else ""
        )
        return cls(response, outline.terms, outline.intercept, outline.fixed, outline.excluded)

    @property
    def sum(self) -> str:
        """The terms alone."""
        return " ".join(word for term in self.terms for word in term).removeprefix("+ ")

    def as_start(self) -> Any:
        """The option `start` for these terms."""
        return [" - ".join([self.sum, *self.excluded])] if self.terms else "empty"

    def formula(self, *others: str) -> str:
        """The whole formula, with some more sums of terms first."""
        sums = [text for text in (*others, self.sum) if text]
        sums = [f"({text})" if " - " in text and len(sums) > 1 else text for text in sums]
        intercept = ["0"] if self.intercept is False else [] if sums else ["1"]
        return f"{self.response} ~ {' + '.join([*intercept, *sums, *self.fixed])}"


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
        sides = Sides.of(given, "scope", start)
        if _words(sides.response) not in ([], ["."], _words(start.response)):
            raise InputError(
                f"scope: {given!r} has another response than the first model, whose response is "
                f"{start.response!r}. Leave it out, as in '~ a + b'."
            )
    elif isinstance(text := _formula_of(given), str):
        sides = Sides.of(text, "scope", start)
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
    return replace(sides, terms=terms).sum


def _formula_of(fit: Any) -> Any:
    return (
        fit.formula
        if hasattr(fit, "formula")
        else getattr(getattr(fit, "model", None), "formula", None)
    )


def _words(text: str) -> list[str]:
    """A response's or an offset's tokens, without the differences between its usual spellings."""
    text = re.sub(r"""\bQ\((['"])([^'"`]*)\1\)""", r"`\2`", text)
    words = [token.text.strip("`").removeprefix("np.") for token in split(text)]
    return ["**" if word == "^" else word for word in words]
