"""Fitting counts by class, cbind(a, b, c), as rows of one class each with frequency weights.

A row of the table with the counts 2, 0 and 5 is *split* into a row of class a with the frequency 2
and a row of class c with the frequency 5. Searches, fits and resamples see only such rows. What is
given or reported for each row of the user's table uses `table_rows`, which joins them again.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.response import RawResponse, Response, ResponseReader
from stepformula.data.rows import Rows
from stepformula.errors import InputError, quote_items
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.formula import Formula
from stepformula.formula.parse.sides import cbind_column_names
from stepformula.formula.values.levels import FactorValues, Levels

# Keys of `Rows.extras`, which are stored with a result.
_TABLE_ROW = "table_row"  # the position in the table of the row that a split row came from
_TABLE_FREQUENCY = "table_frequency"  # that row's own freq_weights, if the user gave any


def has_count_response(formula: Formula, model: ResponseReader) -> bool:
    """Return whether the model reads this formula's response as a count for each class."""
    call = formula.response_call if model.takes_class_counts else None
    return call is not None and call[0] == "cbind"  # the call is (function, arguments)


def observations_by_row(
    formula: Formula, frame: pd.DataFrame, frequencies: Floats | None, subset: Bools | None
) -> Floats:
    """Return the number of observations in each row: its weight in transforms such as center().

    That is the sum of the row's counts, times any frequency weight that the user gave it. Missing
    or invalid counts are taken to sum to 1. With 0 the row would be ignored in silence, instead of
    being reported as incomplete or refused.
    """
    evaluation = Evaluation(formula, [formula.response], frame, subset)
    evaluation.fit_transforms(frequencies)
    totals = np.ones(len(frame))
    if evaluation.keep.any():
        counts = np.asarray(evaluation.values[formula.response]).reshape(len(frame), -1)
        valid = evaluation.keep & ~_is_invalid_count(counts).any(axis=1)
        totals[valid] = counts[valid].sum(axis=1)
        if not totals[evaluation.keep].any():
            label = formula.variables[formula.response].label
            raise InputError(f"The response {label!r} is 0 in every row. Check the counts.")
    return totals if frequencies is None else totals * frequencies


def read_counts(model: ResponseReader, raw: RawResponse) -> Response:
    """Read a response of counts, with shape (n_rows, n_classes), leaving out empty classes."""
    names = _class_names(raw.formula)
    counts = _require_counts(raw, len(names))
    occurring = np.flatnonzero(raw.select_used(counts).any(axis=0))
    classes = [names[position] for position in occurring]

    # The model judges these classes as it would those of a categorical column.
    factor = FactorValues(np.arange(len(classes)), Levels(classes, classes, explicit=True))
    model.read_response(RawResponse(raw.formula, factor, positions=None, subject=raw.subject))
    return Response(counts[:, occurring], levels=classes)


def _class_names(formula: Formula) -> list[str]:
    """Return the class names in a response cbind(...), which must be distinct."""
    label = formula.variables[formula.response].label
    names = cbind_column_names(label)
    if len(set(names)) < len(names):
        raise InputError(f"The response {label!r} names a class twice. Give each class one column.")
    return names


def _is_invalid_count(counts: Floats) -> Bools:
    """Return whether each count is negative, fractional or missing."""
    return (counts < 0) | (counts != np.rint(counts))


def _require_counts(raw: RawResponse, n_classes: int) -> Floats:
    """Return the response, of shape (n_rows, n_classes), or raise an error if it is not counts."""
    counts = raw.values
    if isinstance(counts, FactorValues) or n_classes < 2 or counts.shape[1:] != (n_classes,):
        raise InputError(
            f"{raw.subject} needs two or more arguments, each one column with a class's counts."
        )
    invalid = _is_invalid_count(counts)
    examples = counts[np.arange(len(counts)), invalid.argmax(axis=1)]
    needs = "whole counts of 0 or more: multiply any proportions by their totals"
    raw.refuse_values(np.asarray(invalid.any(axis=1)), examples, "below 0 or fractional", needs)
    return counts


