"""Whether there are enough rows for the forced terms, or for the starting model of a search."""

import math
from collections.abc import Sequence

from stepformula.data.rows import CONSTANT_GROUPS
from stepformula.data.sample import Sample
from stepformula.search.problem import Problem

# Rows count as a contingency table only if they number at least this share of its cells.
_MIN_FILLED_SHARE = 0.5


def is_too_large(problem: Problem, terms: Sequence[int]) -> bool:
    """Return whether the model of these terms has too high a rank for the rows."""
    sample = problem.sample
    columns = problem.scope.columns(terms)
    max_rank = _max_rank(problem, terms, len(columns))
    if len(columns) + 1 <= max_rank:  # small enough even at full rank, with a constant
        return False
    if sample.absorption:  # a large forced factor has no columns, but counts in this fit's rank
        return sample.least_squares_engine(columns).fit().rank > max_rank
    return sample.standardised.fit(columns).rank > max_rank


def _max_rank(problem: Problem, terms: Sequence[int], n_columns: int) -> float:
    """Return the highest rank that the model of these terms may have.

    A model that estimates a dispersion needs a residual degree of freedom. Any other may be
    saturated, as a log-linear model of a contingency table often is.

    But a model with more coefficients than rows stays saturated whichever terms leave first. A
    backward search could then choose those terms only by their place in the formula. So that model
    needs a residual degree of freedom too, unless its rows are a contingency table.
    """
    max_rank = problem.criteria.max_rank
    if not terms or problem.model.loss_is_sum_of_squares:
        return max_rank

    sample = problem.sample
    n_rows = sample.reduction.nobs if sample.rows is None else len(sample.rows)
    # Each stratum of a Cox model uses up a constant of its own, but a rank counts only one.
    n_strata = 0 if sample.rows is None else sample.rows.count_groups(CONSTANT_GROUPS)
    saturated_rank = n_rows - max(n_strata - 1, 0)
    n_coefficients = n_columns + 1 if sample.design.formula.intercept else n_columns
    if n_coefficients > saturated_rank and not _is_contingency_table(sample, terms, n_rows):
        return min(max_rank, saturated_rank - 1)
    return max_rank


def _is_contingency_table(sample: Sample, terms: Sequence[int], n_rows: float) -> bool:
    """Return whether the terms use only factors, and the rows could fill most of their cells."""
    codings = sample.design.codings  # has an entry for each factor, and for no other variable
    variables = sample.design.formula.variables_of(terms)
    if not all(variable in codings for variable in variables):
        return False
    n_cells = math.prod(len(codings[variable].levels) for variable in variables)
    return n_rows >= _MIN_FILLED_SHARE * n_cells
