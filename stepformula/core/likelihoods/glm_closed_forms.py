"""Closed forms of the commonest GLM likelihoods, which are faster than statsmodels' families.

For one row of weight 1, apart from terms that do not depend on eta:

    model      log-likelihood               score              expected information
    logistic   y eta - log(1 + exp(eta))    y - mean           mean (1 - mean)
    Poisson    y eta - exp(eta)             y - mean           mean
    gamma      -y / mean - eta              y / mean - 1       1
    probit     y log Phi(eta)               y m(eta)           m(eta) m(-eta)
               + (1 - y) log Phi(-eta)      - (1 - y) m(-eta)

The Poisson and gamma models have the log link, and m = phi / Phi is the inverse Mills ratio.
`likelihood_for` chooses among these and the general `GLMLikelihood`.

`predictor` is eta without the offset, and w is a row's weight. `evaluate` returns the deviance and
each row's weighted score. `expected_weights` and `observed_weights` give its weighted information.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, xlogy

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.base import MAX_EXPONENT
from stepformula.core.likelihoods.glm_family import GLMLikelihood, family_and_link_names

# Below this eta, 1 + exp(eta) is small enough for `weighted_log_sum`.
_MODERATE_ETA = 30
# Below this z, the normal distribution function is too near to underflow to divide by.
_NORMAL_TAIL = -30


class _Logistic(GLMLikelihood):
    """The logit link in closed form: one exponential and one logarithm a row."""

    canonical = True
    self_concordant = True

    @cached_property
    def _constants(self) -> tuple[float, Floats, Floats]:
        """The saturated model's sum of y log y + (1 - y) log(1 - y), and w y and w (1 - y)."""
        y = self.response
        binary = self.edge_rows is not None and self.edge_rows.all()
        saturated_term = 0.0 if binary else self.weighted_sum(xlogy(y, y) + xlogy(1 - y, 1 - y))
        return saturated_term, self.prior_weights * y, self.prior_weights * (1 - y)

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the deviance and the scores w (y - mean)."""
        saturated_term, successes, failures = self._constants
        eta = self.add_offset(predictor)
        moderate = eta.max() < _MODERATE_ETA
        one_plus_odds = np.exp(eta if moderate else np.minimum(eta, MAX_EXPONENT))
        one_plus_odds += 1
        # -log(1 - mean) is log(1 + odds), and -log(mean) is that less the predictor.
        if moderate:
            loss = float(self.weighted_log_sum(one_plus_odds) - successes @ eta)
        else:
            loss = self.weighted_sum(np.maximum(np.log(one_plus_odds), eta) - self.response * eta)

        # w (y - mean) = w (1 - mean) - w (1 - y)
        scores = np.divide(self.prior_weights, one_plus_odds, out=one_plus_odds)
        scores -= failures
        return (max(2 * (saturated_term + loss), 0.0) if np.isfinite(loss) else np.inf), scores

    def derivatives_of_each(
        self, predictors: Floats, ancillary: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the deviances and scores at m points, by the formulas of `evaluate`."""
        saturated_term, successes, failures = self._constants
        etas = self.add_offset(predictors)
        if not etas.max() < _MODERATE_ETA:
            return super().derivatives_of_each(predictors, ancillary)
        one_plus_odds = np.exp(etas)
        one_plus_odds += 1
        losses = self.weighted_log_sum(one_plus_odds) - etas @ successes
        scores = np.divide(self.prior_weights, one_plus_odds, out=one_plus_odds)
        scores -= failures
        return np.maximum(2 * (saturated_term + losses), 0.0), scores, ancillary

    def expected_weights(self, predictor: Floats) -> Floats:
        tail = np.exp(-np.abs(self.add_offset(predictor)))
        return self.apply_weights(tail / (1 + tail) ** 2)


