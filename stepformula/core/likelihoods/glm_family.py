"""The likelihood of a generalised linear model, for any statsmodels family and link.

With mean = link.inverse(eta), slope = d mean / d eta, V the family's variance function and w the
prior weight, a row has

    deviance      w * the family's unit deviance of (y, mean)
    score         ratio * (y - mean),   where ratio = w * slope / V(mean)
    information   ratio * slope         in expectation

and the log-likelihood is `saturated_llf - deviance / 2` at unit dispersion. The observed
information is a central difference of the score. `glm_closed_forms.py` has faster subclasses for
the commonest families.

An argument named `predictor` is the linear predictor without the offset, and `eta` includes it. An
*edge row* has its response at an end of its range, such as a count of 0, and so can be separated.

Under some links a mean reaches the end of its range at a finite eta, as a probability reaches 1 at
eta = 0 under the log link. That eta is a *boundary*. An optimum on it is approached by adding a
*barrier*, a penalty that keeps eta inside, and then weakening it step by step.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import gammaln, xlogy

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.barrier import (
    BARRIER_STRENGTHS,
    BarrierLikelihood,
    Boundary,
    find_boundaries,
)
from stepformula.core.likelihoods.base import (
    MAX_LOG_STEP,
    SEPARATION_TOLERANCE,
    Likelihood,
    RowLikelihood,
    regress,
)
from stepformula.core.matrices.base import ColumnView

# Pairs of family and link whose log-likelihood is concave and finite for every predictor. They are
# `regular`: if a model has a finite optimum, then so does every smaller one.
_REGULAR = {("Binomial", link) for link in ("Logit", "Probit", "CLogLog", "LogLog")}
_REGULAR |= {("Poisson", "Log"), ("NegativeBinomial", "Log"), ("Gamma", "Log")}

_BOUNDARY_TOLERANCE = 1e-7  # a predictor that is this near to a boundary is on it

# The most that one Newton step may change eta under the probit and log-log links. It is less than
# `MAX_LOG_STEP`, the limit for the logit and log links, because their tails are much thinner.
_MAX_THIN_TAIL_STEP = 2.0

# The step of the central difference: a share of eta, plus a least step. The least step is smaller
# under links that are not regular, such as the inverse, where eta itself may be tiny.
_RELATIVE_STEP = 1e-5
_LEAST_REGULAR_STEP = 1e-6
_LEAST_STEP = 1e-12
_LEAST_SLACK = 1e-15  # keeps the step above 0 for a row that is on a boundary

# Rounding errors, as shares of the terms that cancel. A sum of squared residuals has about the
# square of the error that other deviances have.
_DEVIANCE_NOISE = 1e-15
_SQUARES_NOISE = 1e-29

# A deviance counts as 0 below the sum of two parts: a share of the null deviance, and a share of
# sum(w y² / V(y)). For the Gaussian family, the second share is `_SQUARES_NOISE`.
_ZERO_SHARE_OF_NULL = 1e-14
_ZERO_SHARE_OF_NULL_SQUARES = 1e-24  # for the Gaussian family: residuals of 1e-12 of the spread
_ZERO_SHARE_OF_MAGNITUDE = 1e-26
# The deviance that a barrier may leave in a perfect fit, for each unit of the rows' weight, as a
# multiple of the weakest barrier's strength.
_BARRIER_COST = 10

# Lower limits for the dispersion by which Newton's method scales its tolerances. The first is a
# multiple of the deviance's rounding error, and the others are shares of the null deviance per row.
_LEAST_DISPERSION_OVER_NOISE = 1e6
_LEAST_DISPERSION_SHARE = 1e-10
_LEAST_DISPERSION_SHARE_WITH_EDGE_ROWS = 1e-3


def is_instance_named(instance: object, *names: str) -> bool:
    """Return whether a statsmodels family or link is of a named class, without importing it."""
    return any(kind.__name__ in names for kind in type(instance).__mro__)


def has_fixed_dispersion(family: Any) -> bool:
    """Return whether the family's variance follows from its mean alone."""
    return is_instance_named(family, "Binomial", "Poisson", "NegativeBinomial")


