"""Plots of a table of subsets: Cp against size, the best models' terms, and their importance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError, counted, import_extra, listing
from stepformula.plots import canvas
from stepformula.plots.canvas import ACCENT, FAINT, LINE, MAIN
from stepformula.plots.resampling import inclusion_shares

_MOST_MODELS = 40  # in a grid, unless there are more sizes
_TITLES = {
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "ebic": "Extended BIC",
    "deviance": "Deviance",
    "cp": "Cp",
    "rsquared": "R-squared",
    "rsquared_adj": "Adjusted R-squared",
    "ssr": "Residual sum of squares",
    "criterion": "Criterion",
}


def _values(table: pd.DataFrame, column: str) -> Floats:
    values = table[column].to_numpy(dtype=float)
    if np.isnan(values).all():
        why = " The model of all terms gives no variance for it: pass scale=." * (column == "cp")
        raise InputError(f"No model in the table has a value of {column!r} to plot.{why}")
    return values


def _best_of_each_size(sizes: Ints, badness: Floats) -> Ints:
    order = np.lexsort((badness, sizes))
    return order[np.unique(sizes[order], return_index=True)[1]]


def cp_by_size(table: pd.DataFrame, ax: Any = None) -> Any:
    """Every model's Cp against its number of coefficients, with the line Cp = p."""
    if "cp" not in table:
        raise InputError("plot_cp(): Cp is for least squares. Use plot_terms() for this model.")
    sizes, cp = table["n_params"].to_numpy(), _values(table, "cp")
    ax = canvas.axes_for(ax)
    best, least = _best_of_each_size(sizes, cp), int(np.nanargmin(cp))
    ax.plot(sizes, cp, ".", color=FAINT, rasterized=len(cp) > 5000)
    ax.plot(sizes[best], cp[best], "o-", color=MAIN, ms=4, lw=1, label="best of its size")
    ends = [sizes.min() - 0.3, sizes.max() + 0.3]
    ax.plot(ends, ends, "--", color="0.2", lw=1, label="Cp = p")
    terms = table["terms"].iloc[least]
    model = " + ".join(canvas.shortened(terms))
    label = f"least Cp: {model if 0 < len(model) <= 40 else counted(len(terms), 'term')}"
    ax.plot(sizes[least], cp[least], "o", color=ACCENT, ms=11, mfc="none", label=label)
    ax.set(xlabel="p, the number of coefficients", ylabel="Cp")
    # Poor models have a Cp in the thousands, which would flatten those near the line.
    linear = 10 * np.ceil(max(sizes.max() + 1, abs(cp[least])) / 10)
    if np.nanmax(cp) > 5 * linear:
        _compress_above(ax, linear, min(cp[least], 0), np.nanmax(cp))
    canvas.whole_ticks(ax)
    canvas.legend(ax, "best" if len(cp) <= 5000 else "upper right")  # 'best' looks at each point
    return ax


def _compress_above(ax: Any, linear: float, low: float, high: float) -> None:
    decades = np.log10(high / linear)
    ax.set_yscale("symlog", linthresh=linear, linscale=max(decades, 1))
    powers = np.arange(np.ceil(np.log10(2 * linear)), np.log10(high), 1 + decades // 6)
    ticks = [*(linear * np.arange(-2, 3) / 2), *10**powers]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_ylim(low - linear / 20, high * 10 ** (decades / 10))
    ax.set_ylabel(f"Cp, on a log scale above {linear:g}")


def terms_grid(table: pd.DataFrame, labels: Sequence[str], criterion: str, ax: Any = None) -> Any:
    """A row a term and a column a model, best first.

    Of a long table it shows the best model of each size, and then the best of the rest.
    """
    column = {"adjr2": "rsquared_adj"}.get(str(criterion).lower(), str(criterion).lower())
    if column not in _TITLES or column not in table:
        known = [name.replace("rsquared_adj", "adjr2") for name in _TITLES if name in table]
        raise InputError(f"criterion: expected one of {listing(known)}, not {criterion!r}.")
    values = _values(table, column)
    badness = -values if column.startswith("rsquared") else values
    order = np.argsort(badness, kind="stable")
    leading = np.isin(order, _best_of_each_size(table["n_params"].to_numpy(), badness))
    models = order[leading | (np.cumsum(~leading) <= _MOST_MODELS - leading.sum())]
    members = [set(terms) for terms in table["terms"].iloc[models]]
    held = np.array([[label in terms for terms in members] for label in labels], dtype=float)

    names = canvas.shortened(labels)
    width = max(5.0, 0.8 + LINE * len(models)) + canvas.text_width(names)
    ax = canvas.axes_for(ax, width, max(2.6, 1.2 + LINE * len(names)))
    shades = import_extra("matplotlib.colors", "plot").ListedColormap(["0.94", MAIN])
    edges = (np.arange(count + 1) - 0.5 for count in (len(models), len(names)))
    border = {"edgecolors": "white", "linewidth": 0.5} if len(names) <= 100 else {}
    if names:
        ax.pcolormesh(*edges, held, cmap=shades, vmin=0, vmax=1, **border)
    ax.set(ylim=(max(len(names), 1) - 0.5, -0.5), xlabel=f"{_TITLES[column]}, best model first")
    canvas.name_ticks(ax, "y", names)
    canvas.name_ticks(ax, "x", _rounded(values[models]))
    ax.tick_params(length=0)
    return ax


def importance_bars(importance: pd.Series, ax: Any = None) -> Any:
    """A bar a term, the most important on top."""
    ax = inclusion_shares(importance, ax)
    shown, count = len(ax.containers[-1]), len(importance)
    part = f" (first {shown} of {count:,} terms)" if shown < count else ""
    ax.set_xlabel(f"Total weight of the models that have the term{part}")
    return ax


def _rounded(values: Floats) -> list[str]:
    """With decimals enough to tell most neighbours apart."""
    gaps = np.abs(np.diff(values[np.isfinite(values)]))
    gap = np.median(gaps[gaps > 0]) if gaps.any() else 0.01
    decimals = int(np.clip(np.ceil(-np.log10(gap)), 1, 6))
    return [f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.4g}" for value in values]
