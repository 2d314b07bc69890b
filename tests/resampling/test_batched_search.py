"""The batched search selects the same models as the ordinary search."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import datasets
from stepformula.resampling import batched_search, stability
from tests.resampling import cases

RULES = [
    *({"criterion": name} for name in ("aic", "aicc", "bic", "cp", "adjr2", 0, 3.5)),
    {"criterion": "cp", "scale": 0.7},
    {"f_enter": 2.5},
    {"f_enter": 3, "f_remove": 0},
    {"p_enter": 0.2, "p_remove": 0.25},
    {"p_enter": 0, "p_remove": 0.1},
    {"p_enter": 1},
]
EXTRAS = [{}, {"force": "x1"}, {"exclude": "x2"}, {"hierarchy": False}, {"max_steps": 2}]


@pytest.fixture
def both_ways(monkeypatch):
    """Compare both searches, and return the share of resamples that the batched one decided."""

    def compare(formula, frame, count, **options):
        decided, run = [], batched_search.BatchedSearch.run

        def counting(self):
            found = run(self)
            decided.extend(each for each in found if each is not None)
            return found

        with monkeypatch.context() as patch:
            patch.setattr(batched_search.BatchedSearch, "run", counting)
            fast = stability(formula, frame, count, random_state=0, **options)
            patch.setattr(batched_search, "is_supported", lambda *_: False)
            slow = stability(formula, frame, count, random_state=0, **options)
        pd.testing.assert_frame_equal(fast.models, slow.models)
        assert_allclose(fast.params, slow.params, rtol=1e-7, atol=1e-10)
        return len(decided) / count

    return compare


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("rule", range(len(RULES)))
def test_random_problems(both_ways, rule, direction):
    rng = np.random.default_rng([rule, len(direction)])
    for extra in EXTRAS:
        frame = cases.numeric(rng, rng.integers(30, 70), rng.integers(4, 9), rng.uniform(0, 0.5))
        frame["x1"] = frame.x0 + frame.x2 + rng.uniform(0.2, 1) * frame.x1  # invites removals
        options = RULES[rule] | extra | {"direction": direction}
        if rng.random() < 0.5:
            options["start"] = rng.choice(["full", "x0 + x3"]).item()
        elif direction != "backward" and rng.random() < 0.5:
            options["max_terms"] = 2
        if rng.random() < 0.3:
            options["weights"] = rng.uniform(0.5, 2, len(frame))
        formula = rng.choice(["y ~ .", "y ~ x0:x3 + . + x1:x3"]).item()
        assert both_ways(formula, frame, 10, **options) > 0.7


@pytest.mark.slow
def test_ties_are_left_to_the_ordinary_search(both_ways):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(10, 4)), columns=["x0", "x1", "x2", "y"])
    for options in ({}, {"f_enter": 1}, {"f_enter": 2, "start": "full"}):
        assert 0.3 < both_ways("y ~ .", frame, 300, **options) < 1


def test_resamples_that_lose_rank_are_left_to_it_too(both_ways):
    assert 0 < both_ways("y ~ .", datasets.hald()[:9], 100, f_enter=4) < 1


@pytest.mark.parametrize("options", [{"tolerance": 0.5}, {"max_terms": 1, "start": "full"}])
def test_rules_that_it_does_not_know(both_ways, options):
    assert both_ways("y ~ .", cases.numeric(np.random.default_rng(0), 40, 5), 5, **options) == 0
