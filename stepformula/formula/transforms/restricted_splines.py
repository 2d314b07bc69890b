"""Harrell's restricted cubic spline, with the knots and the columns of rcs() in R's rms.

With the knots t_1 < ... < t_k, the first column is x. For j = 1 .. k - 2 there follows

    [ (x - t_j)+^3 - (x - t_{k-1})+^3 (t_k - t_j) / (t_k - t_{k-1})
                   + (x - t_k)+^3 (t_{k-1} - t_j) / (t_k - t_{k-1}) ] / (t_k - t_1)^2

where u+ is max(u, 0). Each column is a straight line beyond the outer knots, and is in the unit
of x. The rules that place the knots are those of the help page of Hmisc's rcspline.eval. Where
that page is silent they follow that function's output, and the tests compare the two.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.formula.transforms.centring import weighted_quantiles

_DEFAULT_KNOTS = 5
_FEWEST_KNOTS = 3  # two would leave a straight line
_FEWEST_OBSERVATIONS = 6  # rms places no knots with fewer
_SMALL_SAMPLE = 100  # with fewer observations, the outer quantiles are too near the extremes
_OUTER_RANK = 5  # a small sample's outer knots are its 5th smallest and 5th largest values
_ROUNDING = 1e-12  # of the knots' range: an interpolated quantile may miss a value by so much
_HEAVY_TIE = 0.05  # a value with this share of the observations, or more, is heavily tied


@dataclass
class RestrictedSplines:
    """A restricted cubic spline, as its increasing `knots`. Saved results use that name."""

    knots: Floats

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Return the columns at x, in an array of shape (n_rows, n_knots - 1).

        The other arguments of the call in the formula have decided the knots, and are ignored.
        """
        # On a scale where the first knot is 0 and the last is 1.
        span = self.knots[-1] - self.knots[0]
        knots = (self.knots - self.knots[0]) / span
        scaled = (x[:, None] - self.knots[0]) / span
        early = knots[:-2]  # t_j for j = 1 .. k - 2
        penultimate = knots[-2]

        within = np.minimum(scaled, 1.0)
        late_cube = np.maximum(within - penultimate, 0) ** 3 / (1 - penultimate)
        cubic = np.maximum(within - early, 0) ** 3 - late_cube * (1 - early)

        # Past the last knot the cubes cancel and would lose digits, so follow the tangent there.
        last_slope = 3 * (1 - early) * (penultimate - early)
        return np.column_stack([x, span * (cubic + last_slope * (scaled - within))])


def rcs(
    counts: Floats, x: Floats, parms: Any = None, *, nk: Any = None, knots: Any = None
) -> RestrictedSplines:
    """Fit rcs(): place the knots of a restricted cubic spline, or check those that are given.

    Parameters
    ----------
    counts, x : arrays of shape (n_rows,)
        The frequency of each row, and the column.
    parms
        The number of knots, 5 by default, or the knots themselves.
    nk, knots
        Hmisc's names for those two. At most one of the three may be given.
    """
    given = [value for value in (parms, nk, knots) if value is not None]
    if x.ndim != 1 or len(given) > 1:
        raise ValueError("rcs takes one column, and either the number of knots or the knots")

    numbers = np.ravel(given[0] if given else _DEFAULT_KNOTS).astype(float)
    if len(numbers) == 1 and knots is None:
        if not numbers[0].is_integer() or numbers[0] < _FEWEST_KNOTS:
            raise ValueError(f"the number of knots must be whole, and {_FEWEST_KNOTS} or more")
        return RestrictedSplines(_place_knots(counts, x, int(numbers[0])))
    if nk is not None:
        raise ValueError("nk is the number of knots. Give their places as knots=")
    distinct = np.unique(numbers)
    if len(distinct) < _FEWEST_KNOTS or not np.isfinite(distinct).all():
        raise ValueError(f"it needs {_FEWEST_KNOTS} or more different knots, all finite")
    return RestrictedSplines(distinct)


