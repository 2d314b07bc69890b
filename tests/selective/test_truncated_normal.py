import math

import numpy as np
import pytest
from scipy import stats

from stepformula.inference.selective.truncated_normal import TruncatedNormal

UNION = [(-9.0, -4.0), (-0.3, 0.8), (2.0, 2.5)]


def below_zero(intervals, mean):
    def mass(low, high):
        return max(stats.norm.cdf(high - mean) - stats.norm.cdf(low - mean), 0.0)

    below = sum(mass(low, min(high, 0)) for low, high in intervals)
    return below / sum(mass(*pair) for pair in intervals)


@pytest.mark.parametrize("mean", [-6, -4, -2, 0, 0.5, 2.2, 5])
def test_p_value_on_a_union(mean):
    share = below_zero(UNION, mean)
    assert TruncatedNormal(UNION).p_value(mean) == pytest.approx(2 * min(share, 1 - share), 1e-6)


def test_interval_inverts_the_test():
    ends = TruncatedNormal(UNION).interval(0.1, 1000)
    assert [below_zero(UNION, end) for end in ends] == pytest.approx([0.95, 0.05])


@pytest.mark.parametrize("distance", [10.0, 60.0, 900.0])
def test_far_tails_against_scipy(distance):
    expected = stats.truncnorm.sf(distance, distance - 0.1, distance + 3)
    assert TruncatedNormal([(-0.1, 3)]).p_value(-distance) == pytest.approx(2 * expected, 1e-7, 0)


def test_a_billion_standard_errors_out_the_law_is_exponential():
    assert TruncatedNormal([(-3e-9, 5)]).p_value(-1e9) == pytest.approx(2 * math.exp(-3))


def test_ends_beyond_the_limit_move_outwards():
    # At a distance d above a boundary, the ends are near log(0.025) / d and log(0.975) / d.
    assert TruncatedNormal([(-0.01, 3000)]).interval(0.05, 1000)[0] == pytest.approx(-368.9, 1e-3)
    lower, upper = TruncatedNormal([(-1e-4, 3000)]).interval(0.05, 1000)
    assert (lower, upper) == (-np.inf, pytest.approx(-253.2, 1e-3))
    assert TruncatedNormal([(-1e-6, 3000)]).interval(0.05, 1000) == (-np.inf, -1000)
    assert TruncatedNormal([(-3000, 1e-6)]).interval(0.05, 1000) == (1000, np.inf)
