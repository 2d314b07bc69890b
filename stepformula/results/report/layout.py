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
# Beyond these limits, a number may be written with an exponent.
_MAX_PLAIN_RATIO = 1000
_MIN_PLAIN_COEFFICIENT = 1e-4
_MAX_PLAIN_COEFFICIENT = 1e9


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
    style = _choose_ratio_format(lower, upper) if is_ratio else _choose_format(lower, upper)
    return f"{estimate:{style}} ({lower:{style}} to {upper:{style}})"


def _choose_format(lower: float, upper: float) -> str:
    """Return a format in which a coefficient's interval spans 20 or more of the last digit."""
    size = max(abs(lower), abs(upper))
    decimals = math.ceil(-math.log10((upper - lower) / 20))
    if _MIN_PLAIN_COEFFICIENT < size < _MAX_PLAIN_COEFFICIENT:
        return f",.{max(decimals, 0)}f"
    return f".{max(decimals + math.floor(math.log10(size)), 1)}e"


def _choose_ratio_format(lower: float, upper: float) -> str:
    """Return two decimals, by custom, or more if the limits would look equal, or 0.

    A ratio that is very large or very small gets three significant digits instead.
    """
    if lower < 1 / _MAX_PLAIN_RATIO or upper > _MAX_PLAIN_RATIO:
        return ".3g"
    smallest = min((upper - lower) / 2, lower)
    return f".{max(math.ceil(-math.log10(smallest)), _MIN_RATIO_DECIMALS)}f"
