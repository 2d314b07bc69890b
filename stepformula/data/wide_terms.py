"""Refusing a term, such as an identifier, with more coefficients than a likelihood fit can bear.

Newton's method factorises matrices with a row for each coefficient. The time grows as the cube of
their number, and Ctrl-C cannot stop a factorisation. With few observations for each coefficient
the fit is also likely to be separated, and to take dozens of such steps to find that out.
"""

from stepformula.errors import InputError
from stepformula.formula.design import Design
from stepformula.formula.response import ResponseReader

MOST_COEFFICIENTS = 2_000  # whose longest factorisation takes a second or two on one core
LEAST_OBSERVATIONS = 10  # for each coefficient of a larger term: the usual rule of thumb


def check_wide_terms(design: Design, model: ResponseReader, nobs: float) -> None:
    """Refuse a term of a likelihood model that has too many coefficients for `nobs` observations.

    A forced term of a model with one equation is allowed, as fixed effects are fitted so.
    """
    equations = len(model.equations(design))
    limit = max(MOST_COEFFICIENTS, nobs / LEAST_OBSERVATIONS)
    if design.width * equations <= limit:
        return
    scope = design.scope
    for term in scope.full:
        coefficients = sum(map(len, scope.spans[term])) * equations
        if coefficients <= limit or (equations == 1 and term in scope.forced):
            continue
        label = scope.labels[term]
        if equations == 1:
            spread = ""
            remedy = f"merge rare levels, or write force({label}) to fit it however long that takes"
        else:
            spread = f" in {equations} equations"
            remedy = "or merge rare levels or classes"
        raise InputError(
            f"{label!r} has {coefficients:,} coefficients{spread}, for {nobs:,.0f} observations, "
            f"like an identifier. The limit for one term of this model is {MOST_COEFFICIENTS:,}, "
            f"unless there are {LEAST_OBSERVATIONS} observations for each. Leave it out, {remedy}."
        )
