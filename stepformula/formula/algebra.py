"""The algebra of terms: patsy's operators, with R's dot, `^` and `%in%`, and the marks.

patsy's own parser recurses once a term, and knows none of the additions. This one loops over
sums, so its depth is that of the brackets.
"""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import combinations
from math import comb
from typing import NamedTuple

from stepformula.errors import InputError, warn
from stepformula.formula import comparisons, limits, sides
from stepformula.formula.comparisons import SumKind
from stepformula.formula.tokens import COMPARISONS, Source, closing, outermost
from stepformula.formula.translation import VariableReader
from stepformula.formula.variables import Variable

Term = tuple[int, ...]  # variables by number, in the order written
Terms = dict[frozenset[int], Term]  # ordered, and blind to the order within a term


class Registry:
    """Numbers the distinct variables."""

    def __init__(self, reader: VariableReader, variables: Iterable[Variable] = ()) -> None:
        self.reader = reader
        self.variables = list(variables)
        self._numbers: dict[Hashable, int] = {v.key: n for n, v in enumerate(self.variables)}
        self._by_code = {v.code: n for n, v in enumerate(self.variables) if v.source}

    def number(self, variable: Variable) -> int:
        """The variable's number. Expressions with the same code, or the same tree, share one."""
        number = self._numbers.get(variable.key, len(self.variables))
        if variable.source:
            number = self._by_code.setdefault(variable.code, number)
        self._numbers.setdefault(variable.key, number)
        if number == len(self.variables):
            self.variables.append(variable)
        return number


@dataclass
class Sum:
    terms: Terms
    intercept: bool | None = None  # None where nothing is said of it
    summands: list["Summand"] = field(default_factory=list)  # if it was written as a sum


class Summand(NamedTuple):
    """One of the parts that a sum adds or removes."""

    adding: bool
    span: range  # the positions of its tokens
    part: Sum


@dataclass
class Mark:
    kind: str  # "force" or "exclude"
    terms: Terms
    named: frozenset[int]  # variables written out, as against reached by a dot
    intercept: bool | None = None


