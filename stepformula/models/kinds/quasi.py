"""The quasi-binomial and quasi-Poisson models, for responses that vary more than those families.

    link(mean) = offset + X b,    variance = dispersion * V(mean) / weight

V is the binomial or Poisson variance function, and the coefficients are those of that GLM. But the
dispersion is estimated, by Pearson's statistic, and there is no true likelihood.

Terms are tested by F, with the larger model's dispersion. The information criteria are QAIC and
its relatives (Burnham and Anderson 2002, section 2.5):

    QAIC = -2 llf / c + 2 k

Here llf is the binomial or Poisson log-likelihood, and k the number of coefficients. All models
share one dispersion c: the user's `scale`, or else that of the full model. Within a search, the
quotient llf / c takes the place of the log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.likelihoods.glm_family import GLMLikelihood
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.compare_models import (
    Criteria,
    DispersionCriteria,
    ModelStatistics,
    PerModel,
)
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.kinds.glm import GeneralisedLinearModel, GLMFit

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper


@dataclass(frozen=True)
class QuasiLikelihoodModel(GeneralisedLinearModel):
    """A quasi-likelihood model, whose `family` is statsmodels' Binomial or Poisson."""

    title = "a quasi-likelihood model"
    accepts_scale_option = True
    defaults_to_tests = True
    proportions_need_trials = False
    estimates_dispersion = True

    def criteria(self, sample: Sample) -> Criteria:
        """Return QAIC and its relatives, with F tests."""
        nobs = sample.reduction.nobs
        return QuasiCriteria(
            nobs=nobs, penalty_nobs=nobs, dispersion=lambda: self.qaic_dispersion(sample)
        )

    def search_likelihood(self, sample: Sample, rows: Rows) -> GLMLikelihood:
        """Return the family's likelihood, which reports llf / c as its log-likelihood."""
        return self._build_quasi_likelihood(rows, self.qaic_dispersion(sample))

    def qaic_dispersion(self, sample: Sample) -> float:
        """Return c: the user's `scale`, or else the full model's dispersion, which may be NaN."""
        if sample.scale is not None:
            return sample.scale
        if "dispersion" not in sample.model_statistics:
            sample.model_statistics["dispersion"] = self._estimate_full_dispersion(sample)
        return sample.model_statistics["dispersion"]

    def _estimate_full_dispersion(self, sample: Sample) -> float:
        """Fit the model of all terms, and return its Pearson dispersion.

        The result is NaN if that model has no residual degrees of freedom, or if the dispersion is
        not positive.
        """
        if sample.full_fit.rank >= sample.reduction.nobs:
            return np.nan

        rows = sample.representative_rows("The dispersion")
        engine = NewtonEngine(
            likelihood=self._build_quasi_likelihood(rows, qaic_dispersion=1.0),
            ranks=sample.standardised.make_engine(),
            design=sample.chunked_rows or sample.matrix,
            intercept=sample.design.formula.intercept,
        )
        all_columns = sample.term_columns.columns(sample.term_columns.full_model)
        engine.add(all_columns)  # the engine starts with no terms, and fits by Newton's method
        dispersion = float(np.float64(engine.fit().dispersion))
        return dispersion if dispersion > 0 else np.nan

    def _build_quasi_likelihood(self, rows: Rows, qaic_dispersion: float) -> GLMLikelihood:
        """Return a likelihood that estimates each fit's dispersion, and reports llf / c."""
        family_likelihood: type = likelihood_for(self.family)
        likelihood_class = _quasi_subclass(family_likelihood)
        likelihood = likelihood_class(
            self.family, *rows.likelihood_arrays(), trials=rows.get("trials"), dispersion="pearson"
        )
        likelihood.qaic_dispersion = qaic_dispersion
        return likelihood

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return QuasiFit(self, sample, terms, search_fit)


@cache
def _quasi_subclass(family_likelihood: type) -> type:
    """Return a subclass of a `GLMLikelihood` class that reports llf / c as its log-likelihood.

    The subclass is made here because its base, which has the family's fast formulas, varies.
    """

    class QuasiLikelihood(family_likelihood):
        """A family's likelihood, with the dispersion c that QAIC divides by."""

        qaic_dispersion = 1.0

        def fit_statistics(
            self, deviance: float, rank: int, predictor: Floats
        ) -> tuple[float, ...]:
            """Return a fit's deviance, its llf / c, and its own Pearson dispersion."""
            deviance, _, dispersion = super().fit_statistics(deviance, rank, predictor)
            llf = self.saturated_llf - deviance / 2
            return deviance, llf / self.qaic_dispersion, dispersion

    return QuasiLikelihood


@dataclass(frozen=True, kw_only=True)
class QuasiCriteria(DispersionCriteria):
    """The criteria of a quasi-likelihood model, which are given llf / c as the log-likelihood.

    Attributes
    ----------
    dispersion
        A function that returns c, or NaN if the full model gives no estimate of it.
    """

    dispersion: Callable[[], float]

    ranks_as_reported: ClassVar = True
    use_t_by_default: ClassVar = True

    def ranking_key(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return the value by which models are sorted, such as QAIC. It is an error if c is NaN."""
        if np.isnan(self.dispersion()):
            raise InputError(
                "criterion: QAIC takes its dispersion from the model of all terms, which fits "
                "perfectly or does not converge. Give the dispersion as scale=, or use 'p'."
            )
        return self.reported_value(criterion, model)


class QuasiFit(GLMFit):
    """The fit of a quasi-likelihood model.

    Its `scale` and standard errors use its own dispersion, and its `aic` and `bic` use c.
    """

    model: QuasiLikelihoodModel

    use_t = True

    @property
    def llf(self) -> float:
        """NaN, since the model has no likelihood."""
        return np.nan

    def _information_criterion(self, criterion: str) -> float:
        """Return QAIC for "aic" or QBIC for "bic", from the llf / c that the search found."""
        statistics = ModelStatistics(
            self.search_fit.loss, self.search_fit.rank, llf=self.search_fit.llf
        )
        return float(self.model.criteria(self.sample).reported_value(criterion, statistics))

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the summary's first table as for a GLM, with "Quasi-" before the family."""
        left, right = super().summary_lines()
        left["Model Family"] = f"Quasi-{left['Model Family']}"
        return left, right

    def criterion_lines(self) -> dict[str, float]:
        """Return the summary's lines on the criteria, which have no log-likelihood."""
        return {"QAIC": self.aic, "QBIC": self.bic}

    def summary_notes(self) -> list[str]:
        """Return the summary's notes, starting with the dispersion that QAIC uses."""
        dispersion = self.model.qaic_dispersion(self.sample)
        if np.isnan(dispersion):
            return super().summary_notes()
        source = "the full model's" if self.sample.scale is None else "the given"
        note = f"AIC and BIC are QAIC and QBIC, with {source} dispersion of {dispersion:.4g}."
        return [note, *super().summary_notes()]

    def to_statsmodels(self, rows: Rows) -> GLMResultsWrapper:
        """Return this fit as a statsmodels GLM, whose scores and Hessian use the dispersion too."""
        results = super().to_statsmodels(rows)
        # statsmodels' own estimate, "X2", leaves out the trials of a response of two columns.
        results.model.scaletype = "X2" if rows.get("trials") is None else self.scale
        return results
