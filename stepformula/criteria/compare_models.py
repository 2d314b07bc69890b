"""Computing the criteria and tests that compare models, from each model's loss and rank.

A kind of model picks the class that suits its likelihood, in `Model.criteria`:

    class                  models are ranked by           a move is tested by
    Criteria               -2 llf + penalty               change in deviance, as chi-squared
    SatterthwaiteCriteria  the same                       F, with its own denominator
    DispersionCriteria     n log(deviance) + penalty      F = change / (df * dispersion)
    LeastSquaresCriteria   the same, Cp or R-squared      the exact F test

The loss is a deviance or a residual sum of squares, and llf is the log-likelihood. The penalties
are in `information_criteria.py`. A move adds one term to a model or removes one.

The methods work on one model, or on arrays with an entry for each of many. Callers silence numpy's
warnings: a perfect fit has an infinite likelihood, and a saturated model has no F ratio.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.statistics.log_p_values import log_chi2_pvalue, log_f_pvalue
from stepformula.criteria.information_criteria import CRITERIA

# A number for one model, or an array with a number for each of many. A union of the two types
# would make every caller assert which it has.
PerModel: TypeAlias = Any

# An R-squared nearer to 0 than this is rounding error, as in the model with no terms.
_RSQUARED_ROUNDING = 1e-14


class ModelStatistics(NamedTuple):
    """The statistics that a criterion is computed from, for one model or an array of models.

    Attributes
    ----------
    loss
        The deviance or the residual sum of squares.
    rank
        The number of estimated parameters, not counting a dispersion.
    has_constant
        Whether the columns span a constant, which decides whether R-squared is centred.
    llf
        The log-likelihood. Least squares leaves it out, since it follows from the loss.
    n_free_terms
        The number of terms that are not forced. Only the extended BIC needs it.
    """

    loss: PerModel
    rank: PerModel
    has_constant: PerModel = True
    llf: PerModel = None
    n_free_terms: PerModel = None


class TableHeadings(NamedTuple):
    """The names of three columns of a result's tables, which depend on the kind of model."""

    change: str  # the change in loss that a move makes
    loss: str  # the loss after the move
    statistic: str  # the statistic that tests the move


