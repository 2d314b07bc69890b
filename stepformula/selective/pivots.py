"""The pivots of selective tests, with as much of each truncation set as they need.

To test an estimate after a stepwise search, the response is moved along a line, or with an unknown
variance around a circle. A position on it is measured in standard errors from the observed
estimate. The *truncation set* S holds the positions at which the search selects the same terms.
For a hypothesised mean, the pivot is

    P(position > 0 | position in S) = above / (above + below),

where `above` and `below` are the probabilities of the parts of S on each side of 0. It is kept as
its log odds, log(above) - log(below), so that both tails keep their digits.

Finding S means following the search, and far from the mean S has almost no probability. So S is
found only within a *window* around 0, and is taken to continue beyond the window as it is at the
edge. The window is widened until the whole tail beyond each edge is negligible beside the part of
S on that side.
"""

import math

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.selective.distributions import Distribution
from stepformula.selective.truncation_set.selection_event import SelectionEvent

# Positions that are closer than this are the same, such as the observed value and a boundary.
_SAME_POSITION = 1e-8
# A tail is negligible if it is this many times less probable than the set. An unknown variance
# gives heavier tails, which would need far wider windows for the same precision.
_NORMAL_PRECISION = 1e10
_T_PRECISION = 1e5
# A window is made wider than it need be, so that it is seldom widened again: its tails are smaller
# by exp() of these. The second applies to the first widening, and doubles with each later one.
_FIRST_LOG_SAFETY = 5.0
_WIDENING_LOG_SAFETY = 3
_MAX_WIDENINGS = 8

# The sign of each row of an array (2, tests) that holds a left side and a right side.
_SIDES = np.array([[-1.0], [1.0]])


