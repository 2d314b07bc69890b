"""A factor's levels: their order, their counts, and how those of two chunks of rows are merged.

A factor is held as an integer code for each row, which points into a list of levels. Predictors
have their levels in patsy's order. A response has them in R's order, which decides the event.
"""

import datetime
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.formula.values.decoding import as_text

# In the order of the Unicode collation algorithm.
_PUNCTUATION = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


@dataclass(frozen=True)
class Levels:
    """The levels of a factor, and what the user said about them.

    Attributes
    ----------
    names
        The levels, in order.
    declared
        All the levels in order, with the unused ones, where the user gave an order or a contrast
        that may refer to them. Otherwise None.
    contrast
        The contrast given in C(), or None for the default.
    explicit
        Whether the user said that this is a factor, by C() or by a categorical type.
    counts
        The number of observations at each level, or None until the rows of the fit are known.
    n_missing
        The number of observations that have no level, which only missing="indicator" keeps. They
        are coded as a further level, after those in `names`.
    """

    names: list[Any]
    declared: list[Any] | None = None
    contrast: Any = None
    explicit: bool = False
    counts: Ints | None = None
    n_missing: int = 0

    @property
    def n_codes(self) -> int:
        """The number of levels, including the one for missing values if there are any."""
        return len(self.names) + bool(self.n_missing)

    def merge(self, other: "Levels") -> "Levels":
        """Return the levels of two chunks of rows together, with their counts added.

        A declared order is kept if both chunks have the same one. Otherwise the levels are sorted.
        """
        n_missing = self.n_missing + other.n_missing
        if not self.names or not other.names:  # a chunk without any value says nothing of the order
            return replace(self if self.names else other, n_missing=n_missing)

        to_common_type = common_type_converter(self.names + other.names)
        totals: dict[Any, int] = defaultdict(int)
        for chunk in (self, other):
            assert chunk.counts is not None
            for name, count in zip(chunk.names, chunk.counts.tolist()):
                totals[to_common_type(name)] += count

        declared = self.declared if self.declared == other.declared else None
        if declared is None and self.contrast is not None:
            # The contrast may refer to levels that no row in use has.
            all_names = (*(self.declared or self.names), *(other.declared or other.names))
            declared = sort_levels(set(map(to_common_type, all_names)))

        if declared is None:
            names = sort_levels(totals)
        else:
            names = [name for name in declared if name in totals]
        counts = np.array([totals[name] for name in names])
        explicit = self.explicit and other.explicit
        return Levels(names, declared, self.contrast, explicit, counts, n_missing)


class FactorValues(NamedTuple):
    """A categorical variable: its `levels`, and for each row a position in them, -1 if missing."""

    codes: Ints
    levels: Levels

    def drop_unused_levels(
        self, rows: Ints | None, frequencies: Floats | None = None
    ) -> "FactorValues":
        """Return the factor with only the levels that occur in these rows, and their counts.

        `rows` are the positions of the rows in use, or None for all. `frequencies` has a value
        for every row, in use or not. The result has a code for every row too, which is -1 if the
        row's level was dropped.
        """
        codes = self.codes if rows is None else self.codes[rows]
        if rows is not None and frequencies is not None:
            frequencies = frequencies[rows]
        counts = np.bincount(codes, frequencies, len(self.levels.names)).astype(np.int64)
        if counts.all():
            return FactorValues(self.codes, replace(self.levels, counts=counts))

        used = np.flatnonzero(counts)
        names = [self.levels.names[code] for code in used.tolist()]
        levels = replace(self.levels, names=names, counts=counts[used])
        if levels.declared is None and levels.contrast is not None:
            # The contrast was written for all the levels, and may refer to a dropped one.
            levels = replace(levels, declared=self.levels.names)
        return FactorValues(self.codes_in(names), levels)

    def codes_in(self, names: list[Any]) -> Ints:
        """Return each row's position in another list of levels: -1 if missing or not listed."""
        position_of = {_matching_key(name): position for position, name in enumerate(names)}
        new_codes = [position_of.get(_matching_key(name), -1) for name in self.levels.names]
        # The code -1 of a missing value picks the last entry.
        return np.array([*new_codes, -1], dtype=np.int32)[self.codes]


def _matching_key(name: object) -> object:
    """Return a key that is equal for two forms of the same level.

    A day is one level, whether a library gives it as a date or as a timestamp. Bytes are the same
    level as their text: a result that an earlier release saved may hold them.
    """
    if type(name) is datetime.date:
        return datetime.datetime.combine(name, datetime.time())
    return as_text(name)


def common_type_converter(names: list[Any]) -> Callable[[Any], Any]:
    """Return a function that gives these levels the type that they would have if read at once.

    A file that is read in chunks may give one level as 1, as 1.0 and as "1". Numbers become text
    if any level is text, and otherwise integers become floats if any level is a float.
    """
    level_types = {type(name) for name in names}
    if str in level_types and level_types & {int, float, bool}:
        return _level_to_text
    if level_types == {int, float}:
        return float
    return lambda name: name


def _level_to_text(name: object) -> str:
    """Return a level as text, with a whole float such as 1.0 written as "1"."""
    if isinstance(name, float) and name % 1 == 0:
        return str(int(name))
    return str(name)


def argsort_levels(names: list[Any]) -> list[int]:
    """Return the positions that put levels in patsy's order, even levels of mixed types."""
    try:
        return sorted(range(len(names)), key=names.__getitem__)
    except TypeError:
        from patsy.util import SortAnythingKey

        return sorted(range(len(names)), key=lambda position: SortAnythingKey(names[position]))


def sort_levels(names: Iterable[Any]) -> list[Any]:
    """Return the levels in patsy's order."""
    names = list(names)
    return [names[position] for position in argsort_levels(names)]


def sort_response_levels(levels: Levels) -> list[Any]:
    """Return a response's levels in the order that the user declared, or else as R sorts them.

    The last is a binomial model's event, which must be "Yes" whether the other is "No" or "no".
    """
    if levels.declared is not None or not all(isinstance(name, str) for name in levels.names):
        return levels.names
    return sorted(levels.names, key=_dictionary_key)


def _dictionary_key(name: str) -> tuple[list[int], str, str]:
    """Return a key that sorts text as a dictionary does.

    Punctuation comes before digits and letters. Accents, and then case, only break ties.
    """
    caseless = unicodedata.normalize("NFKD", name.casefold())
    ranks = []
    for char in caseless:
        if char in _PUNCTUATION:
            ranks.append(_PUNCTUATION.index(char) - len(_PUNCTUATION))
        elif not unicodedata.combining(char):
            ranks.append(ord(char))
    return ranks, caseless, name.swapcase()
