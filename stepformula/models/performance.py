"""How well a model predicts some rows: its measures, and the points of its calibration curve.

A kind of model names its `outcome`, and each outcome has a class here. A predictor is
(equations, n) and leaves out the offset. The calibration slope is the predictor's coefficient
when the same kind of model is fitted to it and a constant (Cox 1958, Biometrika 45, 562).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods import multinomial, ordinal
from stepformula.core.newton import solver
from stepformula.core.statistics.concordance import concordance
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.class_response import classes_of
from stepformula.models.model import Model
from stepformula.models.survival_response import Survival, matched_times
from stepformula.options import check_number


class Points(NamedTuple):
    """Values whose weighted mean, near any predicted value, should be that value."""

    predicted: Floats
    observed: Floats
    weights: Floats


class Performance(ABC):
    """The measures of any predictor on the rows of one sample."""

    names: ClassVar[tuple[str, ...]]  # of the measures, with the calibration slope last
    quantity: str  # what the calibration curve compares
    horizon: float | None = None

    def __init__(self, model: Any, sample: Sample) -> None:
        self.model = model
        self.sample = sample
        self.design = sample.design
        self.rows = sample.require_rows("Measuring performance")
        self.response, self.offset = self.rows.observations()[:2]

    def settle(self, horizon: Any) -> None:
        """Fix the time at which a survival model's calibration is judged."""
        if horizon is not None:
            raise InputError(
                f"horizon is for a Cox model, and does not apply to {self.model.title}."
            )

    def on(self, sample: Sample) -> Self:
        """The same measures on other rows."""
        other = type(self)(self.model, sample)
        other.horizon = self.horizon
        return other

    @cached_property
    def likelihood(self) -> Any:
        return self.model.likelihood(self.design, self.rows)

    @cached_property
    def weights(self) -> Floats:
        """Weights times counts, and times a binomial response's trials."""
        return self.likelihood.prior_weights

    def shifted(self, predictor: Floats) -> Floats:
        return predictor if self.offset is None else predictor + self.offset

    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.model.mean(self.shifted(predictor[0]))

    def measures(self, predictor: Floats, own: bool) -> Floats:
        """`own` says that the predictor was fitted to these rows. A constant has no slope."""
        with np.errstate(all="ignore"):
            if not np.ptp(predictor, axis=1).max() > 1e-13 * np.abs(predictor).max():
                slope = np.nan
            else:
                slope = 1.0 if own and self.design.formula.intercept else self.slope(predictor)
            return np.array([*self.scores(predictor), slope])

    def slope(self, predictor: Floats) -> float:
        spread = predictor.std()
        columns = (predictor - predictor.mean()) / spread
        if not self.likelihood.absorbs_intercept:
            columns = np.vstack([np.ones_like(columns), columns])
        fit = solver.fit_design(columns, self.likelihood)
        return np.nan if fit.status else float(fit.coefficients[-1] / spread)

    @abstractmethod
    def scores(self, predictor: Floats) -> tuple[float, ...]:
        """The measures other than the slope."""

    def learn(self, predictor: Floats, ancillary: Floats) -> Any:
        """What a model that was fitted to these rows needs, beside its predictor, to predict."""
        return ancillary

    def points(self, predictor: Floats, learned: Any) -> Points:
        """The points that a calibration curve smooths."""
        return Points(self.mean(predictor), self.response, self.weights)

    def shown(self, values: Floats) -> Floats:
        """From the scale of the points to that of the `quantity`."""
        return np.clip(values, 0, 1)


class _Numbers(Performance):
    """Measurements and counts, judged on the scale of the response."""

    names = "rsquared", "mse", "calibration_slope"
    quantity = "mean"

    def _variance(self, values: Floats) -> float:
        centred = values - np.average(values, weights=self.weights)
        return np.average(centred**2, weights=self.weights)

    def _explicable(self) -> Floats:
        return self.response

    def scores(self, predictor: Floats) -> tuple[float, ...]:
        error = np.average((self.response - self.mean(predictor)) ** 2, weights=self.weights)
        return 1 - error / self._variance(self._explicable()), error

    def shown(self, values: Floats) -> Floats:
        return values


