"""Splitting a formula's right side into its summands as text, before there is any data.

A scope such as "~ . + c" has to be joined with a first model into one formula. For that, the
parser is run with a reader that accepts any variable, and the text of each summand is cut out.
For example, "~ a*b - a:b + offset(w)" has the summands ("+", "a*b") and ("-", "a:b"), and the
fixed term "offset(w)".

Each text means the same wherever it is put in a sum. Whether its variables exist is checked
later, when the joined formula is read against the data.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from stepformula.formula.parse.parser import FormulaParser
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
    """The right side of a formula, split into texts."""

    terms: tuple[tuple[str, str], ...]  # each summand's sign and text
    intercept: bool | None  # None where the formula does not mention it
    fixed: tuple[str, ...]  # the offsets and strata
    excluded: tuple[str, ...]  # each call of exclude()


def read_summands(source: FormulaText, specials: Collection[str], dot: str = "") -> FormulaSummands:
    """Split a formula's right side into its summands, fixed terms and exclusions.

    Parameters
    ----------
    source
        The right side, starting with the tilde.
    specials
        Contains "strata" if the model takes strata.
    dot
        A sum of terms to write in place of each dot. If it is empty, the dots are kept.
    """
    registry = VariableRegistry(_TextReader())
    # Of the columns that a dot means, only those that are named can matter to the parser.
    columns = [".", *_possible_columns(source.text), *_possible_columns(dot)]
    parser = FormulaParser(source, registry, columns)
    dot_is_one_term = False
    if dot:
        dot_parser = FormulaParser(FormulaText(source.argument, dot), registry, columns)
        parser.dot_terms = list(dot_parser.read_terms().terms.values())
        dot_is_one_term = len(parser.dot_terms) == 1 and not dot_parser.used_dot
    parser.skip_tilde()
    offsets, strata = parser.read_fixed_terms(specials)
    total = parser.read_terms()

    tokens = source.tokens()
    replacements = _variable_replacements(source, tokens, parser.variable_spans)
    if dot:
        replacements |= _dot_replacements(tokens, parser.dot_positions, dot, dot_is_one_term)
    terms = [
        ("+" if summand.adding else "-", _text_of(source, tokens, summand.span, replacements))
        for summand in _summands_with_terms(total, tokens)
    ]
    fixed = [f"offset({registry.variables[number].label})" for number in offsets]
    fixed += [registry.variables[number].label for number in strata]
    excluded = [
        _text_of(
            source, tokens, range(index, find_closing_bracket(tokens, index + 1) + 1), replacements
        )
        for index in parser.exclude_positions
    ]
    return FormulaSummands(tuple(terms), total.intercept, tuple(fixed), tuple(excluded))


def bracket_condition(variable: str) -> str:
    """Put a variable in brackets if it is a condition, which would absorb adjacent terms."""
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


class _TextReader(VariableReader):
    """A reader that accepts any complete expression, and identifies it by its text."""

    def __init__(self) -> None:
        super().__init__(_AnyName(), {})

    def column(self, name: str, code: str | None = None) -> Variable:
        return Variable(name, name, (name,))

    def read(self, source: FormulaText, tokens: list[Token], response: bool = False) -> Variable:
        """Return a variable whose key is the tokens' text, without spaces and back-ticks."""
        if tokens[-1].is_logical:  # the "x >" of x > -1, which the parser then reads as one term
            raise source.error("a value is missing after this.", tokens[-1])
        written = source.between(tokens)
        return Variable(written, written, ("".join(token.text.strip("`") for token in tokens),))


def _possible_columns(text: str) -> list[str]:
    """Return the names in a text, other than those of functions that it calls."""
    tokens = split_tokens(text)
    function_positions = {index - 1 for index, token in enumerate(tokens) if token.text == "("}
    return [
        token.text.strip("`")
        for index, token in enumerate(tokens)
        if token.kind in ("name", "quoted") and index not in function_positions
    ]


def _summands_with_terms(total: TermSum, tokens: list[Token]) -> Iterator[Summand]:
    """Yield the summands, without the offsets, the strata and those that change no term."""
    if not total.summands:  # all that follows the tilde is one comparison
        yield Summand(True, range(1, len(tokens) - 1), total)
    has_terms = False
    sets_intercept = False
    for summand in total.summands:
        if summand.part.terms and (summand.adding or has_terms):
            has_terms = True
            sets_intercept |= summand.part.intercept is not None
            yield summand
        elif summand.part.intercept is not None and sets_intercept:  # as in (a - 1) + 1
            yield summand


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
        # One term crossed with itself is that term, and the parser refuses the power.
        drops_power = is_one_term and tokens[index + 1].text in ("^", "**")
        end = index + 3 if drops_power else index + 1
        replacements[index] = (end, f"({dot})")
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
