"""The report that `summary()` returns: tables of the fit, coefficients and steps, then notes."""

from itertools import zip_longest

import pandas as pd

from stepformula.display.formats import (
    COLUMN_HEADINGS,
    format_number,
    format_p_value,
    truncate_text,
)
from stepformula.display.summary_tables import SelectionSummary, Table
from stepformula.errors import format_count, quote_items
from stepformula.formula.evaluate.row_counts import describe_counts
from stepformula.models.fits.model_fit import ModelFit
from stepformula.results import tables
from stepformula.results.outcome import SearchOutcome
from stepformula.results.random_history import list_random_removals, tabulate_random_removals
from stepformula.selective import why_unsupported

# A search of more steps than the first number shows only those near its ends and the kept step.
_MAX_STEPS_IN_FULL = 60
_STEPS_AT_EACH_END = 20
_STEPS_AROUND_KEPT = 2

_MAX_TERMS_LISTED = 30
_MAX_FORMULA_LENGTH = 400

_TITLE_BY_DIRECTION = {"both": "Steps in both directions", "forward": "Forward steps"}


def build_summary(outcome: SearchOutcome, alpha: float) -> SelectionSummary:
    """Return the summary of a finished search, with intervals at level 1 - alpha."""
    fit = outcome.fit
    shown = [_fit_table(fit), _coefficients_table(fit, alpha)]
    further_tables = fit.further_tables(alpha)
    if list_random_removals(outcome.problem):
        further_tables["Random effects dropped"] = tabulate_random_removals(outcome.problem)
    for title, table in further_tables.items():
        shown.append(
            Table(_labelled_rows(table), headers=["", *table], label_columns={0}, title=title)
        )
    if outcome.path.steps:
        shown.append(_steps_table(outcome))
    return SelectionSummary.from_tables(shown, _notes(outcome))


def _labelled_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return the rows of a table of text as lists, each starting with its label."""
    return [[label, *cells] for label, cells in zip(table.index, table.to_numpy().tolist())]


def _fit_table(fit: ModelFit) -> Table:
    """Return the first table, which has what the model is on the left and its fit on the right."""
    formula = fit.sample.design.formula
    left, right = fit.summary_lines()
    left = {"Dep. Variable": formula.variables[formula.response].label} | left
    right |= {name: format_number(value, 2) for name, value in fit.criterion_lines().items()}

    left_rows = [[f"{name}:", value] for name, value in left.items()]
    right_rows = [[f"{name}:", value] for name, value in right.items()]
    pairs = zip_longest(left_rows, right_rows, fillvalue=["", ""])
    rows = [left_cells + right_cells for left_cells, right_cells in pairs]
    return Table(rows, headers=None, label_columns={0, 2}, title="Model Selection Results")


def _coefficients_table(fit: ModelFit, alpha: float) -> Table:
    """Return the table of the coefficients with their standard errors, tests and intervals."""
    table = fit.coefficient_table(alpha)
    rows = _labelled_rows(table) or [["(no coefficients)", *[""] * table.shape[1]]]
    return Table(rows, headers=["", *table], label_columns={0})


def _steps_table(outcome: SearchOutcome) -> Table:
    """Return the table of the steps, each with its test and the fit of the model after it.

    The step that validation chose has a star. One row of dots stands for each run of omitted steps.
    """
    criteria = outcome.problem.criteria
    path = outcome.path
    fit_columns = _fit_columns(outcome)
    # The test's heading is "F", "chi2" or both. Only a Wald or score test stores its `statistic`.
    distributions = {
        criteria.reference_distribution(step.statistic is not None) for step in path.steps
    }
    headers = ["step", "action", "term", "df", "/".join(sorted(distributions)), "p"]
    headers += [COLUMN_HEADINGS[column] for column in fit_columns]

    rows: list[list[str]] = []
    shown = _steps_to_show(len(path.steps), outcome.step)
    history_lines = outcome.history.iloc[shown].to_dict("records")
    for previous, line in zip([-1, *shown], history_lines):
        step = line["step"]
        n_omitted = step - previous - 1
        if n_omitted:
            dots = ["...", "", f"({n_omitted:,} more)"]
            rows.append(dots + [""] * (len(headers) - len(dots)))

        star = " *" if outcome.choice is not None and step == outcome.step else ""
        df = str(line["df"]) if step > 0 else ""  # step 0 is the starting model
        cells = [f"{step}{star}", line["action"], line["term"], df]
        if line["df"] > 0:
            statistic = line[criteria.headings.statistic]
            cells += [format_number(statistic, 2), format_p_value(line["p_value"])]
        else:
            cells += ["", ""]
        for column in fit_columns:
            decimals = 4 if "rsquared" in column else 2
            has_value = step > 0 or column != "df_denom"  # the start has no test
            cells.append(format_number(line[column], decimals) if has_value else "")
        rows.append(cells)

    direction = _TITLE_BY_DIRECTION.get(path.rule.direction, "Backward steps")
    title = f"{direction}, by {path.rule.title}"
    return Table(rows, headers=headers, label_columns={0, 1, 2}, title=title)


def _fit_columns(outcome: SearchOutcome) -> list[str]:
    """Return the history's columns for SSR or deviance, one criterion, and any held-out error.

    Pooled fits have no criterion, and show the denominator of each test instead.
    """
    criteria = outcome.problem.criteria
    rule = outcome.path.rule
    if criteria.is_pooled:
        return ["df_denom"]
    if rule.by_tests:
        criterion_columns = list(criteria.table_columns)[:1]  # some kinds of model have none
    else:
        criterion_columns = [tables.deciding_column(criteria, rule)]
    errors = [column for column in ("cv_error", "validation_error") if column in outcome.history]
    denominators = ["df_denom"] if criteria.has_own_denominators else []
    return [*denominators, criteria.headings.loss, *criterion_columns, *errors]


def _steps_to_show(last: int, kept: int) -> list[int]:
    """Return the numbers of the steps to show, given those of the last step and the kept one."""
    if last <= _MAX_STEPS_IN_FULL:
        return list(range(last + 1))
    first_steps = range(_STEPS_AT_EACH_END + 1)
    last_steps = range(last - _STEPS_AT_EACH_END + 1, last + 1)
    around_kept = range(max(kept - _STEPS_AROUND_KEPT, 0), min(kept + _STEPS_AROUND_KEPT, last) + 1)
    return sorted({*first_steps, *around_kept, *last_steps})


def _notes(outcome: SearchOutcome) -> list[str]:
    """Return the sentences below the tables."""
    formula = truncate_text(outcome.problem.format_formula(outcome.terms), _MAX_FORMULA_LENGTH)
    return [
        f"Formula: {formula}",
        *_notes_on_fit(outcome.fit),
        *_notes_on_terms(outcome.status),
        *_notes_on_rows(outcome.fit),
        *_notes_on_search(outcome),
    ]


def _notes_on_fit(fit: ModelFit) -> list[str]:
    """Return the fit's own notes, and those on its covariance, offsets and aliased columns."""
    formula = fit.sample.design.formula
    notes = [
        *fit.response_notes(),
        *fit.summary_notes(),
        *fit.model.testing.summary_notes(fit.sample.n_clusters, fit.model.wald_test_name),
    ]
    if formula.offsets:
        offsets = " + ".join(formula.variables[variable].label for variable in formula.offsets)
        notes.append(f"Offset: {offsets}.")
    if fit.n_aliased:
        notes.append(
            f"The model has {format_count(fit.n_aliased, 'aliased column')}, so its coefficients "
            "are not unique: those of least norm are shown. The data does not determine the ones "
            "marked 'not estimable', which have no test. Predictions leave the aliased columns "
            "out."
        )
    return notes


