"""The public functions `all_subsets`, which lists every model, and `best_subsets`, which searches.

Each checks its arguments and builds the `Problem`, which holds the data, the candidate terms and
the kind of model. It then runs the search that `choose_method` picks for that problem, and returns
the models in a `SubsetResults`. A term is *free* if it is neither forced nor excluded.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Never

from stepformula.calls.first_argument import read_first_argument_for_subsets
from stepformula.criteria.rule import PENALISED_CRITERIA
from stepformula.display.progress import Progress
from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.models.families import choose_model
from stepformula.options import (
    Options,
    check_count,
    check_criterion,
    check_limit,
    check_number,
    validate_options,
)
from stepformula.search.build_problem import build_problem
from stepformula.search.problem import Problem
from stepformula.subsets.clock import SearchClock
from stepformula.subsets.general.best_models import TooManyModels
from stepformula.subsets.least_squares.thread_pool import count_cores
from stepformula.subsets.methods import (
    MAX_MODELS,
    UNLIMITED,
    SearchGoal,
    SubsetMethod,
    choose_method,
)
from stepformula.subsets.model_list import ModelList
from stepformula.subsets.penalties import INFORMATION_CRITERIA, largest_rank
from stepformula.subsets.results import SubsetResults

# The arguments of the entry points that are not among the `Options` of a problem.
_NOT_OPTIONS = {"formula", "data", "unknown"}
_SEARCH_ARGUMENTS = {"nbest", "max_size", "criterion", "k", "within", "time_limit", "threads"}


def all_subsets(
    formula: Any,
    data: Any = None,
    *,
    force: Any = None,
    exclude: Any = None,
    hierarchy: bool = Options.hierarchy,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    scale: float | None = None,
    missing: str | None = None,
    progress: bool | None = None,
    eval_env: Any = Options.eval_env,
    family: Any = None,
    ties: str | None = None,
    reml: bool | None = None,
    reduce_random: bool = Options.reduce_random,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    signs: Mapping[str, Any] | None = None,
    together: Any = None,
    alternatives: Any = None,
    max_vif: float | None = None,
    tolerance: float | None = None,
    gamma: float | None = None,
    **unknown: Never,
) -> SubsetResults:
    """Fit every model of a formula's terms that hierarchy and the other constraints allow.

    At most 4,194,304 models are listed, which is 22 free terms. With a family or a constraint the
    limit is 1,048,576 models, which is 20 free terms. For more, use `best_subsets`.

    Parameters
    ----------
    formula, data, force, exclude, hierarchy, weights, freq_weights, subset
        As for `step`, as are `missing`, `progress` and `eval_env`. If a fitted model is given in
        place of the formula, it is taken as the largest model.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    family, ties, reml, reduce_random, cov_type, cov_kwds
        As for `step`. A robust covariance is for the fitted results, and does not rank models.
    signs, together, alternatives, max_vif, tolerance
        As for `step`. A model that breaks one of them is left out.
    gamma : float, optional
        The weight of the number of models in the extended BIC; 1 by default.

    Returns
    -------
    SubsetResults

    Examples
    --------
    >>> from stepformula import all_subsets, datasets
    >>> table = all_subsets("y ~ force(x1) + x2 + x3", datasets.hald()).table
    >>> table[["terms", "n_params", "rsquared", "cp"]].round(3)
              terms  n_params  rsquared       cp
    0         (x1,)         2     0.534  227.771
    1      (x1, x2)         3     0.979    3.832
    2      (x1, x3)         3     0.548  222.547
    3  (x1, x2, x3)         4     0.982    4.000
    """
    # This comes first, while the only local names are the arguments.
    given = {name: value for name, value in locals().items() if name not in _NOT_OPTIONS}
    options = validate_options("all_subsets", given | unknown, given)
    problem = _build_subsets_problem(
        formula, data, options, None, missing_given=missing is not None
    )
    method = choose_method(problem)
    _checked_max_rank(method, max_size=None, criterion=None)

    limit = 2**method.max_listed_terms
    n_models = method.term_constraints.count_models(limit)
    if n_models > limit:
        raise InputError(
            f"all_subsets() lists at most {limit:,} such models, which is "
            f"{method.max_listed_terms} free terms, and the {len(method.space.free):,} free terms "
            "here give more. Use best_subsets(), or force or exclude some terms."
        )

    with Progress(progress, "All subsets", "models", n_models) as bar:
        clock = SearchClock(lambda n_scored: bar.advance_to(min(n_scored, n_models)))
        models = method.list_all(clock)
    _check_any_found(models, method)
    return SubsetResults(problem, models, complete=True)


def best_subsets(
    formula: Any,
    data: Any = None,
    nbest: int | None = None,
    max_size: int | None = None,
    criterion: str | float | None = None,
    time_limit: float | None = None,
    *,
    k: float | None = None,
    within: float | None = None,
    force: Any = None,
    exclude: Any = None,
    hierarchy: bool = Options.hierarchy,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    scale: float | None = None,
    missing: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    eval_env: Any = Options.eval_env,
    family: Any = None,
    ties: str | None = None,
    reml: bool | None = None,
    reduce_random: bool = Options.reduce_random,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    signs: Mapping[str, Any] | None = None,
    together: Any = None,
    alternatives: Any = None,
    max_vif: float | None = None,
    tolerance: float | None = None,
    gamma: float | None = None,
    **unknown: Never,
) -> SubsetResults:
    """Find the best models of a formula's terms exactly, by branch and bound.

    Parameters
    ----------
    formula, data, force, exclude, hierarchy, weights, freq_weights, subset
        As for `step`, as are `missing`, `progress` and `eval_env`. If a fitted model is given in
        place of the formula, it is taken as the largest model.
    nbest : int, optional
        How many models to find: of each size, or in all if there is a criterion. By default one,
        or with `within` as many as there are.
    max_size : int, optional
        The most coefficients that a model may have, the intercept included.
    criterion : {"aic", "aicc", "bic", "ebic", "cp", "adjr2"} or float, optional
        Find the best models by this criterion, whatever their size. That is much quicker than
        finding the best of each size. A number is the penalty for each coefficient.
    k : float, optional
        R's name for a criterion that is a number.
    within : float, optional
        Find every model whose information criterion is within this much of the best. More than
        100,000 such models are refused.
    time_limit : float, optional
        Stop searching after this many seconds, and return the best models found with a warning
        and with `exact` false.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    threads : int, optional
        The most threads that may share the search; by default one for each core. Only least
        squares without constraints uses more than one. The answer is the same for any number.
    family, ties, reml, reduce_random, cov_type, cov_kwds
        As for `step`. A robust covariance is for the fitted results, and does not rank models.
    signs, together, alternatives, max_vif, tolerance
        As for `step`. A model that breaks one of them is left out.
    gamma : float, optional
        The weight of the number of models in the extended BIC; 1 by default.

    Returns
    -------
    SubsetResults

    Examples
    --------
    >>> from stepformula import best_subsets, datasets
    >>> best_subsets("y ~ .", datasets.hald()).table.terms.tolist()
    [(), ('x4',), ('x1', 'x2'), ('x1', 'x2', 'x4'), ('x1', 'x2', 'x3', 'x4')]
    >>> best_subsets("y ~ .", datasets.hald(), criterion="bic").best().selected
    ['x1', 'x2']
    """
    # This comes first, while the only local names are the arguments.
    given = {
        name: value
        for name, value in locals().items()
        if name not in _NOT_OPTIONS and name not in _SEARCH_ARGUMENTS
    }
    options = validate_options("best_subsets", given | unknown, given)
    nbest = _check_nbest(nbest, within)
    max_size = check_limit("max_size", max_size)
    criterion = check_criterion(criterion, PENALISED_CRITERIA, k)
    threads = count_cores() if threads is None else check_count("threads", threads, 1)
    seconds = _check_time_limit(time_limit)
    if gamma is not None and criterion not in (None, "ebic"):
        raise InputError("gamma has no effect without criterion='ebic'. Add that, or leave it out.")
    within = _check_within(within, criterion)

    problem = _build_subsets_problem(formula, data, options, criterion, missing is not None)
    method = choose_method(problem, criterion, single_model_rank=max_size if nbest == 1 else None)
    max_rank = _checked_max_rank(method, max_size, criterion)
    goal = SearchGoal(criterion, nbest, max_rank, within)
    models = _run_search(method, goal, seconds, threads, progress)
    _check_any_found(models, method)

    if models.n_models >= nbest:
        within = None  # `nbest` may have cut off some models that are this near the best
    return SubsetResults(problem, models, criterion, exact=method.exact, within=within)


def _run_search(
    method: SubsetMethod, goal: SearchGoal, seconds: float, threads: int, progress: bool | None
) -> ModelList:
    """Search with a progress bar, and warn if the time limit of `seconds` stops the search.

    An error is raised if `within` would give more than `MAX_MODELS` models.
    """
    try:
        with Progress(progress, "Best subsets", "models") as bar:
            models = method.find_best(goal, SearchClock(bar.advance_to, seconds), threads)
    except TooManyModels:
        raise InputError(
            f"within={goal.within:g} gives more than {MAX_MODELS:,} models, which is the most that "
            "it may. Give a smaller one, a stricter criterion, max_size=, or nbest= to keep the "
            "best of them."
        ) from None
    if not method.exact:
        warn(
            f"best_subsets() stopped at time_limit={seconds:g} seconds, so better models may "
            "exist. Allow more time, or narrow the search with criterion=, max_size= or force=."
        )
    return models


def _build_subsets_problem(
    formula: Any, data: Any, options: Options, criterion: str | float | None, missing_given: bool
) -> Problem:
    """Return the problem for a formula and data, or for a fitted model in their place.

    `missing_given` says whether the user set `missing`, whose default may come from that model.
    """
    formula, data, options = read_first_argument_for_subsets(formula, data, options, missing_given)
    model = choose_model(formula, options.family)
    if not model.has_information_criteria:
        raise InputError(
            f"family: subsets are ranked and averaged by their likelihoods, which do not compare "
            f"between the models of {model.title}. Use step(), which goes by tests."
        )
    # A criterion is always named, as some families default to tests, which cannot rank subsets.
    options = replace(options, criterion="aic" if criterion is None else criterion)
    return build_problem(formula, data, options, subsets=True)


def _check_nbest(nbest: Any, within: Any) -> int:
    """Return the number of models to keep: by default one, or with `within` all of them."""
    if nbest is None:
        return 1 if within is None else UNLIMITED
    return min(check_count("nbest", nbest, 1), UNLIMITED)


def _check_time_limit(time_limit: Any) -> float:
    """Return the time limit in seconds, which is infinite if none is given."""
    seconds = math.inf if time_limit is None else check_number("time_limit", time_limit)
    if not seconds > 0:
        raise InputError(f"time_limit: expected a positive number of seconds, not {time_limit!r}.")
    return seconds


def _check_within(within: Any, criterion: str | float | None) -> float | None:
    """Return `within` as a float or None. It needs a criterion on the scale of -2 log L."""
    if within is None:
        return None
    if not 0 <= check_number("within", within) < math.inf:
        raise InputError(f"within: expected a difference of 0 or more, such as 6, not {within!r}.")
    if criterion is None or (isinstance(criterion, str) and criterion not in INFORMATION_CRITERIA):
        raise InputError(
            "within is a difference in an information criterion. Give criterion= as one of "
            f"{quote_items(INFORMATION_CRITERIA)} or a penalty for each coefficient."
        )
    return float(within)


def _checked_max_rank(
    method: SubsetMethod, max_size: int | None, criterion: str | float | None
) -> int:
    """Return the most coefficients that the data, the criterion and `max_size` allow a model.

    An error is raised if even the model of the forced terms has more.
    """
    smallest = method.smallest_rank()
    largest = largest_rank(method.problem, criterion)
    if largest < smallest:
        argument = "data" if criterion is None else "criterion"
        by_criterion = "" if criterion is None else f", by {criterion!r}"
        nobs = method.problem.sample.reduction.nobs
        raise InputError(
            f"{argument}: {format_count(nobs, 'observation')} are too few to judge even the "
            f"smallest model, of {format_count(smallest, 'coefficient')}{by_criterion}."
        )
    if max_size is None:
        return largest
    if max_size < smallest:
        raise InputError(
            f"max_size={max_size} counts coefficients, the intercept and the forced terms' "
            f"included, and the smallest model has {smallest}. Give {smallest} or more."
        )
    return min(largest, max_size)


def _check_any_found(models: ModelList, method: SubsetMethod) -> None:
    """Raise an error that names the likely cause if the search found no model."""
    if models.n_models:
        return
    if not method.exact:
        raise InputError("time_limit: no allowed model was found in that time. Allow more.")
    if signs := method.problem.constraints.signs:
        names = quote_items(dict.fromkeys(sign.name for sign in signs))
        raise InputError(
            f"signs: no model that has the forced terms gives {names} the signs asked for. "
            "Remove a sign, or force fewer terms."
        )
    raise InputError("family: the fit converges for no model. Try another link.")
