"""A report as a file for Word, through python-docx, or for Excel, through pandas and openpyxl."""

import io
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from stepformula.display.formats import escape_control_characters
from stepformula.errors import InputError, import_extra
from stepformula.results.report.layout import Layout

_TABLE_POINTS = 9
_NOTE_POINTS = 8
_INDENT_POINTS = 10
_PADDING_POINTS = 1.5  # above and below the text of a cell
_MARGIN_INCHES = 1.0
_LETTER_POINTS = 4.4  # the width of a letter of the table, on average
_CELL_MARGIN_POINTS = 12  # at both sides together
_MAX_NAME_LETTERS = 34  # a longer name is wrapped

_MAX_EXCEL_WIDTH = 60  # of a column, in characters
_NOTE_WIDTH = 110
# Besides the control characters, these cannot be written in the XML of either format.
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


def _to_xml_text(text: str) -> str:
    """Return text with the characters that XML cannot hold written as escapes, such as \\n."""
    return _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], escape_control_characters(text))


def _check_path(path: Any, suffix: str) -> None:
    """Raise an error unless `path` ends with `suffix`, or is a file that is open for bytes."""
    is_binary_file = hasattr(path, "write") and not isinstance(path, io.TextIOBase)
    is_named = isinstance(path, str | os.PathLike) and str(os.fspath(path)).lower().endswith(suffix)
    if not (is_binary_file or is_named):
        raise InputError(
            f"path: expected the name of a file that ends in {suffix!r}, or a file that is open "
            f"for bytes, not {path!r}."
        )


def _save(contents: io.BytesIO, path: Any) -> None:
    """Write a finished file to a path or an open file. An earlier error leaves no broken file."""
    if hasattr(path, "write"):
        path.write(contents.getvalue())
    else:
        Path(path).expanduser().write_bytes(contents.getvalue())


# Word


def write_docx(path: Any, layout: Layout, notes: list[str]) -> None:
    """Write a document with the table between three rules, as journals set it, and the notes."""
    _check_path(path, ".docx")
    docx = import_extra("docx", "report")
    document = docx.Document()
    document.core_properties.author = ""  # in place of python-docx's own name
    document.core_properties.comments = ""

    font = document.styles["Normal"].font
    font.name = "Times New Roman"
    font.size = docx.shared.Pt(_TABLE_POINTS)

    widths = _choose_column_points(layout)
    _fit_page(docx, document.sections[0], sum(widths))
    table = document.add_table(rows=0, cols=len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths):
        column.width = docx.shared.Pt(width)

    _add_row(docx, table, ["\n".join(parts) for parts in layout.headings], "header")
    for line in layout.lines:
        _add_row(docx, table, list(map(_to_xml_text, line.cells)), line.kind)
    _draw_rules(docx, document.element.body.tbl_lst[0].tr_lst)

    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_to_xml_text(note)).font.size = docx.shared.Pt(_NOTE_POINTS)
        paragraph.paragraph_format.space_before = docx.shared.Pt(_NOTE_POINTS / 2)
        paragraph.paragraph_format.space_after = 0
    contents = io.BytesIO()
    document.save(contents)
    _save(contents, path)


def _choose_column_points(layout: Layout) -> list[float]:
    """Return the width of each column, such that only long names are wrapped."""
    headers = [max(parts, key=len) for parts in layout.headings]
    columns = zip(headers, *(line.cells for line in layout.lines))
    letters = [max(map(len, column)) + 1 for column in columns]
    letters[0] = min(letters[0] + 2, _MAX_NAME_LETTERS)  # with the indentation of a level
    return [count * _LETTER_POINTS + _CELL_MARGIN_POINTS for count in letters]


def _fit_page(docx: Any, section: Any, table_points: float) -> None:
    """Set the margins, and turn the page on its side if the table is too wide for it upright."""
    section.left_margin = section.right_margin = docx.shared.Inches(_MARGIN_INCHES)
    if docx.shared.Pt(table_points) > section.page_width - 2 * section.left_margin:
        short_side = section.page_width
        section.page_width = section.page_height
        section.page_height = short_side
        section.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE


