"""The test that a Cox model's hazards are proportional (Grambsch and Therneau 1994).

If a term's effect changes with time, the model is improved by adding its columns times a function
g(t). The test is the score test of that addition, with g(t) = 1 - the Kaplan-Meier curve just
before t, as in R's cox.zph.

Write U0 and I0 for the gradient and the information of the model's columns, and U1, I1 and I2 for
the same sums with each event time weighted by g, g and g². The added columns have the gradient U1.
Its variance, given that the coefficients were estimated, is

    V = I2 - I1 inv(I0) I1,

and the statistic of some columns is U1' inv(V) U1, restricted to those columns.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg, special

from stepformula.core.arrays import Floats, Ints
from stepformula.core.likelihoods.cox import CoxLikelihood
from stepformula.core.matrices.dense import as_design_matrix
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import PatsyColumns
from stepformula.models.responses.survival import SurvivalData

# As g is at most 1, V is below I0. A direction with a smaller share of I0 than this is rounding.
_MIN_VARIANCE_SHARE = 1e-10


def proportional_hazards_table(
    fit: ModelFit, survival: SurvivalData, likelihood: CoxLikelihood, predictor: Floats
) -> pd.DataFrame:
    """Return the test of each term of a Cox fit, and in the row "GLOBAL" that of all together.

    `survival` and `likelihood` are the fit's, and `predictor` is its linear predictor without the
    offset.
    """
    patsy_columns = PatsyColumns(fit)
    all_slopes = np.arange(1, patsy_columns.n_columns)  # column 0 is the constant
    basis = np.sort(patsy_columns.sample.least_squares_engine(all_slopes).basis).astype(np.intp)
    columns = as_design_matrix(patsy_columns.sample.matrix).columns(basis.tolist())

    g = _kaplan_meier_transform(survival, likelihood.counts)
    with np.errstate(all="ignore"):
        _, I0 = likelihood.time_weighted_derivatives(columns, predictor, np.ones_like)
        U1, I1 = likelihood.time_weighted_derivatives(columns, predictor, g)
        _, I2 = likelihood.time_weighted_derivatives(columns, predictor, lambda t: g(t) ** 2)
    V = I2 - I1 @ np.linalg.solve(I0, I1)

    def test(tested: Ints) -> tuple[float, int, float]:
        """Return the statistic, df and p-value of the columns at these positions of the basis."""
        block = np.ix_(tested, tested)
        statistic = _score_statistic(U1[tested], V[block], I0[block])
        return statistic, len(tested), special.chdtrc(len(tested), statistic)

    tests = [
        test(np.flatnonzero(np.isin(basis, patsy_columns.term_columns[term]))) for term in fit.terms
    ]
    tests.append(test(np.arange(len(basis))))
    labels = [fit.sample.design.formula.labels[term] for term in fit.terms]
    index = pd.Index([*labels, "GLOBAL"], name="term")
    return pd.DataFrame(tests, index, columns=["statistic", "df", "p_value"])


def _kaplan_meier_transform(survival: SurvivalData, counts: Floats) -> Callable[[Floats], Floats]:
    """Return the function g, which gives 1 - the Kaplan-Meier curve just before each event time.

    The curve is that of all strata together. It counts frequency weights, but not case weights.
    """
    times, time_of_event = np.unique(survival.stop[survival.event], return_inverse=True)
    n_events = np.bincount(time_of_event, counts[survival.event])

    def count_from(values: Floats) -> Floats:
        """Return, for each of the times, the number of rows whose value is that time or later."""
        n_times_reached = np.searchsorted(times, values, "right")
        totals = np.bincount(n_times_reached, counts, minlength=len(times) + 1)
        return totals[::-1].cumsum()[::-1][1:]

    n_at_risk = count_from(survival.stop)
    if survival.start is not None:  # a row is at risk in (start, stop]
        n_at_risk = n_at_risk - count_from(survival.start)
    curve_before = np.append(1.0, np.cumprod(1 - n_events / n_at_risk)[:-1])
    return lambda event_times: 1 - curve_before[np.searchsorted(times, event_times)]


def _score_statistic(gradient: Floats, variance: Floats, information: Floats) -> float:
    """Return U1' inv(V) U1, or NaN if there are no columns or V is singular.

    V is singular if some effect is determined by the events of a single time.
    """
    if not len(gradient):
        return np.nan
    shares, directions = linalg.eigh(variance, information)
    if shares[0] < _MIN_VARIANCE_SHARE:
        return np.nan
    return float(np.sum((gradient @ directions) ** 2 / shares))
