"""Cox's proportional hazards model, with the figures of R's coxph and survfit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus
from stepformula.core.likelihoods import cox
from stepformula.core.statistics.concordance import concordance
from stepformula.criteria.definitions import Criteria
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.likelihood import LikelihoodModel, NullTestedFit
from stepformula.models.prediction.predict import on_rows, predicted, rows_to_predict
from stepformula.models.prediction.survival_curves import (
    constant_within_strata,
    fitted_strata,
    stratum_levels,
    survival_table,
)
from stepformula.models.survival_response import Survival, read_survival


@dataclass(frozen=True)
class CoxModel(LikelihoodModel):
    """Each stratum has a baseline hazard of its own, which takes the intercept's place."""

    ties: Literal["efron", "breslow"] = "efron"

    title = "a Cox model"
    held_out_error_name = "mean partial deviance"
    response_type = "survival"
    own_options = ("ties",)
    specials = ("strata",)
    absorbs_intercept = True
    loss_couples_rows = True
    has_leverage = False

    def read_response(self, raw: RawResponse) -> Response:
        return read_survival(raw)

    def check_sample(self, sample: Sample) -> None:
        self._check_pairs(sample.design, sample.require_rows("A Cox model"), "The response")

    def check_held_out(self, design: Design, rows: Rows) -> None:
        self._check_pairs(design, rows, "validation: the response")

    def _check_pairs(self, design: Design, rows: Rows, subject: str) -> None:
        if np.isnan(concordance(np.zeros(len(rows)), *Survival.of(rows))):
            within = " of its stratum" * bool(design.formula.strata)
            raise InputError(
                f"{subject} {design.formula.variables[design.formula.response].label!r} has no "
                f"event that another row{within} outlives, so there is nothing to compare."
            )

    def criteria(self, sample: Sample) -> Criteria:
        """The sample size in BIC is the number of events (Volinsky and Raftery 2000)."""
        return Criteria(sample.reduction.nobs, self.n_events(sample))

    def n_events(self, sample: Sample) -> float:
        """The number of events, each as often as its frequency weight says."""
        if "events" not in sample.known:
            event, _, _, counts = sample.require_rows("Counting events").observations()
            sample.known["events"] = float(event.sum() if counts is None else event @ counts)
        return sample.known["events"]

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        formula = design.formula
        strata = [formula.variables[v].code for v in formula.strata]
        offsets = [f"offset({formula.variables[v].code})" for v in formula.offsets]
        return " + ".join([super().format_formula(design, terms), *strata, *offsets])

    def likelihood(self, design: Design, rows: Rows) -> cox.CoxLikelihood:
        survival = Survival.of(rows)
        assert (survival.strata is None) == (not design.formula.strata)
        return cox.CoxLikelihood(*survival, *rows.observations()[1:], self.ties)

    def search_likelihood(self, sample: Sample, rows: Rows) -> cox.CoxLikelihood:
        if not self.n_events(sample):
            raise InputError("A Cox model needs events, and these rows have none.")
        return self.likelihood(sample.design, rows)

    def held_out_losses(
        self, design: Design, rows: Rows, predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Minus twice the partial log-likelihood."""
        likelihood = self.likelihood(design, rows)
        return [-2 * likelihood.log_likelihood(predictor) for (predictor,) in predictors]

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return CoxFit(self, sample, terms, search_fit)


class CoxFit(NullTestedFit):
    """The linear predictor is not centred: it is 0 where all columns and the offset are."""

    from_rows = (*NullTestedFit.from_rows, "concordance", "baseline")
    scales = ("linear", "risk")
    standardised_scale = ", as log hazard ratios"
    instead: ClassVar = {"": "see llf and concordance", "press": "use cross_validate()"}

    @property
    def n_events(self) -> int:
        return int(self.model.n_events(self.sample))

    @property
    def hazard_ratios(self) -> pd.Series:
        with np.errstate(over="ignore"):
            return self.shaped(np.exp(self.estimates))

    @cached_property
    def concordance(self) -> float:
        rows = self.sample.require_rows("concordance")
        return concordance(self.predictor, *Survival.of(rows), rows.combined_weights)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's event less its expected number."""
        index, likelihood = self.sample.require_rows("resid").index, self.likelihood
        with np.errstate(all="ignore"):
            scores = likelihood.derivatives(self._without_offset(), self.ancillary).scores
        return pd.Series(scores / likelihood.prior_weights, index)

    def _without_offset(self) -> Floats:
        offset = self.likelihood.offset
        return self.predictor if offset is None else self.predictor - offset

    @cached_property
    def predictor(self) -> Floats:
        """The linear predictor of the rows used, as `predict` gives it, with the offset.

        Leaving out an aliased column can move a whole stratum, whose baseline has to follow.
        """
        return on_rows(self, self.sample.require_rows("A value for each row"), None)[0]

    @cached_property
    def baseline(self) -> dict[str, Any]:
        """What describes each stratum, and the stratum, time and logarithm of each hazard step."""
        rows = self.sample.require_rows("The baseline hazard")
        with np.errstate(all="ignore"):
            strata, times, logs = self.likelihood.baseline(self._without_offset())
        codes = Survival.of(rows).strata
        codes = np.zeros(len(rows), np.intp) if codes is None else codes
        distinct, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        return {
            "levels": stratum_levels(self, rows)[firsts],
            "weights": np.bincount(places, rows.combined_weights),
            "constants": constant_within_strata(self, rows, firsts, places),
            "strata": np.searchsorted(distinct, strata),
            "times": times,
            "log_hazards": logs,
        }

    def predictions(self, index: pd.Index, predictor: Floats, which: str) -> pd.Series:
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(predictor) if which == "risk" else predictor, index, copy=True)

    def predict_survival(self, new: Any, times: Any, unseen: str) -> pd.DataFrame:
        """exp(-cumulative hazard), with the fit's own treatment of ties."""
        rows = rows_to_predict(self, new, unseen, "predict_survival()", strata=True)
        return survival_table(self, rows, times, unseen)

    def strata_of(self, rows: Rows) -> Ints:
        """Each row's place among the fitted strata."""
        return fitted_strata(self, rows, None)

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        """For the linear predictor."""
        from stepformula.models.statsmodels.cox_prediction_results import CoxPredictionResults

        if weights is not None:
            raise InputError("weights: they do not affect a Cox model's intervals. Leave them out.")
        root = np.vstack([np.zeros((1, self.spread.shape[1])), self.spread])
        labels, predictor, variance = predicted(self, rows, root)
        return CoxPredictionResults(predictor, variance, np.nan, self.df_resid, "norm", labels)

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": "Cox", "Ties": self.model.ties.capitalize(), **self.counts()}
        left["No. Events"] = f"{self.n_events}"
        return left, {"Concordance": f"{self.concordance:.3f}", **self.null_test()}

    def further_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self.estimates, self.conf_int(alpha)]))
        cells = [[format_number(value) for value in row] for row in values]
        names = ["hazard ratio", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = self.with_inestimable_marked(pd.DataFrame(cells, self.labels, names))
        return {"Hazard ratios": table} if cells else {}

    def notes(self) -> list[str]:
        formula = self.sample.design.formula
        notes = [
            "The likelihood is the partial one, and BIC's sample size is the number of events."
        ]
        if formula.strata:
            labels = " + ".join(formula.variables[v].label for v in formula.strata)
            notes.append(f"Strata: {len(self.baseline['levels']):,}, from {labels}.")
        if self.search_fit.status != FitStatus.SEPARATED:
            return notes + super().notes()
        return [
            *notes,
            "Warning: the response is separated, so some coefficient is infinite, and the "
            "estimates and their standard errors cannot be trusted.",
        ]

    def twin(self, rows: Rows) -> Any:
        from stepformula.models.statsmodels import likelihood_results

        return likelihood_results.proportional_hazards(self, rows)

    def twin_names(self) -> set[str]:
        from stepformula.models.statsmodels import likelihood_results

        return set(dir(likelihood_results.PHRegResults)) - {"summary2"}
