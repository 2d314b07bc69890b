"""Stateful transforms from a column's centre, spread or quantiles: center(), scale(), mean().

A stateful transform is fitted once, on the rows of the fit, and then applied unchanged to any
rows, so that `predict` subtracts the same mean as the fit did.

A function here fits one transform. It takes `counts`, the frequency of each row, and then the
arguments of the call in the formula. It returns the fitted state, whose `apply` is given the
call's arguments again, and ignores those that only the fit needs. Saved results hold the state's
fields by name, so those names must stay.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stepformula.core.arrays import Floats


@dataclass
class Centring:
    """The state of center(), standardize() or scale(): subtract `mean`, then divide by `scale`."""

    mean: Floats
    scale: Floats

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Centre and scale x. Options such as ddof=1 have had their effect, and are ignored."""
        return (x - self.mean) / self.scale


@dataclass
class Statistic:
    """The `value` of mean(x), sd(x) or the like in the fit, which is the same for every row."""

    value: Any

    def apply(self, /, *args: object, **kwargs: object) -> Any:
        """Return the value from the fit, whatever rows the arguments now hold."""
        return self.value


def _mean(counts: Floats, x: Floats) -> Floats:
    """Return each column's mean. Averaging about the first row makes a constant's mean exact."""
    return x[0] + np.average(x - x[0], axis=0, weights=counts)


def _spread(counts: Floats, x: Floats, location: Floats, ddof: int) -> Floats:
    """Return each column's root mean square about `location`, with the divisor n - ddof."""
    return np.sqrt(counts @ (x - location) ** 2 / (counts.sum() - ddof))


def _standard_deviation(counts: Floats, x: Floats) -> Floats:
    return _spread(counts, x, _mean(counts, x), ddof=1)


def center(counts: Floats, x: Floats) -> Centring:
    """Fit center(), which subtracts the mean."""
    return standardize(counts, x, rescale=False)


def standardize(
    counts: Floats, x: Floats, center: Any = True, rescale: Any = True, ddof: int = 0
) -> Centring:
    """Fit patsy's standardize(), which subtracts the mean and divides by the standard deviation.

    `center` and `rescale` switch the two steps on or off. A number in place of True or False is
    the value to use, as in R. A constant column is not divided by its spread of zero.
    """
    mean = _mean(counts, x)
    divisor = rescale
    if is_flag(rescale):
        spread = _spread(counts, x, mean, ddof)
        divisor = np.where(bool(rescale) & (spread > 0), spread, 1.0)
    location = mean * center if is_flag(center) else center  # the mean if True, and 0 if False
    return Centring(np.asarray(location, dtype=float), np.asarray(divisor, dtype=float))


def scale(counts: Floats, x: Floats, *args: Any, **kwargs: Any) -> Centring:
    """Fit scale(): patsy's other name for standardize(), or R's function if scale= is given."""
    if "scale" not in kwargs:
        return standardize(counts, x, *args, **kwargs)
    return _r_scale(counts, x, *args, **kwargs)


def _r_scale(counts: Floats, x: Floats, center: Any = True, *, scale: Any) -> Centring:
    """Fit R's scale(), whose spread is about the chosen centre and has the divisor n - 1."""
    location = _mean(counts, x) * center if isinstance(center, bool) else center
    location = np.asarray(location, float)
    divisor = scale
    if isinstance(scale, bool | np.bool_):
        spread = _spread(counts, x, location, ddof=1)
        divisor = np.where(scale & (spread > 0), spread, 1.0)
    return Centring(location, np.asarray(divisor, dtype=float))


def is_flag(value: object) -> bool:
    """Return whether an argument is True or False. patsy also takes the integers 1 and 0."""
    return isinstance(value, int | np.bool_) and value in (0, 1)


def weighted_quantiles(x: Floats, counts: Floats, probabilities: ArrayLike) -> Floats:
    """Return np.quantile of the values x, each repeated by its count, without repeating them.

    Among n sorted observations, counted from 0, the quantile p is at the position p (n - 1). It
    is interpolated linearly between the observations on either side of that position.
    """
    order = np.argsort(x)
    cumulative_counts = np.cumsum(counts[order])
    position = np.asarray(probabilities) * (cumulative_counts[-1] - 1)
    below = x[order[np.searchsorted(cumulative_counts, np.floor(position), "right")]]
    above = x[order[np.searchsorted(cumulative_counts, np.ceil(position), "right")]]
    return below + (above - below) * (position - np.floor(position))


def quantile(
    counts: Floats, x: Floats, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True
) -> Statistic:
    """Fit R's quantile(). `na_rm` has no effect, since missing values are already left out."""
    if x.ndim != 1 or not 0 <= np.min(probs) <= np.max(probs) <= 1:
        raise ValueError("quantile takes one column, and probabilities from 0 to 1")
    return Statistic(weighted_quantiles(x, counts, probs))


def _as_transform(compute: Callable[[Floats, Floats], Floats]) -> Callable[..., Statistic]:
    """Turn `compute(counts, x)`, which gives one number, into a function that fits a transform."""

    def statistic(counts: Floats, x: Floats, *, na_rm: bool = True) -> Statistic:
        if x.ndim != 1:
            raise ValueError("it takes one column")
        return Statistic(float(compute(counts, x)))

    return statistic


# R's summaries of a column, by their names in a formula.
STATISTICS: dict[str, Callable[..., Statistic]] = {
    "mean": _as_transform(_mean),
    "sd": _as_transform(_standard_deviation),
    "var": _as_transform(lambda counts, x: _standard_deviation(counts, x) ** 2),
    "median": _as_transform(lambda counts, x: weighted_quantiles(x, counts, 0.5)),
    "min": _as_transform(lambda counts, x: x.min()),
    "max": _as_transform(lambda counts, x: x.max()),
    "quantile": quantile,
}
