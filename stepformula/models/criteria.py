"""The figures that models are compared by, for one model or an array of them.

All follow statsmodels' conventions. Callers silence numpy's warnings: a perfect fit has an
infinite likelihood, and a saturated model has no F ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core import tails
from stepformula.core.arrays import Floats


@dataclass(frozen=True)
class Criteria:
    """`loss` is a residual sum of squares or a deviance, and `rank` counts the intercept."""

    nobs: float
    log_weights: float
    centred_total: float
    raw_total: float
    variance: Callable[[], float]  # for Cp; NaN where the full model gives none
    intercept: bool
    generalised: bool = False
    fixed_dispersion: bool = False

    @property
    def max_rank(self) -> float:
        """A dispersion that is estimated needs one residual degree of freedom."""
        return self.nobs - (not self.fixed_dispersion)

    @property
    def by_deviance(self) -> bool:
        """Whether a GLM's models are ranked as if the deviance were a sum of squares.

        statsmodels takes the likelihood at each model's Pearson dispersion, which does not
        maximise it. On skewed data a real effect can then lower it, and noise raise it.
        """
        return self.generalised and not self.fixed_dispersion

    def llf(self, ssr: Any) -> Any:
        """Of least squares."""
        n = self.nobs
        return np.log(ssr) * (-n / 2) + (self.log_weights - n * (1 + math.log(2 * math.pi / n))) / 2

    def rsquared(self, ssr: Any, constant: Any = True) -> Any:
        return _complement(ssr / np.where(constant, self.centred_total, self.raw_total))

    def value(
        self, criterion: str | float, loss: Any, rank: Any, llf: Any = None, constant: Any = True
    ) -> Any:
        """A penalised criterion, as it is reported."""
        key = self._measure(criterion, loss, rank, llf, constant)
        return _complement(key) if criterion == "adjr2" else key

    def key(
        self, criterion: str | float, loss: Any, rank: Any, llf: Any = None, constant: Any = True
    ) -> Any:
        """To rank by, smallest first. 1 - adjusted R² keeps its digits in a near-perfect fit."""
        return self._measure(criterion, loss, rank, None if self.by_deviance else llf, constant)

    def _measure(
        self, criterion: str | float, loss: Any, rank: Any, llf: Any, constant: Any
    ) -> Any:
        n = self.nobs
        if criterion == "cp":
            return loss / self.variance() - n + 2 * rank
        if criterion == "adjr2":
            variance = np.where(constant, self.centred_total / (n - 1), self.raw_total / n)
            return loss / np.where(n > rank, n - rank, np.nan) / variance
        misfit = -2 * (self.llf(loss) if llf is None else llf)
        if criterion == "aicc":
            return np.where(n - rank > 1, misfit + np.divide(2 * n * rank, n - rank - 1), np.inf)
        penalty = 2.0 if criterion == "aic" else math.log(n) if criterion == "bic" else criterion
        return misfit + penalty * rank

    def statistic(self, change: Any, df: Any, loss: Any, rank: Any, dispersion: Any) -> Floats:
        """F, or chi-squared if the dispersion is fixed. The last three are the larger model's."""
        if self.fixed_dispersion:
            return np.where(df > 0, change, np.nan)
        if dispersion is None:
            dispersion = np.divide(loss, self.nobs - rank)
        return np.divide(change, df * dispersion)

    def log_p(self, statistic: Floats, df: Any, rank: Any) -> Floats:
        if self.fixed_dispersion:
            return tails.log_chi2(statistic, df)
        return tails.log_f(statistic, df, self.nobs - rank)


def _complement(share: Any) -> Any:
    """1 - share, and exactly 0 for the model of no terms, whichever way rounding falls."""
    return np.where(np.abs(1 - share) < 1e-14, 0.0, 1 - share)
