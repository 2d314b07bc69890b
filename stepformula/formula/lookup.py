"""Finding the terms that start=, force= or exclude= name: by label, or as a formula."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stepformula.errors import InputError, listing, nearest
from stepformula.formula import sides
from stepformula.formula.algebra import Mark, Parser, Registry, Term
from stepformula.formula.tokens import Source
from stepformula.formula.translation import VariableReader

if TYPE_CHECKING:
    from stepformula.formula.formula import Formula


class TermFinder:
    """Reads what an argument says against the terms of one formula."""

    def __init__(self, formula: "Formula") -> None:
        self._formula = formula

    @cached_property
    def _by_label(self) -> dict[str, int]:
        return {label: at for at, label in enumerate(self._formula.labels)}

    def marks(self, terms: Any, argument: str) -> list[Mark]:
        """The terms that an argument names, as if it had marked them in the formula."""
        if terms is None:
            return []
        single = isinstance(terms, str) or not isinstance(terms, Iterable)
        marks, registry = [], None
        for item in [terms] if single else terms:
            if isinstance(item, bool) or not isinstance(item, str | int | np.integer):
                raise InputError(
                    f"{argument}: expected a term, a string like 'a + b' or a list of terms, "
                    f"not {item!r}."
                )
            text = str(item)
            if named := self._by_labels(text):
                marks += [Mark(argument, {frozenset(t): t}, frozenset(t)) for t in named]
            elif self._has_tilde(text):
                marks.append(self._read_as_formula(text, argument))
            elif text.strip():
                registry = registry or self._registry()
                try:
                    marks.append(
                        Parser(Source(argument, text), registry, self._formula.dot).mark(argument)
                    )
                except InputError:
                    pieces = [piece.strip() for piece in text.split(" + ")]
                    if len(pieces) == 1:
                        raise self._not_a_term(text, argument) from None
                    marks += self.marks(pieces, argument)
                    continue
                self._check_terms(marks[-1], registry, argument)
        return marks

    def _check_terms(self, mark: Mark, registry: Registry, argument: str) -> None:
        for key, term in mark.terms.items():
            if key not in self._formula.term_numbers:
                label = ":".join(registry.variables[v].label for v in term)
                raise self._not_a_term(label, argument)

    def _has_tilde(self, text: str) -> bool:
        try:
            return "~" in text and sides.tilde_in(Source("", text).tokens()) is not None
        except InputError:  # a sum of labels, one of which has a stray quote or bracket
            return False

    def _read_as_formula(self, text: str, argument: str) -> Mark:
        """The terms of "~ a + b" or "y ~ a + b". All else in it must agree with the formula."""
        registry = self._registry()
        parser = Parser(Source(argument, text), registry, self._formula.dot)
        mains = {self._formula.variables[t[0]].key for t in self._formula.terms if len(t) == 1}
        if not mains.issuperset(self._formula.dot):
            parser.dot_terms = self._formula.terms
        if not parser.past_tilde():
            try:
                response = parser.response(paired=self._formula.response_call is not None)
            except InputError:
                response = None
            if response != self._formula.response:
                own = self._formula.variables[self._formula.response].label
                raise InputError(
                    f"{argument}: {text!r} has another response than the formula, whose response "
                    f"is {own!r}. Leave it out, as in '~ a + b'."
                )
        offsets, strata = parser.offsets_and_strata(["strata"] if self._formula.strata else [])
        if extra := [
            v for v in offsets + strata if v not in self._formula.offsets + self._formula.strata
        ]:
            raise InputError(
                f"{argument}: the formula has no offset or stratum "
                f"{registry.variables[extra[0]].label!r}. Add it there, and every model has it."
            )
        mark = parser.mark(argument)
        if mark.intercept not in (None, self._formula.intercept) and (
            mark.terms or self._formula.intercept
        ):
            raise InputError(
                f"{argument}: {text!r} {'has an' if mark.intercept else 'has no'} intercept, "
                "unlike the formula. A search never adds or drops it: set it in the formula."
            )
        self._check_terms(mark, registry, argument)
        return mark

    @cached_property
    def _variable_by_label(self) -> dict[str, int]:
        return {variable.label: number for number, variable in enumerate(self._formula.variables)}

    def _by_labels(self, text: str) -> list[Term]:
        """The terms of a label, or of a sum of labels, whose names may hold operators."""
        if text in self._by_label:
            return [self._formula.terms[self._by_label[text]]]
        found = []
        for piece in map(str.strip, text.split(" + " if " + " in text else "+")):
            key = frozenset(self._variable_by_label.get(p.strip(), -1) for p in piece.split(":"))
            at = self._by_label.get(piece, self._formula.term_numbers.get(key))
            if at is None:
                return []
            found.append(self._formula.terms[at])
        return found

    def _registry(self) -> Registry:
        columns = {
            name: name
            for name in self._formula.columns_of(range(len(self._formula.variables)))
            + self._formula.dot
        }
        names = {name: value for v in self._formula.variables for name, value in v.names.items()}
        return Registry(VariableReader(columns, names), self._formula.variables)

    def _not_a_term(self, label: str, argument: str) -> InputError:
        hint = (
            nearest(label, self._formula.labels)
            or f" Its terms are {listing(self._formula.labels)}."
        )
        return InputError(f"{argument}: {label!r} is not a term of the formula.{hint}")
