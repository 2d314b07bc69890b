"""The part of `StepResults` that reports coefficients, standard errors and goodness of fit.

The values are computed by the `ModelFit` of each kind of model, and treat the selected terms as if
they had been chosen in advance.
"""

from typing import Any

import pandas as pd

from stepformula.errors import UnavailableError
from stepformula.results.anova import anova_table
from stepformula.results.interface.base import ResultBase, get_fit_attribute
from stepformula.search.variance_inflation import TermInflation


class _FitAttribute:
    """An attribute of a result that is read from the fit's attribute of the same name."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "FitStatistics | None", owner: type | None = None) -> Any:
        return self if result is None else result._statistic(self._name)


class FitStatistics(ResultBase):
    """The statistics of the selected model's fit, under statsmodels' names."""

    # Every kind of model.
    params = _FitAttribute("The coefficients, labelled as statsmodels labels them.")
    bse = _FitAttribute("The coefficients' standard errors.")
    tvalues = _FitAttribute("The coefficients divided by their standard errors.")
    pvalues = _FitAttribute("Two-sided p-values, which ignore the selection.")
    cov_type = _FitAttribute(
        "The type of standard errors: 'nonrobust', 'HC0' to 'HC3' or 'cluster'."
    )
    nobs = _FitAttribute("The number of observations: rows, or the sum of the frequency weights.")
    df_model = _FitAttribute("The model's rank, less one for a constant.")
    df_resid = _FitAttribute("The number of observations less the model's rank.")
    scale = _FitAttribute("The residual mean square, or a GLM's dispersion.")
    llf = _FitAttribute("The log-likelihood.")
    aic = _FitAttribute("Akaike's information criterion: -2 llf + 2 rank.")
    bic = _FitAttribute("The Bayesian information criterion: -2 llf + log(nobs) rank.")
    fittedvalues = _FitAttribute("The fitted means of the rows used, with any offset.")
    resid = _FitAttribute("The response less the fitted values.")

    # Linear models.
    ssr = _FitAttribute("The weighted residual sum of squares.")
    ess = _FitAttribute("The explained sum of squares.")
    centered_tss = _FitAttribute("The response's sum of squares about its mean.")
    uncentered_tss = _FitAttribute("The response's sum of squares about zero.")
    mse_model = _FitAttribute("The explained mean square: ess / df_model.")
    mse_resid = _FitAttribute("The residual mean square: ssr / df_resid.")
    mse_total = _FitAttribute("The total sum of squares divided by its degrees of freedom.")
    rsquared = _FitAttribute("R-squared; uncentred if the model spans no constant.")
    rsquared_adj = _FitAttribute("R-squared adjusted for the degrees of freedom.")
    fvalue = _FitAttribute("The F statistic of the whole model.")
    f_pvalue = _FitAttribute("The p-value of fvalue, which ignores the selection.")
    press = _FitAttribute("The sum of squared leave-one-out errors, with the terms held fixed.")

    # Other kinds of model.
    deviance = _FitAttribute("A GLM's deviance.")
    null_deviance = _FitAttribute("A GLM's deviance with the constant and the offset alone.")
    pearson_chi2 = _FitAttribute("A GLM's Pearson statistic.")
    converged = _FitAttribute("Whether a GLM's fit converged to finite coefficients.")
    theta = _FitAttribute("A negative binomial model's theta; infinite at the Poisson limit.")
    thresholds = _FitAttribute("An ordinal model's cutpoints.")
    concordance = _FitAttribute("A Cox model's share of comparable pairs that it orders correctly.")
    n_events = _FitAttribute("The number of events in a Cox model's rows.")
    hazard_ratios = _FitAttribute("A Cox model's coefficients, exponentiated.")

    # Mixed models.
    variance_components = _FitAttribute("A table of a mixed model's variances and correlations.")
    random_effects = _FitAttribute("A table of the predicted effects of a mixed model's groups.")
    singular = _FitAttribute("Whether a mixed model has a variance of 0 or a perfect correlation.")
    reml_criterion = _FitAttribute("-2 times a linear mixed model's restricted log-likelihood.")
    df_satterthwaite = _FitAttribute("The df of each of a linear mixed model's t tests.")

    # A fit that is pooled across imputations.
    fmi = _FitAttribute("The fraction of the information on each coefficient that is missing.")

    @property
    def standardized_params(self) -> pd.Series:
        """Each slope times the standard deviation of its column.

        In a linear model it is also divided by the standard deviation of the response.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).standardized_params.round(3).to_dict()
        {'x1': 0.574, 'x2': 0.685}
        """
        return self._fit.standardised_slopes()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the coefficients at level 1 - alpha, which ignore the selection.

        They are Wald's, except that ``family="firth"`` profiles its penalised likelihood.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).conf_int().loc["x1"].round(2).tolist()
        [1.2, 1.74]
        """
        return self._fit.conf_int(alpha)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).cov_params().shape
        (3, 3)
        """
        return self._fit.cov_params()

    def anova(self, typ: int | str = 1) -> pd.DataFrame:
        """Return the analysis of variance by term, or for a GLM the analysis of deviance.

        A linear mixed model has Satterthwaite's F tests.

        Parameters
        ----------
        typ : {1, 2, 3}
            Test each term after those above it (1), after all that do not contain it (2), or
            after all others (3).

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).anova().sum_sq.round(1).to_dict()
        {'x1': 1450.1, 'x2': 1207.8, 'Residual': 57.9}
        """
        return anova_table(self._fit, typ)

    def vif(self) -> pd.Series:
        """Return each term's variance inflation factor, generalised for a term of several columns.

        The value is infinite for a term that is aliased with the others.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).vif().round(2).to_dict()
        {'x1': 1.06, 'x2': 1.06}
        """
        fit = self._fit
        vif_by_term = TermInflation(fit.sample).vifs(fit.terms)
        values = [vif_by_term[term] for term in fit.terms]
        labels = pd.Index([fit.sample.term_columns.labels[term] for term in fit.terms], name="term")
        return pd.Series(values, index=labels, dtype=float, name="vif")

    def proportional_hazards(self) -> pd.DataFrame:
        """Test whether the effect of each term of a Cox model changes with time, as R's cox.zph.

        The table has the chi-squared `statistic`, `df` and `p_value` of each term, and in the last
        row, "GLOBAL", of all together. A small p-value is evidence against proportional hazards.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("Surv(time, status == 'dead') ~ age + edema", datasets.pbc())
        >>> result.proportional_hazards().round(3)
                statistic  df  p_value
        term
        age         0.029   1    0.866
        edema       4.941   2    0.085
        GLOBAL      5.112   3    0.164
        """
        if self._problem.model.response_type != "survival":
            raise UnavailableError(
                f"proportional_hazards() is for a Cox model, and not for {self._fit.title}."
            )
        return self._statistic("proportional_hazards")()

    def _statistic(self, name: str) -> Any:
        """Return the fit's statistic of this name."""
        return get_fit_attribute(self._fit, name)
