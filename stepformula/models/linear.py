"""Linear models, fitted by least squares on the reduction alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import Engine, EngineFit
from stepformula.core.least_squares.robust_engine import RobustLeastSquaresEngine
from stepformula.criteria.definitions import LeastSquaresCriteria
from stepformula.criteria.rule import Rule
from stepformula.data.response import constant_response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.fits.absorbed_fit import AbsorbedFit, absorbed_parameters
from stepformula.models.fits.linear_fit import LinearFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Model, Parameters


@dataclass(frozen=True)
class LinearModel(Model):
    """Ordinary and weighted least squares."""

    title = "a linear model"
    held_out_error_name = "mean squared error"
    response_type = "numeric"
    fits_from_reduction = True
    can_absorb_factor = True
    loss_is_sum_of_squares = True
    has_batched_resampling = True
    has_selective_inference = True
    accepts_scale_option = True

    def check_sample(self, sample: Sample) -> None:
        centred, raw = (norms[-1] for norms in sample.reduction.norms())
        if not centred > 4e-15 * raw:
            raise constant_response(sample.design.formula)

    def check_rule(self, rule: Rule) -> None:
        """Least squares has every criterion."""

    def criteria(self, sample: Sample) -> LeastSquaresCriteria:
        return LeastSquaresCriteria.of(sample)

    def check_testing(self) -> None:
        if "score" in self.testing.tests:
            raise InputError(
                "test='score' is a large-sample test, and a linear model has the exact F test, "
                "which is both its 'lr' and its 'wald'. Leave out test=."
            )

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        return f"{design.response_code(True)} ~ {design.terms_code(terms)}"

    def engine(self, sample: Sample) -> Engine:
        if not self.testing.selects_robustly:
            return sample.least_squares_engine()
        rows = sample.require_rows("A robust test")
        (response, offset, weights, counts), robust = rows.observations(), self.testing.robust(rows)
        assert robust is not None
        given = response if offset is None else response - offset, weights, counts
        intercept = sample.design.formula.intercept
        return RobustLeastSquaresEngine(
            sample.least_squares_engine(), sample.matrix, *given, intercept, robust
        )

    def parameters(self, sample: Sample, engine: Any) -> Parameters:
        if sample.absorption:
            return Parameters(*absorbed_parameters(sample.absorption, engine))
        columns, coefficients = sample.standardised.coefficients(getattr(engine, "inner", engine))
        return Parameters(columns, coefficients[None])

    def held_out_losses(
        self, design: Design, rows: Rows, predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        offset, weights = rows.get("offset"), rows.combined_weights
        errors = predictors[:, 0] - rows.get("response") + (0.0 if offset is None else offset)
        return np.einsum("ij,ij->i", errors, errors if weights is None else errors * weights)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        if (
            sample.absorption
            and (fit := AbsorbedFit(self, sample, terms, search_fit)).in_closed_form
        ):
            return fit
        return LinearFit(self, sample, terms, search_fit)
