"""The options `together`, `alternatives` and `signs`, which limit the models that may be chosen.

- `together`: the terms of a group enter a model in one step of the search, and leave it in one.
- `alternatives`: a model has at most one term of a set.
- `signs`: a coefficient must be positive, or negative, in any model that has it.

This module turns the user's labels into term indices, and refuses constraints that contradict one
another, the hierarchy, or the *marks* force and exclude. The search enforces them.

Under hierarchy, a term's *margins* are the terms that it contains, as `a:b` contains `a`. Its
*containers* are the terms that contain it.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from stepformula.errors import InputError, did_you_mean, quote_items
from stepformula.formula.design.design import Design
from stepformula.formula.formula import Formula, reachable_terms

_SIGNS = {"+": 1, "-": -1, "−": -1, "positive": 1, "negative": -1, "1": 1, "-1": -1}


class SignConstraint(NamedTuple):
    """The sign that a coefficient must have. Saved results hold the fields under these names.

    Attributes
    ----------
    name
        patsy's name for the coefficient's column.
    equation
        The position of its equation, which is 0 unless the model has several.
    sign
        1 or -1.
    term
        The term that the column belongs to, or None for the intercept.
    """

    name: str
    equation: int
    sign: int
    term: int | None


@dataclass(frozen=True)
class Constraints:
    """The constraints on a search, with terms numbered in formula order. False if there are none.

    Attributes
    ----------
    together
        Disjoint groups of terms that move as one, each in increasing order.
    alternatives
        Sets of terms of which a model has at most one. They may overlap.
    signs
        The signs that coefficients must have.
    """

    together: list[list[int]] = field(default_factory=list)
    alternatives: list[list[int]] = field(default_factory=list)
    signs: list[SignConstraint] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.together or self.alternatives or self.signs)

    @cached_property
    def group_of(self) -> dict[int, list[int]]:
        """The whole group of each term that does not move alone."""
        return {term: group for group in self.together for term in group}

    @cached_property
    def alternatives_of(self) -> dict[int, list[int]]:
        """The alternatives of each term that has any."""
        alternatives_of: dict[int, list[int]] = {}
        for members in self.alternatives:
            for term in members:
                others = [other for other in members if other != term]
                alternatives_of.setdefault(term, []).extend(others)
        return alternatives_of

    def with_groups(self, related: Mapping[int, list[int]]) -> dict[int, list[int]]:
        """Return a map of each term's margins, or containers, with the term's group added."""
        terms = {*related, *self.group_of}
        return {term: [*related.get(term, ()), *self.group_of.get(term, ())] for term in terms}

    def find_conflict(self, terms: Iterable[int]) -> list[int]:
        """Return two or more of these terms that are alternatives, or an empty list."""
        in_model = set(terms)
        for members in self.alternatives:
            present = [term for term in members if term in in_model]
            if len(present) > 1:
                return present
        return []


def extend_marks_to_groups(formula: Formula, together: Any) -> None:
    """Force every term that goes together with a forced one, and likewise for excluded ones.

    The marks also pass along the hierarchy: forcing to a term's margins, and exclusion to its
    containers. `formula` is edited in place. `together` is the option as the user gave it.
    """
    constraints = Constraints(_merge_overlapping(_read_term_sets(formula, together, "together")))
    requirements = constraints.with_groups(formula.margins)
    dependants = constraints.with_groups(formula.containers)
    forced = reachable_terms(formula.forced, requirements)
    excluded = reachable_terms(formula.excluded, dependants)

    both = forced & excluded
    if both:
        forced_causes = reachable_terms(both, dependants).intersection(formula.forced)
        excluded_causes = reachable_terms(both, requirements).intersection(formula.excluded)
        raise InputError(
            f"together ties the forced {_list_labels(formula, forced_causes)} to the excluded "
            f"{_list_labels(formula, excluded_causes)}. Remove one of the marks, or part the terms."
        )

    # Clear the cached properties that depend on the marks, if they have been computed.
    with suppress(AttributeError):
        del formula.usable_terms
    with suppress(AttributeError):
        del formula.needed_variables
    formula.forced = sorted(forced)
    formula.excluded = sorted(excluded)


def read_constraints(
    design: Design, equations: list[str], together: Any, alternatives: Any, signs: Any
) -> Constraints:
    """Read the three options, and check them against one another, the marks and the hierarchy.

    Parameters
    ----------
    design
        The design of the formula. A term without columns is dropped from its group.
    equations
        The name of each of the model's equations, by which a key of `signs` may pick one.
    together, alternatives, signs
        The options as the user gave them, or None.
    """
    formula = design.formula
    full_model = set(design.term_columns.full_model)
    groups = _merge_overlapping(_read_term_sets(formula, together, "together"))
    groups = [[term for term in group if term in full_model] for group in groups]
    constraints = Constraints(
        [group for group in groups if len(group) > 1],
        _read_term_sets(formula, alternatives, "alternatives"),
        _read_signs(design, equations, signs),
    )
    _check_groups(formula, constraints)
    _check_alternatives(formula, constraints, full_model)
    return constraints


def _check_groups(formula: Formula, constraints: Constraints) -> None:
    """Raise an error if a group needs an outside term that in turn needs the group.

    The group of `a` and `a:b:c` cannot enter in one move if `a:b` must enter between them.
    """
    requirements = constraints.with_groups(formula.margins)
    for group in constraints.together:
        outside = reachable_terms(group, requirements).difference(group)
        between = [term for term in outside if group[0] in reachable_terms([term], requirements)]
        if between:
            raise InputError(
                f"together: {_list_labels(formula, group)} cannot enter as one move, as under "
                f"hierarchy {_list_labels(formula, between)} must enter between them. Add that to "
                "the group, or pass hierarchy=False."
            )


def _check_alternatives(formula: Formula, constraints: Constraints, full_model: set[int]) -> None:
    """Raise an error if two alternatives are both forced, or are both needed by one term."""
    conflict = constraints.find_conflict(formula.forced)
    if conflict:
        raise InputError(
            f"alternatives allows one of {_list_labels(formula, conflict)}, but force keeps them "
            "all in. Force one at most."
        )

    requirements = constraints.with_groups(formula.margins)
    for term in sorted({*constraints.alternatives_of, *constraints.group_of} & full_model):
        conflict = constraints.find_conflict(reachable_terms([term], requirements))
        if conflict:
            by_hierarchy = set(conflict) <= reachable_terms([term], formula.margins)
            raise InputError(
                f"alternatives allows one of {_list_labels(formula, conflict)}, but "
                f"{'hierarchy' if by_hierarchy else 'together'} needs them all for "
                f"{formula.labels[term]!r} to enter. Take one of them out of the alternatives."
            )


def _list_labels(formula: Formula, terms: Iterable[int]) -> str:
    """Return the terms' labels in formula order, as text for a message."""
    return quote_items(formula.labels[term] for term in sorted(terms))


