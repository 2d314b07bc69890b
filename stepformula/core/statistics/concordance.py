"""Harrell's concordance: how often the row with the higher risk has its event first.

A pair is comparable if one row has an event at a time when the other, of the same stratum, is at
risk and has no event. A pair weighs the product of its rows' weights, and a tie in risk counts a
half (Harrell, Lee and Mark 1996).

Going back in time, a row joins the risk set at its stop and leaves at its start. Each event is a
query for the total weight in the set whose risk has a lower rank. One rank is lower than another
if, at the first binary digit where they differ, it has the 0. So all queries are answered together
in one pass for each digit, as in a radix sort, and the cost is of order n log n.
"""

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints

# Risks that differ by less than this share of the largest differ only by rounding.
_TIE_TOLERANCE = 1e-14


def concordance(
    risk: Floats,
    stop: Floats,
    event: Bools,
    start: Floats | None = None,
    strata: Ints | None = None,
    weights: Floats | None = None,
) -> float:
    """Return the share of comparable pairs that `risk` orders rightly; NaN if there are none.

    With all `stop` equal, it is the area under the ROC curve of `event`.

    Parameters
    ----------
    risk : ndarray (n,)
        A score that is higher for rows that are expected to have their event sooner.
    stop, start : ndarray (n,)
        A row is at risk in (start, stop]; without `start`, from the beginning.
    event : ndarray (n,)
        Whether the row has an event at `stop`, or is censored there.
    strata, weights : ndarray (n,)
        Each row's stratum, as a code from 0, and its weight.

    Examples
    --------
    >>> concordance(np.array([3.0, 1.0, 2.0]), np.array([1, 2, 3]), np.array([1, 1, 0]))
    0.6666666666666666
    """
    n = len(risk)
    event = np.asarray(event) != 0
    if not (event.any() and np.isfinite(risk).all()):
        return np.nan
    weights = np.ones(n) if weights is None else weights

    event_times = np.unique(stop[event])
    span = len(event_times) + 1  # each stratum has its own range of integer times
    stratum_base = np.zeros(n, np.int64) if strata is None else strata.astype(np.int64) * span
    # The sort key is 4 * time + phase, taken in descending order. At each time, the rows that start
    # there leave and censored rows join (phase 2), then the events query the set (phase 1), and
    # last the events' own rows join (phase 0).
    joins = 4 * (stratum_base + np.searchsorted(event_times, stop, "right")) + np.where(event, 0, 2)
    start_ticks = 0 if start is None else np.searchsorted(event_times, start, "right")
    leaves = 4 * (stratum_base + start_ticks) + 2
    order = np.argsort(-np.concatenate([joins, leaves, joins[event] + 1]), kind="stable")

    # For each join, departure and query, going back in time: its row's rank, the change that it
    # makes to the set's weight, and its weight as a query.
    ranks = _ranks(risk)
    zeros = np.zeros(n)
    ranks = np.concatenate([ranks, ranks, ranks[event]])[order]
    changes = np.concatenate([weights, -weights, zeros[event]])[order]
    queries = np.concatenate([zeros, zeros, weights[event]])[order]

    # Each split by a digit keeps together the ranks that agree in all digits so far. Every row that
    # joins also leaves, so the running sum is back at 0 where the next such group begins.
    pairs = queries @ changes.cumsum()
    concordant = 0.0
    for digit in reversed(range(int(ranks.max()).bit_length())):
        high = (ranks >> digit) & 1 == 1
        concordant += (queries * high) @ (changes * ~high).cumsum()
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        ranks = ranks[order]
        changes = changes[order]
        queries = queries[order]
    tied = queries @ changes.cumsum()

    lightest_pair = weights[event].min() * weights.min()
    has_pairs = pairs > lightest_pair / 2  # a smaller total is rounding error
    return float((concordant + tied / 2) / pairs) if has_pairs else np.nan


def _ranks(values: Floats) -> Ints:
    """Return dense ranks from 0, in which values that differ only by rounding are tied."""
    distinct, places = np.unique(values, return_inverse=True)
    apart = np.diff(distinct) > _TIE_TOLERANCE * np.abs(distinct).max()
    return np.append(0, apart.cumsum())[places]