class Parser:
    def __init__(self, source: Source, registry: Registry, dot: list[str] | None = None) -> None:
        """`dot` is the columns that a dot stands for."""
        self._source, self._registry = source, registry
        self._tokens = source.tokens()
        self._position = 0
        self._named: list[int] = []
        self.dot = dot or []
        self.dot_terms: list[Term] | None = None  # if set, the dot stands for these instead
        # Where the variables, the dots and the calls of exclude() stand among the tokens.
        self.variable_spans: list[range] = []
        self.dot_places: list[int] = []
        self.exclude_places: list[int] = []
        self.marks: list[Mark] = []
        self._added = {"offset"}  # the functions whose calls are no terms

    @property
    def used_dot(self) -> bool:
        return bool(self.dot_places)

    def response(self, paired: bool = False) -> int:
        """Read up to and past the tilde."""
        tilde = sides.tilde_in(self._tokens)
        if not tilde:
            raise self._source.error("it needs a response, as in 'y ~ x1 + x2'.", self._tokens[0])
        self._position, left = tilde + 1, self._tokens[:tilde]
        return self._registry.number(
            sides.read_response(self._registry.reader, self._source, left, paired)
        )

    def past_tilde(self) -> bool:
        """Move past a tilde at the start, or past ". ~"; say whether there was one."""
        texts = [token.text for token in self._tokens[:2]]
        self._position = 1 if texts[0] == "~" else 2 if texts == [".", "~"] else 0
        return bool(self._position)

    def offsets_and_strata(self, specials: Collection[str]) -> tuple[list[int], list[int]]:
        """Read these ahead of the terms, because the dot leaves their columns out."""
        reader, source = self._registry.reader, self._source
        right = self._tokens[self._position - 1 :]
        offsets = [reader.read(source, call) for call in sides.added_calls(source, right, "offset")]
        strata = []
        if "strata" in specials:
            self._added.add("strata")
            for call in sides.added_calls(source, right, "strata"):
                strata += sides.read_strata(reader, source, call)
        number = self._registry.number
        return list(dict.fromkeys(map(number, offsets))), list(dict.fromkeys(map(number, strata)))

    def terms(self) -> Sum:
        """Read to the end."""
        total = self._sum()
        self._expect("")
        return total

    def mark(self, kind: str) -> Mark:
        """Read to the end, as if all of it stood inside a mark."""
        total = self.terms()
        return Mark(kind, total.terms, frozenset(self._named), total.intercept)

    def _accept(self, *texts: str) -> str | None:
        text = self._tokens[self._position].text
        if text not in texts:
            return None
        self._position += 1
        return text

    def _expect(self, text: str) -> None:
        token = self._tokens[self._position]
        if self._accept(text) is None:
            raise self._source.error(f"{token.text!r} is not expected here.", token)

    def _sum(self, bracketed: bool = False) -> Sum:
        """Read up to a closing bracket or the end, as a sum of terms or as one comparison."""
        start, marks, named = self._position, len(self.marks), len(self._named)
        kind = comparisons.kind_of_sum(self._tokens, start, bracketed)
        signs = [self._tokens[at].text for at in outermost(self._tokens, start)]
        if kind is SumKind.TERMS:
            if not bracketed and "!" in signs and "+" in signs[signs.index("!") :]:
                warn(
                    f"{self._source.argument}: as in R, '!' takes in all that follows it, so the "
                    "'+' after it adds values and not terms. Use brackets, as in (!a) + b."
                )
            return self._sum_of_terms()
        end = comparisons.sum_end(self._tokens, start)
        written = self._source.between(self._tokens[start:end])
        if kind is SumKind.ONE_TERM:
            total = self._term(start, end)
        else:
            try:
                total = self._sum_of_terms()
            except InputError as error:
                del self.marks[marks:], self._named[named:], self.variable_spans[named:]
                try:
                    total = self._term(start, end)
                except InputError:
                    raise error from None
            else:
                if comparisons.looks_like_arithmetic(self._tokens, start):
                    warn(
                        f"{self._source.argument}: in {written!r} the comparison is made first, "
                        "as in patsy, and the other signs join terms. R would read all of it as "
                        "one term. Put brackets around the comparison that you mean."
                    )
                return total
        if "+" in signs and not bracketed:
            warn(
                f"{self._source.argument}: all of {written!r} is read as one term, as in R, where "
                "'+' comes before a comparison. Put brackets around the comparison that you mean."
            )
        return total

    def _sum_of_terms(self) -> Sum:
        total = Sum({})
        compares = any(
            self._tokens[at].text in COMPARISONS for at in outermost(self._tokens, self._position)
        )
        sign: str | None = "+"
        first = True
        while sign:
            adding = sign == "+"
            while unary := self._accept("+", "-"):
                adding ^= unary == "-"
            start = self._position
            token = self._tokens[start]
            part = self._product()
            total.summands.append(Summand(adding, range(start, self._position), part))
            if part.intercept is not None:
                total.intercept = part.intercept == adding
            if adding:
                for key, term in part.terms.items():
                    total.terms.setdefault(key, term)
                limits.check_terms(len(total.terms))
            elif first and part.terms:
                raise self._source.error(
                    "there is nothing to remove this from. Removals come last, as in '. - id'.",
                    token,
                )
            elif compares and not part.terms.keys() <= total.terms.keys():
                raise self._source.error(
                    "this is not among the terms, so it cannot be removed. To compare a "
                    "difference, put brackets around it all, as in (a - b > 0).",
                    token,
                )
            else:
                for key in part.terms:
                    total.terms.pop(key, None)
            sign, first = self._accept("+", "-"), False
        return total

    def _product(self) -> Sum:
        left = self._interaction()
        while operator := self._accept("*", "/"):
            outer, inner = self._operand(left), self._operand(self._interaction())
            if operator == "*":
                parts = [*outer, *inner, *_crossed(outer, inner)]
            else:
                parts = [*outer, *_crossed([self._joined(outer)], inner)]
            left = Sum(self._collect(parts))
        return left

    def _interaction(self) -> Sum:
        left = self._power()
        while operator := self._accept(":", "%in%"):
            outer, inner = self._operand(left), self._operand(self._power())
            left = Sum(
                self._collect(_crossed(outer, inner if operator == ":" else [self._joined(inner)]))
            )
        return left

    def _power(self) -> Sum:
        start, base = self._position, self._atom()
        while self._accept("**", "^"):
            token = self._tokens[self._position]
            if not token.text.isdecimal() or float(token.text) < 1:
                raise self._source.error("the order must be a whole number, 1 or more.", token)
            written = self._tokens[start : self._position]
            if len(base.terms) == 1 and all(part.text != "." for part in written):
                raise self._source.error(
                    "in a formula this crosses a term with itself, which changes nothing. "
                    "For a power, write I(x^2).",
                    self._tokens[self._position - 1],
                    token,
                )
            self._position += 1
            terms, count = self._operand(base), 0
            orders = range(1, int(min(float(token.text), len(terms))) + 1)
            for order in orders:
                count += comb(len(terms), order)
                limits.check_terms(count)
            base = Sum(self._collect(sum(c, ()) for k in orders for c in combinations(terms, k)))
        return base

    def _operand(self, part: Sum) -> list[Term]:
        if part.intercept is not None:  # R and patsy disagree about (a + b - 1)^2
            raise self._source.error(
                "the intercept cannot be part of an interaction. Put '+ 1', '- 1' or '+ 0' "
                "outside the brackets.",
                self._tokens[self._position - 1],
            )
        return list(part.terms.values())

    def _joined(self, terms: list[Term]) -> Term:
        """The interaction of them all."""
        (term,) = self._collect([tuple(v for term in terms for v in term)]).values()
        return term

    def _collect(self, terms: Iterable[Term]) -> Terms:
        found: Terms = {}
        for term in terms:
            key = frozenset(term)
            if len(key) > limits.DEGREE:
                raise self._source.error(
                    f"an interaction of {len(key)} variables is past the limit of "
                    f"{limits.DEGREE}. Bound the order, as in (a + b + c)^2.",
                    self._tokens[self._position - 1],
                )
            found.setdefault(key, term if len(key) == len(term) else tuple(dict.fromkeys(term)))
        limits.check_terms(len(found))
        return found

    def _atom(self) -> Sum:
        start = self._position
        token = self._tokens[start]
        end = comparisons.expression_end(self._tokens, start)
        if token.text == "(" and closing(self._tokens, start) == end - 1:
            self._position += 1
            inner = self._sum(bracketed=True)
            self._expect(")")
            return inner
        self._position = end
        if end == start:
            raise self._source.error("a term is missing here.", token)
        if token.text == "." and end == start + 1:
            self.dot_places.append(start)
            if self.dot_terms is not None:
                return Sum({frozenset(term): term for term in self.dot_terms})
            numbers = (self._registry.number(self._registry.reader.column(c)) for c in self.dot)
            return Sum({frozenset([number]): (number,) for number in numbers})
        if token.kind == "number" and end == start + 1:
            if token.text not in ("0", "1"):
                raise self._source.error(
                    "the only numbers that are terms are 0 and 1, for the intercept. Put a "
                    f"column's name in back-ticks, as in `{token.text}`, and arithmetic in I(...).",
                    token,
                )
            return Sum({}, token.text == "1")
        if token.text in ("force", "exclude", *self._added) and self._tokens[start + 1].text == "(":
            if callable(self._registry.reader.scope.get(token.text)):
                warn(
                    f"{self._source.argument}: {token.text}() is read as the formula's own word, "
                    f"and your function {token.text!r} is not called. Give that another name."
                )
            return Sum({}) if token.text in self._added else self._marked(start)
        return self._term(start, end)

    def _term(self, start: int, end: int) -> Sum:
        """Read these tokens as one variable."""
        tokens, self._position = self._tokens[start:end], end
        if self._source.between(tokens) not in self._registry.reader.columns:
            comparisons.check_not_grouping(self._source, tokens)
        variable = self._registry.reader.read(self._source, tokens).as_one_term()
        number = self._registry.number(variable)
        self._named.append(number)
        self.variable_spans.append(range(start, end))
        return Sum({frozenset([number]): (number,)})

    def _marked(self, start: int) -> Sum:
        self._position, named = start + 2, len(self._named)
        inner = self._sum()
        self._expect(")")
        mark = Mark(self._tokens[start].text, dict(inner.terms), frozenset(self._named[named:]))
        self.marks.append(mark)
        if mark.kind == "exclude":
            self.exclude_places.append(start)
        return inner


def _crossed(outer: list[Term], inner: list[Term]) -> list[Term]:
    limits.check_terms(len(outer) * len(inner) // 2)  # a:b and b:a may be one term
    return [left + right for left in outer for right in inner]
