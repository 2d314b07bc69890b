"""The likelihoods of generalised linear models, with the commonest in closed form."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, xlogy

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.family import GLM, belongs, has_fixed_dispersion, names

__all__ = ["GLM", "belongs", "has_fixed_dispersion", "likelihood_for"]


class _Logistic(GLM):
    """The logit link in closed form: one exponential and one logarithm a row."""

    canonical = concordant = True

    @cached_property
    def _constants(self) -> tuple[float, Floats, Floats]:
        y = self.response
        binary = self.edge is not None and self.edge.all()
        entropy = 0.0 if binary else self.total(xlogy(y, y) + xlogy(1 - y, 1 - y))
        return entropy, self.prior * y, self.prior * (1 - y)

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        entropy, events, others = self._constants
        eta = self.shifted(predictor)
        moderate = eta.max() < 30
        odds = np.exp(eta if moderate else np.minimum(eta, 700))
        odds += 1
        # -log(1 - mean) is log(1 + odds), and -log(mean) is that less the predictor.
        if moderate:
            loss = self.total_log(odds) - float(events @ eta)
        else:
            loss = self.total(np.maximum(np.log(odds), eta) - self.response * eta)
        scores = np.divide(self.prior, odds, out=odds)
        scores -= others
        return (max(2 * (entropy + loss), 0.0) if np.isfinite(loss) else np.inf), scores

    def information(self, predictor: Floats) -> Floats:
        tail = np.exp(-np.abs(self.shifted(predictor)))
        return self.weigh(tail / (1 + tail) ** 2)


class _LogLinear(GLM):
    """Poisson counts with the log link in closed form."""

    canonical = concordant = True

    @cached_property
    def _log_response(self) -> Floats:
        return np.log(np.where(self.response > 0, self.response, 1.0))

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        eta = self.shifted(predictor)
        residuals = self.response - np.exp(eta)
        deviance = 2 * self.total(self.response * (self._log_response - eta) - residuals)
        return (max(deviance, 0.0) if np.isfinite(deviance) else np.inf), self.weigh(residuals)

    def information(self, predictor: Floats) -> Floats:
        return self.weigh(np.exp(self.shifted(predictor)))


class _Probit(GLM):
    """The probit link, in logarithms so that its tails keep their digits."""

    scoring_steps = 0

    @cached_property
    def _outcomes(self) -> list[tuple[Floats, Floats]]:
        """The rows as outcomes of 1 or -1, each with its share: one set of them if binary."""
        y = self.response
        if self.edge is not None and self.edge.all():
            return [(2 * y - 1, np.ones(len(y)))]
        return [(np.ones(len(y)), y), (-np.ones(len(y)), 1 - y)]

    @cached_property
    def _entropy(self) -> float:
        return sum(self.total(xlogy(share, share)) for _, share in self._outcomes)

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        eta, loss, scores = self.shifted(predictor), self._entropy, np.zeros(len(predictor))
        for sign, share in self._outcomes:
            logs, ratio = _mills(sign * eta)
            loss -= self.total(share * logs)
            scores += sign * share * ratio
        return (max(2 * loss, 0.0) if np.isfinite(loss) else np.inf), self.weigh(scores)

    def information(self, predictor: Floats) -> Floats:
        eta = self.shifted(predictor)
        return self.weigh(_mills(eta)[1] * _mills(-eta)[1])

    def curvature(self, predictor: Floats) -> Floats:
        eta, weights = self.shifted(predictor), np.zeros(len(predictor))
        for sign, share in self._outcomes:
            ratio = _mills(sign * eta)[1]
            weights += share * ratio * (ratio + sign * eta)
        return self.weigh(weights)


def _mills(z: Floats) -> tuple[Floats, Floats]:
    """The logarithm of the normal distribution function, and its derivative."""
    if z.min() > -30:
        cumulative = ndtr(z)
        return np.log(cumulative), np.exp(z * z / -2) / (np.sqrt(2 * np.pi) * cumulative)
    return log_ndtr(z), np.sqrt(2 / np.pi) / erfcx(z / -np.sqrt(2))


class _LogGamma(GLM):
    """Gamma responses with the log link in closed form."""

    concordant = True
    scoring_steps = 0

    @cached_property
    def _log_response(self) -> Floats:
        return np.log(self.response)

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        logs = self._log_response - self.shifted(predictor)
        scores = np.expm1(logs)
        deviance = 2 * self.total(scores - logs)
        return (deviance if np.isfinite(deviance) else np.inf), self.weigh(scores)

    def information(self, predictor: Floats) -> Floats:
        return self.prior

    def curvature(self, predictor: Floats) -> Floats:
        return self.weigh(np.exp(self._log_response - self.shifted(predictor)))


_CLOSED_FORMS = {
    ("Binomial", "Logit"): _Logistic,
    ("Binomial", "Probit"): _Probit,
    ("Poisson", "Log"): _LogLinear,
    ("Gamma", "Log"): _LogGamma,
}


def likelihood_for(family: Any) -> type[GLM]:
    """The class that evaluates this statsmodels family fastest."""
    return _CLOSED_FORMS.get(names(family), GLM)
