"""`stability`: how much a selection changes from one bootstrap resample to the next."""

from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.options import validate_options
from stepformula.resampling.arguments import RESAMPLING_OPTIONS
from stepformula.resampling.bootstrap.common_coefficients import (
    CommonCoding,
    find_undetermined_directions,
)
from stepformula.resampling.bootstrap.resamples import SelectedModel, run_resamples, select_model
from stepformula.resampling.bootstrap.settings import read_bootstrap_settings
from stepformula.resampling.bootstrap.stability_results import StabilityResults
from stepformula.search import start_model
from stepformula.search.convergence_warnings import ConvergenceWarnings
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
        The number of resamples. Each draws, with replacement, as many observations as the data
        has, or with ``cov_type="cluster"`` as many whole clusters. A Cox model's small strata,
        such as matched sets, are drawn whole too.
    random_state : int, numpy Generator or RandomState, optional
        Makes the resamples repeatable.
    n_jobs : int, optional
        The number of processes, or -1 for one on each core. The result is the same for any.
    **options
        As for `step`, without `trace` and the options that choose by out-of-sample error.

    Returns
    -------
    StabilityResults
        How often each term and each model is selected, and how the coefficients vary.

    Examples
    --------
    >>> from stepformula import datasets, stability
    >>> stable = stability("y ~ .", datasets.hald(), f_enter=4, random_state=0)
    >>> stable.inclusion.idxmax()
    'x1'
    """
    settings = read_bootstrap_settings(
        "stability()",
        formula,
        data,
        validate_options("stability", options, RESAMPLING_OPTIONS),
        missing_given=options.get("missing") is not None,
        scope=scope,
        n_resamples=n_resamples,
        random_state=random_state,
        n_jobs=n_jobs,
    )
    problem = settings.problem
    rule = settings.options.rule
    start = start_model.read_start_terms(problem, settings.options.start, rule)

    summariser = _EstimateSummariser(problem)
    original = summariser(select_model(problem, start, rule, ConvergenceWarnings()))
    resampled = run_resamples(
        settings,
        start,
        _EstimateSummariser,
        failed_fit_note=(
            "A selected model with no finite fit counts for inclusion, but gives no coefficients."
        ),
    )
    return _tabulate(problem, summariser.coding, original, resampled)


class _Estimates(NamedTuple):
    """A selected model's terms, and its coefficients in the order of `CommonCoding.names`."""

    terms: list[int]
    coefficients: Floats


class _EstimateSummariser:
    """A function that reduces a selected model to its terms and coefficients."""

    def __init__(self, problem: Problem) -> None:
        self.coding = CommonCoding(problem)

    def __call__(self, selected: SelectedModel, row_indices: Ints | None = None) -> _Estimates:
        """Return the model's estimates, which are all NaN if it is separated or diverges.

        `run_resamples` also passes the indices of the resample's rows, which are not needed here.
        """
        terms = selected.terms
        if selected.status != FitStatus.NONE:
            return _Estimates(terms, np.full(len(self.coding.names), np.nan))

        sample = selected.problem.sample
        parameters = selected.parameters
        coefficients = np.zeros((len(parameters.coefficients), sample.design.width))
        coefficients[:, parameters.columns] = parameters.coefficients

        undetermined = None  # the directions in which aliasing leaves the coefficients open
        if not selected.known_full_rank:
            undetermined = find_undetermined_directions(sample, terms, parameters.columns)
        return _Estimates(terms, self.coding.recode(coefficients, undetermined))


def _tabulate(
    problem: Problem, coding: CommonCoding, original: _Estimates, resampled: list[_Estimates]
) -> StabilityResults:
    """Return the results, in which a coefficient is NaN wherever its term was not selected."""
    models = [original, *resampled]
    labels = list(problem.scope.labels)

    # Row 0 is the original model. The last column is the intercept, whose "term" is -1.
    included = np.zeros((len(models), len(labels) + 1), bool)
    included[:, -1] = True
    for row, model in zip(included, models):
        row[model.terms] = True

    coefficients = np.array([model.coefficients for model in models])
    coefficients[~included[:, coding.terms]] = np.nan
    return StabilityResults(
        labels=labels,
        selected=included[0, :-1],
        inside=included[1:, :-1],
        names=coding.names,
        owners=coding.terms,
        estimates=coefficients[0],
        params=coefficients[1:],
    )
