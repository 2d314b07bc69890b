"""The positions on each of many curves at which the search ends at the same model.

A curve moves the response along one of the `Lines`. On a straight one that is all. On a circle
the full model's residual is also rescaled, so that the sum of its square and the squared distance
from the `centre` stays as observed. The residual is orthogonal to every column, so at position t
that only adds t (2 centre - t) to every model's residual sum of squares, which stays a quadratic.

All curves go through the search together. Each stretch of a curve stands at one model, and is
divided by the move that comes next; neighbours that reach the same model are joined again.
"""

from collections.abc import Callable, Iterable

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.criteria.definitions import LeastSquaresCriteria
from stepformula.criteria.rule import Rule
from stepformula.selective.decisions import STOP, Decider
from stepformula.selective.lines import Lines
from stepformula.selective.neighbourhoods import Neighbourhoods

# A table of stretches has these rows, and a column for each. ADDED says whether the last move was
# an addition, where the rule cares, and FRESH whether the stretch has only just reached its model.
CURVE, MODEL, STEPS, ADDED, FRESH, LOW, HIGH = range(7)

_OFF_CENTRE = 0.4817  # where a stretch is probed; symmetric data has its ties at the middle
_BATCH = 20_000  # moves that are weighed at once, which then stay in the cache
_FEW = 5_000  # moves, below which the time goes on numpy's calls and not on their arithmetic


