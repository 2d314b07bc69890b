"""A report's numbers as lines of text, which all its formats and its plot share.

    Term        N   Events   Odds ratio (95% CI)       p
    age       418      161   1.04 (1.02 to 1.06)  <0.001      a "term" line, with its one effect
    edema                                          0.002      a "term" line, with the term's test
      absent  354      116             reference              a "level" line
      present  44       26   1.80 (0.91 to 3.56)   0.091

A multinomial model also has a "section" line before the effects on each class, and one before the
tests of its terms. A mixed model's variances follow the effects, in a section of their own.
"""

import math
from enum import StrEnum
from itertools import groupby
from operator import itemgetter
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


class VarianceLine(NamedTuple):
    """A variance or a correlation of a mixed model. The fields are keys of stored reports."""

    name: str
    value: float
    n_groups: int | None = None
    is_correlation: bool = False


class Layout(NamedTuple):
    """The whole table as text.

    Each heading is given in the parts that a narrow column puts on separate lines, such as
    ["Adjusted", "odds ratio", "(95% CI)"]. `effect_column` is the position of the column of
    adjusted effects. The next column has their p-values.
    """

    headings: list[list[str]]
    lines: list[Line]
    effect_column: int

    @property
    def headers(self) -> list[str]:
        """Each heading on one line."""
        return [" ".join(parts) for parts in self.headings]


def format_confidence(alpha: float) -> str:
    """Return the level of the intervals, such as "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def lay_out(table: pd.DataFrame, effect: str, alpha: float, *, is_ratio: bool) -> Layout:
    """Return the headings and lines of a report's table, without the counts that it lacks.

    `effect` is what the estimates are, such as "odds ratio".
    """
    count_headings = {"nobs": "N", "trials": "Trials", "events": "Events"}
    counts = [name for name in count_headings if name in table and table[name].notna().any()]
    interval = f"({format_confidence(alpha)} CI)"
    effect_headings = {"": [effect.capitalize(), interval]}
    if "univariable_estimate" in table:
        effect_headings = {
            "univariable_": ["Unadjusted", effect, interval],
            "": ["Adjusted", effect, interval],
        }

    headings = [["Term"], *([count_headings[name]] for name in counts)]
    for heading in effect_headings.values():
        headings += [heading, ["p"]]
    effect_column = headings.index(effect_headings[""])
    if "importance" in table:
        headings.append(["Importance"])

    writer = _LineWriter(counts, list(effect_headings), is_ratio)
    if "class" not in table or table.empty:
        return Layout(headings, writer.write_terms(table), effect_column)

    # A term's test is of all classes together, so it gets a section of its own.
    blanks = [""] * (len(headings) - 1)
    lines = []
    without_tests = table.assign(**dict.fromkeys(table.filter(like="term_p_value"), np.nan))
    for name, section in without_tests.groupby("class", sort=False):
        lines += [Line("section", [f"Class: {name}", *blanks]), *writer.write_terms(section)]
    if table.filter(like="term_p_value").notna().any(axis=None):
        lines.append(Line("section", ["All classes", *blanks]))
        lines += map(writer.write_heading, table.drop_duplicates("term_index").to_dict("records"))
    return Layout(headings, lines, effect_column)


def with_variances(layout: Layout, variances: list[VarianceLine]) -> Layout:
    """Return a layout with a section for a mixed model's variances, if it has any.

    The column N has the number of groups, and the column of effects has the variance.
    """
    if not variances:
        return layout

    def write_cells(name: str, count: int | None, text: str) -> list[str]:
        cells = [name] + [""] * (len(layout.headings) - 1)
        if count is not None and ["N"] in layout.headings:
            cells[layout.headings.index(["N"])] = f"{count:,}"
        cells[layout.effect_column] = text
        return cells

    lines = [Line("section", write_cells("Random effects", None, "Variance (SD)"))]
    for name, value, n_groups, is_correlation in variances:
        if not is_correlation:
            text = f"{_format_significant(value)} ({_format_significant(math.sqrt(value))})"
        else:
            text = "no correlation" if math.isnan(value) else f"correlation {value:z.2f}"
        lines.append(Line("level", write_cells(name, n_groups, text)))
    return layout._replace(lines=layout.lines + lines)


def _format_significant(value: float) -> str:
    """Return a number that is not negative with three significant digits, or all whole ones."""
    if not _MIN_PLAIN_COEFFICIENT < value < _MAX_PLAIN_COEFFICIENT:
        return f"{value:.3g}"
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0)}f}"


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

    def write_terms(self, table: pd.DataFrame) -> list[Line]:
        """Return the lines of all the terms in a table, or in one class's part of it."""
        lines = []
        for _, effects in groupby(table.to_dict("records"), itemgetter("term_index")):
            lines += self._write_term(list(effects))
        return lines

    def write_heading(self, effect: dict[str, Any]) -> Line:
        """Return the line that has only the name and the tests of this effect's term."""
        cells = [effect["term"]] + [""] * len(self.counts)
        for prefix in self.prefixes:
            is_out = effect[f"{prefix}status"] == Status.NOT_SELECTED
            cells.append(Status.NOT_SELECTED.value if is_out else "")
            cells.append(format_journal_p_value(effect[f"{prefix}term_p_value"]))
        return Line("term", cells + _write_importance(effect))

    def _write_term(self, effects: list[dict[str, Any]]) -> list[Line]:
        """Return one line for a term without levels, or else a heading and a line for each."""
        first = effects[0]
        importance = _write_importance(first)
        has_reference = any(effect["reference"] for effect in effects)
        if len(effects) == 1 and not first["level"]:
            cells = [first["term"], *self._write_effect(first, is_level=False), *importance]
            return [Line("term", cells, first)]

        lines = [self.write_heading(first)]
        for effect in effects:
            # A slope is among the levels if the missing values of its variable have a line too.
            is_slope = effect["level"] == "" and not has_reference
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
                    format_journal_p_value(effect[f"{prefix}p_value"]),
                ]
            elif is_level:
                cells += ["" if status == Status.NOT_SELECTED else status, ""]
            else:  # the line is the whole term's
                cells += [status, format_journal_p_value(effect[f"{prefix}term_p_value"])]
        return cells


def _write_importance(effect: dict[str, Any]) -> list[str]:
    """Return the cell for the importance of an effect's term, if the report is of an average."""
    return [f"{effect['importance']:.2f}"] if "importance" in effect else []


def format_journal_p_value(p_value: float) -> str:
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
        return f"z,.{max(decimals, 0)}f"
    return f".{max(decimals + math.floor(math.log10(size)), 1)}e"


def _choose_ratio_format(lower: float, upper: float) -> str:
    """Return two decimals, by custom, or more if the limits would look equal, or 0.

    A ratio that is very large or very small gets three significant digits instead.
    """
    if lower < 1 / _MAX_PLAIN_RATIO or upper > _MAX_PLAIN_RATIO:
        return ".3g"
    smallest = min((upper - lower) / 2, lower)
    return f".{max(math.ceil(-math.log10(smallest)), _MIN_RATIO_DECIMALS)}f"
