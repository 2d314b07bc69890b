"""Deciding where an operand ends, and whether a sum with a comparison is several terms or one.

patsy binds a comparison tighter than `+`, so `a + b > 0` is the terms `a` and `b > 0`. R binds it
looser, so the same text is one term. The parser accepts formulas from both. In brackets, as in
`(a + b > 0)`, the comparison is one term, as in R. Without brackets, patsy's reading is used if
it is valid for the whole text, and R's otherwise.
"""

from enum import Enum, auto
from itertools import groupby

from stepformula.formula.parse.special_terms import SPECIAL_TERMS
from stepformula.formula.parse.tokens import (
    COMPARISONS,
    CONDITION_TOKENS,
    CONNECTIVES,
    OPENERS,
    TERM_OPERATORS,
    Token,
    find_closing_bracket,
    outermost_positions,
)

# Operators that show that the formula was written for R.
_ONLY_IN_R = frozenset(["%%", "%/%", "!", "&&", "||", "|"])
# Tokens that cannot be part of a variable, and so show that a sum is one of terms.
_ONLY_IN_TERMS = frozenset([".", "~", *SPECIAL_TERMS])


class SumKind(Enum):
    """How a sum is to be read."""

    TERMS = auto()  # a + b
    ONE_TERM = auto()  # (a + b > 0)
    TERMS_IF_POSSIBLE = auto()  # a + b > 0 is two terms, but 2*a > 0 can only be one


def classify_sum(tokens: list[Token], start: int, bracketed: bool) -> SumKind:
    """Decide how to read the sum that starts at a position.

    Only the tokens outside any inner brackets count. `bracketed` says that the sum is in
    brackets of its own.
    """
    texts = [tokens[index].text for index in outermost_positions(tokens, start)]
    before_negation = texts[: texts.index("!")] if "!" in texts else texts
    if CONNECTIVES.isdisjoint(texts) and COMPARISONS.isdisjoint(before_negation):
        return SumKind.TERMS
    if _has_chained_comparison(texts) or not _ONLY_IN_TERMS.isdisjoint(texts):
        return SumKind.TERMS

    joins_conditions = any(map(_joins_conditions, _operands_and_operators(tokens, start)))
    if joins_conditions or not _ONLY_IN_R.isdisjoint(texts):
        return SumKind.ONE_TERM
    if COMPARISONS.isdisjoint(texts):
        return SumKind.TERMS
    return SumKind.ONE_TERM if bracketed and ":" not in texts else SumKind.TERMS_IF_POSSIBLE


def looks_like_arithmetic(tokens: list[Token], start: int) -> bool:
    """Return whether a comparison in a sum is next to `-`, `*` or `/`, or followed by `+ 1`."""
    runs = _operands_and_operators(tokens, start)
    for index, run in enumerate(runs):
        if COMPARISONS.isdisjoint(run):
            continue
        before = runs[index - 1] if index else []
        after = runs[index + 1] if index + 1 < len(runs) else []
        adds_one = runs[index + 1 : index + 3] == [["+"], ["1"]]
        if adds_one or {*before, *after} & {"-", "*", "/"}:
            return True
    return False


def find_operand_end(tokens: list[Token], start: int) -> int:
    """Return the position after the operand, such as a variable, that begins at `start`."""
    is_negated = False  # R's `!` applies to all that follows it
    position = start
    while tokens[position].text not in ("~", ")", ""):
        text = tokens[position].text
        # The colon of `g %in% 1:3`, two tokens after the %in%, makes a range and no interaction.
        is_range = text == ":" and tokens[position - 2].text == "%in%"
        if _joins_terms(tokens, position) and not is_negated and not is_range:
            break
        if text == "!":
            is_negated = True
        elif text in OPENERS:
            position = find_closing_bracket(tokens, position)
        position += 1
    return position


def find_sum_end(tokens: list[Token], start: int) -> int:
    """Return the position of the bracket or end marker after the sum that begins at `start`."""
    last = max(outermost_positions(tokens, start), default=start - 1)
    if last >= start and tokens[last].text in OPENERS:
        last = find_closing_bracket(tokens, last)
    return last + 1


def _joins_terms(tokens: list[Token], position: int) -> bool:
    """Return whether a token is an operator on terms. The one in `g %in% c(1, 2)` is not."""
    if tokens[position].text == "%in%" and position + 2 < len(tokens):
        first, second = tokens[position + 1 : position + 3]
        is_literal = first.kind in ("string", "number") or first.text == "["
        is_vector = first.text in ("c", "seq") and second.text == "("
        return not is_literal and not is_vector
    return tokens[position].text in TERM_OPERATORS


def _operands_and_operators(tokens: list[Token], start: int) -> list[list[str]]:
    """Group a sum's outermost tokens, so that `a + b > 0` gives [a], [+] and [b, >, 0]."""
    runs = groupby(outermost_positions(tokens, start), lambda index: _joins_terms(tokens, index))
    return [[tokens[index].text for index in run] for _, run in runs]


def _has_chained_comparison(texts: list[str]) -> bool:
    """Return whether two comparisons have no `&`, `|` or `!` between them. R forbids that."""
    runs = groupby(texts, lambda text: text in CONNECTIVES or text == "!")
    return any(sum(text in COMPARISONS for text in run) > 1 for _, run in runs)


def _joins_conditions(operand: list[str]) -> bool:
    """Return whether an operand has an `&` between conditions, as `a > 0 & b` has."""
    return "&" in operand and (operand[0] == "(" or not CONDITION_TOKENS.isdisjoint(operand))
