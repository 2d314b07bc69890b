import numpy as np
import pytest

from stepformula.inference.selective.quadratics import Race, between_roots

WHOLE = (-1000.0, 1000.0)


@pytest.mark.parametrize(
    ("quadratic", "position", "expected"),
    [
        ((6, -2.5, 1), 2.5, (2, 3)),
        ((6, -2.5, 1), 0, (-1000, 2)),
        ((4, 1, 0), 0, (-2, 1000)),
        ((4, 1, 1e-30), 0, (-2, 1000)),
        ((1, 0, 1), 0, WHOLE),
        ((0, 0, 0), 0, WHOLE),
    ],
)
def test_between_roots(quadratic, position, expected):
    with np.errstate(all="ignore"):
        found = between_roots(np.array(quadratic, float)[:, None], position, WHOLE)
    assert found == pytest.approx(expected)


def test_a_race_sees_a_rival_that_leads_only_briefly():
    # The leader is 1e-4 + t/100 and the rival (t - 50)² + t/100: it leads within 0.01 of 50.
    above = np.array([[1e-4, 0.005, 0], [2500, -49.995, 1]]).T
    below = np.array([[1.0, 0, 0], [1.0, 0, 0]]).T
    with np.errstate(all="ignore"):
        found = Race(above, below, np.log).lead(3.0, (1.0, 1000.0))
    assert found == pytest.approx((1.0, 49.99), abs=1e-7)


def test_a_race_of_equals_has_no_crossing():
    above = np.array([[2.0, 1, 3], [0.2, 0.1, 0.3]]).T
    below = np.array([[5.0, 1, 1], [0.5, 0.1, 0.1]]).T
    with np.errstate(all="ignore"):
        assert Race(above, below, np.log).lead(3.0, WHOLE) == WHOLE
