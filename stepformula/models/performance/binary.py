"""The performance of a model of events, or of the proportions of trials that are events.

The AUC, or area under the ROC curve, is the chance that an event has a higher predicted probability
than a non-event. The Brier score is the mean of (outcome - probability)² over all trials.
"""

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.statistics.concordance import area_under_curve
from stepformula.models.performance.base import Performance


class BinaryPerformance(Performance):
    """The AUC, Brier score and calibration slope of a binomial model."""

    measure_names = ("auc", "brier", "calibration_slope")
    quantity = "probability"

    def accuracy_measures(self, predictions: Floats) -> tuple[float, ...]:
        """Return the AUC and the Brier score of each row's predicted probability."""
        proportions = self.response
        from_events = proportions * (1 - predictions) ** 2
        from_non_events = (1 - proportions) * predictions**2
        brier = np.average(from_events + from_non_events, weights=self.weights)
        return self._compute_auc(predictions), brier

    def _compute_auc(self, probabilities: Floats) -> float:
        """Return the AUC, with each row split into its events and its non-events."""
        events = self.weights * self.response
        return area_under_curve(probabilities, events, self.weights * (1 - self.response))
