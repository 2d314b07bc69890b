"""Quadratics in the position on a line, and where one of them overtakes another.

An array of quadratics has three rows (a, b, c), and each column stands for a + 2bt + ct².
"""

import math
from collections.abc import Callable

import numpy as np

from stepformula.core.arrays import Floats

Interval = tuple[float, float]

_TINY = 1e-200
_FIRST_GRID = np.linspace(0.0, 1.0, 17)
_QUARTERS = np.array([[0.25], [0.5], [0.75]])
_REFINEMENTS = 5


def squared_norms(origins: Floats, slopes: Floats) -> Floats:
    """|origin + t slope|² for each pair of columns."""
    pairs = (origins, origins), (origins, slopes), (slopes, slopes)
    return np.array([np.einsum("ij,ij->j", left, right) for left, right in pairs])


def values(squares: Floats, position: float) -> Floats:
    """Sums of squares at one position, kept positive against rounding."""
    return np.maximum(np.dot((1.0, 2 * position, position * position), squares), _TINY)


def roots(quadratics: Floats) -> Floats:
    """Two for each, NaN or infinite where there are fewer."""
    a, b, c = quadratics
    q = -(b + np.copysign(np.sqrt(b * b - a * c), b))  # the sum in which nothing cancels
    return np.concatenate([a / q, q / c])


def between_roots(quadratics: Floats, position: float, within: Interval) -> Interval:
    """The interval around a position on which none of the quadratics changes sign."""
    found = roots(quadratics)
    low = found[found <= position].max(initial=within[0])
    return float(low), float(found[found > position].min(initial=within[1]))


class Race:
    """Keys that are monotone functions of ratios of quadratics. The least key leads.

    Where the functions differ, as p-values of different degrees of freedom do, no formula
    gives the crossings. But each key is monotone between the turning points of its ratio, so on
    a grid that holds those points its values at a cell's ends bound it in the cell. Only the
    cells where the bounds overlap are divided.
    """

    def __init__(self, above: Floats, below: Floats, key: Callable[[Floats], Floats]) -> None:
        """`key` takes and returns an array with a row for each position."""
        self._above, self._below, self._key = above, below, key
        (a, b, c), (d, e, f) = above, below
        self._turns = roots(np.array([b * d - a * e, (c * d - a * f) / 2, c * e - b * f]))

    def _keys(self, positions: Floats) -> Floats:
        powers = np.array([np.ones(len(positions)), 2 * positions, positions * positions]).T
        above, below = (np.maximum(powers @ part, _TINY) for part in (self._above, self._below))
        return self._key(above / below)

    def lead(self, position: float, within: Interval) -> Interval:
        """The interval around a position on which the first key stays ahead of those behind it."""
        (keys,) = self._keys(np.array([position]))
        slack = 1e-12 * (1 + abs(keys[0]))  # a tie must not look like many crossings
        behind = 1 + np.flatnonzero(keys[1:] + slack / 2 > keys[0])
        if not len(behind):
            return within

        def sides(positions: Floats) -> tuple[Floats, Floats]:
            keys = self._keys(positions)
            return keys[:, 0], keys[:, behind].min(axis=1) + slack

        return self._end(sides, position, within[0]), self._end(sides, position, within[1])

    def _end(
        self, sides: Callable[[Floats], tuple[Floats, Floats]], start: float, end: float
    ) -> float:
        """The first position from `start` towards `end` at which the lead is lost."""
        from scipy.optimize import brentq

        first, last = math.asinh(start), math.asinh(end)
        turns = self._turns[(self._turns - start) * (self._turns - end) < 0]
        grid = np.sinh(first + (last - first) * _FIRST_GRID[1:-1])
        fresh, nodes = np.concatenate([[start, end], grid, turns]), np.empty((3, 0))
        for _ in range(_REFINEMENTS + 1):
            nodes = np.hstack([nodes, [fresh, *sides(fresh)]])
            nodes = nodes[:, np.argsort(np.abs(nodes[0] - start))]
            lost = np.flatnonzero(nodes[2, 1:] < nodes[1, 1:])
            at, own, rival = nodes = nodes[:, : lost[0] + 2] if len(lost) else nodes
            doubtful = np.minimum(rival[:-1], rival[1:]) < np.maximum(own[:-1], own[1:])
            fresh = (at[:-1][doubtful] + _QUARTERS * np.diff(at)[doubtful]).ravel()
            if not len(fresh):
                break
        if not len(lost):
            return end

        def margin(position: float) -> float:
            own, rival = sides(np.array([position]))
            return float(rival[0] - own[0])

        if not margin(at[-2]) > 0 > margin(at[-1]):
            return float(at[-1])
        return float(brentq(margin, at[-2], at[-1], xtol=1e-11, disp=False))
