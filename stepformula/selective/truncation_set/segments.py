"""Tables of segments: intervals of a line or circle on which a search has reached the same state.

For selective inference, a stepwise search is followed while its response moves along a *curve*, a
line or a circle. The search makes different moves, adding or removing a term, on different parts of
the curve, which is therefore cut into segments.

A table is one array of floats, with a column for each segment and the rows named below. Selecting,
sorting or concatenating segments is then a single call of numpy.
"""

import numpy as np

from stepformula.core.arrays import Bools, Floats

CURVE = 0  # the index of the line or circle that the segment is on
MODEL = 1  # the index of the model at which the search stands
STEPS = 2  # how many moves it has made
JUST_ADDED = 3  # whether the last move was an addition; 0 unless the rule depends on that
JUST_ARRIVED = 4  # whether the segment is new at its model, and not a remainder left undecided
LOW = 5  # the ends of the interval; all the rows before these are the state
HIGH = 6

# An interval whose relative width is below this could be rounding error.
_NEGLIGIBLE_WIDTH = 1e-9
# More than any number of curves, so that model * _MAX_CURVES + curve identifies a pair.
_MAX_CURVES = 2**24


def whole_curves(low: Floats, high: Floats) -> Floats:
    """Return a table with one segment for each curve, from `low` to `high`, and a state of 0."""
    segments = np.zeros((HIGH + 1, len(low)))
    segments[CURVE] = np.arange(len(low))
    segments[LOW] = low
    segments[HIGH] = high
    return segments


def is_negligible(low: Floats, high: Floats) -> Bools:
    """Return whether each interval is empty, or so short that rounding could account for it."""
    return high - low <= _NEGLIGIBLE_WIDTH * (1 + np.abs(low))


def remainders(segments: Floats, parts: Floats) -> Floats:
    """Return what is left of the segments, on both sides, once each loses its entry of `parts`."""
    n_segments = segments.shape[1]
    sides = np.hstack([segments, segments])
    sides[HIGH, :n_segments] = parts[LOW]
    sides[LOW, n_segments:] = parts[HIGH]
    sides[JUST_ARRIVED] = False
    return sides[:, ~is_negligible(sides[LOW], sides[HIGH])]


def join_adjacent(segments: Floats) -> Floats:
    """Return the segments sorted by state and position, joining those that touch in one state."""
    order = np.lexsort(segments[[LOW, CURVE, JUST_ARRIVED, JUST_ADDED, STEPS, MODEL]])
    segments = segments[:, order]
    left = segments[:, :-1]
    right = segments[:, 1:]

    # Entry j says whether there is a break before segment j. There is one at each end of the table.
    is_break = np.ones(segments.shape[1] + 1, bool)
    differs_in_state = (left[:LOW] != right[:LOW]).any(axis=0)
    is_break[1:-1] = differs_in_state | ~is_negligible(left[HIGH], right[LOW])
    joined = segments[:, is_break[:-1]]
    joined[HIGH] = segments[HIGH, is_break[1:]]
    return joined


def split_off_cycles(segments: Floats, visited: Floats) -> tuple[Floats, Floats]:
    """Split the segments into the parts where the search goes on, and those where it has cycled.

    A search stops if it comes back to a model that it has already met. That happens wherever a
    segment that has just arrived overlaps a `visited` one with the same curve and model.
    """
    # List every pair of a newly arrived segment and a visit to its model on its curve.
    keys = segments[MODEL] * _MAX_CURVES + segments[CURVE]
    visited_keys = visited[MODEL] * _MAX_CURVES + visited[CURVE]
    order = np.argsort(visited_keys)
    sorted_keys = visited_keys[order]
    first_match = np.searchsorted(sorted_keys, keys, "left")
    n_matches = np.searchsorted(sorted_keys, keys, "right") - first_match
    n_matches[segments[JUST_ARRIVED] == 0] = 0
    segment_of_pair = np.repeat(np.arange(len(keys)), n_matches)
    first_pair = n_matches.cumsum() - n_matches
    offsets = np.repeat(first_match - first_pair, n_matches)
    visit_of_pair = order[np.arange(len(segment_of_pair)) + offsets]

    # The search has cycled where the two of a pair overlap.
    cycled = segments[:, segment_of_pair]
    cycled[LOW] = np.maximum(cycled[LOW], visited[LOW, visit_of_pair])
    cycled[HIGH] = np.minimum(cycled[HIGH], visited[HIGH, visit_of_pair])
    overlaps = ~is_negligible(cycled[LOW], cycled[HIGH])
    cycled = cycled[:, overlaps]
    if not overlaps.any():
        return segments, cycled

    # A segment with k cycled parts goes on in the k + 1 gaps around them.
    segment_of_part = segment_of_pair[overlaps]
    continuing = [np.delete(segments, segment_of_part, axis=1)]
    for segment in np.unique(segment_of_part):
        lows, highs = np.sort(cycled[LOW:, segment_of_part == segment])
        gaps = np.repeat(segments[:, segment, None], len(lows) + 1, axis=1)
        gaps[HIGH, :-1] = lows
        gaps[LOW, 1:] = highs
        continuing.append(gaps[:, ~is_negligible(gaps[LOW], gaps[HIGH])])
    return np.hstack(continuing), cycled
