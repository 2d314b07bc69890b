"""Generalised linear models, with the figures of statsmodels' GLM."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.chunked.aggregations import pearson
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.likelihoods.glm_family import has_fixed_dispersion, is_instance_named
from stepformula.core.newton import solver
from stepformula.criteria.definitions import Criteria, DispersionCriteria
from stepformula.data.response import RawResponse, Response, constant_response, numeric_response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.design.design import Design
from stepformula.formula.values.levels import FactorValues
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.likelihood import LikelihoodFit, LikelihoodModel
from stepformula.models.model import ResponseType
from stepformula.models.prediction.predict import mean_intervals


@dataclass(frozen=True)
class GeneralisedLinearModel(LikelihoodModel):
    """Any of statsmodels' families, with any of its links."""

    family: Any

    title = "a GLM"
    fits_by_rereading_chunks = True
    # Whether a binomial response of proportions is meaningful only with its numbers of trials.
    proportions_need_trials = True

    @property
    def response_type(self) -> ResponseType:
        return "binary" if self.binomial else "numeric"

    @property
    def paired_response(self) -> bool:
        return self.binomial

    @property
    def binomial(self) -> bool:
        return is_instance_named(self.family, "Binomial")

    def read_response(self, raw: RawResponse) -> Response:
        if self.binomial:
            return _binomial_response(raw)
        response, family = numeric_response(raw), self.family
        values, power = (
            response.values,
            family.var_power if is_instance_named(family, "Tweedie") else 0,
        )
        outside, remedy = _outside(type(family).__name__), "drop those rows, or use another family"
        if is_instance_named(family, "Gamma", "InverseGaussian") or power >= 2:
            raw.refuse(values <= 0, values, outside, f"positive values: {remedy}")
        elif is_instance_named(family, "Poisson", "NegativeBinomial") or power >= 1:
            raw.refuse(values < 0, values, outside, f"values of 0 or more: {remedy}")
        return response

    def check_sample(self, sample: Sample) -> None:
        rows, formula = sample.representative_rows("A GLM"), sample.design.formula
        response = np.asarray(rows.get("response"))
        if response.min() == response.max() and (rows.offset is None or not response.any()):
            raise constant_response(formula)
        counted = rows.weights is not None or "trials" in rows.extras
        if self.binomial and self.proportions_need_trials and not counted and (response % 1).any():
            warn(
                f"The response {formula.variables[formula.response].label!r} holds proportions, "
                "and each counts as one trial. Give the numbers of trials as weights=."
            )

    def criteria(self, sample: Sample) -> Criteria:
        if has_fixed_dispersion(self.family):
            return super().criteria(sample)
        nobs = sample.reduction.nobs
        return DispersionCriteria(nobs, nobs, sample.reduction.log_weights)

    def total_weight(self, rows: Rows) -> float:
        if (trials := rows.get("trials")) is None:
            return super().total_weight(rows)
        return float(
            trials.sum() if rows.combined_weights is None else trials @ rows.combined_weights
        )

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        return f"{design.response_code(False)} ~ {design.terms_code(terms)}"

    def likelihood(self, design: Design, rows: Rows) -> Any:
        return likelihood_for(self.family)(self.family, *rows.observations(), rows.get("trials"))

    def mean(self, predictor: Floats) -> Floats:
        return self.family.link.inverse(predictor)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return GLMFit(self, sample, terms, search_fit)


def _outside(family: str) -> str:
    return f"outside the range of the {family} family"


def _binomial_response(raw: RawResponse) -> Response:
    """Proportions, from two levels, from numbers, or from successes and failures."""
    values, call = raw.values, raw.formula.response_call
    if isinstance(values, FactorValues):
        if len(names := raw.classes()) != 2:
            raise InputError(
                f"{raw.subject} has {len(names)} levels, {quote_items(names)}, but a binomial "
                f"model needs two. Name the event, as in I({raw.code} == {names[-1]!r}), or pass "
                "family='multinomial' or 'ordinal'."
            )
        return raw.coded(names)
    if values.shape[1:] == (2,) and (call is None or call[0] == "cbind"):
        least, trials = values.min(axis=1), values.sum(axis=1)
        raw.refuse(least < 0, least, "below 0", "counts of successes and of failures")
        if not raw.used(trials).any():
            raise InputError(f"{raw.subject} has no trials in any row. Check the two counts.")
        if (raw.used(values) % 1).any():
            warn(f"{raw.subject} should count successes and failures, but holds fractions.")
        shares = values[:, 0] / np.where(trials > 0, trials, 1.0)
        return Response(shares, None, {"trials": trials}, trials > 0)
    response = numeric_response(raw)
    wrong = (values < 0) | (values > 1)
    needs = (
        "values from 0 to 1: give counts as cbind(successes, failures), or as proportions with "
        "the trials as weights="
    )
    if raw.used(wrong).any() and len(codes := np.unique(raw.used(values))) == 2:
        needs = (
            f"0 and 1: for two classes write C({raw.code}), or name the event, as in "
            f"{raw.code} == {codes[1]:g}"
        )
    raw.refuse(wrong, values, _outside("Binomial"), needs)
    return response


class GLMFit(LikelihoodFit):
    """The fit of a generalised linear model."""

    from_rows = (*LikelihoodFit.from_rows, "null_deviance", "pearson_chi2")

    @property
    def df_model(self) -> float:
        return float(self.search_fit.rank - 1)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the constant and the offset alone."""
        return solver.maximise(self.engine.objective, [0]).deviance

    @cached_property
    def pearson_chi2(self) -> float:
        return self.engine.sum_over_rows(pearson)

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        family = self.model.family
        left = {"Model": "GLM", "Model Family": type(family).__name__}
        return left | {"Link Function": type(family.link).__name__, **self.counts()}, {
            "Deviance": format_number(self.deviance, 2),
            "Null Deviance": format_number(self.null_deviance, 2),
            "Pearson chi2": format_number(self.pearson_chi2, 2),
            "Scale": format_number(self.scale, 3),
        }

    def notes(self) -> list[str]:
        formula, binomial = self.sample.design.formula, self.model.binomial
        notes = self.coding_note("The event is" if binomial else "The response is 1 for")
        if binomial and (call := formula.response_call):
            notes.append(f"The successes are {call[1][0]}, and the failures {call[1][1]}.")
        elif binomial and not notes:
            notes.append(f"The event is {formula.variables[formula.response].label} = 1.")
        return notes + super().notes()

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        return mean_intervals(self, self.model.family.link, self.spread, rows, weights)

    def twin(self, rows: Rows) -> Any:
        from stepformula.models.statsmodels import to_statsmodels

        return to_statsmodels.generalised(self, rows, self.model.family, self.spread)

    def twin_names(self) -> set[str]:
        from stepformula.models.statsmodels import to_statsmodels

        return {*dir(to_statsmodels.GLMResults), "family", "method", "fit_history", "mle_settings"}
