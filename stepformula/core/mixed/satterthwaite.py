"""Satterthwaite's degrees of freedom for the t and F tests of a linear mixed model.

A contrast whose estimated variance is v has df = 2 v² / Var(v), with Var(v) found by the delta
method from the Hessian of the deviance (Giesbrecht and Burns 1985). With the residual variance
profiled out of both v and the deviance, that is

    1 / df = g' inv(H) g / v² + 1 / residual_df,

where g is the gradient of v in theta, and H is the Hessian.

Several contrasts are first rotated to be uncorrelated. With q of them, and E the sum of their
df / (df - 2), the F test has 2 E / (E - q) degrees of freedom in its denominator (Fai and Cornelius
1996). In unbalanced data this depends a little on which contrasts span the hypothesis.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats

_EQUAL_DF = 1e-8  # degrees of freedom whose relative difference is within this are equal


class FTest(NamedTuple):
    """The test that some contrasts are all 0."""

    f_value: float
    df: int
    df_denom: float


class CoefficientCovariance(NamedTuple):
    """The covariance of p coefficients, and how uncertain it is.

    Attributes
    ----------
    root : ndarray (p, r)
        S, such that the covariance is SS'.
    derivatives : ndarray (m, r, r)
        Matrices G, such that S G S' is the covariance's derivative in each of m combinations of
        theta. In those combinations the Hessian of the deviance is the identity.
    residual_df
        The number of observations, less the rank for a REML fit.
    """

    root: Floats
    derivatives: Floats
    residual_df: float

    def contrast_df(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom of each row of `contrasts`, or NaN for a row of zeros."""
        return self._whitened_df(contrasts @ self.root)

    def f_test(self, contrasts: Floats, coefficients: Floats) -> FTest:
        """Test that the independent rows of `contrasts`, times the coefficients, are all 0."""
        df = len(contrasts)
        whitened = contrasts @ self.root
        if not df or not np.isfinite(whitened).all():
            return FTest(np.nan, df, np.nan)

        # The statistic is found with each contrast at unit variance, so that units cost no digits.
        deviations = np.hypot.reduce(whitened, axis=1)
        scaled_estimates = contrasts @ coefficients / deviations
        solution = np.linalg.lstsq(whitened / deviations[:, None], scaled_estimates, rcond=None)[0]
        uncorrelated = np.linalg.svd(whitened / deviations.max(), full_matrices=False)[2]
        df_denom = _combine_df(self._whitened_df(uncorrelated))
        return FTest(float(solution @ solution) / df, df, df_denom)

    def _whitened_df(self, whitened: Floats) -> Floats:
        """Return the degrees of freedom of some contrasts, given their products with the root."""
        with np.errstate(all="ignore"):
            units = whitened / np.hypot.reduce(whitened, axis=1, initial=0.0)[:, None]
            relative_derivatives = (units @ self.derivatives * units).sum(axis=2)
            return 1 / ((relative_derivatives**2).sum(axis=0) + 1 / self.residual_df)


def _combine_df(dfs: Floats) -> float:
    """Return the denominator of an F test, given the df of each of its uncorrelated contrasts."""
    if np.ptp(dfs) <= _EQUAL_DF * dfs.max():
        return float(dfs.mean())
    if (dfs <= 2).any():  # the t distribution then has no variance to match
        return 2.0
    excess = (2 / (dfs - 2)).sum()  # E - q
    return float(2 * (len(dfs) + excess) / excess)
