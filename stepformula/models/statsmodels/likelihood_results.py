"""Cox, negative binomial, ordinal and multinomial fits as results of statsmodels.

As in `twins`, nothing is fitted again. None of these models of statsmodels takes weights.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete import discrete_model as dm
from statsmodels.duration import hazard_regression as hr
from statsmodels.miscmodels import ordinal_model as om
from statsmodels.stats.contrast import WaldTestResults

from stepformula.core.arrays import Floats
from stepformula.data.rows import Rows
from stepformula.display.summary_tables import escape_summary
from stepformula.errors import InputError, UnavailableError
from stepformula.models.class_response import codes_of
from stepformula.models.prediction.predict import new_rows, rows_to_predict
from stepformula.models.statsmodels.to_statsmodels import (
    FromSelection,
    WithMargins,
    frames,
    give_covariance,
    give_formula,
    repeated,
)
from stepformula.models.survival_response import Survival


class _WithOffset(FromSelection):
    """For results whose `predict` takes an offset by name."""

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        given = any(kwargs.get(name) is not None for name in ("offset", "exposure"))
        exog, offset = self._new(exog, transform, given)
        return super().predict(exog, False, *args, **kwargs | offset)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        given = any(kwargs.get(name) is not None for name in ("offset", "exposure"))
        exog, offset = self._new(exog, transform, given)
        plain = super(_WithOffset, self._without_formula())
        return plain.get_prediction(exog, False, *args, **kwargs | offset)  # type: ignore[attr-defined]


class NegativeBinomialResults(_WithOffset, WithMargins, dm.NegativeBinomialResults):
    """statsmodels' results of a negative binomial model, for a selected one."""


class _OfClasses(FromSelection):
    """statsmodels has no working intervals for the probabilities of classes, so these are ours."""

    def get_prediction(self, exog: Any = None) -> Any:
        fit = self.model.data.model_spec.fit
        return fit.prediction_results(rows_to_predict(fit, exog, "raise", "get_prediction()"), None)


class OrderedResults(_OfClasses, _WithOffset, om.OrderedResults):  # type: ignore[misc]
    """statsmodels' results of an ordered logit model, for a selected one."""

    def get_prediction(  # type: ignore[override]
        self, exog: Any = None, which: str | None = None, transform: bool = True, **kwargs: Any
    ) -> Any:
        """Give our intervals, or statsmodels' if any of its options is set, such as `average`."""
        if which is None and transform and not kwargs:
            return super().get_prediction(exog)
        exog, offset = self._new(exog, transform, kwargs.get("offset") is not None)
        plain = self._without_formula()
        return om.OrderedResults.get_prediction(
            plain, exog, which or "prob", False, **kwargs | offset
        )


class MultinomialResults(_OfClasses, WithMargins, dm.MultinomialResults):
    """statsmodels' results of a multinomial logit model, for a selected one."""

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term in all equations at once, which statsmodels' own method cannot."""
        width, equations = self.params.shape
        terms = {
            name: np.kron(np.eye(equations), np.eye(width)[columns])
            for name, columns in self.model.data.model_spec.term_name_slices.items()
        }
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        for part in combine_terms or []:
            tests.append((part, np.vstack([terms[name] for name in terms if part in name])))
        tests += extra_constraints or []
        found = [self.wald_test(rows, scalar=scalar) for _, rows in tests]
        table = pd.DataFrame(
            [(test.statistic, test.pvalue, int(test.df_denom)) for test in found],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)


