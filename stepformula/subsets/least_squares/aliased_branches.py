"""Split a search for the best least-squares models into parts that have no aliased columns.

A *branch* is the set of models that have all of some *fixed* terms and any of some *free* terms.
The *kernel*, the search's fast inner loop, searches a branch by updating the inverse of X'X, which
needs well-conditioned free columns. This module examines a branch by QR. If a term spoils the
conditioning, the branch is split in two: one part fixes the term in the model and the other drops
it. In neither is the term free any longer.

For example, if c = a + b then the branch with a, b and c free is split on c. Without c, the columns
a and b are independent. With c fixed they are aliased with each other, so that part is split again.

To *list* a branch is to score every one of its models. `ssr` is a residual sum of squares. A term's
*margins* are the terms that hierarchy requires beside it, as `a:b` requires `a`.
"""

from collections import Counter
from math import comb
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints, invert_triangle, qr_triangle, solve_triangle
from stepformula.subsets.deletion_bound import min_deletion_costs
from stepformula.subsets.least_squares.best_models import BestSoFar
from stepformula.subsets.space import (
    CONSTANT,
    RESPONSE,
    SAFE_INFLATION,
    ModelBatch,
    ModelSpace,
    Span,
    within_rounding,
)

FEW_TERMS = 9  # an ill-conditioned branch with no more free terms is quicker to list than to split
_MODELS_PER_BRANCH = 1000  # examining one branch takes about as long as listing this many models
# Relative allowances for rounding, which keep a computed lower bound below the true one.
_COST_ROUNDING = 1e-4
_SSR_ROUNDING = 1e-6


class LeastSquaresBranch(NamedTuple):
    """The models that have all of `fixed` and any of `free`. Both lists put margins first."""

    fixed: list[int]
    free: list[int]


class KernelRoot(NamedTuple):
    """A branch that is well enough conditioned for the kernel, with its largest model's fit."""

    branch: LeastSquaresBranch
    model: ModelBatch  # the largest model, as a batch of one
    owners: Ints  # the term of each free column
    inverse: Floats  # the free columns' part of the inverse of X'X
    coefficients: Floats  # of the free columns


# A root for the kernel, a branch to list in full, or the branches that are still to be examined.
BranchOutcome = KernelRoot | LeastSquaresBranch | list[LeastSquaresBranch]


