"""Writing parts of a parsed formula as text again, so that a selected model can be read anew.

The text is in this package's own formula language, unlike `Design.terms_code`, which is patsy's.
"""

from collections.abc import Iterable
from typing import Any

from stepformula.formula.formula import Formula
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.parse.special_terms import GROUP
from stepformula.formula.parse.summands import bracket_condition
from stepformula.formula.parse.terms import Term
from stepformula.formula.parse.tokens import split_tokens
from stepformula.formula.r_compat.r_functions import BUILT_IN_FUNCTIONS
from stepformula.formula.variables import Variable


def quote_column_name(name: object) -> str:
    """Return a column's name as a formula must write it: in backticks, unless an identifier."""
    if isinstance(name, str) and name.isidentifier():
        return str(name)
    escaped = str(name).replace("`", "``")
    return f"`{escaped}`"


def write_variable(variable: Variable) -> str:
    """Return a variable as a formula must write it. A plain column's name may need backticks."""
    return variable.label if variable.is_expression else quote_column_name(variable.label)


def write_term(formula: Formula, term: int) -> str:
    """Return a term as text, such as "a:log(b)"."""
    return write_interaction(formula, formula.terms[term])


def write_interaction(formula: Formula, variables: Term) -> str:
    """Return one variable, or the interaction of several, as text."""
    written = [write_variable(formula.variables[index]) for index in variables]
    return ":".join(map(bracket_condition, written))


def write_random_term(formula: Formula, term: RandomTerm) -> str:
    """Return a random term as text, such as "(1 + x | a:b)"."""
    slopes = [write_interaction(formula, slope) for slope in term.slopes]
    effects = " + ".join(["1" if term.intercept else "0", *slopes])
    calls = [formula.variables[variable].code for variable in term.grouping]
    groups = [call.removeprefix(f"{GROUP}(").removesuffix(")") for call in calls]
    return f"({effects} | {':'.join(map(bracket_condition, groups))})"


def write_common_terms(formula: Formula, random_terms: Iterable[RandomTerm]) -> list[str]:
    """Return what is in every model: the formula's offsets and strata, and these random terms."""
    variables = formula.variables
    return [
        *(f"offset({write_variable(variables[index])})" for index in formula.offsets),
        *(variables[index].code for index in formula.strata),
        *(write_random_term(formula, term) for term in random_terms),
    ]


def collect_namespace(formula: Formula, text: str) -> dict[str, Any]:
    """Return the names that make a text, written from this formula, mean what the formula meant."""
    # The new caller may have a function of their own named like a built-in one, such as `log`.
    # The name is bound to None to hide it, as the built-in is used if a value cannot be called.
    namespace: dict[str, Any] = {
        token.text: None for token in split_tokens(text) if token.text in BUILT_IN_FUNCTIONS
    }
    for variable in formula.variables:
        namespace.update(variable.names)
    return namespace
