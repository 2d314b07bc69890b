"""The plot of a stepwise search's standardised coefficients, step by step.

A few coefficients are drawn as lines. More lines than a dozen cannot be told apart, so many are
drawn as a heat map instead, with a row for each.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.plots import canvas
from stepformula.plots.canvas import FAINT_COLOUR, LINE_HEIGHT, LITERAL_TEXT
from stepformula.plots.path import mark_chosen_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_LINE_COLOURS = (*(f"C{k}" for k in range(10)), "navy", "black")  # matplotlib has ten of its own
_MAX_STEPS_WITH_MARKERS = 15
_MAX_HEAT_MAP_ROWS = 80


def plot_coefficients(
    table: pd.DataFrame, scale_suffix: str, chosen_step: int, ax: Axes | None = None
) -> Axes:
    """Plot each standardised coefficient against the step, on `ax` or on a new figure.

    `table` has a row for each step and a column for each coefficient, which is 0 while it is out of
    the model. `scale_suffix` ends the label of the values, and says on which scale they are.
    """
    has_few = table.shape[1] <= len(_LINE_COLOURS)
    draw = _draw_lines if has_few else _draw_heat_map
    ax = draw(table, f"Standardised coefficient{scale_suffix}", ax)
    canvas.use_integer_x_ticks(ax)
    kept_line = mark_chosen_step(ax, chosen_step)
    if has_few:
        ax.legend(handles=[kept_line], fontsize="small")
    else:
        canvas.add_legend_below(ax, {str(kept_line.get_label()): kept_line})
    return ax


def _draw_heat_map(table: pd.DataFrame, value_label: str, ax: Axes | None) -> Axes:
    """Draw a row for each coefficient, which is blank while it is out of the model.

    The rows are in order of entry, with those that stay longest first. If there are too many, those
    that get largest are drawn.
    """
    largest = table[table.abs().max().nlargest(_MAX_HEAT_MAP_ROWS).index]
    is_in_model = largest.to_numpy() != 0
    order = np.lexsort((-is_in_model.sum(axis=0), is_in_model.argmax(axis=0)))
    values = np.ma.masked_equal(largest.to_numpy().T[order], 0)
    names = canvas.shorten_names(largest.columns[order].tolist())
    ax = canvas.get_axes(
        ax, 6.4 + canvas.text_width(names), max(3.8, 1.1 + LINE_HEIGHT * len(names))
    )

    limit = np.abs(values).max()
    step_edges = np.arange(len(table) + 1) - 0.5
    row_edges = np.arange(len(names) + 1) - 0.5
    cells = ax.pcolormesh(step_edges, row_edges, values, cmap="coolwarm", vmin=-limit, vmax=limit)
    ax.hlines(row_edges, step_edges[0], step_edges[-1], color="white", lw=0.8)
    ax.figure.colorbar(cells, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=value_label)

    step_label = "Step"
    if len(names) < table.shape[1]:
        step_label += f" (the largest {len(names)} of {table.shape[1]:,} coefficients)"
    ax.set(xlabel=step_label, ylim=(len(names) - 0.5, -0.5))
    canvas.set_tick_labels(ax, "y", names)
    return ax


def _draw_lines(table: pd.DataFrame, value_label: str, ax: Axes | None) -> Axes:
    """Draw a line for each coefficient, with its name at its right end."""
    names = canvas.shorten_names(table.columns.tolist())
    ax = canvas.get_axes(ax, 6.0 + canvas.text_width(names), 4.0)
    values = table.to_numpy()
    marker = "o" if len(table) <= _MAX_STEPS_WITH_MARKERS else None
    lines = [
        ax.plot(table.index, column, color=colour, marker=marker, ms=4, label=name)[0]
        for name, column, colour in zip(names, values.T, _LINE_COLOURS)
    ]
    ax.axhline(0, color=FAINT_COLOUR, lw=0.8, zorder=1)
    ax.set(xlabel="Step", ylabel=value_label)
    _label_line_ends(ax, lines, values[-1], last_step=len(values) - 1)
    return ax


def _label_line_ends(ax: Axes, lines: list[Line2D], final_values: Floats, last_step: int) -> None:
    """Write each line's name to the right of the Axes, joined to its end by a dotted line."""
    font_size, max_labels = canvas.fit_font_size(ax, "y", len(lines))
    bottom, top = ax.get_ylim()
    spacing = 1 / max(max_labels, len(lines))
    heights = canvas.spread_positions((final_values - bottom) / (top - bottom), spacing)

    connector = {"arrowstyle": "-", "lw": 0.5, "ls": ":", "relpos": (0, 0.5), "patchA": None}
    for line, final_value, height in zip(lines, final_values, heights):
        colour = line.get_color()
        ax.annotate(
            str(line.get_label()),
            (last_step, final_value),
            (1.06, height),
            textcoords="axes fraction",
            arrowprops={**connector, "color": colour},
            color=colour,
            fontsize=font_size,
            va="center",
            **LITERAL_TEXT,
        )
