"""A fitted model as the formula, the data and the options that would fit it again."""

from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls import from_statsmodels
from stepformula.calls.carried_settings import Carried, by_name, quoted
from stepformula.calls.check_fitted_values import check_same
from stepformula.calls.fitted_transforms import learned_by, learned_from_all_rows
from stepformula.calls.scope_option import FormulaParts
from stepformula.data.memory import intake
from stepformula.errors import InputError
from stepformula.formula.parse.summands import bracket_condition
from stepformula.formula.parse.tokens import split_tokens
from stepformula.formula.r_compat.r_functions import BUILT_IN_FUNCTIONS
from stepformula.formula.variables import Variable
from stepformula.models.model import Model
from stepformula.options import Inherited, Options
from stepformula.results.step_results import StepResults, outcome_of


def read_fit(fit: Any, data: Any, options: Options) -> tuple[FormulaParts, pd.DataFrame, Options]:
    """`data`, if given, supplies the columns that the fit's own table lacks."""
    if not isinstance(fit, StepResults) and not from_statsmodels.is_statsmodels(fit):
        if isinstance(data, str):
            intake.as_frame(data)  # which tells of arguments in the wrong order
        raise InputError(
            "formula: expected a string such as 'y ~ x1 + x2' or a fitted model, not a "
            f"{type(fit).__name__}. The formula comes first, then the data."
        )
    result = fit if isinstance(fit, StepResults) else from_statsmodels.selection_behind(fit)
    for name in ("family", "weights", "freq_weights", "subset"):
        if name in options.given:
            raise InputError(
                f"{name} is taken from the fitted model. Leave it out, or pass a formula and data."
            )
    if result is None:
        carried = from_statsmodels.carried(fit, options)
    elif result is fit:
        carried = _own(result)
    else:
        carried = from_statsmodels.refitted(fit, result, _own(result), options)
    sides, frame, names, settings = carried
    if "cov_type" in options.given:
        settings.pop("cov_kwds", None)
    settings = {name: value for name, value in settings.items() if name not in options.given}
    rule_options = {"criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}
    family = settings["family"]
    if isinstance(family, Model) and family.defaults_to_tests and not rule_options & options.given:
        settings["criterion"] = "p"  # as for a quasi family that is given by name
    options = replace(options, eval_env=ChainMap(names, options.eval_env), **settings)
    if result is None:
        learned = learned_from_all_rows(sides.formula(), frame, options)
    else:
        learned = learned_by(outcome_of(result).fit)
    options = replace(options, inherited=replace(options.inherited, learned=learned))
    if result is None:
        check_same(fit, sides.formula(), frame, options)
    return sides, frame if data is None else _joined(frame, data, options.subset), options


def _own(result: StepResults) -> Carried:
    outcome = outcome_of(result)
    problem, model = outcome.problem, outcome.problem.model
    rows = problem.sample.require_table_rows("A search from a result")
    formula = problem.sample.design.formula
    variables, frame = formula.variables, rows.frame
    terms = [
        ("+", ":".join(bracket_condition(_written(variables[v])) for v in formula.terms[at]))
        for at in outcome.terms
    ]
    fixed = [f"offset({_written(variables[v])})" for v in formula.offsets]
    fixed += [variables[v].code for v in formula.strata]
    response = _written(variables[formula.response])
    used = np.zeros(len(frame), bool)
    used[rows.used(np.arange(len(frame)))] = True
    settings: dict[str, Any] = {"family": model, "subset": None if used.all() else used}
    for name, values in (("weights", rows.weights), ("freq_weights", rows.counts)):
        settings[name] = None if values is None else by_name(rows.used(values), frame, used)
    testing = model.testing
    settings["cov_type"] = testing.cov_type
    settings["inherited"] = Inherited(use_t=testing.use_t)
    if testing.cov_type == "cluster":
        flags = {"use_correction": testing.use_correction, "df_correction": testing.df_correction}
        settings["cov_kwds"] = {"groups": rows.extras["clusters"], **flags}
    sides = FormulaParts(response, tuple(terms), formula.intercept, tuple(fixed))
    # A function of the formula language keeps its meaning, should the caller now have its name:
    # it takes the place of any value that cannot be called.
    names = {
        token.text: None
        for token in split_tokens(sides.formula())
        if token.text in BUILT_IN_FUNCTIONS
    }
    names |= {name: value for variable in variables for name, value in variable.names.items()}
    return Carried(sides, frame, names, settings)


def _written(variable: Variable) -> str:
    return quoted(variable.label) if variable.source is None else variable.label


def _joined(frame: pd.DataFrame, data: Any, used: Any) -> pd.DataFrame:
    """The fit's table with the further columns of `data`, in the order that `data` has."""
    if isinstance(data, str) or (isinstance(data, dict) and data.keys() & {"lower", "upper"}):
        raise InputError("data: the second argument is a table. Give the scope as scope=.")
    more = intake.as_frame(data)
    if not more.index.equals(frame.index):
        needed = frame.index if used is None else frame.index[used]
        if not more.index.is_unique or not needed.isin(more.index).all():
            raise InputError(
                "data: beside a fitted model it only adds columns, so its index must have each "
                "of the fit's rows once. To search on other rows, pass a formula."
            )
        more = more.reindex(frame.index)
    more, chosen = more.copy(deep=False), slice(None) if used is None else used
    for name in frame.columns:
        if name in more and not _equal(more[name].iloc[chosen], frame[name].iloc[chosen]):
            raise InputError(
                f"data: its column {name!r} differs from the one that the model was fitted to. To "
                "search on other rows, pass a formula."
            )
        more[name] = frame[name]
    return more


def _equal(first: pd.Series, second: pd.Series) -> bool:
    return first.equals(second) or first.astype(object).equals(second.astype(object))
