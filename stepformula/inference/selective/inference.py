"""The table of selective p-values and intervals, and the cases that it does not cover."""

import math
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import column_norms
from stepformula.errors import InputError, listing, warn
from stepformula.inference.selective.lines import Lines
from stepformula.inference.selective.quadratics import Interval
from stepformula.inference.selective.replay import rule_of
from stepformula.inference.selective.truncated_normal import TruncatedNormal
from stepformula.inference.selective.truncation import truncation_sets
from stepformula.models.linear import LinearFit
from stepformula.options import READING, check_scale
from stepformula.problem import Problem
from stepformula.search.record import Choice, Path

# What is allowed for. A search with any other option or criterion is refused.
_OPTIONS = READING | {"direction", "criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}
_OPTIONS |= {
    "force",
    "exclude",
    "start",
    "hierarchy",
    "max_terms",
    "max_steps",
    "scale",
    "tolerance",
}
_CRITERIA = ("aic", "aicc", "bic", "cp", "adjr2", "f", "p")

_LIMIT = 1000.0  # standard errors, more than the estimate's own size, in which ends are sought
_TIE = 1e-8  # standard errors from a boundary, within which the data are on it


def selective_inference(
    problem: Problem, fit: Any, path: Path, choice: Choice | None, alpha: float, scale: float | None
) -> pd.DataFrame:
    """The table behind `StepResults.selective_inference`, for the fit that a path ends at."""
    if reason := obstacle(problem, path, choice):
        raise InputError(reason)
    _check_testable(fit, path)
    fit.quantile(alpha)  # checks it
    sigma = math.sqrt(_variance(problem, scale))
    errors = sigma * column_norms(fit.root.T)
    scores = fit.coefficients / errors
    figures, tied = np.full((len(scores), 3), np.nan), []
    for at, intervals in enumerate(_positions(problem, fit, path, sigma)):
        if any(low < -_TIE and high > _TIE for low, high in intervals):
            law, score = TruncatedNormal(intervals), scores[at]
            figures[at] = law.p_value(-score), *law.interval(alpha, _LIMIT + abs(score))
        else:
            tied.append(fit.names[at])
    if tied:
        warn(
            f"A tie decided the selection: the least change in {listing(tied)} would give "
            "another model, so their selective p-values and intervals are NaN. Force or exclude "
            "the tied terms, which result.candidates shows."
        )
    columns = {
        "coef": fit.coefficients,
        "p_value": figures[:, 0],
        "ci_lower": fit.coefficients + errors * figures[:, 1],
        "ci_upper": fit.coefficients + errors * figures[:, 2],
        "naive_p_value": fit.pvalues.to_numpy(),
    }
    return pd.DataFrame(columns, fit.labels, copy=True)


def _positions(problem: Problem, fit: LinearFit, path: Path, sigma: float) -> list[list[Interval]]:
    """Each coefficient's truncation set, in standard errors from its estimate."""
    rule = rule_of(problem, path)
    if not fit.names:
        return []
    scores = fit.coefficients / (sigma * column_norms(fit.root.T))
    # Past twice a mean's distance, positions weigh nothing beside those at the estimate.
    reaches = 2 * (_LIMIT + np.abs(scores)) + 50
    return truncation_sets(
        Lines(problem, fit, sigma), rule, path.start, fit.terms, reaches.tolist()
    )


def obstacle(problem: Problem, path: Path, choice: Choice | None) -> str | None:
    """Why this way of selecting is not covered, or None if it is."""
    criterion = path.rule.criterion
    others = [f"{name}=" for name in sorted(problem.options - _OPTIONS)]
    if isinstance(criterion, str) and criterion not in _CRITERIA:
        others.append(f"criterion={criterion!r}")
    if not problem.model.reducible:
        return (
            "selective_inference is for linear models, and this one has a family. Select on one "
            "part of the rows and test on the rest, or leave out family= if it is Gaussian."
        )
    if others:
        return (
            f"selective_inference does not allow for a search with {', '.join(others)}. Run step() "
            "without that, or test this model on new data."
        )
    if not path.stepwise:
        return (
            "selective_inference allows for a stepwise search, but this model comes from a "
            "search of subsets. Select with step(), or test this model on new data."
        )
    if choice is not None:
        return (
            "selective_inference does not allow for a step that choose= or validation= picked. "
            "Run step() without them, or test this model on new data."
        )
    return None


def _check_testable(fit: LinearFit, path: Path) -> None:
    if any(found.loss == 0 for found in path.fits):
        raise InputError(
            "selective_inference needs a response with errors, but the search met a model that "
            "fits perfectly. Check for a term that is computed from the response."
        )
    if lost := _not_estimable(fit):
        raise InputError(
            f"selective_inference cannot test {listing(lost)}: the model's columns are "
            "collinear, so these coefficients are not estimable. Leave out a term that repeats "
            "others, or merge the levels that leave a cell empty."
        )


def _not_estimable(fit: LinearFit) -> list[str]:
    """The coefficients whose columns have a part in a linear dependence."""
    rank = fit.found.rank
    if rank in (0, len(fit.names)):
        return [] if rank else fit.names
    columns = fit.factor()[:, :-1]
    norms = column_norms(columns)
    shares = column_norms(np.linalg.svd(columns / np.where(norms > 0, norms, 1.0))[2][rank:])
    return [name for name, share in zip(fit.names, shares) if share > 1e-6]


def _variance(problem: Problem, scale: Any) -> float:
    if scale is not None:
        return check_scale(scale)
    return problem.variance_for(
        "selective_inference", "Give scale=, an error variance that is known from other data."
    )
