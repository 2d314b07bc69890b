"""Truncated probabilities against integration, and the limits on an interval."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from stepformula.selective.conditional_tests import ConditionalTests
from stepformula.selective.distributions import Distribution

NORMAL = Distribution(math.inf)
UNION = [(-9.0, -4.0), (-0.3, 0.8), (2.0, 2.5)]


def upper_tail(distribution, intervals, mean, df=1):
    ends = np.array(intervals, float).T[..., None]
    with np.errstate(all="ignore"):
        below, above = distribution.log_masses(ends, np.array([mean], float), np.array([df]))
    return special.expit(above - below).item()


def integrated(density, intervals):
    above = sum(integrate.quad(density, max(a, 0), max(b, 0))[0] for a, b in intervals)
    return above / sum(integrate.quad(density, *pair)[0] for pair in intervals)


@pytest.mark.parametrize("mean", [-6, -4, -2, 0, 0.5, 2.2, 5])
def test_a_union_against_integrated_densities(mean):
    densities = {
        NORMAL: lambda t: stats.norm.pdf(t - mean),
        Distribution(7.0): lambda t: stats.t.pdf(t - mean, 7),
        # One coordinate of a point that is uniform on a sphere in 8 dimensions.
        Distribution(7.0, True): lambda t: max(7 + mean**2 - (t - mean) ** 2, 0) ** 2.5,
    }
    for distribution, density in densities.items():
        expected = integrated(density, UNION)
        assert upper_tail(distribution, UNION, mean) == pytest.approx(expected, 1e-6)


def test_a_length_against_integrated_densities():
    intervals = [(-2.0, -1.5), (-0.3, 0.8), (1.0, 1.2)]
    densities = {
        NORMAL: lambda t: stats.chi.pdf(t + 2, 3),
        Distribution(7.0, True): lambda t: (t + 2) * stats.beta.pdf((t + 2) ** 2 / 11, 1.5, 3.5),
    }
    for distribution, density in densities.items():
        expected = integrated(density, intervals)
        assert upper_tail(distribution, intervals, -2, 3) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("distance", [10.0, 60.0, 900.0])
def test_far_tails_against_scipy(distance):
    expected = stats.truncnorm.sf(distance, distance - 0.1, distance + 3)
    assert upper_tail(NORMAL, [(-0.1, 3)], -distance) == pytest.approx(expected, 1e-7, 0)


def test_a_billion_standard_errors_out_the_law_is_exponential():
    assert upper_tail(NORMAL, [(-3e-9, 5)], -1e9) == pytest.approx(math.exp(-3))


class Within:
    """Stands in for the selection event of a search that gives the same model on one interval."""

    def __init__(self, low, high):
        self.ends = low, high

    def truncation_sets(self, lines, centres, low, high):
        return np.arange(len(lines)), low.clip(*self.ends), high.clip(*self.ends)


def interval(low, high):
    with np.errstate(all="ignore"):
        tests = ConditionalTests(Within(low, high), np.zeros(1), np.ones(1, int), math.inf)
        return tuple(tests.intervals(0.05).ravel())


def test_ends_beyond_the_limit_move_outwards():
    # At a distance d above a boundary, the ends are near log(0.025) / d and log(0.975) / d.
    assert interval(-0.01, 3000)[0] == pytest.approx(-368.9, 1e-3)
    assert interval(-1e-4, 3000) == (-np.inf, pytest.approx(-253.2, 1e-3))
    assert interval(-1e-6, 3000) == (-np.inf, -1000)
    assert interval(-3000, 1e-6) == (1000, np.inf)
