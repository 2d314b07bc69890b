"""Reading a statsmodels fit, under either of its formula engines.

Its formula is read again by our own parser. `check_same` then makes sure that this gives the rows,
the response and the columns that statsmodels fitted.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.core.likelihoods.glm import has_fixed_dispersion
from stepformula.errors import InputError, listing
from stepformula.formula import frames
from stepformula.formula.tokens import closing, outermost, split
from stepformula.models.families import read_model
from stepformula.models.quasi import Quasi
from stepformula.opening import open_problem
from stepformula.options import Options
from stepformula.origins.carrying import Carried, by_name, column_of, quoted, spread
from stepformula.origins.scopes import Sides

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
_COMPARED = 3000  # rows, on which the columns are checked


def is_statsmodels(fit: Any) -> bool:
    """Whether this is a model or a result of statsmodels, found without importing it."""
    return any(kind.__module__.startswith("statsmodels.") for kind in type(fit).__mro__)


def selection_behind(fit: Any) -> Any:
    """Our own result, if this is its `to_statsmodels()`."""
    return getattr(_specification(getattr(fit, "model", None)), "result", None)


def _specification(model: Any) -> Any:
    data = getattr(model, "data", None)
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)


def _refusal(what: str, remedy: str = "Pass a formula and data instead.") -> InputError:
    return InputError(f"formula: {what} cannot be carried over from the fitted model. {remedy}")


def carried(fit: Any, options: Options) -> Carried:
    """The fit's formula, table and settings, or an error that names what cannot be had."""
    model = _checked_model(fit)
    frame = frames.as_frame(model.data.frame)
    used = _rows_used(model, frame)
    text = model.formula if isinstance(model.formula, str) else _described(model.formula)
    sides = Sides.of(_without_braces(text), "formula")
    sides = replace(sides, response=_response(model, sides.response, frame, used))
    settings = {"family": _family(model), "subset": None if used.all() else used}
    linear = type(model).__name__ in ("OLS", "WLS")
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
    if "cov_type" not in options.given:
        settings |= _covariance(fit, frame, used)
    return Carried(sides, frame, _names(model), settings)


def _checked_model(fit: Any) -> Any:
    if not hasattr(fit, "params") or not hasattr(fit, "model"):
        raise InputError(
            f"formula: this {type(fit).__name__} is not a fitted model. Call its fit()."
        )
    model, kind = fit.model, type(getattr(fit, "_results", fit)).__name__
    if type(model).__name__ not in _FAMILIES:
        raise _refusal(
            f"its kind, {type(model).__name__},", f"A search can start from {', '.join(_FAMILIES)}."
        )
    if "Regularized" in kind or kind.startswith("L1") or getattr(fit, "regularized", False):
        raise _refusal("the penalty of fit_regularized()", "Use fit().")
    if hasattr(fit, "constraints"):
        raise _refusal("the constraints of fit_constrained()", "Use fit(), and offset() for them.")
    if getattr(model, "formula", None) is None:
        raise InputError(
            "formula: the model was fitted from arrays, and has no formula. Fit it with "
            "statsmodels.formula.api, or pass a formula and data."
        )
    if model.exog is None or getattr(model.data, "frame", None) is None:
        raise _refusal("the rows, which remove_data() discarded,")
    return model


def _rows_used(model: Any, frame: pd.DataFrame) -> Bools:
    dropped = np.asarray(getattr(model.data, "missing_row_idx", []), dtype=np.intp)
    if len(frame) != len(model.exog) + len(dropped):
        raise _refusal("the rows", "Its table has another length than it had: fit it again.")
    return ~np.isin(np.arange(len(frame)), dropped)


def _described(formula: Any) -> str:
    """The text of a formula that was given as an object."""
    if hasattr(formula, "describe"):
        return formula.describe()
    if hasattr(formula, "lhs"):
        terms = [str(term) for term in formula.rhs]
        return f"{formula.lhs} ~ {' + '.join(terms if '1' in terms else ['0', *terms])}"
    raise _refusal(f"a formula of type {type(formula).__name__}")


def _without_braces(text: str) -> str:
    """formulaic's {x + z} is I(x + z). Braces within a call are Python's."""
    tokens, at, ends = split(text), 0, []
    while at < len(tokens):
        called = at > 0 and tokens[at].text in "([" and tokens[at - 1].kind == "name"
        if tokens[at].text == "{":
            ends.append((tokens[at].start, tokens[closing(tokens, at)].start))
        at = closing(tokens, at) + 1 if called or tokens[at].text == "{" else at + 1
    for start, end in reversed(ends):
        text = f"{text[:start]}I({text[start + 1 : end]}){text[end + 1 :]}"
    return text