class Tracer:
    """Retraces a search by `rule` from the terms `start`, for where it ends at the terms `end`."""

    def __init__(
        self,
        lines: Lines,
        rule: Rule,
        start: Iterable[int],
        end: Iterable[int],
        on_visit: Callable[[], None],
    ) -> None:
        problem = lines.problem
        self._lines, self._rule, self._models = lines, rule, Neighbourhoods(lines, rule, on_visit)
        self._criteria = LeastSquaresCriteria.of(problem.sample)
        self._variance = problem.sample.error_variance() / lines.sigma**2
        self._df_resid = problem.sample.reduction.nobs - problem.sample.full_fit.rank
        self._start, self._end = (
            self._models.number(sum(1 << int(term) for term in terms)) for terms in (start, end)
        )
        self._may_cycle = rule.by_tests and rule.direction == "both"
        self._next: dict[int, int] = {}  # by model and term

    def trace(
        self, lines: Ints, centres: Floats | None, low: Floats, high: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """The intervals within each curve's bounds, in order: the curve of each, and its ends.

        The curves are circles if they have `centres`.
        """
        waiting = np.zeros((7, len(lines)))
        waiting[CURVE], waiting[LOW], waiting[HIGH] = np.arange(len(lines)), low, high
        if self._rule.max_steps is None and not self._may_cycle:
            waiting = self._where_it_stops(waiting, lines, centres)
        waiting[MODEL], waiting[FRESH] = self._start, True
        found, met = [waiting[:, :0]], waiting[:, :0]
        while waiting.size:
            now = np.ones(waiting.shape[1], bool)
            if len(now) * self._models.width > _FEW:  # let those behind catch up, and be joined
                now = waiting[STEPS] == waiting[STEPS].min()
            moving, waiting = waiting[:, now], waiting[:, ~now]
            if self._rule.max_steps is not None:
                spent = moving[STEPS] == self._rule.max_steps
                found.append(moving[:, spent])
                moving = moving[:, ~spent]
            # Very far along a curve, rounding can make any rule go round.
            if self._may_cycle or moving[STEPS].max(initial=0) > 2 * self._models.width:
                moving, cycled = _without_cycles(moving, met)
                found.append(cycled)
                met = np.hstack([met, moving[:, moving[FRESH] > 0]])
            decided, terms, gaps = self._decide(moving, lines, centres)
            found.append(decided[:, terms == STOP])
            moved = self._moved(decided[:, terms != STOP], terms[terms != STOP])
            waiting = _joined(np.hstack([waiting, gaps, moved]))
        ended = np.hstack(found)
        ended = ended[:, ended[MODEL] == self._end]
        ended[STEPS:LOW] = 0
        ended = _joined(ended)
        return ended[CURVE].astype(np.intp), ended[LOW], ended[HIGH]

    def _where_it_stops(self, gaps: Floats, lines: Ints, centres: Floats | None) -> Floats:
        """The stretches where the last model has no move. Nowhere else can a search end there."""
        gaps[MODEL], found = self._end, [gaps[:, :0]]
        while gaps.size:
            decided, terms, gaps = self._decide(gaps, lines, centres)
            found.append(decided[:, terms == STOP])
        return _joined(np.hstack(found))

    def _decide(
        self, stretches: Floats, lines: Ints, centres: Floats | None
    ) -> tuple[Floats, Ints, Floats]:
        """A part of each stretch, the term that moves there, and the gaps that are left."""
        decided, terms = stretches.copy(), np.empty(stretches.shape[1], np.intp)
        size = max(_BATCH // self._models.width, 1)
        for first in range(0, len(terms), size):
            part = decided[:, first : first + size]
            curves, models, _, added = part[:FRESH].astype(np.intp)
            low, high = np.arcsinh(part[LOW:])
            probes = np.sinh(low + _OFF_CENTRE * (high - low))
            decider = self._decider(
                models, lines[curves], None if centres is None else centres[curves]
            )
            terms[first : first + size], part[LOW], part[HIGH] = decider.decide(
                probes, part[LOW], part[HIGH], added
            )
        gaps = np.hstack([stretches, stretches])
        gaps[HIGH, : len(terms)], gaps[LOW, len(terms) :], gaps[FRESH] = *decided[LOW:], False
        return decided, terms, gaps[:, ~_negligible(gaps[LOW], gaps[HIGH])]

    def _decider(self, models: Ints, lines: Ints, centres: Floats | None) -> Decider:
        moves, totals = self._models.moves(models, lines), self._lines.totals[..., lines]
        variance = np.zeros((3, len(lines)))
        if centres is not None:
            variance[1], variance[2] = centres, -1.0
            moves.loss[:] += variance
            totals += variance[:, None]
            variance /= self._df_resid
        variance[0] = self._variance
        return Decider(self._rule, self._criteria, moves, variance, totals)

    def _moved(self, stretches: Floats, terms: Ints) -> Floats:
        """The stretches after their moves, but for those that can no longer end as wanted."""
        width, known = self._models.width, self._next
        keys = (stretches[MODEL].astype(np.intp) * width + terms).tolist()
        for key in set(keys).difference(known):
            known[key] = self._after(*divmod(key, width))
        models, added = np.divmod(np.array([known[key] for key in keys], np.intp), 2)
        stretches[MODEL], stretches[ADDED], stretches[FRESH] = models, added, True
        stretches[STEPS] += 1
        return stretches[:, models >= 0]

    def _after(self, model: int, term: int) -> int:
        """Twice the number of the model after a move, plus ADDED; -1 if it leads astray."""
        mask, end = self._models.masks[model] ^ 1 << term, self._models.masks[self._end]
        rule = self._rule
        if (mask & ~end and not rule.allows(False)) or (end & ~mask and not rule.allows(True)):
            return -1
        return 2 * self._models.number(mask) + (self._may_cycle and mask >> term & 1)


def _negligible(low: Floats, high: Floats) -> Bools:
    """Whether rounding could account for each interval."""
    return high - low <= 1e-9 * (1 + np.abs(low))


def _joined(stretches: Floats) -> Floats:
    """The stretches in order, with those that touch and are otherwise the same as one."""
    stretches = stretches[:, np.lexsort(stretches[[LOW, CURVE, FRESH, ADDED, STEPS, MODEL]])]
    before, after = stretches[:, :-1], stretches[:, 1:]
    apart = np.ones(stretches.shape[1] + 1, bool)
    apart[1:-1] = (before[:LOW] != after[:LOW]).any(axis=0) | ~_negligible(before[HIGH], after[LOW])
    joined = stretches[:, apart[:-1]]
    joined[HIGH] = stretches[HIGH, apart[1:]]
    return joined


def _without_cycles(stretches: Floats, met: Floats) -> tuple[Floats, Floats]:
    """The parts of the stretches that go on, and those that are back at a model already `met`."""
    codes, known = (table[MODEL] * 2**24 + table[CURVE] for table in (stretches, met))
    order = np.argsort(known)
    first, last = (np.searchsorted(known[order], codes, side) for side in ("left", "right"))
    counts = (last - first) * (stretches[FRESH] > 0)
    new = np.repeat(np.arange(len(codes)), counts)
    old = order[np.arange(len(new)) + np.repeat(first - counts.cumsum() + counts, counts)]
    cycled = stretches[:, new]
    cycled[LOW] = np.maximum(cycled[LOW], met[LOW, old])
    cycled[HIGH] = np.minimum(cycled[HIGH], met[HIGH, old])
    overlap = ~_negligible(cycled[LOW], cycled[HIGH])
    if not overlap.any():
        return stretches, cycled[:, :0]
    new, cycled = new[overlap], cycled[:, overlap]
    going = [np.delete(stretches, new, axis=1)]
    for at in np.unique(new):
        lows, highs = np.sort(cycled[LOW:, new == at])
        rest = np.repeat(stretches[:, at, None], len(lows) + 1, axis=1)
        rest[HIGH, :-1], rest[LOW, 1:] = lows, highs
        going.append(rest[:, ~_negligible(rest[LOW], rest[HIGH])])
    return np.hstack(going), cycled
