"""Escaping the user's names for HTML, LaTeX, Markdown and CSV.

The names of columns and levels come from the data, and may contain any character. Unescaped, a name
could break a table, be typeset as mathematics, become a link, or run as a spreadsheet formula.
"""

import csv
import html
import io
import re
from collections.abc import Iterable

from stepformula.display.formats import escape_control_characters

_LATEX_ESCAPES = {character: "\\" + character for character in "#$%&_{}"} | {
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
# pdfLaTeX has these characters only in mathematics.
_LATEX_SYMBOLS = {
    "≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty",
    "α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "epsilon", "ζ": "zeta", "η": "eta",
    "θ": "theta", "ι": "iota", "κ": "kappa", "λ": "lambda", "μ": "mu", "ν": "nu", "ξ": "xi",
    "π": "pi", "ρ": "rho", "σ": "sigma", "τ": "tau", "υ": "upsilon", "φ": "phi", "χ": "chi",
    "ψ": "psi", "ω": "omega", "Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi",
    "Π": "Pi", "Σ": "Sigma", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega",
}  # fmt: skip
_LATEX_ESCAPES |= {symbol: rf"\ensuremath{{\{name}}}" for symbol, name in _LATEX_SYMBOLS.items()}
_LATEX_ESCAPES["−"] = r"\ensuremath{-}"
_LATEX_TRANSLATION = str.maketrans(_LATEX_ESCAPES)
# A spreadsheet runs a cell that starts with one of these, or with their full-width forms.
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r" *[+-](([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|inf) *")
_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*\[\]{}|~^$@]
    | (?<![^\W_])_ | _(?![^\W_])  # an underscore between two letters starts no emphasis
    | :(?=//) | (?<=www)\.        # these would start a link
    """,
    re.VERBOSE,
)
_HTML_SYNTAX = re.compile(r"<(?![\d\s=])|&(?!\s)")  # "<0.001" and "a & b" can stay as they are


def _disable_mathjax(markup: str) -> str:
    r"""Keep a notebook from typesetting $x$, \(x\) or \begin{...} in some HTML.

    MathJax looks for its delimiters within one run of text, so each gets an element of its own.
    """
    return re.sub(r"[$\\]", r"<span>\g<0></span>", markup)


def escape_html(text: object) -> str:
    """Return a value as HTML that shows it literally, in a notebook too."""
    return _disable_mathjax(html.escape(escape_control_characters(text).strip()))


def escape_latex(text: object) -> str:
    """Return a value as LaTeX that shows it literally."""
    escaped_text = escape_control_characters(text).strip().translate(_LATEX_TRANSLATION)
    # TeX would join two hyphens into a dash, and two commas or apostrophes into a quotation mark.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", escaped_text)


def escape_markdown(text: object) -> str:
    """Return a value as Markdown that shows it literally, in a table or within a paragraph."""
    escaped_text = _MARKDOWN_SYNTAX.sub(r"\\\g<0>", escape_control_characters(text).strip())
    # Some dialects do not let a backslash escape the start of a tag or of an entity.
    return _HTML_SYNTAX.sub(lambda match: html.escape(match[0]), escaped_text)


def _escape_csv_cell(value: object) -> str:
    """Return a cell's text, after an apostrophe if a spreadsheet would take it for a formula."""
    text = str(value)
    is_formula = _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def format_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return rows of cells as CSV, with no line break after the last."""
    lines = []
    for row in rows:
        line = io.StringIO()
        # The writer quotes a cell for the characters of its own line ending, so it gets both.
        csv.writer(line, lineterminator="\r\n").writerow(map(_escape_csv_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n"))
    return "\n".join(lines)
