"""Reading a table in memory into a `Sample`.

`sample_from_table` parses the formula against the table's columns, evaluates its variables into
`Rows`, and looks for mistakes in the data. It then computes the *reduction* of the rows, a small
matrix with the same cross-products as [1 | X | y]. The `Sample` holds the design, the rows and the
reduction.

Chunks and moments share the first step, `read_formula_for_table`, which needs only column names.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data import class_counts
from stepformula.data.checks.cross_row import find_cross_row_labels
from stepformula.data.checks.totals import warn_of_totals_row
from stepformula.data.checks.wide_terms import check_wide_terms
from stepformula.data.memory import to_pandas
from stepformula.data.memory.read_rows import RowReader
from stepformula.data.memory.row_arguments import (
    named_columns,
    read_groups,
    read_subset,
    read_weights,
)
from stepformula.data.reduction.absorbed_factor import absorb, find_absorbable_term
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.data.reduction.tall_tables import reduce_in_one_pass
from stepformula.data.response import RawResponse, Response, ResponseReader
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.design.constraints import extend_marks_to_groups
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import Evaluation, RowCounts, TransformState
from stepformula.formula.formula import Formula, read_formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options

_SOURCE = "a DataFrame"  # what messages call this source, whichever kind of table it was


def sample_from_table(
    text: str,
    data: Any,
    options: Options,
    row_arguments: Iterable[Any],
    reader: ResponseReader,
    *,
    fits_from_reduction: bool,
    can_absorb_factor: bool,
) -> Sample:
    """Read a table in memory into a sample that keeps its rows.

    Parameters
    ----------
    text
        The formula.
    data
        Any kind of table that `to_pandas.as_frame` converts.
    options
        The user's options.
    row_arguments
        Further arguments with a value for each row. A dot in the formula leaves out the columns
        that they name.
    reader
        The kind of model, which reads the response.
    fits_from_reduction
        Whether the model is fitted by least squares on the reduction, and not by iteration.
    can_absorb_factor
        Whether the model lets a forced factor of many levels be *absorbed*: removed by demeaning
        within its levels, instead of being coded as columns.
    """
    table = to_pandas.as_frame(data)
    formula = read_formula_for_table(text, table, options, row_arguments, reader)
    needed_columns = formula.columns_of(formula.needed_variables)
    frame, shares_memory = to_pandas.snapshot(to_pandas.select_columns(table, needed_columns))

    if fits_from_reduction:
        sample = _try_one_pass(formula, frame, table, options)
        if sample is not None:
            return sample

    # Evaluate the variables. If the response is a count for each class, cbind(a, b, c), then a row
    # stands for a + b + c observations, so that sum is used as a frequency weight.
    subset = read_subset(options.subset, table, options.eval_env)
    has_class_counts = class_counts.has_count_response(formula, reader)
    frequencies = options.freq_weights
    read_response = reader.read_response
    if has_class_counts:
        user_frequencies = read_weights(options.freq_weights, table, "freq_weights", subset)
        frequencies = class_counts.observations_by_row(formula, frame, user_frequencies, subset)
        read_response = partial(class_counts.read_counts, reader)
    reading = RowReader(formula, frame, table, options.weights, frequencies, subset)
    design, rows, row_counts = _evaluate_rows(reading, formula, options, read_response)
    if options.clusters is not None:
        rows.extras["clusters"] = _read_clusters(options.clusters, table, rows)

    # Look for mistakes, while the rows are still those of the user's table.
    warn_of_totals_row(table, formula, rows.positions)
    if not fits_from_reduction:
        check_wide_terms(design, reader, rows)
    if rows.counts is not None or row_counts.weightless:
        _warn_of_ignored_weights(design, rows)

    if has_class_counts:  # they are fitted as one row for each class, weighted by its count
        del rows.values[formula.response]
        rows = class_counts.split_rows(rows, user_frequencies)
    elif shares_memory:  # the table was not copied, so prepare to notice if the user overwrites it
        rows.checksums = _checksums_of_shared_arrays(design, rows, reading.evaluation)

    reduction = _reduce_or_absorb(design, rows, options, can_absorb_factor)
    n_clusters = rows.count_groups("clusters")
    return Sample(design, reduction, row_counts, rows, source=_SOURCE, n_clusters=n_clusters)


def read_formula_for_table(
    text: str,
    frame: pd.DataFrame,
    options: Options,
    row_arguments: Iterable[Any] = (),
    reader: ResponseReader | None = None,
) -> Formula:
    """Parse a formula against a table's columns, and mark its forced and excluded terms.

    Parameters
    ----------
    text
        The formula.
    frame
        The table, which need have no rows.
    options
        The user's options. A dot leaves out the columns of the weights and of any clusters.
    row_arguments
        Further arguments with a value for each row, whose columns a dot also leaves out.
    reader
        The kind of model. None reads the formula as for a linear model.
    """
    if reader is None:
        reader = ResponseReader()
    labels = column_labels(frame.columns)
    arguments = (options.weights, options.freq_weights, options.clusters, *row_arguments)
    reserved = [name for given in arguments for name in named_columns(given, frame, labels)]

    formula = read_formula(
        text,
        labels,
        options.eval_env,
        reserved,
        force=options.force,
        exclude=options.exclude,
        hierarchy=options.hierarchy,
        paired=reader.paired_response,
        specials=reader.specials,
    )
    if options.together is not None:
        extend_marks_to_groups(formula, options.together)
    if reader.absorbs_intercept:
        formula.intercept = True
    return formula


def _try_one_pass(
    formula: Formula, frame: pd.DataFrame, table: pd.DataFrame, options: Options
) -> Sample | None:
    """Check and reduce a tall table of plain numeric columns at once, and return its sample.

    The result is None if that shortcut does not apply. `frame` has the formula's columns of the
    whole `table`.
    """
    row_options = (options.weights, options.freq_weights, options.subset, options.cov_type)
    if options.engine == "qr" or any(option is not None for option in row_options):
        return None
    reduced = reduce_in_one_pass(formula, frame, options.progress)
    if reduced is None:
        return None

    warn_of_totals_row(table, formula, positions=None)
    design, rows, reduction = reduced
    return Sample(design, reduction, RowCounts(len(frame)), rows, source=_SOURCE)


def _evaluate_rows(
    reading: RowReader,
    formula: Formula,
    options: Options,
    read_response: Callable[[RawResponse], Response],
) -> tuple[Design, Rows, RowCounts]:
    """Evaluate the formula's expressions, drop the incomplete rows, and build the design."""
    transform_states = _fit_transforms(reading, formula, options)
    counts = reading.count_rows()
    counts.check(options.missing)

    rows, types = reading.build_rows(read_response)
    # The model may have left out rows, such as those of no trials, which count as of weight 0.
    counts.weightless = counts.rows - counts.unselected - counts.dropped - len(rows)
    return types.to_design(formula, transform_states, len(rows)), rows, counts


