"""The models that a set of terms allows, and the least-squares fit of any one of them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Bools, Floats, Ints, solve_triangle, triangle
from stepformula.core.qr import SUSPECT
from stepformula.core.standardised import Standardised

_TARGETS = [0, -1]  # the constant and the response


class Models(NamedTuple):
    """Some fitted models, one a row."""

    members: Ints  # a bit for each term, as `np.packbits` packs them
    rank: Ints  # counts the intercept
    ssr: Floats  # as a share of the total; exactly 0 for a perfect fit
    constant: Bools  # whether the columns span a constant
    inherited: Floats  # the rounding error that the columns may pass on to the residual, or 0

    @classmethod
    def plain(cls, members: Ints, rank: Ints, ssr: Floats, constant: Bools | bool) -> "Models":
        """Models whose rounding errors are small, or will be found later."""
        return cls(members, rank, ssr, np.full(len(rank), constant), np.zeros(len(rank)))

    def take(self, rows: Ints | Bools | slice) -> "Models":
        return Models(*(part[rows] for part in self))

    @staticmethod
    def joined(batches: Iterable["Models"]) -> "Models":
        return Models(*map(np.concatenate, zip(*batches)))


class Span(NamedTuple):
    """A QR factorisation of those of some columns that are independent."""

    basis: Ints
    upper: Floats  # R
    effects: Floats  # Q1' times the other columns that were asked for
    left: Floats  # what the basis leaves of those


def within_rounding(squares: Floats, own: Floats, inherited: Floats) -> Bools:
    """The rank test of `LeastSquares`: whether rounding alone could explain a residual."""
    return squares <= (own + np.minimum(inherited, SUSPECT**0.5)) ** 2


class Space:
    """Terms are numbered in formula order; `margins` lists those that a term cannot be without.

    A term owns the columns that it adds to its margins. Two terms may own the same column,
    which then counts as aliasing like any other.
    """

    def __init__(
        self,
        data: Standardised,
        columns: Sequence[Iterable[int]],
        margins: Mapping[int, Iterable[int]],
        forced: Iterable[int],
        free: Iterable[int],
    ) -> None:
        self.data, self.noise, self.intercept = data, data.noise, data.intercept
        self.matrix = data.matrix()
        self.count = len(columns)
        self.within = [reached(term, margins) for term in range(self.count)]
        self.around: list[set[int]] = [set() for _ in columns]
        for term, inner in enumerate(self.within):
            for margin in inner:
                self.around[margin].add(term)
        self._depths = [len(inner) for inner in self.within]
        self.forced, self.free = self.ordered(forced), self.ordered(free)
        live = np.isfinite(self.noise).tolist()
        spanned = [{column for column in own if live[column]} for own in columns]
        self.columns = [
            sorted(own.difference(*(spanned[margin] for margin in inner)))
            for own, inner in zip(spanned, self.within)
        ]

    def ordered(self, terms: Iterable[int]) -> list[int]:
        """Margins before the terms that contain them, and otherwise in formula order."""
        return sorted(sorted(terms), key=self._depths.__getitem__)

    def columns_of(self, terms: Iterable[int]) -> Ints:
        return np.array([column for term in terms for column in self.columns[term]], np.intp)

    def owners_of(self, terms: Iterable[int]) -> Ints:
        """The term of each of those columns."""
        return np.array([term for term in terms for _ in self.columns[term]], np.intp)

    def packed(self, terms: Iterable[int]) -> Ints:
        inside = np.zeros(self.count, bool)
        inside[list(terms)] = True
        return np.packbits(inside)

    def terms_of(self, members: Ints) -> list[int]:
        return np.flatnonzero(np.unpackbits(members)).tolist()

    @cached_property
    def independent(self) -> bool:
        """Whether no column is near the span of the others, nor is the response or a constant."""
        columns = self.columns_of(self.forced + self.free).tolist()
        columns += [] if self.intercept else [0]
        return self.data.correlation is not None and len(set(columns)) == len(columns)

    @cached_property
    def may_repeat(self) -> bool:
        """Whether a term may add nothing to some model."""
        return not self.independent or not all(self.columns[term] for term in self.free)

    def span(self, columns: Ints, others: Ints | Sequence[int] = ()) -> Span:
        """Take the columns in order, passing over each that is aliased with those before it."""
        others = np.asarray(others, np.intp)
        work = triangle(self.matrix[:, np.concatenate([columns, others])])
        checked = len(columns) if self.independent else 0
        while (at := self._first_aliased(work, columns, checked)) is not None:
            columns, work, checked = np.delete(columns, at), np.delete(work, at, axis=1), at
            tail = triangle(work[at:, at:])
            work = work[: at + len(tail)]
            work[at:, at:] = tail
        rank, rest = min(len(columns), len(work)), work[:, len(columns) :]
        return Span(columns[:rank], work[:rank, :rank], rest[:rank], rest[rank:])

    def _first_aliased(self, work: Floats, columns: Ints, start: int) -> int | None:
        squares = work.diagonal()[start : len(columns)] ** 2
        noise = self.noise[columns]
        suspects = squares <= np.maximum(SUSPECT, noise[start : start + len(squares)] ** 2)
        for at in (start + np.flatnonzero(suspects)).tolist():
            inherited = noise[:at] @ np.abs(solve_triangle(work[:at, :at], work[:at, at]))
            if within_rounding(squares[at - start], noise[at], inherited):
                return at
        return None

    def inherited(self, span: Span) -> Floats:
        """The rounding error that a basis passes on to each of the other columns."""
        return self.noise[span.basis] @ np.abs(solve_triangle(span.upper, span.effects))

    def residuals(self, span: Span, others: Ints | Sequence[int]) -> Floats:
        """The other columns' residual sums of squares: exactly 0 for those in the span."""
        squares = np.einsum("ij,ij->j", span.left, span.left)
        inherited = np.zeros(1) if self.independent else self.inherited(span)
        squares[within_rounding(squares, self.noise[others], inherited)] = 0.0
        return squares

    def fit(self, members: Ints) -> Models:
        """Each of these models afresh."""
        if self.independent:
            return self._fit_independent(members)
        count = len(members)
        models = Models.plain(members, np.empty(count, int), np.empty(count), self.intercept)
        _, rank, ssr, constant, inherited = models
        for row, packed in enumerate(members):
            span = self.span(self.columns_of(self.ordered(self.terms_of(packed))), _TARGETS)
            unspanned, ssr[row] = self.residuals(span, _TARGETS)
            rank[row], constant[row] = len(span.basis) + self.intercept, unspanned == 0
            inherited[row] = self.inherited(span)[-1]
        return models

    def _fit_independent(self, members: Ints) -> Models:
        """With the commonest columns first, each model starts with some of one shared triangle."""
        terms = self.forced + self.free
        inside = np.unpackbits(members, axis=1)[:, self.owners_of(terms)].astype(bool)
        uses = inside.sum(axis=0)
        order = np.argsort(-uses, kind="stable")[: np.count_nonzero(uses)]
        upper = triangle(self.matrix[:, np.append(self.columns_of(terms)[order], -1)])
        ssr = np.empty(len(members))
        for row, present in enumerate(inside[:, order]):
            columns = np.append(present.nonzero()[0], len(order))
            shared = np.count_nonzero(columns[:-1] == np.arange(len(columns) - 1))
            last = len(columns) - shared - 1
            ssr[row] = lapack.dgeqrf(upper[shared:, columns[shared:]])[0][last, last] ** 2
        return Models.plain(members, inside.sum(axis=1) + self.intercept, ssr, self.intercept)


def reached(term: int, margins: Mapping[int, Iterable[int]]) -> set[int]:
    """All that a term leads to, by any number of links."""
    found: set[int] = set()
    layer = set(margins.get(term, ()))
    while layer:
        found |= layer
        layer = {inner for margin in layer for inner in margins.get(margin, ())} - found
    return found
