"""Analysis of variance and of deviance, on a model's columns as patsy codes them.

Every line compares two nested sets of columns, and its degrees of freedom are the change in
rank. Of full rank, that is statsmodels' `anova_lm`; with aliased columns it is still right.
"""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.core.engine import MoveColumns, MoveScores
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import CodedModel

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}

Line = tuple[int, float]  # degrees of freedom, and the change in loss


def _groups(moves: list[Ints]) -> MoveColumns:
    single = np.array([columns[0] if len(columns) == 1 else -1 for columns in moves], np.intp)
    return MoveColumns(
        single, {at: columns for at, columns in enumerate(moves) if len(columns) != 1}
    )


def _lines(scores: MoveScores) -> list[Line]:
    return list(zip(scores.df.tolist(), scores.change.tolist()))


def _sequential(model: CodedModel) -> dict[int, Line]:
    """Each term given those before it."""
    engine, lines = model.engine([]), {}
    for term, columns in model.columns.items():
        (lines[term],) = _lines(engine.score_additions(_groups([columns])))
        engine.add(columns)
    return lines


def _adjusted(fit: ModelFit, model: CodedModel, marginal: bool) -> dict[int, Line]:
    """Each term given all others, or if `marginal` given all that do not contain it."""
    terms = fit.sample.design.formula.terms
    crossed = {t: frozenset(terms[t]) for t in model.columns if marginal and len(terms[t]) > 1}
    alike: dict[frozenset[int], list[int]] = {}
    for term in model.columns:
        own = frozenset(terms[term])
        alike.setdefault(frozenset(t for t in crossed if own < crossed[t]), []).append(term)
    lines: dict[int, Line] = {}
    for containers, group in alike.items():
        engine = model.engine(term for term in model.columns if term not in containers)
        scores = engine.score_removals(_groups([model.columns[term] for term in group]))
        lines |= dict(zip(group, _lines(scores)))
    return {term: lines[term] for term in model.columns}


def anova(fit: ModelFit, typ: Any) -> pd.DataFrame:
    """The table of type 1, 2 or 3."""
    if isinstance(typ, bool) or not isinstance(typ, int | np.integer | str) or typ not in _TYPES:
        raise InputError(f"typ: expected 1, 2 or 3 (or 'I', 'II' or 'III'), not {typ!r}.")
    kind, model, formula = _TYPES[typ], CodedModel(fit), fit.sample.design.formula
    found = _sequential(model) if kind == 1 else _adjusted(fit, model, marginal=kind == 2)
    names = [":".join(formula.variables[v].code for v in formula.terms[term]) for term in found]
    lines = dict(zip(names, found.values()))
    if kind == 3:
        lines = fit.intercept_line() | lines

    df, change = np.array(list(lines.values()), dtype=float).reshape(-1, 2).T
    criteria, rank = fit.model.criteria(fit.sample), fit.search_fit.rank
    with np.errstate(all="ignore"):
        statistic = criteria.statistic(change, df, fit.search_fit.loss, rank, fit.scale)
        p_value = np.exp(criteria.log_p(statistic, df, rank))
    columns = {
        "df": np.append(df, fit.df_resid),
        "deviance": np.append(change, fit.search_fit.loss),
        "statistic": np.append(statistic, np.nan),
        "p_value": np.append(p_value, np.nan),
    }
    return fit.anova_table(pd.DataFrame(columns, [*lines, "Residual"]), kind)
