"""Reading the tables of a multiple imputation into samples that share one design.

Coefficients can be pooled only if they mean the same in every table. So the transforms, such as
knots and centres, are fitted once to all tables together, and all must have the same levels.

Besides a `Sample` for each table there is an *average sample*. It has no rows, and its reduction
has the mean of the tables' cross-products of [1 | X | y]. Ranks and variance inflation factors are
taken from it, so that they do not depend on the order of the tables.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.checks.totals import warn_of_totals_row
from stepformula.data.imputations.imputations import Imputations
from stepformula.data.memory import to_pandas
from stepformula.data.memory.read_rows import RowReader, VariableTypes
from stepformula.data.memory.source import read_formula_for_table
from stepformula.data.memory.table_reader import TableReader
from stepformula.data.response import ResponseReader
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, collect_warnings, format_count, quote_items, warn
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import TransformState
from stepformula.formula.evaluate.transform_calls import UnfittedTransform, fit_transform
from stepformula.formula.formula import Formula
from stepformula.formula.transforms.catalogue import FittedTransform, find_column_arguments
from stepformula.formula.values.levels import FactorValues
from stepformula.options import Options


class ImputedSamples(NamedTuple):
    """The average sample, and the sample of each table."""

    average: Sample
    tables: list[Sample]


def samples_from_imputations(
    text: str,
    imputations: Imputations,
    options: Options,
    model: ResponseReader,
    *,
    fits_from_reduction: bool,
) -> ImputedSamples:
    """Read every table under the formula `text`, for a kind of model that reads the response.

    `fits_from_reduction` says whether that model is fitted by least squares.
    """
    messages: list[str] = []
    try:
        with collect_warnings() as messages:
            samples = _read_tables(text, list(imputations), options, model, fits_from_reduction)
    finally:
        for message in dict.fromkeys(messages):  # most come once from each table
            warn(message)
    return ImputedSamples(_average_sample(samples), samples)


def _read_tables(
    text: str,
    tables: list[pd.DataFrame],
    options: Options,
    model: ResponseReader,
    fits_from_reduction: bool,
) -> list[Sample]:
    """Return a sample for each table. The other arguments are `samples_from_imputations`'s."""
    formula = read_formula_for_table(text, tables[0], options, reader=model)
    needed_columns = formula.columns_of(formula.needed_variables)
    readers = []
    for number, table in enumerate(tables, start=1):
        with _naming_table(number):
            frame = to_pandas.select_columns(table, needed_columns)
            readers.append(TableReader(formula, frame, table, options, model))
    transform_states = _fit_shared_transforms([reader.reading for reader in readers])

    all_rows = []
    all_types = []
    for number, reader in enumerate(readers, start=1):
        with _naming_table(number):
            rows, types = reader.build_rows()
        all_rows.append(rows)
        all_types.append(types)
    _check_same_rows(all_rows)
    _check_same_types(formula, all_types)
    warn_of_totals_row(tables[0], formula, all_rows[0].positions)

    design = all_types[0].to_design(formula, transform_states, len(all_rows[0]))
    samples = []
    for reader, rows, types in zip(readers, all_rows, all_types):
        _recode_factors(design, rows, types)
        samples.append(
            reader.build_sample(
                design, rows, fits_from_reduction=fits_from_reduction, can_absorb_factor=False
            )
        )
    _count_levels_in_all_tables(design, all_rows)
    return samples


@contextmanager
def _naming_table(number: int) -> Iterator[None]:
    """Add the table's number to an error, unless it is the first, and so probably concerns all."""
    try:
        yield
    except InputError as error:
        if number == 1:
            raise
        raise InputError(f"{error} (Found in table {number} of the imputations.)") from error


# The transforms


def _fit_shared_transforms(readings: list[RowReader]) -> TransformState:
    """Evaluate all tables' expressions, with each transform fitted to all tables together."""
    states: TransformState = {}
    while True:
        unfitted_by_table = []
        for number, reading in enumerate(readings, start=1):
            _check_complete(reading, number)
            with _naming_table(number):
                unfitted_by_table.append(reading.evaluation.evaluate_pending(states))
            _check_complete(reading, number)
        if not unfitted_by_table[0]:
            return states

        for variable, call in unfitted_by_table[0].items():
            calls = [unfitted[variable] for unfitted in unfitted_by_table]
            states.setdefault(variable, {})[call.position] = _fit_to_all_tables(calls, readings)


def _fit_to_all_tables(
    calls: list[UnfittedTransform], readings: list[RowReader]
) -> FittedTransform:
    """Fit one transform to its arguments in all tables, given its call in each.

    If the arguments were not imputed, one table is used, so that the knots are the usual ones.
    """
    first = calls[0]
    training = [
        call.training_data(reading.evaluation.keep, reading.counts)
        for call, reading in zip(calls, readings)
    ]
    counts, arguments = training[0]
    positions = find_column_arguments(first.kind, first.arguments, len(first.present))
    columns = {position: [args[position] for _, args in training] for position in positions}

    if not all(np.array_equal(parts[0], part) for parts in columns.values() for part in parts):
        counts = np.concatenate([table_counts for table_counts, _ in training])
        if first.kind == "poly":  # its columns are to have unit length in one table, not in all
            counts = counts / len(calls)
        arguments = tuple(
            _concatenate(columns[position]) if position in columns else argument
            for position, argument in enumerate(arguments)
        )
    return fit_transform(first.variable, first.position, counts, arguments, first.kwargs)


