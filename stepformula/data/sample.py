"""The data of a selection problem, in the form that every source of data is read into.

A `Sample` pairs a design (how the formula's terms are coded as columns X) with the observations.
The observations are always held as a *reduction*: a small matrix with the same cross-products as
[1 | X | y], which is all that least squares needs. Data that was a table in memory keeps its rows
too, for models that are fitted by iteration, for residuals and for resampling.

A sample knows nothing of the kind of model. `Problem` puts the two together.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.chunked.likelihood import ChunkedRows
from stepformula.core.engine import EngineFit
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.core.matrices.sparse import SparseDesign
from stepformula.data.checks.cross_row import find_cross_row_labels
from stepformula.data.chunked.rereading import RereadableSource
from stepformula.data.class_counts import table_rows
from stepformula.data.random_steps import RandomStep
from stepformula.data.reduction.absorbed_factor import Absorption
from stepformula.data.rows import Rows
from stepformula.data.spanned_margins import without_spanned_margins
from stepformula.data.sparse_design import build_design_matrix
from stepformula.errors import InputError, UnavailableError
from stepformula.formula.design.design import Design, VariableProduct
from stepformula.formula.design.search_terms import TermColumns
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.variables import Variable


@dataclass
class Sample:
    """A design with its observations.

    Attributes
    ----------
    design
        The formula, and how each of its terms is coded as columns.
    reduction
        The reduction of [1 | X | y]. If a forced factor of many levels was absorbed, by demeaning
        within its levels, this is an `Absorption`, which has all the attributes of a reduction.
    row_counts
        How many rows the data had, and how many were left out for each reason.
    rows
        The evaluated rows, or None if the data was not a table in memory.
    source
        What the data was, to complete the message "the fit was made from ...".
    factorisation
        The option `engine`, which chooses how least squares is computed.
    tolerance
        The smallest 1 / VIF that a term of a model may have, if the user set a limit.
    scale
        The option `scale`: the error variance for Cp, or the dispersion for QAIC.
    column_products
        For each group of the reduction's columns, the variables and contrasts whose product it is.
        None means the design's own columns.
    n_clusters
        The number of clusters of a cluster-robust covariance or a mixed model, or 0.
    is_cross_row
        The answers of `depends_on_other_rows` so far, by variable.
    model_statistics
        Statistics that a kind of model computed from the rows, such as the number of events.
        They are kept here so that they outlast the rows.
    chunks
        The source of chunks, for a model that rereads it. It is never stored.
    option_columns
        The columns that held the "weights", the "freq_weights" and the clusters' "groups", for
        those that the user gave as columns. A refit looks for them in its own table.
    random_steps
        Under `reduce_random`, the random effects that were dropped on these observations. It is
        empty until they have been tested.
    """

    design: Design
    reduction: Reduction
    row_counts: RowCounts
    rows: Rows | None
    source: str
    factorisation: str = "auto"
    tolerance: float | None = None
    scale: float | None = None
    column_products: list[VariableProduct] | None = None
    n_clusters: int = 0
    is_cross_row: dict[int, bool] = field(default_factory=dict)
    model_statistics: dict[str, float] = field(default_factory=dict)
    chunks: RereadableSource | None = None
    option_columns: dict[str, str] = field(default_factory=dict)
    random_steps: list[RandomStep] = field(default_factory=list)

    # The terms

    @property
    def term_columns(self) -> TermColumns:
        """The terms to select from: their labels, columns and margins, and which are forced."""
        return self.design.term_columns

    @cached_property
    def search_term_columns(self) -> TermColumns:
        """The terms' columns and hierarchy, as a search uses them.

        They are `term_columns`, except that a:b may enter without a if every model spans a.
        """
        if not self.term_columns.margins or self.full_rank:
            return self.term_columns
        return without_spanned_margins(self.term_columns, self.least_squares_engine())

    @property
    def random_terms(self) -> list[RandomTerm]:
        """The random terms of every model: the formula's, less any that `reduce_random` dropped."""
        if not self.random_steps:
            return self.design.formula.random_terms
        return self.random_steps[-1].random_terms

    def predictor_variables(self, terms: Iterable[int]) -> list[int]:
        """Return the distinct variables of some terms, and then those of any random slopes."""
        slopes = [variable for term in self.random_terms for variable in term.slope_variables]
        return list(dict.fromkeys([*self.design.formula.variables_of(terms), *slopes]))

    @cached_property
    def one_column_terms(self) -> bool:
        """Whether every term is one column, which it shares with no other term."""
        return bool((self.term_columns.single_column[self.term_columns.full_model] >= 0).all())

    def depends_on_other_rows(self, variable: int) -> bool:
        """Return whether a variable's value in one row depends on the other rows.

        Such a variable, I(x - x.mean()) for example, would mean something else on new data.
        """
        if variable not in self.is_cross_row and self.rows is not None:
            labels = find_cross_row_labels(self.design, self.rows, [variable])
            self.is_cross_row[variable] = bool(labels)
        # Such variables are refused when chunks are read, and cannot occur in `Moments`.
        return self.is_cross_row.get(variable, False)

    # Least squares on the reduction

    @property
    def absorption(self) -> Absorption | None:
        """The reduction within the levels of a large forced factor, if one was absorbed."""
        return self.reduction if isinstance(self.reduction, Absorption) else None

    @cached_property
    def standardised(self) -> StandardisedReduction:
        """The reduction with its columns on a common scale, on which least squares is solved."""
        return StandardisedReduction(
            self.reduction, self.design.formula.intercept, self.factorisation
        )

    def least_squares_engine(self, columns: Ints | None = None) -> LeastSquaresEngine:
        """Return a new least-squares engine whose current model has these columns.

        An engine holds a fit, and scores the addition or removal of columns. Every kind of model
        uses a least-squares one to find ranks and aliased columns.
        """
        # An engine knows only columns, so it can apply the tolerance only if each term is one.
        tolerance = self.tolerance if self.tolerance and self.one_column_terms else None
        absorption = self.absorption
        engine = absorption.engine() if absorption else self.standardised.make_engine(tolerance)
        if columns is not None:
            engine.add(columns)
        return engine

    @cached_property
    def full_fit(self) -> EngineFit:
        """The least-squares fit of the full model, which has every term that is not excluded."""
        columns = self.term_columns.columns(self.term_columns.full_model)
        if self.absorption:
            return self.least_squares_engine(columns).fit()
        return self.standardised.fit(columns)

    @property
    def well_conditioned(self) -> bool:
        """Whether it is known that no column is anywhere near the span of the others."""
        # The correlation matrix is kept only if it is well conditioned.
        return not self.absorption and self.standardised.correlation is not None

    @cached_property
    def full_rank(self) -> bool:
        """Whether it is known that no column is zero or aliased, in any model."""
        return not self.absorption and self.standardised.has_independent_columns

    def error_variance(self) -> float:
        """Return the user's `scale`, or else the full model's residual mean square.

        The result is NaN if the full model is saturated or fits perfectly.
        """
        if self.scale is not None:
            return self.scale
        df_resid = self.reduction.nobs - self.full_fit.rank
        ssr = self.full_fit.loss
        if df_resid > 0 and ssr > 0:
            return ssr / df_resid
        return np.nan

    def require_variance(self, needed_by: str, remedy: str) -> float:
        """Return `error_variance()`, or raise an error that names what needs it and a remedy."""
        variance = self.error_variance()
        if np.isnan(variance):
            saturated = self.full_fit.rank >= self.reduction.nobs
            reason = "has no residual degrees of freedom" if saturated else "fits perfectly"
            raise InputError(
                f"{needed_by} takes its variance from the model of all terms, which {reason}. "
                f"{remedy}"
            )
        return variance

    # The design matrix, for models that are fitted by iteration

    @cached_property
    def scaling(self) -> tuple[Floats, Floats]:
        """The centres and spreads that standardise the design's columns, each of shape (width,).

        The constant, column 0, is left as it is. Nothing is centred if the formula has no
        intercept. A *null* column, which has nothing but rounding error after any centring, gets an
        infinite spread, so that it is standardised to zeros.
        """
        standardised = self.standardised
        root_total_weight = abs(self.reduction.matrix[0, 0])

        # The reduction's last column is the response.
        centres = self.reduction.column_means()[:-1]
        if not standardised.intercept:
            centres *= 0.0
        centres[0] = 0.0

        is_not_null = np.isfinite(standardised.noise)
        spreads = np.where(is_not_null, standardised.norms / root_total_weight, np.inf)
        spreads[0] = 1.0
        return centres, spreads[:-1]

    def standardised_columns(self, columns: Sequence[int]) -> Floats:
        """Return a small matrix with the weighted cross-products of some columns of `matrix`."""
        indices = np.array(columns, dtype=np.intp)
        centres, spreads = self.scaling
        reduced = self.reduction.uncentred(indices)
        reduced[0] -= self.reduction.matrix[0, 0] * centres[indices]  # centring changes only row 0
        return reduced / spreads[indices]

    @cached_property
    def matrix(self) -> Floats | SparseDesign:
        """The standardised design matrix: sparse if factors make it large, or else an array."""
        rows = self.require_rows("This kind of model")
        return build_design_matrix(self.design, rows, self._reduction_products(), self.scaling)

    @cached_property
    def dense_matrix(self) -> Floats:
        """The standardised design matrix as an array, transposed to shape (width, n_rows)."""
        rows = self.require_rows("This kind of model")
        return rows.standardised_matrix(self.design, self._reduction_products(), self.scaling)

    @cached_property
    def chunked_rows(self) -> ChunkedRows | None:
        """The substitute for `matrix` if the rows are in chunks that can be reread, or None."""
        if not self.chunks:
            return None
        return self.chunks.build_chunked_rows(self._reduction_products(), self.scaling)

    def _reduction_products(self) -> list[VariableProduct]:
        """Return the reduction's columns as products of variables, which `Rows` can compute."""
        return self.column_products or self.design.block_products

    @cached_property
    def warm_start_cache(self) -> dict[Any, Any]:
        """A cache in which an engine leaves its last fit, as a warm start for the next engine."""
        return {}

    @cached_property
    def fitter_cache(self) -> dict[Any, Any]:
        """A cache for what a kind of model computes from these rows once, for all its engines."""
        return {}

    # The rows

    def require_rows(self, needed_by: str, terms: Iterable[int] | None = None) -> Rows:
        """Return the rows, or raise an error that names what needs them if there are none.

        It is also an error if the user has overwritten them. A caller that will read only the
        response and some `terms` can give those, so that the other columns are not checked.
        """
        if self.rows is None:
            raise UnavailableError(
                f"{needed_by} needs the rows, but the fit was made from {self.source}. Pass a "
                "DataFrame in memory as the data, or use predict() on the rows that you have."
            )
        variables = None if terms is None else self.design.formula.model_variables(terms)
        self.rows.check_unchanged(self.design, variables)
        return self.rows

    def require_table_rows(self, needed_by: str) -> Rows:
        """Return the rows as the user's table has them, for values that are reported by row.

        They differ from `require_rows` only for a response of class counts, whose rows are split
        into one for each class in order to be fitted.
        """
        return table_rows(self.require_rows(needed_by))

    def representative_rows(self, needed_by: str) -> Rows:
        """Return all rows, or for chunks a few that cover the range of the response and offset.

        They are for making a likelihood, and so their predictors are not checked for changes.
        """
        if self.chunks:
            return self.chunks.representative_rows
        return self.require_rows(needed_by, terms=[])

    def with_observations(self, reduction: Reduction, rows: Rows | None) -> Self:
        """Return a sample with the same design and other observations, such as a resample."""
        n_clusters = rows.count_groups("clusters") if rows is not None else 0
        return replace(
            self,
            reduction=reduction,
            rows=rows,
            n_clusters=n_clusters,
            model_statistics={},
            random_steps=[],
        )

    def without_rows(self) -> Self:
        """Return this sample without the arrays that have an entry for each row of the data.

        Those are `rows`, and any arrays that the formula took from the caller's scope. A source of
        chunks is dropped too.
        """
        if self.rows is None:
            return replace(self, chunks=None) if self.chunks else self

        # Predictions need these answers, which can be found only while the rows are here.
        formula = self.design.formula
        for variable in formula.needed_variables:
            self.depends_on_other_rows(variable)

        n_rows = len(table_rows(self.rows).frame)
        variables = [_without_row_arrays(variable, n_rows) for variable in formula.variables]
        design = replace(self.design, formula=replace(formula, variables=variables))

        reduction = self.reduction
        if self.absorption:
            reduction = replace(self.absorption, design=design, rows=None).as_reduction()
        source = "rows that remove_data() discarded"
        return replace(self, design=design, reduction=reduction, rows=None, source=source)


def _without_row_arrays(variable: Variable, n_rows: int) -> Variable:
    """Return the variable with an empty array for each of the caller's arrays of `n_rows`."""
    row_arrays = [name for name in variable.outside_arrays if len(variable.names[name]) == n_rows]
    emptied = {name: np.empty(0) for name in row_arrays}
    return replace(variable, names=variable.names | emptied)
