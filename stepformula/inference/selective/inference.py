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
from stepformula.options import check_scale
from stepformula.problem import Problem
from stepformula.results.coefficients import ModelFit
from stepformula.search.record import Choice, Path

_LIMIT = 1000.0  # standard errors, more than the estimate's own size, in which ends are sought
_TIE = 1e-8  # standard errors from a boundary, within which the data are on it


def selective_inference(
    fit: ModelFit, path: Path, choice: Choice | None, alpha: float, scale: float | None
) -> pd.DataFrame:
    """The table behind `StepResults.selective_inference`, for the fit that a path ends at."""
    _check_covered(fit, path, choice)
    fit.quantile(alpha)  # checks it
    sigma = math.sqrt(_variance(fit.problem, scale))
    errors = sigma * column_norms(fit.root.T)
    scores = fit.coefficients / errors
    figures, tied = np.full((len(scores), 3), np.nan), []
    for at, intervals in enumerate(_positions(fit, path, sigma)):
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


def _positions(fit: ModelFit, path: Path, sigma: float) -> list[list[Interval]]:
    """Each coefficient's truncation set, in standard errors from its estimate."""
    rule = rule_of(fit.problem, path)
    if not fit.names:
        return []
    scores = fit.coefficients / (sigma * column_norms(fit.root.T))
    # Past twice a mean's distance, positions weigh nothing beside those at the estimate.
    reaches = 2 * (_LIMIT + np.abs(scores)) + 50
    return truncation_sets(Lines(fit, sigma), rule, path.start, fit.terms, reaches.tolist())


def _check_covered(fit: ModelFit, path: Path, choice: Choice | None) -> None:
    if fit.problem.family is not None:
        raise InputError(
            "selective_inference is for linear models, and this one has a family. Select on one "
            "part of the rows and test on the rest, or leave out family= if it is Gaussian."
        )
    if choice is not None:
        raise InputError(
            "selective_inference does not allow for a step that choose= or validation= picked. "
            "Run step() without them, or test this model on new data."
        )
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


def _not_estimable(fit: ModelFit) -> list[str]:
    """The coefficients whose columns have a part in a linear dependence."""
    rank = fit.found.rank
    if rank in (0, len(fit.names)):
        return [] if rank else fit.names
    columns = fit.factor(fit.problem.reduction)[:, :-1]
    norms = column_norms(columns)
    shares = column_norms(np.linalg.svd(columns / np.where(norms > 0, norms, 1.0))[2][rank:])
    return [name for name, share in zip(fit.names, shares) if share > 1e-6]


def _variance(problem: Problem, scale: Any) -> float:
    if scale is not None:
        return check_scale(scale)
    return problem.variance_for(
        "selective_inference", "Give scale=, an error variance that is known from other data."
    )
