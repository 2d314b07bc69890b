"""Summaries and their tables, as text, HTML, LaTeX and CSV.

A summary shows the names of columns and levels, which may contain any character. statsmodels'
classes copy them into their output almost unchanged. The subclasses here escape them.

`Table` and `SelectionSummary` lay out stepformula's own summaries. `escape_summary` wraps a summary
that statsmodels made. Users' pickles refer to the classes of this module and to their instance
attributes by name, so those names must not change.
"""

import copy
import textwrap
from collections.abc import Iterable
from itertools import zip_longest

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Cell, SimpleTable

from stepformula.display import html_style
from stepformula.display.escaping import escape_html, escape_latex, format_csv
from stepformula.display.formats import escape_control_characters

_TEXT_WIDTH = 78  # in characters, as in statsmodels' summaries
_MAX_CELL_WIDTH = 56  # a longer cell is wrapped
_MIN_WRAP_POSITION = 12  # a break this early would leave the line almost empty
_MIN_COLUMN_SPACING = 2


def _escape_if_text(value: object) -> object:
    """Escape the control characters of a string. A number is left for its table to format."""
    return escape_control_characters(value) if isinstance(value, str) else value


def _is_heading(cell: Cell) -> bool:
    """Return whether a cell names a column or a row. statsmodels calls a row's name a stub."""
    return cell.datatype in ("header", "stub")


def _format_html_cell(cell: Cell) -> str:
    text = escape_html(cell.data)
    return f"<th>{text}</th>" if _is_heading(cell) else f"<td>{text}</td>"


def _format_latex_cell(cell: Cell) -> str:
    text = escape_latex(cell.data)
    return rf"\textbf{{{text}}}" if _is_heading(cell) else text


class EscapedTable(SimpleTable):
    """A statsmodels table whose cells are escaped in HTML, LaTeX and CSV.

    `SimpleTable` itself escapes nothing in HTML, and only a few characters in LaTeX.
    """

    def as_html(self, **fmt_dict: object) -> str:
        """Return the table as HTML. statsmodels' formatting options are ignored."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        for row in self:
            lines.append(f"<tr>{''.join(map(_format_html_cell, row))}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        """Return the table as a LaTeX tabular, with the rules of the booktabs package.

        `center` wraps it in a center environment. statsmodels' formatting options are ignored.
        """
        alignments = "".join("l" if _is_heading(cell) else "r" for cell in self[-1])
        lines = [rf"\begin{{tabular}}{{{alignments}}}"]
        if self.title:
            title = escape_latex(self.title)
            lines.append(rf"\multicolumn{{{len(alignments)}}}{{c}}{{{title}}} \\")

        lines.append(r"\toprule")
        for row in self:
            lines.append(" & ".join(map(_format_latex_cell, row)) + r" \\")
            if row.datatype == "header":
                lines.append(r"\midrule")
        lines += [r"\bottomrule", r"\end{tabular}"]

        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **fmt_dict: object) -> str:
        """Return the table as CSV. statsmodels' formatting options are ignored."""
        title_rows = [[self.title]] if self.title else []
        return format_csv(title_rows + self.data)


class _TheirTable(EscapedTable):
    """A wrapper for a table that statsmodels made, which keeps statsmodels' layout as text."""

    def __init__(self, table: SimpleTable) -> None:
        super().__init__([[""]], title=table.title)
        self[:] = table  # a table is a list of its rows
        self._table = table

    def as_text(self, **fmt_dict: object) -> str:
        """Return statsmodels' text for a copy of the table, with control characters escaped."""
        table = copy.deepcopy(self._table)
        table.title = _escape_if_text(table.title)
        for row in table:
            for cell in row:
                cell.data = _escape_if_text(cell.data)
        return table.as_text(**fmt_dict)


