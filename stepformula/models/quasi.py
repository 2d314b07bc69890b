"""Quasi-binomial and quasi-Poisson models: the variance has a dispersion, and no likelihood.

Tests are F tests, with the larger model's Pearson dispersion. QAIC divides the binomial or Poisson
log-likelihood by one dispersion for all models, that of the model of all terms (Burnham and
Anderson 2002, section 2.5). The search's `llf` is that quotient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.definitions import Criteria, DispersionCriteria, Figures
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.glm import GeneralisedLinearModel, GLMFit


@dataclass(frozen=True, kw_only=True)
class QuasiCriteria(DispersionCriteria):
    """Models are ranked by QAIC and its relatives, as they are reported."""

    dispersion: Callable[[], float]

    small_sample: ClassVar = True
    ranks_as_reported: ClassVar = True

    def value(self, criterion: str | float, model: Figures) -> Any:
        return -2 * model.llf + self.penalty(criterion, model)

    def key(self, criterion: str | float, model: Figures) -> Any:
        if np.isnan(self.dispersion()):
            raise InputError(
                "criterion: QAIC takes its dispersion from the model of all terms, which fits "
                "perfectly or does not converge. Give the dispersion as scale=, or use 'p'."
            )
        return self.value(criterion, model)


@dataclass(frozen=True)
class QuasiLikelihoodModel(GeneralisedLinearModel):
    """Its `family` is statsmodels' Binomial or Poisson."""

    title = "a quasi-likelihood model"
    accepts_scale_option = True
    defaults_to_tests = True
    proportions_need_trials = False

    def criteria(self, sample: Sample) -> Criteria:
        nobs = sample.reduction.nobs
        return QuasiCriteria(nobs, nobs, dispersion=lambda: self.full_dispersion(sample))

    def search_likelihood(self, sample: Sample, rows: Rows) -> Any:
        return self._scaled(rows, self.full_dispersion(sample))

    def _scaled(self, rows: Rows, dispersion: float) -> Any:
        plain: Any = likelihood_for(self.family)
        kind = _with_scaled_llf(plain)
        likelihood = kind(self.family, *rows.observations(), rows.get("trials"), "pearson")
        likelihood.full_dispersion = dispersion
        return likelihood

    def full_dispersion(self, sample: Sample) -> float:
        """The user's `scale`, or the full model's dispersion; NaN if that model gives none."""
        if sample.scale is not None:
            return sample.scale
        if "dispersion" not in sample.known:
            sample.known["dispersion"] = self._estimated(sample)
        return sample.known["dispersion"]

    def _estimated(self, sample: Sample) -> float:
        if sample.full_fit.rank >= sample.reduction.nobs:
            return np.nan
        likelihood = self._scaled(sample.representative_rows("The dispersion"), 1.0)
        ranks, design = sample.standardised.make_engine(), sample.chunked_rows or sample.matrix
        engine = NewtonEngine(design, likelihood, ranks, sample.design.formula.intercept)
        engine.add(sample.term_columns.columns(sample.term_columns.full_model))
        dispersion = float(np.float64(engine.fit().dispersion))
        return dispersion if dispersion > 0 else np.nan

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return QuasiFit(self, sample, terms, search_fit)


@cache
def _with_scaled_llf(kind: Any) -> Any:
    """The subclass of a likelihood that reports its log-likelihood over a fixed dispersion."""

    class Scaled(kind):
        full_dispersion = 1.0

        def fit_statistics(
            self, deviance: float, rank: int, predictor: Floats
        ) -> tuple[float, ...]:
            deviance, _, dispersion = super().fit_statistics(deviance, rank, predictor)
            return deviance, (self.saturated_llf - deviance / 2) / self.full_dispersion, dispersion

    return Scaled


class QuasiFit(GLMFit):
    """Its scale and standard errors are its own, and its `aic` and `bic` are QAIC and QBIC."""

    use_t = True

    @property
    def llf(self) -> float:
        return np.nan

    def _penalised(self, criterion: str) -> float:
        model = Figures(self.search_fit.loss, self.search_fit.rank, llf=self.search_fit.llf)
        return float(self.model.criteria(self.sample).value(criterion, model))

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        left, right = super().description()
        return left | {"Model Family": f"Quasi-{left['Model Family']}"}, right

    def twin(self, rows: Rows) -> Any:
        """The GLM of statsmodels, with the dispersion in its scores and its Hessian too."""
        results = super().twin(rows)
        # statsmodels' own estimate, "X2", leaves out the trials of a response of two columns.
        results.model.scaletype = "X2" if rows.get("trials") is None else self.scale
        return results

    def criterion_lines(self) -> dict[str, float]:
        return {"QAIC": self.aic, "QBIC": self.bic}

    def notes(self) -> list[str]:
        dispersion = self.model.full_dispersion(self.sample)
        if np.isnan(dispersion):
            return super().notes()
        whose = "the full model's" if self.sample.scale is None else "the given"
        note = f"AIC and BIC are QAIC and QBIC, with {whose} dispersion of {dispersion:.4g}."
        return [note, *super().notes()]
