"""Cox's proportional hazards model, for a response Surv(time, event) or Surv(start, stop, event).

    hazard(t) = h(t) * exp(offset + X b)

Each stratum has its own baseline hazard h, which takes the place of an intercept. The coefficients
maximise the partial likelihood, in which h cancels; it is in `core/likelihoods/cox.py`. Tied times
are treated by Efron's (1977) method, or by Breslow's (1974).

The statistics of a fit are those of R's coxph and survfit. The linear predictor is not centred, so
h is the hazard of a row whose columns and offset are all 0. The sample size in BIC is the number of
events (Volinsky and Raftery 2000).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, cast

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus
from stepformula.core.likelihoods.cox import CoxLikelihood
from stepformula.core.statistics.concordance import concordance
from stepformula.criteria.compare_models import Criteria
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, UnavailableError
from stepformula.formula.design.design import Design
from stepformula.models.fits.likelihood_fit import FitWithNullTest
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.proportional_hazards import proportional_hazards_table
from stepformula.models.likelihood_model import LikelihoodModel
from stepformula.models.model import RowEvents
from stepformula.models.prediction.linear_predictor import predict_complete_rows, predict_linear
from stepformula.models.prediction.new_rows import rows_to_predict
from stepformula.models.prediction.survival_curves import (
    constant_within_strata,
    match_strata,
    stratum_levels,
    survival_table,
)
from stepformula.models.responses.survival import SurvivalData, read_survival_response

if TYPE_CHECKING:
    from stepformula.models.statsmodels.cox_prediction_results import CoxPredictionResults
    from stepformula.models.statsmodels.likelihood_results import PHRegResults


@dataclass(frozen=True)
class CoxModel(LikelihoodModel):
    """The proportional hazards model.

    Attributes
    ----------
    ties
        The treatment of events that happen at the same time.
    """

    ties: Literal["efron", "breslow"] = "efron"

    title = "a Cox model"
    held_out_error_name = "mean partial deviance"
    response_type = "survival"
    effect_ratio = "hazard ratio"
    own_options = ("ties",)
    specials = ("strata",)
    absorbs_intercept = True
    loss_couples_rows = True
    has_leverage = False

    def read_response(self, raw: RawResponse) -> Response:
        return read_survival_response(raw)

    def row_events(self, design: Design, rows: Rows) -> RowEvents:
        return RowEvents(np.asarray(rows.get("response"))[None])

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if no rows can be compared, and record which code marks an event."""
        rows = sample.require_rows("A Cox model")
        _check_comparable_pair(sample.design, rows, "The response")
        sample.model_statistics["event_code"] = float(rows.extras["coding"][0])

    def check_held_out(self, design: Design, rows: Rows, subject: str) -> None:
        _check_comparable_pair(design, rows, subject)

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria whose sample size is the number of events."""
        return Criteria(nobs=sample.reduction.nobs, penalty_nobs=self.count_events(sample))

    def count_events(self, sample: Sample) -> float:
        """Return the number of events, each counted as often as its frequency weight says."""
        if "events" not in sample.model_statistics:
            event, _, _, counts = sample.require_rows("Counting events").likelihood_arrays()
            n_events = event.sum() if counts is None else event @ counts
            sample.model_statistics["events"] = float(n_events)
        return sample.model_statistics["events"]

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        """Return the formula of these terms, followed by the strata and the offsets."""
        formula = design.formula
        strata = [formula.variables[variable].code for variable in formula.strata]
        return " + ".join([super().format_formula(design, terms), *strata, *design.offset_codes])

    def likelihood(self, design: Design, rows: Rows) -> CoxLikelihood:
        """Return the partial likelihood of these rows, with risk sets made of them alone."""
        survival = SurvivalData.of_rows(rows)
        assert (survival.strata is None) == (not design.formula.strata)
        _, offset, weights, counts = rows.likelihood_arrays()
        return CoxLikelihood(*survival, offset, weights, counts, ties=self.ties)

    def search_likelihood(self, sample: Sample, rows: Rows) -> CoxLikelihood:
        """Return the partial likelihood, or raise an error if a resample or fold has no events."""
        if not self.count_events(sample):
            raise InputError("A Cox model needs events, and these rows have none.")
        return self.likelihood(sample.design, rows)

    def held_out_losses(
        self, design: Design, rows: Rows, linear_predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Return minus twice the partial log-likelihood of each of several models on these rows.

        `linear_predictors` has shape (n_models, 1, n_rows), and excludes the offset. A Cox model
        has no parameters besides its coefficients, so `ancillary` is unused.
        """
        likelihood = self.likelihood(design, rows)
        return [-2 * likelihood.log_likelihood(eta) for eta in linear_predictors[:, 0]]

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return CoxFit(self, sample, terms, search_fit)


