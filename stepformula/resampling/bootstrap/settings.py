"""Checking the arguments that `stability` and `validate` share, and reading their data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.options import Options, check_count
from stepformula.resampling.arguments import read_search_arguments, require_table
from stepformula.resampling.draws import read_random_state
from stepformula.resampling.parallel import read_n_jobs
from stepformula.search.build_problem import build_problem
from stepformula.search.problem import Problem


@dataclass(frozen=True)
class BootstrapSettings:
    """What a bootstrap of a search is to do.

    Attributes
    ----------
    problem
        The problem on the original rows.
    options
        The options of the search, with those that a fitted model or a scope implies.
    n_resamples, rng
        The number of resamples, and the generator that draws them.
    n_jobs
        The number of processes, or None if the user gave none.
    """

    problem: Problem
    options: Options
    n_resamples: int
    rng: np.random.Generator
    n_jobs: int | None


def read_bootstrap_settings(
    caller: str,
    formula: Any,
    data: Any,
    options: Options,
    *,
    missing_given: bool,
    scope: Any,
    n_resamples: Any,
    random_state: Any,
    n_jobs: Any,
) -> BootstrapSettings:
    """Check the arguments of `stability` or `validate`, and read the data.

    `caller` names the function in errors, and `missing_given` says whether the user passed
    `missing`. `options` comes from `validate_options`, which the public function must call itself,
    because `eval_env` counts stack frames from there. The rest are as the user gave them.
    """
    formula, data, options = read_search_arguments(formula, data, scope, options, missing_given)
    n_resamples = check_count("n_resamples", n_resamples, minimum=1)
    n_jobs = read_n_jobs(n_jobs)
    rng = read_random_state(random_state)
    problem = build_problem(formula, require_table(data, caller), options)
    return BootstrapSettings(
        problem=problem, options=options, n_resamples=n_resamples, rng=rng, n_jobs=n_jobs
    )