def _concatenate(parts: list[Any]) -> Any:
    """Return the tables' arrays, or their Series, one after another."""
    return pd.concat(parts) if isinstance(parts[0], pd.Series) else np.concatenate(parts)


# What must be the same in all tables


def _check_complete(reading: RowReader, number: int) -> None:
    """Raise an error if a table has a missing value in a variable that the search needs."""
    counts = reading.count_rows()
    if counts.dropped:
        raise InputError(
            f"Imputations: table {number} still has missing values in "
            f"{format_count(counts.dropped, 'row')}, from {counts.describe_causes()}. Impute "
            "those too, exclude their terms, or leave the rows out of every table."
        )


def _check_same_rows(all_rows: list[Rows]) -> None:
    """Raise an error if a subset or weights of 0 leave out other rows in some table."""
    used = [rows.used_positions() for rows in all_rows]
    for number, positions in enumerate(used, start=1):
        if not np.array_equal(positions, used[0]):
            raise InputError(
                f"Imputations: tables 1 and {number} have different rows in use, as subset= or a "
                "weight of 0 depends on an imputed value. Fits to different rows cannot be "
                "pooled. Choose the rows by columns that were complete."
            )


def _check_same_types(formula: Formula, all_types: list[VariableTypes]) -> None:
    """Raise an error if a variable's type or its levels differ between tables."""
    first = all_types[0]
    for number, types in enumerate(all_types, start=1):
        for variable in formula.variables_of(formula.usable_terms):
            if types.widths.get(variable) != first.widths.get(variable):
                raise InputError(
                    f"Imputations: {formula.variables[variable].label!r} is of another type in "
                    f"table {number} than in table 1. Make it numbers in all, or a factor in all."
                )

    for variable in first.levels | first.strata:
        names = [(types.levels | types.strata)[variable].names for types in all_types]
        _check_same_levels(repr(formula.variables[variable].label), names)

    subject = f"the response {formula.variables[formula.response].label!r}"
    classes = [types.response_levels or [] for types in all_types]
    _check_same_levels(subject, classes)
    if any(names != classes[0] for names in classes):
        raise InputError(
            f"Imputations: the classes of {subject} are in another order in some tables. Give it "
            "the same categories in all."
        )


def _check_same_levels(subject: str, names_by_table: Sequence[list[Any]]) -> None:
    """Raise an error that names the levels of `subject` that only some tables have."""
    in_all = set.intersection(*map(set, names_by_table))
    in_some = dict.fromkeys(
        name for names in names_by_table for name in names if name not in in_all
    )
    if not in_some:
        return
    first = next(iter(in_some))
    lacking = [number for number, names in enumerate(names_by_table, start=1) if first not in names]
    raise InputError(
        f"Imputations: {subject} has {quote_items(in_some)} in only some tables, so their fits "
        f"cannot be pooled. {first!r} is not in {describe_tables(lacking)}. Merge such a level "
        "with another, or impute only values that were observed."
    )


def describe_tables(numbers: list[int]) -> str:
    """Return the numbers of some tables as text, such as "tables 2, 5"."""
    return f"{'table' if len(numbers) == 1 else 'tables'} {quote_items(numbers)}"


def _recode_factors(design: Design, rows: Rows, types: VariableTypes) -> None:
    """Give a table's factors the design's order of levels. `rows` is changed in place."""
    for variable, levels in (types.levels | types.strata).items():
        design_levels = design.codings[variable].levels
        if levels.names != design_levels:
            rows.values[variable] = FactorValues(rows.values[variable], levels).codes_in(
                design_levels
            )


# The average sample


def _count_levels_in_all_tables(design: Design, all_rows: list[Rows]) -> None:
    """Replace the design's counts of each level, which are the first table's, by those of all."""
    for variable, counts in design.level_counts.items():
        by_table = [
            np.bincount(rows.select_used(rows.values[variable]), rows.get("counts"), len(counts))
            for rows in all_rows
        ]
        design.level_counts[variable] = np.sum(by_table, axis=0).astype(np.int64)


def _average_sample(samples: list[Sample]) -> Sample:
    """Return a sample without rows whose cross-products are the mean of these samples'."""
    first = samples[0]
    m = len(samples)
    stacked = reduce(Reduction.merge, [sample.reduction for sample in samples])
    reduction = replace(
        stacked,
        matrix=stacked.matrix / np.sqrt(m),
        nobs=stacked.nobs / m,
        log_weights=stacked.log_weights / m,
    )

    # Predictions need these answers, which only a sample with rows can find.
    formula = first.design.formula
    is_cross_row = {
        variable: first.depends_on_other_rows(variable) for variable in formula.needed_variables
    }
    return replace(
        first, reduction=reduction, rows=None, source="Imputations", is_cross_row=is_cross_row
    )
