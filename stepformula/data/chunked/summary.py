"""The summary that a pass keeps of one chunk, or of several chunks once they are merged.

Its main content is the *reduction* of the rows, a small matrix with the same cross-products as
[1 | X | y]. No chunk knows the levels of the others, so X cannot yet have the user's contrasts. It
has a *provisional design*, which codes each factor by indicators of the levels seen so far, less
one reference level. `merging.py` converts between such designs.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from stepformula.core.least_squares.reduction import Reduction
from stepformula.data.checks.dropped_response import ResponseComparison
from stepformula.data.checks.totals import LargestRow
from stepformula.data.chunked.categories import CategoryOrder
from stepformula.data.chunked.response_summary import ResponseSummary
from stepformula.data.chunked.settings import ReadSettings
from stepformula.data.chunked.sketches import Sketches, TransformArguments
from stepformula.data.memory.read_rows import VariableTypes
from stepformula.errors import InputError
from stepformula.formula import limits
from stepformula.formula.design.design import Design, build_design
from stepformula.formula.evaluate.evaluation import TransformState
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.formula.values.level_checks import check_levels, check_text_is_factor
from stepformula.formula.values.levels import Levels

# A factor with up to this many levels is cheap enough to reduce even if it proves to be a mistake.
_MAX_CHEAP_LEVELS = 500

TypeCounts = Counter[tuple[str, str]]  # numbers of rows, by the column's name and type


@dataclass
class ChunkSummary:
    """What is kept of one or more chunks. The defaults describe no rows at all.

    Attributes
    ----------
    row_counts
        The number of rows, and how many were left out for each reason.
    checksum
        The sum of the rows' hashes. It stays 0 unless the formula or the model is likely to need
        another pass.
    type_counts
        The number of rows in which each column had each type.
    category_orders
        By categorical column, its categories and what is known of their order.
    transform_arguments
        The transforms' arguments other than the column, which must be the same in all chunks.
    sketches
        A few weighted points for each transform that has still to be fitted to all chunks.
    transform_states
        The fitted transforms with which the variables were evaluated.
    variable_types
        The widths of the numeric variables and the levels of the factors. None if no row is used,
        or if there are sketches.
    reference_levels
        By variable, the position of the level that has no indicator in the provisional design.
    reduction
        The reduction in the provisional design. None if `variable_types` is None, or if
        `is_worth_reducing` said no.
    response
        What was seen of the response, for a model that is fitted by iteration.
    dropped_response
        The response in the rows that are dropped for missing values, and in the others.
    largest_row
        The row with the largest response, in case it is a row of totals.
    deferred_error
        The message of an error that may vanish once all chunks have the same categories.
    """

    row_counts: RowCounts = field(default_factory=RowCounts)
    checksum: int = 0
    type_counts: TypeCounts = field(default_factory=Counter)
    category_orders: dict[str, CategoryOrder] = field(default_factory=dict)
    transform_arguments: TransformArguments = field(default_factory=dict)
    sketches: Sketches = field(default_factory=dict)
    transform_states: TransformState = field(default_factory=dict)
    variable_types: VariableTypes | None = None
    reference_levels: dict[int, int] = field(default_factory=dict)
    reduction: Reduction | None = None
    response: ResponseSummary = field(default_factory=ResponseSummary)
    dropped_response: ResponseComparison = field(default_factory=ResponseComparison)
    largest_row: LargestRow | None = None
    deferred_error: str | None = None

    @property
    def n_used_rows(self) -> int:
        """The number of rows that are selected, complete and of positive weight."""
        counts = self.row_counts
        n_unused = counts.unselected + counts.weightless + counts.dropped
        return counts.rows - n_unused - self.response.n_uninformative

    def build_provisional_design(self, formula: Formula) -> Design:
        """Return the design of `reduction`, with indicators of all levels but the references."""
        types = self.variable_types
        assert types is not None
        without_contrasts = {
            variable_index: Levels(levels.names, n_missing=levels.n_missing)
            for variable_index, levels in types.levels.items()
        }
        design = build_design(
            formula, types.widths, without_contrasts, self.n_used_rows, types.fills
        )
        for variable_index, coding in design.codings.items():
            all_indicators = np.eye(len(coding.levels))
            indicators = np.delete(all_indicators, self.reference_levels[variable_index], axis=1)
            design.codings[variable_index] = replace(coding, reduced=indicators)
        return design


def is_worth_reducing(settings: ReadSettings, variable_types: VariableTypes) -> bool:
    """Return whether to reduce rows with these variables, which is futile if an error will follow.

    An error is likely if a variable is numeric in some chunks and a factor in others, or if text
    with many levels looks like a mistake. Only the counts of all chunks can tell an identifier from
    a factor, but to reduce an identifier meanwhile would take minutes.

    A factor that is already over the limit on levels raises its error at once.
    """
    has_mixed_types = not variable_types.widths.keys().isdisjoint(variable_types.levels)
    has_suspect_text = False
    for variable_index, levels in variable_types.levels.items():
        variable = settings.formula.variables[variable_index]
        n_levels = len(levels.names)
        if n_levels > limits.MAX_LEVELS:
            check_levels(levels, variable.label, variable.code)
        is_undeclared_and_large = not levels.explicit and n_levels > _MAX_CHEAP_LEVELS
        if settings.skips_suspect_text and is_undeclared_and_large:
            try:
                check_text_is_factor(levels, variable.label, variable.code)
            except InputError:
                has_suspect_text = True
    return not (has_mixed_types or has_suspect_text)
