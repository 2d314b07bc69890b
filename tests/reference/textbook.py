"""Stepwise selection the slow way: every model is a fresh statsmodels fit of its own formula.

Nothing here uses stepformula.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from pandas.api.types import is_string_dtype
from scipy import linalg, stats


@dataclass
class Problem:
    frame: pd.DataFrame
    response: str
    terms: list[str]
    intercept: bool = True
    hierarchy: bool = True
    force: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    weights: str | None = None
    freq_weights: str | None = None
    offset: str | None = None
    family: Any = None

    def formula(self, terms):
        return f"{self.response} ~ {' + '.join([str(int(self.intercept)), *terms])}"

    def contains(self, outer, inner):
        return self.hierarchy and set(inner.split(":")) < set(outer.split(":"))


class Figures(NamedTuple):
    loss: float
    rank: int
    llf: float
    scale: float
    rsquared: float = math.nan
    rsquared_adj: float = math.nan


class Move(NamedTuple):
    step: int
    action: str
    term: str
    df: int
    change: float
    statistic: float
    p_value: float
    score: float
    after: Figures


class Textbook:
    def __init__(self, problem):
        self.problem = p = problem
        self.forced = {t for t in p.terms for f in p.force if t == f or p.contains(f, t)}
        barred = {t for t in p.terms for e in p.exclude if t == e or p.contains(t, e)}
        self.usable = [t for t in p.terms if t not in barred]
        rows = p.frame.reset_index(drop=True)
        used = {p.response, *(name for term in self.usable for name in term.split(":"))}
        rows = rows.dropna(subset=sorted(used.intersection(rows.columns)))
        if p.weights:
            rows = rows[rows[p.weights] > 0]
        if p.freq_weights:
            rows = rows.loc[rows.index.repeat(rows[p.freq_weights])].reset_index(drop=True)
        self.rows = rows
        self.nobs = len(rows)
        # patsy reads arrays and categoricals much faster than Series, whose text it reads by cell.
        self._columns = {
            name: pd.Categorical(column) if is_string_dtype(column) else column.to_numpy()
            for name, column in rows.items()
        }
        self.fixed = isinstance(p.family, sm.families.Binomial | sm.families.Poisson)
        self._fits = {}

    def matrices(self, terms, return_type="dataframe"):
        formula = self.problem.formula([t for t in self.problem.terms if t in terms])
        return patsy.dmatrices(formula, self._columns, NA_action="raise", return_type=return_type)

    def weights(self):
        return self.rows[self.problem.weights].to_numpy() if self.problem.weights else 1.0

    def fit(self, response, design):
        p = self.problem
        if p.family is None:
            return sm.WLS(response, design, weights=self.weights()).fit()
        offset = self.rows[p.offset].to_numpy() if p.offset else None
        weights = self.weights() * np.ones(self.nobs)
        model = sm.GLM(response, design, p.family, offset=offset, var_weights=weights)
        return model.fit(tol=1e-11, tol_criterion="params", maxiter=300)

    def figures(self, terms):
        key = frozenset(terms)
        if key not in self._fits:
            response, design = map(np.asarray, self.matrices(terms, "matrix"))
            self._fits[key] = self._figures(response[:, 0], independent_columns(design))
        return self._fits[key]

    def _figures(self, response, design):
        rank = design.shape[1]
        if self.problem.family is not None:
            fit = self.fit(response, design)
            return Figures(fit.deviance, rank, fit.llf, fit.scale)
        with warnings.catch_warnings():
            if not rank:  # statsmodels needs a column, and warns that one of zeros has no rank
                design = np.zeros((self.nobs, 1))
                warnings.simplefilter("ignore")
            fit = self.fit(response, design)
        return Figures(fit.ssr, rank, fit.llf, fit.scale, fit.rsquared, fit.rsquared_adj)

    def value(self, criterion, figures):
        n, k = self.nobs, figures.rank
        if criterion == "cp":
            return figures.loss / self.figures(self.usable).scale - (n - 2 * k)
        if criterion == "adjr2":
            return figures.rsquared_adj
        if criterion == "aicc":
            return -2 * figures.llf + 2 * k + 2 * k * (k + 1) / (n - k - 1)
        return -2 * figures.llf + k * {"aic": 2, "bic": math.log(n)}.get(criterion, criterion)

    def by_deviance(self, criterion, figures):
        """What a GLM with an estimated dispersion is ranked by, up to a constant."""
        return self.value(criterion, figures._replace(llf=-self.nobs / 2 * math.log(figures.loss)))

    def moves(self, step, model, action, criterion):
        """Every legal move of one kind, in formula order."""
        p, found = self.problem, []
        for term in self.usable:
            if action == "add":
                legal = term not in model and all(
                    t in model for t in p.terms if p.contains(term, t)
                )
            else:
                legal = term in model - self.forced and not any(p.contains(t, term) for t in model)
            if not legal:
                continue
            small, large = self.figures(model - {term}), self.figures(model | {term})
            df, change = large.rank - small.rank, small.loss - large.loss
            if df == 0:
                statistic = p_value = math.nan
            elif self.fixed:
                statistic, p_value = change, stats.chi2.sf(change, df)
            else:
                statistic = change / df / large.scale
                p_value = stats.f.sf(statistic, df, self.nobs - large.rank)
            after = large if action == "add" else small
            tests = {"f": statistic, "p": p_value}
            score = tests[criterion] if criterion in tests else self.value(criterion, after)
            found.append(Move(step, action, term, df, change, statistic, p_value, score, after))
        return found

    def search(self, direction, start, criterion, enter=None, remove=None):
        """The model at each step, the moves made, and the moves weighed."""
        models = [frozenset(self.usable if start == "full" else self.forced)]
        made, scored = [], []
        while models[-1] not in models[:-1]:
            actions = ["add", "drop"]
            if criterion not in ("f", "p") or (made and made[-1].action == "add"):
                actions.reverse()
            barred = {"forward": "drop", "backward": "add"}.get(direction)
            move, rivals = None, []
            for action in (action for action in actions if action != barred):
                moves = self.moves(len(models), models[-1], action, criterion)
                scored += moves
                idle = [m for m in moves if m.df == 0 and action == "drop"]
                rivals += [m for m in moves if m.df]
                if idle:
                    move = idle[-1]
                elif criterion in ("f", "p"):
                    sign = 1 if (criterion == "p") == (action == "add") else -1
                    bar = enter if action == "add" else remove
                    move, rivals = self._best(rivals, sign, bar), []
                if move:
                    break
            if not move and criterion != "p" and self.problem.family is not None and not self.fixed:
                ranked = {m._replace(score=self.by_deviance(criterion, m.after)): m for m in rivals}
                bar = self.by_deviance(criterion, self.figures(models[-1]))
                move = ranked.get(self._best(list(ranked), 1, bar))
            elif not move and criterion not in ("f", "p"):
                bar = self.value(criterion, self.figures(models[-1]))
                move = self._best(rivals, -1 if criterion == "adjr2" else 1, bar)
            if not move:
                break
            made.append(move)
            models.append(models[-1] ^ {move.term})
        return models, made, scored

    def _best(self, moves, sign, bar):
        """The smallest of sign * score if it is under the bar; of ties, the first term."""
        least = min((sign * m.score for m in moves), default=math.inf)
        tied = [m for m in moves if math.isclose(sign * m.score, least, rel_tol=1e-10)]
        first = min(tied, key=lambda m: self.problem.terms.index(m.term), default=None)
        return first if least < sign * bar else None


def independent_columns(design):
    """The pseudo-inverse in statsmodels can take rounding for rank, so it gets none to judge."""
    if not design.size:
        return design
    lengths = np.linalg.norm(design, axis=0)
    upper, order = linalg.qr(design / np.where(lengths, lengths, 1), mode="r", pivoting=True)
    return design[:, np.sort(order[: np.count_nonzero(np.abs(np.diag(upper)) > 1e-9)])]
