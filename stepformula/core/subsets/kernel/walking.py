"""The depth-first walk over the tree of deletions, small subtrees first."""

from stepformula.core.subsets.kernel.addition import add_up, effort_of
from stepformula.core.subsets.kernel.bounds import load, most_kept, within_reach
from stepformula.core.subsets.kernel.deletion import arrange, delete, gather, keep_all
from stepformula.core.subsets.kernel.finds import mark_present, record
from stepformula.core.subsets.kernel.state import (
    DEPTH,
    END,
    FOUND,
    NEXT,
    SIZE,
    UNSORTED,
    VISITED,
    Descent,
    Limits,
    Scratch,
    Terms,
)


def walk(path: Descent, terms: Terms, limits: Limits, scratch: Scratch, budget: int) -> None:
    """Search until done, or out of budget, of slots or of room for finds."""
    state, slots, cursor = path.state, path.slots, path.cursor
    depth = cursor[DEPTH]
    patience = 200 * budget  # for a piece of work that cannot be paused
    room = len(path.found) - len(terms.width)
    while 0 <= depth < len(slots) - 1 and budget > 0 and cursor[FOUND] <= room:
        node, child = slots[depth], slots[depth + 1]
        start = state[node, NEXT]
        if start >= state[node, END]:
            depth -= 1
            continue
        if start == UNSORTED:
            stop = state[node, NEXT] = state[node, END]
            count, deleted = keep_all(path, scratch, node, child), 0
        else:
            stop = state[node, NEXT] = start + terms.width[path.owners[node, start]]
            budget -= 4 * stop
            if not within_reach(path, limits, node, start, stop):
                load(path, node, start, stop)
                continue
            count, deleted = delete(path, terms, scratch, node, child, start, stop)
            most = most_kept(path, terms, limits, scratch, node, child, count)
            load(path, node, start, stop)
            if most < 0:
                continue
            effort = effort_of(count, most)
            if effort < patience:
                budget -= int(effort) // 8
                if add_up(path, terms, limits, scratch, node, child, count, deleted, most):
                    continue
        budget -= count * count * (1 if terms.plain else 4 + deleted)
        cursor[VISITED] += count
        arrange(path, terms, scratch, node, child, count, deleted)
        if offer_children(path, terms, limits, scratch, child, count):
            gather(path, terms, scratch, node, child)
            load(path, child, 0, state[child, NEXT])
            if stop < state[node, END]:
                depth += 1
            else:  # a last child takes its parent's place, which keeps the stack shallow
                slots[depth], slots[depth + 1] = child, node
    cursor[DEPTH] = depth


def offer_children(
    path: Descent, terms: Terms, limits: Limits, scratch: Scratch, node: int, count: int
) -> bool:
    """Record the children that are wanted. Returns whether any needs a visit."""
    size, end, loosest, width = path.state[node, SIZE], 0, -1.0, 1
    first = start = stop = 0
    for i in range(count):
        if i == stop:
            start, stop = i, i + terms.width[path.owners[node, i]]
        if i > 0:
            loosest = max(loosest, limits.ssr[size - i - 1])
        if i + 1 < stop:
            continue
        term, ssr = path.owners[node, i], path.ssr[node] + path.costs[node, i]
        if not terms.plain:
            width = scratch.widths[term]
        if ssr <= limits.ssr[size - width]:
            inside = path.found[path.cursor[FOUND]]
            mark_present(path, node, inside)
            for other in range(len(inside)):
                inside[other] &= not terms.leaves_with[term, other]
            record(path, limits, size - width, ssr)
        if start > 0 and ssr <= loosest:
            first, end = first or start, stop
    path.state[node, NEXT], path.state[node, END] = first, end
    return end > 0
