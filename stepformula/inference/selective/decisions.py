"""The search's next move from one model, at every position on a line.

The search itself decides, at one position. What is worked out here is only how far from that
position the comparisons behind its decision keep their outcome.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import FitStatus, Scores
from stepformula.core.least_squares import LeastSquares
from stepformula.inference.selective import quadratics
from stepformula.inference.selective.lines import Lines, Neighbourhood
from stepformula.inference.selective.quadratics import Interval, Race
from stepformula.models.criteria import Figures, LeastSquaresCriteria
from stepformula.rule import Rule
from stepformula.search.record import Round
from stepformula.search.stepwise import Search

_OFF_CENTRE = 0.4817  # where an interval is probed; symmetric data has its ties at the middle
_CLEARANCE = 1e-3  # the least share of an interval between its probe and its ends


class Decision(NamedTuple):
    low: float
    high: float
    term: int | None  # that moves; None if the search stops


def negligible(low: float, high: float) -> bool:
    """Whether rounding could account for an interval."""
    return high - low <= 1e-9 * (1 + abs(low))


class Decider(Search):
    """A search that is put at any model, and reads its scores off quadratics.

    Its engine supplies what the response has no part in: ranks, aliasing and the tolerance.
    Arrays by move are numbered as in `Neighbourhood`, where 0 is to stay at the model.
    """

    def __init__(self, lines: Lines, rule: Rule) -> None:
        super().__init__(lines.problem, [])
        self.criteria: LeastSquaresCriteria = lines.criteria
        self._lines, self._followed, self._terms = lines, rule, frozenset[int]()

    def visit(self, terms: frozenset[int]) -> None:
        """Stand at the model of these terms."""
        for term in terms ^ self._terms:
            self.toggle(term)
        self._terms, self.fit, rule = terms, self.engine.fit(), self._followed
        self._scored: dict[bool, tuple[Round, slice]] = {}
        ranks, constants = [[self.fit.rank]], [[self.fit.constant]]
        allowed, end = [[True]], 1
        for adding in filter(rule.allows, (False, True)):
            if (scored := super().score_legal_moves(adding, rule.criterion)) is None:
                continue
            scores, count = scored.scores, len(scored.terms)
            self._scored[adding], end = (scored, slice(end, end + count)), end + count
            ranks.append(scored.ranks().tolist())
            spanned = scores.constant
            constants.append([self.fit.constant] * count if spanned is None else spanned.tolist())
            allowed.append(((scores.note <= FitStatus.SEPARATED) & (scores.df > 0)).tolist())
        self._ranks, self._constants = np.concatenate(ranks), np.concatenate(constants)
        self._allowed: Bools = np.concatenate(allowed)
        self._df = np.abs(self._ranks - self.fit.rank)
        rounds = [scored for scored, _ in self._scored.values()]
        self._near = Neighbourhood(self._lines, self.model, cast(LeastSquares, self.engine), rounds)

    def follow(self, line: int) -> None:
        """Take the scores from this line, until the next visit."""
        self._line = line
        self._loss, self._change = self._near.sums_of_squares(line)

    def score_legal_moves(
        self, adding: bool, criterion: str | float, lazy: bool = False
    ) -> Round | None:
        if adding not in self._scored:
            return None
        scored, moves = self._scored[adding]
        found, (loss, change) = scored.scores, self._here
        scores = Scores(found.df, change[moves], loss[moves], found.note, constant=found.constant)
        return Round(scored.step, adding, criterion, self.fit, scored.terms, scores)

    def decisions(self, interval: Interval, just_added: bool) -> Iterator[Decision]:
        """Divide an interval by the next move, in no particular order."""
        gaps = [interval]
        while gaps:
            gap = gaps.pop()
            if negligible(*gap):
                continue
            first, last = math.asinh(gap[0]), math.asinh(gap[1])
            probe = first + _OFF_CENTRE * (last - first)
            low, high, _ = decision = self._decide(math.sinh(probe), gap, just_added)
            gaps += [(gap[0], low), (high, gap[1])]
            # The search calls a near thing a tie, so its word beside a boundary is not trusted.
            before, after = probe - math.asinh(low), math.asinh(high) - probe
            if min(before, after) < _CLEARANCE * (before + after):
                gaps.append((low, high))
            else:
                yield decision

    def _decide(self, position: float, within: Interval, just_added: bool) -> Decision:
        rule = self._followed
        self._here = [quadratics.values(part, position) for part in (self._loss, self._change)]
        self.fit = self.fit._replace(loss=self._here[0].item(0))
        if rule.criterion == "adjr2":
            self.criteria = self._lines.criteria_at(self._line, position)
        self.rounds, winner, term = [], 0, None
        if (move := self.choose(rule, just_added)) is not None:
            winner, term = self._scored[move.adding][1].start + move.origin[1], move.term
            if self._df[winner] == 0:  # a term of no rank leaves whatever the response
                return Decision(*within, term)
        holds = self._test_holds if rule.by_tests else self._criterion_holds
        return Decision(*holds(winner, position, within), term)

    def _rivals(self, scored: Round) -> Ints:
        moves = self._scored[scored.adding][1]
        return moves.start + self._allowed[moves].nonzero()[0]

    def _criterion_holds(self, winner: int, position: float, within: Interval) -> Interval:
        """Every penalised criterion orders models as some a + b ssr does."""
        criterion, criteria = self._followed.criterion, self.criteria
        moves = np.concatenate([[winner, 0], *map(self._rivals, self.rounds)])
        loss, ranks, n = self._loss[:, moves], self._ranks[moves], criteria.nobs
        if criterion == "cp":
            loss[0] += 2 * criteria.variance() * ranks
        elif criterion == "adjr2":
            constants = self._constants[moves]
            loss *= (n - constants) / (n - ranks)
            if constants.min() != constants.max():  # the totals differ, and do not cancel
                totals = self._lines.totals(self._line)[:, 1 - constants]
                return Race(loss, totals, np.log).lead(position, within)
        else:
            penalties = criteria.penalty(criterion, Figures(1.0, ranks))
            loss *= np.exp(np.minimum((penalties - penalties[0]) / n, 100.0))
        return quadratics.between_roots(loss - loss[:, :1], position, within)

    def _test_holds(self, winner: int, position: float, within: Interval) -> Interval:
        """Every move of a fruitless round must still fail, and a winner must pass and lead."""
        for scored in self.rounds[:-1] if winner else self.rounds:
            margins = self._margins(self._rivals(scored), scored.adding)
            within = quadratics.between_roots(margins, position, within)
        if not winner:
            return within
        adding, rivals = self.rounds[-1].adding, self._rivals(self.rounds[-1])
        alike = self._df[rivals] == self._df[winner]
        leads = self._change[:, rivals[alike]] - self._change[:, [winner]]
        margin = self._margins(np.array([winner]), adding)
        within = quadratics.between_roots(np.hstack([leads, margin]), position, within)
        if alike.all():
            return within
        return self._race(np.append(winner, rivals[~alike]), adding).lead(position, within)

    def _larger(self, moves: Ints, adding: bool) -> tuple[Floats, Ints]:
        """The residual sum of squares and the rank of each move's larger model."""
        larger = moves if adding else np.zeros_like(moves)
        return self._loss[:, larger], self._ranks[larger]

    def _margins(self, moves: Ints, adding: bool) -> Floats:
        """Quadratics that are zero where a move's F or p is at its threshold."""
        rule, df = self._followed, self._df[moves]
        loss, ranks = self._larger(moves, adding)
        threshold, left = rule.enter if adding else rule.remove, self.criteria.nobs - ranks
        assert threshold is not None
        # At the threshold, the larger model's ssr is this share of the smaller one's.
        if rule.criterion == "f":
            share = 1 / (1 + threshold * df / left)
        else:
            share = special.betaincinv(left / 2, df / 2, threshold)
        return share * self._change[:, moves] - (1 - share) * loss

    def _race(self, moves: Ints, adding: bool) -> Race:
        criteria, df, sign = self.criteria, self._df[moves], 1 if adding else -1
        loss, ranks = self._larger(moves, adding)

        def key(ratios: Floats) -> Floats:
            statistics = criteria.statistic(ratios, df, 1.0, ranks, None)
            if self._followed.criterion == "f":
                return -sign * statistics
            return sign * criteria.log_p(statistics, df, ranks)

        return Race(self._change[:, moves], loss, key)
