"""The kernel's main loop: a depth-first walk over the tree of deletions, small subtrees first.

A node is a model whose free terms are sorted by the cost of deleting them. Its child i deletes
term i and leaves free only the terms before it. A model *qualifies* if its residual sum of squares
(ssr) is within the cutoff for its size. A subtree is skipped if a lower bound shows that none of
its models can qualify.
"""

from stepformula.subsets.least_squares.kernel.addition import estimate_effort, search_by_addition
from stepformula.subsets.least_squares.kernel.bounds import (
    max_columns_kept,
    may_qualify,
    update_loads,
)
from stepformula.subsets.least_squares.kernel.deletion import (
    copy_root,
    delete_term,
    sort_by_cost,
    store_child,
)
from stepformula.subsets.least_squares.kernel.recording import mark_node_terms, record_model
from stepformula.subsets.least_squares.kernel.state import (
    DEPTH,
    END,
    N_FOUND,
    N_SCORED,
    NEXT,
    SIZE,
    UNSORTED,
    FreeTerms,
    KernelCutoffs,
    NodeStack,
    Scratch,
)

# A search by addition cannot be paused, so its effort is limited to this many budgets.
_MAX_UNPAUSED_BUDGETS = 200


def walk(
    stack: NodeStack, terms: FreeTerms, cutoffs: KernelCutoffs, scratch: Scratch, budget: int
) -> None:
    """Continue the search, and add the models that qualify to `stack.found`.

    Each pass of the loop handles the next child of the current node. The function returns when the
    tree is finished, or when it runs out of budget, of slots or of rows in `found`. Another call
    then resumes the search.

    Parameters
    ----------
    stack, terms, cutoffs, scratch
        The arrays of the search; see `state`.
    budget
        The work to do before pausing, roughly in matrix entries touched.
    """
    state = stack.state
    slots = stack.slots
    counters = stack.counters
    depth = counters[DEPTH]
    max_effort = _MAX_UNPAUSED_BUDGETS * budget
    max_found = len(stack.found) - len(terms.width)  # one pass may record a model for each term

    while 0 <= depth < len(slots) - 1 and budget > 0 and counters[N_FOUND] <= max_found:
        node = slots[depth]
        child = slots[depth + 1]
        start = state[node, NEXT]
        if start >= state[node, END]:  # no children are left, so return to the parent
            depth -= 1
            continue

        if start == UNSORTED:  # the root is sorted by treating it as a child that deletes nothing
            stop = state[node, END]
            state[node, NEXT] = stop
            n_free = copy_root(stack, scratch, node, child)
            n_deleted = 0
        else:  # the child deletes the term in columns start:stop
            stop = start + terms.width[stack.owners[node, start]]
            state[node, NEXT] = stop
            budget -= 4 * stop

            # Try to prune the child by its own ssr, and then by the sharper bound for each size.
            # In either case the term's columns are free in the later children.
            if not may_qualify(stack, cutoffs, node, start, stop):
                update_loads(stack, node, start, stop)
                continue
            n_free, n_deleted = delete_term(stack, terms, scratch, node, child, start, stop)
            max_kept = max_columns_kept(stack, terms, cutoffs, scratch, node, child, n_free)
            update_loads(stack, node, start, stop)
            if max_kept < 0:
                continue

            # If only small models can qualify, build them up instead of deleting down to them.
            effort = estimate_effort(n_free, max_kept)
            if effort < max_effort:
                budget -= int(effort) // 8
                if search_by_addition(
                    stack, terms, cutoffs, scratch, node, child, n_free, n_deleted, max_kept
                ):
                    continue

        # Score the child's own children, and descend if any of them needs a visit.
        budget -= n_free * n_free * (1 if terms.simple else 4 + n_deleted)
        counters[N_SCORED] += n_free
        sort_by_cost(stack, terms, scratch, node, child, n_free, n_deleted)
        if record_children(stack, terms, cutoffs, scratch, child, n_free):
            store_child(stack, terms, scratch, node, child)
            update_loads(stack, child, 0, state[child, NEXT])
            if stop < state[node, END]:
                depth += 1
            else:  # a last child takes its parent's place, which keeps the stack shallow
                slots[depth] = child
                slots[depth + 1] = node

    counters[DEPTH] = depth


def record_children(
    stack: NodeStack,
    terms: FreeTerms,
    cutoffs: KernelCutoffs,
    scratch: Scratch,
    node: int,
    n_free: int,
) -> bool:
    """Record those children of a node that qualify, and return whether any child needs a visit.

    The node's `n_free` columns must be sorted by cost. A child needs a visit if it has free columns
    and its ssr is within the cutoff of some size that further deletions can reach. The node's NEXT
    and END are set to the range of columns that covers all such children.
    """
    size = stack.state[node, SIZE]
    visit_start = visit_stop = 0
    start = stop = 0  # the columns of the current term
    loosest_cutoff = -1.0  # over the sizes that the current child's subtree can have
    n_deleted = 1
    for i in range(n_free):
        if i == stop:
            start = i
            stop = i + terms.width[stack.owners[node, i]]
        if i > 0:
            loosest_cutoff = max(loosest_cutoff, cutoffs.ssr[size - i - 1])
        if i + 1 < stop:  # each term is handled at its last column
            continue

        term = stack.owners[node, i]
        ssr = stack.ssr[node] + stack.costs[node, i]
        if not terms.simple:
            n_deleted = scratch.widths[term]
        if ssr <= cutoffs.ssr[size - n_deleted]:
            included = stack.found[stack.counters[N_FOUND]]
            mark_node_terms(stack, node, included)
            for other in range(len(included)):
                included[other] &= not terms.deleted_with[term, other]
            record_model(stack, cutoffs, size - n_deleted, ssr)

        if start > 0 and ssr <= loosest_cutoff:
            if visit_start == 0:
                visit_start = start
            visit_stop = stop

    stack.state[node, NEXT] = visit_start
    stack.state[node, END] = visit_stop
    return visit_stop > 0
