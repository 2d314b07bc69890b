"""What the kinds that maximise a likelihood share: the Newton engine, and its fit recoded."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stepformula.core.arrays import Floats, matrix_root
from stepformula.core.engine import EngineFit, FitStatus
from stepformula.core.least_squares import solution
from stepformula.core.newton.engine import NewtonEngine
from stepformula.core.newton.solver import Estimate
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number, format_p_value
from stepformula.errors import warn
from stepformula.formula.design.design import Design
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Model, Parameters


class LikelihoodModel(Model):
    """A kind of model that supplies its likelihood, and gets all the rest from it."""

    @abstractmethod
    def likelihood(self, design: Design, rows: Rows) -> Any:
        """The likelihood of these rows, as `core.newton.engine` takes it."""

    def mean(self, predictor: Floats) -> Floats:
        """From the linear predictor, offset included, to the scale of the response."""
        return predictor

    def engine(self, sample: Sample) -> NewtonEngine:
        rows, testing = sample.representative_rows(f"Fitting {self.title}"), self.testing
        return NewtonEngine(
            sample.chunked_rows or sample.matrix,
            self.search_likelihood(sample, rows),
            sample.least_squares_engine(),
            sample.design.formula.intercept,
            testing.tests,
            testing.robust(rows) if testing.selects_robustly else None,
            sample.latest_fit,
        )

    def search_likelihood(self, sample: Sample, rows: Rows) -> Any:
        """The likelihood that a sample's models are fitted and compared by."""
        return self.likelihood(sample.design, rows)

    def parameters(self, sample: Sample, engine: NewtonEngine) -> Parameters:
        """Where the constant has no coefficient, column 0 takes what the centring leaves."""
        (columns, estimate), (centres, spreads) = engine.estimate(), sample.scaling
        slopes = np.atleast_2d(estimate.coefficients.T) / spreads[columns]
        if self.absorbs_intercept:
            columns, slopes = [0, *columns], np.insert(slopes, 0, 0.0, axis=1)
        if sample.design.formula.intercept:
            slopes[:, 0] -= slopes @ centres[columns]
        return Parameters(np.array(columns, dtype=np.intp), slopes, estimate.ancillary)

    def held_out_losses(
        self, design: Design, rows: Rows, predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        likelihood = self.likelihood(design, rows)
        predictors = predictors.reshape(len(predictors), *likelihood.shape, len(rows))
        return [likelihood.derivatives(*model).deviance for model in zip(predictors, ancillary)]

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return LikelihoodFit(self, sample, terms, search_fit)


class LikelihoodFit(ModelFit):
    """A maximum-likelihood fit."""

    instead: ClassVar = {"": "see deviance", "press": "use cross_validate()"}

    from_rows: ClassVar[tuple[str, ...]] = (*ModelFit.from_rows, "ancillary")

    @cached_property
    def engine(self) -> NewtonEngine:
        """An engine that stands at this model."""
        engine = self.model.engine(self.sample)
        engine.add(self.sample.term_columns.columns(self.terms))
        return engine

    @cached_property
    def _estimate(self) -> tuple[list[int], Estimate]:
        columns, estimate = self.engine.estimate()
        if estimate.boundary:
            warn(
                "The best fit is on the boundary of the link's range: some fitted mean is at its "
                "limit. The deviance is sound, but the standard errors and tests are not. Use the "
                "family's usual link to avoid this."
            )
        return columns, estimate

    @cached_property
    def _recoding(self) -> Floats:
        """T such that patsy's columns times T are the engine's standardised ones."""
        columns, reduction = self._estimate[0], self.sample.reduction
        centres, spreads = self.sample.scaling
        targets = reduction.uncentred(np.array(columns, dtype=np.intp))
        targets[0] -= reduction.factor[0, 0] * centres[columns]
        own, targets, basis = self.factor()[:, :-1], targets / spreads[columns], self.basis()
        if not self.model.absorbs_intercept:
            return solution.regress_targets(own, targets, basis)
        # Row 0 is the constant's, which must not count in the choice among aliased slopes.
        slopes = np.zeros((own.shape[1] - 1, len(columns)))
        if columns:
            centred = None if basis is None else basis[1:, 1:]
            slopes = solution.regress_targets(own[1:, 1:], targets[1:], centred)
        return np.vstack([(targets[0] - own[0, 1:] @ slopes) / own[0, 0], slopes])

    @cached_property
    def coefficients(self) -> Floats:
        """With a row for each equation if there are several, and 0 for an absorbed constant."""
        coefficients = self._recoding @ self._estimate[1].coefficients
        coefficients[: self.model.absorbs_intercept] = 0.0
        return coefficients.T

    @cached_property
    def ancillary(self) -> Floats:
        """The parameters that are no coefficients, as the likelihood has them."""
        estimate = self._estimate[1]
        if not self.model.absorbs_intercept:
            return estimate.ancillary
        return estimate.ancillary - self._recoding[0] @ estimate.coefficients

    def _reported(self, coefficients: Floats, ancillary: Floats) -> Floats:
        """The entries of `params`, as a linear map that also serves for their errors.

        `coefficients` is by equation, column and case, and `ancillary` by parameter and case.
        Cutpoints take over what the centring leaves to an absorbed constant.
        """
        if self.model.absorbs_intercept:
            ancillary = ancillary - coefficients[0, 0]
        shown = coefficients[:, int(self.model.absorbs_intercept) :]
        return np.vstack([*shown, ancillary])

    @cached_property
    def estimates(self) -> Floats:
        coefficients = np.atleast_2d(self.coefficients)[..., None]
        return self._reported(coefficients, self.ancillary[:, None])[:, 0]

    @cached_property
    def spread(self) -> Floats:
        covariance = self.engine.covariance(self.model.testing.robust(self.sample.rows))
        root, count = matrix_root(covariance), len(self.ancillary)
        shape = len(self._estimate[0]), self.likelihood.n_equations, len(root)
        recoded = np.einsum(
            "ik,kej->eij", self._recoding, root[count:].reshape(shape), optimize=True
        )
        return self._reported(recoded, root[:count])

    @property
    def aliased(self) -> int:
        return len(self.names) - len(self.independent)

    @property
    def df_model(self) -> float:
        return float((len(self.independent) - self.search_fit.has_constant) * self._equations)

    @property
    def _equations(self) -> int:
        return len(np.atleast_2d(self.coefficients))

    @property
    def likelihood(self) -> Any:
        return self.engine.objective.likelihood

    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return self.model.mean(predictor)

    @property
    def converged(self) -> bool:
        return self.search_fit.status == FitStatus.NONE

    @property
    def deviance(self) -> float:
        return float(self.search_fit.loss)

    @property
    def llf(self) -> float:
        return float(np.float64(self.search_fit.llf))

    @property
    def scale(self) -> float:
        return float(np.float64(self.search_fit.dispersion))

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": type(self.model).__name__, **self.counts()}
        return left, {"Deviance": format_number(self.deviance, 2)}

    def notes(self) -> list[str]:
        if self.converged:
            return []
        separated = self.search_fit.status == FitStatus.SEPARATED
        return [
            f"Warning: the {'response is separated' if separated else 'fit did not converge'}, so "
            "the coefficients and their standard errors cannot be trusted."
        ]


class NullTestedFit(LikelihoodFit):
    """A fit that is described by its likelihood-ratio test against the model with no terms."""

    from_rows: ClassVar[tuple[str, ...]] = (*LikelihoodFit.from_rows, "llnull")
    own_names: ClassVar[tuple[str, ...]] = ("llnull", "llr", "llr_pvalue")

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of the model with no terms."""
        engine = self.model.engine(self.sample)
        return float(np.float64(engine.fit().llf))

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of all the terms together."""
        return max(2 * (self.llf - self.llnull), 0.0)

    @property
    def llr_pvalue(self) -> float:
        df = self.search_fit.rank - len(self.ancillary)
        df -= self._equations * (
            self.sample.design.formula.intercept - self.model.absorbs_intercept
        )
        return float(special.chdtrc(df, self.llr)) if df else np.nan

    def null_test(self) -> dict[str, str]:
        """The summary's lines on that test."""
        return {
            "LL-Null": format_number(self.llnull, 2),
            "LLR chi2": format_number(self.llr, 2),
            "LLR p-value": format_p_value(self.llr_pvalue),
        }
