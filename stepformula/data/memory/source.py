"""Reading a table in memory into a `Sample`.

`sample_from_table` parses the formula against the table's columns, evaluates its variables into
`Rows`, and looks for mistakes in the data. It then computes the *reduction* of the rows, a small
matrix with the same cross-products as [1 | X | y]. The `Sample` holds the design, the rows and the
reduction.

Chunks and moments share the first step, `read_formula_for_table`, which needs only column names.
"""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from stepformula.data.checks.logical_or import warn_of_random_term_read_as_or
from stepformula.data.checks.totals import warn_of_totals_row
from stepformula.data.memory import to_pandas
from stepformula.data.memory.read_rows import RowReader
from stepformula.data.memory.row_arguments import (
    named_columns,
)
from stepformula.data.memory.table_reader import TABLE_SOURCE, TableReader
from stepformula.data.reduction.tall_tables import reduce_in_one_pass
from stepformula.data.response import ResponseReader
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.formula.design.constraints import extend_marks_to_groups
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.evaluation import Evaluation, TransformState
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula, read_formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options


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
    warn_of_random_term_read_as_or(formula, frame)

    if fits_from_reduction:
        sample = _try_one_pass(formula, frame, table, options)
        if sample is not None:
            return sample

    table_reader = TableReader(formula, frame, table, options, reader)
    transform_states = _fit_transforms(table_reader.reading, formula, options)
    rows, types = table_reader.build_rows()
    design = types.to_design(formula, transform_states, len(rows))

    warn_of_totals_row(table, formula, rows.positions)
    if shares_memory and not table_reader.has_class_counts:
        # The table was not copied, so prepare to notice if the user overwrites it.
        rows.checksums = _checksums_of_shared_arrays(design, rows, table_reader.reading.evaluation)
    return table_reader.build_sample(
        design, rows, fits_from_reduction=fits_from_reduction, can_absorb_factor=can_absorb_factor
    )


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
    formula.indicates_missing = options.missing == "indicator"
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
    return Sample(design, reduction, RowCounts(len(frame)), rows, source=TABLE_SOURCE)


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


def _checksums_of_shared_arrays(
    design: Design, rows: Rows, evaluation: Evaluation
) -> dict[int, float]:
    """Return the checksums of the variables whose values may be the user's own arrays.

    Those are the plain numeric predictors, and a plain response that the model did not recode.
    """
    variables = set(design.widths).difference(design.codings, design.fills)
    response = design.formula.response
    if rows.response is evaluation.values[response]:
        variables.add(response)
    return {index: total for index, total in evaluation.checksums.items() if index in variables}
