"""A report as HTML, Markdown or LaTeX. Every name and note is escaped, and so stays plain text.

pandas' writers do not serve here: they cannot indent the levels or add the notes, and the last two
need packages that stepformula does not require.
"""

import re

from stepformula.display.escaping import escape_html, escape_latex, escape_markdown
from stepformula.display.html_style import label_cell, style_html
from stepformula.results.report.layout import Layout, Line, split_heading

_MINUS_SIGN = re.compile(r"(?<!e)-(?=\d)")
_MAX_LINES_ON_A_PAGE = 50
_MAX_UNBROKEN_NAME = 32  # in characters


def write_html(layout: Layout, notes: list[str]) -> str:
    """Return a table and a paragraph for each note, with their style sheet."""
    first, *others = map(escape_html, layout.headers)
    others = [text.replace(" (", " <br/>(") for text in others]
    headers = label_cell(first) + "".join(f"<th>{text}</th>" for text in others)
    rows = "\n".join(map(_write_html_line, layout.lines))
    table = (
        f'<table class="report">\n<thead><tr>{headers}</tr></thead>\n'
        f"<tbody>\n{rows}\n</tbody>\n</table>"
    )
    return style_html("\n".join([table, *(f"<p>{escape_html(note)}</p>" for note in notes)]))


def _write_html_line(line: Line) -> str:
    name, *cells = map(escape_html, line.cells)
    others = "".join(f"<td>{cell}</td>" for cell in cells)
    return f'<tr class="{line.kind}">{label_cell(name)}{others}</tr>'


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
    environment = "longtable" if is_long else "tabular"
    name_formats = {"section": r"\textbf{{{}}}", "term": "{}", "level": r"\quad {}"}
    has_long_name = any(len(line.cells[0]) > _MAX_UNBROKEN_NAME for line in layout.lines)
    alignments = ("p{4cm}" if has_long_name else "l") + "r" * (len(layout.headers) - 1)
    lines = [
        r"{\footnotesize\setlength{\tabcolsep}{4pt}\raggedright",
        rf"\begin{{{environment}}}{{{alignments}}}",
        r"\toprule",
        " & ".join(map(_write_latex_header, layout.headers)) + r" \\",
        r"\midrule\endhead" if is_long else r"\midrule",
    ]
    for line in layout.lines:
        name, *cells = map(escape_latex, line.cells)
        if has_long_name:
            name = r"\raggedright " + name.replace(r"\_", r"\_\allowbreak{}")
        # In a column of numbers, a hyphen that starts a number is a minus sign.
        cells = [_MINUS_SIGN.sub("$-$", cell) for cell in cells]
        lines.append(" & ".join([name_formats[line.kind].format(name), *cells]) + r" \\")
    lines += [r"\bottomrule", rf"\end{{{environment}}}", r"\par\smallskip"]
    lines += [rf"{escape_latex(note)}\par" for note in notes]
    return "\n".join([*lines, "}", ""])


def _write_latex_header(header: str) -> str:
    """Return a heading, on several lines if that keeps its column narrow."""
    parts = list(map(escape_latex, split_heading(header)))
    stacked = r" \\ ".join(parts)
    return rf"\shortstack[r]{{{stacked}}}" if len(parts) > 1 else stacked
