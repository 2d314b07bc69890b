"""Finding the best move of a round, with as few fits as possible.

A *move* adds or removes a term, and a *round* is all the scored additions to a model or all the
removals. `ranking` orders them by a *key*: the criterion, arranged so that smaller is better.

But scores may be unfinished. A *pending* move has not been fitted, and has only a lower bound on
its deviance. And a move may not have been checked against the option `signs`, which prescribes the
signs of coefficients. Finishing a score can only make a move look worse. So it is enough to finish
the best move so far, and rank again, until the best move is a finished one.
"""

import math
from dataclasses import replace

import numpy as np

from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.current_model import CurrentModel
from stepformula.search.next_move import Candidate
from stepformula.search.path import Round
from stepformula.search.scoring import check_signs


def best_candidate(
    current: CurrentModel, rule: Rule, moves: Round, key_to_beat: float
) -> Candidate | None:
    """Return the best move of a round, with whether it passes the rule's threshold.

    Parameters
    ----------
    current
        The model that the moves were scored from.
    rule
        The criterion, its thresholds, and the limit on the number of terms.
    moves
        The scored additions or removals. Their scores are finished in place as far as needed.
    key_to_beat
        The key of a move from another round that these compete with, or infinity.

    Returns
    -------
    Candidate or None
        None if every move is ruled out.
    """
    threshold = float(ranking.threshold(rule, moves.adding, current.statistics, current.criteria))
    to_rank = moves
    has_diverged = math.isnan(current.fit.loss)
    if rule.by_tests and has_diverged:
        # No move can be tested against such a fit. Take the best by AIC.
        to_rank = replace(moves, criterion="aic")
        threshold = math.inf

    best = find_best_moves(current, to_rank, cutoff=min(threshold, key_to_beat))
    if best is None:
        return None
    return Candidate(
        key=best.key,
        term=moves.terms.item(best.winner),
        adding=moves.adding,
        passes=best.key < threshold,
        scored_in=moves,
        position=best.winner,
    )


def mandatory_candidate(moves: Round, position: int) -> Candidate:
    """Return the move at a position of a round, as one that is made whatever it scores."""
    return Candidate(
        key=-math.inf,
        term=moves.terms.item(position),
        adding=moves.adding,
        passes=True,
        mandatory=True,
        scored_in=moves,
        position=position,
    )


def find_best_moves(
    current: CurrentModel, moves: Round, cutoff: float = math.inf
) -> ranking.BestMoves | None:
    """Return a round's best move and those tied with it, fitted, with the winner's signs checked.

    While one of them is pending, the engine refines it: it tightens its bound, or fits it. That can
    change the order, so the moves are then ranked again.

    A move whose key is above `cutoff` will not be made whatever its fit. So if the best key is
    above it, the moves are returned unfinished. The result is None if every move is ruled out.
    """
    scores = moves.scores
    move_columns = None
    while (best := rank_as_scored(current, moves)) is not None:
        if best.key > cutoff:
            return best

        if scores.pending is not None and scores.pending[best.positions].any():
            first_pending = next(p for p in best.positions if scores.pending[p])
            move_columns = move_columns or current.term_set.move_columns(moves.terms)
            current.engine.refine(move_columns, scores, moves.adding, first_pending)
        elif moves.signs_checked or check_signs(current, moves, best.winner):
            return best
    return None


def rank_as_scored(current: CurrentModel, moves: Round) -> ranking.BestMoves | None:
    """Return the best moves of a round by their scores as they stand, finished or not."""
    separated_ties = None
    # A fit that separates the response only approaches its least deviance, so ties with it need a
    # wider tolerance. Only a fit by iteration can be separated.
    if isinstance(current.engine, NewtonEngine):
        separated_ties = ranking.SeparatedTies(
            tolerance=current.engine.separation_tolerance(),
            wald_entry=current.problem.model.testing.entry == "wald",
        )
    return ranking.rank_moves(moves, current.criteria, separated_ties)


def find_mandatory_removal(current: CurrentModel, rule: Rule, removals: Round) -> Candidate | None:
    """Return a removal that must be made whatever it scores, such as that of a redundant term."""
    position = _locate_mandatory_removal(current, rule, removals)
    return None if position is None else mandatory_candidate(removals, position)


def _locate_mandatory_removal(current: CurrentModel, rule: Rule, removals: Round) -> int | None:
    """Return the position of a removal that must be made whatever it scores, if there is one.

    A term must leave if it contributes nothing, if the model is too large for the rule, or if
    neither the model nor any that is one term smaller has a fit that converges.
    """
    for position in ranking.redundant_removals(removals):
        if not current.problem.constraints.signs or check_signs(current, removals, position):
            return position

    has_too_many_terms = rule.max_terms is not None and current.term_set.size > rule.max_terms
    aicc_is_infinite = (
        rule.criterion == "aicc" and current.fit.rank >= current.criteria.penalty_nobs - 1
    )
    if has_too_many_terms or aicc_is_infinite:
        best = find_best_moves(current, removals)
        return None if best is None else best.winner

    if math.isnan(current.fit.loss) and np.isnan(removals.scores.loss).all():
        return len(removals.terms) - 1  # the last term leaves, until some model converges
    return None
