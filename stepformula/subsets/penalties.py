"""A criterion in the forms that the core ranks models by."""

import math
from typing import Any

import numpy as np

from stepformula.criteria.definitions import DispersionCriteria, Figures
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.search.problem import Problem
from stepformula.subsets.general.branch_and_bound import CriterionKey
from stepformula.subsets.general.fits import SubsetFitter
from stepformula.subsets.least_squares.ordering import LogCriterion
from stepformula.subsets.space import ModelSpace

INFORMATION = ("aic", "aicc", "bic", "ebic")  # criteria on the scale of -2 log-likelihood
# Sums of squares that are not 0 differ by a factor of less than e^100.
_DECISIVE = 100.0


def largest_rank(problem: Problem, criterion: str | float | None = None) -> int:
    """A model needs a residual degree of freedom, and for AICc more than one."""
    criteria = problem.criteria
    most = int(criteria.max_rank)
    return min(math.ceil(criteria.bic_n) - 2, most) if criterion == "aicc" else most


def terms_follow_rank(space: ModelSpace) -> bool:
    """Whether each free term adds exactly 1 to the rank of any model."""
    return not space.may_have_redundant_terms and all(
        len(space.columns[term]) == 1 for term in space.free
    )


def key_of(problem: Problem, fitter: SubsetFitter, criterion: str | float | None) -> CriterionKey:
    """The criterion for the general tree; with none, -2 log-likelihood."""
    criteria, forced = problem.criteria, len(problem.scope.forced)
    scale = problem.sample.standardised.total_ss if problem.model.loss_is_sum_of_squares else 1.0
    ranked_by = 0.0 if criterion is None else criterion
    if criterion == "cp":
        _variance(problem.sample)

    def key(loss: Any, size: Any, constant: bool | None, fewest: Any, most: Any) -> Any:
        rank, llf = fitter.n_base_parameters + fitter.equations * size, fitter.log_likelihood(loss)
        model = Figures(loss * scale, rank, constant is not False, llf, fewest - forced)
        keys = criteria.key(ranked_by, model)
        if criterion == "ebic":  # it is concave in the number of terms, so least at an end
            keys = np.minimum(keys, criteria.key(criterion, model._replace(size=most - forced)))
        elif criterion == "adjr2":
            if constant is None and not problem.sample.design.formula.intercept:
                keys = np.minimum(keys, criteria.key(criterion, model._replace(constant=False)))
            keys = criteria.nobs * np.log(keys)
        return keys

    return key


def key_unit(problem: Problem) -> float:
    """The scale that the unit of the weights gives to the rounding of a criterion.

    A dispersion absorbs that unit. Large weights may be true numbers of trials, so they widen a
    tie only as far as the deviance of a separated fit needs.
    """
    if isinstance(problem.criteria, DispersionCriteria):
        return 1.0
    typical_weight = math.exp(problem.sample.reduction.log_weights / problem.sample.reduction.nobs)
    return min(typical_weight, max(1.0, typical_weight / 100))


def _variance(sample: Sample) -> float:
    if math.isnan(variance := sample.error_variance()):
        raise InputError(
            "criterion='cp' needs the error variance, but the model of all terms leaves no "
            "residual to estimate it from. Pass scale=, or use another criterion."
        )
    return variance


def penalty_of(problem: Problem, criterion: str | float) -> LogCriterion:
    """A penalty that orders least-squares models up to `largest_rank` as the criterion does.

    For the extended BIC, the terms must follow the rank.
    """
    criteria: Any = problem.criteria
    n, total, sizes = (
        criteria.nobs,
        problem.sample.standardised.total_ss,
        np.arange(problem.sample.design.width + 2),
    )
    ranks = np.minimum(sizes, max(largest_rank(problem, criterion), 0))
    addend, penalty = np.zeros(len(sizes)), np.zeros((2, len(sizes)))
    if criterion == "cp":
        # No model leaves more than the total.
        addend += ranks * min(2 * _variance(problem.sample) / total, 2.0)
    elif criterion == "adjr2":
        penalty -= np.log1p(-ranks / n)
        # R-squared is uncentred where no constant is spanned.
        if not problem.sample.design.formula.intercept:
            penalty[0] += math.log(criteria.centred_total / criteria.raw_total * n / (n - 1))
    else:
        capped = criterion if isinstance(criterion, str) else min(criterion, _DECISIVE * n)
        model = Figures(0.0, ranks)
        if criterion == "ebic":
            smallest = problem.sample.standardised.fit(
                problem.scope.columns(problem.scope.forced)
            ).rank
            model = model._replace(size=np.clip(ranks - smallest, 0, criteria.n_free))
        with np.errstate(all="ignore"):
            penalty += np.minimum(criteria.penalty(capped, model) / n, 1e9)
    return LogCriterion(addend, penalty)
