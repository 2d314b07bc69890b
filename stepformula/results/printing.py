"""The text that `print(result)` shows: the formula, the steps and the coefficients, in brief."""

import textwrap

import numpy as np
import pandas as pd

from stepformula.display.formats import escape_control_characters, format_number, truncate_text
from stepformula.models.fits.model_fit import ModelFit
from stepformula.results import tables
from stepformula.results.outcome import SearchOutcome
from stepformula.results.random_history import list_random_removals

_LINE_WIDTH = 78
_MAX_STEPS_SHOWN = 24
_MAX_COEFFICIENTS_SHOWN = 40


def format_brief(outcome: SearchOutcome) -> str:
    """Return the formula, the steps that led to it, the coefficients, and any warnings."""
    formula = truncate_text(outcome.problem.format_formula(outcome.terms))
    lines = [escape_control_characters(formula)]
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    if removals := [step.label for step in list_random_removals(outcome.problem)]:
        lines += wrapper.wrap(escape_control_characters(f"Dropped first: {', '.join(removals)}"))
    lines += wrapper.wrap(_describe_steps(outcome))
    lines += _coefficient_lines(outcome.fit)
    for note in outcome.fit.warning_notes():
        lines += wrapper.wrap(note)
    return "\n".join(lines)


def _coefficient_lines(fit: ModelFit) -> list[str]:
    """Return the summary's table of coefficients as lines of text, without its intervals."""
    table = fit.brief_coefficient_table()
    if not len(table):
        return []

    shown = table.head(_MAX_COEFFICIENTS_SHOWN).rename(index=escape_control_characters)
    with pd.option_context("display.max_colwidth", None):
        lines = shown.to_string().splitlines()
    if len(table) > _MAX_COEFFICIENTS_SHOWN:
        lines.append(f"... and {len(table) - _MAX_COEFFICIENTS_SHOWN:,} more; see summary().")
    return lines


def _describe_steps(outcome: SearchOutcome) -> str:
    """Return a sentence such as "Steps (AIC, 110.34 to 61.90): +x4, +x1, +x2".

    The numbers are the criterion at the start and at the step that was kept. A search by tests has
    none. A model from a search of subsets has no steps, and is described by how it was chosen.
    """
    path = outcome.path
    history = outcome.history
    if not path.stepwise:
        return outcome.stop_reason

    steps = history.iloc[1:]  # row 0 is the start
    signs = np.where(steps["action"] == "add", "+", "-")
    moves = [f"{sign}{escape_control_characters(term)}" for sign, term in zip(signs, steps["term"])]
    if len(moves) > _MAX_STEPS_SHOWN:
        half = _MAX_STEPS_SHOWN // 2
        moves[half:-half] = [f"... {len(moves) - 2 * half:,} more ..."]

    heading = path.rule.title
    if not path.rule.by_tests:
        values = history[tables.deciding_column(outcome.problem.criteria, path.rule)]
        at_start = format_number(values.iloc[0], 2)
        at_kept_step = format_number(values.iloc[outcome.step], 2)
        heading += f", {at_start} to {at_kept_step}"
    is_chosen_by_validation = outcome.choice is not None
    kept = f"; step {outcome.step} is kept" if is_chosen_by_validation else ""
    return f"Steps ({heading}): {', '.join(moves) or 'none'}{kept}"
