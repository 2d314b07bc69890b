"""The state of many retraced searches, each of which stands at one model on one line or circle.

For selective inference, a stepwise search is *retraced* while its response moves along a line or
circle. A *move* adds or removes one term.

A move is identified by the index of its term, as a term is either in a model or out of it. Arrays
by move have a column for each term and a last one, `STOP`, for staying at the model. Sums of
squares are quadratics in the position, with their three coefficients on the first axis.
"""

from typing import NamedTuple

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.criteria.compare_models import LeastSquaresCriteria
from stepformula.criteria.rule import Rule

STOP = -1  # in place of a term, for making no move; as an index, the last column


class Moves(NamedTuple):
    """The current model of each search, and the moves from it."""

    ssr: Floats  # (3, searches): the model's residual sum of squares
    ssr_change: Floats  # (3, searches, moves): what a move adds to it; negative for an addition
    df: Ints  # (searches, moves): what a move adds to the rank; 0 if it is not a candidate
    has_constant: Bools  # (searches, moves): whether the model after a move spans a constant
    rank: Ints  # (searches,)
    must_remove: Bools  # (searches,): whether the best removal is made whatever it scores
    redundant_term: Ints  # (searches,): a term that adds no rank and so must be removed; or -1


class SearchBatch(NamedTuple):
    """Everything that decides the next move of several searches by one rule."""

    rule: Rule
    criteria: LeastSquaresCriteria
    moves: Moves
    variance: Floats  # (3, searches): the error variance in Cp
    total_ss: Floats  # (3, 2, searches): adjusted R-squared's total, without and with a constant
