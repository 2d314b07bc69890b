"""What all plots share: creating the Axes, the colours, and fitting labels into the space.

Terms are named by the user, so a plot may have hundreds of labels, very long ones, or labels that
contain dollar signs. The functions here size the figure and the text so that these stay legible.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxisName = Literal["x", "y"]

MAIN_COLOUR = "C0"
ACCENT_COLOUR = "C3"
FAINT_COLOUR = "0.55"
PALE_COLOUR = "0.78"
# The text properties for names, which must not be interpreted as mathematics or TeX.
LITERAL_TEXT = {"parse_math": False, "usetex": False}
LINE_HEIGHT = 0.17  # of small text, in inches

_LETTER_WIDTH = 0.07  # of small text, in inches
_MAX_NAME_LENGTH = 40  # in characters
_MIN_FONT_SIZE = 5.0  # in points
_MAX_FIGURE_SIZE = 16.0  # in inches
POINTS_PER_INCH = 72
_LINE_SPACING = 1.2  # the height of a line, as a multiple of the font size


def get_axes(
    ax: Axes | None, width: float = 6.0, height: float = 3.8, max_size: float = _MAX_FIGURE_SIZE
) -> Axes:
    """Return the user's Axes, or if there are none, those of a new figure of this many inches."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        size = min(width, max_size), min(height, max_size)
        _, new_axes = pyplot.subplots(figsize=size, layout="constrained")
        return new_axes
    if not isinstance(ax, pyplot.Axes):
        raise InputError(
            f"ax: expected one matplotlib Axes, as from 'fig, ax = plt.subplots()', not a "
            f"{type(ax).__name__}."
        )
    return ax


def shorten_names(names: Sequence[str]) -> list[str]:
    """Put each name on one line, and cut the middle out of a long one.

    Names that differ only in the middle are left whole, so that they can be told apart.
    """
    full_names = [_replace_unprintable(str(name)) for name in names]
    short_by_full = {name: _cut_middle(name) for name in full_names}
    uses = Counter(short_by_full.values())
    return [short_by_full[name] if uses[short_by_full[name]] == 1 else name for name in full_names]


def _replace_unprintable(name: str) -> str:
    return "".join(character if character.isprintable() else " " for character in name)


def _cut_middle(name: str) -> str:
    """Replace the middle of a name that is too long by an ellipsis."""
    if len(name) <= _MAX_NAME_LENGTH:
        return name
    half = _MAX_NAME_LENGTH // 2
    return f"{name[:half]}…{name[1 - half :]}"


def text_width(labels: Sequence[str]) -> float:
    """Return the approximate width of the longest label, in inches."""
    return _LETTER_WIDTH * max(map(len, labels), default=0)


def _axis_length(ax: Axes, axis: AxisName) -> float:
    """Return the length of an axis, in inches."""
    box = ax.get_window_extent()
    pixels = box.width if axis == "x" else box.height
    return pixels / ax.figure.dpi


def fit_font_size(ax: Axes, axis: AxisName, n_lines: int) -> tuple[float, int]:
    """Choose a font size for lines of text that are stacked along an axis.

    Returns
    -------
    font_size
        In points: the usual size, or a smaller one that fits all `n_lines`, down to a minimum.
    max_lines
        The number of lines that fit at that size, which may be fewer than `n_lines`.
    """
    usual_size = 0.9 * import_extra("matplotlib", "plot").rcParams["font.size"]
    available_points = POINTS_PER_INCH * _axis_length(ax, axis) / _LINE_SPACING
    font_size = min(usual_size, max(_MIN_FONT_SIZE, available_points / max(n_lines, 1)))
    max_lines = int(available_points / font_size + 1e-6)  # an exact fit must not be rounded down
    return font_size, max(1, max_lines)


def set_tick_labels(ax: Axes, axis: AxisName, labels: Sequence[str]) -> None:
    """Label the positions 0, 1, ... of an axis. Crowded labels are rotated, shrunk and thinned."""
    font_size, max_labels = fit_font_size(ax, axis, len(labels))
    spacing = max(1, math.ceil(len(labels) / max_labels))

    style: dict[str, Any] = {"fontsize": font_size, **LITERAL_TEXT}
    width_side_by_side = len(labels) * (text_width(labels) + _LETTER_WIDTH)
    if axis == "x" and width_side_by_side > _axis_length(ax, "x"):
        style["rotation"] = 90

    set_ticks = ax.set_xticks if axis == "x" else ax.set_yticks
    set_ticks(range(0, len(labels), spacing), labels[::spacing], **style)


def use_integer_x_ticks(ax: Axes) -> None:
    """Put the ticks of the x axis at whole numbers only."""
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def add_legend(ax: Axes, location: str = "best") -> None:
    """Add a legend whose text is shown literally, if anything on the Axes has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        for text in ax.legend(loc=location, fontsize="small").get_texts():
            text.set(**LITERAL_TEXT)


def add_legend_below(ax: Axes, handles: dict[str, Any]) -> None:
    """Add a legend in one row below the x axis, where it hides nothing. The keys are its labels."""
    ax.legend(
        handles.values(),
        handles.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=len(handles),
        borderaxespad=4.2,  # in font sizes: enough to clear the ticks and the label
        frameon=False,
        fontsize="small",
    )


def spread_positions(targets: Floats, min_distance: float) -> Floats:
    """Return positions in [0, 1] near the targets, in their order and `min_distance` apart or more.

    This keeps labels from overlapping. After ``k * min_distance`` is subtracted from the k-th
    smallest target, the positions need only be non-decreasing. The running maximum from the left
    achieves that by pushing crowded labels up, and the running minimum from the right by pushing
    them down. Their mean spreads the labels both ways.
    """
    order = np.argsort(targets, kind="stable")
    offsets = min_distance * np.arange(len(targets))
    shifted = targets[order] - offsets

    upper_envelope = np.maximum.accumulate(shifted)
    lower_envelope = np.minimum.accumulate(shifted[::-1])[::-1]
    non_decreasing = (upper_envelope + lower_envelope) / 2

    # Leave half a distance free at either end of the axis.
    highest = 1 - min_distance * (len(targets) - 0.5)
    positions = np.empty(len(targets))
    positions[order] = np.clip(non_decreasing, min_distance / 2, highest) + offsets
    return positions
