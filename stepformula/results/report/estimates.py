"""The estimates of a term's effects, from one fit, from pooled fits or from an average of fits.

With L the effects' contrasts and SS' the covariance of the coefficients b, the estimates are L b
and their standard errors the norms of the rows of L S. Intervals and p-values are Wald's. An
effect that the data does not determine, or that separation makes infinite, is NaN.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats
from stepformula.core.engine import FitStatus
from stepformula.core.pooling.rubin import pool_scalars
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.pooled_fit import PooledFit
from stepformula.results.report.effects import TermEffects

# A separated fit stops when the linear predictor of the separated rows is 20 or more, and their
# effects' standard errors are in the thousands. No finite effect comes near these limits, which
# are for a level, or for one standard deviation of a numeric variable.
_MAX_FINITE_EFFECT = 15.0
_MAX_FINITE_STANDARD_ERROR = 100.0


class Estimates(NamedTuple):
    """The estimates of some effects on the scale of the link, each (n_equations, n_effects)."""

    values: Floats
    standard_errors: Floats
    df: Floats  # of each t test; infinite for a normal one

    @classmethod
    def stack(cls, several: list["Estimates"]) -> "Estimates":
        """Return the estimates of several fits, with a first axis for the fits."""
        return cls(*map(np.array, zip(*several)))

    def intervals(self, alpha: float) -> tuple[Floats, Floats]:
        """Return the lower and the upper limits at level 1 - alpha."""
        half_widths = -special.stdtrit(self._finite_df, alpha / 2) * self.standard_errors
        return self.values - half_widths, self.values + half_widths

    def p_values(self) -> Floats:
        """Return the two-sided p-values."""
        with np.errstate(all="ignore"):
            return 2 * special.stdtr(self._finite_df, -np.abs(self.values / self.standard_errors))

    @property
    def _finite_df(self) -> Floats:
        """The degrees of freedom, with infinity as a number at which t is normal to all digits."""
        return np.minimum(self.df, 1e20)


def estimate_effects(fit: ModelFit, effects: TermEffects) -> Estimates:
    """Return the estimates of a term's effects in one fit, which may be pooled."""
    shape = (len(fit.model.equation_names(fit.sample.design)), len(effects))
    if effects.is_curve or fit.search_fit.status in (FitStatus.DIVERGED, FitStatus.NOT_POOLABLE):
        return Estimates(*np.full((3, *shape), np.nan))

    if isinstance(fit, PooledFit):
        by_table = Estimates.stack([estimate_effects(each, effects) for each in fit.fits])
        pooled = pool_scalars(by_table.values, by_table.standard_errors**2, fit.complete_df)
        return Estimates(pooled.estimates, np.sqrt(pooled.variances), pooled.df)

    contrasts = effects.contrasts(fit.column_products)
    values, standard_errors = _apply_contrasts(fit, contrasts, n_equations=shape[0])
    is_aliased = fit.find_aliased_contrasts(contrasts)
    is_unknown = is_aliased | _is_infinite(fit, effects, contrasts, values, standard_errors)
    df = fit.contrast_df(contrasts) if fit.use_t else np.inf
    return Estimates(
        values=np.where(is_unknown, np.nan, values),
        standard_errors=np.where(is_unknown, np.nan, standard_errors),
        df=np.full(shape, df),
    )


def _apply_contrasts(fit: ModelFit, contrasts: Floats, n_equations: int) -> tuple[Floats, Floats]:
    """Return L b and its standard errors for each equation, given L for the fit's columns."""
    if fit.model.absorbs_intercept:  # the constant is a column, but has no estimate
        contrasts = contrasts[:, 1:]
    n_columns = contrasts.shape[1]
    n_coefficients = n_equations * n_columns  # any cutpoints or alpha come after them
    root = fit.covariance_root
    coefficients = fit.estimates[:n_coefficients].reshape(n_equations, n_columns)
    roots = root[:n_coefficients].reshape(n_equations, n_columns, root.shape[1])

    involved = contrasts.any(axis=0)  # usually only the term's own columns
    contrasts = contrasts[:, involved]
    values = coefficients[:, involved] @ contrasts.T
    standard_errors = np.hypot.reduce(contrasts @ roots[:, involved], axis=2, initial=0.0)
    return values, standard_errors


def _is_infinite(
    fit: ModelFit, effects: TermEffects, contrasts: Floats, values: Floats, standard_errors: Floats
) -> Bools:
    """Return whether each effect is one of those that separation sends to infinity."""
    if fit.search_fit.status != FitStatus.SEPARATED:
        return np.zeros(values.shape, bool)

    units = fit.standard_deviations(contrasts.T) if effects.has_numeric_variable else 1.0
    is_large = np.abs(values) * units > _MAX_FINITE_EFFECT
    return is_large | (standard_errors * units > _MAX_FINITE_STANDARD_ERROR)


def average_effects(
    weighted_fits: Iterable[tuple[float, ModelFit]], all_effects: list[TermEffects]
) -> list[Estimates]:
    """Return the full averages of some terms' effects, which are 0 in a model that lacks them.

    The variance is the weighted mean of each model's variance plus its squared distance from the
    average, as in `subsets/averaging/estimates.py`.
    """
    weights = []
    by_term: list[list[Estimates]] = [[] for _ in all_effects]
    for weight, fit in weighted_fits:
        weights.append(weight)
        for estimates, effects in zip(by_term, all_effects):
            estimates.append(estimate_effects(fit, effects))

    averages = []
    for estimates in by_term:
        values, standard_errors, _ = Estimates.stack(estimates)
        mean = np.average(values, axis=0, weights=weights)
        variance = np.average(standard_errors**2 + (values - mean) ** 2, axis=0, weights=weights)
        averages.append(Estimates(mean, np.sqrt(variance), np.full(mean.shape, np.inf)))
    return averages
