"""Compute a child of a node: its coefficients, the order of its terms, and its inverse.

The search for the best subsets walks a tree. A *node* is a least-squares model with some terms
still *free* to be deleted, and each *child* deletes one of them. The *cost* of a deletion is the
rise in the residual sum of squares (ssr). The free columns have coefficients b and a part V of the
inverse of X'X. Deleting column i gives

    pivot = V[i] / sqrt(V_ii),    effect = b_i / sqrt(V_ii),
    b <- b - pivot * effect,      V <- V - pivot pivot',      ssr <- ssr + effect^2.

The work has three stages, so that a child that is pruned early costs little: `delete_term` finds
b, `sort_by_cost` finds what each further deletion would cost, and `store_child` stores V. In all of
them `node` and `child` index the arrays of `stack`, `n_free` is the number of columns that stay
free in the child, and `n_deleted` is the number that it deletes. `owners` has each column's term.
Terms are *simple* if each is one column and none contains another, as `a:b` contains its *margin*
`a`.
"""

from math import sqrt

from stepformula.core.arrays import Floats
from stepformula.subsets.least_squares.kernel.state import (
    END,
    N_DELETED,
    SIZE,
    FreeTerms,
    NodeStack,
    Scratch,
)


def copy_root(stack: NodeStack, scratch: Scratch, node: int, child: int) -> int:
    """Set up a child that deletes nothing from the root, and return its number of free columns."""
    n_free = stack.state[node, END]
    for j in range(n_free):
        scratch.kept[j] = j
        scratch.pivots[0, j] = 0.0
        scratch.coefficients[j] = stack.coefficients[node, j]
    stack.ssr[child] = stack.ssr[node]
    stack.state[child, SIZE] = stack.state[node, SIZE]
    stack.state[child, N_DELETED] = 0
    return n_free


