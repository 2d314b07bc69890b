"""Levels that are not what they seem, in categorical columns, strata and the response's classes.

Text columns are checked in `levels`. A predictor that is written as C(x) or factor(x) is taken at
its word, and so is a response that is written as C(y).
"""

import re
from numbers import Real
from typing import Any

from stepformula.errors import InputError, listing, warn
from stepformula.formula import text
from stepformula.formula.levels import Levels, warn_of_missing_marks
from stepformula.formula.variables import Variable

_DECLARES_A_FACTOR = re.compile(r"(C|_r_\.factor|_r_\.relevel) ?\(")
# A seven-point scale with labels at its ends has five bare numbers, and may well be a factor.
_SCALE_POINTS = 5


def check_categorical(variable: Variable, levels: Levels) -> None:
    """Check a categorical column that is a term as it stands."""
    names = levels.declared or levels.names
    if labels := _labels_among_numbers(names):
        raise InputError(
            f"{variable.label!r} is categorical but mostly numbers; its categories include "
            f"{listing(labels, 5)}. Read it with read_stata's convert_categoricals=False, or "
            "replace those labels by numbers and use pd.to_numeric, or write "
            f"C({variable.code}) if it is a factor."
        )
    texts = [name for name in levels.names if isinstance(name, str)]
    numbers = sum(map(text.is_number, texts))
    if numbers > text.FEW_LEVELS and (unanswered := text.non_answers(texts)):
        warn(
            f"{variable.label!r} is categorical but mostly numbers, beside {listing(unanswered)}, "
            f"and counts as a factor of {len(levels.names):,} levels. Convert it with "
            f"pd.to_numeric(errors='coerce'), or write C({variable.code}) if it is a factor."
        )
    warn_of_missing_marks(levels.names, variable.label, f"C({variable.code})")


def _labels_among_numbers(names: list[Any]) -> list[str]:
    """Return the value labels if these categories are a measurement, and otherwise nothing.

    read_stata leaves the values without a label as numbers. A file that has one type a column
    makes text of them, and then only a label such as "89 or older" tells them from codes.
    """
    texts = [name for name in names if isinstance(name, str)]
    numbers = sum(isinstance(name, Real) for name in names)
    if numbers:
        return texts if numbers > max(_SCALE_POINTS, len(texts)) else []
    labels = [name for name in texts if not text.is_number(name)]
    numbers = len(texts) - len(labels)
    is_measured = numbers > max(text.FEW_LEVELS, len(labels))
    return labels if is_measured and any(map(text.is_open_ended, labels)) else []


def check_stratum(variable: Variable, names: list[Any]) -> None:
    """Warn of a stratum that looks like a missing value."""
    inner = (variable.source or "").removeprefix("C(")
    if not _DECLARES_A_FACTOR.match(inner):
        keeping = f"strata(C{variable.code.removeprefix('strata')})"
        warn_of_missing_marks(names, variable.label, keeping, "stratum")


def check_classes(response: Variable, classes: list[Any]) -> None:
    """Warn of a class of the response that looks like a missing value or like no answer."""
    if response.label.startswith("C("):
        return
    if response.label.startswith("cbind("):
        remedy = "Leave its column out, or name the class otherwise, as in cbind(..., other=name)."
    else:
        keeping = f"C({response.label if response.source else response.code})"
        warn_of_missing_marks(classes, response.label, keeping, "class")
        remedy = f"Set it to None to drop those rows, or write {keeping} to keep the class."
    unanswered = text.non_answers([name for name in classes if isinstance(name, str)])
    if unanswered and len(classes) > 2:  # of two classes, it can only be the outcome that is meant
        warn(
            f"The response {response.label!r} has {listing(unanswered)}, which looks like no "
            "answer but counts as a class, and in an ordinal model as a step of the scale. "
            f"{remedy}"
        )
