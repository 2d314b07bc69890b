"""Plots of a stepwise search: its criterion and its coefficients, step by step."""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.plots import canvas
from stepformula.plots.canvas import ACCENT, FAINT, LINE, LITERAL, MAIN
from stepformula.rule import Rule

_MOST_NAMED = 60  # coefficients


def history(table: pd.DataFrame, column: str, rule: Rule, step: int, ax: Any = None) -> Any:
    """Draw the criterion after each move or, under an F or p rule, the move's own test."""
    values = table[column].to_numpy(dtype=float)
    shown = np.isfinite(values) & ((values > 0) | (not rule.by_tests))
    ax = _moves(table, values, shown, not rule.by_tests, ax)
    if rule.by_tests:
        _thresholds(ax, rule, values[shown])
    else:
        ax.set_ylabel(rule.title[0].upper() + rule.title[1:])
    _mark_kept(ax, step)
    canvas.legend(ax)
    return ax


def held_out_errors(table: pd.DataFrame, measure: str, step: int, ax: Any = None) -> Any:
    """Draw the error after each move, of a search whose step was chosen by that error."""
    in_folds = "cv_error" in table
    values = table["cv_error" if in_folds else "validation_error"].to_numpy(dtype=float)
    shown = np.isfinite(values)
    ax = _moves(table, values, shown, True, ax)
    if in_folds:
        errors = table["cv_se"].to_numpy(dtype=float)
        at = np.flatnonzero(shown & np.isfinite(errors))
        ax.vlines(at, values[at] - errors[at], values[at] + errors[at], color=FAINT, zorder=1)
    ax.set_ylabel(f"{'Cross-validated' if in_folds else 'Validation'} {measure}")
    _mark_kept(ax, step)
    canvas.legend(ax)
    return ax


def _moves(table: pd.DataFrame, values: Floats, shown: Bools, joined: bool, ax: Any) -> Any:
    """Draw a value for each step, with the moves named along the axis, and return the axes."""
    adding = (table["action"] == "add").to_numpy()
    names = canvas.shortened(table["term"].tolist())
    labels = ["start", *(f"{'+' if a else '−'} {name}" for a, name in zip(adding[1:], names[1:]))]
    width, text = max(6.0, 1.2 + LINE * len(labels)), canvas.text_width(labels)
    turned = len(labels) * text > 0.7 * width
    ax = canvas.axes_for(ax, width, 3.6 + text * turned)

    ax.plot(np.where(shown, values, np.nan), color=MAIN, lw=None if joined else 0)
    dropping = ~adding & (np.arange(len(values)) > 0)
    for marker, face, which in (("o", MAIN, ~dropping), ("v", "white", dropping)):
        at = np.flatnonzero(which & shown)
        ax.plot(at, values[at], marker, color=MAIN, markerfacecolor=face)
    _off_scale(ax, values, ~shown & ~np.isnan(values))
    ax.set(xlim=(-0.5, len(labels) - 0.5), xlabel="Step")
    canvas.name_ticks(ax, "x", labels)
    return ax


def _thresholds(ax: Any, rule: Rule, values: Floats) -> None:
    name = "F" if rule.criterion == "f" else "p"
    limits = [("enter", rule.enter, "--", "backward"), ("remove", rule.remove, ":", "forward")]
    drawn = values.tolist()
    for verb, limit, style, unused_in in limits:
        if rule.direction != unused_in and limit is not None and 0 < limit < np.inf:
            ax.axhline(limit, color=FAINT, ls=style, label=f"{name} to {verb} {limit:g}")
            drawn.append(limit)
    logs = np.log10(drawn or [1.0])
    margin = max(0.06 * np.ptp(logs), 0.3)
    ax.set_ylim(10.0 ** np.clip([logs.min() - margin, logs.max() + margin], -320, 300))
    ax.set(yscale="log", ylabel="F ratio of the move" if name == "F" else "p-value of the move")


def _off_scale(ax: Any, values: Floats, beyond: Bools) -> None:
    """Write at the edge what the axis cannot hold: a perfect fit, or a p-value of 0."""
    for at in np.flatnonzero(beyond):
        top = values[at] > 0
        text = "0" if values[at] == 0 else "∞" if top else "−∞"
        place = {"ha": "center", "va": "top" if top else "bottom"}
        ax.text(at, 0.99 if top else 0.01, text, transform=ax.get_xaxis_transform(), **place)


def _mark_kept(ax: Any, step: int) -> Any:
    return ax.axvline(step, color=ACCENT, lw=1, alpha=0.7, zorder=1, label=f"kept: step {step}")


def coefficients(table: pd.DataFrame, scale: str, step: int, ax: Any = None) -> Any:
    """One line a coefficient, named at its right end; the largest, if not all names fit."""
    names = canvas.shortened(table.columns.tolist())
    height = max(3.8, 0.8 + LINE * min(len(names), _MOST_NAMED))
    ax = canvas.axes_for(ax, 6.0 + canvas.text_width(names), height)

    marker = "o" if len(table) <= 15 else None
    lines = [
        ax.plot(table.index, column, marker=marker, ms=4, label=name)[0]
        for name, column in zip(names, table.to_numpy().T)
    ]
    ax.axhline(0, color=FAINT, lw=0.8, zorder=1)
    ax.legend(handles=[_mark_kept(ax, step)], fontsize="small")
    ax.set(xlabel="Step", ylabel=f"Standardised coefficient{scale}")
    canvas.whole_ticks(ax)

    size, most = canvas.lettering(ax, "y", min(len(names), _MOST_NAMED))
    named = np.argsort(-np.abs(table.to_numpy()).max(axis=0), kind="stable")
    named = named[: min(most, _MOST_NAMED)]
    ends, (low, high) = table.to_numpy()[-1, named], ax.get_ylim()
    for at, end, place in zip(
        named, ends, canvas.spread_out((ends - low) / (high - low), 1 / most)
    ):
        colour = lines[at].get_color()
        leader = {"arrowstyle": "-", "color": colour, "lw": 0.5, "ls": ":", "relpos": (0, 0.5)}
        ax.annotate(
            names[at],
            (len(table) - 1, end),
            (1.06, place),
            textcoords="axes fraction",
            arrowprops={**leader, "patchA": None},
            color=colour,
            fontsize=size,
            va="center",
            **LITERAL,
        )
    return ax
