"""Warnings about a chosen model that fits too well to be believed."""

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.data.sample import Sample
from stepformula.errors import format_count, quote_items, warn
from stepformula.search.path import Path
from stepformula.search.problem import Problem

_NEARLY_ALIASED = 1e-12  # 1 - R²


def warn_of_overfitting(problem: Problem, path: Path) -> None:
    """Warn of a search that had columns enough to fit any response, and went on until it did."""
    first, last, most = path.start_fit, path.fits[-1], problem.criteria.max_rank
    capped = path.rule.max_terms == len(path.terms()) or path.rule.max_steps == len(path.steps)
    if capped or problem.sample.design.width <= most or not last.loss < 0.05 * first.loss:
        return
    if last.rank > most / 2 or last.status == FitStatus.SEPARATED:
        sample = problem.sample
        warn(
            f"The search ran on to a perfect or nearly perfect fit, with "
            f"{format_count(len(path.terms()), 'term')} for {sample.reduction.nobs:,.0f} "
            f"observations. From {sample.design.width - 1:,} columns it would do so on pure "
            "noise. Stop it sooner with max_terms=, or with a stricter criterion, such as "
            "criterion='ebic'."
        )


def warn_of_near_aliasing(sample: Sample, terms: list[int]) -> None:
    """Warn of terms that differ from a combination of the others by little more than rounding."""
    if sample.well_conditioned:
        return
    scope, engine = (
        sample.term_columns,
        sample.least_squares_engine(sample.term_columns.columns(terms)),
    )
    inflated = np.array(engine.basis, dtype=np.intp)[engine.inflation() * _NEARLY_ALIASED > 1]
    guilty = []
    for term in terms if len(inflated) else ():
        own = scope.columns([term])
        suspects = np.intersect1d(own, inflated)
        if len(suspects) and len(own) > 1:  # its columns may be near each other alone
            others = sample.least_squares_engine(np.setdiff1d(scope.columns(terms), own))
            suspects = suspects[others.unexplained(suspects) < _NEARLY_ALIASED]
        guilty += [scope.labels[term]] * bool(len(suspects))
    if guilty:
        warn(
            f"{quote_items(guilty)}: nearly collinear with the model's other terms (1 - R² is "
            "below 1e-12), so the coefficients may fit nothing but the data's rounding. Exclude "
            "one of the terms, or pass tolerance=1e-10."
        )
