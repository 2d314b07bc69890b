"""A fitted model on new rows."""

import copy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, UnavailableError, counted, listing, warn
from stepformula.formula.new_data import as_new_frame, cross_row_labels, read_new
from stepformula.formula.rows import Rows, batch_size
from stepformula.formula.weights import is_name, read_weights
from stepformula.problem import Problem
from stepformula.results.coefficients import ModelFit


class Predicted(NamedTuple):
    """NaN stands for an incomplete row."""

    labels: pd.Index
    predictor: Floats  # with the offset, before the inverse link
    leverage: Floats  # its variance in units of the scale, if that was asked for


def predicted(fit: ModelFit, new: Any, leverage: bool = False) -> Predicted:
    """For new rows, or with None for those of the fit."""
    if new is None:
        rows = fit.problem.rows_for("predict() without new data")
        return Predicted(rows.index.view(), *_on_rows(fit, rows, leverage))
    rows = _new_rows(fit, new, offsets=True)
    whole = np.full((2, len(rows.frame)), np.nan)
    if len(rows):
        whole[:, rows.used(np.arange(len(rows.frame)))] = _on_rows(fit, rows, leverage)
    return Predicted(rows.frame.index.view(), whole[0], whole[1])


def new_columns(fit: ModelFit, new: Any, offsets: bool) -> tuple[pd.DataFrame, Floats | None]:
    """The model's columns for new rows, with NaN for an incomplete one, and their offset."""
    rows = _new_rows(fit, new, offsets)
    columns = np.full((len(rows.frame), len(fit.names)), np.nan)
    columns[rows.used(np.arange(len(columns)))] = rows.matrix(fit.problem.design, fit.pieces).T
    return pd.DataFrame(columns, rows.frame.index, fit.labels, copy=False), rows.offset


def _new_rows(fit: ModelFit, new: Any, offsets: bool) -> Rows:
    design = fit.problem.design
    frame, variables = as_new_frame(new, "predict"), design.formula.variables_of(fit.terms)
    rows = read_new(design, frame, variables, "predict", offsets)
    check_rowwise(fit.problem, variables + design.formula.offsets * offsets)
    if len(rows) and fit.found.rank < len(fit.names):
        _check_estimable(fit, rows)
    return rows


def prediction_results(fit: ModelFit, new: Any, weights: Any) -> Any:
    """statsmodels' object for standard errors and intervals, filled with our figures."""
    from statsmodels.base._prediction_inference import PredictionResultsMean
    from statsmodels.regression._prediction import PredictionResults

    family = fit.problem.family
    if family is not None and weights is not None:
        raise InputError(
            "weights: a GLM's intervals are for the mean, which weights do not affect. Leave "
            "them out."
        )
    if new is None:
        fit.problem.rows_for("get_prediction() without new data")
    new = None if new is None else as_new_frame(new, "predict")
    labels, predictor, leverage = predicted(fit, new, leverage=True)
    variance, df = fit.scale * leverage, fit.df_resid
    if family is None:
        noise = _observation_variance(fit, new, weights)
        return PredictionResults(predictor, variance, noise, df, "t", labels)
    link = copy.deepcopy(family.link)
    linear = PredictionResults(predictor, variance, fit.scale, df, "norm", labels)
    with np.errstate(all="ignore"):
        mean, variance = fit.mean(predictor), link.inverse_deriv(predictor) ** 2 * variance
    link.inverse = np.errstate(divide="ignore")(link.inverse)  # statsmodels probes it at 0
    return PredictionResultsMean(mean, variance, fit.scale, df, "norm", labels, linear, link)


def _observation_variance(fit: ModelFit, new: pd.DataFrame | None, weights: Any) -> Any:
    if isinstance(weights, Real):
        if isinstance(weights, bool) or not 0 < float(weights) < np.inf:
            raise InputError(f"weights: expected a positive number, not {weights!r}.")
        return fit.scale / float(weights)
    if new is None:
        rows = fit.problem.rows_for("get_prediction() without new data")
        if is_name(weights):
            raise InputError(
                f"weights: {weights!r} can name a column only of new data. Without weights=, "
                "the rows of the fit have their own."
            )
        given = read_weights(weights, pd.DataFrame(index=rows.index), "weights")
        weights = rows.get("weights") if given is None else given
    else:
        weights = read_weights(weights, new, "weights")
    with np.errstate(divide="ignore", invalid="ignore"):
        return fit.scale if weights is None else fit.scale / weights


def press(fit: ModelFit) -> float:
    """Leaving out one observation divides its residual by 1 - leverage."""
    if fit.problem.family is not None:
        raise UnavailableError("press does not apply to a GLM; use cross_validate().")
    rows = fit.problem.rows_for("press")
    predictor, leverage = _on_rows(fit, rows, leverage=True)
    weights, counts = rows.get("weights"), rows.get("counts")
    left = 1 - (leverage if weights is None else leverage * weights)
    if left.min() < 1e-10:  # a row that only its own coefficient fits cannot be predicted
        return np.inf
    squares = ((rows.get("response") - predictor) / left) ** 2
    return float(squares.sum() if weights is counts else squares @ rows.combined_weights)


def _on_rows(fit: ModelFit, rows: Rows, leverage: bool) -> tuple[Floats, Floats]:
    design, offset = fit.problem.design, rows.get("offset")
    predictor = rows.combination(design, fit.pieces, fit.coefficients)
    spread = np.full(len(rows), np.nan)
    if leverage:
        batches = rows.batches(design, fit.pieces, batch_size(len(fit.names)), response=False)
        spread = np.concatenate([((fit.root.T @ part) ** 2).sum(axis=0) for part, _ in batches])
    return predictor if offset is None else predictor + offset, spread


def check_rowwise(problem: Problem, variables: list[int], argument: str = "predict") -> None:
    """Warn of variables, such as I(x - x.mean()), that mean something else on new rows."""
    if problem.rows is None:  # chunks refuse such variables, and moments have none
        return
    for label in cross_row_labels(problem.design, problem.rows, variables):
        warn(
            f"{argument}: {label!r} depends on the other rows, and is now computed from the new "
            "ones. To keep what the fit learned, use center(), standardize() or a column made "
            "beforehand."
        )


def _check_estimable(fit: ModelFit, rows: Rows) -> None:
    """With aliased columns, a row outside the span of the fitted ones has no unique answer."""
    factor = fit.factor(fit.problem.reduction)[:, :-1]
    norms = np.linalg.norm(factor, axis=0)
    norms[norms == 0] = abs(fit.problem.reduction.factor[0, 0])
    spanned = np.linalg.svd(factor / norms, full_matrices=False)[2][: fit.found.rank]
    unseen = null_space(spanned).T if len(spanned) else np.eye(len(norms))
    outside = []
    for columns, _ in rows.batches(fit.problem.design, fit.pieces, batch_size(len(norms)), False):
        scaled = columns / norms[:, None]
        outside.append(np.abs(unseen @ scaled).max(axis=0) > 1e-6 * np.abs(scaled).max(axis=0))
    if labels := rows.index[np.concatenate(outside)].tolist():
        warn(
            f"predict: the fit does not determine {counted(len(labels), 'row')} "
            f"({listing(labels, 5)}), which fall in an empty cell or break a collinearity of the "
            "fitted rows. Those values depend on the coding: do not rely on them."
        )
