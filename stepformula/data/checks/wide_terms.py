"""Refusing a term, such as an identifier, with more coefficients than a likelihood fit can bear.

Newton's method factorises matrices with a row for each coefficient. The time grows as the cube of
their number, and Ctrl-C cannot stop a factorisation. With few observations for each coefficient
the fit is also likely to be separated, and to take dozens of such steps to find that out.
"""

import numpy as np
import pandas as pd

from stepformula.data.response import ResponseReader
from stepformula.data.rows import Rows
from stepformula.errors import InputError
from stepformula.formula.design.design import Design

MOST_COEFFICIENTS = 2_000  # whose longest factorisation takes a second or two on one core
LEAST_OBSERVATIONS = 10  # for each coefficient of a larger term: the usual rule of thumb
_MOST_SEPARATED = 0.1  # the share of a term's levels, as a sound panel may have a few


def check_wide_terms(design: Design, model: ResponseReader, rows: Rows) -> None:
    """Refuse a term of a likelihood model that has too many coefficients for these rows.

    Fixed effects of that size are a sound model where there is one equation. Such a term is
    therefore allowed if it is forced, or if few of its coefficients would be infinite.
    """
    equations = len(model.equations(design))
    if design.width * equations <= MOST_COEFFICIENTS:
        return
    nobs = rows.totals()[0]
    limit = max(MOST_COEFFICIENTS, nobs / LEAST_OBSERVATIONS)
    scope = design.term_columns
    for term in scope.full_model:
        coefficients = sum(map(len, scope.block_ranges[term])) * equations
        if coefficients <= limit:
            continue
        label = scope.labels[term]
        if equations > 1:
            detail = f" in {equations} equations"
            remedy = "or merge rare levels or classes"
        elif term in scope.forced or _separated_share(design, term, rows) <= _MOST_SEPARATED:
            continue
        else:
            detail = ", many of them infinite"
            remedy = f"merge rare levels, or write force({label}) to fit it however long that takes"
        raise InputError(
            f"{label!r} has {coefficients:,} coefficients{detail}, for {nobs:,.0f} observations, "
            f"like an identifier. The limit for one term of this model is {MOST_COEFFICIENTS:,}, "
            f"unless there are {LEAST_OBSERVATIONS} observations for each. Leave it out, {remedy}."
        )


def _separated_share(design: Design, term: int, rows: Rows) -> float:
    """The share of a term's levels in which every response is at one end of its range.

    One end is 0: no event, no count, or the lowest class. A proportion or a class has another.
    """
    factors = [v for v in design.formula.terms[term] if v in design.codings]
    if not factors:
        return 0.0
    response = np.asarray(rows.get("response"))
    by_level = pd.Series(response).groupby([rows.used(rows.values[v]) for v in factors])
    separated = by_level.max() == 0
    is_survival = "stop" in rows.extras
    if design.response_levels is not None or (response.max() == 1 and not is_survival):
        separated |= by_level.min() == response.max()
    return float(separated.mean())
