"""Every legal model, by modified Gram-Schmidt on many models at once.

The terms are taken in turn. For each model of the earlier terms, a stack holds what that model
leaves of the later columns. Projecting the next term out of the whole stack doubles it. Most
models arise from the last few terms, where few columns remain, so a model costs O(1) vectors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints, solve_triangle
from stepformula.core.subsets.space import Models, Space, within_rounding

_STACK_SIZE = 2**19  # numbers; a larger stack is split


class _Stack(NamedTuple):
    members: Ints
    rank: Ints
    # By model, column and row. Where rank is in doubt, further rows hold the column's
    # regression on the model's columns, times their rounding errors.
    vectors: Floats
    rows: int  # of the residuals themselves

    def take(self, models: Bools | slice) -> "_Stack":
        return _Stack(self.members[models], self.rank[models], self.vectors[models], self.rows)


def enumerate_models(
    space: Space, fixed: list[int], free: list[int], largest: float = np.inf
) -> Iterator[Models]:
    """The models that hold all of `fixed`, in batches.

    Given a `largest` rank, it may pass over larger models and those with a redundant term.
    """
    targets = [-1] if space.intercept else [0, -1]
    later = np.append(space.columns_of(free), targets)
    noise = space.noise[later]
    first = _first_stack(space, fixed, later, largest)
    yield _fitted(first, noise, space.intercept)
    simple = [len(space.columns[term]) == 1 and not space.around[term] for term in free]
    last_other = max((at for at in range(len(free)) if not simple[at]), default=0)
    waiting = [(0, first)]
    while waiting:
        position, stack = waiting.pop()
        if position == len(free):
            continue
        if stack.vectors.size > _STACK_SIZE and len(stack.rank) > 1:
            half = len(stack.rank) // 2
            waiting += [(position, stack.take(s)) for s in (slice(half, None), slice(half))]
            continue
        term, width = free[position], len(space.columns[free[position]])
        stack = _compressed(stack)
        needed = space.packed(space.within[term])
        legal = (stack.members & needed == needed).all(axis=1)
        parents = stack if legal.all() else stack.take(legal)
        parents = parents._replace(members=parents.members | space.packed([term]))
        own = noise[len(later) - stack.vectors.shape[1] :][:width]
        grown = _entered(parents, own)
        yield _fitted(grown, noise, space.intercept)
        stack = stack._replace(vectors=stack.vectors[:, width:])
        growing, rest = grown.rank < largest, free[position + 1 :]
        closing = grown.rank + 1 == largest
        if closing.any() and position >= last_other and rest:
            closed = _closed(space, grown.take(closing), rest, noise[-stack.vectors.shape[1] :])
            yield _fitted(closed, noise, space.intercept)
            growing &= ~closing
        if growing.any() and rest:
            grown = grown if growing.all() else grown.take(growing)
            members, rank, vectors = map(np.concatenate, zip(stack[:3], grown[:3]))
            stack = _Stack(members, rank, vectors, stack.rows)
        waiting.append((position + 1, stack))


def _first_stack(space: Space, fixed: list[int], later: Ints, largest: float) -> _Stack:
    span = space.span(space.columns_of(fixed), later)
    parts = [span.left]
    if not space.independent:
        coefficients = solve_triangle(span.upper, span.effects)
        widest = max(map(len, space.columns), default=0)
        spare = int(min(len(later), max(largest - len(span.basis), 0) + widest))
        parts += [
            np.zeros((int(space.intercept), len(later))),
            -coefficients * space.noise[span.basis, None],
            np.zeros((spare, len(later))),
        ]
    rank = np.array([len(span.basis) + space.intercept])
    return _Stack(space.packed(fixed)[None], rank, np.vstack(parts).T[None].copy(), len(span.left))


def _compressed(stack: _Stack) -> _Stack:
    """Rotate away the rows that the remaining columns do not need, once they are many."""
    columns = stack.vectors.shape[1]
    if stack.rows < 3 * columns + 8:
        return stack
    residuals = stack.vectors[:, :, : stack.rows].transpose(0, 2, 1)
    upper = np.asarray(np.linalg.qr(residuals, mode="r"))
    vectors = np.concatenate([upper.transpose(0, 2, 1), stack.vectors[:, :, stack.rows :]], axis=2)
    return stack._replace(vectors=vectors, rows=columns)


def _squares(vectors: Floats, rows: int, noise: Floats) -> Floats:
    """One column's residual sum of squares in each model; exactly 0 where it is aliased."""
    squares = np.einsum("mr,mr->m", vectors[:, :rows], vectors[:, :rows])
    if vectors.shape[1] > rows:
        inherited = np.abs(vectors[:, rows:]).sum(axis=1)
        squares[within_rounding(squares, noise, inherited)] = 0.0
    return squares


def _entered(stack: _Stack, noise: Floats) -> _Stack:
    """Project a leading column out of the others for each row of `noise`, which may be by model."""
    vectors, rank, rows = stack.vectors, stack.rank, stack.rows
    for own in noise:
        pivot, rest = vectors[:, 0], vectors[:, 1:]
        squares = _squares(pivot, rows, own)
        if vectors.shape[2] > rows:  # a model's k-th column has the k-th of the further rows
            pivot = pivot.copy()
            pivot[np.arange(len(rank)), rows + rank] = own
        rank = rank + (squares > 0)
        slopes = np.einsum("mcr,mr->mc", rest[:, :, :rows], pivot[:, :rows])
        slopes /= np.where(squares > 0, squares, np.inf)[:, None]
        vectors = np.einsum("mc,mr->mcr", slopes, pivot)
        np.subtract(rest, vectors, out=vectors)
    return _Stack(stack.members, rank, vectors, rows)


def _closed(space: Space, stack: _Stack, terms: list[int], noise: Floats) -> _Stack:
    """Models with room for one more column, each with each of the one-column `terms` in turn."""
    models, count = len(stack.rank), len(terms)
    inside = np.unpackbits(stack.members, axis=1).astype(bool)
    legal = np.ones((models, count), bool)
    for at, term in enumerate(terms):
        if space.within[term]:
            legal[:, at] = inside[:, list(space.within[term])].all(axis=1)
    model, column = legal.nonzero()
    members, added = stack.members[model], np.array(terms)[column]
    members[np.arange(len(model)), added // 8] |= (128 >> added % 8).astype(np.uint8)
    targets = np.arange(count, len(noise))
    columns = np.column_stack([column, np.broadcast_to(targets, (len(model), len(targets)))])
    pairs = _Stack(members, stack.rank[model], stack.vectors[model[:, None], columns], stack.rows)
    return _entered(pairs, noise[None, column])


def _fitted(stack: _Stack, noise: Floats, intercept: bool) -> Models:
    response, rows = stack.vectors[:, -1], stack.rows
    constant = np.full(len(response), intercept)
    if not intercept:
        constant = _squares(stack.vectors[:, -2], rows, noise[-2]) == 0
    ssr, inherited = _squares(response, rows, noise[-1]), np.abs(response[:, rows:]).sum(axis=1)
    return Models(stack.members, stack.rank, ssr, constant, inherited)