def _response(model: Any, left: str, frame: pd.DataFrame, used: Bools) -> str:
    """Of two levels, statsmodels' binomial GLM takes the first for the event, and we the last."""
    names, tokens = model.endog_names, split(left)
    pair = any(tokens[at].text == "+" for at in outermost(tokens))
    if type(model).__name__ != "GLM" or isinstance(names, str) or pair:
        return left
    if len(names) != 2:
        raise _refusal(f"a binomial response of {len(names)} levels", "Name one event.")
    column = left.removeprefix("C(").removesuffix(")") if left.startswith("C(") else left
    if column.strip("`") in frame:
        event = frame[column.strip("`")].iloc[[np.flatnonzero(used)[model.endog.argmax()]]]
        return f"I({column} == {event.tolist()[0]!r})"
    if names[0].endswith("[False]"):
        return f"I(({left}) == False)"
    if names[0].endswith("[0]"):  # two columns of counts
        return left
    return f"I(as.character({left}) == {names[0].rpartition('[')[2][:-1]!r})"


def _family(model: Any) -> Any:
    kind = type(model).__name__
    if kind == "NegativeBinomial" and model.loglike_method != "nb2":
        raise _refusal(f"loglike_method={model.loglike_method!r}", "A search fits 'nb2'.")
    if kind != "GLM":
        return _FAMILIES[kind]
    scale, fixed = getattr(model, "scaletype", None), has_fixed_dispersion(model.family)
    pearson = isinstance(scale, str) and scale.lower() == "x2"
    if scale is not None and not pearson and not (fixed and scale == 1):
        raise _refusal(f"scale={scale!r}", "A search estimates the dispersion as 'X2' does.")
    if pearson and fixed:
        return Quasi(read_model("", Options(family=model.family)).family)  # type: ignore[attr-defined]
    return model.family


def _offset(name: str, values: Floats, frame: pd.DataFrame, used: Bools) -> tuple[Any, str]:
    """By its column, so that predict() finds it; or else as a new column of this name.

    statsmodels holds an exposure as its logarithm.
    """
    with np.errstate(over="ignore"):
        logged = column_of(np.exp(values), frame, used)
    if logged is not None:
        return frame, f"offset(log({quoted(logged)}))"
    if (plain := column_of(values, frame, used)) is not None:
        return frame, f"offset({quoted(plain)})"
    values, term = (np.exp(values), "log({})") if name == "exposure" else (values, "{}")
    while name in frame:
        name += "_"
    return frame.assign(**{name: spread(values, used)}), f"offset({term.format(name)})"


def _covariance(fit: Any, frame: pd.DataFrame, used: Bools) -> dict[str, Any]:
    kind, remedy = fit.cov_type.lower(), "Pass cov_type='nonrobust', 'HC1' or another of ours."
    if kind in ("hc0", "hc1", "hc2", "hc3"):
        return {"cov_type": kind.upper()}
    if kind == "nonrobust":
        return {}
    if kind != "cluster":
        raise _refusal(f"cov_type={fit.cov_type!r}", remedy)
    keywords = fit.cov_kwds
    if np.size(groups := np.asarray(keywords["groups"])) != used.sum():
        raise _refusal("cov_type='cluster' in two ways", remedy)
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
    for factor, info in getattr(_specification(model), "factor_infos", {}).items():
        scope = info.state["eval_env"].namespace if "eval_env" in info.state else {}
        for token in split(getattr(factor, "code", "")):
            value = scope.get(name := token.text.partition(".")[0])
            if value is not None and not getattr(value, "__module__", "").startswith("patsy"):
                found[name] = value
    return found


def check_same(fit: Any, formula: str, frame: pd.DataFrame, options: Options) -> None:
    """Refuse a fit whose formula now gives other rows, another response or other columns."""
    model, names = fit.model, ("family", "weights", "freq_weights", "subset", "eval_env")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the search itself will give them
        plain = Options(criterion="p", **{name: getattr(options, name) for name in names})
        problem = open_problem(formula, frame, replace(plain, missing="raise"))
    rows, design = problem.rows_for("A search from a fit"), problem.design
    places = rows.used(_rows_used(model, frame).cumsum() - 1)
    remedy = (
        "Either the table has changed since the fit, or the formula reads otherwise here, as "
        "where knots were learned from rows that were then dropped. Fit the model again on its "
        "complete rows, or pass a formula and data."
    )
    response = np.asarray(rows.get("response"))
    if not np.allclose(response, model.endog[places], 1e-6, 1e-6 * response.std()):
        raise _refusal(
            f"the response {design.formula.variables[design.formula.response].label!r}", remedy
        )
    some = np.arange(0, len(rows), len(rows) // (_COMPARED + 4 * design.width) + 1)
    subterms = design.subterms(problem.scope.full)
    ours = rows.subset(some).matrix(design, [each.piece for each in subterms]).T
    theirs = model.exog[places[some]]
    labels = [*model.exog_names[: theirs.shape[1]], *(n for each in subterms for n in each.names)]
    if (lost := np.append(_outside(theirs, ours), _outside(ours, theirs))).any():
        raise _refusal(listing(dict.fromkeys(np.array(labels)[lost].tolist()), 4), remedy)


def _outside(columns: Floats, span: Floats) -> Bools:
    """Which columns are no combinations of some others."""
    norms = np.linalg.norm(span, axis=0)
    span = span / np.where(norms > 0, norms, 1.0)
    left = columns - span @ np.linalg.lstsq(span, columns, rcond=None)[0] if span.size else columns
    return np.linalg.norm(left, axis=0) > 1e-5 * np.linalg.norm(columns, axis=0)
