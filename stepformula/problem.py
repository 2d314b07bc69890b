"""A selection problem: terms, rows, and the kind of model to fit to them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from stepformula.core.engine import Engine, Fit
from stepformula.data.sample import Sample
from stepformula.formula.constraints import Constraints
from stepformula.models.criteria import Criteria
from stepformula.models.fit import ModelFit
from stepformula.models.linear import Linear
from stepformula.models.model import Model


@dataclass
class Problem(Sample):
    """All that a search or a result needs."""

    model: Model = field(default_factory=Linear)
    options: frozenset[str] = frozenset()  # the names of those that the user set
    constraints: Constraints = field(default_factory=Constraints)
    gamma: float = Criteria.gamma  # of the extended BIC

    @cached_property
    def criteria(self) -> Criteria:
        n_free = len(self.scope.full) - len(self.scope.forced)
        testing = self.model.testing
        return replace(
            self.model.criteria(self),
            n_free=n_free,
            gamma=self.gamma,
            use_t=testing.use_t,
            test_df=testing.test_df(self.n_clusters),
        )

    @cached_property
    def move_labels(self) -> list[str]:
        """Each term's label, or those of the whole group that moves with it."""
        labels, groups = self.scope.labels, self.constraints.groups
        joined = {term: " + ".join(labels[t] for t in group) for term, group in groups.items()}
        return [joined.get(term, label) for term, label in enumerate(labels)] if groups else labels

    def engine(self) -> Engine:
        """A new engine, at the model of no terms."""
        return self.model.engine(self)

    def fit(self, terms: list[int], found: Fit) -> ModelFit:
        """The full fit of some terms, of which `found` is the search's account."""
        return self.model.fit(self, terms, found)

    def spelled(self, terms: Iterable[int]) -> str:
        """The formula of these terms."""
        return self.model.spelled(self.design, terms)