class GLMLikelihood(RowLikelihood):
    """The likelihood of a statsmodels family.

    Parameters
    ----------
    family
        A statsmodels family, with its link.
    response, offset, weights, counts : ndarray (n,)
        `weights` are precision weights and `counts` are frequency weights. The last three are
        optional.
    trials : ndarray (n,) or None
        For a binomial family, each row's number of trials. The response is then the share of them
        that succeeded, and the log-likelihood is that of the number of successes.
    dispersion
        If given, a family such as the Poisson becomes its quasi family. With "pearson" the
        dispersion is estimated for each model, and there is no log-likelihood. With a number it is
        known, and the log-likelihood is divided by it, as QAIC needs. The deviance never is.
    """

    canonical = False  # never assumed here; the logit and Poisson subclasses set it
    scoring_steps = 8  # of Fisher scoring, before Newton's method turns to the observed information
    row_attributes = (*RowLikelihood.row_attributes, "trials")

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
        """Store the data, and work out what Newton's method needs to know of the family."""
        super().__init__(response, offset, weights, counts)
        self.trials = trials
        if trials is not None:
            self.prior_weights = self.prior_weights * trials
            self.weighted = True

        # Whether the dispersion is known, and its value if so.
        self.family = family
        self._quasi = dispersion == "pearson"
        self._scale = 1.0 if dispersion is None or self._quasi else float(dispersion)
        self.fixed_dispersion = has_fixed_dispersion(family) and not self._quasi

        # Under these links, separation sends eta to infinity. Limit how far one step may move it,
        # or it could leap to where the information has underflowed and separation is not seen.
        self.regular = family_and_link_names(family) in _REGULAR
        if self.regular:
            link_name = family_and_link_names(family)[1]
            self.max_step = MAX_LOG_STEP if link_name in ("Logit", "Log") else _MAX_THIN_TAIL_STEP

        # These decide which means are valid. A Tweedie family of variance power 0 is Gaussian.
        self._binomial = is_instance_named(family, "Binomial")
        self._gaussian = (
            is_instance_named(family, "Gaussian") or getattr(family, "var_power", None) == 0
        )
        self._sqrt_link = not self._gaussian and getattr(family.link, "power", None) == 0.5

        # The rows that can be separated: a response of 0, or a binomial response of 1.
        at_end_of_range = (response == 0) | (self._binomial & (response == 1))
        self.edge_rows = at_end_of_range & (not self._gaussian)

    def mean(self, predictor: Floats) -> Floats:
        """Return each row's fitted mean."""
        return self.family.link.inverse(self.add_offset(predictor))

    def _slope_and_ratio(self, predictor: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """Return each row's `slope` and `ratio`, as the module docstring defines them."""
        slope = self.family.link.inverse_deriv(self.add_offset(predictor))
        ratio = self.prior_weights * slope / self.family.variance(mean)
        # Far in a tail the ratio may overflow, but an edge row's score and information tend to 0.
        overflowed = ~np.isfinite(ratio) & self.edge_rows
        return np.where(overflowed, 0.0, slope), np.where(overflowed, 0.0, ratio)

    def _scores(self, predictor: Floats, mean: Floats) -> Floats:
        """Return each row's derivative of the log-likelihood with respect to eta."""
        return self._slope_and_ratio(predictor, mean)[1] * (self.response - mean)

    def _deviance(self, mean: Floats) -> float:
        """Return the weighted deviance of these means."""
        if self._gaussian:
            return self.weighted_sum((self.response - mean) ** 2)
        return float(self.family.deviance(self.response, mean, self.prior_weights))

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the deviance and each row's score.

        If a mean is out of range the deviance is infinite, and the second value has no meaning.
        """
        mean = self.mean(predictor)
        if (not self._gaussian and mean.min() < 0) or (self._binomial and mean.max() > 1):
            return np.inf, mean
        # The square of a negative predictor is a valid mean, but one of another local optimum.
        if self._sqrt_link and ((self.add_offset(predictor) <= 0) & (self.response > 0)).any():
            return np.inf, mean
        deviance = self._deviance(mean)
        scores = self._scores(predictor, mean)
        return (deviance if np.isfinite(deviance + scores.sum()) else np.inf), scores

    def expected_weights(self, predictor: Floats) -> Floats:
        """Return each row's expected information, which is its working weight in IRLS."""
        slope, ratio = self._slope_and_ratio(predictor, self.mean(predictor))
        return slope * ratio

    def observed_weights(self, predictor: Floats) -> Floats:
        """Return each row's observed information, by a central difference. It may be negative."""
        eta = self.add_offset(predictor)
        least_step = _LEAST_REGULAR_STEP if self.regular else _LEAST_STEP
        step = _RELATIVE_STEP * np.abs(eta) + least_step
        for boundary in self._boundaries:  # stay inside the range
            step = np.minimum(step, np.maximum(boundary.slack(eta), _LEAST_SLACK) / 2)

        lower = predictor - step
        upper = predictor + step
        below = self._scores(lower, self.mean(lower))
        above = self._scores(upper, self.mean(upper))
        return (below - above) / (2 * step)

    def pearson(self, mean: Floats) -> float:
        """Return Pearson's chi-squared. A mean that has underflowed to a y of 0 adds nothing."""
        differs = self.response != mean
        variances = self.family.variance(mean)[differs]
        squares = (self.response[differs] - mean[differs]) ** 2 / variances
        return float((self.prior_weights[differs] * squares).sum())

    def starting_values(self, columns: ColumnView) -> Iterator[Floats]:
        """Yield the coefficients of a weighted regression of each starting predictor."""
        for guess in self._starting_predictors():
            weights = self.expected_weights(guess)
            if np.isfinite(weights.sum() + guess.sum()):
                yield regress(columns, guess, weights)

    def _starting_predictors(self) -> Iterator[Floats]:
        """Yield a predictor whose means are near the data, then some near the overall mean."""
        link = self.family.link
        offset = 0.0 if self.offset is None else self.offset
        yield link(self.family.starting_mu(self.response)) - offset
        constant_eta = link(self._constant_mean())
        yield constant_eta - offset
        if self.offset is not None:
            yield constant_eta - self.offset.max()
            yield constant_eta - self.offset.min()

    def _constant_mean(self) -> Floats:
        """Return the weighted mean of the response, repeated for each row."""
        return np.full(
            len(self.prior_weights), np.average(self.response, weights=self.prior_weights)
        )

    @cached_property
    def _boundaries(self) -> list[Boundary]:
        """The finite limits of the predictor that some row can reach."""
        if self._gaussian or self.regular:
            return []
        return find_boundaries(self.family.link, self.response, 1.0 if self._binomial else np.inf)

    def barriers(self) -> list[Likelihood]:
        """Return this likelihood under ever weaker barriers, or [] if it has no boundary."""
        strengths = BARRIER_STRENGTHS * self.prior_weights.mean() if self._boundaries else []
        return [BarrierLikelihood(self, self._boundaries, strength) for strength in strengths]

    def on_boundary(self, predictor: Floats) -> bool:
        """Return whether some row's predictor is at a finite limit of its range."""
        return any(
            boundary.slack(self.add_offset(predictor)).min() < _BOUNDARY_TOLERANCE
            for boundary in self._boundaries
        )

    @cached_property
    def deviance_about_mean(self) -> float:
        """The null deviance: that of giving every row the mean response, with no offset."""
        return self._deviance(self._constant_mean())

    @cached_property
    def _response_magnitude(self) -> float:
        """The size of the terms that cancel in the deviance of a perfect fit.

        It is sum(w y² / V(y)) over the nonzero y, or sum(w) for a binomial family.
        """
        if self._binomial:
            return float(self.prior_weights.sum())
        nonzero = self.response != 0
        response = self.response[nonzero]
        return float(self.prior_weights[nonzero] @ (response**2 / self.family.variance(response)))

    @cached_property
    def _least_dispersion(self) -> float:
        """The least dispersion that `deviance_unit` may return.

        Newton's method stops when it gains only a tiny share of the dispersion. Near a perfect fit
        the dispersion tends to 0, so without this limit the method would wait for gains smaller
        than rounding error. The limit is higher if rows can be separated, so that the method stops
        before their means round to their responses.
        """
        share = _LEAST_DISPERSION_SHARE
        if self._has_edge_rows:
            share = _LEAST_DISPERSION_SHARE_WITH_EDGE_ROWS
        noise = self._response_magnitude * (_SQUARES_NOISE if self._gaussian else _DEVIANCE_NOISE)
        unit = max(
            _LEAST_DISPERSION_OVER_NOISE * noise, share * self.deviance_about_mean / self.nobs
        )
        return unit if unit > 0 else self.typical_weight  # the response is 0 in every row

    @property
    def _has_edge_rows(self) -> bool:
        return self.edge_rows is not None and bool(self.edge_rows.any())

    @cached_property
    def perfect_fit_tolerance(self) -> float:
        """The largest deviance or Pearson statistic that counts as 0, and so as a perfect fit."""
        null_deviance = self.deviance_about_mean
        magnitude = self._response_magnitude
        if self._gaussian:
            return _ZERO_SHARE_OF_NULL_SQUARES * null_deviance + _SQUARES_NOISE * magnitude
        rounding = max(_ZERO_SHARE_OF_NULL * null_deviance, 0.0)
        rounding += _ZERO_SHARE_OF_MAGNITUDE * magnitude
        if self._has_edge_rows:  # their means only approach their responses
            rounding += SEPARATION_TOLERANCE * self._least_dispersion
        if self._boundaries:  # a barrier keeps each row off its boundary
            rounding += _BARRIER_COST * BARRIER_STRENGTHS[-1] * float(self.prior_weights.sum())
        return rounding

    def deviance_unit(self, deviance: float) -> float:
        """Return the dispersion by which Newton's method scales its tolerances on the deviance.

        A change in deviance of this size is about a chi-squared of 1. It is the geometric mean of
        the weights or, if the family's dispersion is estimated, the deviance per observation.
        """
        if self.fixed_dispersion:
            return self.typical_weight
        return max(deviance / self.nobs, self._least_dispersion)

    def loglike(self, mean: Floats, scale: float) -> float:
        """Return statsmodels' log-likelihood of the family at these means and this dispersion."""
        return float(self.family.loglike(self.response, mean, self.weights, self.counts, scale))

    @cached_property
    def saturated_llf(self) -> float:
        """The log-likelihood, at unit dispersion, of means that equal the response."""
        if self._binomial and self.edge_rows is not None and self.edge_rows.all():
            return 0.0
        if self.trials is not None:
            n = self.trials
            y = self.response
            log_binomial_coefficients = (
                gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n * (1 - y) + 1)
            )
            row_llf = log_binomial_coefficients + n * (xlogy(y, y) + xlogy(1 - y, 1 - y))
            return float((self.weights * self.counts) @ row_llf)
        # Any valid means will do, as the deviance is measured from the saturated model.
        mean = self.family.starting_mu(self.response)
        return self.loglike(mean, 1.0) + self._deviance(mean) / 2

    def fit_statistics(
        self, deviance: float, rank: int, predictor: Floats | None
    ) -> tuple[float, ...]:
        """Return the deviance, log-likelihood and dispersion, by statsmodels' conventions.

        An estimated dispersion is Pearson's statistic over n - `rank`. It needs the fit's linear
        `predictor`, which is None if `deviance` is only a lower bound for an unfitted model. The
        dispersion is then NaN, and infinity is the only upper bound on the log-likelihood.
        """
        if self.fixed_dispersion:
            return deviance, (self.saturated_llf - deviance / 2) / self._scale, self._scale
        if predictor is None:
            return deviance, np.inf, np.nan

        mean = self.mean(predictor)
        # Near a perfect fit the two agree, and Pearson's statistic loses nothing by cancellation.
        pearson = 0.0 if deviance <= self.perfect_fit_tolerance else self.pearson(mean)
        if deviance <= self.perfect_fit_tolerance or pearson <= self.perfect_fit_tolerance:
            perfect_llf = np.nan if self._quasi else np.inf
            return 0.0, perfect_llf, 0.0

        dispersion = pearson / (self.nobs - rank) if self.nobs > rank else np.nan
        if self._quasi:
            return deviance, np.nan, dispersion
        # For the linear model, statsmodels takes the log-likelihood at the ML estimate of variance.
        linear = self._gaussian and getattr(self.family.link, "power", None) == 1
        scale = pearson / self.nobs if linear else dispersion
        return deviance, self.loglike(mean, scale), dispersion


def family_and_link_names(family: Any) -> tuple[str, str]:
    """Return the class names of a statsmodels family and of its link."""
    return type(family).__name__, type(family.link).__name__
