"""Splitting a formula's right side into its summands as text, before there is any data.

A summand is one of the parts that `+` and `-` join. For example, "~ a*b - a:b + offset(w)" has
the summands ("+", "a*b") and ("-", "a:b"). The intercept, and what is in every model, are listed
apart.

This serves the option `scope`. As in R's step(), the user may give a model to start from, "y ~ a",
and a scope, "~ . + c", whose summands are then joined into one formula. To find the summands, the
ordinary parser is run, but told to accept any variable, since the columns are not known yet.

Each text means the same wherever it is put in a sum. Whether its variables exist is checked
later, when the joined formula is read against the data.
"""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass

from stepformula.formula.parse.parser import FormulaParser
from stepformula.formula.parse.random_terms import read_random_terms
from stepformula.formula.parse.special_terms import find_random_terms
from stepformula.formula.parse.terms import Summand, TermSum, VariableRegistry
from stepformula.formula.parse.tokens import (
    FormulaText,
    Token,
    find_closing_bracket,
    outermost_positions,
    split_tokens,
)
from stepformula.formula.parse.translation import VariableReader
from stepformula.formula.variables import Variable

# New texts for runs of tokens. A run's first position maps to its end and its new text.
_Replacements = dict[int, tuple[int, str]]


@dataclass(frozen=True)
class FormulaSummands:
    """The right side of a formula, split into texts.

    Attributes
    ----------
    summands
        Each summand's sign and text. One summand may expand to several terms, as "a*b" does.
    intercept
        Whether the formula asks for an intercept, or None if it does not mention one.
    common_terms
        What is in every model: the calls of offset() and strata(), and the random terms.
    excluded
        The calls of exclude(), whose terms are in no model.
    """

    summands: tuple[tuple[str, str], ...]
    intercept: bool | None
    common_terms: tuple[str, ...]
    excluded: tuple[str, ...]


def read_summands(source: FormulaText, specials: Collection[str], dot: str = "") -> FormulaSummands:
    """Split a formula's right side into its summands, common terms and exclusions.

    Parameters
    ----------
    source
        The right side, starting with the tilde.
    specials
        Contains "strata" if the model takes strata.
    dot
        A sum of terms to write in place of each dot. If it is empty, the dots are kept.
    """
    registry = VariableRegistry(_AnyVariableReader())
    # The parser needs the columns that a dot stands for, but there is no data yet. So give it
    # every name in the texts, which a removal such as ". - a" may refer to, and "." for the rest.
    dot_columns = [".", *_possible_columns(source.text), *_possible_columns(dot)]
    parser = FormulaParser(source, registry, dot_columns)
    dot_is_one_term = False
    if dot:
        dot_parser = FormulaParser(FormulaText(source.argument, dot), registry, dot_columns)
        parser.dot_terms = list(dot_parser.read_terms().terms.values())
        dot_is_one_term = len(parser.dot_terms) == 1 and not dot_parser.used_dot
    parser.skip_tilde()
    offsets, strata = parser.read_offsets_and_strata(specials)
    random_spans = parser.skip_random_terms(columns=())
    total = parser.read_terms()

    # Cut each part out of the text, with conditions put in brackets and dots written out.
    tokens = source.tokens()
    replacements = _variable_replacements(source, tokens, parser.variable_spans)
    if dot:
        replacements |= _dot_replacements(tokens, parser.dot_positions, dot, dot_is_one_term)
    summands = [
        ("+" if summand.adding else "-", _text_of(source, tokens, summand.span, replacements))
        for summand in _summands_to_keep(total, tokens)
    ]
    common_terms = [f"offset({registry.variables[v].label})" for v in offsets]
    common_terms += [registry.variables[v].label for v in strata]
    common_terms += [source.between(tokens[span.start : span.stop]) for span in random_spans]
    excluded = []
    for start in parser.exclude_positions:
        closing = find_closing_bracket(tokens, opening=start + 1)
        excluded.append(_text_of(source, tokens, range(start, closing + 1), replacements))
    return FormulaSummands(tuple(summands), total.intercept, tuple(common_terms), tuple(excluded))


def expand_random_terms(text: str, spelling: Callable[[str], Hashable]) -> set[Hashable]:
    """Return a value for each random term that a text such as "(x || a/b)" stands for.

    The values are equal for two ways of writing a term, provided that `spelling` gives equal values
    for two ways of writing a variable. The set is empty if the text is not a random term.
    """
    source = FormulaText("scope", f"~ {text}")
    registry = VariableRegistry(_AnyVariableReader())
    terms = read_random_terms(source, registry, find_random_terms(source))

    def spell(variables: Iterable[int]) -> frozenset[Hashable]:
        return frozenset(spelling(registry.variables[index].label) for index in variables)

    return {
        (spell(term.grouping), term.intercept, frozenset(map(spell, term.slopes))) for term in terms
    }