def examine_branch(branch: LeastSquaresBranch, best: BestSoFar) -> BranchOutcome:
    """Prune, list or split a branch, or prepare it for the kernel, given the best models so far.

    Returns
    -------
    KernelRoot
        If the kernel can search the branch.
    LeastSquaresBranch
        The branch itself, if it is quickest to list all of its models.
    list of LeastSquaresBranch
        The parts to examine in its place. The list is empty if the branch is pruned.
    """
    space = best.space
    fixed, free = branch

    # Fit the branch's smallest and largest models. A `basis` holds the independent columns, and in
    # that of the largest model the first `n_fixed` belong to the fixed terms. Like [1|X|y], the
    # largest model's targets have the constant first and the response last.
    smallest = space.factorise(space.columns_of(fixed), targets=[CONSTANT])
    free_columns = space.columns_of(free)
    largest = space.factorise(np.append(smallest.basis, free_columns), targets=[CONSTANT, RESPONSE])
    constant_ss, ssr = space.residual_ss(largest, [CONSTANT, RESPONSE])
    spans_constant = space.intercept or constant_ss == 0
    n_fixed = len(smallest.basis)
    min_rank = n_fixed + space.intercept
    max_rank = len(largest.basis) + space.intercept

    # 1. Prune the branch if none of its models can be among the best.
    loosest_cutoff = best.cutoffs.ssr[:, min_rank : max_rank + 1].max()
    if ssr > loosest_cutoff:
        return []
    if not space.independent and _is_pruned_by_size(best, largest, free_columns, n_fixed, ssr):
        return []

    # 2. List it if it has few models of the permitted sizes.
    max_added = best.max_rank - min_rank
    n_aliased = len(free_columns) - (max_rank - min_rank)
    if max_added <= 0 or not free:
        return branch
    is_saturated = max_rank >= space.data.reduction.nobs
    if is_saturated and _is_quicker_to_list(len(free), n_aliased, max_added):
        return branch

    # 3. Split it on a term that is aliased with other free terms.
    kept = _basis_columns_by_term(space, free, largest.basis[n_fixed:].tolist())
    if (parts := _resolve_aliased_term(space, branch, smallest, kept)) is not None:
        return parts
    owners = np.repeat(free, [len(kept[term]) for term in free])  # the term of each free column

    # 4. Without an intercept, a deletion may leave a model that spans no constant, which the kernel
    # cannot tell. If the criterion depends on that, split on the term that contributes most to
    # the constant.
    if best.criterion is not None and best.criterion.depends_on_constant and spans_constant:
        fixed_terms_lack_constant = space.residual_ss(smallest, [CONSTANT])[0] > 0
        if fixed_terms_lack_constant:
            contributions = solve_triangle(largest.upper, largest.effects[:, CONSTANT])[n_fixed:]
            return _list_or_split(space, branch, int(owners[np.abs(contributions).argmax()]))

    # 5. Split it on a term that is nearly aliased.
    free_triangle = _orthonormalise_terms(space, largest.upper[n_fixed:, n_fixed:], owners)
    r_inverse = invert_triangle(free_triangle)
    inverse = r_inverse @ r_inverse.T
    inflation = inverse.diagonal()
    if not inflation.max() < SAFE_INFLATION:
        return _list_or_split(space, branch, int(owners[inflation.argmax()]))

    # 6. It is well conditioned, so give the kernel the fit of its largest model.
    coefficients = r_inverse @ largest.effects[n_fixed:, RESPONSE]
    if ssr == 0:  # exact zeros make the smaller models that also fit perfectly tie exactly
        deletion_costs = coefficients**2 / inflation
        inherited = space.inherited_error(largest)[RESPONSE]
        coefficients[within_rounding(deletion_costs, space.noise[RESPONSE], inherited)] = 0.0
    members = space.pack_terms(fixed + free)[None]
    model = ModelBatch.without_inherited_error(
        members, np.array([max_rank]), np.array([ssr]), np.array([spans_constant])
    )
    return KernelRoot(branch, model, owners, inverse, coefficients)


def _resolve_aliased_term(
    space: ModelSpace, branch: LeastSquaresBranch, smallest: Span, kept: dict[int, list[int]]
) -> BranchOutcome | None:
    """List or split a branch at its first aliased free term. Return None if no term is aliased.

    `smallest` is the span of the fixed terms, and `kept` gives each free term's independent columns
    in the largest model. A term may lose some columns to the fixed terms and to its own margins.
    That is harmless, since it loses the same ones in every model of the branch.
    """
    for term in branch.free:
        columns = space.columns[term]
        keeps_all_columns = kept[term] and len(kept[term]) == len(columns)
        if keeps_all_columns:
            continue

        # Does the term lose the same columns when only the fixed terms and its margins precede it?
        margin_columns = [kept[other] for other in branch.free if other in space.margins[term]]
        with_margins = np.concatenate([smallest.basis, *margin_columns, columns])
        n_before = len(with_margins) - len(columns)
        basis = space.factorise(with_margins.astype(np.intp)).basis
        if basis[n_before:].tolist() != kept[term]:
            return _list_or_split(space, branch, term)

        if not kept[term]:  # the term adds nothing, so it matters only as a margin
            with_term, without_term = _split(space, branch, term)
            is_margin = space.containers[term].intersection(branch.free)
            return [with_term, without_term] if is_margin else [without_term]
    return None


