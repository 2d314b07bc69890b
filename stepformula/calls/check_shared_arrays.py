"""Checking that the weights, offset and clusters of a statsmodels fit are as they were fitted.

statsmodels does not copy these arrays, so an edit of their column in place changes them too. With
no copy to compare them with, each check uses the array to compute again some statistic that was
recorded at the time of the fit.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stepformula.calls.carried_settings import cannot_carry_error
from stepformula.calls.check_fitted_values import TABLE_WAS_EDITED, columns_differ
from stepformula.calls.statsmodels_model import is_glm

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModelResults

# The relative difference allowed between an optimiser's last objective and the same one computed
# again. It is more than rounding, as IRLS divides its deviance by the previous step's dispersion.
_OBJECTIVE_TOLERANCE = 1e-7
# The relative difference allowed in a sandwich variance, whose computation inverts a Hessian.
_VARIANCE_TOLERANCE = 1e-6


def check_shared_arrays(fit: LikelihoodModelResults) -> None:
    """Raise an error if the weights, the offset or the clusters have changed since the fit."""
    model = fit.model
    if hasattr(model, "iweights"):  # a GLM's record of the product of its weights
        weights = model.freq_weights * model.var_weights
        if columns_differ(weights, model.iweights):
            raise cannot_carry_error("the weights", TABLE_WAS_EDITED)
    if getattr(model, "offset", None) is not None and not _is_offset_unchanged(fit):
        raise cannot_carry_error("the offset", TABLE_WAS_EDITED)
    if fit.cov_type == "cluster" and not _are_clusters_unchanged(fit):
        raise cannot_carry_error("the clusters", TABLE_WAS_EDITED)


def _is_offset_unchanged(fit: LikelihoodModelResults) -> bool:
    """Return whether the coefficients and the offset still give the objective that was recorded.

    The objective is the deviance for a fit by IRLS, and otherwise minus the mean log-likelihood.
    The answer is True if the fit has no usable record of it.
    """
    model = fit.model
    params = np.asarray(fit.params)
    with np.errstate(all="ignore"):
        if getattr(fit, "method", None) == "IRLS":
            if not fit.converged:  # its coefficients need not be those of its last means
                return True
            means = model.predict(params)
            if not columns_differ(means, model.mu):
                return True
            # `model.mu` holds the means of the model's latest fit, which need not be this one.
            objective = model.family.deviance(
                model.endog, means, model.var_weights, model.freq_weights, fit.scale
            )
            recorded = fit.fit_history["deviance"][-1]
        else:
            loglike = model.loglike(params, scale=1.0) if is_glm(model) else model.loglike(params)
            objective = -loglike / len(model.endog)
            recorded = getattr(fit, "mle_retvals", {}).get("fopt", objective)

    if not np.isfinite(recorded):
        return True
    return bool(np.isclose(objective, recorded, rtol=_OBJECTIVE_TOLERANCE, atol=0))


def _are_clusters_unchanged(fit: LikelihoodModelResults) -> bool:
    """Return whether the groups that a fit holds still give the variances of its coefficients."""
    from statsmodels.stats.sandwich_covariance import cov_cluster

    groups = np.asarray(fit.cov_kwds["groups"])
    if groups.ndim > 1 or fit.cov_kwds.get("scaling_factor"):
        return True  # such a covariance is refused later, unless the user replaces it

    variances = np.diag(cov_cluster(fit, groups, use_correction=fit.cov_kwds["use_correction"]))
    recorded = np.diag(fit.cov_params())
    return np.allclose(variances, recorded, rtol=_VARIANCE_TOLERANCE, atol=0, equal_nan=True)
