"""The interval between the roots of quadratics."""

import numpy as np
import pytest

from stepformula.selective.truncation_set.quadratics import between_roots

WHOLE = (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("quadratic", "position", "expected"),
    [
        ((6, -2.5, 1), 2.5, (2, 3)),
        ((6, -2.5, 1), 0, (-np.inf, 2)),
        ((4, 1, 0), 0, (-2, np.inf)),
        ((4, 1, 1e-30), 0, (-2, np.inf)),
        ((1, 0, 1), 0, WHOLE),
        ((0, 0, 0), 0, WHOLE),
    ],
)
def test_between_roots(quadratic, position, expected):
    with np.errstate(all="ignore"):
        found = between_roots(np.array(quadratic, float)[:, None, None], np.array([position]))
    assert np.ravel(found) == pytest.approx(expected)
