"""Negative binomial, ordinal, multinomial and Cox fits as results of statsmodels.

Each kind has a subclass of statsmodels' results, and a function that builds it from our estimates,
without fitting again. None of these models of statsmodels takes weights.
"""

import copy
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.base import model as base
from statsmodels.discrete import discrete_model as dm
from statsmodels.duration import hazard_regression as hr
from statsmodels.miscmodels import ordinal_model as om
from statsmodels.stats.contrast import WaldTestResults

from stepformula.core.arrays import Floats
from stepformula.data.rows import Rows
from stepformula.errors import InputError, UnavailableError
from stepformula.models.prediction.new_rows import read_new_rows, rows_to_predict
from stepformula.models.responses.categorical import class_codes
from stepformula.models.responses.survival import SurvivalData
from stepformula.models.statsmodels.build_steps import (
    attach_formula,
    attach_inference,
    make_endog_and_exog,
    repeat_by_frequency,
)
from stepformula.models.statsmodels.result_mixins import (
    FormulaMixin,
    MarginsMixin,
    has_offset_argument,
)

if TYPE_CHECKING:
    from stepformula.models.fits.categorical_fit import CategoricalFit
    from stepformula.models.fits.likelihood_fit import FitWithNullTest, LikelihoodFit
    from stepformula.models.kinds.cox import CoxFit


class _OffsetKeywordMixin(FormulaMixin):
    """The predictions of results that take an offset by keyword, and default to the formula's."""

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' predictions, with the formula's offset unless one is given."""
        read_offset = not has_offset_argument((), kwargs)
        exog, offset = self._read_exog(exog, transform, read_offset)
        if offset is not None:
            kwargs["offset"] = offset
        transform = False  # `exog` is now the model's columns
        return super().predict(exog, transform, *args, **kwargs)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Return statsmodels' intervals, with the formula's offset unless one is given."""
        read_offset = not has_offset_argument((), kwargs)
        exog, offset = self._read_exog(exog, transform, read_offset)
        if offset is not None:
            kwargs["offset"] = offset
        transform = False  # `exog` is now the model's columns
        inherited = super(_OffsetKeywordMixin, self._without_formula())
        return inherited.get_prediction(exog, transform, *args, **kwargs)  # type: ignore[attr-defined]


class _ClassIntervalsMixin(FormulaMixin):
    """Our intervals for the probabilities of classes, since statsmodels has none that work."""

    def get_prediction(self, exog: Any = None) -> Any:
        """Return the probability of each class in each row, with its standard error and limits."""
        fit = self._selected_fit()
        rows = rows_to_predict(fit, exog, unseen="raise", method_name="get_prediction()")
        return fit.prediction_results(rows, weights=None)


# Negative binomial models.


class NegativeBinomialResults(_OffsetKeywordMixin, MarginsMixin, dm.NegativeBinomialResults):
    """statsmodels' results of a negative binomial model, for a selected model."""


def build_negative_binomial_results(
    fit: "FitWithNullTest", rows: Rows
) -> dm.NegativeBinomialResultsWrapper:
    """Return an unweighted fit whose alpha is above 0 as the result of `NegativeBinomial`."""
    endog, exog = _endog_and_exog(fit, rows, np.asarray(rows.get("response")))
    model = dm.NegativeBinomial(endog, exog, offset=copy.copy(rows.get("offset")), check_rank=False)
    # This says that the last parameter is alpha and not log(alpha). The model's score and Hessian
    # read it, and statsmodels has no public way to set it other than fitting the model.
    model._transparams = False
    _attach_df_and_formula(model, fit, rows)
    model.data.xnames = list(fit.labels)

    covariance = fit.covariance_root @ fit.covariance_root.T
    optimum = _optimiser_result(model, fit, fit.estimates.copy(), covariance)
    results = NegativeBinomialResults(model, optimum)
    _attach_covariance(results, fit, covariance)
    results.set_null_options(llnull=fit.llnull)
    return dm.NegativeBinomialResultsWrapper(results)


# Ordinal models.


class OrderedResults(_ClassIntervalsMixin, _OffsetKeywordMixin, om.OrderedResults):  # type: ignore[misc]
    """statsmodels' results of an ordered logit model, for a selected model."""

    @property
    def llnull(self) -> float:
        """The maximised log-likelihood of the model with no terms, including any offset."""
        return cast("CategoricalFit", self._selected_fit()).llnull

    def get_prediction(  # type: ignore[override]
        self, exog: Any = None, which: str | None = None, transform: bool = True, **kwargs: Any
    ) -> Any:
        """Return our intervals, or statsmodels' if any of its options is set, such as `average`."""
        if which is None and transform and not kwargs:
            return super().get_prediction(exog)

        exog, offset = self._read_exog(exog, transform, read_offset=kwargs.get("offset") is None)
        if offset is not None:
            kwargs["offset"] = offset
        return om.OrderedResults.get_prediction(
            self._without_formula(), exog, which=which or "prob", transform=False, **kwargs
        )


