"""What a level's text looks like: a number, a date, a band, or a mark for a missing value."""

import html
import re
import unicodedata
from collections import Counter

import numpy as np

from stepformula.core.arrays import Bools

_NUMBER = re.compile(r"[\s$€£¥(+\-−<>]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%)$€£¥\-]*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    r"|\d\d?[ -][A-Za-z]{3,9}[ -](\d\d|\d{4})|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d\d?:\d\d.*)?\s*"
    r"|\s*\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?\s*"
)
_MEASURE = re.compile(r"\s*(?:[+\-−]?\d[\d.,]*\s*([^\d\s.,]{1,8})|(\D{1,4})\d[\d,]*[.,]\d+)\s*")
_BAND = re.compile(r"(?:[<>]=?|[≤≥])[$€£]?[\d.,]+|[$€£]?[\d.,]+(?:\+|[-–][$€£]?[\d.,]*)")
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|</?(?:[abipu]|br|em|strong|span|div|font)(?:\s[^<>]*)?/?>|^(\*\*|__|`)(\w.*)\1$"
)
_DOSES = 12  # up to so many levels, "5 mg" and "10 mg" may well be a factor
# On folded text: signs alone, abbreviations, and what spreadsheets show for a failed formula.
_GAP = re.compile(
    r"[-‐‑‒–—―−_.?*#]*|:|[(<\[]?(n[./]?a\.?|nan|null|n[./]d\.?|k\.a\.?|\\n)[)>\]]?|\((blank|empty)\)"
    r"|#[¡¿]?[^\W\d][\w/]*[!?]|#(n[./]?[a-z]|error|getting_data)|err:\d+"
)


def folded(name: str) -> str:
    """What a reader sees of a level, without its case and spacing."""
    if not (name.isascii() and name.isprintable()):
        name = unicodedata.normalize("NFKC", name)
        name = "".join(c for c in name if c.isspace() or unicodedata.category(c)[0] != "C")
    return "".join(name.casefold().split())


def unadorned(name: str) -> str:
    """A level folded, and without the colour codes, HTML or Markdown left on it by an export."""
    return folded(html.unescape(_MARKUP.sub(lambda found: found[2] or "", name)))


def look_missing(texts: list[str]) -> Bools:
    """Which of a column's levels are marks for a missing value, to judge by the others too."""
    marks = np.array([text == "NaT" or bool(_GAP.fullmatch(folded(text))) for text in texts], bool)
    for at in np.flatnonzero(marks):
        marks[at] = not _is_one_of_a_set(texts[at].strip(), texts)
    return marks


def _is_one_of_a_set(mark: str, texts: list[str]) -> bool:
    """Whether the mark is like "-" beside "+", "*" beside "**", or "NA" beside "EU" and "AS"."""
    others = [text.strip() for text in texts if text.strip() != mark]
    if set(mark) in ({"-"}, {"−"}, {"–"}):
        return any(set(other) == {"+"} for other in others)
    if set(mark) == {"*"}:
        return any(set(other) == {"*"} for other in others)
    same_case = {"NA": str.isupper, "Na": str.istitle}.get(mark)
    return same_case is not None and sum(len(o) == 2 and same_case(o) for o in others) >= 2


def look_like_dates(texts: list[str]) -> Bools:
    return np.array([bool(_DATE.fullmatch(text)) for text in texts])


def look_like_numbers(texts: list[str], present: Bools) -> Bools:
    """Which levels are numbers that were read as text. `present` are those that mark no gap."""
    if _are_bands(["".join(text.split()) for text, kept in zip(texts, present) if kept]):
        return np.zeros(len(texts), bool)
    numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
    return numeric | _in_one_unit(texts) if len(texts) > _DOSES else numeric


def _are_bands(texts: list[str]) -> bool:
    """Whether a few levels divide a scale, as "24-" and "25+" do, or "0", "1", "2" and "3+"."""
    if len(texts) > _DOSES:
        return False
    plain = [text for text in texts if not _BAND.fullmatch(text)]
    tops = [int(text[:-1]) for text in texts if text.endswith("+") and text[:-1].isdecimal()]
    return all(text.isdecimal() and int(text) <= max(tops, default=-1) for text in plain)


def _in_one_unit(texts: list[str]) -> Bools:
    """Which are like "12 kg" or "EUR 1.50", in the unit that is most common."""
    units = [match and (match[1] or match[2]) for match in map(_MEASURE.fullmatch, texts)]
    common = [unit for unit, _ in Counter(filter(None, units)).most_common(1)]
    measured = np.array([unit in common for unit in units])
    return measured & (not _are_numbered([text for text, one in zip(texts, measured) if one]))


def _are_numbered(texts: list[str]) -> bool:
    """Whether labels count up in even steps with few left out, as "0k" to "49k" do."""
    if len(texts) < 2 or not all(re.fullmatch(r"\d{1,9}[^\W\d]", text) for text in texts):
        return False
    steps = np.diff(sorted(int(text[:-1]) for text in texts))
    return bool(len(steps) * np.gcd.reduce(steps) >= 0.8 * steps.sum())
