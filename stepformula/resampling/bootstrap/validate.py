"""The optimism bootstrap (Harrell, Lee and Mark 1996, Statistics in Medicine 15, 361).

The whole search is repeated on each resample. Its model is measured on that resample and on the
original rows, and the mean difference, the optimism, is taken off the apparent performance.
"""

from functools import partial
from typing import Any

import numpy as np

from stepformula.calls.build_problem import build_problem
from stepformula.calls.search_runner import WatchedSearch
from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.errors import InputError
from stepformula.models.performance import Performance, performance
from stepformula.options import check_count, validate_options
from stepformula.resampling import draws, parallel, repeated_search
from stepformula.resampling.bootstrap.calibration_curve import Smoother
from stepformula.resampling.bootstrap.resamples import Selection, run_resamples
from stepformula.resampling.bootstrap.validation_results import ValidationResults, mean_of_known
from stepformula.resampling.held_out import predictors, without_aliased
from stepformula.search.problem import Problem


def validate(
    formula: Any,
    data: Any = None,
    n_resamples: int = 200,
    random_state: Any = None,
    *,
    scope: Any = None,
    n_jobs: int | None = None,
    horizon: float | None = None,
    **options: Any,
) -> ValidationResults:
    """Correct a selected model's performance for optimism, by repeating the search on resamples.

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
    horizon : float, optional
        For a Cox model: the time by which the calibration curve compares the predicted risk with
        the observed. The default is the median time of the events.
    **options
        As for `step`, without `trace` and the options that choose by out-of-sample error.

    Returns
    -------
    ValidationResults

    Examples
    --------
    >>> from stepformula import datasets, validate
    >>> validated = validate("y ~ .", datasets.hald(), random_state=0, f_enter=4)
    >>> validated.table.loc["rsquared"].round(2).to_dict()
    {'apparent': 0.98, 'optimism': 0.02, 'corrected': 0.96}
    """
    checked = validate_options("validate", options, repeated_search.OPTIONS)
    formula, data, checked = repeated_search.read_search(
        formula, data, scope, checked, "missing" in options
    )
    count, jobs = check_count("n_resamples", n_resamples, 1), parallel.read_jobs(n_jobs)
    rng = draws.generator(random_state)
    problem = build_problem(formula, repeated_search.in_memory(data, "validate()"), checked)
    whole = performance(problem.model, problem.sample, horizon)
    watched = WatchedSearch(problem, checked)
    watched.finish()
    search = watched.search
    if search.fit.status == FitStatus.DIVERGED:
        raise InputError(
            "The selected model does not converge, so it has no performance to correct."
        )
    parameters = problem.model.parameters(problem.sample, search.engine)
    predictor = predictors(problem.sample, search.model.terms, [parameters], whole.rows)[0]
    points = whole.points(predictor, whole.learn(predictor, parameters.ancillary))
    smoother = Smoother.over(points.predicted, points.weights)
    found = run_resamples(
        problem,
        watched.start,
        checked.rule,
        partial(_Measuring, smoother=smoother, horizon=whole.horizon),
        count=count,
        rng=rng,
        jobs=jobs,
        progress=checked.progress,
        consequence="A separated fit is measured as it is, and one that does not converge is not.",
    )
    if not (found := [each for each in found if each is not None]):
        raise InputError("The selected model converges on no resample. Try another link.")
    training, test, gaps = (np.array(part) for part in zip(*found))
    curve = smoother(*points)
    return ValidationResults(
        selected=[problem.scope.labels[term] for term in search.model.terms],
        measures=list(whole.names),
        apparent=whole.measures(predictor, own=True),
        training=training,
        test=test,
        quantity=whole.quantity,
        curve=whole.shown(np.array([smoother.grid, curve, curve - mean_of_known(gaps)])),
    )


class _Measuring:
    """Measures a resample's model on its own rows and on the original ones."""

    def __init__(self, problem: Problem, smoother: Smoother, horizon: float | None) -> None:
        self._smoother = smoother
        self._whole: Performance = performance(problem.model, problem.sample, horizon)

    def __call__(self, found: Selection, chosen: Ints) -> tuple[Floats, Floats, Floats] | None:
        """The two sets of measures, and the gap between the two calibration curves."""
        if found.status == FitStatus.DIVERGED:
            return None
        whole = self._whole
        own = whole.on(found.problem.sample)
        parameters = found.parameters
        if not found.full_rank:
            parameters = without_aliased(found.problem.sample, found.terms, parameters)
        predictor = predictors(found.problem.sample, found.terms, [parameters], whole.rows)[0]
        fitted = predictor[:, chosen]
        learned = own.learn(fitted, found.parameters.ancillary)
        gap = self._smoother(*own.points(fitted, learned))
        gap -= self._smoother(*whole.points(predictor, learned))
        return own.measures(fitted, own=True), whole.measures(predictor, own=False), gap
