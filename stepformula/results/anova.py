"""Analysis of variance and of deviance, on a model's columns as patsy codes them.

Every line compares two nested sets of columns, and its degrees of freedom are the change in
rank. Of full rank, that is statsmodels' `anova_lm`; with aliased columns it is still right.
"""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import Engine, Groups, Scores
from stepformula.core.reduction import DATA_ROUNDING, Reduction
from stepformula.core.standardised import Standardised
from stepformula.errors import InputError
from stepformula.results.coefficients import ModelFit
from stepformula.results.linear import LinearFit

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}

Line = tuple[int, float]  # degrees of freedom, and the change in loss


class CodedModel:
    """A fit's own columns as a problem for the engines: [1 | columns other than the intercept]."""

    def __init__(self, fit: ModelFit) -> None:
        whole, design = fit.problem, fit.problem.design
        subterms = [subterm for subterm in fit.subterms if subterm.term is not None]
        pieces = [(), *(subterm.piece for subterm in subterms)]
        places: dict[Any, list[int]] = {}
        end = 1
        for subterm in subterms:
            start, end = end, end + len(subterm.names)
            places.setdefault(subterm.term, []).extend(range(start, end))
        self.columns = {term: np.array(at, dtype=np.intp) for term, at in places.items()}
        self.width = end

        positions, reduction = design.positions(pieces), whole.reduction
        if positions is None:
            reduction = _recoded(reduction, design.recoding(pieces))
        else:
            kept = np.append(positions, -1)
            factor, origin = reduction.factor[:, kept], reduction.origin[kept]
            reduction = Reduction(factor, origin, reduction.nobs, precision=reduction.precision)
        self.problem = problem = whole.on(reduction, whole.rows)
        problem.tolerance = None
        if whole.family is not None:
            centres, spreads = problem.scaling
            matrix = whole.rows_for("A GLM's anova()").matrix(design, pieces)
            problem.matrix = (matrix - centres[:, None]) / spreads[:, None]
            problem.likelihood = whole.likelihood

    def engine(self, without: frozenset[int] = frozenset()) -> Engine:
        """On all terms but these."""
        engine = self.problem.engine()
        kept = [columns for term, columns in self.columns.items() if term not in without]
        engine.add(np.concatenate([np.empty(0, np.intp), *kept]))
        return engine

    def sequential(self) -> dict[int, Line]:
        engine, lines = self.problem.engine(), {}
        for term, columns in self.columns.items():
            (lines[term],) = _lines(engine.score_additions(_groups([columns])))
            engine.add(columns)
        return lines

    def removals(self, terms: list[int], without: frozenset[int]) -> dict[int, Line]:
        scores = self.engine(without).score_removals(_groups([self.columns[t] for t in terms]))
        return dict(zip(terms, _lines(scores)))

    def independent(self) -> Ints:
        """The fit's columns that are not aliased with earlier ones, by their place in `params`."""
        standardised = self.problem.standardised
        engine = standardised.engine()
        engine.add(np.arange(1, self.width))
        basis = np.sort(np.array(engine.basis, dtype=np.intp))
        return np.append(0, basis) if standardised.intercept else basis - 1


def _recoded(reduction: Reduction, recoding: Floats) -> Reduction:
    """An empty cell's column comes out as rounding error, which must not pass for data."""
    centred, raw = (norms[:-1] @ np.abs(recoding) for norms in reduction.norms())
    noise = np.append(reduction.precision * centred + DATA_ROUNDING * raw, -1.0)
    recoded = reduction.recoded(recoding)
    constant, null = (norms <= noise for norms in recoded.norms())
    recoded.factor[1:, constant] = 0.0
    recoded.factor[0, null] = recoded.origin[null] = 0.0
    return recoded


def _groups(moves: list[Ints]) -> Groups:
    single = np.array([columns[0] if len(columns) == 1 else -1 for columns in moves], np.intp)
    return Groups(single, {at: columns for at, columns in enumerate(moves) if len(columns) != 1})


def _lines(scores: Scores) -> list[Line]:
    return list(zip(scores.df.tolist(), scores.change.tolist()))


def _adjusted(fit: ModelFit, model: CodedModel, marginal: bool) -> dict[int, Line]:
    """Each term given all others, or if `marginal` given all that do not contain it."""
    terms = fit.problem.design.formula.terms
    crossed = {t: frozenset(terms[t]) for t in model.columns if marginal and len(terms[t]) > 1}
    alike: dict[frozenset[int], list[int]] = {}
    for term in model.columns:
        own = frozenset(terms[term])
        alike.setdefault(frozenset(t for t in crossed if own < crossed[t]), []).append(term)
    lines: dict[int, Line] = {}
    for containers, group in alike.items():
        lines |= model.removals(group, containers)
    return {term: lines[term] for term in model.columns}


def _intercept(fit: ModelFit, model: CodedModel) -> Line:
    """Of least squares, given all other columns."""
    if fit.found.rank == len(fit.names):
        return 1, float(fit.coefficients[0] / np.linalg.norm(fit.root[0])) ** 2
    engine = Standardised(model.problem.reduction, False, "qr").engine()
    engine.add(np.arange(1, model.width))
    return _lines(engine.score_additions(_groups([np.array([0])])))[0]


def anova(fit: ModelFit, typ: Any) -> pd.DataFrame:
    if isinstance(typ, bool) or not isinstance(typ, int | np.integer | str) or typ not in _TYPES:
        raise InputError(f"typ: expected 1, 2 or 3 (or 'I', 'II' or 'III'), not {typ!r}.")
    kind, model, formula = _TYPES[typ], CodedModel(fit), fit.problem.design.formula
    found = model.sequential() if kind == 1 else _adjusted(fit, model, marginal=kind == 2)
    names = [":".join(formula.variables[v].code for v in formula.terms[term]) for term in found]
    lines, linear = list(found.values()), fit.problem.family is None
    if kind == 3 and linear and formula.intercept:
        names, lines = ["Intercept", *names], [_intercept(fit, model), *lines]

    df, change = np.array(lines, dtype=float).reshape(-1, 2).T
    criteria, rank = fit.problem.criteria, fit.found.rank
    loss = fit.ssr if isinstance(fit, LinearFit) else fit.found.loss
    with np.errstate(all="ignore"):
        statistic = criteria.statistic(change, df, loss, rank, fit.scale)
        p_value = np.exp(criteria.log_p(statistic, df, rank))
    table = pd.DataFrame({"df": np.append(df, fit.df_resid)}, [*names, "Residual"])
    table["sum_sq" if linear else "deviance"] = np.append(change, loss)
    if linear and kind == 1:
        table["mean_sq"] = table["sum_sq"] / table["df"]
    table["F" if linear else "statistic"] = np.append(statistic, np.nan)
    table["PR(>F)" if linear else "p_value"] = np.append(p_value, np.nan)
    return table[["sum_sq", "df", "F", "PR(>F)"]] if linear and kind > 1 else table
