"""A subtree whose wanted models keep few of the free columns, searched from below.

Deletions reach such models only through long chains of nodes with weak bounds. Instead V is
inverted back to cross-products, and the columns are added, last first, in every way. The last
addition, where nearly all the models are, costs a few operations each.
"""

from math import inf

from stepformula.core.subsets.kernel.finds import mark_present, record
from stepformula.core.subsets.kernel.state import (
    FOUND,
    SIZE,
    VISITED,
    Descent,
    Limits,
    Scratch,
    Terms,
)

MOST_ADDED = 8


def effort_of(count: int, most: int) -> float:
    """The work of adding up to `most` of `count` columns; infinite if deleting is likely less."""
    if most > MOST_ADDED or 2 * most > count:
        return inf
    fewer, ways = 0.0, 1.0
    for added in range(most):
        fewer, ways = ways, ways * (count - added) / (added + 1)
    effort = ways + 16 * fewer + count**3 / 2
    return effort if effort < 2 * count**3 else inf


def add_up(
    path: Descent,
    terms: Terms,
    limits: Limits,
    scratch: Scratch,
    node: int,
    child: int,
    count: int,
    deleted: int,
    most: int,
) -> bool:
    """Search below the child. Returns False if it could not, for lack of digits or of room."""
    ssr, chosen, size = scratch.ssr, scratch.chosen, path.state[child, SIZE] - count
    ssr[0] = path.ssr[child] + _invert(path, scratch, node, count, deleted)
    if ssr[0] > terms.headroom * path.ssr[child]:
        return False
    if not _offer(path, terms, limits, scratch, node, child, count, 0, ssr[0]):
        return False
    level, stop, fresh = 0, count, most > 0
    while level >= 0:
        if fresh:
            path.cursor[VISITED] += stop
            needed = ssr[level] - limits.ssr[size + level + 1]
            products, squares, hits = scratch.products[level], scratch.squares[level], 0
            for j in range(stop):
                hits += products[j] * products[j] >= needed * squares[j]
            for j in range(stop if hits else 0):
                chosen[level], left = j, ssr[level] - products[j] * products[j] / squares[j]
                if not _offer(path, terms, limits, scratch, node, child, count, level + 1, left):
                    return False
        if stop <= 1 or level + 1 >= most:
            level -= 1
            stop, fresh = int(chosen[max(level, 0)]), False
            continue
        chosen[level] = stop = stop - 1
        fresh = terms.plain or _may_follow(path, terms, scratch, node, count, level)
        if fresh:
            _add(scratch, level, stop, level + 2 < most)
            level += 1
    return True


def _invert(path: Descent, scratch: Scratch, node: int, count: int, deleted: int) -> float:
    """Fill level 0 by sweeping the child's V. Returns the cost of deleting every free column."""
    gram, products, column = scratch.gram[0], scratch.products[0], scratch.values
    kept, pivots = scratch.kept, scratch.pivots
    for i in range(count):
        products[i] = -scratch.coefficients[kept[i]]
        for j in range(i + 1):
            gram[i, j] = -path.inverse[node, kept[i], kept[j]]
        for pivot in range(deleted):
            for j in range(i + 1):
                gram[i, j] += pivots[pivot, kept[i]] * pivots[pivot, kept[j]]
    cost = 0.0
    for k in range(count):
        for i in range(count):
            column[i] = gram[max(i, k), min(i, k)]
        reciprocal, product = 1 / column[k], products[k]
        cost -= product * product * reciprocal
        for i in range(count):
            multiple, row = column[i] * reciprocal, gram[i]
            for j in range(i + 1):
                row[j] -= multiple * column[j]
            products[i] -= multiple * product
        for i in range(count):
            gram[max(i, k), min(i, k)] = column[i] * reciprocal
        gram[k, k], products[k] = -reciprocal, product * reciprocal
    for i in range(count):
        scratch.squares[0, i] = gram[i, i]
    return cost


def _add(scratch: Scratch, level: int, column: int, whole: bool) -> None:
    """Sweep a column in. The cross-products are needed only if two more may follow."""
    pivot, products, squares = scratch.gram[level, column], scratch.products, scratch.squares
    reciprocal = 1 / squares[level, column]
    slope = products[level, column] * reciprocal
    scratch.ssr[level + 1] = scratch.ssr[level] - slope * products[level, column]
    for j in range(column):
        products[level + 1, j] = products[level, j] - slope * pivot[j]
        squares[level + 1, j] = squares[level, j] - reciprocal * pivot[j] * pivot[j]
    for i in range(column if whole else 0):
        multiple = reciprocal * pivot[i]
        old, new = scratch.gram[level, i], scratch.gram[level + 1, i]
        for j in range(i):
            new[j] = old[j] - multiple * pivot[j]


def _may_follow(
    path: Descent, terms: Terms, scratch: Scratch, node: int, count: int, level: int
) -> bool:
    """Whether the column at this level continues a term, or starts one whose margins are in."""
    owners, kept, chosen = path.owners[node], scratch.kept, scratch.chosen
    column = int(chosen[level])
    term = owners[kept[column]]
    if level > 0 and owners[kept[chosen[level - 1] - 1]] == owners[kept[chosen[level - 1]]]:
        return column + 1 == chosen[level - 1]
    missing = 0  # of the later columns that the term cannot be without
    for j in range(column + 1, count):
        missing += terms.leaves_with[owners[kept[j]], term]
    for j in chosen[:level]:
        missing -= terms.leaves_with[owners[kept[j]], term]
    return missing == 0


def _offer(
    path: Descent,
    terms: Terms,
    limits: Limits,
    scratch: Scratch,
    node: int,
    child: int,
    count: int,
    added: int,
    ssr: float,
) -> bool:
    """Record the chosen columns, if they are wanted and whole terms. False if there is no room."""
    owners, kept, size = path.owners[node], scratch.kept, path.state[child, SIZE] - count + added
    if ssr > limits.ssr[size]:
        return True
    if added > 0 and not terms.plain:
        last = int(scratch.chosen[added - 1])
        unfinished = last > 0 and owners[kept[last - 1]] == owners[kept[last]]
        if unfinished or not _may_follow(path, terms, scratch, node, count, added - 1):
            return True
    if path.cursor[FOUND] + len(terms.width) >= len(path.found):
        return False
    inside = path.found[path.cursor[FOUND]]
    mark_present(path, child, inside)
    for j in kept[:count]:
        inside[owners[j]] = False
    for j in scratch.chosen[:added]:
        inside[owners[kept[j]]] = True
    record(path, limits, size, ssr)
    return True
