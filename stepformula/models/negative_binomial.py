"""Negative binomial counts with a log link, whose theta is estimated anew for every model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods import negative_binomial
from stepformula.criteria.definitions import Criteria
from stepformula.data.response import RawResponse, Response, constant_response, numeric_response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import warn
from stepformula.formula.design.design import Design
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.likelihood import LikelihoodModel, NullTestedFit
from stepformula.models.prediction.predict import mean_intervals


@dataclass(frozen=True)
class NegativeBinomialModel(LikelihoodModel):
    """The variance is mean + mean² / theta. statsmodels' alpha is 1 / theta."""

    title = "a negative binomial model"
    response_type = "numeric"
    fits_by_rereading_chunks = True

    def read_response(self, raw: RawResponse) -> Response:
        response = numeric_response(raw)
        needs = "counts of 0 or more: drop those rows, or use another family"
        raw.refuse(response.values < 0, response.values, "below 0", needs)
        if (raw.used(response.values) % 1).any():
            warn(
                f"{raw.subject} should hold counts, but has fractions. For a rate, model the "
                "count, and add offset(log(exposure))."
            )
        return response

    def check_sample(self, sample: Sample) -> None:
        rows = sample.representative_rows("A negative binomial model")
        response = np.asarray(rows.get("response"))
        if response.min() == response.max() and (rows.offset is None or not response.any()):
            raise constant_response(sample.design.formula)

    def criteria(self, sample: Sample) -> Criteria:
        nobs = sample.reduction.nobs
        return Criteria(nobs, nobs, most=nobs + 1, uncounted=1)

    def likelihood(self, design: Design, rows: Rows) -> Any:
        return negative_binomial.NegativeBinomialLikelihood(*rows.observations())

    def mean(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return NegativeBinomialFit(self, sample, terms, search_fit)


def _pearson(likelihood: Any, predictor: Floats, ancillary: Floats) -> float:
    mean = np.maximum(np.exp(likelihood.add_offset(predictor)), 1e-300)
    return likelihood.weighted_sum(
        (likelihood.response - mean) ** 2 / mean / (1 + ancillary[0] * mean)
    )


class NegativeBinomialFit(NullTestedFit):
    """Its `params` end with alpha, as statsmodels' do. Its standard errors are glm.nb's."""

    from_rows = (*NullTestedFit.from_rows, "deviance", "pearson_chi2")
    own_names = (*NullTestedFit.own_names, "alpha", "theta_se")
    instead: ClassVar = {**NullTestedFit.instead, "null_deviance": "see llnull and llr"}

    def __init__(self, model: Any, sample: Sample, terms: list[int], search_fit: EngineFit) -> None:
        super().__init__(model, sample, terms, search_fit)
        self.df_resid += 1  # neither R nor statsmodels counts theta here

    @property
    def alpha(self) -> float:
        return float(self.ancillary[0])

    @property
    def theta(self) -> float:
        return 1 / self.alpha if self.alpha else np.inf

    @property
    def theta_se(self) -> float:
        return float(self.errors[-1] * self.theta**2)

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([*self.names, "alpha (1/theta)" if "alpha" in self.names else "alpha"])

    @cached_property
    def spread(self) -> Floats:
        """At the Poisson limit alpha is on the edge of its range, and has no standard error."""
        spread = super().spread
        spread[-1] *= 1.0 if self.alpha else np.nan
        return spread

    @cached_property
    def deviance(self) -> float:
        """The deviance of the GLM with this theta, which no other theta's is comparable with."""
        return self.engine.sum_over_rows(
            negative_binomial.NegativeBinomialLikelihood.residual_deviance
        )

    @cached_property
    def pearson_chi2(self) -> float:
        return self.engine.sum_over_rows(_pearson)

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": "Negative binomial", "Link Function": "Log", **self.counts()}
        left |= {"Theta": format_number(self.theta), "Theta std err": format_number(self.theta_se)}
        return left, {"Deviance": format_number(self.deviance, 2), **self.null_test()}

    def notes(self) -> list[str]:
        notes = [
            "Each model has its own theta = 1 / alpha, so the steps' deviances are all measured "
            "from the saturated Poisson model."
        ]
        if not self.alpha:
            notes.append(
                "Note: there is no overdispersion, so the fit is at the Poisson limit, where "
                "theta is infinite."
            )
        return notes + super().notes()

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        from statsmodels.genmod.families.links import Log

        return mean_intervals(self, Log(), self.spread[:-1], rows, weights)

    @property
    def _twin_is_glm(self) -> bool:
        """statsmodels' NegativeBinomial takes neither weights nor an alpha of 0."""
        rows = self.sample.rows
        return not self.alpha or (rows is not None and rows.combined_weights is not None)

    def twin(self, rows: Rows) -> Any:
        from statsmodels.genmod import families

        from stepformula.models.statsmodels import likelihood_results, to_statsmodels

        if not self._twin_is_glm:
            return likelihood_results.negative_binomial(self, rows)
        family = families.NegativeBinomial(alpha=self.alpha) if self.alpha else families.Poisson()
        return to_statsmodels.generalised(self, rows, family, self.spread[:-1])

    def twin_names(self) -> set[str]:
        from stepformula.models.statsmodels import likelihood_results, to_statsmodels

        kind = (
            to_statsmodels.GLMResults
            if self._twin_is_glm
            else likelihood_results.NegativeBinomialResults
        )
        return set(dir(kind))
