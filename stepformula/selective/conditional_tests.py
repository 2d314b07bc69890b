"""P-values and confidence intervals that are conditional on what a stepwise search selected.

The *selection event* is that the search ends with the same terms. To test an estimate, the response
is moved along a line that changes only that estimate. The *truncation set* is the set of positions
on the line at which the event still occurs, and is found by *retracing* the search there.

Everything is measured in standard errors from the observed estimate. A hypothesised value of the
coefficient is then a `mean` for the estimate's position, and a coefficient of zero is the mean -z.
The pivot, P(position > 0 | selection), gives the p-value at that mean. The interval holds the
means at which the pivot is between alpha / 2 and 1 - alpha / 2.

With a known variance, the response moves on a line, and the position is a truncated normal (Lee,
Sun, Sun and Taylor 2016). One truncation set serves for every mean.

With an unknown variance, the exact test of a mean conditions on the sum of the full model's
residual sum of squares and the squared distance from that mean. The response then moves on a
circle, where the statistic is a truncated t or F (Loftus and Taylor 2015). Each mean has its own
circle, so the search is retraced for every mean that is tried as an end of an interval.

The exact test alone has a flaw. A distant mean implies a large variance, under which a weak term
of the model would not have been selected. So little of the circle is left that the test may accept
every distant mean, however strong the effect. There is therefore a *backstop*: the truncated t or F
on the line, where the residual stays as observed. A mean is also rejected if this test rejects it
at a level `BACKSTOP_FACTOR` times smaller. The backstop is only approximate, but it is so strict
that it adds little to the error rate.
"""

import math

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.selective.distributions import Distribution
from stepformula.selective.pivots import Pivots
from stepformula.selective.root_finding import find_roots
from stepformula.selective.truncation_set.selection_event import SelectionEvent

BACKSTOP_FACTOR = 50.0

# The ends of an interval are sought within |z| plus this many standard errors of the estimate.
_SEARCH_LIMIT = 1000.0
# Truncation sets are first extended to serve the means within this many standard errors.
_FIRST_RADIUS = 16.0
# Relative tolerances for the ends. With an unknown variance, the ends on the lines are only guesses
# and backstops, and each trial of an end on a circle costs a retracing of the search.
_KNOWN_VARIANCE_TOLERANCE = 1e-13
_LINE_TOLERANCE = 1e-9
_CIRCLE_TOLERANCE = 1e-6
# The change of the mean over which a pivot's slope is estimated.
_SLOPE_STEP = 1e-4
# The relative distance by which an end is put to one side of the null value.
_NUDGE = 1e-12


