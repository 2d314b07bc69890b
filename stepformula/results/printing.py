"""What `print(result)` shows: the path and the coefficients, in a few lines."""

import textwrap

import numpy as np
import pandas as pd

from stepformula.display.formats import escape_control_characters, format_number, truncate_text
from stepformula.results import tables
from stepformula.results.outcome import Outcome

_WIDTH = 78
_MOST_STEPS, _MOST_COEFFICIENTS = 24, 40


def brief(outcome: Outcome) -> str:
    """The formula, the moves that led to it, and the coefficients with their errors."""
    lines = [
        escape_control_characters(truncate_text(outcome.problem.format_formula(outcome.terms)))
    ]
    lines += textwrap.wrap(_path(outcome), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    table = outcome.fit.coefficient_table(0.05)
    table = table.loc[:, [name[0] != "[" and name[-1] != "]" for name in table]]
    if len(table):
        shown = table.head(_MOST_COEFFICIENTS).rename(index=escape_control_characters)
        with pd.option_context("display.max_colwidth", None):
            lines += shown.to_string().splitlines()
    if len(table) > _MOST_COEFFICIENTS:
        lines.append(f"... and {len(table) - _MOST_COEFFICIENTS:,} more; see summary().")
    lines += [note for note in outcome.fit.notes() if note.startswith(("Warning", "Note"))]
    return "\n".join(lines)


def _path(outcome: Outcome) -> str:
    path, history = outcome.path, outcome.history
    if not path.stepwise:
        return outcome.stop_reason
    signs = np.where(history["action"] == "add", "+", "-")
    moves = [
        f"{sign}{escape_control_characters(term)}" for sign, term in zip(signs, history["term"])
    ][1:]
    if len(moves) > _MOST_STEPS:
        half = _MOST_STEPS // 2
        moves[half:-half] = [f"... {len(moves) - 2 * half:,} more ..."]
    heading = path.rule.title
    if not path.rule.by_tests:
        values = history[tables.deciding_column(outcome.problem.criteria, path.rule)]
        heading += (
            f", {format_number(values.iloc[0], 2)} to {format_number(values.iloc[outcome.step], 2)}"
        )
    kept = "" if outcome.choice is None else f"; step {outcome.step} is kept"
    return f"Steps ({heading}): {', '.join(moves) or 'none'}{kept}"
