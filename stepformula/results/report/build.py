"""Building a `Report` from a selected model, or from an average of models.

Both list each term's effects, estimate them and test the terms. They then add any unadjusted
effects, make the table and write the notes.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.display.progress import Progress
from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import check_alpha, check_flag
from stepformula.results.outcome import SearchOutcome
from stepformula.results.report import notes
from stepformula.results.report.effects import TermEffects, list_effects
from stepformula.results.report.estimates import Estimates, average_effects, estimate_effects
from stepformula.results.report.names import Names, check_labels
from stepformula.results.report.results import Report
from stepformula.results.report.table import TermResult, build_table
from stepformula.results.report.term_tests import TermTester
from stepformula.results.report.variances import list_variances
from stepformula.results.selection_method import SelectionMethod
from stepformula.search.problem import Problem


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


def report_outcome(outcome: SearchOutcome, univariable: Any, labels: Any, alpha: Any) -> Report:
    """Return the report of a selected model. The last three arguments are the user's."""
    problem = outcome.problem
    fit = outcome.fit
    method = outcome.selection_method
    options = ReportOptions.check(problem, method, univariable, labels, alpha)

    if fit.has_profile_intervals and not problem.has_rows:
        raise UnavailableError(
            f"report(): the profile intervals of {fit.title} need the rows, but the fit was made "
            f"from {problem.sample.source}. Make the report while the rows are there."
        )

    tester = TermTester(problem, fit.terms)
    p_values = tester.test_terms(fit)
    adjusted = {
        term: _estimate_term(fit, effects, p_values[term], options.alpha)
        for term, effects in list_effects(problem.sample.design, fit.terms).items()
    }
    table = _tabulate(problem, tester, adjusted, options, fit.effect_ratio)

    is_refit = outcome.earlier_selection is not None
    paragraphs = [
        *notes.describe_model(fit, options.names, options.alpha, use_t=fit.use_t),
        *notes.describe_selection(method, options.names, is_refit),
        *notes.describe_rows(problem, options.names),
        *notes.describe_table(problem, table, tester.test_name, is_refit),
        *fit.warning_notes(),
        *notes.describe_selection_bias(method, is_refit),
    ]
    variances = [line._asdict() for line in list_variances(fit, options.names)]
    return Report(table, fit.effect_ratio, options.alpha, paragraphs, variances)


def _estimate_term(fit: ModelFit, effects: TermEffects, p_value: float, alpha: float) -> TermResult:
    """Return a term's effects in one fit, with any profile intervals at level 1 - alpha."""
    profiles = None
    if fit.has_profile_intervals and not effects.is_curve:
        profiles = fit.profile_contrasts(effects.contrasts(fit.column_products), alpha)
    return TermResult(effects, estimate_effects(fit, effects), p_value, profiles)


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
    adjusted = {
        effects.term: TermResult(effects, estimates, _test_averaged_term(effects, estimates))
        for effects, estimates in zip(all_effects, averages)
    }
    tester = TermTester(problem, terms)
    table = _tabulate(problem, tester, adjusted, options, first_fit.effect_ratio)
    table["importance"] = table["term_index"].map(importance).fillna(0.0)

    paragraphs = [
        *notes.describe_model(first_fit, options.names, options.alpha, use_t=False),
        *notes.describe_selection(method, options.names, is_refit=False),
        *notes.describe_rows(problem, options.names),
        *notes.describe_table(problem, table, tester.test_name, is_refit=False),
        *warnings,
        notes.AVERAGE_NOTE,
    ]
    return Report(table, first_fit.effect_ratio, options.alpha, paragraphs)


def _test_averaged_term(effects: TermEffects, estimates: Estimates) -> float:
    """Return the p-value of a term's one coefficient, or NaN: an average has no test of several."""
    p_values = estimates.p_values()
    if effects.reference is not None:
        p_values = np.delete(p_values, effects.reference, axis=1)
    return p_values.item() if p_values.size == 1 else np.nan


def _tabulate(
    problem: Problem,
    tester: TermTester,
    adjusted: dict[int, TermResult],
    options: ReportOptions,
    ratio_name: str | None,
) -> pd.DataFrame:
    """Return the report's table, with the unadjusted effects if they were asked for."""
    unadjusted = None
    if options.univariable:
        unadjusted = _fit_each_alone(problem, tester, adjusted, options.alpha)
    return build_table(
        problem, adjusted, unadjusted, options.names, options.alpha, is_ratio=bool(ratio_name)
    )


def _fit_each_alone(
    problem: Problem, tester: TermTester, adjusted: dict[int, TermResult], alpha: float
) -> dict[int, TermResult]:
    """Return each candidate's unadjusted effects. A selected term keeps its list of effects."""
    if not tester.can_refit:
        raise UnavailableError(
            "univariable=True fits a model for each candidate, which needs the rows, but the fit "
            f"was made from {problem.sample.source}. Make the report while the rows are there."
        )
    results = {}
    candidates = problem.scope.full_model
    for term in Progress(None, "Unadjusted effects", "terms", len(candidates)).track(candidates):
        fit, p_value = tester.fit_alone(term)
        if term in adjusted:
            effects = adjusted[term].effects
        else:
            effects = list_effects(problem.sample.design, fit.terms)[term]
        results[term] = _estimate_term(fit, effects, p_value, alpha)
    return results
