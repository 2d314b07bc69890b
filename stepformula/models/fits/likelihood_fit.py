"""The fit of a model by maximum likelihood, reported in patsy's coding.

The *engine*, the object that fits the models of a search by Newton's method, estimates coefficients
g of linearly independent, standardised columns Z. A result shows coefficients b of the columns X
that patsy would make for the same terms. Both span the same space, so there is a recoding matrix T
with X T = Z, and

    b = T g,    cov(b) = (T S) (T S)'    where cov(g) = S S'.

If X has aliased columns, T is the solution of least norm.

A Cox or ordinal model absorbs the intercept: its constant column has no coefficient. T's first row
then gives the constant that centring added to the linear predictor. An ordinal model's cutpoints
take up that constant, and a Cox model's likelihood does not depend on it.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Floats, matrix_root
from stepformula.core.engine import FitStatus
from stepformula.core.least_squares.solution import regress_targets
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.newton.engine import NewtonEngine
from stepformula.core.newton.solver import Estimate
from stepformula.display.formats import format_number, format_p_value
from stepformula.errors import warn
from stepformula.models.fits.model_fit import ModelFit

if TYPE_CHECKING:
    from stepformula.models.likelihood_model import LikelihoodModel


class _EngineSolution(NamedTuple):
    """The maximum of the likelihood, in the engine's own coding."""

    columns: list[int]  # the design's columns that, once standardised, are Z
    estimate: Estimate  # the coefficients g, and the ancillary parameters


class LikelihoodFit(ModelFit):
    """The maximum-likelihood fit of some terms.

    The deviance and the log-likelihood are those that the search found. The coefficients and their
    standard errors need an engine, which is made when they are first asked for.
    """

    model: LikelihoodModel

    advice_if_missing: ClassVar = {"": "see deviance", "press": "use cross_validate()"}
    needs_rows: ClassVar[tuple[str, ...]] = (*ModelFit.needs_rows, "ancillary")

    # The engine's solution

    @cached_property
    def engine(self) -> NewtonEngine:
        """An engine whose current model has this fit's terms."""
        engine = self.model.engine(self.sample)
        engine.add(self.sample.term_columns.columns(self.terms))
        return engine

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that the engine maximises."""
        return self.engine.objective.likelihood

    @cached_property
    def _solution(self) -> _EngineSolution:
        """The engine's estimate. A warning is issued if it is on the boundary of its range."""
        columns, estimate = self.engine.estimate()
        if estimate.boundary:
            warn(
                "The best fit is on the boundary of the link's range: some fitted mean is at its "
                "limit. The deviance is sound, but the standard errors and tests are not. Use the "
                "family's usual link to avoid this."
            )
        return _EngineSolution(columns, estimate)

    @cached_property
    def engine_recoding(self) -> Floats:
        """The matrix T with X T = Z, of shape (patsy's columns, the engine's columns).

        T is found by regressing Z on X. The rows are not read: Z and X are replaced by their
        *reduced* forms z and x, small matrices with the same cross-products. Row 0 of those is
        proportional to the columns' means, and the other rows stand for the centred columns.
        """
        z = self.sample.standardised_columns(self._solution.columns)
        x = self.reduced_columns()[:, :-1]  # without the response
        basis = self.reduced_basis()  # independent columns that span x, or None if x has full rank
        if not self.model.absorbs_intercept:
            return regress_targets(x, z, basis)

        # The constant must not count in the least-norm choice among aliased slopes. So the slopes
        # are found from the centred columns, and the constant then makes up row 0.
        slopes = np.zeros((x.shape[1] - 1, z.shape[1]))
        if self._solution.columns:
            centred_basis = None if basis is None else basis[1:, 1:]
            slopes = regress_targets(x[1:, 1:], z[1:], centred_basis)
        constants = (z[0] - x[0, 1:] @ slopes) / x[0, 0]
        return np.vstack([constants, slopes])

    # The estimates, as they are reported

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficients b, of shape (n_columns,) or (n_equations, n_columns).

        An absorbed intercept has the coefficient 0.
        """
        coefficients = self.engine_recoding @ self._solution.estimate.coefficients
        if self.model.absorbs_intercept:
            coefficients[0] = 0.0
        return coefficients.T

    @cached_property
    def ancillary(self) -> Floats:
        """The parameters that multiply no column, such as cutpoints, for uncentred columns."""
        estimate = self._solution.estimate
        if not self.model.absorbs_intercept:
            return estimate.ancillary
        return estimate.ancillary - self.engine_recoding[0] @ estimate.coefficients

    @cached_property
    def estimates(self) -> Floats:
        """The entries of `params`: each equation's coefficients, then the ancillary parameters."""
        coefficients = np.atleast_2d(self.coefficients)[..., None]
        return self._stack_as_params(coefficients, self.ancillary[:, None])[:, 0]

    @cached_property
    def covariance_root(self) -> Floats:
        """A root S of the covariance SS' of the `estimates`, which is robust if that was asked."""
        sandwich = self.model.testing.sandwich_options(self.sample.rows)
        root = matrix_root(self.engine.covariance(sandwich))

        # The engine orders its parameters: ancillary first, then by column, then by equation.
        n_ancillary = len(self.ancillary)
        shape = (len(self._solution.columns), self.likelihood.n_equations, len(root))
        coefficient_root = root[n_ancillary:].reshape(shape)
        recoded_root = np.einsum(
            "ik,kej->eij", self.engine_recoding, coefficient_root, optimize=True
        )
        return self._stack_as_params(recoded_root, root[:n_ancillary])

    def _stack_as_params(self, coefficients: Floats, ancillary: Floats) -> Floats:
        """Return vectors of parameters in the order of `params`, without an absorbed intercept.

        The map is linear, so it serves both for the estimates and for a root of their covariance.

        Parameters
        ----------
        coefficients : shape (n_equations, n_columns, n_vectors)
            Coefficients of patsy's columns.
        ancillary : shape (n_ancillary, n_vectors)
            Ancillary parameters. An absorbed intercept's coefficient is subtracted from them.

        Returns
        -------
        ndarray, shape (n_params, n_vectors)
        """
        if self.model.absorbs_intercept:
            ancillary = ancillary - coefficients[0, 0]
            coefficients = coefficients[:, 1:]
        return np.vstack([*coefficients, ancillary])

    def mean(self, predictor: Floats) -> Floats:
        """Return the mean response at a linear predictor that includes the offset."""
        with np.errstate(over="ignore", divide="ignore"):
            return self.model.mean(predictor)

    # Statistics of the fit

    @property
    def n_equations(self) -> int:
        """The number of linear predictors."""
        return len(np.atleast_2d(self.coefficients))

    @property
    def n_aliased(self) -> int:
        """The number of the model's columns that are linear combinations of the others."""
        return len(self.column_names) - len(self.independent_columns)

    @property
    def df_model(self) -> float:
        """The number of estimable slopes, in all equations together."""
        n_slopes = len(self.independent_columns) - int(self.search_fit.has_constant)
        return float(n_slopes * self.n_equations)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite maximum."""
        return self.search_fit.status == FitStatus.NONE

    @property
    def deviance(self) -> float:
        """The deviance, as the search found it."""
        return float(self.search_fit.loss)

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(np.float64(self.search_fit.llf))

    @property
    def scale(self) -> float:
        """The dispersion, which is 1 unless the model estimates it."""
        return float(np.float64(self.search_fit.dispersion))

    # The summary

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table: the model, and its deviance."""
        left = {"Model": type(self.model).__name__, **self.count_lines()}
        right = {"Deviance": format_number(self.deviance, 2)}
        return left, right

    def summary_notes(self) -> list[str]:
        """Return a warning for the summary if the fit is separated or did not converge."""
        return describe_failure(self)


