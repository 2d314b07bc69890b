"""A report's numbers as lines of text, which all its formats and its plot share.

    Term        N   Events   Odds ratio (95% CI)       p
    age       418      161   1.04 (1.02 to 1.06)  <0.001      a "term" line, with its one effect
    edema                                          0.002      a "term" line, with the term's test
      absent  354      116             reference              a "level" line
      present  44       26   1.80 (0.91 to 3.56)   0.091

A multinomial model also has a "section" line before the effects on each class.
"""

import math
import re
from enum import StrEnum
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

_SMALLEST_P_VALUE = 0.001
_MIN_RATIO_DECIMALS = 2
_MAX_DECIMALS = 6  # beyond this, or beyond the next limit, a number is written with an exponent
_MAX_PLAIN_NUMBER = 1e7


class Status(StrEnum):
    """Why an effect has an estimate or not. The values are shown in its place, and are pickled."""

    ESTIMATED = "estimated"
    REFERENCE = "reference"
    SPLINE = "spline"
    POLYNOMIAL = "polynomial"
    SEVERAL_COLUMNS = "several columns"
    NOT_ESTIMABLE = "not estimable"
    NOT_SELECTED = "not selected"


class Line(NamedTuple):
    """One line of the table."""

    kind: Literal["section", "term", "level"]
    cells: list[str]  # one for each column, starting with the name
    effect: dict[str, Any] | None = None  # the row of the report's table that it shows, if any


class Layout(NamedTuple):
    """The whole table as text."""

    headers: list[str]
    lines: list[Line]


def format_confidence(alpha: float) -> str:
    """Return the level of the intervals, such as "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def effect_heading(ratio_name: str | None, alpha: float, adjective: str = "") -> str:
    """Return the heading of a column of effects, such as "Adjusted odds ratio (95% CI)"."""
    name = f"{adjective} {ratio_name or 'coefficient'}".strip().capitalize()
    return f"{name} ({format_confidence(alpha)} CI)"


def split_heading(heading: str) -> list[str]:
    """Break a heading into short lines, such as "Adjusted", "odds ratio" and "(95% CI)"."""
    return re.split(r"(?<=djusted) | (?=\()", heading)


def lay_out(table: pd.DataFrame, ratio_name: str | None, alpha: float) -> Layout:
    """Return the headings and lines of a report's table, without the columns that are empty."""
    count_headers = {"nobs": "N", "trials": "Trials", "events": "Events"}
    counts = [name for name in count_headers if name in table and table[name].notna().any()]
    adjectives = {"": ""}
    if "univariable_estimate" in table:
        adjectives = {"univariable_": "unadjusted", "": "adjusted"}

    headers = ["Term", *(count_headers[name] for name in counts)]
    for adjective in adjectives.values():
        headers += [effect_heading(ratio_name, alpha, adjective), "p"]
    if "importance" in table:
        headers.append("Importance")

    writer = _LineWriter(counts, list(adjectives), is_ratio=ratio_name is not None)
    lines = []
    sections = table.groupby("class", sort=False) if "class" in table else [(None, table)]
    for name, section in sections:
        if name is not None:
            lines.append(Line("section", [f"Class: {name}"] + [""] * (len(headers) - 1)))
        for _, rows in section.groupby("term_index", sort=False):
            lines += writer.write_term(rows.to_dict("records"))
    return Layout(headers, lines)


