"""Arrays of quadratics in the position t on a line, and where they change sign.

The first axis of an array of quadratics holds (a, b, c), which stands for a + 2bt + ct². The factor
2 makes these the plain inner products in |y + th|² = y'y + 2t y'h + t² h'h.
"""

import numpy as np

from stepformula.core.arrays import Floats

# The floor for a sum of squares computed from a quadratic, which rounding can make negative.
MIN_SUM_OF_SQUARES = 1e-200
# A discriminant below this share of b² is rounding error: the quadratic touches zero at most.
_DOUBLE_ROOT = 2e-15


def squared_norms(vectors: Floats) -> Floats:
    """Return the quadratics |y + th|² (3, m), given the columns y, h_1, ..., h_m."""
    products_with_y = vectors[:, 0] @ vectors
    directions = vectors[:, 1:]
    a = np.full(directions.shape[1], products_with_y[0])
    b = products_with_y[1:]
    c = np.einsum("ij,ij->j", directions, directions)
    return np.array([a, b, c])


def evaluate(quadratics: Floats, positions: Floats) -> Floats:
    """Return the values of the quadratics at these positions, which broadcast against them."""
    a, b, c = quadratics
    return a + positions * (2 * b + positions * c)


def roots(quadratics: Floats) -> Floats:
    """Return the 2k points (..., 2k) at which quadratics (3, ..., k) change sign.

    A quadratic that changes sign fewer than two times gives NaN or infinite entries. The roots are
    a / q and q / c with q = -(b + sign(b) sqrt(b² - ac)), a sum in which nothing cancels.
    """
    a, b, c = quadratics
    b_squared = b * b
    discriminant = b_squared - a * c
    # The square root of a negative number is slow, so those entries are made NaN afterwards.
    q = -(b + np.copysign(np.sqrt(np.abs(discriminant)), b))
    q[discriminant < _DOUBLE_ROOT * b_squared] = np.nan
    return np.concatenate([a / q, q / c], axis=-1)


def between_roots(quadratics: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """Return the ends of the interval around each position in which no quadratic changes sign.

    `quadratics` has shape (3, m, k): k quadratics for each of the m positions.
    """
    all_roots = roots(quadratics)
    # The reciprocal of the signed distance is most negative at the nearest root below, most
    # positive at the nearest root above, and 0 where there is no root.
    nearness = 1 / (all_roots - positions[:, None])
    nearness[np.isnan(nearness)] = 0.0

    rows = np.arange(len(all_roots))
    below = nearness.argmin(axis=1)
    above = nearness.argmax(axis=1)
    low = np.where(nearness[rows, below] < 0, all_roots[rows, below], -np.inf)
    high = np.where(nearness[rows, above] > 0, all_roots[rows, above], np.inf)
    return low, high