class PHRegResults(FromSelection, hr.PHRegResults):
    """statsmodels' results of a Cox model, for a selected one."""

    def predict(  # type: ignore[override]
        self,
        endog: Any = None,
        exog: Any = None,
        strata: Any = None,
        offset: Any = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> Any:
        if np.ndim(endog) == 2:
            raise InputError("predict: PHReg's first argument is the times. Pass exog=new.")
        fit = self.model.data.model_spec.fit
        by_stratum = fit.sample.design.formula.strata and pred_type.lower() not in ("lhr", "hr")
        if by_stratum and transform and strata is None and exog is not None:
            rows = new_rows(fit, exog, offsets=False, strata=True)
            # An incomplete row is NaN in any stratum, but PHReg must know the one it is given.
            labels = _stratum_labels(fit)
            strata = np.full(len(rows.frame), self.model.surv.stratum_names[0], labels.dtype)
            strata[rows.used(np.arange(len(strata)))] = labels[fit.strata_of(rows)]
        exog, own = self._new(exog, transform, offset is not None)
        given = endog, None if exog is None else np.asarray(exog), strata, own.get("offset", offset)
        return self.model.predict(
            self.params, given[1], self.cov_params(), given[0], *given[2:], pred_type
        )

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        return escape_summary(hr.PHRegResults.summary(self, *args, **kwargs))


def _plain_rows(fit: Any, rows: Rows, name: str) -> Rows:
    if rows.weights is not None:
        raise UnavailableError(
            f"statsmodels' {name} takes no weights, so it cannot hold this fit. The result's own "
            "figures, summary() and predict() allow for them."
        )
    return repeated(rows)


def _frames(fit: Any, rows: Rows, response: Any) -> tuple[pd.Series, pd.DataFrame]:
    formula, first = fit.sample.design.formula, int(fit.model.absorbs_intercept)
    endog, exog = frames(fit, rows, response, formula.variables[formula.response].code)
    if exog.shape[1] == first:
        raise UnavailableError("statsmodels cannot hold this kind of model without any term.")
    return endog, exog.iloc[:, first:]


def _maximum(model: Any, fit: Any, params: Floats, covariance: Floats) -> Any:
    """What statsmodels' optimiser would have left."""
    found = LikelihoodModelResults(model, params, covariance)
    found.mle_retvals = {"converged": fit.converged, "iterations": 0}
    found.mle_settings = {"optimizer": "newton"}
    return found


def _finished(found: Any, fit: Any, covariance: Floats) -> Any:
    found.cov_type, found.cov_kwds = "nonrobust", {"description": "Standard errors are not robust."}
    give_covariance(found, fit, covariance)
    vars(found).setdefault("_cache", {})["llnull"] = fit.llnull
    return found


def _stratum_labels(fit: Any) -> NDArray[Any]:
    """The data's label for each of a Cox fit's strata. Of several variables it is "a, b"."""
    design = fit.sample.design
    codes = fit.baseline["levels"][:, 1:]
    columns = [
        pd.Index(design.codings[variable].levels, tupleize_cols=False)[places]
        for variable, places in zip(design.formula.strata, codes.T)
    ]
    # PHReg sorts the labels and compares each with an array, which mixed types and tuples forbid.
    if len(columns) == 1 and not columns[0].inferred_type.startswith("mixed"):
        return columns[0].to_numpy()
    labels = [", ".join(map(str, levels)) for levels in zip(*columns)]
    if len(set(labels)) < len(labels):
        labels = [", ".join(map(repr, levels)) for levels in zip(*columns)]
    return np.array(labels, dtype=object)


def proportional_hazards(fit: Any, rows: Rows) -> Any:
    """A Cox fit as the result of PHReg."""
    rows = _plain_rows(fit, rows, "PHReg")
    stop, event, start, strata = Survival.of(rows)
    endog, exog = _frames(fit, rows, stop)
    model = hr.PHReg(
        endog,
        exog,
        status=event * 1,
        entry=None if start is None else np.nextafter(start, np.inf),  # PHReg's is inclusive
        strata=None if strata is None else _stratum_labels(fit)[fit.strata_of(rows)],
        offset=copy.copy(rows.get("offset")),
        ties=fit.model.ties,
    )
    model.groups = None
    give_formula(model, fit, rows)
    robust = fit.model.testing.cov_type is not None
    covariance = fit.spread @ fit.spread.T
    found = PHRegResults(
        model, fit.estimates.copy(), covariance, 1.0, "robust" if robust else "naive"
    )
    return _finished(found, fit, covariance)


def negative_binomial(fit: Any, rows: Rows) -> Any:
    """An unweighted fit, short of the Poisson limit, as the result of NegativeBinomial."""
    endog, exog = _frames(fit, rows, rows.get("response"))
    model = dm.NegativeBinomial(endog, exog, offset=copy.copy(rows.get("offset")), check_rank=False)
    model.df_model, model.df_resid, model._transparams = fit.df_model, fit.df_resid, False
    give_formula(model, fit, rows)
    model.data.xnames = list(fit.labels)
    covariance = fit.spread @ fit.spread.T
    found = NegativeBinomialResults(model, _maximum(model, fit, fit.estimates.copy(), covariance))
    return dm.NegativeBinomialResultsWrapper(_finished(found, fit, covariance))


def ordered(fit: Any, rows: Rows) -> Any:
    """An ordinal fit as the result of OrderedModel, which has log gaps for later cutpoints."""
    rows = _plain_rows(fit, rows, "OrderedModel")
    endog, exog = _frames(fit, rows, pd.Categorical.from_codes(codes_of(rows), fit.classes, True))
    offset = copy.copy(rows.get("offset"))
    model = om.OrderedModel(endog, exog, offset, "logit", hasconst=False)
    model.df_model, model.df_resid = fit.df_model, fit.df_resid
    give_formula(model, fit, rows)
    params, spread, second = fit.estimates.copy(), fit.spread.copy(), exog.shape[1] + 1
    gaps = np.diff(fit.ancillary)
    params[second:] = np.log(gaps)
    spread[second:] = np.diff(spread[second - 1 :], axis=0) / gaps[:, None]
    covariance = spread @ spread.T
    found = OrderedResults(model, _maximum(model, fit, params, covariance))
    found.hasconst = 0
    return om.OrderedResultsWrapper(_finished(found, fit, covariance))


def multinomial(fit: Any, rows: Rows) -> Any:
    """A multinomial fit as the result of MNLogit."""
    rows = _plain_rows(fit, rows, "MNLogit")
    endog, exog = _frames(fit, rows, codes_of(rows))
    model = dm.MNLogit(endog, exog, check_rank=False)
    model._ynames_map = dict(enumerate(map(str, fit.classes)))
    model.df_model, model.df_resid = fit.df_model, fit.df_resid
    give_formula(model, fit, rows)
    model.data.cov_names = pd.MultiIndex.from_product([map(str, fit.classes[1:]), fit.names])
    covariance = fit.spread @ fit.spread.T
    found = MultinomialResults(model, _maximum(model, fit, fit.coefficients.T.copy(), covariance))
    return dm.MultinomialResultsWrapper(_finished(found, fit, covariance))
