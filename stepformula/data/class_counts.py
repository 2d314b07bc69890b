"""A response of counts by class, cbind(a, b, c), as rows of one class each with frequency weights.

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


def is_counted(formula: Formula, model: ResponseReader) -> bool:
    """Tell whether the model reads this formula's response as a count for each class."""
    call = formula.response_call if model.takes_class_counts else None
    return call is not None and call[0] == "cbind"


def observations_by_row(
    formula: Formula, frame: pd.DataFrame, frequencies: Floats | None, subset: Bools | None
) -> Floats:
    """Return the number of observations in each row, by which transforms such as center() weigh it.

    A row whose counts are missing or invalid gets 1, so that it is dropped or refused later.
    """
    evaluation = Evaluation(formula, [formula.response], frame, subset)
    evaluation.fit_transforms(frequencies)
    totals = np.ones(len(frame))
    if evaluation.keep.any():
        counts = np.asarray(evaluation.values[formula.response]).reshape(len(frame), -1)
        valid = evaluation.keep & ~_invalid(counts).any(axis=1)
        totals[valid] = counts[valid].sum(axis=1)
        if not totals[evaluation.keep].any():
            label = formula.variables[formula.response].label
            raise InputError(f"The response {label!r} is 0 in every row. Check the counts.")
    return totals if frequencies is None else totals * frequencies


def read_counts(model: ResponseReader, raw: RawResponse) -> Response:
    """Check the counts, and return those of the classes that occur, by row and class."""
    names = _class_names(raw.formula)
    counts = _checked_counts(raw, len(names))
    occurring = np.flatnonzero(raw.used(counts).any(axis=0))
    classes = [names[at] for at in occurring]
    # The model judges these classes as it would those of a categorical column.
    factor = FactorValues(np.arange(len(classes)), Levels(classes, classes, explicit=True))
    model.read_response(RawResponse(raw.formula, factor, None, raw.subject))
    return Response(counts[:, occurring], classes)


def _class_names(formula: Formula) -> list[str]:
    """Return the class names in a response cbind(...), which must be distinct."""
    label = formula.variables[formula.response].label
    names = cbind_column_names(label)
    if len(set(names)) < len(names):
        raise InputError(f"The response {label!r} names a class twice. Give each class one column.")
    return names


def _invalid(counts: Floats) -> Bools:
    return (counts < 0) | (counts != np.rint(counts))


def _checked_counts(raw: RawResponse, n_classes: int) -> Floats:
    counts = raw.values
    if isinstance(counts, FactorValues) or n_classes < 2 or counts.shape[1:] != (n_classes,):
        raise InputError(
            f"{raw.subject} needs two or more arguments, each one column with a class's counts."
        )
    invalid = _invalid(counts)
    examples = counts[np.arange(len(counts)), invalid.argmax(axis=1)]
    needs = "whole counts of 0 or more: multiply any proportions by their totals"
    raw.refuse(np.asarray(invalid.any(axis=1)), examples, "below 0 or fractional", needs)
    return counts


def split_rows(rows: Rows, frequencies: Floats | None) -> Rows:
    """Split rows whose response is counts, by row and class, into a row for each positive count.

    `frequencies` are the table's own freq_weights. A row that is not in use stays as one row.
    """
    in_use = np.zeros(len(rows.frame), bool)
    in_use[rows.used(np.arange(len(in_use)))] = True
    counts = np.where(in_use[:, None], np.asarray(rows.response), 0.0)
    kept = counts > 0
    kept[~kept.any(axis=1), 0] = True
    origins, codes = kept.nonzero()
    split_counts = counts[origins, codes]
    split = _taken(replace(rows, response=None), origins)
    split.response = codes.astype(float)
    split.positions = None if split_counts.all() else np.flatnonzero(split_counts)
    split.counts = split_counts
    split.extras[_TABLE_ROW] = origins
    if frequencies is not None:
        split.counts = split_counts * frequencies[origins]
        split.extras[_TABLE_FREQUENCY] = frequencies[origins]
    return split


def split_held_out(design: Design, rows: Rows) -> Rows:
    """Split validation rows, whose response is counts as the formula gave them."""
    raw = RawResponse(
        design.formula, np.asarray(rows.response), rows.positions, "validation: the response"
    )
    names = _class_names(design.formula)
    counts = _checked_counts(raw, len(names))
    fitted = np.isin(names, design.response_levels or [])
    occurring = raw.used(counts).any(axis=0)
    if unseen := np.array(names)[occurring & ~fitted].tolist():
        raise InputError(
            f"validation: the response has counts of {quote_items(unseen)}, which the fit never "
            "saw. Drop those rows."
        )
    if not occurring.any():
        raise InputError("validation: the response is 0 in every row. Check the counts.")
    return split_rows(replace(rows, response=counts[:, fitted]), rows.counts)


def is_split(rows: Rows) -> bool:
    """Tell whether these rows were made by splitting counts."""
    return _TABLE_ROW in rows.extras


def table_rows(rows: Rows) -> Rows:
    """Return the rows as the user's table has them. Rows that were not split are returned as given.

    A joined row has the table's own frequency, and its commonest class as its response.
    """
    if not is_split(rows):
        return rows
    origins = rows.extras[_TABLE_ROW]
    commonest_first = np.lexsort((-np.asarray(rows.counts), origins))
    starts = np.flatnonzero(np.diff(origins[commonest_first], prepend=-1))
    joined = _taken(rows, commonest_first[starts])
    del joined.extras[_TABLE_ROW]
    joined.counts = joined.extras.pop(_TABLE_FREQUENCY, None)
    joined.positions = np.unique(rows.used(origins))
    return joined


def places_in_table(rows: Rows) -> Ints:
    """Return, for each row in use, its place among the rows in use of `table_rows`."""
    if not is_split(rows):
        return np.arange(len(rows))
    return np.unique(rows.used(rows.extras[_TABLE_ROW]), return_inverse=True)[1]


def class_shares(rows: Rows, n_classes: int) -> Floats:
    """Return each class's share of the observations in each row in use of `table_rows`."""
    places = places_in_table(rows)
    codes = np.asarray(rows.get("response")).astype(np.intp)
    counts = np.zeros((places.max() + 1, n_classes))
    counts[places, codes] = 1.0 if rows.counts is None else rows.get("counts")
    return counts / counts.sum(axis=1, keepdims=True)


def _taken(rows: Rows, positions: Ints) -> Rows:
    """Return a copy of the frame and of every array at these positions of the frame."""

    def take(values: Floats | None) -> Floats | None:
        return None if values is None else values[positions]

    return Rows(
        rows.frame.take(positions),
        {variable: values[positions] for variable, values in rows.values.items()},
        response=take(rows.response),
        offset=take(rows.offset),
        weights=take(rows.weights),
        counts=take(rows.counts),
        extras={name: values[positions] for name, values in rows.extras.items()},
    )
