"""The distribution of an estimate's position on its curve, whole and truncated.

Positions are in standard errors from the observed value, which is therefore 0. With `mean` m, the
statistic at position t is T = t - m on a line. On the circle about m the residual sum of squares
is s = v + t (2m - t) for v residual degrees of freedom, and T = (t - m) sqrt(v / s). T is normal
or Student's t. For a term of `df` > 1 it is a length, and T² is chi-squared or df times F.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Floats
from stepformula.core.statistics import log_p_values


class Distribution(NamedTuple):
    df_resid: float  # infinite for a known variance
    on_circle: bool = False

    def statistic(self, positions: Any, mean: Floats) -> Floats:
        """T at these positions."""
        if not self.on_circle:
            return positions - mean
        squares = np.maximum(self.df_resid + positions * (2 * mean - positions), 0.0)
        return (positions - mean) * np.sqrt(self.df_resid / squares)

    def position(self, statistic: Floats, mean: Floats) -> Floats:
        """The position at which T has this value."""
        if not self.on_circle:
            return mean + statistic
        return mean + np.sign(statistic) * np.sqrt(
            (self.df_resid + mean**2) / (1 + self.df_resid / statistic**2)
        )

    def further(self, statistic: Floats, fall: Any) -> Floats:
        """About the size of T at which the logarithm of its tail is less by `fall`."""
        if self.df_resid == math.inf:
            return np.sqrt(statistic**2 + 2 * fall)
        growth = np.expm1(2 * fall / self.df_resid)
        return np.sqrt(statistic**2 + (self.df_resid + statistic**2) * growth)

    def log_tail(self, positions: Floats, mean: Floats, df: Any) -> Floats:
        """The logarithm of the probability beyond each position, up to a constant for each mean."""
        size = np.abs(self.statistic(positions, mean))
        if self.df_resid < math.inf:
            return log_p_values.log_f_pvalue(size**2 / df, df, self.df_resid)
        # The tail is exp(-T²/2) erfcx(T/√2) / 2. Taking out the density at position 0 keeps the
        # digits when the mean is very far from the observed value.
        normal = positions * (mean - positions / 2) + np.log(special.erfcx(size / math.sqrt(2)))
        return (
            normal
            if np.all(df == 1)
            else np.where(df == 1, normal, log_p_values.log_chi2_pvalue(size**2, df))
        )

    def log_masses(self, ends: Floats, mean: Floats, df: Any) -> Floats:
        """The logarithms of the probabilities below and above the observed value, likewise.

        `ends` is by lower or upper end, interval and test. The answer is by side and test.
        """
        sides = np.stack([np.minimum(ends, 0.0), np.maximum(ends, 0.0)], axis=1)
        # Each interval is cut at the mean, and then has a near end and a far one.
        pieces = np.concatenate([np.maximum(sides, mean), np.minimum(sides, mean)[::-1]], axis=2)
        real = (pieces[0] != pieces[1]).nonzero()
        near, far = self.log_tail(pieces[:, *real], mean[real[2]], df[real[2]])
        masses = np.full(pieces.shape[1:], -np.inf)
        masses[real] = near + np.log(np.fmax(-np.expm1(far - near), 1e-300))
        return np.logaddexp.reduce(masses, axis=1)
