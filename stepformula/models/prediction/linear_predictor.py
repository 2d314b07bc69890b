"""The linear predictor of a fitted model on any rows, and its variance.

For a row with columns x, the predictor is x'b plus the offset. With SS' the covariance of the
coefficients b, its variance is x'SS'x. Two cases need a convention:

- A level that the fitted rows lack is coded as the average fitted row (see `unseen_levels`).
- Columns that are linear combinations of others in the fitted rows are left out (see
  `aliased_columns`). A fit's *aliasing* says which those are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.data.memory.new_data import NewRows
from stepformula.data.rows import Rows, batch_size
from stepformula.formula.design.design import VariableProduct
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.aliased_columns import Aliasing, absent_margins
from stepformula.models.prediction.unseen_levels import with_average_levels


class LinearPrediction(NamedTuple):
    """The linear predictor of each row of a table, with NaN for a row that is incomplete.

    Attributes
    ----------
    labels
        The index of the table.
    predictor : shape (n_rows,) or (n_equations, n_rows)
        The linear predictor, including the offset.
    variance : shape (n_rows,)
        Its variance, or NaN if that was not asked for.
    """

    labels: pd.Index
    predictor: Floats
    variance: Floats


def predict_linear(
    fit: ModelFit, rows: Rows, covariance_root: Floats | None = None, with_random: bool = True
) -> LinearPrediction:
    """Return the linear predictor of every row of a table, and optionally its variance.

    The arguments are those of `predict_complete_rows`. A row with missing values gets NaN.
    """
    index, complete = prediction_index(rows)
    predictor = np.full((*fit.coefficients.shape[:-1], len(index)), np.nan)
    variance = np.full(len(index), np.nan)
    if len(rows):
        predictor[..., complete], variance[complete] = predict_complete_rows(
            fit, rows, covariance_root, with_random
        )
    return LinearPrediction(index, predictor, variance)


def prediction_index(rows: Rows) -> tuple[pd.Index, Ints]:
    """Return the index of a table of predictions, and the positions of its complete rows.

    The table has every row of new data. Of the fit's own data, it has only the rows that were used.
    """
    if isinstance(rows, NewRows):
        return rows.frame.index.view(), rows.used_positions()
    return rows.index.view(), np.arange(len(rows))


def predict_complete_rows(
    fit: ModelFit, rows: Rows, covariance_root: Floats | None, with_random: bool = True
) -> tuple[Floats, Floats]:
    """Return the linear predictor of the rows that have no missing value, and its variance.

    Parameters
    ----------
    fit
        The fitted model.
    rows
        New rows or the fitted ones. At least one must be complete.
    covariance_root : shape (n_columns, k), or None
        A matrix S such that SS' is the covariance of the coefficients.
    with_random
        Whether a mixed model's predictor includes the effects of the rows' groups.

    Returns
    -------
    predictor : shape (n_rows,) or (n_equations, n_rows)
        The linear predictor, including the offset.
    variance : shape (n_rows,)
        x'SS'x for each row's columns x, or NaN without a `covariance_root`.
    """
    coefficients = fit.coefficients
    aliasing = find_relevant_aliasing(fit, rows)
    if aliasing is not None:  # change to the coefficients that leave out the aliased columns
        coefficients = coefficients @ fit.prediction_recoding.T

    products = _products_for_rows(fit, aliasing, rows)
    predictor = rows.linear_combination(fit.sample.design, products, coefficients)
    offset = rows.get("offset")
    if offset is not None:
        predictor += offset
    if with_random:
        predictor += fit.predict_random(rows)

    if covariance_root is None:
        return predictor, np.full(len(rows), np.nan)
    variances = [
        ((covariance_root.T @ columns) ** 2).sum(axis=0) for columns in column_batches(fit, rows)
    ]
    return predictor, np.concatenate(variances)


def column_batches(fit: ModelFit, rows: Rows, size: int | None = None) -> Iterator[Floats]:
    """Yield the fit's columns for `size` rows at a time, as arrays of shape (n_columns, size).

    An unseen level has the average coding. An aliased column has the value that the other columns
    imply, which gives the same prediction as leaving it out of the fit.
    """
    size = size or batch_size(len(fit.column_names))
    aliasing = find_relevant_aliasing(fit, rows)
    products = _products_for_rows(fit, aliasing, rows)
    for columns, _ in rows.batches(fit.sample.design, products, size, response=False):
        yield columns if aliasing is None else fit.prediction_recoding.T @ columns


def find_relevant_aliasing(fit: ModelFit, rows: Rows) -> Aliasing | None:
    """Return the fit's aliasing, or None if it has none that can affect these rows.

    A model of full rank has an aliasing if it lacks a *margin*, a term that one of its interactions
    contains: say it has x:region but not region, because a factor firm spans that. If firm was
    *absorbed*, by centring within its many levels, applying the aliasing would form its columns,
    which is costly. That is needless if firm determines region in these rows as it did in the fit.
    """
    absorption = fit.sample.absorption
    if fit.aliasing is None or fit.n_aliased or absorption is None:
        return fit.aliasing

    design = fit.sample.design
    margin_blocks = [
        block for term in absent_margins(design, fit.terms) for block in design.term_blocks[term]
    ]
    return None if absorption.determines(margin_blocks, rows) else fit.aliasing


def _products_for_rows(
    fit: ModelFit, aliasing: Aliasing | None, rows: Rows
) -> list[VariableProduct]:
    """Return the columns that predict these rows, as products of variables and their contrasts."""
    products = fit.column_products if aliasing is None else aliasing.column_products
    if isinstance(rows, NewRows):
        return with_average_levels(fit.sample, products, rows)
    return products
