"""The calls in a formula that look like terms but are instructions to the parser.

    offset(x)        adds x to the linear predictor of every model, with a coefficient of 1
    strata(g)        stratifies a survival model by g
    force(a + b)     a mark: these terms are in every model
    exclude(a + b)   a mark: these terms are in no model

Offsets and strata are in every model, and are not terms. A mark contains ordinary terms. The
brackets of a random term, such as (1 | g), are found here too, and `random_terms` reads them.

To add a special term, name it here and write a function like `read_offsets`. Call that from
`FormulaParser.read_offsets_and_strata`, and keep what it returns in `Formula`.
"""

from collections.abc import Collection, Container
from dataclasses import replace

from stepformula.errors import InputError
from stepformula.formula.parse.tokens import (
    CONDITION_TOKENS,
    FormulaText,
    Token,
    find_closing_bracket,
    outermost_positions,
    split_arguments,
)
from stepformula.formula.parse.translation import VariableReader
from stepformula.formula.variables import Variable

OFFSET = "offset"
STRATA = "strata"
FORCE = "force"
EXCLUDE = "exclude"
GROUP = "group"  # only in the code of a grouping variable, and never in a formula
MARKS = (FORCE, EXCLUDE)
SPECIAL_TERMS = (OFFSET, STRATA, *MARKS)


def offset_and_strata_names(specials: Collection[str]) -> tuple[str, ...]:
    """Return "offset", and "strata" too if `specials` lists it, as a survival model's does."""
    return (OFFSET, STRATA) if STRATA in specials else (OFFSET,)


def read_offsets(
    reader: VariableReader, source: FormulaText, right_side: list[Token]
) -> list[Variable]:
    """Return the variable inside each offset(...). `right_side` starts with the tilde."""
    return [reader.read(source, inside) for inside in _find_calls(source, right_side, OFFSET)]


def read_strata(
    reader: VariableReader, source: FormulaText, right_side: list[Token]
) -> list[Variable]:
    """Return each variable of each strata(...) as a factor that is labelled strata(variable).

    `reader` turns tokens into a variable. `right_side` starts with the tilde.
    """
    strata = []
    for inside in _find_calls(source, right_side, STRATA):
        for keyword, tokens in split_arguments(inside):
            if keyword or not tokens:
                raise source.error("strata() takes variables alone, as in strata(g, h).", inside[0])
            variable = reader.read(source, tokens)
            strata.append(replace(_as_factor(variable, STRATA), label=f"strata({variable.label})"))
    return strata


def as_grouping_variable(variable: Variable) -> Variable:
    """Return a variable on the right of a random term's bar as a factor, with the same label."""
    return _as_factor(variable, GROUP)


def _as_factor(variable: Variable, function: str) -> Variable:
    """Return a variable as a factor that has no columns, whose code is a call of `function`."""
    # The expression that is evaluated. In it `_column0_` stands for a plain column, and the None
    # keeps this variable distinct from a term C(g).
    python = f"C({variable.source or '_column0_'}, None)"
    return replace(variable, code=f"{function}({variable.code})", source=python)


def find_bars(tokens: list[Token]) -> list[int]:
    """Return the positions of the bars, single or double, that are outside all brackets."""
    return [index for index in outermost_positions(tokens) if tokens[index].text in ("|", "||")]


def find_random_terms(source: FormulaText, columns: Container[str] = ()) -> list[range]:
    """Return the token positions of each random term that is added, with its brackets.

    Text that is the exact name of one of the `columns` is that column, and no random term.
    """
    if "|" not in source.text:
        return []
    tokens = source.tokens()
    spans = []
    for start in outermost_positions(tokens):
        if tokens[start].text != "(" or not start or tokens[start - 1].text not in ("~", "+"):
            continue
        end = find_closing_bracket(tokens, start)
        inside = tokens[start + 1 : end]
        is_added = tokens[end + 1].text in ("+", "-", "")
        if is_added and _is_random_term(inside) and source.between(inside) not in columns:
            spans.append(range(start, end + 1))
    return spans


def has_random_terms(text: object, columns: Container[str]) -> bool:
    """Return whether a formula, which has not been checked yet, is that of a mixed model."""
    try:
        return isinstance(text, str) and bool(find_random_terms(FormulaText("", text), columns))
    except InputError:  # reading the formula will report it
        return False


def _is_random_term(inside: list[Token]) -> bool:
    """Return whether the tokens in some brackets are a random term, and not a logical 'or'.

    They have one bar outside all inner brackets. With a condition anywhere among them, as in
    (x > 0 | z > 0) or (is.na(x) | flag), that bar is an 'or'. But they are a random term if their
    conditions are in inner brackets, and the left side is a sum of effects: (x + I(x > 0) | g).
    A left side that starts with 0 or 1 also allows a condition on the right: (1 | age > 65).
    """
    bars = find_bars(inside)
    if len(bars) != 1:
        return False
    texts = [token.text for token in inside]
    left = inside[: bars[0]]
    right = texts[bars[0] :]
    outermost = [texts[index] for index in outermost_positions(left)]
    if texts[0] in ("0", "1") and (texts[1] == "+" or bars == [1]):
        return CONDITION_TOKENS.isdisjoint(outermost)
    if "+" in outermost and texts[0] != "(":  # a sum of bracketed conditions is a count of them
        return CONDITION_TOKENS.isdisjoint([*outermost, *right])
    return CONDITION_TOKENS.isdisjoint(texts)


def check_no_random_term(source: FormulaText, tokens: list[Token]) -> None:
    """Refuse a bar among the tokens of a variable, unless it joins conditions."""
    bars = find_bars(tokens)
    if bars and CONDITION_TOKENS.isdisjoint(token.text for token in tokens):
        raise source.error(
            "a random term is in every model. Add it to the formula in brackets of its own, as in "
            "'y ~ x + (1 | g)'. For a logical 'or', write I(a | b).",
            tokens[bars[0]],
        )


def _find_calls(source: FormulaText, right_side: list[Token], function: str) -> list[list[Token]]:
    """Return the tokens inside each call of a function, which must be added with '+'."""
    calls = []
    for index in range(1, len(right_side) - 1):
        token = right_side[index]
        if token.text != function or right_side[index + 1].text != "(":
            continue
        end = find_closing_bracket(right_side, index + 1)
        before = right_side[index - 1].text
        after = right_side[end + 1].text
        if before not in ("~", "+") or after not in ("+", "-", ""):
            raise source.error(f"{function}() can only be added, with '+'.", token)
        inside = right_side[index + 2 : end]  # after the name and the opening bracket
        if not inside:
            raise source.error("a variable is missing here.", right_side[end])
        calls.append(inside)
    return calls
