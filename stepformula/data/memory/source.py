"""A table in memory as the source of a sample."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.data import class_counts
from stepformula.data.checks.totals import warn_of_totals_row
from stepformula.data.checks.wide_terms import check_wide_terms
from stepformula.data.memory import intake
from stepformula.data.memory.new_data import cross_row_labels
from stepformula.data.memory.read_rows import Reading
from stepformula.data.memory.row_arguments import (
    read_groups,
    read_subset,
    read_weights,
    source_column,
)
from stepformula.data.reduction import tall_tables
from stepformula.data.reduction.absorbed_factor import absorb, absorbable
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.data.response import ResponseReader
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.design.constraints import extend_marks_to_groups
from stepformula.formula.evaluate.evaluation import RowCounts, TransformState
from stepformula.formula.formula import Formula, read_formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options


def formula_on(
    text: str,
    frame: pd.DataFrame,
    options: Options,
    aside: Iterable[Any] = (),
    reader: ResponseReader | None = None,
) -> Formula:
    """The dot leaves out the columns that the weights, or the arguments `aside`, stand for."""
    labels = column_labels(frame.columns)
    given = (options.weights, options.freq_weights, options.clusters, *aside)
    reserved = [name for values in given for name in source_column(values, frame, labels)]
    formula = read_formula(
        text,
        labels,
        options.eval_env,
        reserved,
        force=options.force,
        exclude=options.exclude,
        hierarchy=options.hierarchy,
        paired=reader is not None and reader.paired_response,
        specials=() if reader is None else reader.specials,
    )
    if options.together is not None:
        extend_marks_to_groups(formula, options.together)
    formula.intercept |= reader is not None and reader.absorbs_intercept
    return formula


def from_frame(
    text: str,
    data: Any,
    options: Options,
    aside: Iterable[Any],
    reader: ResponseReader,
    *,
    fits_from_reduction: bool,
    can_absorb_factor: bool,
) -> Sample:
    """Read a table's rows, and reduce them. The two flags are the `Model`'s of the same names."""
    whole = intake.as_frame(data)
    formula = formula_on(text, whole, options, aside, reader)
    frame, shared = intake.snapshot(
        intake.select_columns(whole, formula.columns_of(formula.needed_variables))
    )
    by_row = options.weights, options.freq_weights, options.subset, options.cov_type
    simple = fits_from_reduction and options.engine != "qr" and all(v is None for v in by_row)
    if simple and (quick := tall_tables.in_one_pass(formula, frame, options.progress)):
        warn_of_totals_row(whole, formula, None)
        design, rows, factor = quick
        return Sample(design, factor, RowCounts(len(frame)), rows, "a DataFrame")
    subset = read_subset(options.subset, whole, options.eval_env)
    observations = options.freq_weights
    read_response = reader.read_response
    if counted := class_counts.is_counted(formula, reader):
        frequencies = read_weights(options.freq_weights, whole, "freq_weights", subset)
        observations = class_counts.observations_by_row(formula, frame, frequencies, subset)
        read_response = partial(class_counts.read_counts, reader)
    reading = Reading(formula, frame, whole, options.weights, observations, subset)
    knowledge = _learn(reading, formula, options)
    counts = reading.row_counts()
    counts.check(options.missing)
    rows, found = reading.finish(read_response)
    counts.weightless = counts.rows - counts.unselected - counts.dropped - len(rows)
    design = found.design(formula, knowledge, len(rows))
    if options.clusters is not None:
        rows.extras["clusters"] = _clusters(options.clusters, whole, rows)
    warn_of_totals_row(whole, formula, rows.positions)
    if not fits_from_reduction:
        check_wide_terms(design, reader, rows)
    weighted = rows.counts is not None or counts.weightless
    if weighted and (labels := cross_row_labels(design, rows, formula.needed_variables)):
        warn(
            f"{quote_items(labels)} is computed across the table's rows as they stand, without "
            "regard to frequency weights or weights of 0. Use center() or standardize(), which "
            "allow for them, or make it a column beforehand."
        )
    if counted:
        del rows.values[formula.response]
        rows = class_counts.split_rows(rows, frequencies)
    elif shared:
        response = reading.evaluation.values[formula.response]
        numeric = {*found.widths, *[formula.response] * (rows.response is response)}
        rows.checksums = {v: s for v, s in reading.evaluation.checksums.items() if v in numeric}
    # A tolerance and a robust covariance concern the factor's own columns too.
    plain = can_absorb_factor and options.least_tolerance is None and options.cov_type is None
    reduction: Any
    if plain and (term := absorbable(design)) is not None and len(rows) > design.width:
        reduction = absorb(design, rows, term)
    else:
        reduction = reduce_rows(design, rows, options.engine, options.progress)
    return Sample(
        design, reduction, counts, rows, "a DataFrame", n_clusters=rows.count_of("clusters")
    )


def _learn(reading: Reading, formula: Formula, options: Options) -> TransformState:
    """Evaluate the variables. A fitted model's transforms keep what they hold; others learn."""
    learned = options.inherited.learned
    keys = {v: formula.variables[v].key for v in formula.needed_variables} if learned else {}
    inherited = {v: learned[key] for v, key in keys.items() if key in learned}
    if inherited:
        reading.evaluation.evaluate_pending(inherited)
    return inherited | reading.evaluation.fit_transforms(reading.counts)


def _clusters(given: Any, whole: pd.DataFrame, rows: Rows) -> Ints:
    """A code for each row's cluster."""
    codes = pd.factorize(read_groups(given, whole, rows.positions, "cov_kwds: groups"))[0]
    if np.ptp(rows.used(codes)) == 0:
        raise InputError("cov_kwds: groups has one cluster, and a covariance needs two or more.")
    return codes
