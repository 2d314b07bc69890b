"""Store the models that qualify in the kernel's buffer, and break ties between models.

The *kernel* is the inner loop of the search for the best least-squares subsets. It walks a tree in
which each *node* is a model, and the models below it delete some of its *free* terms. A model's
*size* is its number of columns, of which a term may have several. It *qualifies* if its residual
sum of squares (ssr) is within the cutoff for its size.

Of two models with the same size and ssr, the one with fewer terms wins, and then the one whose
terms come first in the formula.
"""

from math import sqrt

from stepformula.core.arrays import Bools
from stepformula.subsets.least_squares.kernel.state import (
    N_DELETED,
    N_FOUND,
    FreeTerms,
    KernelCutoffs,
    NodeStack,
    Scratch,
)

# The error allowed in the length of a residual adds this multiple of sqrt(ssr) to a cutoff.
RESIDUAL_ROUNDING = 1e-13


def record_model(stack: NodeStack, cutoffs: KernelCutoffs, size: int, ssr: float) -> None:
    """Keep the model that the caller wrote in the next row of `found`, unless it loses a tie.

    An ssr below `cutoffs.tied` wins outright. `cutoffs.slack` is 0 if several models of each size
    are wanted. Otherwise it is the multiple of this model's ssr that a later one must not exceed.
    """
    row = stack.counters[N_FOUND]
    if ssr < cutoffs.tied[size] or wins_tie(stack.found[row], cutoffs, size):
        stack.found_size[row] = size
        stack.found_ssr[row] = ssr
        stack.counters[N_FOUND] += 1
        if cutoffs.slack > 0:  # no runner-up is sought, so this is the model to beat at its size
            new_cutoff = ssr * cutoffs.slack + RESIDUAL_ROUNDING * sqrt(ssr)
            cutoffs.ssr[size] = min(cutoffs.ssr[size], new_cutoff)


def mark_node_terms(stack: NodeStack, node: int, included: Bools) -> None:
    """Set `included` to the terms of a node's own model."""
    for term in range(len(included)):
        included[term] = True
    for term in stack.deleted_terms[: stack.state[node, N_DELETED]]:
        included[term] = False


def mark_best_case_for_tie(
    stack: NodeStack,
    terms: FreeTerms,
    scratch: Scratch,
    node: int,
    child: int,
    n_free: int,
    n_kept: int,
) -> None:
    """Set `scratch.included` to a set of terms that does as well in a tie as any in a subtree.

    The models in question are those below `child` that keep `n_kept` of its `n_free` free columns.
    If the set loses a tie then so do all of them. It need not be a legal model itself.

    The fewest terms do best in a tie. To keep 3 columns of the free terms a (1 column), b (1) and
    g (3), for example, the best case is g alone.
    """
    included = scratch.included
    is_free = scratch.widths  # borrowed, as the kernel cannot allocate

    # Start from the child's model without any of its free terms. `scratch.kept` lists its free
    # columns, and `stack.owners` gives the term of each.
    mark_node_terms(stack, child, included)
    for term in range(len(included)):
        is_free[term] = 0
    for j in scratch.kept[:n_free]:
        included[stack.owners[node, j]] = False
        is_free[stack.owners[node, j]] = 1

    # Reach `n_kept` columns with as few terms as possible, by taking those with most columns first.
    n_terms = 0
    for term in terms.widest_first:
        if is_free[term] and n_kept > 0:
            included[term] = True
            n_kept -= terms.width[term]
            n_terms += 1

    # If that gives too many columns, an equal number of narrower terms might give just enough. The
    # best case is then that number of the free terms that come first in the formula.
    if n_kept < 0:
        for term in range(len(included)):
            if is_free[term]:
                included[term] = n_terms > 0
                n_terms -= 1


def wins_tie(included: Bools, cutoffs: KernelCutoffs, size: int) -> bool:
    """Return whether a set of terms may win a tie with the worst model kept at this size."""
    n_terms = 0
    for term in range(len(included)):
        n_terms += 1 if included[term] else 0
    if n_terms != cutoffs.last_n_terms[size]:
        return n_terms < cutoffs.last_n_terms[size]
    for term in range(len(included)):
        if included[term] != cutoffs.last[size, term]:
            return included[term]
    return True  # the terms outside this search decide
