"""The generalised linear model (GLM), with any family and link of statsmodels.

    link(mean) = offset + X b,    variance = dispersion * V(mean) / weight

V is the family's variance function, and models are compared by their deviance. The binomial,
Poisson and negative binomial families have a dispersion of 1, and their terms are tested by
chi-squared. The others estimate it by Pearson's statistic, and have F tests.

The statistics of a fit are those of statsmodels' GLM. The likelihood is in
`core/likelihoods/glm_family.py`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Floats
from stepformula.core.chunked.aggregations import pearson
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.likelihoods.glm_family import (
    GLMLikelihood,
    has_fixed_dispersion,
    is_instance_named,
)
from stepformula.core.newton import solver
from stepformula.criteria.compare_models import Criteria, DispersionCriteria
from stepformula.data.response import RawResponse, Response, read_numeric_response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import warn
from stepformula.formula.design.design import Design
from stepformula.models.fits.categorical_fit import likeliest_column
from stepformula.models.fits.likelihood_fit import LikelihoodFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.likelihood_model import LikelihoodModel, check_response_varies
from stepformula.models.model import ResponseType, RowEvents
from stepformula.models.prediction.intervals import predict_means
from stepformula.models.responses.binomial import read_binomial_response

if TYPE_CHECKING:
    from statsmodels.base._prediction_inference import PredictionResultsMean
    from statsmodels.genmod.families import Family
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

# What the exponential of a binomial model's coefficient is, by the name of the link's class.
_BINOMIAL_RATIO_BY_LINK = {"logit": "odds ratio", "log": "risk ratio", "cloglog": "hazard ratio"}

# Overdispersion is plain if Pearson's statistic is both this many times its degrees of freedom,
# which makes the standard errors a tenth too small, and this unlikely by chance.
_MIN_OVERDISPERSION = 1.25
_MAX_OVERDISPERSION_P_VALUE = 0.001


@dataclass(frozen=True)
class GeneralisedLinearModel(LikelihoodModel):
    """A generalised linear model.

    Attributes
    ----------
    family
        A statsmodels family, with its link.
    proportions_need_trials
        Whether a binomial response of proportions is meaningful only with its numbers of trials.
    """

    family: Family

    title = "a GLM"
    fits_by_rereading_chunks = True
    proportions_need_trials = True

    @property
    def estimates_dispersion(self) -> bool:
        """Whether the dispersion is estimated, and not fixed at 1."""
        return not has_fixed_dispersion(self.family)

    @property
    def _link_name(self) -> str:
        """The name of the link's class in lower case, such as "logit"."""
        return type(self.family.link).__name__.lower()

    @property
    def _is_logistic(self) -> bool:
        """Whether this is the binomial family with the logit link, and not its quasi family."""
        return self.is_binomial and self._link_name == "logit" and not self.estimates_dispersion

    @property
    def description(self) -> str:
        if self._is_logistic:
            return "a logistic regression"
        is_quasi = self.estimates_dispersion and has_fixed_dispersion(self.family)
        family = f"{'quasi-' if is_quasi else ''}{type(self.family).__name__}"
        return f"a generalised linear model ({family} family, {self._link_name} link)"

    @property
    def effect_ratio(self) -> str | None:
        link = self._link_name
        if self.is_binomial:
            return _BINOMIAL_RATIO_BY_LINK.get(link)
        if link != "log":
            return None
        return "rate ratio" if self._models_counts else "ratio of means"

    @property
    def _models_counts(self) -> bool:
        """Whether the family is the Poisson or the negative binomial."""
        return is_instance_named(self.family, "Poisson", "NegativeBinomial")

    def row_events(self, design: Design, rows: Rows) -> RowEvents:
        """Return each row's count, or its successes and any number of trials.

        Weights are taken for trials if the response has proportions, or if they are whole numbers.
        """
        response, _, weights, _ = rows.likelihood_arrays()
        if not self.is_binomial:
            return RowEvents(response[None] if self._models_counts else None)
        trials = rows.get("trials")
        if trials is None and weights is not None:
            trials = weights if _has_proportions(rows) or not (weights % 1).any() else None
        return RowEvents(response[None] if trials is None else response[None] * trials, trials)

    @property
    def is_binomial(self) -> bool:
        """Whether the family is the binomial."""
        return is_instance_named(self.family, "Binomial")

    @property
    def response_type(self) -> ResponseType:
        return "binary" if self.is_binomial else "numeric"

    @property
    def paired_response(self) -> bool:
        """Whether `a + b` on the left is successes and failures, as statsmodels reads it."""
        return self.is_binomial

    def read_response(self, raw: RawResponse) -> Response:
        """Return the response as numbers, or raise an error if the family does not admit them."""
        if self.is_binomial:
            return read_binomial_response(raw)
        response = read_numeric_response(raw)
        self._check_range(raw, response.values)
        return response

    def _check_range(self, raw: RawResponse, values: Floats) -> None:
        """Raise an error if a value of the response is too small for the family."""
        family = self.family
        # The Tweedie family is the Poisson at a power of 1, and the gamma at 2.
        tweedie_power = family.var_power if is_instance_named(family, "Tweedie") else 0

        fault = f"outside the range of the {type(family).__name__} family"
        remedy = "drop those rows, or use another family"
        if is_instance_named(family, "Gamma", "InverseGaussian") or tweedie_power >= 2:
            raw.refuse_values(values <= 0, values, fault, f"positive values: {remedy}")
        elif self._models_counts or tweedie_power >= 1:
            raw.refuse_values(values < 0, values, fault, f"values of 0 or more: {remedy}")

    def separation_remedy(self, sample: Sample) -> str:
        """Name Firth's method, if this is a logistic regression that it could replace.

        That method needs one table in memory, and has no robust covariance.
        """
        if self._is_logistic and sample.rows is not None and self.testing.cov_type is None:
            return "For finite estimates, use family='firth'."
        return ""

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the response is constant, and warn of proportions without trials."""
        rows = sample.representative_rows("A GLM")
        check_response_varies(sample.design, rows)

        has_trials = rows.weights is not None or "trials" in rows.extras
        lacks_trials = self.is_binomial and self.proportions_need_trials and not has_trials
        if lacks_trials and _has_proportions(rows):
            formula = sample.design.formula
            warn(
                f"The response {formula.variables[formula.response].label!r} holds proportions, "
                "and each counts as one trial. Give the numbers of trials as weights=."
            )

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria with chi-squared tests, or F tests if the dispersion is estimated."""
        if not self.estimates_dispersion:
            return super().criteria(sample)
        nobs = sample.reduction.nobs
        return DispersionCriteria(
            nobs=nobs, penalty_nobs=nobs, log_weights=sample.reduction.log_weights
        )

    def total_weight(self, rows: Rows) -> float:
        """Return the total weight of these rows, counting each trial of a binomial response."""
        trials = rows.get("trials")
        if trials is None:
            return super().total_weight(rows)
        weights = rows.combined_weights
        return float(trials.sum() if weights is None else trials @ weights)

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        """Return the formula of these terms, with a response of two levels written as 0 and 1."""
        return f"{design.response_code(subtract_offsets=False)} ~ {design.terms_code(terms)}"

    def likelihood(self, design: Design, rows: Rows) -> GLMLikelihood:
        """Return the family's likelihood of these rows."""
        likelihood_class = likelihood_for(self.family)
        response, offset, weights, counts = rows.likelihood_arrays()
        return likelihood_class(self.family, response, offset, weights, counts, rows.get("trials"))

    def mean(self, predictor: Floats) -> Floats:
        return self.family.link.inverse(predictor)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return GLMFit(self, sample, terms, search_fit)


