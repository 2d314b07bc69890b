"""The parts of a formula's right side, as its parser reads them before there is any data.

The parts are texts that mean the same wherever they are put in a sum, so that several formulas
can be joined into one. Whether the variables exist is found when that one is read on the data.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from stepformula.formula.algebra import Parser, Registry, Sum, Summand
from stepformula.formula.tokens import Source, Token, closing, outermost, split
from stepformula.formula.translation import VariableReader
from stepformula.formula.variables import Variable


@dataclass(frozen=True)
class Outline:
    """A right side in its parts."""

    terms: tuple[tuple[str, str], ...]  # each summand's sign and text
    intercept: bool | None  # None where nothing is said of it
    fixed: tuple[str, ...]  # the offsets and strata
    excluded: tuple[str, ...]  # each call of exclude()


def read_outline(source: Source, specials: Collection[str], dot: str = "") -> Outline:
    """Read a formula that starts with its tilde.

    `specials` has "strata" if the model takes strata. `dot` is a sum of terms to write in place
    of each dot; without it, the dots stay.
    """
    registry = Registry(_TextReader())
    # Of the columns that a dot stands for, only those that are named can matter to the parser.
    columns = [".", *_plain_names(source.text), *_plain_names(dot)]
    parser = Parser(source, registry, columns)
    dot_is_one_term = False
    if dot:
        dot_parser = Parser(Source(source.argument, dot), registry, columns)
        parser.dot_terms = list(dot_parser.terms().terms.values())
        dot_is_one_term = len(parser.dot_terms) == 1 and not dot_parser.used_dot
    parser.past_tilde()
    offsets, strata = parser.offsets_and_strata(specials)
    total = parser.terms()

    tokens = source.tokens()
    rewritten = _enclosed_variables(source, tokens, parser.variable_spans)
    if dot:
        rewritten |= _dot_replacements(tokens, parser.dot_places, dot, dot_is_one_term)
    terms = [
        ("+" if summand.adding else "-", _text_of(source, tokens, summand.span, rewritten))
        for summand in _summands_with_terms(total, tokens)
    ]
    fixed = [f"offset({registry.variables[v].label})" for v in offsets]
    fixed += [registry.variables[v].label for v in strata]
    excluded = [
        _text_of(source, tokens, range(at, closing(tokens, at + 1) + 1), rewritten)
        for at in parser.exclude_places
    ]
    return Outline(tuple(terms), total.intercept, tuple(fixed), tuple(excluded))


def enclosed(variable: str) -> str:
    """Return a variable in brackets if it is a comparison, which would take in its neighbours."""
    tokens = split(variable)
    loose = any(tokens[at].is_logical or tokens[at].text == "!" for at in outermost(tokens))
    return f"({variable})" if loose else variable


class _AnyName(dict[str, str]):
    """The columns of a table that is not known yet, which may have any name."""

    def __contains__(self, name: object) -> bool:
        return True


class _TextReader(VariableReader):
    """Takes any complete expression for a variable, and knows it by its text."""

    def __init__(self) -> None:
        super().__init__(_AnyName(), {})

    def column(self, name: str, code: str | None = None) -> Variable:
        return Variable(name, name, (name,))

    def read(self, source: Source, tokens: list[Token], response: bool = False) -> Variable:
        if tokens[-1].is_logical:  # the "x >" of x > -1, which the parser then reads as one term
            raise source.error("a value is missing after this.", tokens[-1])
        written = source.between(tokens)
        return Variable(written, written, ("".join(token.text.strip("`") for token in tokens),))


def _plain_names(text: str) -> list[str]:
    tokens = split(text)
    called = {at - 1 for at, token in enumerate(tokens) if token.text == "("}
    return [
        token.text.strip("`")
        for at, token in enumerate(tokens)
        if token.kind in ("name", "quoted") and at not in called
    ]


def _summands_with_terms(total: Sum, tokens: list[Token]) -> Iterator[Summand]:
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


# New texts for some runs of tokens: by each run's first position, its end and its text.
_Rewritten = Mapping[int, tuple[int, str]]


def _enclosed_variables(
    source: Source, tokens: list[Token], spans: list[range]
) -> dict[int, tuple[int, str]]:
    return {
        span.start: (span.stop, enclosed(source.between(tokens[span.start : span.stop])))
        for span in spans
        if (tokens[span.start - 1].text, tokens[span.stop].text) != ("(", ")")
    }


def _dot_replacements(
    tokens: list[Token], places: list[int], dot: str, is_one_term: bool
) -> _Rewritten:
    found = {}
    for at in places:
        # One term crossed with itself is that term, and the parser refuses the power.
        drops_power = is_one_term and tokens[at + 1].text in ("^", "**")
        found[at] = (at + 3 if drops_power else at + 1), f"({dot})"
    return found


def _text_of(source: Source, tokens: list[Token], span: range, rewritten: _Rewritten) -> str:
    """Return the text of a run of tokens, with the parts of it that are rewritten."""
    pieces = []
    copied = tokens[span.start].start
    for at in span:
        if at in rewritten:
            end, text = rewritten[at]
            pieces += [source.text[copied : tokens[at].start], text]
            copied = tokens[end - 1].end
    return "".join([*pieces, source.text[copied : tokens[span.stop - 1].end]])
