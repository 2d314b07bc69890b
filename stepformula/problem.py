"""A selection problem: terms, rows, and the kind of model to fit to them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from stepformula.core.engine import Engine, Fit
from stepformula.data.sample import Sample
from stepformula.models.criteria import Criteria
from stepformula.models.fit import ModelFit
from stepformula.models.linear import Linear
from stepformula.models.model import Model


@dataclass
class Problem(Sample):
    """All that a search or a result needs."""

    model: Model = field(default_factory=Linear)
    options: frozenset[str] = frozenset()  # the names of those that the user set

    @cached_property
    def criteria(self) -> Criteria:
        return self.model.criteria(self)

    def engine(self) -> Engine:
        """A new engine, at the model of no terms."""
        return self.model.engine(self)

    def fit(self, terms: list[int], found: Fit) -> ModelFit:
        """The full fit of some terms, of which `found` is the search's account."""
        return self.model.fit(self, terms, found)

    def spelled(self, terms: Iterable[int]) -> str:
        """The formula of these terms."""
        return self.model.spelled(self.design, terms)
