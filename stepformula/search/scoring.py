"""Scoring the moves from the current model, and marking those that cannot be made.

A *move* adds or removes a term. The *engine*, which does the arithmetic, finds each move's change
in rank and in loss (the residual sum of squares or the deviance). But it sees only columns. So
`score_moves` adds what the criterion needs to know of terms, and marks the moves that break a limit
or a constraint. Such a move keeps its scores, and its status tells why it was passed over.
"""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import FitStatus, is_ruled_out
from stepformula.search.current_model import CurrentModel
from stepformula.search.legal_moves import ConstraintStatus
from stepformula.search.path import Round
from stepformula.search.signs import broken_sign_constraints


def score_moves(
    current: CurrentModel,
    terms: Ints,
    adding: bool,
    criterion: str | float,
    *,
    lazy: bool = False,
    defer_signs: bool = False,
    step: int = 1,
) -> Round:
    """Score the addition, or the removal, of each of some terms. The model is left as it was.

    Parameters
    ----------
    current
        The model to move from.
    terms : ndarray (m,)
        The term of each move.
    adding
        Whether the moves are additions or removals.
    criterion
        The criterion that the moves will be ranked by.
    lazy
        Whether the engine may leave a move unfitted, with only a lower bound on its loss. This
        implies `defer_signs`.
    defer_signs
        Whether to leave the option `signs` unchecked, as a check costs a fit for each move.
    step
        The number of the step that the moves are candidates for, if they will be recorded.

    Returns
    -------
    Round
        The m moves with their scores, in the order of `terms`.
    """
    problem = current.problem
    term_set = current.term_set
    score = current.engine.score_additions if adding else current.engine.score_removals
    scores = score(term_set.move_columns(terms), lazy)
    moves = Round(step, adding, criterion, before=current.fit, terms=terms, scores=scores)

    # Limits on collinearity and on rank.
    if problem.sample.tolerance:
        current.inflation.mark_moves_over_limit(term_set, terms, adding, scores)
    if adding:
        spare_rank = max(current.criteria.max_rank - current.fit.rank, 0)
        scores.status[scores.df > spare_rank] = FitStatus.SATURATED

    # Adjusted R² must know whether a model spans a constant, and the extended BIC counts its terms.
    if criterion == "adjr2" and not problem.sample.design.formula.intercept:
        scores.has_constant = np.array([_has_constant_after(current, t) for t in terms.tolist()])
    if criterion == "ebic":
        n_moving = term_set.count_moving(terms)
        moves.sizes = term_set.n_free + (n_moving if adding else -n_moving)

    # The user's constraints.
    if adding and problem.constraints.alternatives:
        has_alternative = [bool(term_set.alternatives_in_model(term)) for term in terms.tolist()]
        scores.status[has_alternative] = ConstraintStatus.ALTERNATIVE
    if problem.constraints.signs:
        if lazy or defer_signs:
            moves.signs_checked = False
        else:
            check_all_signs(current, moves)
    return moves


def check_signs(current: CurrentModel, moves: Round, position: int) -> bool:
    """Return whether the move at a position can be made and leaves every required sign right.

    The move is made and taken back. If it breaks a sign, its status is set to say so.
    """
    status = moves.scores.status
    if is_ruled_out(status[position]):  # as collinear or diverged, for example
        return False

    with current.trying(moves.terms.item(position)):
        broken = broken_sign_constraints(current.problem, current.engine, current.term_set.terms)
    if broken:
        status[position] = ConstraintStatus.WRONG_SIGN
    return not broken


def check_all_signs(current: CurrentModel, moves: Round) -> None:
    """Mark every move of a round that would leave a coefficient with the wrong sign."""
    for position in range(len(moves.terms)):
        check_signs(current, moves, position)
    moves.signs_checked = True


def _has_constant_after(current: CurrentModel, term: int) -> bool:
    """Return whether the model's columns would span a constant after this term moved."""
    with current.trying(term):
        return current.engine.fit().has_constant