def split_rows(rows: Rows, frequencies: Floats | None) -> Rows:
    """Split rows whose response is counts, by row and class, into a row for each positive count.

    `frequencies` are the table's own freq_weights, which multiply the counts. A row that is not in
    use stays as one row, still not in use, so that `table_rows` can restore the whole table.

    Returns
    -------
    Rows
        Rows with a new, longer frame. The response is the code of a class, and the frequency
        weight is the count of that class.
    """
    in_use = np.zeros(len(rows.frame), bool)
    in_use[rows.select_used(np.arange(len(in_use)))] = True
    counts = np.where(in_use[:, None], np.asarray(rows.response), 0.0)

    becomes_row = counts > 0
    has_no_count = ~becomes_row.any(axis=1)
    becomes_row[has_no_count, 0] = True  # one row of the first class, with the count 0
    table_positions, class_codes = becomes_row.nonzero()
    split_counts = counts[table_positions, class_codes]

    split = _take_rows(replace(rows, response=None), table_positions)
    split.response = class_codes.astype(float)
    split.positions = None if split_counts.all() else np.flatnonzero(split_counts)  # those in use
    split.counts = split_counts
    split.extras[_TABLE_ROW] = table_positions
    if frequencies is not None:
        split.counts = split_counts * frequencies[table_positions]
        split.extras[_TABLE_FREQUENCY] = frequencies[table_positions]
    return split


def split_held_out_rows(design: Design, rows: Rows, subject: str) -> Rows:
    """Check and split held-out rows, whose response is counts as the formula gave them.

    A positive count of a class that the fit never saw is an error, which starts with `subject`.
    """
    raw = RawResponse(design.formula, np.asarray(rows.response), rows.positions, subject)
    names = _class_names(design.formula)
    counts = _require_counts(raw, len(names))

    is_fitted = np.isin(names, design.response_levels or [])
    occurs = raw.select_used(counts).any(axis=0)
    if unseen := np.array(names)[occurs & ~is_fitted].tolist():
        raise InputError(
            f"{subject} has counts of {quote_items(unseen)}, which the fit never saw. "
            "Drop those rows."
        )
    if not occurs.any():
        raise InputError(f"{subject} is 0 in every row. Check the counts.")
    return split_rows(replace(rows, response=counts[:, is_fitted]), rows.counts)


def has_split_counts(rows: Rows) -> bool:
    """Return whether these rows were made by splitting counts."""
    return _TABLE_ROW in rows.extras


def table_rows(rows: Rows) -> Rows:
    """Return the rows as the user's table has them. Rows that were not split are returned as given.

    A joined row has the table's own frequency, and its commonest class as its response.
    """
    if not has_split_counts(rows):
        return rows

    # Sort by the row of the table and then by falling count, and keep the first of each run.
    table_positions = rows.extras[_TABLE_ROW]
    order = np.lexsort((-np.asarray(rows.counts), table_positions))
    run_starts = np.flatnonzero(np.diff(table_positions[order], prepend=-1))
    joined = _take_rows(rows, order[run_starts])

    del joined.extras[_TABLE_ROW]
    joined.counts = joined.extras.pop(_TABLE_FREQUENCY, None)
    joined.positions = np.unique(rows.select_used(table_positions))
    return joined


def positions_in_table(rows: Rows) -> Ints:
    """Return, for each row in use, its position among the rows in use of `table_rows`."""
    if not has_split_counts(rows):
        return np.arange(len(rows))
    return np.unique(rows.select_used(rows.extras[_TABLE_ROW]), return_inverse=True)[1]


def class_shares(rows: Rows, n_classes: int) -> Floats:
    """Return each class's share of the observations in each row in use of `table_rows`."""
    positions = positions_in_table(rows)
    codes = np.asarray(rows.get("response")).astype(np.intp)
    counts = np.zeros((positions.max() + 1, n_classes))
    counts[positions, codes] = 1.0 if rows.counts is None else rows.get("counts")
    return counts / counts.sum(axis=1, keepdims=True)


def _take_rows(rows: Rows, positions: Ints) -> Rows:
    """Return new rows, all in use, that are copies of the frame's rows at these positions."""

    def take(values: Floats | None) -> Floats | None:
        return None if values is None else values[positions]

    return Rows(
        frame=rows.frame.take(positions),
        values={variable: values[positions] for variable, values in rows.values.items()},
        response=take(rows.response),
        offset=take(rows.offset),
        weights=take(rows.weights),
        counts=take(rows.counts),
        extras={name: values[positions] for name, values in rows.extras.items()},
    )
