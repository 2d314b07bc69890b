"""Lower bounds on the residual sum of squares (ssr) of a subtree's models, size by size.

The search walks a tree in which each *node* is a model, and each *child* deletes one of its *free*
terms. `node` and `child` index the arrays of `stack`. A model *qualifies* if its ssr is within the
cutoff for its size, which is its number of columns. A subtree can be skipped if the bounds show
that none of its models qualifies.

The bound is derived in `deletion_bound`. With a node's coefficients b, its part V of the inverse of
X'X, and the weights w_j = b_j / V_jj, deleting the columns D raises the ssr by

    cost(D) >= sum over j in D of share_j,
    share_j  = max(w_j b_j, 0)^2 / load_j,
    load_j   = sum over the free k of max(w_j V_jk w_k, 0).

So d more deletions cost at least the sum of the d smallest shares. A deletion only shrinks V, so a
child can be bounded from its own b and its parent's weights and loads, before its V is formed.
"""

from stepformula.subsets.least_squares.kernel.recording import mark_best_case_for_tie, wins_tie
from stepformula.subsets.least_squares.kernel.state import (
    SIZE,
    FreeTerms,
    KernelCutoffs,
    NodeStack,
    Scratch,
)

_MIN_LOAD = 1e-300  # avoids 0 / 0 where a coefficient is exactly 0


def update_loads(stack: NodeStack, node: int, start: int, stop: int) -> None:
    """Extend a node's loads, which cover its columns before `start`, to those before `stop`."""
    for i in range(start, stop):
        row = stack.inverse[node, i]
        weights = stack.weights[node]
        loads = stack.loads[node]
        weight = weights[i]
        total = 0.0
        for j in range(i):
            product = max(weight * row[j] * weights[j], 0.0)
            loads[j] += product
            total += product
        loads[i] = total + weight * weight * row[i] + _MIN_LOAD


def may_qualify(stack: NodeStack, cutoffs: KernelCutoffs, node: int, start: int, stop: int) -> bool:
    """Return whether any model below the child that deletes columns start:stop may qualify.

    None of them has a smaller ssr than the child, and they can delete only columns before `start`.
    """
    ssr = stack.ssr[node] + stack.costs[node, start]
    size = stack.state[node, SIZE]
    for smaller in range(size - stop, size - stop + start):  # noqa: SIM110 (numba has no generators)
        if ssr <= cutoffs.ssr[smaller]:
            return True
    return False


def max_columns_kept(
    stack: NodeStack,
    terms: FreeTerms,
    cutoffs: KernelCutoffs,
    scratch: Scratch,
    node: int,
    child: int,
    n_free: int,
) -> int:
    """Return the most free columns that a qualifying model below `child` can keep.

    `delete_term` must have computed the child, which has `n_free` free columns, from its parent
    `node`. The result is -1 if no model below the child can qualify.
    """
    shares = scratch.values
    _compute_shares(stack, terms, scratch, node, n_free)
    for i in range(1, n_free):  # insertion sort, as the shares are nearly in order
        share = shares[i]
        j = i
        while j > 0 and shares[j - 1] > share:
            shares[j] = shares[j - 1]
            j -= 1
        shares[j] = share

    # Delete 1, 2, ... columns at the least possible cost, until the bound is within a cutoff.
    lower_bound = stack.ssr[child]
    size = stack.state[child, SIZE]
    for j in range(n_free):
        lower_bound += shares[j]
        size -= 1
        if lower_bound <= cutoffs.ssr[size]:
            n_kept = n_free - j - 1
            if lower_bound < cutoffs.tied[size]:
                return n_kept
            # At best these models tie with the worst one kept, so see if any could win that tie.
            mark_best_case_for_tie(stack, terms, scratch, node, child, n_free, n_kept)
            if wins_tie(scratch.included, cutoffs, size):
                return n_kept
    return -1


def _compute_shares(
    stack: NodeStack, terms: FreeTerms, scratch: Scratch, node: int, n_free: int
) -> None:
    """Put the share of each of the child's free columns in `scratch.values`."""
    shares = scratch.values
    weights = stack.weights[node]
    loads = stack.loads[node]
    if terms.simple:  # every term is one column, and none contains another
        for j in range(n_free):
            shares[j] = max(weights[j] * scratch.coefficients[j], 0.0) ** 2 / loads[j]
        return

    # A term's columns are deleted together, so each can be given their mean share.
    start = 0
    while start < n_free:
        first = scratch.kept[start]
        width = terms.width[stack.owners[node, first]]
        total = 0.0
        for j in range(first, first + width):
            total += max(weights[j] * scratch.coefficients[j], 0.0) ** 2 / loads[j]
        for j in range(start, start + width):
            shares[j] = total / width
        start += width
