"""R's functions of text, for use in formulas.

Numbers and factors are first converted to the text that R would print. The names of the functions
and of their arguments are in saved results, so they cannot change.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stepformula.formula.r_compat.factors import format_level, unbox_factor


def _map_text(
    values: Any, function: Callable[[str], object], missing: object = None, dtype: type = object
) -> np.ndarray:
    """Apply a function to each distinct value's text. A missing value gives `missing`."""
    codes, distinct = pd.factorize(pd.Series(unbox_factor(values)))
    results = [function(format_level(value)) for value in distinct.tolist()]
    return np.array([*results, missing], dtype=dtype)[codes]  # a missing value's code is -1


def as_character(values: Any) -> np.ndarray:
    """Return each value as the text that R would print."""
    return _map_text(values, str)


def toupper(x: Any) -> np.ndarray:
    """Convert each text to upper case."""
    return _map_text(x, str.upper)


def tolower(x: Any) -> np.ndarray:
    """Convert each text to lower case."""
    return _map_text(x, str.lower)


def nchar(x: Any) -> np.ndarray:
    """Count the characters in each text."""
    return _map_text(x, len, missing=np.nan, dtype=float)


def substr(x: Any, start: int, stop: int) -> np.ndarray:
    """Return the characters from `start` to `stop`, counting from 1 and with both ends."""
    return _map_text(x, lambda text: text[max(int(start), 1) - 1 : max(int(stop), 0)])


def grepl(pattern: str, x: Any, ignore_case: bool = False, *, fixed: bool = False) -> np.ndarray:
    """Return whether each text matches a regular expression. A missing value gives False."""
    if not fixed and re.search(r"\[:\w+:\]", pattern):
        raise ValueError("write a range such as [0-9] in place of a class such as [[:digit:]]")
    flags = re.IGNORECASE if ignore_case and not fixed else re.NOFLAG
    search = re.compile(re.escape(pattern) if fixed else pattern, flags).search
    return _map_text(x, lambda text: bool(search(text)), missing=False, dtype=bool)


def paste(first: Any, *others: Any, sep: str = " ") -> np.ndarray:
    """Join the texts of each row. As in R, a missing value becomes the text NA."""
    joined = _map_text(first, str, missing="NA")
    for values in others:
        joined = joined + sep + _map_text(values, str, missing="NA")
    return joined


def paste0(*parts: Any) -> np.ndarray:
    """Join the texts of each row, with nothing between them."""
    return paste(*parts, sep="")
