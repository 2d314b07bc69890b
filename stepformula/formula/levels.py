"""A factor's levels, and the signs that a text column is not the factor it seems."""

import datetime
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError, listing, warn
from stepformula.formula import limits, text
from stepformula.formula.decoding import as_text

_SIGNS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"  # in the order of the Unicode collation algorithm


@dataclass(frozen=True)
class Levels:
    names: list[Any]
    declared: list[Any] | None = None  # all levels in order, where the user gave an order
    contrast: Any = None
    explicit: bool = False  # the user said that this is a factor
    counts: Ints | None = None  # of rows, once those are fixed

    def merged(self, other: "Levels") -> "Levels":
        """The levels of two chunks together."""
        totals: dict[Any, int] = defaultdict(int)
        spell = common_spelling(self.names + other.names)
        for part in (self, other):
            assert part.counts is not None
            for name, count in zip(part.names, part.counts.tolist()):
                totals[spell(name)] += count
        declared = self.declared if self.declared == other.declared else None
        if declared is None and self.contrast is not None:  # it may count on levels that are lost
            every = (*(self.declared or self.names), *(other.declared or other.names))
            declared = in_order(set(map(spell, every)))
        names = in_order(totals) if declared is None else [n for n in declared if n in totals]
        counts = np.array([totals[name] for name in names])
        return Levels(names, declared, self.contrast, self.explicit and other.explicit, counts)


class Factor(NamedTuple):
    codes: Ints  # -1 where missing
    levels: Levels

    def observed(self, rows: Ints | None, frequencies: Floats | None = None) -> "Factor":
        """The factor without the levels that these rows lack, and with the others' counts."""
        codes = self.codes if rows is None else self.codes[rows]
        if rows is not None and frequencies is not None:
            frequencies = frequencies[rows]
        counts = np.bincount(codes, frequencies, len(self.levels.names)).astype(np.int64)
        if counts.all():
            return Factor(self.codes, replace(self.levels, counts=counts))
        seen = np.flatnonzero(counts)
        names = [self.levels.names[at] for at in seen.tolist()]
        levels = replace(self.levels, names=names, counts=counts[seen])
        if levels.declared is None and levels.contrast is not None:
            # The contrast was written for all the levels, and may name or count on a lost one.
            levels = replace(levels, declared=self.levels.names)
        return Factor(self.coded_as(names), levels)

    def coded_as(self, names: list[Any]) -> Ints:
        """Codes in another list of levels: -1 where missing or not in that list."""
        number = {_identity(name): at for at, name in enumerate(names)}
        table = [number.get(_identity(name), -1) for name in self.levels.names]
        return np.array([*table, -1], dtype=np.int32)[self.codes]


def _identity(name: Any) -> Any:
    """A day is one level, whether a library gives it as a date or as a timestamp.

    Bytes are the same level as their text: a result that an earlier release saved may hold them.
    """
    if type(name) is datetime.date:
        return datetime.datetime.combine(name, datetime.time())
    return as_text(name)


def common_spelling(names: list[Any]) -> Any:
    """A function that gives levels the type that they would have if read all at once."""
    kinds = {type(name) for name in names}
    if str in kinds and kinds & {int, float, bool}:
        return lambda name: str(int(name) if isinstance(name, float) and name % 1 == 0 else name)
    return float if kinds == {int, float} else lambda name: name


def ordering(names: list[Any]) -> list[int]:
    """The levels' positions in patsy's order."""
    try:
        return sorted(range(len(names)), key=names.__getitem__)
    except TypeError:
        from patsy.util import SortAnythingKey

        return sorted(range(len(names)), key=lambda at: SortAnythingKey(names[at]))


def in_order(names: Iterable[Any]) -> list[Any]:
    names = list(names)
    return [names[at] for at in ordering(names)]


def response_order(levels: Levels) -> list[Any]:
    """A response's levels in the order that the user declared, or else as R would sort them.

    The last is a binomial model's event, which must be "Yes" whether the other is "No" or "no".
    """
    if levels.declared is not None or not all(isinstance(name, str) for name in levels.names):
        return levels.names
    return sorted(levels.names, key=_dictionary_key)


def _dictionary_key(name: str) -> tuple[list[int], str, str]:
    """Signs sort before digits and letters. Accents, and then case, only break ties."""
    folded = unicodedata.normalize("NFKD", name.casefold())
    bare = (char for char in folded if not unicodedata.combining(char))
    ranks = [_SIGNS.index(char) - len(_SIGNS) if char in _SIGNS else ord(char) for char in bare]
    return ranks, folded, name.swapcase()


def check_levels(levels: Levels, label: str, code: str) -> None:
    """Refuse text that is really numbers, dates or labels of rows; warn of near twins."""
    if not levels.explicit:
        check_text(levels, label, code)
    if len(levels.names) > limits.LEVELS:
        raise InputError(
            f"{label!r} has {len(levels.names):,} levels, and the limit is {limits.LEVELS:,}. "
            "Merge rare levels, or leave it out."
        )
    twins = defaultdict(list)
    for name in levels.names:
        if isinstance(name, str):
            twins[text.unadorned(name)].append(name)
    if alike := [name for names in twins.values() if len(names) > 1 for name in names]:
        warn(
            f"{label!r} has levels that differ only in case, spaces, markup, a full stop or "
            f"unseen characters: {listing(alike)}. They count as different levels. If they are "
            "one, clean the column, as with .str.strip().str.lower()."
        )
    if not levels.explicit:
        warn_of_missing_marks(levels.names, label, f"C({code})")


def warn_of_missing_marks(names: list[Any], label: str, keeping: str, role: str = "level") -> None:
    """Warn of levels such as "?" or "". `keeping` is the spelling that says they are meant."""
    texts = [name for name in names if isinstance(name, str)]
    if gaps := [name for name, gap in zip(texts, text.look_missing(texts)) if gap]:
        warn(
            f"{label!r} has {listing(gaps)}, which counts as a {role} but looks like a missing "
            f"value. Set it to None to drop those rows, or write {keeping} to keep the {role}."
        )


def check_text(levels: Levels, label: str, code: str) -> None:
    """Refuse a text column that holds dates, numbers or a label for each row."""
    names, counts = levels.names, levels.counts
    assert counts is not None
    if all(isinstance(name, bool) for name in names):
        return
    as_factor = f"or write C({code}) if it is a factor."
    sample = slice(None, None, max(1, len(names) // 2000))
    texts = list(map(str, names[sample]))
    present = ~text.look_missing(texts)
    if not present.any():
        return
    shares = counts[sample] * present / (counts[sample] @ present)
    if shares @ text.look_like_dates(texts) > 0.5:
        raise InputError(
            f"{label!r} is text that holds dates or times, such as {listing(texts[:3])}. Convert "
            f"it with pd.to_datetime and use a part, such as the year or elapsed days, {as_factor}"
        )
    numeric = text.look_like_numbers(texts, present)
    if shares @ numeric > 0.5 or numeric[present].mean() > 0.5:
        odd = [name for name in names if not text.is_number(name)]
        shown = f"values such as {listing(odd, 5)}" if odd else f"numbers: {listing(names, 5)}"
        raise InputError(
            f"{label!r} is text but mostly numbers; it holds {shown}. Convert it with "
            f"pd.to_numeric, or with read_csv's decimal=, thousands= or na_values=, {as_factor}"
        )
    if len(names) >= max(5, 0.8 * counts.sum()):
        raise InputError(
            f"{label!r} is text with {len(names):,} levels in {counts.sum():,} rows, like an "
            f"identifier. Leave it out with '- {code}' or exclude({code}), {as_factor}"
        )
