"""The two entry points: list every model, or search for the best."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Never

from stepformula.calls.build_problem import build_problem
from stepformula.calls.first_argument import read_largest
from stepformula.criteria.rule import PENALISED
from stepformula.display.progress import Progress
from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.options import (
    Options,
    check_cap,
    check_count,
    check_criterion,
    check_number,
    validate_options,
)
from stepformula.search.problem import Problem
from stepformula.subsets.clock import SearchClock
from stepformula.subsets.general.best_models import TooManyModels
from stepformula.subsets.least_squares.thread_pool import count_cores
from stepformula.subsets.listing import Listing
from stepformula.subsets.methods import MOST_WITHIN, Method, Wanted, method_for
from stepformula.subsets.penalties import INFORMATION, largest_rank
from stepformula.subsets.results import SubsetResults

# The arguments of `best_subsets` that are not options of the problem.
_OWN = "nbest", "max_size", "criterion", "k", "within", "time_limit", "threads"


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
    missing: str = Options.missing,
    progress: bool | None = None,
    eval_env: Any = Options.eval_env,
    family: Any = None,
    ties: str | None = None,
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
    """Fit every legal model of a formula's terms.

    It refuses more than 4,194,304 models, which is 22 free terms, or with a family or a
    constraint more than 1,048,576, which is 20; see `best_subsets`.

    Parameters
    ----------
    formula, data, force, exclude, hierarchy, weights, freq_weights, subset
        As for `step`, as are `missing`, `progress` and `eval_env`. A fitted model in place of
        the formula is the largest model.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    family, ties, cov_type, cov_kwds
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
    given = dict(locals())
    del given["formula"], given["data"], given["unknown"]
    options = validate_options("all_subsets", given | unknown, given)
    method = method_for(_open(formula, data, options, None))
    _largest_size(method, None, None)
    if (count := method.links.count_models(most := 2**method.most_terms)) > most:
        raise InputError(
            f"all_subsets() lists at most {most:,} such models, which is {method.most_terms} free "
            f"terms, and the {len(method.space.free):,} free terms here give more. Use "
            "best_subsets(), or force or exclude some terms."
        )
    with Progress(progress, "All subsets", "models", count) as bar:
        found = method.every(SearchClock(lambda scored: bar.advance_to(min(scored, count))))
    return SubsetResults(method.problem, _some(found, method), complete=True)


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
    missing: str = Options.missing,
    threads: int | None = None,
    progress: bool | None = None,
    eval_env: Any = Options.eval_env,
    family: Any = None,
    ties: str | None = None,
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
        As for `step`, as are `missing`, `progress` and `eval_env`. A fitted model in place of
        the formula is the largest model.
    nbest : int, optional
        How many models to find: of each size, or in all if there is a criterion. By default one,
        or with `within` as many as there are.
    max_size : int, optional
        The most coefficients that a model may have, the intercept included.
    criterion : {"aic", "aicc", "bic", "ebic", "cp", "adjr2"} or float, optional
        Find the best models of any size by this, which is much quicker. A number is the penalty
        for each coefficient.
    k : float, optional
        R's name for a criterion that is a number.
    within : float, optional
        Find every model whose information criterion is within so much of the best. More than
        100,000 such models are refused.
    time_limit : float, optional
        Stop searching after so many seconds, and return the best models found with a warning
        and with `exact` false.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    threads : int, optional
        The most that may share the search; by default one for each core. Only least squares
        without constraints uses more than one. The answer is the same for any number.
    family, ties, cov_type, cov_kwds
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
    given = {name: value for name, value in locals().items() if name not in _OWN}
    del given["formula"], given["data"], given["unknown"]
    options = validate_options("best_subsets", given | unknown, given)
    count = (1 if within is None else 2**62) if nbest is None else check_count("nbest", nbest, 1)
    max_size, criterion = check_cap("max_size", max_size), check_criterion(criterion, PENALISED, k)
    threads = count_cores() if threads is None else check_count("threads", threads, 1)
    seconds = math.inf if time_limit is None else check_number("time_limit", time_limit)
    if not seconds > 0:
        raise InputError(f"time_limit: expected a positive number of seconds, not {time_limit!r}.")
    if gamma is not None and criterion not in (None, "ebic"):
        raise InputError("gamma has no effect without criterion='ebic'. Add that, or leave it out.")
    within = None if within is None else _check_within(within, criterion)

    problem = _open(formula, data, options, criterion)
    method = method_for(problem, criterion, max_size if count == 1 else None)
    wanted = Wanted(
        criterion, min(count, 2**62), _largest_size(method, max_size, criterion), within
    )
    try:
        with Progress(progress, "Best subsets", "models") as bar:
            found = method.best(wanted, SearchClock(bar.advance_to, seconds), threads)
    except TooManyModels:
        raise InputError(
            f"within={within:g} gives more than {MOST_WITHIN:,} models, which is the most that it "
            "may. Give a smaller one, a stricter criterion, max_size=, or nbest= to keep the best "
            "of them."
        ) from None
    if not method.exact:
        warn(
            f"best_subsets() stopped at time_limit={seconds:g} seconds, so better models may "
            "exist. Allow more time, or narrow the search with criterion=, max_size= or force=."
        )
    within = within if len(found.rank) < count else None
    return SubsetResults(problem, _some(found, method), criterion, method.exact, within=within)


def _open(formula: Any, data: Any, options: Options, criterion: str | float | None) -> Problem:
    """Subsets are never ranked by tests, which are some families' default."""
    formula, data, options = read_largest(formula, data, options)
    ranked = replace(options, criterion="aic" if criterion is None else criterion)
    return build_problem(formula, data, ranked, subsets=True)


def _check_within(within: Any, criterion: str | float | None) -> float:
    if not 0 <= check_number("within", within) < math.inf:
        raise InputError(f"within: expected a difference of 0 or more, such as 6, not {within!r}.")
    if criterion is None or (isinstance(criterion, str) and criterion not in INFORMATION):
        raise InputError(
            "within is a difference in an information criterion. Give criterion= as one of "
            f"{quote_items(INFORMATION)} or a penalty for each coefficient."
        )
    return float(within)


def _largest_size(method: Method, max_size: int | None, criterion: str | float | None) -> int:
    smallest, largest = method.smallest, largest_rank(method.problem, criterion)
    if largest < smallest:
        argument, by = ("data", "") if criterion is None else ("criterion", f", by {criterion!r}")
        nobs = method.problem.sample.reduction.nobs
        raise InputError(
            f"{argument}: {format_count(nobs, 'observation')} are too few to "
            f"judge even the smallest model, of {format_count(smallest, 'coefficient')}{by}."
        )
    if max_size is not None and max_size < smallest:
        raise InputError(
            f"max_size={max_size} counts coefficients, the intercept and the forced terms' "
            f"included, and the smallest model has {smallest}. Give {smallest} or more."
        )
    return largest if max_size is None else min(largest, max_size)


def _some(found: Listing, method: Method) -> Listing:
    """The models, or an error if there is none."""
    if len(found.rank):
        return found
    if not method.exact:
        raise InputError("time_limit: no allowed model was found in that time. Allow more.")
    if method.problem.constraints.signs:
        names = quote_items(dict.fromkeys(sign.name for sign in method.problem.constraints.signs))
        raise InputError(
            f"signs: no model that has the forced terms gives {names} the signs asked for. "
            "Remove a sign, or force fewer terms."
        )
    raise InputError("family: the fit converges for no model. Try another link.")