class Table(EscapedTable):
    """A table of stepformula's own summaries. As text, it wraps long cells.

    Parameters
    ----------
    rows
        The cells, already formatted as strings.
    headers
        The names of the columns, or None for a table without a header row.
    label_columns
        The positions of the columns that name the rows. They are aligned left, and the others,
        which hold numbers, are aligned right.
    title
        The caption, if any.
    """

    def __init__(
        self,
        rows: list[list[str]],
        headers: list[str] | None,
        label_columns: set[int],
        title: str = "",
    ) -> None:
        super().__init__(rows, headers, title=title)
        self._labels = label_columns
        first_body_row = 1 if headers else 0
        for row in self[first_body_row:]:
            for column in label_columns:
                row[column].datatype = "stub"

    def as_html(self, **fmt_dict: object) -> str:
        """Return the table as HTML, with the decimal points of each column in line.

        statsmodels' formatting options, `fmt_dict`, are ignored.
        """
        has_headers = self[0].datatype == "header"
        columns = []
        for position, column in enumerate(zip(*self)):
            texts = [escape_html(cell.data) for cell in column]
            is_label = position in self._labels
            cells = (
                [html_style.heading_cell(texts.pop(0), is_label=is_label)] if has_headers else []
            )
            if is_label:
                cells += map(html_style.label_cell, texts)
            elif has_headers:
                cells += html_style.align_decimal_points(texts)
            else:  # each line has another statistic
                cells += map(html_style.value_cell, texts)
            columns.append(cells)
        return html_style.html_table(zip(*columns), escape_html(self.title))

    def as_text(self, **fmt_dict: object) -> str:
        """Return the table in aligned columns, between two rules of equals signs.

        statsmodels' formatting options, `fmt_dict`, are ignored.
        """
        # Each cell becomes a list of lines.
        wrapped_rows = [
            [_wrap_cell(escape_control_characters(cell.data)) for cell in row] for row in self
        ]
        widths = [
            max(len(line) for cell in column for line in cell) for column in zip(*wrapped_rows)
        ]
        spacings = self._compute_spacings(widths)
        table_width = sum(widths) + sum(spacings)

        lines = []
        if self.title:
            lines.append(escape_control_characters(self.title).center(table_width).rstrip())
        lines.append("=" * table_width)
        for row, wrapped_cells in zip(self, wrapped_rows):
            for texts in zip_longest(*wrapped_cells, fillvalue=""):
                lines.append(self._align_line(texts, widths, spacings))
            if row.datatype == "header":
                lines.append("-" * table_width)
        lines.append("=" * table_width)
        return "\n".join(lines)

    def _compute_spacings(self, widths: list[int]) -> list[int]:
        """Return the spaces before each column. The columns of numbers share any unused width."""
        spacings = [0] + [_MIN_COLUMN_SPACING] * (len(widths) - 1)
        unused_width = max(_TEXT_WIDTH - sum(widths) - sum(spacings), 0)
        number_columns = [column for column in range(1, len(widths)) if column not in self._labels]
        # Adding the position hands out the remainder, so that the shares add up to `unused_width`.
        for position, column in enumerate(number_columns):
            spacings[column] += (unused_width + position) // len(number_columns)
        return spacings

    def _align_line(self, texts: Iterable[str], widths: list[int], spacings: list[int]) -> str:
        """Join one line of each cell of a row, with labels aligned left and numbers right."""
        line = ""
        for column, text in enumerate(texts):
            justify = str.ljust if column in self._labels else str.rjust
            line += " " * spacings[column] + justify(text, widths[column])
        return line.rstrip()


def _wrap_cell(text: str) -> list[str]:
    """Break a long cell into lines, and indent all but the first."""
    lines = []
    while len(text) > _MAX_CELL_WIDTH:
        length = _find_line_break(text[:_MAX_CELL_WIDTH])
        lines.append(text[:length].rstrip())
        text = "  " + text[length:]
    return [*lines, text]


def _find_line_break(line: str) -> int:
    """Return where to break a full line: after an interaction's colon, or else a space or a "_"."""
    for separator in (":", " ", "_"):
        position = line.rfind(separator)
        if position > _MIN_WRAP_POSITION:
            return position + 1
    return len(line)


