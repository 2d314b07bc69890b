"""The base class of every fit: named coefficients, their standard errors, and tests of them.

A search only compares losses: residual sums of squares or deviances. Once it has chosen some terms,
`Model.fit` makes a `ModelFit`, which computes everything that a result reports about them. Its
columns and their names are those that patsy would make from the selected formula. They can differ
from the columns of the *design*, in which the search coded each term once for all its models.

Much is computed without the rows, from the sample's *reduction*: a small matrix with the same
weighted cross-products as the design's [1 | X | y].

A kind of model subclasses `ModelFit`, and supplies `coefficients`, `covariance_root`, `scale`,
`llf` and `summary_lines`. Standard errors, p-values, intervals and information criteria follow from
those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints, column_norms
from stepformula.core.engine import EngineFit
from stepformula.core.least_squares.aliasing import find_dependencies, product_with_zeros
from stepformula.criteria.compare_models import ModelStatistics
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number, format_p_value, select_warnings
from stepformula.errors import UnavailableError
from stepformula.models.prediction.aliased_columns import Aliasing, absent_margins
from stepformula.options import check_alpha

if TYPE_CHECKING:
    from stepformula.models.model import Model

POPULATION = "population"  # the value of `which` that predicts a mean without any random effects


class ProfileInference(NamedTuple):
    """The intervals and tests of some linear combinations of a fit's coefficients.

    They come from the profile of the likelihood. Each array has an entry for each combination,
    which is NaN if the data does not determine it.
    """

    lower: Floats
    upper: Floats
    p_values: Floats  # of the likelihood-ratio test that the combination is 0


class ModelFit(ABC):
    """The fit of some terms to a sample. Each statistic is computed when it is first asked for.

    `StepResults` reads attributes such as `params` and `aic` from here by name, so those names,
    which are statsmodels', are public.

    Attributes
    ----------
    model
        The `Model` that made this fit. Each subclass of fit has its own subclass of model.
    sample
        The data.
    terms
        The indices of the fitted terms.
    search_fit
        The loss and rank that the search found for these terms.
    subterms
        The intercept and the terms, divided into the groups of columns that patsy makes, each with
        one choice of contrasts.
    column_products
        For each subterm, the variables and contrasts whose product gives its columns.
    column_names
        patsy's name for each column.
    nobs, df_resid
        The number of observations, and that number less the rank.
    use_t
        Whether tests use the t distribution and not the normal. The class has the default, which
        a search that started from a statsmodels fit may override.
    advice_if_missing
        The advice to give when the user asks for a statistic that this kind of model lacks, by
        the statistic's name. The key "" has the advice for all other names.
    needs_rows
        The cached properties that need the rows, and so are computed before the rows are
        discarded. Pickles store them by name, so if one is renamed, `results.records` must go on
        storing it under its old name.
    standardised_unit
        The end of the axis label for standardised coefficients, which gives their unit.
    ratio_name
        What the exponential of a coefficient is called, if the summary has a table of those.
    prediction_scales
        The values that `which` can take in `predict`, with the default first.
    extra_attributes
        The further attributes that a result of this kind of model makes public.
    has_profile_intervals
        Whether intervals and p-values come from `profile_contrasts`, and not from standard errors.
    """

    use_t = False
    advice_if_missing: ClassVar[dict[str, str]]
    needs_rows: ClassVar[tuple[str, ...]] = ("coefficients", "covariance_root")
    standardised_unit = ", on the link's scale"
    ratio_name: str | None = None
    prediction_scales: tuple[str, ...] = ("mean", "linear")
    extra_attributes: tuple[str, ...] = ()
    has_profile_intervals: ClassVar[bool] = False

    def __init__(
        self, model: Model, sample: Sample, terms: list[int], search_fit: EngineFit
    ) -> None:
        self.model = model
        self.sample = sample
        self.terms = terms
        self.search_fit = search_fit
        self.subterms = sample.design.subterms(terms)
        self.column_products = [subterm.product for subterm in self.subterms]
        self.column_names = [name for subterm in self.subterms for name in subterm.names]
        self.nobs = float(sample.reduction.nobs)
        self.df_resid = self.nobs - search_fit.rank
        if model.testing.use_t is not None:
            self.use_t = model.testing.use_t

    @property
    def title(self) -> str:
        """What messages call this fit, as in "does not apply to a linear model"."""
        return self.model.title

    @property
    def effect_ratio(self) -> str | None:
        """What a report calls the exponential of a coefficient, or None to show the coefficient."""
        return self.model.effect_ratio

    # What each kind of model must supply.

    @property
    @abstractmethod
    def coefficients(self) -> Floats:
        """The coefficients in the order of `column_names`. Several equations have a row each."""

    @property
    @abstractmethod
    def covariance_root(self) -> Floats:
        """A root S of the covariance of the `estimates`: a matrix such that it equals SS'."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The residual variance or the dispersion."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood."""

    @abstractmethod
    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two halves of the summary's first table, each as text by label.

        The left half says what the model is, and the right half how well it fits.
        """

    # The model's columns, and those that are aliased (linear combinations of the others).

    def reduced_columns(self) -> Floats:
        """Return a small matrix that has the weighted cross-products of [X | y].

        X is this model's columns. Row 0 of the matrix is proportional to the columns' means, and
        the other rows have the cross-products of the centred columns.
        """
        design = self.sample.design
        reduction = self.sample.reduction
        positions = design.column_positions(self.column_products)
        if positions is not None:
            return reduction.uncentred(np.append(positions, -1))  # the last column is the response

        # Some of patsy's columns are not columns of the design, but linear combinations of them.
        all_columns = reduction.uncentred()
        recoded = all_columns[:, :-1] @ design.recoding_matrix(self.column_products)
        return np.column_stack([recoded, all_columns[:, -1]])

    @cached_property
    def independent_columns(self) -> Ints:
        """The indices of linearly independent columns of the design that span this model."""
        columns = self.sample.term_columns.columns(self.terms)
        basis = self.sample.least_squares_engine(columns).basis
        intercept_column = [0] if self.sample.design.formula.intercept else []
        return np.array(intercept_column + basis, dtype=np.intp)

    def reduced_basis(self) -> Floats | None:
        """Return the reduction's `independent_columns`, or None if no column is aliased."""
        return self.sample.reduction.uncentred(self.independent_columns) if self.n_aliased else None

    @property
    def n_aliased(self) -> int:
        """The number of aliased columns: the number of columns less their rank."""
        return len(self.column_names) - self.search_fit.rank

    @cached_property
    def aliasing(self) -> Aliasing | None:
        """The choice of aliased columns that predictions leave out, or None if there are none.

        A term that the model lacks, although it has an interaction that contains it, counts too.
        """
        if self.n_aliased or absent_margins(self.sample.design, self.terms):
            return Aliasing(self.sample, self.terms)
        return None

    @cached_property
    def prediction_recoding(self) -> Floats:
        """The matrix that maps `coefficients` to the ones that leave out the aliased columns.

        It has a row for each column of `aliasing`.
        """
        assert self.aliasing is not None
        return self.aliasing.recoding_matrix(self.reduced_columns()[:, :-1])

    @cached_property
    def null_directions(self) -> Floats:
        """The changes to the coefficients that leave the fit as it is: (n_aliased, n_columns)."""
        if not self.n_aliased:
            return np.empty((0, len(self.column_names)))

        # A reduction always starts with the constant, so a model without an intercept is given
        # that column here, and loses it again at the end.
        design = self.sample.design
        has_intercept = design.formula.intercept
        products = self.column_products if has_intercept else [(), *self.column_products]
        reduction = self.sample.reduction.recode_with_zeros(design.recoding_matrix(products))
        response_column = len(reduction.origin) - 1
        slope_columns = np.arange(1, response_column)
        directions = find_dependencies(reduction, has_intercept, slope_columns).directions
        return directions if has_intercept else directions[:, 1:]

    @cached_property
    def estimable_columns(self) -> Bools:
        """Whether the data determines the coefficient of each column in `column_names`."""
        return np.asarray(~self.null_directions.any(axis=0))

    @property
    def estimable(self) -> Bools:
        """Whether the data determines each of the `estimates`."""
        if self.model.absorbs_intercept:  # a Cox or ordinal model, which reports no intercept
            columns = self.estimable_columns[1:]
            # An ordinal model's cutpoints take the place of the intercept.
            ancillary_is_estimable = self.estimable_columns[0]
        else:
            columns = self.estimable_columns
            ancillary_is_estimable = True

        n_equations = len(self.model.equation_names(self.sample.design))
        coefficients = np.tile(columns, n_equations)
        n_ancillary = len(self.estimates) - len(coefficients)
        return np.append(coefficients, np.full(n_ancillary, ancillary_is_estimable))

    # The estimates, their standard errors and their tests.

    @property
    def estimates(self) -> Floats:
        """The values in `params`, as a flat array: coefficients, then any other parameters."""
        return self.coefficients

    @cached_property
    def labels(self) -> pd.Index:
        """The name of each of the `estimates`."""
        names = self.column_names[1:] if self.model.absorbs_intercept else self.column_names
        return pd.Index(names)

    @cached_property
    def standard_errors(self) -> Floats:
        """The standard error of each of the `estimates`: the norms of the rows of S."""
        return np.hypot.reduce(self.covariance_root, axis=1, initial=0.0)

    def with_labels(self, values: Floats) -> Any:
        """Return a value for each estimate as a Series. A multinomial fit returns a table."""
        return pd.Series(values, index=self.labels, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates, with their labels."""
        return self.with_labels(self.estimates)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, with their labels."""
        return self.with_labels(self.standard_errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate divided by its standard error, with their labels."""
        return self.with_labels(self._t_values)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, with their labels."""
        return self.with_labels(self._p_values)

    @property
    def _t_values(self) -> Floats:
        """Each estimate divided by its standard error."""
        with np.errstate(all="ignore"):
            return self.estimates / self.standard_errors

    @property
    def _p_values(self) -> Floats:
        """The two-sided p-values, from the t or the normal distribution."""
        lower_limits = -np.abs(self._t_values)
        if self.use_t:
            return 2 * special.stdtr(self.coefficient_df, lower_limits)
        return 2 * special.ndtr(lower_limits)

    def critical_value(self, alpha: Any) -> Floats | float:
        """Return the half-width, in standard errors, of an interval at level 1 - alpha."""
        alpha = check_alpha(alpha)
        if self.use_t:
            return -special.stdtrit(self.coefficient_df, alpha / 2)
        return -float(special.ndtri(alpha / 2))

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Return Wald intervals at level 1 - alpha, with the limits in columns 0 and 1."""
        half_widths = self.critical_value(alpha) * self.standard_errors
        limits = {0: self.estimates - half_widths, 1: self.estimates + half_widths}
        return pd.DataFrame(limits, index=self.labels)

    def profile_contrasts(self, contrasts: Floats, alpha: float) -> ProfileInference:
        """Return profile intervals at level 1 - alpha, and tests, for `contrasts @ coefficients`.

        `contrasts` has shape (n_contrasts, n_columns). Only a fit that `has_profile_intervals`
        supplies this method.
        """
        raise NotImplementedError

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        covariance = self.covariance_root @ self.covariance_root.T
        return pd.DataFrame(covariance, index=self.labels, columns=self.labels)

    @property
    def cov_type(self) -> str:
        """statsmodels' name for the type of covariance."""
        return self.model.testing.cov_type or "nonrobust"

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t tests, and of the denominator in F tests."""
        return self.model.testing.denominator_df(self.sample.n_clusters) or self.df_resid

    @property
    def coefficient_df(self) -> Floats | float:
        """The degrees of freedom of the estimates' t tests: one number, or one for each."""
        return self.df_resid_inference

    def find_aliased_contrasts(self, contrasts: Floats) -> Bools:
        """Return whether aliased columns leave each of `contrasts @ coefficients` undetermined."""
        return np.asarray(product_with_zeros(contrasts, self.null_directions.T).any(axis=1))

    def contrast_df(self, contrasts: Floats) -> Floats | float:
        """Return the degrees of freedom of the t tests of `contrasts @ coefficients`."""
        return self.df_resid_inference

    def denominator_df(self, contrasts: Floats) -> float | None:
        """Return the denominator of the F test of those contrasts, if it has one of its own."""
        return None

    @property
    def fmi(self) -> Any:
        """The fraction of missing information, which only a pooled fit has."""
        raise UnavailableError(
            "fmi, the fraction of missing information, is for a fit that is pooled across "
            "imputations. Pass Imputations(tables) as the data."
        )

    def standard_deviations(self, combinations: Floats | None = None) -> Floats:
        """Return the weighted standard deviation of each column X, or of X @ `combinations`."""
        root_total_weight = abs(self.sample.reduction.matrix[0, 0])
        centred = self.reduced_columns()[1:, :-1]  # without the means and the response
        if combinations is not None:
            centred = centred @ combinations
        return column_norms(centred) / root_total_weight

    def standardised_slopes(self) -> pd.Series:
        """Return each slope times its column's standard deviation, over `response_sd`."""
        design = self.sample.design
        scaled = np.atleast_2d(self.coefficients * self.standard_deviations())

        first_slope = 1 if design.formula.intercept else 0
        labels = [
            f"{equation}: {name}" if equation else name
            for equation in self.model.equation_names(design)
            for name in self.column_names[first_slope:]
        ]
        return pd.Series(scaled[:, first_slope:].ravel() / self.response_sd, index=labels)

    @property
    def response_sd(self) -> float:
        """The divisor of standardised coefficients, which is 1 except in a linear model."""
        return 1.0

    # Statistics of the whole model.

    @property
    def df_model(self) -> float:
        """The rank, less one if the columns span a constant."""
        return float(self.search_fit.rank - int(self.search_fit.has_constant))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._information_criterion("aic")

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._information_criterion("bic")

    def _information_criterion(self, criterion: str) -> float:
        """Return -2 llf plus the penalty that "aic" or "bic" gives to this model's rank."""
        criteria = self.model.criteria(self.sample)
        penalty = criteria.penalty(criterion, ModelStatistics(loss=0, rank=self.search_fit.rank))
        return float(-2 * self.llf + penalty)

    # Fitted values and predictions.

    @cached_property
    def predictor(self) -> Floats:
        """The linear predictor of the fitted rows, including the offset."""
        rows = self.sample.require_table_rows("A value for each row")
        design = self.sample.design
        predictor = rows.linear_combination(design, self.column_products, self.coefficients)
        predictor += self.predict_random(rows)
        offset = rows.get("offset")
        return predictor if offset is None else predictor + offset

    def random_part_record(self) -> dict[str, Any]:
        """Return the cached properties that `predict_random` needs once the rows are gone."""
        return {}

    def predict_random(self, rows: Rows) -> Floats | float:
        """Return what any random effects add to the linear predictor of the rows in use."""
        return 0.0

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the fitted rows, on the default scale of `predict`."""
        index = self.sample.require_table_rows("fittedvalues").index
        return self.label_predictions(index, self.predictor, self.prediction_scales[0])

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted values."""
        return self.sample.require_rows("resid").get("response") - self.fittedvalues

    def mean(self, predictor: Floats) -> Floats:
        """Return the mean response for a linear predictor that includes the offset."""
        return predictor

    def label_predictions(self, index: pd.Index, predictor: Floats, which: str) -> Any:
        """Return a linear predictor as `predict` gives it: labelled, and on the scale `which`."""
        values = self.mean(predictor) if which in ("mean", POPULATION) else predictor
        return pd.Series(values, index=index, copy=True)

    def likeliest_class(self, probabilities: Any) -> pd.Series:
        """Return each row's likeliest class, given the probabilities that `predict` gives."""
        raise UnavailableError(f"which='class' does not apply to {self.model.title}.")

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        """Return predictions with standard errors, as statsmodels' prediction results.

        `weights` is the user's argument to `get_prediction`.
        """
        raise UnavailableError(f"get_prediction() does not apply to {self.model.title}.")

    # Conversion to statsmodels.

    def to_statsmodels(self, rows: Rows) -> Any:
        """Return this fit as a statsmodels result. `rows` are the fitted rows."""
        raise UnavailableError(f"statsmodels has no counterpart of {self.model.title}.")

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of the statsmodels result's attributes, without building that result."""
        return set()

    # The parts of the summary and of the analysis of variance that depend on the kind of model.

    def count_lines(self) -> dict[str, str]:
        """Return the summary's lines on observations and degrees of freedom."""
        return {
            "No. Observations": f"{self.nobs:.0f}",
            "Df Residuals": f"{self.df_resid:.0f}",
            "Df Model": f"{self.df_model:.0f}",
        }

    def criterion_lines(self) -> dict[str, float]:
        """Return the summary's lines on the likelihood and the information criteria."""
        return {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        """Return the summary's table of coefficients as text, with intervals at level 1 - alpha."""
        lower, upper = self.conf_int(alpha).to_numpy().T
        limits = {
            f"[{alpha / 2:g}": [format_number(value) for value in lower],
            f"{1 - alpha / 2:g}]": [format_number(value) for value in upper],
        }
        return self.with_inestimable_marked(self.brief_coefficient_table().assign(**limits))

    def brief_coefficient_table(self) -> pd.DataFrame:
        """Return `coefficient_table` without its intervals, which can be costly to compute."""
        columns = {
            "coef": [format_number(value) for value in self.estimates],
            "std err": [format_number(value) for value in self.standard_errors],
            **self._test_columns(),
        }
        # A multinomial model's labels are pairs of a class and a column.
        labels = [
            ": ".join(map(str, label)) if isinstance(label, tuple) else label
            for label in self.labels
        ]
        return self.with_inestimable_marked(pd.DataFrame(columns, index=labels))

    def _test_columns(self) -> dict[str, list[str]]:
        """Return the columns of `coefficient_table` that test each estimate, by heading."""
        statistic = "t" if self.use_t else "z"
        return {
            statistic: [format_number(value, 3) for value in self._t_values],
            f"P>|{statistic}|": [format_p_value(value) for value in self._p_values],
        }

    def with_inestimable_marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Write "not estimable" for the standard errors and tests that the data cannot give.

        `table` holds text, with a row for each estimate and the estimate itself in column 0. It is
        changed in place, and returned.
        """
        if self.n_aliased:
            inestimable = np.flatnonzero(~self.estimable)
            table.iloc[inestimable, 1] = "not estimable"
            table.iloc[inestimable, 2:] = ""
        return table

    def further_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Return the tables of text that the summary shows after the coefficients, by title.

        A kind that has a `ratio_name` shows those ratios and their intervals, if it has any terms.
        """
        if self.ratio_name is None or not len(self.labels):
            return {}
        with np.errstate(over="ignore"):
            ratios = np.exp(np.column_stack([self.estimates, self.conf_int(alpha)]))
        cells = [[format_number(ratio) for ratio in row] for row in ratios]
        headings = [self.ratio_name, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = self.with_inestimable_marked(pd.DataFrame(cells, self.labels, headings))
        return {f"{self.ratio_name.capitalize()}s": table}

    def response_notes(self) -> list[str]:
        """Return the summary's sentences on how the response is coded, such as on its event."""
        return []

    def summary_notes(self) -> list[str]:
        """Return the sentences about this fit that the summary shows below its tables."""
        return []

    @property
    def overdispersion(self) -> float | None:
        """Pearson's statistic over its df, if the response plainly varies more than is assumed."""
        return None

    @property
    def overdispersion_remedy(self) -> str:
        """The clause that names the models which allow for overdispersion."""
        if self.model.response_type == "binary":
            return "family='quasibinomial' allows for it"
        return "family='quasipoisson' and family='negbin' allow for it"

    def overdispersion_notes(self) -> list[str]:
        """Return a note on any `overdispersion`, which names the models that allow for it."""
        dispersion = self.overdispersion
        if dispersion is None:
            return []
        return [
            f"Note: there is overdispersion: Pearson's chi2 is {dispersion:.2f} times its degrees "
            "of freedom. That makes the criteria, and any errors that are not robust, overstate "
            f"the evidence for each term; {self.overdispersion_remedy}."
        ]

    def warning_notes(self) -> list[str]:
        """Return those of the `summary_notes` that cast doubt on the fit, which any view shows."""
        return select_warnings(self.summary_notes())

    def coding_note(self, subject: str) -> list[str]:
        """Return a note on which of the response's two levels is coded 1, if it has levels.

        `subject` starts the sentence, as "The event is" does.
        """
        design = self.sample.design
        if design.response_levels is None:
            return []
        other, event = (
            repr(level) if isinstance(level, str) else str(level)
            for level in design.response_levels
        )
        label = design.formula.variables[design.formula.response].label
        return [f"{subject} {label} = {event}, as against {other}."]

    def own_anova_table(self, anova_type: int) -> pd.DataFrame | None:
        """Return the tests of the terms, indexed by term, or None for an analysis of deviance."""
        return None

    def intercept_effect(self) -> tuple[int, float] | None:
        """Return the intercept's df and change in loss, or None if a type 3 table omits them."""
        return None

    def arrange_anova_table(self, table: pd.DataFrame, anova_type: int) -> pd.DataFrame:
        """Return an analysis of deviance with the columns that are usual for this kind of model."""
        return table
