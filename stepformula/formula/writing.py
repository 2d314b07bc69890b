"""Writing parts of a parsed formula as text again, so that a selected model can be read anew.

The text is in this package's own formula language, unlike `Design.terms_code`, which is patsy's.
"""

from typing import Any

from stepformula.formula.formula import Formula
from stepformula.formula.parse.summands import bracket_condition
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
    written = [write_variable(formula.variables[index]) for index in formula.terms[term]]
    return ":".join(map(bracket_condition, written))


def write_offsets_and_strata(formula: Formula) -> list[str]:
    """Return the formula's calls of offset() and strata(), which are in every model."""
    variables = formula.variables
    offsets = [f"offset({write_variable(variables[index])})" for index in formula.offsets]
    return offsets + [variables[index].code for index in formula.strata]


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
