"""Score every legal least-squares model, by modified Gram-Schmidt on many models at once.

The terms are taken in turn. For each model of the earlier terms, a *stack* holds the residuals of
the later columns and of the response. Projecting the next term out of the whole stack gives the
models that have that term, and so doubles the stack. With the terms a, b and c:

    models in the stack      columns that each still holds
    {}                       a b c y
    {} {a}                   b c y
    {} {a} {b} {a b}         c y

Most models arise from the last few terms, where few columns remain, so a model costs O(1) vectors.

A model is *legal* if each of its terms has its *margins*, as `a:b` must have `a` and `b`. The
*targets* are the columns that are never added: the response, and before it the constant if there
is no intercept. `noise` is the rounding error of each column.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints, solve_triangle
from stepformula.subsets.space import CONSTANT, RESPONSE, ModelBatch, ModelSpace, within_rounding

_STACK_SIZE = 2**19  # a stack that holds more numbers than this is split in two


class _Stack(NamedTuple):
    """Several models, each with its residuals of the columns that are still to come."""

    members: Ints  # each model's terms, as packed bits
    rank: Ints
    # By model, column and row. If columns may be aliased, the residual is followed by *error rows*:
    # its coefficients on the model's columns, times their rounding errors, for the rank test.
    vectors: Floats
    n_rows: int  # the length of a residual, without the error rows

    def take(self, models: Bools | slice) -> "_Stack":
        return _Stack(self.members[models], self.rank[models], self.vectors[models], self.n_rows)


def enumerate_models(
    space: ModelSpace, fixed: list[int], free: list[int], max_rank: float = np.inf
) -> Iterator[ModelBatch]:
    """Yield, in batches, the legal models that have all of `fixed` and any of `free`.

    Parameters
    ----------
    space
        The terms and their columns.
    fixed, free
        The terms that every model has, and those that a model may have. In both, margins come
        before the terms that contain them.
    max_rank
        If given, models of a larger rank may be skipped, and so may those with a term that adds
        nothing to the rank.
    """
    targets = [RESPONSE] if space.intercept else [CONSTANT, RESPONSE]
    columns = np.append(space.columns_of(free), targets)
    noise = space.noise[columns]
    first = _initial_stack(space, fixed, columns, max_rank)
    yield _score_stack(first, noise, space.intercept)

    last_complex = _find_last_complex_term(space, free)
    waiting = [(0, first)]  # each stack, with the position in `free` of its next term
    while waiting:
        position, stack = waiting.pop()
        if position == len(free):
            continue

        # 1. Halve a stack that takes too much memory, and deal with each half in turn.
        if stack.vectors.size > _STACK_SIZE and len(stack.rank) > 1:
            half = len(stack.rank) // 2
            waiting.append((position, stack.take(slice(half, None))))
            waiting.append((position, stack.take(slice(half))))
            continue

        # 2. Score the models that add the next term. The others no longer need its columns.
        term = free[position]
        stack = _compress_rows(stack)
        with_term = _add_term(space, stack, term, noise)
        yield _score_stack(with_term, noise, space.intercept)
        stack = stack._replace(vectors=stack.vectors[:, len(space.columns[term]) :])

        # 3. A shortcut: if a new model has room for just one more column, try every later term in
        # it at once, and be done with it.
        later_terms = free[position + 1 :]
        can_grow = with_term.rank < max_rank
        nearly_full = with_term.rank + 1 == max_rank
        later_terms_are_simple = position >= last_complex
        if nearly_full.any() and later_terms_are_simple and later_terms:
            later_noise = noise[-stack.vectors.shape[1] :]
            full = _add_each_term(space, with_term.take(nearly_full), later_terms, later_noise)
            yield _score_stack(full, noise, space.intercept)
            can_grow &= ~nearly_full

        # 4. The new models that can still grow join those without the term, to await the next one.
        if can_grow.any() and later_terms:
            growing = with_term if can_grow.all() else with_term.take(can_grow)
            stack = _Stack(
                members=np.concatenate([stack.members, growing.members]),
                rank=np.concatenate([stack.rank, growing.rank]),
                vectors=np.concatenate([stack.vectors, growing.vectors]),
                n_rows=stack.n_rows,
            )
        waiting.append((position + 1, stack))


def _find_last_complex_term(space: ModelSpace, terms: list[int]) -> int:
    """Return the position after which every term is simple: one column, and not a margin."""
    last_complex = 0
    for position, term in enumerate(terms):
        if len(space.columns[term]) != 1 or space.containers[term]:
            last_complex = position
    return last_complex


def _initial_stack(space: ModelSpace, fixed: list[int], columns: Ints, max_rank: float) -> _Stack:
    """Return the stack of one model, that of the fixed terms, with its residuals of `columns`."""
    span = space.factorise(space.columns_of(fixed), columns)
    parts = [span.residuals]
    if not space.independent:
        # There is an error row for the intercept, each fixed column, and each that may be added.
        coefficients = solve_triangle(span.upper, span.effects)
        max_width = max(map(len, space.columns), default=0)
        max_added = int(min(len(columns), max(max_rank - len(span.basis), 0) + max_width))
        parts += [
            np.zeros((int(space.intercept), len(columns))),
            -coefficients * space.noise[span.basis, None],
            np.zeros((max_added, len(columns))),
        ]
    rank = np.array([len(span.basis) + space.intercept])
    vectors = np.vstack(parts).T[None].copy()
    return _Stack(space.pack_terms(fixed)[None], rank, vectors, len(span.residuals))


def _compress_rows(stack: _Stack) -> _Stack:
    """Shorten the residuals by QR, once they have far more rows than there are columns left."""
    n_columns = stack.vectors.shape[1]
    if stack.n_rows < 3 * n_columns + 8:
        return stack
    residuals = stack.vectors[:, :, : stack.n_rows].transpose(0, 2, 1)
    error_rows = stack.vectors[:, :, stack.n_rows :]
    upper = np.asarray(np.linalg.qr(residuals, mode="r"))
    vectors = np.concatenate([upper.transpose(0, 2, 1), error_rows], axis=2)
    return stack._replace(vectors=vectors, n_rows=n_columns)


def _add_term(space: ModelSpace, stack: _Stack, term: int, noise: Floats) -> _Stack:
    """Add a term, whose columns lead the stack, to each model that has its margins.

    `noise` holds the rounding errors of the initial stack's columns.
    """
    margins = space.pack_terms(space.margins[term])
    has_margins = (stack.members & margins == margins).all(axis=1)
    parents = stack if has_margins.all() else stack.take(has_margins)
    parents = parents._replace(members=parents.members | space.pack_terms([term]))
    start = len(noise) - stack.vectors.shape[1]
    return _project_out(parents, noise[start : start + len(space.columns[term])])


def _add_each_term(space: ModelSpace, stack: _Stack, terms: list[int], noise: Floats) -> _Stack:
    """Return every legal model that adds one of the one-column `terms` to a model of the stack.

    The stack's columns are those of `terms` and then the targets, and `noise` holds their rounding
    errors. The result keeps only the targets.
    """
    included = np.unpackbits(stack.members, axis=1).astype(bool)
    is_legal = np.ones((len(stack.rank), len(terms)), bool)
    for position, term in enumerate(terms):
        if space.margins[term]:
            is_legal[:, position] = included[:, list(space.margins[term])].all(axis=1)
    parents, positions = is_legal.nonzero()
    n_pairs = len(parents)

    members = stack.members[parents]
    added = np.array(terms)[positions]
    members[np.arange(n_pairs), added // 8] |= (128 >> added % 8).astype(np.uint8)  # set its bit

    targets = np.arange(len(terms), len(noise))
    columns = np.column_stack([positions, np.broadcast_to(targets, (n_pairs, len(targets)))])
    vectors = stack.vectors[parents[:, None], columns]
    pairs = _Stack(members, stack.rank[parents], vectors, stack.n_rows)
    return _project_out(pairs, noise[None, positions])


def _project_out(stack: _Stack, noise: Floats) -> _Stack:
    """Project the stack's leading columns out of the rest, one at a time, and remove them.

    `noise` has a row for each such column, with its rounding error: one number, or one for each
    model. In a model where the column is aliased, neither the rank nor the residuals change.
    """
    vectors = stack.vectors
    rank = stack.rank
    n_rows = stack.n_rows
    for column_noise in noise:
        pivot = vectors[:, 0]
        others = vectors[:, 1:]
        squares = _residual_ss(pivot, n_rows, column_noise)
        has_error_rows = vectors.shape[2] > n_rows
        if has_error_rows:  # a model's k-th column has the k-th error row
            pivot = pivot.copy()
            pivot[np.arange(len(rank)), n_rows + rank] = column_noise
        rank = rank + (squares > 0)

        slopes = np.einsum("mcr,mr->mc", others[:, :, :n_rows], pivot[:, :n_rows])
        slopes /= np.where(squares > 0, squares, np.inf)[:, None]
        vectors = np.einsum("mc,mr->mcr", slopes, pivot)
        np.subtract(others, vectors, out=vectors)
    return _Stack(stack.members, rank, vectors, n_rows)


def _residual_ss(vectors: Floats, n_rows: int, noise: Floats) -> Floats:
    """Return one column's residual sum of squares in each model: exactly 0 where it is aliased."""
    squares = np.einsum("mr,mr->m", vectors[:, :n_rows], vectors[:, :n_rows])
    has_error_rows = vectors.shape[1] > n_rows
    if has_error_rows:
        inherited = np.abs(vectors[:, n_rows:]).sum(axis=1)
        squares[within_rounding(squares, noise, inherited)] = 0.0
    return squares


def _score_stack(stack: _Stack, noise: Floats, intercept: bool) -> ModelBatch:
    """Read each model's fit from the last columns: the constant (if held) and the response."""
    response = stack.vectors[:, -1]
    if intercept:
        spans_constant = np.ones(len(response), bool)
    else:
        spans_constant = _residual_ss(stack.vectors[:, -2], stack.n_rows, noise[-2]) == 0
    ssr = _residual_ss(response, stack.n_rows, noise[-1])
    inherited = np.abs(response[:, stack.n_rows :]).sum(axis=1)
    return ModelBatch(stack.members, stack.rank, ssr, spans_constant, inherited)
