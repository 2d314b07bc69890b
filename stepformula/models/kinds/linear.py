"""The linear model, fitted by ordinary or weighted least squares.

    y = offset + X b + error,    where a row of weight w has the error variance sigma² / w

Models are compared by their weighted residual sum of squares, the loss. A fit needs only the
reduction, a small matrix with the same cross-products as [1 | X | y], so a search does not read the
rows unless its tests are robust. A forced factor of many levels may be *absorbed*: removed by
centring within its levels, instead of being coded as columns.

The conventions are those of statsmodels' OLS and WLS. In particular, AIC and BIC do not count
sigma² as a parameter. The classes of the fits are in `fits/linear_fit.py` and
`fits/absorbed_fit.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import Engine, EngineFit
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.least_squares.robust_engine import RobustLeastSquaresEngine
from stepformula.core.pooling.table_fits import (
    LeastSquaresTableFitter,
    RobustTableFitter,
    TableFitter,
)
from stepformula.criteria.compare_models import LeastSquaresCriteria
from stepformula.criteria.rule import Rule
from stepformula.data.response import constant_response_error
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.fits.absorbed_fit import AbsorbedFit, absorbed_parameters
from stepformula.models.fits.linear_fit import LinearFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Model, Parameters

# A response whose norm about its mean is at most this share of its norm varies only by rounding.
_CONSTANT_RESPONSE_TOLERANCE = 4e-15


@dataclass(frozen=True)
class LinearModel(Model):
    """The linear model, which is the default kind."""

    title = "a linear model"
    held_out_error_name = "mean squared error"
    response_type = "numeric"
    fits_from_reduction = True
    can_absorb_factor = True
    loss_is_sum_of_squares = True
    is_linear = True
    has_batched_resampling = True
    has_selective_inference = True
    accepts_scale_option = True

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the response, less any offset, is constant."""
        centred_norms, uncentred_norms = sample.reduction.norms()
        # The reduction's last column is the response.
        if not centred_norms[-1] > _CONSTANT_RESPONSE_TOLERANCE * uncentred_norms[-1]:
            raise constant_response_error(sample.design.formula)

    def check_rule(self, rule: Rule) -> None:
        """Accept any rule, since least squares has every criterion."""

    def check_testing(self) -> None:
        """Raise an error if a score test is asked for."""
        if "score" in self.testing.tests:
            raise InputError(
                "test='score' is a large-sample test, and a linear model has the exact F test, "
                "which is both its 'lr' and its 'wald'. Leave out test=."
            )

    def criteria(self, sample: Sample) -> LeastSquaresCriteria:
        """Return the criteria and F tests of least squares on this sample."""
        reduction = sample.reduction
        centred_tss, uncentred_tss = reduction.total_sums_of_squares()
        return LeastSquaresCriteria(
            nobs=reduction.nobs,
            penalty_nobs=reduction.nobs,
            log_weights=reduction.log_weights,
            centred_tss=centred_tss,
            uncentred_tss=uncentred_tss,
            error_variance=sample.error_variance,
        )

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        """Return the formula of these terms, with any offset subtracted from the response."""
        return f"{design.response_code(subtract_offsets=True)} ~ {design.terms_code(terms)}"

    def engine(self, sample: Sample) -> Engine:
        """Return a new engine, which holds a search's model and scores adding or removing terms.

        Robust tests need each row's residual, so the engine is then given the rows too.
        """
        if not self.testing.has_robust_tests:
            return sample.least_squares_engine()
        return self._robust_engine(sample)

    def _robust_engine(self, sample: Sample) -> RobustLeastSquaresEngine:
        """Return a new engine whose tests use the sandwich covariance."""
        rows = sample.require_rows("A robust test")
        response, offset, weights, counts = rows.likelihood_arrays()
        sandwich = self.testing.sandwich_options(rows)
        assert sandwich is not None
        return RobustLeastSquaresEngine(
            inner=sample.least_squares_engine(),
            design=sample.dense_matrix,
            response=response if offset is None else response - offset,
            weights=weights,
            counts=counts,
            intercept=sample.design.formula.intercept,
            robust=sandwich,
        )

    def table_fitter(self, sample: Sample) -> TableFitter:
        """Return an object that fits any columns to this sample, which is one imputed table."""
        plain = LeastSquaresTableFitter(sample.reduction, sample.design.formula.intercept)
        if not self.testing.has_robust_tests:
            return plain
        _, spreads = sample.scaling
        return RobustTableFitter(plain, self._robust_engine(sample), spreads)

    def parameters(
        self, sample: Sample, engine: LeastSquaresEngine | RobustLeastSquaresEngine
    ) -> Parameters:
        """Return the least-squares coefficients of the engine's current model."""
        if isinstance(engine, RobustLeastSquaresEngine):
            engine = engine.inner
        if sample.absorption:
            return Parameters(*absorbed_parameters(sample.absorption, engine))
        columns, coefficients = sample.standardised.coefficients(engine)
        return Parameters(columns, coefficients[None])

    def held_out_losses(
        self, design: Design, rows: Rows, linear_predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Return the weighted sum of squared errors of each of several models on these rows.

        `linear_predictors` has shape (n_models, 1, n_rows), and excludes the offset. A linear model
        needs neither the `design` nor any `ancillary` parameters.
        """
        offset = rows.get("offset")
        fitted = linear_predictors[:, 0]
        errors = fitted - rows.get("response") + (0.0 if offset is None else offset)

        weights = rows.combined_weights
        weighted_errors = errors if weights is None else errors * weights
        return np.einsum("ij,ij->i", errors, weighted_errors)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        """Return the fit of these terms. An absorbed factor's columns are formed only if needed."""
        if sample.absorption:
            absorbed_fit = AbsorbedFit(self, sample, terms, search_fit)
            if absorbed_fit.has_closed_form:
                return absorbed_fit
        return LinearFit(self, sample, terms, search_fit)
