"""Read chunked data again, for the models that are fitted by iteration.

A *pass* is one reading of all the chunks. The first passes settle the design: its factor levels,
transforms and scaling. A likelihood model then needs a further pass for each iteration. Such a pass
rebuilds the design's columns for a batch of rows at a time, and computes the *aggregations* that
the solver requests: sums or maxima over rows, such as the deviance and its derivatives. It also
checks that the source still gives the same rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.chunked.likelihood import ChunkedRows
from stepformula.core.chunked.passes import Aggregation
from stepformula.core.newton.objective import Objective
from stepformula.data.chunked import column_types
from stepformula.data.chunked.categories import locate_level_codes
from stepformula.data.chunked.checksum import add_checksums, check_same_rows, compute_checksum
from stepformula.data.chunked.read_chunk import select_needed_columns
from stepformula.data.chunked.response_summary import ResponseSummary
from stepformula.data.chunked.settings import IterativeModel, ReadSettings
from stepformula.data.chunked.source import ChunkSource, PassTask
from stepformula.data.chunked.subsetting import evaluate_condition
from stepformula.data.memory import to_pandas
from stepformula.data.memory.read_rows import RowReader, VariableTypes
from stepformula.data.rows import Rows
from stepformula.data.sparse_design import (
    build_design_matrix,
    count_stored_columns,
    suits_sparse_design,
)
from stepformula.errors import InputError, collect_warnings
from stepformula.formula.design.design import Design, VariableProduct
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.values.missing_indicators import add_indicator_column

# The size of a batch of the design.
_MAX_BATCH_NUMBERS = 2**22  # 32 MB
_MAX_BATCH_ROWS = 20_000  # so that a vector stays in the cache
_MAX_SPARSE_BATCH_ROWS = 200_000  # a sparse design has a high fixed cost for each batch
_MIN_BATCH_ROWS = 256  # however wide the design, so that Python's overhead stays small


@dataclass
class PassTotals:
    """The results of one pass over some of the chunks."""

    row_counts: RowCounts = field(default_factory=RowCounts)
    checksum: int = 0  # of the rows, which does not depend on their order
    values: list[Floats] | None = None  # one for each aggregation; None if no row is in use


@dataclass(frozen=True)
class RereadableSource:
    """A source that has been read, with what is needed to read the same rows again.

    Attributes
    ----------
    source
        The chunks.
    settings
        How to read a chunk, as in the last of the passes that settled the design.
    design
        How the formula's terms are coded as columns.
    expected
        The count and checksum of the rows in that pass, which every later pass must match.
    representative_rows
        A few rows, among them those with the least and the greatest response and offset.
    progress
        The user's option for progress bars.
    needs_exact_coefficients
        Whether the coefficients of every model that the search tries must converge, and not only
        its deviance. They must if the user constrains their signs.
    """

    source: ChunkSource
    settings: ReadSettings
    design: Design
    expected: PassTotals
    representative_rows: Rows
    progress: bool | None
    needs_exact_coefficients: bool

    def build_chunked_rows(
        self, products: Sequence[VariableProduct], scaling: tuple[Floats, Floats]
    ) -> ChunkedRows:
        """Return the object through which a solver has passes made over the chunks.

        `products` says which columns of the design to build, each group as a product of variables
        with their contrasts. `scaling` has the centres and scales that standardise those columns.
        """
        make_pass = partial(self._make_pass, products, scaling)
        return ChunkedRows(make_pass, self.needs_exact_coefficients)

    def _make_pass(
        self,
        products: Sequence[VariableProduct],
        scaling: tuple[Floats, Floats],
        aggregations: Sequence[Aggregation],
    ) -> list[Floats]:
        """Read the source once, and return the value of each aggregation over all rows."""
        reason = describe_reason_to_reread(self.settings.model)
        self.source.rewind(reason)

        aggregator = _ChunkAggregator(self.design, products, scaling, aggregations)
        task = PassTask(self.settings, aggregator.aggregate_chunk, aggregator.merge)
        # A bar for every pass would crowd the screen, so one appears only during a long pass.
        progress = False if self.progress is False else None
        totals = self.source.run_pass(task, progress, "Fitting")
        check_same_rows(self.expected, totals, self.source, reason)
        assert totals.values is not None
        return totals.values


def describe_reason_to_reread(model: IterativeModel) -> str:
    """Return the reason that a kind of model must read the data again, for error messages."""
    return f"{model.title} is fitted by iteration"


@dataclass(frozen=True)
class _ChunkAggregator:
    """The aggregations of one pass, with what is needed to build their columns from a chunk."""

    design: Design
    products: Sequence[VariableProduct]  # the columns to build, as products of variables
    scaling: tuple[Floats, Floats]  # each column's centre and scale
    aggregations: Sequence[Aggregation]

    def aggregate_chunk(
        self, settings: ReadSettings, chunk: pd.DataFrame, location: str
    ) -> PassTotals:
        """Compute the aggregations on one chunk. `location` names the chunk in an error.

        The design's columns are built and standardised a batch of rows at a time, to limit memory.
        Each batch becomes an `Objective`, its columns with their likelihood, just as data in memory
        does. The aggregations are functions of that.
        """
        totals = PassTotals(RowCounts(len(chunk)))
        try:
            with collect_warnings():  # discard them: the first pass has issued the same ones
                totals.checksum, rows = self._read_rows(settings, chunk)
        except InputError as error:
            raise InputError(
                f"data: it has changed since it was first read. {error} (Found in {location}.)"
            ) from error.__cause__
        if rows is None:
            return totals

        for batch in self._split_into_batches(rows):
            columns = build_design_matrix(self.design, batch, self.products, self.scaling)
            with np.errstate(all="ignore"):
                objective = Objective(columns, settings.model.likelihood(self.design, batch))
                values = [
                    np.asarray(aggregation.function(objective, *aggregation.arguments))
                    for aggregation in self.aggregations
                ]
            totals = self.merge(settings, totals, PassTotals(values=values))
        return totals

    def _split_into_batches(self, rows: Rows) -> list[Rows]:
        """Return a chunk's rows in batches of about equal size, whose columns fit in memory."""
        n_columns = len(self.scaling[0])
        max_rows = _MAX_BATCH_ROWS
        if suits_sparse_design(self.design, self.products, min(len(rows), _MAX_SPARSE_BATCH_ROWS)):
            n_columns = count_stored_columns(self.design, self.products)
            max_rows = _MAX_SPARSE_BATCH_ROWS
        size = min(max(_MAX_BATCH_NUMBERS // n_columns, _MIN_BATCH_ROWS), max_rows)
        return rows.split(size)

    def merge(self, settings: ReadSettings, *results: PassTotals) -> PassTotals:
        """Combine the totals of disjoint sets of rows. `PassTask` passes `settings`, unused."""
        merged = PassTotals()
        for totals in results:
            merged.row_counts += totals.row_counts
            merged.checksum = add_checksums(merged.checksum, totals.checksum)
            if merged.values is None or totals.values is None:
                merged.values = merged.values or totals.values
                continue
            with np.errstate(all="ignore"):
                triples = zip(self.aggregations, merged.values, totals.values)
                merged.values = [aggregation.merge(old, new) for aggregation, old, new in triples]
        return merged

    def _read_rows(self, settings: ReadSettings, chunk: pd.DataFrame) -> tuple[int, Rows | None]:
        """Evaluate the formula's variables on one chunk, as the earlier passes did.

        Returns
        -------
        checksum
            A hash of the rows that `subset=` selects, to compare with that of the earlier pass.
        rows
            The evaluated rows, with factors coded by the levels of all chunks. This is None if
            every row is unselected, incomplete or without weight.
        """
        if not len(chunk):
            return 0, None
        chunk = select_needed_columns(settings, chunk)
        if settings.subset is not None:
            converted = column_types.cast_columns(chunk, settings.casts)
            chunk = chunk[evaluate_condition(settings.subset, converted)]
        checksum = compute_checksum(to_pandas.columns_by_name(chunk), len(chunk))
        if not len(chunk):
            return checksum, None

        # Evaluate the formula's variables, with the transforms as they were fitted to all chunks.
        chunk = column_types.cast_columns(chunk, settings.casts)
        reading = RowReader(
            settings.formula,
            frame=chunk,
            table=chunk,
            weights=settings.weights_column,
            counts=settings.counts_column,
        )
        # `keep` marks the usable rows. An expression such as log(x) may leave fewer of them.
        if reading.evaluation.keep.any():
            reading.evaluation.evaluate_pending(self.design.transform_states)
        if not reading.evaluation.keep.any():
            return checksum, None

        # Code the response as the earlier passes did. They have already recorded its levels and
        # warnings, so the summary that collects those is thrown away.
        read_response = ResponseSummary().read_response
        rows, types = reading.build_rows(
            partial(read_response, settings.model, settings.response_classes)
        )
        if not len(rows):
            return checksum, None

        recoded = self._recode_variables(rows, types, reading.evaluation)
        return checksum, replace(rows, values=rows.values | recoded)

    def _recode_variables(
        self, rows: Rows, types: VariableTypes, evaluation: Evaluation
    ) -> dict[int, Floats]:
        """Return the variables that one chunk codes in its own way, as the design codes them.

        Those are the factors, and the numeric variables that have an indicator of missing values.
        """
        design = self.design
        recoded = {}
        for variable, width in design.widths.items():
            levels = types.levels.get(variable)
            if variable in design.codings and levels is not None:
                design_codes = locate_level_codes(levels, design.codings[variable].observed_levels)
                recoded[variable] = design_codes[rows.values[variable]]
            elif variable in design.fills:
                is_all_missing = levels is not None and not levels.names
                if not is_all_missing and types.widths.get(variable) != width - 1:
                    raise InputError("A column is of another type.")
                values = evaluation.values[variable]
                recoded[variable] = add_indicator_column(values, design.fills[variable])
            elif variable in design.codings or types.widths.get(variable) != width:
                raise InputError("A column is of another type.")
            elif variable in types.fills:
                raise InputError("A column has missing values that it did not have.")
        return recoded
