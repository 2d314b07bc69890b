"""Mixed models: linear, binomial and Poisson models with random terms, such as (1 | g).

    link(mean) = offset + X beta + Z b,    where the random effects b are normal with mean 0

A search selects the fixed terms, and every model has the same random terms. Models are compared by
their ML fits. The loss is -2 times the log-likelihood, and the rank counts the variances and
covariances as well as the coefficients. The conventions are those of R's lme4 and lmerTest.

No value of `family` names these kinds. A formula with a random term turns the linear model or a GLM
into one, through `as_mixed_model`. The fits are in `fits/mixed_fit.py`.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.glm_family import family_and_link_names
from stepformula.core.mixed.engine import MixedEngine, MixedSettings
from stepformula.core.mixed.fitter import MixedEstimate, MixedFitter
from stepformula.criteria.compare_models import Criteria, SatterthwaiteCriteria
from stepformula.criteria.rule import Rule
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, warn
from stepformula.formula.design.design import Design
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.models.fits.mixed_fit import GeneralisedMixedFit, LinearMixedFit
from stepformula.models.kinds.glm import GeneralisedLinearModel
from stepformula.models.kinds.linear import LinearModel
from stepformula.models.mixed.checks import (
    check_random_terms,
    check_variation_within_groups,
    describe_separated_groups,
)
from stepformula.models.mixed.fitters import build_laplace_fitter, build_linear_fitter
from stepformula.models.mixed.random_effects import RandomEffects, find_effects
from stepformula.models.mixed.reduce_random import drop_random_effects
from stepformula.models.model import Model, Parameters

# The families and links that have a mixed model, by the names of their classes in statsmodels.
_LINEAR = ("Gaussian", "Identity")
_GENERALISED = {("Binomial", link) for link in ("Logit", "Probit", "CLogLog")} | {
    ("Poisson", "Log")
}


@dataclass(frozen=True)
class MixedModel(Model):
    """What linear and generalised mixed models share.

    Attributes
    ----------
    reduce_random
        Whether the random effects that a sample does not support are dropped before any search.
    """

    reduce_random: bool = field(default=False, kw_only=True)

    has_random_terms = True
    fits_by_rereading_chunks = False
    why_not_pooled = "a pooled test's degrees of freedom would count its rows and not its groups"

    @property
    def uses_reml(self) -> bool:
        """Whether the coefficients and their tests come from the REML fit."""
        return False

    @abstractmethod
    def build_fitter(self, sample: Sample, terms: list[RandomTerm]) -> MixedFitter:
        """Return a new object that fits any fixed columns beside these random terms."""

    def fitter(self, sample: Sample) -> MixedFitter:
        """Return the fitter of a sample's random terms, which is built once."""
        if "mixed" not in sample.fitter_cache:
            sample.fitter_cache["mixed"] = self.build_fitter(
                sample, self.select_random_terms(sample)
            )
        return sample.fitter_cache["mixed"]

    def select_random_terms(self, sample: Sample) -> list[RandomTerm]:
        """Return the random terms of a sample's models.

        Under `reduce_random` the first call drops the unsupported ones, and records that in the
        sample's `random_steps`.
        """
        if self.reduce_random and not sample.random_steps:
            build_fitter = partial(self.build_fitter, sample)
            sample.random_steps = drop_random_effects(sample, build_fitter, self.uses_reml)
        return sample.random_terms

    def count_random_parameters(self, sample: Sample) -> int:
        """Return the number of variances and covariances, without the residual variance."""
        widths = [
            sum(len(subterm.names) for subterm in sample.design.random_subterms(term))
            for term in self.select_random_terms(sample)
        ]
        return sum(width * (width + 1) // 2 for width in widths)

    def check_testing(self) -> None:
        """Raise an error for a score test or a robust covariance."""
        if "score" in self.testing.tests:
            raise InputError(f"test='score' is not available for {self.title}. Use 'lr' or 'wald'.")
        if self.testing.cov_type is not None:
            raise InputError(
                f"cov_type: the errors of {self.title} allow for its groups by the random terms, "
                "and have no robust form here. Leave it out, or leave out the random terms and "
                "pass cov_type='cluster'."
            )

    def engine(self, sample: Sample) -> MixedEngine:
        """Return a new engine, which estimates the variances again for every move."""
        settings = MixedSettings(
            intercept=sample.design.formula.intercept,
            reml=self.uses_reml,
            wald_entry=self.testing.entry == "wald",
            wald_removal=self.testing.removal == "wald",
        )
        _, spreads = sample.scaling
        return MixedEngine(self.fitter(sample), sample.least_squares_engine(), spreads, settings)

    def table_fitter(self, sample: Sample) -> NoReturn:
        raise NotImplementedError(self.why_not_pooled)

    def parameters(self, sample: Sample, engine: MixedEngine) -> Parameters:
        """Return the estimates of the engine's current model, on the design's own columns."""
        estimate = engine.estimate()
        columns = np.array(estimate.columns, dtype=np.intp)
        centres, spreads = sample.scaling
        coefficients = estimate.coefficients / spreads[columns]
        if sample.design.formula.intercept:
            coefficients[0] -= coefficients @ centres[columns]
        predict_random = partial(self._predict_random, sample, estimate)
        return Parameters(columns, coefficients[None], predict_random=predict_random)

    def _predict_random(self, sample: Sample, estimate: MixedEstimate, rows: Rows) -> Floats:
        """Return what the random effects of a fit to a sample add to some rows' predictors."""
        terms = self.select_random_terms(sample)
        fitted = find_effects(sample, terms, self.fitter(sample), estimate)
        return RandomEffects(sample, terms, fitted).predict(rows)


@dataclass(frozen=True)
class LinearMixedModel(MixedModel):
    """The linear mixed model.

    Attributes
    ----------
    reml
        Whether the coefficients, the variances and the F tests come from the REML fit.
    """

    reml: bool = True

    title = "a linear mixed model"
    divergence_advice = (
        "That happens if a model leaves no residual variance. Exclude any term that is computed "
        "from the response."
    )
    held_out_error_name = LinearModel.held_out_error_name
    response_type = "numeric"
    is_linear = True
    own_options = ("reml", "reduce_random")
    default_test = "wald"
    wald_test_name = "Satterthwaite F"

    @property
    def uses_reml(self) -> bool:
        return self.reml

    def check_testing(self) -> None:
        """Raise an error for a score test, a robust covariance, or two different tests."""
        super().check_testing()
        if self.testing.entry != self.testing.removal:
            raise InputError(
                f"test: in {self.title} 'lr' compares ML fits and 'wald' is Satterthwaite's F, so "
                "a term could enter by one and leave by the other. Give one test."
            )

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the response is constant, or a random term cannot be estimated."""
        LinearModel().check_sample(sample)
        check_random_terms(sample, residual="the residual variance")
        check_variation_within_groups(sample)
        self.fitter(sample)  # refuses too many crossed effects, and runs any `reduce_random`

    def check_rule(self, rule: Rule) -> None:
        """Raise an error for Cp and adjusted R², and for F thresholds on a likelihood ratio."""
        if rule.criterion in ("cp", "adjr2"):
            raise InputError(
                f"criterion={rule.criterion!r} is for least squares and does not apply to "
                f"{self.title}. Use 'aic', 'aicc', 'bic', a penalty, 'p' or 'f'."
            )
        if rule.criterion == "f" and self.testing.entry == "lr":
            raise InputError(
                f"criterion='f' (f_enter, f_remove) goes by Satterthwaite's F, but this search of "
                f"{self.title} has likelihood-ratio tests. Start it with criterion='f' and no "
                "test=, or use p_enter and p_remove."
            )

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria that count the variances, with F tests or likelihood-ratio tests."""
        criteria_class = SatterthwaiteCriteria if self.testing.entry == "wald" else Criteria
        nobs = sample.reduction.nobs
        return criteria_class(
            nobs=nobs,
            penalty_nobs=nobs,
            max_parameters=nobs - 1,
            n_uncounted_parameters=self.count_random_parameters(sample) + 1,
        )

    def build_fitter(self, sample: Sample, terms: list[RandomTerm]) -> MixedFitter:
        return build_linear_fitter(sample, terms)

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        """Return the fixed part of the formula, with any offset subtracted from the response."""
        return LinearModel().format_formula(design, terms)

    def held_out_losses(
        self, design: Design, rows: Rows, linear_predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Return the weighted sum of squared errors of each of several models on these rows."""
        return LinearModel().held_out_losses(design, rows, linear_predictors, ancillary)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> LinearMixedFit:
        return LinearMixedFit(self, sample, terms, search_fit)


@dataclass(frozen=True)
class GeneralisedMixedModel(MixedModel, GeneralisedLinearModel):  # type: ignore[misc]
    """A binomial or Poisson mixed model, fitted by the Laplace approximation."""

    title = "a generalised linear mixed model"
    own_options = ("reduce_random",)

    @property
    def description(self) -> str:
        family, link = family_and_link_names(self.family)
        if link == "Logit":
            return "a mixed logistic regression"
        return f"{self.title} ({family} family, {link.lower()} link)"

    def separation_remedy(self, sample: Sample) -> str:
        """Return "", since Firth's method has no random terms."""
        return ""

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the response is constant, or a random term cannot be estimated."""
        super().check_sample(sample)
        likelihood = self.likelihood(sample.design, sample.require_rows("A mixed model"))
        has_single_trials = self.is_binomial and bool((likelihood.prior_weights <= 1).all())
        residual = "the chance in a single trial" if has_single_trials else None
        check_random_terms(sample, residual)
        if self.is_binomial:
            for sentence in describe_separated_groups(sample, sample.random_terms):
                warn(f"formula: {sentence}")
        self.fitter(sample)  # refuses too many crossed effects, and runs any `reduce_random`

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria that count the variances."""
        counted = self.count_random_parameters(sample)
        nobs = sample.reduction.nobs
        return replace(
            super().criteria(sample), max_parameters=nobs + counted, n_uncounted_parameters=counted
        )

    def build_fitter(self, sample: Sample, terms: list[RandomTerm]) -> MixedFitter:
        likelihood = self.likelihood(sample.design, sample.require_rows("Fitting a mixed model"))
        return build_laplace_fitter(sample, terms, likelihood)

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        """Return the fixed part of the formula, with its offsets."""
        return " + ".join([super().format_formula(design, terms), *design.offset_codes])

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> GeneralisedMixedFit:
        return GeneralisedMixedFit(self, sample, terms, search_fit)


def as_mixed_model(model: Model) -> MixedModel:
    """Return the mixed model that adds random terms to a model, or raise an error if none does."""
    if isinstance(model, MixedModel):  # of an earlier result, whose random terms are settled
        return replace(model, reduce_random=False)
    if type(model) is LinearModel:
        return LinearMixedModel()
    if type(model) is GeneralisedLinearModel:
        names = family_and_link_names(model.family)
        if names == _LINEAR:
            return LinearMixedModel()
        if names in _GENERALISED:
            return GeneralisedMixedModel(model.family)
    raise InputError(
        f"family: {model.description} cannot have random terms. They are for linear models, "
        "'binomial' with the logit, probit or cloglog link, and 'poisson' with the log link. For "
        "overdispersed counts, add (1 | row) with a column that numbers the rows. Otherwise leave "
        "them out, and pass cov_type='cluster'."
    )