def delete_term(
    stack: NodeStack,
    terms: FreeTerms,
    scratch: Scratch,
    node: int,
    child: int,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Delete the term in the node's columns start:stop, with the terms that contain it.

    Only the columns before `start` can stay free, so that the tree reaches each model once. This
    sets the child's ssr and size. In `scratch` it sets the child's b (`coefficients`), the pivot of
    each deleted column (`pivots`), and the list of columns that stay free (`kept`).

    Returns
    -------
    n_free, n_deleted
        The numbers of columns that stay free in the child, and that were deleted.
    """
    inverse = stack.inverse[node]
    owners = stack.owners[node]
    parent_coefficients = stack.coefficients[node]
    term = owners[start]
    n_deleted_terms = stack.state[node, N_DELETED]

    if terms.simple:
        scale = 1 / sqrt(inverse[start, start])
        effect = parent_coefficients[start] * scale
        for j in range(start):
            scratch.pivots[0, j] = inverse[start, j] * scale
            scratch.coefficients[j] = parent_coefficients[j] - scratch.pivots[0, j] * effect
            scratch.kept[j] = j
        stack.deleted_terms[n_deleted_terms] = term
        n_deleted_terms += 1
        n_free = start
        n_deleted = 1
    else:
        n_free = n_deleted = 0
        for j in range(stop):
            scratch.coefficients[j] = parent_coefficients[j]
        for i in range(stop):
            if not terms.deleted_with[term, owners[i]]:
                scratch.kept[n_free] = i
                n_free += 1
                continue
            if i == 0 or owners[i] != owners[i - 1]:  # the first column of its term
                stack.deleted_terms[n_deleted_terms] = owners[i]
                n_deleted_terms += 1
            _delete_column(inverse, scratch, i, stop, n_deleted)
            n_deleted += 1

    stack.ssr[child] = stack.ssr[node] + stack.costs[node, start]
    stack.state[child, SIZE] = stack.state[node, SIZE] - n_deleted
    stack.state[child, N_DELETED] = n_deleted_terms
    return n_free, n_deleted


def _delete_column(
    inverse: Floats, scratch: Scratch, column: int, stop: int, n_deleted: int
) -> None:
    """Append a column's pivot to the `n_deleted` earlier ones, and update b up to `stop`."""
    pivots = scratch.pivots
    pivot = pivots[n_deleted]
    for j in range(stop):
        pivot[j] = inverse[column, j]
    for earlier in range(n_deleted):
        multiple = pivots[earlier, column]
        for j in range(stop):
            pivot[j] -= multiple * pivots[earlier, j]

    scale = 1 / sqrt(pivot[column])
    effect = scratch.coefficients[column] * scale
    for j in range(stop):
        pivot[j] *= scale
        scratch.coefficients[j] -= pivot[j] * effect


def sort_by_cost(
    stack: NodeStack,
    terms: FreeTerms,
    scratch: Scratch,
    node: int,
    child: int,
    n_free: int,
    n_deleted: int,
) -> None:
    """Sort the child's free columns by the cost of deleting their terms, cheapest first.

    This sets the child's `costs` and `owners`. `scratch.chosen` is left with the parent's index
    for each of the sorted columns.
    """
    unsorted_costs = scratch.values
    if terms.simple:
        for j in range(n_free):
            variance = stack.inverse[node, j, j] - scratch.pivots[0, j] ** 2
            unsorted_costs[j] = scratch.coefficients[j] ** 2 / variance
    else:
        _form_inverse(stack, scratch, node, n_free, n_deleted)
        _compute_term_costs(stack, terms, scratch, node, n_free)

    # Insertion sort is stable, so a term's columns stay together and before those of its margins.
    order = scratch.chosen
    costs = stack.costs[child]
    for i in range(n_free):
        cost = unsorted_costs[i]
        j = i
        while j > 0 and costs[j - 1] > cost:
            costs[j] = costs[j - 1]
            order[j] = order[j - 1]
            j -= 1
        costs[j] = cost
        order[j] = scratch.kept[i]
    for j in range(n_free):
        stack.owners[child, j] = stack.owners[node, order[j]]


def _form_inverse(
    stack: NodeStack, scratch: Scratch, node: int, n_free: int, n_deleted: int
) -> None:
    """Put the child's V in `scratch.inverse`, in the parent's order of columns."""
    stop = scratch.kept[n_free - 1] + 1
    for i in scratch.kept[:n_free]:
        for j in range(stop):
            scratch.inverse[i, j] = stack.inverse[node, i, j]
        for pivot in range(n_deleted):
            multiple = scratch.pivots[pivot, i]
            for j in range(stop):
                scratch.inverse[i, j] -= multiple * scratch.pivots[pivot, j]


def _compute_term_costs(
    stack: NodeStack, terms: FreeTerms, scratch: Scratch, node: int, n_free: int
) -> None:
    """Find the cost of deleting each free term of the child, with the terms that contain it.

    The cost goes in `scratch.values` for each of the term's columns, and the number of columns
    that the deletion removes goes in `scratch.widths`.
    """
    kept = scratch.kept
    owners = stack.owners[node]
    start = 0
    while start < n_free:
        term = owners[kept[start]]
        stop = start + terms.width[term]

        # List the columns to delete. The terms that contain this one come before it.
        width = 0
        container_cost = 0.0
        for j in range(stop):
            if terms.deleted_with[term, owners[kept[j]]]:
                scratch.chosen[width] = kept[j]
                width += 1
                if j < start:
                    container_cost = max(container_cost, scratch.values[j])

        cost = _joint_cost(scratch, width)
        scratch.widths[term] = width
        for j in range(start, stop):
            scratch.values[j] = max(cost, container_cost)  # rounding must not put a margin first
        start = stop


def _joint_cost(scratch: Scratch, width: int) -> float:
    """Return b_D' inv(V_DD) b_D, where D is the first `width` columns in `scratch.chosen`.

    V_DD is factorised as LL' row by row, with reciprocals stored on the diagonal of L. The cost is
    the sum of squares of the effects inv(L) b_D.
    """
    columns = scratch.chosen
    lower = scratch.cholesky
    effects = lower[width]
    cost = 0.0
    for i in range(width):
        row = lower[i]
        effect = scratch.coefficients[columns[i]]
        variance = scratch.inverse[columns[i], columns[i]]
        for j in range(i):
            value = scratch.inverse[columns[i], columns[j]]
            for k in range(j):
                value -= row[k] * lower[j, k]
            row[j] = value * lower[j, j]
            variance -= row[j] * row[j]
            effect -= row[j] * effects[j]
        row[i] = 1 / sqrt(variance)
        effects[i] = effect * row[i]
        cost += effects[i] ** 2
    return cost


def store_child(
    stack: NodeStack, terms: FreeTerms, scratch: Scratch, node: int, child: int
) -> None:
    """Store the child's V, b and weights in sorted order, as far as its own children need them."""
    order = scratch.chosen
    pivot = scratch.values
    source = stack.inverse[node] if terms.simple else scratch.inverse
    target = stack.inverse[child]
    for i in range(stack.state[child, END]):
        row = source[order[i]]
        # With simple terms the source is the parent's V, and the pivot is subtracted here.
        multiple = pivot[i] = scratch.pivots[0, order[i]] if terms.simple else 0.0
        for j in range(i + 1):
            target[i, j] = target[j, i] = row[order[j]] - multiple * pivot[j]
        stack.coefficients[child, i] = scratch.coefficients[order[i]]
        stack.weights[child, i] = stack.coefficients[child, i] / target[i, i]
