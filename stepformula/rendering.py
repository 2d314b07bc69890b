"""statsmodels' summary and table classes, made safe for names and levels of any kind."""

import copy
import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from stepformula.formats import printable

WIDTH = 78
_WIDEST_CELL = 56

_LATEX = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# A spreadsheet runs a cell that starts with one of these, or with their full-width forms.
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r" *[+-](([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|inf) *")


def _without_mathematics(markup: str) -> str:
    r"""Keep a notebook from typesetting $x$, \(x\) or \begin{...} in some HTML.

    MathJax looks for its delimiters within one run of text, so each gets an element of its own.
    """
    return re.sub(r"[$\\]", r"<span>\g<0></span>", markup)


def _html(text: object) -> str:
    return _without_mathematics(html.escape(printable(text).strip()))


def frame_html(table: pd.DataFrame, max_rows: int = 60) -> str:
    """A DataFrame as HTML for a notebook, in which names stay text."""
    return _without_mathematics(table.to_html(max_rows=max_rows))


def _latex(text: object) -> str:
    escaped_text = printable(text).strip().translate(str.maketrans(_LATEX))
    # TeX would join two hyphens into a dash, and two commas or apostrophes into a quotation mark.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", escaped_text)


def _csv_cell(value: object) -> str:
    """A cell's text, after an apostrophe if a spreadsheet would take it for a formula."""
    text = str(value)
    is_formula = _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def _csv(rows: Iterable[Iterable[object]]) -> str:
    """Rows of cells as CSV, with no line break after the last."""
    lines = []
    for row in rows:
        line = io.StringIO()
        # The writer quotes a cell for the characters of its own line ending, so it gets both.
        csv.writer(line, lineterminator="\r\n").writerow(map(_csv_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n"))
    return "\n".join(lines)


class EscapedTable(SimpleTable):
    """SimpleTable puts its cells into HTML as they are, and escapes only a little for LaTeX."""

    def _cells(self) -> list[list[tuple[Any, bool]]]:
        """Each cell's content, and whether it is a heading."""
        return [[(cell.data, cell.datatype in ("header", "stub")) for cell in row] for row in self]

    def as_html(self, **fmt_dict: Any) -> str:
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{_html(self.title)}</caption>"] if self.title else []
        for row in self._cells():
            cells = (("<th>{}</th>" if bold else "<td>{}</td>").format(_html(x)) for x, bold in row)
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        rows = self._cells()
        aligns = "".join("l" if bold else "r" for _, bold in rows[-1])
        lines = [rf"\begin{{tabular}}{{{aligns}}}"]
        if self.title:
            lines.append(rf"\multicolumn{{{len(aligns)}}}{{c}}{{{_latex(self.title)}}} \\")
        lines.append(r"\toprule")
        for row, cells in zip(self, rows):
            texts = (rf"\textbf{{{_latex(x)}}}" if bold else _latex(x) for x, bold in cells)
            lines.append(" & ".join(texts) + r" \\")
            lines += [r"\midrule"] if row.datatype == "header" else []
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **fmt_dict: Any) -> str:
        return _csv([[self.title]] * bool(self.title) + self.data)


def _printable_text(value: object) -> object:
    """Text with its control characters spelled out. A number is left for its table to format."""
    return printable(value) if isinstance(value, str) else value


class _TheirTable(EscapedTable):
    """A table that statsmodels made, whose text stays as it laid it out."""

    def __init__(self, table: SimpleTable) -> None:
        super().__init__([[""]], title=table.title)
        self[:], self._table = table, table

    def as_text(self, **fmt_dict: Any) -> str:
        table = copy.deepcopy(self._table)
        table.title = _printable_text(table.title)
        for row in table:
            for cell in row:
                cell.data = _printable_text(cell.data)
        return table.as_text(**fmt_dict)


class Table(EscapedTable):
    """Of strings. The columns numbered in `labels` name the rows; as text, long ones wrap."""

    def __init__(
        self, rows: list[list[str]], headers: list[str] | None, labels: set[int], title: str = ""
    ) -> None:
        super().__init__(rows, headers, title=title)
        self._labels = labels
        for row in self[bool(headers) :]:
            for at in labels:
                row[at].datatype = "stub"

    def as_text(self, **fmt_dict: Any) -> str:
        rows = [[_wrapped(printable(cell.data)) for cell in row] for row in self]
        widths = [max(len(line) for cell in column for line in cell) for column in zip(*rows)]
        gaps = [0] + [2] * (len(widths) - 1)
        spare = max(WIDTH - sum(widths) - sum(gaps), 0)
        numbers = [at for at in range(1, len(widths)) if at not in self._labels]
        for order, at in enumerate(numbers):
            gaps[at] += (spare + order) // len(numbers)
        width = sum(widths) + sum(gaps)
        lines = [printable(self.title).center(width).rstrip()] * bool(self.title) + ["=" * width]
        for row, cells in zip(self, rows):
            for parts in zip_longest(*cells, fillvalue=""):
                padded = (
                    " " * gaps[at] + (str.ljust if at in self._labels else str.rjust)(x, widths[at])
                    for at, x in enumerate(parts)
                )
                lines.append("".join(padded).rstrip())
            lines += ["-" * width] if row.datatype == "header" else []
        return "\n".join([*lines, "=" * width])


def _wrapped(text: str) -> list[str]:
    """Broken between an interaction's parts where that is possible."""
    lines = []
    while len(text) > _WIDEST_CELL:
        head = text[:_WIDEST_CELL]
        cut = next((at + 1 for mark in ": _" if (at := head.rfind(mark)) > 12), _WIDEST_CELL)
        lines.append(head[:cut].rstrip())
        text = "  " + text[cut:]
    return [*lines, text]


class Summary(summary.Summary):
    """Tables, then `extra_txt` with one note a line."""

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(_html, self._notes()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = [rf"\noindent {_latex(note)}" for note in self._notes() if note.strip()]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Each note is one cell, so that no name in it can start another."""
        tables = "\n".join(table.as_csv() for table in self.tables)
        notes = _csv([note] if note else [] for note in self._notes())
        return f"{tables}\n\n{notes}" if notes else tables


class SelectionSummary(Summary):
    def as_text(self) -> str:
        """A table without a title continues the one above."""
        lines: list[str] = []
        for table in self.tables:
            own = table.as_text().split("\n")
            if lines and not table.title:
                own[0] = max(own[0], lines.pop(), key=len)
            lines += [""] * bool(lines and table.title) + own
        wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join([*lines, "", *map(wrapper.fill, self._notes())])

    def __repr__(self) -> str:
        return self.as_text()


class SecondSummary(summary2.Summary):
    """statsmodels' other summary, whose tables are DataFrames."""

    def _escaped(self) -> Summary:
        plain = Summary()
        for frame, settings in zip(self.tables, self.settings):
            rows = [
                [settings["float_format"] % x if isinstance(x, float) else str(x) for x in row]
                for row in frame.to_numpy(object).tolist()
            ]
            headers = [str(name) for name in frame.columns] if settings["header"] else None
            stubs = [str(name) for name in frame.index] if settings["index"] else None
            plain.tables.append(EscapedTable(rows, headers, stubs))
        plain.extra_txt = "\n".join(self.extra_txt)
        return plain

    def as_text(self) -> str:
        shown = copy.copy(self)
        shown.tables = [
            frame.map(_printable_text).rename(index=_printable_text, columns=_printable_text)
            for frame in self.tables
        ]
        return summary2.Summary.as_text(shown)

    def as_html(self) -> str:
        return self._escaped().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._escaped().as_latex() + f"\n\\label{{{label}}}" * bool(label)


def escaped(plain: Any) -> Any:
    """A copy of a summary or a table of statsmodels, in which names stay text in every format."""
    if isinstance(plain, str):  # the summary of an F test
        return plain
    if isinstance(plain, SimpleTable):
        return _TheirTable(plain)
    if isinstance(plain, summary2.Summary):
        second = SecondSummary()
        second.__dict__.update(vars(plain))
        return second
    safe = Summary()
    safe.tables, safe.extra_txt = [*map(_TheirTable, plain.tables)], plain.extra_txt
    return safe
