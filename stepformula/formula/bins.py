"""Cutting a column into intervals, as R's cut() or as pandas' cut() and qcut() do."""

import inspect
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.formula import limits
from stepformula.formula.centring import quantiles
from stepformula.formula.factors import relabelled, with_polynomial_contrasts


@dataclass
class Bins:
    """The intervals of R's cut(). Without labels, a row's value is its interval's number."""

    edges: Floats
    labels: list[Any] | None
    right: bool
    include_lowest: bool
    ordered: bool

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Any:
        count = len(self.edges) - 1
        codes = np.searchsorted(self.edges, x, "left" if self.right else "right") - 1
        if self.include_lowest:
            codes[x == self.edges[0 if self.right else -1]] = 0 if self.right else count - 1
        codes[codes >= count] = -1  # NaN sorts last
        if self.labels is None:
            return np.where(codes < 0, np.nan, codes + 1.0)
        found = relabelled(codes, self.labels, count)
        return with_polynomial_contrasts(found) if self.ordered else found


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
    """The intervals between the breaks, or a number of equal ones that span the column."""
    if x.ndim != 1:
        raise ValueError("cut takes one column")
    edges = np.sort(np.ravel(breaks).astype(float))
    if len(edges) == 1:
        if not 2 <= edges[0] <= limits.LEVELS:
            raise ValueError(f"the number of intervals must be from 2 to {limits.LEVELS:,}")
        edges = _equal_intervals(np.nanmin(x), np.nanmax(x), int(edges[0]))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("the breaks must be distinct numbers")
    if labels is None:
        labels = _interval_labels(edges, right, include_lowest, dig_lab)
    elif labels is not False and len(labels) != len(edges) - 1:
        raise ValueError(f"there are {len(edges) - 1} intervals but {len(labels)} labels")
    labels = None if labels is False else np.array(list(labels), dtype=object).tolist()
    return Bins(edges, labels, bool(right), bool(include_lowest), bool(ordered_result))


def cut(x: Any, *args: Any, **kwargs: Any) -> Any:
    """R's cut() at breaks that are written out, so that there is nothing to learn."""
    values = pd.Series(x).to_numpy(dtype=float, na_value=np.nan)
    return learn_cut(None, values, *args, **kwargs).apply(values)


def _equal_intervals(low: float, high: float, count: int) -> Floats:
    """The outer edges are moved out by a thousandth of the range, to take in both extremes."""
    margin = (high - low or abs(low) or 1) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, count + 1)
    edges = np.linspace(low, high, count + 1)
    edges[[0, -1]] = low - margin, high + margin
    return edges


def _interval_labels(edges: Floats, right: bool, include_lowest: bool, digits: int) -> list[str]:
    for shown in range(int(digits), max(int(digits), 17) + 1):
        texts = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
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
    """The edges that pd.cut or pd.qcut chose. The call's other arguments still apply."""

    edges: Any
    by_quantiles: bool

    def apply(self, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        options = _options(pd.qcut if self.by_quantiles else pd.cut, x, args, kwargs)
        if self.by_quantiles:
            options["include_lowest"] = True
        options.pop("q" if self.by_quantiles else "bins")
        return pd.cut(x, self.edges, **options)


def _options(function: Any, x: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """A call's arguments by name, without the column."""
    given = inspect.signature(function).bind(x, *args, **kwargs).arguments
    return {name: value for name, value in given.items() if name != "x"}


def learn_pandas_cut(counts: Floats, x: Any, *args: Any, **kwargs: Any) -> PandasBins:
    options = _options(pd.cut, x, args, kwargs) | {"retbins": True}
    return PandasBins(pd.cut(x, **options)[1], by_quantiles=False)


def learn_pandas_qcut(counts: Floats, x: Any, *args: Any, **kwargs: Any) -> PandasBins:
    options = _options(pd.qcut, x, args, kwargs) | {"retbins": True}
    if (counts == 1).all():
        return PandasBins(pd.qcut(x, **options)[1], by_quantiles=True)
    shares = options.pop("q")
    shares = shares if np.ndim(shares) else np.linspace(0, 1, shares + 1)
    return PandasBins(pd.cut(x, quantiles(x, counts, shares), **options)[1], by_quantiles=True)
