"""A formula as read: its terms, which are forced or excluded, and which contain which."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from stepformula.errors import InputError, listing, warn
from stepformula.formula import sides
from stepformula.formula.algebra import Mark, Parser, Registry, Term
from stepformula.formula.lookup import TermFinder
from stepformula.formula.sides import response_function as response_function
from stepformula.formula.tokens import Source
from stepformula.formula.translation import VariableReader
from stepformula.formula.variables import Variable


@dataclass
class Formula:
    variables: list[Variable]
    response: int
    offsets: list[int]
    terms: list[Term]
    intercept: bool
    hierarchy: bool
    dot: list[str]  # the columns that a dot stands for
    forced: list[int] = field(default_factory=list)
    excluded: list[int] = field(default_factory=list)
    strata: list[int] = field(default_factory=list)  # variables, each a factor

    @property
    def response_call(self) -> tuple[str, list[str]] | None:
        """For a response of several columns: "cbind" or "Surv", and each column's label."""
        return sides.response_call(self.variables[self.response])

    @cached_property
    def labels(self) -> list[str]:
        names = [variable.label for variable in self.variables]
        labels = [":".join([names[v] for v in term]) for term in self.terms]
        if len(set(labels)) < len(labels):  # a column named like another term, such as "a:b"
            counts = Counter(labels)
            for at, term in enumerate(self.terms):
                if counts[labels[at]] > 1:
                    labels[at] = ":".join(_unmistakable(self.variables[v]) for v in term)
        return labels

    @cached_property
    def _finder(self) -> TermFinder:
        return TermFinder(self)

    @cached_property
    def term_numbers(self) -> dict[frozenset[int], int]:
        """Each term's number, by the set of its variables."""
        return {frozenset(term): at for at, term in enumerate(self.terms)}

    @cached_property
    def margins(self) -> dict[int, list[int]]:
        """For each term that has any under hierarchy: enough contained terms to imply all."""
        crossed = [at for at, term in enumerate(self.terms) if len(term) > 1 and self.hierarchy]
        found = {at: self._largest_within(frozenset(self.terms[at])) for at in crossed}
        return {at: margins for at, margins in found.items() if margins}

    def _largest_within(self, variables: frozenset[int]) -> list[int]:
        found, layer = [], {variables}
        while layer:
            smaller = {key - {v} for key in layer if len(key) > 1 for v in key}
            found += [self.term_numbers[key] for key in smaller if key in self.term_numbers]
            layer = {key for key in smaller if key not in self.term_numbers}
        return sorted(found)

    @cached_property
    def containers(self) -> dict[int, list[int]]:
        """The converse of `margins`."""
        found = defaultdict(list)
        for term, margins in self.margins.items():
            for margin in margins:
                found[margin].append(term)
        return dict(found)

    @cached_property
    def usable(self) -> list[int]:
        """The terms that are not excluded."""
        excluded = set(self.excluded)
        return [at for at in range(len(self.terms)) if at not in excluded]

    def variables_of(self, terms: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(v for at in terms for v in self.terms[at]))

    @cached_property
    def needed(self) -> list[int]:
        """The variables that a fit needs."""
        fixed = [self.response, *self.offsets, *self.strata]
        return list(dict.fromkeys([*fixed, *self.variables_of(self.usable)]))

    def columns_of(self, variables: Iterable[int]) -> list[str]:
        return list(dict.fromkeys(c for v in variables for c in self.variables[v].columns))

    def find(self, terms: Any, argument: str) -> list[int]:
        """The terms that an argument names: by label, as a piece of formula, or in a list."""
        marks = self._finder.marks(terms, argument)
        return list(dict.fromkeys(at for mark in marks for at in self._located(mark, argument)))

    def _located(self, mark: Mark, argument: str) -> list[int]:
        for key, term in mark.terms.items():
            if key not in self.term_numbers and key <= mark.named:
                label = ":".join(self.variables[v].label for v in term)
                raise InputError(
                    f"{argument}: {label!r} is marked with {mark.kind}() but is not a term of the "
                    f"formula. Put the mark around whole terms, as in {mark.kind}(a:b), and do "
                    "not remove them with '-'."
                )
        return [self.term_numbers[key] for key in mark.terms if key in self.term_numbers]

    def apply_marks(self, marks: list[Mark], force: Any, exclude: Any) -> None:
        marks = marks + self._finder.marks(force, "force") + self._finder.marks(exclude, "exclude")
        named: dict[str, set[int]] = {"force": set(), "exclude": set()}
        dotted: dict[str, set[int]] = {"force": set(), "exclude": set()}
        for mark in marks:
            for at in self._located(mark, "formula"):
                (named if mark.named.issuperset(self.terms[at]) else dotted)[mark.kind].add(at)
        # A term that is named wins over one that a marked dot reaches.
        forced = closure(named["force"], self.margins)
        excluded = closure(named["exclude"], self.containers)
        forced, excluded = (
            closure(forced | (dotted["force"] - excluded), self.margins),
            closure(excluded | (dotted["exclude"] - forced), self.containers),
        )
        if both := sorted(forced & excluded):
            direct = named["force"] & named["exclude"] or not self.margins
            why = "" if direct else " Forcing an interaction forces the terms that it contains."
            raise InputError(
                f"{listing(self.labels[at] for at in both)} cannot be both forced and excluded."
                f"{why} Remove one of the marks."
            )
        self.forced, self.excluded = sorted(forced), sorted(excluded)


