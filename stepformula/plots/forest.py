"""The forest plot of a report: a point and an interval for each effect, between columns of text.

The names are the labels of the y axis, and the estimates are annotations at the right of the Axes.
So matplotlib's layout leaves room for both, on the user's Axes too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, import_extra
from stepformula.plots import canvas
from stepformula.plots.canvas import FAINT_COLOUR, LITERAL_TEXT, POINTS_PER_INCH

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LINES = 300
_ROW_HEIGHT = 0.21  # in inches
_PLOT_WIDTH = 3.2  # in inches, without the text
_INK = "0.1"
_PAIR_OFFSET = 0.19  # in lines: how far an unadjusted and an adjusted effect are moved apart
_INDENT_POINTS = 10
_P_COLUMN_POINTS = 44
# An axis that reached further would squeeze all ordinary ratios into one point.
_MAX_LOG_RATIO = math.log(1000)
_MAX_TICKS = 7


class ForestLine(NamedTuple):
    """One line of the plot.

    Attributes
    ----------
    kind
        "level" is indented, "section" is bold, and "term" is plain.
    name, effect_text, p_text
        The text at the left, and the two texts at the right.
    effect
        The row of the report's table, or None for a heading.
    """

    kind: str
    name: str
    effect_text: str
    p_text: str
    effect: dict[str, Any] | None


def plot_forest(
    lines: Sequence[ForestLine], heading: str, axis_label: str, *, is_ratio: bool, ax: Axes | None
) -> Axes:
    """Plot the lines from top to bottom. `heading` is that of the column of estimates."""
    if not lines:
        raise InputError("plot(): the model has no terms, so there is no effect to draw.")
    if len(lines) > _MAX_LINES:
        raise InputError(
            f"plot(): a forest plot holds at most {_MAX_LINES} lines, and this report has "
            f"{len(lines):,}. Draw those that matter from its table."
        )
    names = canvas.shorten_names([line.name for line in lines])
    texts = [heading, *(line.effect_text for line in lines)]
    width = _PLOT_WIDTH + canvas.text_width(names) + canvas.text_width(texts) + 1.0
    ax = canvas.get_axes(ax, width, 1.2 + _ROW_HEIGHT * len(lines), max_size=math.inf)

    adjusted = _read_effects(lines, prefix="")
    unadjusted = _read_effects(lines, prefix="univariable_")
    _set_up_x_axis(ax, np.hstack([adjusted, unadjusted]), is_ratio)
    ax.set(xlabel=axis_label, ylim=(len(lines) - 0.4, -0.6))
    ax.axvline(1 if is_ratio else 0, color=FAINT_COLOUR, lw=0.8, zorder=1)

    if np.isnan(unadjusted).all():
        _draw_effects(ax, adjusted, 0.0, colour=_INK, fill=_INK)
    else:
        hollow = _draw_effects(ax, unadjusted, -_PAIR_OFFSET, colour="0.45", fill="white")
        filled = _draw_effects(ax, adjusted, _PAIR_OFFSET, colour=_INK, fill=_INK)
        canvas.add_legend_below(ax, {"unadjusted": hollow, "adjusted": filled})

    _shade_terms(ax, lines)
    font_size, _ = canvas.fit_font_size(ax, "y", len(lines))
    _write_names(ax, lines, names, font_size)
    _write_estimates(ax, lines, heading, font_size)
    return ax


def _read_effects(lines: Sequence[ForestLine], prefix: str) -> Floats:
    """Return each line's estimate, lower limit and upper limit, with shape (3, n_lines)."""
    keys = [prefix + name for name in ("estimate", "ci_lower", "ci_upper")]
    return np.array([[(line.effect or {}).get(key, np.nan) for line in lines] for key in keys])


