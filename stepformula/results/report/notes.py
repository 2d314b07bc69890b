"""The sentences below a report: what was fitted, how it was chosen, and how to read the table."""

import pandas as pd

from stepformula.errors import format_count
from stepformula.models.fits.model_fit import ModelFit
from stepformula.results.report.layout import Status, format_confidence
from stepformula.results.report.names import Names
from stepformula.results.report.variances import name_grouping
from stepformula.results.selection_method import SelectionMethod
from stepformula.search.problem import Problem

AVERAGE_NOTE = (
    "An effect counts as nil in the models that lack it. A term's importance is the total weight "
    "of the models that have it. The intervals and p-values allow for the differences between "
    "these models, but are approximate, and ignore any selection that came before."
)
_MAX_NAMES_LISTED = 100


def _join(items: list[str]) -> str:
    """Return a list as words, such as "a, b and c", with a count in place of a long list's end."""
    if len(items) > _MAX_NAMES_LISTED:
        items = [*items[:_MAX_NAMES_LISTED], f"{len(items) - _MAX_NAMES_LISTED:,} more"]
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def describe_model(fit: ModelFit, names: Names, alpha: float, use_t: bool) -> list[str]:
    """Return a note on the kind of model, its response, strata, groups, offsets and intervals.

    `use_t` says whether those come from the t distribution.
    """
    formula = fit.sample.design.formula
    model = fit.model
    response = names.of_variable(formula.response)
    sentences = [f"The effects are from {model.description} of {response}."]
    levels = fit.sample.design.response_levels or [None]
    if levels[-1] is not True:  # a condition needs no note on which level is the event
        written = formula.variables[formula.response].label
        sentences += [
            note.replace(f" {written} = ", f" {response} = ") for note in fit.response_notes()
        ]
    if formula.strata:
        strata = [names.of_stratum(variable) for variable in formula.strata]
        sentences.append(f"It is stratified by {_join(strata)}.")
    if fit.sample.random_terms:
        groupings = dict.fromkeys(name_grouping(term, names) for term in fit.sample.random_terms)
        sentences.append(f"It has random effects for {_join(list(groupings))}.")
    if formula.offsets:
        offsets = [names.of_variable(variable) for variable in formula.offsets]
        sentences.append(f"It has the offset {' + '.join(offsets)}.")

    errors = ""
    if model.testing.cov_type == "cluster":
        errors = f", with errors that are robust to {fit.sample.n_clusters:,} clusters"
    elif model.testing.cov_type is not None:
        errors = f", with robust errors ({model.testing.cov_type})"
    if fit.has_profile_intervals:
        likelihood = "penalised likelihood" if model.is_penalised else "likelihood"
        source = f"the profile of the {likelihood}. P-values are from {likelihood}-ratio tests"
    elif use_t and model.has_random_terms:
        source = "the t distribution with Satterthwaite's degrees of freedom"
    else:
        source = f"the {'t' if use_t else 'normal'} distribution{errors}"
    sentences.append(f"CI is the {format_confidence(alpha)} confidence interval, from {source}.")
    return [" ".join(sentences)]


def describe_selection(method: SelectionMethod, names: Names, is_refit: bool) -> list[str]:
    """Return a note on the candidates, the forced and excluded terms, and the rule."""

    def listed(terms: list[str]) -> str:
        return _join(names.of_texts(terms))

    sentences = []
    if len(method.candidates) == 1:
        sentences.append(f"The only candidate was {listed(method.candidates)}.")
    elif method.candidates:
        n_candidates = len(method.candidates)
        sentences.append(f"The {n_candidates:,} candidates were {listed(method.candidates)}.")
    if method.forced:
        sentences.append(f"Every model had {listed(method.forced)}.")
    if method.excluded:
        sentences.append(f"No model was allowed {listed(method.excluded)}.")
    sentences.append(method.rule if method.candidates else "No term was selected by the data.")
    if is_refit:
        observations = format_count(method.nobs, "observation")
        sentences.append(f"That search used {observations}, and its terms were then fitted anew.")
    return [" ".join(sentences)]