def _notes_on_terms(status: pd.Series) -> list[str]:
    """Return a note that lists the terms of each status but "selected" and "not selected"."""
    notes = []
    for state in ("forced", "excluded", "collinear", "wrong sign", "alternative"):
        labels = status.index[status == state].tolist()
        if labels:
            notes.append(f"{state.capitalize()}: {quote_items(labels, _MAX_TERMS_LISTED)}.")
    return notes


def _notes_on_rows(fit: ModelFit) -> list[str]:
    """Return the notes on the rows of the data that were not used, or have missing values."""
    counts = fit.sample.row_counts
    notes = []
    if counts.dropped:
        causes = f" in {counts.describe_causes()}" if counts.causes else ""
        notes.append(
            f"Rows dropped: {counts.dropped:,} of {counts.rows:,}, for missing values{causes}."
        )
        notes += _note_on_refit(fit)
    if counts.indicated:
        notes.append(
            f"Rows kept by missing='indicator': {describe_counts(counts.indicated)}. That suits "
            "prediction, but can bias the coefficients."
        )
    if counts.unselected:
        notes.append(f"Rows outside the subset: {counts.unselected:,} of {counts.rows:,}.")
    if counts.weightless:
        notes.append(f"Rows of weight 0, which do not count: {counts.weightless:,}.")
    return notes


def _note_on_refit(fit: ModelFit) -> list[str]:
    """Return a note on the dropped rows that a refit of these terms would gain, if any."""
    least, most = fit.sample.row_counts.bound_regained_rows(fit.sample.design.formula, fit.terms)
    if not most:
        return []
    count = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    verb = "has" if least == most == 1 else "have"
    return [f"Of those, {count} {verb} all the selected terms: refit(data) would use them too."]


def _notes_on_search(outcome: SearchOutcome) -> list[str]:
    """Return the notes on why the search stopped, and on what selection does to the p-values."""
    path = outcome.path
    notes = [f"Stopped: {outcome.stop_reason}" if path.stepwise else outcome.stop_reason]
    if outcome.choice is not None and path.steps:
        notes.append(f"This is the model of step {outcome.step} of {len(path.steps)}, marked *.")
    if len(path.steps) > _MAX_STEPS_IN_FULL:
        notes.append(f"All {len(path.steps):,} steps are in history.")

    notes.append("The p-values and intervals ignore the selection, so they are too optimistic.")
    if why_unsupported(outcome.problem, path, outcome.choice) is None:
        notes.append("For ones that allow for it, see selective_inference().")
    return notes
