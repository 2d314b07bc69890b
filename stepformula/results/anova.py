"""The analysis of variance or of deviance, on a model's columns as patsy codes them.

Each line compares two nested sets of columns, and its degrees of freedom are the change in rank.
For columns of full rank the table is that of statsmodels' `anova_lm`. With aliased columns, which
`anova_lm` counts as degrees of freedom, it is still right.

The fitting is done by an *engine*, as in a search. It holds a current model, and scores *moves*:
for each of some groups of columns, what adding or removing that group would change.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.core.engine import MoveColumns, MoveScores
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import PatsyColumns
from stepformula.models.fits.pooled_fit import PooledFit

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


class _Effect(NamedTuple):
    """How much a term raises the rank, and lowers the residual sum of squares or the deviance."""

    df: int
    change: float


def anova_table(fit: ModelFit, typ: Any) -> pd.DataFrame:
    """Return the table that tests each term of a fit, with a last line for the residual.

    `typ` is the user's choice of what a term is adjusted for: the terms before it (1), all terms
    that do not contain it (2), or all other terms (3).
    """
    if isinstance(typ, bool) or not isinstance(typ, int | np.integer | str) or typ not in _TYPES:
        raise InputError(f"typ: expected 1, 2 or 3 (or 'I', 'II' or 'III'), not {typ!r}.")
    anova_type = _TYPES[typ]
    if isinstance(fit, PooledFit):
        raise InputError(
            "anova: sums of squares and deviances cannot be pooled across imputations. drop1() "
            "has the pooled test of each term."
        )

    own_table = fit.own_anova_table(anova_type)
    if own_table is not None:
        return own_table.rename(index=lambda term: _name_term(fit, term))

    effects = _effects_by_name(fit, anova_type)
    df, change = np.array(list(effects.values()), dtype=float).reshape(-1, 2).T
    criteria = fit.model.criteria(fit.sample)
    rank = fit.search_fit.rank
    with np.errstate(all="ignore"):
        statistic = criteria.change_statistic(change, df, fit.search_fit.loss, rank, fit.scale)
        p_value = np.exp(criteria.log_p_value(statistic, df, rank))

    columns = {
        "df": np.append(df, fit.df_resid),
        "deviance": np.append(change, fit.search_fit.loss),
        "statistic": np.append(statistic, np.nan),
        "p_value": np.append(p_value, np.nan),
    }
    table = pd.DataFrame(columns, index=[*effects, "Residual"])
    return fit.arrange_anova_table(table, anova_type)


def _effects_by_name(fit: ModelFit, anova_type: int) -> dict[str, _Effect]:
    """Return the effect for each line of the table, by patsy's name for its term."""
    columns = PatsyColumns(fit)
    if anova_type == 1:
        by_term = _sequential_effects(columns)
    else:
        by_term = _adjusted_effects(fit, columns, omit_containers=anova_type == 2)

    effects = {}
    intercept_effect = fit.intercept_effect() if anova_type == 3 else None
    if intercept_effect is not None:
        effects["Intercept"] = _Effect(*intercept_effect)
    return effects | {_name_term(fit, term): effect for term, effect in by_term.items()}


def _name_term(fit: ModelFit, term: int) -> str:
    """Return patsy's name for a term."""
    formula = fit.sample.design.formula
    return ":".join(formula.variables[variable].code for variable in formula.terms[term])


def _sequential_effects(columns: PatsyColumns) -> dict[int, _Effect]:
    """Return each term's effect, adjusted for the terms before it."""
    engine = columns.make_engine([])
    effects = {}
    for term, term_columns in columns.term_columns.items():
        (effects[term],) = _read_effects(engine.score_additions(_as_moves([term_columns])))
        engine.add(term_columns)
    return effects


def _adjusted_effects(
    fit: ModelFit, columns: PatsyColumns, omit_containers: bool
) -> dict[int, _Effect]:
    """Return each term's effect, adjusted for all the other terms.

    With `omit_containers`, a term is not adjusted for the interactions that contain it. Terms that
    have the same containers are removed from the same model, which is fitted only once.
    """
    terms = list(columns.term_columns)
    variables = {term: frozenset(fit.sample.design.formula.terms[term]) for term in terms}
    interactions = [term for term in terms if len(variables[term]) > 1] if omit_containers else []

    terms_by_containers: dict[frozenset[int], list[int]] = {}
    for term in terms:
        containers = frozenset(
            other for other in interactions if variables[term] < variables[other]
        )
        terms_by_containers.setdefault(containers, []).append(term)

    effects: dict[int, _Effect] = {}
    for containers, tested in terms_by_containers.items():
        engine = columns.make_engine(term for term in terms if term not in containers)
        scores = engine.score_removals(_as_moves([columns.term_columns[term] for term in tested]))
        effects.update(zip(tested, _read_effects(scores)))
    return {term: effects[term] for term in terms}


def _as_moves(column_groups: list[Ints]) -> MoveColumns:
    """Return groups of columns in the form in which an engine scores them.

    `single` has each group's one column, or -1 for any other group, which is then in `several`.
    """
    single = [columns[0] if len(columns) == 1 else -1 for columns in column_groups]
    several = {move: columns for move, columns in enumerate(column_groups) if len(columns) != 1}
    return MoveColumns(np.array(single, np.intp), several)


def _read_effects(scores: MoveScores) -> list[_Effect]:
    """Return the effect of each scored move."""
    return [_Effect(df, change) for df, change in zip(scores.df.tolist(), scores.change.tolist())]
