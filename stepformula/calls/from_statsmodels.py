"""Reading a statsmodels fit as the model that a search starts from, as in `step(fit)`.

This module checks that a search can reproduce the fit, and reads its family and weights.
`statsmodels_formula` reads its formula and offsets, and `statsmodels_covariance` its standard
errors. `check_fitted_values` later makes sure that all this gives the values that were fitted.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import CarriedSettings, cannot_carry_error
from stepformula.calls.check_shared_arrays import check_shared_arrays
from stepformula.calls.column_names import as_name_or_array
from stepformula.calls.statsmodels_covariance import read_inference_options
from stepformula.calls.statsmodels_formula import add_offsets, collect_namespace, read_formula_parts
from stepformula.calls.statsmodels_model import (
    design_specification,
    find_used_rows,
    is_glm,
    is_least_squares,
)
from stepformula.core.arrays import Bools, Floats
from stepformula.core.likelihoods.glm_family import has_fixed_dispersion
from stepformula.data.memory import to_pandas
from stepformula.errors import InputError
from stepformula.models.families import read_model
from stepformula.models.kinds.quasi import QuasiLikelihoodModel
from stepformula.options import Options
from stepformula.results.step_results import StepResults

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
    from statsmodels.genmod.families import Family

# The classes of statsmodels that a search can start from, each with its option `family`.
_FAMILY_OF_CLASS = {
    "OLS": None,
    "WLS": None,
    "GLM": None,  # it has a family of its own
    "Logit": "binomial",
    "Probit": "binomial(probit)",
    "Poisson": "poisson",
    "NegativeBinomial": "negbin",
    "MNLogit": "multinomial",
}

# The relative differences that rounding can leave between two computations of the same value.
_DISPERSION_TOLERANCE = 1e-6
_STANDARD_ERROR_TOLERANCE = 1e-9


def is_statsmodels(value: object) -> bool:
    """Return whether a value is a model or a result of statsmodels, without importing that."""
    return any(base.__module__.startswith("statsmodels.") for base in type(value).__mro__)


def find_step_results(fit: object) -> StepResults | None:
    """Return the `StepResults` whose `to_statsmodels()` made this fit's model, or None."""
    specification = design_specification(getattr(fit, "model", None))
    return getattr(specification, "result", None)


def read_statsmodels_fit(fit: LikelihoodModelResults, options: Options) -> CarriedSettings:
    """Return the formula, table and options that would fit a statsmodels model again.

    It is an error if the fit has a feature that a search lacks, such as a penalty. Of the user's
    `options`, only `cov_type` matters here: it replaces the fit's covariance.
    """
    _check_supported(fit)
    check_shared_arrays(fit)
    model = fit.model
    frame = to_pandas.as_frame(model.data.frame)
    used = find_used_rows(model, frame)

    formula_parts = read_formula_parts(model, frame, used)
    fit_options: dict[str, Any] = {
        "family": _read_family(fit),
        "subset": None if used.all() else used,
    }
    fit_options |= _read_weights(model, frame, used)
    formula_parts, frame = add_offsets(model, formula_parts, frame, used)
    fit_options |= read_inference_options(fit, frame, used, options)
    return CarriedSettings(
        formula_parts=formula_parts,
        frame=frame,
        namespace=collect_namespace(model),
        options=fit_options,
    )


def update_from_refit(
    carried: CarriedSettings, fit: LikelihoodModelResults, result: StepResults, options: Options
) -> CarriedSettings:
    """Return a result's settings, with the dispersion and covariance of a statsmodels fit of it.

    A user can fit a result's model again in another way, as with
    `result.to_statsmodels().model.fit(cov_type="HC3")`. A search from that fit must follow it.

    Parameters
    ----------
    carried
        The settings that were read from `result`. They are returned as they are if `fit` has the
        result's own standard errors and tests.
    fit
        `result.to_statsmodels()`, or another fit of its model.
    result
        The result that the model came from.
    options
        The user's options.
    """
    _check_unpenalised(fit)
    if getattr(fit, "groups", None) is not None:
        raise cannot_carry_error(
            "the groups of PHReg.fit()", "Pass the result, with cov_type='cluster'."
        )
    if _has_same_inference(fit, result.to_statsmodels()):
        return carried

    subset = carried.options["subset"]
    used = np.ones(len(carried.frame), bool) if subset is None else subset
    fit_options = carried.options | {"cov_type": None, "cov_kwds": None}
    fit_options |= read_inference_options(fit, carried.frame, used, options)
    if is_glm(fit.model):
        fit_options["family"] = _read_family(fit)
    return replace(carried, options=fit_options)


def _has_same_inference(fit: LikelihoodModelResults, other: LikelihoodModelResults) -> bool:
    """Return whether two fits have the same standard errors, and the same choice of t or z."""
    return (
        fit.cov_type == other.cov_type
        and np.allclose(fit.bse, other.bse, rtol=_STANDARD_ERROR_TOLERANCE, atol=0, equal_nan=True)
        and fit.use_t == other.use_t
    )


