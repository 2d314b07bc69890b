"""Reading the random terms of a mixed model, which are written as in R's lme4.

    (1 | g)        an intercept for each level of g
    (1 + x | g)    an intercept and a slope, correlated; (x | g) is the same
    (0 + x | g)    a slope alone
    (x || g)       (1 | g) + (0 + x | g), so that the two are uncorrelated
    (1 | a:b)      an intercept for each combination of a and b
    (1 | a/b)      (1 | a) + (1 | a:b), for b nested in a

Each side of the bar is read by the ordinary parser. A variable on the right is a *grouping
variable*, and is made a factor whatever its type. It is a variable of its own, even if the same
column is also a fixed term.
"""

from collections.abc import Iterable
from typing import NamedTuple

from stepformula.formula.parse import special_terms
from stepformula.formula.parse.parser import FormulaParser
from stepformula.formula.parse.terms import Term, TermSum, VariableRegistry
from stepformula.formula.parse.tokens import FormulaText, Token


class RandomTerm(NamedTuple):
    """Some effects that vary from group to group, with any correlations among them.

    The names of the fields are keys of stored results, so they cannot change.
    """

    grouping: Term  # the grouping variables, each combination of whose levels is a group
    intercept: bool
    slopes: tuple[Term, ...]  # the terms whose effects vary

    @property
    def slope_variables(self) -> list[int]:
        """The distinct variables on the left of the bar."""
        return list(dict.fromkeys(variable for slope in self.slopes for variable in slope))

    @property
    def key(self) -> tuple[frozenset[int], bool, frozenset[frozenset[int]]]:
        """A value that is equal for two ways of writing the same term."""
        return frozenset(self.grouping), self.intercept, frozenset(map(frozenset, self.slopes))


def read_random_terms(
    source: FormulaText, registry: VariableRegistry, spans: Iterable[range]
) -> list[RandomTerm]:
    """Return the distinct random terms in some brackets, whose token positions are `spans`."""
    tokens = source.tokens()
    terms: dict[object, RandomTerm] = {}
    for span in spans:
        inside = tokens[span.start + 1 : span.stop - 1]
        for term in _expand_bracket(source, registry, inside):
            terms.setdefault(term.key, term)
    return list(terms.values())


def _expand_bracket(
    source: FormulaText, registry: VariableRegistry, inside: list[Token]
) -> list[RandomTerm]:
    """Return the random terms that the tokens inside one pair of brackets stand for."""
    (position,) = special_terms.find_bars(inside)
    bar = inside[position]
    effects = _read_side(source, registry, inside[:position], bar)
    intercept = effects.intercept is not False
    slopes = tuple(effects.terms.values())
    if not intercept and not slopes:
        raise source.error("this random term has no effects. Write (1 | g).", inside[0], bar)

    parts = [(intercept, slopes)]
    if bar.text == "||":
        parts = [(True, ())] if intercept else []
        parts += [(False, (slope,)) for slope in slopes]
    groupings = _read_groupings(source, registry, inside[position + 1 :], bar)
    return [RandomTerm(grouping, *part) for grouping in groupings for part in parts]


def _read_groupings(
    source: FormulaText, registry: VariableRegistry, tokens: list[Token], bar: Token
) -> list[Term]:
    """Return the grouping variables of each term on the right of a bar."""
    as_written = VariableRegistry(registry.reader)
    total = _read_side(source, as_written, tokens, bar)
    if total.intercept is not None or not total.terms:
        raise source.error("the groups go here, as in (1 | g).", tokens[0], tokens[-1])
    factors = [
        registry.register(special_terms.as_grouping_variable(variable))
        for variable in as_written.variables
    ]
    return [tuple(factors[variable] for variable in term) for term in total.terms.values()]


def _read_side(
    source: FormulaText, registry: VariableRegistry, tokens: list[Token], bar: Token
) -> TermSum:
    """Read the tokens on one side of a bar as a sum of terms."""
    if not tokens:
        raise source.error("a random term needs both its sides, as in (1 | g).", bar)
    for token, following in zip(tokens, [*tokens[1:], bar]):
        if token.text in special_terms.SPECIAL_TERMS and following.text == "(":
            raise source.error(f"{token.text}() cannot be inside a random term.", token)

    parser = FormulaParser(source, registry, tokens=tokens)
    total = parser.read_terms()
    if parser.used_dot:
        dot = tokens[parser.dot_positions[0]]
        raise source.error("a dot cannot be inside a random term. Name the columns.", dot)
    return total
