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
FEW_LEVELS = 12  # up to so many levels, "5 mg" and "10 mg" may well be a factor
# On folded text: signs alone, abbreviations, and what spreadsheets show for a failed formula.
_GAP = re.compile(
    r"[-‐‑‒–—―−_.?*#]*|:|[(<\[]?(n[./]?a\.?|nan|null|n[./]d\.?|k\.a\.?|\\n)[)>\]]?|\((blank|empty)\)"
    r"|#[¡¿]?[^\W\d][\w/]*[!?]|#(n[./]?[a-z]|error|getting_data)|err:\d+"
)
_OPEN_ENDED = re.compile(
    r"\d ?\+|[<>≤≥]=? ?\W?\d|\d\D* (or|and|&) \w"
    r"|\b(than|over|under|above|below|least|up to) \W?\d",
    re.IGNORECASE,
)
# On folded text without its signs, its digits and a leading or trailing "(vol.)".
_NON_ANSWER = re.compile(
    r"(do|does|did)(nt|not)(know|remember|recall|apply|answer|(wish|want)to(say|answer))"
    r"|dk|dkna|dkref|iap|(ca|could)(nt|not|nnot)(say|choose|remember)|notsure|unsure|unknown"
    r"|refused?|refusal|(refused?|declined?|(prefer(red|s)?|(would|id)?rather)not)(to)?"
    r"(say|answer|state|respond|disclose)|no(answer|response|reply|opinion)|nonresponse"
    r"|not(answered|applicable|ascertained|asked|available|known|recorded|reported|stated)"
    r"|inapplicable|missing|skipped(onweb)?|unanswered"
)
_CONSENT = re.compile(r"accept|agreed|approv|consent|grant|complet|particip|admitted")


def folded(name: str) -> str:
    """What a reader sees of a level, without its case and spacing."""
    if not (name.isascii() and name.isprintable()):
        name = unicodedata.normalize("NFKC", name)
        name = "".join(c for c in name if c.isspace() or unicodedata.category(c)[0] != "C")
    return "".join(name.casefold().split())


def unadorned(name: str) -> str:
    """A level folded, and without the colour codes, HTML or Markdown left on it by an export.

    A full stop after its last letter goes too.
    """
    plain = folded(html.unescape(_MARKUP.sub(lambda found: found[2] or "", name)))
    return plain[:-1] if plain.endswith(".") and plain[-2:-1].isalpha() else plain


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


def non_answers(texts: list[str]) -> list[str]:
    """Return the classes that say that a survey's question got no answer, such as "Don't know".

    Beside "Accepted", "Refused" is an outcome; beside "SE" and "FI", "DK" is a country.
    """
    has_consent = any(_CONSENT.match(folded(text)) for text in texts)
    has_codes = sum(len(text) == 2 and text.isupper() for text in texts) > 2
    found = []
    for text in texts:
        for part in re.split(r"[/,;(]|\bor\b", text, flags=re.IGNORECASE):
            word = re.sub(r"[\W\d_]|^vol\b\.?\)", "", folded(part))
            is_meant = (has_consent and word.startswith("refus")) or (has_codes and word == "dk")
            if _NON_ANSWER.fullmatch(word) and not is_meant:
                found.append(text)
                break
    return found


def is_number(name: object) -> bool:
    """Whether a level is a number, or the plain text of one."""
    try:
        float(str(name).encode("ascii"))  # float() alone takes digits of any script
    except ValueError:
        return False
    return True


def is_open_ended(label: str) -> bool:
    """Whether a label is that of the end of a scale, as "89 or older" and "90+" are."""
    return _OPEN_ENDED.search(label) is not None


def look_like_dates(texts: list[str]) -> Bools:
    return np.array([bool(_DATE.fullmatch(text)) for text in texts])


def look_like_numbers(texts: list[str], present: Bools) -> Bools:
    """Which levels are numbers that were read as text. `present` are those that mark no gap."""
    if _are_bands(["".join(text.split()) for text, kept in zip(texts, present) if kept]):
        return np.zeros(len(texts), bool)
    numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
    return numeric | _in_one_unit(texts) if len(texts) > FEW_LEVELS else numeric


def _are_bands(texts: list[str]) -> bool:
    """Whether a few levels divide a scale, as "24-" and "25+" do, or "0", "1", "2" and "3+"."""
    if len(texts) > FEW_LEVELS:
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
