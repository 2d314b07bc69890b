"""Formatting numbers and names for summaries, traces and other printed output."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

_SMALLEST_PRINTED_P_VALUE = 1e-300  # near the point at which a double underflows
_MAX_COMMON_DECIMALS = 7
_MAX_PLAIN_NUMBER = 1e10
_MAX_MODEL_LENGTH = 110  # in characters: about two lines of a table
_MAX_NOTE_LENGTH = 2000
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

# The heading in a summary for each column of a history, or of a table of subsets.
COLUMN_HEADINGS = {
    "ssr": "SSR",
    "deviance": "deviance",
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "ebic": "EBIC",
    "cp": "Cp",
    "criterion": "criterion",
    "rsquared": "R-sq.",
    "rsquared_adj": "adj. R-sq.",
    "df_denom": "denom. df",
    "cv_error": "CV error",
    "validation_error": "val. error",
}


def format_number(value: float, decimals: int = 4) -> str:
    """Format a number with at least four significant digits.

    A number of ordinary size gets `decimals` decimal places, or one from 10,000 upwards. A smaller
    or larger number gets exactly four significant digits, with an exponent if it needs one.
    """
    if value == 0:
        return "0"  # also for -0.0
    if not math.isfinite(value):
        return f"{value:g}"
    if 10.0 ** (3 - decimals) <= abs(value) < 1e7:
        places = decimals if abs(value) < 1e4 else 1
        return f"{value:.{places}f}"
    return f"{value:#.4g}"


def format_column(values: Iterable[float], min_decimals: int = 2) -> list[str]:
    """Format numbers of one kind with the same decimals, enough for four digits of a typical one.

    Very small or very large numbers are formatted one by one instead, with exponents.
    """
    values = list(values)
    sizes = sorted(abs(value) for value in values if 0 < abs(value) < math.inf) or [1.0]
    decimals = max(3 - math.floor(math.log10(sizes[len(sizes) // 2])), min_decimals)
    if decimals > _MAX_COMMON_DECIMALS or sizes[-1] >= _MAX_PLAIN_NUMBER:
        return [format_number(value) for value in values]
    return [f"{value:z.{decimals}f}" for value in values]


def format_model(terms: Iterable[str]) -> str:
    """Return a model's terms as text, such as "a + b"."""
    return " + ".join(terms) or "(no terms)"


def format_models(
    models: Sequence[Sequence[str]], *, is_nested: bool = False
) -> tuple[list[str], list[str]]:
    """Return the text for each model of a list, and any note that is needed to read them.

    Long lists of terms cannot be compared by eye. So if any model is long, each is written as its
    difference from the first, or if they are roughly `is_nested`, from the one above.
    """
    texts = [format_model(terms) for terms in models]
    if max(map(len, texts)) <= _MAX_MODEL_LENGTH:
        return texts, []

    differences = ["first"]
    for above, terms in pairwise(models):
        base = above if is_nested else models[0]
        added = [f"+ {term}" for term in terms if term not in base]
        removed = [f"- {term}" for term in base if term not in terms]
        difference = " ".join(["above" if is_nested else "first", *added, *removed])
        differences.append(truncate_text(difference, 2 * _MAX_MODEL_LENGTH))
    return differences, [f"First model: {truncate_text(texts[0], _MAX_NOTE_LENGTH)}"]


def select_warnings(notes: Iterable[str]) -> list[str]:
    """Return those of a summary's notes that cast doubt on a fit, as their first word shows."""
    return [note for note in notes if note.startswith(("Warning", "Note"))]


def format_p_value(value: float) -> str:
    """Format a p-value with three decimal places, or with an exponent if it is below 0.001."""
    if value < _SMALLEST_PRINTED_P_VALUE:
        return "<1e-300"
    return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def truncate_text(text: str, max_length: int = 200) -> str:
    """Shorten a text that has more than `max_length` characters, and end it with " ..."."""
    return text if len(text) <= max_length else f"{text[: max_length - 4]} ..."


def escape_control_characters(text: object) -> str:
    r"""Return a value as text, with line breaks and other control characters escaped, as in \n."""
    return _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], str(text))
