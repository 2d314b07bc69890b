"""A table in memory as the source of a problem."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from stepformula.data.reducing import reduce_rows
from stepformula.errors import listing, warn
from stepformula.formula import frames
from stepformula.formula.formula import Formula, read_formula
from stepformula.formula.new_data import cross_row_labels
from stepformula.formula.reading import Reading
from stepformula.formula.weights import source_column
from stepformula.models import families
from stepformula.options import Options
from stepformula.problem import Problem


def formula_on(
    text: str, frame: pd.DataFrame, options: Options, aside: Iterable[Any] = ()
) -> Formula:
    """The dot leaves out the columns that the weights, or the arguments `aside`, stand for."""
    labels = frames.column_labels(frame.columns)
    given = (options.weights, options.freq_weights, *aside)
    reserved = [name for values in given for name in source_column(values, frame, labels)]
    return read_formula(
        text,
        labels,
        options.eval_env,
        reserved,
        force=options.force,
        exclude=options.exclude,
        hierarchy=options.hierarchy,
    )


def from_frame(text: str, data: Any, options: Options, aside: Iterable[Any] = ()) -> Problem:
    family = families.read_family(options)
    whole = frames.as_frame(data)
    formula = formula_on(text, whole, options, aside)
    frame, shared = frames.snapshot(frames.narrowed(whole, formula.columns_of(formula.needed)))
    reading = Reading(formula, frame, whole, options.weights, options.freq_weights)
    knowledge = reading.evaluation.learn(reading.counts)
    tally = reading.evaluation.tally()
    tally.check(options.missing)
    rows, found = reading.finish(binary=families.is_binomial(family))
    design = found.design(formula, knowledge, len(rows))
    weighted = rows.counts is not None or tally.weightless
    if weighted and (labels := cross_row_labels(design, rows, formula.needed)):
        warn(
            f"{listing(labels)} is computed across the table's rows as they stand, without regard "
            "to frequency weights or weights of 0. Use center() or standardize(), which allow "
            "for them, or make it a column beforehand."
        )
    if shared:
        numeric = {*found.widths, *([formula.response] if found.response_levels is None else [])}
        rows.checksums = {v: s for v, s in reading.evaluation.checksums.items() if v in numeric}
    if family is not None:
        families.check_response(family, design, rows)
    reduction = reduce_rows(design, rows, options.engine, options.progress)
    return Problem(design, reduction, tally, rows, "a DataFrame", family=family)
