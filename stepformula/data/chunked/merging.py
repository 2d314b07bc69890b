"""Merging the summaries of chunks, whose factors may have different levels.

A summary holds the *reduction* of its rows, a small matrix with the cross-products of [1 | X | y].
X is a *provisional design*, which codes a factor by indicators of the levels that those rows have,
less a reference level. On those rows, any other coding of the factor is a linear function of the
indicators and the constant: [1 | X_new] = [1 | X] T. So the reduction for X_new is the old one
times T, and the rows are not needed again.

For example, one chunk has the levels (a, b) and another (b, c). Both reductions are recoded to
indicators of (a, b, c) less a common reference, and can then be merged. After the last merge, the
same operation gives the user's contrasts.

Under missing="indicator", each chunk fills a numeric variable with its own mean. A change of that
filling is linear too, as it adds a multiple of the variable's 0/1 column. A variable that has no
value in a whole chunk is a factor of one level there, whatever its type proves to be.
"""

from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.chunked.categories import locate_level_codes
from stepformula.data.chunked.checksum import add_checksums
from stepformula.data.chunked.settings import ReadSettings
from stepformula.data.chunked.sketches import merge_sketches, merge_transform_arguments
from stepformula.data.chunked.summary import ChunkSummary, is_worth_reducing
from stepformula.data.memory.read_rows import VariableTypes
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.formula.formula import Formula
from stepformula.formula.values.missing_indicators import indicator_recoding


def merge_summaries(
    settings: ReadSettings, first: ChunkSummary, *others: ChunkSummary
) -> ChunkSummary:
    """Return the summary of the rows of all these summaries, merging them from left to right."""
    merged = first
    for other in others:
        merged = _merge_pair(settings, merged, other)
    return merged


def _merge_pair(settings: ReadSettings, first: ChunkSummary, second: ChunkSummary) -> ChunkSummary:
    """Return the summary of two summaries' rows, in a design that has the levels of both.

    The result has no reduction if either summary has rows that were not reduced, or if the merged
    variables are not worth reducing.
    """
    formula = settings.formula
    larger = _choose_larger(first, second)
    merged = _merge_all_but_design(formula, first, second, larger)
    if first.variable_types is None or second.variable_types is None:
        return merged

    variable_types = _merge_variable_types(formula, first.variable_types, second.variable_types)
    merged.variable_types = variable_types
    merged.reduction = None
    both_are_reduced = first.reduction is not None and second.reduction is not None
    if not is_worth_reducing(settings, variable_types) or not both_are_reduced:
        return merged

    # Keep the reference levels of the larger summary, at their positions among the merged levels.
    merged.reference_levels = {
        variable: int(positions[larger.reference_levels[variable]])
        for variable, positions in _locate_summary_levels(larger, variable_types).items()
    }
    first_reduction = _recode_for_merging(formula, first, merged)
    second_reduction = _recode_for_merging(formula, second, merged)
    merged.reduction = first_reduction.merge(second_reduction)
    return merged


def _choose_larger(first: ChunkSummary, second: ChunkSummary) -> ChunkSummary:
    """Return the summary with more rows in use, or the only one whose variables were evaluated."""
    if second.variable_types is None:
        return first
    if first.variable_types is None:
        return second
    return first if first.n_used_rows >= second.n_used_rows else second


def _merge_all_but_design(
    formula: Formula, first: ChunkSummary, second: ChunkSummary, larger: ChunkSummary
) -> ChunkSummary:
    """Merge two summaries, but take the design and the reduction from `larger`."""
    merged = replace(
        larger,
        row_counts=first.row_counts + second.row_counts,
        checksum=add_checksums(first.checksum, second.checksum),
        type_counts=first.type_counts + second.type_counts,
        category_orders=first.category_orders | second.category_orders,
        transform_arguments=merge_transform_arguments(
            formula, first.transform_arguments, second.transform_arguments
        ),
        sketches=merge_sketches(first.sketches, second.sketches),
        # A chunk that has no value for a transform has not fitted it.
        transform_states=first.transform_states | second.transform_states | larger.transform_states,
        response=first.response + second.response,
        dropped_response=first.dropped_response + second.dropped_response,
        largest_row=first.largest_row or second.largest_row,
        deferred_error=first.deferred_error or second.deferred_error,
    )
    for name in first.category_orders.keys() & second.category_orders.keys():
        merged.category_orders[name] = first.category_orders[name] + second.category_orders[name]
    if first.largest_row and second.largest_row:
        merged.largest_row = first.largest_row.merge(second.largest_row)
    return merged


