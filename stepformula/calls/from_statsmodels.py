"""Reading a statsmodels fit, under either of its formula engines.

Its formula is read again by our own parser. `checking` then makes sure that this gives the rows,
the response and the columns that statsmodels fitted.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import (
    Carried,
    by_name,
    column_of,
    quoted,
    refusal,
    rows_used,
    specification_of,
    spread,
)
from stepformula.calls.check_fitted_values import check_shared_arrays
from stepformula.calls.scope_option import FormulaParts
from stepformula.core.arrays import Bools, Floats
from stepformula.core.likelihoods.glm_family import has_fixed_dispersion
from stepformula.data.memory import intake
from stepformula.errors import InputError
from stepformula.formula.parse.sides import is_sum
from stepformula.formula.parse.tokens import replace_braces, split_tokens
from stepformula.models.families import read_model
from stepformula.models.quasi import QuasiLikelihoodModel
from stepformula.options import Inherited, Options
from stepformula.results.step_results import StepResults

_FAMILIES = {
    "OLS": None,
    "WLS": None,
    "GLM": None,
    "Logit": "binomial",
    "Probit": "binomial(probit)",
    "Poisson": "poisson",
    "NegativeBinomial": "negbin",
    "MNLogit": "multinomial",
}
_SAME_SCALE = 1e-6  # the relative difference that rounding can leave between two dispersions
_LINEAR = ("OLS", "WLS")


def is_statsmodels(fit: Any) -> bool:
    """Whether this is a model or a result of statsmodels, found without importing it."""
    return any(kind.__module__.startswith("statsmodels.") for kind in type(fit).__mro__)


def selection_behind(fit: Any) -> Any:
    """Our own result, if this is its `to_statsmodels()`."""
    return getattr(specification_of(getattr(fit, "model", None)), "result", None)


def carried(fit: Any, options: Options) -> Carried:
    """The fit's formula, table and settings, or an error that names what cannot be had."""
    model = _checked_model(fit)
    check_shared_arrays(fit)
    frame = intake.as_frame(model.data.frame)
    used = rows_used(model, frame)
    text = model.formula if isinstance(model.formula, str) else _described(model.formula)
    sides = FormulaParts.parse(replace_braces(text), "formula")
    sides = replace(sides, response=_response(model, sides.response, frame, used))
    settings = {"family": _family(fit), "subset": None if used.all() else used}
    linear = type(model).__name__ in _LINEAR
    weights = (
        {"weights": "weights"}
        if linear
        else {"weights": "var_weights", "freq_weights": "freq_weights"}
    )
    for option, attribute in weights.items():
        values = getattr(model, attribute, None)
        if values is not None and (np.asarray(values) != 1).any():
            settings[option] = by_name(np.broadcast_to(values, used.sum()), frame, used)
    for name in () if linear else ("offset", "exposure"):
        if (values := getattr(model, name, None)) is not None and np.any(values):
            frame, term = _offset(name, np.broadcast_to(values, used.sum()), frame, used)
            if term in sides.fixed:  # a formula counts a repeated offset once
                sides, term = replace(sides, fixed=()), f"offset(2 * {term.removeprefix('offset(')}"
            sides = replace(sides, fixed=(*sides.fixed, term))
    settings |= _inference(fit, frame, used, options)
    return Carried(sides, frame, _names(model), settings)


def refitted(fit: Any, result: StepResults, own: Carried, options: Options) -> Carried:
    """What a result carries, with the scale and covariance of another fit of its twin's model."""
    _check_unpenalised(fit)
    if getattr(fit, "groups", None) is not None:
        raise refusal("the groups of PHReg.fit()", "Pass the result, with cov_type='cluster'.")
    twin = result.to_statsmodels()
    same_errors = fit.cov_type == twin.cov_type and np.allclose(fit.bse, twin.bse, 1e-9, 0, True)
    if same_errors and fit.use_t == twin.use_t:
        return own
    subset = own.options["subset"]
    used = np.ones(len(own.frame), bool) if subset is None else subset
    settings = own.options | {"cov_type": None, "cov_kwds": None}
    settings |= _inference(fit, own.frame, used, options)
    if type(fit.model).__name__ == "GLM":
        settings["family"] = _family(fit)
    return own._replace(options=settings)


