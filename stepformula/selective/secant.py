"""The roots of many increasing functions at once, for functions that are costly to call."""

from collections.abc import Callable

import numpy as np

from stepformula.core.arrays import Floats, Ints

_MOST_CALLS = 100


def solve(
    function: Callable[[Ints, Floats], Floats],
    start: Floats,
    slope: Floats,
    limits: Floats,
    tolerance: float,
) -> Floats:
    """Go from `start` by secants, and by halving where they fail, to where each function is zero.

    `function` takes the numbers of some of the functions and a point for each. `slope` is a guess,
    and `limits` has two rows. The answer is infinite where a root lies beyond its limits.
    """
    at, found = np.arange(len(start)), np.full(len(start), np.nan)
    (least, most), x = limits, start.clip(*limits)
    low, high = np.full((2, len(x)), [[-np.inf], [np.inf]])
    last_x = last_y = older = np.full(len(x), np.nan)
    for call in range(_MOST_CALLS):
        y = function(at, x)
        low, high = np.where(y < 0, x, low), np.where(y < 0, high, x)
        stride, size = np.abs(x - last_x), 1 + np.abs(x)
        step = -y / ((y - last_y) / (x - last_x) if call else slope)
        secant = (x + step >= low) & (x + step <= high) & np.isfinite(step) & ~np.isinf(last_y)
        # The error after a secant step is about the product of the last two.
        done = secant & (np.abs(step) * np.fmin(stride / size + 1e-3, 1.0) <= tolerance * size)
        found[at] = np.where(secant, x + step, x)
        beyond = np.where(y < 0, x >= most, x <= least) & ~done
        found[at[beyond]] = np.where(y < 0, np.inf, -np.inf)[beyond]
        done |= beyond | (high - low <= tolerance * size) | np.isnan(y)
        outwards = np.where(secant, step, -np.sign(y) * np.inf).clip(-3 * size, 3 * size)
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        inwards = np.where(secant & ~(np.abs(step) > older / 2), x + step, middle)
        following = np.where(np.isfinite(high - low), inwards, x + outwards).clip(least, most)
        if done.all():
            break
        at = at[~done]
        state = np.array([following, x, y, stride, low, high, least, most])[:, ~done]
        x, last_x, last_y, older, low, high, least, most = state
    return found
