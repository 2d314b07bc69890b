"""The top of the tree, where columns may be aliased or nearly so.

The kernel updates an inverse, which needs free columns that are well apart. Until they are, a
term that is to blame is settled here by QR: one branch fixes it in the model, the other drops it.
"""

from collections import Counter
from math import comb
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints, invert_triangle, solve_triangle, triangle
from stepformula.core.subsets.floors import least_costs
from stepformula.core.subsets.records import Records
from stepformula.core.subsets.space import Models, Space, Span, within_rounding

FEW_TERMS = 9  # a doubtful branch with so many is sooner listed than split
_SAFE_INFLATION = 1e6


class Branch(NamedTuple):
    """The models that hold all of `fixed` and any of `free`; both list margins first."""

    fixed: list[int]
    free: list[int]


class Root(NamedTuple):
    """A branch that is fit for the kernel, with its largest model."""

    branch: Branch
    model: Models
    owners: Ints  # the term of each free column
    inverse: Floats
    coefficients: Floats


def examine(branch: Branch, records: Records) -> Root | Branch | list[Branch]:
    """A root to search, a branch to list in full, or the branches that remain of this one."""
    space, (fixed, free) = records.space, branch
    base = space.span(space.columns_of(fixed), [0])
    offered = space.columns_of(free)
    whole = space.span(np.append(base.basis, offered), [0, -1])
    unspanned, ssr = space.residuals(whole, [0, -1])
    low, high = len(base.basis), len(whole.basis)
    constant = space.intercept or unspanned == 0
    ranks = slice(low + space.intercept, high + space.intercept + 1)
    if ssr > records.bar.ssr[:, ranks].max():
        return []
    if not space.independent and _hopeless(records, whole, offered, low, ssr):
        return []
    room, surplus = records.largest - ranks.start, len(offered) - (high - low)
    if room <= 0 or not free:
        return branch
    if ranks.stop > space.data.reduction.nobs and _sooner_listed(len(free), surplus, room):
        return branch

    def settled(term: int) -> Branch | list[Branch]:
        return branch if len(free) <= FEW_TERMS else _split(space, branch, term)

    kept = _kept_columns(space, free, whole.basis[low:].tolist())
    for term in free:
        if len(kept[term]) < len(space.columns[term]) or not kept[term]:
            margins = [other for other in free if other in space.within[term]]
            own = np.concatenate([base.basis, *(kept[m] for m in margins), space.columns[term]])
            before = len(own) - len(space.columns[term])
            if space.span(own.astype(np.intp)).basis[before:].tolist() != kept[term]:
                return settled(term)
            if not kept[term]:  # it adds nothing, so it matters only as a margin
                both = _split(space, branch, term)
                return both if space.around[term].intersection(free) else both[-1:]
    owners = np.repeat(free, [len(kept[term]) for term in free])
    penalty = records.penalty
    constant_counts = penalty is not None and (penalty.offset[0] != penalty.offset[1]).any()
    if constant_counts and constant and space.residuals(base, [0])[0] > 0:
        # The kernel cannot tell when a model stops spanning the constant.
        needed = np.abs(solve_triangle(whole.upper, whole.effects[:, 0])[low:])
        return settled(int(owners[needed.argmax()]))
    root = invert_triangle(_purified(space, whole.upper[low:, low:], owners))
    inverse = root @ root.T
    if not inverse.diagonal().max() < _SAFE_INFLATION:
        return settled(int(owners[inverse.diagonal().argmax()]))
    coefficients = root @ whole.effects[low:, -1]
    if ssr == 0:  # exact zeros make the models that also fit perfectly exact ties
        costs = coefficients**2 / inverse.diagonal()
        coefficients[within_rounding(costs, space.noise[-1], space.inherited(whole)[-1])] = 0.0
    figures = high + space.intercept, ssr, constant
    model = Models.plain(
        space.packed(fixed + free)[None], *(np.array([value]) for value in figures)
    )
    return Root(branch, model, owners, inverse, coefficients)


def _hopeless(records: Records, whole: Span, offered: Ints, low: int, ssr: float) -> bool:
    """Whether no size can reach its bar, by the cost of deleting columns that have no stand-in.

    A model that keeps k of those has a rank of `low` + k or more, whatever else it has.
    """
    space, basis = records.space, whole.basis[low:]
    if not len(basis) or ssr == 0:
        return False
    root = invert_triangle(whole.upper[low:, low:])
    inflation = np.einsum("ij,ij->i", root, root)
    if not inflation.max() < _SAFE_INFLATION**2.5:
        return False
    aliased = Counter(offered.tolist()) - Counter(basis.tolist())
    others = np.array([*aliased], np.intp)
    loads = np.abs(root @ space.span(whole.basis, others).effects[low:]) if aliased else root[:, :0]
    root = root[(inflation < _SAFE_INFLATION) & (loads <= space.noise[others]).all(axis=1)]
    costs = least_costs(root @ whole.effects[low:, -1], root @ root.T) * (1 - 1e-4)
    floors = np.append(costs[::-1], np.zeros(len(basis) - len(root))) + ssr * (1 - 1e-6)
    first = low + space.intercept
    return bool((floors > records.bar.ssr[:, first : first + len(floors)]).all())


def _sooner_listed(terms: int, surplus: int, room: int) -> bool:
    """With more columns than rows, and `room` for so many more coefficients.

    Nothing bounds a branch until the surplus is gone, and to examine one branch costs about as
    much as to list a thousand models.
    """
    listed = sum(comb(terms, size) for size in range(min(room, terms) + 1))
    return listed < 1000 * comb(surplus + room, room)


def _kept_columns(space: Space, free: list[int], basis: list[int]) -> dict[int, list[int]]:
    """Share out the basis among the terms that it came from."""
    kept: dict[int, list[int]] = {term: [] for term in free}
    waiting = basis[::-1]
    for term in free:
        for column in space.columns[term]:
            if waiting and waiting[-1] == column:
                kept[term].append(waiting.pop())
    return kept


def _purified(space: Space, upper: Floats, owners: Ints) -> Floats:
    """Make each term's columns orthonormal, and orthogonal to those of its margins.

    No legal model changes, but collinearity within a term, or with its margins, is gone.
    """
    pure = upper / np.linalg.norm(upper, axis=0)
    for term, width in zip(*np.unique(owners, return_counts=True)):
        if width > 1 or space.within[term]:
            columns = np.flatnonzero(np.isin(owners, [*space.within[term], term]))
            block = upper[:, columns]
            orthonormal = solve_triangle(triangle(block), block.T, transposed=True).T
            pure[:, columns[-width:]] = orthonormal[:, -width:]
    return pure


def _split(space: Space, branch: Branch, term: int) -> list[Branch]:
    """With the term and its margins, and without it and those that contain it."""
    within, around = space.within[term] | {term}, space.around[term] | {term}
    return [
        Branch(
            space.ordered({*branch.fixed, *within}), [t for t in branch.free if t not in within]
        ),
        Branch(branch.fixed, [t for t in branch.free if t not in around]),
    ]
