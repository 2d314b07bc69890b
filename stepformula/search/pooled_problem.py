"""A selection problem whose data is the several tables of a multiple imputation.

The search itself is the usual one. It differs only in its *engine*, the object that scores moves,
which here tests each move on the fits to all tables. Only a search by tests has a meaning.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from stepformula.core.engine import EngineFit
from stepformula.core.pooling.engine import PooledEngine
from stepformula.criteria.compare_models import Criteria
from stepformula.criteria.rule import Rule
from stepformula.data.imputations.source import describe_tables
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.fits.pooled_fit import PooledFit, pooled_criteria
from stepformula.models.model import Model
from stepformula.options import Options
from stepformula.search.problem import Problem


@dataclass
class PooledProblem(Problem):
    """A problem on several imputed tables.

    Its `sample` has no rows, and has the mean of the tables' cross-products. It decides which terms
    are collinear, and gives the variance inflation factors.

    Attributes
    ----------
    tables
        The sample of each table. All share the design of `sample`.
    """

    tables: list[Sample] = field(default_factory=list)

    is_pooled: ClassVar[bool] = True

    @property
    def table_samples(self) -> list[Sample]:
        return self.tables

    def with_samples_changed(self, change: Callable[[Sample], Sample]) -> Self:
        return replace(self, sample=change(self.sample), tables=list(map(change, self.tables)))

    @cached_property
    def criteria(self) -> Criteria:
        """The criteria, whose tests are the pooled F tests."""
        return pooled_criteria(self.model, self.tables)

    def engine(self) -> PooledEngine:
        """Return a new engine, which scores moves by pooled tests. Its model has no terms yet."""
        return PooledEngine(
            fitters=[self.model.table_fitter(table) for table in self.tables],
            n_equations=len(self.model.equation_names(self.sample.design)),
            make_ranks=self.sample.least_squares_engine,
            is_estimable=lambda columns: not self._find_deficient_tables(columns),
            complete_df=self.criteria.complete_data_df,
        )

    def fit(self, terms: list[int], search_fit: EngineFit) -> PooledFit:
        """Return the pooled fit of these terms, given the rank that the search found."""
        return PooledFit(self.model, self.sample, terms, search_fit, self.tables)

    def check_estimable(self, terms: Sequence[int], argument: str) -> None:
        """Raise an error if these terms have a lower rank in some table than in all together.

        The error starts with `argument`, and names the first term with which that happens.
        """
        if not self._find_deficient_tables(self._independent_columns(terms)):
            return
        for n_terms, term in enumerate(terms, start=1):
            if tables := self._find_deficient_tables(self._independent_columns(terms[:n_terms])):
                raise InputError(
                    f"{argument}: {self.scope.labels[term]!r} has a coefficient that "
                    f"{describe_tables(tables)} of the imputations cannot estimate, as when a cell "
                    "is empty there, so the fits cannot be pooled. Merge its rare levels, or "
                    "leave the term out."
                )

    def _independent_columns(self, terms: Sequence[int]) -> list[int]:
        """Return columns that span these terms, and are independent in all tables together."""
        return self.sample.least_squares_engine(self.scope.columns(terms)).basis

    def _find_deficient_tables(self, columns: list[int]) -> list[int]:
        """Return the numbers, from 1, of the tables in which these columns are collinear."""
        indices = np.array(columns, dtype=np.intp)
        return [
            number
            for number, table in enumerate(self.tables, start=1)
            if not table.full_rank and len(table.least_squares_engine(indices).basis) < len(columns)
        ]

    def without_rows(self) -> Self:
        """Return this problem without the arrays that have an entry for each row of the data."""
        tables = [table.without_rows() for table in self.tables]
        design = tables[0].design  # which has lost any arrays from the caller's scope
        return replace(
            self,
            sample=replace(self.sample, design=design),
            tables=[replace(table, design=design) for table in tables],
        )

    @property
    def has_rows(self) -> bool:
        """Whether the tables' rows are still held."""
        return self.tables[0].rows is not None


def check_pooled_rule(rule: Rule) -> None:
    """Raise an error unless a search by this rule goes by tests."""
    if not rule.by_tests:
        raise InputError(
            f"criterion: {rule.title} has no sound meaning across imputations, as each table has "
            "a likelihood of its own, and none allows for the values being imputed. Use "
            "criterion='p'. For terms of one coefficient, p_enter=0.157 is like AIC."
        )


def with_pooled_tests(model: Model, options: Options) -> Model:
    """Return the model with Wald tests, or raise an error for an option that cannot be pooled."""
    if model.why_not_pooled:
        raise InputError(
            f"family: {model.title} cannot be pooled across Imputations, as "
            f"{model.why_not_pooled}. Pass one table, with missing='indicator' to keep its "
            "incomplete rows, or use another kind of model."
        )
    if options.test is not None and model.testing.tests != ("wald", "wald"):
        raise InputError(
            f"test={options.test!r}: Rubin's rules pool estimates and their covariances, so a "
            "search across imputations goes by Wald tests. Leave out test=."
        )
    if options.scale is not None:
        raise InputError(
            "scale: it is for Cp and QAIC, which have no sound meaning across imputations. Leave "
            "it out."
        )
    if options.missing == "indicator":
        raise InputError(
            "missing='indicator': Imputations have no missing values left to mark. Leave it out, "
            "or pass the incomplete table as the data."
        )
    return replace(model, testing=replace(model.testing, entry="wald", removal="wald"))
