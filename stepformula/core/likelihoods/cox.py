"""Cox's partial likelihood, with Efron's (1977) or Breslow's (1974) treatment of ties.

At an event time let S be the sum of the weighted risks exp(eta) over the risk set, and D their sum
over the d rows with an event. The time's log-likelihood is the weighted sum of those rows' eta,
less

    a log(S - f D)    for each of f = 0, 1/d, ..., (d - 1)/d,

where a is the events' mean weight. Each of these is called a summand here, and S - f D is its
denominator. Breslow's f is always 0, so a time has one summand, with a the events' total weight.
Counts add to d, as repeated rows would.

A row's `expected` number of events is the sum over summands of a times its share of the
denominator. Its score is its weighted event indicator less that. The information is

    X' diag(expected) X - the sum over summands of a m m',

where m is the mean of the columns, with each row weighted by its share of the denominator.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.likelihoods.base import MAX_LOG_STEP, NO_ANCILLARY, Derivatives, Likelihood
from stepformula.core.likelihoods.risk_sets import Risks, RiskSets
from stepformula.core.matrices.base import ColumnView


class BaselineHazard(NamedTuple):
    """The steps of the cumulative hazard of a row whose predictor and offset add up to 0."""

    strata: Ints
    times: Floats  # ascending within a stratum
    log_hazards: Floats


class _PartialSums(NamedTuple):
    """The log-likelihood at one value of the predictor, and the sums that it is made from."""

    llf: float
    risks: Risks
    event_risks: Floats  # each event's risk at its time
    denominators: Floats  # S - f D for each summand
    expected: Floats  # each row's expected number of events


class CoxLikelihood(Likelihood):
    """The partial likelihood of the proportional-hazards model.

    The constant has no coefficient, nor has any column that is constant within the strata. So the
    caller must look for aliased columns after centring them within the strata.

    Parameters
    ----------
    stop, start : ndarray (n,)
        A row is at risk in (start, stop]; without `start`, from the beginning.
    event : ndarray (n,)
        Whether the row has an event at `stop`, or is censored there.
    strata : ndarray (n,) or None
        Each row's stratum, as a code from 0.
    offset, weights, counts : ndarray (n,) or None
        The offset, the case weights, which must be positive, and the frequency weights.
    ties
        The treatment of events at the same time.
    """

    absorbs_intercept = True
    regular = True
    self_concordant = True
    saturates_in_the_limit = True
    max_step = MAX_LOG_STEP
    resolution = 1e-13  # a gain below this share of the deviance is rounding error
    copy_share = 0.0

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
        self._events = np.flatnonzero(event)  # the rows that have one
        self.n_events = float(self.counts[self._events].sum())

        # One integer key orders the times of all strata: stratum * span + the number of distinct
        # event times up to that time.
        self._event_times = np.unique(stop[self._events])
        span = len(self._event_times) + 1
        base = np.zeros(len(stop), np.int64) if strata is None else strata.astype(np.int64) * span
        stop_keys = base + self._event_times.searchsorted(stop, "right")
        start_keys = base
        if start is not None:
            start_keys = base + self._event_times.searchsorted(start, "right")

        # From here on, a time is a position among the keys that have an event. A row is at risk at
        # the times first <= t < last.
        if strata is None:  # every key from 1 has an event
            self._time_keys = np.arange(1, span)
            first = start_keys
            last = stop_keys
            stratum_starts = np.arange(min(span - 1, 1))
        else:
            self._time_keys = np.unique(stop_keys[self._events])
            first = self._time_keys.searchsorted(start_keys, "right")
            last = self._time_keys.searchsorted(stop_keys, "right")
            stratum_starts = np.flatnonzero(np.diff(self._time_keys // span, prepend=-1))
        self._time_of_event = last[self._events] - 1
        self._risk_sets = RiskSets(first, last, len(self._time_keys), stratum_starts)

        if self.weighted:
            self._event_weights = self.prior_weights[self._events]
        else:  # a view of the ones, which saves a copy
            self._event_weights = self.prior_weights[: len(self._events)]
        self._weight_by_time = self._sum_events(self._event_weights)

        # Each summand's a and f. Without ties, Efron's method is the same as Breslow's.
        d = np.ceil(self._sum_events(self.counts[self._events])).astype(np.intp)
        self._efron = ties == "efron" and bool((d > 1).any())
        self._a = self._weight_by_time
        self._tied_times = np.empty(0, np.intp)
        if self._efron:
            times = np.repeat(np.arange(len(d)), d)
            first_summand = d.cumsum() - d
            self._time_of_summand = times
            self._f = (np.arange(len(times)) - first_summand[times]) / d[times]
            self._a = (self._weight_by_time / d)[times]
            self._tied_times = np.flatnonzero(d > 1)

    def row_blocks(self) -> list[tuple[slice, Self]]:
        """Return all rows as one block, because the risk sets join them."""
        return [(slice(None), self)]

    def _sum_events(self, values: Floats) -> Floats:
        """Sum a value for each event into one for each time."""
        return np.bincount(self._time_of_event, values, len(self._time_keys))

    def _sum_summands(self, values: Floats) -> Floats:
        """Sum a value for each summand into one for each time."""
        return np.bincount(self._time_of_summand, values) if self._efron else values

    def _denominators(self, sums: Floats, event_risks: Floats) -> Floats:
        """Return S - f D for each summand, from S for each time and each event's part of D."""
        if not self._efron:
            return sums
        times = self._time_of_summand
        return sums[times] - self._f * self._sum_events(event_risks)[times]

    def _sum_by_row(self, risks: Risks, event_risks: Floats, values: Floats) -> Floats:
        """Return, for each row, the sum over summands of a value times its part of S - f D."""
        totals = risks.spread(self._sum_summands(values))
        if self._efron:
            totals[self._events] -= (
                event_risks * self._sum_summands(self._f * values)[self._time_of_event]
            )
        return totals

    def _partial_sums(self, predictor: Floats) -> _PartialSums:
        """Compute the log-likelihood, and the sums that its derivatives are made from."""
        eta = self.add_offset(predictor)
        risks = self._risk_sets.weigh(eta, self.prior_weights)
        log_risks = eta[self._events] - risks.shift_at(self._time_of_event)
        llf = self._event_weights.dot(log_risks)
        event_risks = np.exp(log_risks, out=log_risks)
        event_risks *= self._event_weights

        denominators = self._denominators(risks.sums(), event_risks)
        llf -= self._a.dot(np.log(denominators))

        expected = self._sum_by_row(risks, event_risks, self._a / denominators)
        return _PartialSums(float(llf), risks, event_risks, denominators, expected)

    @cached_property
    def saturated_llf(self) -> float:
        """The log-likelihood in the limit where each time's events share all its risk equally."""
        sums = (
            self._weight_by_time[self._time_of_summand] * (1 - self._f)
            if self._efron
            else self._weight_by_time
        )
        return -float(self._a @ np.log(sums))

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """Return the deviance and the scores, which are the weighted martingale residuals."""
        if not len(self._events):
            return Derivatives(0.0, np.zeros(len(predictor)))
        return self._derivatives_from(self._partial_sums(predictor))

    def information_matrix(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """Compute the information (k, k), which is the same whether `observed` or not."""
        if not len(self._events):
            return np.zeros(columns.gram_shape)
        return self._information_from(self._partial_sums(predictor), columns)

    def derivatives_with_information(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> tuple[Derivatives, Floats, Floats]:
        """Compute the first derivatives and the information from the same sums over risk sets."""
        if not len(self._events):
            return super().derivatives_with_information(columns, predictor, ancillary, observed)
        partial_sums = self._partial_sums(predictor)
        information = self._information_from(partial_sums, columns)
        derivatives = self._derivatives_from(partial_sums)
        return derivatives, columns.project(derivatives.scores), information

    def _derivatives_from(self, partial_sums: _PartialSums) -> Derivatives:
        """Return the deviance and the scores at the point that has these sums."""
        deviance = 2 * (self.saturated_llf - partial_sums.llf)
        scores = -partial_sums.expected
        scores[self._events] += self._event_weights
        return Derivatives(max(deviance, 0.0) if math.isfinite(deviance) else np.inf, scores)

    def _information_from(self, partial_sums: _PartialSums, columns: ColumnView) -> Floats:
        """Return the information at the point that has these sums.

        With s and t the risk-weighted sums of the columns over a time's risk set and over its
        events, m = (s - f t) / (S - f D). Writing w = a / (S - f D)², a summand subtracts

            w s s' - w f (s t' + t s') + w f² t t'.

        Only the first part remains at a time without ties, and in Breslow's method.
        """
        _, risks, event_risks, denominators, expected = partial_sums
        matrix = columns.gram(np.maximum(expected, 0.0, out=expected))
        w = self._a / denominators**2

        # Subtract w s s', a range of times at once, and keep s at the times with ties.
        root_w = np.sqrt(self._sum_summands(w))
        tied = self._tied_times
        tied_sums = np.empty((len(columns), len(tied)))
        for times, sums in risks.column_sums(columns):
            if self._efron:
                in_range = slice(*tied.searchsorted((times.start, times.stop)))
                tied_sums[:, in_range] = sums[:, tied[in_range] - times.start]
            sums = sums * root_w[times]
            matrix -= columns.products(sums, sums)

        # Efron's correction is c t' + t c', where c = w f s - w f² t / 2.
        if self._efron:
            tied_events, pointers = self._tied_events
            event_sums = columns.sum_runs(
                self._events[tied_events], event_risks[tied_events], pointers
            )
            wf = w * self._f
            tied_sums *= self._sum_summands(wf)[tied]
            tied_sums -= event_sums * (self._sum_summands(wf * self._f)[tied] / 2)
            matrix += columns.products(tied_sums, event_sums)
            matrix += columns.products(event_sums, tied_sums)
        return matrix

    @cached_property
    def _tied_events(self) -> tuple[Ints, Ints]:
        """The tied events in order of time, and where each time's begin and the last time's end."""
        is_tied = np.zeros(len(self._time_keys), bool)
        is_tied[self._tied_times] = True
        events = is_tied[self._time_of_event].nonzero()[0]
        events = events[self._time_of_event[events].argsort(kind="stable")]
        starts = self._time_of_event[events].searchsorted(self._tied_times)
        return events, np.concatenate([starts, [len(events)]])

    def row_scores(self, columns: ColumnView, predictor: Floats, ancillary: Floats) -> Floats:
        """Return the score residuals (columns, n), times weights and counts.

        A row's residual is the sum over summands of (x - m) times its events less its expected
        events there. Tied events each take the average m of their time.
        """
        _, risks, event_risks, denominators, expected = self._partial_sums(predictor)
        residuals = columns.take()
        for values in residuals:  # each column is turned into its residuals in place
            means = self._denominators(risks.sums(values), event_risks * values[self._events])
            means = means / denominators
            average = self._sum_summands(self._a * means) / self._weight_by_time
            values *= self.prior_weights * self.response - expected
            values += self._sum_by_row(risks, event_risks, self._a * means / denominators)
            values[self._events] -= self._event_weights * average[self._time_of_event]
        return residuals

    def time_weighted_derivatives(
        self, columns: ColumnView, predictor: Floats, weigh: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Return the gradient (k,) and the information (k, k), with each time's part weighted.

        `weigh` maps event times to weights, which must not be negative. Both derivatives are sums
        over the times, and are linear in the factor a of each summand (see the module's docstring).
        So it is enough to multiply each a by the weight of its time.
        """
        ticks = self._time_keys % (len(self._event_times) + 1)
        time_weights = weigh(self._event_times[ticks - 1])
        summand_weights = time_weights[self._time_of_summand] if self._efron else time_weights
        weighted = copy.copy(self)
        weighted._a = self._a * summand_weights

        scores = -weighted._partial_sums(predictor).expected
        scores[self._events] += self._event_weights * time_weights[self._time_of_event]
        information = weighted.information_matrix(columns, predictor, NO_ANCILLARY, observed=True)
        return columns.project(scores), information

    def baseline(self, predictor: Floats) -> BaselineHazard:
        """Return the baseline hazard at a fitted predictor, with the fit's treatment of ties."""
        partial_sums = self._partial_sums(predictor)
        strata, ticks = np.divmod(self._time_keys, len(self._event_times) + 1)
        shifted_hazards = self._sum_summands(self._a / partial_sums.denominators)
        log_hazards = np.log(shifted_hazards) - partial_sums.risks.shift_at(slice(None))
        return BaselineHazard(strata, self._event_times[ticks - 1], log_hazards)

    @cached_property
    def contrasts(self) -> Floats:
        """The multiplier 2: `change_size` is at most twice the largest absolute change in eta."""
        return np.full((1, 1), 2.0)

    def change_size(self, shift: Floats) -> Floats:
        """Return the size of a change in eta: its range, since adding a constant has no effect."""
        return shift.max(axis=-1) - shift.min(axis=-1)
