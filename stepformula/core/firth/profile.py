"""The test and the interval of one linear combination c'b of a Firth fit's coefficients.

The *profile* P(t) is the maximum of the penalised log-likelihood F over the coefficients that have
c'b = t. With the estimate at t = e,

    statistic(t) = 2 (P(e) - P(t))

is about chi-squared on one degree of freedom (Heinze and Schemper 2002, Statistics in Medicine 21,
2409). The test is that of t = 0, and the interval has the t that such a test would accept.

The square root of the statistic is nearly linear in t on each side, so a limit is found by Newton's
method on that root. Bisection takes over if a step would leave the range known to hold the limit.
"""

import math
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.firth import maxima
from stepformula.core.firth.objective import PenalisedLikelihood
from stepformula.core.firth.solver import VALUE_TOLERANCE, Ascent, climb, newton_step

# A statistic below this is rounding error, or what the fits' tolerance leaves.
_NEGLIGIBLE_STATISTIC = 1e-10
# A limit is found when its correction is below this, in standard errors. It is still corrected.
_LIMIT_TOLERANCE = 1e-6
_MAX_ITERATIONS = 100
# In a well-determined fit, the first iterations move t on before the other coefficients converge.
_N_ROUGH_ITERATIONS = 6
_ROUGH_TOLERANCE = 0.01
# Other maxima are looked for once the statistic's root is this near to its target, or beyond it.
_NEAR_TARGET = 1e-4
# Until a value beyond the limit is known, the distance from the estimate grows by at most this.
_MAX_GROWTH = 2.0


def likelihood_ratio(maximum: Ascent, restricted: Ascent) -> float:
    """Return twice the fall from a maximum to a restricted one, or NaN if either was not found."""
    if not (maximum.has_converged and restricted.has_converged):
        return math.nan
    statistic = 2 * (maximum.value - restricted.value)
    return statistic if statistic > _NEGLIGIBLE_STATISTIC else 0.0


class Profile:
    """The profile of the penalised log-likelihood for one combination of the coefficients.

    Parameters
    ----------
    likelihood, maximum
        The function, and its maximum over all coefficients.
    contrast : shape (k,)
        The vector c, for the coefficients of the likelihood's basis. It must not be 0.
    """

    def __init__(self, likelihood: PenalisedLikelihood, maximum: Ascent, contrast: Floats) -> None:
        self._likelihood = likelihood
        self._maximum = maximum

        # Within this class, t is measured in standard errors. They are from the curvature of F if
        # that makes them smaller, as it does by far if the rows' weights are small.
        length = float(np.hypot.reduce(contrast))
        direction = contrast / length
        variance = min(
            np.square(direction @ maximum.point.covariance_root).sum(),
            direction @ newton_step(maximum.curvature, direction, None),
        )
        self._standard_error = length * math.sqrt(variance)
        self._contrast = contrast / self._standard_error
        self._estimate = float(self._contrast @ maximum.coefficients)

        orthogonal, _ = np.linalg.qr(self._contrast[:, None], mode="complete")
        self._free = orthogonal[:, 1:]  # the directions that leave t as it is

    @cached_property
    def _fit_at_zero(self) -> Ascent:
        """The maximum at which the combination is 0."""
        return maxima.maximise_within(self._likelihood, self._maximum, self._free)

    @property
    def statistic(self) -> float:
        """The penalised likelihood-ratio statistic for the combination being 0."""
        return likelihood_ratio(self._maximum, self._fit_at_zero)

    def interval(self, critical_value: float) -> tuple[float, float]:
        """Return the lower and the upper limit, at which the statistic is `critical_value` squared.

        A limit that cannot be found is NaN.
        """
        lower = self._estimate - self._find_distance(critical_value, side=-1)
        upper = self._estimate + self._find_distance(critical_value, side=1)
        return lower * self._standard_error, upper * self._standard_error

    def _find_distance(self, target: float, side: int) -> float:
        """Return how far from the estimate, on one side, the statistic's root reaches `target`.

        `inside` and `outside` are distances that are known to be on either side of the answer.
        """
        near, inside, outside = self._first_bracket(target, side)
        distance = max(target, inside) if target < outside else outside / 2
        n_rough = _N_ROUGH_ITERATIONS if maxima.is_well_determined(self._maximum) else 0

        for iteration in range(_MAX_ITERATIONS):
            tolerance = _ROUGH_TOLERANCE if iteration < n_rough else VALUE_TOLERANCE
            ascent = self._move_to(self._estimate + side * distance, near, tolerance)
            if not ascent.decrement <= tolerance:  # try again, nearer to the last fit
                last_distance = abs(float(self._contrast @ near.coefficients) - self._estimate)
                distance = (distance + last_distance) / 2
                continue

            # A lower maximum than the profile's would make the interval too short.
            if self._root_of_statistic(ascent) > target - _NEAR_TARGET:
                ascent = maxima.find_higher_maximum(self._likelihood, ascent, self._free)
            correction = self._newton_correction(ascent, target, side)
            if ascent.has_converged:
                if abs(correction) < _LIMIT_TOLERANCE:
                    return max(distance + correction, 0.0)
                if self._root_of_statistic(ascent) > target:
                    outside = distance
                else:
                    inside = distance
                if outside - inside < _LIMIT_TOLERANCE:
                    return distance

            near = ascent
            farthest = min(outside, _MAX_GROWTH * distance)
            if inside < distance + correction < farthest:
                distance += correction
            else:
                distance = min(farthest, (inside + outside) / 2)
        return math.nan

    def _first_bracket(self, target: float, side: int) -> tuple[Ascent, float, float]:
        """Return a fit inside the interval, its distance from the estimate, and a distance outside.

        A profile may have several peaks, and so cross the critical value more than once. If 0 is on
        this side, its test is consulted, so that the interval and the p-value agree.
        """
        distance_to_zero = -side * self._estimate
        if distance_to_zero > 0 and not maxima.is_well_determined(self._maximum):
            if self.statistic < target**2:
                return self._fit_at_zero, distance_to_zero, math.inf
            if self.statistic > target**2:  # and not NaN
                return self._maximum, 0.0, distance_to_zero
        return self._maximum, 0.0, math.inf

    def _move_to(self, value: float, near: Ascent, tolerance: float) -> Ascent:
        """Return the maximum at which t has this value, starting from that at another value."""
        coefficients = near.coefficients
        start = coefficients + (value - self._contrast @ coefficients) * self._tangent(near)
        return climb(self._likelihood, self._likelihood.evaluate(start), self._free, tolerance)

    def _tangent(self, ascent: Ascent) -> Floats:
        """Return how the coefficients that maximise F change for each unit of t."""
        unit_change = self._contrast / (self._contrast @ self._contrast)
        curvature = ascent.curvature
        return unit_change - newton_step(curvature, curvature @ unit_change, self._free)

    def _root_of_statistic(self, ascent: Ascent) -> float:
        """Return the square root of the statistic, given the maximum at some value of t."""
        return math.sqrt(max(2 * (self._maximum.value - ascent.value), 0.0))

    def _newton_correction(self, ascent: Ascent, target: float, side: int) -> float:
        """Return the change in distance that would bring the statistic's root to the target.

        It is NaN where the profile does not fall away from the estimate.
        """
        root = self._root_of_statistic(ascent)
        fall = -side * float(self._tangent(ascent) @ ascent.slope.gradient)  # of P, with distance
        return (target - root) * root / fall if fall > 0 and root > 0 else math.nan
