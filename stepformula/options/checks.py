"""Checks of the value of one argument, for the options and for the methods of results.

Each check raises an `InputError` that names the argument and says what was expected. Its parameter
`argument` is that name.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from stepformula.errors import InputError, did_you_mean, quote_items


def check_criterion(criterion: Any, names: Collection[str], k: Any = None) -> str | float | None:
    """Return the criterion that the arguments `criterion` and `k` ask for.

    Parameters
    ----------
    criterion
        A criterion's name in any case, a penalty for each coefficient, or None.
    names
        The names that are allowed, in lower case.
    k
        R's argument for a penalty, which may be given in place of `criterion`.

    Returns
    -------
    str, float or None
        The name in lower case, the penalty, or None if neither argument was given.
    """
    if k is not None:
        if criterion is not None:
            raise InputError(
                f"k={k!r} is a criterion of its own, and conflicts with criterion={criterion!r}. "
                "Give one or the other."
            )
        if not 0 <= check_number("k", k) < math.inf:
            raise InputError(f"k: expected a penalty of 0 or more for each coefficient, not {k!r}.")
        return float(k)

    if criterion is None:
        return None
    if isinstance(criterion, str) and criterion.lower() in names:
        return criterion.lower()
    if _is_number(criterion) and 0 <= criterion < math.inf:
        return float(criterion)

    hint = did_you_mean(criterion, names) if isinstance(criterion, str) else ""
    if isinstance(criterion, str) and criterion.lower().startswith("cv"):
        hint = " To pick a step by cross-validation, pass choose='cv' to step()."
    raise InputError(
        f"criterion: expected {quote_items(names)} or a penalty of 0 or more for each coefficient, "
        f"not {criterion!r}.{hint}"
    )


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Raise an error if the value is not one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        hint = did_you_mean(value, choices)
        raise InputError(
            f"{argument}: expected one of {quote_items(choices)}, not {value!r}.{hint}"
        )


def check_flag(argument: str, value: object, alternative: str = "") -> None:
    """Raise an error if the value is not True, False, 1 or 0.

    `alternative` tells the user what else the argument takes, as in " or a function".
    """
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{argument}: expected True or False{alternative}, not {value!r}.")


def check_number(argument: str, value: Any) -> float:
    """Return the value as a float. It must be a real number, which may be infinite but not NaN."""
    if not _is_number(value) or math.isnan(value):
        raise InputError(f"{argument}: expected a number, not {value!r}.")
    return float(value)


def check_scale(value: Any) -> float:
    """Return the argument `scale`, a variance, as a float. It must be positive and finite."""
    if not 0 < check_number("scale", value) < math.inf:
        raise InputError(f"scale: expected a positive variance, not {value!r}.")
    return float(value)


def check_count(argument: str, value: Any, minimum: int) -> int:
    """Return the value as an int. It must be a whole number, and no smaller than `minimum`."""
    if not (_is_number(value) and value >= minimum and value % 1 == 0):
        raise InputError(f"{argument}: expected a whole number, {minimum} or more, not {value!r}.")
    return int(value)


def check_limit(argument: str, value: Any) -> int | None:
    """Return a limit such as `max_terms`: a whole number of 0 or more, or None for no limit."""
    return None if value is None else check_count(argument, value, minimum=0)


def _is_number(value: object) -> bool:
    """Return whether the value is a real number. True and False do not count."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_alpha(alpha: Any) -> float:
    """Return the significance level `alpha`, or raise an error unless it is between 0 and 1."""
    if not 0 < check_number("alpha", alpha) < 1:
        raise InputError(f"alpha: expected a number between 0 and 1, such as 0.05, not {alpha}.")
    return float(alpha)
