"""Building a `Report` from a selected model, or from an average of models.

Both list each term's effects, estimate them and test the terms. `_tabulate` then adds the counts
and any unadjusted effects.
"""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import check_alpha, check_flag
from stepformula.results.outcome import SearchOutcome
from stepformula.results.report import notes
from stepformula.results.report.counts import Counts, count_effects
from stepformula.results.report.effects import TermEffects, list_effects
from stepformula.results.report.estimates import Estimates, average_effects, estimate_effects
from stepformula.results.report.layout import Status
from stepformula.results.report.names import Names, check_labels, level_text
from stepformula.results.report.results import Report
from stepformula.results.report.term_tests import TermTester
from stepformula.results.selection_method import SelectionMethod
from stepformula.search.problem import Problem

_STATISTICS = ("estimate", "ci_lower", "ci_upper", "p_value", "term_p_value")
_TEXT_COLUMNS = ("term", "level", "status", "univariable_status")
_SPLINE_CALL = re.compile(r"\b(bs|ns|cr|cc|te|rcs)\(")
_POLYNOMIAL_CALL = re.compile(r"\bpoly\(")


class ReportOptions(NamedTuple):
    """The user's arguments to `report`, and the names that they give the formula's terms."""

    univariable: bool
    names: Names
    alpha: float

    @classmethod
    def check(
        cls, problem: Problem, method: SelectionMethod, univariable: Any, labels: Any, alpha: Any
    ) -> "ReportOptions":
        """Return the checked arguments. `labels` may name anything that the search had."""
        check_flag("univariable", univariable)
        names = Names(problem.sample.design.formula, check_labels(labels, method.names))
        return cls(univariable, names, check_alpha(alpha))


class _TermResult(NamedTuple):
    """A term's effects in one model, with their estimates and the p-value of the whole term."""

    effects: TermEffects
    estimates: Estimates
    p_value: float


def report_outcome(outcome: SearchOutcome, univariable: Any, labels: Any, alpha: Any) -> Report:
    """Return the report of a selected model. The last three arguments are the user's."""
    problem = outcome.problem
    fit = outcome.fit
    method = outcome.selection_method
    options = ReportOptions.check(problem, method, univariable, labels, alpha)

    tester = TermTester(problem)
    p_values = tester.test_terms(fit)
    adjusted = {
        term: _TermResult(effects, estimate_effects(fit, effects), p_values[term])
        for term, effects in list_effects(problem.sample.design, fit.terms).items()
    }
    lines = _tabulate(problem, tester, adjusted, options)

    is_refit = outcome.earlier_selection is not None
    sentences = [
        *notes.describe_model(fit, options.names, options.alpha, use_t=fit.use_t),
        *notes.describe_selection(method, options.names, is_refit),
        *notes.describe_rows(problem, options.names),
        *notes.describe_lines(problem, fit.terms, lines, tester.test_name, is_refit),
        *fit.warning_notes(),
        *notes.describe_optimism(method),
    ]
    return Report(lines, problem.model.effect_ratio, options.alpha, sentences)


def report_average(
    problem: Problem,
    method: SelectionMethod,
    importance: dict[int, float],
    weighted_fits: Iterable[tuple[float, ModelFit]],
    warnings: list[str],
    options: ReportOptions,
) -> Report:
    """Return the report of an average of models.

    `importance` has the total weight of each term that is in some model, and `warnings` are
    added to the notes. The fits are read once, and are not kept.
    """
    terms = list(importance)
    all_effects = list(list_effects(problem.sample.design, terms).values())
    fits = iter(weighted_fits)
    first_weight, first_fit = next(fits)  # which serves to describe the kind of model
    averages = average_effects(chain([(first_weight, first_fit)], fits), all_effects)

    adjusted = {}
    for effects, estimates in zip(all_effects, averages):
        # An average has no test of several coefficients. One coefficient's is that of its term.
        n_coefficients = estimates.values.size - (effects.reference is not None)
        p_value = np.fmin.reduce(estimates.p_values(), axis=None) if n_coefficients == 1 else np.nan
        adjusted[effects.term] = _TermResult(effects, estimates, p_value)
    tester = TermTester(problem)
    lines = _tabulate(problem, tester, adjusted, options)
    lines["importance"] = lines["term_index"].map(importance).fillna(0.0)

    sentences = [
        *notes.describe_model(first_fit, options.names, options.alpha, use_t=False),
        *notes.describe_selection(method, options.names, is_refit=False),
        *notes.describe_rows(problem, options.names),
        *notes.describe_lines(problem, terms, lines, tester.test_name, is_refit=False),
        *warnings,
        notes.AVERAGE_NOTE,
    ]
    return Report(lines, problem.model.effect_ratio, options.alpha, sentences)