class Pivots:
    """The pivots of several tests, which are numbered from 0 in the order given.

    On a line, the truncation set does not depend on the mean, so a pivot can be had at any mean
    after `extend_sets`. On a circle, a pivot is valid only at the mean that it was made for.

    Parameters
    ----------
    event
        The selection event, which finds the truncation sets.
    distribution
        The distribution of the position before truncation.
    lines, df, means : ndarray (tests,)
        Each test's line in `event`, its degrees of freedom, and its hypothesised mean.
    max_distance : ndarray (tests,)
        How far from 0 each window may extend.
    """

    def __init__(
        self,
        event: SelectionEvent,
        distribution: Distribution,
        lines: Ints,
        df: Ints,
        means: Floats,
        max_distance: Floats,
    ) -> None:
        self._event = event
        self._distribution = distribution
        self._lines = lines
        self._df = df
        self._centres = means if distribution.on_circle else None
        is_normal = distribution.df_resid == math.inf
        self._log_precision = math.log(_NORMAL_PRECISION if is_normal else _T_PRECISION)

        self._windows = np.zeros((2, len(lines)))
        self._widest_windows = _SIDES * max_distance
        self._widest_windows[0, df > 1] = means[df > 1]  # a length cannot be negative
        # The truncation sets, by lower or upper end, interval and test; padded with (0, 0).
        self._sets = np.zeros((2, 1, len(lines)))

        # Each edge is first set by the size of the statistic at the observed value. On a line, the
        # set usually continues around the mean, so the edge beyond the mean is set by a size of 0.
        sizes = np.abs(means) if distribution.on_circle else np.maximum(-_SIDES * means, 0.0)
        tests = np.arange(len(lines))
        sizes = sizes + np.sqrt(df - 1)  # the mode of |T| is sqrt(df - 1)
        self._widen(tests, self._window_for(sizes, _FIRST_LOG_SAFETY, means))
        self.extend_sets(tests, means)

    @property
    def tied(self) -> Bools:
        """Whether each observed value is on the boundary of its truncation set, or outside it."""
        low, high = self._sets
        has_room_below = (low < -_SAME_POSITION) | (low == self._widest_windows[0])
        has_room_above = high > _SAME_POSITION
        is_interior = has_room_below & has_room_above & (low <= 0)
        return ~is_interior.any(axis=0)

    def log_odds(self, tests: Ints, means: Floats) -> Floats:
        """Return the log odds of these tests' pivots at these means. They rise with the mean."""
        below, above = self._distribution.log_masses(self._sets[..., tests], means, self._df[tests])
        return above - below

    def extend_sets(self, tests: Ints, means: Floats) -> bool:
        """Widen these tests' windows as far as these means need, and return whether any had to be.

        An edge is too near if the tail beyond it is not negligible, or if the mean lies beyond it.
        """
        distribution = self._distribution
        df = self._df[tests]
        for widening in range(_MAX_WIDENINGS):
            windows = self._windows[:, tests]
            log_masses = distribution.log_masses(self._sets[..., tests], means, df)
            log_tails = distribution.log_tail(np.vstack([windows, 0 * means]), means, df)
            beyond_edges = log_tails[:2]  # left and right
            beyond_observed = log_tails[2]

            tail_matters = beyond_edges > log_masses - self._log_precision
            mean_is_outside = _SIDES * (windows - means) < 0
            can_widen = windows != self._widest_windows[:, tests]
            too_near = (tail_matters | mean_is_outside) & can_widen
            if not too_near.any():
                return widening > 0

            # The less probable the set is, the further out the tail becomes negligible beside it.
            shortfall = np.maximum(beyond_observed - log_masses, 0.0)
            log_safety = shortfall + _WIDENING_LOG_SAFETY * 2**widening
            wider = self._window_for(np.abs(means) + np.sqrt(df - 1), log_safety, means)
            self._widen(tests, np.where(too_near, wider, windows))
        return True

    def _window_for(self, size: Floats, log_safety: Floats | float, means: Floats) -> Floats:
        """Return edges (2, tests) whose tails are negligible beside the tail beyond |T| = `size`.

        The tails are smaller still by the factor exp(`log_safety`).
        """
        edge_size = self._distribution.size_with_smaller_tail(
            size, self._log_precision + log_safety
        )
        return self._distribution.position(_SIDES * edge_size, means)

    def _widen(self, tests: Ints, windows: Floats) -> None:
        """Widen the windows to hold these, and find their sets anew. A test may be repeated."""
        wider = self._windows.copy()
        np.fmin.at(wider[0], tests, windows[0])
        np.fmax.at(wider[1], tests, windows[1])
        wider = wider.clip(*self._widest_windows)
        changed = np.flatnonzero((wider != self._windows).any(axis=0))
        self._windows = wider
        self._find_sets(changed)

    def _find_sets(self, tests: Ints) -> None:
        """Find and store the truncation sets of these tests, within their current windows."""
        centres = None if self._centres is None else self._centres[tests]
        curves, low, high = self._event.truncation_sets(
            self._lines[tests], centres, *self._windows[:, tests]
        )
        test_of_interval = tests[curves]

        # An interval that reaches an edge is taken to go on for ever, or to a length of 0.
        edges = self._windows[:, test_of_interval]
        reaches_edge = np.abs([low, high] - edges) <= _SAME_POSITION * (1 + np.abs(edges))
        ends = np.where(reaches_edge, _SIDES * np.inf, [low, high])
        is_length = self._df[test_of_interval] > 1
        zero_length = self._widest_windows[0, test_of_interval]
        ends[0] = np.where(is_length, np.maximum(ends[0], zero_length), ends[0])

        # Store the intervals, first making room if a set has more of them than any before.
        index_in_set = np.arange(len(curves)) - np.searchsorted(curves, curves)
        n_more = max(index_in_set.max(initial=0) + 1 - self._sets.shape[1], 0)
        self._sets = np.concatenate([self._sets, np.zeros((2, n_more, len(self._lines)))], axis=1)
        self._sets[..., tests] = 0.0
        self._sets[:, index_in_set, test_of_interval] = ends
