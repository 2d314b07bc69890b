"""Cox's proportional hazards model, with the figures of R's coxph and survfit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.concordance import concordance
from stepformula.core.engine import Fit, FitStatus
from stepformula.core.likelihoods import cox
from stepformula.data.sample import Sample
from stepformula.errors import InputError, listing
from stepformula.formats import number
from stepformula.formula.design import Design
from stepformula.formula.response import RawResponse, Response
from stepformula.formula.rows import Rows
from stepformula.models.criteria import Criteria
from stepformula.models.fit import ModelFit
from stepformula.models.likelihood import LikelihoodModel, NullTestedFit
from stepformula.models.prediction import new_rows, on_rows, predicted
from stepformula.models.survival import Survival, read_survival

_MOST_CELLS = 200_000_000  # in a table of survival probabilities


@dataclass(frozen=True)
class Cox(LikelihoodModel):
    """Each stratum has a baseline hazard of its own, which takes the intercept's place."""

    ties: Literal["efron", "breslow"] = "efron"

    title = "a Cox model"
    measure = "mean partial deviance"
    outcome = "survival"
    own_options = ("ties",)
    specials = ("strata",)
    absorbs_intercept = coupled = True
    has_leverage = False

    def read_response(self, raw: RawResponse) -> Response:
        return read_survival(raw)

    def check_sample(self, sample: Sample) -> None:
        self._check_pairs(sample.design, sample.rows_for("A Cox model"), "The response")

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
            event, _, _, counts = sample.rows_for("Counting events").observations()
            sample.known["events"] = float(event.sum() if counts is None else event @ counts)
        return sample.known["events"]

    def spelled(self, design: Design, terms: Iterable[int]) -> str:
        formula = design.formula
        strata = [formula.variables[v].code for v in formula.strata]
        offsets = [f"offset({formula.variables[v].code})" for v in formula.offsets]
        return " + ".join([super().spelled(design, terms), *strata, *offsets])

    def likelihood(self, design: Design, rows: Rows) -> cox.Cox:
        survival = Survival.of(rows)
        assert (survival.strata is None) == (not design.formula.strata)
        return cox.Cox(*survival, *rows.observations()[1:], self.ties)

    def search_likelihood(self, sample: Sample, rows: Rows) -> cox.Cox:
        if not self.n_events(sample):
            raise InputError("A Cox model needs events, and these rows have none.")
        return self.likelihood(sample.design, rows)

    def held_out_losses(
        self, design: Design, rows: Rows, predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Minus twice the partial log-likelihood."""
        likelihood = self.likelihood(design, rows)
        return [-2 * likelihood.log_likelihood(predictor) for (predictor,) in predictors]

    def fit(self, sample: Sample, terms: list[int], found: Fit) -> ModelFit:
        return CoxFit(self, sample, terms, found)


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
        rows = self.sample.rows_for("concordance")
        return concordance(self.predictor, *Survival.of(rows), rows.combined_weights)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's event less its expected number."""
        index, likelihood = self.sample.rows_for("resid").index, self.likelihood
        with np.errstate(all="ignore"):
            scores = likelihood.derivatives(self._without_offset(), self.ancillary).scores
        return pd.Series(scores / likelihood.prior, index)

    def _without_offset(self) -> Floats:
        offset = self.likelihood.offset
        return self.predictor if offset is None else self.predictor - offset

    @cached_property
    def baseline(self) -> dict[str, Any]:
        """Each stratum's levels, and the steps of its hazard by stratum, time and logarithm."""
        rows = self.sample.rows_for("The baseline hazard")
        with np.errstate(all="ignore"):
            strata, times, logs = self.likelihood.baseline(self._without_offset())
        codes = Survival.of(rows).strata
        codes, firsts = np.unique([0] if codes is None else codes, return_index=True)
        levels, places = self._levels(rows)[firsts], np.searchsorted(codes, strata)
        return {"levels": levels, "strata": places, "times": times, "log_hazards": logs}

    def _levels(self, rows: Rows) -> Ints:
        """For each row, a 0 and then its level of each variable of the strata."""
        codes = [rows.used(rows.values[v]) for v in self.sample.design.formula.strata]
        return np.column_stack([np.zeros(len(rows), np.intp), *codes])

    def predictions(self, index: pd.Index, predictor: Floats, which: str) -> pd.Series:
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(predictor) if which == "risk" else predictor, index, copy=True)

    def predict_survival(self, new: Any, times: Any) -> pd.DataFrame:
        """exp(-cumulative hazard), with the fit's own treatment of ties."""
        if new is None:
            rows = self.sample.rows_for("predict_survival() without new data")
            index, complete = rows.index, np.arange(len(rows))
        else:
            rows = new_rows(self, new, offsets=True, strata=True)
            index, complete = rows.frame.index, rows.used(np.arange(len(rows.frame)))
        steps = self.baseline
        labels = pd.Index(
            np.unique(steps["times"]) if times is None else _times(times), name="time"
        )
        if len(index) * len(labels) > _MOST_CELLS:
            raise InputError(
                f"predict_survival: {len(index):,} rows by {len(labels):,} times is too large a "
                f"table; the limit is {_MOST_CELLS:,} cells. Give fewer times= or fewer rows."
            )
        table, at = np.full((len(index), len(labels)), np.nan), labels.to_numpy(float)
        if len(rows):
            strata, places = np.unique(self.strata_of(rows), return_inverse=True)
            bounds = np.searchsorted(steps["strata"], [strata, strata + 1]).T.tolist()
            logs = np.empty((len(strata), len(at)))
            for row, own in zip(logs, (slice(*ends) for ends in bounds)):
                totals = np.logaddexp.accumulate(np.append(-np.inf, steps["log_hazards"][own]))
                row[:] = totals[np.searchsorted(steps["times"][own], at * (1 + 1e-13), "right")]
            with np.errstate(over="ignore"):
                table[complete] = np.exp(
                    -np.exp(logs[places] + on_rows(self, rows, None)[0][:, None])
                )
        return pd.DataFrame(table, index.view(), labels)

    def strata_of(self, rows: Rows) -> Ints:
        """Each row's place among the fitted strata."""
        design, levels = self.sample.design, self._levels(rows)
        known = pd.MultiIndex.from_arrays(list(self.baseline["levels"].T))
        places = known.get_indexer(pd.MultiIndex.from_arrays(list(levels.T)))
        if (places < 0).any():
            codes = zip(design.formula.strata, levels[places.argmin(), 1:])
            raise InputError(
                "predict_survival: the fit has no stratum with the levels "
                f"{listing(design.codings[v].levels[code] for v, code in codes)} together, and so "
                "no baseline hazard for it. Drop those rows."
            )
        return places

    def prediction_results(self, new: Any, weights: Any) -> Any:
        """For the linear predictor."""
        from statsmodels.regression._prediction import PredictionResults

        if weights is not None:
            raise InputError("weights: they do not affect a Cox model's intervals. Leave them out.")
        root = np.vstack([np.zeros((1, self.spread.shape[1])), self.spread])
        labels, predictor, variance = predicted(self, new, root)
        return PredictionResults(predictor, variance, 0.0, self.df_resid, "norm", labels)

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": "Cox", "Ties": self.model.ties.capitalize(), **self.counts()}
        left["No. Events"] = f"{self.n_events}"
        return left, {"Concordance": f"{self.concordance:.3f}", **self.null_test()}

    def further_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self.estimates, self.conf_int(alpha)]))
        cells = [[number(value) for value in row] for row in values]
        names = ["hazard ratio", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return {"Hazard ratios": pd.DataFrame(cells, self.labels, names)} if cells else {}

    def notes(self) -> list[str]:
        formula = self.sample.design.formula
        notes = [
            "The likelihood is the partial one, and BIC's sample size is the number of events."
        ]
        if formula.strata:
            labels = " + ".join(formula.variables[v].label for v in formula.strata)
            notes.append(f"Strata: {len(self.baseline['levels']):,}, from {labels}.")
        if self.found.note != FitStatus.SEPARATED:
            return notes + super().notes()
        return [
            *notes,
            "Warning: the response is separated, so some coefficient is infinite, and the "
            "estimates and their standard errors cannot be trusted.",
        ]

    def twin(self, rows: Rows) -> Any:
        from stepformula.models import likelihood_twins

        return likelihood_twins.proportional_hazards(self, rows)

    def twin_names(self) -> set[str]:
        from stepformula.models import likelihood_twins

        return set(dir(likelihood_twins.PHRegResults)) - {"summary2"}


def _times(given: Any) -> Any:
    times = np.atleast_1d(given)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not (times >= 0).all():
        raise InputError(
            f"times: expected a number of 0 or more, or a list of them, in the unit of the "
            f"response, not {given!r}."
        )
    return times