def build_ordinal_results(fit: "CategoricalFit", rows: Rows) -> om.OrderedResultsWrapper:
    """Return an ordinal fit as the result of `OrderedModel`.

    That model's parameters are the slopes, the first cutpoint, and then the logarithm of each gap
    between cutpoints. Our covariance is carried over to those by the delta method.
    """
    rows = _unweighted_rows(rows, "OrderedModel")
    response = pd.Categorical.from_codes(class_codes(rows), fit.classes, ordered=True)
    endog, exog = _endog_and_exog(fit, rows, response)
    offset = copy.copy(rows.get("offset"))
    model = om.OrderedModel(endog, exog, offset=offset, distr="logit", hasconst=False)
    _attach_df_and_formula(model, fit, rows)

    first_cutpoint = exog.shape[1]
    gaps = np.diff(fit.ancillary)
    params = fit.estimates.copy()
    params[first_cutpoint + 1 :] = np.log(gaps)
    root = fit.covariance_root.copy()
    root[first_cutpoint + 1 :] = np.diff(root[first_cutpoint:], axis=0) / gaps[:, None]
    covariance = root @ root.T

    results = OrderedResults(model, _optimiser_result(model, fit, params, covariance))
    results.hasconst = 0
    _attach_covariance(results, fit, covariance)
    return om.OrderedResultsWrapper(results)


# Multinomial models.