class ConditionalTests:
    """The selective tests of several estimates, one for each line of a selection event.

    A test is identified by the index of its line.

    Parameters
    ----------
    event
        The selection event, which finds the truncation sets.
    z_scores : ndarray (tests,)
        Each estimate over its standard error; for a term, its length over sigma.
    df : ndarray (tests,)
        The degrees of freedom of each test: 1 for a coefficient.
    df_resid
        The degrees of freedom of the estimate of the variance, or infinity if it is known.

    Attributes
    ----------
    tied : ndarray (tests,)
        Whether the estimate is on the boundary of its truncation set, and so cannot be tested.
    p_values : ndarray (tests,)
        The p-values for a true value of zero; NaN where `tied`.
    """

    def __init__(self, event: SelectionEvent, z_scores: Floats, df: Ints, df_resid: float) -> None:
        self._event = event
        self._df = df
        self._df_resid = df_resid
        self._null_means = -z_scores
        self._limits = _SEARCH_LIMIT + np.abs(z_scores)

        all_tests = np.arange(len(z_scores))
        self._line_pivots = self._make_pivots(Distribution(df_resid), all_tests, self._null_means)
        self.tied: Bools = self._line_pivots.tied
        self._untied = np.flatnonzero(~self.tied)
        self.p_values = np.full(len(z_scores), np.nan)
        self.p_values[self._untied] = self._compute_p_values(self._untied)

    def intervals(self, alpha: float) -> Floats:
        """Return the lower and upper ends (2, tests), in standard errors from the estimates.

        An end beyond the search limit is moved outwards, which can only raise the coverage. It
        becomes infinite, or if the whole interval is beyond the limit, the nearer end becomes the
        limit. Tied tests get NaN.
        """
        # All the lower ends and then all the upper ones are solved for together.
        untied = self._untied
        tests = np.tile(untied, 2)
        signs = np.repeat([-1.0, 1.0], len(untied))
        # At the ends, the pivot is alpha / 2 and 1 - alpha / 2. Take the normal quantiles of those.
        targets = signs * -special.ndtri(alpha / 2)

        if self._df_resid == math.inf:
            ends = self._ends_on_lines(tests, targets).reshape(2, len(untied))
        else:
            backstop_targets = signs * -special.ndtri(alpha / 2 / BACKSTOP_FACTOR)
            ends = self._ends_on_circles(tests, targets, backstop_targets)
            rejected = self.p_values[untied] < alpha
            _reconcile_with_p_values(ends, self._null_means[untied], rejected)

        intervals = np.full((2, len(self.tied)), np.nan)
        intervals[0, untied] = np.minimum(ends[0], self._limits[untied])
        intervals[1, untied] = np.maximum(ends[1], -self._limits[untied])
        return intervals

    def _make_pivots(self, distribution: Distribution, tests: Ints, means: Floats) -> Pivots:
        """Return the pivots of these tests, with the truncation sets that these means need."""
        # Positions beyond twice a mean's distance have no weight beside those near the estimate.
        max_distance = 2 * self._limits[tests] + 50
        return Pivots(self._event, distribution, tests, self._df[tests], means, max_distance)

    def _log_odds_on_circles(self, tests: Ints, means: Floats) -> Floats:
        """Return the log odds of the exact pivots, retracing the search on each mean's circle."""
        pivots = self._make_pivots(Distribution(self._df_resid, on_circle=True), tests, means)
        return pivots.log_odds(np.arange(len(tests)), means)

    def _compute_p_values(self, tests: Ints) -> Floats:
        """Return the p-values: with an unknown variance, the smaller of exact and backstop."""
        log_odds = self._line_pivots.log_odds(tests, self._null_means[tests])
        p_values = _p_value(log_odds, self._df[tests])
        if self._df_resid == math.inf:
            return p_values

        positive = p_values > 0  # where the backstop gives 0, the exact test cannot matter
        tests = tests[positive]
        exact = _p_value(self._log_odds_on_circles(tests, self._null_means[tests]), self._df[tests])
        p_values[positive] = np.fmin(exact, BACKSTOP_FACTOR * p_values[positive]).clip(max=1.0)
        return p_values

    def _ends_on_lines(self, tests: Ints, targets: Floats) -> Floats:
        """Return the means at which the pivots on the lines have the normal scores `targets`.

        A distant mean needs more of its truncation set, which is costly to find, and an end that
        seems distant often comes nearer once more of the set is known. So solving alternates with
        extending the sets, over a radius that grows until it holds every end.
        """

        def score_minus_target(which: Ints, means: Floats) -> Floats:
            return _normal_score(self._line_pivots.log_odds(tests[which], means)) - targets[which]

        limits = np.array([-self._limits[tests], self._limits[tests]])
        tolerance = _KNOWN_VARIANCE_TOLERANCE if self._df_resid == math.inf else _LINE_TOLERANCE
        # Without truncation, the normal score of a normal pivot is the mean itself.
        start = targets
        slopes = np.ones(len(tests))
        radius = _FIRST_RADIUS
        while True:
            ends = find_roots(score_minus_target, start, slopes, limits, tolerance)
            start = ends.clip(-radius, radius)
            extended = self._line_pivots.extend_sets(tests, start.clip(*limits))
            if not extended and (radius >= np.minimum(np.abs(ends), limits[1])).all():
                return ends
            radius *= 4

    def _ends_on_circles(self, tests: Ints, targets: Floats, backstop_targets: Floats) -> Floats:
        """Return the ends (2, m) of m exact intervals, kept within the backstop's intervals.

        Each argument has 2m entries, for the lower ends and then the upper ones. The targets are
        normal scores of the pivots. Exact pivots are costly, so the first guesses and the slopes
        come from the pivots on the lines. Those guesses also replace an interval that is empty.
        """

        def score_minus_target(which: Ints, means: Floats) -> Floats:
            return _normal_score(self._log_odds_on_circles(tests[which], means)) - targets[which]

        all_targets = np.concatenate([targets, backstop_targets])
        guesses, backstop_ends = self._ends_on_lines(np.tile(tests, 2), all_targets).reshape(2, -1)
        backstops = np.tile(backstop_ends.reshape(2, -1), 2)  # (2, 2m): the bounds on each end
        limit = self._limits[tests]

        start = guesses.clip(-limit, limit)
        score = _normal_score(self._line_pivots.log_odds(tests, start))
        next_score = _normal_score(self._line_pivots.log_odds(tests, start + _SLOPE_STEP))
        slopes = (next_score - score) / _SLOPE_STEP

        limits = backstops.clip(-limit, limit)
        ends = find_roots(score_minus_target, start, slopes, limits, _CIRCLE_TOLERANCE)
        ends = ends.clip(*backstops).reshape(2, -1)
        return np.where(ends[0] < ends[1], ends, guesses.reshape(2, -1))


def _p_value(log_odds: Floats, df: Ints) -> Floats:
    """Return twice the smaller tail where df is 1, and otherwise the upper tail of the length."""
    return np.where(df == 1, 2 * special.expit(-np.abs(log_odds)), special.expit(log_odds))


def _normal_score(log_odds: Floats) -> Floats:
    """Return the standard normal quantile of the probability that has these log odds.

    On this scale an untruncated normal pivot is linear in the mean, which suits the secant method.
    """
    return -np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds)))


def _reconcile_with_p_values(ends: Floats, null_means: Floats, rejected: Bools) -> None:
    """Move ends (2, tests) in place, so that an interval omits the null just if it is `rejected`.

    The means that the exact test accepts need not form one interval, so the ends that were found
    can contradict the p-value. The end nearer to the null is then put just past it.
    """
    covers_null = (ends[0] <= null_means) & (null_means <= ends[1])
    contradicted = np.flatnonzero(rejected == covers_null)
    nearer_end = np.abs(ends - null_means).argmin(axis=0)[contradicted]
    outwards = np.where(nearer_end == 0, -1, 1)
    direction = np.where(rejected[contradicted], -outwards, outwards)
    nulls = null_means[contradicted]
    ends[nearer_end, contradicted] = nulls + direction * _NUDGE * (1 + np.abs(nulls))
