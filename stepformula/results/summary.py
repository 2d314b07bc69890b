"""What `summary()` says: the fit, the coefficients, the steps and the notes."""

from itertools import zip_longest

from stepformula.display.formats import (
    escape_control_characters,
    format_number,
    format_p_value,
    truncate_text,
)
from stepformula.display.summary_tables import SelectionSummary, Table
from stepformula.errors import format_count, quote_items
from stepformula.models.fits.model_fit import ModelFit
from stepformula.results import tables
from stepformula.results.outcome import Outcome
from stepformula.selective import obstacle

_STEPS_IN_FULL = 60
_STEPS_AT_EACH_END = 20
_TERMS_LISTED = 30
_DIRECTIONS = {"both": "Steps in both directions", "forward": "Forward steps"}
_HEADINGS = {
    "ssr": "SSR",
    "deviance": "deviance",
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "ebic": "EBIC",
    "cp": "Cp",
    "criterion": "criterion",
    "rsquared": "R-sq.",
    "rsquared_adj": "adj. R-sq.",
    "cv_error": "CV error",
    "validation_error": "val. error",
}


def summarise(outcome: Outcome, alpha: float) -> SelectionSummary:
    """The whole summary, with intervals at level 1 - alpha."""
    summary = SelectionSummary()
    summary.tables += [_fit(outcome.fit), _coefficients(outcome.fit, alpha)]
    if outcome.path.steps:
        summary.tables.append(_steps(outcome))
    for title, table in outcome.fit.further_tables(alpha).items():
        rows = [[name, *cells] for name, cells in zip(table.index, table.to_numpy().tolist())]
        summary.tables.insert(
            len(summary.tables) - bool(outcome.path.steps), Table(rows, ["", *table], {0}, title)
        )
    summary.add_extra_txt([escape_control_characters(note) for note in _notes(outcome)])
    return summary


def _fit(fit: ModelFit) -> Table:
    formula, (left, right) = fit.sample.design.formula, fit.description()
    left = {"Dep. Variable": formula.variables[formula.response].label} | left
    right |= {name: format_number(value, 2) for name, value in fit.criterion_lines().items()}
    sides = ([[f"{name}:", value] for name, value in side.items()] for side in (left, right))
    rows = [first + second for first, second in zip_longest(*sides, fillvalue=["", ""])]
    return Table(rows, None, {0, 2}, "Model Selection Results")


def _coefficients(fit: ModelFit, alpha: float) -> Table:
    table = fit.coefficient_table(alpha)
    rows = [[name, *cells] for name, cells in zip(table.index, table.to_numpy().tolist())]
    return Table(rows or [["(no coefficients)", *[""] * table.shape[1]]], ["", *table], {0})


def _shown_steps(last: int, kept: int) -> list[int]:
    if last <= _STEPS_IN_FULL:
        return list(range(last + 1))
    ends = [*range(_STEPS_AT_EACH_END + 1), *range(last - _STEPS_AT_EACH_END + 1, last + 1)]
    return sorted({*ends, *range(max(kept - 2, 0), min(kept + 2, last) + 1)})


def _steps(outcome: Outcome) -> Table:
    problem, path, choice = outcome.problem, outcome.path, outcome.choice
    history = outcome.history
    _, loss, statistic = problem.criteria.headings
    figures = [loss, next(iter(problem.criteria.always_shown))]
    if not path.rule.by_tests:
        figures[1] = tables.deciding_column(problem.criteria, path.rule)
    figures += [name for name in ("cv_error", "validation_error") if name in history]
    tests = {problem.criteria.distribution_of(step.statistic is not None) for step in path.steps}
    test = "/".join(sorted(tests))
    headers = ["step", "action", "term", "df", test, "p", *(_HEADINGS[name] for name in figures)]

    rows: list[list[str]] = []
    shown = _shown_steps(len(path.steps), outcome.step)
    for previous, line in zip([-1, *shown], history.iloc[shown].to_dict("records")):
        step, moved = line["step"], line["df"] > 0
        if step > previous + 1:
            rows.append(["...", "", f"({step - previous - 1:,} more)", *[""] * (len(headers) - 3)])
        mark = " *" if choice is not None and step == outcome.step else ""
        tested = (
            [format_number(line[statistic], 2), format_p_value(line["p_value"])]
            if moved
            else ["", ""]
        )
        move = [f"{step}{mark}", line["action"], line["term"], str(line["df"]) if step else ""]
        values = (format_number(line[name], 4 if "rsquared" in name else 2) for name in figures)
        rows.append([*move, *tested, *values])
    title = f"{_DIRECTIONS.get(path.rule.direction, 'Backward steps')}, by {path.rule.title}"
    return Table(rows, headers, {0, 1, 2}, title)


def _notes(outcome: Outcome) -> list[str]:
    problem, path, status = outcome.problem, outcome.path, outcome.status
    formula = truncate_text(problem.format_formula(outcome.terms), 400)
    notes = [f"Formula: {formula}", *_about_the_fit(outcome.fit)]
    for state in ("forced", "excluded", "collinear", "wrong sign", "alternative"):
        if labels := status.index[status == state].tolist():
            notes.append(f"{state.capitalize()}: {quote_items(labels, _TERMS_LISTED)}.")
    counts = problem.sample.row_counts
    if counts.dropped:
        causes = f" in {counts.describe_causes()}" if counts.causes else ""
        notes.append(
            f"Rows dropped: {counts.dropped:,} of {counts.rows:,}, for missing values{causes}."
        )
    if counts.unselected:
        notes.append(f"Rows outside the subset: {counts.unselected:,} of {counts.rows:,}.")
    if counts.weightless:
        notes.append(f"Rows of weight 0, which do not count: {counts.weightless:,}.")
    notes.append(f"Stopped: {outcome.stop_reason}" if path.stepwise else outcome.stop_reason)
    if outcome.choice is not None and path.steps:
        notes.append(f"This is the model of step {outcome.step} of {len(path.steps)}, marked *.")
    if len(path.steps) > _STEPS_IN_FULL:
        notes.append(f"All {len(path.steps):,} steps are in history.")
    notes.append("The p-values and intervals ignore the selection, so they are too optimistic.")
    if obstacle(problem, path, outcome.choice) is None:
        notes.append("For ones that allow for it, see selective_inference().")
    return notes


def _about_the_fit(fit: ModelFit) -> list[str]:
    formula, notes = fit.sample.design.formula, fit.notes()
    notes += fit.model.testing.notes(fit.sample.n_clusters)
    if formula.offsets:
        notes.append(f"Offset: {' + '.join(formula.variables[v].label for v in formula.offsets)}.")
    if fit.aliased:
        notes.append(
            f"The model has {format_count(fit.aliased, 'aliased column')}, so its coefficients "
            "are not unique: those of least norm are shown. The data does not determine the ones "
            "marked 'not estimable', which have no test. Predictions leave the aliased columns "
            "out."
        )
    return notes
