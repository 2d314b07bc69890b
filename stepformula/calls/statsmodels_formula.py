"""Writing the formula of a statsmodels model so that our own parser reads the same model from it.

Most of the text serves as it is. But statsmodels codes a binomial response in another way, and
takes offsets as arguments where we take them as terms. It builds its columns with either of two
formula engines, patsy or formulaic.

Throughout, `frame` is the model's table, and `used` is True for each row that it was fitted to.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import cannot_carry_error
from stepformula.calls.column_names import expand_to_all_rows, find_column
from stepformula.calls.scope_option import FormulaParts
from stepformula.calls.statsmodels_model import design_specification, is_glm, is_least_squares
from stepformula.core.arrays import Bools, Floats
from stepformula.formula.parse.sides import is_sum
from stepformula.formula.parse.tokens import replace_braces, split_tokens
from stepformula.formula.writing import quote_column_name

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModel


def read_formula_parts(model: LikelihoodModel, frame: pd.DataFrame, used: Bools) -> FormulaParts:
    """Return a model's formula, without the offsets that `add_offsets` supplies."""
    parts = FormulaParts.parse(replace_braces(_formula_text(model.formula)), "formula")
    return replace(parts, response=_write_response(model, parts.response, frame, used))


def add_offsets(
    model: LikelihoodModel, parts: FormulaParts, frame: pd.DataFrame, used: Bools
) -> tuple[FormulaParts, pd.DataFrame]:
    """Return the formula with a model's offset and exposure as terms, and a table that has them."""
    if is_least_squares(model):
        return parts, frame

    for argument in ("offset", "exposure"):
        values = getattr(model, argument, None)
        if values is None or not np.any(values):
            continue
        values = np.broadcast_to(values, used.sum())
        expression, frame = _write_offset(argument, values, frame, used)
        term = f"offset({expression})"
        if term in parts.common_terms:
            # The offset equals the log of the exposure, and a repeated term would count once.
            parts = replace(parts, common_terms=(f"offset(2 * {expression})",))
        else:
            parts = replace(parts, common_terms=(*parts.common_terms, term))
    return parts, frame


def collect_namespace(model: LikelihoodModel) -> dict[str, Any]:
    """Return the user's functions and variables that a model's formula refers to, by name.

    patsy keeps them with the model. formulaic does not, so under formulaic the result is empty.
    """
    namespace = {}
    # What patsy calls a factor is any variable of the formula, such as np.log(x).
    for variable, info in getattr(design_specification(model), "factor_infos", {}).items():
        visible = info.state["eval_env"].namespace if "eval_env" in info.state else {}
        for token in split_tokens(getattr(variable, "code", "")):
            name = token.text.partition(".")[0]  # "np" of "np.log"
            value = visible.get(name)
            if value is not None and not getattr(value, "__module__", "").startswith("patsy"):
                namespace[name] = value
    return namespace


def _formula_text(formula: Any) -> str:
    """Return the text of a formula, which the user may have given to statsmodels as an object."""
    if isinstance(formula, str):
        return formula
    if hasattr(formula, "describe"):  # patsy's ModelDesc
        return formula.describe()
    if hasattr(formula, "lhs"):  # formulaic's Formula, which lists an intercept as "1"
        terms = [str(term) for term in formula.rhs]
        if "1" not in terms:
            terms.insert(0, "0")
        return f"{formula.lhs} ~ {' + '.join(terms)}"
    raise cannot_carry_error(f"a formula of type {type(formula).__name__}")


def _write_response(model: LikelihoodModel, response: str, frame: pd.DataFrame, used: Bools) -> str:
    """Return the text of a response for which we model the same event as statsmodels does.

    Given a response of two levels, statsmodels' binomial GLM takes the first level as the event,
    and we take the last. So such a response is rewritten as a comparison with the first level,
    such as "I(answer == 'no')". Any other response is returned as it is.
    """
    # A factor is coded as a column for each level, with names such as "answer[no]".
    column_names = model.endog_names
    if not is_glm(model) or isinstance(column_names, str) or is_sum(response):
        return response
    if len(column_names) != 2:
        raise cannot_carry_error(
            f"a binomial response of {len(column_names)} levels", "Name one event."
        )

    # If the response is a column of the table, read the level from a row that has the event.
    column = response
    if response.startswith("C("):
        column = response.removeprefix("C(").removesuffix(")")
    if column.strip("`") in frame:
        event_row = np.flatnonzero(used)[model.endog.argmax()]
        event_level = frame[column.strip("`")].iloc[[event_row]].tolist()[0]  # as a Python value
        return f"I({column} == {event_level!r})"

    # The response is an expression, so read the level from the name of its first column.
    if column_names[0].endswith("[False]"):
        return f"I(({response}) == False)"
    if column_names[0].endswith("[0]"):  # not a factor, but two columns of counts
        return response
    event_label = column_names[0].rpartition("[")[2][:-1]  # the "no" of "...[no]"
    return f"I(as.character({response}) == {event_label!r})"


def _write_offset(
    argument: str, values: Floats, frame: pd.DataFrame, used: Bools
) -> tuple[str, pd.DataFrame]:
    """Return an expression for an offset, and a table on which it can be evaluated.

    `argument` is "offset" or "exposure". `values` are on the scale of the linear predictor, since
    statsmodels holds an exposure as its logarithm.

    If possible the expression is a column of the table or its logarithm, so that `predict` finds
    it in new data. Otherwise a copy of the table gains a column, named after the argument.
    """
    with np.errstate(over="ignore"):
        column = find_column(np.exp(values), frame, used)
    if column is not None:
        return f"np.log({quote_column_name(column)})", frame
    column = find_column(values, frame, used)
    if column is not None:
        return quote_column_name(column), frame

    column = argument
    while column in frame:
        column += "_"
    if argument == "exposure":
        expression = f"np.log({column})"
        values = np.exp(values)
    else:
        expression = column
    return expression, frame.assign(**{column: expand_to_all_rows(values, used)})
