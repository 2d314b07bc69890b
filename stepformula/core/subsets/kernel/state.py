"""The arrays that the kernel works on."""

from typing import NamedTuple

from stepformula.core.arrays import Bools, Floats, Ints

# The columns of `Descent.state`.
NEXT, END, SIZE, GONE = range(4)
# The entries of `Descent.cursor`.
DEPTH, FOUND, VISITED = range(3)
UNSORTED = -1  # as NEXT: a root that has yet to be arranged


class Terms(NamedTuple):
    """The free terms of one search, numbered in formula order."""

    width: Ints
    leaves_with: Bools  # [t, s]: deleting t deletes s; true for s = t
    widest_first: Ints
    plain: bool  # every term is one column, and none contains another
    headroom: float  # the factor that a subtraction may cancel, given the conditioning


class Limits(NamedTuple):
    """By size, what a model must do to be wanted."""

    ssr: Floats
    tied: Floats  # from here up to `ssr` it must also come before `last`
    last: Bools  # by size and term
    last_count: Ints  # of its terms
    slack: float  # a find lowers its size's limit to this multiple of its own ssr; 0 for never


class Descent(NamedTuple):
    """A depth-first search that can be paused. Nodes live in slots, and `slots` is the stack."""

    inverse: Floats  # by slot, column and column
    coefficients: Floats  # by slot and column, as are the next four
    weights: Floats
    loads: Floats
    costs: Floats
    owners: Ints
    ssr: Floats
    state: Ints
    slots: Ints
    gone: Ints  # the deleted terms; a node's are the first GONE
    cursor: Ints
    found: Bools  # by find and term
    found_size: Ints
    found_ssr: Floats


class Scratch(NamedTuple):
    pivots: Floats  # rows L, such that the child's inverse is V - L'L
    inverse: Floats
    block: Floats
    coefficients: Floats
    values: Floats
    kept: Ints
    chosen: Ints
    widths: Ints
    inside: Bools
    # For additions, by how many columns are in: what those leave of the others.
    gram: Floats
    products: Floats  # with the response
    squares: Floats
    ssr: Floats
