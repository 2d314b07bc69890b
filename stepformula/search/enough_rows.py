"""Whether the rows leave room for a model that a search must begin with."""

import math
from collections.abc import Sequence

from stepformula.data.sample import Sample
from stepformula.search.problem import Problem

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
    if terms and not problem.model.loss_is_sum_of_squares:
        n_rows = (
            problem.sample.reduction.nobs
            if problem.sample.rows is None
            else len(problem.sample.rows)
        )
        n_strata = 0 if problem.sample.rows is None else problem.sample.rows.count_of("absorbed")
        # The ranks count one constant, but each stratum has its own.
        saturated_rank = n_rows - max(n_strata - 1, 0)
        wide = len(columns) + problem.sample.design.formula.intercept > saturated_rank
        if wide and not _is_contingency_table(problem.sample, terms, n_rows):
            most = min(most, saturated_rank - 1)
    if len(columns) + 1 <= most:
        return False
    if problem.sample.absorption:
        return problem.sample.least_squares_engine(columns).fit().rank > most
    return problem.sample.standardised.fit(columns).rank > most


def _is_contingency_table(sample: Sample, terms: Sequence[int], n_rows: float) -> bool:
    """Whether the terms are of factors alone, and the rows could fill most of their cells."""
    codings = sample.design.codings
    variables = sample.design.formula.variables_of(terms)
    if not all(variable in codings for variable in variables):
        return False
    n_cells = math.prod(len(codings[variable].levels) for variable in variables)
    return n_rows >= _LEAST_FILLED_SHARE * n_cells
