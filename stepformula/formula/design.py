"""Which columns a set of terms spans.

patsy codes a term by what else is in the formula: `a:b` has more columns without `a` than with
it. So a smaller model is not the full matrix with a term's columns deleted. Instead each term is
closed downward over its factors, and every member of the closure is one *block*, coded with
reduced contrasts. With x numeric and a, b factors:

    term x:a:b   ->   blocks  x,  x:a,  x:b,  x:a:b
    term a       ->   blocks  1,  a

A model spans the union of its terms' blocks, whatever else is in the formula. The search works
on blocks. Only the chosen model is put in patsy's own coding, by a linear map from the blocks.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError
from stepformula.formula import limits
from stepformula.formula.coding import Coding, code_levels
from stepformula.formula.evaluation import Knowledge
from stepformula.formula.formula import Formula
from stepformula.formula.levels import Levels
from stepformula.formula.scope import Scope

Block = tuple[int, ...]  # variables in increasing order; () is the constant
# Columns made by multiplying variables, each factor through a contrast matrix. The first
# variable's columns change fastest, as in patsy.
Piece = tuple[tuple[int, Floats | None], ...]
# By categorical column whose order an expression may use: its levels, and whether it is ordered.
Categories = dict[str, tuple[list[Any], bool]]


class Subterm(NamedTuple):
    """Some of a model's columns as patsy codes them."""

    term: int | None  # None for the intercept
    piece: Piece
    names: list[str]


@dataclass
class Design:
    formula: Formula
    widths: dict[int, int]  # columns of each variable, under reduced contrasts for a factor
    codings: dict[int, Coding] = field(default_factory=dict)
    knowledge: Knowledge = field(default_factory=dict)
    response_levels: list[Any] | None = None  # of a response that is coded 0, 1 and so on
    categories: Categories = field(default_factory=dict)
    level_counts: dict[int, Ints] = field(default_factory=dict)  # of observations, by factor

    @cached_property
    def term_blocks(self) -> dict[int, list[Block]]:
        """For the terms that are not excluded."""
        terms = self.formula.terms
        return {at: _closure(terms[at], self.codings) for at in self.formula.usable}

    @cached_property
    def blocks(self) -> dict[Block, range]:
        """Each block's columns. The constant is column 0 even if no model has it."""
        found: dict[Block, range] = {(): range(1)}
        end = 1
        for blocks in self.term_blocks.values():
            for block in blocks:
                if block not in found:
                    start, end = end, end + prod([self.widths[v] for v in block])
                    found[block] = range(start, end)
        return found

    @property
    def width(self) -> int:
        return next(reversed(self.blocks.values())).stop

    def piece(self, block: Block) -> Piece:
        return tuple([(v, self.codings[v].reduced if v in self.codings else None) for v in block])

    def width_of(self, piece: Piece) -> int:
        return prod([self.widths[v] if matrix is None else matrix.shape[1] for v, matrix in piece])

    @cached_property
    def scope(self) -> Scope:
        """The terms with their blocks: none for one that is excluded or has a one-level factor."""
        formula = self.formula
        spans: list[list[range]] = [[] for _ in formula.terms]
        for at, blocks in self.term_blocks.items():
            if not self.codings or all(self.widths[v] for v in formula.terms[at]):
                spans[at] = [self.blocks[b] for b in blocks if b or not formula.intercept]
        links = formula.margins, formula.containers
        return Scope(formula.labels, spans, *links, formula.forced, formula.excluded)

    def subterms(self, terms: Iterable[int]) -> list[Subterm]:
        """The columns that patsy would make for a formula of these terms, in its order."""
        every = self.formula.terms
        buckets: dict[frozenset[int], list[int | None]] = {frozenset(): []}
        if self.formula.intercept:
            buckets[frozenset()].append(None)
        for at in terms:
            buckets.setdefault(frozenset(every[at]).difference(self.codings), []).append(at)
        found = []
        for numeric, bucket in buckets.items():
            spanned: set[Any] = set()
            for term in sorted(bucket, key=lambda at: 0 if at is None else len(every[at])):
                variables = () if term is None else every[term]
                for choice in self._contrasts(variables, numeric, spanned):
                    used = [v for v in variables if v in numeric or v in choice]
                    found.append(self._subterm(term, used, choice))
        return found

    def _contrasts(
        self, variables: Sequence[int], numeric: frozenset[int], spanned: set[Any]
    ) -> list[dict[int, bool]]:
        """For each subterm of a term: its factors, and whether each is coded in full."""
        if not self.codings:
            return [{}]
        from patsy import Term
        from patsy.redundancy import pick_contrasts_for_term

        return pick_contrasts_for_term(Term(variables), numeric, spanned)

    def _subterm(self, term: int | None, variables: list[int], full: dict[int, bool]) -> Subterm:
        piece, parts = [], []
        for v in variables:
            coding, width = self.codings.get(v), self.widths[v]
            if coding is None:
                suffixes = [""] if width == 1 else [f"[{j}]" for j in range(width)]
            else:
                suffixes = coding.full_suffixes if full[v] else coding.reduced_suffixes
            piece.append((v, None if coding is None else coding.matrix(full[v])))
            parts.append([self.formula.variables[v].code + suffix for suffix in suffixes])
        names = [":".join(reversed(combination)) for combination in product(*reversed(parts))]
        return Subterm(term, tuple(piece), names if variables else ["Intercept"])

    def positions(self, pieces: Sequence[Piece]) -> Ints | None:
        """Where the pieces' columns are among the blocks', or None if they need `recoding`."""
        found: list[int] = []
        for piece in pieces:
            block = tuple([v for v, _ in piece])
            plain = all(m is None or m is self.codings[v].reduced for v, m in piece)
            if not plain or block not in self.blocks:
                return None
            found += self.blocks[block]
        return np.array(found, dtype=np.intp)

    def recoding(self, pieces: Sequence[Piece]) -> Floats:
        """T such that the blocks' columns, times T, are the pieces' columns."""
        ends = np.cumsum([0, *map(self.width_of, pieces)])
        recoding = np.zeros((self.width, ends[-1]))
        for piece, start, end in zip(pieces, ends, ends[1:]):
            for choice in product(*(self._parts(v, matrix) for v, matrix in piece)):
                joined = kronecker([part for _, part in choice])
                present = [(v, len(part)) for v, part in reversed(choice) if v is not None]
                order = sorted(range(len(present)), key=lambda axis: -present[axis][0])
                joined = joined.reshape(*(size for _, size in present), end - start)
                rows = self.blocks[tuple(sorted(v for v, _ in present))]
                joined = joined.transpose(*order, len(order)).reshape(len(rows), end - start)
                recoding[rows.start : rows.stop, start:end] += joined
        return recoding

    def _parts(self, variable: int, matrix: Floats | None) -> list[tuple[int | None, Floats]]:
        """A variable's columns as multiples of a constant (None) and of its block coding."""
        if matrix is None or matrix is self.codings[variable].reduced:
            return [(variable, np.eye(self.widths[variable]))]
        expressed = self.codings[variable].expressed(matrix)
        return [(None, expressed[:1]), (variable, expressed[1:])]

    def spelled_terms(self, terms: Iterable[int]) -> str:
        """A model's right-hand side in plain patsy."""
        formula = self.formula
        codes = [variable.code for variable in formula.variables]
        right = [":".join(codes[v] for v in formula.terms[at]) for at in terms]
        return " + ".join((right or ["1"]) if formula.intercept else ["0", *right])

    def spelled_response(self, subtract_offsets: bool) -> str:
        """A response of numbers or of two levels, as the patsy code of its numbers."""
        variables = self.formula.variables
        plain = left = variables[self.formula.response].code
        if self.response_levels is not None:
            event = self.response_levels[1]
            left = left.removeprefix("C") if left.startswith("C(") else left
            left = _operand(left)
            left = f"1 * {left}" if event is True else f"1 * ({left} == {event!r})"
        elif subtract_offsets and self.formula.offsets:
            left = _operand(left)
        for offset in self.formula.offsets if subtract_offsets else []:
            left += f" - {_operand(variables[offset].code)}"
        return left if left == plain else f"I({left})"


