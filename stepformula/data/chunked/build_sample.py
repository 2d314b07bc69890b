"""Building a `Sample` from data that comes in chunks.

The `Sample` holds the design and the *reduction* of the rows, a small matrix with the same
cross-products as [1 | X | y]. `sample_from_chunks` gets both from a *pass*, one reading of all the
chunks, and one pass is usually enough. But it may show that a chunk could not be reduced without
knowing something of the others, such as the mean for ``center(x)``. `_find_next_pass` lists those
cases, and the pass is then repeated with new settings.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from stepformula.data.chunked import column_types
from stepformula.data.chunked.checksum import check_same_rows
from stepformula.data.chunked.merging import merge_summaries, recode_reduction
from stepformula.data.chunked.read_chunk import read_chunk
from stepformula.data.chunked.rereading import (
    PassTotals,
    RereadableSource,
    describe_reason_to_reread,
)
from stepformula.data.chunked.response_summary import find_response_classes, is_boolean
from stepformula.data.chunked.settings import IterativeModel, ReadSettings
from stepformula.data.chunked.sketches import describe_unfitted_transforms, fit_sketched_transforms
from stepformula.data.chunked.source import ChunkSource, PassTask
from stepformula.data.chunked.subsetting import read_condition
from stepformula.data.chunked.summary import ChunkSummary
from stepformula.data.memory.read_rows import VariableTypes
from stepformula.data.memory.row_arguments import is_column_name
from stepformula.data.sample import Sample
from stepformula.errors import InputError, did_you_mean, quote_items, warn
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.values.level_checks import check_text_is_factor
from stepformula.options import Options


class _NextPass(NamedTuple):
    """A further pass that is needed."""

    settings: ReadSettings
    reason: str  # completes the message "two passes are needed, as ..."


def sample_from_chunks(
    text: str,
    source: ChunkSource,
    options: Options,
    row_arguments: Iterable[Any],
    model: IterativeModel = None,
) -> Sample:
    """Read the chunks as often as the formula needs, and return them reduced to a sample.

    Parameters
    ----------
    text
        The formula.
    source
        The chunks.
    options
        The user's options.
    row_arguments
        Further arguments with a value for each row. A dot in the formula leaves out the columns
        that they name.
    model
        The kind of model if it is fitted by iteration, or None for least squares.

    Returns
    -------
    Sample
        The design and the reduction, without the rows. If there is a `model`, the sample also keeps
        the source, to read it again for each iteration.
    """
    _check_row_options(options, source)
    if model is not None:
        source.check_repeatable(describe_reason_to_reread(model))
    argument_columns = [argument for argument in row_arguments if is_column_name(argument)]
    formula = source.read_formula(text, options, argument_columns, model)

    first_settings = _build_first_settings(formula, source, options, model)
    settings, summary = _read_until_reduced(source, first_settings, options)
    _check_all_rows(formula, summary, options.missing)

    # Only now are all levels known, so that the user's contrasts can be applied.
    variable_types = column_types.reorder_all_levels(formula, summary)
    design = variable_types.to_design(formula, summary.transform_states, summary.n_used_rows)
    # A row that tells the model nothing, such as one of no trials, counts as having the weight 0.
    row_counts = summary.row_counts + RowCounts(weightless=summary.response.n_uninformative)
    reduction = recode_reduction(summary, design, variable_types)
    sample = Sample(design, reduction, row_counts, rows=None, source=source.name)
    weights_columns = {"weights": settings.weights_column, "freq_weights": settings.counts_column}
    sample.option_columns = {option: name for option, name in weights_columns.items() if name}

    if model is not None:
        sample.chunks = RereadableSource(
            source=source,
            settings=settings,
            design=design,
            expected=PassTotals(summary.row_counts, summary.checksum),
            representative_rows=summary.response.build_representative_rows(),
            progress=options.progress,
            needs_exact_coefficients=options.signs is not None,
        )
    return sample


def _check_row_options(options: Options, source: ChunkSource) -> None:
    """Raise an error if the subset or the weights are arrays, which fit no single chunk."""
    if options.subset is not None and not isinstance(options.subset, str):
        raise InputError(
            f"subset: with {source.name} it must be a condition on columns, such as 'age > 30', "
            f"not a {type(options.subset).__name__}. Write it so, or put the mask in the data and "
            "name its column."
        )
    for option, value in (("weights", options.weights), ("freq_weights", options.freq_weights)):
        if value is not None and not is_column_name(value):
            raise InputError(
                f"{option}: with {source.name} it must be the name of a column, not a "
                f"{type(value).__name__}. Put the weights in the data."
            )


def _build_first_settings(
    formula: Formula, source: ChunkSource, options: Options, model: IterativeModel
) -> ReadSettings:
    """Return the settings of the first pass, when nothing is yet known about the rows."""
    weights_column = _find_weights_column("weights", options.weights, source)
    counts_column = _find_weights_column("freq_weights", options.freq_weights, source)
    columns = [
        *formula.columns_of(formula.needed_variables),
        *(name for name in (weights_column, counts_column) if name is not None),
    ]

    subset = None
    if options.subset is not None:
        subset = read_condition(options.subset, source.column_names(), options.eval_env)
        columns += subset.columns

    return ReadSettings(
        formula=formula,
        columns=list(dict.fromkeys(columns)),
        weights_column=weights_column,
        counts_column=counts_column,
        engine=options.engine,
        subset=subset,
        model=model,
    )


def _find_weights_column(option: str, value: Any, source: ChunkSource) -> str | None:
    """Return the column that an option's value names, or None if the option was not given."""
    if value is None:
        return None
    if str(value) not in source.column_names():
        hint = did_you_mean(value, source.column_names())
        raise InputError(f"{option}: {value!r} is not a column of the data.{hint}")
    return str(value)


