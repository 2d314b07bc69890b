"""Scoring a model, or an average of models, on a held-out table, for `evaluate`.

The measures are those of `validate`, and are defined in `models/performance/`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.memory.new_data import NewRows, as_new_frame, check_unseen_option
from stepformula.data.memory.row_arguments import read_weights
from stepformula.errors import InputError
from stepformula.formula.values.table_columns import column_labels
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.performance import build_performance
from stepformula.models.prediction.held_out_rows import HeldOutTable
from stepformula.models.prediction.linear_predictor import predict_complete_rows
from stepformula.models.prediction.new_rows import find_undetermined_rows, warn_of_undetermined
from stepformula.search.problem import Problem


def evaluate_fits(
    problem: Problem,
    terms: list[int],
    weighted_fits: Iterable[tuple[float, ModelFit]],
    new: Any,
    *,
    unseen: str,
    weights: Any,
    freq_weights: Any,
) -> pd.Series:
    """Return the measures of the weighted mean of some models' predictions.

    Parameters
    ----------
    problem
        The fitted data and the kind of model.
    terms
        The terms that are in any of the models.
    weighted_fits
        Each model's weight and fit. The weights add up to 1.
    new, unseen, weights, freq_weights
        The user's arguments to `evaluate`.
    """
    check_unseen_option(unseen)
    frame = as_new_frame(new, "evaluate")
    table = HeldOutTable(
        "evaluate",
        frame,
        weights=_read_new_weights(problem, frame, "weights", weights),
        counts=_read_new_weights(problem, frame, "freq_weights", freq_weights),
    )
    complete_rows = table.read_complete_rows(problem.sample, terms, unseen)
    rows = table.code_response(problem.model, problem.table_samples[0], complete_rows)
    performance = build_performance(problem.model, replace(problem.sample, rows=rows))

    # The measures add the offset themselves. Only `NewRows` may have levels that the fit never saw.
    without_offset = NewRows(rows.frame, rows.values, rows.positions)
    mean_predictor: Any = 0.0
    mean_predictions: Any = 0.0
    undetermined = np.zeros(len(complete_rows), bool)
    for weight, fit in weighted_fits:
        predictor = np.atleast_2d(predict_complete_rows(fit, without_offset, None)[0])
        mean_predictor += weight * predictor
        mean_predictions += weight * performance.predict(predictor)
        undetermined |= find_undetermined_rows(fit, complete_rows)
    warn_of_undetermined(complete_rows, undetermined)

    scores = performance.compute_measures(
        mean_predictor, fitted_to_these_rows=False, predictions=mean_predictions
    )
    return pd.Series(scores, pd.Index(performance.measure_names, name="measure"))


def _read_new_weights(
    problem: Problem, frame: pd.DataFrame, option: str, given: Any
) -> Floats | None:
    """Return the new rows' "weights" or "freq_weights": those `given`, or the search's column."""
    if given is None and problem.has_weights(option):
        given = problem.sample.option_columns.get(option)
        if given is None or given not in column_labels(frame.columns, "evaluate"):
            source = "" if given is None else f" from the column {given!r}, which this table lacks"
            raise InputError(
                f"evaluate: the model was fitted with {option}{source}. Pass those of the new rows "
                f"as {option}=, or {option}=np.ones(len(new)) to count every row alike."
            )
    return read_weights(given, frame, option)
