"""The tables of selective tests, by coefficient and by term."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Bools, column_norms
from stepformula.criteria.rule import Rule
from stepformula.data.sample import Sample
from stepformula.display.progress import Progress
from stepformula.errors import quote_items, warn
from stepformula.options import check_scale
from stepformula.search.path import Choice, Path
from stepformula.search.problem import Problem
from stepformula.selective.conditional import Conditional
from stepformula.selective.lines import Lines, coefficient_directions, term_directions
from stepformula.selective.replay import rule_of
from stepformula.selective.requirements import check_estimable, check_search
from stepformula.selective.truncation import Tracer


def selective_inference(
    problem: Problem, fit: Any, path: Path, choice: Choice | None, alpha: float, scale: float | None
) -> pd.DataFrame:
    """The table behind `StepResults.selective_inference`, for the fit that a path ends at."""
    what = "selective_inference"
    check_search(problem, path, choice, what)
    check_estimable(fit)
    fit.quantile(alpha)  # checks it
    sigma, df_resid = _sigma(problem.sample, scale, what)
    rule, errors = rule_of(problem, path, what), sigma * column_norms(fit.root.T)
    p_values, ends = np.empty(0), np.empty((2, 0))
    if fit.names:
        lines = Lines(problem, coefficient_directions(problem.sample, fit), sigma)
        with _retracing(lines, rule, path) as tracer:
            df = np.ones(lines.count, np.intp)
            tests = Conditional(tracer, fit.coefficients / errors, df, df_resid)
            p_values, ends = tests.p_values, tests.intervals(alpha)
        _warn_of_ties(fit.names, tests.tied, "p-values and intervals")
    columns = {
        "coef": fit.coefficients,
        "p_value": p_values,
        "ci_lower": fit.coefficients + errors * ends[0],
        "ci_upper": fit.coefficients + errors * ends[1],
        "naive_p_value": fit.pvalues.to_numpy(),
    }
    return pd.DataFrame(columns, fit.labels, copy=True)


def selective_anova(
    problem: Problem, fit: Any, path: Path, choice: Choice | None, scale: float | None
) -> pd.DataFrame:
    """The table behind `StepResults.selective_anova`, for the fit that a path ends at."""
    what = "selective_anova"
    check_search(problem, path, choice, what)
    sigma, df_resid = _sigma(problem.sample, scale, what)
    rule, labels = rule_of(problem, path, what), [problem.scope.labels[t] for t in fit.terms]
    directions, df, lengths = term_directions(problem.sample, fit.terms)
    p_values, tested = np.full(len(df), np.nan), np.flatnonzero(df)
    if len(tested):
        with _retracing(Lines(problem, directions[:, tested], sigma), rule, path) as tracer:
            tests = Conditional(tracer, lengths[tested] / sigma, df[tested], df_resid)
        p_values[tested] = tests.p_values
        _warn_of_ties([labels[at] for at in tested], tests.tied, "p-values")
    with np.errstate(all="ignore"):
        ratios = lengths**2 / (df * fit.scale)
    columns = {
        "df": df,
        "sum_sq": lengths**2,
        "p_value": p_values,
        "naive_p_value": special.fdtrc(df, fit.df_resid, ratios),
    }
    return pd.DataFrame(columns, labels)


def _sigma(sample: Sample, scale: Any, what: str) -> tuple[float, float]:
    """The errors' standard deviation, and its degrees of freedom: infinite if it is known."""
    if scale is not None:
        return math.sqrt(check_scale(scale)), math.inf
    remedy = "Give scale=, an error variance that is known from other data."
    sigma = math.sqrt(sample.require_variance(what, remedy))
    if sample.scale is not None:
        return sigma, math.inf
    return sigma, float(sample.reduction.nobs - sample.full_fit.rank)


@contextmanager
def _retracing(lines: Lines, rule: Rule, path: Path) -> Iterator[Tracer]:
    with np.errstate(all="ignore"), Progress(None, "Retracing the search", "models") as bar:
        yield Tracer(lines, rule, path.start, path.terms(), bar.advance)


def _warn_of_ties(names: list[str], tied: Bools, figures: str) -> None:
    if touched := [name for name, tie in zip(names, tied) if tie]:
        warn(
            f"A tie decided the selection: the least change in {quote_items(touched)} would give "
            f"another model, so their selective {figures} are NaN. Force or exclude "
            "the tied terms, which result.candidates shows."
        )