def describe_rows(problem: Problem, names: Names) -> list[str]:
    """Return a note on the rows that were used, and on those that were lost and why."""
    sample = problem.sample
    counts = sample.row_counts

    def listed(by_column: dict[str, int]) -> str:
        largest_first = sorted(by_column.items(), key=lambda item: -item[1])
        return _join([f"{names.of_column(name)} ({count:,})" for name, count in largest_first])

    n_used = counts.used
    used = f"all {n_used:,}" if n_used == counts.rows else f"{n_used:,} of the {counts.rows:,}"
    nobs = sample.reduction.nobs
    standing_for = "" if nobs == n_used else f", which stand for {nobs:,.0f} observations"
    sentences = [f"The fit used {used} rows{standing_for}."]
    if counts.dropped:
        causes = f" in {listed(counts.causes)}" if counts.causes else ""
        sentences.append(f"It lost {counts.dropped:,} to missing values{causes}.")
    if counts.unselected:
        sentences.append(f"It left out {counts.unselected:,} as outside the subset.")
    if counts.weightless:
        sentences.append(f"It left out {counts.weightless:,} for a weight of 0.")
    if problem.has_weights("weights"):
        sentences.append("The rows are weighted.")
    if counts.indicated:
        sentences.append(
            f"Missing values in {listed(counts.indicated)} were kept and marked, which can bias "
            "the effects."
        )
    if sample.design.fills:
        sentences.append("Rows that lack a numeric variable are compared with rows at its mean.")
    if problem.is_pooled:
        sentences.append(
            f"Missing values were imputed {len(problem.table_samples):,} times. The effects are "
            "pooled by Rubin's rules, and the counts are means over the imputations."
        )
    return [" ".join(sentences)]


def describe_table(
    problem: Problem, table: pd.DataFrame, test_name: str, is_refit: bool
) -> list[str]:
    """Return a note on how to read a report's table, whose terms are tested by `test_name`."""
    formula = problem.sample.design.formula
    statuses = set(table.filter(like="status").to_numpy().ravel())
    is_univariable = "univariable_status" in table
    is_average = "importance" in table
    is_slope = (table["level"] == "") & table.filter(like="estimate").notna().any(axis=1)

    sentences = []
    if (table["status"] == Status.NOT_SELECTED).all():
        sentences.append("No term is in the model.")
    if is_univariable:
        subject = "selected term" if is_refit else "term"
        sentences.append(
            f"An unadjusted effect is from a model of that {subject} alone, on the same rows."
        )
    if is_slope.any():
        sentences.append("The effect of a numeric variable is for a rise of one unit.")
    if ("class" in table or not is_slope.all()) and (is_univariable or not is_average):
        subject = "An unadjusted p-value" if is_average else "A p-value"
        sentences.append(
            f"{subject} on a line without an effect is for the whole term, by the {test_name} test."
        )
    if any(len(formula.terms[term]) > 1 for term in table["term_index"]):
        sentences += _describe_interactions(statuses, is_average)
    if Status.NOT_ESTIMABLE in statuses:
        sentence = "An effect is not estimable if no rows can show it apart from other effects"
        if not problem.model.is_penalised:
            sentence += ", or if it separates the response and so is infinite"
        sentences.append(f"{sentence}.")
    return [" ".join(sentences)] if sentences else []


def _describe_interactions(statuses: set[str], is_average: bool) -> list[str]:
    """Return the sentences on what the lines of an interaction, and of its parts, mean."""
    has_curve = not statuses.isdisjoint([Status.SPLINE, Status.POLYNOMIAL, Status.SEVERAL_COLUMNS])
    zero = (
        "where their columns (those of a spline or polynomial too) are 0" if has_curve else "at 0"
    )
    sentences = [
        "A term that is part of an interaction has its effect at the reference levels of the other "
        f"variables, or {zero}.",
        "The interaction's lines are the changes in that effect, or if the model lacks that term, "
        "its effects within each level.",
    ]
    if not is_average:
        sentences.append("Such a term is tested as a whole in the model without the interaction.")
    return sentences


def describe_mixed_effects(names: list[str]) -> list[str]:
    """Return a warning that the averages of these terms mix effects of different meanings."""
    if not names:
        return []
    return [
        f"Warning: the averages for {_join(names)} mix different effects, as only some of the "
        "models have an interaction or a power that changes their meaning."
    ]


def describe_selection_bias(method: SelectionMethod, is_refit: bool) -> list[str]:
    """Return the note that the p-values ignore the selection, if there was any."""
    if not method.candidates:
        return []
    condition = "if the search used any of these rows, " if is_refit else ""
    return [
        f"The p-values and intervals ignore the selection, so {condition}the p-values are too "
        "small and the intervals too narrow."
    ]
