"""The performance of a model whose response is a class: multinomial or ordinal.

For classes without an order, the AUC is the mean over classes of the AUC of that class against all
others. The Brier score is the mean over rows of the sum over classes of (indicator - probability)².

For ordered classes, the concordance is the share of pairs of rows of different classes in which the
row of the higher class has the higher linear predictor.

Throughout, `predictor` is that linear predictor without the offset, of shape (n_equations, n_rows).
"""

from functools import cached_property

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods import multinomial, ordinal
from stepformula.core.likelihoods.base import NO_ANCILLARY
from stepformula.core.statistics.concordance import area_under_curve, concordance
from stepformula.models.performance.base import Baseline, CalibrationPoints, Performance
from stepformula.models.responses.categorical import response_classes

# The search for a slope stops when the gradient of the mean log-likelihood is below this.
_GRADIENT_TOLERANCE = 1e-9
# Classes that overlap by less than this, on a standardised predictor, count as separated.
_SEPARATION_TOLERANCE = 1e-8


class _ClassPerformance(Performance):
    """The part that the measures of ordered and of unordered classes share."""

    @cached_property
    def indicators(self) -> Floats:
        """An array of shape (n_classes, n_rows), with 1 for each row's class and 0 elsewhere."""
        codes = np.arange(len(response_classes(self.design)))
        return (self.response == codes[:, None]).astype(float)


class NominalPerformance(_ClassPerformance):
    """The AUC, Brier score and calibration slope of a multinomial model."""

    measure_names = ("auc", "brier", "calibration_slope")
    quantity = "probability of each class"

    def predict(self, predictor: Floats) -> Floats:
        """Return the probabilities, with shape (n_classes, n_rows)."""
        return multinomial.class_probabilities(self.add_offset(predictor))

    def accuracy_measures(self, predictions: Floats) -> tuple[float, ...]:
        """Return the AUC and the Brier score of the classes' probabilities."""
        weights = self.weights
        class_aucs = [
            area_under_curve(probability, weights * (indicator > 0), weights * (indicator == 0))
            for probability, indicator in zip(predictions, self.indicators)
        ]
        errors = ((predictions - self.indicators) ** 2).sum(axis=0)
        return float(np.mean(class_aucs)), np.average(errors, weights=weights)

    def calibration_slope(self, predictor: Floats) -> float:
        """Return the slope s that maximises the likelihood of the predictors a_j + s * eta_j.

        Each equation j has its own intercept a_j. All share one slope, so that the reference class
        does not matter. The result is NaN if the slope is infinite.
        """
        from scipy.optimize import minimize

        standardised = predictor - predictor.mean(axis=1)[:, None]
        deviation = standardised.std()
        standardised /= deviation
        if self._separates_classes(standardised) or self._separates_classes(-standardised):
            return np.nan

        divisor = 2 * self.weights.sum()  # the deviance is -2 times the total log-likelihood

        def loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
            """Return minus the mean log-likelihood at the intercepts and slope, with gradient."""
            intercepts = parameters[:-1, None]
            slope = parameters[-1]
            derivatives = self.likelihood.derivatives(
                intercepts + slope * standardised, NO_ANCILLARY
            )
            scores = derivatives.scores
            gradient = np.append(scores.sum(axis=1), np.vdot(scores, standardised))
            return derivatives.deviance / divisor, -2 * gradient / divisor

        start = np.zeros(len(predictor) + 1)
        optimum = minimize(
            loss_and_gradient, start, jac=True, options={"gtol": _GRADIENT_TOLERANCE}
        )
        return float(optimum.x[-1] / deviation)

    def _separates_classes(self, predictor: Floats) -> bool:
        """Return whether some intercepts would make every row's own class its likeliest.

        leads[a, b] is the least lead of class a's predictor over class b's, among the rows of class
        a. Such intercepts exist unless the leads around some cycle of classes add up to less than
        0. The Floyd-Warshall algorithm puts the least sum of a cycle on the diagonal.
        """
        by_class = np.vstack([np.zeros(len(self.rows)), predictor])
        leads = np.array(
            [
                (class_predictor - by_class).min(axis=1, where=indicator > 0, initial=np.inf)
                for class_predictor, indicator in zip(by_class, self.indicators)
            ]
        )
        for via in range(len(leads)):
            leads = np.minimum(leads, leads[:, [via]] + leads[via])
        return bool(leads.diagonal().min() > -_SEPARATION_TOLERANCE)

    def calibration_points(self, predictor: Floats, baseline: Baseline) -> CalibrationPoints:
        """Return each row's probability and indicator for each class. `baseline` is unused."""
        probabilities = self.predict(predictor)
        return CalibrationPoints(
            predicted=probabilities.ravel(),
            observed=self.indicators.ravel(),
            weights=np.tile(self.weights, len(probabilities)),
        )


class OrdinalPerformance(_ClassPerformance):
    """The concordance and calibration slope of an ordinal model."""

    measure_names = ("concordance", "calibration_slope")
    quantity = "probability of exceeding each class"

    def predict(self, predictor: Floats) -> Floats:
        """Return the linear predictor with its offset, which is all that ranks the rows."""
        return self.add_offset(predictor[0])

    def accuracy_measures(self, predictions: Floats) -> tuple[float, ...]:
        """Return the concordance, with a low class taken as an early event of high risk."""
        risks = -predictions
        is_event = np.ones(len(self.rows), bool)
        return (concordance(risks, self.response, is_event, weights=self.weights),)

    def calibration_points(self, predictor: Floats, baseline: Baseline) -> CalibrationPoints:
        """Return each row's probability and indicator of being above each cutpoint.

        `baseline` holds the model's cutpoints.
        """
        cutpoints = np.asarray(baseline)
        probabilities = ordinal.class_probabilities(self.add_offset(predictor[0]), cutpoints)
        return CalibrationPoints(
            predicted=1 - probabilities.cumsum(axis=0)[:-1].ravel(),
            observed=1 - self.indicators.cumsum(axis=0)[:-1].ravel(),
            weights=np.tile(self.weights, len(cutpoints)),
        )
