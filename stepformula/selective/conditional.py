"""P-values and intervals given the selection, in standard errors from the estimates.

With a known variance, an estimate is normal on its line, truncated to where the search gives the
same model (Lee, Sun, Sun and Taylor 2016). With an unknown one, the exact test of a value holds
the sum of the full model's residual sum of squares and the squared distance from that value. The
response then lies on a circle, where the statistic is a truncated t or F (Loftus and Taylor
2015). Every value has its own circle, so the ends of an interval are sought by retracing.

The exact test alone has a flaw. A distant value implies a large variance, under which a weak term
of the model would not have been selected. So little of the circle is left that the test may
accept every distant value, however strong the effect. A value is therefore also rejected if the
truncated t or F on the line, where the residual is as observed, rejects it at a level `BACKSTOP`
times smaller. That test is only approximate, but so strict that it hardly adds to the error.
"""

import math

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.selective.distributions import Distribution
from stepformula.selective.pivots import Pivots
from stepformula.selective.secant import solve
from stepformula.selective.truncation import Tracer

BACKSTOP = 50.0
_LIMIT = 1000.0  # standard errors, more than the estimate's own size, in which ends are sought


class Conditional:
    """A test on each of a tracer's lines. `scores` are the estimates over their standard errors."""

    def __init__(self, tracer: Tracer, scores: Floats, df: Ints, df_resid: float) -> None:
        """`df_resid` is that of the estimate of the variance, and infinite if it is known."""
        self._tracer, self._nulls, self._df, self._df_resid = tracer, -scores, df, df_resid
        self._limits, self._all = _LIMIT + np.abs(scores), np.arange(len(scores))
        self._on_lines = self._pivots(Distribution(df_resid), self._all, self._nulls)
        self.tied: Bools = self._on_lines.tied
        self._tests = np.flatnonzero(~self.tied)
        self.p_values = np.full(len(scores), np.nan)
        self.p_values[self._tests] = self._p_values(self._tests)

    def _pivots(self, distribution: Distribution, tests: Ints, means: Floats) -> Pivots:
        # Past twice a mean's distance, positions weigh nothing beside those at the estimate.
        reach = 2 * self._limits[tests] + 50
        return Pivots(self._tracer, distribution, tests, self._df[tests], means, reach)

    def _exact_odds(self, tests: Ints, means: Floats) -> Floats:
        pivots = self._pivots(Distribution(self._df_resid, on_circle=True), tests, means)
        return pivots.log_odds(np.arange(len(tests)), means)

    def _p_values(self, tests: Ints) -> Floats:
        """Twice the smaller tail of a signed statistic, and the upper tail of a length."""

        def tail(odds: Floats, df: Ints) -> Floats:
            return np.where(df == 1, 2 * special.expit(-np.abs(odds)), special.expit(odds))

        found = tail(self._on_lines.log_odds(tests, self._nulls[tests]), self._df[tests])
        if self._df_resid < math.inf:
            tests = tests[found > 0]
            exact = tail(self._exact_odds(tests, self._nulls[tests]), self._df[tests])
            found[found > 0] = np.fmin(exact, BACKSTOP * found[found > 0]).clip(max=1.0)
        return found

    def intervals(self, alpha: float) -> Floats:
        """The lower ends and the upper ones. An end beyond the limit is moved outwards."""
        count, found = len(self._tests), np.full((2, len(self._all)), np.nan)
        tests, signs = np.tile(self._tests, 2), np.repeat([-1.0, 1.0], count)
        targets = signs * -special.ndtri(alpha / 2)
        if self._df_resid == math.inf:
            ends = self._ends_on_lines(tests, targets).reshape(2, count)
        else:
            ends = self._exact_ends(tests, targets, signs * -special.ndtri(alpha / 2 / BACKSTOP))
            ends = _agreeing(ends, self._nulls[self._tests], self.p_values[self._tests] < alpha)
        limits = self._limits[self._tests]
        found[:, self._tests] = np.minimum(ends[0], limits), np.maximum(ends[1], -limits)
        return found

    def _ends_on_lines(self, tests: Ints, targets: Floats) -> Floats:
        """The means at which the tests on the lines have these normal scores."""

        def excess(at: Ints, means: Floats) -> Floats:
            return _normal_score(self._on_lines.log_odds(tests[at], means)) - targets[at]

        limits = np.array([-self._limits[tests], self._limits[tests]])
        start, near = targets, 16.0
        tolerance = 1e-13 if self._df_resid == math.inf else 1e-9
        while True:
            ends = solve(excess, start, np.ones(len(tests)), limits, tolerance)
            # An end that seems distant often comes nearer when more of the set is known.
            widened = self._on_lines.cover(tests, ends.clip(-near, near).clip(*limits))
            if not widened and (near >= np.minimum(np.abs(ends), limits[1])).all():
                return ends
            start, near = ends.clip(-near, near), 4 * near

    def _exact_ends(self, tests: Ints, targets: Floats, strict: Floats) -> Floats:
        """The ends by the exact test, within those at which the lines have the `strict` scores."""

        def excess(at: Ints, means: Floats) -> Floats:
            return _normal_score(self._exact_odds(tests[at], means)) - targets[at]

        both = self._ends_on_lines(np.tile(tests, 2), np.concatenate([targets, strict]))
        guesses, backstops = both.reshape(2, -1)
        backstops, limit = np.tile(backstops.reshape(2, -1), 2), self._limits[tests]
        start = guesses.clip(-limit, limit)
        scores = [_normal_score(self._on_lines.log_odds(tests, start + h)) for h in (0.0, 1e-4)]
        slope = (scores[1] - scores[0]) / 1e-4
        ends = solve(excess, start, slope, backstops.clip(-limit, limit), 1e-6)
        ends = ends.clip(*backstops).reshape(2, -1)
        return np.where(ends[0] < ends[1], ends, guesses.reshape(2, -1))


def _normal_score(log_odds: Floats) -> Floats:
    """The normal quantile of a probability, which without truncation is linear in the mean."""
    return -np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds)))


def _agreeing(ends: Floats, nulls: Floats, rejected: Bools) -> Floats:
    """The intervals, with the nearer end moved to zero where they contradict the p-value.

    The values that the exact test accepts need not form an interval.
    """
    wrong = np.flatnonzero(rejected == ((ends[0] <= nulls) & (nulls <= ends[1])))
    side = np.abs(ends - nulls).argmin(axis=0)[wrong]
    outwards = np.where(rejected[wrong], -1, 1) * (2 * side - 1)
    ends[side, wrong] = nulls[wrong] + outwards * 1e-12 * (1 + np.abs(nulls[wrong]))
    return ends