def _add_row(docx: Any, table: Any, texts: list[str], kind: str) -> None:
    """Add a row with its name at the left and its numbers at the right."""
    points = docx.shared.Pt
    row = table.add_row()
    for position, (cell, text) in enumerate(zip(row.cells, texts)):
        paragraph = cell.paragraphs[0]
        run = paragraph.add_run(text)
        run.bold = kind in ("header", "section")
        style = paragraph.paragraph_format
        style.space_before = style.space_after = points(_PADDING_POINTS)
        style.line_spacing = 1
        if position:
            style.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
        elif kind == "level":
            style.left_indent = points(_INDENT_POINTS)


def _draw_rules(docx: Any, xml_rows: list[Any]) -> None:
    """Draw lines around the first row and below the last, and repeat the first on every page."""
    header, *body = xml_rows
    _add_property(docx, header.get_or_add_trPr(), "tblHeader")
    sides_by_row = [(header, ["top", "bottom"])] + [(row, ["bottom"]) for row in body[-1:]]
    for row, sides in sides_by_row:
        for cell in row.tc_lst:
            borders = _add_property(docx, cell.get_or_add_tcPr(), "tcBorders")
            for side in sides:
                _add_property(docx, borders, side, val="single", sz="6", color="000000")


def _add_property(docx: Any, parent: Any, name: str, **attributes: str) -> Any:
    """Append an element of Word's XML, for which python-docx has no method, and return it."""
    qualified = {docx.oxml.ns.qn(f"w:{key}"): value for key, value in attributes.items()}
    element = docx.oxml.OxmlElement(f"w:{name}", qualified)
    parent.append(element)
    return element


# Excel


def write_excel(path: Any, numbers: pd.DataFrame, layout: Layout, notes: list[str]) -> None:
    """Write a workbook with a sheet of the numbers, one of the formatted table, and the notes."""
    _check_path(path, ".xlsx")
    styles = import_extra("openpyxl.styles", "report")
    sheets = {
        "Numbers": numbers,
        "Formatted": pd.DataFrame([line.cells for line in layout.lines], columns=layout.headers),
        "Notes": pd.DataFrame({"Notes": notes}),
    }
    contents = io.BytesIO()
    with pd.ExcelWriter(contents, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame = frame.map(lambda cell: _to_xml_text(cell) if isinstance(cell, str) else cell)
            frame.to_excel(writer, sheet_name=name, index=False, freeze_panes=(1, 0))
            _keep_text_and_fit_columns(writer.sheets[name])

        _, *body = writer.sheets["Formatted"].iter_rows()
        for (name_cell, *cells), line in zip(body, layout.lines):
            name_cell.alignment = styles.Alignment(
                horizontal="left", indent=int(line.kind == "level")
            )
            name_cell.font = styles.Font(bold=line.kind == "section")
            for cell in cells:
                cell.alignment = styles.Alignment(horizontal="right")
        writer.sheets["Notes"].column_dimensions["A"].width = _NOTE_WIDTH
        for (cell,) in writer.sheets["Notes"].iter_rows():
            cell.alignment = styles.Alignment(wrap_text=True, vertical="top")
    _save(contents, path)


def _keep_text_and_fit_columns(sheet: Any) -> None:
    """Widen each column to its contents, and store all text as text.

    openpyxl would take "=A1" for a formula, and "#N/A" for an error. The quote prefix keeps Excel
    from doing so when the cell is edited.
    """
    for column in sheet.iter_cols():
        texts = [cell for cell in column if isinstance(cell.value, str) and cell.value]
        for cell in texts:
            cell.data_type = "s"
            cell.quotePrefix = True
        width = max(10, *(len(cell.value) + 3 for cell in texts))
        sheet.column_dimensions[column[0].column_letter].width = min(width, _MAX_EXCEL_WIDTH)
