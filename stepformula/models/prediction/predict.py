"""A fitted model on new rows."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.memory.new_data import NewRows, as_new_frame, check_unseen, read_new
from stepformula.data.rows import Rows, batch_size
from stepformula.data.sample import Sample
from stepformula.errors import InputError, collect_warnings, format_count, quote_items, warn
from stepformula.formula.design.design import VariableProduct
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.aliased_columns import Aliasing, absent_margins
from stepformula.models.prediction.unseen_levels import fill_with_means, with_average_levels


class Predicted(NamedTuple):
    """NaN stands for an incomplete row."""

    labels: pd.Index
    predictor: Floats  # with the offset, before the inverse link
    variance: Floats  # of the predictor, if that was asked for


@dataclass(frozen=True)
class UnseenRows:
    """The rows of new data that have a level which the fit never saw."""

    count: int
    description: str  # names each factor and its unseen levels


def rows_to_predict(fit: ModelFit, new: Any, unseen: str, what: str, strata: bool = False) -> Rows:
    """The rows that the method `what` was given, or with None the rows of the fit."""
    check_unseen(unseen)
    if new is None:
        return fit.sample.require_table_rows(f"{what} without new data")
    return new_rows(fit, new, offsets=True, strata=strata, unseen=unseen)


def new_rows(
    fit: ModelFit, new: Any, offsets: bool, strata: bool = False, unseen: str | None = None
) -> NewRows:
    """The complete rows of new data, with warnings of what the fit cannot predict."""
    rows = read_terms(fit.sample, fit.terms, new, offsets, strata, unseen)
    warn_of_undetermined(rows, undetermined_rows(fit, rows))
    return rows


def read_terms(
    sample: Sample, terms: list[int], new: Any, offsets: bool, strata: bool, unseen: str | None
) -> NewRows:
    """Read what some terms need from new data. The last arguments are as for `read_new`."""
    formula = sample.design.formula
    variables = formula.variables_of(terms) + formula.strata * strata
    frame = as_new_frame(new, "predict")
    rows = read_new(sample.design, frame, variables, "predict", offsets, unseen=unseen)
    check_rowwise(sample, variables + formula.offsets * offsets)
    if unseen == "average":
        fill_with_means(sample, rows)
    return rows


def unseen_rows(fit: ModelFit, new: Any) -> UnseenRows:
    """Count and describe the complete rows of new data that have an unseen level."""
    design = fit.sample.design
    if not (design.codings or design.categories or design.transform_states):
        return UnseenRows(0, "")
    with collect_warnings():  # the prediction itself gives them
        rows = read_terms(fit.sample, fit.terms, new, True, False, "nan")
    return UnseenRows(int(rows.has_unseen.sum()), rows.describe_unseen())


def prediction_index(rows: Rows) -> tuple[pd.Index, Ints]:
    """The index of a table of predictions, and the places in it of the rows that have one.

    Every row of new data has a line. Of the fit's own data, only the rows that were used have.
    """
    if isinstance(rows, NewRows):
        return rows.frame.index.view(), rows.used(np.arange(len(rows.frame)))
    return rows.index.view(), np.arange(len(rows))


def predicted(fit: ModelFit, rows: Rows, root: Floats | None = None) -> Predicted:
    """The linear predictor of some rows and, given a `root` as for `on_rows`, its variance."""
    index, complete = prediction_index(rows)
    predictor = np.full((*fit.coefficients.shape[:-1], len(index)), np.nan)
    variance = np.full(len(index), np.nan)
    if len(rows):
        predictor[..., complete], variance[complete] = on_rows(fit, rows, root)
    return Predicted(index, predictor, variance)


def on_rows(fit: ModelFit, rows: Rows, root: Floats | None) -> tuple[Floats, Floats]:
    """Each row x's linear predictor and, given a root S of a covariance, its x'SS'x."""
    coefficients = fit.coefficients
    if (aliasing := _aliasing(fit, rows)) is not None:
        coefficients = coefficients @ fit.without_aliased.T
    predictor = rows.combination(fit.sample.design, _pieces(fit, aliasing, rows), coefficients)
    if (offset := rows.get("offset")) is not None:
        predictor += offset
    if root is None:
        return predictor, np.full(len(rows), np.nan)
    variances = [((root.T @ columns) ** 2).sum(axis=0) for columns in column_batches(fit, rows)]
    return predictor, np.concatenate(variances)


