"""Reading a fitted model that is given in place of a formula, as in `step(fit)`.

The model is turned into the formula, the table and the options that would fit it again. It may be a
statsmodels fit, a `StepResults`, or a statsmodels fit that came from `StepResults.to_statsmodels`.
"""

from collections import ChainMap
from dataclasses import replace
from typing import Any

import pandas as pd

from stepformula.calls import from_statsmodels
from stepformula.calls.carried_settings import CarriedSettings
from stepformula.calls.check_fitted_values import check_same_values
from stepformula.calls.fitted_transforms import (
    TransformsByKey,
    fit_transforms_on_all_rows,
    transforms_of_fit,
)
from stepformula.calls.from_step_results import read_step_results
from stepformula.calls.scope_option import FormulaParts
from stepformula.core.arrays import Bools
from stepformula.data.memory import to_pandas
from stepformula.errors import InputError
from stepformula.models.model import Model
from stepformula.options import InheritedSettings, Options
from stepformula.results.step_results import StepResults, outcome_of

# The options that always come from the fitted model, and so may not be given with one.
_OPTIONS_SET_BY_FIT = ("family", "weights", "freq_weights", "subset")
# The options by which a user chooses the criterion.
_CRITERION_OPTIONS = {"criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}


def read_fitted_model(
    fit: Any, data: Any, options: Options
) -> tuple[FormulaParts, pd.DataFrame, Options]:
    """Return the formula, the table and the options for a search that starts from a fitted model.

    Parameters
    ----------
    fit
        The user's first argument. It is an error if this is no fitted model.
    data
        A table with further columns for the same rows, or None.
    options
        The user's options.

    Returns
    -------
    formula_parts
        The fitted model's formula.
    frame
        The fitted model's table, with the further columns of `data`.
    options
        The user's options, with the fit's family, rows, weights, covariance and transforms.
    """
    _check_is_model(fit, data)
    for name in _OPTIONS_SET_BY_FIT:
        if name in options.given:
            raise InputError(
                f"{name} is taken from the fitted model. Leave it out, or pass a formula and data."
            )

    result = fit if isinstance(fit, StepResults) else from_statsmodels.find_step_results(fit)
    if result is None:  # the user fitted it with statsmodels
        carried = from_statsmodels.read_statsmodels_fit(fit, options)
        options = _merge_options(options, carried)
        formula = carried.formula_parts.formula()
        transforms = fit_transforms_on_all_rows(formula, carried.frame, options)
        options = _with_transforms(options, transforms)
        check_same_values(fit, formula, carried.frame, options)
    else:
        carried = read_step_results(result)
        if fit is not result:  # it came from result.to_statsmodels()
            carried = from_statsmodels.update_from_refit(carried, fit, result, options)
        options = _merge_options(options, carried)
        options = _with_transforms(options, transforms_of_fit(outcome_of(result).fit))

    frame = carried.frame
    if data is not None:
        frame = _add_columns(frame, data, used=options.subset)
    return carried.formula_parts, frame, options


def _check_is_model(fit: Any, data: Any) -> None:
    """Raise an error if the first argument is neither a `StepResults` nor from statsmodels."""
    if isinstance(fit, StepResults) or from_statsmodels.is_statsmodels(fit):
        return
    if isinstance(data, str):
        to_pandas.as_frame(data)  # raises the error for arguments in the wrong order
    raise InputError(
        "formula: expected a string such as 'y ~ x1 + x2' or a fitted model, not a "
        f"{type(fit).__name__}. The formula comes first, then the data."
    )


def _merge_options(options: Options, carried: CarriedSettings) -> Options:
    """Return the user's options, with the fitted model's value for each that the user left out."""
    given = options.given
    from_fit = {name: value for name, value in carried.options.items() if name not in given}
    if "cov_type" in given:  # the fit's cov_kwds belong to the cov_type that is being replaced
        from_fit.pop("cov_kwds", None)

    family = from_fit["family"]
    if isinstance(family, Model) and family.defaults_to_tests and not _CRITERION_OPTIONS & given:
        from_fit["criterion"] = "p"  # as for a quasi family that is given by name
    return replace(options, eval_env=ChainMap(carried.namespace, options.eval_env), **from_fit)


def _with_transforms(options: Options, transforms: TransformsByKey) -> Options:
    """Return options that make a search use these fitted transforms, and not fit them again."""
    inherited = InheritedSettings(use_t=options.inherited.use_t, fitted_transforms=transforms)
    return replace(options, inherited=inherited)


def _add_columns(frame: pd.DataFrame, data: Any, used: Bools | None) -> pd.DataFrame:
    """Return a fitted model's table with the further columns of the user's `data`.

    Rows are matched by their index, and the columns of `data` come first, in their own order.
    A column that is in both tables must agree in the rows that the fit used. `used` marks those
    rows, or is None if the fit used them all.
    """
    has_scope_keys = isinstance(data, dict) and data.keys() & {"lower", "upper"}
    if isinstance(data, str) or has_scope_keys:  # R's step() takes the scope second
        raise InputError("data: the second argument is a table. Give the scope as scope=.")
    used_rows = slice(None) if used is None else used

    joined = to_pandas.as_frame(data)
    if not joined.index.equals(frame.index):
        if not joined.index.is_unique or not frame.index[used_rows].isin(joined.index).all():
            raise InputError(
                "data: beside a fitted model it only adds columns, so its index must have each "
                "of the fit's rows once. To search on other rows, pass a formula."
            )
        joined = joined.reindex(frame.index)

    joined = joined.copy(deep=False)  # so that the user's table gains no columns
    for name in frame.columns:
        if name in joined and not _equal(joined[name].iloc[used_rows], frame[name].iloc[used_rows]):
            raise InputError(
                f"data: its column {name!r} differs from the one that the model was fitted to. To "
                "search on other rows, pass a formula."
            )
        joined[name] = frame[name]
    return joined


def _equal(first: pd.Series, second: pd.Series) -> bool:
    """Return whether two columns have the same values, even if their dtypes differ."""
    return first.equals(second) or first.astype(object).equals(second.astype(object))
