"""Reconciling a categorical column whose list of categories differs between chunks of the data.

The order of the categories decides the reference level, and the meaning of ``x < "high"``. Each
chunk tells which of its categories directly precedes which. The categories of the whole data are
put in the one order that agrees with all chunks, or are sorted if there is none or more than one.

For example, chunks with [low, mid] and [mid, high] give [low, mid, high]. Chunks with [low, mid]
and [low, high] leave the order of mid and high open.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from inspect import isfunction
from itertools import pairwise

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.decoding import decode_column
from stepformula.formula.values.levels import Levels, common_type_converter, sort_levels
from stepformula.formula.variables import Variable

# These match a variable's Python source, in which its first column is called `_column0_`.
_PLAIN_FACTOR = re.compile(r"C\(_column0_(,[^=]*)?\)")
_EQUALITY_TEST = re.compile(r"I?\(?_column0_ [=!]= '[^']*'\)?")


@dataclass(frozen=True)
class CategoryOrder:
    """What some chunks say about the categories of one column. Two are merged with ``+``.

    Attributes
    ----------
    names
        The categories of any of the chunks.
    adjacent_pairs
        Each pair (a, b) such that a directly precedes b in some chunk.
    ordered
        Whether the column is an ordered categorical in any chunk.
    differs
        Whether the column's dtype differs between the chunks.
    n_rows
        The number of rows in the chunks in which the column is categorical.
    """

    names: frozenset[Hashable]
    adjacent_pairs: frozenset[tuple[Hashable, Hashable]]
    ordered: bool
    differs: bool
    n_rows: int

    @classmethod
    def from_column(cls, series: pd.Series) -> "CategoryOrder":
        """Describe the categorical column of one chunk."""
        names = decode_column(series).dtype.categories.tolist()
        return cls(
            names=frozenset(names),
            adjacent_pairs=frozenset(pairwise(names)),
            ordered=bool(series.dtype.ordered),
            differs=False,
            n_rows=len(series),
        )

    def __add__(self, other: "CategoryOrder") -> "CategoryOrder":
        same_dtype = (
            self.names == other.names
            and self.adjacent_pairs == other.adjacent_pairs
            and self.ordered == other.ordered
        )
        return CategoryOrder(
            names=self.names | other.names,
            adjacent_pairs=self.adjacent_pairs | other.adjacent_pairs,
            ordered=self.ordered or other.ordered,
            differs=self.differs or other.differs or not same_dtype,
            n_rows=self.n_rows + other.n_rows,
        )

    def find_unique_order(self) -> list[Hashable] | None:
        """Return the order that agrees with every chunk, or None unless there is exactly one."""
        sorter = TopologicalSorter[Hashable](dict.fromkeys(self.names, ()))
        for before, after in self.adjacent_pairs:
            sorter.add(after, before)
        try:
            names = list(sorter.static_order())
        except CycleError:
            return None
        # Two neighbours that no chunk puts side by side could be swapped to give another order.
        return names if self.adjacent_pairs.issuperset(pairwise(names)) else None

    def find_common_dtype(self, column: str) -> pd.CategoricalDtype:
        """Return the dtype to give every chunk before evaluating an expression that uses the order.

        An ordered column is never sorted by name. If the chunks leave its order open, that is an
        error, which names the `column`.
        """
        names = self.find_unique_order()
        if names is None and self.ordered:
            raise InputError(
                f"{column!r} is ordered, but the chunks do not settle the order of "
                f"{quote_items(sort_levels(self.names))}. Give all chunks one type, as with "
                "pd.CategoricalDtype([...], ordered=True)."
            )
        return pd.CategoricalDtype(names or sort_levels(self.names), self.ordered)

    def reorder_levels(self, levels: Levels) -> Levels:
        """Put the levels of a factor made from this column in the order of all chunks together."""
        assert levels.counts is not None
        if not self.differs or not self.names.issuperset(levels.names):
            return levels

        all_names = self.find_unique_order() or sort_levels(self.names)
        count_by_name = dict(zip(levels.names, levels.counts))
        observed_names = [name for name in all_names if name in count_by_name]
        counts = np.array([count_by_name[name] for name in observed_names])
        return replace(levels, names=observed_names, declared=all_names, counts=counts)


def locate_levels(names: list[Hashable], all_names: list[Hashable]) -> Ints:
    """Return the position of each of a chunk's levels among those of all chunks, followed by -1.

    Indexing the result by the chunk's codes therefore recodes them, and keeps -1 for a missing
    value. A level that a chunk read as another type, such as 7 for "7", is found too. A level that
    is absent, because the data has changed since an earlier pass, gets the position 0. The checksum
    of the rows then refuses the pass.
    """
    position_by_name = {name: position for position, name in enumerate(all_names)}
    to_common_type = common_type_converter(names + all_names)
    keys = (name if name in position_by_name else to_common_type(name) for name in names)
    return np.array([*(position_by_name.get(key, 0) for key in keys), -1])


def locate_level_codes(levels: Levels, all_names: list[Hashable]) -> Ints:
    """Return the code that each of a chunk's levels has among the levels of all chunks.

    Any level for missing values comes last in both, and is not listed in `all_names`.
    """
    codes = locate_levels(levels.names, all_names)
    codes[-1] = len(all_names)
    return codes[: levels.n_codes]


def is_plain_factor(variable: Variable) -> bool:
    """Return whether the variable is ``C(column)``, with or without a contrast."""
    return _PLAIN_FACTOR.fullmatch(variable.source or "") is not None


def may_depend_on_categories(variable: Variable, is_ordered: bool) -> bool:
    """Return whether an expression's value could depend on a column's list of categories.

    A plain column or C(column) does not: its levels are put in order after all chunks are read.
    A user's function could do anything with the list. An ordered column may be compared by size,
    so any expression of it counts, except a test of equality with a string.
    """
    if variable.source is None or is_plain_factor(variable):
        return False
    if variable.uses_category_order or any(map(isfunction, variable.names.values())):
        return True
    return is_ordered and _EQUALITY_TEST.fullmatch(variable.source) is None


def recode_categories(series: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """Convert a chunk's column to the categorical dtype of all chunks, which must cover it."""
    codes, names = pd.factorize(decode_column(series))
    new_codes = dtype.categories.get_indexer(names.tolist())
    if (new_codes < 0).any():
        raise InputError(
            f"{series.name!r} is categorical in some chunks, and in others has "
            f"{quote_items(names[new_codes < 0])}, which their categories lack. "
            "Give all chunks one type."
        )
    # A missing value has the code -1, which picks the -1 that is appended.
    return pd.Categorical.from_codes(np.append(new_codes, -1)[codes], dtype=dtype)
