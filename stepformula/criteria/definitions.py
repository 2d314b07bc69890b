"""The figures that models are compared by, for one model or an array of them.

`loss` is a deviance or a residual sum of squares, `rank` counts the estimated parameters, `llf`
is the log-likelihood, and `constant` says whether the columns span a constant. Callers silence
numpy's warnings: a perfect fit has an infinite likelihood, and a saturated model has no F ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betaln

from stepformula.core.arrays import Floats
from stepformula.core.statistics import log_p_values
from stepformula.data.sample import Sample


class Figures(NamedTuple):
    """What a criterion needs to know of a model, or of an array of models."""

    loss: Any
    rank: Any
    constant: Any = True
    llf: Any = None
    size: Any = None  # the number of free terms, which the extended BIC alone needs


class Headings(NamedTuple):
    """What the tables call the change in loss, the loss, and a test's statistic."""

    change: str
    loss: str
    statistic: str


@dataclass(frozen=True)
class Criteria:
    """For a likelihood that has no dispersion to estimate. Its tests are chi-squared."""

    nobs: float
    bic_n: float  # the sample size in BIC and AICc
    # The denominator's degrees of freedom in a robust F test, if they are not the residual's.
    test_df: float | None = field(default=None, kw_only=True)
    use_t: bool | None = field(default=None, kw_only=True)  # if given, it overrules `small_sample`
    n_free: int = field(default=0, kw_only=True)  # terms to select from, and
    gamma: float = field(default=1.0, kw_only=True)  # the weight of that in the extended BIC
    most: float | None = field(default=None, kw_only=True)  # parameters, if not one a row
    uncounted: int = field(default=0, kw_only=True)  # parameters that cost the residual no df

    headings: ClassVar = Headings("deviance_change", "deviance", "statistic")
    distribution: ClassVar = "chi2"
    small_sample: ClassVar = False  # whether Wald and score tests are F tests too
    rounding: ClassVar = 1e-11  # the share of a loss by which two equal ones may differ
    ranks_as_reported: ClassVar = True  # whether `key` orders models as `value` does
    lists_loss: ClassVar = True  # whether the table of candidates shows the loss
    always_shown: ClassVar[dict[str, str]] = {"aic": "aic", "bic": "bic"}  # by column

    @property
    def max_rank(self) -> float:
        """The most parameters that a model may have."""
        return self.nobs if self.most is None else self.most

    def is_perfect(self, loss: float) -> bool:
        """Whether a fit leaves nothing to test a further term against."""
        return False

    def value(self, criterion: str | float, model: Figures) -> Any:
        """A penalised criterion, as it is reported."""
        return -2 * model.llf + self.penalty(criterion, model)

    def key(self, criterion: str | float, model: Figures) -> Any:
        """A penalised criterion to rank by, smallest first."""
        return self.value(criterion, model)

    def penalty(self, criterion: str | float, model: Figures) -> Any:
        """What an information criterion adds to -2 log-likelihood."""
        n, rank = self.bic_n, model.rank
        if criterion == "ebic":  # Chen and Chen (2008): BIC + 2 gamma log C(P, k)
            log_models = -math.log1p(self.n_free) - betaln(
                self.n_free - model.size + 1, model.size + 1
            )
            return rank * math.log(n) + 2 * self.gamma * log_models
        if criterion == "aicc":
            return np.where(n - rank > 1, np.divide(2 * n * rank, n - rank - 1), np.inf)
        return rank * (
            2.0 if criterion == "aic" else math.log(n) if criterion == "bic" else criterion
        )

    def statistic(self, change: Any, df: Any, loss: Any, rank: Any, dispersion: Any) -> Floats:
        """The test of a change in loss. The last three figures are the larger model's."""
        return np.where(df > 0, change, np.nan)

    def log_p(self, statistic: Floats, df: Any, rank: Any) -> Floats:
        """The logarithm of a statistic's p-value. `rank` is the larger model's."""
        return log_p_values.log_chi2_pvalue(statistic, df)

    @property
    def _own_tests_are_f(self) -> bool:
        """Whether Wald and score statistics are referred to F, and not to chi-squared."""
        return self.small_sample if self.use_t is None else self.use_t

    def distribution_of(self, own: bool) -> str:
        """What a test is referred to: one with its `own` statistic, or one of a change in loss."""
        if not own:
            return self.distribution
        return "F" if self._own_tests_are_f else "chi2"

    def own_test(self, chi2: Floats, df: Any, rank: Any) -> tuple[Floats, Floats]:
        """A Wald or score statistic as it is shown, and the logarithm of its p-value."""
        if not self._own_tests_are_f:
            return chi2, log_p_values.log_chi2_pvalue(chi2, df)
        df_resid = self.nobs - rank + self.uncounted
        return chi2 / df, log_p_values.log_f_pvalue(chi2 / df, df, self.test_df or df_resid)


