"""Recognising what the text of a level looks like: a number, a date or a missing value.

These are the heuristics behind the errors and warnings about columns that are not the factors
they seem. They never change a value. Most of them take all of a column's levels, since the
others decide what one means: "NA" alone marks a missing value, but beside "EU" and "AS" it is a
region.
"""

import html
import re
import unicodedata
from collections import Counter

import numpy as np

from stepformula.core.arrays import Bools

FEW_LEVELS = 12  # up to so many levels, "5 mg" and "10 mg" may well be a factor
_NUMBERED_SHARE = 0.8  # labels are a numbering if they take up this share of its steps

# A number with a currency, a sign, separators or a percent sign: "$1,200", "(3.5)", "12%".
_NUMBER = re.compile(r"[\s$€£¥(+\-−<>]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%)$€£¥\-]*")
# A date, perhaps with a time, or a time alone: "2024-01-31", "31 Jan 24", "9:30 pm".
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    r"|\d\d?[ -][A-Za-z]{3,9}[ -](\d\d|\d{4})|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d\d?:\d\d.*)?\s*"
    r"|\s*\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?\s*"
)
# A number with a unit after it (group 1) or before it (group 2): "12 kg", "EUR 1.50".
_NUMBER_WITH_UNIT = re.compile(
    r"\s*(?:[+\-−]?\d[\d.,]*\s*([^\d\s.,]{1,8})|(\D{1,4})\d[\d,]*[.,]\d+)\s*"
)
# A range of a scale, without spaces: "<18", "18-24", "65+".
_BAND = re.compile(r"(?:[<>]=?|[≤≥])[$€£]?[\d.,]+|[$€£]?[\d.,]+(?:\+|[-–][$€£]?[\d.,]*)")
# A terminal's colour code, an HTML tag, or Markdown around the whole text (which is group 2).
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|</?(?:[abipu]|br|em|strong|span|div|font)(?:\s[^<>]*)?/?>|^(\*\*|__|`)(\w.*)\1$"
)
# For normalised text: punctuation alone, abbreviations such as "n/a", and a spreadsheet's errors.
_MISSING_MARKER = re.compile(
    r"[-‐‑‒–—―−_.?*#]*|:|[(<\[]?(n[./]?a\.?|nan|null|n[./]d\.?|k\.a\.?|\\n)[)>\]]?|\((blank|empty)\)"
    r"|#[¡¿]?[^\W\d][\w/]*[!?]|#(n[./]?[a-z]|error|getting_data)|err:\d+"
)
# The end of a scale: "90+", "<5", "89 or older", "under 18".
_OPEN_ENDED = re.compile(
    r"\d ?\+|[<>≤≥]=? ?\W?\d|\d\D* (or|and|&) \w"
    r"|\b(than|over|under|above|below|least|up to) \W?\d",
    re.IGNORECASE,
)
# For normalised text without its punctuation, its digits and a leading or trailing "(vol.)".
_NON_ANSWER = re.compile(
    r"(do|does|did)(nt|not)(know|remember|recall|apply|answer|(wish|want)to(say|answer))"
    r"|dk|dkna|dkref|iap|(ca|could)(nt|not|nnot)(say|choose|remember)|notsure|unsure|unknown"
    r"|refused?|refusal|(refused?|declined?|(prefer(red|s)?|(would|id)?rather)not)(to)?"
    r"(say|answer|state|respond|disclose)|no(answer|response|reply|opinion)|nonresponse"
    r"|not(answered|applicable|ascertained|asked|available|known|recorded|reported|stated)"
    r"|inapplicable|missing|skipped(onweb)?|unanswered"
)
# The start of a level beside which "Refused" is a real outcome.
_CONSENT = re.compile(r"accept|agreed|approv|consent|grant|complet|particip|admitted")


def _normalise(name: str) -> str:
    """Return a level without its case, spaces and invisible characters."""
    if not (name.isascii() and name.isprintable()):
        name = unicodedata.normalize("NFKC", name)
        # Unicode's categories that start with C are the control and format characters.
        name = "".join(c for c in name if c.isspace() or unicodedata.category(c)[0] != "C")
    return "".join(name.casefold().split())


def plain_text(name: str) -> str:
    """Return a level in a form that is equal for levels that a reader would take for the same.

    This drops case, spaces, invisible characters, a full stop after the last letter, and the
    colour codes, HTML or Markdown that an export left on it.
    """
    without_markup = _MARKUP.sub(lambda match: match[2] or "", name)
    plain = _normalise(html.unescape(without_markup))
    return plain[:-1] if plain.endswith(".") and plain[-2:-1].isalpha() else plain


def look_missing(texts: list[str]) -> Bools:
    """Return whether each of a column's levels marks a missing value, as "?" and "n/a" do."""
    is_marker = np.array(
        [text == "NaT" or bool(_MISSING_MARKER.fullmatch(_normalise(text))) for text in texts], bool
    )
    for position in np.flatnonzero(is_marker):
        is_marker[position] = not _is_real_level(texts[position].strip(), texts)
    return is_marker


def _is_real_level(marker: str, texts: list[str]) -> bool:
    """Return whether the other levels show that an apparent marker of missing values is meant.

    Examples are "-" beside "+", "*" beside "**", and "NA" beside "EU" and "AS".
    """
    others = [text.strip() for text in texts if text.strip() != marker]
    if set(marker) in ({"-"}, {"−"}, {"–"}):
        return any(set(other) == {"+"} for other in others)
    if set(marker) == {"*"}:
        return any(set(other) == {"*"} for other in others)
    has_same_case = {"NA": str.isupper, "Na": str.istitle}.get(marker)
    if has_same_case is None:
        return False
    return sum(len(other) == 2 and has_same_case(other) for other in others) >= 2


def find_non_answers(texts: list[str]) -> list[str]:
    """Return the levels that say that a survey's question got no answer, such as "Don't know".

    Beside "Accepted", "Refused" is an outcome; beside "SE" and "FI", "DK" is a country.
    """
    has_consent = any(_CONSENT.match(_normalise(text)) for text in texts)
    has_codes = sum(len(text) == 2 and text.isupper() for text in texts) > 2
    non_answers = []
    for text in texts:
        # One level may join several answers, as "Don't know/Refused" does.
        for part in re.split(r"[/,;(]|\bor\b", text, flags=re.IGNORECASE):
            word = re.sub(r"[\W\d_]|^vol\b\.?\)", "", _normalise(part))
            is_meant = (has_consent and word.startswith("refus")) or (has_codes and word == "dk")
            if _NON_ANSWER.fullmatch(word) and not is_meant:
                non_answers.append(text)
                break
    return non_answers


def is_number(name: object) -> bool:
    """Return whether a level is a number, or the plain text of one."""
    try:
        float(str(name).encode("ascii"))  # float() alone takes digits of any script
    except ValueError:
        return False
    return True


def is_open_ended(label: str) -> bool:
    """Return whether a label is that of the end of a scale, as "89 or older" and "90+" are."""
    return _OPEN_ENDED.search(label) is not None


def look_like_dates(texts: list[str]) -> Bools:
    """Return whether each level is a date or a time that was read as text."""
    return np.array([bool(_DATE.fullmatch(text)) for text in texts])


def look_like_numbers(texts: list[str], not_missing: Bools) -> Bools:
    """Return whether each level is a number that was read as text.

    `not_missing` is False for the levels that mark a missing value. A few bands of a scale do not
    count as numbers. Numbers with a unit count only if there are many levels.
    """
    without_spaces = ["".join(text.split()) for text, keep in zip(texts, not_missing) if keep]
    if _are_bands(without_spaces):
        return np.zeros(len(texts), bool)
    is_numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
    if len(texts) <= FEW_LEVELS:
        return is_numeric
    return is_numeric | _have_common_unit(texts)


def _are_bands(texts: list[str]) -> bool:
    """Return whether a few levels divide a scale, as "24-" and "25+" do, or "0", "1" and "2+"."""
    if len(texts) > FEW_LEVELS:
        return False
    others = [text for text in texts if not _BAND.fullmatch(text)]
    open_ends = [int(text[:-1]) for text in texts if text.endswith("+") and text[:-1].isdecimal()]
    top = max(open_ends, default=-1)
    return all(text.isdecimal() and int(text) <= top for text in others)


def _have_common_unit(texts: list[str]) -> Bools:
    """Return whether each level is like "12 kg" or "EUR 1.50", in the most common unit."""
    matches = map(_NUMBER_WITH_UNIT.fullmatch, texts)
    units = [(match[1] or match[2]) if match else None for match in matches]
    unit_counts = Counter(filter(None, units))
    most_common = [unit for unit, _ in unit_counts.most_common(1)]
    has_unit = np.array([unit in most_common for unit in units])

    measurements = [text for text, keep in zip(texts, has_unit) if keep]
    if _are_numbered_labels(measurements):
        return np.zeros(len(texts), bool)
    return has_unit


def _are_numbered_labels(texts: list[str]) -> bool:
    """Return whether labels count up in even steps with few left out, as "0k" to "49k" do."""
    if len(texts) < 2 or not all(re.fullmatch(r"\d{1,9}[^\W\d]", text) for text in texts):
        return False
    steps = np.diff(sorted(int(text[:-1]) for text in texts))
    return bool(len(steps) * np.gcd.reduce(steps) >= _NUMBERED_SHARE * steps.sum())
