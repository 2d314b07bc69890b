"""The negative binomial model (NB2), for counts that vary more than Poisson counts do.

    log(mean) = offset + X b,    variance = mean + alpha * mean²,    theta = 1 / alpha

alpha is estimated with the coefficients, anew for every model of a search, and the information
criteria count it. At alpha = 0 the model is Poisson's. For a known alpha, the user passes
statsmodels' NegativeBinomial family, which makes an ordinary GLM.

The usual deviances at different values of alpha cannot be compared, so a search measures every
deviance from the saturated Poisson model. A fit's `params` end with alpha, as statsmodels' do, and
its standard errors are those of R's glm.nb. The likelihood is in
`core/likelihoods/negative_binomial.py` (Lawless 1987).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.likelihoods.negative_binomial import NegativeBinomialLikelihood
from stepformula.criteria.compare_models import Criteria
from stepformula.data.response import RawResponse, Response, read_numeric_response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import warn
from stepformula.formula.design.design import Design
from stepformula.models.fits.likelihood_fit import FitWithNullTest
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.likelihood_model import LikelihoodModel, check_response_varies
from stepformula.models.model import RowEvents
from stepformula.models.prediction.intervals import predict_means

if TYPE_CHECKING:
    from statsmodels.base._prediction_inference import PredictionResultsMean
    from statsmodels.base.wrapper import ResultsWrapper

_MIN_MEAN = 1e-300  # keeps a mean that has underflowed from making 0 / 0 in Pearson's statistic


@dataclass(frozen=True)
class NegativeBinomialModel(LikelihoodModel):
    """The negative binomial model with a log link and an estimated alpha."""

    title = "a negative binomial model"
    response_type = "numeric"
    effect_ratio = "rate ratio"
    fits_by_rereading_chunks = True

    def read_response(self, raw: RawResponse) -> Response:
        """Return the counts. Raise an error if any is negative, and warn if any is a fraction."""
        response = read_numeric_response(raw)
        needs = "counts of 0 or more: drop those rows, or use another family"
        raw.refuse_values(response.values < 0, response.values, "below 0", needs)
        if (raw.select_used(response.values) % 1).any():
            warn(
                f"{raw.subject} should hold counts, but has fractions. For a rate, model the "
                "count, and add offset(log(exposure))."
            )
        return response

    def row_events(self, design: Design, rows: Rows) -> RowEvents:
        return RowEvents(np.asarray(rows.get("response"))[None])

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the response is constant."""
        rows = sample.representative_rows("A negative binomial model")
        check_response_varies(sample.design, rows)

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria that count alpha in their penalties, but not in the residual's df."""
        nobs = sample.reduction.nobs
        return Criteria(
            nobs=nobs, penalty_nobs=nobs, max_parameters=nobs + 1, n_uncounted_parameters=1
        )

    def likelihood(self, design: Design, rows: Rows) -> NegativeBinomialLikelihood:
        return NegativeBinomialLikelihood(*rows.likelihood_arrays())

    def mean(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return NegativeBinomialFit(self, sample, terms, search_fit)


class NegativeBinomialFit(FitWithNullTest):
    """The fit of a negative binomial model. Its last parameter is alpha."""

    needs_rows = (*FitWithNullTest.needs_rows, "deviance", "pearson_chi2")
    extra_attributes = (*FitWithNullTest.extra_attributes, "alpha", "theta_se")
    advice_if_missing: ClassVar = {
        **FitWithNullTest.advice_if_missing,
        "null_deviance": "see llnull and llr",
    }

    def __init__(
        self, model: NegativeBinomialModel, sample: Sample, terms: list[int], search_fit: EngineFit
    ) -> None:
        super().__init__(model, sample, terms, search_fit)
        # The base class subtracted 1 for alpha, which R and statsmodels do not count here.
        self.df_resid += 1

    @property
    def alpha(self) -> float:
        """The overdispersion: the variance is mean + alpha * mean²."""
        return float(self.ancillary[0])

    @property
    def theta(self) -> float:
        """R's parameter 1 / alpha, which is infinite at the Poisson limit."""
        return 1 / self.alpha if self.alpha else np.inf

    @property
    def theta_se(self) -> float:
        """The standard error of theta, from that of alpha by the delta method."""
        return float(self.standard_errors[-1] * self.theta**2)

    @cached_property
    def labels(self) -> pd.Index:
        """The columns' names, and then "alpha", or "alpha (1/theta)" if a column has that name."""
        alpha_label = "alpha (1/theta)" if "alpha" in self.column_names else "alpha"
        return pd.Index([*self.column_names, alpha_label])

    @cached_property
    def covariance_root(self) -> Floats:
        """A root S of the covariance SS' of the `estimates`, with alpha in its last row."""
        root = super().covariance_root
        if self.alpha == 0:  # on the edge of its range, alpha has no standard error
            root[-1] *= np.nan
        return root

    @cached_property
    def deviance(self) -> float:
        """The deviance of the GLM with this alpha, and not the one that the search compared."""
        return self.engine.sum_over_rows(NegativeBinomialLikelihood.residual_deviance)

    @cached_property
    def pearson_chi2(self) -> float:
        """Pearson's statistic: the weighted sum of (y - mean)² / variance."""
        return self.engine.sum_over_rows(_sum_pearson_squares)

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table: the model, and how well it fits."""
        left = {
            "Model": "Negative binomial",
            "Link Function": "Log",
            **self.count_lines(),
            "Theta": format_number(self.theta),
            "Theta std err": format_number(self.theta_se),
        }
        right = {"Deviance": format_number(self.deviance, 2), **self.null_test_lines()}
        return left, right

    def summary_notes(self) -> list[str]:
        """Return the summary's notes, starting with what the deviances of the steps mean."""
        notes = [
            "Each model has its own theta = 1 / alpha, so the steps' deviances are all measured "
            "from the saturated Poisson model."
        ]
        if self.alpha == 0:
            notes.append(
                "Note: there is no overdispersion, so the fit is at the Poisson limit, where "
                "theta is infinite."
            )
        return notes + super().summary_notes()

    def prediction_results(self, rows: Rows, weights: object) -> PredictionResultsMean:
        """Return the predicted means of these rows, with their standard errors and intervals.

        `weights` is the user's argument to `get_prediction`, and is an error unless it is None.
        """
        from statsmodels.genmod.families.links import Log

        coefficient_root = self.covariance_root[:-1]  # without alpha's row
        return predict_means(self, Log(), coefficient_root, rows, weights)

    def to_statsmodels(self, rows: Rows) -> ResultsWrapper:
        """Return this fit as a result of statsmodels' NegativeBinomial, or else of its GLM."""
        from statsmodels.genmod import families

        from stepformula.models.statsmodels import glm_results, likelihood_results

        if not self._converts_to_glm:
            return likelihood_results.build_negative_binomial_results(self, rows)
        family = families.NegativeBinomial(alpha=self.alpha) if self.alpha else families.Poisson()
        coefficient_root = self.covariance_root[:-1]  # without alpha's row
        return glm_results.build_glm_results(self, rows, family, coefficient_root)

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of that statsmodels result's attributes, without building it."""
        from stepformula.models.statsmodels import glm_results, likelihood_results

        if self._converts_to_glm:
            return set(dir(glm_results.GLMResults))
        return set(dir(likelihood_results.NegativeBinomialResults))

    @property
    def _converts_to_glm(self) -> bool:
        """Whether alpha is 0 or there are weights. statsmodels' NegativeBinomial takes neither."""
        rows = self.sample.rows
        return self.alpha == 0 or (rows is not None and rows.combined_weights is not None)


def _sum_pearson_squares(likelihood: Likelihood, predictor: Floats, ancillary: Floats) -> float:
    """Return Pearson's statistic, given the linear predictor without the offset, and [alpha]."""
    alpha = ancillary[0]
    mean = np.maximum(np.exp(likelihood.add_offset(predictor)), _MIN_MEAN)
    return likelihood.weighted_sum((likelihood.response - mean) ** 2 / mean / (1 + alpha * mean))
