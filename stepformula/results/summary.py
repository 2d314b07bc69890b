"""What `summary()` says: the fit, the coefficients, the steps and the notes."""

from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.errors import counted, listing
from stepformula.models.families import is_binomial
from stepformula.results import tables
from stepformula.results.rendering import SelectionSummary, Table, printable

if TYPE_CHECKING:
    from stepformula.results.step_results import StepResults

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
    "cp": "Cp",
    "criterion": "criterion",
    "rsquared": "R-sq.",
    "rsquared_adj": "adj. R-sq.",
    "cv_error": "CV error",
    "validation_error": "val. error",
}


def summarise(result: "StepResults", alpha: float) -> SelectionSummary:
    summary = SelectionSummary()
    coefficients = _coefficients(result, alpha)
    summary.tables += [_fit(result), coefficients]
    if result._path.steps:
        summary.tables.append(_steps(result))
    summary.add_extra_txt([printable(note) for note in _notes(result)])
    return summary


def _number(value: float, decimals: int = 4) -> str:
    """With at least four significant digits."""
    if value == 0 or not np.isfinite(value):
        return f"{abs(value) if value == 0 else value:g}"
    if 10.0 ** (3 - decimals) <= abs(value) < 1e7:
        return f"{value:.{decimals if abs(value) < 1e4 else 1}f}"
    return f"{value:#.4g}"


