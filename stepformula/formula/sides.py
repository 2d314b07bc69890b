"""The parts of a formula that are not terms: the response, the offsets and the strata."""

from dataclasses import replace

from stepformula.errors import InputError
from stepformula.formula.spellings import SURV_ARGUMENTS, matched
from stepformula.formula.tokens import Source, Token, arguments, closing, outermost
from stepformula.formula.translation import VariableReader
from stepformula.formula.variables import Variable

_SEVERAL_COLUMNS = ("Surv", "cbind")


def tilde_in(tokens: list[Token]) -> int | None:
    """The position of the tilde that parts the response from the terms, if there is one."""
    return next((at for at in outermost(tokens) if tokens[at].text == "~"), None)


def read_response(
    reader: VariableReader, source: Source, tokens: list[Token], paired: bool
) -> Variable:
    """The left side as one variable. With `paired`, `k + failures` is cbind(k, failures)."""
    written = source.between(tokens)
    signs = [at for at in outermost(tokens) if tokens[at].text in ("+", "-")]
    if paired and written not in reader.columns and len(signs) == 1:
        left, sign, right = tokens[: signs[0]], tokens[signs[0]], tokens[signs[0] + 1 :]
        compares = any(tokens[at].is_logical for at in outermost(tokens))
        if sign.text == "+" and left and right and not compares:
            source = Source(
                source.argument, f"cbind({source.between(left)}, {source.between(right)})"
            )
            tokens = source.tokens()[:-1]
    return reader.read(source, tokens, response=True).as_one_term()


def _called(tokens: list[Token]) -> str | None:
    """The function's name, if all of the tokens are one call of Surv or cbind."""
    named = len(tokens) > 2 and tokens[0].text in _SEVERAL_COLUMNS and tokens[1].text == "("
    return tokens[0].text if named and closing(tokens, 1) == len(tokens) - 1 else None


def response_function(text: object) -> str | None:
    """Tell without any data whether a formula's response is a call of "Surv" or "cbind"."""
    try:
        tokens = Source("formula", text).tokens() if isinstance(text, str) else []
    except InputError:  # reading the formula will report it
        return None
    return _called(tokens[: tilde_in(tokens) or 0])


def response_call(variable: Variable) -> tuple[str, list[str]] | None:
    """The function that joins a response's columns and the label of each, or None."""
    if not (variable.source or "").startswith("_r_."):
        return None
    source = Source("formula", variable.label)
    tokens = source.tokens()[:-1]
    if (function := _called(tokens)) is None:
        return None
    given = arguments(tokens[2:-1])
    if function == "Surv":
        found = matched(given, SURV_ARGUMENTS)
        given = [(name, found[name]) for name in SURV_ARGUMENTS if name in found]
    return function, [source.between(value) for _, value in given]


def added_calls(source: Source, tokens: list[Token], function: str) -> list[list[Token]]:
    """What is inside each call of offset or strata, among the tokens from the tilde on."""
    found = []
    for at in range(1, len(tokens) - 1):
        if tokens[at].text == function and tokens[at + 1].text == "(":
            end = closing(tokens, at + 1)
            before, after = tokens[at - 1].text, tokens[end + 1].text
            if before not in ("~", "+") or after not in ("+", "-", ""):
                raise source.error(f"{function}() can only be added, with '+'.", tokens[at])
            if end == at + 2:
                raise source.error("a variable is missing here.", tokens[end])
            found.append(tokens[at + 2 : end])
    return found


def read_strata(reader: VariableReader, source: Source, inside: list[Token]) -> list[Variable]:
    """Each variable of one strata(...) as a factor, labelled and spelled as strata(variable)."""
    found = []
    for name, tokens in arguments(inside):
        if name or not tokens:
            raise source.error("strata() takes variables alone, as in strata(g, h).", inside[0])
        inner = reader.read(source, tokens)
        python = f"C({inner.source or '_column0_'}, None)"  # not the same variable as C(g)
        label, code = f"strata({inner.label})", f"strata({inner.code})"
        found.append(replace(inner, label=label, code=code, source=python))
    return found
