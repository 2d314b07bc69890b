"""The base class of the kinds of model that are fitted by maximum likelihood.

A subclass of `LikelihoodModel` supplies a `Likelihood` from `core/likelihoods/`. From that, this
class provides the deviances of held-out rows, the final fit, and the engine: the object that holds
a search's current model, and fits by Newton's method the models with a term more or less.

Newton's method works on standardised columns, (x - centre) / spread. `parameters` converts its
estimates back to the design's own columns.
"""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.newton.engine import NewtonEngine
from stepformula.core.newton.objective import Objective
from stepformula.core.pooling.table_fits import LikelihoodTableFitter
from stepformula.data.response import constant_response_error
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.formula.design.design import Design
from stepformula.models.fits.likelihood_fit import LikelihoodFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Model, Parameters


class LikelihoodModel(Model):
    """A kind of model that is fitted by maximum likelihood.

    A subclass defines `title` and `likelihood`, and also `mean` unless its link is the identity.
    """

    @abstractmethod
    def likelihood(self, design: Design, rows: Rows) -> Likelihood:
        """Return the likelihood of these rows, which may be the sample's own or held out."""

    def search_likelihood(self, sample: Sample, rows: Rows) -> Likelihood:
        """Return the likelihood by which a search fits and compares the models of a sample.

        A kind overrides this if fitting needs more than scoring held-out rows does, such as
        leaving out a class that the sample lacks.
        """
        return self.likelihood(sample.design, rows)

    def mean(self, predictor: Floats) -> Floats:
        """Return the mean response at a linear predictor that includes the offset."""
        return predictor

    def engine(self, sample: Sample) -> NewtonEngine:
        """Return a new engine that fits by Newton's method, in memory or by passes over chunks."""
        rows = sample.representative_rows(f"Fitting {self.title}")
        testing = self.testing
        return NewtonEngine(
            design=sample.chunked_rows or sample.matrix,
            likelihood=self.search_likelihood(sample, rows),
            ranks=sample.least_squares_engine(),
            intercept=sample.design.formula.intercept,
            tests=testing.tests,
            robust=testing.sandwich_options(rows) if testing.has_robust_tests else None,
            warm_start_cache=sample.warm_start_cache,
        )

    def table_fitter(self, sample: Sample) -> LikelihoodTableFitter:
        """Return an object that fits any columns to this sample, which is one imputed table."""
        rows = sample.require_rows("A pooled test")
        objective = Objective(sample.matrix, self.search_likelihood(sample, rows))
        _, spreads = sample.scaling
        return LikelihoodTableFitter(
            objective,
            spreads,
            intercept=sample.design.formula.intercept,
            robust=self.testing.sandwich_options(rows),
            warm_start_cache=sample.warm_start_cache,
        )

    def parameters(self, sample: Sample, engine: NewtonEngine) -> Parameters:
        """Return the estimates of the engine's current model, on the design's own columns.

        Undoing the centring adds a constant to the linear predictor, which goes into the
        coefficient of column 0, the column of ones. A Cox or ordinal model has no intercept of its
        own (`absorbs_intercept`), and is given that column here.
        """
        columns, estimate = engine.estimate()
        centres, spreads = sample.scaling

        coefficients = np.atleast_2d(estimate.coefficients.T) / spreads[columns]
        if self.absorbs_intercept:
            columns = [0, *columns]
            coefficients = np.insert(coefficients, 0, 0.0, axis=1)
        if sample.design.formula.intercept:
            coefficients[:, 0] -= coefficients @ centres[columns]
        return Parameters(np.array(columns, dtype=np.intp), coefficients, estimate.ancillary)

    def held_out_losses(
        self, design: Design, rows: Rows, linear_predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Return the deviance of each of several fitted models on these rows.

        `linear_predictors` has shape (n_models, n_equations, n_rows), and excludes the offset.
        `ancillary` has each model's parameters that multiply no column, such as cutpoints.
        """
        likelihood = self.likelihood(design, rows)
        # A likelihood with one linear predictor takes it without an axis for the equations.
        etas = linear_predictors.reshape(len(linear_predictors), *likelihood.shape, len(rows))
        return [
            likelihood.derivatives(eta, model_ancillary).deviance
            for eta, model_ancillary in zip(etas, ancillary)
        ]

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return LikelihoodFit(self, sample, terms, search_fit)


def check_response_varies(design: Design, rows: Rows) -> None:
    """Raise an error if the response is constant in these rows, and so leaves nothing to explain.

    With an offset, equal counts are unequal rates. A constant is then allowed, unless it is 0.
    """
    response = np.asarray(rows.get("response"))
    is_constant = response.min() == response.max()
    if is_constant and (rows.offset is None or not response.any()):
        raise constant_response_error(design.formula)
