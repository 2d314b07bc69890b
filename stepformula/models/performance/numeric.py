"""The performance of a model of measurements or counts, judged on the scale of the response.

    mse = the weighted mean of (y - predicted mean)²
    rsquared = 1 - mse / the weighted variance of y

On rows that the model was not fitted to, this R-squared can be negative. The calibration slope is
the coefficient of the linear predictor when the response is regressed on it.

Throughout, `predictor` is that linear predictor without the offset, of shape (1, n_rows).
"""

from functools import cached_property

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.models.performance.base import Performance


class NumericPerformance(Performance):
    """The R-squared, mean squared error and calibration slope of a model of numbers."""

    measure_names = ("rsquared", "mse", "calibration_slope")
    quantity = "mean"

    def accuracy_measures(self, predictions: Floats) -> tuple[float, ...]:
        """Return R-squared and the mean squared error of the predicted means."""
        errors = self.response - predictions
        mse = np.average(errors**2, weights=self.weights)
        variance = np.average(self._centre(self._response_to_explain()) ** 2, weights=self.weights)
        return (1 - mse / variance if variance else np.nan), mse

    def to_reported_scale(self, values: Floats) -> Floats:
        """Return a calibration curve's smoothed means as they are, without clipping to [0, 1]."""
        return values

    def _response_to_explain(self) -> Floats:
        """Return the values whose variance R-squared is a share of."""
        return self.response

    def _centre(self, values: Floats) -> Floats:
        """Return a value for each row, less their weighted mean."""
        return values - np.average(values, weights=self.weights)


class LinearPerformance(NumericPerformance):
    """The same measures for a linear model, whose R-squared is of the response less the offset."""

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight times its count."""
        weights = self.rows.combined_weights
        return np.ones(len(self.rows)) if weights is None else weights

    def predict_mean(self, predictor: Floats) -> Floats:
        return self.add_offset(predictor[0])

    def calibration_slope(self, predictor: Floats) -> float:
        """Return the least-squares slope of the response, less the offset, on the predictor."""
        x = self._centre(predictor[0])
        y = self._centre(self._response_to_explain())
        weighted_x = self.weights * x
        return float(weighted_x @ y / (weighted_x @ x))

    def _response_to_explain(self) -> Floats:
        return self.response if self.offset is None else self.response - self.offset
