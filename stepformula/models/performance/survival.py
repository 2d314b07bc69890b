"""The performance of a Cox model: its concordance, and its calibration up to a time, the horizon.

The calibration curve compares risks of an event by the horizon. Censoring hides some outcomes, so
the curve is smoothed on the scale of the cumulative hazard, where that does no harm. With H(t) the
cumulative baseline hazard of a row's stratum, cut off at the horizon,

    share = (H(stop) - H(start)) / H(horizon)

is the part of the hazard during which the row was at risk. The row's number of events by the
horizon, divided by its share, estimates its cumulative hazard. That estimate is weighted by the
share. A smoothed cumulative hazard h is reported as the risk 1 - exp(-h).

Throughout, `predictor` is a model's linear predictor without the offset, of shape (1, n_rows).
"""

from functools import cached_property
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.base import NO_ANCILLARY
from stepformula.core.likelihoods.cox import BaselineHazard, CoxLikelihood
from stepformula.core.statistics.concordance import concordance
from stepformula.errors import InputError
from stepformula.models.performance.base import Baseline, CalibrationPoints, Performance
from stepformula.models.responses.survival import SurvivalData, match_rounded_times
from stepformula.options import check_number


class SurvivalPerformance(Performance):
    """The concordance and calibration slope of a Cox model."""

    likelihood: CoxLikelihood

    measure_names = ("concordance", "calibration_slope")

    @cached_property
    def stop_times(self) -> Floats:
        """Each row's time of event or censoring."""
        return np.asarray(self.rows.get("stop"))

    def set_horizon(self, horizon: Any) -> None:
        """Check and set the user's horizon. The default is the median time of the events."""
        is_event = self.response > 0
        event_times = self.stop_times[is_event]
        event_counts = self.likelihood.counts[is_event]
        if horizon is None:
            horizon = _weighted_median(event_times, event_counts)

        distinct_times = np.unique(self.stop_times)
        requested = np.array([check_number("horizon", horizon)])
        self.horizon = match_rounded_times(requested, distinct_times, self.sample).item()

        first_event = event_times.min()
        end_of_follow_up = distinct_times[-1]
        if not first_event <= self.horizon <= end_of_follow_up:
            raise InputError(
                f"horizon: expected a time from the first event, {first_event:g}, to the end of "
                f"the follow-up, {end_of_follow_up:g}, not {horizon!r}."
            )
        self.quantity = f"risk by time {horizon:.4g}"

    def predict(self, predictor: Floats) -> Floats:
        """Return the linear predictor with its offset, which is all that ranks the rows."""
        return self.add_offset(predictor[0])

    def accuracy_measures(self, predictions: Floats) -> tuple[float, ...]:
        """Return the concordance."""
        return (concordance(predictions, *SurvivalData.of_rows(self.rows), weights=self.weights),)

    def estimate_baseline(self, predictor: Floats, ancillary: Floats) -> BaselineHazard:
        """Return the baseline hazard of these rows at this predictor. `ancillary` is unused."""
        with np.errstate(all="ignore"):
            return self.likelihood.baseline(predictor[0])

    def calibration_points(self, predictor: Floats, baseline: Baseline) -> CalibrationPoints:
        """Return each row's predicted and observed cumulative hazard at the horizon.

        The predictions use the model's `baseline`, which may come from other rows. The shares use
        a baseline that is estimated from these rows.
        """
        assert isinstance(baseline, BaselineHazard)
        observed_baseline = self.estimate_baseline(predictor, NO_ANCILLARY)
        with np.errstate(all="ignore"):
            relative_risks = np.exp(self.add_offset(predictor[0]))
            events = np.where(self.stop_times <= self.horizon, self.response, 0.0)
            exposures = self._compute_exposures(observed_baseline)

            # Under Efron's method for ties, an event is exposed to only part of the hazard at its
            # own time. Its martingale residual, 1 - exposure * relative risk, allows for that.
            scores = self.likelihood.derivatives(predictor[0], NO_ANCILLARY).scores
            residuals = scores / self.weights
            is_corrected = (events > 0) & (residuals < 1)
            exposures = np.where(is_corrected, (1 - residuals) / relative_risks, exposures)

            at_horizon = self._cumulative_hazards(observed_baseline, times=np.inf)
            shares = exposures / at_horizon
            return CalibrationPoints(
                predicted=self._hazards_at_horizon(baseline, observed_baseline) * relative_risks,
                observed=events / shares,
                weights=self.weights * shares,
            )

    def to_reported_scale(self, values: Floats) -> Floats:
        """Return smoothed cumulative hazards h as risks, 1 - exp(-h)."""
        return -np.expm1(-np.maximum(values, 0))

    def _compute_exposures(self, baseline: BaselineHazard) -> Floats:
        """Return H(stop) - H(start) for each row."""
        start = self.rows.get("start")
        before_entry = 0.0 if start is None else self._cumulative_hazards(baseline, start)
        return self._cumulative_hazards(baseline, self.stop_times) - before_entry

    def _hazards_at_horizon(self, baseline: BaselineHazard, fallback: BaselineHazard) -> Floats:
        """Return H(horizon) for each row, from `fallback` if `baseline` lacks the row's stratum."""
        hazards = self._cumulative_hazards(baseline, np.inf)
        strata = self.rows.get("strata")
        if strata is None:
            return hazards
        has_stratum = np.isin(strata, baseline.strata)
        return np.where(has_stratum, hazards, self._cumulative_hazards(fallback, np.inf))

    def _cumulative_hazards(self, baseline: BaselineHazard, times: Floats | float) -> Floats:
        """Return H(t) in each row's stratum, where t is the row's time or the horizon if sooner."""
        times = np.minimum(times, self.horizon or 0.0)
        strata = self.rows.get("strata")
        totals = np.concatenate([[0.0], np.exp(baseline.log_hazards).cumsum()])
        if strata is None:
            return np.full(len(self.rows), totals[baseline.times.searchsorted(times, "right")])

        # One integer key orders the times of all strata: stratum * span, plus the number of event
        # times up to that time.
        event_times = np.unique(baseline.times)
        span = len(event_times) + 1
        step_keys = baseline.strata * span + event_times.searchsorted(baseline.times, "right")
        start_keys = strata.astype(int) * span
        end_keys = start_keys + event_times.searchsorted(times, "right")

        # One running total covers all strata, so a stratum's hazard is a difference of two totals.
        at_end = totals[step_keys.searchsorted(end_keys, "right")]
        at_start = totals[step_keys.searchsorted(start_keys, "right")]
        return at_end - at_start


def _weighted_median(values: Floats, counts: Floats) -> float:
    """Return the least value at which the running total of the counts reaches half of all."""
    totals = counts[values.argsort()].cumsum()
    return np.sort(values)[totals.searchsorted(totals[-1] / 2)]