def _check_supported(fit: LikelihoodModelResults) -> None:
    """Raise an error unless this is a plain fit of a supported class, with its formula and rows."""
    if not hasattr(fit, "params") or not hasattr(fit, "model"):
        raise InputError(
            f"formula: this {type(fit).__name__} is not a fitted model. Call its fit()."
        )
    model = fit.model
    if type(model).__name__ not in _FAMILY_OF_CLASS:
        raise cannot_carry_error(
            f"its kind, {type(model).__name__},",
            f"A search can start from {', '.join(_FAMILY_OF_CLASS)}.",
        )
    _check_unpenalised(fit)
    if getattr(model, "formula", None) is None:
        raise InputError(
            "formula: the model was fitted from arrays, and has no formula. Fit it with "
            "statsmodels.formula.api, or pass a formula and data."
        )
    if model.exog is None or getattr(model.data, "frame", None) is None:
        raise cannot_carry_error("the rows, which remove_data() discarded,")


def _check_unpenalised(fit: LikelihoodModelResults) -> None:
    """Raise an error if a fit came from `fit_regularized` or `fit_constrained`."""
    class_name = type(fit).__name__  # such as RegularizedResults or L1BinaryResultsWrapper
    has_penalised_class = "Regularized" in class_name or class_name.startswith("L1")
    if has_penalised_class or getattr(fit, "regularized", False):
        raise cannot_carry_error("the penalty of fit_regularized()", "Use fit().")
    if hasattr(fit, "constraints"):
        raise cannot_carry_error(
            "the constraints of fit_constrained()", "Use fit(), and offset() for them."
        )


def _read_weights(
    model: LikelihoodModel, frame: pd.DataFrame, used: Bools
) -> dict[str, str | Floats]:
    """Return the options `weights` and `freq_weights`, each only if the model's are not all 1."""
    if is_least_squares(model):
        attribute_of_option = {"weights": "weights"}
    else:
        attribute_of_option = {"weights": "var_weights", "freq_weights": "freq_weights"}

    weight_options = {}
    for option, attribute in attribute_of_option.items():
        values = getattr(model, attribute, None)
        if values is not None and (np.asarray(values) != 1).any():
            values = np.broadcast_to(values, used.sum())
            weight_options[option] = as_name_or_array(values, frame, used)
    return weight_options


def _read_family(fit: LikelihoodModelResults) -> str | Family | QuasiLikelihoodModel | None:
    """Return the option `family` that gives a fit's kind of model, or None for a linear model.

    A binomial or Poisson GLM whose dispersion was estimated becomes a quasi-likelihood model.
    """
    model = fit.model
    class_name = type(model).__name__
    if class_name == "NegativeBinomial" and model.loglike_method != "nb2":
        raise cannot_carry_error(f"loglike_method={model.loglike_method!r}", "A search fits 'nb2'.")
    if not is_glm(model):
        return _FAMILY_OF_CLASS[class_name]

    scale = _find_scale_argument(fit)
    is_fixed_by_family = has_fixed_dispersion(model.family)  # at 1, as for binomial and Poisson
    if is_fixed_by_family and scale == 1:
        return model.family
    if scale != "X2":
        raise cannot_carry_error(
            f"scale={scale!r}", "A search estimates the dispersion as 'X2' does."
        )
    if is_fixed_by_family:
        glm = read_model("", Options(family=model.family))  # the family is enough: no formula
        return QuasiLikelihoodModel(glm.family)  # type: ignore[attr-defined]
    return model.family


def _find_scale_argument(fit: LikelihoodModelResults) -> str | float:
    """Return the `scale=` of `GLM.fit` that gives this fit's dispersion.

    That is "X2" for Pearson's estimate, "dev" for the estimate from the deviance, or a number.
    A model remembers the argument only of its latest fit. For an earlier fit, both estimates are
    computed again and compared with its dispersion.
    """
    model = copy.copy(fit.model)  # its scaletype is changed below
    if has_fixed_dispersion(model.family) and fit.scale == 1:
        return 1.0

    is_latest_fit = getattr(model, "scale", None) is fit.scale
    if is_latest_fit:
        if model.scaletype is None:
            return "X2"
        if isinstance(model.scaletype, str):
            return "dev" if model.scaletype.lower() == "dev" else "X2"

    means = model.predict(np.asarray(fit.params))
    for scale in ("X2", "dev"):
        model.scaletype = scale
        with np.errstate(all="ignore"):
            estimate = model.estimate_scale(means)
        if np.isclose(estimate, fit.scale, rtol=_DISPERSION_TOLERANCE, atol=0, equal_nan=True):
            return scale
    return float(fit.scale)
