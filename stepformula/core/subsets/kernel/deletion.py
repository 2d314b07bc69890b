"""From a node to a child: its coefficients, the order of its terms, and its inverse."""

from math import sqrt

from stepformula.core.subsets.kernel.state import END, GONE, SIZE, Descent, Scratch, Terms


def keep_all(path: Descent, scratch: Scratch, node: int, child: int) -> int:
    count = path.state[node, END]
    for j in range(count):
        scratch.kept[j], scratch.pivots[0, j] = j, 0.0
        scratch.coefficients[j] = path.coefficients[node, j]
    path.ssr[child] = path.ssr[node]
    path.state[child, SIZE], path.state[child, GONE] = path.state[node, SIZE], 0
    return count


def delete(
    path: Descent, terms: Terms, scratch: Scratch, node: int, child: int, start: int, stop: int
) -> tuple[int, int]:
    """Find the child's coefficients. Returns the numbers of columns left free and deleted."""
    inverse, owners, pivots = path.inverse[node], path.owners[node], scratch.pivots
    before, after = path.coefficients[node], scratch.coefficients
    term, gone, count, deleted = owners[start], path.state[node, GONE], 0, 0
    if terms.plain:
        scale = 1 / sqrt(inverse[start, start])
        effect = before[start] * scale
        for j in range(start):
            pivots[0, j] = inverse[start, j] * scale
            after[j] = before[j] - pivots[0, j] * effect
            scratch.kept[j] = j
        path.gone[gone] = term
        gone, count, deleted = gone + 1, start, 1
    else:
        for j in range(stop):
            after[j] = before[j]
        for i in range(stop):
            if not terms.leaves_with[term, owners[i]]:
                scratch.kept[count] = i
                count += 1
                continue
            if i == 0 or owners[i] != owners[i - 1]:
                path.gone[gone] = owners[i]
                gone += 1
            row = pivots[deleted]
            for j in range(stop):
                row[j] = inverse[i, j]
            for earlier in range(deleted):
                multiple = pivots[earlier, i]
                for j in range(stop):
                    row[j] -= multiple * pivots[earlier, j]
            scale = 1 / sqrt(row[i])
            effect = after[i] * scale
            for j in range(stop):
                row[j] *= scale
                after[j] -= row[j] * effect
            deleted += 1
    path.ssr[child] = path.ssr[node] + path.costs[node, start]
    path.state[child, SIZE], path.state[child, GONE] = path.state[node, SIZE] - deleted, gone
    return count, deleted


def arrange(
    path: Descent, terms: Terms, scratch: Scratch, node: int, child: int, count: int, deleted: int
) -> None:
    """Cost the child's deletions and sort its columns; `chosen` says where each came from."""
    values, order, costs = scratch.values, scratch.chosen, path.costs[child]
    if terms.plain:
        for j in range(count):
            variance = path.inverse[node, j, j] - scratch.pivots[0, j] ** 2
            values[j] = scratch.coefficients[j] ** 2 / variance
    else:
        _cost_terms(path, terms, scratch, node, count, deleted)
    # The sort is stable: a term's columns stay together, and before those of its margins.
    for i in range(count):
        cost, j = values[i], i
        while j > 0 and costs[j - 1] > cost:
            costs[j], order[j] = costs[j - 1], order[j - 1]
            j -= 1
        costs[j], order[j] = cost, scratch.kept[i]
    for j in range(count):
        path.owners[child, j] = path.owners[node, order[j]]


def _cost_terms(
    path: Descent, terms: Terms, scratch: Scratch, node: int, count: int, deleted: int
) -> None:
    """The cost and the width of deleting each term with those that contain it."""
    inverse, block, kept, chosen = scratch.inverse, scratch.block, scratch.kept, scratch.chosen
    owners, stop = path.owners[node], kept[count - 1] + 1
    for i in kept[:count]:
        for j in range(stop):
            inverse[i, j] = path.inverse[node, i, j]
        for pivot in range(deleted):
            multiple = scratch.pivots[pivot, i]
            for j in range(stop):
                inverse[i, j] -= multiple * scratch.pivots[pivot, j]
    start = 0
    while start < count:
        term = owners[kept[start]]
        stop, width, least, cost = start + terms.width[term], 0, 0.0, 0.0
        for j in range(stop):
            if terms.leaves_with[term, owners[kept[j]]]:
                chosen[width] = kept[j]
                width += 1
                if j < start:
                    least = max(least, scratch.values[j])
        effects = block[width]
        for i in range(width):  # Cholesky by rows, with reciprocals on the diagonal
            row, effect = block[i], scratch.coefficients[chosen[i]]
            variance = inverse[chosen[i], chosen[i]]
            for j in range(i):
                value = inverse[chosen[i], chosen[j]]
                for k in range(j):
                    value -= row[k] * block[j, k]
                row[j] = value * block[j, j]
                variance -= row[j] * row[j]
                effect -= row[j] * effects[j]
            row[i] = 1 / sqrt(variance)
            effects[i] = effect * row[i]
            cost += effects[i] ** 2
        scratch.widths[term] = width
        for j in range(start, stop):
            scratch.values[j] = max(cost, least)  # rounding must not put a margin first
        start = stop


def gather(path: Descent, terms: Terms, scratch: Scratch, node: int, child: int) -> None:
    """Form the child's inverse, in its own order, as far as its children need it."""
    order, target, pivot = scratch.chosen, path.inverse[child], scratch.values
    source = path.inverse[node] if terms.plain else scratch.inverse
    for i in range(path.state[child, END]):
        row = source[order[i]]
        multiple = pivot[i] = scratch.pivots[0, order[i]] if terms.plain else 0.0
        for j in range(i + 1):
            target[i, j] = target[j, i] = row[order[j]] - multiple * pivot[j]
        path.coefficients[child, i] = scratch.coefficients[order[i]]
        path.weights[child, i] = path.coefficients[child, i] / target[i, i]
