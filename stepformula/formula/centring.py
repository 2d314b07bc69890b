"""Transforms that learn a column's centre, spread or quantiles.

Here, as in the other transforms, `counts` says how many observations each row stands for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats


@dataclass
class Centring:
    """What center, standardize and scale subtract, and then divide by."""

    mean: Floats
    scale: Floats

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        return (x - self.mean) / self.scale


@dataclass
class Statistic:
    """The value of mean(x), sd(x) or the like, which is the same for every row."""

    value: Any

    def apply(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.value


def _mean(counts: Floats, x: Floats) -> Floats:
    return x[0] + np.average(x - x[0], axis=0, weights=counts)


def _spread(counts: Floats, x: Floats, about: Any, ddof: int) -> Floats:
    return np.sqrt(counts @ (x - about) ** 2 / (counts.sum() - ddof))


def center(counts: Floats, x: Floats) -> Centring:
    return standardize(counts, x, rescale=False)


def standardize(
    counts: Floats, x: Floats, center: Any = True, rescale: Any = True, ddof: int = 0
) -> Centring:
    """patsy's standardize. A number in place of True or False is the value to use, as in R."""
    mean = _mean(counts, x)
    if is_flag(rescale):
        spread = _spread(counts, x, mean, ddof)
        rescale = np.where(bool(rescale) & (spread > 0), spread, 1.0)  # a constant stays one
    origin = mean * center if is_flag(center) else center
    return Centring(np.asarray(origin, dtype=float), np.asarray(rescale, dtype=float))


def scale(counts: Floats, x: Floats, *args: Any, **kwargs: Any) -> Centring:
    """patsy's other name for standardize, or R's own function if scale= is given."""
    if "scale" not in kwargs:
        return standardize(counts, x, *args, **kwargs)
    return _r_scale(counts, x, *args, **kwargs)


def _r_scale(counts: Floats, x: Floats, center: Any = True, *, scale: Any) -> Centring:
    origin = np.asarray(_mean(counts, x) * center if isinstance(center, bool) else center, float)
    if isinstance(scale, bool | np.bool_):
        spread = _spread(counts, x, origin, ddof=1)
        scale = np.where(scale & (spread > 0), spread, 1.0)
    return Centring(origin, np.asarray(scale, dtype=float))


def is_flag(value: Any) -> bool:
    """Whether an argument says yes or no. patsy also takes the integers 0 and 1 for that."""
    return isinstance(value, int | np.bool_) and value in (0, 1)


def quantiles(x: Floats, counts: Floats, shares: Any) -> Floats:
    """np.quantile of the values, each repeated by its count."""
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    place = np.asarray(shares) * (ends[-1] - 1)
    below, above = (x[order[np.searchsorted(ends, f(place), "right")]] for f in (np.floor, np.ceil))
    return below + (above - below) * (place - np.floor(place))


def quantile(
    counts: Floats, x: Floats, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True
) -> Statistic:
    if x.ndim != 1 or not 0 <= np.min(probs) <= np.max(probs) <= 1:
        raise ValueError("quantile takes one column, and probabilities from 0 to 1")
    return Statistic(quantiles(x, counts, probs))


def _statistic(compute: Any) -> Any:
    def statistic(counts: Floats, x: Floats, *, na_rm: bool = True) -> Statistic:
        if x.ndim != 1:
            raise ValueError("it takes one column")
        return Statistic(float(compute(counts, x)))

    return statistic


STATISTICS = {
    "mean": _statistic(_mean),
    "sd": _statistic(lambda counts, x: _spread(counts, x, _mean(counts, x), 1)),
    "var": _statistic(lambda counts, x: _spread(counts, x, _mean(counts, x), 1) ** 2),
    "median": _statistic(lambda counts, x: quantiles(x, counts, 0.5)),
    "min": _statistic(lambda counts, x: x.min()),
    "max": _statistic(lambda counts, x: x.max()),
    "quantile": quantile,
}