def _read_term_sets(formula: Formula, option: Any, argument: str) -> list[list[int]]:
    """Read `together` or `alternatives` as lists of term indices, each of two terms or more.

    `option` is a list of sets, each a list of labels or a piece of formula. A flat list of single
    terms, such as ["a", "b"], is one set. `argument` is the name of the option.
    """
    if option is None:
        return []
    if isinstance(option, Mapping) or not isinstance(option, Iterable):
        raise InputError(
            f"{argument}: expected lists of terms, as in [['a', 'b']], not {option!r}."
        )

    items = [option] if isinstance(option, str) else list(option)
    term_sets = [sorted(formula.find_terms(item, argument)) for item in items]
    is_flat = all(
        isinstance(item, str) and len(terms) == 1 for item, terms in zip(items, term_sets)
    )
    if term_sets and is_flat:
        items = [option]
        term_sets = [sorted({terms[0] for terms in term_sets})]

    for item, terms in zip(items, term_sets):
        if argument == "alternatives" and isinstance(item, list | tuple) and len(item) > 1:
            sums = [part for part in item if len(formula.find_terms(part, argument)) > 1]
            if sums:
                raise InputError(
                    f"alternatives: {sums[0]!r} is several terms, but each alternative is one. "
                    "Name one of them here, and tie the others to it with together=."
                )
        if len(terms) < 2:
            raise InputError(f"{argument}: each list needs two or more terms, unlike {item!r}.")
    return term_sets


