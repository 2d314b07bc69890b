"""The formula parser, which expands a formula's text into its terms.

Formulas, scopes and arguments such as `force="a + b"` are all read by `FormulaParser`. It is a
recursive descent parser, with one method for each line of this grammar:

    formula      response "~" sum
    sum          product (("+" | "-") product)*
    product      interaction (("*" | "/") interaction)*
    interaction  power ((":" | "%in%") power)*
    power        atom (("^" | "**") order)*
    atom         "(" sum ")" | "." | "0" | "1" | special term | random term | variable

Each method returns its part already expanded, so `(a + b)*c - a:c` gives a, b, c and b:c. The dot
means all other columns. The special terms are offset(), strata() and the two *marks*, force() and
exclude(). A random term, such as (1 | g), is passed over here, and read by `random_terms`. The
tokens of a variable, such as log(x + 1), are translated by a `VariableReader`.

patsy's parser is not used, because it recurses once for each term, and lacks the dot, `^`, `%in%`
and the special terms. This one loops over a sum, so it recurses only as deep as the brackets.
"""

from collections.abc import Collection, Container, Iterable
from itertools import combinations
from math import comb

from stepformula.errors import InputError, warn
from stepformula.formula import limits
from stepformula.formula.parse import comparisons, sides, special_terms
from stepformula.formula.parse.comparisons import SumKind
from stepformula.formula.parse.terms import Mark, Summand, Term, Terms, TermSum, VariableRegistry
from stepformula.formula.parse.tokens import (
    COMPARISONS,
    FormulaText,
    Token,
    find_closing_bracket,
    outermost_positions,
)
from stepformula.formula.parse.translation import as_one_term


