"""Find the roots of many increasing functions at once, by a safeguarded secant method.

The ends of selective confidence intervals are such roots. One evaluation may follow a whole
stepwise search again, and it is cheaper to do that for many tests together. So all the functions
are evaluated in one call, and each drops out when its root is known.

Each function keeps a bracket (low, high) around its root, which starts as the whole real line.
The secant step is -y / slope, with the slope through the last two points. Bisection takes over
where that step leaves the bracket or does not shrink fast enough.
"""

from collections.abc import Callable

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints

_MAX_CALLS = 100
# However small the last step was, a secant step is trusted to cut the error only to this share.
_MIN_ERROR_SHARE = 1e-3
# Until a root is bracketed, a step from x is at most this many times 1 + |x|.
_MAX_GROWTH = 3


def find_roots(
    function: Callable[[Ints, Floats], Floats],
    start: Floats,
    slope: Floats,
    limits: Floats,
    tolerance: float,
) -> Floats:
    """Return the point at which each of m increasing functions is zero.

    Parameters
    ----------
    function
        Takes the indices of some of the functions and a point for each, and returns their values.
    start, slope : ndarray (m,)
        A guess of each root, and of the function's slope there.
    limits : ndarray (2, m)
        The lowest and the highest point at which each function may be evaluated.
    tolerance
        The error allowed in a root x, as a share of 1 + |x|.

    Returns
    -------
    ndarray (m,)
        The roots: -inf or inf for one that lies below or above its limits. A function that gives
        NaN, or is unsolved after `_MAX_CALLS` calls, gets its latest estimate.
    """
    roots = np.full(len(start), np.nan)
    # These arrays have an entry for each function that is still unsolved.
    unsolved = np.arange(len(start))
    x = start.clip(*limits)
    low = np.full(len(x), -np.inf)
    high = np.full(len(x), np.inf)
    last_x = last_y = step_before_last = np.full(len(x), np.nan)

    for call in range(_MAX_CALLS):
        # 1. Evaluate the functions, and narrow the brackets.
        y = function(unsolved, x)
        root_is_above = y < 0
        low = np.where(root_is_above, x, low)
        high = np.where(root_is_above, high, x)

        # 2. Find the secant step, whose end is the best estimate so far if it is in the bracket.
        if call > 0:
            slope = (y - last_y) / (x - last_x)
        step = -y / slope
        secant_x = x + step
        step_is_valid = (secant_x >= low) & (secant_x <= high)
        step_is_valid &= np.isfinite(step) & ~np.isinf(last_y)
        roots[unsolved] = np.where(step_is_valid, secant_x, x)

        # 3. Find which functions are done. The error after a secant step is about the product of
        # that step and the last one.
        magnitude = 1 + np.abs(x)
        last_step = np.abs(x - last_x)
        error_share = np.fmin(last_step / magnitude + _MIN_ERROR_SHARE, 1.0)
        converged = step_is_valid & (np.abs(step) * error_share <= tolerance * magnitude)
        bracket_is_narrow = high - low <= tolerance * magnitude
        beyond_limit = np.where(root_is_above, x >= limits[1], x <= limits[0]) & ~converged
        roots[unsolved[beyond_limit]] = np.where(root_is_above, np.inf, -np.inf)[beyond_limit]
        done = converged | beyond_limit | bracket_is_narrow | np.isnan(y)
        if done.all():
            break

        # 4. Choose the next points: inside the bracket if it has two ends, and otherwise outwards.
        is_too_slow = np.abs(step) > step_before_last / 2
        inside = _next_in_bracket(secant_x, step_is_valid & ~is_too_slow, low, high)
        outwards = x + _step_towards_bracket(step, step_is_valid, y, magnitude)
        is_bracketed = np.isfinite(high - low)
        next_x = np.where(is_bracketed, inside, outwards).clip(*limits)

        # 5. Go on with the functions that are not done.
        unsolved = unsolved[~done]
        limits = limits[:, ~done]
        last_x = x[~done]
        last_y = y[~done]
        step_before_last = last_step[~done]
        x = next_x[~done]
        low = low[~done]
        high = high[~done]
    return roots


def _next_in_bracket(secant_x: Floats, use_secant: Bools, low: Floats, high: Floats) -> Floats:
    """Return the secant's point, or else the bracket's midpoint.

    The midpoint is on the scale of asinh, so that a very wide bracket shrinks geometrically.
    """
    return np.where(use_secant, secant_x, np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))


def _step_towards_bracket(step: Floats, is_valid: Bools, y: Floats, magnitude: Floats) -> Floats:
    """Return the secant step, capped in size, or else the largest step towards the root."""
    uncapped = np.where(is_valid, step, -np.sign(y) * np.inf)
    return uncapped.clip(-_MAX_GROWTH * magnitude, _MAX_GROWTH * magnitude)
