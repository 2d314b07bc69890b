"""Plots of a stepwise search, step by step: its criterion and its held-out error.

Step 0 is the starting model, and each later step is one move, which adds or removes a term. Every
plot draws on `ax`, or on a new figure if that is None, and returns the Axes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.criteria.rule import Rule
from stepformula.plots import canvas
from stepformula.plots.canvas import (
    ACCENT_COLOUR,
    FAINT_COLOUR,
    LINE_HEIGHT,
    MAIN_COLOUR,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def plot_history(
    table: pd.DataFrame, column: str, rule: Rule, chosen_step: int, ax: Axes | None = None
) -> Axes:
    """Plot the criterion after each move or, under an F or p rule, the test of each move.

    `table` is the search's history, with a row for each step, and `column` names the column of it
    by which the `rule` decided. Tests are drawn on a log scale, with the rule's thresholds. A
    vertical line marks `chosen_step`, the step whose model was kept.
    """
    values = table[column].to_numpy(dtype=float)
    is_drawable = np.isfinite(values)
    if rule.by_tests:
        is_drawable &= values > 0

    ax = _plot_value_by_step(table, values, is_drawable, ax, connect=not rule.by_tests)
    if rule.by_tests:
        _draw_test_thresholds(ax, rule, values[is_drawable])
    else:
        ax.set_ylabel(rule.title[0].upper() + rule.title[1:])
    mark_chosen_step(ax, chosen_step)
    canvas.add_legend(ax)
    return ax


def plot_held_out_errors(
    table: pd.DataFrame, measure: str, chosen_step: int, ax: Axes | None = None
) -> Axes:
    """Plot the held-out error after each move, for a search whose step was chosen by that error.

    `table` is the search's history, and `measure` names the error for the axis. A cross-validated
    error gets bars of one standard error.
    """
    is_cross_validated = "cv_error" in table
    errors = table["cv_error" if is_cross_validated else "validation_error"].to_numpy(dtype=float)
    is_drawable = np.isfinite(errors)
    ax = _plot_value_by_step(table, errors, is_drawable, ax, connect=True)

    if is_cross_validated:
        standard_errors = table["cv_se"].to_numpy(dtype=float)
        steps = np.flatnonzero(is_drawable & np.isfinite(standard_errors))
        lower = errors[steps] - standard_errors[steps]
        upper = errors[steps] + standard_errors[steps]
        ax.vlines(steps, lower, upper, color=FAINT_COLOUR, zorder=1)

    ax.set_ylabel(f"{'Cross-validated' if is_cross_validated else 'Validation'} {measure}")
    mark_chosen_step(ax, chosen_step)
    canvas.add_legend(ax)
    return ax


def _plot_value_by_step(
    table: pd.DataFrame, values: Floats, is_drawable: Bools, ax: Axes | None, *, connect: bool
) -> Axes:
    """Plot one value for each step, with the moves as the labels of the x axis.

    A removal is drawn as a hollow triangle, and any other step as a filled circle.

    Parameters
    ----------
    table
        The search's history, with the columns "action" and "term".
    values, is_drawable : shape (n_steps,)
        The values, and which of them the y axis can show. The others are written at its edge.
    ax
        The user's Axes, or None for a new figure that is large enough for the labels.
    connect
        Whether to join the points by a line.
    """
    # Label each step with its move, as in "+ x1".
    is_addition = (table["action"] == "add").to_numpy()
    is_removal = ~is_addition & (np.arange(len(values)) > 0)
    terms = canvas.shorten_names(table["term"].tolist())
    labels = ["start"]
    for adds, term in zip(is_addition[1:], terms[1:]):
        labels.append(f"{'+' if adds else '−'} {term}")

    # Size the figure, in inches, to fit the labels.
    width = max(6.0, 1.2 + LINE_HEIGHT * len(labels))
    height = 3.6
    label_width = canvas.text_width(labels)
    if len(labels) * label_width > 0.7 * width:  # the labels will be rotated
        height += label_width
    ax = canvas.get_axes(ax, width, height)

    ax.plot(np.where(is_drawable, values, np.nan), color=MAIN_COLOUR, lw=None if connect else 0)
    for marker, fill, has_marker in (("o", MAIN_COLOUR, ~is_removal), ("v", "white", is_removal)):
        steps = np.flatnonzero(has_marker & is_drawable)
        ax.plot(steps, values[steps], marker, color=MAIN_COLOUR, markerfacecolor=fill)
    _write_off_scale_values(ax, values, ~is_drawable & ~np.isnan(values))

    ax.set(xlim=(-0.5, len(labels) - 0.5), xlabel="Step")
    canvas.set_tick_labels(ax, "x", labels)
    return ax


def _draw_test_thresholds(ax: Axes, rule: Rule, values: Floats) -> None:
    """Draw the thresholds to enter and to remove, on a log scale that also covers the values."""
    statistic = "F" if rule.criterion == "f" else "p"
    thresholds = []
    if rule.direction != "backward":
        thresholds.append(("enter", rule.enter, "--"))
    if rule.direction != "forward":
        thresholds.append(("remove", rule.remove, ":"))

    heights = values.tolist()
    for verb, threshold, line_style in thresholds:
        if threshold is not None and 0 < threshold < np.inf:
            label = f"{statistic} to {verb} {threshold:g}"
            ax.axhline(threshold, color=FAINT_COLOUR, ls=line_style, label=label)
            heights.append(threshold)

    exponents = np.log10(heights or [1.0])
    padding = max(0.06 * np.ptp(exponents), 0.3)
    exponent_limits = [exponents.min() - padding, exponents.max() + padding]
    ax.set_ylim(10.0 ** np.clip(exponent_limits, -320, 300))  # within the range of a double
    title = "F ratio of the move" if statistic == "F" else "p-value of the move"
    ax.set(yscale="log", ylabel=title)


def _write_off_scale_values(ax: Axes, values: Floats, is_off_scale: Bools) -> None:
    """Write at the edge each value that the axis cannot show: a perfect fit, or a p-value of 0."""
    for step in np.flatnonzero(is_off_scale).tolist():
        transform = ax.get_xaxis_transform()
        if values[step] > 0:
            ax.text(step, 0.99, "∞", transform=transform, ha="center", va="top")
        else:
            text = "0" if values[step] == 0 else "−∞"
            ax.text(step, 0.01, text, transform=transform, ha="center", va="bottom")


def mark_chosen_step(ax: Axes, step: int) -> Line2D:
    """Draw a vertical line at the step whose model was kept, and return the line."""
    label = f"kept: step {step}"
    return ax.axvline(step, color=ACCENT_COLOUR, lw=1, alpha=0.7, zorder=1, label=label)
