"""Ordering the moves of a stepwise search, and the threshold that the best one must pass.

A *move* adds or removes a term. A *round* is all the scored additions to one model, or all the
scored removals from it. Every criterion is turned into a sort *key*, of which smaller is better.
A move passes if its key is below the threshold.

    criterion            key of an addition    key of a removal    threshold
    "f"                  -F                    F                   -f_enter, or f_remove
    "p"                  log p                 -log p              log p_enter, or -log p_remove
    AIC and the others   the new model's value, in both            the current model's value

Moves that differ only by rounding error are tied, and the first in the formula wins. So the choice
does not depend on the numerical method. Ties are judged by the test statistic or by the *loss*,
which is the residual sum of squares or the deviance.

Ties need more care if a fit is *separated*, as when a term predicts a binary response perfectly.
Some coefficient then runs off to infinity, and the fit stops short of the limit of its deviance.
"""

import math
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.engine import FitStatus, is_ruled_out
from stepformula.criteria.compare_models import Criteria, ModelStatistics
from stepformula.criteria.rule import TEST_CRITERIA, Rule
from stepformula.search.path import Round

# A move must improve a criterion by this share of its value, or rounding could make it pass.
_MIN_IMPROVEMENT = 1e-13
# Two Wald or score statistics are tied if their relative difference is within this.
_STATISTIC_TIE = 1e-8
# Two losses are tied within this share of the change in loss, or of the loss if that is smaller.
# The rounding error of the loss itself, `Criteria.loss_rounding`, is allowed on top of that.
_LOSS_TIE = 1e-9


class BestMoves(NamedTuple):
    """The move with the smallest key, and the moves that would win a tie with it, if any.

    Tied moves that would lose to it are listed too, but only if a fit is separated.
    """

    key: float  # the smallest key
    positions: list[int]  # of those moves in the round, in order of preference

    @property
    def winner(self) -> int:
        """The position of the move that wins the tie."""
        return self.positions[0]


class SeparatedTies(NamedTuple):
    """What decides whether moves to or from separated fits are tied."""

    tolerance: float  # the most by which the deviance of such a fit may miss its limit
    wald_entry: bool  # whether additions are tested by Wald statistics


def sort_keys(moves: Round, criteria: Criteria) -> Floats:
    """Return each move's sort key under the round's criterion. Smaller is better."""
    sign = 1 if moves.adding else -1
    if moves.criterion == "f":
        return moves.statistics(criteria) * -sign
    if moves.criterion == "p":
        return moves.log_p(criteria) * sign
    return criteria.ranking_key(moves.criterion, moves.models_after())


def threshold(
    rule: Rule, adding: bool, current: ModelStatistics, criteria: Criteria
) -> float | Floats:
    """Return the key that a move from the current model must be below in order to pass.

    If `current` describes an array of models, an information criterion gives an array too.
    """
    if rule.by_tests:
        limit = rule.enter if adding else rule.remove
        assert limit is not None
        sign = 1 if adding else -1
        return -sign * limit if rule.criterion == "f" else sign * np.log(limit)

    # Any move with a finite key improves on a model whose own key is infinite or NaN.
    key = criteria.ranking_key(rule.criterion, current)
    return np.where(key < math.inf, key - _MIN_IMPROVEMENT * abs(key), math.inf)


