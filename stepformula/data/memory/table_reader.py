"""The steps from one table in memory to its `Sample`, under the user's options.

The caller makes a `TableReader`, evaluates the expressions through its `reading.evaluation`, calls
`build_rows`, makes a design, and calls `build_sample`. The transforms and the design are left to
the caller, because the tables of a multiple imputation must share them.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data import class_counts
from stepformula.data.checks.cross_row import find_cross_row_labels
from stepformula.data.checks.dropped_response import compare_dropped_response
from stepformula.data.checks.wide_terms import check_wide_terms
from stepformula.data.groupings import assign_clusters
from stepformula.data.memory.read_rows import RowReader, VariableTypes
from stepformula.data.memory.row_arguments import (
    named_columns,
    read_groups,
    read_subset,
    read_weights,
)
from stepformula.data.reduction.absorbed_factor import absorb, find_absorbable_term
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.data.response import ResponseReader
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options

TABLE_SOURCE = "a DataFrame"  # what messages call this source, whichever kind of table it was


class TableReader:
    """Reads one table into a sample, in the steps at the top of this module.

    Parameters
    ----------
    formula
        The parsed formula.
    frame, table
        The columns that the formula uses, and the whole table.
    options
        The user's options.
    model
        The kind of model, which reads the response.

    Attributes
    ----------
    reading
        The weights and the values of the variables.
    has_class_counts
        Whether the response is a count for each class, cbind(a, b, c). A row then stands for
        a + b + c observations, so that sum is used as a frequency weight.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        table: pd.DataFrame,
        options: Options,
        model: ResponseReader,
    ) -> None:
        self._formula = formula
        self._table = table
        self._options = options
        self._model = model
        self._row_counts = RowCounts()

        subset = read_subset(options.subset, table, options.eval_env)
        frequencies = options.freq_weights
        self.has_class_counts = class_counts.has_count_response(formula, model)
        if self.has_class_counts:
            self._user_frequencies = read_weights(frequencies, table, "freq_weights", subset)
            frequencies = class_counts.observations_by_row(
                formula, frame, self._user_frequencies, subset
            )
        self.reading = RowReader(formula, frame, table, options.weights, frequencies, subset)

    def build_rows(self) -> tuple[Rows, VariableTypes]:
        """Return the rows in use and their variables' types, once all variables are evaluated.

        This gives the errors and warnings about rows that are dropped for missing values.
        """
        formula = self._formula
        reading = self.reading
        counts = reading.count_rows()
        difference = None
        if 0 < counts.dropped < counts.eligible:
            evaluation = reading.evaluation
            response = evaluation.values[formula.response]
            comparison = compare_dropped_response(formula, response, evaluation, reading.counts)
            difference = comparison.describe_difference(formula)
            counts.patterns = evaluation.count_patterns()
        counts.check(
            self._options.missing,
            difference,
            can_pool=self._model.why_not_pooled is None,
            group_columns=formula.columns_of(formula.grouping_variables),
        )
        counts.warn_of_undefined_values(formula, formula.needed_variables, "data")

        read_response = self._model.read_response
        if self.has_class_counts:
            read_response = partial(class_counts.read_counts, self._model)
        rows, types = reading.build_rows(read_response)

        # The model may have left out rows, such as those of no trials, which count as of weight 0.
        counts.weightless = counts.rows - counts.unselected - counts.dropped - len(rows)
        self._row_counts = counts
        return rows, types

    def build_sample(
        self, design: Design, rows: Rows, *, fits_from_reduction: bool, can_absorb_factor: bool
    ) -> Sample:
        """Check and reduce the rows that `build_rows` returned, and return their sample.

        The last two arguments are the attributes of the kind of model that have those names.
        """
        options = self._options
        if options.clusters is not None:
            rows.extras["clusters"] = _read_clusters(options.clusters, self._table, rows)
        if self._formula.random_terms:
            assign_clusters(design, rows)

        # Look for mistakes, while the rows are still those of the user's table.
        if not fits_from_reduction:
            check_wide_terms(design, self._model, rows)
        if rows.counts is not None or self._row_counts.weightless:
            _warn_of_ignored_weights(design, rows)

        if self.has_class_counts:  # they are fitted as a row for each class, weighted by its count
            del rows.values[self._formula.response]
            rows = class_counts.split_rows(rows, self._user_frequencies)

        return Sample(
            design,
            _reduce_or_absorb(design, rows, options, can_absorb_factor),
            self._row_counts,
            rows,
            source=TABLE_SOURCE,
            n_clusters=rows.count_groups("clusters"),
            option_columns=find_option_columns(options, self._table),
        )


def find_option_columns(options: Options, table: pd.DataFrame) -> dict[str, str]:
    """Return the columns that hold the "weights", "freq_weights" and "groups", if any do."""
    given = {
        "weights": options.weights,
        "freq_weights": options.freq_weights,
        "groups": options.clusters,
    }
    return {
        option: name
        for option, value in given.items()
        if value is not None
        for name in named_columns(value, table, column_labels(table.columns))
    }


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
