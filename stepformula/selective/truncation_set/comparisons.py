"""The interval of positions on which each search keeps making the same move.

For selective inference, many stepwise searches are followed while their response moves along a
line. Each residual sum of squares (ssr) is then a quadratic in the *position* on that line, stored
as three coefficients on an array's first axis. A *move* adds or removes one term, or is STOP.

The move that a search makes is its *winner*, and the other moves that it scored are *rivals*. The
winner can change only where some comparison changes its outcome: a rival draws level with the
winner, or a move reaches its threshold. Nearly every comparison can be written as the sign of one
quadratic in the position, so the interval ends at the nearest root on each side.

Two comparisons cannot be so written, and go to the numerical method of `crossings`: F or p between
moves of different degrees of freedom, and adjusted R-squared between models with and without a
constant.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.compare_models import ModelStatistics
from stepformula.search import ranking
from stepformula.search.path import Round
from stepformula.selective.truncation_set.crossings import RatioComparisons
from stepformula.selective.truncation_set.quadratics import between_roots
from stepformula.selective.truncation_set.search_batch import STOP, SearchBatch

# Caps that keep the weights finite. AICc's penalty is infinite for a model that is too large.
_MAX_PENALTY = 1e300
_MAX_LOG_WEIGHT = 100.0


class _Comparisons(NamedTuple):
    """The comparisons on which the decisions of several searches rest."""

    quadratics: Floats  # (3, searches, moves): each changes sign with an outcome, or is all zero
    is_numerical: Bools  # (searches, moves): the rivals whose comparison is not a quadratic


def interval_of_same_move(
    batch: SearchBatch,
    winners: Ints,
    is_rival: Bools,
    positions: Floats,
    low: Floats,
    high: Floats,
) -> tuple[Floats, Floats]:
    """Return the ends of the interval around each position on which no comparison changes.

    Parameters
    ----------
    batch
        The searches: their rule, and the ssr and rank after each move from their current models.
    winners : ndarray (searches,)
        The term that each search moves at its position, or STOP.
    is_rival : ndarray (searches, moves)
        The moves that each decision rests on. The column for STOP may be overwritten.
    positions, low, high : ndarray (searches,)
        Each search's position, and an interval around it to which the answer is confined.
    """
    if batch.rule.by_tests:
        comparisons = _compare_by_tests(batch, winners, is_rival)
    else:
        comparisons = _compare_by_criterion(batch, winners, is_rival)
    root_below, root_above = between_roots(comparisons.quadratics, positions)
    low = np.maximum(root_below, low)
    high = np.minimum(root_above, high)

    if comparisons.is_numerical.any():
        searches, rivals = comparisons.is_numerical.nonzero()
        ratios = _ratio_comparisons(batch, searches, np.array([winners[searches], rivals]))
        starts, ends = ratios.winner_interval(positions[searches], low[searches], high[searches])
        np.maximum.at(low, searches, starts)
        np.minimum.at(high, searches, ends)
    return low, high


def _compare_by_criterion(batch: SearchBatch, winners: Ints, is_rival: Bools) -> _Comparisons:
    """Compare each winner with its rivals, and with stopping, under a penalised criterion.

    With the residual sums of squares that the two moves leave, a rival draws level where

        weight * ssr_rival - ssr_winner + offset = 0.

    For Cp the weight is 1, and the offset is 2 variance (rank_rival - rank_winner). For the others
    the offset is 0. The weight is (n - rank_winner) / (n - rank_rival) for adjusted R-squared, and
    exp((penalty_rival - penalty_winner) / n) for a criterion n log(ssr) + penalty.
    """
    criterion = batch.rule.criterion
    moves = batch.moves
    n = batch.criteria.nobs
    # An array by search and move, indexed by [rows, columns], gives the winners' as one column.
    rows = np.arange(len(winners))[:, None]
    columns = winners[:, None]
    ranks = moves.rank[:, None] + moves.df
    is_rival[:, STOP] = ~moves.must_remove  # stopping competes, unless a removal is required
    is_numerical = np.zeros_like(is_rival)

    if criterion == "cp":
        weights = np.ones(ranks.shape)
    elif criterion == "adjr2":
        weights = (n - ranks[rows, columns]) / (n - ranks)
        # The total sums of squares cancel only if both models span a constant, or neither does.
        is_numerical = is_rival & (moves.has_constant != moves.has_constant[rows, columns])
    else:
        every_rank = ModelStatistics(loss=1.0, rank=np.arange(ranks.max() + 1))
        penalty_by_rank = np.minimum(batch.criteria.penalty(criterion, every_rank), _MAX_PENALTY)
        penalties = penalty_by_rank[ranks] / n
        weights = np.exp(np.minimum(penalties - penalties[rows, columns], _MAX_LOG_WEIGHT))

    # Each ssr is the current one plus a change. This grouping keeps the digits of small changes.
    quadratics = weights * moves.ssr_change
    quadratics += (weights - 1) * moves.ssr[..., None]
    quadratics -= moves.ssr_change[:, rows, columns]
    if criterion == "cp":
        quadratics += 2 * (ranks - ranks[rows, columns]) * batch.variance[..., None]
    quadratics *= is_rival & ~is_numerical  # zero the others
    return _Comparisons(quadratics, is_numerical)


def _compare_by_tests(batch: SearchBatch, winners: Ints, is_rival: Bools) -> _Comparisons:
    """Return the comparisons behind decisions by F ratios or p-values.

    Additions and removals take turns, so three things must stay true. The winner still passes its
    threshold. It still beats the rivals in its own direction, which for equal degrees of freedom
    means that it leaves the smaller ssr. And every other rival still fails its threshold.
    """
    moves = batch.moves
    searches = np.arange(len(winners))
    winner_df = moves.df[searches, winners, None]
    # Removing a redundant term is a removal of no rank, which no other removal can beat.
    removes_redundant = (moves.redundant_term[:, None] >= 0) & (winner_df == 0)
    same_direction = moves.df * np.where(removes_redundant, -1, winner_df) > 0
    same_df = moves.df == winner_df

    # Critical values are costly, so they are computed once for each rank and df.
    distinct_ranks, rank_index = np.unique(moves.rank, return_inverse=True)
    df_range = np.arange(moves.df.min(), moves.df.max() + 1)
    critical_table = _critical_change(batch, distinct_ranks[:, None], df_range)
    critical = critical_table[rank_index[:, None], moves.df - df_range[0]]

    against_threshold = moves.ssr_change - critical * moves.ssr[..., None]
    against_winner = moves.ssr_change - moves.ssr_change[:, searches, winners, None]
    quadratics = np.where(same_direction, against_winner, against_threshold)
    quadratics *= is_rival & (~same_direction | same_df)  # zero the others
    quadratics[:, :, STOP] = against_threshold[:, searches, winners]
    is_numerical = is_rival & same_direction & ~same_df & (winner_df != 0)
    return _Comparisons(quadratics, is_numerical)


def _critical_change(batch: SearchBatch, rank: Ints, df: Ints) -> Floats:
    """Return the change in ssr, as a share of the current ssr, that puts a move at its threshold.

    `rank` is the current model's, and `df` is negative for a removal. They broadcast together.
    """
    rule = batch.rule
    adding = df > 0
    enter, remove = np.array([rule.enter, rule.remove], float)
    threshold = np.where(adding, enter, remove)
    df_test = np.abs(df)
    df_resid = batch.criteria.nobs - rank - np.maximum(df, 0)  # of the larger model

    # The larger model's ssr over the smaller one's, which under the null has a beta distribution.
    if rule.criterion == "f":
        ssr_ratio = 1 / (1 + threshold * df_test / df_resid)
    else:
        ssr_ratio = special.betaincinv(df_resid / 2, df_test / 2, threshold)
    relative_change = np.where(adding, ssr_ratio, 1 / ssr_ratio) - 1
    return np.where(df == 0, 0.0, relative_change)


def _ratio_comparisons(batch: SearchBatch, searches: Ints, terms: Ints) -> RatioComparisons:
    """Write the keys of pairs of moves as monotone functions of ratios of quadratics.

    A move's *key* is its criterion or test, in a form where smaller is better.

    `searches` (pairs,) says which search each pair is in, and `terms` (2, pairs) holds the winners
    and then the rivals. For adjusted R-squared the ratio is 1 minus that statistic. For a test it
    is the move's sum of squares over the ssr of the larger of its two models.
    """
    moves = batch.moves
    ssr = moves.ssr[:, None, searches]
    ssr_change = moves.ssr_change[:, searches, terms]
    rank = moves.rank[searches]
    df = moves.df[searches, terms]

    if not batch.rule.by_tests:
        n = batch.criteria.nobs
        n_constants = moves.has_constant[searches, terms].astype(np.intp)
        return RatioComparisons(
            numerators=(ssr + ssr_change) * (n - n_constants) / (n - rank - df),
            denominators=batch.total_ss[:, n_constants, searches],
            key=lambda ratios, pairs: np.log(ratios),
        )

    sign = np.sign(df)  # 1 for an addition
    df_test = np.abs(df)[..., None]
    larger_rank = (rank + np.maximum(df, 0))[..., None]

    def key(ratios: Floats, pairs: Ints) -> Floats:
        # Score each move as a removal from its larger model, whose ssr is the unit. The key of an
        # addition is that of the removal that undoes it, with the other sign.
        larger = EngineFit(loss=1.0, rank=larger_rank[:, pairs], has_constant=True)  # type: ignore[arg-type]
        unused = pairs  # a test's key does not depend on the terms or their status
        scores = MoveScores(df=df_test[:, pairs], change=ratios, loss=ratios, status=unused)
        removals = Round(
            step=0,
            adding=False,
            criterion=batch.rule.criterion,
            before=larger,
            terms=unused,
            scores=scores,
        )
        return ranking.sort_keys(removals, batch.criteria) * -sign[:, pairs, None]

    return RatioComparisons(
        numerators=-sign * ssr_change,
        denominators=ssr + np.where(df > 0, ssr_change, 0.0),
        key=key,
    )
