"""Reading one of our own results, a `StepResults`, as the model that a new search starts from.

The result's selected terms are written out as a formula, and its rows, weights, kind of model and
covariance as options.
"""

from typing import Any

import numpy as np

from stepformula.calls.carried_settings import CarriedSettings
from stepformula.calls.column_names import as_name_or_array
from stepformula.calls.scope_option import FormulaParts
from stepformula.data.rows import Rows
from stepformula.errors import InputError
from stepformula.formula import writing
from stepformula.formula.formula import Formula
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.models.model import Model
from stepformula.options import InheritedSettings
from stepformula.results.step_results import StepResults, outcome_of


def read_step_results(result: StepResults) -> CarriedSettings:
    """Return the formula, table and options that would fit a result's selected model again."""
    outcome = outcome_of(result)
    if outcome.problem.is_pooled:
        raise InputError(
            "formula: a search cannot start from a pooled result. Pass a formula and the "
            "Imputations, with start=result.selected."
        )
    sample = outcome.problem.sample
    rows = sample.require_table_rows("A search from a result")
    formula = sample.design.formula

    formula_parts = _write_formula(formula, outcome.terms, sample.random_terms)
    return CarriedSettings(
        formula_parts=formula_parts,
        frame=rows.frame,
        namespace=writing.collect_namespace(formula, formula_parts.formula()),
        options=_collect_options(outcome.problem.model, rows),
    )


def _write_formula(
    formula: Formula, terms: list[int], random_terms: list[RandomTerm]
) -> FormulaParts:
    """Return, as text, the formula of the model that has these fixed and random terms."""
    return FormulaParts(
        response=writing.write_variable(formula.variables[formula.response]),
        terms=tuple(("+", writing.write_term(formula, term)) for term in terms),
        intercept=formula.intercept,
        common_terms=tuple(writing.write_common_terms(formula, random_terms)),
    )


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
