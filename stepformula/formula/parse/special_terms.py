"""The calls in a formula that look like terms but are instructions to the parser.

    offset(x)        adds x to the linear predictor of every model, with a coefficient of 1
    strata(g)        stratifies a survival model by g
    force(a + b)     a mark: these terms are in every model
    exclude(a + b)   a mark: these terms are in no model

Offsets and strata are in every model, and are not terms. A mark contains ordinary terms. The bar
of a random effect, as in (1 | g), is recognised here too, and refused.

To add a special term, name it here and write a function like `read_offsets`. Call that from
`FormulaParser.read_offsets_and_strata`, and keep what it returns in `Formula`.
"""

from collections.abc import Collection
from dataclasses import replace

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
            label = f"strata({variable.label})"
            code = f"strata({variable.code})"
            # The expression that is evaluated. In it `_column0_` stands for a plain column, and
            # the None keeps this variable distinct from a term C(g).
            python = f"C({variable.source or '_column0_'}, None)"
            strata.append(replace(variable, label=label, code=code, source=python))
    return strata


def check_no_random_effect(source: FormulaText, tokens: list[Token]) -> None:
    """Refuse the bar of a mixed model, as in (1 | g), which would pass for a logical 'or'."""
    bars = [
        tokens[index] for index in outermost_positions(tokens) if tokens[index].text in ("|", "||")
    ]
    if bars and CONDITION_TOKENS.isdisjoint(token.text for token in tokens):
        raise source.error(
            "there are no random effects or groups. For a logical 'or', write I(a | b).", bars[0]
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
