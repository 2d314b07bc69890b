"""A chosen model as a statsmodels result, as if it had been fitted from its formula.

Nothing is fitted again: statsmodels gets the rows, the terms, and our coefficients with their
covariance, which are the more accurate where the columns are badly conditioned.
"""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from patsy.constraint import linear_constraint
from statsmodels.base.data import PandasData
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as lm

from stepformula.core.arrays import Floats, qr_triangle
from stepformula.data.memory.intake import select_columns
from stepformula.data.rows import Rows
from stepformula.display.summary_tables import escape_summary
from stepformula.errors import UnavailableError
from stepformula.formula import limits
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import CodedModel
from stepformula.models.prediction.predict import new_columns
from stepformula.models.statsmodels.design_info import Specification
from stepformula.models.statsmodels.escaped_tables import ContrastResults, DiscreteMargins


class _Data(PandasData):
    """statsmodels would drop the terms from a pickle, and parse the formula to get them back."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


class FromSelection:
    """The methods that read formulas or data, made independent of statsmodels' formula engine."""

    model: Any

    def _new(
        self, exog: Any, transform: bool, offset_given: bool = True
    ) -> tuple[Any, dict[str, Floats]]:
        """The model's columns for new data, and a GLM's offset unless the caller gives one."""
        if exog is None or not transform:
            return exog, {}
        fit = self.model.data.model_spec.fit
        formula = fit.sample.design.formula
        names = formula.columns_of(formula.variables_of(fit.terms))
        if isinstance(exog, pd.Series) and str(exog.name) in names:
            exog = exog.to_frame()
        columns, offset = new_columns(fit, exog, offsets=not offset_given)
        return columns, {} if offset is None else {"offset": offset}

    def _without_formula(self) -> Self:
        """A copy of these results whose model has no formula, and so takes columns as they are.

        Some routes through statsmodels' get_prediction forget transform=False.
        """
        plain = copy.copy(self)
        plain.model = copy.copy(self.model)
        del plain.model.formula
        return plain

    def _constraints(self, given: Any) -> Any:
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, list) or not texts or not isinstance(texts[0], str):
            return given
        # statsmodels' names for the parameters, which a multinomial model has by equation.
        names = [
            n if isinstance(n, str) else "y{}_{}".format(*n) for n in self.model.data.cov_names
        ]
        found = linear_constraint(given, names)
        return found.coefs, found.constants

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        given = not isinstance(self.model, glm.GLM) or _gives_offset(args[:2], kwargs)
        exog, offset = self._new(exog, transform, given)
        if offset and len(args) > 1:
            args = (args[0], offset.pop("offset"), *args[2:])
        return super().predict(exog, False, *args, **kwargs | offset)  # type: ignore[misc]

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        found = super().t_test(self._constraints(r_matrix), *args, **kwargs)  # type: ignore[misc]
        return ContrastResults.of(found)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        return super().wald_test(self._constraints(r_matrix), *args, **kwargs)  # type: ignore[misc]

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        return escape_summary(super().summary(*args, **kwargs))  # type: ignore[misc]

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        return escape_summary(super().summary2(*args, **kwargs))  # type: ignore[misc]


class WithMargins:
    """For the results that have marginal effects, whose summary shows the names."""

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        return DiscreteMargins.of(super().get_margeff(*args, **kwargs))  # type: ignore[misc]