def _merge_overlapping(term_sets: list[list[int]]) -> list[list[int]]:
    """Merge the sets that share a term, and return the disjoint sets in order."""
    disjoint: list[set[int]] = []
    for members in map(set, term_sets):
        overlapping = [other for other in disjoint if other & members]
        disjoint = [other for other in disjoint if other not in overlapping]
        disjoint.append(members.union(*overlapping))
    return sorted(map(sorted, disjoint))


def _read_signs(design: Design, equations: list[str], option: Any) -> list[SignConstraint]:
    """Read `signs`, a dict such as {"income": "-"}, as one constraint for each coefficient.

    A key names a coefficient, or a term that has only one. In a model with several equations it
    applies to all of them, unless it starts with the name of one, as in "high: age".
    """
    if option is None:
        return []
    if not isinstance(option, Mapping):
        raise InputError(f"signs: expected a dict such as {{'income': '-'}}, not {option!r}.")

    subterms = design.subterms(design.term_columns.full_model)
    term_of_column = {name: subterm.term for subterm in subterms for name in subterm.names}
    # By column and equation: the constraint, and the first key that gave it.
    by_coefficient: dict[tuple[str, int], tuple[SignConstraint, object]] = {}
    for key, value in option.items():
        sign = _SIGNS.get(str(value).lower().removesuffix(".0"))
        if sign is None:
            raise InputError(f"signs: expected '+' or '-' for {key!r}, not {value!r}.")

        key_equations, column_key = _split_equation(key, equations)
        name = _find_column(design.formula, term_of_column, column_key)
        for equation in key_equations:
            constraint = SignConstraint(name, equation, sign, term_of_column[name])
            earlier, earlier_key = by_coefficient.setdefault((name, equation), (constraint, key))
            if earlier != constraint:
                raise InputError(
                    f"signs: {earlier_key!r} and {key!r} give one coefficient both signs. Keep one."
                )
    return [constraint for constraint, _ in by_coefficient.values()]


def _split_equation(key: Any, equations: list[str]) -> tuple[Iterable[int], Any]:
    """Return the equations that a key of `signs` applies to, and the key without their name."""
    for equation, name in enumerate(equations):
        if name and str(key).startswith(f"{name}: "):
            return [equation], str(key).removeprefix(f"{name}: ")
    return range(len(equations)), key


def _find_column(formula: Formula, term_of_column: dict[str, int | None], key: Any) -> str:
    """Return the name of the one column that a key of `signs` refers to.

    The key is that name itself, or names a term with exactly one column. `term_of_column` has
    the columns of the largest model.
    """
    if key in term_of_column:
        return key
    try:
        terms = formula.find_terms(key, "signs")
    except InputError:
        suggestion = did_you_mean(key, [*formula.labels, *term_of_column])
        hint = suggestion or f" The terms are {quote_items(formula.labels)}."
        raise InputError(f"signs: {key!r} is neither a term nor a coefficient.{hint}") from None

    names = [name for name, term in term_of_column.items() if term in terms]
    if len(names) == 1:
        return names[0]
    if not names:
        why = "is excluded" if set(terms) <= set(formula.excluded) else "has no columns"
        raise InputError(f"signs gives {key!r} a sign, but it {why}. Remove the sign, or the mark.")
    raise InputError(
        f"signs: {key!r} has {len(names)} coefficients, so name those that need a sign, among "
        f"{quote_items(names)}."
    )
