"""The multinomial logit model: log(P(class e) / P(class 0)) is eta of equation e.

With eta_0 = 0, a row of class y has the probabilities p_e = exp(eta_e) / sum(exp(eta)), and

    log-likelihood           eta_y - log(sum(exp(eta)))
    score of e               [y = e] - p_e
    information of e and f   p_e (1 - p_e) if e = f, and -p_e p_f otherwise

The information matrix of equations e and f is X'WX with those weights (Agresti 2013, Categorical
Data Analysis, 8.1).
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.likelihoods.base import MAX_LOG_STEP, Derivatives, Likelihood
from stepformula.core.matrices.base import ColumnView


def class_probabilities(eta: Floats) -> Floats:
    """Return the probabilities (classes, n) for eta (classes - 1, n), offset included."""
    odds = np.exp(_log_relative_odds(eta))
    odds /= odds.sum(axis=0)
    return odds


def _log_relative_odds(eta: Floats) -> Floats:
    """Return eta of every class (classes, n), less the row's largest so that exp is safe."""
    log_odds = np.zeros((len(eta) + 1, eta.shape[1]))
    log_odds[1:] = eta
    log_odds -= log_odds.max(axis=0)
    return log_odds


class MultinomialLikelihood(Likelihood):
    """The likelihood of unordered classes, with one equation for each class but the first.

    `response` holds codes from 0 to `classes` - 1, and an offset has shape (classes - 1, n).
    """

    regular = True
    self_concordant = True
    max_step = MAX_LOG_STEP
    copy_share = 0.0

    def __init__(
        self,
        response: Ints,
        classes: int,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        super().__init__(response.astype(np.intp), offset, weights, counts)
        self.shape = (classes - 1,)

    @cached_property
    def _observed_classes(self) -> tuple[Ints, Floats]:
        """Each row's class: as an index into a flat (classes, n) array, and as indicators."""
        n = len(self.response)
        others = np.arange(1, self.n_equations + 1)
        return self.response * n + np.arange(n), 1.0 * (self.response == others[:, None])

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """Return the deviance and the scores (classes - 1, n): indicators less probabilities."""
        flat_indices, indicators = self._observed_classes
        log_odds = _log_relative_odds(self.add_offset(predictor))
        observed_log_odds = log_odds.take(flat_indices)
        odds = np.exp(log_odds, out=log_odds)
        sums = odds.sum(axis=0)
        deviance = 2 * self.weighted_sum(np.log(sums) - observed_log_odds)
        scores = self.apply_weights(indicators - odds[1:] / sums)
        return Derivatives(deviance if np.isfinite(deviance) else np.inf, scores)

    def information_matrix(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """Compute the information, which is the same whether `observed` or not.

        It is assembled from X'WX with weights p_e p_f for each pair of classes. As p_e (1 - p_e) is
        the sum of those over f, nothing cancels when a probability nears 1.
        """
        height, width = columns.gram_shape
        classes = self.n_equations + 1
        probabilities = class_probabilities(self.add_offset(predictor))
        # roots[e] * roots[f] is the square root of a row's weight times p_e p_f.
        roots = np.sqrt(probabilities * np.sqrt(self.prior_weights))
        pairs = list(combinations(range(classes), 2))

        information = np.zeros((height, classes, width, classes))
        for gram, (e, f) in zip(columns.pair_grams(roots, pairs), pairs):
            information[:, e, :, e] += gram
            information[:, f, :, f] += gram
            information[:, e, :, f] = information[:, f, :, e] = -gram
        # Class 0 has no equation. The order is column by column, and within that by equation.
        return information[:, 1:, :, 1:].reshape(
            height * self.n_equations, width * self.n_equations
        )

    @cached_property
    def contrasts(self) -> Floats:
        """The difference between the linear predictors of each pair of classes."""
        units = np.eye(self.n_equations + 1)[:, 1:]
        return np.array([first - second for first, second in combinations(units, 2)])

    def change_size(self, shift: Floats) -> Floats:
        """Return the largest change in the log odds of any two classes, in any row."""
        return (shift.max(axis=-2, initial=0.0) - shift.min(axis=-2, initial=0.0)).max(axis=-1)
