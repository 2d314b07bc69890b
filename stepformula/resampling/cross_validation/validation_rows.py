"""Reading the table of ``step(validation=)`` into rows on which a search's models can be scored.

Every model on the search's path is scored on the same rows, so a row must be complete in all the
terms of all those models.
"""

from typing import Any

import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.memory.row_arguments import is_column_name, named_columns, read_weights
from stepformula.data.rows import Rows
from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.formula.values.table_columns import column_labels
from stepformula.models.prediction.held_out_rows import HeldOutTable
from stepformula.options import Options
from stepformula.search.problem import Problem


def read_validation_weights(
    option: str, options: Options, data: Any, frame: pd.DataFrame
) -> Floats | None:
    """Return the validation rows' weights, or None if the data has none.

    `option` is "weights" or "freq_weights". The weights are read from the column of `frame`, the
    validation table, that has the same name as their column in `data`.
    """
    given = getattr(options, option)
    if given is None:
        return None

    names = [str(given)] if is_column_name(given) else []
    if isinstance(data, pd.DataFrame):
        names = named_columns(given, data, column_labels(data.columns))
    if not names:
        raise InputError(
            f"validation: its rows need {option} too. Put them in a column of both tables, "
            f"and give its name as {option}=."
        )
    if names[0] not in column_labels(frame.columns, "validation"):
        raise InputError(f"validation: it lacks the column {names[0]!r}, for its {option}.")
    return read_weights(names[0], frame, f"validation: {option}")


def read_validation_rows(problem: Problem, terms: list[int], table: HeldOutTable) -> Rows:
    """Return the rows of the validation table that have the response and all these terms.

    A factor level that the sample lacks is replaced with the average level, with a warning. If
    every row has such a level of one factor, the factor cannot be judged, which is an error.
    """
    sample = problem.sample
    rows = table.read_complete_rows(sample, terms, unseen="average")
    for variable, is_unseen in rows.unseen.items():
        if is_unseen.sum() == len(rows):
            label = sample.design.formula.variables[variable].label
            raise InputError(
                f"validation: {label!r} has {quote_items(rows.unseen_levels[label], 5)} and no "
                "level that the fit saw, so these rows cannot show whether it helps. Code it as "
                "in the data, or exclude its terms."
            )
    if rows.unseen:
        warn(
            f"validation: {rows.describe_unseen()}, which the fit never saw. The prediction for "
            f"{format_count(rows.has_unseen.sum(), 'row')} is the average over the fitted levels, "
            "as with predict(unseen='average'). Recode those rows if that is not what you mean."
        )
    return table.code_response(problem.model, sample, rows)
