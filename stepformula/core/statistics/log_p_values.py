"""Logarithms of p-values, which stay accurate where the p-values themselves underflow.

Far in a tail the continued fractions of the incomplete beta and gamma functions (DLMF 8.17.22
and 8.9.2) need few terms, and their leading factors can be taken in logarithms.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stepformula.core.arrays import Floats

_NEAR_UNDERFLOW = 1e-280  # below this probability the continued fraction is used
_FRACTION_TERMS = 10  # six already give every digit


def log_f_pvalue(statistic: ArrayLike, df: ArrayLike, df_resid: ArrayLike) -> Floats:
    """Return log P(F > statistic) on (df, df_resid) degrees of freedom, as an array.

    The probability is the incomplete beta function I_x(a, b), with a = df_resid / 2, b = df / 2
    and x = 1 / (1 + statistic * df / df_resid). The arguments are broadcast together.
    """
    statistic, df, df_resid = np.broadcast_arrays(np.atleast_1d(statistic), df, df_resid)
    with np.errstate(all="ignore"):
        p = special.fdtrc(df, df_resid, statistic)
        logs = np.log(p)

    far = (p < _NEAR_UNDERFLOW) & np.isfinite(statistic)
    if far.any():
        a = df_resid[far] / 2
        b = df[far] / 2
        ratio = statistic[far] * df[far] / df_resid[far]
        x = 1 / (1 + ratio)
        fraction = np.ones(len(a))
        for m in range(_FRACTION_TERMS, -1, -1):
            even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
            odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
            fraction = 1 + odd / (1 + even / fraction)
        leading = -a * np.log1p(ratio) - b * np.log1p(1 / ratio) - special.betaln(a, b)
        logs[far] = leading - np.log(a * fraction)
    return logs


def log_chi2_pvalue(statistic: ArrayLike, df: ArrayLike) -> Floats:
    """Return log P(chi-squared > statistic) on `df` degrees of freedom, as an array.

    The probability is the incomplete gamma function Q(a, x), with a = df / 2, x = statistic / 2.
    """
    statistic, df = np.broadcast_arrays(np.atleast_1d(statistic), df)
    with np.errstate(all="ignore"):
        p = special.chdtrc(df, statistic)
        logs = np.log(p)

    far = (p < _NEAR_UNDERFLOW) & np.isfinite(statistic)
    if far.any():
        a = df[far] / 2
        x = statistic[far] / 2
        fraction = x
        for m in range(_FRACTION_TERMS, 0, -1):
            fraction = x + (m - a) / (1 + m / fraction)
        logs[far] = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return logs
