"""Checks for misleading levels in categorical columns, strata and the classes of a response.

A survey file may give a measurement as a categorical column, or "Don't know" as one more class.
Either would be fitted without complaint, so each draws an error or a warning here. Text columns
are checked in `level_checks.py`. A predictor that is written as C(x) or factor(x) is not checked,
and neither is a response that is written as C(y): the user has said that the levels are meant.
"""

import re
from numbers import Real
from typing import Any

from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.values import level_text
from stepformula.formula.values.level_checks import warn_of_missing_markers
from stepformula.formula.values.levels import Levels
from stepformula.formula.variables import Variable

# C(), factor() or relevel() in a variable's Python source, where R's functions start with `_r_.`.
_DECLARES_A_FACTOR = re.compile(r"(C|_r_\.factor|_r_\.relevel) ?\(")
# A seven-point scale with labels at its ends has five bare numbers, and may well be a factor.
_SCALE_POINTS = 5


def check_categorical(variable: Variable, levels: Levels) -> None:
    """Check a categorical column that the formula uses directly, without C().

    A measurement with a few value labels, such as the ages 18 to 88 and "89 or older", is an
    error. Many numbers beside a non-answer such as "Refused" draw a warning, and so does a level
    that looks like a missing value.
    """
    names = levels.declared or levels.names
    labels = _find_value_labels(names)
    if labels:
        raise InputError(
            f"{variable.label!r} is categorical but mostly numbers; its categories include "
            f"{quote_items(labels, 5)}. Read it with read_stata's convert_categoricals=False, or "
            "replace those labels by numbers and use pd.to_numeric, or write "
            f"C({variable.code}) if it is a factor."
        )

    texts = [name for name in levels.names if isinstance(name, str)]
    n_numbers = sum(map(level_text.is_number, texts))
    unanswered = level_text.find_non_answers(texts) if n_numbers > level_text.FEW_LEVELS else []
    if unanswered:
        warn(
            f"{variable.label!r} is categorical but mostly numbers, beside "
            f"{quote_items(unanswered)}, and counts as a factor of {len(levels.names):,} levels. "
            f"Convert it with pd.to_numeric(errors='coerce'), or write C({variable.code}) if it "
            "is a factor."
        )
    warn_of_missing_markers(levels.names, variable.label, f"C({variable.code})")


def _find_value_labels(names: list[Any]) -> list[str]:
    """Return the value labels if these categories are a measurement, and otherwise nothing.

    read_stata leaves the values without a label as numbers. A file format that allows only one
    type in a column turns them into text. Then only a label such as "89 or older" tells a
    measurement from numeric codes.
    """
    texts = [name for name in names if isinstance(name, str)]
    n_numbers = sum(isinstance(name, Real) for name in names)
    if n_numbers:
        return texts if n_numbers > max(_SCALE_POINTS, len(texts)) else []

    labels = [name for name in texts if not level_text.is_number(name)]
    n_numbers = len(texts) - len(labels)
    mostly_numbers = n_numbers > max(level_text.FEW_LEVELS, len(labels))
    return labels if mostly_numbers and any(map(level_text.is_open_ended, labels)) else []


def check_strata_or_groups(variable: Variable, names: list[Any]) -> None:
    """Warn of a stratum, or a group of a mixed model, that looks like a missing value."""
    # The source of strata(x) is C(x, None), so a declaration by the user is inside that.
    if _DECLARES_A_FACTOR.match((variable.source or "").removeprefix("C(")):
        return
    function, bracket, rest = variable.code.partition("(")
    declared = f"C{bracket}{rest}"
    if function == "strata":
        warn_of_missing_markers(names, variable.label, f"strata({declared})", "stratum")
    else:
        warn_of_missing_markers(names, variable.label, declared, "group")


def check_classes(response: Variable, classes: list[Any]) -> None:
    """Warn of a class of the response that looks like a missing value or like no answer."""
    if response.label.startswith("C("):
        return
    if response.label.startswith("cbind("):
        remedy = "Leave its column out, or name the class otherwise, as in cbind(..., other=name)."
    else:
        code_to_keep = f"C({response.label if response.source else response.code})"
        warn_of_missing_markers(classes, response.label, code_to_keep, "class")
        remedy = f"Set it to None to drop those rows, or write {code_to_keep} to keep the class."

    unanswered = level_text.find_non_answers([name for name in classes if isinstance(name, str)])
    if unanswered and len(classes) > 2:  # with only two classes, it must be the outcome of interest
        warn(
            f"The response {response.label!r} has {quote_items(unanswered)}, which looks like no "
            "answer but counts as a class, and in an ordinal model as a step of the scale. "
            f"{remedy}"
        )
