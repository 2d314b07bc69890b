"""Reading the table of ``step(validation=)`` into rows on which a search's models can be scored.

The table is coded as the data was, with the same factor levels, transforms and coding of the
response. Every model on the search's path is scored on the same rows, so a row must be complete in
all the terms of all those models.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.class_counts import has_count_response, split_validation_rows
from stepformula.data.memory.new_data import NewRows, evaluate_new_data
from stepformula.data.memory.row_arguments import is_column_name, named_columns, read_weights
from stepformula.data.response import RawResponse
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.formula.values.table_columns import column_labels
from stepformula.models.prediction.new_rows import warn_of_row_dependence
from stepformula.models.prediction.unseen_levels import fill_with_means
from stepformula.options import Options
from stepformula.search.problem import Problem

_MIN_COMPLETE_SHARE = 0.9  # if fewer of the rows are complete, the user is warned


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


def read_validation_rows(
    problem: Problem,
    terms: list[int],
    frame: pd.DataFrame,
    weights: Floats | None,
    counts: Floats | None,
) -> Rows:
    """Return the rows of the validation table that are complete and have a positive weight.

    Parameters
    ----------
    problem, terms
        The problem that was searched, and the terms that are in any model of its path.
    frame
        The validation table.
    weights, counts
        The precision weight and the frequency of each row of that table, if there are any.
    """
    if counts is not None and (counts % 1).any():
        raise InputError("validation: its freq_weights must be whole counts.")
    has_weight = np.ones(len(frame), bool)
    for values in (weights, counts):
        if values is not None:
            has_weight &= values > 0
    frame = frame[has_weight]

    design = problem.sample.design
    formula = design.formula
    variables = formula.variables_of(terms)
    rows: Rows = _read_complete_rows(problem.sample, frame, variables)
    warn_of_row_dependence(
        problem.sample, [*variables, *formula.offsets, formula.response], "validation"
    )
    if len(rows) < _MIN_COMPLETE_SHARE * len(frame):
        warn(
            f"validation: {len(frame) - len(rows):,} of {len(frame):,} rows are left out for "
            "missing values in the response or in terms of the path."
        )

    if design.response_levels is None:  # a response with levels has been coded by them already
        rows = _code_response(problem, rows)
    rows = replace(
        rows,
        weights=None if weights is None else weights[has_weight],
        counts=None if counts is None else counts[has_weight],
    )
    if has_count_response(formula, problem.model):  # cbind(a, b, c) becomes a row for each class
        rows = split_validation_rows(design, rows)
    problem.model.check_held_out(design, rows)
    return rows


def _read_complete_rows(sample: Sample, frame: pd.DataFrame, variables: list[int]) -> NewRows:
    """Evaluate the response and these variables on the table, and return its complete rows.

    A factor level that the sample lacks is replaced with the average level, with a warning. If
    every row has such a level of one factor, the factor cannot be judged, which is an error.
    """
    design = sample.design
    rows = None
    if len(frame):
        rows = evaluate_new_data(
            design, frame, variables, "validation", response=True, unseen="average"
        )
    if not rows:
        raise InputError("validation: it has no complete row of positive weight to score on.")

    for variable, is_unseen in rows.unseen.items():
        if is_unseen.sum() == len(rows):
            label = design.formula.variables[variable].label
            raise InputError(
                f"validation: {label!r} has {quote_items(rows.unseen_levels[label], 5)} and no "
                "level that the fit saw, so these rows cannot show whether it helps. Code it as "
                "in the data, or exclude its terms."
            )
    if rows.unseen:
        fill_with_means(sample, rows)
        warn(
            f"validation: {rows.describe_unseen()}, which the fit never saw. The prediction for "
            f"{format_count(rows.has_unseen.sum(), 'row')} is the average over the fitted levels, "
            "as with predict(unseen='average'). Recode those rows if that is not what you mean."
        )
    return rows


def _code_response(problem: Problem, rows: Rows) -> Rows:
    """Return the rows with the response as the model reads it, less any that carry no information.

    A survival response must mark an event with the same code as the data does.
    """
    formula = problem.sample.design.formula
    values = np.asarray(rows.response)
    raw_response = RawResponse(formula, values, rows.positions, "validation: the response")
    response = problem.model.read_response(raw_response)
    rows = replace(rows, response=response.values, extras=rows.extras | dict(response.extras))

    # Among the further arrays of a survival response, "coding" repeats the code of an event.
    training_extras = {} if problem.sample.rows is None else problem.sample.rows.extras
    if "coding" in training_extras:
        event_code = training_extras["coding"][0]
        if event_code != rows.extras["coding"][0]:
            raise InputError(
                "validation: its response has no events, or is coded otherwise than the data's, "
                f"where an event is {event_code}. Give both tables the same codes."
            )

    if response.informative is not None:  # a binomial row of no trials, for example, is not
        rows = rows.subset(np.flatnonzero(rows.select_used(response.informative)))
    return rows