class MultinomialResults(_ClassIntervalsMixin, MarginsMixin, dm.MultinomialResults):
    """statsmodels' results of a multinomial logit model, for a selected model."""

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term in all equations at once, which statsmodels' own method cannot do.

        Parameters
        ----------
        skip_single
            Whether to leave out the terms that have only one coefficient in all.
        extra_constraints
            Further tests, each a pair of a name and a matrix of constraints.
        combine_terms
            Strings, each of which adds a joint test of all the terms whose names contain it.
        scalar
            Whether each statistic and p-value is a number rather than an array.
        """
        n_columns, n_equations = self.params.shape
        # A term's matrix has a row for each of its coefficients in each equation.
        constraints_by_term = {
            term: np.kron(np.eye(n_equations), np.eye(n_columns)[columns])
            for term, columns in self.model.data.model_spec.term_name_slices.items()
        }

        min_constraints = 2 if skip_single else 1
        hypotheses = [
            (term, matrix)
            for term, matrix in constraints_by_term.items()
            if len(matrix) >= min_constraints
        ]
        for text in combine_terms or []:
            matrices = [matrix for term, matrix in constraints_by_term.items() if text in term]
            hypotheses.append((text, np.vstack(matrices)))
        hypotheses += extra_constraints or []

        tests = [self.wald_test(matrix, scalar=scalar) for _, matrix in hypotheses]
        table = pd.DataFrame(
            [(test.statistic, test.pvalue, int(test.df_denom)) for test in tests],
            index=[name for name, _ in hypotheses],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(statistic=None, distribution="chi2", dist_args=None, table=table)


def build_multinomial_results(fit: "CategoricalFit", rows: Rows) -> dm.MultinomialResultsWrapper:
    """Return a multinomial fit as the result of `MNLogit`."""
    rows = _unweighted_rows(rows, "MNLogit")
    endog, exog = _endog_and_exog(fit, rows, class_codes(rows))
    model = dm.MNLogit(endog, exog, check_rank=False)
    # Summaries take the classes' names from here. The only public way to set it is to pass the
    # names as the response, which would merge classes that print alike, such as 1 and "1".
    class_names = [str(name) for name in fit.classes]
    model._ynames_map = dict(enumerate(class_names))
    _attach_df_and_formula(model, fit, rows)
    model.data.cov_names = pd.MultiIndex.from_product([class_names[1:], fit.column_names])

    covariance = fit.covariance_root @ fit.covariance_root.T
    optimum = _optimiser_result(model, fit, fit.coefficients.T.copy(), covariance)
    results = MultinomialResults(model, optimum)
    _attach_covariance(results, fit, covariance)
    results.set_null_options(llnull=fit.llnull)
    return dm.MultinomialResultsWrapper(results)


# Cox models.


class PHRegResults(FormulaMixin, hr.PHRegResults):
    """statsmodels' results of a Cox model, for a selected model."""

    def predict(  # type: ignore[override]
        self,
        endog: Any = None,
        exog: Any = None,
        strata: Any = None,
        offset: Any = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> Any:
        """Predict as statsmodels does, at the times `endog` for the new data `exog`.

        The strata and the offset are computed from the new data unless they are given.
        """
        if np.ndim(endog) == 2:
            raise InputError("predict: PHReg's first argument is the times. Pass exog=new.")

        has_strata = self._selected_fit().sample.design.formula.strata
        needs_baseline = pred_type.lower() not in ("lhr", "hr")  # all but (log) hazard ratios
        needs_strata = has_strata and needs_baseline
        if needs_strata and transform and strata is None and exog is not None:
            strata = self._read_strata(exog)
        exog, formula_offset = self._read_exog(exog, transform, read_offset=offset is None)
        return self.model.predict(
            self.params,
            exog=None if exog is None else np.asarray(exog),
            cov_params=self.cov_params(),
            endog=endog,
            strata=strata,
            offset=offset if formula_offset is None else formula_offset,
            pred_type=pred_type,
        )

    def _read_strata(self, new: Any) -> NDArray[Any]:
        """Return the label of the stratum of each row of new data."""
        fit = cast("CoxFit", self._selected_fit())
        rows = read_new_rows(fit, new, offsets=False, strata=True)
        labels = _stratum_labels(fit)
        # An incomplete row gives NaN in any stratum, but PHReg must be given one that it knows.
        strata = np.full(len(rows.frame), self.model.surv.stratum_names[0], labels.dtype)
        strata[rows.select_used(np.arange(len(strata)))] = labels[fit.stratum_numbers(rows)]
        return strata


def build_cox_results(fit: "CoxFit", rows: Rows) -> PHRegResults:
    """Return a Cox fit as the result of `PHReg`.

    Its strata have the labels of the data, so that users can name them in its `predict`.
    """
    rows = _unweighted_rows(rows, "PHReg")
    stop, event, start, strata = SurvivalData.of_rows(rows)
    endog, exog = _endog_and_exog(fit, rows, stop)
    model = hr.PHReg(
        endog,
        exog,
        status=event.astype(int),
        # PHReg counts a row as at risk from its time of entry, but our rows are only after it.
        entry=None if start is None else np.nextafter(start, np.inf),
        strata=None if strata is None else _stratum_labels(fit)[fit.stratum_numbers(rows)],
        offset=copy.copy(rows.get("offset")),
        ties=fit.model.ties,
    )
    model.groups = None  # which `model.fit()` would set
    attach_formula(model, fit, rows)

    covariance = fit.covariance_root @ fit.covariance_root.T
    covariance_type = "naive" if fit.model.testing.cov_type is None else "robust"
    results = PHRegResults(model, fit.estimates.copy(), covariance, covariance_type=covariance_type)
    _attach_covariance(results, fit, covariance)
    return results


def _stratum_labels(fit: "CoxFit") -> NDArray[Any]:
    """Return a label for each of a Cox fit's strata: its level, or "a, b" for several variables."""
    design = fit.sample.design
    codes_by_variable = fit.baseline["levels"][:, 1:].T
    levels_by_variable = [
        pd.Index(design.codings[variable].levels, tupleize_cols=False)[codes]
        for variable, codes in zip(design.formula.strata, codes_by_variable)
    ]
    # PHReg sorts the labels and compares each with an array, which fails for mixed types or tuples.
    if len(levels_by_variable) == 1 and not levels_by_variable[0].inferred_type.startswith("mixed"):
        return levels_by_variable[0].to_numpy()

    labels = [", ".join(map(str, levels)) for levels in zip(*levels_by_variable)]
    if len(set(labels)) < len(labels):
        labels = [", ".join(map(repr, levels)) for levels in zip(*levels_by_variable)]
    return np.array(labels, dtype=object)


# The steps that these kinds share.


def _unweighted_rows(rows: Rows, model_name: str) -> Rows:
    """Return the rows repeated by frequency, or raise an error if they have precision weights."""
    if rows.weights is not None:
        raise UnavailableError(
            f"statsmodels' {model_name} takes no weights, so it cannot hold this fit. The result's "
            "own figures, summary() and predict() allow for them."
        )
    return repeat_by_frequency(rows)


def _endog_and_exog(
    fit: "LikelihoodFit", rows: Rows, response: Floats | pd.Categorical
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the labelled response and columns. A Cox or ordinal model gets no column of ones."""
    formula = fit.sample.design.formula
    endog, exog = make_endog_and_exog(fit, rows, response, formula.variables[formula.response].code)
    first_column = 1 if fit.model.absorbs_intercept else 0
    if exog.shape[1] == first_column:
        raise UnavailableError("statsmodels cannot hold this kind of model without any term.")
    return endog, exog.iloc[:, first_column:]


def _attach_df_and_formula(model: base.Model, fit: "LikelihoodFit", rows: Rows) -> None:
    """Give a statsmodels model the fit's degrees of freedom and its formula."""
    model.df_model = fit.df_model
    model.df_resid = fit.df_resid
    attach_formula(model, fit, rows)


def _optimiser_result(
    model: base.Model, fit: "LikelihoodFit", params: Floats, covariance: Floats
) -> base.LikelihoodModelResults:
    """Return what statsmodels' optimiser would have returned, had it found these estimates."""
    result = base.LikelihoodModelResults(model, params, covariance)
    result.mle_retvals = {"converged": fit.converged, "iterations": 0}
    result.mle_settings = {"optimizer": "newton"}
    return result


def _attach_covariance(
    results: base.LikelihoodModelResults, fit: "LikelihoodFit", covariance: Floats
) -> None:
    """Give statsmodels' results the fit's type of covariance, and its choice of t or z."""
    results.cov_type = "nonrobust"
    results.cov_kwds = {"description": "Standard errors are not robust."}
    attach_inference(results, fit, covariance)
