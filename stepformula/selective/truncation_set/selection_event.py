"""The selection event, and its truncation sets, which are found by retracing the search.

The *selection event* is that a stepwise search ends with the terms that it did select. To test an
estimate, the response is moved so that the estimate changes. The *truncation set* holds the
positions at which the event still occurs. A *move* of the search adds or removes one term.

The response moves on a *curve*, which is one of the `Lines` or a circle made from one. On a circle
the full model's residual is also rescaled, so that its sum of squares plus the squared distance
from the circle's `centre` stays as observed. That residual is orthogonal to every column. So at
position t the rescaling only adds t (2 centre - t) to every model's residual sum of squares, which
remains a quadratic in t.

All the curves go through the search together, as a table of segments that each stand at one model.
In each turn, every segment is probed at one position. The part around the probe that makes the same
move goes on to the next model, and the remainders on each side wait to be probed in turn.
Neighbouring segments that reach the same state are joined again, which keeps the table small.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.criteria.rule import Rule
from stepformula.models.kinds.linear import LinearModel
from stepformula.selective.truncation_set.decisions import decide
from stepformula.selective.truncation_set.lines import Lines
from stepformula.selective.truncation_set.move_cache import MoveCache
from stepformula.selective.truncation_set.search_batch import STOP, SearchBatch
from stepformula.selective.truncation_set.segments import (
    CURVE,
    HIGH,
    JUST_ADDED,
    JUST_ARRIVED,
    LOW,
    MODEL,
    STEPS,
    join_adjacent,
    remainders,
    split_off_cycles,
    whole_curves,
)

# A segment is probed this share of the way along. Symmetric data has its ties at the very middle.
_PROBE_SHARE = 0.4817
# The most moves that are compared at once, so that their arrays stay in the processor's cache.
_MAX_BATCH_MOVES = 20_000
# With fewer moves than this, the time goes on calling numpy and not on the arithmetic.
_FEW_MOVES = 5_000


class Intervals(NamedTuple):
    """The intervals of several truncation sets, sorted by curve and then by position."""

    curves: Ints  # the curve that each interval is on
    low: Floats
    high: Floats


class SelectionEvent:
    """The event that a search by `rule` from the terms `start` ends with the terms `selected`.

    The order of the steps and the signs of the coefficients are not part of the event.
    `on_new_model` is called each time that a model's moves are worked out, to show progress.
    """

    def __init__(
        self,
        lines: Lines,
        rule: Rule,
        start: Iterable[int],
        selected: Iterable[int],
        on_new_model: Callable[[], None],
    ) -> None:
        sample = lines.problem.sample
        self._lines = lines
        self._rule = rule
        self._cache = MoveCache(lines, rule, on_new_model)
        self._criteria = LinearModel().criteria(sample)
        self._variance = sample.error_variance() / lines.sigma**2
        self._df_resid = sample.reduction.nobs - sample.full_fit.rank
        self._start_model = self._cache.model_index(_mask_of(start))
        self._selected_model = self._cache.model_index(_mask_of(selected))
        # A criterion improves at every step, but tests in both directions can go round in a cycle.
        self._may_cycle = rule.by_tests and rule.direction == "both"
        self._transitions: dict[int, int] = {}  # `_transition`, by model * n_moves + term

    def truncation_sets(
        self, lines: Ints, centres: Floats | None, low: Floats, high: Floats
    ) -> Intervals:
        """Return the intervals of each curve on which the search ends with the selected terms.

        Parameters
        ----------
        lines : ndarray (curves,)
            The index of the line that each curve is made from.
        centres : ndarray (curves,) or None
            The position of each circle's centre, or None if the curves are the lines themselves.
        low, high : ndarray (curves,)
            The ends of the part of each curve that is examined.
        """
        segments = whole_curves(low, high)
        if self._rule.max_steps is None and not self._may_cycle:
            segments = self._where_selected_model_is_final(segments, lines, centres)

        stopped = self._retrace(segments, lines, centres)
        selecting = stopped[:, stopped[MODEL] == self._selected_model]
        # Forget how each segment got there, so that neighbours can be joined.
        selecting[[STEPS, JUST_ADDED, JUST_ARRIVED]] = 0
        selecting = join_adjacent(selecting)
        return Intervals(selecting[CURVE].astype(np.intp), selecting[LOW], selecting[HIGH])

    def _where_selected_model_is_final(
        self, segments: Floats, lines: Ints, centres: Floats | None
    ) -> Floats:
        """Return the parts of the segments on which the rule makes no move from the selected model.

        Without a limit on steps or a cycle, a search stops only where the rule makes no move. So it
        can end at the selected model only on these parts. Finding them is cheap, and spares much
        of each curve from being retraced.
        """
        segments[MODEL] = self._selected_model
        final = [segments[:, :0]]
        while segments.size:
            decided, terms = self._probe(segments, lines, centres)
            final.append(decided[:, terms == STOP])
            segments = remainders(segments, decided)
        return join_adjacent(np.hstack(final))

    def _retrace(self, waiting: Floats, lines: Ints, centres: Floats | None) -> Floats:
        """Run the search from its start on these segments, and return them as they stop.

        The search stops at `max_steps`, on coming back to a model, or when the rule has no move.
        Segments that can no longer reach the selected model may be dropped on the way.
        """
        max_steps = self._rule.max_steps
        n_moves = self._cache.n_moves
        waiting[MODEL] = self._start_model
        waiting[JUST_ARRIVED] = True
        stopped = [waiting[:, :0]]
        visited = waiting[:, :0]

        while waiting.size:
            # 1. Choose the segments to advance. In a large table they are only those with the
            # fewest steps, so that they catch up with their neighbours and can be joined to them.
            is_active = np.ones(waiting.shape[1], bool)
            if len(is_active) * n_moves > _FEW_MOVES:
                is_active = waiting[STEPS] == waiting[STEPS].min()
            active = waiting[:, is_active]
            waiting = waiting[:, ~is_active]

            # 2. Stop those that are out of steps.
            if max_steps is not None:
                is_out_of_steps = active[STEPS] == max_steps
                stopped.append(active[:, is_out_of_steps])
                active = active[:, ~is_out_of_steps]

            # 3. Stop those that are back at an earlier model. Very far along a curve, rounding can
            # make any rule cycle, which shows as more steps than a search should need.
            if self._may_cycle or active[STEPS].max(initial=0) > 2 * n_moves:
                active, cycled = split_off_cycles(active, visited)
                stopped.append(cycled)
                visited = np.hstack([visited, active[:, active[JUST_ARRIVED] > 0]])

            # 4. Find the next move on a part of each segment, and make it. The rest waits.
            decided, terms = self._probe(active, lines, centres)
            stops = terms == STOP
            stopped.append(decided[:, stops])
            moved = self._make_moves(decided[:, ~stops], terms[~stops])
            waiting = join_adjacent(np.hstack([waiting, remainders(active, decided), moved]))
        return np.hstack(stopped)

    def _probe(self, segments: Floats, lines: Ints, centres: Floats | None) -> tuple[Floats, Ints]:
        """Return a part of each segment on which the next move is the same, and that move's term.

        The probe is placed on the scale of asinh, which favours positions near the observed value.
        """
        decided = segments.copy()
        terms = np.empty(segments.shape[1], np.intp)
        batch_size = max(_MAX_BATCH_MOVES // self._cache.n_moves, 1)
        for start in range(0, len(terms), batch_size):
            columns = slice(start, start + batch_size)
            table = decided[:, columns]
            state = table[:LOW].astype(np.intp)
            low, high = np.arcsinh(table[LOW:])
            probes = np.sinh(low + _PROBE_SHARE * (high - low))

            batch_centres = None if centres is None else centres[state[CURVE]]
            batch = self._search_batch(state[MODEL], lines[state[CURVE]], batch_centres)
            decisions = decide(batch, probes, table[LOW], table[HIGH], state[JUST_ADDED])
            terms[columns] = decisions.terms
            table[LOW] = decisions.low
            table[HIGH] = decisions.high
        return decided, terms

    def _search_batch(self, models: Ints, lines: Ints, centres: Floats | None) -> SearchBatch:
        """Return the searches that stand at these models, on these lines or their circles."""
        moves = self._cache.moves(models, lines)
        total_ss = self._lines.total_ss[..., lines]
        variance = np.zeros((3, len(lines)))
        if centres is not None:
            rescaling = np.zeros((3, len(lines)))  # the quadratic t (2 centre - t)
            rescaling[1] = centres
            rescaling[2] = -1.0
            moves.ssr[:] += rescaling
            total_ss += rescaling[:, None]
            variance = rescaling / self._df_resid
        variance[0] = self._variance
        return SearchBatch(self._rule, self._criteria, moves, variance, total_ss)

    def _make_moves(self, segments: Floats, terms: Ints) -> Floats:
        """Move each segment's term, and return those that can still reach the selected model."""
        n_moves = self._cache.n_moves
        transitions = self._transitions
        keys = (segments[MODEL].astype(np.intp) * n_moves + terms).tolist()
        for key in set(keys).difference(transitions):
            model, term = divmod(key, n_moves)
            transitions[key] = self._transition(model, term)

        models, just_added = np.divmod(np.array([transitions[key] for key in keys], np.intp), 2)
        segments[MODEL] = models
        segments[STEPS] += 1
        segments[JUST_ADDED] = just_added
        segments[JUST_ARRIVED] = True
        return segments[:, models >= 0]

    def _transition(self, model: int, term: int) -> int:
        """Return the state after a move, packed as 2 * MODEL + JUST_ADDED.

        The result is -1 if the rule's direction gives no way from there to the selected model.
        """
        mask = self._cache.masks[model] ^ (1 << term)
        selected = self._cache.masks[self._selected_model]
        has_extra_terms = mask & ~selected
        lacks_terms = selected & ~mask
        if has_extra_terms and not self._rule.allows(adding=False):
            return -1
        if lacks_terms and not self._rule.allows(adding=True):
            return -1
        just_added = (mask >> term) & 1 if self._may_cycle else 0
        return 2 * self._cache.model_index(mask) + just_added


def _mask_of(terms: Iterable[int]) -> int:
    """Return the integer in which the bit of each of these terms is set."""
    return sum(1 << int(term) for term in terms)
