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

MAX_COEFFICIENTS = 2_000  # of one term; factorising so many takes a second or two on one core
_MIN_OBSERVATIONS = 10  # for each coefficient of a larger term: the usual rule of thumb
_MAX_SEPARATED_SHARE = 0.1  # of a term's levels, since a sound panel may have a few


def check_wide_terms(design: Design, model: ResponseReader, rows: Rows) -> None:
    """Raise an error if a term of a likelihood model has too many coefficients for these rows.

    A term has a coefficient for each of its columns in each of the model's equations. It has too
    many if they exceed both `MAX_COEFFICIENTS` and a tenth of the observations.

    In a model of one equation, so large a term may be the fixed effects of a panel, which is sound.
    It is therefore allowed if it is forced, or if few of its coefficients would be infinite.
    """
    n_equations = len(model.equation_names(design))
    if design.width * n_equations <= MAX_COEFFICIENTS:
        return
    nobs = rows.weight_totals().nobs
    limit = max(MAX_COEFFICIENTS, nobs / _MIN_OBSERVATIONS)

    scope = design.term_columns
    for term in scope.full_model:
        n_columns = sum(map(len, scope.block_ranges[term]))
        n_coefficients = n_columns * n_equations
        if n_coefficients <= limit:
            continue

        label = scope.labels[term]
        if n_equations > 1:
            detail = f" in {n_equations} equations"
            remedy = "or merge rare levels or classes"
        elif term in scope.forced or _separated_share(design, term, rows) <= _MAX_SEPARATED_SHARE:
            continue
        else:
            detail = ", many of them infinite"
            remedy = f"merge rare levels, or write force({label}) to fit it however long that takes"
        raise InputError(
            f"{label!r} has {n_coefficients:,} coefficients{detail}, for {nobs:,.0f} observations, "
            f"like an identifier. The limit for one term of this model is {MAX_COEFFICIENTS:,}, "
            f"unless there are {_MIN_OBSERVATIONS} observations for each. Leave it out, {remedy}."
        )


def _separated_share(design: Design, term: int, rows: Rows) -> float:
    """Return the share of a term's levels in which every response is at one end of its range.

    The coefficient of such a level is infinite. The lower end is 0: no event, no count, or the
    lowest class. Only a proportion or a class has an upper end too.
    """
    factors = [variable for variable in design.formula.terms[term] if variable in design.codings]
    if not factors:
        return 0.0
    response = np.asarray(rows.get("response"))
    codes = [rows.select_used(rows.values[variable]) for variable in factors]
    by_level = pd.Series(response).groupby(codes)

    is_separated = by_level.max() == 0
    is_survival = "stop" in rows.extras  # then the response is the event, which all rows may have
    is_proportion = response.max() == 1 and not is_survival
    if design.response_levels is not None or is_proportion:
        is_separated |= by_level.min() == response.max()
    return float(is_separated.mean())
