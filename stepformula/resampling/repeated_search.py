"""What all repeated searches share: their options, their data, and the estimates along a path."""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls.build_problem import describe_rowless_source
from stepformula.calls.first_argument import read_origin
from stepformula.calls.from_statsmodels import selection_behind
from stepformula.core.engine import FitStatus
from stepformula.data.memory import intake
from stepformula.errors import InputError
from stepformula.models.hypothesis_tests import read_testing
from stepformula.models.model import Parameters
from stepformula.options import NAMES, Options
from stepformula.resampling.held_out import without_aliased
from stepformula.results.step_results import StepResults
from stepformula.search.path import Path
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search

OPTIONS = [name for name in NAMES if name != "trace"]


def read_search(
    first: Any, data: Any, scope: Any, options: Options, missing_given: bool, groups: Any = None
) -> tuple[str, Any, Options]:
    """The formula, data and options of the search that `step` would make of these arguments."""
    if isinstance(selection_behind(first) or first, StepResults):
        raise InputError(
            "formula: a result's terms were selected on these same rows, so resamples that start "
            "from them would flatter it. Pass the formula, data and options that its search had."
        )
    formula, data, carried = read_origin(first, data, scope, options, missing_given)
    if "cov_type" in options.given:  # a fitted model's own is no mistake of the caller's
        _check_effect(carried, groups)
    return formula, data, carried


def _check_effect(options: Options, groups: Any) -> None:
    """Refuse a robust covariance that decides neither the tests nor how rows are drawn."""
    cov_type = read_testing(options).cov_type
    if cov_type is None or options.rule.by_tests or (cov_type == "cluster" and groups is None):
        return
    raise InputError(
        f"cov_type={options.cov_type!r} has no effect here: a search by "
        f"criterion={options.rule.criterion!r} uses no standard errors, and none are reported. "
        "Leave it out, or select by robust tests with criterion='p'."
    )


def in_memory(data: Any, what: str) -> pd.DataFrame:
    """Refuse data without rows before any time goes into reading it."""
    if (kind := describe_rowless_source(data)) is None:
        return intake.as_frame(data)
    raise InputError(
        f"{what} needs the rows in memory to resample them, but the data is "
        f"{'a source of ' * (kind == 'chunks')}{kind}. Pass a DataFrame, or hold some rows out for "
        "step(..., validation=)."
    )


def parameters_along(problem: Problem, path: Path) -> list[Parameters]:
    """The estimates at each step, to predict with; NaN where a fit does not converge."""
    search, found = Search(problem, path.start), []
    for step, fit in zip([None, *path.steps], path.fits):
        if step is not None:
            search.toggle(step.term)
        parameters = problem.model.parameters(problem.sample, search.engine)
        parameters = without_aliased(problem.sample, search.model.terms, parameters)
        if fit.status == FitStatus.DIVERGED:
            parameters = parameters._replace(coefficients=parameters.coefficients * np.nan)
        found.append(parameters)
    return found
