"""Inference on the mean of a unit normal that is truncated to a union of intervals.

Positions are measured from the observed value, which is therefore 0.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from stepformula.core.arrays import Floats
from stepformula.inference.selective.quadratics import Interval

_ROOT_2 = math.sqrt(2)


class TruncatedNormal:
    def __init__(self, intervals: Sequence[Interval]) -> None:
        """One of the intervals must have 0 inside it."""
        self._ends = np.array(intervals).T

    def log_odds(self, mean: float) -> float:
        """Of a value above the observed one against one below. It rises with the mean."""
        above = _log_mass(np.maximum(self._ends, 0.0), mean)
        return above - _log_mass(np.minimum(self._ends, 0.0), mean)

    def p_value(self, mean: float) -> float:
        """Twice the smaller tail."""
        return 2 * float(special.expit(-abs(self.log_odds(mean))))

    def interval(self, alpha: float, limit: float) -> Interval:
        """The means that the test accepts. An end beyond the limit is moved outwards."""
        odds = float(special.logit(alpha / 2))
        lower, upper = self._mean_with(odds, limit), self._mean_with(-odds, limit)
        return min(lower, limit), max(upper, -limit)

    def _mean_with(self, log_odds: float, limit: float) -> float:
        """Infinite if no mean within the limit has these odds."""
        from scipy.optimize import brentq

        def excess(mean: float) -> float:
            return self.log_odds(mean) - log_odds

        sign, near, far = (1 if excess(0.0) < 0 else -1), 0.0, min(4.0, limit)
        while sign * excess(sign * far) < 0:
            if far == limit:
                return sign * math.inf
            near, far = far, min(4 * far, limit)
        return float(brentq(excess, sign * near, sign * far, xtol=1e-12))


def _log_mass(ends: Floats, mean: float) -> float:
    """The logarithm of the intervals' probability, over the density at 0 and up to a constant.

    The tail beyond a distance d from the mean is exp(-d²/2) erfcx(d/√2) / 2. Taking out the
    density at 0 keeps the digits when the mean is very far from the observed value.
    """
    # Each interval is cut at the mean, and has a near end and a far one.
    near, far = np.hstack([np.maximum(ends, mean), np.minimum(ends, mean)[::-1]])
    near, far = near[near != far], far[near != far]
    distance, width = np.abs(near - mean), np.abs(far - near)
    beyond = special.erfcx((distance + width) / _ROOT_2) * np.exp(-width * (distance + width / 2))
    tails = np.maximum(special.erfcx(distance / _ROOT_2) - beyond, 1e-300)
    return float(np.logaddexp.reduce(near * (mean - near / 2) + np.log(tails)))
