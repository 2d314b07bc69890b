"""Checking that a search from a statsmodels fit has the response and columns that were fitted.

Two things can make them differ. A fit keeps its table by reference, so the table may have been
edited since. And our parser reads the formula anew, so it may give other columns than statsmodels'
formula engine (patsy or formulaic) did. Other columns are fine if they span the same space, for
they are then another coding of the same model.

Throughout, `model` is statsmodels' model, with its response `endog` and its design matrix `exog`.
`sample` is our reading of the same formula and table. It leaves out rows of weight 0, so
`model_rows` gives, for each row of the sample, the position of that row in `endog` and `exog`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import cannot_carry_error
from stepformula.calls.statsmodels_model import design_specification, find_used_rows
from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.rows import Rows, batch_size
from stepformula.data.sample import Sample
from stepformula.errors import collect_warnings, quote_items
from stepformula.options import Options
from stepformula.search.build_problem import build_problem

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

# The relative difference that rounding can leave between two computations of one value.
_ROUNDING_TOLERANCE = 1e-12
# The same for columns in single precision, in which statsmodels evaluates expressions. We do not.
_SINGLE_PRECISION_TOLERANCE = 1e-6
# A column is in the span of others if regression on them leaves at most this share of its length.
_SPAN_TOLERANCE = 1e-5
# Spans are compared on evenly spaced rows: at most this many, and a few more for each column.
_SPAN_ROWS = 3000
_SPAN_ROWS_PER_COLUMN = 4

_MAX_NAMES_IN_ERROR = 4
TABLE_WAS_EDITED = (
    "The table has changed since the fit. Fit the model again, or pass a formula and data."
)
_EDITED_OR_READ_OTHERWISE = (
    "Either the table has changed since the fit, or the formula reads otherwise here. Fit the "
    "model again, or pass a formula and data."
)


def check_same_values(
    fit: LikelihoodModelResults, formula: str, frame: pd.DataFrame, options: Options
) -> None:
    """Raise an error if a fit's formula now gives another response, or columns of another model.

    `formula`, `frame` and `options` are the arguments that were carried over from the fit.
    """
    model = fit.model
    sample = _read_sample(formula, frame, options)
    used = find_used_rows(model, frame)
    position_in_model = used.cumsum() - 1  # of each row of the table that the model used
    model_rows = _rows_of(sample).select_used(position_in_model)
    _check_response(model, sample, model_rows)

    # Equal columns show that nothing has changed, except in two cases. A transform can hide an
    # edit, as center(x) hides a shift of x. And rows that we dropped are not compared. Their value
    # may have gone missing since the fit, or statsmodels may have read I(x > 0) as False for a NaN.
    may_hide_edits = sample.design.transform_states or sample.row_counts.dropped
    if may_hide_edits or not _has_same_columns(model, sample, model_rows):
        _check_table_unedited(model, frame, used, options)
        _check_same_span(model, sample, model_rows)


def columns_differ(ours: Floats, theirs: Floats, tolerance: float = _ROUNDING_TOLERANCE) -> Bools:
    """Return, for each column of two matrices, whether any row differs by more than rounding.

    Two vectors give one answer. The tolerance is relative to the size of the value plus the mean
    size in its column, so that values near zero are not held to a stricter standard.
    """
    allowed = tolerance * (np.abs(theirs) + np.abs(theirs).mean(axis=0))
    return ~(np.abs(ours - theirs) <= allowed).all(axis=0)


def _read_sample(formula: str, frame: pd.DataFrame, options: Options) -> Sample:
    """Return our reading of a fit's formula and table, free of the user's limits on the search."""
    reading_options = Options(
        criterion="p",  # no search is run, and every family accepts this criterion
        family=options.family,
        weights=options.weights,
        freq_weights=options.freq_weights,
        subset=options.subset,
        eval_env=options.eval_env,
        inherited=options.inherited,
    )
    with collect_warnings():  # the search itself will give them
        return build_problem(formula, frame, reading_options).sample


def _rows_of(sample: Sample) -> Rows:
    """Return the rows of a sample that was read from a fit's table."""
    return sample.require_rows("A search from a fit")


def _check_response(model: LikelihoodModel, sample: Sample, model_rows: Ints) -> None:
    """Raise an error if our response, or its numbers of binomial trials, are not the model's.

    It is also an error if we dropped a row for a missing response. The sample has only rows that
    statsmodels used, so that value must have gone missing since the fit.
    """
    rows = _rows_of(sample)
    formula = sample.design.formula
    response = formula.variables[formula.response]

    dtypes = [column.dtype for name, column in rows.frame.items() if str(name) in response.columns]
    # A dtype of fewer than 8 bytes, such as float32.
    has_narrow_dtype = any(getattr(dtype, "itemsize", 8) < 8 for dtype in dtypes)
    is_expression = bool(response.source)
    tolerance = _ROUNDING_TOLERANCE
    if has_narrow_dtype and is_expression:
        tolerance = _SINGLE_PRECISION_TOLERANCE

    ours = np.asarray(rows.get("response"))
    values_differ = columns_differ(ours, model.endog[model_rows], tolerance)
    trials = rows.get("trials")
    trials_differ = trials is not None and columns_differ(
        trials, model.n_trials[model_rows], tolerance
    )
    # `causes` names the columns and variables for whose missing values rows were dropped.
    has_new_missing_values = any(
        name in sample.row_counts.causes for name in (response.label, *response.columns)
    )
    if values_differ or trials_differ or has_new_missing_values:
        raise cannot_carry_error(f"the response {response.label!r}", _EDITED_OR_READ_OTHERWISE)