def _read_until_reduced(
    source: ChunkSource, settings: ReadSettings, options: Options
) -> tuple[ReadSettings, ChunkSummary]:
    """Make passes until no other is needed, and return the settings and summary of the last.

    `settings` are those of the first pass. Each later pass must see the rows that the one before
    it saw, and an error is raised if it does not.
    """
    task = PassTask(settings, read_chunk, merge_summaries)
    summary = source.run_pass(task, options.progress, "Reading")
    n_passes = 1

    while (next_pass := _find_next_pass(settings, summary, options.missing)) is not None:
        # The two passes cannot be compared if a chunk failed in the earlier, and so went uncounted,
        # or if `subset=` may select other rows once a column is converted to another type.
        may_select_others = (
            settings.subset is not None and next_pass.settings.casts != settings.casts
        )
        expects_same_rows = summary.deferred_error is None and not may_select_others

        previous_summary = summary
        settings = next_pass.settings
        n_passes += 1
        source.rewind(next_pass.reason)
        task = PassTask(settings, read_chunk, merge_summaries)
        summary = source.run_pass(task, options.progress, f"Reading, pass {n_passes}")
        if expects_same_rows:
            check_same_rows(previous_summary, summary, source, next_pass.reason)
    return settings, summary


def _find_next_pass(
    settings: ReadSettings, summary: ChunkSummary, missing: str
) -> _NextPass | None:
    """Return the pass that must follow the one just made, or None if the reading is complete.

    Parameters
    ----------
    settings
        The settings of the pass just made.
    summary
        Its summary of all chunks.
    missing
        The user's option for missing values.
    """
    formula = settings.formula

    # Some chunks misread a column. What was learned from its values must be learned again.
    if new_casts := column_types.find_needed_casts(settings, summary):
        casts = settings.casts | new_casts
        return _NextPass(
            replace(settings, casts=casts, transform_states={}, response_classes=None),
            f"the type of {quote_items(new_casts)} differs between chunks (dtype= would fix it)",
        )
    if summary.deferred_error is not None:  # no cast is left that could remove it
        raise InputError(summary.deferred_error)

    # Transforms such as center(x) can now be fitted, to the few points that stand for all of x.
    if summary.sketches:
        if missing == "raise":  # fail now, and not after another pass
            summary.row_counts.check(missing)
        states = fit_sketched_transforms(formula, settings.transform_states, summary.sketches)
        variables = (variable_index for variable_index, _ in summary.sketches)
        reason = describe_unfitted_transforms(formula, variables)
        return _NextPass(replace(settings, transform_states=states), reason)

    # The response is a factor, which could not be coded until all its classes were known.
    levels = summary.response.levels
    if levels is not None and settings.response_classes is None and not is_boolean(levels):
        levels = column_types.reorder_variable_levels(formula, summary, formula.response, levels)
        classes = find_response_classes(levels, formula, settings.model)
        reason = "the classes of the response must first be found"
        return _NextPass(replace(settings, response_classes=classes), reason)

    # There are rows, but they were not reduced. Either that is an error, or a text column looked
    # like a mistake in some chunks and is a factor after all.
    if summary.variable_types is not None and summary.reduction is None:
        column_types.check_types_agree(settings, summary)
        _check_text_variables(formula, summary.variable_types)
        reason = _describe_suspect_text(formula, summary.variable_types)
        return _NextPass(replace(settings, skips_suspect_text=False), reason)
    return None


def _check_text_variables(formula: Formula, variable_types: VariableTypes) -> None:
    """Raise an error if a text variable holds dates, numbers or an identifier of the rows."""
    for variable_index, levels in variable_types.levels.items():
        if not levels.explicit:  # the user has not declared it a factor
            variable = formula.variables[variable_index]
            check_text_is_factor(levels, variable.label, variable.code)


def _describe_suspect_text(formula: Formula, variable_types: VariableTypes) -> str:
    """Return the reason for a pass after suspect text, naming the variable with the most levels."""
    n_levels = {
        variable_index: len(levels.names)
        for variable_index, levels in variable_types.levels.items()
        if not levels.explicit
    }
    variable = formula.variables[max(n_levels, key=lambda index: n_levels[index])]
    return f"{variable.label!r} did not look like a factor at first (C({variable.code}) says it is)"


def _check_all_rows(formula: Formula, summary: ChunkSummary, missing: str) -> None:
    """Raise the errors and issue the warnings that concern all chunks together."""
    summary.row_counts.check(missing, summary.dropped_response.describe_difference(formula))
    summary.row_counts.warn_of_undefined_values(formula, formula.needed_variables, "data")
    if not summary.n_used_rows:
        label = formula.variables[formula.response].label
        raise InputError(f"The response {label!r} has no trials in any row. Check the two counts.")
    for message in summary.response.warnings:
        warn(message)
    if summary.largest_row is not None:
        summary.largest_row.warn_if_total()
