"""Joining a first model and the option `scope` into the largest formula of a search.

As in R's step(), a search can start from a *first model* and range between the `lower` and `upper`
formulas of a scope. The rest of the package takes one formula of all candidate terms. So the
first model "y ~ a" with the scope {"lower": "~ a", "upper": "~ . + b"} becomes a formula with the
terms a and b, in which a is forced.

This works on the text alone, so it serves every source of data.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

from stepformula.errors import InputError, did_you_mean
from stepformula.formula.parse.sides import response_function, split_sides
from stepformula.formula.parse.special_terms import STRATA
from stepformula.formula.parse.summands import expand_random_terms, read_summands
from stepformula.formula.parse.tokens import FormulaText, split_tokens


@dataclass(frozen=True)
class FormulaParts:
    """A formula as text, split into its response and the parts of its right side.

    Attributes
    ----------
    response
        The text to the left of the tilde.
    terms
        Each summand's sign and text, such as ("+", "a*b") or ("-", "a:b").
    intercept
        Whether the formula asks for an intercept, or None if it does not mention one.
    common_terms
        What is in every model: the calls of offset() and strata(), and the random terms.
    excluded
        The calls of exclude().
    """

    response: str
    terms: tuple[tuple[str, str], ...]
    intercept: bool | None = None
    common_terms: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, argument: str, start: "FormulaParts | None" = None) -> "FormulaParts":
        """Parse a first model's formula or, given that model as `start`, a formula of its scope.

        In a scope the response and the tilde are optional, and the dot means the first model's
        terms, as in R, if it has any. `argument` names the text in errors.
        """
        response, right_side = split_sides(
            FormulaText(argument, text), needs_response=start is None
        )
        model_response = start.response if start else response
        is_survival = response_function(f"{model_response} ~") == "Surv"
        specials = [STRATA] if is_survival else []
        dot = start.sum if start else ""
        parsed = read_summands(FormulaText(argument, right_side), specials, dot)
        return cls(
            response=response,
            terms=parsed.summands,
            intercept=parsed.intercept,
            common_terms=parsed.common_terms,
            excluded=parsed.excluded,
        )

    @property
    def sum(self) -> str:
        """The terms as one text, such as "a*b - a:b"."""
        return " ".join(word for term in self.terms for word in term).removeprefix("+ ")

    def as_start(self) -> list[str] | str:
        """Return the value of the option `start` that names these terms."""
        return [" - ".join([self.sum, *self.excluded])] if self.terms else "empty"

    def formula(self, *others: str) -> str:
        """Return the whole formula, with the sums of terms in `others` put first."""
        sums = [text for text in (*others, self.sum) if text]
        # Brackets keep a removal from applying to the other sums.
        sums = [f"({text})" if " - " in text and len(sums) > 1 else text for text in sums]
        if self.intercept is False:
            sums.insert(0, "0")
        elif not sums:
            sums.append("1")
        return f"{self.response} ~ {' + '.join([*sums, *self.common_terms])}"


def read_scope(scope: object, start: FormulaParts) -> tuple[str, str]:
    """Return the largest formula, which includes the first model, and the sum of forced terms."""
    bounds = scope if isinstance(scope, Mapping) else {"upper": scope}
    for key in bounds:
        if key not in ("lower", "upper"):
            hint = did_you_mean(key, ["lower", "upper"])
            raise InputError(f"scope: expected the keys 'lower' and 'upper', not {key!r}.{hint}")
    upper = _read_bound(bounds.get("upper"), start, "upper")
    lower = _read_bound(bounds.get("lower"), start, "lower")

    if upper:
        return start.formula(upper, lower), lower
    if lower:
        return start.formula(start.sum, lower), lower
    return start.formula(), lower


def _read_bound(bound: object, start: FormulaParts, key: str) -> str:
    """Return the "lower" or "upper" bound of a scope as a sum of terms, or "" if it has none."""
    if bound is None:
        return ""
    parts = _parse_bound(bound, start)
    _check_intercept_and_common_terms(parts, start, key)

    # A dot has been replaced with the first model's terms, unless that model has none. Then "~ ."
    # is the empty model as a lower bound, and all the columns as an upper bound.
    if not start.terms and key == "lower":
        return "" if parts.sum == "." else parts.sum
    terms = parts.terms
    if not start.terms and len(terms) > 1 and all(sign == "+" for sign, _ in terms):
        # But "~ . + a" means the first model and a, which here is a alone.
        terms = tuple(term for term in terms if term != ("+", ".")) or terms
    return replace(parts, terms=terms).sum


def _parse_bound(bound: object, start: FormulaParts) -> FormulaParts:
    """Parse a bound, which is a formula or a model that was fitted from one."""
    if isinstance(bound, str):
        parts = FormulaParts.parse(bound, "scope", start)
        # The response may be left out, be a dot, or be the first model's.
        if _canonical(parts.response) not in ((), (".",), _canonical(start.response)):
            raise InputError(
                f"scope: {bound!r} has another response than the first model, whose response is "
                f"{start.response!r}. Leave it out, as in '~ a + b'."
            )
        return parts

    # A result of this package has the formula itself, and one of statsmodels has it in its model.
    owner = bound if hasattr(bound, "formula") else getattr(bound, "model", None)
    text = getattr(owner, "formula", None)
    if not isinstance(text, str):
        raise InputError(
            "scope: expected a formula such as '~ . + a', a model fitted from one, or a dict of "
            f"them under 'lower' and 'upper', not a {type(bound).__name__}."
        )
    return FormulaParts.parse(text, "scope", start)


def _check_intercept_and_common_terms(parts: FormulaParts, start: FormulaParts, key: str) -> None:
    """Raise an error if a bound's intercept or common terms are not the first model's."""
    start_has_intercept = start.intercept is not False
    intercept_differs = parts.intercept not in (None, start_has_intercept)
    # "~ 1" names the empty model, even if the first model has no intercept.
    is_empty_model = parts.intercept and not parts.terms
    if intercept_differs and not is_empty_model:
        raise InputError(
            f"scope: its {key} formula {'has an' if parts.intercept else 'has no'} intercept, "
            "unlike the first model. A search never adds or drops it: set it in the first model."
        )
    in_start = set().union(*map(_expand_common_term, start.common_terms))
    for call in parts.common_terms:
        if not _expand_common_term(call) <= in_start:
            raise InputError(f"scope: the first model lacks {call}. Add it there, for every model.")


def _expand_common_term(text: str) -> set[Hashable]:
    """Return values for comparing an offset, a stratum or the random terms in one bracket."""
    return expand_random_terms(text, _canonical) or {_canonical(text)}


def _canonical(text: str) -> tuple[str, ...]:
    """Return tokens for comparing expressions: Q('x') equals x, and np.log equals log."""
    text = re.sub(r"""\bQ\((['"])([^'"`]*)\1\)""", r"`\2`", text)
    words = [token.text.strip("`").removeprefix("np.") for token in split_tokens(text)]
    return tuple("**" if word == "^" else word for word in words)