def _check_comparable_pair(design: Design, rows: Rows, subject: str) -> None:
    """Raise an error, which starts with `subject`, unless some row outlives another's event."""
    # The concordance of any predictor is NaN if no pair of rows can be compared.
    if np.isnan(concordance(np.zeros(len(rows)), *SurvivalData.of_rows(rows))):
        formula = design.formula
        other_row = "another row of its stratum" if formula.strata else "another row"
        raise InputError(
            f"{subject} {formula.variables[formula.response].label!r} has no "
            f"event that {other_row} outlives, so there is nothing to compare."
        )


class CoxFit(FitWithNullTest):
    """The fit of a proportional hazards model, with its baseline hazard."""

    model: CoxModel

    needs_rows = (*FitWithNullTest.needs_rows, "concordance", "baseline")
    prediction_scales = ("linear", "risk")
    standardised_unit = ", as log hazard ratios"
    ratio_name = "hazard ratio"
    advice_if_missing: ClassVar = {"": "see llf and concordance", "press": "use cross_validate()"}

    # Statistics of the fit

    @property
    def likelihood(self) -> CoxLikelihood:
        """The partial likelihood of the fitted rows."""
        return cast(CoxLikelihood, super().likelihood)

    @property
    def n_events(self) -> int:
        """The number of events."""
        return int(self.model.count_events(self.sample))

    @property
    def effect_ratio(self) -> str:
        """The odds ratio of conditional logistic regression, if all events are at one time."""
        is_matched = self.sample.design.formula.strata and self._has_one_event_time
        return "odds ratio" if is_matched else "hazard ratio"

    @property
    def _has_one_event_time(self) -> bool:
        """Whether all events happen at the same time, as in matched sets."""
        return np.ptp(self.baseline["times"]) == 0

    @property
    def hazard_ratios(self) -> pd.Series:
        """The exponential of each coefficient."""
        with np.errstate(over="ignore"):
            return self.with_labels(np.exp(self.estimates))

    @cached_property
    def concordance(self) -> float:
        """The share of comparable pairs in which the row of higher risk has its event first."""
        rows = self.sample.require_rows("concordance")
        return concordance(
            self.predictor, *SurvivalData.of_rows(rows), weights=rows.combined_weights
        )

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's event indicator less its expected number."""
        index = self.sample.require_rows("resid").index
        likelihood = self.likelihood
        with np.errstate(all="ignore"):
            scores = likelihood.derivatives(self._predictor_without_offset(), self.ancillary).scores
        return pd.Series(scores / likelihood.prior_weights, index)

    def proportional_hazards(self) -> pd.DataFrame:
        """Return the test of proportional hazards for each term, and for all together."""
        survival = SurvivalData.of_rows(self.sample.require_rows("proportional_hazards()"))
        if not self.converged:
            raise UnavailableError(
                "proportional_hazards() needs finite coefficients, but this fit is separated or "
                "did not converge. Exclude the term at fault, or merge its rare levels."
            )
        if self._has_one_event_time:
            raise UnavailableError(
                "proportional_hazards() does not apply here: all events are at one time, as in "
                "matched sets, so no effect can change with time."
            )
        predictor = self._predictor_without_offset()
        return proportional_hazards_table(self, survival, self.likelihood, predictor)

    @cached_property
    def predictor(self) -> Floats:
        """The linear predictor of the rows used, as `predict` gives it, with the offset.

        `predict` leaves out aliased columns, which can add a constant to a whole stratum. The
        baseline hazard is estimated at this predictor, so that it makes up for that constant.
        """
        rows = self.sample.require_rows("A value for each row")
        predictor, _ = predict_complete_rows(self, rows, covariance_root=None)
        return predictor

    def _predictor_without_offset(self) -> Floats:
        """Return `predictor` less the offset, which the likelihood adds for itself."""
        offset = self.likelihood.offset
        return self.predictor if offset is None else self.predictor - offset

    @cached_property
    def baseline(self) -> dict[str, Any]:
        """The baseline hazard of each stratum, with all that survival curves need of the rows.

        The strata are numbered from 0, and a model without strata has one. The cumulative hazard
        has a step at each event time of each stratum. The keys are stored with a result:

        levels : shape (n_strata, 1 + n_variables)
            A 0, and then the code of the stratum's level of each variable in strata(). The 0 keeps
            the row from being empty in a model without strata.
        weights : shape (n_strata,)
            The total weight of the stratum's rows.
        constants
            For each variable of the model that is constant within strata, its value in each.
        strata, times, log_hazards : shape (n_steps,)
            Each step's stratum and time, and the logarithm of its height.
        """
        rows = self.sample.require_rows("The baseline hazard")
        with np.errstate(all="ignore"):
            steps = self.likelihood.baseline(self._predictor_without_offset())

        codes = SurvivalData.of_rows(rows).strata
        if codes is None:
            codes = np.zeros(len(rows), np.intp)
        distinct_codes, first_rows, row_strata = np.unique(
            codes, return_index=True, return_inverse=True
        )
        return {
            "levels": stratum_levels(self, rows)[first_rows],
            "weights": np.bincount(row_strata, rows.combined_weights),
            "constants": constant_within_strata(self, rows, first_rows, row_strata),
            "strata": np.searchsorted(distinct_codes, steps.strata),
            "times": steps.times,
            "log_hazards": steps.log_hazards,
        }

    # Prediction

    def label_predictions(self, index: pd.Index, predictor: Floats, which: str) -> pd.Series:
        """Return the linear predictor or, if `which` is "risk", its exponential."""
        with np.errstate(over="ignore"):
            values = np.exp(predictor) if which == "risk" else predictor
        return pd.Series(values, index, copy=True)

    def predict_survival(self, new: Any, times: Any, unseen: str) -> pd.DataFrame:
        """Return the probability of surviving beyond each time, exp(-cumulative hazard), by row.

        The arguments are the user's, not yet checked: a table of rows or None for the fitted ones,
        the times or None for those of all events, and what a level that the fit never saw gives.
        """
        rows = rows_to_predict(self, new, unseen, "predict_survival()", strata=True)
        return survival_table(self, rows, times, unseen)

    def stratum_numbers(self, rows: Rows) -> Ints:
        """Return the number that each row's stratum has in `baseline`."""
        return match_strata(self, rows, unseen=None)

    def prediction_results(self, rows: Rows, weights: object) -> CoxPredictionResults:
        """Return the linear predictor of these rows, with its standard errors and intervals.

        `weights` is the user's argument to `get_prediction`, and is an error unless it is None.
        """
        from stepformula.models.statsmodels.cox_prediction_results import CoxPredictionResults

        if weights is not None:
            raise InputError("weights: they do not affect a Cox model's intervals. Leave them out.")

        # The columns include the constant, whose coefficient is exactly 0 and has no variance.
        constant_row = np.zeros((1, self.covariance_root.shape[1]))
        covariance_root = np.vstack([constant_row, self.covariance_root])
        labels, predictor, variance = predict_linear(self, rows, covariance_root)
        return CoxPredictionResults(
            predictor, variance, var_resid=np.nan, df=self.df_resid, dist="norm", row_labels=labels
        )

    # The summary

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table: the model, and how well it fits."""
        left = {
            "Model": "Cox",
            "Ties": self.model.ties.capitalize(),
            **self.count_lines(),
            "No. Events": f"{self.n_events}",
        }
        right = {"Concordance": f"{self.concordance:.3f}", **self.null_test_lines()}
        return left, right

    def summary_notes(self) -> list[str]:
        """Return the summary's notes on the likelihood, the strata and any failure to converge."""
        formula = self.sample.design.formula
        notes = [
            "The likelihood is the partial one, and BIC's sample size is the number of events."
        ]
        if formula.strata:
            labels = " + ".join(formula.variables[variable].label for variable in formula.strata)
            notes.append(f"Strata: {len(self.baseline['levels']):,}, from {labels}.")

        if self.search_fit.status != FitStatus.SEPARATED:
            return notes + super().summary_notes()
        return [
            *notes,
            "Warning: the response is separated, so some coefficient is infinite, and the "
            "estimates and their standard errors cannot be trusted.",
        ]

    # Conversion to statsmodels

    def to_statsmodels(self, rows: Rows) -> PHRegResults:
        """Return this fit as a result of statsmodels' PHReg on these rows."""
        from stepformula.models.statsmodels import likelihood_results

        return likelihood_results.build_cox_results(self, rows)

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of that statsmodels result's attributes, without building it."""
        from stepformula.models.statsmodels import likelihood_results

        return set(dir(likelihood_results.PHRegResults)) - {"summary2"}