def _gives_offset(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    return any(value is not None for value in (*args, kwargs.get("exposure"), kwargs.get("offset")))


class RegressionResults(FromSelection, lm.RegressionResults):
    """statsmodels' results of weighted least squares, for a selected model."""

    @property
    def effects(self) -> Floats:
        """Q'y of the weighted rows. Without it, anova_lm's type 1 ignores the weights."""
        return self.model._effects

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        return super().get_prediction(self._new(exog, transform)[0], False, *args, **kwargs)


class OLSResults(RegressionResults, lm.OLSResults):
    """statsmodels' results of ordinary least squares, for a selected model."""


class GLMResults(FromSelection, WithMargins, glm.GLMResults):
    """statsmodels' results of a GLM, for a selected model."""

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        exog, own = self._new(exog, transform, _gives_offset((exposure, offset), {}))
        offset = own.get("offset", offset)
        plain = self._without_formula()
        return glm.GLMResults.get_prediction(plain, exog, exposure, offset, False, *args, **kwargs)


def frames(
    fit: ModelFit, rows: Rows, response: Floats, name: str
) -> tuple[pd.Series, pd.DataFrame]:
    """A fit's response and columns, labelled as statsmodels wants them."""
    if not fit.names:
        raise UnavailableError("statsmodels cannot hold a model without any coefficient.")
    columns = rows.matrix(fit.sample.design, fit.pieces).T
    exog = pd.DataFrame(columns, rows.index, fit.names, copy=False)
    return pd.Series(response, rows.index, name=name, copy=True), exog


def give_formula(model: Any, fit: ModelFit, rows: Rows) -> None:
    """Make a statsmodels model look as if it had been built from the fit's formula."""
    design, formula = fit.sample.design, fit.sample.design.formula
    data = model.data = _Data(vars(model.data))
    data.model_spec = data.design_info = Specification(fit)  # 0.15's name, and 0.14's
    model.formula = data.formula = fit.model.format_formula(design, fit.terms)
    variables = [
        formula.response,
        *formula.offsets,
        *formula.strata,
        *formula.variables_of(fit.terms),
    ]
    used = select_columns(rows.frame, formula.columns_of(variables))
    data.frame = used.take(rows.used(np.arange(len(rows.frame))))


def give_covariance(results: Any, fit: ModelFit, covariance: Floats) -> None:
    """Give statsmodels' results the fit's choice of t or z, and its robust covariance if any."""
    results.use_t = fit.use_t
    if (cov_type := fit.model.testing.cov_type) is not None:
        (description,) = fit.model.testing.notes(fit.sample.n_clusters)
        results.cov_type, results.cov_params_default = cov_type, covariance
        results.cov_kwds = {"use_t": fit.use_t, "description": description.partition(". ")[0]}
        results.df_resid_inference = fit.df_resid_inference


def repeated(rows: Rows) -> Rows:
    """The rows as often as their frequencies say, for a model that takes no frequencies."""
    if rows.counts is None:
        return rows
    counts = np.asarray(rows.get("counts"))
    if counts.sum() > limits.MAX_REPEATED_ROWS:
        raise UnavailableError(
            f"This model of statsmodels has no freq_weights, and repeating the rows would make "
            f"{counts.sum():,.0f}; the limit is {limits.MAX_REPEATED_ROWS:,}. The result's own "
            "figures, anova() and get_prediction() need no repeats."
        )
    return rows.subset(np.repeat(np.arange(len(rows)), counts.astype(np.intp)))


def least_squares(fit: Any, rows: Rows) -> Any:
    """A linear fit as the result of OLS or WLS."""
    rows = repeated(rows)
    response, offset = np.asarray(rows.get("response")), rows.get("offset")
    response = response if offset is None else response - offset
    endog, exog = frames(fit, rows, response, fit.sample.design.response_code(True))
    weights, constant, rank = (
        rows.get("weights"),
        bool(fit.search_fit.has_constant),
        fit.search_fit.rank,
    )
    if weights is None:
        model = lm.OLS(endog, exog, hasconst=constant)
    else:
        model = lm.WLS(endog, exog, weights.copy(), hasconst=constant)
    # What model.fit() leaves on the model, for the robust covariances and the influence measures.
    factor = fit.factor()
    model.rank, model.df_model, model.df_resid = rank, float(rank - constant), fit.df_resid
    model.normalized_cov_params = covariance = fit.root @ fit.root.T
    model.pinv_wexog = fit.root @ (model.wexog @ fit.root).T
    model.wexog_singular_values = np.linalg.svd(factor[:, :-1], compute_uv=False)
    kept = np.arange(rank) if rank == len(fit.names) else CodedModel(fit).independent()
    model._effects = np.zeros(len(fit.names))
    model._effects[kept] = qr_triangle(factor[:, np.append(kept, -1)])[: len(kept), -1]
    give_formula(model, fit, rows)
    kind = OLSResults if weights is None else RegressionResults
    found = kind(model, fit.coefficients.copy(), covariance)
    give_covariance(found, fit, fit.spread @ fit.spread.T)
    return lm.RegressionResultsWrapper(found)


def generalised(fit: Any, rows: Rows, family: Any, spread: Floats) -> Any:
    """A fit as the result of statsmodels' GLM. `spread` is the part that is the coefficients'."""
    design, response = fit.sample.design, np.asarray(rows.get("response"))
    endog, exog = frames(fit, rows, response, design.response_code(False))
    if (trials := rows.get("trials")) is not None:
        names = (design.formula.response_call or ("", ["successes", "failures"]))[1]
        pairs = np.column_stack([response, 1 - response]) * trials[:, None]
        endog = pd.DataFrame(pairs.round(9), rows.index, names)
    offset, weights, counts = (copy.copy(rows.get(n)) for n in ("offset", "weights", "counts"))
    family = copy.deepcopy(family)
    model = glm.GLM(endog, exog, family, offset, var_weights=weights, freq_weights=counts)
    model.df_model, model.df_resid, model.scale = fit.df_model, fit.df_resid, fit.scale
    with np.errstate(all="ignore"):
        model.mu = model.predict(fit.coefficients)
        model.weights = model.iweights * model.n_trials * family.weights(model.mu)
    give_formula(model, fit, rows)
    covariance = spread @ spread.T
    unscaled = covariance / (fit.scale or 1.0)
    if fit.model.testing.cov_type is not None:  # it is the inverse of X'WX under any covariance
        root = np.linalg.pinv(model.exog * np.sqrt(np.nan_to_num(model.weights))[:, None])
        unscaled = root @ root.T
    found = GLMResults(model, fit.coefficients.copy(), unscaled, fit.scale)
    give_covariance(found, fit, covariance)
    found.method, found.converged = "IRLS", fit.converged
    found.mle_settings = {"optimizer": "IRLS", "wls_method": "lstsq"}
    found.fit_history = {"iteration": 0, "params": [found.params], "deviance": [fit.deviance]}
    return glm.GLMResultsWrapper(found)
