"""Double-double arithmetic: about 32 digits from pairs of doubles, on every platform.

A value is a pair (high, low) that represents high + low. The sums and products are the
error-free transformations of Knuth and Dekker. Iterative refinement uses them for its residuals.
"""

import numpy as np

from stepformula.core.arrays import Floats

Pair = tuple[Floats, Floats]


def two_sum(a: Floats, b: Floats) -> Pair:
    """Return a + b rounded, and its exact rounding error."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(a: Floats) -> Pair:
    """Split doubles into two parts of 26 bits, whose products with each other are exact."""
    scaled = a * (2.0**27 + 1)
    head = scaled - (scaled - a)
    return head, a - head


def two_product(a: Floats, b: Floats) -> Pair:
    """Return a * b rounded, and its exact rounding error."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    # The parts must be added in this order, largest first, for each sum to be exact.
    error = (a_high * b_high - product) + a_high * b_low + a_low * b_high
    return product, error + a_low * b_low


def add(a: Pair, b: Pair) -> Pair:
    """Return the sum of two pairs."""
    high, low = two_sum(a[0], b[0])
    return two_sum(high, low + (a[1] + b[1]))


def multiply(a: Pair, b: Pair) -> Pair:
    """Return the product of two pairs. Its low part is not renormalised."""
    high, low = two_product(a[0], b[0])
    return high, low + (a[0] * b[1] + a[1] * b[0])


def total(a: Pair, axis: int) -> Pair:
    """Return the sum of a pair of arrays along an axis.

    Adding and taking away a large power of two rounds every item to one grid, on which
    sums are exact. What the rounding leaves is small enough for plain arithmetic.
    """
    high, low = a
    # Twice the most that a partial sum can be, and then the next power of two above that.
    bound = np.abs(high).max(axis=axis, keepdims=True) * (2 * high.shape[axis])
    large = np.ldexp(1.0, np.frexp(bound)[1])
    coarse = (high + large) - large
    return two_sum(coarse.sum(axis=axis), ((high - coarse) + low).sum(axis=axis))
