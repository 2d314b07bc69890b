"""Whether a sum with a comparison in it is several terms or one.

patsy binds a comparison tighter than `+`, so `a + b > 0` is the terms `a` and `b > 0`. R binds it
looser, so the same text is one term. Here a comparison takes in all that is within its brackets,
as in R. Without brackets, patsy's reading stands wherever it has one that uses all of the text.
"""

from enum import Enum, auto
from itertools import groupby

from stepformula.formula.tokens import (
    COMPARISONS,
    CONNECTIVES,
    OPENERS,
    TERM_OPERATORS,
    Source,
    Token,
    closing,
    outermost,
)

_ONLY_IN_R = frozenset(["%%", "%/%", "!", "&&", "||", "|"])
_TESTS = frozenset([*COMPARISONS, "!", "%in%", "is.na"])
_ONLY_TERMS = frozenset([".", "force", "exclude", "offset", "strata", "~"])


class SumKind(Enum):
    """How a sum is to be read."""

    TERMS = auto()
    ONE_TERM = auto()
    TERMS_IF_POSSIBLE = auto()


def joins_terms(tokens: list[Token], at: int) -> bool:
    """Whether a token is an operator of the algebra of terms. The one in `g %in% c(1)` is not."""
    if tokens[at].text == "%in%" and at + 2 < len(tokens):
        first, second = tokens[at + 1 : at + 3]
        values = first.kind in ("string", "number") or first.text == "["
        return not values and (first.text, second.text) not in (("c", "("), ("seq", "("))
    return tokens[at].text in TERM_OPERATORS


def expression_end(tokens: list[Token], at: int) -> int:
    """The position after the variable that starts at a position."""
    negated = False  # R's `!` takes in all that follows it
    while tokens[at].text not in ("~", ")", ""):
        is_range = tokens[at].text == ":" and tokens[at - 2].text == "%in%"
        if joins_terms(tokens, at) and not negated and not is_range:
            break
        negated |= tokens[at].text == "!"
        at = closing(tokens, at) + 1 if tokens[at].text in OPENERS else at + 1
    return at


def sum_end(tokens: list[Token], start: int) -> int:
    """The position of the bracket or the end marker that ends the sum starting at a position."""
    last = max(outermost(tokens, start), default=start - 1)
    return closing(tokens, last) + 1 if last >= start and tokens[last].text in OPENERS else last + 1


def kind_of_sum(tokens: list[Token], start: int, bracketed: bool) -> SumKind:
    """How to read the sum that starts at a position."""
    places = list(outermost(tokens, start))
    texts = [tokens[at].text for at in places]
    before_negation = texts[: texts.index("!")] if "!" in texts else texts
    connects = not CONNECTIVES.isdisjoint(texts)
    if not connects and COMPARISONS.isdisjoint(before_negation):
        return SumKind.TERMS
    operands = (list(run) for _, run in groupby(texts, lambda t: t in CONNECTIVES or t == "!"))
    chained = any(sum(text in COMPARISONS for text in operand) > 1 for operand in operands)
    if chained or not _ONLY_TERMS.isdisjoint(texts):
        return SumKind.TERMS
    terms = groupby(places, lambda at: joins_terms(tokens, at))
    runs = [[tokens[at].text for at in run] for _, run in terms]
    mixed = any("&" in run and (run[0] == "(" or not _TESTS.isdisjoint(run)) for run in runs)
    if mixed or not _ONLY_IN_R.isdisjoint(texts):
        return SumKind.ONE_TERM
    if COMPARISONS.isdisjoint(texts):
        return SumKind.TERMS
    return SumKind.ONE_TERM if bracketed and ":" not in texts else SumKind.TERMS_IF_POSSIBLE


def check_not_grouping(source: Source, tokens: list[Token]) -> None:
    """Refuse the bar of a mixed model, as in (1 | g), which would pass for a logical 'or'."""
    bars = [at for at in outermost(tokens) if tokens[at].text in ("|", "||")]
    if bars and _TESTS.isdisjoint(token.text for token in tokens):
        raise source.error(
            "there are no random effects or groups. For a logical 'or', write I(a | b).",
            tokens[bars[0]],
        )


def looks_like_arithmetic(tokens: list[Token], start: int) -> bool:
    """Whether a comparison in a sum of terms is next to `-`, `*`, `/` or a number that is added."""
    places = list(outermost(tokens, start))
    runs = [
        [tokens[at].text for at in run]
        for _, run in groupby(places, lambda at: joins_terms(tokens, at))
    ]
    for at, run in enumerate(runs):
        if not COMPARISONS.isdisjoint(run):
            around = {*(runs[at - 1] if at else []), *(runs[at + 1] if at + 1 < len(runs) else [])}
            if around & {"-", "*", "/"} or runs[at + 1 : at + 3] == [["+"], ["1"]]:
                return True
    return False
