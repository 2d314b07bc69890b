"""Categorical columns whose categories differ between chunks.

Each chunk tells which of its categories comes directly before which. The categories of the whole
are in the one order that agrees with all chunks, or sorted where there is no such one order.
"""

import re
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from inspect import isfunction
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import InputError, listing
from stepformula.formula.decoding import decoded_column
from stepformula.formula.levels import Levels, in_order
from stepformula.formula.variables import Variable

_PLAIN_FACTOR = re.compile(r"C\(_column0_(,[^=]*)?\)")


@dataclass(frozen=True)
class CategoryOrder:
    """The categories of one column in some chunks."""

    names: frozenset[Any]
    neighbours: frozenset[tuple[Any, Any]]
    ordered: bool
    differs: bool  # between those chunks
    rows: int

    @classmethod
    def of(cls, series: pd.Series) -> "CategoryOrder":
        names = decoded_column(series).dtype.categories.tolist()
        ordered = bool(series.dtype.ordered)
        return cls(frozenset(names), frozenset(pairwise(names)), ordered, False, len(series))

    def __add__(self, other: "CategoryOrder") -> "CategoryOrder":
        one, two = ((side.names, side.neighbours, side.ordered) for side in (self, other))
        return CategoryOrder(
            self.names | other.names,
            self.neighbours | other.neighbours,
            self.ordered or other.ordered,
            self.differs or other.differs or one != two,
            self.rows + other.rows,
        )

    def agreed(self) -> list[Any] | None:
        """The one order that agrees with every chunk, if there is just one."""
        sorter = TopologicalSorter[Any](dict.fromkeys(self.names, ()))
        for before, after in self.neighbours:
            sorter.add(after, before)
        try:
            names = list(sorter.static_order())
        except CycleError:
            return None
        return names if self.neighbours.issuperset(pairwise(names)) else None

    def common_type(self, column: str) -> pd.CategoricalDtype:
        """The type that every chunk must be given before an expression goes by the order."""
        names = self.agreed()
        if names is None and self.ordered:
            raise InputError(
                f"{column!r} is ordered, but the chunks do not settle the order of "
                f"{listing(in_order(self.names))}. Give all chunks one type, as with "
                "pd.CategoricalDtype([...], ordered=True)."
            )
        return pd.CategoricalDtype(names or in_order(self.names), self.ordered)

    def arranged(self, levels: Levels) -> Levels:
        """A factor that is this column, with its levels in the order of all chunks together."""
        assert levels.counts is not None
        if not self.differs or not self.names.issuperset(levels.names):
            return levels
        declared, counts = (
            self.agreed() or in_order(self.names),
            dict(zip(levels.names, levels.counts)),
        )
        names = [name for name in declared if name in counts]
        return replace(
            levels, names=names, declared=declared, counts=np.array([counts[n] for n in names])
        )


def is_plain_factor(variable: Variable) -> bool:
    """Whether the variable is C(column), with or without a contrast."""
    return _PLAIN_FACTOR.fullmatch(variable.source or "") is not None


def may_use_order(variable: Variable, ordered: bool) -> bool:
    """Whether an expression's value could depend on the list of a column's categories."""
    if variable.source is None or is_plain_factor(variable):
        return False
    if variable.uses_category_order or any(map(isfunction, variable.names.values())):
        return True
    return ordered and re.fullmatch(r"I?\(?_column0_ [=!]= '[^']*'\)?", variable.source) is None


def with_categories(series: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """A chunk's column under the categories of all chunks."""
    codes, names = pd.factorize(decoded_column(series))
    places = dtype.categories.get_indexer(names.tolist())
    if (places < 0).any():
        raise InputError(
            f"{series.name!r} is categorical in some chunks, and in others has "
            f"{listing(names[places < 0])}, which their categories lack. Give all chunks one type."
        )
    return pd.Categorical.from_codes(np.append(places, -1)[codes], dtype=dtype)
