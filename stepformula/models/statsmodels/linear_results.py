"""A linear fit as the result of statsmodels' OLS or WLS, without fitting it again."""

from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.regression import linear_model as lm

from stepformula.core.arrays import Floats, qr_triangle
from stepformula.data.rows import Rows
from stepformula.models.fits.patsy_columns import PatsyColumns
from stepformula.models.statsmodels.build_steps import (
    attach_formula,
    attach_inference,
    make_endog_and_exog,
    repeat_by_frequency,
)
from stepformula.models.statsmodels.result_mixins import FormulaMixin

if TYPE_CHECKING:
    from stepformula.models.fits.linear_fit import LinearFit


class RegressionResults(FormulaMixin, lm.RegressionResults):
    """statsmodels' results of weighted least squares, for a selected model."""

    @property
    def effects(self) -> Floats:
        """Q'y of the weighted rows. Without it, type 1 of `anova_lm` would ignore the weights."""
        return self.model._effects

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> lm.PredictionResults:
        """Return predictions with their standard errors and intervals, as statsmodels does."""
        exog, _ = self._read_exog(exog, transform, read_offset=False)
        transform = False  # `exog` is now the model's columns
        return super().get_prediction(exog, transform, *args, **kwargs)


class OLSResults(RegressionResults, lm.OLSResults):
    """statsmodels' results of ordinary least squares, for a selected model."""


def build_linear_results(fit: "LinearFit", rows: Rows) -> lm.RegressionResultsWrapper:
    """Return a linear fit on its rows as the result of OLS, or of WLS if they have weights.

    Neither model takes frequency weights or an offset. So the rows are repeated, and the offset is
    subtracted from the response.
    """
    rows = repeat_by_frequency(rows)
    response = np.asarray(rows.get("response"))
    offset = rows.get("offset")
    if offset is not None:
        response = response - offset
    response_name = fit.sample.design.response_code(subtract_offsets=True)
    endog, exog = make_endog_and_exog(fit, rows, response, response_name)

    weights = rows.get("weights")
    has_constant = bool(fit.search_fit.has_constant)
    if weights is None:
        model = lm.OLS(endog, exog, hasconst=has_constant)
    else:
        model = lm.WLS(endog, exog, weights=weights.copy(), hasconst=has_constant)
    _attach_factorisation(model, fit)
    attach_formula(model, fit, rows)

    results_class = OLSResults if weights is None else RegressionResults
    results = results_class(model, fit.coefficients.copy(), model.normalized_cov_params)
    attach_inference(results, fit, fit.covariance_root @ fit.covariance_root.T)
    return lm.RegressionResultsWrapper(results)


def _attach_factorisation(model: lm.WLS, fit: "LinearFit") -> None:
    """Set what `model.fit()` would leave, which robust covariances and influence measures read."""
    rank = fit.search_fit.rank
    reduced = fit.reduced_columns()  # a small matrix with the weighted cross-products of [X | y]
    root = fit.unscaled_root  # S, such that SS' is the (pseudo-)inverse of X'WX
    model.rank = rank
    model.df_model = fit.df_model
    model.df_resid = fit.df_resid
    model.normalized_cov_params = root @ root.T
    model.pinv_wexog = root @ (model.wexog @ root).T
    model.wexog_singular_values = np.linalg.svd(reduced[:, :-1], compute_uv=False)

    # `_effects` is our own attribute, for `RegressionResults.effects`. It is on the model, because
    # statsmodels makes further results from that, as in `get_robustcov_results`.
    n_columns = len(fit.column_names)
    independent = PatsyColumns(fit).independent_columns() if fit.n_aliased else np.arange(rank)
    triangle = qr_triangle(reduced[:, np.append(independent, -1)])  # its last column is Q'y
    model._effects = np.zeros(n_columns)
    model._effects[independent] = triangle[: len(independent), -1]
