"""Numbers and names as a summary prints them."""

import math
import re


def number(value: float, decimals: int = 4) -> str:
    """A number with at least four significant digits."""
    if value == 0 or not math.isfinite(value):
        return f"{abs(value) if value == 0 else value:g}"
    if 10.0 ** (3 - decimals) <= abs(value) < 1e7:
        return f"{value:.{decimals if abs(value) < 1e4 else 1}f}"
    return f"{value:#.4g}"


def probability(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def abridged(text: str, most: int = 200) -> str:
    return text if len(text) <= most else f"{text[: most - 4]} ..."


def printable(text: object) -> str:
    """With line breaks and other control characters spelled out."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", lambda m: repr(m[0])[1:-1], str(text))