def has_given_knots(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Return whether a call of rcs() lists its knots, so that they do not depend on the rows."""
    parms = args[1] if len(args) > 1 else kwargs.get("parms", _DEFAULT_KNOTS)
    return np.size(parms) > 1 or kwargs.get("knots") is not None


def _place_knots(counts: Floats, x: Floats, n_knots: int) -> Floats:
    """Choose the knots for a column. Where values are tied, there may not be `n_knots` of them.

    A column with few distinct values gets a knot at each, except the least and the greatest.
    """
    values, value_of_row = np.unique(x, return_inverse=True)
    frequencies = np.bincount(value_of_row, counts)
    if frequencies.sum() < _FEWEST_OBSERVATIONS:
        raise ValueError(
            f"to place knots it needs {_FEWEST_OBSERVATIONS} rows or more. Give the knots, as "
            "in rcs(x, c(1, 2, 4))"
        )
    if len(values) <= n_knots + 2:
        knots = values[1:-1]
    else:
        knots = _drop_duplicates(_place_at_quantiles(values, frequencies, n_knots))
    if len(knots) < _FEWEST_KNOTS:
        raise ValueError(
            f"its column has too few different values to place {_FEWEST_KNOTS} knots. Give the "
            "knots, as in rcs(x, c(1, 2, 4)), or use the column as it is or as a factor"
        )
    return knots


def _place_at_quantiles(values: Floats, frequencies: Floats, n_knots: int) -> Floats:
    """Place knots at equally spaced quantiles, with Hmisc's rules for ties and small samples.

    The least value may be heavily tied, as the zeros of an amount are. If no inner value is, the
    next value becomes a knot, and the other knots are placed among the values above it. The
    greatest value is treated alike.

    Parameters
    ----------
    values
        The column's distinct values in increasing order, more than `n_knots` + 2 of them.
    frequencies
        The number of observations at each value.
    n_knots
        The number of knots to aim for.

    Returns
    -------
    knots : array
        Unsorted, and perhaps with duplicates. Where ties leave no way to place the quantiles,
        these are only the knots next to tied ends.
    """
    is_heavy = frequencies / frequencies.sum() >= _HEAVY_TIE
    only_ends_heavy = not is_heavy[1:-1].any()
    tied_low = bool(is_heavy[0] and only_ends_heavy)
    tied_high = bool(is_heavy[-1] and only_ends_heavy)
    next_to_ends = values[[1, -2]]
    end_knots = next_to_ends[[tied_low, tied_high]]
    # At a tied end, the quantiles leave out two values: the tied one, and the knot next to it.
    remaining = slice(2 if tied_low else None, -2 if tied_high else None)
    values = values[remaining]
    frequencies = frequencies[remaining]

    # If ties make too many quantiles coincide, try once more with twice as many.
    n_quantiles = n_knots - len(end_knots)
    n_needed = min(n_quantiles, _FEWEST_KNOTS)
    outer = _outer_probability(n_knots)
    knots = weighted_quantiles(values, frequencies, _probabilities(n_quantiles, outer))
    if len(_drop_duplicates(knots)) < n_needed:
        knots = weighted_quantiles(values, frequencies, _probabilities(2 * n_quantiles, outer))
    if len(_drop_duplicates(knots)) < n_needed:
        return end_knots

    if frequencies.sum() < _SMALL_SAMPLE:
        observations = np.repeat(values, frequencies.astype(np.intp))
        if len(observations) < _OUTER_RANK and not (tied_low and tied_high):
            return end_knots
        if not tied_low:
            knots[0] = observations[_OUTER_RANK - 1]
        if not tied_high:
            knots[n_quantiles - 1] = observations[-_OUTER_RANK]
    return np.concatenate([end_knots, knots])


def _drop_duplicates(knots: Floats) -> Floats:
    """Sort the knots, and drop those that differ from the one before by rounding alone."""
    knots = np.sort(knots)
    rounding = _ROUNDING * np.ptp(knots) if len(knots) else 0.0
    return knots[np.diff(knots, prepend=-np.inf) > rounding]


def _outer_probability(n_knots: int) -> float:
    """Return the share of the observations that Hmisc leaves beyond each outer knot."""
    if n_knots == _FEWEST_KNOTS:
        return 0.1
    return 0.05 if n_knots <= 6 else 0.025


def _probabilities(n_quantiles: int, outer: float) -> Floats:
    """Return equally spaced probabilities from `outer` to 1 - `outer`.

    Fewer than three start at the median.
    """
    first = outer if n_quantiles >= _FEWEST_KNOTS else 0.5
    return np.linspace(first, 1 - outer, n_quantiles)
