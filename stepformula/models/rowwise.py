"""The shortest way to a new kind of model: independent rows with one predictor each."""

from abc import abstractmethod
from collections.abc import Callable

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.base import RowLikelihood
from stepformula.formula.design import Design
from stepformula.formula.rows import Rows
from stepformula.models.likelihood import LikelihoodModel

RowTerms = tuple[Floats, Floats, Floats]


class RowModel(LikelihoodModel):
    """A subclass gives a `title`, `row_terms` and, unless the link is the identity, `mean`."""

    @abstractmethod
    def row_terms(self, y: Floats, eta: Floats) -> RowTerms:
        """Each row's log-likelihood, score and information, given its linear predictor."""

    def likelihood(self, design: Design, rows: Rows) -> RowLikelihood:
        likelihood = _Given(*rows.observations())
        likelihood.row_terms = self.row_terms
        return likelihood


class _Given(RowLikelihood):
    row_terms: Callable[[Floats, Floats], RowTerms]

    def terms(self, eta: Floats) -> RowTerms:
        return self.row_terms(self.response, eta)
