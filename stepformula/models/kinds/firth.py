"""Firth's logistic regression, whose estimates are finite even if the response is separated.

The model is the binomial GLM with the logit link, and reads the same responses. Its estimates
maximise the log-likelihood plus half the logarithm of the determinant of the information X'WX
(Firth 1993). That also removes most of their bias in small samples.

The penalty depends on the model's columns, and even on their units. So two models' penalised
likelihoods do not compare, and there are no information criteria. Terms are tested within the
larger model, under its penalty. The arithmetic is in `core/firth/`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from stepformula.core.engine import EngineFit
from stepformula.core.firth.engine import FirthEngine
from stepformula.core.firth.objective import BinomialRows
from stepformula.criteria.compare_models import Criteria, TableHeadings
from stepformula.criteria.rule import Rule
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.fits.firth_fit import WHY_NO_CRITERIA, FirthFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.kinds.glm import GeneralisedLinearModel

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family


def _logistic_family() -> Family:
    """Return statsmodels' binomial family, with the logit link."""
    from statsmodels.genmod.families import Binomial

    return Binomial()


@dataclass(frozen=True)
class FirthCriteria(Criteria):
    """Chi-squared tests of the change in a penalised deviance, and no information criteria."""

    headings: ClassVar = TableHeadings(
        change="penalised_change", loss="deviance", statistic="statistic"
    )
    default_columns: ClassVar[dict[str, str]] = {}


@dataclass(frozen=True)
class FirthModel(GeneralisedLinearModel):
    """Firth's logistic regression. Held-out rows are scored by the ordinary binomial deviance."""

    family: Family = field(default_factory=_logistic_family)

    title = "Firth's logistic regression"
    defaults_to_tests = True
    is_penalised = True
    has_information_criteria = False
    why_not_pooled = "Rubin's rules need Wald tests, which do not suit it"
    fits_by_rereading_chunks = False

    @property
    def description(self) -> str:
        return "Firth's penalised logistic regression"

    def check_rule(self, rule: Rule) -> None:
        """Raise an error unless the rule goes by p-values."""
        if rule.criterion == "p":
            return
        if rule.criterion in ("f", "cp", "adjr2"):
            thresholds = " (f_enter, f_remove)" if rule.criterion == "f" else ""
            raise InputError(
                f"criterion={rule.criterion!r}{thresholds} is for least squares, and does not "
                f"apply to {self.title}. Use criterion='p', with p_enter and p_remove."
            )
        argument = "criterion" if isinstance(rule.criterion, str) else "criterion or k"
        raise InputError(
            f"{argument}: {rule.title} does not apply to {self.title}, {WHY_NO_CRITERIA}. Use "
            "criterion='p'. For terms of one coefficient, p_enter=0.157 is like AIC."
        )

    def check_testing(self) -> None:
        """Raise an error for a robust covariance, or for any test but the likelihood ratio."""
        testing = self.testing
        if testing.cov_type is not None:
            raise InputError(
                f"cov_type={testing.cov_type!r} does not apply to {self.title}, whose tests and "
                "intervals come from the penalised likelihood, and not from a covariance. Leave it "
                "out, or use family='binomial'."
            )
        if testing.tests != ("lr", "lr"):
            raise InputError(
                f"test: {self.title} has only the penalised likelihood-ratio test, as Wald and "
                "score tests are unreliable near separation. Leave out test=, or use "
                "family='binomial'."
            )

    def criteria(self, sample: Sample) -> Criteria:
        """Return the chi-squared tests that compare the models of this sample."""
        return FirthCriteria(nobs=sample.reduction.nobs, penalty_nobs=sample.reduction.nobs)

    def engine(self, sample: Sample) -> FirthEngine:  # type: ignore[override]
        """Return a new engine, which scores moves by penalised likelihood-ratio tests.

        Weights of either kind multiply a row's trials, in the penalty as in the likelihood.
        """
        rows = sample.representative_rows(f"Fitting {self.title}")
        likelihood = self.likelihood(sample.design, rows)
        proportions, offset, _, _ = rows.likelihood_arrays()
        trials = np.broadcast_to(likelihood.prior_weights, len(rows))
        binomial_rows = BinomialRows(
            successes=trials * proportions,
            failures=trials * (1 - proportions),
            trials=trials,
            offset=np.zeros(len(rows)) if offset is None else offset,
        )
        return FirthEngine(
            design=sample.dense_matrix,
            rows=binomial_rows,
            saturated_llf=likelihood.saturated_llf,
            ranks=sample.least_squares_engine(),
            intercept=sample.design.formula.intercept,
            warm_start_cache=sample.warm_start_cache,
        )

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return FirthFit(self, sample, terms, search_fit)
