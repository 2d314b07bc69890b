"""The next move of many searches at once, and how far along its curve each move stays the same.

Each search stands at a model and at one position. The keys and thresholds of `ranking` find its
best addition and removal there, and `next_move` decides. What is worked out here is only where
the comparisons behind that decision change their outcome. Arrays have a row for each search.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.definitions import Figures, LeastSquaresCriteria
from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.next_move import Candidate, next_move
from stepformula.search.path import Round
from stepformula.selective.crossings import Race
from stepformula.selective.neighbourhoods import Moves
from stepformula.selective.quadratics import TINY, between_roots, values

STOP = -1  # in place of a term; it is also the column for staying at a model
_NONE, _FAILS, _PASSES, _DUE = range(4)  # what can be said of the best move of one kind


@lru_cache(maxsize=16)
def _verdicts(rule: Rule) -> Ints:
    """What `next_move` does in every situation.

    The axes are whether a term was just added, whether the best addition has a lesser key than the
    best removal, and what is said of the removal and of the addition. The last axis holds whether
    a removal is made, whether an addition is, and whether each of the two was looked at.
    """

    def verdict(just_added: int, ahead: int, *states: int) -> list[bool]:
        asked = [False, False]

        def best(adding: bool) -> Candidate | None:
            asked[adding], state, key = True, states[adding], float(adding != ahead)
            move = Candidate(key, 0, adding, state >= _PASSES, state == _DUE)
            return None if state == _NONE else move

        move = next_move(rule, bool(just_added), best)
        return [move is not None and move.adding == adding for adding in (False, True)] + asked

    shape = 2, 2, 4, 4
    return np.array([verdict(*case) for case in product(*map(range, shape))]).reshape(*shape, 4)


class _Best(NamedTuple):
    """The best move of one kind in each search."""

    term: Ints
    key: Floats
    state: Ints


class Decider(NamedTuple):
    """Searches by one rule. Sums of squares are quadratics in the position on each one's curve."""

    rule: Rule
    criteria: LeastSquaresCriteria
    moves: Moves
    variance: Floats  # Cp's
    totals: Floats  # adjusted R-squared's, by whether a model spans a constant and then by search

    def decide(
        self, at: Floats, low: Floats, high: Floats, just_added: Ints
    ) -> tuple[Ints, Floats, Floats]:
        """The term that moves at each position, and the part of its interval where it does."""
        rule, moves, criteria = self.rule, self.moves, self.criteria
        if rule.criterion in ("cp", "adjr2"):
            variance, (raw, centred) = values(self.variance, at), values(self.totals, at)
            given: Any = {"variance": lambda: variance, "raw_total": raw, "centred_total": centred}
            criteria = replace(criteria, **given)
        loss, change = np.maximum(values(moves.loss, at), TINY), values(moves.change, at[:, None])
        removal, addition = (self._best(adding, loss, change, criteria) for adding in (False, True))
        ahead = (addition.key < removal.key).astype(np.intp)
        removing, adding, *asked = _verdicts(rule)[
            just_added, ahead, removal.state, addition.state
        ].T
        winner = np.where(adding, addition.term, np.where(removing, removal.term, STOP))
        winner, twins = self._first_of_twins(winner, loss, change)
        rivals = (moves.df < 0) & asked[0][:, None] | (moves.df > 0) & asked[1][:, None]
        rivals &= ~twins
        compare = self._test_comparisons if rule.by_tests else self._criterion_comparisons
        differences, racing = compare(winner, rivals)
        first, last = between_roots(differences, at)
        first, last = np.maximum(first, low), np.minimum(last, high)
        if racing.any():
            searches, terms = racing.nonzero()
            race = self._race(searches, np.array([winner[searches], terms]))
            starts, ends = race.lead(at[searches], first[searches], last[searches])
            np.maximum.at(first, searches, starts)
            np.minimum.at(last, searches, ends)
        if (idle := (moves.redundant >= 0) & (removing > 0)).any():
            winner[idle] = moves.redundant[idle]
        return winner, first, last

    def _best(
        self, adding: bool, loss: Floats, change: Floats, criteria: LeastSquaresCriteria
    ) -> _Best:
        """Among moves to models of one rank the least loss wins, so only those are ranked."""
        moves, rule, each = self.moves, self.rule, np.arange(len(loss))
        if not rule.allows(adding):
            return _Best(each, loss, np.full(len(loss), _NONE))
        kinds = moves.df if adding else -moves.df
        if rule.criterion == "adjr2":
            kinds = np.where(kinds > 0, 2 * kinds - moves.constant, 0)
        present = [1] if kinds.max() <= 1 else np.unique(kinds[kinds > 0]).tolist()
        terms = np.array(
            [np.where(kinds == kind, change, np.inf).argmin(axis=1) for kind in present]
        )
        able, moved = kinds[each, terms] == np.array(present)[:, None], change[each, terms]
        after, df = np.maximum(loss + moved, TINY), np.abs(moves.df[each, terms])
        scores = MoveScores(df, np.abs(moved), after, df, has_constant=moves.constant[each, terms])
        before: Any = loss, moves.rank, moves.constant[:, STOP]
        keys = ranking.keys(
            Round(0, adding, rule.criterion, EngineFit(*before), terms, scores), criteria
        )
        keys = np.where(able, keys, np.nan)
        best = (np.lexsort((after, keys), axis=0)[0] if len(present) > 1 else 0), each
        passes = keys[best] < ranking.threshold(rule, adding, Figures(*before), criteria)
        state = np.where(able[best], _FAILS + passes, _NONE)
        if not adding:
            state[moves.due] = _DUE
            terms[:, moves.redundant >= 0] = STOP  # no comparison picks that removal
        return _Best(terms[best], keys[best], state)

    def _first_of_twins(self, winner: Ints, loss: Floats, change: Floats) -> tuple[Ints, Bools]:
        """Of moves that tie all along a curve, the first is made. Return it, and all of them."""
        moves, each = self.moves, np.arange(len(winner))
        own, df = change[each, winner, None], moves.df[each, winner, None]
        slack = 1e-9 * np.abs(own) + self.criteria.rounding * loss[:, None]
        twins = (np.abs(change - own) <= slack) & (moves.df == df) & (df != 0)
        if len(tied := np.flatnonzero(twins.sum(axis=1) > 1)):
            own = moves.change[:, tied, winner[tied], None]
            apart = np.abs(moves.change[:, tied] - own).max(axis=0)
            twins[tied] &= apart <= 1e-7 * np.abs(own).max(axis=0)
            winner[tied] = twins[tied].argmax(axis=1)
        return winner, twins

    def _criterion_comparisons(self, winner: Ints, rivals: Bools) -> tuple[Floats, Bools]:
        """Quadratics that are zero where a rival draws level, and the rivals that have none.

        Every penalised criterion orders models as some a + b ssr does.
        """
        criterion, moves, n = self.rule.criterion, self.moves, self.criteria.nobs
        own = np.arange(len(winner))[:, None], winner[:, None]
        ranks, racing = moves.rank[:, None] + moves.df, np.zeros_like(rivals)
        rivals[:, STOP] = ~moves.due
        if criterion == "cp":
            weights = np.ones(ranks.shape)
        elif criterion == "adjr2":
            weights = (n - ranks[own]) / (n - ranks)
            racing = rivals & (moves.constant != moves.constant[own])  # the totals do not cancel
        else:
            sizes = np.arange(ranks.max() + 1)
            penalties = np.minimum(self.criteria.penalty(criterion, Figures(1.0, sizes)), 1e300)
            penalties = penalties[ranks] / n
            weights = np.exp(np.minimum(penalties - penalties[own], 100.0))
        differences = weights * moves.change
        differences += (weights - 1) * moves.loss[..., None]
        differences -= moves.change[:, own[0], own[1]]
        if criterion == "cp":
            differences += 2 * (ranks - ranks[own]) * self.variance[..., None]
        differences *= rivals & ~racing
        return differences, racing

    def _test_comparisons(self, winner: Ints, rivals: Bools) -> tuple[Floats, Bools]:
        """The moves of a fruitless round must still fail, and a winner must pass and lead."""
        moves, each = self.moves, np.arange(len(winner))
        df = moves.df[each, winner, None]
        # The removal of a redundant term has no rank, and leaves no other removal a chance.
        beside = moves.df * np.where(moves.redundant[:, None] >= 0, np.where(df, df, -1), df) > 0
        cases, inverse = np.unique(moves.rank, return_inverse=True)
        sizes = np.arange(moves.df.min(), moves.df.max() + 1)
        shares = self._shares(cases[:, None], sizes)[inverse[:, None], moves.df - sizes[0]]
        margins = moves.change - shares * moves.loss[..., None]
        leads = moves.change - moves.change[:, each, winner, None]
        differences = np.where(beside, leads, margins) * (rivals & (~beside | (moves.df == df)))
        differences[:, :, STOP] = margins[:, each, winner]
        return differences, rivals & beside & (moves.df != df) & (df != 0)

    def _shares(self, rank: Ints, df: Ints) -> Floats:
        """The share by which a move changes the model's loss when it is at its threshold."""
        rule, adding, size = self.rule, df > 0, np.abs(df)
        limits = np.where(adding, *np.array([rule.enter, rule.remove], float))
        left = self.criteria.nobs - rank - df * adding
        # At the threshold, the larger model's ssr is this share of the smaller one's.
        if rule.criterion == "f":
            kept = 1 / (1 + limits * size / left)
        else:
            kept = special.betaincinv(left / 2, size / 2, limits)
        return np.where(df == 0, 0.0, np.where(adding, kept, 1 / kept) - 1)

    def _race(self, searches: Ints, terms: Ints) -> Race:
        """The race between the two rows of moves, which are those of these searches."""
        moves, criteria = self.moves, self.criteria
        change, df = moves.change[:, searches, terms], moves.df[searches, terms]
        loss, rank = moves.loss[:, None, searches], moves.rank[searches]
        if not self.rule.by_tests:
            constant, n = moves.constant[searches, terms].astype(np.intp), criteria.nobs
            above = (loss + change) * (n - constant) / (n - rank - df)
            return Race(above, self.totals[:, constant, searches], lambda ratio, _: np.log(ratio))
        sign, size, rank = np.sign(df), np.abs(df)[..., None], (rank + df * (df > 0))[..., None]

        def key(ratios: Floats, pairs: Ints) -> Floats:
            larger = EngineFit(1.0, rank[:, pairs], True)  # type: ignore[arg-type]
            scores = MoveScores(size[:, pairs], ratios, ratios, pairs)
            # The key of an addition is that of the removal that undoes it, with the other sign.
            undone = Round(0, False, self.rule.criterion, larger, pairs, scores)
            return ranking.keys(undone, criteria) * -sign[:, pairs, None]

        return Race(-sign * change, loss + change * (df > 0), key)
