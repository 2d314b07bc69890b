"""Cutting a column into intervals, as R's cut() or as pandas' cut() and qcut() do.

These are stateful transforms: the edges are chosen once, on the rows of the fit, and new rows are
cut at the same edges. A function that fits one takes `counts`, the frequency of each row, and then
the arguments of the call in the formula. Saved results hold the fields of `Bins` and `PandasBins`
by name, so those names must stay.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.formula import limits
from stepformula.formula.r_compat.factors import relabel_levels, with_polynomial_contrasts
from stepformula.formula.transforms.centring import weighted_quantiles

_MAX_DIGITS = 17  # significant digits, which tell any two floats apart


@dataclass
class Bins:
    """The intervals of R's cut().

    Attributes
    ----------
    edges
        The increasing edges, one more than there are intervals.
    labels
        Each interval's label, or None if a row's value is its interval's number, from 1.
    right
        Whether the intervals are closed on the right, as (a, b], and not on the left.
    include_lowest
        Whether the outer edge that would be left open is closed too.
    ordered
        Whether the result is an ordered factor, which R codes with polynomial contrasts.
    """

    edges: Floats
    labels: list[Any] | None
    right: bool
    include_lowest: bool
    ordered: bool

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Any:
        """Return the interval of each value. A value outside all of them is missing.

        The other arguments of the call in the formula have decided the edges, and are ignored.
        """
        n_intervals = len(self.edges) - 1
        codes = np.searchsorted(self.edges, x, "left" if self.right else "right") - 1
        if self.include_lowest and self.right:
            codes[x == self.edges[0]] = 0
        elif self.include_lowest:
            codes[x == self.edges[-1]] = n_intervals - 1
        codes[codes >= n_intervals] = -1  # above the last edge, or NaN, which sorts last

        if self.labels is None:
            return np.where(codes < 0, np.nan, codes + 1.0)
        factor = relabel_levels(codes, self.labels, n_intervals)
        return with_polynomial_contrasts(factor) if self.ordered else factor


def learn_cut(
    counts: Floats | None,
    x: Floats,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Bins:
    """Fit R's cut(): choose the intervals and their labels.

    Parameters
    ----------
    counts
        Not used, since the intervals depend only on the range of the column.
    x : array of shape (n_rows,)
        The column.
    breaks
        The edges, or a number of intervals of equal length that span the column.
    labels
        A label for each interval. None makes labels such as "(0,5]", and False gives numbers.
    include_lowest, right, ordered_result
        As the attributes of `Bins`.
    dig_lab
        The least number of significant digits of an edge in a label.
    """
    if x.ndim != 1:
        raise ValueError("cut takes one column")

    edges = np.sort(np.ravel(breaks).astype(float))
    if len(edges) == 1:
        n_intervals = edges[0]
        if not 2 <= n_intervals <= limits.MAX_LEVELS:
            raise ValueError(f"the number of intervals must be from 2 to {limits.MAX_LEVELS:,}")
        edges = _equally_spaced_edges(np.nanmin(x), np.nanmax(x), int(n_intervals))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("the breaks must be distinct numbers")

    if labels is None:
        labels = _label_intervals(edges, right, include_lowest, dig_lab)
    elif labels is not False and len(labels) != len(edges) - 1:
        raise ValueError(f"there are {len(edges) - 1} intervals but {len(labels)} labels")
    labels = None if labels is False else np.array(list(labels), dtype=object).tolist()
    return Bins(edges, labels, bool(right), bool(include_lowest), ordered=bool(ordered_result))


def cut(x: Any, *args: Any, **kwargs: Any) -> Any:
    """Apply R's cut() with edges that are written in the formula, and so need no fitted state."""
    values = pd.Series(x).to_numpy(dtype=float, na_value=np.nan)
    return learn_cut(None, values, *args, **kwargs).apply(values)  # None for the unused counts


def _equally_spaced_edges(low: float, high: float, n_intervals: int) -> Floats:
    """Return the edges of equal intervals from `low` to `high`, as R places them.

    The outer edges are moved out by a thousandth of the range, to take in both extremes.
    """
    scale = high - low or abs(low) or 1  # a constant column has no range to go by
    padding = scale / 1000
    if low == high:
        return np.linspace(low - padding, high + padding, n_intervals + 1)
    edges = np.linspace(low, high, n_intervals + 1)
    edges[0] = low - padding
    edges[-1] = high + padding
    return edges


def _label_intervals(edges: Floats, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Return labels such as "(0,5]", with more than `digits` digits if two edges look alike."""
    for n_digits in range(int(digits), max(int(digits), _MAX_DIGITS) + 1):
        # Adding 0.0 turns a negative zero into zero.
        texts = [f"{edge + 0.0:.{n_digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if include_lowest and right:
        labels[0] = f"[{labels[0][1:]}"
    elif include_lowest:
        labels[-1] = f"{labels[-1][:-1]}]"
    return labels


@dataclass
class PandasBins:
    """The `edges` that pd.cut chose, or pd.qcut if `by_quantiles`."""

    edges: Any
    by_quantiles: bool

    def apply(self, x: Any, /, *args: object, **kwargs: object) -> Any:
        """Cut x at the fitted edges, under the other arguments of the call in the formula."""
        if self.by_quantiles:
            options = _arguments_by_name(pd.qcut, x, args, kwargs)
            options["include_lowest"] = True
            del options["q"]
        else:
            options = _arguments_by_name(pd.cut, x, args, kwargs)
            del options["bins"]
        return pd.cut(x, self.edges, **options)


def _arguments_by_name(
    function: Callable[..., object], x: object, args: tuple[object, ...], kwargs: dict[str, object]
) -> dict[str, Any]:
    """Return the arguments of `function(x, *args, **kwargs)` by name, without the column x."""
    arguments = inspect.signature(function).bind(x, *args, **kwargs).arguments
    return {name: value for name, value in arguments.items() if name != "x"}


def fit_pandas_cut(counts: Floats, x: Any, *args: Any, **kwargs: Any) -> PandasBins:
    """Fit pd.cut, by keeping the edges that it chooses. They do not depend on `counts`."""
    options = _arguments_by_name(pd.cut, x, args, kwargs) | {"retbins": True}
    _, edges = pd.cut(x, **options)
    return PandasBins(edges, by_quantiles=False)


def fit_pandas_qcut(counts: Floats, x: Any, *args: Any, **kwargs: Any) -> PandasBins:
    """Fit pd.qcut, with the quantiles that it would find if each row were repeated by its count."""
    options = _arguments_by_name(pd.qcut, x, args, kwargs) | {"retbins": True}
    if (counts == 1).all():
        _, edges = pd.qcut(x, **options)
    else:
        q = options.pop("q")  # the probabilities, or the number of intervals
        probabilities = q if np.ndim(q) else np.linspace(0, 1, q + 1)
        _, edges = pd.cut(x, weighted_quantiles(x, counts, probabilities), **options)
    return PandasBins(edges, by_quantiles=True)