def _has_proportions(rows: Rows) -> bool:
    """Return whether a binomial response has any value between 0 and 1."""
    return bool((np.asarray(rows.get("response")) % 1).any())


class GLMResponseFit(ModelFit):
    """The part of a fit that depends on a GLM's response, whether or not it has random terms."""

    model: GeneralisedLinearModel

    def __init__(
        self, model: GeneralisedLinearModel, sample: Sample, terms: list[int], search_fit: EngineFit
    ) -> None:
        super().__init__(model, sample, terms, search_fit)
        if model.is_binomial:
            self.prediction_scales = (*self.prediction_scales, "class")

    @property
    @abstractmethod
    def pearson_chi2(self) -> float:
        """Pearson's statistic: the weighted sum of (y - mean)² / V(mean)."""

    @cached_property
    def is_grouped(self) -> bool:
        """Whether the response is binomial, and some row has both successes and failures."""
        if not self.model.is_binomial:
            return False
        sample = self.sample
        if sample.rows is None and sample.chunks is None:  # as in a pickle from before format 3
            return sample.design.formula.response_call is not None
        return _has_proportions(sample.representative_rows("The summary"))

    @property
    def overdispersion(self) -> float | None:
        """Pearson's statistic over its df, if that is plainly above the family's dispersion of 1.

        A response of single events is not checked, as its mean determines its variance.
        """
        has_counts = is_instance_named(self.model.family, "Poisson") or self.is_grouped
        if not has_counts or self.model.estimates_dispersion or self.df_resid <= 0:
            return None
        dispersion = self.pearson_chi2 / self.df_resid
        p_value = special.chdtrc(self.df_resid, self.pearson_chi2)
        is_plain = dispersion > _MIN_OVERDISPERSION and p_value < _MAX_OVERDISPERSION_P_VALUE
        return dispersion if is_plain else None

    def label_predictions(self, index: pd.Index, predictor: Floats, which: str) -> pd.Series:
        """Return the linear predictor, the mean, or a binomial model's likelier class."""
        if which == "class":
            return self.likeliest_class(super().label_predictions(index, predictor, "mean"))
        return super().label_predictions(index, predictor, which)

    def likeliest_class(self, probabilities: pd.Series) -> pd.Series:
        """Return the event where its probability is above one half, and elsewhere the other class.

        The classes are the response's two levels, or 0 and 1 if it is numbers.
        """
        classes = pd.Index(self.sample.design.response_levels or [0, 1], tupleize_cols=False)
        both = np.column_stack([1 - probabilities, probabilities])
        return likeliest_column(pd.DataFrame(both, probabilities.index, classes), ordered=False)

    def family_lines(self) -> dict[str, str]:
        """Return the summary's lines on the family and the link."""
        family = self.model.family
        return {"Model Family": type(family).__name__, "Link Function": type(family.link).__name__}

    def response_notes(self) -> list[str]:
        """Return a note on which level of the response is 1, or on what a binomial event is."""
        if not self.model.is_binomial:
            return self.coding_note("The response is 1 for")

        formula = self.sample.design.formula
        notes = self.coding_note("The event is")
        if formula.response_call:
            _, labels = formula.response_call
            notes.append(f"The successes are {labels[0]}, and the failures {labels[1]}.")
        elif not notes:  # the response is numbers, and so has no levels to name
            notes.append(f"The event is {formula.variables[formula.response].label} = 1.")
        return notes