@dataclass(frozen=True)
class Criteria:
    """The criteria and chi-squared tests of a likelihood that has no dispersion to estimate.

    The fields describe the sample and the search. The class attributes describe the likelihood,
    and subclasses override them.

    Attributes
    ----------
    nobs
        The number of observations.
    penalty_nobs
        The sample size in BIC and AICc: `nobs`, or for a Cox model the number of events.
    max_parameters
        The most parameters that a model may have, if that is not one for each observation.
    n_uncounted_parameters
        The number of parameters that the residual degrees of freedom do not count.
    n_free_terms
        The number of terms that the search is free to choose, for the extended BIC.
    gamma
        The weight that the extended BIC gives to the number of possible models.
    use_t
        Whether Wald and score tests are F tests. If None, `use_t_by_default` decides.
    denominator_df
        The denominator's degrees of freedom in those F tests, if they are not the residual's.
    is_pooled
        Whether the fits are pooled across imputations. Each move's test then has a denominator of
        its own, and the tables show no information criterion.
    headings
        The names of the columns of a result's tables.
    default_columns
        The `table_columns` of a fit to one table.
    candidates_show_loss
        Whether the table of candidates shows the loss.
    ranks_as_reported
        Whether `ranking_key` puts models in the same order as `reported_value`.
    loss_rounding
        The relative difference that rounding may leave between two equal losses.
    distribution
        The distribution that a test of a change in loss is referred to.
    use_t_by_default
        Whether Wald and score tests are F tests when `use_t` is None.
    """

    nobs: float
    penalty_nobs: float
    _: KW_ONLY
    max_parameters: float | None = None
    n_uncounted_parameters: int = 0
    n_free_terms: int = 0
    gamma: float = 1.0
    use_t: bool | None = None
    denominator_df: float | None = None
    is_pooled: bool = False

    headings: ClassVar = TableHeadings(
        change="deviance_change", loss="deviance", statistic="statistic"
    )
    default_columns: ClassVar[dict[str, str]] = {"aic": "aic", "bic": "bic"}
    candidates_show_loss: ClassVar = True
    ranks_as_reported: ClassVar = True
    loss_rounding: ClassVar = 1e-11
    distribution: ClassVar = "chi2"
    use_t_by_default: ClassVar = False

    @property
    def max_rank(self) -> float:
        """The most parameters that a model may have."""
        return self.nobs if self.max_parameters is None else self.max_parameters

    @property
    def has_own_denominators(self) -> bool:
        """Whether each move's F test has its own denominator degrees of freedom."""
        return self.is_pooled

    @property
    def table_columns(self) -> dict[str, str]:
        """The criteria that the tables show whatever the rule, by the names of their columns."""
        return {} if self.is_pooled else self.default_columns

    def complete_data_df(self, rank: int) -> float:
        """Return the degrees of freedom of one table's fit, for pooling across imputations.

        They are those of the residual, or for a Cox model the events less the coefficients.
        """
        return self.denominator_df or max(self.penalty_nobs - rank + self.n_uncounted_parameters, 1)

    def is_perfect_fit(self, loss: float) -> bool:
        """Return whether a fit with this loss leaves nothing to test a further term against.

        That never happens here, as a chi-squared test needs no estimate of the dispersion.
        """
        return False

    # Penalised criteria. `criterion` is a name in `CRITERIA`, or the penalty for each parameter.

    def reported_value(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return a penalised criterion as it is reported."""
        return -2 * model.llf + self.penalty(criterion, model)

    def ranking_key(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return a penalised criterion in the form that models are ranked by, smallest first."""
        return self.reported_value(criterion, model)

    def penalty(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return what an information criterion adds to -2 log-likelihood."""
        if not isinstance(criterion, str):
            return model.rank * criterion
        compute_penalty = CRITERIA[criterion].penalty
        assert compute_penalty is not None
        return compute_penalty(model, self)

    # Tests

    def change_statistic(
        self, change: PerModel, df: PerModel, loss: PerModel, rank: PerModel, dispersion: PerModel
    ) -> Floats:
        """Return the statistic that tests a model against a larger one, by their change in loss.

        Parameters
        ----------
        change, df
            The differences between the two models in loss and in rank.
        loss, rank, dispersion
            The larger model's. The dispersion is None for least squares.

        Returns
        -------
        ndarray
            The likelihood-ratio chi-squared, which is `change` itself, or NaN where the ranks are
            equal. Only the F test of a subclass uses the last three arguments.
        """
        return np.where(df > 0, change, np.nan)

    def log_p_value(self, statistic: Floats, df: PerModel, rank: PerModel) -> Floats:
        """Return the log p-value of a `change_statistic`. `rank` is the larger model's."""
        return log_chi2_pvalue(statistic, df)

    def wald_or_score_test(
        self, chi2: Floats, df: PerModel, rank: PerModel, df_denom: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return a Wald or score statistic as it is reported, and the logarithm of its p-value.

        The statistic is `chi2` itself, or F = chi2 / df. `rank` is the larger model's. `df_denom`
        has each F test's own denominator degrees of freedom, if the engine gives them.
        """
        if not self._wald_and_score_use_f:
            return chi2, log_chi2_pvalue(chi2, df)
        f_value = chi2 / df
        if df_denom is not None:
            return f_value, log_f_pvalue(f_value, df, df_denom)
        df_resid = self.nobs - rank + self.n_uncounted_parameters
        return f_value, log_f_pvalue(f_value, df, self.denominator_df or df_resid)

    def reference_distribution(self, wald_or_score: bool) -> str:
        """Return "F" or "chi2": the distribution of a Wald or score test, or of one of the loss."""
        if not wald_or_score:
            return self.distribution
        return "F" if self._wald_and_score_use_f else "chi2"

    @property
    def _wald_and_score_use_f(self) -> bool:
        """Whether Wald and score statistics are referred to F, and not to chi-squared."""
        return self.use_t_by_default if self.use_t is None else self.use_t


@dataclass(frozen=True)
class SatterthwaiteCriteria(Criteria):
    """The criteria of a linear mixed model whose moves are tested by Satterthwaite's F."""

    headings: ClassVar = Criteria.headings._replace(statistic="f_value")
    use_t_by_default: ClassVar = True

    @property
    def has_own_denominators(self) -> bool:
        return True


@dataclass(frozen=True)
class DispersionCriteria(Criteria):
    """The criteria and F tests of a model that estimates a dispersion, such as a gamma GLM.

    statsmodels reports the likelihood at each model's Pearson dispersion, which does not maximise
    it: on skewed data a real effect can lower it, and noise raise it. So `reported_value` reports
    that likelihood, but `ranking_key` ranks models as if the deviance were a sum of squares.

    Attributes
    ----------
    log_weights
        The sum of the logarithms of the precision weights.
    """

    log_weights: float = 0.0

    ranks_as_reported: ClassVar = False
    distribution: ClassVar = "F"

    @property
    def max_rank(self) -> float:
        """The most parameters that leave the dispersion one residual degree of freedom."""
        return self.nobs - 1

    def is_perfect_fit(self, loss: float) -> bool:
        """Return whether the loss is 0, so that an F ratio would have no denominator."""
        return loss == 0

    def gaussian_llf(self, ssr: PerModel) -> PerModel:
        """Return the Gaussian log-likelihood at the variance ssr / n, which maximises it."""
        n = self.nobs
        return np.log(ssr) * (-n / 2) + (self.log_weights - n * (1 + math.log(2 * math.pi / n))) / 2

    def ranking_key(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return the criterion of a Gaussian model whose residual sum of squares is the loss."""
        penalty = self.penalty(criterion, model)
        key = -2 * self.gaussian_llf(model.loss) + penalty
        if criterion == "aicc":
            # An infinite penalty outweighs the infinite likelihood of a perfect fit.
            return np.where(penalty < np.inf, key, np.inf)
        return key

    def change_statistic(
        self, change: PerModel, df: PerModel, loss: PerModel, rank: PerModel, dispersion: PerModel
    ) -> Floats:
        """Return F = change / (df * dispersion).

        If `dispersion` is None, it is the larger model's residual mean square, loss / (n - rank).
        """
        if dispersion is None:
            dispersion = np.divide(loss, self.nobs - rank)
        return np.divide(change, df * dispersion)

    def log_p_value(self, statistic: Floats, df: PerModel, rank: PerModel) -> Floats:
        """Return the logarithm of the p-value of F, on `df` and the residual degrees of freedom."""
        return log_f_pvalue(statistic, df, self.nobs - rank)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresCriteria(DispersionCriteria):
    """The criteria and F tests of a linear model, which also has R-squared and Mallows' Cp.

    Attributes
    ----------
    centred_tss, uncentred_tss
        The response's sums of squares about its mean and about zero. R-squared uses the first if
        the model spans a constant, and otherwise the second.
    error_variance
        A function that returns the error variance for Cp, or NaN if there is no estimate. It may
        have to fit the full model, so it is called only if Cp is asked for.
    """

    centred_tss: float
    uncentred_tss: float
    error_variance: Callable[[], PerModel]

    headings: ClassVar = TableHeadings(change="ss_change", loss="ssr", statistic="f_value")
    default_columns: ClassVar = {
        "rsquared": "r2",
        "rsquared_adj": "adjr2",
        "cp": "cp",
        **Criteria.default_columns,
    }
    candidates_show_loss: ClassVar = False
    ranks_as_reported: ClassVar = True
    loss_rounding: ClassVar = 1e-13
    use_t_by_default: ClassVar = True

    def reported_value(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return a criterion as it is reported. The criterion may also be "r2", for R-squared."""
        key = self.ranking_key(criterion, model)
        if criterion in ("r2", "adjr2"):
            rsquared = 1 - key
            return np.where(np.abs(rsquared) < _RSQUARED_ROUNDING, 0.0, rsquared)
        return key

    def ranking_key(self, criterion: str | float, model: ModelStatistics) -> PerModel:
        """Return a criterion in the form that models are ranked by, smallest first.

        For R-squared, adjusted or not, that is 1 - R², which keeps its digits in a very good fit.
        """
        n = self.nobs
        ssr = model.loss
        if criterion == "cp":
            return ssr / self.error_variance() - n + 2 * model.rank
        if criterion == "r2":
            return ssr / np.where(model.has_constant, self.centred_tss, self.uncentred_tss)
        if criterion == "adjr2":
            df_resid = np.where(n > model.rank, n - model.rank, np.nan)
            variance = np.where(
                model.has_constant, self.centred_tss / (n - 1), self.uncentred_tss / n
            )
            return ssr / df_resid / variance
        return super().ranking_key(criterion, model)
