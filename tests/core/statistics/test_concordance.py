"""Both ways to count concordant pairs, and the AUC, against a loop over the pairs."""

from itertools import permutations

import numpy as np
import pytest

from stepformula.core.statistics import concordance as module


def by_loop(risk, stop, event, start, strata, weights):
    total = right = 0.0
    for i, j in permutations(range(len(risk)), 2):
        outlives = stop[j] > stop[i] or (stop[j] == stop[i] and not event[j])
        if event[i] and outlives and start[j] < stop[i] and strata[i] == strata[j]:
            total += weights[i] * weights[j]
            right += weights[i] * weights[j] * (1 + np.sign(risk[i] - risk[j])) / 2
    return right / total


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_listed_pairs", [0, 10**6])
def test_concordance_with_ties_strata_and_late_entry(seed, max_listed_pairs, monkeypatch):
    monkeypatch.setattr(module, "_MAX_LISTED_PAIRS", max_listed_pairs)
    rng = np.random.default_rng(seed)
    risk, start, length, strata = rng.integers(1, [[9], [5], [8], [3]], size=(4, 70))
    data = (1.0 * risk, 1.0 * (start + length), rng.random(70) < 0.6, start, strata, rng.random(70))
    assert module.concordance(*data) == pytest.approx(by_loop(*data), rel=1e-12)


def test_the_area_under_the_curve_is_the_concordance_at_one_time():
    rng = np.random.default_rng(0)
    risk = 1.0 * rng.integers(9, size=70)
    event = rng.random(70) < 0.4
    weights = rng.random(70)
    expected = by_loop(risk, np.ones(70), event, np.zeros(70), np.zeros(70), weights)
    found = module.area_under_curve(risk, weights * event, weights * ~event)
    assert found == pytest.approx(expected, rel=1e-12)
    assert np.isnan(module.area_under_curve(risk, weights, 0 * weights))
