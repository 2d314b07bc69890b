"""What an analyst asks of a sensible model: signs, terms that go together, and alternatives."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from stepformula.errors import InputError, listing, nearest
from stepformula.formula.design import Design
from stepformula.formula.formula import Formula, closure

_SIGNS = {"+": 1, "-": -1, "−": -1, "positive": 1, "negative": -1, "1": 1, "-1": -1}


class Sign(NamedTuple):
    """The sign that a coefficient must have in any model that has it."""

    name: str  # of its column, as patsy labels it
    equation: int
    sign: int  # 1 or -1
    term: int | None  # None for the intercept


@dataclass(frozen=True)
class Constraints:
    """Terms are numbered in formula order."""

    together: list[list[int]] = field(default_factory=list)  # disjoint, and each in order
    alternatives: list[list[int]] = field(default_factory=list)
    signs: list[Sign] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.together or self.alternatives or self.signs)

    @cached_property
    def groups(self) -> dict[int, list[int]]:
        """For each term that does not move alone: its whole group."""
        return {term: group for group in self.together for term in group}

    @cached_property
    def rivals(self) -> dict[int, list[int]]:
        """For each term that has alternatives: those."""
        found: dict[int, list[int]] = {}
        for members in self.alternatives:
            for term in members:
                found.setdefault(term, []).extend(other for other in members if other != term)
        return found

    def with_groups(self, links: Mapping[int, list[int]]) -> dict[int, list[int]]:
        """The margins or the containers of each term, and the terms that go together with it."""
        terms = {*links, *self.groups}
        return {term: [*links.get(term, ()), *self.groups.get(term, ())] for term in terms}

    def clash(self, terms: Iterable[int]) -> list[int]:
        """Two or more alternatives that are all among these terms, if there are any."""
        inside = set(terms)
        present = ([term for term in members if term in inside] for members in self.alternatives)
        return next((members for members in present if len(members) > 1), [])


def spread_marks(formula: Formula, together: Any) -> None:
    """Force, or exclude, the terms that go together with one that is."""
    groups = Constraints(_merged(_sets(formula, together, "together")))
    forced = closure(formula.forced, groups.with_groups(formula.margins))
    excluded = closure(formula.excluded, groups.with_groups(formula.containers))
    if forced & excluded:
        both = forced & excluded
        kept = closure(both, groups.with_groups(formula.containers)).intersection(formula.forced)
        barred = closure(both, groups.with_groups(formula.margins)).intersection(formula.excluded)
        raise InputError(
            f"together ties the forced {_named(formula, kept)} to the excluded "
            f"{_named(formula, barred)}. Remove one of the marks, or part the terms."
        )
    # These cached properties follow from the marks.
    for name in ("usable", "needed"):
        vars(formula).pop(name, None)
    formula.forced, formula.excluded = sorted(forced), sorted(excluded)


def read_constraints(
    design: Design, equations: list[str], together: Any, alternatives: Any, signs: Any
) -> Constraints:
    """The three options, checked against one another, the marks and hierarchy."""
    formula, full = design.formula, set(design.scope.full)
    groups = _merged(_sets(formula, together, "together"))
    groups = [[term for term in group if term in full] for group in groups]
    constraints = Constraints(
        [group for group in groups if len(group) > 1],
        _sets(formula, alternatives, "alternatives"),
        _signs(design, equations, signs),
    )
    needs = constraints.with_groups(formula.margins)
    for group in constraints.together:
        outside = closure(group, needs).difference(group)
        if between := [term for term in outside if group[0] in closure([term], needs)]:
            raise InputError(
                f"together: {_named(formula, group)} cannot enter as one move, as under hierarchy "
                f"{_named(formula, between)} must enter between them. Add that to the group, or "
                "pass hierarchy=False."
            )
    if clash := constraints.clash(formula.forced):
        raise InputError(
            f"alternatives allows one of {_named(formula, clash)}, but force keeps them all in. "
            "Force one at most."
        )
    for term in sorted({*constraints.rivals, *constraints.groups} & full):
        if clash := constraints.clash(closure([term], needs)):
            by_hierarchy = set(clash) <= closure([term], formula.margins)
            raise InputError(
                f"alternatives allows one of {_named(formula, clash)}, but "
                f"{'hierarchy' if by_hierarchy else 'together'} needs them all for "
                f"{formula.labels[term]!r} to enter. Take one of them out of the alternatives."
            )
    return constraints


def _named(formula: Formula, terms: Iterable[int]) -> str:
    return listing(formula.labels[term] for term in sorted(terms))


def _sets(formula: Formula, given: Any, argument: str) -> list[list[int]]:
    """A list of lists of terms. One list of labels stands for a single set."""
    if given is None:
        return []
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{argument}: expected lists of terms, as in [['a', 'b']], not {given!r}.")
    items = [given] if isinstance(given, str) else list(given)
    sets = [sorted(formula.find(item, argument)) for item in items]
    if sets and all(isinstance(item, str) and len(found) == 1 for item, found in zip(items, sets)):
        items, sets = [given], [sorted({found[0] for found in sets})]
    for item, found in zip(items, sets):
        listed = argument == "alternatives" and isinstance(item, list | tuple) and len(item) > 1
        if listed and (sums := [part for part in item if len(formula.find(part, argument)) > 1]):
            raise InputError(
                f"alternatives: {sums[0]!r} is several terms, but each alternative is one. "
                "Name one of them here, and tie the others to it with together=."
            )
        if len(found) < 2:
            raise InputError(f"{argument}: each list needs two or more terms, unlike {item!r}.")
    return sets


def _merged(sets: list[list[int]]) -> list[list[int]]:
    """The sets, with those that overlap as one."""
    merged: list[set[int]] = []
    for members in map(set, sets):
        touching = [other for other in merged if other & members]
        merged = [other for other in merged if other not in touching] + [members.union(*touching)]
    return sorted(map(sorted, merged))


def _signs(design: Design, equations: list[str], given: Any) -> list[Sign]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise InputError(f"signs: expected a dict such as {{'income': '-'}}, not {given!r}.")
    subterms = design.subterms(design.scope.full)
    owners = {name: subterm.term for subterm in subterms for name in subterm.names}
    found: dict[tuple[str, int], tuple[Sign, Any]] = {}
    for key, value in given.items():
        sign = _SIGNS.get(str(value).lower().removesuffix(".0"))
        if sign is None:
            raise InputError(f"signs: expected '+' or '-' for {key!r}, not {value!r}.")
        # With several equations, a key may name one, as in "high: age". Otherwise it is for all.
        own = [at for at, name in enumerate(equations) if name and str(key).startswith(f"{name}: ")]
        name = _column(design, owners, str(key)[len(equations[own[0]]) + 2 :] if own else key)
        for equation in own[:1] or range(len(equations)):
            new = Sign(name, equation, sign, owners[name])
            earlier, other = found.setdefault((name, equation), (new, key))
            if earlier != new:
                raise InputError(
                    f"signs: {other!r} and {key!r} give one coefficient both signs. Keep one."
                )
    return [sign for sign, _ in found.values()]


def _column(design: Design, owners: dict[str, int | None], key: Any) -> str:
    """The name of the coefficient that a key of `signs` stands for."""
    if key in owners:
        return key
    formula = design.formula
    try:
        terms = formula.find(key, "signs")
    except InputError:
        hint = (
            nearest(key, [*formula.labels, *owners]) or f" The terms are {listing(formula.labels)}."
        )
        raise InputError(f"signs: {key!r} is neither a term nor a coefficient.{hint}") from None
    names = [name for name, term in owners.items() if term in terms]
    if len(names) == 1:
        return names[0]
    if not names:
        why = "is excluded" if set(terms) <= set(formula.excluded) else "has no columns"
        raise InputError(f"signs gives {key!r} a sign, but it {why}. Remove the sign, or the mark.")
    raise InputError(
        f"signs: {key!r} has {len(names)} coefficients, so name those that need a sign, among "
        f"{listing(names)}."
    )
