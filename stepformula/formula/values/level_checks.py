"""Checks that a column which is about to be coded as a factor really is one.

Any text column becomes a factor. So would numbers that were read as text because of one stray
value, dates, or an identifier, and the model would be nonsense. Those are refused, unless the user
said that the column is a factor. Levels that look like duplicates or like missing values draw a
warning.

Throughout, `label` is the variable's name in messages, and `code` is how a formula writes it.
"""

from collections import defaultdict
from typing import Any

from stepformula.errors import InputError, quote_items, warn
from stepformula.formula import limits
from stepformula.formula.values import level_text
from stepformula.formula.values.levels import Levels

_SAMPLED_LEVELS = 2000  # of very many levels, about so many are matched against the patterns
# An identifier has at least so many levels, and at least so many for each observation.
_IDENTIFIER_LEVELS = 5
_IDENTIFIER_SHARE = 0.8
# In a column that is mostly missing, fewer levels than this may each be seen only once by chance.
_SPARSE_IDENTIFIER_LEVELS = 20


def check_levels(levels: Levels, label: str, code: str) -> None:
    """Refuse text that is no factor, or has too many levels, and warn of suspicious levels.

    `levels.explicit` says that the user declared the factor, by C() or by a categorical type.
    """
    if not levels.explicit:
        check_text_is_factor(levels, label, code)
    if len(levels.names) > limits.MAX_LEVELS:
        raise InputError(
            f"{label!r} has {len(levels.names):,} levels, and the limit is {limits.MAX_LEVELS:,}. "
            "Merge rare levels, or leave it out."
        )
    _warn_of_near_duplicates(levels.names, label)
    if not levels.explicit:
        warn_of_missing_markers(levels.names, label, f"C({code})")


def _warn_of_near_duplicates(names: list[Any], label: str) -> None:
    """Warn of levels that a reader would take for the same, such as "Male" and "male "."""
    by_plain_text = defaultdict(list)
    for name in names:
        if isinstance(name, str):
            by_plain_text[level_text.plain_text(name)].append(name)
    duplicates = [name for group in by_plain_text.values() if len(group) > 1 for name in group]
    if duplicates:
        warn(
            f"{label!r} has levels that differ only in case, spaces, markup, a full stop or "
            f"unseen characters: {quote_items(duplicates)}. They count as different levels. If "
            "they are one, clean the column, as with .str.strip().str.lower()."
        )


def warn_of_missing_markers(
    names: list[Any], label: str, code_to_keep: str, role: str = "level"
) -> None:
    """Warn of levels such as "?" or "", which look like missing values.

    `code_to_keep` is what to write in the formula to say that they are meant. `role` is what the
    message calls a level, such as "class" or "stratum".
    """
    texts = [name for name in names if isinstance(name, str)]
    markers = [name for name, is_marker in zip(texts, level_text.look_missing(texts)) if is_marker]
    if markers:
        warn(
            f"{label!r} has {quote_items(markers)}, which counts as a {role} but looks like a "
            f"missing value. Set it to None if it is one, or write {code_to_keep} to keep "
            f"the {role}."
        )


def check_text_is_factor(levels: Levels, label: str, code: str) -> None:
    """Raise an error if a text column holds dates, numbers or an identifier of the rows.

    It holds dates if most observations look like dates, and numbers if most observations or most
    levels look like numbers. Levels that mark a missing value count for neither side. It is an
    identifier if it has nearly as many levels as observations. `levels` must have its counts.
    """
    names = levels.names
    counts = levels.counts
    assert counts is not None
    if all(isinstance(name, bool) for name in names):
        return

    sampled = slice(None, None, max(1, len(names) // _SAMPLED_LEVELS))
    texts = list(map(str, names[sampled]))
    not_missing = ~level_text.look_missing(texts)
    if not not_missing.any():
        return
    # Each level's share of the observations that are not missing.
    shares = counts[sampled] * not_missing / (counts[sampled] @ not_missing)

    as_factor = f"or write C({code}) if it is a factor."
    if shares @ level_text.look_like_dates(texts) > 0.5:
        raise InputError(
            f"{label!r} is text that holds dates or times, such as {quote_items(texts[:3])}. "
            "Convert it with pd.to_datetime and use a part, such as the year or elapsed days, "
            f"{as_factor}"
        )

    is_numeric = level_text.look_like_numbers(texts, not_missing)
    if shares @ is_numeric > 0.5 or is_numeric[not_missing].mean() > 0.5:
        non_numbers = [name for name in names if not level_text.is_number(name)]
        if non_numbers:
            examples = f"values such as {quote_items(non_numbers, 5)}"
        else:
            examples = f"numbers: {quote_items(names, 5)}"
        raise InputError(
            f"{label!r} is text but mostly numbers; it holds {examples}. Convert it with "
            f"pd.to_numeric, or with read_csv's decimal=, thousands= or na_values=, {as_factor}"
        )

    is_sparse = levels.n_missing > counts.sum()
    min_levels = _SPARSE_IDENTIFIER_LEVELS if is_sparse else _IDENTIFIER_LEVELS
    if len(names) >= max(min_levels, _IDENTIFIER_SHARE * counts.sum()):
        raise InputError(
            f"{label!r} is text with {len(names):,} levels in {counts.sum():,} rows, like an "
            f"identifier. Leave it out with '- {code}' or exclude({code}), {as_factor}"
        )
