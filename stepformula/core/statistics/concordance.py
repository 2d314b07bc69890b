"""Harrell's concordance: how often the row with the higher risk has its event first.

A pair is comparable if one row has an event at a time when the other, of the same stratum, is at
risk and has no event. A pair weighs the product of its rows' weights, and a tie in risk counts a
half (Harrell, Lee and Mark 1996).

Going back in time, a row joins the risk set at its stop and leaves at its start. Each event is a
query for the total weight in the set whose risk has a lower rank. One rank is lower than another
if, at the first binary digit where they differ, it has the 0. So all queries are answered together
in one pass for each digit, as in a radix sort, and the cost is of order n log n. On few rows
it is quicker to compare every pair.
"""

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints

# Risks that differ by less than this share of the largest differ only by rounding.
_TIE_TOLERANCE = 1e-14
_MAX_LISTED_PAIRS = 100_000  # events times rows


def concordance(
    risk: Floats,
    stop: Floats,
    event: Bools,
    start: Floats | None = None,
    strata: Ints | None = None,
    weights: Floats | None = None,
) -> float:
    """Return the share of comparable pairs that `risk` orders rightly; NaN if there are none.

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
    event = np.asarray(event) != 0
    if not (event.any() and np.isfinite(risk).all()):
        return np.nan
    weights = np.ones(len(risk)) if weights is None else weights

    data = (_ranks(risk), stop, event, start, strata, weights)
    is_small = np.count_nonzero(event) * len(risk) <= _MAX_LISTED_PAIRS
    pairs, concordant, tied = _count_listed_pairs(*data) if is_small else _count_by_digits(*data)

    lightest_pair = weights[event].min() * weights.min()
    has_pairs = pairs > lightest_pair / 2  # a smaller total is rounding error
    return float((concordant + tied / 2) / pairs) if has_pairs else np.nan


def _count_listed_pairs(
    ranks: Ints,
    stop: Floats,
    event: Bools,
    start: Floats | None,
    strata: Ints | None,
    weights: Floats,
) -> tuple[float, float, float]:
    """Return the weights of the comparable, the concordant and the tied pairs, by listing them."""
    # Each of these matrices has a row for each event, and a column for each row of the data.
    event_times = stop[event, None]
    is_comparable = np.where(event, stop, np.nextafter(stop, np.inf)) > event_times
    if start is not None:
        is_comparable &= start < event_times
    if strata is not None:
        is_comparable &= strata == strata[event, None]

    ranks = ranks.astype(np.int32)
    is_concordant = is_comparable & (ranks < ranks[event, None])
    is_tied = is_comparable & (ranks == ranks[event, None])
    masks = np.array([is_comparable, is_concordant, is_tied], dtype=float)
    return tuple(masks @ weights @ weights[event])


def _count_by_digits(
    ranks: Ints,
    stop: Floats,
    event: Bools,
    start: Floats | None,
    strata: Ints | None,
    weights: Floats,
) -> tuple[float, float, float]:
    """Return the same weights as `_count_listed_pairs`, by the method at the top of this module."""
    n = len(ranks)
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
    return pairs, concordant, queries @ changes.cumsum()


def area_under_curve(risk: Floats, events: Floats, non_events: Floats) -> float:
    """Return the area under the ROC curve; NaN unless there are both events and non-events.

    Each row has a risk, a weight as an event and a weight as a non-event.

    Examples
    --------
    >>> area_under_curve(np.array([3.0, 1.0, 2.0]), np.array([1, 1, 0]), np.array([0, 0, 1]))
    0.5
    """
    pairs = events.sum() * non_events.sum()
    if not (pairs > 0 and np.isfinite(risk).all()):
        return np.nan
    ranks = _ranks(risk)
    tied = np.bincount(ranks, non_events)
    return float(np.bincount(ranks, events) @ (tied.cumsum() - tied / 2) / pairs)


def _ranks(values: Floats) -> Ints:
    """Return dense ranks from 0, in which values that differ only by rounding are tied."""
    order = values.argsort()
    ascending = values[order]
    apart = ascending[1:] - ascending[:-1] > _TIE_TOLERANCE * max(ascending[-1], -ascending[0])
    ranks = np.zeros(len(values), np.intp)
    ranks[order[1:]] = apart.cumsum()
    return ranks
