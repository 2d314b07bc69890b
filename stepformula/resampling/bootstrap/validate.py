"""`validate`: the optimism bootstrap (Harrell, Lee and Mark 1996, Statistics in Medicine 15, 361).

A model's *apparent* performance, on the rows that selected it, is too good. To learn by how much,
the whole search is repeated on each resample, and that resample's model is measured twice: on the
resample (*training*), and on the original rows (*test*). Then

    optimism = mean over the resamples of (training - test)
    corrected = apparent - optimism

The calibration curve is corrected in the same way, at each point of its grid.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stepformula.calls.search_runner import SearchRunner
from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.errors import InputError
from stepformula.models.performance import build_performance
from stepformula.options import validate_options
from stepformula.resampling.arguments import RESAMPLING_OPTIONS
from stepformula.resampling.bootstrap.calibration_curve import CalibrationSmoother
from stepformula.resampling.bootstrap.resamples import SelectedModel, run_resamples
from stepformula.resampling.bootstrap.settings import BootstrapSettings, read_bootstrap_settings
from stepformula.resampling.bootstrap.validation_results import ValidationResults, mean_of_finite
from stepformula.resampling.held_out import linear_predictors, recode_aliased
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
        The number of resamples. Each draws, with replacement, as many observations as the data
        has, or with ``cov_type="cluster"`` as many whole clusters. A Cox model's small strata,
        such as matched sets, are drawn whole too.
    random_state : int, numpy Generator or RandomState, optional
        Makes the resamples repeatable.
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
        The apparent and the corrected measures, and the calibration curve.

    Examples
    --------
    >>> from stepformula import datasets, validate
    >>> validated = validate("y ~ .", datasets.hald(), random_state=0, f_enter=4)
    >>> validated.table.loc["rsquared"].round(2).to_dict()
    {'apparent': 0.98, 'optimism': 0.02, 'corrected': 0.96}
    """
    settings = read_bootstrap_settings(
        "validate()",
        formula,
        data,
        validate_options("validate", options, RESAMPLING_OPTIONS),
        missing_given=options.get("missing") is not None,
        scope=scope,
        n_resamples=n_resamples,
        random_state=random_state,
        n_jobs=n_jobs,
    )
    problem = settings.problem
    # This measures any linear predictor, eta, against the response of the original rows.
    original = build_performance(problem.model, problem.sample, horizon)

    # Select a model on the original rows, and draw its apparent calibration curve.
    runner = SearchRunner(problem, settings.options)
    runner.run_to_end()
    search = runner.search
    if search.fit.status == FitStatus.DIVERGED:
        raise InputError(
            "The selected model does not converge, so it has no performance to correct."
        )
    terms = search.term_set.terms
    parameters = problem.model.parameters(problem.sample, search.engine)
    eta = linear_predictors(problem.sample, terms, [parameters], original.rows)[0]
    baseline = original.estimate_baseline(eta, parameters.ancillary)  # cutpoints, or a hazard
    points = original.calibration_points(eta, baseline)
    smoother = CalibrationSmoother.from_predictions(points.predicted, points.weights)

    # Do the same on each resample, and correct the curve. The results correct the measures.
    resampled = _measure_resamples(settings, runner.start_terms, smoother, original.horizon)
    apparent_curve = smoother.smooth(*points)
    corrected_curve = apparent_curve - mean_of_finite(resampled.curve_optimism)
    return ValidationResults(
        selected=[problem.scope.labels[term] for term in terms],
        measures=list(original.measure_names),
        apparent=original.compute_measures(eta, fitted_to_these_rows=True),
        training=resampled.training,
        test=resampled.test,
        quantity=original.quantity,
        curve=original.to_reported_scale(
            np.array([smoother.grid, apparent_curve, corrected_curve])
        ),
        is_mixed=problem.model.has_random_terms,
    )


class _Measurements(NamedTuple):
    """The performance of one resample's model, or of all of them with a row for each."""

    training: Floats  # each measure, on the resample
    test: Floats  # each measure, on the original rows
    curve_optimism: Floats  # the calibration curve on the resample less that on the original rows


def _measure_resamples(
    settings: BootstrapSettings,
    start: list[int],
    smoother: CalibrationSmoother,
    horizon: float | None,
) -> _Measurements:
    """Repeat the search on every resample, and measure each selected model that converges."""
    summaries = run_resamples(
        settings,
        start,
        partial(_PerformanceSummariser, smoother=smoother, horizon=horizon),
        failed_fit_note=(
            "A separated fit is measured as it is, and one that does not converge is not."
        ),
    )
    measured = [summary for summary in summaries if summary is not None]
    if not measured:
        raise InputError("The selected model converges on no resample. Try another link.")
    return _Measurements(
        training=np.array([each.training for each in measured]),
        test=np.array([each.test for each in measured]),
        curve_optimism=np.array([each.curve_optimism for each in measured]),
    )


class _PerformanceSummariser:
    """A function that measures a resample's model on the resample and on the original rows."""

    def __init__(
        self, problem: Problem, smoother: CalibrationSmoother, horizon: float | None
    ) -> None:
        self._smoother = smoother
        self._original = build_performance(problem.model, problem.sample, horizon)

    def __call__(self, selected: SelectedModel, row_indices: Ints) -> _Measurements | None:
        """Return the model's measurements, or None if it does not converge.

        `row_indices` locates the resample's rows among the original rows, so that one prediction
        of the original rows serves for both.
        """
        if selected.status == FitStatus.DIVERGED:
            return None
        sample = selected.problem.sample
        test = self._original
        training = test.with_sample(sample)

        parameters = selected.parameters
        if not selected.known_full_rank:
            parameters = recode_aliased(sample, selected.terms, parameters)
        test_eta = linear_predictors(sample, selected.terms, [parameters], test.rows)[0]
        training_eta = test_eta[:, row_indices]

        # A prediction may also need cutpoints or a baseline hazard, which come from the resample.
        baseline = training.estimate_baseline(training_eta, parameters.ancillary)
        training_curve = self._smoother.smooth(*training.calibration_points(training_eta, baseline))
        test_curve = self._smoother.smooth(*test.calibration_points(test_eta, baseline))
        return _Measurements(
            training=training.compute_measures(training_eta, fitted_to_these_rows=True),
            test=test.compute_measures(test_eta, fitted_to_these_rows=False),
            curve_optimism=training_curve - test_curve,
        )
