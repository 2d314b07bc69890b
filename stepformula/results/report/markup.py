"""A report as HTML, Markdown or LaTeX. Every name and note is escaped, and so stays plain text.

pandas' writers do not serve here: they cannot indent the levels or add the notes, and those for
Markdown and LaTeX need packages that stepformula does not require.
"""

import re

from stepformula.display import html_style
from stepformula.display.escaping import escape_html, escape_latex, escape_markdown
from stepformula.results.report.layout import Layout, Line

_MINUS_SIGN = re.compile(r"(?<!e)-(?=\d)")
_MAX_LINES_ON_A_PAGE = 50
_MAX_UNBROKEN_NAME = 32  # in characters


def write_html(layout: Layout, notes: list[str]) -> str:
    """Return a table, and a paragraph for each note."""
    heading_cells = [
        html_style.heading_cell(" <br/>".join(map(escape_html, parts)), is_label=position == 0)
        for position, parts in enumerate(layout.headings)
    ]
    table = html_style.html_table([heading_cells, *map(_write_html_cells, layout.lines)])
    return html_style.html_with_notes([table], map(escape_html, notes))


def _write_html_cells(line: Line) -> list[str]:
    name, *values = map(escape_html, line.cells)
    name_cell = html_style.label_cell(
        name, is_indented=line.kind == "level", is_bold=line.kind == "section"
    )
    return [name_cell, *map(html_style.value_cell, values)]


def write_markdown(layout: Layout, notes: list[str]) -> str:
    """Return a table of pipes, as GitHub, Quarto and pandoc read it, and a paragraph a note."""
    name_formats = {"section": "**{}**", "term": "{}", "level": "&emsp;{}"}
    rows = [list(map(escape_markdown, layout.headers))]
    for line in layout.lines:
        name, *cells = map(escape_markdown, line.cells)
        rows.append([name_formats[line.kind].format(name), *cells])

    # The cells are padded, so that the table can be read as it is.
    name_width, *widths = (max(3, *map(len, column)) for column in zip(*rows))
    rows.insert(1, [":".ljust(name_width, "-"), *(":".rjust(width, "-") for width in widths)])
    lines = [
        f"| {' | '.join([name.ljust(name_width), *map(str.rjust, cells, widths)])} |"
        for name, *cells in rows
    ]
    return "\n\n".join(["\n".join(lines), *map(escape_markdown, notes)]) + "\n"


def write_latex(layout: Layout, notes: list[str]) -> str:
    """Return a table with the rules of the booktabs package, and the notes, in small type.

    A table that may not fit on one page is a longtable, and any other a tabular.
    """
    is_long = len(layout.lines) > _MAX_LINES_ON_A_PAGE
    # The box centres a table that is a little too wide, in place of letting it run off the page.
    begin = r"\begin{longtable}" if is_long else r"\makebox[\linewidth]{\begin{tabular}"
    end = r"\end{longtable}" if is_long else r"\end{tabular}}"
    name_formats = {"section": r"\textbf{{{}}}", "term": "{}", "level": r"\quad {}"}
    has_long_name = any(len(line.cells[0]) > _MAX_UNBROKEN_NAME for line in layout.lines)
    alignments = ("p{4cm}" if has_long_name else "l") + "r" * (len(layout.headers) - 1)
    lines = [
        r"{\footnotesize\setlength{\tabcolsep}{4pt}\raggedright",
        f"{begin}{{{alignments}}}",
        r"\toprule",
        " & ".join(map(_write_latex_heading, layout.headings)) + r" \\",
        r"\midrule\endhead" if is_long else r"\midrule",
    ]
    for line in layout.lines:
        name, *cells = map(escape_latex, line.cells)
        if has_long_name:
            name = r"\raggedright " + name.replace(r"\_", r"\_\allowbreak{}")
        # In a column of numbers, a hyphen that starts a number is a minus sign.
        cells = [_MINUS_SIGN.sub("$-$", cell) for cell in cells]
        lines.append(" & ".join([name_formats[line.kind].format(name), *cells]) + r" \\")
    lines += [r"\bottomrule", end, r"\par\smallskip"]
    lines += [rf"{escape_latex(note)}\par" for note in notes]
    return "\n".join([*lines, "}", ""])


def _write_latex_heading(parts: list[str]) -> str:
    """Return a heading with its parts on separate lines, which keeps its column narrow."""
    stacked = r" \\ ".join(map(escape_latex, parts))
    return rf"\shortstack[r]{{{stacked}}}" if len(parts) > 1 else stacked