class GLMFit(GLMResponseFit, LikelihoodFit):
    """The fit of a generalised linear model."""

    model: GeneralisedLinearModel

    needs_rows = (*LikelihoodFit.needs_rows, "null_deviance", "pearson_chi2", "is_grouped")

    @property
    def df_model(self) -> float:
        """The rank less 1, even without an intercept, as in statsmodels' GLM."""
        return float(self.search_fit.rank - 1)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the model that has only the constant, column 0, and the offset."""
        return solver.maximise(self.engine.objective, [0]).deviance

    @cached_property
    def pearson_chi2(self) -> float:
        return self.engine.sum_over_rows(pearson)

    def summary_notes(self) -> list[str]:
        """Return a warning if the fit is unsound, or else a note on any plain overdispersion."""
        return super().summary_notes() or self.overdispersion_notes()

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table: the family, and how well it fits."""
        left = {"Model": "GLM", **self.family_lines(), **self.count_lines()}
        right = {
            "Deviance": format_number(self.deviance, 2),
            "Null Deviance": format_number(self.null_deviance, 2),
            "Pearson chi2": format_number(self.pearson_chi2, 2),
            "Scale": format_number(self.scale, 3),
        }
        return left, right

    def prediction_results(self, rows: Rows, weights: object) -> PredictionResultsMean:
        """Return the predicted means of these rows, with their standard errors and intervals.

        `weights` is the user's argument to `get_prediction`, and is an error unless it is None.
        """
        return predict_means(self, self.model.family.link, self.covariance_root, rows, weights)

    def to_statsmodels(self, rows: Rows) -> GLMResultsWrapper:
        """Return this fit as a result of statsmodels' GLM on these rows."""
        from stepformula.models.statsmodels import glm_results

        return glm_results.build_glm_results(self, rows, self.model.family, self.covariance_root)

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of that statsmodels result's attributes, without building it."""
        from stepformula.models.statsmodels import glm_results

        instance_attributes = {"family", "method", "fit_history", "mle_settings"}
        return set(dir(glm_results.GLMResults)) | instance_attributes
