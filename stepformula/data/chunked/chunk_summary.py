"""What is kept of some chunks, and how two such parts become one.

No chunk knows the levels of the others, so each codes a factor by indicators of the levels that
it has, less its commonest. Any other coding is a linear map of that one and the constant. Two
parts are mapped to the union of their levels and merged; the whole, to the user's contrasts.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.checks.totals import LargestRow
from stepformula.data.chunked.categories import CategoryOrder
from stepformula.data.chunked.responses import ResponseSummary, places_among
from stepformula.data.chunked.sketches import (
    Sketches,
    TransformArguments,
    merge_sketches,
    merge_transform_arguments,
)
from stepformula.data.memory.read_rows import VariableTypes
from stepformula.errors import InputError
from stepformula.formula import limits
from stepformula.formula.design.design import Design, build_design
from stepformula.formula.evaluate.evaluation import RowCounts, TransformState
from stepformula.formula.formula import Formula
from stepformula.formula.values.level_checks import check_levels, check_text_is_factor
from stepformula.formula.values.levels import Levels
from stepformula.formula.variables import Variable

_COSTLY_LEVELS = 500


@dataclass(frozen=True)
class Plan:
    """All that a chunk needs to know for one pass. It travels to the workers."""

    formula: Formula
    columns: list[str]  # those of the formula, the weights and the subset
    weights: str | None
    counts: str | None
    engine: str
    subset: Variable | None = None  # the condition on rows, whose label is its text
    knowledge: TransformState = field(default_factory=dict)
    casts: dict[str, Any] = field(default_factory=dict)  # the type that a column must be given
    wary: bool = True  # whether text that looks like a mistake is only counted, not reduced
    model: Any = None  # a likelihood model, which reads its response and will need more passes
    classes: list[Any] | None = None  # of its response, once that is known to be a factor


@dataclass
class ChunkSummary:
    """What is kept of some chunks. Its size does not depend on the number of rows."""

    tally: RowCounts = field(default_factory=RowCounts)
    fingerprint: int = 0
    types: Counter[tuple[str, str]] = field(default_factory=Counter)  # rows by column and type
    settings: TransformArguments = field(default_factory=dict)
    sketches: Sketches = field(default_factory=dict)  # for transforms that have yet to learn
    knowledge: TransformState = field(default_factory=dict)
    found: VariableTypes | None = None  # None if no row is complete, or there are sketches
    references: dict[int, int] = field(default_factory=dict)  # each factor's level left out
    reduction: Reduction | None = None  # None also where the pass will have to be made again
    categories: dict[str, CategoryOrder] = field(default_factory=dict)  # by categorical column
    largest: LargestRow | None = None  # in case it is a row of totals
    failure: str | None = None  # an error that the other chunks' categories may yet remove
    response: ResponseSummary = field(default_factory=ResponseSummary)  # of a likelihood model

    @property
    def used(self) -> int:
        counts = self.tally
        unused = counts.unselected + counts.weightless + counts.dropped
        return counts.rows - unused - self.response.uninformative

    def design(self, formula: Formula) -> Design:
        """The coding that the reduction is in."""
        assert self.found is not None
        plain = {v: Levels(levels.names) for v, levels in self.found.levels.items()}
        design = build_design(formula, self.found.widths, plain, self.used)
        for v, coding in design.codings.items():
            indicators = np.delete(np.eye(len(coding.levels)), self.references[v], axis=1)
            design.codings[v] = replace(coding, reduced=indicators)
        return design


def merge(plan: Plan, first: ChunkSummary, *others: ChunkSummary) -> ChunkSummary:
    for other in others:
        first = _merged(plan, first, other)
    return first


def _merged(plan: Plan, first: ChunkSummary, second: ChunkSummary) -> ChunkSummary:
    larger = (
        first if second.found is None or (first.found and first.used >= second.used) else second
    )
    both = replace(
        larger,
        tally=first.tally + second.tally,
        fingerprint=(first.fingerprint + second.fingerprint) % 2**64,
        types=first.types + second.types,
        settings=merge_transform_arguments(plan.formula, first.settings, second.settings),
        sketches=merge_sketches(first.sketches, second.sketches),
        categories=first.categories | second.categories,
        largest=first.largest or second.largest,
        failure=first.failure or second.failure,
        response=first.response + second.response,
    )
    for name in first.categories.keys() & second.categories.keys():
        both.categories[name] = first.categories[name] + second.categories[name]
    if first.largest and second.largest:
        both.largest = first.largest.merge(second.largest)
    if first.found is None or second.found is None:
        return both
    both.found, both.reduction = _together(plan.formula, first.found, second.found), None
    if not worth_reducing(plan, both.found) or not (first.reduction and second.reduction):
        return both
    places = _places(larger, both.found)
    both.references = {v: int(places[v][at]) for v, at in larger.references.items()}
    one, two = (_in_common(plan.formula, part, both) for part in (first, second))
    both.reduction = one.merge(two)
    return both


def _together(formula: Formula, first: VariableTypes, second: VariableTypes) -> VariableTypes:
    for v, width in first.widths.items():
        if second.widths.get(v, width) != width:
            raise InputError(
                f"{formula.variables[v].label!r} gives {width} columns in one chunk and "
                f"{second.widths[v]} in another. It must give the same columns in all."
            )
    levels = first.levels | second.levels
    for v in first.levels.keys() & second.levels.keys():
        levels[v] = first.levels[v].merge(second.levels[v])
    response = first.response_levels and second.response_levels
    return VariableTypes(
        first.widths | second.widths, levels, response, second.categories | first.categories
    )


def worth_reducing(plan: Plan, found: VariableTypes) -> bool:
    """Whether to reduce the rows: not if a variable is of two types, or will likely be refused.

    Only the counts of all chunks can tell an identifier from a factor, but to reduce an
    identifier meanwhile would take minutes.
    """
    worth = found.widths.keys().isdisjoint(found.levels)
    for v, levels in found.levels.items():
        variable = plan.formula.variables[v]
        if len(levels.names) > limits.MAX_LEVELS:
            check_levels(levels, variable.label, variable.code)
        if plan.wary and not levels.explicit and len(levels.names) > _COSTLY_LEVELS:
            try:
                check_text_is_factor(levels, variable.label, variable.code)
            except InputError:
                worth = False
    return worth


def _places(part: ChunkSummary, found: VariableTypes) -> dict[int, Ints]:
    """Where each of a part's levels is among those found."""
    assert part.found is not None
    own = part.found.levels
    return {v: places_among(own[v].names, found.levels[v].names)[:-1] for v in own}


