"""The model that a search is at: its terms, the engine that fits them, and its fit.

A `TermSet` knows which terms are in the model. An *engine* does the arithmetic: it updates the fit
as columns of the design matrix enter and leave. `CurrentModel` keeps the two in step. It keeps no
record of its changes: the subclass `Search` adds that.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

from stepformula.core.engine import Engine
from stepformula.criteria.compare_models import ModelStatistics
from stepformula.search.legal_moves import TermSet
from stepformula.search.problem import Problem
from stepformula.search.variance_inflation import TermInflation


class CurrentModel:
    """A fitted model that terms can enter and leave.

    Parameters
    ----------
    problem
        The data, the kind of model and the constraints.
    terms
        The terms to begin with.
    engine
        An engine whose model has no terms yet. The default is a new one from `problem`.

    Attributes
    ----------
    term_set
        The terms that are in the model, and which terms may enter or leave.
    criteria
        The information criteria and tests by which models are compared.
    fit
        The model's rank, likelihood and loss (its residual sum of squares or deviance). `go_to`
        updates it, but `toggle` does not.
    """

    def __init__(
        self, problem: Problem, terms: Sequence[int], engine: Engine | None = None
    ) -> None:
        self.problem = problem
        self.criteria = problem.criteria
        self.term_set = TermSet(problem, terms)
        self.engine = engine or problem.engine()
        self.engine.add(problem.scope.columns(sorted(terms)))
        self.fit = self.engine.fit()

    @property
    def statistics(self) -> ModelStatistics:
        """What an information criterion needs to know of the model."""
        fit = self.fit
        return ModelStatistics(fit.loss, fit.rank, fit.has_constant, fit.llf, self.term_set.n_free)

    @property
    def fits_perfectly(self) -> bool:
        """Whether the fit leaves no residual to test a further term against."""
        return self.criteria.is_perfect_fit(self.fit.loss)

    @cached_property
    def inflation(self) -> TermInflation:
        """The calculator of variance inflation factors, whose cache serves all the moves."""
        return TermInflation(self.problem.sample)

    def toggle(self, term: int) -> None:
        """Add a term that is out, or remove one that is in, with any that `together` ties to it."""
        columns = self.term_set.columns_to_toggle(term)
        if self.term_set.included[term]:
            self.engine.remove(columns)
        else:
            self.engine.add(columns)
        self.term_set.toggle(term)

    @contextmanager
    def trying(self, term: int) -> Iterator[None]:
        """Toggle a term for the length of a `with` block, and toggle it back afterwards."""
        self.toggle(term)
        try:
            yield
        finally:
            self.toggle(term)

    def go_to(self, terms: Iterable[int]) -> None:
        """Change to the model of these terms, and update `fit`."""
        differing = set(self.term_set.terms).symmetric_difference(terms)
        # Terms that go together are toggled once, by the first of them.
        for term in {self.term_set.moving_with(member)[0] for member in differing}:
            self.toggle(term)
        self.fit = self.engine.fit()
