"""Firth's logistic regression as the result of statsmodels' GLM, without fitting it again.

statsmodels has no such model. Its binomial GLM is given the penalised estimates and the inverse of
the information there, from which it makes Wald tests and intervals, marginal effects and residuals.
What holds only at the maximum of the ordinary likelihood is refused.
"""

from typing import Any, NoReturn

from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

from stepformula.data.rows import Rows
from stepformula.errors import UnavailableError
from stepformula.models.fits.firth_fit import FirthFit, no_criterion_error
from stepformula.models.statsmodels.glm_results import GLMResults, build_glm_results


def _refused_criterion(name: str) -> property:
    """Return a property that raises the error for the information criterion of this name."""

    def refuse(results: GLMResults) -> NoReturn:
        raise no_criterion_error(name)

    return property(refuse, doc="Not available, as penalised fits do not compare.")


class FirthResults(GLMResults):
    """statsmodels' results of a GLM, at Firth's estimates."""

    aic = _refused_criterion("aic")
    bic = _refused_criterion("bic")
    bic_llf = _refused_criterion("bic_llf")
    bic_deviance = _refused_criterion("bic_deviance")

    def info_criteria(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise an error, as penalised fits do not compare."""
        raise no_criterion_error("info_criteria()")

    def score_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise an error, as statsmodels' test needs an ordinary score of 0 at the estimates."""
        raise UnavailableError(
            "score_test() is for maximum-likelihood estimates, and does not apply to Firth's "
            "logistic regression. Use add1(), which has penalised likelihood-ratio tests."
        )


def build_firth_results(fit: FirthFit, rows: Rows) -> GLMResultsWrapper:
    """Return a fit to these rows as the result of statsmodels' binomial GLM."""
    return build_glm_results(
        fit, rows, fit.model.family, fit.covariance_root, FirthResults, method="Firth"
    )
