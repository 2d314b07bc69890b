"""Cox's partial likelihood, with Efron's (1977) or Breslow's (1974) treatment of ties.

At an event time let S be the sum of the risks exp(eta) over the risk set, and D their sum over the
d rows with an event. The time's log-likelihood is the sum of those rows' predictors, less

    a log(S - f D)    for each of f = 0, 1/d, ..., (d - 1)/d,

where a is the events' mean weight. Breslow's f is always 0. Counts add to d, as repeated rows
would. The information is X'WX, with W each row's expected number of events, less the sum of
a m m' over these terms, m being the risk-weighted mean of the columns.
"""

from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import Derivatives, Likelihood
from stepformula.core.likelihoods.risk_sets import Risks, RiskSets


class Baseline(NamedTuple):
    """The steps of the cumulative hazard of a row whose predictor and offset add up to 0."""

    strata: Ints
    times: Floats  # ascending within a stratum
    log_hazards: Floats


class _State(NamedTuple):
    """The sums at one value of the predictor."""

    llf: float
    risks: Risks
    own: Floats  # each event's risk at its time
    denominators: Floats  # S - f D for each term
    expected: Floats  # each row's expected number of events


class Cox(Likelihood):
    """Rows are at risk in (start, stop]. `strata` holds codes from 0; weights must be positive.

    The constant has no coefficient. An engine's `ranks` must be centred within the strata.
    """

    absorbs_intercept = regular = concordant = True
    saturates_in_the_limit = True
    stride = 8.0
    resolution = 1e-13
    spare = 0.0

    def __init__(
        self,
        stop: Floats,
        event: Bools,
        start: Floats | None = None,
        strata: Ints | None = None,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
        ties: Literal["efron", "breslow"] = "efron",
    ) -> None:
        super().__init__(event != 0, offset, weights, counts)
        self._events = np.flatnonzero(event)
        self.n_events = float(self.counts[self._events].sum())
        # One integer orders the times of all strata.
        self._clock = np.unique(stop[self._events])
        span = len(self._clock) + 1
        base = np.zeros(len(stop), np.int64) if strata is None else strata.astype(np.int64) * span
        stops = base + np.searchsorted(self._clock, stop, "right")
        starts = base if start is None else base + np.searchsorted(self._clock, start, "right")
        self._keys, self._time = np.unique(stops[self._events], return_inverse=True)
        first, last = (np.searchsorted(self._keys, keys, "right") for keys in (starts, stops))
        openings = np.flatnonzero(np.diff(self._keys // span, prepend=-1))
        self._sets = RiskSets(first, last, len(self._keys), openings)

        weights = self.prior[self._events] if self.weighted else self.prior[: len(self._events)]
        self._event_weights, self._deaths = weights, self._by_time(weights)
        tied = np.ceil(self._by_time(self.counts[self._events])).astype(np.intp)
        self._efron = ties == "efron" and bool((tied > 1).any())
        self._a, self._tied = self._deaths, np.empty(0, np.intp)  # a time is then one term
        if self._efron:
            self._term_time = at = np.repeat(np.arange(len(tied)), tied)
            self._f = (np.arange(len(at)) - (tied.cumsum() - tied)[at]) / tied[at]
            self._a, self._tied = (self._deaths / tied)[at], np.flatnonzero(tied > 1)

    def blocks(self) -> list[tuple[slice, Self]]:
        """Risk sets join the rows, so they are one block."""
        return [(slice(None), self)]

    def _by_time(self, values: Floats) -> Floats:
        """Sum a value for each event."""
        return np.bincount(self._time, values, len(self._keys))

    def _over_terms(self, values: Floats) -> Floats:
        """Sum a value for each term, by time."""
        return np.bincount(self._term_time, values) if self._efron else values

    def _less_ties(self, sums: Floats, own: Floats) -> Floats:
        """S - f D for each term, from S for each time and the events' parts of D."""
        if not self._efron:
            return sums
        return sums[self._term_time] - self._f * self._by_time(own)[self._term_time]

    def _spread(self, risks: Risks, own: Floats, values: Floats) -> Floats:
        """For each row, the sum over terms of a value times the row's part of S - f D."""
        totals = risks.spread(self._over_terms(values))
        if self._efron:
            totals[self._events] -= own * self._over_terms(self._f * values)[self._time]
        return totals

    def _state(self, predictor: Floats) -> _State:
        eta = self.shifted(predictor)
        risks = self._sets.weigh(eta, self.prior)
        relative = eta[self._events] - risks.shift[self._time]
        llf = np.dot(self._event_weights, relative)
        own = np.exp(relative, out=relative)
        own *= self._event_weights
        denominators = self._less_ties(risks.sums(), own)
        llf -= np.dot(self._a, np.log(denominators))
        expected = self._spread(risks, own, self._a / denominators)
        return _State(float(llf), risks, own, denominators, expected)

    @cached_property
    def saturated_llf(self) -> float:
        """The limit in which the events of each time carry all of its risk, equally."""
        sums = self._deaths[self._term_time] * (1 - self._f) if self._efron else self._deaths
        return -float(self._a @ np.log(sums))

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """The scores are the martingale residuals, times weights and counts."""
        if not len(self._events):
            return Derivatives(0.0, np.zeros(len(predictor)))
        state = self._state(predictor)
        deviance = 2 * (self.saturated_llf - state.llf)
        scores = self.prior * self.response - state.expected
        return Derivatives(max(deviance, 0.0) if np.isfinite(deviance) else np.inf, scores)

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        if not len(self._events):
            return np.zeros((len(columns), len(columns)))
        _, risks, own, denominators, expected = self._state(predictor)
        matrix = columns.gram(np.maximum(expected, 0.0, out=expected))
        weights = self._a / denominators**2
        del expected, denominators
        roots, tied = np.sqrt(self._over_terms(weights)), self._tied
        at_ties = np.empty((len(columns), len(tied)))
        for times, sums in risks.column_sums(columns):
            if self._efron:
                among = slice(*np.searchsorted(tied, [times.start, times.stop]))
                at_ties[:, among] = sums.take(tied[among] - times.start, axis=1)
            sums *= roots[times]
            matrix -= columns.products(sums)
        if self._efron:
            deaths = np.empty_like(at_ties)
            for position in range(len(columns)):
                deaths[position] = self._by_time(own * columns.column(position)[self._events])[tied]
            at_ties *= self._over_terms(weights * self._f)[tied]
            at_ties -= deaths * (self._over_terms(weights * self._f**2)[tied] / 2)
            cross = at_ties @ deaths.T
            matrix += cross + cross.T
        return matrix

    def row_scores(self, columns: Columns, predictor: Floats, ancillary: Floats) -> Floats:
        """The score residuals, times weights and counts: (columns, n)."""
        _, risks, own, denominators, expected = self._state(predictor)
        residuals = columns.take()
        for values in residuals:
            means = self._less_ties(risks.sums(values), own * values[self._events]) / denominators
            average = self._over_terms(self._a * means) / self._deaths
            values *= self.prior * self.response - expected
            values += self._spread(risks, own, self._a * means / denominators)
            values[self._events] -= self._event_weights * average[self._time]
        return residuals

    def baseline(self, predictor: Floats) -> Baseline:
        """The baseline hazard at a fitted predictor, with the fit's own treatment of ties."""
        state = self._state(predictor)
        strata, ticks = np.divmod(self._keys, len(self._clock) + 1)
        logs = np.log(self._over_terms(self._a / state.denominators)) - state.risks.shift
        return Baseline(strata, self._clock[ticks - 1], logs)

    @cached_property
    def contrasts(self) -> Floats:
        return np.full((1, 1), 2.0)

    def distance(self, shift: Floats) -> float:
        return float(shift.max() - shift.min())
