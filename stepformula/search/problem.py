"""A selection problem: a sample, the kind of model to fit to it, and the limits on the search.

`build_problem` makes a `Problem` from the user's arguments. Every search, result and resampling
method then works from it. Code that needs only the data takes `problem.sample`.

A term is identified throughout by its index in `problem.scope.labels`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

from stepformula.core.engine import Engine, EngineFit
from stepformula.core.least_squares.reduction import Reduction
from stepformula.criteria.compare_models import Criteria
from stepformula.data.class_counts import table_rows
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.formula.design.constraints import Constraints
from stepformula.formula.design.search_terms import TermColumns
from stepformula.formula.writing import write_random_term
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Model


@dataclass
class Problem:
    """Everything that a search or a result needs, apart from the direction and the criterion.

    Attributes
    ----------
    sample
        The data, coded as the formula asks. It has the *reduction*, a small matrix with the same
        cross-products as the data, and also the rows if they are in memory.
    model
        The kind of model, such as linear or Cox, with its settings.
    options
        The names of the options that the user set.
    constraints
        Terms that move together, terms that exclude each other, and required signs.
    gamma
        The weight that the extended BIC gives to the number of possible models.
    is_pooled
        Whether the data is several imputed tables, as in the subclass `PooledProblem`.
    """

    sample: Sample
    model: Model
    options: frozenset[str] = frozenset()
    constraints: Constraints = field(default_factory=Constraints)
    gamma: float = Criteria.gamma

    is_pooled: ClassVar[bool] = False

    @property
    def scope(self) -> TermColumns:
        """The terms to select from: their labels, columns and hierarchy, and which are forced."""
        return self.sample.design.term_columns

    @property
    def table_samples(self) -> list[Sample]:
        """The sample of each table of the data: just one, unless the data is imputed."""
        return [self.sample]

    @cached_property
    def criteria(self) -> Criteria:
        """The information criteria and tests by which this problem's models are compared."""
        n_free = len(self.scope.full_model) - len(self.scope.forced)
        testing = self.model.testing
        return replace(
            self.model.criteria(self.sample),
            n_free_terms=n_free,
            gamma=self.gamma,
            use_t=testing.use_t,
            denominator_df=testing.denominator_df(self.sample.n_clusters),
        )

    @cached_property
    def move_labels(self) -> list[str]:
        """For each term, the label of adding or removing it: "a + b" if a and b move together."""
        labels = self.scope.labels
        move_labels = list(labels)
        for term, group in self.constraints.group_of.items():
            move_labels[term] = " + ".join(labels[member] for member in group)
        return move_labels

    def engine(self) -> Engine:
        """Return a new engine, which scores additions and removals. Its model has no terms yet."""
        return self.model.engine(self.sample)

    def fit(self, terms: list[int], search_fit: EngineFit) -> ModelFit:
        """Return the full fit of these terms, given the loss and rank that the search found."""
        return self.model.fit(self.sample, terms, search_fit)

    def check_estimable(self, terms: Sequence[int], argument: str) -> None:
        """Raise an error, which starts with `argument`, if these terms' fits cannot be pooled."""

    def format_formula(self, terms: Iterable[int]) -> str:
        """Return the formula of the model with these terms, such as "y ~ a + b + (1 | g)"."""
        design = self.sample.design
        random = [write_random_term(design.formula, term) for term in self.sample.random_terms]
        return " + ".join([self.model.format_formula(design, terms), *random])

    def with_observations(self, reduction: Reduction, rows: Rows | None) -> Self:
        """Return this problem on other observations, such as a resample or a training fold."""
        return replace(self, sample=self.sample.with_observations(reduction, rows))

    def with_samples_changed(self, change: Callable[[Sample], Sample]) -> Self:
        """Return this problem with a function applied to its sample, and to those of any tables."""
        return replace(self, sample=change(self.sample))

    def has_weights(self, option: str) -> bool:
        """Return whether there are "weights" or "freq_weights", even by way of `Moments`."""
        sample = self.sample
        if sample.rows is not None:
            rows = table_rows(sample.rows)
            return (rows.weights if option == "weights" else rows.counts) is not None
        if option in self.options:
            return True
        if option == "weights":
            return sample.reduction.log_weights != 0
        return self.model.fits_from_reduction and sample.reduction.nobs != sample.row_counts.used

    @property
    def has_rows(self) -> bool:
        """Whether the rows are in memory, or in chunks that can be read again."""
        return self.sample.rows is not None or self.sample.chunks is not None

    def without_rows(self) -> Self:
        """Return this problem without the arrays that have an entry for each row of the data."""
        sample = self.sample.without_rows()
        return self if sample is self.sample else replace(self, sample=sample)
