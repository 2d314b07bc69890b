"""The look of stepformula's tables in a notebook or a browser.

The style sheet applies only inside our own element. It sets no colour of its own, so that it suits
a dark theme too, and it overrides the stripes and alignment that Jupyter gives to all tables.
"""

import re

_CELL_PADDING = "0.6em"
_MAX_UNBROKEN_LABEL = 24  # in characters
_STYLE_SHEET = f"""
div.stepformula {{ overflow-x: auto; line-height: 1.35; }}
div.stepformula table {{
  border: 0; border-top: 1.5px solid; border-bottom: 1.5px solid; border-collapse: collapse;
  table-layout: auto; width: auto; margin: 0 0 1.3em; font-size: inherit;
  font-variant-numeric: tabular-nums;
}}
div.stepformula caption {{
  caption-side: top; text-align: left; color: inherit; font-weight: 600; padding: 0 0 0.3em;
  white-space: nowrap;
}}
div.stepformula table tbody tr:nth-child(n) {{ background: none; }}
div.stepformula th, div.stepformula td {{
  border: 0; padding: 0.2em {_CELL_PADDING}; text-align: right; vertical-align: top;
  white-space: nowrap; font-weight: normal;
}}
div.stepformula thead th {{ border-bottom: 1px solid; font-weight: 600; vertical-align: bottom; }}
div.stepformula th.label {{ text-align: left; }}
div.stepformula th.long {{
  white-space: normal; overflow-wrap: anywhere; min-width: 13em; max-width: 36em;
}}
div.stepformula tr.level th.label {{ padding-left: 2em; }}
div.stepformula tr.section th.label {{ font-weight: 600; padding-top: 0.8em; }}
div.stepformula p {{ margin: 0 0 0.35em; padding: 0; max-width: 60em; font-size: 0.9em; }}
"""
_NUMBER = re.compile(r"-?[\d,]+(?P<tail>(\.\d*)?(e[+-]\d+)?%?)")
# How much narrower than a digit these characters are, in the usual fonts.
_NARROW_CHARACTERS = {".": 0.5, "-": 0.4}


def style_html(markup: str) -> str:
    """Return our tables and notes inside an element that has their style sheet."""
    return f'<div class="stepformula">\n<style>{_STYLE_SHEET}</style>\n{markup}\n</div>'


def label_cell(text: str) -> str:
    """Return the HTML cell that names a row. Only a long name may be broken over several lines."""
    classes = "label long" if len(text) > _MAX_UNBROKEN_LABEL else "label"
    return f'<th class="{classes}">{text}</th>'


def align_decimal_points(texts: list[str]) -> list[str]:
    """Return the HTML cells of a column, padded at the right so that its decimal points line up."""
    tail_widths = {text: _tail_width(text) for text in texts if _NUMBER.fullmatch(text)}
    widest = max(tail_widths.values(), default=0.0)
    cells = []
    for text in texts:
        padding = widest - tail_widths.get(text, widest)
        style = (
            f' style="padding-right: calc({_CELL_PADDING} + {padding:.1f}ch)"' if padding else ""
        )
        cells.append(f"<td{style}>{text}</td>")
    return cells


def _tail_width(number: str) -> float:
    """Return the width, in digits, of a number's decimal point and all that follows it."""
    tail = _NUMBER.sub(r"\g<tail>", number)
    return sum(1 - _NARROW_CHARACTERS.get(character, 0.0) for character in tail)
