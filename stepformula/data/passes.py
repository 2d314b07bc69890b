"""Passes over data that comes in chunks, until it is reduced. One is usually enough."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol

from stepformula.data import column_types
from stepformula.data.parts import ChunkSummary, Plan, recoded
from stepformula.data.sample import Sample
from stepformula.data.sketches import taught
from stepformula.data.subsetting import read_condition
from stepformula.errors import InputError, listing, nearest
from stepformula.formula.formula import Formula
from stepformula.formula.levels import check_text
from stepformula.formula.weights import is_name
from stepformula.options import Options


class Chunked(Protocol):
    name: str  # as in "the fit was made from ..."
    steadying: str  # how to make it give the same rows on every pass

    def formula(self, text: str, options: Options, aside: Iterable[Any]) -> Formula:
        """The formula on this data's columns."""

    def names(self) -> list[str]:
        """Those columns, once the formula has been read."""

    def fold(self, plan: Plan, progress: bool | None, title: str) -> ChunkSummary:
        """One pass: the part of all chunks together."""

    def rewind(self, reason: str) -> None:
        """Get ready for another pass, or refuse it for the reason given."""


def from_chunks(text: str, source: Chunked, options: Options, aside: Iterable[Any]) -> Sample:
    """Read the chunks as often as the formula needs, and reduce them."""
    _check_options(options, source)
    formula = source.formula(text, options, [given for given in aside if is_name(given)])
    weights, counts = (_column(name, options, source) for name in ("weights", "freq_weights"))
    columns = formula.columns_of(formula.needed) + [c for c in (weights, counts) if c is not None]
    subset = None
    if options.subset is not None:
        subset = read_condition(options.subset, source.names(), options.eval_env)
        columns += subset.columns
    plan = Plan(formula, list(dict.fromkeys(columns)), weights, counts, options.engine, subset)
    whole, number = source.fold(plan, options.progress, "Reading"), 1
    while (again := _another_pass(plan, whole, options.missing)) is not None:
        # Columns of other types may pass the subset in other rows.
        comparable = whole.failure is None and (subset is None or again[0].casts == plan.casts)
        plan, reason = again
        source.rewind(reason)
        number += 1
        previous, whole = whole, source.fold(plan, options.progress, f"Reading, pass {number}")
        if comparable:
            _check_same_rows(previous, whole, source, reason)
    whole.tally.check(options.missing)
    if whole.largest is not None:
        whole.largest.warn_if_total()
    found = column_types.in_common_order(formula, whole)
    design = found.design(formula, whole.knowledge, whole.used)
    return Sample(design, recoded(whole, design, found), whole.tally, None, source.name)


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
        hint = nearest(given, source.names())
        raise InputError(f"{argument}: {given!r} is not a column of the data.{hint}")
    return None if given is None else str(given)


def _another_pass(plan: Plan, whole: ChunkSummary, missing: str) -> tuple[Plan, str] | None:
    """The plan for the next pass and why it is needed, or None if this one has done it all."""
    formula = plan.formula
    if casts := column_types.casts_needed(plan, whole):
        reason = f"the type of {listing(casts)} differs between chunks (dtype= would fix it)"
        return replace(plan, casts=plan.casts | casts, knowledge={}), reason
    if whole.failure is not None:
        raise InputError(whole.failure)
    if whole.sketches:
        if missing == "raise":
            whole.tally.check(missing)
        knowledge = taught(formula, plan.knowledge, whole.sketches)
        return replace(plan, knowledge=knowledge), learning(formula, (v for v, _ in whole.sketches))
    if whole.found is None or whole.reduction is not None:
        return None
    column_types.check_agreement(plan, whole)
    doubted = {v: levels for v, levels in whole.found.levels.items() if not levels.explicit}
    for v, levels in doubted.items():
        check_text(levels, formula.variables[v].label, formula.variables[v].code)
    widest = formula.variables[max(doubted, key=lambda v: len(doubted[v].names))]
    reason = f"{widest.label!r} did not look like a factor at first (C({widest.code}) says it is)"
    return replace(plan, wary=False), reason


def learning(formula: Formula, variables: Iterable[int]) -> str:
    """The reason for a pass that teaches these variables' transforms."""
    labels = dict.fromkeys(formula.variables[v].label for v in variables)
    return f"{listing(labels)} must first learn from all rows"


def _check_same_rows(
    previous: ChunkSummary, whole: ChunkSummary, source: Chunked, reason: str
) -> None:
    before, after = previous.tally.rows, whole.tally.rows
    if before != after or previous.fingerprint != whole.fingerprint:
        change = "other values" if before == after else f"{after:,} rows, not {before:,}"
        raise InputError(
            f"data: it was read again, as {reason}, and then gave {change}. {source.steadying}"
        )