def _tabulate(
    problem: Problem, tester: TermTester, adjusted: dict[int, _TermResult], options: ReportOptions
) -> pd.DataFrame:
    """Return the table that a `Report` holds, with a row for each effect in each equation."""
    unadjusted = _fit_each_alone(problem, tester, adjusted) if options.univariable else {}
    results = unadjusted or adjusted
    terms = sorted(results)
    all_effects = [results[term].effects for term in terms]
    all_counts = count_effects(problem, all_effects)

    n_equations = len(problem.model.equation_names(problem.sample.design))
    is_ratio = problem.model.effect_ratio is not None
    columns: dict[str, list[Any]] = {name: [] for name in _column_names(options.univariable)}
    for equation in range(n_equations):
        for name, effects, counts in zip(options.names.of_terms(terms), all_effects, all_counts):
            values = _describe_effects(name, effects, counts, equation)
            sides = {"": adjusted} | ({"univariable_": unadjusted} if unadjusted else {})
            for prefix, by_term in sides.items():
                statistics = _compute_statistics(
                    by_term.get(effects.term), equation, options.alpha, is_ratio
                )
                values |= {prefix + key: value for key, value in statistics.items()}
            for key, column in columns.items():
                column += np.broadcast_to(np.array(values[key], object), len(effects)).tolist()
    return _to_frame(problem, columns)


def _column_names(univariable: bool) -> list[str]:
    """Return the columns that `_tabulate` fills."""
    names = ["equation", "term_index", "term", "level", "reference", "nobs", "trials", "events"]
    for prefix in ["", "univariable_"] if univariable else [""]:
        names += [prefix + name for name in (*_STATISTICS, "status")]
    return names


def _fit_each_alone(
    problem: Problem, tester: TermTester, adjusted: dict[int, _TermResult]
) -> dict[int, _TermResult]:
    """Return each candidate's unadjusted effects, which are the same effects as the adjusted."""
    if not tester.can_refit:
        raise UnavailableError(
            f"univariable=True fits a model for each candidate, which needs the rows, but the fit "
            f"was made from {problem.sample.source}. Make the report while the rows are there."
        )
    results = {}
    for term in problem.scope.full_model:
        fit, p_value = tester.fit_alone(term)
        if term in adjusted:
            effects = adjusted[term].effects
        else:
            effects = list_effects(problem.sample.design, fit.terms)[term]
        results[term] = _TermResult(effects, estimate_effects(fit, effects), p_value)
    return results


def _describe_effects(
    name: str, effects: TermEffects, counts: Counts, equation: int
) -> dict[str, Any]:
    """Return the columns that say which effects these are, and how many rows they have."""
    return {
        "equation": equation,
        "term_index": effects.term,
        "term": name,
        "level": effects.level_names(),
        "reference": np.arange(len(effects)) == effects.reference,
        "nobs": counts.nobs,
        "trials": counts.trials,
        "events": counts.events[equation],
    }


def _compute_statistics(
    result: _TermResult | None, equation: int, alpha: float, is_ratio: bool
) -> dict[str, Any]:
    """Return the `_STATISTICS` and the status of a term's effects in one equation.

    `result` is None for a term that is not in the model.
    """
    if result is None:
        return {**dict.fromkeys(_STATISTICS, np.nan), "status": Status.NOT_SELECTED.value}

    effects, estimates, term_p_value = result
    lower, upper = estimates.intervals(alpha)
    numbers = np.array([estimates.values, lower, upper, estimates.p_values()])[:, equation]
    statuses = [
        Status.NOT_ESTIMABLE if np.isnan(value) else Status.ESTIMATED for value in numbers[0]
    ]
    if effects.is_curve:
        statuses = [_name_curve(effects)]
    if effects.reference is not None:
        numbers[:, effects.reference] = [0.0, np.nan, np.nan, np.nan]
        statuses[effects.reference] = Status.REFERENCE
    if is_ratio:
        with np.errstate(over="ignore"):
            numbers[:3] = np.exp(numbers[:3])
    statistics = dict(zip(_STATISTICS, [*numbers, term_p_value]))
    return {**statistics, "status": [status.value for status in statuses]}


def _name_curve(effects: TermEffects) -> Status:
    """Return what to show in place of the estimate of a term that has several columns."""
    formula = effects.design.formula
    code = " ".join(formula.variables[variable].code for variable in formula.terms[effects.term])
    if _SPLINE_CALL.search(code):
        return Status.SPLINE
    return Status.POLYNOMIAL if _POLYNOMIAL_CALL.search(code) else Status.SEVERAL_COLUMNS


def _to_frame(problem: Problem, columns: dict[str, list[Any]]) -> pd.DataFrame:
    """Return the columns as a table with fixed types, even if it is empty.

    The number of an equation becomes its class, if there are several. The trials are left out
    unless there are any.
    """
    types = dict.fromkeys(columns, "float64") | {"term_index": "int64", "reference": "bool"}
    types |= {name: "str" for name in _TEXT_COLUMNS if name in columns}
    table = pd.DataFrame(columns).astype(types)

    equations = table.pop("equation").astype(int)
    if problem.model.response_type == "nominal":
        classes = problem.sample.design.response_levels or []
        table.insert(0, "class", [level_text(classes[equation + 1]) for equation in equations])
    return table if table["trials"].notna().any() else table.drop(columns="trials")
