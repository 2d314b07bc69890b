"""Harrell's concordance: how often the row with the higher risk has its event first.

A pair is comparable if one row has an event at a time when the other, of the same stratum, is at
risk and has no event. A pair weighs the product of its rows' weights, and a tie in risk counts a
half (Harrell, Lee and Mark 1996).

Going back in time, a row joins the risk set at its stop and leaves at its start, and an event
asks for the weight of lower rank in the set. All events are answered together, in one pass for
each binary digit of the ranks, so the cost is of order n log n.
"""

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints


def concordance(
    risk: Floats,
    stop: Floats,
    event: Bools,
    start: Floats | None = None,
    strata: Ints | None = None,
    weights: Floats | None = None,
) -> float:
    """The share of comparable pairs that `risk` orders rightly; NaN if there are none.

    With all `stop` equal, it is the area under the ROC curve of `event`.

    Examples
    --------
    >>> concordance(np.array([3.0, 1.0, 2.0]), np.array([1, 2, 3]), np.array([1, 1, 0]))
    0.6666666666666666
    """
    n, event = len(risk), np.asarray(event) != 0
    if not (event.any() and np.isfinite(risk).all()):
        return np.nan
    weights = np.ones(n) if weights is None else weights
    clock = np.unique(stop[event])
    base = np.zeros(n, np.int64) if strata is None else strata.astype(np.int64) * (len(clock) + 1)
    # At one tick, rows that start there leave, censored rows join, events ask, and then they join.
    joins = 4 * (base + np.searchsorted(clock, stop, "right")) + np.where(event, 0, 2)
    leaves = 4 * (base + (0 if start is None else np.searchsorted(clock, start, "right"))) + 2
    order = np.argsort(-np.concatenate([joins, leaves, joins[event] + 1]), kind="stable")
    ranks, none = _ranks(risk), np.zeros(n)
    ranks = np.concatenate([ranks, ranks, ranks[event]])[order]
    changes = np.concatenate([weights, -weights, none[event]])[order]
    asking = np.concatenate([none, none, weights[event]])[order]

    # The changes of any set of ranks add up to 0, so running sums restart at each set unaided.
    pairs, lower = asking @ changes.cumsum(), 0.0
    for digit in reversed(range(int(ranks.max()).bit_length())):
        high = (ranks >> digit) & 1 == 1
        lower += (asking * high) @ (changes * ~high).cumsum()
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        ranks, changes, asking = ranks[order], changes[order], asking[order]
    tied = asking @ changes.cumsum()
    least = weights[event].min() * weights.min()
    return float((lower + tied / 2) / pairs) if pairs > least / 2 else np.nan


def _ranks(values: Floats) -> Ints:
    """Dense ranks, in which values that differ only by rounding are tied."""
    distinct, places = np.unique(values, return_inverse=True)
    apart = np.diff(distinct) > 1e-14 * np.abs(distinct).max()
    return np.append(0, apart.cumsum())[places]
