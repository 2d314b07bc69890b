"""The next move of many searches at once, and the interval of positions on which it is the same.

For selective inference, stepwise searches are followed while their response moves along a line or
circle. Each residual sum of squares (ssr) is a quadratic in the *position* on it. A *move* adds or
removes one term, or is STOP. A term is *redundant* if it adds nothing to the model's rank.

Each search stands at one model and at one position. There its sums of squares are plain numbers,
and the move is chosen just as in an ordinary search: `search.ranking` gives each move a key
(smaller is better) and a threshold, and `next_move` decides between the best addition and the best
removal. `comparisons` then finds how far the position can go before that changes.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.compare_models import LeastSquaresCriteria, ModelStatistics
from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.next_move import Candidate, next_move
from stepformula.search.path import Round
from stepformula.selective.truncation_set.comparisons import interval_of_same_move
from stepformula.selective.truncation_set.quadratics import MIN_SUM_OF_SQUARES, evaluate
from stepformula.selective.truncation_set.search_batch import STOP, SearchBatch

# Two moves are equivalent if their changes in ssr agree to these relative tolerances: at the
# position, which is the ordinary search's test for a tie, and in the quadratics' coefficients.
_SAME_VALUE = 1e-9
_SAME_QUADRATIC = 1e-7

# What can be said of the best addition or the best removal.
_NO_MOVE = 0
_FAILS = 1
_PASSES = 2
_REQUIRED = 3  # a removal that is made whatever it scores


class Decisions(NamedTuple):
    """The move of each search, and the ends of the interval on which it makes that move."""

    terms: Ints  # the term that is added or removed, or STOP
    low: Floats
    high: Floats


class _BestMovesAtPosition(NamedTuple):
    """The best addition of each search, or the best removal."""

    terms: Ints
    keys: Floats
    outcomes: Ints  # from _NO_MOVE to _REQUIRED


def decide(
    batch: SearchBatch, positions: Floats, low: Floats, high: Floats, just_added: Ints
) -> Decisions:
    """Return the move that each search makes at its position, and how far around it that holds.

    Parameters
    ----------
    batch
        The searches, with the moves from their current models.
    positions, low, high : ndarray (searches,)
        A position for each search, and an interval around it to which the answer is confined.
    just_added : ndarray (searches,)
        1 if the last move was an addition, and otherwise 0.
    """
    moves = batch.moves
    criteria = _criteria_at(batch, positions)
    ssr = np.maximum(evaluate(moves.ssr, positions), MIN_SUM_OF_SQUARES)
    ssr_change = evaluate(moves.ssr_change, positions[:, None])

    removal = _best_moves(batch, criteria, ssr, ssr_change, adding=False)
    addition = _best_moves(batch, criteria, ssr, ssr_change, adding=True)

    # Look up what the rule does with those two moves, and which directions it scores to decide.
    addition_leads = (addition.keys < removal.keys).astype(np.intp)
    table = _decision_table(batch.rule)
    decisions = table[just_added, addition_leads, removal.outcomes, addition.outcomes]
    removes, adds, scored_removals, scored_additions = decisions.T
    winners = np.where(removes, removal.terms, STOP)
    winners = np.where(adds, addition.terms, winners)

    # The decision rests on every move that the rule scored, but for those equivalent to the winner.
    winners, is_equivalent = _first_equivalent_moves(batch, winners, ssr, ssr_change)
    is_rival = (moves.df < 0) & scored_removals[:, None]
    is_rival |= (moves.df > 0) & scored_additions[:, None]
    is_rival &= ~is_equivalent
    low, high = interval_of_same_move(batch, winners, is_rival, positions, low, high)

    removes_redundant = (moves.redundant_term >= 0) & removes
    if removes_redundant.any():
        winners[removes_redundant] = moves.redundant_term[removes_redundant]
    return Decisions(winners, low, high)


def _criteria_at(batch: SearchBatch, positions: Floats) -> LeastSquaresCriteria:
    """Return the criteria, with the variance and totals that each search has at its position."""
    if batch.rule.criterion not in ("cp", "adjr2"):
        return batch.criteria
    variance = evaluate(batch.variance, positions)
    uncentred_tss, centred_tss = evaluate(batch.total_ss, positions)
    return replace(
        batch.criteria,
        error_variance=lambda: variance,
        uncentred_tss=uncentred_tss,
        centred_tss=centred_tss,
    )


def _best_moves(
    batch: SearchBatch,
    criteria: LeastSquaresCriteria,
    ssr: Floats,
    ssr_change: Floats,
    adding: bool,
) -> _BestMovesAtPosition:
    """Return each search's best addition or best removal, and whether it passes its threshold.

    `ssr` (searches,) and `ssr_change` (searches, moves) are the values at the searches' positions.
    Keys can be costly, as p-values are. But among moves of the same degrees of freedom, the one
    that leaves the least ssr has the best key. So only one finalist from each such group gets one.
    """
    moves = batch.moves
    rule = batch.rule
    searches = np.arange(len(ssr))
    if not rule.allows(adding):
        # With no move, the terms and keys are placeholders that decide nothing.
        return _BestMovesAtPosition(terms=searches, keys=ssr, outcomes=np.full(len(ssr), _NO_MOVE))

    # 1. Group the moves by their df, and for adjusted R-squared also by whether a constant is
    # spanned. The moves in this direction have the groups from 1 up.
    group_of_move = moves.df if adding else -moves.df
    if rule.criterion == "adjr2":
        group_of_move = np.where(group_of_move > 0, 2 * group_of_move - moves.has_constant, 0)
    groups = [1]
    if group_of_move.max() > 1:
        groups = np.unique(group_of_move[group_of_move > 0]).tolist()

    # 2. Give each group's finalist a key. The arrays have shape (groups, searches), and a search
    # may have no move in a group.
    finalists = np.array(
        [np.where(group_of_move == group, ssr_change, np.inf).argmin(axis=1) for group in groups]
    )
    exists = group_of_move[searches, finalists] == np.array(groups)[:, None]
    change = ssr_change[searches, finalists]
    df = np.abs(moves.df[searches, finalists])
    scores = MoveScores(
        df=df,
        change=np.abs(change),
        loss=np.maximum(ssr + change, MIN_SUM_OF_SQUARES),
        status=df,  # a placeholder, which keys do not depend on
        has_constant=moves.has_constant[searches, finalists],
    )
    # `ranking` is written for one search, but also works with an array in place of each number.
    current: tuple[Any, Any, Any] = ssr, moves.rank, moves.has_constant[:, STOP]
    scored = Round(
        step=0,
        adding=adding,
        criterion=rule.criterion,
        before=EngineFit(*current),
        terms=finalists,
        scores=scores,
    )
    keys = np.where(exists, ranking.sort_keys(scored, criteria), np.nan)

    # 3. Take the best finalist, and compare it with the threshold.
    best_group = np.lexsort((scores.loss, keys), axis=0)[0] if len(groups) > 1 else 0
    best_keys = keys[best_group, searches]
    passes = best_keys < ranking.threshold(rule, adding, ModelStatistics(*current), criteria)
    outcomes = np.where(exists[best_group, searches], np.where(passes, _PASSES, _FAILS), _NO_MOVE)
    terms = finalists[best_group, searches]
    if not adding:
        outcomes[moves.must_remove] = _REQUIRED
        # No comparison picks a redundant term, so `decide` names it only after the comparisons.
        terms[moves.redundant_term >= 0] = STOP
    return _BestMovesAtPosition(terms, best_keys, outcomes)


def _first_equivalent_moves(
    batch: SearchBatch, winners: Ints, ssr: Floats, ssr_change: Floats
) -> tuple[Ints, Bools]:
    """Replace each winner by the first move that ties with it at every position.

    Such moves arise from terms that duplicate each other, and the ordinary search takes the first.
    Comparing them would only find roots of rounding error.

    Returns
    -------
    winners : ndarray (searches,)
        The argument, changed in place.
    is_equivalent : ndarray (searches, moves)
        Which moves tie with the winner, itself included.
    """
    moves = batch.moves
    searches = np.arange(len(winners))
    winner_change = ssr_change[searches, winners, None]
    winner_df = moves.df[searches, winners, None]
    slack = _SAME_VALUE * np.abs(winner_change) + batch.criteria.loss_rounding * ssr[:, None]
    is_equivalent = np.abs(ssr_change - winner_change) <= slack
    is_equivalent &= (moves.df == winner_df) & (winner_df != 0)

    tied = np.flatnonzero(is_equivalent.sum(axis=1) > 1)
    if len(tied):
        winner_quadratic = moves.ssr_change[:, tied, winners[tied], None]
        distance = np.abs(moves.ssr_change[:, tied] - winner_quadratic).max(axis=0)
        is_equivalent[tied] &= distance <= _SAME_QUADRATIC * np.abs(winner_quadratic).max(axis=0)
        winners[tied] = is_equivalent[tied].argmax(axis=1)
    return winners, is_equivalent


@lru_cache(maxsize=16)
def _decision_table(rule: Rule) -> Bools:
    """Return what `next_move` does in every situation, so that many searches can look it up.

    The shape is (2, 2, 4, 4, 4). The first four axes are the arguments of `_ask_next_move`, and
    the last holds its four answers.
    """
    situations = (2, 2, 4, 4)
    answers = [_ask_next_move(rule, *situation) for situation in np.ndindex(situations)]
    return np.array(answers).reshape(*situations, 4)


def _ask_next_move(
    rule: Rule, just_added: int, addition_leads: int, removal_outcome: int, addition_outcome: int
) -> list[bool]:
    """Return whether `next_move` removes, adds, scores the removals and scores the additions.

    `addition_leads` is 1 if the best addition has a smaller key than the best removal.
    """
    scored = {False: False, True: False}  # by `adding`

    def best_move(adding: bool) -> Candidate | None:
        scored[adding] = True
        outcome = addition_outcome if adding else removal_outcome
        if outcome == _NO_MOVE:
            return None
        key = 0.0 if adding == addition_leads else 1.0
        passes = outcome >= _PASSES
        is_required = outcome == _REQUIRED
        return Candidate(key, term=0, adding=adding, passes=passes, mandatory=is_required)

    move = next_move(rule, bool(just_added), best_move)
    removes = move is not None and not move.adding
    adds = move is not None and move.adding
    return [removes, adds, scored[False], scored[True]]