def describe_failure(fit: ModelFit) -> list[str]:
    """Return a warning for the summary if a fit is separated or did not converge, or else []."""
    status = fit.search_fit.status
    if status == FitStatus.NONE:
        return []
    failure = "the fit did not converge"
    remedy = ""
    if status == FitStatus.SEPARATED:
        failure = "the response is separated"
        remedy = fit.model.separation_remedy(fit.sample)
    warning = (
        f"Warning: {failure}, so the coefficients and their standard errors cannot be trusted."
    )
    return [f"{warning} {remedy}".rstrip()]


class FitWithNullTest(LikelihoodFit):
    """A fit that also reports its likelihood-ratio test against the model with no terms."""

    needs_rows: ClassVar[tuple[str, ...]] = (*LikelihoodFit.needs_rows, "llnull")
    extra_attributes: tuple[str, ...] = ("llnull", "llr", "llr_pvalue")

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of the model with no terms."""
        if not self.terms:
            return self.llf
        null_fit = self.model.engine(self.sample).fit()
        return float(np.float64(null_fit.llf))

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of all the terms together."""
        return max(2 * (self.llf - self.llnull), 0.0)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`, or NaN if the terms add no parameter."""
        n_intercepts = int(self.sample.design.formula.intercept) - int(self.model.absorbs_intercept)
        null_rank = len(self.ancillary) + self.n_equations * n_intercepts
        df = self.search_fit.rank - null_rank
        return float(special.chdtrc(df, self.llr)) if df else np.nan

    def null_test_lines(self) -> dict[str, str]:
        """Return the summary's lines on the test against the model with no terms."""
        return {
            "LL-Null": format_number(self.llnull, 2),
            "LLR chi2": format_number(self.llr, 2),
            "LLR p-value": format_p_value(self.llr_pvalue),
        }
