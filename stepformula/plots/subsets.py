"""Plots of a subset search: Cp against size, the terms of the best models, and their importance.

The table of a subset search has a row for each model, with its "terms", its number of coefficients
"n_params" and its criteria. Every plot draws on `ax`, or on a new figure if that is None, and
returns the Axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError, format_count, import_extra, quote_items
from stepformula.plots import canvas
from stepformula.plots.canvas import ACCENT_COLOUR, FAINT_COLOUR, LINE_HEIGHT, MAIN_COLOUR
from stepformula.plots.resampling import plot_inclusion_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_GRID_MODELS = 40  # unless there are more sizes of model than this
_MAX_TERMS_WITH_BORDERS = 100  # with more rows, the borders would hide the cells of the grid
_MAX_LEGEND_MODEL_LENGTH = 40  # in characters; a longer model is described by its number of terms
# With more points, a vector image is huge, and the search for the legend's best place is slow.
_MANY_POINTS = 5000
_CRITERION_TITLES = {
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


def _read_criterion(table: pd.DataFrame, column: str) -> Floats:
    """Return a column of the table, or raise an error if no model has a value in it."""
    values = table[column].to_numpy(dtype=float)
    if np.isnan(values).all():
        message = f"No model in the table has a value of {column!r} to plot."
        if column == "cp":
            message += " The model of all terms gives no variance for it: pass scale=."
        raise InputError(message)
    return values


def _find_best_of_each_size(sizes: Ints, keys: Floats) -> Ints:
    """Return the position of each size's best model, by ascending size. A small key is best."""
    order = np.lexsort((keys, sizes))
    _, first_of_each_size = np.unique(sizes[order], return_index=True)
    return order[first_of_each_size]


def plot_cp_by_size(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each model's Mallows' Cp against its number of coefficients p, with the line Cp = p.

    A line joins the best models of each size, and the model with the least Cp is circled.
    """
    if "cp" not in table:
        raise InputError("plot_cp(): Cp is for least squares. Use plot_terms() for this model.")
    sizes = table["n_params"].to_numpy()
    cp = _read_criterion(table, "cp")
    has_many_points = len(cp) > _MANY_POINTS
    ax = canvas.get_axes(ax)

    ax.plot(sizes, cp, ".", color=FAINT_COLOUR, rasterized=has_many_points)
    best = _find_best_of_each_size(sizes, cp)
    ax.plot(sizes[best], cp[best], "o-", color=MAIN_COLOUR, ms=4, lw=1, label="best of its size")
    diagonal = [sizes.min() - 0.3, sizes.max() + 0.3]
    ax.plot(diagonal, diagonal, "--", color="0.2", lw=1, label="Cp = p")

    least = int(np.nanargmin(cp))
    label = f"least Cp: {_describe_model(table['terms'].iloc[least])}"
    ax.plot(sizes[least], cp[least], "o", color=ACCENT_COLOUR, ms=11, mfc="none", label=label)
    ax.set(xlabel="p, the number of coefficients", ylabel="Cp")

    # Poor models have a Cp in the thousands, which would flatten those near the line.
    # So the axis is linear only up to a multiple of 10 that covers the line and the least Cp.
    linear_limit = 10 * np.ceil(max(sizes.max() + 1, abs(cp[least])) / 10)
    if np.nanmax(cp) > 5 * linear_limit:  # below that, a linear axis is still readable
        _use_log_scale_above(ax, linear_limit, lowest=min(cp[least], 0), highest=np.nanmax(cp))
    canvas.use_integer_x_ticks(ax)
    canvas.add_legend(ax, "upper right" if has_many_points else "best")
    return ax


def _describe_model(terms: Sequence[str]) -> str:
    """Return a model's terms for a legend, or their number if there are none or too many."""
    joined_terms = " + ".join(canvas.shorten_names(terms))
    if 0 < len(joined_terms) <= _MAX_LEGEND_MODEL_LENGTH:
        return joined_terms
    return format_count(len(terms), "term")


def _use_log_scale_above(ax: Axes, linear_limit: float, lowest: float, highest: float) -> None:
    """Make the Cp axis, from `lowest` to `highest`, logarithmic above `linear_limit`."""
    decades = np.log10(highest / linear_limit)
    ax.set_yscale("symlog", linthresh=linear_limit, linscale=max(decades, 1))

    # Five ticks in the linear part, and then powers of ten, from well above its end.
    linear_ticks = linear_limit * np.array([-1, -0.5, 0, 0.5, 1])
    first_power = np.ceil(np.log10(2 * linear_limit))
    powers = np.arange(first_power, np.log10(highest), 1 + decades // 6)  # six at most
    ticks = [*linear_ticks, *10**powers]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])

    ax.set_ylim(lowest - linear_limit / 20, highest * 10 ** (decades / 10))
    ax.set_ylabel(f"Cp, on a log scale above {linear_limit:g}")


