"""Logarithms of upper tail probabilities, right also where the probabilities underflow.

Far in a tail the continued fractions of the incomplete beta and gamma functions (DLMF 8.17.22
and 8.9.2) need few terms, and their leading factors can be taken in logarithms.
"""

from typing import Any

import numpy as np
from scipy import special

from stepformula.core.arrays import Floats

_FAR = 1e-280
_TERMS = 10  # six already give every digit


def log_f(statistic: Any, df: Any, df_resid: Any) -> Floats:
    statistic, df, df_resid = np.broadcast_arrays(np.atleast_1d(statistic), df, df_resid)
    with np.errstate(all="ignore"):
        p = special.fdtrc(df, df_resid, statistic)
        logs = np.log(p)
    far = (p < _FAR) & np.isfinite(statistic)
    if far.any():
        a, b, ratio = df_resid[far] / 2, df[far] / 2, statistic[far] * df[far] / df_resid[far]
        x, fraction = 1 / (1 + ratio), np.ones(len(a))
        for m in range(_TERMS, -1, -1):
            even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
            odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
            fraction = 1 + odd / (1 + even / fraction)
        leading = -a * np.log1p(ratio) - b * np.log1p(1 / ratio) - special.betaln(a, b)
        logs[far] = leading - np.log(a * fraction)
    return logs


def log_chi2(statistic: Any, df: Any) -> Floats:
    statistic, df = np.broadcast_arrays(np.atleast_1d(statistic), df)
    with np.errstate(all="ignore"):
        p = special.chdtrc(df, statistic)
        logs = np.log(p)
    far = (p < _FAR) & np.isfinite(statistic)
    if far.any():
        a, x = df[far] / 2, statistic[far] / 2
        fraction = x
        for m in range(_TERMS, 0, -1):
            fraction = x + (m - a) / (1 + m / fraction)
        logs[far] = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return logs
