"""The inner loop of the search for the best least-squares subsets: a walk over a tree of deletions.

A *node* is a model in which some terms are still *free* to be deleted. They are sorted by their
*cost*, the rise in the residual sum of squares (ssr) from deleting them, cheapest first. Child i
deletes term i and leaves free only the terms before it, so each model is reached once:

    a b c              a, b and c are free
      b c              child 0 deletes a, and nothing is free
      a c -> c         child 1 deletes b, and a is free
      a b -> ...       child 2 deletes c, and a and b are free

A model's *size* is its number of columns. It *qualifies* if its ssr is within the cutoff for its
size, which the best models so far set.

A subtree is skipped if a lower bound shows that none of its models can qualify. numba compiles this
code, so all of its state is in arrays that the caller allocates.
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

    Each turn of the loop handles the next child of the current node. The function returns when the
    tree is finished, or pauses when it runs out of budget or of room. Another call then resumes.

    Parameters
    ----------
    stack
        The nodes from the root to the current one. `slots[depth]` is a node's index in the arrays.
        Its children still to be visited delete the terms in its columns from NEXT up to END.
    terms
        Each free term's number of columns, and which terms contain which.
    cutoffs
        By size, the largest ssr that qualifies.
    scratch
        Working arrays, in which the steps pass on the child that is being computed.
    budget
        The work to do before pausing, roughly in matrix entries touched. Each step subtracts an
        estimate of its own work.
    """
    state = stack.state
    slots = stack.slots
    counters = stack.counters
    depth = counters[DEPTH]
    max_depth = len(slots) - 2  # the child needs a slot too
    max_effort = _MAX_UNPAUSED_BUDGETS * budget
    max_found = len(stack.found) - len(terms.width)  # one turn may record a model for each term

    while 0 <= depth <= max_depth and budget > 0 and counters[N_FOUND] <= max_found:
        # 1. Take the next child, or return to the parent if none is left.
        node = slots[depth]
        child = slots[depth + 1]
        start = state[node, NEXT]
        if start >= state[node, END]:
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

            # 2. Skip the child's subtree if the child's own ssr rules it out. Whatever happens,
            # this term is free in later children, so `update_loads` adds it to their lower bounds.
            if not may_qualify(stack, cutoffs, node, start, stop):
                update_loads(stack, node, start, stop)
                continue

            # 3. Compute the child, and skip its subtree if a sharper bound rules out every size.
            n_free, n_deleted = delete_term(stack, terms, scratch, node, child, start, stop)
            max_kept = max_columns_kept(stack, terms, cutoffs, scratch, node, child, n_free)
            update_loads(stack, node, start, stop)
            if max_kept < 0:
                continue

            # 4. If only small models can qualify, build them up instead of deleting down to them.
            effort = estimate_effort(n_free, max_kept)
            if effort < max_effort:
                budget -= int(effort) // 8
                subtree_is_done = search_by_addition(
                    stack, terms, cutoffs, scratch, node, child, n_free, n_deleted, max_kept
                )
                if subtree_is_done:
                    continue

        # 5. Score the child's own children, and record those that qualify.
        budget -= n_free * n_free * (1 if terms.simple else 4 + n_deleted)
        counters[N_SCORED] += n_free
        sort_by_cost(stack, terms, scratch, node, child, n_free, n_deleted)
        needs_visit = record_children(stack, terms, cutoffs, scratch, child, n_free)

        # 6. Descend to the child if a model further down may qualify.
        if needs_visit:
            store_child(stack, terms, scratch, node, child)
            update_loads(stack, child, 0, state[child, NEXT])
            has_later_siblings = stop < state[node, END]
            if has_later_siblings:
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
        if not terms.simple:  # a term may have several columns, or take other terms with it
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
