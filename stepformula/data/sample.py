"""A design with its observations, reduced: all that a kind of model needs of the data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.chunked.likelihood import ChunkedRows
from stepformula.core.engine import Fit
from stepformula.core.least_squares import LeastSquares
from stepformula.core.reduction import Reduction
from stepformula.core.standardised import Standardised
from stepformula.data.absorption import Absorption
from stepformula.data.class_counts import table_rows
from stepformula.data.margins import without_spanned_margins
from stepformula.data.rereading import Chunks
from stepformula.errors import InputError, UnavailableError
from stepformula.formula.design import Design, Piece
from stepformula.formula.evaluation import RowCounts
from stepformula.formula.new_data import cross_row_labels
from stepformula.formula.rows import Rows
from stepformula.formula.scope import Scope


@dataclass
class Sample:
    """What every source of data is turned into."""

    design: Design
    reduction: Reduction
    row_counts: RowCounts
    rows: Rows | None  # None if the data was not a frame in memory
    source: str  # what it was, as in "the fit was made from ..."
    factorisation: str = "auto"  # the option `engine`
    tolerance: float | None = None
    scale: float | None = None  # the user's variance for Cp
    pieces: list[Piece] | None = None  # the reduction's columns, if not the design's blocks
    n_clusters: int = 0  # of a robust covariance
    across_rows: dict[int, bool] = field(default_factory=dict)  # what `looks_across_rows` found
    known: dict[str, float] = field(default_factory=dict)  # of the rows, kept by a kind of model
    chunks: Chunks | None = None  # the source, for a model that reads it again; never stored

    @property
    def scope(self) -> Scope:
        return self.design.scope

    @cached_property
    def search_scope(self) -> Scope:
        """The scope, with hierarchy lifted from the margins that every model spans."""
        if not self.scope.margins or self.full_rank:
            return self.scope
        return without_spanned_margins(self.scope, self.least_squares())

    @cached_property
    def one_column_terms(self) -> bool:
        """Whether every term is one column, which it shares with no other term."""
        return bool((self.scope.single[self.scope.full] >= 0).all())

    @property
    def absorption(self) -> Absorption | None:
        """What stands in for the reduction, if a large forced factor was absorbed."""
        return self.reduction if isinstance(self.reduction, Absorption) else None

    @cached_property
    def standardised(self) -> Standardised:
        return Standardised(self.reduction, self.design.formula.intercept, self.factorisation)

    @cached_property
    def latest_fit(self) -> dict[Any, Any]:
        """Where an engine leaves its last fit, for the next engine on this sample to start from."""
        return {}

    def least_squares(self, columns: Ints | None = None) -> LeastSquares:
        """A new engine at the model of these columns. Any kind of model takes its ranks from it."""
        absorption = self.absorption
        # An engine knows no terms, so it can apply the tolerance only where they are its columns.
        tolerance = self.tolerance if self.tolerance and self.one_column_terms else None
        engine = absorption.engine() if absorption else self.standardised.engine(tolerance)
        if columns is not None:
            engine.add(columns)
        return engine

    @cached_property
    def full_fit(self) -> Fit:
        """Least squares on all terms that are not excluded."""
        columns = self.scope.columns(self.scope.full)
        return (
            self.least_squares(columns).fit() if self.absorption else self.standardised.fit(columns)
        )

    @property
    def well_conditioned(self) -> bool:
        """Whether it is known that no column is anywhere near the span of the others."""
        return not self.absorption and self.standardised.correlation is not None

    @cached_property
    def full_rank(self) -> bool:
        """Whether it is known that no column is null or aliased, in any model."""
        return self.well_conditioned and bool(np.isfinite(self.standardised.noise[1:]).all())

    def variance(self) -> float:
        """The user's `scale`, or the full model's; NaN where that model leaves no residual."""
        if self.scale is not None:
            return self.scale
        left = self.reduction.nobs - self.full_fit.rank
        return self.full_fit.loss / left if left > 0 and self.full_fit.loss > 0 else np.nan

    def variance_for(self, what: str, remedy: str) -> float:
        """The variance, or an error that says what needed it."""
        if np.isnan(variance := self.variance()):
            saturated = self.full_fit.rank >= self.reduction.nobs
            why = "has no residual degrees of freedom" if saturated else "fits perfectly"
            raise InputError(
                f"{what} takes its variance from the model of all terms, which {why}. {remedy}"
            )
        return variance

    @cached_property
    def scaling(self) -> tuple[Floats, Floats]:
        """The centres and spreads that put the design's columns on a common scale."""
        standardised = self.standardised
        root_weight = abs(self.reduction.factor[0, 0])
        centres = self.reduction.column_means()[:-1] * standardised.intercept
        spreads = np.where(
            np.isfinite(standardised.noise), standardised.norms / root_weight, np.inf
        )
        centres[0], spreads[0] = 0.0, 1.0
        return centres, spreads[:-1]

    @cached_property
    def matrix(self) -> Floats:
        """The whole design on that scale, with one column a row. Least squares does without."""
        centres, spreads = self.scaling
        matrix = self.rows_for("This kind of model").matrix(self.design, self._all_pieces())
        matrix -= centres[:, None]
        matrix /= spreads[:, None]
        return matrix

    @cached_property
    def chunked_rows(self) -> ChunkedRows | None:
        """What stands for `matrix`, if the rows are in chunks that can be read again."""
        return self.chunks.rows(self._all_pieces(), self.scaling) if self.chunks else None

    def _all_pieces(self) -> list[Piece]:
        return self.pieces or [self.design.piece(block) for block in self.design.blocks]

    def specimen(self, what: str) -> Rows:
        """The rows, or of chunks a few that show the range of the response and the offset."""
        return self.chunks.specimen if self.chunks else self.rows_for(what)

    def rows_for(self, what: str) -> Rows:
        """The rows, or an error that says what needed them."""
        if self.rows is None:
            raise UnavailableError(
                f"{what} needs the rows, but the fit was made from {self.source}. Pass a "
                "DataFrame in memory as the data, or use predict() on the rows that you have."
            )
        self.rows.verify(self.design)
        return self.rows

    def looks_across_rows(self, variable: int) -> bool:
        """Whether a variable, such as I(x - x.mean()), would mean something else on new rows."""
        if variable not in self.across_rows and self.rows is not None:
            self.across_rows[variable] = bool(cross_row_labels(self.design, self.rows, [variable]))
        return self.across_rows.get(variable, False)  # chunks refuse them, and moments have none

    def without_rows(self) -> Self:
        """The same sample with nothing that is as long as the table."""
        if self.rows is None:
            return replace(self, chunks=None) if self.chunks else self
        formula = self.design.formula
        length = len(table_rows(self.rows).frame)
        for variable in formula.needed:
            self.looks_across_rows(variable)
        variables = [
            replace(
                v, names=v.names | {n: np.empty(0) for n in v.arrays if len(v.names[n]) == length}
            )
            for v in formula.variables
        ]
        design = replace(self.design, formula=replace(formula, variables=variables))
        reduction: Any = self.reduction
        if self.absorption:
            reduction = replace(self.absorption, design=design, rows=None)
        source = "rows that remove_data() discarded"
        return replace(self, design=design, reduction=reduction, rows=None, source=source)

    def on(self, reduction: Reduction, rows: Rows | None) -> Self:
        """The same design on other observations."""
        clusters = rows.count_of("clusters") if rows is not None else 0
        return replace(self, reduction=reduction, rows=rows, n_clusters=clusters, known={})