def _unmistakable(variable: Variable) -> str:
    plain = variable.source is not None or variable.label.isidentifier()
    return variable.label if plain else f"`{variable.label.replace('`', '``')}`"


def closure(terms: Iterable[int], links: Mapping[int, list[int]]) -> set[int]:
    """The terms with all that they lead to."""
    reached = set(terms)
    waiting = list(reached)
    while waiting:
        new = [term for term in links.get(waiting.pop(), ()) if term not in reached]
        reached.update(new)
        waiting += new
    return reached


def read_formula(
    text: object,
    columns: Mapping[str, Hashable],
    scope: Mapping[str, Any],
    reserved: Iterable[str],
    *,
    force: Any,
    exclude: Any,
    hierarchy: bool,
    paired: bool = False,
    specials: Collection[str] = (),
) -> Formula:
    """Read a formula against the names of a table's columns and the caller's scope.

    `reserved` names the columns, such as the weights, that a dot leaves out. With `paired`, the
    response `k + failures` is cbind(k, failures). With "strata" in `specials`, strata() is read.
    """
    if not isinstance(text, str):
        raise InputError(
            f"formula: expected a string such as 'y ~ x1 + x2', not a {type(text).__name__}. "
            "The formula comes first, then the data."
        )
    registry = Registry(VariableReader(columns, scope))
    parser = Parser(Source("formula", text), registry)
    response = parser.response(paired)
    offsets, strata = parser.offsets_and_strata(specials)
    left = [response, *offsets, *strata]
    skipped = {*reserved, *(c for v in left for c in registry.variables[v].mentions)}
    parser.dot = [name for name in columns if name not in skipped]
    total = parser.terms()
    if frozenset([response]) in total.terms:
        label = registry.variables[response].label
        raise InputError(f"formula: {label!r} is the response, so it cannot also be a term.")
    formula = Formula(
        registry.variables,
        response,
        offsets,
        list(total.terms.values()),
        total.intercept is not False,
        hierarchy,
        parser.dot,
        strata=strata,
    )
    formula.apply_marks(parser.marks, force, exclude)
    unnamed = [c for c in parser.dot if c.startswith("Unnamed: ") and c not in text]
    if parser.used_dot and unnamed:
        for name in set(unnamed).intersection(formula.columns_of(formula.needed)):
            if re.fullmatch(r"Unnamed: \d+", name):
                warn(
                    f"The dot takes in {name!r}, which is how pandas reads a saved index or a "
                    f"column without a heading. To leave it out, write '. - `{name}`'."
                )
    return formula