def _is_pruned_by_size(
    best: BestSoFar, largest: Span, free_columns: Ints, n_fixed: int, ssr: float
) -> bool:
    """Return whether a lower bound for each size rules out a branch that may have aliased columns.

    The bound counts only the cost of deleting free columns that no aliased column can replace. A
    model that keeps k of those has at least `n_fixed` + k independent columns, whatever else it
    has.

    Parameters
    ----------
    best
        The best models so far.
    largest, ssr
        The span of the branch's largest model, and its residual sum of squares.
    free_columns
        All columns of the free terms, aliased or not.
    n_fixed
        The number of leading columns in the basis that belong to the fixed terms.
    """
    space = best.space
    free_basis = largest.basis[n_fixed:]
    if not len(free_basis) or ssr == 0:
        return False
    r_inverse = invert_triangle(largest.upper[n_fixed:, n_fixed:])
    inflation = np.einsum("ij,ij->i", r_inverse, r_inverse)
    if not inflation.max() < SAFE_INFLATION**2.5:  # too few digits are left to prove anything
        return False

    # An aliased column can replace any basis column on which it has a nonzero coefficient.
    aliased_counts = Counter(free_columns.tolist()) - Counter(free_basis.tolist())
    aliased = np.array([*aliased_counts], np.intp)
    if aliased_counts:
        loadings = np.abs(r_inverse @ space.factorise(largest.basis, aliased).effects[n_fixed:])
    else:
        loadings = r_inverse[:, :0]
    is_irreplaceable = (inflation < SAFE_INFLATION) & (loadings <= space.noise[aliased]).all(axis=1)

    rows = r_inverse[is_irreplaceable]
    coefficients = rows @ largest.effects[n_fixed:, RESPONSE]
    costs = min_deletion_costs(coefficients, rows @ rows.T) * (1 - _COST_ROUNDING)
    costs_by_rank = np.append(costs[::-1], np.zeros(len(free_basis) - len(rows)))
    lower_bounds = costs_by_rank + ssr * (1 - _SSR_ROUNDING)
    min_rank = n_fixed + space.intercept
    cutoffs = best.cutoffs.ssr[:, min_rank : min_rank + len(lower_bounds)]
    return bool((lower_bounds > cutoffs).all())


def _is_quicker_to_list(n_terms: int, n_aliased: int, max_added: int) -> bool:
    """Return whether a branch with more columns than rows is quicker to list than to split.

    Nothing bounds such a branch until splits have removed its `n_aliased` surplus columns. Its
    models may have at most `max_added` coefficients beyond those of the fixed terms.
    """
    n_models = sum(comb(n_terms, size) for size in range(min(max_added, n_terms) + 1))
    n_branches = comb(n_aliased + max_added, max_added)
    return n_models < _MODELS_PER_BRANCH * n_branches


def _basis_columns_by_term(
    space: ModelSpace, free: list[int], basis: list[int]
) -> dict[int, list[int]]:
    """Assign each column of a basis to the free term that it came from."""
    kept: dict[int, list[int]] = {term: [] for term in free}
    unassigned = basis[::-1]
    for term in free:
        for column in space.columns[term]:
            if unassigned and unassigned[-1] == column:
                kept[term].append(unassigned.pop())
    return kept


def _orthonormalise_terms(space: ModelSpace, upper: Floats, owners: Ints) -> Floats:
    """Return R with each term's columns made orthonormal, and orthogonal to those of its margins.

    No legal model changes its span, but collinearity within a term or with its margins is removed.
    """
    result = upper / np.linalg.norm(upper, axis=0)
    for term, width in zip(*np.unique(owners, return_counts=True)):
        if width > 1 or space.margins[term]:
            columns = np.flatnonzero(np.isin(owners, [*space.margins[term], term]))
            block = upper[:, columns]
            orthonormal = solve_triangle(qr_triangle(block), block.T, transposed=True).T
            result[:, columns[-width:]] = orthonormal[:, -width:]
    return result


def _list_or_split(space: ModelSpace, branch: LeastSquaresBranch, term: int) -> BranchOutcome:
    """Return a small branch whole, to be listed, or else its two parts on either side of a term."""
    return branch if len(branch.free) <= FEW_TERMS else _split(space, branch, term)


def _split(space: ModelSpace, branch: LeastSquaresBranch, term: int) -> list[LeastSquaresBranch]:
    """Return the part of a branch that has a term, and then the part that lacks it."""
    required = space.margins[term] | {term}
    with_term = LeastSquaresBranch(
        space.margins_first({*branch.fixed, *required}),
        [other for other in branch.free if other not in required],
    )
    dropped = space.containers[term] | {term}
    without_term = LeastSquaresBranch(
        branch.fixed, [other for other in branch.free if other not in dropped]
    )
    return [with_term, without_term]
