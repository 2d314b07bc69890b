"""Harrell's restricted cubic spline, with the knots and the columns of rcs() in R's rms.

With the knots t_1 < ... < t_k, the first column is x. For j = 1 .. k - 2 there follows

    [ (x - t_j)+^3 - (x - t_{k-1})+^3 (t_k - t_j) / (t_k - t_{k-1})
                   + (x - t_k)+^3 (t_{k-1} - t_j) / (t_k - t_{k-1}) ] / (t_k - t_1)^2

where u+ is max(u, 0). Each column is a straight line beyond the outer knots, and is in the unit
of x. The rules that place the knots are those of the help page of Hmisc's rcspline.eval. Where
that page is silent they follow its output, which the tests hold.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.formula.centring import quantiles

_DEFAULT_KNOTS = 5
_FEWEST_KNOTS = 3  # two would leave a straight line
_FEWEST_OBSERVATIONS = 6  # from which rms places knots
_SMALL_SAMPLE = 100  # with fewer observations, the outer quantiles are too near the extremes
_OUTER_RANK = 5  # a small sample's outer knots are its 5th smallest and 5th largest values
_ROUNDING = 1e-12  # of the knots' range: an interpolated quantile may miss a value by so much
_HEAVY_TIE = 0.05  # the share of the observations at one value that makes it a floor or a ceiling


@dataclass
class RestrictedSplines:
    """The increasing knots of a restricted cubic spline."""

    knots: Floats

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        """Return the columns for the values x, of which there is one fewer than knots."""
        span = self.knots[-1] - self.knots[0]
        knots = (self.knots - self.knots[0]) / span
        scaled = (x[:, None] - self.knots[0]) / span
        early = knots[:-2]
        penultimate = knots[-2]
        within = np.minimum(scaled, 1.0)
        late_cube = np.maximum(within - penultimate, 0) ** 3 / (1 - penultimate)
        cubic = np.maximum(within - early, 0) ** 3 - late_cube * (1 - early)
        # Past the last knot the cubes cancel. The line that is left loses no digits.
        last_slope = 3 * (1 - early) * (penultimate - early)
        return np.column_stack([x, span * (cubic + last_slope * (scaled - within))])


def rcs(
    counts: Floats, x: Floats, parms: Any = None, *, nk: Any = None, knots: Any = None
) -> RestrictedSplines:
    """Learn a spline from `parms`, which is the number of knots or the knots themselves.

    `nk` and `knots` are Hmisc's names for those two. `counts` are the rows' frequencies.
    """
    given = [value for value in (parms, nk, knots) if value is not None]
    if x.ndim != 1 or len(given) > 1:
        raise ValueError("rcs takes one column, and either the number of knots or the knots")
    numbers = np.ravel(given[0] if given else _DEFAULT_KNOTS).astype(float)
    if len(numbers) == 1 and knots is None:
        if not numbers[0].is_integer() or numbers[0] < _FEWEST_KNOTS:
            raise ValueError(f"the number of knots must be whole, and {_FEWEST_KNOTS} or more")
        return RestrictedSplines(_placed_knots(counts, x, int(numbers[0])))
    if nk is not None:
        raise ValueError("nk is the number of knots. Give their places as knots=")
    distinct = np.unique(numbers)
    if len(distinct) < _FEWEST_KNOTS or not np.isfinite(distinct).all():
        raise ValueError(f"it needs {_FEWEST_KNOTS} or more different knots, all finite")
    return RestrictedSplines(distinct)


def has_given_knots(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether the arguments of a call of rcs list the knots, so that the rows do not matter."""
    parms = args[1] if len(args) > 1 else kwargs.get("parms", _DEFAULT_KNOTS)
    return np.size(parms) > 1 or kwargs.get("knots") is not None


def _placed_knots(counts: Floats, x: Floats, wanted: int) -> Floats:
    """Place the knots. Where values are tied, their number may differ from `wanted`."""
    values, places = np.unique(x, return_inverse=True)
    frequencies = np.bincount(places, counts)
    if frequencies.sum() < _FEWEST_OBSERVATIONS:
        raise ValueError(
            f"to place knots it needs {_FEWEST_OBSERVATIONS} rows or more. Give the knots, as "
            "in rcs(x, c(1, 2, 4))"
        )
    if len(values) <= wanted + 2:
        knots = values[1:-1]
    else:
        knots = _distinct(_knots_among_many(values, frequencies, wanted))
    if len(knots) < _FEWEST_KNOTS:
        raise ValueError(
            f"its column has too few different values to place {_FEWEST_KNOTS} knots. Give the "
            "knots, as in rcs(x, c(1, 2, 4)), or use the column as it is or as a factor"
        )
    return knots


def _knots_among_many(values: Floats, frequencies: Floats, wanted: int) -> Floats:
    """Place knots among increasing values, of which there are more than `wanted` + 2.

    A floor is a least value with a heavy tie, such as the zeros of an amount. The next value is
    then a knot, and the other knots are placed among the values above it. A ceiling is alike.
    Where ties leave no way to place the others, only those next values are returned.
    """
    heavy = frequencies / frequencies.sum() >= _HEAVY_TIE
    only_ends = not heavy[1:-1].any()
    has_floor = bool(heavy[0] and only_ends)
    has_ceiling = bool(heavy[-1] and only_ends)
    beside_ends = values[[1, -2]][[has_floor, has_ceiling]]
    rest = slice(2 if has_floor else None, -2 if has_ceiling else None)
    values = values[rest]
    frequencies = frequencies[rest]

    count = wanted - len(beside_ends)
    outer = _outer_share(wanted)
    knots = quantiles(values, frequencies, _shares(count, outer))
    if len(_distinct(knots)) < min(count, _FEWEST_KNOTS):
        knots = quantiles(values, frequencies, _shares(2 * count, outer))
    if len(_distinct(knots)) < min(count, _FEWEST_KNOTS):
        return beside_ends
    if frequencies.sum() < _SMALL_SAMPLE:
        ranked = np.repeat(values, frequencies.astype(np.intp))
        if len(ranked) < _OUTER_RANK and not (has_floor and has_ceiling):
            return beside_ends
        if not has_floor:
            knots[0] = ranked[_OUTER_RANK - 1]
        if not has_ceiling:
            knots[count - 1] = ranked[-_OUTER_RANK]
    return np.concatenate([beside_ends, knots])


def _distinct(knots: Floats) -> Floats:
    """Sort the knots, and drop those that differ from the one before by rounding alone."""
    knots = np.sort(knots)
    rounding = _ROUNDING * np.ptp(knots) if len(knots) else 0.0
    return knots[np.diff(knots, prepend=-np.inf) > rounding]


def _outer_share(knots: int) -> float:
    """The share of the observations that lies beyond each outer knot."""
    if knots == _FEWEST_KNOTS:
        return 0.1
    return 0.05 if knots <= 6 else 0.025


def _shares(count: int, outer: float) -> Floats:
    """The probabilities of `count` quantiles. Fewer than three start at the median."""
    return np.linspace(outer if count >= _FEWEST_KNOTS else 0.5, 1 - outer, count)