def _checked_model(fit: Any) -> Any:
    if not hasattr(fit, "params") or not hasattr(fit, "model"):
        raise InputError(
            f"formula: this {type(fit).__name__} is not a fitted model. Call its fit()."
        )
    model = fit.model
    if type(model).__name__ not in _FAMILIES:
        raise refusal(
            f"its kind, {type(model).__name__},", f"A search can start from {', '.join(_FAMILIES)}."
        )
    _check_unpenalised(fit)
    if getattr(model, "formula", None) is None:
        raise InputError(
            "formula: the model was fitted from arrays, and has no formula. Fit it with "
            "statsmodels.formula.api, or pass a formula and data."
        )
    if model.exog is None or getattr(model.data, "frame", None) is None:
        raise refusal("the rows, which remove_data() discarded,")
    return model


def _check_unpenalised(fit: Any) -> None:
    kind = type(getattr(fit, "_results", fit)).__name__
    if "Regularized" in kind or kind.startswith("L1") or getattr(fit, "regularized", False):
        raise refusal("the penalty of fit_regularized()", "Use fit().")
    if hasattr(fit, "constraints"):
        raise refusal("the constraints of fit_constrained()", "Use fit(), and offset() for them.")


def _described(formula: Any) -> str:
    """The text of a formula that was given as an object."""
    if hasattr(formula, "describe"):
        return formula.describe()
    if hasattr(formula, "lhs"):
        terms = [str(term) for term in formula.rhs]
        return f"{formula.lhs} ~ {' + '.join(terms if '1' in terms else ['0', *terms])}"
    raise refusal(f"a formula of type {type(formula).__name__}")


def _response(model: Any, left: str, frame: pd.DataFrame, used: Bools) -> str:
    """Of two levels, statsmodels' binomial GLM takes the first for the event, and we the last."""
    names = model.endog_names
    if type(model).__name__ != "GLM" or isinstance(names, str) or is_sum(left):
        return left
    if len(names) != 2:
        raise refusal(f"a binomial response of {len(names)} levels", "Name one event.")
    column = left.removeprefix("C(").removesuffix(")") if left.startswith("C(") else left
    if column.strip("`") in frame:
        event = frame[column.strip("`")].iloc[[np.flatnonzero(used)[model.endog.argmax()]]]
        return f"I({column} == {event.tolist()[0]!r})"
    if names[0].endswith("[False]"):
        return f"I(({left}) == False)"
    if names[0].endswith("[0]"):  # two columns of counts
        return left
    return f"I(as.character({left}) == {names[0].rpartition('[')[2][:-1]!r})"


def _family(fit: Any) -> Any:
    model = fit.model
    kind = type(model).__name__
    if kind == "NegativeBinomial" and model.loglike_method != "nb2":
        raise refusal(f"loglike_method={model.loglike_method!r}", "A search fits 'nb2'.")
    if kind != "GLM":
        return _FAMILIES[kind]
    scale = _scale_option(fit)
    fixed = has_fixed_dispersion(model.family)
    if fixed and scale == 1:
        return model.family
    if scale != "X2":
        raise refusal(f"scale={scale!r}", "A search estimates the dispersion as 'X2' does.")
    if fixed:
        return QuasiLikelihoodModel(read_model("", Options(family=model.family)).family)  # type: ignore[attr-defined]
    return model.family