def _in_common(formula: Formula, part: ChunkSummary, both: ChunkSummary) -> Reduction:
    assert part.found is not None and both.found is not None and part.reduction is not None
    same = part.references == both.references and all(
        part.found.levels[v].names == levels.names for v, levels in both.found.levels.items()
    )
    return part.reduction if same else recoded(part, both.design(formula), both.found)


def recoded(part: ChunkSummary, target: Design, found: VariableTypes) -> Reduction:
    """A part's reduction in the columns of a design that has the levels found."""
    assert part.reduction is not None
    if not target.codings:
        return part.reduction
    contrasts = {v: target.codings[v].reduced[at] for v, at in _places(part, found).items()}
    pieces = [tuple((v, contrasts.get(v)) for v in block) for block in target.blocks]
    recoding = part.design(target.formula).recoding_matrix(pieces)
    result = part.reduction.recode(recoding)
    # An empty cell's column may come out as a difference of others. What rounding leaves of it
    # would pass for data once the column is scaled, so it is made the zero that it is.
    constant, empty = (
        np.flatnonzero(after[:-1] <= result.precision * (before[:-1] @ np.abs(recoding)))
        for before, after in zip(part.reduction.norms(), result.norms())
    )
    result.factor[1:, constant] = 0.0
    result.factor[:, empty] = result.origin[empty] = 0.0
    return result
