"""Lower bounds on the ssr of a subtree's models, size by size.

For any vector u, deleting the columns D costs at least 2 u'b - u'Vu, both taken over D. Put
u_j = t_j w_j with w_j = b_j / V_jj. As 2 t_j t_k <= t_j^2 + t_k^2, the best t >= 0 gives

    cost(D) >= sum over j in D of  max(w_j b_j, 0)^2 / load_j,
    load_j  =  sum over the free k of  max(w_j V_jk w_k, 0).

So d more deletions cost at least the d smallest of those shares together. A deletion only
shrinks V, which lets a child be judged by its own b and its parent's loads, before its V exists.
"""

from stepformula.core.subsets.kernel.finds import first_in_order, precedes
from stepformula.core.subsets.kernel.state import SIZE, Descent, Limits, Scratch, Terms


def load(path: Descent, node: int, start: int, stop: int) -> None:
    """Count these columns among the free ones in the loads."""
    for i in range(start, stop):
        row, weights, loads = path.inverse[node, i], path.weights[node], path.loads[node]
        weight, total = weights[i], 0.0
        for j in range(i):
            product = max(weight * row[j] * weights[j], 0.0)
            loads[j] += product
            total += product
        loads[i] = total + weight * weight * row[i] + 1e-300


def within_reach(path: Descent, limits: Limits, node: int, start: int, stop: int) -> bool:
    """Whether the child's own ssr is within the limit of any size below it."""
    ssr, size = path.ssr[node] + path.costs[node, start], path.state[node, SIZE]
    for smaller in range(size - stop, size - stop + start):  # noqa: SIM110 (numba has no generators)
        if ssr <= limits.ssr[smaller]:
            return True
    return False


def most_kept(
    path: Descent, terms: Terms, limits: Limits, scratch: Scratch, node: int, child: int, count: int
) -> int:
    """The most free columns that a wanted model below the child may keep; -1 if there is none."""
    shares, weights, loads = scratch.values, path.weights[node], path.loads[node]
    if terms.plain:
        for j in range(count):
            shares[j] = max(weights[j] * scratch.coefficients[j], 0.0) ** 2 / loads[j]
    else:
        start = 0
        while start < count:  # a term's columns leave together, so each may bear their mean
            first = scratch.kept[start]
            width, total = terms.width[path.owners[node, first]], 0.0
            for j in range(first, first + width):
                total += max(weights[j] * scratch.coefficients[j], 0.0) ** 2 / loads[j]
            for j in range(start, start + width):
                shares[j] = total / width
            start += width
    for i in range(1, count):
        share, j = shares[i], i
        while j > 0 and shares[j - 1] > share:
            shares[j] = shares[j - 1]
            j -= 1
        shares[j] = share
    bound, size = path.ssr[child], path.state[child, SIZE]
    for j in range(count):
        bound += shares[j]
        size -= 1
        if bound <= limits.ssr[size]:
            if bound < limits.tied[size]:
                return count - j - 1
            first_in_order(path, terms, scratch, node, child, count, count - j - 1)
            if precedes(scratch.inside, limits, size):
                return count - j - 1
    return -1
