"""The two entry points: list every model, or search for the best."""

import math
from typing import Any, Never

from stepformula.core.subsets.crew import core_count
from stepformula.core.subsets.enumeration import count_models, enumerate_models
from stepformula.core.subsets.ordering import ranked
from stepformula.core.subsets.records import Records
from stepformula.core.subsets.search import BranchAndBound
from stepformula.core.subsets.space import Models, Space
from stepformula.errors import InputError, counted, warn
from stepformula.models.families import read_model
from stepformula.opening import open_problem
from stepformula.options import (
    Options,
    check_cap,
    check_count,
    check_criterion,
    check_number,
    validate_options,
)
from stepformula.problem import Problem
from stepformula.progress import Progress
from stepformula.rule import PENALISED
from stepformula.subsets.penalties import largest_rank, penalty_of
from stepformula.subsets.results import SubsetResults

_MOST_TERMS = 22  # if they are free of each other
_MOST_MODELS = 2**_MOST_TERMS
_SLOW_UNCOMPILED = 20  # free terms


def all_subsets(
    formula: str,
    data: Any,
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
    family: None = None,
    **unknown: Never,
) -> SubsetResults:
    """Fit every legal model of a formula's terms, by least squares.

    It refuses more than 4,194,304 models, which is 22 free terms; see `best_subsets`.

    Parameters
    ----------
    formula, data, force, exclude, hierarchy, weights, freq_weights, subset
        As for `step`, as are `missing`, `progress` and `eval_env`.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    family : None
        A family is refused: only `step` selects generalised linear models.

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
    problem, space = _open(
        "all_subsets", formula, data, validate_options("all_subsets", given | unknown, given)
    )
    count = count_models(space, _MOST_MODELS)
    if count > _MOST_MODELS:
        raise InputError(
            f"all_subsets() lists at most {_MOST_MODELS:,} models, which is {_MOST_TERMS} free "
            f"terms, and the {len(space.free):,} free terms here give more. Use best_subsets(), "
            "or force or exclude some terms."
        )
    batches, largest = [], largest_rank(problem)
    with Progress(progress, "All subsets", "models", count) as bar:
        for models in enumerate_models(space, space.forced, space.free):
            batches.append(models.take(models.rank <= largest))
            bar.advance(len(models.rank))
    return SubsetResults(problem, *ranked(Models.joined(batches))[:4])


def best_subsets(
    formula: str,
    data: Any,
    nbest: int = 1,
    max_size: int | None = None,
    criterion: str | float | None = None,
    time_limit: float | None = None,
    *,
    k: float | None = None,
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
    family: None = None,
    **unknown: Never,
) -> SubsetResults:
    """Find the best least-squares models of a formula's terms exactly, by branch and bound.

    Parameters
    ----------
    formula, data, force, exclude, hierarchy, weights, freq_weights, subset
        As for `step`, as are `missing`, `progress` and `eval_env`.
    nbest : int
        How many models to find: of each size, or in all if there is a criterion.
    max_size : int, optional
        The most coefficients that a model may have, the intercept included.
    criterion : {"aic", "aicc", "bic", "cp", "adjr2"} or float, optional
        Find the best models of any size by this, which is much quicker. A number is the penalty
        for each coefficient.
    k : float, optional
        R's name for a criterion that is a number.
    time_limit : float, optional
        Stop searching after so many seconds, and return the best models found with a warning
        and with `exact` false.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    threads : int, optional
        By default one for each core. The answer is the same for any number.
    family : None
        A family is refused: only `step` selects generalised linear models.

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
    given = dict(locals())
    for own in (
        "formula",
        "data",
        "nbest",
        "max_size",
        "criterion",
        "k",
        "time_limit",
        "threads",
        "unknown",
    ):
        del given[own]
    options = validate_options("best_subsets", given | unknown, given)
    wanted, max_size = check_count("nbest", nbest, 1), check_cap("max_size", max_size)
    threads = core_count() if threads is None else check_count("threads", threads, 1)
    criterion = check_criterion(criterion, PENALISED, k)
    seconds = math.inf if time_limit is None else check_number("time_limit", time_limit)
    if not seconds > 0:
        raise InputError(f"time_limit: expected a positive number of seconds, not {time_limit!r}.")

    problem, space = _open("best_subsets", formula, data, options)
    price = None if criterion is None else penalty_of(problem, criterion)
    largest = _largest_size(problem, space, max_size, criterion)
    records = Records(space, min(wanted, 2**62), largest, price)
    with Progress(progress, "Best subsets", "models") as bar:
        exact = BranchAndBound(
            records, threads, seconds, bar.reach, lambda: _note_slowness(space)
        ).run()
    if not exact:
        warn(
            f"best_subsets() stopped at time_limit={seconds:g} seconds, so better models may "
            "exist. Allow more time, or narrow the search with criterion=, max_size= or force=."
        )
    return SubsetResults(problem, *records.winners()[:4], criterion, exact)


def _open(function: str, formula: str, data: Any, options: Options) -> tuple[Problem, Space]:
    if not read_model(formula, options).reducible:
        raise InputError(
            f"family: {function}() works by least squares only. Use step() to select a "
            "generalised linear model."
        )
    problem = open_problem(formula, data, options)
    scope = problem.scope
    columns = [[column for block in blocks for column in block] for blocks in scope.spans]
    free = [term for term in scope.full if scope.free[term]]
    return problem, Space(problem.standardised, columns, scope.margins, scope.forced, free)


def _largest_size(
    problem: Problem, space: Space, max_size: int | None, criterion: str | float | None
) -> int:
    smallest = int(space.fit(space.packed(space.forced)[None]).rank[0])
    largest = largest_rank(problem, criterion)
    if largest < smallest:
        raise InputError(
            f"criterion: {counted(problem.reduction.nobs, 'observation')} are too few to judge "
            f"even the smallest model, of {counted(smallest, 'coefficient')}, by {criterion!r}."
        )
    if max_size is not None and max_size < smallest:
        raise InputError(
            f"max_size={max_size} counts coefficients, the intercept and the forced terms' "
            f"included, and the smallest model has {smallest}. Give {smallest} or more."
        )
    return largest if max_size is None else min(largest, max_size)


def _note_slowness(space: Space) -> None:
    if len(space.free) > _SLOW_UNCOMPILED:
        warn(
            f"Without numba, best_subsets() on {len(space.free):,} free terms runs some hundreds "
            "of times slower. Install it with 'pip install numba', or install stepformula with "
            "its 'fast' extra."
        )