class Summary(summary.Summary):
    """A statsmodels summary whose tables and notes are escaped in HTML, LaTeX and CSV.

    Attributes
    ----------
    tables
        The tables, each an `EscapedTable`.
    extra_txt
        The notes that follow the tables, one on each line, or None.
    """

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(escape_html, self._notes()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = [rf"\noindent {escape_latex(note)}" for note in self._notes() if note.strip()]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Return the summary as CSV. A note is one cell, so that no name in it starts another."""
        tables = "\n".join(table.as_csv() for table in self.tables)
        notes = format_csv([note] if note else [] for note in self._notes())
        return f"{tables}\n\n{notes}" if notes else tables


class SelectionSummary(Summary):
    """The summary of any of stepformula's results, which is displayed as its text."""

    @classmethod
    def from_tables(cls, tables: Iterable[Table], notes: Iterable[str]) -> "SelectionSummary":
        """Return the summary that has these tables, with these notes below them."""
        result = cls()
        result.tables += tables
        result.add_extra_txt([escape_control_characters(note) for note in notes])
        return result

    def as_html(self) -> str:
        """Return the tables and the notes as HTML."""
        tables = [table.as_html() for table in self.tables]
        return html_style.html_with_notes(tables, map(escape_html, self._notes()))

    def as_text(self) -> str:
        """Return the tables and the notes. A table without a title continues the one above."""
        lines: list[str] = []
        for table in self.tables:
            table_lines = table.as_text().split("\n")
            if lines and table.title:
                lines.append("")
            elif lines:  # the two tables share one rule, the longer
                table_lines[0] = max(table_lines[0], lines.pop(), key=len)
            lines += table_lines

        wrapper = textwrap.TextWrapper(_TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join([*lines, "", *map(wrapper.fill, self._notes())])

    def __repr__(self) -> str:
        return self.as_text()


class SecondSummary(summary2.Summary):
    """The escaped form of what statsmodels' `summary2()` returns, whose tables are DataFrames."""

    def _to_summary(self) -> Summary:
        """Convert to a `Summary`, with the numbers formatted as each table's settings say."""
        converted = Summary()
        for frame, settings in zip(self.tables, self.settings):
            rows = [
                [settings["float_format"] % x if isinstance(x, float) else str(x) for x in row]
                for row in frame.to_numpy(object).tolist()
            ]
            headers = [str(name) for name in frame.columns] if settings["header"] else None
            stubs = [str(name) for name in frame.index] if settings["index"] else None
            converted.tables.append(EscapedTable(rows, headers, stubs))
        converted.extra_txt = "\n".join(self.extra_txt)
        return converted

    def as_text(self) -> str:
        """Return statsmodels' text for a copy of the summary, with control characters escaped."""
        escaped_copy = copy.copy(self)
        escaped_copy.tables = [
            frame.map(_escape_if_text).rename(index=_escape_if_text, columns=_escape_if_text)
            for frame in self.tables
        ]
        return summary2.Summary.as_text(escaped_copy)

    def as_html(self) -> str:
        return self._to_summary().as_html()

    def as_latex(self, label: str = "") -> str:
        latex = self._to_summary().as_latex()
        return f"{latex}\n\\label{{{label}}}" if label else latex


def escape_summary(
    original: summary.Summary | summary2.Summary | SimpleTable | str,
) -> Summary | SecondSummary | EscapedTable | str:
    """Return a copy of a statsmodels summary or table that escapes names in every format."""
    if isinstance(original, str):  # the summary of an F test
        return original
    if isinstance(original, SimpleTable):
        return _TheirTable(original)
    if isinstance(original, summary2.Summary):
        escaped_summary2 = SecondSummary()
        escaped_summary2.__dict__.update(vars(original))
        return escaped_summary2

    escaped_summary = Summary()
    escaped_summary.tables = [_TheirTable(table) for table in original.tables]
    escaped_summary.extra_txt = original.extra_txt
    return escaped_summary
