"""The secant method on functions that are steep, flat, infinite or without a root in range."""

import numpy as np
import pytest

from stepformula.selective.root_finding import find_roots


def test_roots_of_awkward_functions():
    functions = [
        lambda x: x - 3,
        lambda x: np.cbrt(x + 40),
        lambda x: np.tanh(50 * (x - 0.7)),
        lambda x: np.inf if x > 2 else x - 1.9,
        lambda x: x - 101,
        lambda x: 1.0,
    ]

    def each(at, points):
        return np.array([functions[k](x) for k, x in zip(at, points)])

    with np.errstate(all="ignore"):
        found = find_roots(
            each, np.full(6, 5.0), np.ones(6), np.outer([-100, 100], np.ones(6)), 1e-12
        )
    assert found == pytest.approx([3, -40, 0.7, 1.9, np.inf, -np.inf], abs=1e-7)