def bracket_condition(variable: str) -> str:
    """Put a variable in brackets if it is a condition, such as `x > 0` or `!a`.

    A condition could otherwise take in its neighbours in a sum: `!a + b` is read as `!(a + b)`.
    """
    tokens = split_tokens(variable)
    is_condition = any(
        tokens[index].is_logical or tokens[index].text == "!"
        for index in outermost_positions(tokens)
    )
    return f"({variable})" if is_condition else variable


class _AnyName(dict[str, str]):
    """The columns of a table that is not known yet, which may have any name."""

    def __contains__(self, name: object) -> bool:
        return True


class _AnyVariableReader(VariableReader):
    """What the parser calls to turn tokens into a variable: here, without checking any name."""

    def __init__(self) -> None:
        super().__init__(columns=_AnyName(), scope={})

    def column(self, name: str, code: str | None = None) -> Variable:
        """Return the column `name` as a variable. Its patsy `code` is not needed here."""
        return Variable(label=name, code=name, columns=(name,))

    def read(self, source: FormulaText, tokens: list[Token], response: bool = False) -> Variable:
        """Return any expression as if it were a column, whether or not it is the `response`.

        The column's name has no spaces or back-ticks, so `log( x )` and `log(x)` are one variable.
        """
        # The parser first tries `x > -1` as "x >" minus "1". This error makes it try the whole.
        if tokens[-1].is_logical:
            raise source.error("a value is missing after this.", tokens[-1])
        written = source.between(tokens)
        name = "".join(token.text.strip("`") for token in tokens)
        return Variable(label=written, code=written, columns=(name,))


def _possible_columns(text: str) -> list[str]:
    """Return the names in a text, other than those of functions that it calls."""
    tokens = split_tokens(text)
    function_positions = {index - 1 for index, token in enumerate(tokens) if token.text == "("}
    return [
        token.text.strip("`")
        for index, token in enumerate(tokens)
        if token.kind in ("name", "quoted") and index not in function_positions
    ]


def _summands_to_keep(total: TermSum, tokens: list[Token]) -> list[Summand]:
    """Return the summands that add terms, or remove terms after some were added.

    That leaves out the common terms, 0 and 1. But the last summand of `(a - 1) + 1` is kept too,
    because the text "(a - 1)" would remove the intercept without it.
    """
    if not total.summands:  # the right side is one comparison, such as 2*a > 0
        after_tilde = range(1, len(tokens) - 1)  # the last token only marks the end
        return [Summand(adding=True, span=after_tilde, part=total)]

    def sets_intercept(summand: Summand) -> bool:
        return summand.part.intercept is not None

    kept: list[Summand] = []
    for summand in total.summands:
        changes_terms = summand.part.terms and (summand.adding or kept)
        if changes_terms or (sets_intercept(summand) and any(map(sets_intercept, kept))):
            kept.append(summand)
    return kept


def _variable_replacements(
    source: FormulaText, tokens: list[Token], spans: list[range]
) -> _Replacements:
    """Return replacements that put brackets around each condition that has none."""
    replacements = {}
    for span in spans:
        has_brackets = tokens[span.start - 1].text == "(" and tokens[span.stop].text == ")"
        if not has_brackets:
            text = source.between(tokens[span.start : span.stop])
            replacements[span.start] = (span.stop, bracket_condition(text))
    return replacements


def _dot_replacements(
    tokens: list[Token], positions: list[int], dot: str, is_one_term: bool
) -> _Replacements:
    """Return replacements that write the sum `dot`, in brackets, for each dot."""
    replacements = {}
    for index in positions:
        # If the dot is the one term a, then `.^2` must become `(a)`: the parser refuses `(a)^2`.
        drops_power = is_one_term and tokens[index + 1].text in ("^", "**")
        n_replaced = 3 if drops_power else 1  # the dot, the ^ and the order, or the dot alone
        replacements[index] = (index + n_replaced, f"({dot})")
    return replacements


def _text_of(
    source: FormulaText, tokens: list[Token], span: range, replacements: _Replacements
) -> str:
    """Return the text of a run of tokens, with the replacements made."""
    pieces = []
    copied_up_to = tokens[span.start].start
    for index in span:
        if index in replacements:
            end, text = replacements[index]
            pieces += [source.text[copied_up_to : tokens[index].start], text]
            copied_up_to = tokens[end - 1].end
    return "".join([*pieces, source.text[copied_up_to : tokens[span.stop - 1].end]])
