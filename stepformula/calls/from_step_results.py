"""Reading one of our own results, a `StepResults`, as the model that a new search starts from.

The result's selected terms are written out as a formula, and its rows, weights, kind of model and
covariance as options.
"""

from typing import Any

import numpy as np

from stepformula.calls.carried_settings import CarriedSettings
from stepformula.calls.column_names import as_name_or_array, quote_column_name
from stepformula.calls.scope_option import FormulaParts
from stepformula.data.rows import Rows
from stepformula.formula.formula import Formula
from stepformula.formula.parse.summands import bracket_condition
from stepformula.formula.parse.tokens import split_tokens
from stepformula.formula.r_compat.r_functions import BUILT_IN_FUNCTIONS
from stepformula.formula.variables import Variable
from stepformula.models.model import Model
from stepformula.options import InheritedSettings
from stepformula.results.step_results import StepResults, outcome_of


def read_step_results(result: StepResults) -> CarriedSettings:
    """Return the formula, table and options that would fit a result's selected model again."""
    outcome = outcome_of(result)
    sample = outcome.problem.sample
    rows = sample.require_table_rows("A search from a result")
    formula = sample.design.formula

    formula_parts = _write_formula(formula, outcome.terms)
    return CarriedSettings(
        formula_parts=formula_parts,
        frame=rows.frame,
        namespace=_collect_namespace(formula, formula_parts),
        options=_collect_options(outcome.problem.model, rows),
    )


def _write_formula(formula: Formula, terms: list[int]) -> FormulaParts:
    """Return, as text, the formula of the model that has these terms."""
    variables = formula.variables
    summands = []
    for term in terms:
        written = [_write_variable(variables[index]) for index in formula.terms[term]]
        summands.append(("+", ":".join(map(bracket_condition, written))))

    offsets = [f"offset({_write_variable(variables[index])})" for index in formula.offsets]
    strata = [variables[index].code for index in formula.strata]
    return FormulaParts(
        response=_write_variable(variables[formula.response]),
        terms=tuple(summands),
        intercept=formula.intercept,
        offsets_and_strata=(*offsets, *strata),
    )


def _write_variable(variable: Variable) -> str:
    """Return a variable as a formula must write it. A plain column's name may need backticks."""
    return variable.label if variable.is_expression else quote_column_name(variable.label)


def _collect_namespace(formula: Formula, formula_parts: FormulaParts) -> dict[str, Any]:
    """Return the names that make the written formula mean what it meant in the result's search."""
    # The new caller may have a function of their own named like a built-in one, such as `log`.
    # The name is bound to None to hide it, as the built-in is used if a value cannot be called.
    namespace: dict[str, Any] = {
        token.text: None
        for token in split_tokens(formula_parts.formula())
        if token.text in BUILT_IN_FUNCTIONS
    }
    for variable in formula.variables:
        namespace.update(variable.names)
    return namespace


def _collect_options(model: Model, rows: Rows) -> dict[str, Any]:
    """Return the options that give a search this kind of model, on these weighted rows."""
    frame = rows.frame
    used = np.zeros(len(frame), bool)
    used[rows.select_used(np.arange(len(frame)))] = True

    options: dict[str, Any] = {"family": model, "subset": None if used.all() else used}
    for name, values in (("weights", rows.weights), ("freq_weights", rows.counts)):
        options[name] = (
            None if values is None else as_name_or_array(rows.select_used(values), frame, used)
        )

    testing = model.testing
    options["cov_type"] = testing.cov_type
    options["inherited"] = InheritedSettings(use_t=testing.use_t)
    if testing.cov_type == "cluster":
        options["cov_kwds"] = {
            "groups": rows.extras["clusters"],
            "use_correction": testing.use_correction,
            "df_correction": testing.df_correction,
        }
    return options