def column_batches(fit: ModelFit, rows: Rows, size: int | None = None) -> Iterator[Floats]:
    """The fit's columns for some rows, with one column a row, in batches of `size` rows.

    An unseen level has the average coding. An aliased column has the value that the other columns
    imply, which comes to the same as leaving it out of the fit.
    """
    size = size or batch_size(len(fit.names))
    aliasing = _aliasing(fit, rows)
    pieces = _pieces(fit, aliasing, rows)
    for columns, _ in rows.batches(fit.sample.design, pieces, size, response=False):
        yield columns if aliasing is None else fit.without_aliased.T @ columns


def _aliasing(fit: ModelFit, rows: Rows) -> Aliasing | None:
    """The fit's aliasing, or None if it has none that can matter to these rows.

    An absorbed factor's columns are costly to form. There is no need to, if it spans the model's
    absent margins in these rows as it did in the fit.
    """
    absorption, design = fit.sample.absorption, fit.sample.design
    if fit.aliasing is None or fit.aliased or absorption is None:
        return fit.aliasing
    margins = [block for t in absent_margins(design, fit.terms) for block in design.term_blocks[t]]
    return None if absorption.determines(margins, rows) else fit.aliasing


def _pieces(fit: ModelFit, aliasing: Aliasing | None, rows: Rows) -> list[VariableProduct]:
    """The pieces through which a fit is applied to these rows."""
    pieces = fit.pieces if aliasing is None else aliasing.pieces
    return with_average_levels(fit.sample, pieces, rows) if isinstance(rows, NewRows) else pieces


def mean_intervals(fit: ModelFit, link: Any, root: Floats, rows: Rows, weights: Any) -> Any:
    """statsmodels' prediction results for a mean under one of its links."""
    refuse_weights(fit, weights)
    return linked_intervals(fit, link, predicted(fit, rows, root))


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
    """The columns of new rows as statsmodels takes them, NaN if incomplete, and their offset."""
    rows = new_rows(fit, new, offsets)
    columns = np.full((len(rows.frame), len(fit.names)), np.nan)
    columns[rows.used(np.arange(len(columns)))] = rows.matrix(fit.sample.design, fit.pieces).T
    table = pd.DataFrame(columns, rows.frame.index, fit.names, copy=False)
    return table.iloc[:, fit.model.absorbs_intercept * 1 :], rows.offset


def check_rowwise(sample: Sample, variables: list[int], argument: str = "predict") -> None:
    """Warn of variables, such as I(x - x.mean()), that mean something else on new rows."""
    for variable in filter(sample.depends_on_other_rows, variables):
        label = sample.design.formula.variables[variable].label
        warn(
            f"{argument}: {label!r} depends on the other rows, and is now computed from the new "
            "ones. To keep what the fit learned, use center(), standardize() or a column made "
            "beforehand."
        )


def undetermined_rows(fit: ModelFit, rows: NewRows) -> Bools:
    """Whether each row in use breaks a dependency among the fit's columns."""
    aliasing = _aliasing(fit, rows) if len(rows) else None
    return np.zeros(len(rows), bool) if aliasing is None else aliasing.undetermined(rows)


def warn_of_undetermined(rows: Rows, undetermined: Bools) -> None:
    """Warn of the rows in use whose prediction the data does not determine, if there are any."""
    if undetermined.any():
        labels = rows.index[undetermined].tolist()
        warn(
            f"predict: the fit does not determine {format_count(len(labels), 'row')} "
            f"({quote_items(labels, 5)}), which fall in an empty cell or break a collinearity of "
            "the fitted rows. Their values depend on which aliased columns are left out: do not "
            "rely on them."
        )
