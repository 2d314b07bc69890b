"""The weighted mean of several models' predictions, for `AveragedResults`.

Predictions are averaged, and not coefficients: the two differ on the scale of the mean unless the
link is the identity. The rows are read once, and each model predicts them from stored coefficients.
A `problem` holds the kind of model and the `sample`, which is the fitted data with its formula.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.memory.new_data import NewRows, check_unseen_option
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import POPULATION, ModelFit
from stepformula.models.prediction.intervals import apply_inverse_link
from stepformula.models.prediction.linear_predictor import LinearPrediction, predict_linear
from stepformula.models.prediction.new_rows import (
    find_undetermined_rows,
    read_term_variables,
    warn_of_undetermined,
)
from stepformula.models.prediction.survival_curves import survival_table
from stepformula.options import check_choice
from stepformula.search.problem import Problem
from stepformula.subsets.averaging.estimates import Averages

_NEGLIGIBLE_WEIGHT = 1e-17  # too small to change a prediction in double precision
# The scale on which the models are averaged, where it is not the one that was asked for. A Cox
# model's risk has an arbitrary unit, which differs between models, so risks cannot be added.
_AVERAGING_SCALE = {"class": "mean", "risk": "linear"}

WeightedFits = Iterable[tuple[float, ModelFit]]


def with_stored_estimates(fits: Iterable[ModelFit], averages: Averages) -> Iterator[ModelFit]:
    """Yield the fits with their stored estimates filled in, so that no model is fitted again."""
    has_several_equations = averages.estimates.index.nlevels > 1
    start = 0
    for position, (fit, ancillary) in enumerate(zip(fits, averages.ancillary)):
        n_equations = len(fit.model.equation_names(fit.sample.design))
        coefficients = averages.coefficients[start : start + n_equations * len(fit.column_names)]
        start += len(coefficients)
        if has_several_equations:
            coefficients = coefficients.reshape(n_equations, -1)
        # These are cached properties of a fit, which look in its `__dict__` before they compute.
        vars(fit).update(coefficients=coefficients, ancillary=ancillary)
        if averages.random_parts:
            vars(fit).update(averages.random_parts[position])
        yield fit


def without_negligible(weighted_fits: WeightedFits) -> WeightedFits:
    """Return the models whose weights are large enough to change an average."""
    return ((weight, fit) for weight, fit in weighted_fits if weight >= _NEGLIGIBLE_WEIGHT)


def mean_prediction(
    problem: Problem,
    terms: list[int],
    weighted_fits: WeightedFits,
    new: Any,
    which: str | None,
    unseen: str,
) -> pd.Series | pd.DataFrame:
    """Return the weighted mean of the models' predictions, labelled as one model's would be.

    `terms` are those that are in any of the models. `new`, `which` and `unseen` are the user's
    arguments to `AveragedResults.predict`. A class or a risk is derived from the averaged
    probabilities or linear predictor.
    """
    rows = _rows_to_predict(problem.sample, terms, new, unseen, strata=False)
    total = 0.0
    for weight, fit in _fits_that_count(weighted_fits, rows):
        if which is None:
            which = fit.prediction_scales[0]
        check_choice("which", which, fit.prediction_scales)
        index, linear_predictor, _ = predict_linear(fit, rows, with_random=which != POPULATION)
        scale = _AVERAGING_SCALE.get(which, which)
        prediction = fit.label_predictions(index, linear_predictor, scale)
        total = total + weight * prediction.to_numpy()

    mean = prediction  # reuse the last model's table, which has the right labels
    mean[:] = total
    if which == "risk":
        return fit.label_predictions(index, mean.to_numpy(), which)
    if which == "class":
        return fit.likeliest_class(mean)
    return mean


def mean_prediction_results(
    problem: Problem,
    terms: list[int],
    weighted_fits: WeightedFits,
    new: Any,
    weights: Any,
    unseen: str,
) -> Any:
    """Return the mean of the models' predictions with its intervals, as `get_prediction` does.

    The variance is the weighted mean of each model's variance plus its squared distance from the
    mean, as for a coefficient. If the model has a link, the interval is formed on that scale, by
    the delta method, so that it stays within the range of the response.

    `terms` are those that are in any of the models, and the last three arguments are the user's.
    """
    rows = _rows_to_predict(problem.sample, terms, new, unseen, strata=False)
    origin = None  # the first model's predictions; sums about them lose no digits
    shift = mean_square = residual_variance = 0.0
    for weight, fit in _fits_that_count(weighted_fits, rows):
        results = fit.prediction_results(rows, weights)
        if origin is None:
            origin = results.predicted_mean
        difference = results.predicted_mean - origin
        shift = shift + weight * difference
        mean_square = mean_square + weight * (results.var_pred_mean + difference**2)
        residual_variance = residual_variance + weight * results.var_resid
    mean = np.asarray(origin) + shift
    variance = mean_square - shift**2

    labels = results.row_labels
    if not hasattr(results, "linpred"):
        return type(results)(mean, variance, residual_variance, dist="norm", row_labels=labels)
    link = results.link
    with np.errstate(all="ignore"):
        linear = LinearPrediction(labels, link(mean), variance * link.deriv(mean) ** 2)
    return apply_inverse_link(fit, link, linear, use_t=False)


def mean_survival(
    problem: Problem,
    terms: list[int],
    weighted_fits: WeightedFits,
    new: Any,
    times: Any,
    unseen: str,
) -> pd.DataFrame:
    """Return the weighted mean of Cox models' survival curves.

    Each model has its own baseline hazard, which is estimated from the rows of the fit. `terms` are
    those that are in any of the models, and the last three arguments are the user's.
    """
    if problem.model.response_type != "survival":
        raise UnavailableError(
            f"predict_survival does not apply to {problem.model.title}; use predict()."
        )
    problem.sample.require_rows("An average's predict_survival()")
    rows = _rows_to_predict(problem.sample, terms, new, unseen, strata=True)
    return sum(
        weight * survival_table(fit, rows, times, unseen)
        for weight, fit in _fits_that_count(weighted_fits, rows)
    )


def _rows_to_predict(sample: Sample, terms: list[int], new: Any, unseen: str, strata: bool) -> Rows:
    """Return the variables that these terms use, from `new` or if that is None from the fit.

    `strata` says whether to read a Cox model's strata from `new` too.
    """
    check_unseen_option(unseen)
    if new is None:
        return sample.require_table_rows("predict() without new data")
    return read_term_variables(sample, terms, new, offsets=True, strata=strata, unseen=unseen)


def _fits_that_count(weighted_fits: WeightedFits, rows: Rows) -> WeightedFits:
    """Yield the models whose weights are not negligible.

    After the last, warn once of the new rows for which any of them has no unique prediction,
    because its columns were aliased in the fitted rows but are not in those.
    """
    undetermined = np.zeros(len(rows), bool)
    for weight, fit in without_negligible(weighted_fits):
        if isinstance(rows, NewRows):
            undetermined |= find_undetermined_rows(fit, rows)
        yield weight, fit
    warn_of_undetermined(rows, undetermined)
