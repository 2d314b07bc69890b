"""The arrays of the kernel, the inner loop of the search for the best least-squares subsets.

The kernel walks a tree of models. A *node* is a model with some terms still *free* to be deleted,
and each *child* of it deletes one of them. The free columns' coefficients are b, and their part of
the inverse of X'X is V. A model's size is its rank, and its ssr is its residual sum of squares.
`KernelWorker` allocates the arrays.
"""

from typing import NamedTuple

from stepformula.core.arrays import Bools, Floats, Ints

# The columns of `NodeStack.state`.
NEXT = 0  # the first column of the term that the node's next child deletes
END = 1  # the column at which the children that need a visit end
SIZE = 2  # the size of the node's own model
N_DELETED = 3  # the number of terms that were deleted on the way from the root
UNSORTED = -1  # the value of NEXT in a root whose columns are not yet sorted by cost

# The entries of `NodeStack.counters`.
DEPTH = 0  # the current node's position in `slots`, or -1 when the search is finished
N_FOUND = 1  # the rows of `found` that are in use
N_SCORED = 2  # the models whose ssr was computed


class FreeTerms(NamedTuple):
    """The terms that one search may delete, numbered in formula order."""

    width: Ints  # each term's number of columns
    deleted_with: Bools  # [t, s] is true if deleting t deletes s, as it does for s = t
    widest_first: Ints  # the terms by decreasing width
    simple: bool  # whether every term is one column and none contains another
    max_cancellation: float  # the largest safe ratio of an ssr to one derived by subtraction


class KernelCutoffs(NamedTuple):
    """What a model must achieve to qualify for the best models. The arrays are indexed by size."""

    ssr: Floats  # the largest ssr that qualifies
    tied: Floats  # a model with an ssr from here up to `ssr` must also win the tie with `last`
    last: Bools  # by size and term: the worst model that is kept so far
    last_n_terms: Ints  # the number of free terms in that model
    slack: float  # a recorded model lowers `ssr` to this multiple of its own; 0 turns that off


class NodeStack(NamedTuple):
    """The state of a depth-first search that can be paused.

    A node is stored in a *slot*, which is the first index of each field before `slots`.
    """

    inverse: Floats  # V, by slot, column and column
    coefficients: Floats  # b, by slot and column, as are the next four
    weights: Floats  # b_j / V_jj; see `bounds`
    loads: Floats  # the denominators of the lower bound; see `bounds`
    costs: Floats  # the rise in ssr from deleting the column's term
    owners: Ints  # the term that the column belongs to
    ssr: Floats  # by slot
    state: Ints  # by slot: NEXT, END, SIZE and N_DELETED
    slots: Ints  # the slot of the node at each depth
    deleted_terms: Ints  # in order of deletion; a node lacks the first N_DELETED of them
    counters: Ints  # DEPTH, N_FOUND and N_SCORED
    found: Bools  # by row and term: the models that have qualified
    found_size: Ints
    found_ssr: Floats


class Scratch(NamedTuple):
    """Working arrays for the child that is being computed. Columns have the parent's indices."""

    pivots: Floats  # L, with a row for each deleted column, such that the child's V is V - L'L
    inverse: Floats  # the child's V, formed only if the terms are not simple
    cholesky: Floats  # the Cholesky triangle of V for one deletion, and below it a row of effects
    coefficients: Floats  # the child's b
    values: Floats  # one number for each column; its meaning is local to each step
    kept: Ints  # the columns that are still free in the child
    chosen: Ints  # a list of columns: those sorted by cost, or deleted together, or added
    widths: Ints  # by term: the number of columns that are deleted with it
    included: Bools  # by term: one model
    # For `addition`. The first index is the number of columns added, which are projected out.
    gram: Floats  # the cross-products of the other columns
    products: Floats  # their products with the response
    squares: Floats  # their sums of squares
    ssr: Floats
