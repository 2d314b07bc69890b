"""Standard errors and confidence intervals for the mean of a model that has a link function.

The mean is g(eta), with eta the linear predictor and g the inverse link. Its variance is
g'(eta)² Var(eta), by the delta method. Its interval is g applied to the limits for eta, which
statsmodels' `PredictionResultsMean` computes.
"""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.data.rows import Rows
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.linear_predictor import LinearPrediction, predict_linear

if TYPE_CHECKING:
    from statsmodels.genmod.families.links import Link
    from statsmodels.genmod.generalized_linear_model import PredictionResultsMean


def predict_means(
    fit: ModelFit, link: "Link", covariance_root: Floats, rows: Rows, weights: Any
) -> "PredictionResultsMean":
    """Return the predicted means of some rows, with their standard errors and intervals.

    `covariance_root` is a matrix S such that SS' is the covariance of the fit's coefficients.
    `weights` is the user's argument to `get_prediction`, which must be None.
    """
    refuse_weights(fit, weights)
    return apply_inverse_link(fit, link, predict_linear(fit, rows, covariance_root))


def refuse_weights(fit: ModelFit, weights: Any) -> None:
    """Raise an error if the user gave weights, which do not affect an interval for a mean."""
    if weights is not None:
        raise InputError(
            f"weights: {fit.model.title}'s intervals are for the mean, which weights do not "
            "affect. Leave them out."
        )


def apply_inverse_link(
    fit: ModelFit,
    link: "Link",
    linear: LinearPrediction,
    df: Floats | None = None,
    use_t: bool | None = None,
) -> "PredictionResultsMean":
    """Return means with standard errors and intervals, from predictions on the scale of a link.

    The fit supplies the dispersion and the distribution of the intervals, t or normal. `df` has the
    degrees of freedom of each prediction, if they are not those of the fit, and `use_t` overrides
    its choice of distribution.
    """
    from statsmodels.genmod.generalized_linear_model import PredictionResultsMean
    from statsmodels.regression.linear_model import PredictionResults

    use_t = fit.use_t if use_t is None else use_t
    shared_arguments = {
        "var_resid": fit.scale,
        "df": fit.df_resid_inference if df is None else df,
        "dist": "t" if use_t else "norm",
        "row_labels": linear.labels,
    }
    linear_results = PredictionResults(linear.predictor, linear.variance, **shared_arguments)

    link = copy.deepcopy(link)
    with np.errstate(all="ignore"):
        mean = link.inverse(linear.predictor)
        variance = link.inverse_deriv(linear.predictor) ** 2 * linear.variance
    # statsmodels later calls this inverse at 0, and at the huge limits of a separated fit. Keep
    # numpy from warning there, in our copy of the link only.
    link.inverse = np.errstate(divide="ignore", over="ignore")(link.inverse)
    return PredictionResultsMean(
        mean, variance, linpred=linear_results, link=link, **shared_arguments
    )