def kronecker(parts: Sequence[Floats]) -> Floats:
    """The Kronecker product in a piece's order, where the first part's index changes fastest."""
    joined: Floats = np.ones((1, 1))
    for part in parts:
        joined = np.kron(part, joined)
    return joined


def _operand(code: str) -> str:
    """In brackets, unless it is a name or one call."""
    return code if re.fullmatch(r"[\w.]*(\([^()]*\))?", code) else f"({code})"


def _closure(term: Sequence[int], factors: Mapping[int, Any]) -> list[Block]:
    if len(term) == 1 and term[0] not in factors:
        return [(term[0],)]
    numeric = [v for v in term if v not in factors]
    coded = [v for v in term if v in factors]
    subsets = (subset for k in range(len(coded) + 1) for subset in combinations(coded, k))
    return [tuple(sorted([*numeric, *subset])) for subset in subsets]


def build_design(
    formula: Formula, widths: dict[int, int], levels: dict[int, Levels], rows: int
) -> Design:
    """From the numeric variables' widths and the factors' levels."""
    widths = widths | {v: len(factor.names) - 1 for v, factor in levels.items()}
    _check_size(formula, widths, levels, rows)
    codings = {v: code_levels(factor, formula.variables[v].label) for v, factor in levels.items()}
    widths |= {v: coding.reduced.shape[1] for v, coding in codings.items()}
    for v in (v for v, coding in codings.items() if coding.fixed):
        _check_margins(formula, v)
    counts = {v: factor.counts for v, factor in levels.items() if factor.counts is not None}
    return Design(formula, widths, codings, level_counts=counts)


def _check_size(
    formula: Formula, widths: dict[int, int], levels: dict[int, Levels], rows: int
) -> None:
    terms = [formula.terms[at] for at in formula.usable]
    own = [prod([widths[v] for v in term]) for term in terms]
    if not terms:
        return
    widest = formula.labels[formula.usable[own.index(max(own))]]
    total, seen = sum(own), {tuple(sorted(term)) for term in terms} if levels else set()
    for term in terms if levels else terms[:1]:
        limits.check_columns(total, rows, widest)
        for block in set(_closure(term, levels)) - seen if levels else ():
            seen.add(block)
            total += prod([widths[v] for v in block])
    limits.check_columns(total, rows, widest)


def _check_margins(formula: Formula, variable: int) -> None:
    """A contrast given as a matrix has no full form, so its term must never need one."""
    present = {frozenset(term) for term in formula.terms} if formula.hierarchy else set()
    present |= {frozenset()} if formula.intercept else set()
    for at in formula.usable:
        term = frozenset(formula.terms[at])
        if variable in term and term - {variable} not in present:
            raise InputError(
                f"{formula.labels[at]!r} has a contrast given as a matrix, which needs the "
                "intercept and every term that it contains in the model. Add them and keep "
                "hierarchy=True, or use a contrast such as Sum or Treatment."
            )
