"""Where a rival overtakes the winner, when keys are functions of ratios of quadratics."""

import numpy as np
import pytest

from stepformula.selective.truncation_set.crossings import RatioComparisons


def winner_interval(numerators, denominators, position, low, high):
    pair = RatioComparisons(
        *(np.array(part).T[..., None] for part in (numerators, denominators)),
        lambda r, _: np.log(r),
    )
    with np.errstate(all="ignore"):
        return tuple(np.ravel(pair.winner_interval(*np.array([[position], [low], [high]]))))


def test_a_rival_that_leads_only_briefly_is_seen():
    # The winner is 1e-4 + t/100 and the rival (t - 50)² + t/100: it leads within 0.01 of 50.
    found = winner_interval(
        [[1e-4, 0.005, 0], [2500, -49.995, 1]], [[1.0, 0, 0]] * 2, 3.0, 1.0, 1000.0
    )
    assert found == pytest.approx((1.0, 49.99), abs=1e-7)


def test_equal_ratios_have_no_crossing():
    numerators, denominators = [[2.0, 1, 3], [0.2, 0.1, 0.3]], [[5.0, 1, 1], [0.5, 0.1, 0.1]]
    assert winner_interval(numerators, denominators, 3.0, -1000.0, 1000.0) == (-1000.0, 1000.0)
