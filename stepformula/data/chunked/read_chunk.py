"""Reading one chunk of rows into a `ChunkSummary`.

`read_chunk` runs where the rows are, which for Dask may be another machine, and sees no other
chunk. It selects the rows of the subset, evaluates the formula's variables, and *reduces* the rows
to a small matrix with the same cross-products.

A transform such as ``center(x)`` may have still to be fitted to all chunks. The rows are then not
reduced, and the summary has a *sketch* instead: a few weighted points that stand for x. The summary
also records what can be judged only from all chunks together, such as the types of the columns.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from stepformula.data.checks.dropped_response import ResponseComparison, compare_dropped_response
from stepformula.data.checks.totals import find_largest_row
from stepformula.data.chunked import column_types, sketches
from stepformula.data.chunked.categories import CategoryOrder
from stepformula.data.chunked.checksum import compute_checksum
from stepformula.data.chunked.row_independence import check_expressions_are_rowwise
from stepformula.data.chunked.settings import ReadSettings
from stepformula.data.chunked.subsetting import evaluate_condition
from stepformula.data.chunked.summary import ChunkSummary, is_worth_reducing
from stepformula.data.memory import to_pandas
from stepformula.data.memory.read_rows import RowReader
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.errors import InputError, quote_items
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.evaluate.transform_calls import fit_transform
from stepformula.formula.formula import Formula
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import TableColumns, column_labels


def read_chunk(settings: ReadSettings, chunk: pd.DataFrame, location: str) -> ChunkSummary:
    """Return the summary of one chunk.

    Parameters
    ----------
    settings
        How to read a chunk in this pass over the data.
    chunk
        The rows, which may have more columns than are needed.
    location
        What errors call the chunk, as in "chunk 3".
    """
    if not len(chunk):
        return ChunkSummary()

    columns = TableColumns(chunk)
    category_orders = {
        name: CategoryOrder.from_column(columns[name])
        for name in settings.columns
        if _is_categorical(columns, name)
    }
    try:
        summary = _read_subset(settings, chunk, columns, location)
    except InputError as error:
        # An expression may fail only because this chunk lacks a category that another has. Then
        # the error is put off until the chunks have been given the same categories.
        order_dependent = column_types.find_order_dependent_columns(settings, category_orders)
        has_common_categories = all(name in settings.casts for name in order_dependent)
        if has_common_categories:
            raise
        categorical_columns = {name: columns[name] for name in category_orders}
        type_counts = column_types.count_column_types(categorical_columns)
        summary = ChunkSummary(type_counts=type_counts, deferred_error=str(error))
    summary.category_orders = category_orders
    return summary


def _is_categorical(columns: TableColumns, name: str) -> bool:
    """Return whether the chunk has a categorical column of this name."""
    if name not in columns or columns.numeric_view(name) is not None:
        return False
    return isinstance(columns[name].dtype, pd.CategoricalDtype)


def _read_subset(
    settings: ReadSettings, chunk: pd.DataFrame, columns: TableColumns, location: str
) -> ChunkSummary:
    """Return the summary of the rows that `subset=` selects, with the others counted.

    `columns` are the chunk's, by name. The other arguments are those of `read_chunk`.
    """
    # A chunk that lacks a column goes straight to `_summarise_rows`, which says so.
    subset = settings.subset
    if subset is not None and not all(name in columns for name in settings.columns):
        subset = None

    try:
        if subset is None:
            is_selected = np.ones(len(chunk), bool)
            summary = _summarise_rows(settings, chunk)
        else:
            needed = to_pandas.select_columns(chunk, settings.columns)
            converted = column_types.cast_columns(needed, settings.casts)
            is_selected = evaluate_condition(subset, converted)
            summary = _summarise_rows(settings, needed[is_selected])
    except InputError as error:
        raise InputError(f"{error} (Found in {location}.)") from error.__cause__

    if subset is not None:
        n_unselected = int((~is_selected).sum())
        summary.row_counts = replace(summary.row_counts, rows=len(chunk), unselected=n_unselected)
        # The unselected rows count too, as they would decide a column's type in a single table.
        needed_columns = {name: columns[name] for name in settings.columns}
        summary.type_counts = column_types.count_column_types(needed_columns)
    # The row with the largest response is kept in case it proves to be a spreadsheet's totals.
    summary.largest_row = find_largest_row(chunk, settings.formula, is_selected)
    return summary


def select_needed_columns(settings: ReadSettings, chunk: pd.DataFrame) -> pd.DataFrame:
    """Return the columns of a chunk that the pass uses, or raise an error if it lacks any."""
    labels = column_labels(chunk.columns)
    if absent := [name for name in settings.columns if name not in labels]:
        raise InputError(f"data: a chunk lacks {quote_items(absent)}. Give all the same columns.")
    return to_pandas.select_columns(chunk, settings.columns)


def _summarise_rows(settings: ReadSettings, chunk: pd.DataFrame) -> ChunkSummary:
    """Return the summary of a chunk that has only selected rows, reducing them if possible.

    The summary has sketches instead of a reduction if some transform has still to be fitted.
    """
    if not len(chunk):
        return ChunkSummary()
    formula = settings.formula

    # Describe the columns as they came, before any is converted.
    chunk = select_needed_columns(settings, chunk)
    columns = to_pandas.columns_by_name(chunk)
    summary = ChunkSummary(type_counts=column_types.count_column_types(columns))
    expects_another_pass = settings.model is not None or _has_stateful_transform(formula)
    if expects_another_pass:
        summary.checksum = compute_checksum(columns, len(chunk))

    chunk = column_types.cast_columns(chunk, settings.casts)
    reading = RowReader(
        formula,
        frame=chunk,
        table=chunk,
        weights=settings.weights_column,
        counts=settings.counts_column,
    )
    evaluation = reading.evaluation
    # A column that is missing throughout has no type, and an expression might fail on it.
    if evaluation.keep.any():
        _evaluate_or_sketch(settings, reading, summary)
    summary.row_counts = evaluation.count_rows()
    if summary.sketches:
        return summary

    check_expressions_are_rowwise(formula, evaluation, summary.transform_states)
    summary.dropped_response = _compare_responses(settings, chunk, reading)
    if summary.row_counts.dropped:
        summary.row_counts.patterns = evaluation.count_patterns()
    if summary.n_used_rows:
        _reduce_evaluated_rows(settings, reading, summary)
    return summary


def _compare_responses(
    settings: ReadSettings, chunk: pd.DataFrame, reading: RowReader
) -> ResponseComparison:
    """Summarise the response in a chunk's dropped rows, and in its kept ones."""
    formula = settings.formula
    evaluation = reading.evaluation
    response = evaluation.values.get(formula.response)
    if response is None:  # it is an expression, and those are not evaluated if no row is left
        response_alone = Evaluation(formula, [formula.response], chunk, evaluation.eligible)
        with suppress(InputError):  # no fault in a dropped row is an error
            response_alone.evaluate_pending(settings.transform_states)
        response = response_alone.values.get(formula.response)
    if response is None:
        return ResponseComparison()
    return compare_dropped_response(formula, response, evaluation, reading.counts)


