"""How much a selection changes from one bootstrap resample to the next."""

from typing import Any

import numpy as np

from stepformula.calls.build_problem import build_problem
from stepformula.core.arrays import Floats
from stepformula.options import check_count, validate_options
from stepformula.resampling import draws, parallel, repeated_search
from stepformula.resampling.bootstrap.common_coefficients import Naming, free_directions
from stepformula.resampling.bootstrap.resamples import Selection, run_resamples, select
from stepformula.resampling.results import StabilityResults
from stepformula.search import start_model
from stepformula.search.convergence import ConvergenceWarnings
from stepformula.search.problem import Problem


def stability(
    formula: Any,
    data: Any = None,
    n_resamples: int = 200,
    *,
    scope: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    **options: Any,
) -> StabilityResults:
    """Rerun a search on bootstrap resamples, to see which terms and signs hold up.

    Parameters
    ----------
    formula, data, scope
        As for `step`: a formula and a table in memory, or a statsmodels fit to start from.
    n_resamples : int
        Each draws as many observations as the data has, with replacement; with
        ``cov_type="cluster"``, as many whole clusters. A Cox model's small strata, such as
        matched sets, are drawn whole too.
    random_state : int, numpy Generator or RandomState, optional
        Fixes the resamples.
    n_jobs : int, optional
        The number of processes, or -1 for one on each core. The result is the same for any.
    **options
        As for `step`, without `trace` and the options that choose by out-of-sample error.

    Returns
    -------
    StabilityResults

    Examples
    --------
    >>> from stepformula import datasets, stability
    >>> stable = stability("y ~ .", datasets.hald(), f_enter=4, random_state=0)
    >>> stable.inclusion.idxmax()
    'x1'
    """
    checked = validate_options("stability", options, repeated_search.OPTIONS)
    formula, data, checked = repeated_search.read_search(
        formula, data, scope, checked, "missing" in options
    )
    count, jobs = check_count("n_resamples", n_resamples, 1), parallel.read_jobs(n_jobs)
    rng, rule = draws.generator(random_state), checked.rule
    problem = build_problem(formula, repeated_search.in_memory(data, "stability()"), checked)
    start, estimates = start_model.start_terms(problem, checked.start, rule), _Estimates(problem)
    outcomes = [estimates(select(problem, start, rule, ConvergenceWarnings()))]
    outcomes += run_resamples(
        problem,
        start,
        rule,
        _Estimates,
        count=count,
        rng=rng,
        jobs=jobs,
        progress=checked.progress,
        consequence="A selected model with no finite fit counts for inclusion, but gives no "
        "coefficients.",
    )
    naming = estimates.naming
    inside = np.zeros((len(outcomes), len(problem.scope.labels) + 1), bool)
    inside[:, -1] = True  # the intercept
    for row, (terms, _) in zip(inside, outcomes):
        row[terms] = True
    params = np.array([values for _, values in outcomes])
    params[~inside[:, naming.owners]] = np.nan
    return StabilityResults(
        labels=list(problem.scope.labels),
        selected=inside[0, :-1],
        inside=inside[1:, :-1],
        names=naming.names,
        owners=naming.owners,
        estimates=params[0],
        params=params[1:],
    )


class _Estimates:
    """Gives a selection's terms and its named coefficients."""

    def __init__(self, problem: Problem) -> None:
        self.naming = Naming(problem)

    def __call__(self, found: Selection, chosen: Any = None) -> tuple[list[int], Floats]:
        problem, terms, (basis, values, _), status, full_rank = found
        if status:
            return terms, np.full(len(self.naming.names), np.nan)
        spread = np.zeros((len(values), problem.sample.design.width))
        spread[:, basis] = values
        free = None if full_rank else free_directions(problem.sample, terms, basis)
        return terms, self.naming.named(spread, free)
