"""Quadratics in the position t, and where they change sign.

The first axis of an array of quadratics holds (a, b, c), which stands for a + 2bt + ct².
"""

from typing import Any

import numpy as np

from stepformula.core.arrays import Floats

TINY = 1e-200  # the least that a sum of squares may be, which rounding could make negative


def squared_norms(vectors: Floats) -> Floats:
    """|y + t h|² for each h, where the first column is y and the others are the vectors h."""
    products, slopes = vectors[:, 0] @ vectors, vectors[:, 1:]
    origin = np.full(slopes.shape[1], products[0])
    return np.array([origin, products[1:], np.einsum("ij,ij->j", slopes, slopes)])


def values(quadratics: Floats, positions: Any) -> Floats:
    """The quadratics' values at these positions."""
    a, b, c = quadratics
    return a + positions * (2 * b + positions * c)


def roots(quadratics: Floats) -> Floats:
    """Two roots for each quadratic, along the last axis; NaN or infinite where it has fewer."""
    a, b, c = quadratics
    square = b * b
    discriminant = square - a * c
    root = np.sqrt(np.abs(discriminant))  # that of a negative number is slow
    q = -(b + np.copysign(root, b))  # the sum in which nothing cancels
    q[discriminant < 2e-15 * square] = np.nan  # a double root that rounding has split is none
    return np.concatenate([a / q, q / c], axis=-1)


def between_roots(quadratics: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """For each row of quadratics, the interval around its position where none changes sign."""
    found = roots(quadratics)
    # The nearest root on each side has the extreme reciprocal distance, and no root has 0.
    nearness = 1 / (found - positions[:, None])
    nearness[np.isnan(nearness)] = 0.0
    each, before, after = np.arange(len(found)), nearness.argmin(axis=1), nearness.argmax(axis=1)
    low = np.where(nearness[each, before] < 0, found[each, before], -np.inf)
    return low, np.where(nearness[each, after] > 0, found[each, after], np.inf)
