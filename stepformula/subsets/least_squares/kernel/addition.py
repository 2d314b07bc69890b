"""Search a subtree by adding columns, when only models that keep few of them can qualify.

The search for the best subsets walks a tree, in which the models below a *child* delete some of
its *free* columns. A model *qualifies* if it fits well enough to be among the best of its size,
which is its number of columns.

Deletions reach small models only through long chains of nodes with weak bounds. Instead the child's
V, its part of the inverse of X'X, is inverted back to cross-products. Starting from the model with
no free column, columns are then added in every combination, last column first. Adding column j
lowers the residual sum of squares (ssr) by products_j^2 / squares_j, so the last addition, where
nearly all the models are, costs a few operations for each.

Throughout, `child` indexes the subtree's root in the arrays of `stack`, and `node` its parent. The
child has `n_free` free columns. The *level* is the number of columns added, which `scratch.chosen`
lists. Terms are *simple* if each is one column and none contains another, as `a:b` contains its
*margin* `a`.
"""

from math import inf

from stepformula.subsets.least_squares.kernel.recording import mark_node_terms, record_model
from stepformula.subsets.least_squares.kernel.state import (
    N_FOUND,
    N_SCORED,
    SIZE,
    FreeTerms,
    KernelCutoffs,
    NodeStack,
    Scratch,
)

MAX_ADDED = 8  # the number of levels that the scratch arrays hold


def estimate_effort(n_free: int, max_added: int) -> float:
    """Return the work of adding up to `max_added` columns, or infinity if deleting seems less."""
    if max_added > MAX_ADDED or 2 * max_added > n_free:
        return inf
    n_parents = 0.0  # becomes choose(n_free, max_added - 1)
    n_models = 1.0  # becomes choose(n_free, max_added)
    for level in range(max_added):
        n_parents = n_models
        n_models = n_models * (n_free - level) / (level + 1)
    effort = n_models + 16 * n_parents + n_free**3 / 2  # the last part is the inversion
    return effort if effort < 2 * n_free**3 else inf


def search_by_addition(
    stack: NodeStack,
    terms: FreeTerms,
    cutoffs: KernelCutoffs,
    scratch: Scratch,
    node: int,
    child: int,
    n_free: int,
    n_deleted: int,
    max_added: int,
) -> bool:
    """Record every qualifying model below the child that keeps at most `max_added` free columns.

    `delete_term` must have computed the child, by deleting `n_deleted` columns.

    Returns
    -------
    bool
        False if the subtree must be searched by deletion after all, because too many digits would
        cancel or because `stack.found` is full.
    """
    ssr = scratch.ssr
    chosen = scratch.chosen

    # Start from the model with no free column.
    base_size = stack.state[child, SIZE] - n_free
    ssr[0] = stack.ssr[child] + _form_cross_products(stack, scratch, node, n_free, n_deleted)
    if ssr[0] > terms.max_cancellation * stack.ssr[child]:
        return False
    level = 0
    if not _record_chosen(stack, terms, cutoffs, scratch, node, child, n_free, level, ssr[0]):
        return False

    stop = n_free  # only the columns before this one may be added next
    is_new_model = max_added > 0
    while level >= 0:
        if is_new_model:
            # Score every one-column extension. The first loop has no branch, so it is vectorised.
            stack.counters[N_SCORED] += stop
            needed_gain = ssr[level] - cutoffs.ssr[base_size + level + 1]
            products = scratch.products[level]
            squares = scratch.squares[level]
            n_qualifying = 0
            for j in range(stop):
                n_qualifying += products[j] * products[j] >= needed_gain * squares[j]
            for j in range(stop if n_qualifying else 0):
                chosen[level] = j
                new_ssr = ssr[level] - products[j] * products[j] / squares[j]
                if not _record_chosen(
                    stack, terms, cutoffs, scratch, node, child, n_free, level + 1, new_ssr
                ):
                    return False

        if stop <= 1 or level + 1 >= max_added:  # two more columns cannot be added, so backtrack
            level -= 1
            stop = int(chosen[max(level, 0)])
            is_new_model = False
            continue

        # Add the next column, and go one level deeper if that is legal.
        stop -= 1
        chosen[level] = stop
        is_new_model = terms.simple or _is_legal_addition(
            stack, terms, scratch, node, n_free, level
        )
        if is_new_model:
            update_gram = level + 2 < max_added
            _add_column(scratch, level, stop, update_gram)
            level += 1
    return True