def plot_terms_grid(
    table: pd.DataFrame, term_labels: Sequence[str], criterion: str, ax: Axes | None = None
) -> Axes:
    """Plot a grid with a row for each term and a column for each model, the best model first.

    A cell is filled if the model has the term. `term_labels` are the rows, from the top. The models
    are ordered by `criterion`, and labelled with its value.
    """
    column = _find_criterion_column(table, criterion)
    values = _read_criterion(table, column)
    keys = -values if column.startswith("rsquared") else values  # smaller is better
    models = _choose_grid_models(table["n_params"].to_numpy(), keys)
    term_sets = [set(terms) for terms in table["terms"].iloc[models]]
    has_term = [[label in terms for terms in term_sets] for label in term_labels]

    names = canvas.shorten_names(term_labels)
    # Sizes are in inches: a line for each model or term plus margins, with a least size.
    width = max(5.0, 0.8 + LINE_HEIGHT * len(models)) + canvas.text_width(names)
    ax = canvas.get_axes(ax, width, max(2.6, 1.2 + LINE_HEIGHT * len(names)))
    if names:
        _draw_cells(ax, np.array(has_term, dtype=float))

    title = f"{_CRITERION_TITLES[column]}, best model first"
    ax.set(ylim=(max(len(names), 1) - 0.5, -0.5), xlabel=title)
    canvas.set_tick_labels(ax, "y", names)
    canvas.set_tick_labels(ax, "x", _format_distinguishably(values[models]))
    ax.tick_params(length=0)
    return ax


def _find_criterion_column(table: pd.DataFrame, criterion: str) -> str:
    """Return the column of the table that holds the user's criterion, or raise an error."""
    column = str(criterion).lower()
    if column == "adjr2":
        column = "rsquared_adj"
    if column not in _CRITERION_TITLES or column not in table:
        columns = [name for name in _CRITERION_TITLES if name in table]
        choices = [name.replace("rsquared_adj", "adjr2") for name in columns]
        raise InputError(f"criterion: expected one of {quote_items(choices)}, not {criterion!r}.")
    return column


def _choose_grid_models(sizes: Ints, keys: Floats) -> Ints:
    """Return the models to show, best first: the best of each size, and the best of the rest."""
    order = np.argsort(keys, kind="stable")
    is_best_of_size = np.isin(order, _find_best_of_each_size(sizes, keys))
    rank_among_rest = np.cumsum(~is_best_of_size)
    free_places = _MAX_GRID_MODELS - is_best_of_size.sum()
    return order[is_best_of_size | (rank_among_rest <= free_places)]


def _draw_cells(ax: Axes, has_term: Floats) -> None:
    """Draw a matrix of zeros and ones, of shape (n_terms, n_models), as empty and filled cells."""
    n_terms, n_models = has_term.shape
    colours = import_extra("matplotlib.colors", "plot").ListedColormap(["0.94", MAIN_COLOUR])
    x_edges = np.arange(n_models + 1) - 0.5
    y_edges = np.arange(n_terms + 1) - 0.5
    border: dict[str, Any] = {}
    if n_terms <= _MAX_TERMS_WITH_BORDERS:
        border = {"edgecolors": "white", "linewidth": 0.5}
    ax.pcolormesh(x_edges, y_edges, has_term, cmap=colours, vmin=0, vmax=1, **border)


def _format_distinguishably(values: Floats) -> list[str]:
    """Format sorted values with enough decimals, from 1 to 6, to tell most neighbours apart."""
    differences = np.abs(np.diff(values[np.isfinite(values)]))
    typical_difference = np.median(differences[differences > 0]) if differences.any() else 0.01
    decimals = int(np.clip(np.ceil(-np.log10(typical_difference)), 1, 6))
    return [f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.4g}" for value in values]


def plot_importance(importance: pd.Series, ax: Axes | None = None) -> Axes:
    """Plot a bar for each term's total weight in a model average, with the largest on top."""
    ax = plot_inclusion_shares(importance, ax)
    n_bars = len(ax.containers[-1])
    title = "Total weight of the models that have the term"
    if n_bars < len(importance):
        title += f" (first {n_bars} of {len(importance):,} terms)"
    ax.set_xlabel(title)
    return ax
