"""The interface of the measures of performance, and the calibration slope that all of them have.

A `Performance` holds the rows of one sample, and judges any linear predictor on them. Throughout
this folder `predictor` means the linear predictor X b, of shape (n_equations, n_rows), without the
offset.

The calibration slope is the predictor's coefficient when the same kind of model is fitted to the
predictor and a constant (Cox 1958, Biometrika 45, 562). It is below 1 for a model that is
overfitted, whose predictions are too extreme.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.likelihoods.cox import BaselineHazard
from stepformula.core.newton import solver
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.models.likelihood_model import LikelihoodModel
from stepformula.models.model import Model

# What a fitted model needs, beside its linear predictor, in order to predict: a Cox model's
# baseline hazard, or any other model's ancillary parameters, such as cutpoints.
Baseline = Floats | BaselineHazard

# A predictor whose range is at most this share of its size varies only by rounding.
_CONSTANT_PREDICTOR_TOLERANCE = 1e-13


class CalibrationPoints(NamedTuple):
    """The points that a calibration curve smooths, as three arrays of equal length.

    If the model is well calibrated, then near any `predicted` value the mean of the `observed`
    values, with these `weights`, is that value.
    """

    predicted: Floats
    observed: Floats
    weights: Floats


class Performance(ABC):
    """The measures of how well any predictor fits the rows of one sample.

    Attributes
    ----------
    measure_names
        The names of the measures, with the calibration slope last.
    quantity
        What the calibration curve compares, in words, such as "probability".
    horizon
        For a survival model, the time by which the curve compares risks.
    rows, response, offset
        The sample's rows, and their response and offset.
    """

    measure_names: ClassVar[tuple[str, ...]]
    quantity: str
    horizon: float | None = None

    def __init__(self, model: Model, sample: Sample) -> None:
        self.model = model
        self.sample = sample
        self.design = sample.design
        self.rows = sample.require_rows("Measuring performance")
        self.response, self.offset, _, _ = self.rows.likelihood_arrays()

    def set_horizon(self, horizon: Any) -> None:
        """Apply the user's option `horizon`, which is an error for all but a survival model."""
        if horizon is not None:
            raise InputError(
                f"horizon is for a Cox model, and does not apply to {self.model.title}."
            )

    def with_sample(self, sample: Sample) -> Self:
        """Return the same measures, with the same horizon, on another sample."""
        other = type(self)(self.model, sample)
        other.horizon = self.horizon
        return other

    # What the measures are computed from. `LinearPerformance` needs no likelihood.

    @cached_property
    def likelihood(self) -> Likelihood:
        """The model's likelihood of these rows."""
        return cast(LikelihoodModel, self.model).likelihood(self.design, self.rows)

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight times its count, and times the trials of a binomial response."""
        return self.likelihood.prior_weights

    def add_offset(self, predictor: Floats) -> Floats:
        """Return the predictor, or one equation of it, plus the offset."""
        return predictor if self.offset is None else predictor + self.offset

    def predict_mean(self, predictor: Floats) -> Floats:
        """Return each row's mean response, for a model of one equation."""
        with np.errstate(all="ignore"):
            return cast(LikelihoodModel, self.model).mean(self.add_offset(predictor[0]))

    def predict(self, predictor: Floats) -> Floats:
        """Return the predictions that `accuracy_measures` judges, by default the means."""
        return self.predict_mean(predictor)

    # The measures

    def compute_measures(
        self, predictor: Floats, fitted_to_these_rows: bool, predictions: Floats | None = None
    ) -> Floats:
        """Return the value of each measure in `measure_names`.

        `fitted_to_these_rows` says that the linear predictor was fitted to these same rows. With an
        intercept, and no penalty or random term, its calibration slope is then 1. A constant linear
        predictor has a slope of NaN.

        An average of models passes its own `predictions`, since the mean of the models'
        predictions is not the prediction from their mean linear predictor.
        """
        is_plain_fit = not self.model.is_penalised and not self.model.has_random_terms
        has_unit_slope = self.design.formula.intercept and is_plain_fit
        with np.errstate(all="ignore"):
            largest_range = np.ptp(predictor, axis=1).max()
            varies = largest_range > _CONSTANT_PREDICTOR_TOLERANCE * np.abs(predictor).max()
            if not varies:
                slope = np.nan
            elif fitted_to_these_rows and has_unit_slope:
                slope = 1.0
            else:
                slope = self.calibration_slope(predictor)
            if predictions is None:
                predictions = self.predict(predictor)
            return np.array([*self.accuracy_measures(predictions), slope])

    @abstractmethod
    def accuracy_measures(self, predictions: Floats) -> tuple[float, ...]:
        """Return the measures other than the calibration slope, in the order of `measure_names`."""

    def calibration_slope(self, predictor: Floats) -> float:
        """Return the predictor's coefficient in a fit to these rows, or NaN if that fit fails."""
        deviation = predictor.std()
        columns = (predictor - predictor.mean()) / deviation
        if not self.likelihood.absorbs_intercept:  # a Cox or ordinal model needs no constant
            columns = np.vstack([np.ones_like(columns), columns])
        # The slope is usually near 1, at which the columns give back the predictor.
        start = np.array([predictor.mean(), deviation])[-len(columns) :]
        can_start_there = self.likelihood.regular and not self.likelihood.n_ancillary
        fit = solver.fit_design(columns, self.likelihood, start if can_start_there else None)
        has_converged = fit.status == FitStatus.NONE
        return float(fit.coefficients[-1] / deviation) if has_converged else np.nan

    # The calibration curve

    def estimate_baseline(self, predictor: Floats, ancillary: Floats) -> Baseline:
        """Return the `Baseline` of a model that was fitted to these rows."""
        return ancillary

    def calibration_points(self, predictor: Floats, baseline: Baseline) -> CalibrationPoints:
        """Return the points of a model's calibration curve on these rows.

        The model may have been fitted to other rows. Only a model with cutpoints or a baseline
        hazard needs its `baseline`.
        """
        return CalibrationPoints(self.predict_mean(predictor), self.response, self.weights)

    def to_reported_scale(self, values: Floats) -> Floats:
        """Return smoothed values on the scale of the `quantity`, by default as probabilities."""
        return np.clip(values, 0, 1)
