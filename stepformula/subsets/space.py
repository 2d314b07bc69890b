"""The terms and columns that a subset search chooses from, and least-squares fits of them.

Nothing here reads the rows. The columns are those of the *reduction*, a small matrix with the same
cross-products as the data [1|X|y]. They are scaled to unit length, and centred if there is an
intercept, so a residual sum of squares (ssr) is a share of the total. A term's *margins* are the
terms that hierarchy requires beside it: `a` and `b` are margins of `a:b`, which is a *container*
of each.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Bools, Floats, Ints, qr_triangle, solve_triangle
from stepformula.core.least_squares.qr import NEARLY_ALIASED
from stepformula.core.least_squares.standardised import StandardisedReduction

# The positions of two columns of [1|X|y].
CONSTANT = 0
RESPONSE = -1
# Up to this variance inflation, the inverse of X'X is accurate enough to bound models with.
SAFE_INFLATION = 1e6


class ModelBatch(NamedTuple):
    """A batch of least-squares fits, with one row for each model."""

    members: Ints  # a bit for each term, as `np.packbits` packs them
    rank: Ints  # including the intercept
    ssr: Floats  # as a share of the total; exactly 0 for a perfect fit
    has_constant: Bools  # whether the columns span a constant
    inherited_error: Floats  # the rounding error that the columns may pass to the residual, or 0

    @classmethod
    def without_inherited_error(
        cls, members: Ints, rank: Ints, ssr: Floats, has_constant: Bools | bool
    ) -> "ModelBatch":
        """Make a batch whose inherited rounding errors are negligible or will be found later."""
        return cls(members, rank, ssr, np.full(len(rank), has_constant), np.zeros(len(rank)))

    def take(self, rows: Ints | Bools | slice) -> "ModelBatch":
        """Return the models in these rows."""
        return ModelBatch(*(field[rows] for field in self))

    @staticmethod
    def concatenate(batches: Iterable["ModelBatch"]) -> "ModelBatch":
        """Concatenate several batches into one."""
        return ModelBatch(*map(np.concatenate, zip(*batches)))


class Span(NamedTuple):
    """A QR factorisation of a model's independent columns, applied to some target columns."""

    basis: Ints  # the independent columns
    upper: Floats  # R
    effects: Floats  # Q1' times the targets, of shape (rank, targets)
    residuals: Floats  # the targets' residuals in rotated coordinates, one column for each


def within_rounding(squares: Floats, noise: Floats, inherited: Floats) -> Bools:
    """Return whether rounding alone could explain each residual sum of squares.

    A stepwise search tests for aliasing in the same way. `noise` is the rounding error of the
    column itself, and `inherited` is the error passed on by the columns that it was regressed on.
    """
    return squares <= (noise + np.minimum(inherited, NEARLY_ALIASED**0.5)) ** 2