def _set_up_x_axis(ax: Axes, effects: Floats, is_ratio: bool) -> None:
    """Choose limits that show the estimates, the line of no effect, and most intervals whole.

    An interval is cut off if it reaches further beyond the estimates than their own range plus a
    typical interval's width. A ratio beyond the end of the axis is shown only by an arrow.
    """
    if is_ratio:
        with np.errstate(divide="ignore"):
            effects = np.clip(np.log(effects), -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    estimates, lower, upper = effects
    widths = (upper - lower)[np.isfinite(upper - lower)]
    least = np.nanmin(np.append(estimates, 0.0))
    most = np.nanmax(np.append(estimates, 0.0))
    reach = most - least + (np.median(widths) if len(widths) else 0.0)
    left = max(np.nanmin(np.append(lower, least)), least - reach)
    right = min(np.nanmax(np.append(upper, most)), most + reach)
    margin = 0.04 * (right - left) or 1.0
    limits = np.array([left - margin, right + margin])

    if is_ratio:
        ax.set(xscale="log", xlim=np.exp(limits))
        ticks = _choose_ratio_ticks(*np.exp(limits))
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    else:
        ax.set_xlim(*limits)
        ax.locator_params(axis="x", nbins=_MAX_TICKS - 2)
    ax.spines[["left", "right", "top"]].set_visible(False)


def _choose_ratio_ticks(left: float, right: float) -> list[float]:
    """Return a few round ratios between two limits, such as 0.5, 1, 2 and 5."""
    if right / left < 4:  # over so short a range, a log axis is nearly linear
        locator = import_extra("matplotlib.ticker", "plot").MaxNLocator(5, steps=[1, 2, 5, 10])
        return [tick for tick in locator.tick_values(left, right) if left <= tick <= right]

    powers = range(math.floor(math.log10(left)), math.ceil(math.log10(right)) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        ticks = [multiple * 10.0**power for power in powers for multiple in multiples]
        ticks = [tick for tick in ticks if left <= tick <= right]
        if len(ticks) <= _MAX_TICKS:
            break
    return ticks


def _draw_effects(ax: Axes, effects: Floats, offset: float, colour: str, fill: str) -> Any:
    """Draw the estimates as squares on their intervals, and return the squares for a legend."""
    estimates, lower, upper = effects
    heights = np.arange(len(estimates)) + offset
    left, right = ax.get_xlim()
    has_interval = ~np.isnan(lower)
    ends = np.clip([lower, upper], left, right)[:, has_interval]
    ax.hlines(heights[has_interval], *ends, color=colour, lw=1.1)
    for marker, edge, is_cut in (("<", left, lower < left), (">", right, upper > right)):
        if is_cut.any():
            edges = np.full(is_cut.sum(), edge)
            ax.plot(edges, heights[is_cut], marker, color=colour, ms=4, clip_on=False)
    (squares,) = ax.plot(estimates, heights, "s", color=colour, markerfacecolor=fill, ms=4.2)
    return squares


def _shade_terms(ax: Axes, lines: Sequence[ForestLine]) -> None:
    """Shade the lines of every other term, to guide the eye from a name to its interval."""
    starts = [position for position, line in enumerate(lines) if line.kind != "level"]
    spans = list(zip(starts, [*starts[1:], len(lines)]))
    for start, end in spans[::2]:
        ax.axhspan(start - 0.5, end - 0.5, color="0.955", lw=0, zorder=0)


def _write_names(ax: Axes, lines: Sequence[ForestLine], names: list[str], font_size: float) -> None:
    """Write the names at the left, aligned left, with the levels indented."""
    indented = [f"    {name}" if line.kind == "level" else name for line, name in zip(lines, names)]
    ax.set_yticks(range(len(lines)), indented, fontsize=font_size, ha="left", **LITERAL_TEXT)
    labels = ax.get_yticklabels()
    for line, label in zip(lines, labels):
        label.set_fontweight("bold" if line.kind == "section" else "normal")
    ax.tick_params(axis="y", length=0, pad=_width_in_points(labels) + _INDENT_POINTS)


def _write_estimates(ax: Axes, lines: Sequence[ForestLine], heading: str, font_size: float) -> None:
    """Write the estimates and the p-values in two columns at the right, under their headings."""

    def write(text: str, row: float, points: float, **style: Any) -> Any:
        """Write a text so many points to the right of the Axes."""
        return ax.annotate(
            text,
            (1, row),
            (points, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            fontsize=font_size,
            **{"va": "center_baseline", **style, **LITERAL_TEXT},
        )

    heading_row = -0.7
    heading_style = {"va": "bottom", "fontweight": "bold"}
    column = [write(heading, heading_row, _INDENT_POINTS, **heading_style)]
    column += [write(line.effect_text, row, _INDENT_POINTS) for row, line in enumerate(lines)]
    right_edge = _INDENT_POINTS + _width_in_points(column) + _P_COLUMN_POINTS
    write("p", heading_row, right_edge, ha="right", **heading_style)
    for row, line in enumerate(lines):
        write(line.p_text, row, right_edge, ha="right")


def _width_in_points(texts: Sequence[Any]) -> float:
    """Return the width of the widest of some of matplotlib's texts."""
    return max(text.get_window_extent().width * POINTS_PER_INCH / text.figure.dpi for text in texts)
