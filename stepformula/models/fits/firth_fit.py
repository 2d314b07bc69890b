"""The fit of Firth's logistic regression, with profile intervals and likelihood-ratio p-values.

The standard errors come from the inverse of the information X'WX at the estimates. Near separation
the penalised likelihood is far from quadratic, so the intervals and p-values do not use them. Both
come from its profile, and so agree with each other.

The deviance and `llf` are the ordinary ones at the penalised estimates.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Bools, Floats, qr_triangle
from stepformula.core.engine import MoveColumns
from stepformula.core.firth.engine import FirthEngine
from stepformula.data.rows import Rows
from stepformula.display.formats import format_number, format_p_value
from stepformula.errors import UnavailableError, warn
from stepformula.models.fits.model_fit import ProfileInference
from stepformula.models.kinds.glm import GLMFit
from stepformula.options import check_alpha

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

    from stepformula.models.kinds.firth import FirthModel

WHY_NO_CRITERIA = "as each model has a penalty of its own, so that their likelihoods do not compare"

_USUAL_ALPHA = 0.05  # the intervals at this level are kept when the rows are discarded


class FirthFit(GLMFit):
    """The fit of Firth's logistic regression."""

    model: FirthModel
    engine: FirthEngine  # type: ignore[assignment]

    has_profile_intervals = True
    needs_rows = (*GLMFit.needs_rows, "llr", "profile_statistics", "usual_limits")
    extra_attributes = ("penalised_llf", "llr", "llr_pvalue")

    @cached_property
    def covariance_root(self) -> Floats:
        """A root S of the inverse SS' of the information."""
        return self.engine_recoding @ self.engine.covariance_root()

    # Statistics of the whole model

    @property
    def penalised_llf(self) -> float:
        """The maximised function: `llf` plus half the log determinant of the information.

        The determinant is for the columns of `params`. If some are aliased, it is the product of
        the eigenvalues that are not 0.
        """
        pivots = qr_triangle(self.covariance_root).diagonal()
        return self.llf - float(np.log(np.abs(pivots)).sum())

    @cached_property
    def llr(self) -> float:
        """The penalised likelihood-ratio statistic of all the terms together."""
        all_terms = MoveColumns.of_one_move(self.sample.term_columns.columns(self.terms))
        return self.engine.score_removals(all_terms, lazy=True).change.item()

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`, or NaN if the terms add no parameter."""
        df = self.search_fit.rank - int(self.sample.design.formula.intercept)
        return float(special.chdtrc(df, self.llr)) if df else np.nan

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of Firth's fit of only the constant, column 0, and the offset."""
        engine = self.model.engine(self.sample)
        if not self.sample.design.formula.intercept:
            engine.add(np.array([0]))
        return engine.fit().loss

    @cached_property
    def pearson_chi2(self) -> float:
        """Pearson's statistic: the weighted sum of (y - mean)² / V(mean)."""
        return self.engine.pearson_chi2()

    def _information_criterion(self, criterion: str) -> NoReturn:
        """Raise the error for the attribute "aic" or "bic"."""
        raise no_criterion_error(criterion)

    # Tests and intervals

    @cached_property
    def profile_statistics(self) -> Floats:
        """Each coefficient's penalised likelihood-ratio statistic, or NaN if it is aliased."""
        return self._test_contrasts(np.eye(len(self.column_names)))

    @cached_property
    def usual_limits(self) -> Floats:
        """The limits of each coefficient's 95% interval, of shape (n_columns, 2)."""
        return self._find_limits(np.eye(len(self.column_names)), _USUAL_ALPHA)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of the penalised likelihood-ratio tests, with their labels."""
        return self.with_labels(special.chdtrc(1, self.profile_statistics))

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Return profile intervals at level 1 - alpha, with the limits in columns 0 and 1."""
        alpha = check_alpha(alpha)
        if alpha == _USUAL_ALPHA:
            limits = self.usual_limits
        elif self.sample.rows is None:
            raise UnavailableError(
                f"alpha={alpha:g}: profile intervals need the rows, but the fit was made from "
                f"{self.sample.source}. Only those for alpha={_USUAL_ALPHA} were kept."
            )
        else:
            limits = self._find_limits(np.eye(len(self.column_names)), alpha)
        return pd.DataFrame(limits, index=self.labels, columns=[0, 1], copy=True)

    def profile_contrasts(self, contrasts: Floats, alpha: float) -> ProfileInference:
        """Return profile intervals at level 1 - alpha, and tests, of `contrasts @ coefficients`."""
        lower, upper = self._find_limits(contrasts, alpha).T
        return ProfileInference(lower, upper, special.chdtrc(1, self._test_contrasts(contrasts)))

    def _test_contrasts(self, contrasts: Floats) -> Floats:
        """Return the statistic for each contrast being 0, or NaN if it has no profile."""
        statistics = np.full(len(contrasts), np.nan)
        chosen = self._has_profile(contrasts)
        statistics[chosen] = self.engine.test_contrasts(contrasts[chosen] @ self.engine_recoding)
        _warn_of_failures(statistics[chosen], "p-value")
        return statistics

    def _find_limits(self, contrasts: Floats, alpha: float) -> Floats:
        """Return each contrast's lower and upper limit, which are NaN if it has no profile."""
        limits = np.full((len(contrasts), 2), np.nan)
        chosen = self._has_profile(contrasts)
        limits[chosen] = self.engine.profile_intervals(
            contrasts[chosen] @ self.engine_recoding, critical_value=-special.ndtri(alpha / 2)
        )
        _warn_of_failures(limits[chosen], "limit of an interval")
        return limits

    def _has_profile(self, contrasts: Floats) -> Bools:
        """Return whether each contrast is determined by the data, and is not all zeros."""
        is_aliased = self.find_aliased_contrasts(contrasts)
        return np.asarray(contrasts.any(axis=1) & ~is_aliased & self.converged)

    # The summary

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table: the model, and how well it fits."""
        left = {"Model": "Firth logistic", **self.count_lines()}
        right = {
            "Deviance": format_number(self.deviance, 2),
            "LLR chi2": format_number(self.llr, 2),
            "LLR p-value": format_p_value(self.llr_pvalue),
        }
        return left, right

    def criterion_lines(self) -> dict[str, float]:
        """Return the summary's lines on the likelihood, which have no information criterion."""
        return {"Log-Likelihood": self.llf, "Penalised LL": self.penalised_llf}

    def _test_columns(self) -> dict[str, list[str]]:
        """Return the columns of `coefficient_table` that test each estimate, by heading."""
        return {
            "chi2": [format_number(value, 3) for value in self.profile_statistics],
            "P>chi2": [format_p_value(value) for value in self.pvalues],
        }

    def summary_notes(self) -> list[str]:
        """Return a note on where the tests and intervals come from, and then those of a GLM."""
        note = (
            "The estimates maximise Firth's penalised likelihood. The tests are penalised "
            "likelihood-ratio tests, and the intervals come from its profile."
        )
        return [note, *super().summary_notes()]

    # Conversion to statsmodels

    def to_statsmodels(self, rows: Rows) -> GLMResultsWrapper:
        """Return a result of statsmodels' GLM with these estimates, whose tests are Wald's."""
        from stepformula.models.statsmodels.firth_results import build_firth_results

        return build_firth_results(self, rows)


def no_criterion_error(name: str) -> UnavailableError:
    """Return the error for an attribute, such as "aic", that is an information criterion."""
    return UnavailableError(
        f"{name} does not apply to Firth's logistic regression, {WHY_NO_CRITERIA}. Compare "
        "models by the tests of drop1() and add1(), or by cross_validate()."
    )


def _warn_of_failures(values: Floats, subject: str) -> None:
    """Warn if any of some results of profiling is NaN. `subject` says what one of them is."""
    if np.isnan(values).any():
        warn(
            f"Some {subject} is NaN, as a fit on the profile of the penalised likelihood did not "
            "converge. Look for extreme values among the predictors and the offset."
        )
