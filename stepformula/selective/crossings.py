"""Where one key overtakes another, when each is a monotone function of a ratio of quadratics.

Where the functions differ, as p-values of different degrees of freedom do, no formula gives the
crossings. But each key is monotone between the turning points of its ratio, so on a grid that
holds those points its values at a cell's ends bound it in the cell. Only the cells where the
bounds overlap are divided.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.selective.quadratics import TINY, roots, values

_PARTS = np.linspace(0.0, 1.0, 7)
_SEARCHES = 4  # divisions in which a rival may lead between two nodes at which it is behind
_DIVISIONS = 10


class Race(NamedTuple):
    """Pairs of a leader and a rival. The lesser key leads."""

    above: Floats  # quadratics of shape (3, 2, pairs): the leaders' numerators, then the rivals'
    below: Floats
    key: Callable[[Floats, Ints], Floats]  # of ratios (2, cells, nodes), and each cell's pair

    def lead(self, positions: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The part of each pair's interval around its position on which the leader stays ahead."""
        pairs = np.tile(np.arange(len(positions)), 2)
        start, end = positions[pairs], np.concatenate([low, high])
        (a, b, c), (d, e, f) = self.above[:, :, pairs], self.below[:, :, pairs]
        turns = roots(np.array([b * d - a * e, (c * d - a * f) / 2, c * e - b * f])[..., None])
        # Nodes are shares of the way from the start to the end, on the scale of asinh.
        first, span = np.arcsinh(start), np.arcsinh(end) - np.arcsinh(start)
        turns = (np.arcsinh(np.hstack(list(turns))) - first[:, None]) / span[:, None]
        edges = np.tile([0.0, 1.0], (len(pairs), 1))
        nodes = np.sort(np.hstack([edges, np.where((turns > 0) & (turns < 1), turns, 1.0)]))
        runs, lost = np.arange(len(pairs)), np.ones(len(pairs))
        for division in range(_DIVISIONS + 1):
            at = np.sinh(first[runs, None] + span[runs, None] * nodes)
            own, rival = self._keys(pairs[runs], at)
            margin = rival - own + 1e-12 * (1 + np.abs(own))  # a tie is not many crossings
            doubtful = crossed = (margin[:, :-1] >= 0) & (margin[:, 1:] < 0)
            cell, node = crossed.nonzero()
            share = 1.0
            if division == _DIVISIONS:
                share = margin[cell, node] / (margin[cell, node] - margin[cell, node + 1])
            ends = nodes[cell, node] + share * (nodes[cell, node + 1] - nodes[cell, node])
            np.fmin.at(lost, runs[cell], ends)
            if division < _SEARCHES:
                overlap = np.minimum(rival[:, :-1], rival[:, 1:]) < np.maximum(
                    own[:, :-1], own[:, 1:]
                )
                doubtful = crossed | (overlap & (margin[:, :-1] >= 0))
            cell, node = (doubtful & (nodes[:, :-1] < lost[runs, None])).nonzero()
            if not len(cell):
                break
            left, right = nodes[cell, node, None], nodes[cell, node + 1, None]
            runs, nodes = runs[cell], left * (1 - _PARTS) + right * _PARTS
        end = np.where(lost < 1, np.sinh(first + span * lost), end)
        return end[: len(positions)], end[len(positions) :]

    def _keys(self, pairs: Ints, positions: Floats) -> Floats:
        above, below = (
            np.maximum(values(part[:, :, pairs, None], positions), TINY) for part in self[:2]
        )
        return self.key(above / below, pairs)
