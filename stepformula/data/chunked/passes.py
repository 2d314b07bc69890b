"""Passes over data that comes in chunks, until it is reduced. One is usually enough."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from stepformula.data.chunked import column_types
from stepformula.data.chunked.chunk_summary import ChunkSummary, Plan, merge, recoded
from stepformula.data.chunked.rereading import RereadableSource, describe_reason_to_reread
from stepformula.data.chunked.responses import classes_of, is_boolean
from stepformula.data.chunked.sketches import fit_sketched_transforms
from stepformula.data.chunked.source import Chunked, Work, check_same_rows
from stepformula.data.chunked.subsetting import read_condition
from stepformula.data.chunked.summarise_chunk import summarise
from stepformula.data.memory.row_arguments import is_name
from stepformula.data.sample import Sample
from stepformula.errors import InputError, did_you_mean, quote_items, warn
from stepformula.formula.evaluate.evaluation import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.values.level_checks import check_text_is_factor
from stepformula.options import Options


def from_chunks(
    text: str, source: Chunked, options: Options, aside: Iterable[Any], model: Any = None
) -> Sample:
    """Read the chunks as often as the formula needs, and reduce them.

    A likelihood `model` reads the response, and its sample keeps the source for further passes.
    """
    _check_options(options, source)
    if model is not None:
        source.check_repeatable(describe_reason_to_reread(model))
    formula = source.formula(text, options, [given for given in aside if is_name(given)], model)
    weights, counts = (_column(name, options, source) for name in ("weights", "freq_weights"))
    columns = formula.columns_of(formula.needed_variables) + [
        c for c in (weights, counts) if c is not None
    ]
    subset = None
    if options.subset is not None:
        subset = read_condition(options.subset, source.names(), options.eval_env)
        columns += subset.columns
    plan = Plan(formula, list(dict.fromkeys(columns)), weights, counts, options.engine, subset)
    plan, title = replace(plan, model=model), "Reading"
    whole, number = source.fold(Work(plan, summarise, merge), options.progress, title), 1
    while (again := _another_pass(plan, whole, options.missing)) is not None:
        # Columns of other types may pass the subset in other rows.
        comparable = whole.failure is None and (subset is None or again[0].casts == plan.casts)
        plan, reason = again
        source.rewind(reason)
        number += 1
        work, title = Work(plan, summarise, merge), f"Reading, pass {number}"
        previous, whole = whole, source.fold(work, options.progress, title)
        if comparable:
            check_same_rows(previous, whole, source, reason)
    whole.tally.check(options.missing)
    if not whole.used:
        label = formula.variables[formula.response].label
        raise InputError(f"The response {label!r} has no trials in any row. Check the two counts.")
    for message in whole.response.warnings:
        warn(message)
    if whole.largest is not None:
        whole.largest.warn_if_total()
    found = column_types.reorder_all_levels(formula, whole)
    design = found.design(formula, whole.knowledge, whole.used)
    counted = whole.tally + RowCounts(weightless=whole.response.uninformative)
    sample = Sample(design, recoded(whole, design, found), counted, None, source.name)
    if model is not None:
        first, exact = ChunkSummary(whole.tally, whole.fingerprint), options.signs is not None
        specimen = whole.response.rows()
        sample.chunks = RereadableSource(
            source, plan, design, first, specimen, options.progress, exact
        )
    return sample


def _check_options(options: Options, source: Chunked) -> None:
    if options.subset is not None and not isinstance(options.subset, str):
        raise InputError(
            f"subset: with {source.name} it must be a condition on columns, such as 'age > 30', "
            f"not a {type(options.subset).__name__}. Write it so, or put the mask in the data and "
            "name its column."
        )
    for argument in ("weights", "freq_weights"):
        given = getattr(options, argument)
        if given is not None and not is_name(given):
            raise InputError(
                f"{argument}: with {source.name} it must be the name of a column, not a "
                f"{type(given).__name__}. Put the weights in the data."
            )


def _column(argument: str, options: Options, source: Chunked) -> str | None:
    given = getattr(options, argument)
    if given is not None and str(given) not in source.names():
        hint = did_you_mean(given, source.names())
        raise InputError(f"{argument}: {given!r} is not a column of the data.{hint}")
    return None if given is None else str(given)


def _another_pass(plan: Plan, whole: ChunkSummary, missing: str) -> tuple[Plan, str] | None:
    """The plan for the next pass and why it is needed, or None if this one has done it all."""
    formula = plan.formula
    if casts := column_types.find_needed_casts(plan, whole):
        reason = f"the type of {quote_items(casts)} differs between chunks (dtype= would fix it)"
        return replace(plan, casts=plan.casts | casts, knowledge={}, classes=None), reason
    if whole.failure is not None:
        raise InputError(whole.failure)
    if whole.sketches:
        if missing == "raise":
            whole.tally.check(missing)
        knowledge = fit_sketched_transforms(formula, plan.knowledge, whole.sketches)
        return replace(plan, knowledge=knowledge), learning(formula, (v for v, _ in whole.sketches))
    if (levels := whole.response.levels) and plan.classes is None and not is_boolean(levels):
        levels = column_types.reorder_variable_levels(formula, whole, formula.response, levels)
        reason = "the classes of the response must first be found"
        return replace(plan, classes=classes_of(levels, formula, plan.model)), reason
    if whole.found is None or whole.reduction is not None:
        return None
    column_types.check_types_agree(plan, whole)
    doubted = {v: levels for v, levels in whole.found.levels.items() if not levels.explicit}
    for v, levels in doubted.items():
        check_text_is_factor(levels, formula.variables[v].label, formula.variables[v].code)
    widest = formula.variables[max(doubted, key=lambda v: len(doubted[v].names))]
    reason = f"{widest.label!r} did not look like a factor at first (C({widest.code}) says it is)"
    return replace(plan, wary=False), reason


def learning(formula: Formula, variables: Iterable[int]) -> str:
    """The reason for a pass that teaches these variables' transforms."""
    labels = dict.fromkeys(formula.variables[v].label for v in variables)
    return f"{quote_items(labels)} must first learn from all rows"
