"""The parsed formula: its terms, which are forced or excluded, and which contain which.

`read_formula` is the entry to the parser. It needs only the names of the data's columns. The
`Formula` that it returns is then evaluated on the rows and coded as a design.

A margin of an interaction is a term that it contains: a and b are the margins of a:b. Under
hierarchy (the principle of marginality), a model has an interaction only with its margins.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from stepformula.errors import InputError, quote_items, warn
from stepformula.formula.parse import sides
from stepformula.formula.parse.parser import FormulaParser
from stepformula.formula.parse.random_terms import RandomTerm, read_random_terms
from stepformula.formula.parse.sides import response_function as response_function
from stepformula.formula.parse.special_terms import EXCLUDE, FORCE
from stepformula.formula.parse.terms import Mark, Term, VariableRegistry
from stepformula.formula.parse.tokens import FormulaText
from stepformula.formula.parse.translation import VariableReader
from stepformula.formula.term_lookup import TermFinder
from stepformula.formula.variables import Variable


@dataclass
class Formula:
    """A formula that has been expanded into its terms.

    Variables and terms are referred to by their index in `variables` or in `terms`.

    Attributes
    ----------
    variables
        The distinct columns and expressions in the formula.
    response, offsets, strata
        The variables that have these roles. Each of the strata is a factor.
    terms
        The variables of each term, in the order written.
    intercept
        Whether the models have an intercept.
    hierarchy
        Whether an interaction requires its margins.
    dot
        The columns that a dot means.
    forced, excluded
        The terms that are in every model, and those that are in none.
    indicates_missing
        Whether a row is kept if a predictor is missing in it, as under missing="indicator".
    random_terms
        The random terms of a mixed model, such as (1 | g), which are not among `terms`.
    """

    variables: list[Variable]
    response: int
    offsets: list[int]
    terms: list[Term]
    intercept: bool
    hierarchy: bool
    dot: list[str]
    forced: list[int] = field(default_factory=list)
    excluded: list[int] = field(default_factory=list)
    strata: list[int] = field(default_factory=list)
    indicates_missing: bool = False
    random_terms: list[RandomTerm] = field(default_factory=list)

    @property
    def response_call(self) -> tuple[str, list[str]] | None:
        """For a response of several columns: "cbind" or "Surv", and each column's label."""
        return sides.response_call(self.variables[self.response])

    @cached_property
    def labels(self) -> list[str]:
        """The label of each term, such as "a:log(b)"."""
        names = [variable.label for variable in self.variables]
        labels = [":".join([names[v] for v in term]) for term in self.terms]
        if len(set(labels)) < len(labels):  # a column named like another term, such as "a:b"
            counts = Counter(labels)
            for index, term in enumerate(self.terms):
                if counts[labels[index]] > 1:
                    labels[index] = ":".join(_quoted_label(self.variables[v]) for v in term)
        return labels

    @cached_property
    def _finder(self) -> TermFinder:
        return TermFinder(self)

    @cached_property
    def term_indices(self) -> dict[frozenset[int], int]:
        """Each term's index, by the set of its variables."""
        return {frozenset(term): index for index, term in enumerate(self.terms)}

    @cached_property
    def margins(self) -> dict[int, list[int]]:
        """The nearest margins of each interaction that has any. Empty without hierarchy.

        For a:b:c they are a:b, a:c and b:c, if these are terms. `reachable_terms` gives the rest.
        """
        if not self.hierarchy:
            return {}
        margins = {
            index: self._find_margins(frozenset(term))
            for index, term in enumerate(self.terms)
            if len(term) > 1
        }
        return {index: terms for index, terms in margins.items() if terms}

    def _find_margins(self, variables: frozenset[int]) -> list[int]:
        """Drop one variable at a time from an interaction, until what remains is a term."""
        margins = []
        layer = {variables}
        while layer:
            smaller = {key - {v} for key in layer if len(key) > 1 for v in key}
            margins += [self.term_indices[key] for key in smaller if key in self.term_indices]
            layer = {key for key in smaller if key not in self.term_indices}
        return sorted(margins)

    @cached_property
    def containers(self) -> dict[int, list[int]]:
        """The interactions that each term is a nearest margin of: the inverse of `margins`."""
        containers = defaultdict(list)
        for term, margins in self.margins.items():
            for margin in margins:
                containers[margin].append(term)
        return dict(containers)

    @cached_property
    def usable_terms(self) -> list[int]:
        """The terms that are not excluded."""
        excluded = set(self.excluded)
        return [index for index in range(len(self.terms)) if index not in excluded]

    def variables_of(self, terms: Iterable[int]) -> list[int]:
        """Return the distinct variables of some terms."""
        return list(dict.fromkeys(v for index in terms for v in self.terms[index]))

    @property
    def grouping_variables(self) -> list[int]:
        """The distinct variables on the right of the random terms' bars. Each is a factor."""
        return list(dict.fromkeys(v for term in self.random_terms for v in term.grouping))

    @property
    def slope_variables(self) -> list[int]:
        """The distinct variables on the left of the random terms' bars."""
        return list(dict.fromkeys(v for term in self.random_terms for v in term.slope_variables))

    def model_variables(self, terms: Iterable[int]) -> list[int]:
        """Return the variables of the model with these terms, with those that every model has."""
        in_every_model = [self.response, *self.offsets, *self.strata]
        in_random_terms = [*self.grouping_variables, *self.slope_variables]
        return list(dict.fromkeys([*in_every_model, *self.variables_of(terms), *in_random_terms]))

    @cached_property
    def needed_variables(self) -> list[int]:
        """The variables that a search needs."""
        return self.model_variables(self.usable_terms)

    @cached_property
    def indicated_variables(self) -> frozenset[int]:
        """The variables whose missing values are coded by an indicator, and so cost no row."""
        if not self.indicates_missing:
            return frozenset()
        never_indicated = {self.response, *self.offsets, *self.grouping_variables}
        return frozenset(self.needed_variables) - never_indicated

    def columns_of(self, variables: Iterable[int]) -> list[str]:
        """Return the distinct data columns that some variables read."""
        return list(dict.fromkeys(c for v in variables for c in self.variables[v].columns))

    def find_terms(self, terms: object, argument: str) -> list[int]:
        """Return the terms that an argument names: by label, as a formula, or in a list."""
        marks = self._finder.read_marks(terms, argument)
        indices = (index for mark in marks for index in self._marked_terms(mark, argument))
        return list(dict.fromkeys(indices))

    def _marked_terms(self, mark: Mark, argument: str) -> list[int]:
        """Return a mark's terms. One that is named but is not in the formula is an error."""
        for key, term in mark.terms.items():
            if key not in self.term_indices and key <= mark.named:
                label = ":".join(self.variables[v].label for v in term)
                raise InputError(
                    f"{argument}: {label!r} is marked with {mark.kind}() but is not a term of the "
                    f"formula. Put the mark around whole terms, as in {mark.kind}(a:b), and do "
                    "not remove them with '-'."
                )
        return [self.term_indices[key] for key in mark.terms if key in self.term_indices]

    def apply_marks(self, marks: list[Mark], force: object, exclude: object) -> None:
        """Set `forced` and `excluded` from the two arguments and the formula's `marks`.

        A mark is a call of force() or exclude() in the formula's text. Forcing an interaction
        forces its margins, and excluding a term excludes the interactions that contain it. A term
        that is named overrides a marked dot, so force="." with exclude="a" forces all terms but a.
        Any other conflict is an error.
        """
        marks = (
            marks
            + self._finder.read_marks(force, FORCE)
            + self._finder.read_marks(exclude, EXCLUDE)
        )
        named: dict[str, set[int]] = {FORCE: set(), EXCLUDE: set()}
        by_dot: dict[str, set[int]] = {FORCE: set(), EXCLUDE: set()}
        for mark in marks:
            for index in self._marked_terms(mark, "formula"):
                if mark.named.issuperset(self.terms[index]):
                    named[mark.kind].add(index)
                else:
                    by_dot[mark.kind].add(index)

        forced_by_name = reachable_terms(named[FORCE], self.margins)
        excluded_by_name = reachable_terms(named[EXCLUDE], self.containers)
        forced = reachable_terms(forced_by_name | (by_dot[FORCE] - excluded_by_name), self.margins)
        excluded = reachable_terms(
            excluded_by_name | (by_dot[EXCLUDE] - forced_by_name), self.containers
        )

        if both := sorted(forced & excluded):
            labels = quote_items(self.labels[index] for index in both)
            is_direct = named[FORCE] & named[EXCLUDE] or not self.margins
            why = "" if is_direct else " Forcing an interaction forces the terms that it contains."
            raise InputError(
                f"{labels} cannot be both forced and excluded.{why} Remove one of the marks."
            )
        self.forced = sorted(forced)
        self.excluded = sorted(excluded)


