"""Warnings about a selected model: that it overfits, or that its terms are nearly collinear."""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import FitStatus
from stepformula.data.sample import Sample
from stepformula.errors import format_count, quote_items, warn
from stepformula.search.path import Path
from stepformula.search.problem import Problem

# A fit is nearly perfect if it leaves less than this share of the starting model's loss, which is
# its residual sum of squares or its deviance.
_NEARLY_PERFECT = 0.05
# A column whose 1 - R² on the others is below this may differ from them by rounding alone.
_NEARLY_ALIASED = 1e-12


def warn_of_overfitting(problem: Problem, path: Path) -> None:
    """Warn of a search that had columns enough to fit any response, and went on until it did.

    The last model must fit nearly perfectly, and either use over half of the possible rank or
    separate the response. There is no warning if the user's `max_terms` or `max_steps` was reached.
    """
    sample = problem.sample
    max_rank = problem.criteria.max_rank
    n_terms = len(path.terms())
    reached_limit = path.rule.max_terms == n_terms or path.rule.max_steps == len(path.steps)
    can_fit_any_response = sample.design.width > max_rank
    if reached_limit or not can_fit_any_response:
        return

    last_fit = path.fits[-1]
    is_nearly_perfect = last_fit.loss < _NEARLY_PERFECT * path.start_fit.loss
    is_large = last_fit.rank > max_rank / 2
    if is_nearly_perfect and (is_large or last_fit.status == FitStatus.SEPARATED):
        warn(
            f"The search ran on to a perfect or nearly perfect fit, with "
            f"{format_count(n_terms, 'term')} for {sample.reduction.nobs:,.0f} "
            f"observations. From {sample.design.width - 1:,} columns it would do so on pure "
            "noise. Stop it sooner with max_terms=, or with a stricter criterion, such as "
            "criterion='ebic'."
        )


def warn_of_near_aliasing(sample: Sample, terms: list[int]) -> None:
    """Warn of terms that differ from a combination of the others by little more than rounding."""
    if sample.well_conditioned:
        return

    scope = sample.term_columns
    model_columns = scope.columns(terms)
    engine = sample.least_squares_engine(model_columns)
    # Each of the fitted columns, the `basis`, has a variance inflation factor of 1 / (1 - R²).
    is_inflated = engine.inflation() * _NEARLY_ALIASED > 1
    inflated_columns = np.array(engine.basis, dtype=np.intp)[is_inflated]
    if not len(inflated_columns):
        return

    labels = [
        scope.labels[term]
        for term in terms
        if _is_nearly_aliased(sample, term, model_columns, inflated_columns)
    ]
    if labels:
        warn(
            f"{quote_items(labels)}: nearly collinear with the model's other terms (1 - R² is "
            "below 1e-12), so the coefficients may fit nothing but the data's rounding. Exclude "
            "one of the terms, or pass tolerance=1e-10."
        )


def _is_nearly_aliased(
    sample: Sample, term: int, model_columns: Ints, inflated_columns: Ints
) -> bool:
    """Return whether the model's other terms nearly span one of this term's columns.

    `inflated_columns` are those of the model that all its other columns nearly span.
    """
    columns = sample.term_columns.columns([term])
    inflated = np.intersect1d(columns, inflated_columns)
    if not len(inflated):
        return False
    if len(columns) == 1:
        return True

    # The term's columns may be nearly collinear only with one another, which does not count.
    other_terms = sample.least_squares_engine(np.setdiff1d(model_columns, columns))
    return bool((other_terms.unexplained(inflated) < _NEARLY_ALIASED).any())
