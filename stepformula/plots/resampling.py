"""Plots of repeated searches: the error by step, inclusion shares, and calibration."""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.plots import canvas
from stepformula.plots.canvas import ACCENT, FAINT, LINE, MAIN

_MOST_BARS = 80


def error_by_step(table: pd.DataFrame, ax: Any = None, kept: int | None = None) -> Any:
    """The out-of-sample error, in a band of one standard error on either side.

    `kept` is the step that the rule of one standard error keeps, if that is known.
    """
    steps = np.asarray(table.get("step", table.index))
    errors, spread = (table[name].to_numpy(dtype=float) for name in ("error", "standard_error"))
    ax = canvas.axes_for(ax)
    ax.plot(steps, errors, "o-", color=MAIN, ms=4)
    known = np.isfinite(errors) & np.isfinite(spread)
    if known.any():
        middle, reach = np.where(known, errors, np.nan), np.where(known, spread, np.nan)
        style = {"color": MAIN, "alpha": 0.2, "lw": 0, "label": "± one standard error"}
        ax.fill_between(steps, middle - reach, middle + reach, **style)
    if np.isfinite(errors).any():
        least = int(np.nanargmin(errors))
        label = f"least: step {steps[least]}"
        ax.plot(steps[least], errors[least], "o", color=ACCENT, ms=11, mfc="none", label=label)
        if known[least]:
            limit = errors[least] + spread[least]
            label = "one standard error above it"
            if kept is not None:
                label = f"simplest within a standard error of it: step {kept}"
                ax.plot(kept, errors[min(kept, len(errors) - 1)], "s", color=ACCENT, ms=7)
            ax.axhline(limit, color=FAINT, ls="--", lw=1, label=label)
    ax.set(xlabel="Step", ylabel="Cross-validated error")
    canvas.whole_ticks(ax)
    canvas.legend(ax)
    return ax


def inclusion_shares(inclusion: pd.Series, ax: Any = None) -> Any:
    """A bar a term, the most often selected on top."""
    shares = inclusion.sort_values(ascending=False, kind="stable").iloc[:_MOST_BARS]
    names = canvas.shortened(shares.index.tolist())
    ax = canvas.axes_for(ax, 5.0 + canvas.text_width(names), max(2.4, 0.8 + LINE * len(names)))
    ax.barh(np.arange(len(shares)), shares.to_numpy(dtype=float), color=MAIN)
    title = "Share of resamples that select the term"
    if len(shares) < len(inclusion):
        title += f" (first {len(shares)} of {len(inclusion):,} terms)"
    ax.set(xlim=(0, 1), ylim=(max(len(names), 1) - 0.4, -0.6), xlabel=title, axisbelow=True)
    ax.grid(axis="x", color="0.9")
    canvas.name_ticks(ax, "y", names)
    return ax


def calibration_curve(curve: pd.DataFrame, quantity: str, ax: Any = None) -> Any:
    """The observed against the predicted, before and after the correction for optimism."""
    ax = canvas.axes_for(ax, 4.8, 4.6)
    predicted = curve["predicted"].to_numpy(dtype=float)
    marker = "o" if np.isclose(predicted[0], predicted[-1], atol=0) else None
    ax.plot(predicted, predicted, color=FAINT, ls="--", lw=1, label="ideal")
    ax.plot(predicted, curve["apparent"], color=MAIN, ls=":", marker=marker, label="apparent")
    ax.plot(predicted, curve["corrected"], color=ACCENT, marker=marker, label="corrected")
    ax.set(xlabel=f"Predicted {quantity}", ylabel=f"Observed {quantity}")
    canvas.legend(ax, "upper left")
    return ax
