"""The shortest way to add a kind of model: independent rows, each with one linear predictor.

A subclass of `RowModel` gives the log-likelihood of a row and its derivatives. Fitting, searching,
tables and resampling follow from those. For waiting times whose mean is exp(eta)::

    class Exponential(RowModel):
        title = "an exponential model"

        def row_terms(self, y, eta):
            ratio = y * np.exp(-eta)
            return -eta - ratio, ratio - 1, ratio

        def mean(self, predictor):
            return np.exp(predictor)

After ``families.KINDS["exponential"] = Exponential``, a search accepts family="exponential".
"""

from abc import abstractmethod
from collections.abc import Callable

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.base import RowLikelihood
from stepformula.data.rows import Rows
from stepformula.formula.design.design import Design
from stepformula.models.likelihood_model import LikelihoodModel

# Each row's log-likelihood, score and information.
RowTerms = tuple[Floats, Floats, Floats]


class RowModel(LikelihoodModel):
    """A kind of model whose log-likelihood is a sum over rows.

    A subclass defines `title` and `row_terms`, and also `mean` unless its link is the identity.
    """

    @abstractmethod
    def row_terms(self, y: Floats, eta: Floats) -> RowTerms:
        """Return each row's log-likelihood, score and information, before any weighting.

        Parameters
        ----------
        y : shape (n_rows,)
            The response.
        eta : shape (n_rows,)
            The linear predictor, including the offset.

        Returns
        -------
        log_likelihood : shape (n_rows,)
            Each row's contribution to the log-likelihood.
        score : shape (n_rows,)
            Its first derivative with respect to `eta`.
        information : shape (n_rows,)
            Minus its second derivative with respect to `eta`.
        """

    def likelihood(self, design: Design, rows: Rows) -> RowLikelihood:
        """Return the likelihood of these rows that `row_terms` defines."""
        likelihood = _RowModelLikelihood(*rows.likelihood_arrays())
        likelihood.row_terms = self.row_terms
        return likelihood


class _RowModelLikelihood(RowLikelihood):
    """A likelihood that gets each row's contribution from a `RowModel`'s `row_terms`."""

    row_terms: Callable[[Floats, Floats], RowTerms]

    def terms(self, eta: Floats) -> RowTerms:
        """Return each row's log-likelihood, score and information at this linear predictor."""
        return self.row_terms(self.response, eta)
