"""R's functions of text. Numbers and factors are first spelled as R prints them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stepformula.formula.factors import spelled, unboxed


def _each(values: Any, function: Callable[[str], Any], gap: Any = None, kind: Any = object) -> Any:
    """A function of each value's text, and `gap` for a missing value."""
    codes, names = pd.factorize(pd.Series(unboxed(values)))
    return np.array([*(function(spelled(name)) for name in names.tolist()), gap], dtype=kind)[codes]


def as_character(values: Any) -> Any:
    """Each value as the text that R would print."""
    return _each(values, str)


def toupper(x: Any) -> Any:
    """Each text in capitals."""
    return _each(x, str.upper)


def tolower(x: Any) -> Any:
    """Each text in small letters."""
    return _each(x, str.lower)


def nchar(x: Any) -> Any:
    """The number of characters in each text."""
    return _each(x, len, np.nan, float)


def substr(x: Any, start: int, stop: int) -> Any:
    """The characters from one place to another, counting from 1 and with both ends."""
    return _each(x, lambda text: text[max(int(start), 1) - 1 : max(int(stop), 0)])


def grepl(pattern: str, x: Any, ignore_case: bool = False, *, fixed: bool = False) -> Any:
    """Whether each text has a match of a regular expression. A missing one has none."""
    if not fixed and re.search(r"\[:\w+:\]", pattern):
        raise ValueError("write a range such as [0-9] in place of a class such as [[:digit:]]")
    flags = re.IGNORECASE if ignore_case and not fixed else re.NOFLAG
    search = re.compile(re.escape(pattern) if fixed else pattern, flags).search
    return _each(x, lambda text: bool(search(text)), False, bool)


def paste(first: Any, *others: Any, sep: str = " ") -> Any:
    """The texts of each row joined. As in R, a missing value becomes the text NA."""
    joined = _each(first, str, "NA")
    for values in others:
        joined = joined + sep + _each(values, str, "NA")
    return joined


def paste0(*parts: Any) -> Any:
    """The texts of each row joined, with nothing between them."""
    return paste(*parts, sep="")
