"""The look of stepformula's tables in a notebook or a browser.

Each element carries its own style. That overrides the stripes and alignment that Jupyter gives to
all tables, affects nothing else on a page, and survives being pasted into a document. No colour is
set, so that the tables suit a dark theme too. All text that is passed here is already escaped.
"""

import re
from collections.abc import Iterable

_PADDING = "0.6em"  # at the left and the right of a cell
_CELL = f"border:0;padding:0.2em {_PADDING};vertical-align:top;white-space:nowrap"
_LONG_LABEL = "white-space:normal;overflow-wrap:anywhere;min-width:13em;max-width:36em"
_MAX_UNBROKEN_LABEL = 24  # in characters
_TABLE = (
    "border:0;border-top:1.5px solid;border-bottom:1.5px solid;border-collapse:collapse;"
    "table-layout:auto;width:auto;margin:0 0 1.3em;font-size:inherit;"
    "font-variant-numeric:tabular-nums"
)
_CAPTION = "caption-side:top;text-align:left;color:inherit;font-weight:600;white-space:nowrap"
_NOTE = "margin:0 0 0.35em;padding:0;max-width:60em;font-size:0.9em"

_NUMBER = re.compile(r"-?[\d,]+(?P<tail>(\.\d*)?(e[+-]\d+)?%?)")
# How much narrower than a digit these characters are, in the usual fonts.
_NARROW_CHARACTERS = {".": 0.5, "-": 0.4}


def heading_cell(text: str, *, is_label: bool) -> str:
    """Return the cell that heads a column of numbers, or if `is_label` a column of names."""
    alignment = "left" if is_label else "right"
    style = f"text-align:{alignment};vertical-align:bottom;font-weight:600;border-bottom:1px solid"
    return f'<th style="{_CELL};{style}">{text}</th>'


def label_cell(text: str, *, is_indented: bool = False, is_bold: bool = False) -> str:
    """Return the cell that names a row. Only a long name may be broken over several lines."""
    styles = [_CELL, "text-align:left", f"font-weight:{600 if is_bold else 400}"]
    if is_indented:
        styles.append("padding-left:2em")
    if len(text) > _MAX_UNBROKEN_LABEL:
        styles.append(_LONG_LABEL)
    return f'<th style="{";".join(styles)}">{text}</th>'


def value_cell(text: str, n_digits_after: float = 0.0) -> str:
    """Return a cell that is aligned right, with room for so many digits after its text."""
    padding = f";padding-right:calc({_PADDING} + {n_digits_after:.1f}ch)" if n_digits_after else ""
    return f'<td style="{_CELL};text-align:right{padding}">{text}</td>'


def align_decimal_points(texts: list[str]) -> list[str]:
    """Return the cells of a column, padded at the right so that its decimal points line up."""
    tail_widths = {text: _tail_width(text) for text in texts if _NUMBER.fullmatch(text)}
    widest = max(tail_widths.values(), default=0.0)
    return [value_cell(text, widest - tail_widths.get(text, widest)) for text in texts]


def _tail_width(number: str) -> float:
    """Return the width, in digits, of a number's decimal point and all that follows it."""
    tail = _NUMBER.sub(r"\g<tail>", number)
    return sum(1 - _NARROW_CHARACTERS.get(character, 0.0) for character in tail)


def html_table(rows: Iterable[Iterable[str]], caption: str = "") -> str:
    """Return a table, given the cells of each row."""
    lines = [f'<table class="simpletable" style="{_TABLE}">']
    if caption:
        lines.append(f'<caption style="{_CAPTION};padding:0 0 0.3em">{caption}</caption>')
    lines += [f'<tr style="background:none">{"".join(cells)}</tr>' for cells in rows]
    return "\n".join([*lines, "</table>"])


def html_with_notes(tables: Iterable[str], notes: Iterable[str]) -> str:
    """Return some tables and a paragraph for each note, in an element that can scroll sideways."""
    paragraphs = [f'<p style="{_NOTE}">{note}</p>' for note in notes]
    return "\n".join(['<div style="overflow-x:auto">', *tables, *paragraphs, "</div>"])
