"""The table of numbers that a `Report` holds, with a row for each effect in each equation."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.models.fits.model_fit import ProfileInference
from stepformula.results.report.counts import count_effects
from stepformula.results.report.effects import TermEffects
from stepformula.results.report.estimates import Estimates
from stepformula.results.report.layout import Status
from stepformula.results.report.names import Names, level_text
from stepformula.search.problem import Problem

# The type of each column that says which effect a row is.
_DESCRIPTION_TYPES = {
    "class": "str",
    "term_index": "int64",
    "term": "str",
    "level": "str",
    "reference": "bool",
    "nobs": "float64",
    "trials": "float64",
    "events": "float64",
}
_SPLINE_CALL = re.compile(r"\b(bs|ns|cr|cc|te|rcs)\(")
_POLYNOMIAL_CALL = re.compile(r"\bpoly\(")


class TermResult(NamedTuple):
    """A term's effects in one model, with their estimates and the p-value of the whole term.

    The effects' own intervals and p-values are those of `profiles`, or if that is None, Wald's.
    """

    effects: TermEffects
    estimates: Estimates
    p_value: float
    profiles: ProfileInference | None = None


class _Statistics(NamedTuple):
    """One effect in one model, on the scale of the link. The fields are columns of the table."""

    estimate: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    p_value: float = np.nan
    term_p_value: float = np.nan
    status: str = Status.NOT_SELECTED.value


def build_table(
    problem: Problem,
    adjusted: dict[int, TermResult],
    unadjusted: dict[int, TermResult] | None,
    names: Names,
    alpha: float,
    *,
    is_ratio: bool,
) -> pd.DataFrame:
    """Return the table of the terms of the model, or of all candidates if `unadjusted` is given.

    Both dicts are by term. If `is_ratio`, the estimates and their limits are exponentiated.
    """
    listed = adjusted if unadjusted is None else unadjusted
    all_effects = [listed[term].effects for term in sorted(listed)]
    table = _describe_effects(problem, all_effects, names)

    models = {"": adjusted} if unadjusted is None else {"": adjusted, "univariable_": unadjusted}
    n_equations = len(problem.model.equation_names(problem.sample.design))
    for prefix, results in models.items():
        rows = []
        for equation in range(n_equations):
            for effects in all_effects:
                if effects.term in results:
                    rows += _list_statistics(results[effects.term], equation, alpha)
                else:
                    rows += [_Statistics()] * len(effects)
        table = table.join(_statistics_frame(rows, is_ratio).add_prefix(prefix))
    return table


def _describe_effects(
    problem: Problem, all_effects: list[TermEffects], names: Names
) -> pd.DataFrame:
    """Return the columns that say which effect each row is, and how many observations it has."""
    term_names = names.of_terms([effects.term for effects in all_effects])
    all_counts = count_effects(problem, all_effects)
    has_classes = problem.model.response_type == "nominal"
    classes: list[Any] = (problem.sample.design.response_levels or [])[1:] if has_classes else [""]

    rows = []
    for equation, response_class in enumerate(classes):
        for name, effects, counts in zip(term_names, all_effects, all_counts):
            for position, level in enumerate(effects.level_names()):
                rows.append(
                    {
                        "class": level_text(response_class),
                        "term_index": effects.term,
                        "term": name,
                        "level": level,
                        "reference": position == effects.reference,
                        "nobs": counts.nobs[position],
                        "trials": counts.trials[position],
                        "events": counts.events[equation, position],
                    }
                )
    table = pd.DataFrame(rows, columns=list(_DESCRIPTION_TYPES)).astype(_DESCRIPTION_TYPES)
    if not has_classes:
        del table["class"]
    if table["trials"].isna().all():
        del table["trials"]
    return table


def _list_statistics(result: TermResult, equation: int, alpha: float) -> list[_Statistics]:
    """Return the statistics of each of a term's effects in one equation."""
    effects, estimates, term_p_value, profiles = result
    if effects.is_curve:
        return [_Statistics(term_p_value=term_p_value, status=_name_curve(effects).value)]

    if profiles is None:
        lower, upper = (limits[equation] for limits in estimates.intervals(alpha))
        p_values = estimates.p_values()[equation]
    else:
        lower, upper, p_values = profiles
    by_effect = zip(estimates.values[equation], lower, upper, p_values)
    rows = []
    for value, ci_lower, ci_upper, p_value in by_effect:
        status = Status.NOT_ESTIMABLE if np.isnan(value) else Status.ESTIMATED
        rows.append(_Statistics(value, ci_lower, ci_upper, p_value, term_p_value, status.value))
    if effects.reference is not None:
        rows[effects.reference] = _Statistics(
            estimate=0.0, term_p_value=term_p_value, status=Status.REFERENCE.value
        )
    return rows


def _name_curve(effects: TermEffects) -> Status:
    """Return what to show in place of the estimate of a term that has several columns."""
    formula = effects.design.formula
    code = " ".join(formula.variables[variable].code for variable in formula.terms[effects.term])
    if _SPLINE_CALL.search(code):
        return Status.SPLINE
    return Status.POLYNOMIAL if _POLYNOMIAL_CALL.search(code) else Status.SEVERAL_COLUMNS


def _statistics_frame(rows: list[_Statistics], is_ratio: bool) -> pd.DataFrame:
    """Return the statistics as a table, on the scale that is reported."""
    types = dict.fromkeys(_Statistics._fields, "float64") | {"status": "str"}
    table = pd.DataFrame(rows, columns=list(types)).astype(types)
    if is_ratio:
        on_link_scale = ["estimate", "ci_lower", "ci_upper"]
        with np.errstate(over="ignore"):
            table[on_link_scale] = np.exp(table[on_link_scale].to_numpy())
    return table
