"""A generalised linear model's deviance and its derivatives, for any statsmodels family."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import gammaln, xlogy

from stepformula.core.arrays import Floats
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.barrier import STRENGTHS, Barrier, Wall, find_walls
from stepformula.core.likelihoods.base import SEPARATION_ERROR, Likelihood, RowLikelihood, regress

# Pairs of family and link whose log-likelihood is concave and finite for every predictor.
_REGULAR = {("Binomial", link) for link in ("Logit", "Probit", "CLogLog", "LogLog")}
_REGULAR |= {("Poisson", "Log"), ("NegativeBinomial", "Log"), ("Gamma", "Log")}


def belongs(instance: object, *names: str) -> bool:
    """Whether a statsmodels family or link is of a named class, without importing it."""
    return any(kind.__name__ in names for kind in type(instance).__mro__)


def has_fixed_dispersion(family: Any) -> bool:
    """Whether the family's variance follows from its mean alone."""
    return belongs(family, "Binomial", "Poisson", "NegativeBinomial")


class GLM(RowLikelihood):
    """The likelihood of a statsmodels family.

    With `trials`, a binomial response is the share of them that succeeded, and the log-likelihood
    is that of the number of successes.

    `dispersion` makes a quasi family of one whose dispersion is 1. With "pearson" it is estimated
    for each model, and there is no log-likelihood. With a number it is fixed, and the
    log-likelihood is divided by it, as QAIC needs. The deviance is never divided.
    """

    canonical = False
    scoring_steps = 8
    per_row = (*RowLikelihood.per_row, "trials")

    def __init__(
        self,
        family: Any,
        response: Floats,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
        trials: Floats | None = None,
        dispersion: float | Literal["pearson"] | None = None,
    ) -> None:
        super().__init__(response, offset, weights, counts)
        self.trials = trials
        if trials is not None:
            self.prior, self.weighted = self.prior * trials, True
        self.family, self._quasi = family, dispersion == "pearson"
        self._scale = 1.0 if dispersion is None or self._quasi else float(dispersion)
        self.fixed_dispersion = has_fixed_dispersion(family) and not self._quasi
        self.regular = names(family) in _REGULAR
        if self.regular:  # the probit and log-log links have much thinner tails
            self.stride = 8.0 if names(family)[1] in ("Logit", "Log") else 2.0
        self._bounded = belongs(family, "Binomial")
        self._normal = belongs(family, "Gaussian") or getattr(family, "var_power", None) == 0
        self._squared = not self._normal and getattr(family.link, "power", None) == 0.5
        self.edge = ((response == 0) | (self._bounded & (response == 1))) & (not self._normal)

    def mean(self, predictor: Floats) -> Floats:
        """Each row's fitted mean."""
        return self.family.link.inverse(self.shifted(predictor))

    def _slope_and_ratio(self, predictor: Floats, mean: Floats) -> tuple[Floats, Floats]:
        slope = self.family.link.inverse_deriv(self.shifted(predictor))
        ratio = self.prior * slope / self.family.variance(mean)
        far = ~np.isfinite(ratio) & self.edge  # overflow in a tail, where both tend to 0
        return np.where(far, 0.0, slope), np.where(far, 0.0, ratio)

    def _scores(self, predictor: Floats, mean: Floats) -> Floats:
        return self._slope_and_ratio(predictor, mean)[1] * (self.response - mean)

    def _deviance(self, mean: Floats) -> float:
        if self._normal:
            return self.total((self.response - mean) ** 2)
        return float(self.family.deviance(self.response, mean, self.prior))

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        mean = self.mean(predictor)
        if (not self._normal and mean.min() < 0) or (self._bounded and mean.max() > 1):
            return np.inf, mean
        # The square of a negative predictor is a valid mean, but one of another local optimum.
        if self._squared and ((self.shifted(predictor) <= 0) & (self.response > 0)).any():
            return np.inf, mean
        deviance, scores = self._deviance(mean), self._scores(predictor, mean)
        return (deviance if np.isfinite(deviance + scores.sum()) else np.inf), scores

    def information(self, predictor: Floats) -> Floats:
        slope, ratio = self._slope_and_ratio(predictor, self.mean(predictor))
        return slope * ratio

    def curvature(self, predictor: Floats) -> Floats:
        """Each row's observed information, by a central difference. It may be negative."""
        eta = self.shifted(predictor)
        step = 1e-5 * np.abs(eta) + (1e-6 if self.regular else 1e-12)
        for wall in self._walls:
            step = np.minimum(step, np.maximum(wall.room(eta), 1e-15) / 2)
        below, above = (
            self._scores(at, self.mean(at)) for at in (predictor - step, predictor + step)
        )
        return (below - above) / (2 * step)

    def pearson(self, mean: Floats) -> float:
        """Pearson's chi-squared. A mean that has underflowed to a response of 0 adds nothing."""
        off = self.response != mean
        squares = (self.response[off] - mean[off]) ** 2 / self.family.variance(mean)[off]
        return float((self.prior[off] * squares).sum())

    def starts(self, columns: Columns) -> Iterator[Floats]:
        """Fits to a predictor near the data, and then to that of the mean alone."""
        for guess in self._guesses():
            weights = self.information(guess)
            if np.isfinite(weights.sum() + guess.sum()):
                yield regress(columns, guess, weights)

    def _guesses(self) -> Iterator[Floats]:
        link, offset = self.family.link, 0.0 if self.offset is None else self.offset
        yield link(self.family.starting_mu(self.response)) - offset
        flat = link(self._average())
        yield flat - offset
        if self.offset is not None:
            yield flat - self.offset.max()
            yield flat - self.offset.min()

    def _average(self) -> Floats:
        return np.full(len(self.prior), np.average(self.response, weights=self.prior))

    @cached_property
    def _walls(self) -> list[Wall]:
        if self._normal or self.regular:
            return []
        return find_walls(self.family.link, self.response, 1.0 if self._bounded else np.inf)

    def barriers(self) -> list[Likelihood]:
        strengths = STRENGTHS * self.prior.mean() if self._walls else []
        return [Barrier(self, self._walls, strength) for strength in strengths]

    def on_boundary(self, predictor: Floats) -> bool:
        return any(wall.room(self.shifted(predictor)).min() < 1e-7 for wall in self._walls)

    @cached_property
    def spread(self) -> float:
        """The deviance about the mean: the scale on which a deviance is small."""
        return self._deviance(self._average())

    @cached_property
    def _magnitude(self) -> float:
        """The size of the terms that cancel in the deviance of a perfect fit: sum(y² / V(y))."""
        if self._bounded:
            return float(self.prior.sum())
        nonzero = self.response != 0
        response = self.response[nonzero]
        return float(self.prior[nonzero] @ (response**2 / self.family.variance(response)))

    @cached_property
    def _least_unit(self) -> float:
        """The `unit` of a perfect fit, which has no dispersion to be measured by.

        It is large enough that rounding in the deviance is no obstacle to Newton's method, and
        that separated rows are not followed beyond the precision of their means.
        """
        share = 1e-3 if self._has_edge_rows else 1e-10
        noise = self._magnitude * (1e-29 if self._normal else 1e-15)
        unit = max(1e6 * noise, share * self.spread / self.nobs)
        return unit if unit > 0 else self.typical_weight  # the response is 0 in every row

    @property
    def _has_edge_rows(self) -> bool:
        return self.edge is not None and bool(self.edge.any())

    @cached_property
    def rounding(self) -> float:
        """A deviance or Pearson statistic that is all rounding error, and so a perfect fit's."""
        if self._normal:
            return 1e-24 * self.spread + 1e-29 * self._magnitude
        rounding = max(1e-14 * self.spread, 0.0) + 1e-26 * self._magnitude
        if self._has_edge_rows:  # their means only approach their responses
            rounding += SEPARATION_ERROR * self._least_unit
        if self._walls:  # a barrier keeps each row off its wall
            rounding += 10 * STRENGTHS[-1] * float(self.prior.sum())
        return rounding

    def unit(self, deviance: float) -> float:
        if self.fixed_dispersion:
            return self.typical_weight
        return max(deviance / self.nobs, self._least_unit)

    def loglike(self, mean: Floats, scale: float) -> float:
        """The family's own log-likelihood at these means and this dispersion."""
        return float(self.family.loglike(self.response, mean, self.weights, self.counts, scale))

    @cached_property
    def saturated_llf(self) -> float:
        if self._bounded and self.edge is not None and self.edge.all():
            return 0.0
        if self.trials is not None:
            n, y = self.trials, self.response
            ways = gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n * (1 - y) + 1)
            logs = ways + n * (xlogy(y, y) + xlogy(1 - y, 1 - y))
            return float((self.weights * self.counts) @ logs)
        mean = self.family.starting_mu(self.response)
        return self.loglike(mean, 1.0) + self._deviance(mean) / 2

    def figures(self, deviance: float, rank: int, predictor: Floats | None) -> tuple[float, ...]:
        """The deviance, the log-likelihood and the dispersion, by statsmodels' conventions."""
        if self.fixed_dispersion:
            return deviance, (self.saturated_llf - deviance / 2) / self._scale, self._scale
        if predictor is None:
            return deviance, np.inf, np.nan
        mean = self.mean(predictor)
        # Near a perfect fit the two agree, and Pearson's statistic loses nothing by cancellation.
        if deviance <= self.rounding or (pearson := self.pearson(mean)) <= self.rounding:
            return 0.0, np.nan if self._quasi else np.inf, 0.0
        dispersion = pearson / (self.nobs - rank) if self.nobs > rank else np.nan
        if self._quasi:
            return deviance, np.nan, dispersion
        linear = self._normal and getattr(self.family.link, "power", None) == 1
        return (
            deviance,
            self.loglike(mean, pearson / self.nobs if linear else dispersion),
            dispersion,
        )


def names(family: Any) -> tuple[str, str]:
    """The class names of a statsmodels family and of its link."""
    return type(family).__name__, type(family.link).__name__