class _LeastSquares(_Numbers):
    """A linear model, whose R-squared is of the response less the offset."""

    @cached_property
    def weights(self) -> Floats:
        given = self.rows.combined_weights
        return np.ones(len(self.rows)) if given is None else given

    def mean(self, predictor: Floats) -> Floats:
        return self.shifted(predictor[0])

    def _explicable(self) -> Floats:
        return self.response if self.offset is None else self.response - self.offset

    def slope(self, predictor: Floats) -> float:
        x, y = (v - np.average(v, weights=self.weights) for v in (predictor[0], self._explicable()))
        return float((self.weights * x) @ y / ((self.weights * x) @ x))


class _Events(Performance):
    """Events, or the shares of trials that are events."""

    names = "auc", "brier", "calibration_slope"
    quantity = "probability"

    def scores(self, predictor: Floats) -> tuple[float, ...]:
        risk, shares = self.mean(predictor), self.response
        errors = shares * (1 - risk) ** 2 + (1 - shares) * risk**2
        # Each row is two: its share of events, and its share of others.
        parts = np.append(shares, 1 - shares) * np.tile(self.weights, 2)
        rows, some = np.tile(risk, 2), parts > 0
        events = np.arange(len(rows)) < len(risk)
        area = concordance(rows[some], np.zeros(some.sum()), events[some], weights=parts[some])
        return area, np.average(errors, weights=self.weights)


class _Classes(Performance):
    """Classes without an order. Every class gives a point of the curve for each row."""

    names: ClassVar[tuple[str, ...]] = "auc", "brier", "calibration_slope"
    quantity = "probability of each class"

    @cached_property
    def indicators(self) -> Floats:
        return 1.0 * (self.response == np.arange(len(classes_of(self.design)))[:, None])

    def scores(self, predictor: Floats) -> tuple[float, ...]:
        chances = multinomial.class_probabilities(self.shifted(predictor))
        areas = [
            concordance(chance, np.zeros(len(chance)), member > 0, weights=self.weights)
            for chance, member in zip(chances, self.indicators)
        ]
        errors = ((chances - self.indicators) ** 2).sum(axis=0)
        return float(np.mean(areas)), np.average(errors, weights=self.weights)

    def slope(self, predictor: Floats) -> float:
        """One slope for all equations, so that the reference class does not matter."""
        from scipy.optimize import minimize

        centres, total = predictor.mean(axis=1), 2 * self.weights.sum()
        scaled = predictor - centres[:, None]
        scaled /= (spread := scaled.std())
        if self._separates(scaled) or self._separates(-scaled):
            return np.nan

        def loss(guess: Floats) -> tuple[float, Floats]:
            found = self.likelihood.derivatives(guess[:-1, None] + guess[-1] * scaled, np.empty(0))
            gradient = np.append(found.scores.sum(axis=1), np.vdot(found.scores, scaled))
            return found.deviance / total, -2 * gradient / total

        found = minimize(loss, np.zeros(len(centres) + 1), jac=True, options={"gtol": 1e-9})
        return float(found.x[-1] / spread)

    def _separates(self, predictor: Floats) -> bool:
        """Whether some intercepts put every row's own class first, so that the slope is infinite.

        leads[a, b] is the least lead of class a over b among a's rows. Such intercepts exist
        unless the leads around some cycle of classes add up to less than 0 (Floyd-Warshall).
        """
        every = np.vstack([np.zeros(len(self.rows)), predictor])
        leads = np.array(
            [
                (own - every).min(axis=1, where=member > 0, initial=np.inf)
                for own, member in zip(every, self.indicators)
            ]
        )
        for via in range(len(leads)):
            leads = np.minimum(leads, leads[:, [via]] + leads[via])
        return bool(leads.diagonal().min() > -1e-8)

    def points(self, predictor: Floats, learned: Any) -> Points:
        chances = multinomial.class_probabilities(self.shifted(predictor))
        return Points(chances.ravel(), self.indicators.ravel(), np.tile(self.weights, len(chances)))


class _Ranks(_Classes):
    """Ordered classes. Every cutpoint gives a point of the curve for each row."""

    names = "concordance", "calibration_slope"
    quantity = "probability of exceeding each class"

    def scores(self, predictor: Floats) -> tuple[float, ...]:
        every = np.ones(len(self.rows), bool)  # a low class is like an early event
        return (
            concordance(-self.shifted(predictor[0]), self.response, every, weights=self.weights),
        )

    slope = Performance.slope

    def points(self, predictor: Floats, learned: Any) -> Points:
        chances = ordinal.class_probabilities(self.shifted(predictor[0]), learned)
        above = (1 - each.cumsum(axis=0)[:-1].ravel() for each in (chances, self.indicators))
        return Points(*above, np.tile(self.weights, len(learned)))  # type: ignore[call-arg]