@dataclass(frozen=True)
class DispersionCriteria(Criteria):
    """For a model that estimates a dispersion. Its tests are F tests.

    statsmodels reports the likelihood at each model's Pearson dispersion, which does not maximise
    it: on skewed data a real effect can lower it, and noise raise it. So models are ranked as if
    the deviance were a sum of squares.
    """

    log_weights: float = 0.0  # the sum of the logarithms of the precision weights

    distribution: ClassVar = "F"
    ranks_as_reported: ClassVar = False

    @property
    def max_rank(self) -> float:
        return self.nobs - 1  # the dispersion needs a residual degree of freedom

    def is_perfect(self, loss: float) -> bool:
        return loss == 0

    def gaussian_llf(self, ssr: Any) -> Any:
        """The Gaussian log-likelihood at this residual sum of squares."""
        n = self.nobs
        return np.log(ssr) * (-n / 2) + (self.log_weights - n * (1 + math.log(2 * math.pi / n))) / 2

    def key(self, criterion: str | float, model: Figures) -> Any:
        penalty = self.penalty(criterion, model)
        key = -2 * self.gaussian_llf(model.loss) + penalty
        return np.where(penalty < np.inf, key, np.inf) if criterion == "aicc" else key

    def statistic(self, change: Any, df: Any, loss: Any, rank: Any, dispersion: Any) -> Floats:
        if dispersion is None:
            dispersion = np.divide(loss, self.nobs - rank)
        return np.divide(change, df * dispersion)

    def log_p(self, statistic: Floats, df: Any, rank: Any) -> Floats:
        return log_p_values.log_f_pvalue(statistic, df, self.nobs - rank)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresCriteria(DispersionCriteria):
    """For a linear model, which also has R-squared and Mallows' Cp."""

    centred_total: float
    raw_total: float
    variance: Callable[[], Any]  # for Cp; NaN where the full model gives none

    headings: ClassVar = Headings("ss_change", "ssr", "f_value")
    small_sample: ClassVar = True
    rounding: ClassVar = 1e-13
    lists_loss: ClassVar = False
    ranks_as_reported: ClassVar = True
    always_shown: ClassVar = {"rsquared": "r2", "rsquared_adj": "adjr2", "cp": "cp"} | (
        Criteria.always_shown
    )

    @classmethod
    def of(cls, sample: Sample) -> "LeastSquaresCriteria":
        reduction, (centred, raw) = sample.reduction, sample.reduction.total_sums_of_squares()
        sizes = reduction.nobs, reduction.nobs, reduction.log_weights
        return cls(*sizes, centred_total=centred, raw_total=raw, variance=sample.error_variance)

    def value(self, criterion: str | float, model: Figures) -> Any:
        key = self.key(criterion, model)
        if criterion in ("r2", "adjr2"):  # exactly 0 for the model of no terms
            return np.where(np.abs(1 - key) < 1e-14, 0.0, 1 - key)
        return key

    def key(self, criterion: str | float, model: Figures) -> Any:
        """R-squared is ranked by its complement, which keeps its digits in a near-perfect fit."""
        n, (ssr, rank, constant) = self.nobs, model[:3]
        if criterion == "cp":
            return ssr / self.variance() - n + 2 * rank
        if criterion == "r2":
            return ssr / np.where(constant, self.centred_total, self.raw_total)
        if criterion == "adjr2":
            variance = np.where(constant, self.centred_total / (n - 1), self.raw_total / n)
            return ssr / np.where(n > rank, n - rank, np.nan) / variance
        return super().key(criterion, model)
