"""The fit of some terms to the tables of a multiple imputation, pooled by Rubin's rules.

The model is fitted to each table as usual, whatever its kind. The estimates are the means of the
tables' estimates, and each has a t test with degrees of freedom of its own. The formulas are in
`core/pooling/rubin.py`. Statistics that describe the fit to one table, such as the likelihood and
R-squared, are refused.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit, FitStatus
from stepformula.core.pooling import rubin
from stepformula.criteria.compare_models import Criteria
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number
from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.intervals import apply_inverse_link
from stepformula.models.prediction.linear_predictor import LinearPrediction

if TYPE_CHECKING:
    from stepformula.models.model import Model

# The lines of a kind's summary that are the same for every table.
_SHARED_SUMMARY_LINES = ("Model", "Model Family", "Link Function", "Ties", "No. Classes")
_ONE_TABLE_ADVICE = "it describes the fit to one table, which refit(table) gives"


def pooled_criteria(model: Model, tables: list[Sample]) -> Criteria:
    """Return the criteria of a search across these imputed tables."""
    by_table = [model.criteria(table) for table in tables]
    return replace(
        by_table[0],
        # A Cox model's number of events differs between tables if the events were imputed.
        penalty_nobs=float(np.mean([criteria.penalty_nobs for criteria in by_table])),
        use_t=True,
        denominator_df=model.testing.denominator_df(tables[0].n_clusters),
        is_pooled=True,
    )


class PooledFit(ModelFit):
    """The pooled fit of some terms, for any kind of model.

    `sample` has the mean of the tables' cross-products and no rows, and `tables` has the sample of
    each table. The other parameters are those of `ModelFit`.
    """

    needs_rows = ("table_statistics",)
    advice_if_missing: ClassVar = {"": _ONE_TABLE_ADVICE}

    def __init__(
        self,
        model: Model,
        sample: Sample,
        terms: list[int],
        search_fit: EngineFit,
        tables: list[Sample],
    ) -> None:
        super().__init__(model, sample, terms, search_fit)
        self._tables = tables
        self.use_t = True

        # A fit computes nothing until it is asked, so this one only tells what its kind is like.
        self._kind = model.fit(tables[0], terms, search_fit)
        self.df_resid = self._kind.df_resid
        self.standardised_unit = self._kind.standardised_unit
        self.ratio_name = self._kind.ratio_name
        self.prediction_scales = self._kind.prediction_scales
        self.extra_attributes = ("classes",) if "classes" in self._kind.extra_attributes else ()

    @property
    def title(self) -> str:
        return f"{self.model.title} pooled across imputations"

    @property
    def effect_ratio(self) -> str | None:
        return self.fits[0].effect_ratio

    # The fit to each table

    @cached_property
    def fits(self) -> list[ModelFit]:
        """The fit to each table."""
        saved = vars(self).get("table_statistics")  # which is there if the rows were discarded
        fits = []
        for number, table in enumerate(self._tables):
            if saved is None:
                engine = self.model.engine(table)
                engine.add(table.term_columns.columns(self.terms))
                fits.append(self.model.fit(table, self.terms, engine.fit()))
            else:
                search_fit, statistics = saved[number]
                fits.append(self.model.fit(table, self.terms, EngineFit(*search_fit)))
                vars(fits[-1]).update(statistics)  # as the values of its cached properties
        return fits

    @cached_property
    def table_statistics(self) -> list[tuple[list[Any], dict[str, object]]]:
        """For each table, the fields of its `search_fit` and its statistics that need the rows."""
        return [
            (list(fit.search_fit), {name: getattr(fit, name) for name in fit.needs_rows})
            for fit in self.fits
        ]

    def _mean_of(self, name: str) -> Any:
        """Return the mean over the tables of one attribute of their fits."""
        return np.mean([getattr(fit, name) for fit in self.fits], axis=0)

    @cached_property
    def _at_pooled_estimates(self) -> ModelFit:
        """A fit of the model's own kind whose parameters are the pooled ones.

        It serves for whatever follows from the parameters alone, such as the class probabilities.
        """
        fit = copy.copy(self.fits[0])
        for name in ("coefficients", "ancillary", "estimates"):
            if hasattr(type(fit), name):
                vars(fit)[name] = self._mean_of(name)  # as the value of its cached property
        return fit

    def _of_kind(self, name: str) -> Any:
        """Return an attribute that only some kinds have, at the pooled estimates."""
        if not hasattr(type(self._kind), name):
            raise UnavailableError(f"{name} does not apply to {self.model.title}.")
        return getattr(self._at_pooled_estimates, name)

    # The pooled estimates and their tests

    @cached_property
    def coefficients(self) -> Floats:
        return self._mean_of("coefficients")

    @cached_property
    def _table_estimates(self) -> Floats:
        """Each table's `estimates`, with shape (n_tables, n_params)."""
        return np.array([fit.estimates for fit in self.fits])

    @cached_property
    def complete_df(self) -> float:
        """The degrees of freedom that the fit would have if no value had been missing."""
        return pooled_criteria(self.model, self._tables).complete_data_df(self.search_fit.rank)

    @cached_property
    def _pooled(self) -> rubin.PooledScalars:
        """Each estimate's pooled value, variance, degrees of freedom and missing information."""
        variances = np.array([fit.standard_errors**2 for fit in self.fits])
        return rubin.pool_scalars(self._table_estimates, variances, self.complete_df)

    @property
    def estimates(self) -> Floats:
        return self._pooled.estimates

    @cached_property
    def covariance_root(self) -> Floats:
        roots = [fit.covariance_root for fit in self.fits]
        return rubin.pooled_covariance_root(self._table_estimates, roots)

    @property
    def coefficient_df(self) -> Floats:
        return self._pooled.df

    @property
    def fmi(self) -> Any:
        """Each estimate's fraction of missing information, with their labels."""
        return self.with_labels(self._pooled.fmi)

    @cached_property
    def labels(self) -> pd.Index:
        return self._kind.labels

    def with_labels(self, values: Floats) -> Any:
        return self._kind.with_labels(values)

    @property
    def n_aliased(self) -> int:
        return self._kind.n_aliased

    @property
    def df_model(self) -> float:
        return self.fits[0].df_model

    @property
    def scale(self) -> float:
        """The mean of the tables' residual variances or dispersions."""
        return float(self._mean_of("scale"))

    @property
    def response_sd(self) -> float:
        return float(self._mean_of("response_sd"))

    @property
    def converged(self) -> bool:
        """Whether the fit to every table reached a finite maximum."""
        return self.search_fit.status == FitStatus.NONE

    # What only some kinds have

    @property
    def hazard_ratios(self) -> pd.Series:
        """A Cox model's pooled coefficients, exponentiated."""
        return self._of_kind("hazard_ratios")

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's pooled cutpoints."""
        return self._of_kind("thresholds")

    @property
    def theta(self) -> float:
        """The reciprocal of a negative binomial model's pooled alpha."""
        return self._of_kind("theta")

    @property
    def classes(self) -> list[Any]:
        """The classes of an ordinal or multinomial response, in order."""
        return self._of_kind("classes")

    # What has no pooled value

    def _refuse(self, name: str) -> NoReturn:
        """Raise the error for a statistic that belongs to one table."""
        raise UnavailableError(f"{name} does not apply to {self.title}; {_ONE_TABLE_ADVICE}.")

    @property
    def llf(self) -> float:
        self._refuse("llf")

    def _information_criterion(self, criterion: str) -> float:
        self._refuse(criterion)

    @property
    def resid(self) -> pd.Series:
        self._refuse("resid")

    # Prediction

    def label_predictions(self, index: pd.Index, predictor: Floats, which: str) -> Any:
        return self._at_pooled_estimates.label_predictions(index, predictor, which)

    def predict_imputed_rows(self, which: str) -> Any:
        """Return predictions for the fitted rows, from the mean of their linear predictors."""
        index = self._tables[0].require_table_rows("predict() without new data").index
        return self.label_predictions(index, self._mean_of("predictor"), which)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict_imputed_rows(self.prediction_scales[0])

    @property
    def predict_survival(self) -> Any:
        """A Cox model's method of that name, which gives the mean of the tables' curves."""
        self._of_kind("predict_survival")
        return self._average_survival

    def _average_survival(self, new: Any, times: Any, unseen: str) -> pd.DataFrame:
        """Return the mean over the tables of each row's probability of surviving each time."""
        fits: list[Any] = self.fits  # of a Cox model
        if times is None:
            times = np.unique(np.concatenate([fit.baseline["times"] for fit in fits]))
        return sum(fit.predict_survival(new, times, unseen) for fit in fits) / len(fits)

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        """Return predictions with intervals, each pooled on the scale of the link."""
        results = [fit.prediction_results(rows, weights) for fit in self.fits]
        has_link = hasattr(results[0], "linpred")
        linear = [result.linpred for result in results] if has_link else results
        pooled = rubin.pool_scalars(
            np.array([result.predicted_mean for result in linear]),
            np.array([result.var_pred_mean for result in linear]),
            self.complete_df,
        )

        labels = results[0].row_labels
        if has_link:
            prediction = LinearPrediction(labels, pooled.estimates, pooled.variances)
            return apply_inverse_link(self, results[0].link, prediction, pooled.df)
        var_resid = np.mean([result.var_resid for result in results], axis=0)
        return type(results[0])(
            pooled.estimates, pooled.variances, var_resid, pooled.df, dist="t", row_labels=labels
        )

    # The summary

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table: the model, and the imputations."""
        kind_lines, _ = self.fits[0].summary_lines()
        left = {name: text for name, text in kind_lines.items() if name in _SHARED_SUMMARY_LINES}
        right = {"No. Imputations": f"{len(self._tables)}", **self.count_lines()}
        if "No. Events" in kind_lines:
            right["No. Events"] = f"{self._mean_of('n_events'):.10g}"
        return left, right

    def criterion_lines(self) -> dict[str, float]:
        """Return no lines, as there is no pooled likelihood."""
        return {}

    def _test_columns(self) -> dict[str, list[str]]:
        """Return the columns of the tests, with each one's df and missing information."""
        return super()._test_columns() | {
            "df": [format_number(value, 1) for value in self._pooled.df],
            "fmi": [f"{value:.3f}" for value in self._pooled.fmi],
        }

    @property
    def overdispersion(self) -> float | None:
        """The mean overdispersion, if it is plain in every table."""
        if any(fit.overdispersion is None for fit in self.fits):
            return None
        return float(self._mean_of("overdispersion"))

    def response_notes(self) -> list[str]:
        return self._kind.response_notes()

    def summary_notes(self) -> list[str]:
        """Return a note on the pooling, and a warning if some table's fit is unsound."""
        notes = [
            f"The fits to {len(self._tables)} imputed tables are pooled by Rubin's rules. fmi is "
            "the fraction of the information that is missing."
        ]
        if not self.converged:
            is_separated = self.search_fit.status == FitStatus.SEPARATED
            failure = "the response is separated" if is_separated else "the fit did not converge"
            notes.append(
                f"Warning: in some tables {failure}, so the coefficients and their standard errors "
                "cannot be trusted."
            )
        return notes + self.overdispersion_notes()