def _merge_variable_types(
    formula: Formula, first: VariableTypes, second: VariableTypes
) -> VariableTypes:
    """Return the variables' types with the levels of both. Numeric widths must be equal."""
    for variable, width in first.widths.items():
        if second.widths.get(variable, width) != width:
            raise InputError(
                f"{formula.variables[variable].label!r} gives {width} columns in one chunk and "
                f"{second.widths[variable]} in another. It must give the same columns in all."
            )

    levels = first.levels | second.levels
    for variable in first.levels.keys() & second.levels.keys():
        levels[variable] = first.levels[variable].merge(second.levels[variable])
    observed = first.observed | second.observed
    for variable in first.observed.keys() & second.observed.keys():
        observed[variable] = first.observed[variable].merge(second.observed[variable])

    # A numeric variable looks like a factor without levels in the chunks where it has no value.
    for variable in observed.keys() & levels.keys():
        if not levels[variable].names:
            del levels[variable]
            observed[variable] = observed[variable]._replace(has_missing=True)
    return VariableTypes(
        widths=first.widths | second.widths,
        levels=levels,
        response_levels=first.response_levels and second.response_levels,
        categories=second.categories | first.categories,
        observed=observed,
    )


def _locate_summary_levels(summary: ChunkSummary, all_types: VariableTypes) -> dict[int, Ints]:
    """Return, for each factor of `all_types`, the position there of each level of the summary."""
    assert summary.variable_types is not None
    own_levels = summary.variable_types.levels
    return {
        variable: locate_level_codes(own_levels[variable], levels.names)
        for variable, levels in all_types.levels.items()
    }


def _recode_for_merging(formula: Formula, summary: ChunkSummary, merged: ChunkSummary) -> Reduction:
    """Return a summary's reduction in the provisional design of the merged summary."""
    assert summary.variable_types is not None and summary.reduction is not None
    assert merged.variable_types is not None
    own_levels = summary.variable_types.levels
    has_same_factors = summary.reference_levels == merged.reference_levels and all(
        own_levels[variable].names == levels.names
        and own_levels[variable].n_codes == levels.n_codes
        for variable, levels in merged.variable_types.levels.items()
    )
    if has_same_factors and not merged.variable_types.fills:
        return summary.reduction
    target = merged.build_provisional_design(formula)
    return recode_reduction(summary, target, merged.variable_types)


def recode_reduction(
    summary: ChunkSummary, target: Design, target_types: VariableTypes
) -> Reduction:
    """Return a summary's reduction as it would be had its rows been coded by another design.

    Parameters
    ----------
    summary
        A summary whose rows were reduced.
    target
        The design wanted. Its factors may have more levels, in any order, and any contrasts.
    target_types
        The types of the variables from which `target` was built.
    """
    assert summary.reduction is not None and summary.variable_types is not None
    if not target.codings and not target.fills:  # then the two designs are the same
        return summary.reduction

    # Each factor's contrast matrix in the target, with only the rows of the summary's levels.
    contrasts = {
        variable: target.codings[variable].reduced[positions]
        for variable, positions in _locate_summary_levels(summary, target_types).items()
    }
    # The same for each numeric variable that has an indicator of missing values.
    for variable, fills in target.fills.items():
        own_means = summary.variable_types.observed.get(variable)
        if own_means is None:  # it is missing throughout, and so a factor of one level
            contrasts[variable] = np.append(fills, 1.0)[None]
        else:
            contrasts[variable] = indicator_recoding(own_means, target_types.observed[variable])

    # The target's columns, as products of variables that each have these contrasts or are numeric.
    products = [
        tuple((variable, contrasts.get(variable)) for variable in block) for block in target.blocks
    ]
    T = summary.build_provisional_design(target.formula).recoding_matrix(products)
    recoded = summary.reduction.recode(T)
    _zero_cancelled_columns(summary.reduction, T, recoded)
    return recoded


def _zero_cancelled_columns(original: Reduction, T: Floats, recoded: Reduction) -> None:
    """Make exact, in place, the recoded columns that are constant or zero up to rounding.

    An empty cell's column may come out as a difference of others. What rounding leaves of it would
    pass for data once the column is scaled. A norm counts as rounding if it is negligible beside
    the norms of the `original` columns that `T` combined to give it.
    """

    def find_negligible(old_norms: Floats, new_norms: Floats) -> Ints:
        """Return the columns whose norms have cancelled, never the last, which is the response."""
        rounding = recoded.precision * (old_norms[:-1] @ np.abs(T))
        return np.flatnonzero(new_norms[:-1] <= rounding)

    old_centred_norms, old_uncentred_norms = original.norms()
    new_centred_norms, new_uncentred_norms = recoded.norms()
    constant_columns = find_negligible(old_centred_norms, new_centred_norms)
    zero_columns = find_negligible(old_uncentred_norms, new_uncentred_norms)

    recoded.matrix[1:, constant_columns] = 0.0  # row 0 holds the part along the constant
    recoded.matrix[:, zero_columns] = 0.0
    recoded.origin[zero_columns] = 0.0
