"""Tests of a mean given the selection, on truncation sets that are traced only where it matters.

A set is traced within a window, and is taken to go on beyond the window as it is at the edge. The
window is widened until all that lies beyond is negligible beside what was found.
"""

import math

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.selective.distributions import Distribution
from stepformula.selective.truncation import Tracer

_TIE = 1e-8  # standard errors from a boundary, within which the data are on it
_WIDENINGS = 8
_SIDES = np.array([[-1.0], [1.0]])


class Pivots:
    """A test for each of some `lines`, of `df` degrees of freedom, traced for these `means`.

    Another mean on a line has the same truncation set. On a circle it has not.
    """

    def __init__(
        self,
        tracer: Tracer,
        distribution: Distribution,
        lines: Ints,
        df: Ints,
        means: Floats,
        reach: Floats,
    ) -> None:
        """No window goes further from the observed value than its `reach`."""
        self._tracer, self._distribution, self._lines, self._df = tracer, distribution, lines, df
        self._centres = means if distribution.on_circle else None
        self._digits = math.log(1e10 if distribution.df_resid == math.inf else 1e5)
        self._bounds = _SIDES * reach
        self._bounds[0, df > 1] = means[df > 1]  # a length is not negative
        self._sets = np.zeros((2, 1, len(lines)))  # by lower or upper end, interval and test
        self._windows = np.zeros((2, len(lines)))
        # A line's set most often goes on around the mean, and then nothing much further matters.
        sizes = np.abs(means) if distribution.on_circle else np.maximum(-_SIDES * means, 0.0)
        self._trace(np.arange(len(lines)), self._beyond(sizes + np.sqrt(df - 1), 5.0, means))
        self.cover(np.arange(len(lines)), means)

    @property
    def tied(self) -> Bools:
        """Whether the observed value is on the boundary of its set."""
        low, high = self._sets
        return ~(((low < -_TIE) | (low == self._bounds[0])) & (high > _TIE) & (low <= 0)).any(
            axis=0
        )

    def log_odds(self, tests: Ints, means: Floats) -> Floats:
        """Of a value above the observed one against one below. They rise with the mean."""
        below, above = self._distribution.log_masses(self._sets[..., tests], means, self._df[tests])
        return above - below

    def cover(self, tests: Ints, means: Floats) -> bool:
        """Widen the windows of these tests as far as these means need. Return whether any did."""
        distribution, df = self._distribution, self._df[tests]
        for widening in range(_WIDENINGS):
            windows = self._windows[:, tests]
            found = distribution.log_masses(self._sets[..., tests], means, df)
            tails = distribution.log_tail(np.vstack([windows, 0 * means]), means, df)
            short = (tails[:2] > found - self._digits) | (_SIDES * (windows - means) < 0)
            short &= windows != self._bounds[:, tests]
            if not short.any():
                return widening > 0
            fall = np.maximum(tails[2] - found, 0.0) + 3 * 2**widening
            wanted = self._beyond(np.abs(means) + np.sqrt(df - 1), fall, means)
            self._trace(tests, np.where(short, wanted, windows))
        return True

    def _beyond(self, size: Floats, fall: Floats | float, means: Floats) -> Floats:
        """The positions on each side where the tail is negligible beside that at this size of T.

        `fall` is a further fall in its logarithm.
        """
        distribution = self._distribution
        further = distribution.further(size, self._digits + fall)
        return distribution.position(_SIDES * further, means)

    def _trace(self, tests: Ints, windows: Floats) -> None:
        """Widen the windows to hold these, and trace those that change. Tests may be repeated."""
        wider = self._windows.copy()
        np.fmin.at(wider[0], tests, windows[0])
        np.fmax.at(wider[1], tests, windows[1])
        wider = wider.clip(*self._bounds)
        tests, self._windows = np.flatnonzero((wider != self._windows).any(axis=0)), wider
        centres = None if self._centres is None else self._centres[tests]
        curves, low, high = self._tracer.trace(self._lines[tests], centres, *wider[:, tests])
        owners, places = tests[curves], np.arange(len(curves)) - np.searchsorted(curves, curves)
        edges = wider[:, owners]
        open_ended = np.abs([low, high] - edges) <= _TIE * (1 + np.abs(edges))
        ends = np.where(open_ended, _SIDES * np.inf, [low, high])
        ends[0] = np.where(
            self._df[owners] > 1, np.maximum(ends[0], self._bounds[0, owners]), ends[0]
        )
        more = max(places.max(initial=0) + 1 - self._sets.shape[1], 0)
        self._sets = np.concatenate([self._sets, np.zeros((2, more, len(self._lines)))], axis=1)
        self._sets[..., tests] = 0.0
        self._sets[:, places, owners] = ends