def _form_cross_products(
    stack: NodeStack, scratch: Scratch, node: int, n_free: int, n_deleted: int
) -> float:
    """Fill level 0 of `gram`, `products` and `squares`, and return the cost of deleting all.

    Sweeping every column of -V and -b turns them into inv(V) and inv(V) b, which are X'X and X'y
    for the free columns once the others are projected out. Only the lower triangle is used.
    """
    gram = scratch.gram[0]
    products = scratch.products[0]
    column = scratch.values
    kept = scratch.kept
    pivots = scratch.pivots
    for i in range(n_free):
        products[i] = -scratch.coefficients[kept[i]]
        for j in range(i + 1):
            gram[i, j] = -stack.inverse[node, kept[i], kept[j]]
        for pivot in range(n_deleted):
            for j in range(i + 1):
                gram[i, j] += pivots[pivot, kept[i]] * pivots[pivot, kept[j]]

    cost = 0.0
    for k in range(n_free):
        for i in range(n_free):
            column[i] = gram[max(i, k), min(i, k)]
        reciprocal = 1 / column[k]
        product = products[k]
        cost -= product * product * reciprocal
        for i in range(n_free):
            multiple = column[i] * reciprocal
            row = gram[i]
            for j in range(i + 1):
                row[j] -= multiple * column[j]
            products[i] -= multiple * product
        for i in range(n_free):
            gram[max(i, k), min(i, k)] = column[i] * reciprocal
        gram[k, k] = -reciprocal
        products[k] = product * reciprocal

    for i in range(n_free):
        scratch.squares[0, i] = gram[i, i]
    return cost


def _add_column(scratch: Scratch, level: int, column: int, update_gram: bool) -> None:
    """Fill the next level by projecting a column out of the response and the columns before it.

    `gram` needs to be updated only if two more columns may follow.
    """
    pivot = scratch.gram[level, column]
    products = scratch.products
    squares = scratch.squares
    reciprocal = 1 / squares[level, column]
    slope = products[level, column] * reciprocal
    scratch.ssr[level + 1] = scratch.ssr[level] - slope * products[level, column]
    for j in range(column):
        products[level + 1, j] = products[level, j] - slope * pivot[j]
        squares[level + 1, j] = squares[level, j] - reciprocal * pivot[j] * pivot[j]

    for i in range(column if update_gram else 0):
        multiple = reciprocal * pivot[i]
        old_row = scratch.gram[level, i]
        new_row = scratch.gram[level + 1, i]
        for j in range(i):
            new_row[j] = old_row[j] - multiple * pivot[j]


def _is_legal_addition(
    stack: NodeStack, terms: FreeTerms, scratch: Scratch, node: int, n_free: int, level: int
) -> bool:
    """Return whether `chosen[level]` continues a term, or starts one whose margins are all in."""
    owners = stack.owners[node]
    kept = scratch.kept
    chosen = scratch.chosen
    column = int(chosen[level])
    term = owners[kept[column]]
    if level > 0:
        previous = chosen[level - 1]
        previous_term_is_unfinished = owners[kept[previous - 1]] == owners[kept[previous]]
        if previous_term_is_unfinished:
            return column + 1 == previous

    n_missing = 0  # the later columns that the term needs and that have not been added
    for j in range(column + 1, n_free):
        n_missing += terms.deleted_with[owners[kept[j]], term]
    for j in chosen[:level]:
        n_missing -= terms.deleted_with[owners[kept[j]], term]
    return n_missing == 0


def _record_chosen(
    stack: NodeStack,
    terms: FreeTerms,
    cutoffs: KernelCutoffs,
    scratch: Scratch,
    node: int,
    child: int,
    n_free: int,
    n_added: int,
    ssr: float,
) -> bool:
    """Record the model of the first `n_added` chosen columns, if it qualifies and is legal.

    The result is False only if the model should be recorded and `stack.found` is too full.
    """
    owners = stack.owners[node]
    kept = scratch.kept
    size = stack.state[child, SIZE] - n_free + n_added
    if ssr > cutoffs.ssr[size]:
        return True
    if n_added > 0 and not terms.simple:
        last = int(scratch.chosen[n_added - 1])
        splits_term = last > 0 and owners[kept[last - 1]] == owners[kept[last]]
        if splits_term or not _is_legal_addition(stack, terms, scratch, node, n_free, n_added - 1):
            return True
    if stack.counters[N_FOUND] + len(terms.width) >= len(stack.found):
        return False

    included = stack.found[stack.counters[N_FOUND]]
    mark_node_terms(stack, child, included)
    for j in kept[:n_free]:
        included[owners[j]] = False
    for j in scratch.chosen[:n_added]:
        included[owners[kept[j]]] = True
    record_model(stack, cutoffs, size, ssr)
    return True