class FormulaParser:
    """A parser of one text, which it reads from left to right.

    For a whole formula, call `read_response` (or `skip_tilde`), `read_offsets_and_strata`,
    `skip_random_terms` and `read_terms`, in that order. Each new variable is added to `registry`,
    and is referred to by its index there. A term is a tuple of such indices. If `tokens` are given,
    only that part of the text is read.

    Attributes
    ----------
    dot
        The columns that a dot means.
    dot_terms
        If not None, the terms that a dot means, in place of those columns.
    marks
        The calls of force() and exclude() that have been read.
    variable_spans
        The token positions of each variable that has been read.
    dot_positions, exclude_positions
        The token position of each dot, and of each call of exclude().
    """

    def __init__(
        self,
        source: FormulaText,
        registry: VariableRegistry,
        dot: list[str] | None = None,
        tokens: list[Token] | None = None,
    ) -> None:
        self._source = source
        self._registry = registry
        self._tokens = [*tokens, Token("end", "", tokens[-1].end)] if tokens else source.tokens()
        self._random_term_starts: set[int] = set()
        self._position = 0
        self._named: list[int] = []  # the index of the variable at each of `variable_spans`
        self._offset_and_strata_names = special_terms.offset_and_strata_names(())
        self.dot = dot or []
        self.dot_terms: list[Term] | None = None
        self.marks: list[Mark] = []
        self.variable_spans: list[range] = []
        self.dot_positions: list[int] = []
        self.exclude_positions: list[int] = []

    @property
    def used_dot(self) -> bool:
        """Whether a dot has been read."""
        return bool(self.dot_positions)

    def read_response(self, paired: bool = False) -> int:
        """Read the left side and the tilde, and return the response's index.

        With `paired`, the response `k + failures` means cbind(k, failures).
        """
        tilde = sides.find_tilde(self._tokens)
        if not tilde:  # there is none, or nothing comes before it
            raise self._source.error("it needs a response, as in 'y ~ x1 + x2'.", self._tokens[0])
        self._position = tilde + 1
        left_side = self._tokens[:tilde]
        response = sides.read_response(self._registry.reader, self._source, left_side, paired)
        return self._registry.register(response)

    def skip_tilde(self) -> bool:
        """Skip a leading "~" or ". ~", and return whether there was one."""
        texts = [token.text for token in self._tokens[:2]]
        if texts[0] == "~":
            self._position = 1
        elif texts == [".", "~"]:
            self._position = 2
        return self._position > 0

    def read_offsets_and_strata(self, specials: Collection[str]) -> tuple[list[int], list[int]]:
        """Return the variables of the offsets and of the strata, without moving on in the text.

        They are read before the terms, because the dot leaves out their columns. strata() is
        recognised only if `specials` lists it.
        """
        self._offset_and_strata_names = special_terms.offset_and_strata_names(specials)
        reader = self._registry.reader
        right_side = self._tokens[self._position - 1 :]  # from the tilde on
        offsets = special_terms.read_offsets(reader, self._source, right_side)
        strata = []
        if special_terms.STRATA in self._offset_and_strata_names:
            strata = special_terms.read_strata(reader, self._source, right_side)

        offset_indices = dict.fromkeys(map(self._registry.register, offsets))
        strata_indices = dict.fromkeys(map(self._registry.register, strata))
        return list(offset_indices), list(strata_indices)

    def skip_random_terms(self, columns: Container[str]) -> list[range]:
        """Return the token positions of the random terms, which `read_terms` will then pass over.

        Text that is the exact name of one of the `columns` is no random term.
        """
        spans = special_terms.find_random_terms(self._source, columns)
        self._random_term_starts = {span.start for span in spans}
        return spans

    def read_terms(self) -> TermSum:
        """Read the rest of the text as a sum of terms."""
        total = self._read_sum()
        self._expect("")
        return total

    def read_as_mark(self, kind: str) -> Mark:
        """Read the rest of the text as if it were inside a mark, such as force(...)."""
        total = self.read_terms()
        return Mark(kind, total.terms, frozenset(self._named), total.intercept)

    def _accept(self, *texts: str) -> str | None:
        """Consume and return the next token's text if it is one of `texts`, or return None."""
        text = self._tokens[self._position].text
        if text not in texts:
            return None
        self._position += 1
        return text

    def _expect(self, text: str) -> None:
        """Consume the next token, which must be `text`. The end marker's text is ""."""
        token = self._tokens[self._position]
        if self._accept(text) is None:
            raise self._source.error(f"{token.text!r} is not expected here.", token)

    def _read_sum(self, bracketed: bool = False) -> TermSum:
        """Read up to a closing bracket or the end, as a sum of terms or as one comparison.

        `comparisons.classify_sum` chooses the reading of a text such as `a + b > 0`. A warning
        is given where the user may have meant the other. `bracketed` says that the sum is in
        brackets of its own.
        """
        start = self._position
        kind = comparisons.classify_sum(self._tokens, start, bracketed)
        texts = [self._tokens[index].text for index in outermost_positions(self._tokens, start)]
        if kind is SumKind.TERMS:
            has_plus_after_not = "!" in texts and "+" in texts[texts.index("!") :]
            if has_plus_after_not and not bracketed:
                warn(
                    f"{self._source.argument}: as in R, '!' takes in all that follows it, so the "
                    "'+' after it adds values and not terms. Use brackets, as in (!a) + b."
                )
            return self._read_summands()

        end = comparisons.find_sum_end(self._tokens, start)
        written = self._source.between(self._tokens[start:end])
        if kind is SumKind.ONE_TERM:
            total = self._read_variable(start, end)
            is_one_term = True
        else:
            total, is_one_term = self._read_summands_or_variable(start, end)

        if is_one_term and "+" in texts and not bracketed:
            warn(
                f"{self._source.argument}: all of {written!r} is read as one term, as in R, where "
                "'+' comes before a comparison. Put brackets around the comparison that you mean."
            )
        if not is_one_term and comparisons.looks_like_arithmetic(self._tokens, start):
            warn(
                f"{self._source.argument}: in {written!r} the comparison is made first, "
                "as in patsy, and the other signs join terms. R would read all of it as "
                "one term. Put brackets around the comparison that you mean."
            )
        return total

    def _read_summands_or_variable(self, start: int, end: int) -> tuple[TermSum, bool]:
        """Read a sum of terms or, failing that, one variable. The flag is True for the latter."""
        n_marks = len(self.marks)
        n_named = len(self._named)
        try:
            return self._read_summands(), False
        except InputError as error:
            # Discard what the failed attempt recorded.
            del self.marks[n_marks:]
            del self._named[n_named:]
            del self.variable_spans[n_named:]
            try:
                return self._read_variable(start, end), True
            except InputError:
                raise error from None

    def _read_summands(self) -> TermSum:
        """Read products joined by `+` and `-`, adding or removing their terms from left to right.

        To remove a term that is absent does nothing, as in R. It is an error at the start of the
        sum, and in a sum with a comparison, where the minus was probably meant as arithmetic.
        """
        total = TermSum({})
        has_comparison = any(
            self._tokens[index].text in COMPARISONS
            for index in outermost_positions(self._tokens, self._position)
        )
        sign: str | None = "+"
        while sign:
            is_first = not total.summands
            adding = sign == "+"
            while unary_sign := self._accept("+", "-"):
                if unary_sign == "-":
                    adding = not adding

            start = self._position
            token = self._tokens[start]
            part = self._read_product()
            total.summands.append(Summand(adding, range(start, self._position), part))

            if part.intercept is not None:
                total.intercept = part.intercept == adding  # so `- 0` means `+ 1`
            if adding:
                for key, term in part.terms.items():
                    total.terms.setdefault(key, term)
                limits.check_terms(len(total.terms))
            elif is_first and part.terms:
                raise self._source.error(
                    "there is nothing to remove this from. Removals come last, as in '. - id'.",
                    token,
                )
            elif has_comparison and not part.terms.keys() <= total.terms.keys():
                raise self._source.error(
                    "this is not among the terms, so it cannot be removed. To compare a "
                    "difference, put brackets around it all, as in (a - b > 0).",
                    token,
                )
            else:
                for key in part.terms:
                    total.terms.pop(key, None)
            sign = self._accept("+", "-")
        return total

    def _read_product(self) -> TermSum:
        """Read `a*b`, which is a + b + a:b, or `a/b`, which is a + a:b."""
        result = self._read_interaction()
        while operator := self._accept("*", "/"):
            left = self._operand_terms(result)
            right = self._operand_terms(self._read_interaction())
            if operator == "*":
                terms = [*left, *right, *_cross(left, right)]
            else:
                terms = [*left, *_cross([self._full_interaction(left)], right)]
            result = TermSum(self._collect(terms))
        return result

    def _read_interaction(self) -> TermSum:
        """Read `a:b`, or `a %in% (b + c)`, which is a:b:c."""
        result = self._read_power()
        while operator := self._accept(":", "%in%"):
            left = self._operand_terms(result)
            right = self._operand_terms(self._read_power())
            if operator == "%in%":
                right = [self._full_interaction(right)]
            result = TermSum(self._collect(_cross(left, right)))
        return result

    def _read_power(self) -> TermSum:
        """Read `(a + b + c)^k`, which is the terms and all interactions of up to k of them.

        The interactions are counted before they are built, so that a formula past the limit on
        terms is refused without using much memory.
        """
        start = self._position
        base = self._read_atom()
        while self._accept("**", "^"):
            exponent = self._tokens[self._position]
            if not exponent.text.isdecimal() or float(exponent.text) < 1:
                raise self._source.error("the order must be a whole number, 1 or more.", exponent)
            base_tokens = self._tokens[start : self._position]
            if len(base.terms) == 1 and all(token.text != "." for token in base_tokens):
                raise self._source.error(
                    "in a formula this crosses a term with itself, which changes nothing. "
                    "For a power, write I(x^2).",
                    self._tokens[self._position - 1],
                    exponent,
                )
            self._position += 1

            terms = self._operand_terms(base)
            max_order = int(min(float(exponent.text), len(terms)))
            orders = range(1, max_order + 1)
            n_terms = 0
            for order in orders:
                n_terms += comb(len(terms), order)
                limits.check_terms(n_terms)
            subsets = (subset for order in orders for subset in combinations(terms, order))
            base = TermSum(self._collect(sum(subset, ()) for subset in subsets))
        return base

    def _operand_terms(self, part: TermSum) -> list[Term]:
        """Return the terms of an operand of an interaction, which may not set the intercept."""
        if part.intercept is not None:  # R and patsy disagree about (a + b - 1)^2
            raise self._source.error(
                "the intercept cannot be part of an interaction. Put '+ 1', '- 1' or '+ 0' "
                "outside the brackets.",
                self._tokens[self._position - 1],
            )
        return list(part.terms.values())

    def _full_interaction(self, terms: list[Term]) -> Term:
        """Return the one interaction of all the variables in some terms."""
        (term,) = self._collect([tuple(v for term in terms for v in term)]).values()
        return term

    def _collect(self, terms: Iterable[Term]) -> Terms:
        """Drop repeated terms, and repeated variables within a term, and check the limits."""
        distinct: Terms = {}
        for term in terms:
            key = frozenset(term)
            if len(key) > limits.MAX_DEGREE:
                raise self._source.error(
                    f"an interaction of {len(key)} variables is past the limit of "
                    f"{limits.MAX_DEGREE}. Bound the order, as in (a + b + c)^2.",
                    self._tokens[self._position - 1],
                )
            distinct.setdefault(key, term if len(key) == len(term) else tuple(dict.fromkeys(term)))
        limits.check_terms(len(distinct))
        return distinct

    def _read_atom(self) -> TermSum:
        """Read one operand: a sum in brackets, a dot, 0 or 1, a special term or a variable.

        The operand reaches to the next operator that joins terms. So `(a + b)` is a sum, but
        `(a + b).abs()` is a variable, because it goes on after its closing bracket.
        """
        start = self._position
        token = self._tokens[start]
        end = comparisons.find_operand_end(self._tokens, start)
        if start in self._random_term_starts:
            self._position = end
            return TermSum({})
        if token.text == "(" and find_closing_bracket(self._tokens, start) == end - 1:
            self._position += 1
            inner = self._read_sum(bracketed=True)
            self._expect(")")
            return inner

        self._position = end
        if end == start:
            raise self._source.error("a term is missing here.", token)
        if token.text == "." and end == start + 1:
            self.dot_positions.append(start)
            return self._expand_dot()
        if token.kind == "number" and end == start + 1:
            if token.text not in ("0", "1"):
                raise self._source.error(
                    "the only numbers that are terms are 0 and 1, for the intercept. Put a "
                    f"column's name in back-ticks, as in `{token.text}`, and arithmetic in I(...).",
                    token,
                )
            return TermSum({}, intercept=token.text == "1")
        is_special = (
            token.text in special_terms.MARKS or token.text in self._offset_and_strata_names
        )
        if is_special and self._tokens[start + 1].text == "(":
            return self._read_special_term(start)
        return self._read_variable(start, end)

    def _expand_dot(self) -> TermSum:
        """Return the terms that a dot means."""
        if self.dot_terms is not None:
            return TermSum({frozenset(term): term for term in self.dot_terms})
        variables = map(self._registry.reader.column, self.dot)
        indices = map(self._registry.register, variables)
        return TermSum({frozenset([index]): (index,) for index in indices})

    def _read_variable(self, start: int, end: int) -> TermSum:
        """Read the tokens from `start` up to `end` as one variable."""
        tokens = self._tokens[start:end]
        self._position = end
        if self._source.between(tokens) not in self._registry.reader.columns:
            special_terms.check_no_random_term(self._source, tokens)
        variable = as_one_term(self._registry.reader.read(self._source, tokens))
        index = self._registry.register(variable)
        self._named.append(index)
        self.variable_spans.append(range(start, end))
        return TermSum({frozenset([index]): (index,)})

    def _read_special_term(self, start: int) -> TermSum:
        """Read the call at `start`. A mark gives the terms inside it; offset and strata, none."""
        name = self._tokens[start].text
        if callable(self._registry.reader.scope.get(name)):
            warn(
                f"{self._source.argument}: {name}() is read as the formula's own word, "
                f"and your function {name!r} is not called. Give that another name."
            )
        if name in self._offset_and_strata_names:  # `read_offsets_and_strata` has read it
            return TermSum({})

        self._position = start + 2  # after the name and the opening bracket
        n_named = len(self._named)
        inner = self._read_sum()
        self._expect(")")
        self.marks.append(Mark(name, dict(inner.terms), frozenset(self._named[n_named:])))
        if name == special_terms.EXCLUDE:
            self.exclude_positions.append(start)
        return inner


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    """Return the interaction of each term on the left with each on the right."""
    limits.check_terms(len(left) * len(right) // 2)  # a:b and b:a may be one term
    return [first + second for first in left for second in right]
