"""The fit of a mixed model, reported in patsy's coding.

The log-likelihood and the information criteria are those of the ML fit that the search made. The
coefficients, the variances and the random effects come from a fit of the selected terms alone,
which for a linear model is by default REML's. It does not start from another fit, so its digits do
not depend on the path of the search.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, qr_triangle
from stepformula.core.engine import EngineFit, FitStatus
from stepformula.core.least_squares.solution import regress_targets
from stepformula.core.mixed.fitter import MixedEstimate
from stepformula.core.mixed.linear import LinearFitter
from stepformula.core.mixed.satterthwaite import CoefficientCovariance
from stepformula.core.statistics.log_p_values import log_f_pvalue
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import UnavailableError, quote_items
from stepformula.formula.writing import write_random_term
from stepformula.models.fits.likelihood_fit import describe_failure
from stepformula.models.fits.model_fit import POPULATION, ModelFit
from stepformula.models.fits.patsy_columns import PatsyColumns
from stepformula.models.kinds.glm import GLMResponseFit
from stepformula.models.mixed.anova import list_contrasts
from stepformula.models.mixed.checks import describe_separated_groups
from stepformula.models.mixed.random_effects import FittedEffects, RandomEffects, find_effects

if TYPE_CHECKING:
    from stepformula.models.kinds.mixed import GeneralisedMixedModel, LinearMixedModel, MixedModel


class MixedFit(ModelFit):
    """What the fits of linear and generalised mixed models share."""

    model: MixedModel

    advice_if_missing: ClassVar = {
        "": "see llf and variance_components",
        "press": "use cross_validate()",
    }
    needs_rows: ClassVar[tuple[str, ...]] = (*ModelFit.needs_rows, "effect_records")
    prediction_scales: tuple[str, ...] = ("mean", "linear", POPULATION)

    def __init__(self, model: Any, sample: Sample, terms: list[int], search_fit: EngineFit) -> None:
        super().__init__(model, sample, terms, search_fit)
        self.rank = search_fit.rank - model.criteria(sample).n_uncounted_parameters
        self.df_resid = self.nobs - self.rank

    # The estimates

    @cached_property
    def _estimate(self) -> MixedEstimate:
        """The fit that is reported, in the standardised columns of the search."""
        return self._fit_columns(self.model.uses_reml)

    def _fit_columns(self, reml: bool) -> MixedEstimate:
        """Return the ML or the REML fit of these terms."""
        return self.model.fitter(self.sample).fit(self.independent_columns.tolist(), reml)

    @cached_property
    def _recoding(self) -> Floats:
        """The matrix that turns the estimate's coefficients into those of patsy's columns."""
        standardised = self.sample.standardised_columns(self._estimate.columns)
        return regress_targets(self.reduced_columns()[:, :-1], standardised, self.reduced_basis())

    @cached_property
    def coefficients(self) -> Floats:
        return self._recoding @ self._estimate.coefficients

    @cached_property
    def covariance_root(self) -> Floats:
        return self._recoding @ self.model.fitter(self.sample).covariance_root(self._estimate)

    @cached_property
    def effect_records(self) -> list[dict[str, Any]]:
        """The fields of each random term's `FittedEffects`, as a pickle stores them."""
        terms = self.model.select_random_terms(self.sample)
        fitted = find_effects(self.sample, terms, self.model.fitter(self.sample), self._estimate)
        return [each._asdict() for each in fitted]

    @cached_property
    def random(self) -> RandomEffects:
        """The fitted random terms."""
        fitted = [FittedEffects(**record) for record in self.effect_records]
        return RandomEffects(self.sample, self.model.select_random_terms(self.sample), fitted)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The variances of the random effects and of any residual, with the correlations."""
        return self.random.variance_table(self.residual_variance)

    @property
    def residual_variance(self) -> float | None:
        """The residual variance, or None for a model that has none."""
        return None

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects of each group."""
        return self.random.effects_table()

    @property
    def singular(self) -> bool:
        """Whether a variance is 0, or some random effects are perfectly correlated."""
        return any(fit.is_singular for fit in self.random.fitted)

    # Statistics of the whole model

    @property
    def n_aliased(self) -> int:
        return len(self.column_names) - self.rank

    @property
    def df_model(self) -> float:
        return float(self.rank - int(self.search_fit.has_constant))

    @property
    def llf(self) -> float:
        """The log-likelihood of the ML fit."""
        return -self.deviance / 2

    @property
    def deviance(self) -> float:
        """-2 times the log-likelihood of the ML fit."""
        return float(self.search_fit.loss)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite maximum."""
        return self.search_fit.status == FitStatus.NONE

    # Prediction

    def random_part_record(self) -> dict[str, Any]:
        return {"effect_records": self.effect_records}

    def predict_random(self, rows: Rows) -> Floats:
        return self.random.predict(rows)

    def prediction_results(self, rows: Rows, weights: Any) -> NoReturn:
        raise UnavailableError(
            f"get_prediction() does not apply to {self.title}, whose predictions for a group have "
            "no exact interval. Use predict(), with cov_params() for the fixed effects and "
            "random_effects for the groups."
        )

    # The summary

    def count_lines(self) -> dict[str, str]:
        """Return the summary's lines on the observations, the groups and the fixed terms."""
        groups = {f"No. Groups ({name})": str(n) for name, n in self.random.count_groups().items()}
        return {
            "No. Observations": f"{self.nobs:.0f}",
            **groups,
            "Df Model": f"{self.df_model:.0f}",
        }

    def further_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Return the table of the variances, as text."""
        table = self.variance_components
        if table.empty:
            return {}
        labels = [
            f"{group}: {term}" if term else group for group, term in zip(table.group, table.term)
        ]
        numbers = table.drop(columns=["group", "term"]).rename(columns={"sd": "std dev"})
        cells = numbers.map(lambda value: "" if np.isnan(value) else format_number(value))
        return {"Variance components": cells.set_axis(labels)}

    def summary_notes(self) -> list[str]:
        """Return a warning if the fit failed, and a note if it is singular."""
        formula = self.sample.design.formula
        singular = [
            write_random_term(formula, term)
            for term, fit in zip(self.random.terms, self.random.fitted)
            if fit.is_singular
        ]
        notes = describe_failure(self)
        if singular:
            advice = "" if self.model.reduce_random else " reduce_random=True drops such effects."
            notes.append(
                f"Note: the fit is singular: {quote_items(singular)} has a variance of 0, or "
                f"effects that are perfectly correlated.{advice}"
            )
        return notes


class LinearMixedFit(MixedFit):
    """The fit of a linear mixed model, whose tests have Satterthwaite's degrees of freedom."""

    model: LinearMixedModel

    use_t = True
    needs_rows = (*MixedFit.needs_rows, "covariance_derivatives", "scale", "reml_criterion")
    standardised_unit = ""

    @cached_property
    def scale(self) -> float:
        """The residual variance."""
        return self._estimate.scale

    @property
    def response_sd(self) -> float:
        centred_norms, _ = self.sample.reduction.norms()
        return float(centred_norms[-1] / abs(self.sample.reduction.matrix[0, 0]))

    @property
    def residual_variance(self) -> float:
        return self.scale

    @cached_property
    def reml_criterion(self) -> float:
        """-2 times the restricted log-likelihood of the REML fit, without any aliased columns."""
        columns = PatsyColumns(self).independent_columns() if self.n_aliased else range(self.rank)
        triangle = qr_triangle(self.reduced_columns()[:, list(columns)])
        log_determinant = 2 * np.log(np.abs(triangle.diagonal())).sum()  # of X'WX
        return float(self._fit_columns(reml=True).deviance + log_determinant)

    # Satterthwaite's tests

    @cached_property
    def covariance_derivatives(self) -> Floats:
        """How the covariance changes with the variances: see `CoefficientCovariance`."""
        fitter = self.model.fitter(self.sample)
        assert isinstance(fitter, LinearFitter)
        return fitter.satterthwaite(self._estimate).derivatives

    @property
    def _satterthwaite(self) -> CoefficientCovariance:
        residual_df = self.df_resid if self.model.reml else self.nobs
        return CoefficientCovariance(self.covariance_root, self.covariance_derivatives, residual_df)

    @cached_property
    def coefficient_df(self) -> Floats:
        return self.contrast_df(np.eye(len(self.column_names)))

    @property
    def df_satterthwaite(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test, with their labels."""
        return self.with_labels(self.coefficient_df)

    def contrast_df(self, contrasts: Floats) -> Floats:
        return self._satterthwaite.contrast_df(contrasts)

    def denominator_df(self, contrasts: Floats) -> float:
        return self._satterthwaite.f_test(contrasts, self.coefficients).df_denom

    def own_anova_table(self, anova_type: int) -> pd.DataFrame:
        """Return Satterthwaite's F test of each term, indexed by the term."""
        tests = {
            term: self._satterthwaite.f_test(contrasts, self.coefficients)
            for term, contrasts in list_contrasts(self, anova_type)
        }
        f_value, df, df_denom = np.array(list(tests.values()), dtype=float).reshape(-1, 3).T
        with np.errstate(all="ignore"):
            p_value = np.exp(log_f_pvalue(f_value, df, df_denom))
        columns = {
            "df": df,
            "df_denom": df_denom,
            "sum_sq": f_value * df * self.scale,
            "mean_sq": f_value * self.scale,
            "F": f_value,
            "PR(>F)": p_value,
        }
        return pd.DataFrame(columns, index=list(tests))

    # The summary

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": "Linear mixed", **self.count_lines()}
        right = {"Method": self._method, "Scale": format_number(self.scale, 3)}
        if self.model.reml:
            right["REML criterion"] = format_number(self.reml_criterion, 2)
        return left, right

    @property
    def _method(self) -> str:
        """The name of the method of estimation."""
        return "REML" if self.model.reml else "ML"

    def _test_columns(self) -> dict[str, list[str]]:
        degrees = [format_number(df, 1) for df in self.coefficient_df]
        return {"df": degrees, **super()._test_columns()}

    def response_notes(self) -> list[str]:
        """Return a note on any coding of the response, and one on the method of estimation."""
        method = f"The estimates are by {self._method}"
        method += ", and the likelihoods by ML." if self.model.reml else "."
        return [*self.coding_note("The response is 1 for"), method]

    def summary_notes(self) -> list[str]:
        return ["The t tests have Satterthwaite's degrees of freedom.", *super().summary_notes()]

    def to_statsmodels(self, rows: Rows) -> Any:
        """Return this fit as a result of statsmodels' MixedLM, if that can hold it."""
        from stepformula.models.statsmodels.mixed_results import build_mixed_results

        return build_mixed_results(self, rows)


class GeneralisedMixedFit(MixedFit, GLMResponseFit):
    """The fit of a binomial or Poisson mixed model."""

    model: GeneralisedMixedModel

    needs_rows = (*MixedFit.needs_rows, "pearson_chi2", "is_grouped", "separation_notes")

    @cached_property
    def pearson_chi2(self) -> float:
        """Pearson's statistic, about the means that include the effects of the rows' groups."""
        rows = self.sample.require_rows("pearson_chi2")
        return self.model.likelihood(self.sample.design, rows).pearson(self.mean(self.predictor))

    @property
    def overdispersion_remedy(self) -> str:
        return "a term (1 | row), with a column that numbers the rows, allows for it"

    @cached_property
    def separation_notes(self) -> list[str]:
        """A warning for each random term whose groups separate a binomial response."""
        if not self.model.is_binomial:
            return []
        sentences = describe_separated_groups(self.sample, self.random.terms)
        return [f"Warning: {sentence}" for sentence in sentences]

    def summary_notes(self) -> list[str]:
        return [*self.separation_notes, *super().summary_notes(), *self.overdispersion_notes()]

    @property
    def scale(self) -> float:
        """The dispersion, which is 1."""
        return 1.0

    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.model.mean(predictor)

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        left = {"Model": "Generalised mixed", **self.family_lines(), **self.count_lines()}
        return left, {"Method": "Laplace", "Deviance": format_number(self.deviance, 2)}