def _has_stateful_transform(formula: Formula) -> bool:
    """Return whether a variable of the fit calls a transform that is fitted to the data."""
    return any(formula.variables[variable].stateful for variable in formula.needed_variables)


def _evaluate_or_sketch(settings: ReadSettings, reading: RowReader, summary: ChunkSummary) -> None:
    """Evaluate the formula's expressions, or sketch the transforms that need all chunks.

    A transform whose arguments fix all its parameters, such as ``poly(x, 2, raw=True)``, is fitted
    on the spot, and the evaluation goes on. The sketches and fits are stored in `summary`.
    """
    evaluation = reading.evaluation
    states = {variable: dict(fits) for variable, fits in settings.transform_states.items()}
    summary.transform_states = states

    while not summary.sketches:
        unfitted_calls = evaluation.evaluate_pending(states)
        if not unfitted_calls:
            return
        for variable, call in unfitted_calls.items():
            key = (variable, call.position)
            counts, args = call.training_data(evaluation.keep, reading.counts)
            summary.transform_arguments[key] = (*args[1:], *call.kwargs.values())
            if sketches.is_fully_specified(call):
                fitted = fit_transform(call.variable, call.position, counts, args, call.kwargs)
                states.setdefault(variable, {})[call.position] = fitted
            else:
                summary.sketches[key] = sketches.sketch_column(
                    call, evaluation.keep, reading.counts
                )


def _reduce_evaluated_rows(
    settings: ReadSettings, reading: RowReader, summary: ChunkSummary
) -> None:
    """Read the response, and store the variables' types and the rows' reduction in `summary`."""
    if settings.model is None:  # least squares
        _check_response_is_not_text(settings.formula, reading.evaluation)
        rows, variable_types = reading.build_rows()
    else:
        response = summary.response
        read_response = partial(response.read_response, settings.model, settings.response_classes)
        rows, variable_types = reading.build_rows(read_response)
        response.n_uninformative = summary.n_used_rows - len(rows)
        if not len(rows):
            return
        response.record_representative_rows(rows)
    summary.variable_types = variable_types

    if is_worth_reducing(settings, variable_types):
        for variable in variable_types.levels:  # each factor's reference is its commonest level
            level_counts = np.bincount(rows.select_used(rows.values[variable]))
            summary.reference_levels[variable] = int(level_counts.argmax())
        design = summary.build_provisional_design(settings.formula)
        summary.reduction = reduce_rows(design, rows, settings.engine)


def _check_response_is_not_text(formula: Formula, evaluation: Evaluation) -> None:
    """Raise an error if the response of a least-squares fit is text with one value in this chunk.

    `RowReader.build_rows` refuses any other text. It would call this response constant, which one
    chunk cannot tell.
    """
    values = evaluation.values[formula.response]
    if not isinstance(values, FactorValues):
        return
    names = values.drop_unused_levels(np.flatnonzero(evaluation.keep)).levels.names
    if len(names) == 1 and not isinstance(names[0], bool):
        raise InputError(
            f"The response {formula.variables[formula.response].label!r} is text or "
            f"categorical, with values such as {names[0]!r}. Convert it with pd.to_numeric."
        )
