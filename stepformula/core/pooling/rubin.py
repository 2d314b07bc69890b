"""Rubin's rules for pooling estimates over m imputations, and the tests that go with them.

Each table gives estimates and their covariance. With Q the mean of the estimates, U the mean of the
covariances, and B the covariance of the estimates between tables,

    the pooled estimate is Q, and its covariance is T = U + (1 + 1/m) B    (Rubin 1987).

One coefficient is tested by t, on the degrees of freedom of Barnard and Rubin (1999). Several are
tested by the F statistic D1 of Li, Raghunathan and Rubin (1991), with the denominator of Reiter
(2007). Both use `complete_df`, the degrees of freedom that a fit to complete data would have.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.statistics.sandwich import wald_statistic

# With so many denominator degrees of freedom, F is chi-squared to all the digits that matter.
_MAX_DF = 1e10
# Reiter's approximation is for k (m - 1) above this number, which is also the least that it gives.
_REITER_LIMIT = 4.0


class PooledScalars(NamedTuple):
    """Quantities that were each pooled on their own. All arrays have the same shape."""

    estimates: Floats  # Q
    variances: Floats  # T
    df: Floats  # of the t distribution of Q / sqrt(T)
    fmi: Floats  # the fraction of the information about each that is missing


class PooledTest(NamedTuple):
    """An F test that some coefficients are all 0."""

    f_value: float
    df_denom: float


def pool_scalars(estimates: Floats, variances: Floats, complete_df: float) -> PooledScalars:
    """Pool each of some quantities, given their estimates and variances with shape (m, ...)."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    with np.errstate(all="ignore"):
        share = np.where(total == 0, 0.0, between / total)  # lambda: the share due to imputation
        df = 1 / (share**2 / (m - 1) + 1 / ((1 - share) * _adjusted_df(complete_df)))
    fmi = share + (1 - share) * 2 / (df + 3)
    return PooledScalars(estimates.mean(axis=0), total, df, fmi)


def pooled_covariance_root(estimates: Floats, roots: list[Floats]) -> Floats:
    """Return S with SS' = T, given the (m, k) estimates and a root of each table's covariance."""
    m = len(estimates)
    deviations = (estimates - estimates.mean(axis=0)).T
    within = [root / np.sqrt(m) for root in roots]
    return np.hstack([*within, deviations * np.sqrt((1 + 1 / m) / (m - 1))])


def pooled_wald_test(estimates: Floats, covariances: Floats, complete_df: float) -> PooledTest:
    """Test that k coefficients are 0, given estimates (m, k) and covariances (m, k, k).

    The result is NaN if the mean covariance is singular.
    """
    m, k = estimates.shape
    if k == 1:
        pooled = pool_scalars(estimates, covariances[:, 0], complete_df)
        return PooledTest((pooled.estimates**2 / pooled.variances).item(), pooled.df.item())

    mean = estimates.mean(axis=0)
    within = covariances.mean(axis=0)
    chi2 = wald_statistic(mean, within)
    if np.isnan(chi2):
        return PooledTest(np.nan, np.nan)

    # r = (1 + 1/m) trace(B inv(U)) / k is the mean relative increase in variance. The columns are
    # scaled to unit variance, as their units may be far apart.
    scale = np.sqrt(within.diagonal())
    deviations = ((estimates - mean) / scale).T
    solved = np.linalg.solve(within / scale / scale[:, None], deviations)
    r = (1 + 1 / m) * np.sum(deviations * solved) / (m - 1) / k
    return PooledTest(chi2 / (k * (1 + r)), _d1_denominator_df(r, k, m, complete_df))


def _adjusted_df(complete_df: float) -> float:
    """Return the degrees of freedom that are left if the tables do not differ at all."""
    return complete_df * (complete_df + 1) / (complete_df + 3)


def _d1_denominator_df(r: float, k: int, m: int, complete_df: float) -> float:
    """Return the denominator's degrees of freedom in D1, in the symbols of Reiter (2007)."""
    t = k * (m - 1)
    if t <= _REITER_LIMIT:  # the large-sample value of Li, Raghunathan and Rubin
        return min(t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2, _MAX_DF) if r else _MAX_DF

    adjusted_df = _adjusted_df(complete_df)
    a = r * t / (t - 2)
    b = 1 + a
    c = adjusted_df - 2 * b
    d = adjusted_df - 4 * b
    if d <= 0:  # the formula fails in so small a sample, but tends to its limit as d falls to 0
        return min(_REITER_LIMIT, adjusted_df)

    second_order = (
        c / (b**2 * d) + 8 * c / (b * d**2) + 4 / (b * d) + 4 / (c * d) + 16 * c / d**3 + 8 / d**2
    )
    return _REITER_LIMIT + 1 / (1 / d + a**2 / (t - 4) * second_order)
