"""Writing down the models that are wanted, and the order among those that tie."""

from math import sqrt

from stepformula.core.arrays import Bools
from stepformula.core.subsets.kernel.state import FOUND, GONE, Descent, Limits, Scratch, Terms


def record(path: Descent, limits: Limits, size: int, ssr: float) -> None:
    """Keep the set of terms that has been put in the next row of `found`, if it is wanted."""
    at = path.cursor[FOUND]
    if ssr < limits.tied[size] or precedes(path.found[at], limits, size):
        path.found_size[at], path.found_ssr[at] = size, ssr
        path.cursor[FOUND] += 1
        if limits.slack > 0:
            limits.ssr[size] = min(limits.ssr[size], ssr * limits.slack + 1e-13 * sqrt(ssr))


def mark_present(path: Descent, node: int, inside: Bools) -> None:
    """The terms of a node's own model."""
    for term in range(len(inside)):
        inside[term] = True
    for term in path.gone[: path.state[node, GONE]]:
        inside[term] = False


def first_in_order(
    path: Descent, terms: Terms, scratch: Scratch, node: int, child: int, count: int, keep: int
) -> None:
    """Put in `inside` a set that no model below the child with `keep` free columns precedes."""
    inside, free = scratch.inside, scratch.widths
    mark_present(path, child, inside)
    for term in range(len(inside)):
        free[term] = 0
    for j in scratch.kept[:count]:
        inside[path.owners[node, j]], free[path.owners[node, j]] = False, 1
    fewest = 0
    for term in terms.widest_first:
        if free[term] and keep > 0:
            inside[term], keep, fewest = True, keep - terms.width[term], fewest + 1
    if keep < 0:  # other widths may do with as few terms
        for term in range(len(inside)):
            if free[term]:
                inside[term], fewest = fewest > 0, fewest - 1


def precedes(inside: Bools, limits: Limits, size: int) -> bool:
    """Whether a set wins a tie with the last one wanted: by fewer terms, then formula order."""
    count = 0
    for term in range(len(inside)):
        count += 1 if inside[term] else 0
    if count != limits.last_count[size]:
        return count < limits.last_count[size]
    for term in range(len(inside)):
        if inside[term] != limits.last[size, term]:
            return inside[term]
    return True  # the terms outside this search decide
