"""The distribution of an estimate's position on its line or circle, and the probability of a set.

To test a coefficient after selection, the response is moved along a line, or with an unknown
variance around a circle. The positions at which the same terms are selected are the *truncation
set*, a union of intervals.

A position t is in standard errors from the observed estimate, which is therefore at t = 0. Let m
be the hypothesised `mean`, and v the residual degrees of freedom. The test statistic at t is

    on a line:              T = t - m
    on the circle about m:  T = (t - m) sqrt(v / s),   where s = v + t (2m - t).

Here s is the full model's residual sum of squares, in units of its observed mean square. T is
standard normal if v is infinite, and otherwise Student's t. For a term with `df` > 1, T is a length
and is never negative: T² is chi-squared, or df times an F ratio.

A truncation set can lie hundreds of standard errors from the mean, so all probabilities are
logarithms, and are differences of tails.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Floats, Ints
from stepformula.core.statistics import log_p_values

# The least share of its tail that an interval is given, so that the logarithm stays finite.
_MIN_SHARE = 1e-300


class Distribution(NamedTuple):
    """The distribution of a position before truncation. Arguments broadcast against each other."""

    df_resid: float  # v; infinite for a known variance
    on_circle: bool = False  # whether the response moves on a circle, and not on a line

    def statistic(self, positions: Floats, mean: Floats) -> Floats:
        """Return T at these positions. It is infinite at the ends of a circle and beyond them."""
        if not self.on_circle:
            return positions - mean
        ssr = np.maximum(self.df_resid + positions * (2 * mean - positions), 0.0)
        return (positions - mean) * np.sqrt(self.df_resid / ssr)

    def position(self, statistic: Floats, mean: Floats) -> Floats:
        """Return the position at which T has this value: the inverse of `statistic`."""
        if not self.on_circle:
            return mean + statistic
        squared_radius = self.df_resid + mean**2
        squared_distance = squared_radius / (1 + self.df_resid / statistic**2)
        return mean + np.sign(statistic) * np.sqrt(squared_distance)

    def size_with_smaller_tail(self, size: Floats, log_factor: Floats | float) -> Floats:
        """Return roughly the |T| whose tail is exp(`log_factor`) times smaller than at `size`.

        The normal tail falls about as exp(-T² / 2), and Student's as (v + T²) ** (-v / 2).
        """
        if self.df_resid == math.inf:
            return np.sqrt(size**2 + 2 * log_factor)
        growth = np.expm1(2 * log_factor / self.df_resid)
        return np.sqrt(size**2 + (self.df_resid + size**2) * growth)

    def log_tail(self, positions: Floats, mean: Floats, df: Ints) -> Floats:
        """Return the log probability of lying beyond each position, as seen from the mean.

        The result is right up to a constant for each test, which cancels in a ratio.
        """
        size = np.abs(self.statistic(positions, mean))
        if self.df_resid < math.inf:
            return log_p_values.log_f_pvalue(size**2 / df, df, self.df_resid)

        # The normal tail is exp(-T²/2) erfcx(T/√2) / 2, and -T²/2 = t (m - t/2) - m²/2. Leaving out
        # the constant m²/2 keeps the digits when the mean is very far from the observed value.
        normal = positions * (mean - positions / 2) + np.log(special.erfcx(size / math.sqrt(2)))
        if np.all(df == 1):
            return normal
        return np.where(df == 1, normal, log_p_values.log_chi2_pvalue(size**2, df))

    def log_masses(self, sets: Floats, mean: Floats, df: Ints) -> Floats:
        """Return the log probabilities of the parts of each set below and above position 0.

        Parameters
        ----------
        sets : ndarray (2, intervals, tests)
            The lower and upper ends of each test's intervals. Empty intervals are ignored.
        mean, df : ndarray (tests,)
            Each test's hypothesised mean and degrees of freedom.

        Returns
        -------
        ndarray (2, tests)
            The parts below and above, up to the same constants as `log_tail`.
        """
        # Cut each interval at 0. The axes are then: end, side of 0, interval, test.
        halves = np.stack([np.minimum(sets, 0.0), np.maximum(sets, 0.0)], axis=1)
        # Cut again at the mean, so that each piece is in one tail, with the nearer end first.
        right_of_mean = np.maximum(halves, mean)
        left_of_mean = np.minimum(halves, mean)[::-1]
        pieces = np.concatenate([right_of_mean, left_of_mean], axis=2)

        side, piece, test = (pieces[0] != pieces[1]).nonzero()
        near_tail, far_tail = self.log_tail(pieces[:, side, piece, test], mean[test], df[test])
        share_of_tail = np.fmax(-np.expm1(far_tail - near_tail), _MIN_SHARE)
        log_masses = np.full(pieces.shape[1:], -np.inf)
        log_masses[side, piece, test] = near_tail + np.log(share_of_tail)
        return np.logaddexp.reduce(log_masses, axis=1)
