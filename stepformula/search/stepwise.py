"""The stepwise search: add or remove one term at a time, for as long as that helps.

From a starting model, repeat:

1. Score every legal addition and every legal removal, and find the best of each. These are the
   *moves*. The scored additions make one *round*, and the scored removals another.
2. Choose one of the two by the rule (`next_move`). With an information criterion, the move that
   improves it most is made. With F or p thresholds, entry and removal take turns.
3. Stop if no move qualifies. Otherwise make the move, and record it.

`Search.step` is one pass through this loop. Under the option `alternatives`, a search that has no
move left also tries to swap a term for one of its alternatives (`swaps`).
"""

import math
from collections.abc import Sequence

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine
from stepformula.criteria.rule import Rule
from stepformula.search import scoring
from stepformula.search.best_move import best_candidate, find_mandatory_removal, mandatory_candidate
from stepformula.search.current_model import CurrentModel
from stepformula.search.next_move import Candidate, next_move
from stepformula.search.path import Path, Round, Step
from stepformula.search.problem import Problem
from stepformula.search.stop_reason import why_stopped
from stepformula.search.swaps import best_swap

_UNFINISHED = "The search was not run to its end."


class Search(CurrentModel):
    """A model that moves step by step, with the record of its moves.

    Parameters
    ----------
    problem, start, engine
        The data and the kind of model, the terms of the starting model, and optionally the object
        that computes the fits. Its model must have no terms yet.
    removed_from_start
        The terms that a constraint took out of the start that the user asked for. See `Path`.

    Attributes
    ----------
    steps
        The moves made so far.
    rounds
        The additions and removals that were scored for those steps, and for any attempt since.
    stop_reason
        Why the search has no next move, as a sentence.
    lazy
        Whether a move may be left unfitted, if a bound on its deviance shows that it cannot win.
    """

    def __init__(
        self,
        problem: Problem,
        start: Sequence[int],
        engine: Engine | None = None,
        removed_from_start: dict[int, int] | None = None,
    ) -> None:
        super().__init__(problem, start, engine)
        self.steps: list[Step] = []
        self.rounds: list[Round] = []
        self.stop_reason = _UNFINISHED
        self.lazy = True

        self._start = sorted(start)
        self._start_fit = self.fit
        self._removed_from_start = removed_from_start or {}

        self._rule: Rule | None = None  # of the last step; None after a manual move or an undo
        self._visited: set[bytes] = set()  # the models that the search has been at under that rule
        self._has_cycled = False
        self._swapping_in: int | None = None  # the term to add next, halfway through a swap
        # This step's best addition (under the key True) and best removal (False), once found.
        self._best_moves: dict[bool, Candidate | None] = {}

    # The loop

    def run(self, rule: Rule) -> Path:
        """Take steps until the rule calls for no more, and return the path."""
        while self.step(rule) is not None:
            pass
        return self.path(rule)

    def step(self, rule: Rule) -> Step | None:
        """Make the next move and return it, or set `stop_reason` and return None."""
        self._use_rule(rule)
        self._discard_unused_rounds()
        if self._has_cycled:
            self.stop_reason = "The search came back to a model that it had already met."
            return None
        if rule.max_steps is not None and len(self.steps) >= rule.max_steps:
            self.stop_reason = f"max_steps={rule.max_steps} was reached."
            return None

        just_added = bool(self.steps) and self.steps[-1].adding
        with np.errstate(all="ignore"):
            move = (
                self._finish_swap(rule)
                or self.choose_move(rule, just_added)
                or self._try_swap(rule)
            )
        if move is None:
            self.stop_reason = why_stopped(self, rule, self._unused_rounds())
            return None

        assert move.scored_in is not None
        step = self._make_move(move.scored_in, move.position)
        self._check_for_cycle()
        return step

    def choose_move(self, rule: Rule, just_added: bool) -> Candidate | None:
        """Return the addition or removal that the rule calls for, if any, without making it."""
        self._best_moves = {}
        return next_move(rule, just_added, lambda adding: self._best_move(rule, adding))

    def _best_move(self, rule: Rule, adding: bool) -> Candidate | None:
        """Return the best addition or the best removal, scoring them on first use in this step."""
        if adding not in self._best_moves:
            self._best_moves[adding] = self._find_best_move(rule, adding)
        return self._best_moves[adding]

    def _find_best_move(self, rule: Rule, adding: bool) -> Candidate | None:
        """Score and record all legal additions, or all legal removals, and return the best.

        Under an information criterion the two compete. The additions are then ranked first, since
        a good one often spares every removal its fit.
        """
        if adding and (self.fits_perfectly or self.term_set.is_full(rule)):
            return None
        moves = self.score_legal_moves(adding, rule.criterion, lazy=self.lazy)
        if moves is None:
            return None
        self.rounds.append(moves)

        key_to_beat = math.inf
        if not adding:
            if (mandatory := find_mandatory_removal(self, rule, moves)) is not None:
                return mandatory
            has_rivals = rule.allows(adding=True) and not rule.by_tests
            if has_rivals and (addition := self._best_move(rule, adding=True)) is not None:
                key_to_beat = addition.key
        return best_candidate(self, rule, moves, key_to_beat)

    def _make_move(self, moves: Round, position: int) -> Step:
        """Make the move at this position of a round, and record it as a step."""
        term = moves.terms.item(position)
        moves.chosen = position
        self.toggle(term)
        self.fit = self.engine.fit()
        self.stop_reason = _UNFINISHED

        scores = moves.scores
        step = Step(
            term=term,
            adding=moves.adding,
            df=scores.df.item(position),
            change=scores.change.item(position),
            fit=self.fit,
            statistic=None if scores.statistic is None else scores.statistic.item(position),
            df_denom=None if scores.df_denom is None else scores.df_denom.item(position),
            partners=tuple(member for member in self.term_set.moving_with(term) if member != term),
        )
        self.steps.append(step)
        return step

    # Scoring moves, without making or recording them

    def score_legal_moves(
        self, adding: bool, criterion: str | float, lazy: bool = False
    ) -> Round | None:
        """Score all legal additions, or all legal removals. Return None if there are none."""
        terms = self.term_set.legal_moves(adding, self._rule)
        if not len(terms):
            return None
        return self.score_moves(terms, adding, criterion, lazy)

    def score_moves(
        self, terms: Ints, adding: bool, criterion: str | float, lazy: bool = False
    ) -> Round:
        """Score the addition, or the removal, of each of these terms as the next step."""
        next_step = len(self.steps) + 1
        return scoring.score_moves(self, terms, adding, criterion, lazy=lazy, step=next_step)

    # A swap of alternatives, which takes two steps

    def _try_swap(self, rule: Rule) -> Candidate | None:
        """Return the removal that begins the best swap, or None if no swap improves the model."""
        swap = best_swap(self, rule, self._unused_rounds(), n_steps=len(self.steps))
        if swap is None:
            return None
        self._swapping_in = swap.incoming
        return mandatory_candidate(swap.removals, swap.position)

    def _finish_swap(self, rule: Rule) -> Candidate | None:
        """Return the addition that completes a swap, or None if no swap is under way."""
        if self._swapping_in is None:
            return None
        incoming = np.array([self._swapping_in])
        self._swapping_in = None
        addition = self.score_moves(incoming, adding=True, criterion=rule.criterion)
        self.rounds.append(addition)
        return mandatory_candidate(addition, position=0)

    # Manual moves, for a `Stepper`

    def make_manual_move(self, move: Round) -> Step:
        """Make the one move of a round from `score_moves`, whatever it scored."""
        self._discard_unused_rounds()
        self._rule = None
        self.rounds.append(move)
        self.steps[-1] = self._make_move(move, position=0)._replace(is_manual=True)
        return self.steps[-1]

    def undo(self) -> None:
        """Take back the last step, and remove it from the record."""
        self.toggle(self.steps.pop().term)
        self.fit = self.engine.fit()
        self.stop_reason = _UNFINISHED
        self._rule = None
        self._discard_unused_rounds()

    # The record

    def path(self, rule: Rule) -> Path:
        """Return the record so far, which later moves do not alter."""
        return Path(
            rule=rule,
            start=self._start,
            start_fit=self._start_fit,
            steps=list(self.steps),
            rounds=list(self.rounds),
            stop_reason=self.stop_reason,
            removed_from_start=self._removed_from_start,
        )

    def _use_rule(self, rule: Rule) -> None:
        """If the rule is not that of the last step, forget the visited models and any swap.

        A return to a model is a cycle only if the same rule would lead away from it again.
        """
        if rule is self._rule or rule == self._rule:
            return
        self._rule = rule
        self._visited = {self.term_set.included.tobytes()}
        self._has_cycled = False
        self._swapping_in = None

    def _check_for_cycle(self) -> None:
        """Note whether the current model was visited before, unless it is halfway in a swap."""
        if self._swapping_in is None:
            included = self.term_set.included.tobytes()
            self._has_cycled = included in self._visited
            self._visited.add(included)

    def _unused_rounds(self) -> list[Round]:
        """Return the rounds scored since the last step: at most one of each direction."""
        return [moves for moves in self.rounds[-2:] if moves.step > len(self.steps)]

    def _discard_unused_rounds(self) -> None:
        """Remove the rounds scored since the last step, which led to no move, from the record."""
        while self.rounds and self.rounds[-1].step > len(self.steps):
            self.rounds.pop()
