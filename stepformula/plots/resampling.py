"""Plots of searches repeated on resamples: the error by step, inclusion shares and calibration.

Every plot draws on `ax`, or on a new figure if that is None, and returns the Axes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools
from stepformula.plots import canvas
from stepformula.plots.canvas import (
    ACCENT_COLOUR,
    FAINT_COLOUR,
    LINE_HEIGHT,
    MAIN_COLOUR,
    PALE_COLOUR,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer

_MAX_BARS = 80


def plot_error_by_step(
    table: pd.DataFrame, ax: Axes | None = None, one_se_step: int | None = None
) -> Axes:
    """Plot the cross-validated error against the step, in a band of one standard error.

    The least error is circled, and a dashed line is drawn one standard error above it.

    Parameters
    ----------
    table
        A row for each step, with the columns "error" and "standard_error". The step is in the
        column "step", or else in the index.
    one_se_step
        The step that the one-standard-error rule chooses, if it is known. It is marked by a square.
    """
    steps = np.asarray(table.get("step", table.index))
    errors = table["error"].to_numpy(dtype=float)
    standard_errors = table["standard_error"].to_numpy(dtype=float)
    ax = canvas.get_axes(ax)
    ax.plot(steps, errors, "o-", color=MAIN_COLOUR, ms=4)

    has_band = np.isfinite(errors) & np.isfinite(standard_errors)
    if has_band.any():
        centres = np.where(has_band, errors, np.nan)
        half_widths = np.where(has_band, standard_errors, np.nan)
        lower = centres - half_widths
        upper = centres + half_widths
        label = "± one standard error"
        ax.fill_between(steps, lower, upper, color=MAIN_COLOUR, alpha=0.2, lw=0, label=label)

    # Mark the least error, the line one standard error above it, and the step chosen by that line.
    if np.isfinite(errors).any():
        best = int(np.nanargmin(errors))
        label = f"least: step {steps[best]}"
        ax.plot(steps[best], errors[best], "o", color=ACCENT_COLOUR, ms=11, mfc="none", label=label)
        if has_band[best]:
            label = "one standard error above it"
            if one_se_step is not None:
                label = f"simplest within a standard error of it: step {one_se_step}"
                one_se_error = errors[min(one_se_step, len(errors) - 1)]
                ax.plot(one_se_step, one_se_error, "s", color=ACCENT_COLOUR, ms=7)
            cutoff = errors[best] + standard_errors[best]
            ax.axhline(cutoff, color=FAINT_COLOUR, ls="--", lw=1, label=label)

    ax.set(xlabel="Step", ylabel="Cross-validated error")
    canvas.use_integer_x_ticks(ax)
    canvas.add_legend(ax)
    return ax


def most_included(inclusion: pd.Series, selected: list[str], max_terms: int) -> pd.Series:
    """Return the inclusion shares of at most `max_terms` terms, largest first.

    The `selected` terms are kept first, and any other places go to the largest of the rest.
    """
    shares = inclusion.sort_values(ascending=False, kind="stable")
    selected_first = np.argsort(~shares.index.isin(selected), kind="stable")
    return shares.iloc[np.sort(selected_first[:max_terms])]


def plot_inclusion_shares(
    inclusion: pd.Series, ax: Axes | None = None, selected: list[str] | None = None
) -> Axes:
    """Plot a bar for the share of resamples that select each term, with the largest on top.

    `selected` has the terms that the original data selects. If it is given, other bars are pale.
    """
    shares = most_included(inclusion, selected or [], _MAX_BARS)
    names = canvas.shorten_names(shares.index.tolist())
    height = max(2.4, 1.1 + LINE_HEIGHT * len(names))
    ax = canvas.get_axes(ax, 5.0 + canvas.text_width(names), height)
    bars = ax.barh(np.arange(len(shares)), shares.to_numpy(dtype=float), color=MAIN_COLOUR)
    if selected is not None:
        _mark_selected_bars(ax, bars, shares.index.isin(selected))

    title = "Share of resamples that select the term"
    if len(shares) < len(inclusion):
        title += f" (first {len(shares)} of {len(inclusion):,} terms)"
    ax.set(xlim=(0, 1), ylim=(max(len(names), 1) - 0.4, -0.6), xlabel=title, axisbelow=True)
    ax.grid(axis="x", color="0.9")
    canvas.set_tick_labels(ax, "y", names)
    return ax


def _mark_selected_bars(ax: Axes, bars: BarContainer, is_selected: Bools) -> None:
    """Make the bars of the unselected terms pale, and put a legend below the Axes."""
    handles = {}
    for bar, selected in zip(bars, is_selected):
        if not selected:
            bar.set_facecolor(PALE_COLOUR)
        handles["selected on the original data" if selected else "not selected"] = bar
    if handles:
        canvas.add_legend_below(ax, handles)


def plot_calibration_curve(curve: pd.DataFrame, quantity: str, ax: Axes | None = None) -> Axes:
    """Plot the observed against the predicted, before and after the correction for optimism.

    `curve` has the columns "predicted", "apparent" and "corrected". `quantity` names what is
    predicted, for the labels of the axes.
    """
    ax = canvas.get_axes(ax, width=4.8, height=4.6)
    predicted = curve["predicted"].to_numpy(dtype=float)
    # With a constant prediction each curve is one point, which is invisible without a marker.
    marker = "o" if np.isclose(predicted[0], predicted[-1], atol=0) else None

    ax.plot(predicted, predicted, color=FAINT_COLOUR, ls="--", lw=1, label="ideal")
    ax.plot(
        predicted, curve["apparent"], color=MAIN_COLOUR, ls=":", marker=marker, label="apparent"
    )
    ax.plot(predicted, curve["corrected"], color=ACCENT_COLOUR, marker=marker, label="corrected")
    ax.set(xlabel=f"Predicted {quantity}", ylabel=f"Observed {quantity}")
    canvas.add_legend(ax, "upper left")
    return ax
