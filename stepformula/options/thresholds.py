"""The thresholds to enter and to remove, in a search by F statistics or by p-values.

The test to enter must be at least as strict as the test to stay: f_remove <= f_enter, and
p_enter <= p_remove. Otherwise a term could enter and leave in turn for ever. So where the user
gives only one threshold, the other is moved as far as is needed to keep that order.
"""

from stepformula.criteria.rule import Rule
from stepformula.errors import InputError

DEFAULT_F_ENTER = 4.0
DEFAULT_P_ENTER = 0.05
DEFAULT_P_REMOVE = 0.10

# The options that are thresholds, each with the criterion that it implies.
CRITERION_OF_THRESHOLD = {"f_enter": "f", "f_remove": "f", "p_enter": "p", "p_remove": "p"}


def read_f_thresholds(enter: float | None, remove: float | None) -> tuple[float, float]:
    """Return F to enter and F to remove, with a default for each that is None."""
    if enter is None:
        enter = DEFAULT_F_ENTER if remove is None else max(DEFAULT_F_ENTER, remove)
    if remove is None:
        remove = enter

    if not 0 <= remove <= enter:
        raise InputError(
            f"f_enter={enter:g} and f_remove={remove:g} must keep 0 <= f_remove <= f_enter, or "
            "a term could enter and leave in turn for ever."
        )
    return float(enter), float(remove)


def read_p_thresholds(enter: float | None, remove: float | None) -> tuple[float, float]:
    """Return p to enter and p to remove, with a default for each that is None."""
    if enter is None:
        enter = DEFAULT_P_ENTER if remove is None else min(DEFAULT_P_ENTER, remove)
    if remove is None:
        remove = max(DEFAULT_P_REMOVE, enter)

    if not 0 <= enter <= remove <= 1:
        raise InputError(
            f"p_enter={enter:g} and p_remove={remove:g} must keep 0 <= p_enter <= p_remove <= 1, "
            "or a term could enter and leave in turn for ever."
        )
    return float(enter), float(remove)


def complete_thresholds(new: dict[str, float], rule: Rule) -> dict[str, float]:
    """Return the `new` thresholds, by option name, with any that they lack taken from a rule.

    A threshold that comes from the rule is moved if it would be out of order with a new one.
    Nothing is added if the rule has no thresholds, or if `new` has one of another criterion.
    """
    enter_name = f"{rule.criterion}_enter"
    remove_name = f"{rule.criterion}_remove"
    if rule.enter is None or rule.remove is None or not set(new) <= {enter_name, remove_name}:
        return new

    # A large F is hard to reach, and so is a small p.
    stricter = max if rule.criterion == "f" else min
    looser = min if rule.criterion == "f" else max

    completed = dict(new)
    if enter_name not in completed:
        completed[enter_name] = stricter(rule.enter, completed.get(remove_name, rule.enter))
    if remove_name not in completed:
        completed[remove_name] = looser(rule.remove, completed[enter_name])
    return completed
