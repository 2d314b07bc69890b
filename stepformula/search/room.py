"""Whether the rows leave room for a model that a search must begin with."""

import math
from collections.abc import Sequence

from stepformula.problem import Problem

# A contingency table that is emptier than this is no longer one whose saturated model is wanted.
_LEAST_FILLED_SHARE = 0.5


def is_too_large(problem: Problem, terms: Sequence[int]) -> bool:
    """Whether the model of these terms leaves no residual degree of freedom that it needs.

    A model with a dispersion needs one. Any other may be saturated, as a log-linear model often
    is. But with more columns than rows, it is so whichever terms leave first, and they would be
    chosen by their place in the formula alone.
    """
    columns = problem.scope.columns(terms)
    most = problem.criteria.max_rank
    if terms and not problem.model.reducible:
        n_rows = problem.reduction.nobs if problem.rows is None else len(problem.rows)
        n_strata = 0 if problem.rows is None else problem.rows.count_of("absorbed")
        # The ranks count one constant, but each stratum has its own.
        saturated_rank = n_rows - max(n_strata - 1, 0)
        wide = len(columns) + problem.design.formula.intercept > saturated_rank
        if wide and not _is_contingency_table(problem, terms, n_rows):
            most = min(most, saturated_rank - 1)
    if len(columns) + 1 <= most:
        return False
    if problem.absorption:
        return problem.least_squares(columns).fit().rank > most
    return problem.standardised.fit(columns).rank > most


def _is_contingency_table(problem: Problem, terms: Sequence[int], n_rows: float) -> bool:
    """Whether the terms are of factors alone, and the rows could fill most of their cells."""
    codings = problem.design.codings
    variables = problem.design.formula.variables_of(terms)
    if not all(variable in codings for variable in variables):
        return False
    n_cells = math.prod(len(codings[variable].levels) for variable in variables)
    return n_rows >= _LEAST_FILLED_SHARE * n_cells
