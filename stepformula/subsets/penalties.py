"""A criterion in the one form that the core ranks models by."""

import math

import numpy as np

from stepformula.core.subsets.ordering import Penalty
from stepformula.errors import InputError
from stepformula.models.criteria import Figures, LeastSquaresCriteria
from stepformula.problem import Problem

# Sums of squares that are not 0 differ by a factor of less than e^100.
_DECISIVE = 100.0


def largest_rank(problem: Problem, criterion: str | float | None = None) -> int:
    """A model needs a residual degree of freedom, and for AICc more than one."""
    criteria = problem.criteria
    return math.ceil(criteria.nobs) - 2 if criterion == "aicc" else int(criteria.max_rank)


def penalty_of(problem: Problem, criterion: str | float) -> Penalty:
    """A penalty that orders the models up to `largest_rank` as the criterion does."""
    criteria, total = LeastSquaresCriteria.of(problem), problem.standardised.total
    n, sizes = criteria.nobs, np.arange(problem.design.width + 2)
    ranks = np.minimum(sizes, max(largest_rank(problem, criterion), 0))
    addend, penalty = np.zeros(len(sizes)), np.zeros((2, len(sizes)))
    if criterion == "cp":
        variance = problem.variance()
        if math.isnan(variance):
            raise InputError(
                "criterion='cp' needs the error variance, but the model of all terms leaves no "
                "residual to estimate it from. Pass scale=, or use another criterion."
            )
        addend += ranks * min(2 * variance / total, 2.0)  # no model leaves more than the total
    elif criterion == "adjr2":
        penalty -= np.log1p(-ranks / n)
        if (
            not problem.design.formula.intercept
        ):  # R-squared is uncentred where no constant is spanned
            penalty[0] += math.log(criteria.centred_total / criteria.raw_total * n / (n - 1))
    else:
        capped = criterion if isinstance(criterion, str) else min(criterion, _DECISIVE * n)
        with np.errstate(all="ignore"):
            penalty += np.minimum(criteria.penalty(capped, Figures(0.0, ranks)) / n, 1e9)
    return Penalty(addend, penalty)