def _scale_option(fit: Any) -> str | float:
    """The `scale=` that gives a GLM fit's dispersion: "X2", "dev" or a number.

    The model remembers only its latest fit's option. An earlier one's is told from its dispersion.
    """
    model = copy.copy(fit.model)
    if has_fixed_dispersion(model.family) and fit.scale == 1:
        return 1.0
    if getattr(model, "scale", None) is fit.scale:  # this is the latest fit
        given = model.scaletype
        if given is None or isinstance(given, str):
            return "dev" if given and given.lower() == "dev" else "X2"
    means = model.predict(np.asarray(fit.params))
    for option in ("X2", "dev"):
        model.scaletype = option
        with np.errstate(all="ignore"):
            estimate = model.estimate_scale(means)
        if np.isclose(estimate, fit.scale, _SAME_SCALE, 0, equal_nan=True):
            return option
    return float(fit.scale)


def _offset(name: str, values: Floats, frame: pd.DataFrame, used: Bools) -> tuple[Any, str]:
    """By its column, so that predict() finds it; or else as a new column of this name.

    statsmodels holds an exposure as its logarithm.
    """
    with np.errstate(over="ignore"):
        logged = column_of(np.exp(values), frame, used)
    if logged is not None:
        return frame, f"offset(np.log({quoted(logged)}))"
    if (plain := column_of(values, frame, used)) is not None:
        return frame, f"offset({quoted(plain)})"
    values, term = (np.exp(values), "np.log({})") if name == "exposure" else (values, "{}")
    while name in frame:
        name += "_"
    return frame.assign(**{name: spread(values, used)}), f"offset({term.format(name)})"


def _inference(fit: Any, frame: pd.DataFrame, used: Bools, options: Options) -> dict[str, Any]:
    """The options for the fit's covariance, and for its choice between t and z tests.

    A caller's `cov_type` replaces the covariance, and with it a `use_t` that merely followed.
    """
    inherited = Inherited(use_t=bool(fit.use_t))
    if "cov_type" not in options.given:
        return _covariance(fit, frame, used) | {"inherited": inherited}
    default_use_t = type(fit.model).__name__ in _LINEAR and fit.cov_type == "nonrobust"
    return {"inherited": Inherited() if fit.use_t == default_use_t else inherited}


def _covariance(fit: Any, frame: pd.DataFrame, used: Bools) -> dict[str, Any]:
    kind, remedy = fit.cov_type.lower(), "Pass cov_type='nonrobust', 'HC1' or another of ours."
    if kind == "nonrobust":
        return {}
    if fit.cov_kwds.get("scaling_factor") not in (None, 1):
        raise refusal("the scaling_factor of cov_kwds", remedy)
    if kind in ("hc0", "hc1", "hc2", "hc3"):
        # Outside least squares, statsmodels computes HC0 whichever of the four it is asked for.
        return {"cov_type": kind.upper() if type(fit.model).__name__ in _LINEAR else "HC0"}
    if kind != "cluster":
        raise refusal(f"cov_type={fit.cov_type!r}", remedy)
    keywords = fit.cov_kwds
    if np.size(groups := np.asarray(keywords["groups"])) != used.sum():
        raise refusal("cov_type='cluster' in two ways", remedy)
    named = column_of(groups, frame, used) if groups.dtype.kind in "iuf" else None
    found = {
        "groups": named or spread(pd.factorize(groups.ravel())[0], used),
        "use_correction": bool(keywords.get("use_correction", True)),
        "df_correction": bool(keywords.get("adjust_df", True)),
    }
    return {"cov_type": "cluster", "cov_kwds": found}


def _names(model: Any) -> dict[str, Any]:
    """The user's functions and variables, which patsy keeps. formulaic does not."""
    found = {}
    for factor, info in getattr(specification_of(model), "factor_infos", {}).items():
        scope = info.state["eval_env"].namespace if "eval_env" in info.state else {}
        for token in split_tokens(getattr(factor, "code", "")):
            value = scope.get(name := token.text.partition(".")[0])
            if value is not None and not getattr(value, "__module__", "").startswith("patsy"):
                found[name] = value
    return found
