"""Finding the terms of a formula that an argument such as start=, force= or exclude= names.

The argument is a text or a list of texts. Each text is tried in three ways, in this order:

1. As a term's label or a sum of labels. This needs no parsing, so a column's name may contain
   operators.
2. If it has a tilde, as a formula, such as "~ a + b".
3. As a right side, such as "a*b" or ". - c".

The terms are returned as a `Mark`, the record that the parser makes of force(...) or exclude(...)
in a formula. So force="a" is handled just as force(a) is.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stepformula.errors import InputError, did_you_mean, quote_items
from stepformula.formula.parse import sides, special_terms
from stepformula.formula.parse.parser import FormulaParser
from stepformula.formula.parse.random_terms import RandomTerm, read_random_terms
from stepformula.formula.parse.terms import Mark, Term, VariableRegistry
from stepformula.formula.parse.tokens import FormulaText
from stepformula.formula.parse.translation import VariableReader

if TYPE_CHECKING:
    from stepformula.formula.formula import Formula


class TermFinder:
    """A reader of arguments that name terms of one formula."""

    def __init__(self, formula: "Formula") -> None:
        self._formula = formula

    @cached_property
    def _term_by_label(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self._formula.labels)}

    def read_marks(self, terms: object, argument: str) -> list[Mark]:
        """Return the terms that an argument names, in one or more marks.

        `terms` is the user's value: None, a text, an integer that labels a column, or a list of
        texts and integers. `argument` is its name, which starts each error message and becomes
        the kind of each mark.
        """
        if terms is None:
            return []
        items = terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
        marks = []
        registry = None  # built at most once, and only if a text has to be parsed
        for item in items:
            if isinstance(item, bool) or not isinstance(item, str | int | np.integer):
                raise InputError(
                    f"{argument}: expected a term, a string like 'a + b' or a list of terms, "
                    f"not {item!r}."
                )
            text = str(item)
            if labelled := self._find_by_labels(text):
                marks += [
                    Mark(argument, terms={frozenset(t): t}, named=frozenset(t)) for t in labelled
                ]
            elif self._has_tilde(text):
                marks.append(self._read_as_formula(text, argument))
            elif text.strip():
                registry = registry or self._build_registry()
                marks += self._read_as_sum(text, argument, registry)
        return marks

    def _read_as_sum(self, text: str, argument: str, registry: VariableRegistry) -> list[Mark]:
        """Parse a right side. If that fails, look up each of its summands separately."""
        if special_terms.has_random_terms(f"~ {text}", registry.reader.columns):
            return [self._read_as_formula(f"~ {text}", argument)]
        try:
            parser = FormulaParser(FormulaText(argument, text), registry, self._formula.dot)
            mark = parser.read_as_mark(argument)
        except InputError:
            summands = [summand.strip() for summand in text.split(" + ")]
            if len(summands) == 1:
                raise self._unknown_term_error(text, argument) from None
            return self.read_marks(summands, argument)
        self._check_terms(mark, registry, argument)
        return [mark]

    def _check_terms(self, mark: Mark, registry: VariableRegistry, argument: str) -> None:
        """Raise an error if a marked term is not in the formula."""
        for key, term in mark.terms.items():
            if key not in self._formula.term_indices:
                raise self._unknown_term_error(registry.label(term), argument)

    def _has_tilde(self, text: str) -> bool:
        """Return whether a text is a formula with a tilde."""
        try:
            return "~" in text and sides.find_tilde(FormulaText("", text).tokens()) is not None
        except InputError:  # a sum of labels, one of which has a stray quote or bracket
            return False

    def _read_as_formula(self, text: str, argument: str) -> Mark:
        """Return the terms of a text such as "~ a + b" or "y ~ a + b".

        A search changes only terms. So any response, offset, stratum or intercept that the text
        mentions must agree with the formula, or an error is raised.
        """
        formula = self._formula
        registry = self._build_registry()
        source = FormulaText(argument, text)
        parser = FormulaParser(source, registry, formula.dot)
        # If the formula has every column as a term, as "y ~ .^2" has, a dot in the text means
        # those columns. Otherwise, as for "y ~ a*b" with more columns, it means the terms.
        main_effects = {formula.variables[term[0]].key for term in formula.terms if len(term) == 1}
        if not main_effects.issuperset(formula.dot):
            parser.dot_terms = formula.terms
        if not parser.skip_tilde():
            self._check_response(parser, text, argument)

        specials = [special_terms.STRATA] if formula.strata else []
        offsets, strata = parser.read_offsets_and_strata(specials)
        extra = [v for v in offsets + strata if v not in formula.offsets + formula.strata]
        if extra:
            raise InputError(
                f"{argument}: the formula has no offset or stratum "
                f"{registry.variables[extra[0]].label!r}. Add it there, and every model has it."
            )
        if argument == "start":  # in any other argument, the parser refuses a random term
            spans = parser.skip_random_terms(registry.reader.columns)
            self._check_random_terms(read_random_terms(source, registry, spans))

        mark = parser.read_as_mark(argument)
        intercept_differs = mark.intercept not in (None, formula.intercept)
        # "~ 1" names the empty model, even if the formula has no intercept.
        if intercept_differs and (mark.terms or formula.intercept):
            raise InputError(
                f"{argument}: {text!r} {'has an' if mark.intercept else 'has no'} intercept, "
                "unlike the formula. A search never adds or drops it: set it in the formula."
            )
        self._check_terms(mark, registry, argument)
        return mark

    def _check_random_terms(self, terms: list[RandomTerm]) -> None:
        """Raise an error if the option `start` has a random term that the formula lacks."""
        known = {term.key for term in self._formula.random_terms}
        if any(term.key not in known for term in terms):
            raise InputError(
                "start: it has a random term that the formula lacks. Add it there, and every model "
                "has it."
            )

    def _check_response(self, parser: FormulaParser, text: str, argument: str) -> None:
        """Read the response of `text`, and raise an error unless it is the formula's."""
        try:
            response = parser.read_response(paired=self._formula.response_call is not None)
        except InputError:
            response = None
        if response != self._formula.response:
            label = self._formula.variables[self._formula.response].label
            raise InputError(
                f"{argument}: {text!r} has another response than the formula, whose response "
                f"is {label!r}. Leave it out, as in '~ a + b'."
            )

    @cached_property
    def _variable_by_label(self) -> dict[str, int]:
        return {variable.label: index for index, variable in enumerate(self._formula.variables)}

    def _find_by_labels(self, text: str) -> list[Term]:
        """Return the terms of a label or of a sum of labels, or [] if any label is unknown."""
        if text in self._term_by_label:
            return [self._formula.terms[self._term_by_label[text]]]
        terms = []
        separator = " + " if " + " in text else "+"
        for label in map(str.strip, text.split(separator)):
            # The variables of an interaction may be written in any order.
            key = frozenset(self._variable_by_label.get(v.strip(), -1) for v in label.split(":"))
            index = self._term_by_label.get(label, self._formula.term_indices.get(key))
            if index is None:
                return []
            terms.append(self._formula.terms[index])
        return terms

    def _build_registry(self) -> VariableRegistry:
        """Return a registry in which the formula's variables keep their indices."""
        used_columns = self._formula.columns_of(range(len(self._formula.variables)))
        columns = {name: name for name in used_columns + self._formula.dot}
        names = {name: value for v in self._formula.variables for name, value in v.names.items()}
        return VariableRegistry(VariableReader(columns, names), self._formula.variables)

    def _unknown_term_error(self, label: str, argument: str) -> InputError:
        """Return the error for an unknown term, with the nearest label as a hint."""
        hint = (
            did_you_mean(label, self._formula.labels)
            or f" Its terms are {quote_items(self._formula.labels)}."
        )
        return InputError(f"{argument}: {label!r} is not a term of the formula.{hint}")