class _LineWriter(NamedTuple):
    """Writes the lines of one term at a time.

    Attributes
    ----------
    counts
        The columns of counts to show.
    prefixes
        What starts the names of the columns of each model: "univariable_" if it is shown, and "".
    is_ratio
        Whether the effects are ratios.
    """

    counts: list[str]
    prefixes: list[str]
    is_ratio: bool

    def write_term(self, effects: list[dict[str, Any]]) -> list[Line]:
        """Return one line for a term without levels, or else a heading and a line for each."""
        first = effects[0]
        importance = [f"{first['importance']:.2f}"] if "importance" in first else []
        if len(effects) == 1 and not first["level"] and not first["reference"]:
            cells = [first["term"], *self._write_effect(first, is_level=False), *importance]
            return [Line("term", cells, first)]

        heading = [first["term"]] + [""] * len(self.counts)
        for prefix in self.prefixes:
            is_out = first[f"{prefix}status"] == Status.NOT_SELECTED
            heading.append(Status.NOT_SELECTED.value if is_out else "")
            heading.append(format_p(first[f"{prefix}term_p_value"]))
        lines = [Line("term", heading + importance)]
        for effect in effects:
            # A number has a line without a level if its missing values have one of their own.
            is_slope = effect["level"] == "" and not any(each["reference"] for each in effects)
            name = "per unit" if is_slope else effect["level"]
            cells = [name, *self._write_effect(effect, is_level=True), *[""] * len(importance)]
            lines.append(Line("level", cells, effect))
        return lines

    def _write_effect(self, effect: dict[str, Any], is_level: bool) -> list[str]:
        """Return an effect's counts, and its estimate and p-value in each model."""
        cells = ["" if np.isnan(effect[name]) else f"{effect[name]:,.0f}" for name in self.counts]
        for prefix in self.prefixes:
            status = effect[f"{prefix}status"]
            if status == Status.ESTIMATED:
                numbers = [effect[prefix + name] for name in ("estimate", "ci_lower", "ci_upper")]
                cells += [
                    format_effect(numbers, self.is_ratio),
                    format_p(effect[f"{prefix}p_value"]),
                ]
            elif is_level:
                cells += ["" if status == Status.NOT_SELECTED else status, ""]
            else:  # the line is the whole term's
                cells += [status, format_p(effect[f"{prefix}term_p_value"])]
        return cells


def format_p(p_value: float) -> str:
    """Return a p-value as journals print it, or "" if there is none."""
    if np.isnan(p_value):
        return ""
    return f"<{_SMALLEST_P_VALUE}" if p_value < _SMALLEST_P_VALUE else f"{p_value:.3f}"


def format_effect(numbers: list[float], is_ratio: bool) -> str:
    """Return an estimate and its two limits as text, such as "1.04 (1.02 to 1.06)"."""
    estimate, lower, upper = numbers
    if not upper > lower:  # as in a perfect fit
        return f"{estimate:.4g}"
    decimals = _count_decimals(lower, upper, is_ratio)
    estimate_text, lower_text, upper_text = (_format_number(each, decimals) for each in numbers)
    return f"{estimate_text} ({lower_text} to {upper_text})"


def _count_decimals(lower: float, upper: float, is_ratio: bool) -> int:
    """Return enough decimals for an interval, the same for its estimate and both its limits.

    A coefficient's interval spans at least 20 units of the last place. A ratio has two decimals by
    custom, and more if its limits would then be hard to tell from each other or from 0.
    """
    width = min(upper - lower, _MAX_PLAIN_NUMBER)
    if not is_ratio:
        return max(math.ceil(-math.log10(width / 20)), 0)
    smallest = min(width / 2, max(lower, np.finfo(float).tiny))
    return max(math.ceil(-math.log10(smallest)), _MIN_RATIO_DECIMALS)


def _format_number(value: float, decimals: int) -> str:
    """Return a number with so many decimals, or with significant digits if it is extreme."""
    if decimals <= _MAX_DECIMALS and abs(value) < _MAX_PLAIN_NUMBER:
        return f"{value:,.{decimals}f}"
    if not 0 < abs(value) < math.inf:
        return f"{value:g}"
    # A tight interval, such as that of a ratio for one dollar, needs all its decimals.
    n_digits = decimals + math.floor(math.log10(abs(value))) + 1
    return f"{value:.{min(max(n_digits, 2), 12)}g}"
