"""A fit as the result of statsmodels' GLM, without fitting it again."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.genmod.families import Family

from stepformula.core.arrays import Floats
from stepformula.data.rows import Rows
from stepformula.models.statsmodels.build_steps import (
    attach_formula,
    attach_inference,
    make_endog_and_exog,
)
from stepformula.models.statsmodels.result_mixins import FormulaMixin, MarginsMixin

if TYPE_CHECKING:
    from stepformula.models.fits.likelihood_fit import LikelihoodFit

# Counts are recovered as a proportion times the trials, and rounded to this many decimal places so
# that whole numbers are whole again.
_COUNT_DECIMALS = 9


class GLMResults(FormulaMixin, MarginsMixin, glm.GLMResults):
    """statsmodels' results of a GLM, for a selected model."""

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Return statsmodels' predictions and intervals. The arguments are those of its method.

        The offset is computed from the formula and the new data, unless `offset` or `exposure` is
        given.
        """
        read_offset = exposure is None and offset is None
        exog, formula_offset = self._read_exog(exog, transform, read_offset)
        if formula_offset is not None:
            offset = formula_offset
        transform = False  # `exog` is now the model's columns
        return glm.GLMResults.get_prediction(
            self._without_formula(), exog, exposure, offset, transform, *args, **kwargs
        )


def build_glm_results(
    fit: "LikelihoodFit",
    rows: Rows,
    family: Family,
    covariance_root: Floats,
    results_class: type[GLMResults] = GLMResults,
    method: str = "IRLS",
) -> glm.GLMResultsWrapper:
    """Return a fit as the result of statsmodels' GLM.

    Parameters
    ----------
    fit
        The fit of a GLM or of a negative binomial model.
    rows
        The fitted rows.
    family
        The family of statsmodels, which is copied.
    covariance_root : shape (n_columns, k)
        A matrix S such that SS' is the covariance of the coefficients, without other parameters.
    results_class, method
        The class of the results, and what their summary calls the method of fitting.
    """
    model = _build_model(fit, rows, copy.deepcopy(family))

    # statsmodels' normalized_cov_params is the inverse of X'WX, whatever the type of covariance.
    covariance = covariance_root @ covariance_root.T
    if fit.model.testing.cov_type is None:
        unscaled_covariance = covariance / (fit.scale or 1.0)
    else:
        root_weights = np.sqrt(np.nan_to_num(model.weights))
        root = np.linalg.pinv(model.exog * root_weights[:, None])
        unscaled_covariance = root @ root.T

    results = results_class(model, fit.coefficients.copy(), unscaled_covariance, scale=fit.scale)
    attach_inference(results, fit, covariance)

    # What `model.fit()` would leave on the results, and their summary reads.
    results.method = method
    results.converged = fit.converged
    results.mle_settings = {"optimizer": "IRLS", "wls_method": "lstsq"}
    results.fit_history = {"iteration": 0, "params": [results.params], "deviance": [fit.deviance]}
    return glm.GLMResultsWrapper(results)


def _build_model(fit: "LikelihoodFit", rows: Rows, family: Family) -> glm.GLM:
    """Return statsmodels' GLM of these rows, in the state that fitting it would leave.

    That state is the degrees of freedom, the scale, the fitted means and the working weights.
    """
    design = fit.sample.design
    response = np.asarray(rows.get("response"))
    response_name = design.response_code(subtract_offsets=False)
    endog, exog = make_endog_and_exog(fit, rows, response, response_name)

    trials = rows.get("trials")
    if trials is not None:  # statsmodels takes successes and failures, and not proportions
        call = design.formula.response_call  # such as ("cbind", ["dead", "alive"]), or None
        names = call[1] if call else ["successes", "failures"]
        counts = np.column_stack([response, 1 - response]) * trials[:, None]
        endog = pd.DataFrame(counts.round(_COUNT_DECIMALS), index=rows.index, columns=names)

    model = glm.GLM(
        endog,
        exog,
        family=family,
        offset=copy.copy(rows.get("offset")),
        var_weights=copy.copy(rows.get("weights")),
        freq_weights=copy.copy(rows.get("counts")),
    )
    model.df_model = fit.df_model
    model.df_resid = fit.df_resid
    model.scale = fit.scale
    with np.errstate(all="ignore"):
        model.mu = model.predict(fit.coefficients)
        model.weights = model.iweights * model.n_trials * family.weights(model.mu)
    attach_formula(model, fit, rows)
    return model