def rank_moves(
    moves: Round, criteria: Criteria, separated_ties: SeparatedTies | None = None
) -> BestMoves | None:
    """Return the best move of a round, or None if no move can be made.

    The result lists the move with the smallest key, after any tied moves that come earlier in the
    formula, and so win. Only moves with the same degrees of freedom can tie.

    `separated_ties` is given for a model that is fitted by iteration, such as a logistic one. If
    the best move is to or from a separated fit, `_tied_under_separation` lists the ties instead.
    """
    scores = moves.scores
    move_keys = sort_keys(moves, criteria)
    move_keys[is_ruled_out(scores.status)] = np.nan

    best = int(move_keys.argmin())
    if not math.isfinite(move_keys[best]):
        # Either argmin met a NaN, or the best key is infinite. Infinite keys, of perfect fits or
        # of models too large for AICc, cannot tell moves apart, so the loss and then df decide.
        allowed = (~np.isnan(move_keys)).nonzero()[0]
        if not len(allowed):
            return None
        order = np.lexsort((scores.df[allowed], scores.loss[allowed], move_keys[allowed]))
        best = int(allowed[order[0]])

    statuses = (moves.before.status, scores.status.item(best))
    if separated_ties is not None and FitStatus.SEPARATED in statuses:
        tied = _tied_under_separation(moves, criteria, separated_ties, move_keys, best)
        return BestMoves(move_keys.item(best), tied)

    # Only a move that comes earlier in the formula can win a tie with the best.
    earlier = _equal_within_rounding(moves, criteria, best, among=slice(best))
    tied = [
        position
        for position in earlier.nonzero()[0].tolist()
        if scores.df[position] == scores.df[best] and not math.isnan(move_keys[position])
    ]
    return BestMoves(move_keys.item(best), [*tied, best])


def _equal_within_rounding(moves: Round, criteria: Criteria, best: int, among: slice) -> Bools:
    """Return whether each move in the slice `among` scores as `best` does, but for rounding."""
    scores = moves.scores
    if scores.statistic is not None and moves.criterion in TEST_CRITERIA:  # a Wald or score test
        statistic = scores.statistic[best]
        return np.isclose(scores.statistic[among], statistic, rtol=_STATISTIC_TIE, atol=0.0)

    loss = scores.loss.item(best)
    size = abs(loss)  # a mixed model's loss may be negative
    slack = _LOSS_TIE * min(scores.change.item(best), size) + criteria.loss_rounding * size
    return np.abs(scores.loss[among] - loss) <= slack


def _tied_under_separation(
    moves: Round, criteria: Criteria, ties: SeparatedTies, move_keys: Floats, best: int
) -> list[int]:
    """Return the positions of the moves that tie with `best`, a move to or from a separated fit.

    Such a fit stops a little short of the limit of its deviance, and it is the limits that tie.
    The winner comes first. That is the first in the formula, except among removals that lose
    nothing: there the last wins, so that the first term in the formula stays in the model.
    """
    scores = moves.scores
    is_tied = _equal_within_rounding(moves, criteria, best, among=slice(None))
    same_limit = np.abs(scores.loss - scores.loss[best]) <= ties.tolerance

    if scores.statistic is None or moves.criterion not in TEST_CRITERIA:
        is_tied |= same_limit
        loses_nothing = scores.change[best] <= ties.tolerance
    else:  # a Wald or score test
        loses_nothing = scores.statistic[best] == 0
        starts_separation = moves.adding and moves.before.status != FitStatus.SEPARATED
        if ties.wald_entry and starts_separation:
            # The Wald statistic of an infinite coefficient shows only where its fit stopped.
            is_tied |= same_limit

    is_tied &= (scores.df == scores.df[best]) & ~np.isnan(move_keys)
    is_tied[best] = True
    tied = is_tied.nonzero()[0].tolist()
    return tied[::-1] if loses_nothing and not moves.adding else tied


def redundant_removals(removals: Round) -> list[int]:
    """Return the positions of the removals that lose nothing.

    These are the removals that lose no rank or, failing those, that leave a perfect fit perfect.
    They are in reverse formula order, so that of two duplicate terms the later one leaves. A
    removal is not listed if it would push a variance inflation factor over the user's limit.
    """
    scores = removals.scores
    # A dispersion is None for least squares. A fixed one, as in a Poisson model, is never 0.
    is_perfect = removals.before.loss == 0 and removals.before.dispersion in (None, 0)
    loses_no_rank = scores.df == 0
    if not is_perfect and not loses_no_rank.any():
        return []

    keeps_vif_limit = scores.status != FitStatus.INFLATION
    redundant = keeps_vif_limit & loses_no_rank
    if is_perfect and not redundant.any():
        redundant = keeps_vif_limit & (scores.loss == 0)
    return redundant.nonzero()[0][::-1].tolist()


def first_redundant_removal(removals: Round) -> int | None:
    """Return the first position that `redundant_removals` lists, or None if it lists none."""
    return next(iter(redundant_removals(removals)), None)