class _LogPoisson(GLMLikelihood):
    """Poisson counts with the log link in closed form."""

    canonical = True
    self_concordant = True

    @cached_property
    def _log_response(self) -> Floats:
        """The logarithm of y, with 0 where y is 0, as it is only used multiplied by y."""
        return np.log(np.where(self.response > 0, self.response, 1.0))

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the deviance and the scores w (y - mean)."""
        eta = self.add_offset(predictor)
        residuals = self.response - np.exp(eta)
        deviance = 2 * self.weighted_sum(self.response * (self._log_response - eta) - residuals)
        scores = self.apply_weights(residuals)
        return (max(deviance, 0.0) if np.isfinite(deviance) else np.inf), scores

    def expected_weights(self, predictor: Floats) -> Floats:
        return self.apply_weights(np.exp(self.add_offset(predictor)))


class _Probit(GLMLikelihood):
    """The probit link, in logarithms so that its tails keep their digits."""

    scoring_steps = 0

    @cached_property
    def _outcomes(self) -> list[tuple[Floats, Floats]]:
        """Pairs (sign, share) such that a row's log-likelihood sums share * log Phi(sign * eta).

        A binary response needs one pair. Proportions need one for successes and one for failures.
        """
        y = self.response
        if self.edge_rows is not None and self.edge_rows.all():
            return [(2 * y - 1, np.ones(len(y)))]
        return [(np.ones(len(y)), y), (-np.ones(len(y)), 1 - y)]

    @cached_property
    def _saturated_term(self) -> float:
        """The saturated model's weighted sum of y log y + (1 - y) log(1 - y)."""
        return sum(self.weighted_sum(xlogy(share, share)) for _, share in self._outcomes)

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the deviance and the scores w (y m(eta) - (1 - y) m(-eta))."""
        eta = self.add_offset(predictor)
        loss = self._saturated_term
        scores = np.zeros(len(predictor))
        for sign, share in self._outcomes:
            logs, ratio = _log_cdf_and_mills(sign * eta)
            loss -= self.weighted_sum(share * logs)
            scores += sign * share * ratio
        return (max(2 * loss, 0.0) if np.isfinite(loss) else np.inf), self.apply_weights(scores)

    def expected_weights(self, predictor: Floats) -> Floats:
        eta = self.add_offset(predictor)
        return self.apply_weights(_log_cdf_and_mills(eta)[1] * _log_cdf_and_mills(-eta)[1])

    def observed_weights(self, predictor: Floats) -> Floats:
        """Return the observed information, to which z = sign * eta adds m(z) (m(z) + z)."""
        eta = self.add_offset(predictor)
        weights = np.zeros(len(predictor))
        for sign, share in self._outcomes:
            ratio = _log_cdf_and_mills(sign * eta)[1]
            weights += share * ratio * (ratio + sign * eta)
        return self.apply_weights(weights)


def _log_cdf_and_mills(z: Floats) -> tuple[Floats, Floats]:
    """Return log Phi(z) and its derivative, the inverse Mills ratio phi(z) / Phi(z)."""
    if z.min() > _NORMAL_TAIL:
        cumulative = ndtr(z)
        return np.log(cumulative), np.exp(z * z / -2) / (np.sqrt(2 * np.pi) * cumulative)
    return log_ndtr(z), np.sqrt(2 / np.pi) / erfcx(z / -np.sqrt(2))


class _LogGamma(GLMLikelihood):
    """Gamma responses with the log link in closed form."""

    self_concordant = True
    scoring_steps = 0

    @cached_property
    def _log_response(self) -> Floats:
        return np.log(self.response)

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the deviance and the scores w (y / mean - 1)."""
        log_ratio = self._log_response - self.add_offset(predictor)
        scores = np.expm1(log_ratio)
        deviance = 2 * self.weighted_sum(scores - log_ratio)
        return (deviance if np.isfinite(deviance) else np.inf), self.apply_weights(scores)

    def expected_weights(self, predictor: Floats) -> Floats:
        return self.prior_weights

    def observed_weights(self, predictor: Floats) -> Floats:
        return self.apply_weights(np.exp(self._log_response - self.add_offset(predictor)))


_CLOSED_FORMS = {
    ("Binomial", "Logit"): _Logistic,
    ("Binomial", "Probit"): _Probit,
    ("Poisson", "Log"): _LogPoisson,
    ("Gamma", "Log"): _LogGamma,
}


def likelihood_for(family: Any) -> type[GLMLikelihood]:
    """Return the class that evaluates this statsmodels family fastest."""
    return _CLOSED_FORMS.get(family_and_link_names(family), GLMLikelihood)
