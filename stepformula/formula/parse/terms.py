"""The values that the parser returns: variables, terms, sums, and forced or excluded terms.

A variable is a column or an expression, such as `log(x)`. A term is one variable or an
interaction of several. In `y ~ a + log(b):a`, the variables y, a and log(b) get the indices 0, 1
and 2, and the terms are (1,) and (2, 1).
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from stepformula.formula.parse.translation import VariableReader
from stepformula.formula.variables import Variable

# The indices of a term's variables, in the order written.
Term = tuple[int, ...]
# Terms in the order written. The key is the set of variables, so a:b and b:a are one term.
Terms = dict[frozenset[int], Term]


class VariableRegistry:
    """The distinct variables of a formula, in order of appearance.

    Attributes
    ----------
    reader
        Turns tokens into variables.
    variables
        The variables so far. Terms refer to a variable by its index here.
    """

    def __init__(self, reader: VariableReader, variables: Iterable[Variable] = ()) -> None:
        self.reader = reader
        self.variables = list(variables)
        self._by_key: dict[Hashable, int] = {v.key: n for n, v in enumerate(self.variables)}
        self._by_code = {v.code: n for n, v in enumerate(self.variables) if v.is_expression}

    def register(self, variable: Variable) -> int:
        """Return a variable's index, and add the variable if it is new.

        Two expressions are one variable if they have the same patsy code, or the same `key`, which
        compares their syntax trees.
        """
        key = variable.key
        index = self._by_key.get(key, len(self.variables))
        if variable.is_expression:
            index = self._by_code.setdefault(variable.code, index)
        self._by_key.setdefault(key, index)
        if index == len(self.variables):
            self.variables.append(variable)
        return index

    def label(self, term: Term) -> str:
        """Return the label of a term, such as "a:log(b)"."""
        return ":".join(self.variables[v].label for v in term)


@dataclass
class TermSum:
    """A part of a formula, expanded into its terms.

    Attributes
    ----------
    terms
        The terms that remain after all additions and removals.
    intercept
        True after `+ 1`, False after `- 1` or `+ 0`, and None if neither is written.
    summands
        The parts that were added or removed. Empty unless the text was read as a sum.
    """

    terms: Terms
    intercept: bool | None = None
    summands: list["Summand"] = field(default_factory=list)


class Summand(NamedTuple):
    """One of the parts that a sum adds or removes."""

    adding: bool  # False if the part is removed
    span: range  # the positions of its tokens
    part: TermSum


@dataclass
class Mark:
    """The terms inside force(...) or exclude(...), or those that an argument names.

    Attributes
    ----------
    kind
        "force" or "exclude", or the name of the argument, such as "start".
    terms
        The marked terms.
    named
        The variables that are written out, as opposed to those that only a dot includes.
    intercept
        As in `TermSum`.
    """

    kind: str
    terms: Terms
    named: frozenset[int]
    intercept: bool | None = None