def _fit_transforms(reading: RowReader, formula: Formula, options: Options) -> TransformState:
    """Evaluate all expressions, and return the fitted state of their transforms.

    If the search starts from a fitted model, that model's transforms keep the state they have.
    """
    inherited = {}
    if state_by_key := options.inherited.fitted_transforms:
        for variable in formula.needed_variables:
            key = formula.variables[variable].key
            if key in state_by_key:
                inherited[variable] = state_by_key[key]
    if inherited:
        reading.evaluation.evaluate_pending(inherited)
    return inherited | reading.evaluation.fit_transforms(reading.counts)


def _read_clusters(given: Any, table: pd.DataFrame, rows: Rows) -> Ints:
    """Return a code for the cluster of each row of the table, from the user's labels."""
    codes, _ = pd.factorize(read_groups(given, table, rows.positions, "cov_kwds: groups"))
    if np.ptp(rows.select_used(codes)) == 0:
        raise InputError("cov_kwds: groups has one cluster, and a covariance needs two or more.")
    return codes


def _warn_of_ignored_weights(design: Design, rows: Rows) -> None:
    """Warn of expressions, such as I(x - x.mean()), that work across rows without the weights."""
    if labels := find_cross_row_labels(design, rows, design.formula.needed_variables):
        warn(
            f"{quote_items(labels)} is computed across the table's rows as they stand, without "
            "regard to frequency weights or weights of 0. Use center() or standardize(), which "
            "allow for them, or make it a column beforehand."
        )


def _checksums_of_shared_arrays(
    design: Design, rows: Rows, evaluation: Evaluation
) -> dict[int, float]:
    """Return the checksums of the variables whose values may be the user's own arrays.

    Those are the plain numeric predictors, and a plain response that the model did not recode.
    """
    variables = set(design.widths).difference(design.codings)
    response = design.formula.response
    if rows.response is evaluation.values[response]:
        variables.add(response)
    return {index: total for index, total in evaluation.checksums.items() if index in variables}


def _reduce_or_absorb(
    design: Design, rows: Rows, options: Options, can_absorb_factor: bool
) -> Reduction:
    """Return the reduction of the rows, or in its place an `Absorption` of a large factor."""
    # A limit on variance inflation and a robust covariance concern the factor's own columns too.
    needs_all_columns = options.effective_tolerance is not None or options.cov_type is not None
    if can_absorb_factor and not needs_all_columns:
        term = find_absorbable_term(design)
        if term is not None and len(rows) > design.width:
            return absorb(design, rows, term).as_reduction()
    return reduce_rows(design, rows, options.engine, options.progress)