class ModelSpace:
    """The terms of a subset search, numbered in formula order, with their columns and hierarchy.

    Parameters
    ----------
    data
        The standardised reduction.
    columns
        For each term, the columns that it spans.
    margins
        For a term, the terms that it directly requires.
    forced, free
        The terms that every model has, and those that the search chooses among.

    Attributes
    ----------
    matrix, noise
        The standardised columns, and the rounding error of each: infinite for a column of zeros.
    intercept
        Whether every model has an intercept.
    n_terms
        The number of terms, including any that are neither forced nor free.
    margins, containers
        For each term, all the terms that it requires, and all the terms that require it.
    forced, free
        As given, with margins first.
    columns
        For each term, the columns that it adds to its margins. Two terms may own the same column,
        which then counts as aliasing like any other.
    """

    def __init__(
        self,
        data: StandardisedReduction,
        columns: Sequence[Iterable[int]],
        margins: Mapping[int, Iterable[int]],
        forced: Iterable[int],
        free: Iterable[int],
    ) -> None:
        self.data = data
        self.noise = data.noise
        self.intercept = data.intercept
        self.matrix = data.matrix()
        self.n_terms = len(columns)

        self.margins = [find_required_terms(term, margins) for term in range(self.n_terms)]
        self.containers: list[set[int]] = [set() for _ in columns]
        for term, term_margins in enumerate(self.margins):
            for margin in term_margins:
                self.containers[margin].add(term)
        self._n_margins = [len(term_margins) for term_margins in self.margins]
        self.forced = self.margins_first(forced)
        self.free = self.margins_first(free)

        # A term keeps the columns that are not zero and that none of its margins spans.
        is_nonnull = np.isfinite(self.noise).tolist()
        spanned = [{column for column in group if is_nonnull[column]} for group in columns]
        self.columns = [
            sorted(term_columns.difference(*(spanned[margin] for margin in term_margins)))
            for term_columns, term_margins in zip(spanned, self.margins)
        ]

    def margins_first(self, terms: Iterable[int]) -> list[int]:
        """Sort terms by their number of margins, and otherwise in formula order."""
        return sorted(sorted(terms), key=self._n_margins.__getitem__)

    def columns_of(self, terms: Iterable[int]) -> Ints:
        """Return the columns of these terms, term by term."""
        return np.array([column for term in terms for column in self.columns[term]], np.intp)

    def owners_of(self, terms: Iterable[int]) -> Ints:
        """Return the term that owns each column of `columns_of(terms)`."""
        return np.array([term for term in terms for _ in self.columns[term]], np.intp)

    def pack_terms(self, terms: Iterable[int]) -> Ints:
        """Return a set of terms as packed bits."""
        included = np.zeros(self.n_terms, bool)
        included[list(terms)] = True
        return np.packbits(included)

    def terms_of(self, members: Ints) -> list[int]:
        """Return the terms of a model that is given as packed bits."""
        return np.flatnonzero(np.unpackbits(members)).tolist()

    @cached_property
    def independent(self) -> bool:
        """Whether the columns, the response and a constant are far from linearly dependent.

        If so, no fit needs a test for aliasing.
        """
        columns = self.columns_of(self.forced + self.free).tolist()
        if not self.intercept:
            columns.append(CONSTANT)
        is_well_conditioned = self.data.correlation is not None
        has_shared_column = len(set(columns)) < len(columns)
        return is_well_conditioned and not has_shared_column

    @cached_property
    def may_have_redundant_terms(self) -> bool:
        """Whether some term may add nothing to the rank of some model."""
        return not self.independent or not all(self.columns[term] for term in self.free)

    def factorise(self, columns: Ints, targets: Ints | Sequence[int] = ()) -> Span:
        """Factorise `columns` by QR, and regress the `targets` on them.

        The columns are taken in order, and one that is aliased with those before it is left out.
        """
        targets = np.asarray(targets, np.intp)
        upper = qr_triangle(self.matrix[:, np.concatenate([columns, targets])])
        n_checked = len(columns) if self.independent else 0
        while (aliased := self._find_first_aliased(upper, columns, n_checked)) is not None:
            # Delete the column, and restore the triangular form of the columns after it.
            columns = np.delete(columns, aliased)
            upper = np.delete(upper, aliased, axis=1)
            tail = qr_triangle(upper[aliased:, aliased:])
            upper = upper[: aliased + len(tail)]
            upper[aliased:, aliased:] = tail
            n_checked = aliased

        rank = min(len(columns), len(upper))
        rotated = upper[:, len(columns) :]
        return Span(columns[:rank], upper[:rank, :rank], rotated[:rank], rotated[rank:])

    def _find_first_aliased(self, upper: Floats, columns: Ints, start: int) -> int | None:
        """Return the position of the first aliased column of R from `start` on, if there is one."""
        squares = upper.diagonal()[start : len(columns)] ** 2
        noise = self.noise[columns]
        is_suspect = squares <= np.maximum(NEARLY_ALIASED, noise[start : start + len(squares)] ** 2)
        for j in (start + np.flatnonzero(is_suspect)).tolist():
            inherited = noise[:j] @ np.abs(solve_triangle(upper[:j, :j], upper[:j, j]))
            if within_rounding(squares[j - start], noise[j], inherited):
                return j
        return None

    def inherited_error(self, span: Span) -> Floats:
        """Return the rounding error that a span's basis passes on to each target's residual."""
        return self.noise[span.basis] @ np.abs(solve_triangle(span.upper, span.effects))

    def residual_ss(self, span: Span, targets: Ints | Sequence[int]) -> Floats:
        """Return the residual sums of squares of a span's targets: exactly 0 for one inside it."""
        squares = np.einsum("ij,ij->j", span.residuals, span.residuals)
        inherited = np.zeros(1) if self.independent else self.inherited_error(span)
        squares[within_rounding(squares, self.noise[targets], inherited)] = 0.0
        return squares

    def fit(self, members: Ints) -> ModelBatch:
        """Fit models by QR from scratch. Each row of `members` is a set of terms as packed bits."""
        if self.independent:
            return self._fit_independent(members)
        n_models = len(members)
        models = ModelBatch.without_inherited_error(
            members, np.empty(n_models, int), np.empty(n_models), self.intercept
        )
        targets = [CONSTANT, RESPONSE]
        for row, bits in enumerate(members):
            span = self.factorise(self.columns_of(self.margins_first(self.terms_of(bits))), targets)
            constant_ss, models.ssr[row] = self.residual_ss(span, targets)
            models.rank[row] = len(span.basis) + self.intercept
            models.has_constant[row] = constant_ss == 0
            models.inherited_error[row] = self.inherited_error(span)[-1]
        return models

    def _fit_independent(self, members: Ints) -> ModelBatch:
        """Fit models that need no rank test, sharing work between them.

        All the columns in use are factorised once, the commonest first. The leading columns of that
        triangle which a model has are already triangular, so only the rest is factorised again.
        """
        terms = self.forced + self.free
        included = np.unpackbits(members, axis=1)[:, self.owners_of(terms)].astype(bool)
        n_uses = included.sum(axis=0)
        order = np.argsort(-n_uses, kind="stable")[: np.count_nonzero(n_uses)]
        upper = qr_triangle(self.matrix[:, np.append(self.columns_of(terms)[order], RESPONSE)])

        ssr = np.empty(len(members))
        for row, has_column in enumerate(included[:, order]):
            columns = np.append(has_column.nonzero()[0], len(order))  # the response is last
            n_leading = np.count_nonzero(columns[:-1] == np.arange(len(columns) - 1))
            last = len(columns) - n_leading - 1
            triangle = lapack.dgeqrf(upper[n_leading:, columns[n_leading:]])[0]
            ssr[row] = triangle[last, last] ** 2
        return ModelBatch.without_inherited_error(
            members, included.sum(axis=1) + self.intercept, ssr, self.intercept
        )


def find_required_terms(term: int, requires: Mapping[int, Iterable[int]]) -> set[int]:
    """Return all that a term requires, directly or not, given each term's direct requirements."""
    required: set[int] = set()
    frontier = set(requires.get(term, ()))
    while frontier:
        required |= frontier
        frontier = {other for known in frontier for other in requires.get(known, ())} - required
    return required