class _Survival(Performance):
    """Times to an event. The curve is smoothed as cumulative hazards up to the horizon.

    A row is at risk for some share of its stratum's baseline hazard up to then. Its number of
    events, over that share, estimates its cumulative hazard whatever the censoring.
    """

    names = "concordance", "calibration_slope"

    @property
    def stop_times(self) -> Floats:
        """Each row's time of event or censoring."""
        return np.asarray(self.rows.get("stop"))

    def settle(self, horizon: Any) -> None:
        events = self.response > 0
        times, counts = self.stop_times[events], self.likelihood.counts[events]
        if horizon is None:
            totals = counts[times.argsort()].cumsum()
            horizon = np.sort(times)[totals.searchsorted(totals[-1] / 2)]
        stops = np.unique(self.stop_times)
        wanted = np.array([check_number("horizon", horizon)])
        self.horizon = matched_times(wanted, stops, self.sample).item()
        first, last = times.min(), stops[-1]
        if not first <= self.horizon <= last:
            raise InputError(
                f"horizon: expected a time from the first event, {first:g}, to the end of the "
                f"follow-up, {last:g}, not {horizon!r}."
            )
        self.quantity = f"risk by time {horizon:.4g}"

    def scores(self, predictor: Floats) -> tuple[float, ...]:
        return (concordance(self.shifted(predictor[0]), *Survival.of(self.rows), self.weights),)

    def learn(self, predictor: Floats, ancillary: Floats) -> Any:
        with np.errstate(all="ignore"):
            return self.likelihood.baseline(predictor[0])

    def _hazards(self, baseline: Any, times: Any) -> Floats:
        """The baseline's cumulative hazard in each row's stratum, at its time or the horizon."""
        clock, strata = np.unique(baseline.times), self.rows.get("strata")
        span, totals = len(clock) + 1, np.append(0.0, np.exp(baseline.log_hazards).cumsum())
        steps = baseline.strata * span + clock.searchsorted(baseline.times, "right")
        base = np.zeros(len(self.rows), int) if strata is None else strata.astype(int) * span
        ends = base + clock.searchsorted(np.minimum(times, self.horizon or 0.0), "right")
        return totals[steps.searchsorted(ends, "right")] - totals[steps.searchsorted(base, "right")]

    def _baseline_at_horizon(self, learned: Any, own: Any) -> Floats:
        """Each row's baseline hazard from the model, or its own if the model lacks its stratum."""
        hazards = self._hazards(learned, np.inf)
        if (strata := self.rows.get("strata")) is None:
            return hazards
        return np.where(np.isin(strata, learned.strata), hazards, self._hazards(own, np.inf))

    def points(self, predictor: Floats, learned: Any) -> Points:
        start, stop, own = (
            self.rows.get("start"),
            self.stop_times,
            self.learn(predictor, learned),
        )
        with np.errstate(all="ignore"):
            risks, events = (
                np.exp(self.shifted(predictor[0])),
                self.response * (stop <= self.horizon),
            )
            before = 0.0 if start is None else self._hazards(own, start)
            exposed = self._hazards(own, stop) - before
            # Under Efron's ties, an event is exposed to only part of the hazard at its own time.
            martingale = (
                self.likelihood.derivatives(predictor[0], np.empty(0)).scores / self.weights
            )
            exposed = np.where((events > 0) & (martingale < 1), (1 - martingale) / risks, exposed)
            shares = exposed / self._hazards(own, np.inf)
            predicted = self._baseline_at_horizon(learned, own) * risks
            return Points(predicted, events / shares, self.weights * shares)

    def shown(self, values: Floats) -> Floats:
        return -np.expm1(-np.maximum(values, 0))


_BY_RESPONSE_TYPE: dict[str, type[Performance]] = {
    "numeric": _Numbers,
    "binary": _Events,
    "survival": _Survival,
    "ordinal": _Ranks,
    "nominal": _Classes,
}


def performance(model: Model, sample: Sample, horizon: Any = None) -> Performance:
    """The measures that a kind of model has. `horizon` is for survival times."""
    if model.response_type not in _BY_RESPONSE_TYPE:
        raise InputError(
            f"validate() has no measures for {model.title}. cross_validate() gives its deviance."
        )
    kind = _LeastSquares if model.loss_is_sum_of_squares else _BY_RESPONSE_TYPE[model.response_type]
    measures = kind(model, sample)
    measures.settle(horizon)
    return measures
