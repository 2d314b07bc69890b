"""Finding a formula's tilde, and reading the response on its left.

A response is one variable. It may have several columns, as cbind(successes, failures) and
Surv(time, status) have.
"""

from stepformula.errors import InputError
from stepformula.formula.parse.tokens import (
    FormulaText,
    Token,
    find_closing_bracket,
    outermost_positions,
    split_arguments,
    split_tokens,
)
from stepformula.formula.parse.translation import VariableReader, as_one_term
from stepformula.formula.r_compat.r_functions import SURV_ARGUMENTS, match_arguments
from stepformula.formula.variables import Variable

_MULTICOLUMN_FUNCTIONS = ("Surv", "cbind")


def find_tilde(tokens: list[Token]) -> int | None:
    """Return the position of the tilde between the response and the terms, or None."""
    return next((index for index in outermost_positions(tokens) if tokens[index].text == "~"), None)


def split_sides(source: FormulaText, needs_response: bool) -> tuple[str, str]:
    """Return the text of the response, or "", and that of the right side with its tilde.

    A text without a tilde is all right side. An empty right side is an error.
    """
    tokens = source.tokens()[:-1]
    tilde = find_tilde(tokens)
    if needs_response and not tilde:  # there is no tilde, or nothing comes before it
        raise InputError(f"{source.argument}: it needs a response, as in 'y ~ 1'.")
    if not tokens or tilde == len(tokens) - 1:
        raise InputError(f"{source.argument}: it has no terms. For none, write '~ 1'.")
    if tilde is None:
        return "", f"~ {source.text}"
    response = source.between(tokens[:tilde]) if tilde else ""
    return response, source.text[tokens[tilde].start :]


def is_sum(text: str) -> bool:
    """Return whether a response has a `+` outside all brackets, as `k + failures` has."""
    tokens = split_tokens(text)
    return any(tokens[index].text == "+" for index in outermost_positions(tokens))


def read_response(
    reader: VariableReader, source: FormulaText, tokens: list[Token], paired: bool
) -> Variable:
    """Read the `tokens` of the left side as one variable, which `reader` makes of them.

    With `paired`, as in a binomial model, `k + m` means cbind(k, m): successes and failures.
    """
    written = source.between(tokens)
    outer = list(outermost_positions(tokens))
    signs = [index for index in outer if tokens[index].text in ("+", "-")]
    if paired and written not in reader.columns and len(signs) == 1:
        (sign,) = signs
        successes = tokens[:sign]
        failures = tokens[sign + 1 :]
        is_condition = any(tokens[index].is_logical for index in outer)
        if tokens[sign].text == "+" and successes and failures and not is_condition:
            call = f"cbind({source.between(successes)}, {source.between(failures)})"
            source = FormulaText(source.argument, call)
            tokens = source.tokens()[:-1]
    return as_one_term(reader.read(source, tokens, response=True))


def _multicolumn_function(tokens: list[Token]) -> str | None:
    """Return "Surv" or "cbind" if the tokens are one call of that function, or else None."""
    is_call = len(tokens) > 2 and tokens[0].text in _MULTICOLUMN_FUNCTIONS and tokens[1].text == "("
    is_one_call = is_call and find_closing_bracket(tokens, opening=1) == len(tokens) - 1
    return tokens[0].text if is_one_call else None


def response_function(text: object) -> str | None:
    """Return "Surv" or "cbind" if a formula's response calls it, or None. No data is needed."""
    try:
        tokens = FormulaText("formula", text).tokens() if isinstance(text, str) else []
    except InputError:  # reading the formula will report it
        return None
    return _multicolumn_function(tokens[: find_tilde(tokens) or 0])


def response_call(variable: Variable) -> tuple[str, list[str]] | None:
    """Return the function ("Surv" or "cbind") and the column labels of a response, or None."""
    # R's two functions are translated to `_r_.cbind(...)` and `_r_.Surv(...)`.
    if not (variable.source or "").startswith("_r_."):  # a column, or the user's own function
        return None
    source = FormulaText("formula", variable.label)
    tokens = source.tokens()[:-1]
    function = _multicolumn_function(tokens)
    if function is None:
        return None
    pairs = split_arguments(tokens[2:-1])  # without the function's name and its brackets
    if function == "Surv":
        by_name = match_arguments(pairs, SURV_ARGUMENTS)
        pairs = [(name, by_name[name]) for name in SURV_ARGUMENTS if name in by_name]
    return function, [source.between(value) for _, value in pairs]


def cbind_column_names(label: str) -> list[str]:
    """Return each argument's keyword, as in cbind(low=a, high=b), or else its column or text."""
    source = FormulaText("formula", label)
    inside = source.tokens()[2:-2]  # without "cbind(", ")" and the end marker
    names = []
    for keyword, tokens in split_arguments(inside):
        name = keyword or source.between(tokens)
        is_quoted = name.startswith("`") and (keyword or len(tokens) == 1)
        names.append(name[1:-1].replace("``", "`") if is_quoted else name)
    return names
