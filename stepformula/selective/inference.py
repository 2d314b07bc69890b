"""The tables of `StepResults.selective_inference` and `StepResults.selective_anova`.

These give p-values and intervals that are conditional on the *selection event*: that the stepwise
search ends with the same terms. Each function checks that the theory covers the search. For each
coefficient or term it then makes a line along which the response can move so that only that
estimate changes. `ConditionalTests` tests the estimate against the part of its line on which the
event occurs.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Bools, column_norms
from stepformula.criteria.rule import Rule
from stepformula.data.sample import Sample
from stepformula.display.progress import Progress
from stepformula.errors import quote_items, warn
from stepformula.models.fits.linear_fit import LinearFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import check_scale
from stepformula.search.path import ChosenStep, Path
from stepformula.search.problem import Problem
from stepformula.selective.conditional_tests import ConditionalTests
from stepformula.selective.directions import coefficient_directions, term_directions
from stepformula.selective.replay import verified_rule
from stepformula.selective.requirements import check_estimable, check_search
from stepformula.selective.truncation_set.lines import Lines
from stepformula.selective.truncation_set.selection_event import SelectionEvent


def selective_inference(
    problem: Problem,
    fit: ModelFit,
    path: Path,
    choice: ChosenStep | None,
    alpha: float,
    scale: float | None,
) -> pd.DataFrame:
    """Return a table with each coefficient's selective p-value and confidence interval.

    Parameters
    ----------
    problem, path
        The data with the candidate terms and the options, and the steps that the search took.
    fit
        The fit of the model at the end of the path.
    choice
        How a step was picked by `choose=` or `validation=`. Anything but None is refused.
    alpha
        The intervals have level 1 - alpha.
    scale
        The error variance, if the user gave one.
    """
    caller = "selective_inference"
    check_search(problem, path, choice, caller)
    fit = cast(LinearFit, fit)  # any other kind has just been refused
    check_estimable(fit)
    fit.critical_value(alpha)  # raises an error for an invalid alpha
    sigma, df_resid = _error_sd_and_df(problem.sample, scale, caller)
    rule = verified_rule(problem, path, caller)

    standard_errors = sigma * column_norms(fit.unscaled_root.T)
    p_values = np.empty(0)
    ends = np.empty((2, 0))  # of the intervals, in standard errors from the estimates
    if fit.column_names:
        lines = Lines(problem, coefficient_directions(problem.sample, fit), sigma)
        df = np.ones(lines.n_lines, np.intp)
        with _selection_event(lines, rule, path) as event:
            z_scores = fit.coefficients / standard_errors
            tests = ConditionalTests(event, z_scores, df, df_resid)
            p_values = tests.p_values
            ends = tests.intervals(alpha)
        _warn_of_ties(fit.column_names, tests.tied, "p-values and intervals")

    columns = {
        "coef": fit.coefficients,
        "p_value": p_values,
        "ci_lower": fit.coefficients + standard_errors * ends[0],
        "ci_upper": fit.coefficients + standard_errors * ends[1],
        "naive_p_value": fit.pvalues.to_numpy(),
    }
    return pd.DataFrame(columns, index=fit.labels, copy=True)


def selective_anova(
    problem: Problem, fit: ModelFit, path: Path, choice: ChosenStep | None, scale: float | None
) -> pd.DataFrame:
    """Return a table with the selective p-value of each selected term as a whole.

    The arguments are those of `selective_inference`. The sums of squares are of type 2. A term
    that adds nothing to the model's rank cannot be tested, and gets NaN.
    """
    caller = "selective_anova"
    check_search(problem, path, choice, caller)
    fit = cast(LinearFit, fit)  # any other kind has just been refused
    sigma, df_resid = _error_sd_and_df(problem.sample, scale, caller)
    rule = verified_rule(problem, path, caller)

    labels = [problem.scope.labels[term] for term in fit.terms]
    directions, df, lengths = term_directions(problem.sample, fit.terms)
    p_values = np.full(len(df), np.nan)
    tested = np.flatnonzero(df)
    if len(tested):
        lines = Lines(problem, directions[:, tested], sigma)
        with _selection_event(lines, rule, path) as event:
            tests = ConditionalTests(event, lengths[tested] / sigma, df[tested], df_resid)
        p_values[tested] = tests.p_values
        _warn_of_ties([labels[row] for row in tested], tests.tied, "p-values")

    with np.errstate(all="ignore"):
        f_values = lengths**2 / (df * fit.scale)
    columns = {
        "df": df,
        "sum_sq": lengths**2,
        "p_value": p_values,
        "naive_p_value": special.fdtrc(df, fit.df_resid, f_values),
    }
    return pd.DataFrame(columns, index=labels)


def _error_sd_and_df(sample: Sample, scale: float | None, caller: str) -> tuple[float, float]:
    """Return the errors' standard deviation and its degrees of freedom, infinite if it is known.

    It comes from `scale`, or else from the `scale` given to `step`, or else from the full model.
    """
    if scale is not None:
        return math.sqrt(check_scale(scale)), math.inf
    remedy = "Give scale=, an error variance that is known from other data."
    sigma = math.sqrt(sample.require_variance(caller, remedy))
    if sample.scale is not None:
        return sigma, math.inf
    return sigma, float(sample.reduction.nobs - sample.full_fit.rank)


@contextmanager
def _selection_event(lines: Lines, rule: Rule, path: Path) -> Iterator[SelectionEvent]:
    """Yield the path's selection event, with a progress bar open and numpy's warnings off.

    The numerical code of this package relies on infinities and NaN passing silently.
    """
    with np.errstate(all="ignore"), Progress(None, "Retracing the search", "models") as bar:
        yield SelectionEvent(lines, rule, path.start, path.terms(), on_new_model=bar.advance)


def _warn_of_ties(names: list[str], tied: Bools, results: str) -> None:
    """Warn that these `results` are NaN for the names whose selection was decided by a tie."""
    if tied_names := [name for name, is_tied in zip(names, tied) if is_tied]:
        warn(
            f"A tie decided the selection: the least change in {quote_items(tied_names)} would "
            f"give another model, so their selective {results} are NaN. Force or exclude "
            "the tied terms, which result.candidates shows."
        )