def _column_names(model: LikelihoodModel) -> list[str]:
    """Return the names of the columns of `exog`, without further parameters such as "alpha"."""
    return list(model.exog_names[: model.exog.shape[1]])


def _has_same_columns(model: LikelihoodModel, sample: Sample, model_rows: Ints) -> bool:
    """Return whether our columns have the names of the model's, and its values in every row."""
    subterms = sample.design.subterms(sample.term_columns.full_model)
    names = [name for subterm in subterms for name in subterm.names]
    if names != _column_names(model):
        return False

    products = [subterm.product for subterm in subterms]  # each one's variables and contrasts
    size = batch_size(len(names))
    batches = _rows_of(sample).batches(sample.design, products, size, response=False)
    for batch, (our_columns, _) in enumerate(batches):
        batch_rows = model_rows[batch * size : (batch + 1) * size]
        if columns_differ(our_columns.T, model.exog[batch_rows]).any():
            return False
    return True


def _check_table_unedited(
    model: LikelihoodModel, frame: pd.DataFrame, used: Bools, options: Options
) -> None:
    """Raise an error if the model's own formula engine now builds other columns from its table."""
    try:
        with np.errstate(all="ignore"):
            rebuilt = _rebuild_columns(model, frame, used, options)
    except Exception as error:  # a new level, say; each engine has errors of its own for that
        reason = str(error).strip().partition("\n")[0]
        raise cannot_carry_error(
            "the columns", f"statsmodels now says: {reason}. {TABLE_WAS_EDITED}"
        ) from error

    names = np.array(_column_names(model))
    is_edited = columns_differ(rebuilt[names].to_numpy(float), model.exog)
    if is_edited.any():
        edited_names = quote_items(names[is_edited].tolist(), _MAX_NAMES_IN_ERROR)
        raise cannot_carry_error(edited_names, TABLE_WAS_EDITED)


def _rebuild_columns(
    model: LikelihoodModel, frame: pd.DataFrame, used: Bools, options: Options
) -> pd.DataFrame:
    """Return the columns that the model's formula engine builds from the table as it is now.

    `used` is True for each row of the table that the model was fitted to. Only those are returned.
    """
    specification = design_specification(model)
    if hasattr(specification, "get_model_matrix"):  # the engine is formulaic
        dropped = set(np.flatnonzero(~used).tolist())
        table = frame.reset_index(drop=True)
        return specification.get_model_matrix(table, context=options.eval_env, drop_rows=dropped)

    import patsy

    class KeepUsedRows(patsy.NAAction):
        """Make patsy keep the rows that the model used, whichever values are missing now."""

        def handle_NA(self, values: list[Floats], is_NAs: object, origins: object) -> list[Floats]:
            return [factor_values[used] for factor_values in values]

    [columns] = patsy.build_design_matrices(
        [specification], frame, NA_action=KeepUsedRows(), return_type="dataframe"
    )
    return columns


def _check_same_span(model: LikelihoodModel, sample: Sample, model_rows: Ints) -> None:
    """Raise an error unless our columns and the model's are linear combinations of each other."""
    rows = _rows_of(sample)
    design = sample.design
    max_rows = _SPAN_ROWS + _SPAN_ROWS_PER_COLUMN * design.width
    compared_rows = np.arange(0, len(rows), len(rows) // max_rows + 1)

    subterms = design.subterms(sample.term_columns.full_model)
    products = [subterm.product for subterm in subterms]
    ours = rows.subset(compared_rows).matrix(design, products).T
    theirs = model.exog[model_rows[compared_rows]]

    is_unmatched = np.append(_is_outside_span(theirs, ours), _is_outside_span(ours, theirs))
    if is_unmatched.any():
        our_names = [name for subterm in subterms for name in subterm.names]
        names = np.array([*_column_names(model), *our_names])
        unmatched_names = dict.fromkeys(names[is_unmatched].tolist())  # each name once
        raise cannot_carry_error(
            quote_items(unmatched_names, _MAX_NAMES_IN_ERROR), _EDITED_OR_READ_OTHERWISE
        )


def _is_outside_span(columns: Floats, basis: Floats) -> Bools:
    """Return, for each of `columns`, whether it is no linear combination of those of `basis`."""
    # With columns of unit length, the rank that lstsq finds does not depend on their units.
    norms = np.linalg.norm(basis, axis=0)
    basis = basis / np.where(norms > 0, norms, 1.0)

    residuals = columns
    if basis.size:
        coefficients = np.linalg.lstsq(basis, columns, rcond=None)[0]
        residuals = columns - basis @ coefficients
    return np.linalg.norm(residuals, axis=0) > _SPAN_TOLERANCE * np.linalg.norm(columns, axis=0)