def _quoted_label(variable: Variable) -> str:
    """Return a variable's label, in back-ticks if it is a column whose name needs them."""
    is_plain = variable.is_expression or variable.label.isidentifier()
    return variable.label if is_plain else f"`{variable.label.replace('`', '``')}`"


def reachable_terms(terms: Iterable[int], links: Mapping[int, list[int]]) -> set[int]:
    """Return the terms, and all that can be reached from them by following `links`.

    With `Formula.margins` as the links, a:b:c reaches a:b, and through it a and b.
    """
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
    scope: Mapping[str, object],
    reserved: Iterable[str],
    *,
    force: object,
    exclude: object,
    hierarchy: bool,
    paired: bool = False,
    specials: Collection[str] = (),
) -> Formula:
    """Parse a formula against the names of a table's columns and the caller's variables.

    Parameters
    ----------
    text
        The formula. Anything but a string is refused.
    columns
        Maps each column's name, as text, to its label in the table.
    scope
        The caller's variables and functions, which expressions may use.
    reserved
        The columns, such as the weights, that a dot leaves out.
    force, exclude, hierarchy
        The user's arguments of these names.
    paired
        Whether the response `k + failures` means cbind(k, failures).
    specials
        Contains "strata" if the model takes strata.
    """
    if not isinstance(text, str):
        raise InputError(
            f"formula: expected a string such as 'y ~ x1 + x2', not a {type(text).__name__}. "
            "The formula comes first, then the data."
        )
    registry = VariableRegistry(VariableReader(columns, scope))
    source = FormulaText("formula", text)
    parser = FormulaParser(source, registry)
    response = parser.read_response(paired)
    offsets, strata = parser.read_offsets_and_strata(specials)
    random_terms = read_random_terms(source, registry, parser.skip_random_terms(columns))

    not_in_dot = set(reserved)
    grouping_variables = [v for term in random_terms for v in term.grouping]
    for v in [response, *offsets, *strata, *grouping_variables]:
        not_in_dot.update(registry.variables[v].mentioned_columns)
    parser.dot = [name for name in columns if name not in not_in_dot]

    total = parser.read_terms()
    is_random_slope = any((response,) in term.slopes for term in random_terms)
    if frozenset([response]) in total.terms or is_random_slope:
        label = registry.variables[response].label
        raise InputError(f"formula: {label!r} is the response, so it cannot also be a term.")

    formula = Formula(
        variables=registry.variables,
        response=response,
        offsets=offsets,
        terms=list(total.terms.values()),
        intercept=total.intercept is not False,
        hierarchy=hierarchy,
        dot=parser.dot,
        strata=strata,
        random_terms=random_terms,
    )
    formula.apply_marks(parser.marks, force, exclude)
    if parser.used_dot:
        _warn_of_unnamed_columns(formula, text)
    return formula


def _warn_of_unnamed_columns(formula: Formula, text: str) -> None:
    """Warn if the dot includes a column such as "Unnamed: 0", which is usually a saved index."""
    unnamed = [name for name in formula.dot if name.startswith("Unnamed: ") and name not in text]
    if not unnamed:
        return
    for name in set(unnamed).intersection(formula.columns_of(formula.needed_variables)):
        if re.fullmatch(r"Unnamed: \d+", name):
            warn(
                f"The dot takes in {name!r}, which is how pandas reads a saved index or a "
                f"column without a heading. To leave it out, write '. - `{name}`'."
            )
