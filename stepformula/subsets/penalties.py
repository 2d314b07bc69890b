"""A criterion, such as AIC or Cp, in the form that each subset search ranks models by.

The least-squares search turns the best score so far into a cutoff on the residual sum of squares
(ssr) at each rank, so it needs a form that can be inverted: `log_criterion`. The general search,
for likelihoods and constraints, needs the least value that the criterion can have in a whole branch
of models: `criterion_key`. A *key* is a criterion in a form where smaller is better, and a *loss*
is an ssr or a deviance. A term is *free* if the search may put it in or leave it out.
"""

import math
from typing import Any, cast

import numpy as np

from stepformula.criteria.compare_models import (
    DispersionCriteria,
    LeastSquaresCriteria,
    ModelStatistics,
)
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.search.problem import Problem
from stepformula.subsets.general.branch_and_bound import CriterionKey
from stepformula.subsets.general.fits import SubsetFitter
from stepformula.subsets.least_squares.ordering import LogCriterion
from stepformula.subsets.space import ModelSpace

INFORMATION_CRITERIA = ("aic", "aicc", "bic", "ebic")  # on the scale of -2 log-likelihood

# Sums of squares that are not 0 differ by a factor of less than e^100. So on the scale of log(ssr),
# a larger penalty for each coefficient than this would order models no differently.
_DECISIVE_PENALTY = 100.0
# This stands for an infinite penalty, which AICc gives to a model that is too large.
_MAX_OFFSET = 1e9


def largest_rank(problem: Problem, criterion: str | float | None = None) -> int:
    """Return the most parameters that a model may have. AICc allows at most n - 2, rounded up."""
    criteria = problem.criteria
    max_rank = int(criteria.max_rank)
    if criterion == "aicc":
        return min(math.ceil(criteria.penalty_nobs) - 2, max_rank)
    return max_rank


def each_term_adds_one_rank(space: ModelSpace) -> bool:
    """Return whether each free term adds exactly 1 to the rank of any model.

    The extended BIC, which counts terms, then depends only on a model's loss and rank.
    """
    if space.may_have_redundant_terms:
        return False
    return all(len(space.columns[term]) == 1 for term in space.free)


def criterion_key(
    problem: Problem, fitter: SubsetFitter, criterion: str | float | None
) -> CriterionKey:
    """Return the function by which the general search ranks models and bounds branches.

    The function takes a loss, a number of independent columns, whether a constant is spanned (None
    if that is not known), and the fewest and the most terms. It returns the smallest key that such
    a model can have, for numbers or for arrays. With no criterion, the penalty is 0.
    """
    criteria = problem.criteria
    n_forced = len(problem.scope.forced)
    is_least_squares = problem.model.loss_is_sum_of_squares
    loss_unit = problem.sample.standardised.total_ss if is_least_squares else 1.0
    ranked_by = 0.0 if criterion is None else criterion
    if criterion == "cp":
        _require_cp_variance(problem.sample)

    def key(
        loss: Any, size: Any, spans_constant: bool | None, min_terms: Any, max_terms: Any
    ) -> Any:
        rank = fitter.n_base_parameters + fitter.n_equations * size
        llf = fitter.log_likelihood(loss)
        has_constant = spans_constant is not False
        statistics = ModelStatistics(
            loss * loss_unit, rank, has_constant, llf, min_terms - n_forced
        )
        keys = criteria.ranking_key(ranked_by, statistics)

        if criterion == "ebic":  # it is concave in the number of terms, so least at an end
            with_most_terms = statistics._replace(n_free_terms=max_terms - n_forced)
            keys = np.minimum(keys, criteria.ranking_key(criterion, with_most_terms))
        elif criterion == "adjr2":
            if spans_constant is None and not problem.sample.design.formula.intercept:
                keys = np.minimum(
                    keys, criteria.ranking_key(criterion, statistics._replace(has_constant=False))
                )
            keys = criteria.nobs * np.log(keys)  # the scale of the other criteria, as ties assume
        return keys

    return key


def tie_unit(problem: Problem) -> float:
    """Return the multiplier, due to the weights, of the tolerance for a tie between two keys.

    Scaling the weights scales the deviance and its rounding error, unless a dispersion is
    estimated. So a typical weight below 1 is itself the multiplier. Large weights may be true
    numbers of trials, so they widen a tie only as far as the deviance of a separated fit needs:
    the multiplier is 1 up to a typical weight of 100, and then a hundredth of that weight.
    """
    if isinstance(problem.criteria, DispersionCriteria):
        return 1.0
    reduction = problem.sample.reduction
    typical_weight = math.exp(reduction.log_weights / reduction.nobs)  # the geometric mean
    return min(typical_weight, max(1.0, typical_weight / 100))


def log_criterion(problem: Problem, criterion: str | float) -> LogCriterion:
    """Return a least-squares criterion as the score log(ssr + addend) + offset.

    Here ssr is a share of the total sum of squares. For n observations and a model of rank k:

        Cp                      addend = 2 k variance / total
        adjusted R-squared      offset = -log(1 - k / n)
        AIC, BIC and the like   offset = penalty(k) / n

    The score orders models up to `largest_rank` as the criterion does. For the extended BIC that
    holds only among models in which each free term adds 1 to the rank.
    """
    sample = problem.sample
    criteria = cast(LeastSquaresCriteria, problem.criteria)
    n = criteria.nobs
    n_ranks = sample.design.width + 2  # the arrays are indexed by rank, with room to spare
    ranks = np.minimum(np.arange(n_ranks), max(largest_rank(problem, criterion), 0))
    addend = np.zeros(n_ranks)
    offset = np.zeros((2, n_ranks))  # without a constant, and with one

    if criterion == "cp":
        # An ssr is at most 1, so any larger price for a coefficient than 2 gives the same order.
        price = 2 * _require_cp_variance(sample) / sample.standardised.total_ss
        addend += ranks * min(price, 2.0)
    elif criterion == "adjr2":
        offset -= np.log1p(-ranks / n)
        if not sample.design.formula.intercept:  # R-squared is uncentred without a constant
            offset[0] += math.log(criteria.centred_tss / criteria.uncentred_tss * n / (n - 1))
    else:
        capped = criterion if isinstance(criterion, str) else min(criterion, _DECISIVE_PENALTY * n)
        statistics = ModelStatistics(loss=0.0, rank=ranks)
        if criterion == "ebic":
            forced_rank = sample.standardised.fit(problem.scope.columns(problem.scope.forced)).rank
            statistics = statistics._replace(
                n_free_terms=np.clip(ranks - forced_rank, 0, criteria.n_free_terms)
            )
        with np.errstate(all="ignore"):
            offset += np.minimum(criteria.penalty(capped, statistics) / n, _MAX_OFFSET)
    return LogCriterion(addend, offset)


def _require_cp_variance(sample: Sample) -> float:
    """Return the error variance that Cp divides by, or raise an error if there is none."""
    variance = sample.error_variance()
    if math.isnan(variance):
        raise InputError(
            "criterion='cp' needs the error variance, but the model of all terms leaves no "
            "residual to estimate it from. Pass scale=, or use another criterion."
        )
    return variance
