"""What the kinds that maximise a likelihood share: the Newton engine, and its fit recoded."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stepformula.core import solution
from stepformula.core.arrays import Floats, matrix_root
from stepformula.core.engine import Fit, FitStatus
from stepformula.core.irls import Estimate
from stepformula.core.newton import NewtonEngine
from stepformula.data.sample import Sample
from stepformula.errors import warn
from stepformula.formats import number
from stepformula.formula.design import Design
from stepformula.formula.rows import Rows
from stepformula.models.fit import ModelFit
from stepformula.models.model import Model, Parameters


class LikelihoodModel(Model):
    """A kind of model that supplies its likelihood, and gets all the rest from it."""

    @abstractmethod
    def likelihood(self, design: Design, rows: Rows) -> Any:
        """The likelihood of these rows, as `core.newton` takes it."""

    def mean(self, predictor: Floats) -> Floats:
        """From the linear predictor, offset included, to the scale of the response."""
        return predictor

    def engine(self, sample: Sample) -> NewtonEngine:
        rows, testing = sample.rows_for(f"Fitting {self.title}"), self.testing
        return NewtonEngine(
            sample.matrix,
            self.search_likelihood(sample, rows),
            sample.least_squares(),
            sample.design.formula.intercept,
            testing.tests,
            testing.robust(rows) if testing.selects_robustly else None,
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

    def fit(self, sample: Sample, terms: list[int], found: Fit) -> ModelFit:
        return LikelihoodFit(self, sample, terms, found)


class LikelihoodFit(ModelFit):
    """A maximum-likelihood fit."""

    instead: ClassVar = {"": "see deviance", "press": "use cross_validate()"}

    from_rows: ClassVar[tuple[str, ...]] = (*ModelFit.from_rows, "ancillary")

    @cached_property
    def engine(self) -> NewtonEngine:
        """An engine that stands at this model."""
        engine = self.model.engine(self.sample)
        engine.add(self.sample.scope.columns(self.terms))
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
        return solution.regressions(self.factor()[:, :-1], targets / spreads[columns], self.basis())

    @cached_property
    def coefficients(self) -> Floats:
        """With a row for each equation if there are several.

        Where the constant has no coefficient, its place holds what the centring leaves, so that
        the predictor is the one that the ancillary parameters go with.
        """
        return (self._recoding @ self._estimate[1].coefficients).T

    @cached_property
    def ancillary(self) -> Floats:
        """The parameters that are no coefficients, as the likelihood has them."""
        return self._estimate[1].ancillary

    def reported(self, coefficients: Floats, ancillary: Floats) -> Floats:
        """The entries of `params`, as a linear map that also serves for their errors.

        `coefficients` is by equation, column and case, and `ancillary` by parameter and case.
        """
        shown = coefficients[:, int(self.model.absorbs_intercept) :]
        return np.vstack([*shown, ancillary])

    @cached_property
    def estimates(self) -> Floats:
        return self.reported(np.atleast_2d(self.coefficients)[..., None], self.ancillary[:, None])[
            :, 0
        ]

    @cached_property
    def spread(self) -> Floats:
        root, count = (
            matrix_root(self.engine.covariance(self.model.testing.robust(self.sample.rows))),
            len(self.ancillary),
        )
        shape = len(self._estimate[0]), self.likelihood.equations, len(root)
        recoded = np.einsum(
            "ik,kej->eij", self._recoding, root[count:].reshape(shape), optimize=True
        )
        return self.reported(recoded, root[:count])

    @property
    def aliased(self) -> int:
        return len(self.names) - len(self.independent)

    @property
    def likelihood(self) -> Any:
        return self.engine.objective.likelihood

    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return self.model.mean(predictor)

    @property
    def converged(self) -> bool:
        return self.found.note == FitStatus.NONE

    @property
    def deviance(self) -> float:
        return float(self.found.loss)

    @property
    def llf(self) -> float:
        return float(np.float64(self.found.llf))

    @property
    def scale(self) -> float:
        return float(np.float64(self.found.dispersion))

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": type(self.model).__name__, **self.counts()}
        return left, {"Deviance": number(self.deviance, 2)}

    def notes(self) -> list[str]:
        if self.converged:
            return []
        separated = self.found.note == FitStatus.SEPARATED
        return [
            f"Warning: the {'response is separated' if separated else 'fit did not converge'}, so "
            "the coefficients and their standard errors cannot be trusted."
        ]
