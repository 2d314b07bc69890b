"""A fitted model on new rows."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from stepformula.core.arrays import Floats
from stepformula.data.sample import Sample
from stepformula.errors import InputError, counted, listing, warn
from stepformula.formula.new_data import as_new_frame, read_new
from stepformula.formula.rows import Rows, batch_size
from stepformula.models.fit import ModelFit


class Predicted(NamedTuple):
    """NaN stands for an incomplete row."""

    labels: pd.Index
    predictor: Floats  # with the offset, before the inverse link
    variance: Floats  # of the predictor, if that was asked for


def predicted(fit: ModelFit, new: Any, root: Floats | None = None) -> Predicted:
    """For new rows, or with None for those of the fit. `root` is as for `on_rows`."""
    if new is None:
        rows = fit.sample.rows_for(
            f"{'predict' if root is None else 'get_prediction'}() without new data"
        )
        return Predicted(rows.index.view(), *on_rows(fit, rows, root))
    rows = new_rows(fit, new, offsets=True)
    shape = *fit.coefficients.shape[:-1], len(rows.frame)
    predictor, variance = np.full(shape, np.nan), np.full(shape[-1], np.nan)
    if len(rows):
        complete = rows.used(np.arange(len(rows.frame)))
        predictor[..., complete], variance[complete] = on_rows(fit, rows, root)
    return Predicted(rows.frame.index.view(), predictor, variance)


def mean_intervals(fit: ModelFit, link: Any, root: Floats, new: Any, weights: Any) -> Any:
    """statsmodels' prediction results for a mean under one of its links."""
    refuse_weights(fit, weights)
    return linked_intervals(fit, link, predicted(fit, new, root))


def refuse_weights(fit: ModelFit, weights: Any) -> None:
    """Refuse the weights of new observations, for a model whose intervals are for the mean."""
    if weights is not None:
        raise InputError(
            f"weights: {fit.model.title}'s intervals are for the mean, which weights do not "
            "affect. Leave them out."
        )


def linked_intervals(fit: ModelFit, link: Any, found: Predicted) -> Any:
    """statsmodels' prediction results, from values and variances on the scale of a link."""
    from statsmodels.base._prediction_inference import PredictionResultsMean
    from statsmodels.regression._prediction import PredictionResults

    (labels, predictor, variance), link = found, copy.deepcopy(link)
    law = fit.scale, fit.df_resid_inference, "t" if fit.use_t else "norm", labels
    linear = PredictionResults(predictor, variance, *law)
    with np.errstate(all="ignore"):
        mean, variance = link.inverse(predictor), link.inverse_deriv(predictor) ** 2 * variance
    # statsmodels probes the inverse at 0, and a separated fit's limits are far out.
    link.inverse = np.errstate(divide="ignore", over="ignore")(link.inverse)
    return PredictionResultsMean(mean, variance, *law, linear, link)


def new_columns(fit: ModelFit, new: Any, offsets: bool) -> tuple[pd.DataFrame, Floats | None]:
    """The model's columns for new rows, with NaN for an incomplete one, and their offset."""
    rows = new_rows(fit, new, offsets)
    columns = np.full((len(rows.frame), len(fit.names)), np.nan)
    columns[rows.used(np.arange(len(columns)))] = rows.matrix(fit.sample.design, fit.pieces).T
    table = pd.DataFrame(columns, rows.frame.index, fit.names, copy=False)
    return table.iloc[:, fit.model.absorbs_intercept * 1 :], rows.offset


def new_rows(fit: ModelFit, new: Any, offsets: bool, strata: bool = False) -> Rows:
    """The complete rows of new data, with warnings of what the fit cannot predict."""
    design = fit.sample.design
    frame, variables = as_new_frame(new, "predict"), design.formula.variables_of(fit.terms)
    variables += design.formula.strata * strata
    rows = read_new(design, frame, variables, "predict", offsets)
    check_rowwise(fit.sample, variables + design.formula.offsets * offsets)
    if len(rows) and fit.aliased:
        _check_estimable(fit, rows)
    return rows


def on_rows(fit: ModelFit, rows: Rows, root: Floats | None) -> tuple[Floats, Floats]:
    """Each row x's linear predictor and, given a root S of a covariance, its x'SS'x."""
    design, offset = fit.sample.design, rows.get("offset")
    predictor = rows.combination(design, fit.pieces, fit.coefficients)
    spread = np.full(len(rows), np.nan)
    if root is not None:
        batches = rows.batches(design, fit.pieces, batch_size(len(fit.names)), response=False)
        spread = np.concatenate([((root.T @ part) ** 2).sum(axis=0) for part, _ in batches])
    return predictor if offset is None else predictor + offset, spread


def check_rowwise(sample: Sample, variables: list[int], argument: str = "predict") -> None:
    """Warn of variables, such as I(x - x.mean()), that mean something else on new rows."""
    for variable in filter(sample.looks_across_rows, variables):
        label = sample.design.formula.variables[variable].label
        warn(
            f"{argument}: {label!r} depends on the other rows, and is now computed from the new "
            "ones. To keep what the fit learned, use center(), standardize() or a column made "
            "beforehand."
        )


def _check_estimable(fit: ModelFit, rows: Rows) -> None:
    """With aliased columns, a row outside the span of the fitted ones has no unique answer."""
    factor = fit.factor()[:, :-1]
    # A column that is constant within strata is no part of any prediction: their baselines hold it.
    constant = np.linalg.norm(factor[1:], axis=0) <= 1e-12 * np.abs(factor[0])
    counts = ~(constant & (factor[0] != 0) & bool(fit.sample.design.formula.strata))
    counts[0] = True
    factor = factor * counts
    norms = np.linalg.norm(factor, axis=0)
    norms[norms == 0] = abs(fit.sample.reduction.factor[0, 0])
    spanned = np.linalg.svd(factor / norms, full_matrices=False)[2][: len(norms) - fit.aliased]
    unseen = null_space(spanned).T if len(spanned) else np.eye(len(norms))
    outside = []
    for columns, _ in rows.batches(fit.sample.design, fit.pieces, batch_size(len(norms)), False):
        scaled = columns * (counts / norms)[:, None]
        outside.append(np.abs(unseen @ scaled).max(axis=0) > 1e-6 * np.abs(scaled).max(axis=0))
    if labels := rows.index[np.concatenate(outside)].tolist():
        warn(
            f"predict: the fit does not determine {counted(len(labels), 'row')} "
            f"({listing(labels, 5)}), which fall in an empty cell or break a collinearity of the "
            "fitted rows. Those values depend on the coding: do not rely on them."
        )
