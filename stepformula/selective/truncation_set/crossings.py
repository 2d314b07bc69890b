"""Find numerically where a rival move overtakes the winner, when no quadratic gives the answer.

For selective inference, a stepwise search is followed while its response moves along a line. At one
*position* on the line the search makes a move, the *winner*, which adds or removes a term. Further
along, another move, a *rival*, may do better.

Each move has a *key*, by which smaller is better. It is a monotone function of a ratio of two
quadratics in the position. If the two moves' functions differ, as p-values of different degrees of
freedom do, there is no formula for where the keys cross. A plain grid could miss a rival that leads
briefly.

But a key is monotone between the turning points of its ratio, which are roots of a quadratic. On a
grid that includes those points, a key's values at the two ends of a cell bound it in the whole
cell. So a crossing can hide only in a cell where the two keys' ranges overlap, and only such cells
are subdivided.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.selective.truncation_set.quadratics import MIN_SUM_OF_SQUARES, evaluate, roots

# A cell is subdivided into six, at these shares of its width.
_SUBDIVISION = np.linspace(0.0, 1.0, 7)
# To this depth, cells are subdivided if they may hide a crossing; deeper, only if they show one.
_HIDDEN_CROSSING_DEPTH = 4
_MAX_DEPTH = 10
# The relative amount by which a rival must lead, so that a tie is not taken for many crossings.
_TIE_TOLERANCE = 1e-12


class _Scans(NamedTuple):
    """Stretches that are each scanned from a pair's position to one end of its interval.

    A point of a scan is given as a *share* of the way, from 0 to 1. Shares are on the scale of
    asinh(position), so that the grid is finest near the observed value.
    """

    pairs: Ints  # the pair of moves that each scan compares
    start: Floats  # asinh of the position at share 0
    span: Floats  # the change in asinh from share 0 to share 1


class RatioComparisons(NamedTuple):
    """Pairs of a winner and a rival, whose keys are functions of ratios of quadratics."""

    numerators: Floats  # quadratics (3, 2, pairs): the winners', and then the rivals'
    denominators: Floats  # likewise
    # Takes ratios (2, grids, nodes) and the pair of each grid, and returns keys of the same shape.
    key: Callable[[Floats, Ints], Floats]

    def winner_interval(
        self, positions: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Floats]:
        """Return the ends of the interval around each position on which the winner stays ahead.

        The arguments have an entry for each pair, and the answer is confined to (low, high).
        """
        n_pairs = len(positions)
        pairs = np.tile(np.arange(n_pairs), 2)
        ends = np.concatenate([low, high])
        start = np.arcsinh(positions[pairs])
        scans = _Scans(pairs, start, span=np.arcsinh(ends) - start)

        crossing = self._first_crossings(scans)
        ends = np.where(crossing < 1, np.sinh(start + scans.span * crossing), ends)
        return ends[:n_pairs], ends[n_pairs:]

    def _first_crossings(self, scans: _Scans) -> Floats:
        """Return the share of each scan at which the rival first leads, or 1 if it never does.

        Each row of `nodes` is a grid of shares on one scan. The cells that need a closer look
        become the grids of the next depth. At the last depth a crossing is interpolated linearly.
        """
        first_crossing = np.ones(len(scans.pairs))
        scan_of_grid = np.arange(len(scans.pairs))
        nodes = self._monotone_grids(scans)

        for depth in range(_MAX_DEPTH + 1):
            # See in which cells the winner's lead turns negative.
            asinh = scans.start[scan_of_grid, None] + scans.span[scan_of_grid, None] * nodes
            winner, rival = self._keys(scans.pairs[scan_of_grid], np.sinh(asinh))
            lead = rival - winner + _TIE_TOLERANCE * (1 + np.abs(winner))
            starts_ahead = lead[:, :-1] >= 0
            has_crossing = starts_ahead & (lead[:, 1:] < 0)

            # A crossing is no later than the end of its cell.
            grid, cell = has_crossing.nonzero()
            share_of_cell = 1.0
            if depth == _MAX_DEPTH:
                share_of_cell = lead[grid, cell] / (lead[grid, cell] - lead[grid, cell + 1])
            width = nodes[grid, cell + 1] - nodes[grid, cell]
            crossings = nodes[grid, cell] + share_of_cell * width
            np.fmin.at(first_crossing, scan_of_grid[grid], crossings)

            # Subdivide the cells that show or may hide a crossing, up to the first one known.
            subdivide = has_crossing
            if depth < _HIDDEN_CROSSING_DEPTH:
                rival_best = np.minimum(rival[:, :-1], rival[:, 1:])
                winner_worst = np.maximum(winner[:, :-1], winner[:, 1:])
                subdivide = has_crossing | (starts_ahead & (rival_best < winner_worst))
            is_before_crossing = nodes[:, :-1] < first_crossing[scan_of_grid, None]
            grid, cell = (subdivide & is_before_crossing).nonzero()
            if not len(grid):
                break

            left = nodes[grid, cell, None]
            right = nodes[grid, cell + 1, None]
            nodes = left * (1 - _SUBDIVISION) + right * _SUBDIVISION
            scan_of_grid = scan_of_grid[grid]
        return first_crossing

    def _monotone_grids(self, scans: _Scans) -> Floats:
        """Return sorted shares (scans, 6) between which both keys are monotone.

        They are 0, 1 and the turning points of the two ratios, with 1 for any outside the scan.
        """
        a, b, c = self.numerators[:, :, scans.pairs]
        d, e, f = self.denominators[:, :, scans.pairs]
        # The derivative of (a + 2bt + ct²) / (d + 2et + ft²) has the sign of this quadratic.
        derivative = np.array([b * d - a * e, (c * d - a * f) / 2, c * e - b * f])
        winner_turns, rival_turns = roots(derivative[..., None])

        turns = np.arcsinh(np.hstack([winner_turns, rival_turns]))
        shares = (turns - scans.start[:, None]) / scans.span[:, None]
        shares = np.where((shares > 0) & (shares < 1), shares, 1.0)
        ends = np.tile([0.0, 1.0], (len(scans.pairs), 1))
        return np.sort(np.hstack([ends, shares]))

    def _keys(self, pairs: Ints, positions: Floats) -> Floats:
        """Return the winners' and rivals' keys (2, grids, nodes) at positions (grids, nodes)."""
        numerators = evaluate(self.numerators[:, :, pairs, None], positions)
        denominators = evaluate(self.denominators[:, :, pairs, None], positions)
        numerators = np.maximum(numerators, MIN_SUM_OF_SQUARES)
        denominators = np.maximum(denominators, MIN_SUM_OF_SQUARES)
        return self.key(numerators / denominators, pairs)