def _probability(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def _fit(result: "StepResults") -> Table:
    problem, family = result._problem, result._problem.family
    formula = problem.design.formula
    left = {"Dep. Variable": formula.variables[formula.response].label}
    if family is None:
        weighted = problem.reduction.log_weights != 0
        weighted |= problem.rows is not None and problem.rows.weights is not None
        left["Model"] = "WLS" if weighted else "OLS"
        about = "" if result._fit.found.constant else " (uncentred)"
        right = {
            f"R-squared{about}": f"{result.rsquared:.3f}",
            f"Adj. R-squared{about}": f"{result.rsquared_adj:.3f}",
            "F-statistic": _number(result.fvalue, 1),
            "Prob (F-statistic)": _probability(result.f_pvalue),
        }
    else:
        left |= {"Model": "GLM", "Model Family": type(family).__name__}
        left["Link Function"] = type(family.link).__name__
        right = {
            "Deviance": _number(result.deviance, 2),
            "Null Deviance": _number(result.null_deviance, 2),
        }
        if problem.rows is not None:
            right["Pearson chi2"] = _number(result.pearson_chi2, 2)
        right["Scale"] = _number(result.scale, 3)
    left |= {
        "No. Observations": f"{result.nobs:.0f}",
        "Df Residuals": f"{result.df_resid:.0f}",
        "Df Model": f"{result.df_model:.0f}",
    }
    if family is None:
        left["Residual SS"] = _number(result.ssr, 3)
        left["Residual Mean Square"] = _number(result.scale, 3)
    right["Log-Likelihood"] = _number(result.llf, 2)
    right |= {"AIC": _number(result.aic, 2), "BIC": _number(result.bic, 2)}
    sides = ([[f"{name}:", value] for name, value in side.items()] for side in (left, right))
    rows = [first + second for first, second in zip_longest(*sides, fillvalue=["", ""])]
    return Table(rows, None, {0, 2}, "Model Selection Results")


def _coefficients(result: "StepResults", alpha: float) -> Table:
    lower, upper = result.conf_int(alpha).to_numpy().T
    figures = zip(result.params, result.bse, result.tvalues, result.pvalues, lower, upper)
    rows = [
        [name, _number(b), _number(se), _number(t, 3), _probability(p), _number(lo), _number(hi)]
        for name, (b, se, t, p, lo, hi) in zip(result._fit.names, figures)
    ]
    test = "t" if result._fit.use_t else "z"
    headers = ["", "coef", "std err", test, f"P>|{test}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table(rows or [["(no coefficients)", *[""] * 6]], headers, {0})


def _shown_steps(last: int, kept: int) -> list[int]:
    if last <= _STEPS_IN_FULL:
        return list(range(last + 1))
    ends = [*range(_STEPS_AT_EACH_END + 1), *range(last - _STEPS_AT_EACH_END + 1, last + 1)]
    return sorted({*ends, *range(max(kept - 2, 0), min(kept + 2, last) + 1)})


def _steps(result: "StepResults") -> Table:
    problem, path, choice = result._problem, result._path, result._choice
    history = result._history()
    _, loss, statistic = tables.column_names(problem.criteria)
    figures = [loss, "rsquared" if problem.family is None else "aic"]
    if not path.rule.by_tests:
        figures[1] = tables.deciding_column(problem.criteria, path.rule)
    figures += [name for name in ("cv_error", "validation_error") if name in history]
    test = "chi2" if problem.criteria.fixed_dispersion else "F"
    headers = ["step", "action", "term", "df", test, "p", *(_HEADINGS[name] for name in figures)]

    rows: list[list[str]] = []
    shown = _shown_steps(len(path.steps), result.chosen_step)
    for previous, line in zip([-1, *shown], history.iloc[shown].to_dict("records")):
        step, moved = line["step"], line["df"] > 0
        if step > previous + 1:
            rows.append(["...", "", f"({step - previous - 1:,} more)", *[""] * (len(headers) - 3)])
        mark = " *" if choice is not None and step == result.chosen_step else ""
        tested = [_number(line[statistic], 2), _probability(line["p_value"])] if moved else ["", ""]
        move = [f"{step}{mark}", line["action"], line["term"], str(line["df"]) if step else ""]
        values = (_number(line[name], 4 if "rsquared" in name else 2) for name in figures)
        rows.append([*move, *tested, *values])
    title = f"{_DIRECTIONS.get(path.rule.direction, 'Backward steps')}, by {path.rule.title}"
    return Table(rows, headers, {0, 1, 2}, title)


def _notes(result: "StepResults") -> list[str]:
    problem, path, status = result._problem, result._path, result.status
    formula = result.formula if len(result.formula) <= 400 else f"{result.formula[:396]} ..."
    notes = [f"Formula: {formula}", *_about_the_fit(result)]
    for state in ("forced", "excluded", "collinear"):
        if labels := status.index[status == state].tolist():
            notes.append(f"{state.capitalize()}: {listing(labels, _TERMS_LISTED)}.")
    tally = problem.tally
    if tally.dropped:
        causes = f" in {tally.blame()}" if tally.causes else ""
        notes.append(
            f"Rows dropped: {tally.dropped:,} of {tally.rows:,}, for missing values{causes}."
        )
    if tally.weightless:
        notes.append(f"Rows of weight 0, which do not count: {tally.weightless:,}.")
    notes.append(f"Stopped: {result.stop_reason}" if path.stepwise else result.stop_reason)
    if result._choice is not None and path.steps:
        notes.append(
            f"This is the model of step {result.chosen_step} of {len(path.steps)}, marked *."
        )
    if len(path.steps) > _STEPS_IN_FULL:
        notes.append(f"All {len(path.steps):,} steps are in history.")
    notes.append("The p-values and intervals ignore the selection, so they are too optimistic.")
    if problem.family is None and path.stepwise and result._choice is None:
        notes.append("For ones that allow for it, see selective_inference().")
    return notes


def _about_the_fit(result: "StepResults") -> list[str]:
    problem, fit, notes = result._problem, result._fit, []
    design, formula = problem.design, problem.design.formula
    response = formula.variables[formula.response].label
    if design.response_levels is not None:
        other, event = (_level(level) for level in design.response_levels)
        subject = "The event is" if is_binomial(problem.family) else "The response is 1 for"
        notes.append(f"{subject} {response} = {event}, as against {other}.")
    elif is_binomial(problem.family):
        notes.append(f"The event is {response} = 1.")
    if formula.offsets:
        notes.append(f"Offset: {' + '.join(formula.variables[v].label for v in formula.offsets)}.")
    if aliased := len(fit.names) - fit.found.rank:
        notes.append(
            f"The model has {counted(aliased, 'aliased column')}, so its coefficients are not "
            "unique: those of least norm are shown."
        )
    if problem.family is not None and not result.converged:
        separated = fit.found.note == FitStatus.SEPARATED
        notes.append(
            f"Warning: the {'response is separated' if separated else 'fit did not converge'}, so "
            "the coefficients and their standard errors cannot be trusted."
        )
    return notes


def _level(level: Any) -> str:
    return repr(level) if isinstance(level, str) else str(level)
