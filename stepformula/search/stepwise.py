"""A stepwise search: a model that moves by the rule, and the record of its moves."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine, FitStatus
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.definitions import Figures
from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.legal_moves import Held, TermSet
from stepformula.search.next_move import Candidate, next_move
from stepformula.search.path import Path, Round, Step
from stepformula.search.problem import Problem
from stepformula.search.signs import wrong_signs
from stepformula.search.stop_reason import why_stopped
from stepformula.search.swaps import best_swap
from stepformula.search.variance_inflation import TermInflation

_UNFINISHED = "The search was not run to its end."


class Search:
    """It stands at the terms `start`, with the problem's own engine unless given an empty one."""

    def __init__(
        self, problem: Problem, start: Sequence[int], engine: Engine | None = None
    ) -> None:
        self.problem, self.criteria = problem, problem.criteria
        self.model, self.engine = TermSet(problem, start), engine or problem.engine()
        self._start = sorted(start)
        self.engine.add(problem.scope.columns(self._start))
        self.fit = self._start_fit = self.engine.fit()
        self.steps: list[Step] = []
        self.rounds: list[Round] = []
        self.stop_reason = _UNFINISHED
        self.lazy = True  # whether moves that cannot win may be left pending
        self._to_beat = math.inf  # the key of a move that the next round competes with
        self._rule: Rule | None = None  # under which the models in _seen were met
        self._seen: set[bytes] = set()
        self._cycled = False
        self._incoming: int | None = None  # the term of a swap whose other half has been made
        self.held_out: dict[int, int] = {}  # for `Path`

    @property
    def figures(self) -> Figures:
        """The figures of the current model."""
        return Figures(*self.fit[:4], self.model.n_free)

    @cached_property
    def _inflation(self) -> TermInflation:
        return TermInflation(self.problem.sample)

    def run(self, rule: Rule) -> Path:
        """Make moves until there is none."""
        while self.step(rule) is not None:
            pass
        return self.path(rule)

    def path(self, rule: Rule) -> Path:
        """The record so far, which later moves do not alter."""
        steps, rounds = list(self.steps), list(self.rounds)
        return Path(
            rule,
            self._start,
            self._start_fit,
            steps,
            rounds,
            self.stop_reason,
            held_out=self.held_out,
        )

    def step(self, rule: Rule) -> Step | None:
        """Make the next move, or say in `stop_reason` why there is none."""
        if rule is not self._rule and rule != self._rule:
            self._rule, self._seen, self._cycled = rule, {self.model.inside.tobytes()}, False
            self._incoming = None
        self._discard_rounds()
        if self._cycled:
            self.stop_reason = "The search came back to a model that it had already met."
            return None
        if rule.max_steps is not None and len(self.steps) >= rule.max_steps:
            self.stop_reason = f"max_steps={rule.max_steps} was reached."
            return None
        just_added = bool(self.steps) and self.steps[-1].adding
        with np.errstate(all="ignore"):
            move = self._second_half(rule) or self.choose(rule, just_added) or self._swap(rule)
        if move is None:
            last = [scored for scored in self.rounds[-2:] if scored.step > len(self.steps)]
            perfect = self.criteria.is_perfect(self.fit.loss)
            self.stop_reason = why_stopped(rule, self.model, last, perfect)
            return None
        step, model = self._make(*move.origin), self.model.inside.tobytes()
        if self._incoming is None:
            self._cycled = model in self._seen
            self._seen.add(model)
        return step

    def choose(self, rule: Rule, just_added: bool) -> Candidate | None:
        """The move that the rule calls for. Its origin is its round and its position there."""
        self._to_beat = math.inf
        return next_move(rule, just_added, lambda adding: self._best(rule, adding))

    def _best(self, rule: Rule, adding: bool) -> Candidate | None:
        """Score and record all moves of one kind, and return the best."""
        if adding and (self.criteria.is_perfect(self.fit.loss) or self.model.is_full(rule)):
            return None
        if (scored := self.score_legal_moves(adding, rule.criterion, self.lazy)) is None:
            return None
        self.rounds.append(scored)
        if not adding and (at := self._due_removal(rule, scored)) is not None:
            return Candidate(-math.inf, scored.terms.item(at), False, True, True, (scored, at))
        limit = float(ranking.threshold(rule, adding, self.figures, self.criteria))
        ranked = scored
        if rule.by_tests and math.isnan(self.fit.loss):  # there is no fit to test a move against
            ranked, limit = replace(scored, criterion="aic"), math.inf
        if (leader := self.leader(ranked, min(limit, self._to_beat))) is None:
            return None
        key, at = leader
        self._to_beat = math.inf if rule.by_tests else key
        return Candidate(key, scored.terms.item(at), adding, key < limit, False, (scored, at))

    def leader(self, scored: Round, limit: float = math.inf) -> tuple[float, int] | None:
        """The best move's key and position.

        A pending move has an optimistic key. It is fitted only while it leads and is within the
        limit, as otherwise it cannot be made whatever its fit.
        """
        scores, groups = scored.scores, None
        while (leaders := self.best_moves(scored)) is not None:
            key, tied = leaders
            if key > limit:
                return key, tied[0]
            if scores.pending is not None and scores.pending[tied].any():
                groups = groups or self.model.groups(scored.terms)
                self.engine.refine(
                    groups, scores, scored.adding, max(tied, key=scores.pending.item)
                )
            elif scored.signs_checked or self.check_signs(scored, tied[0]):
                return key, tied[0]
        return None

    def best_moves(self, scored: Round) -> tuple[float, list[int]] | None:
        """The least key of a round from the current model, and the moves that tie for it."""
        ties = None
        if isinstance(self.engine, NewtonEngine):
            wald_entry = self.problem.model.testing.entry == "wald"
            ties = ranking.SeparatedTies(self.engine.separation_error(), wald_entry)
        return ranking.best(scored, self.criteria, ties)

    def check_signs(self, scored: Round, position: int) -> bool:
        """Whether a move can be made and keeps the signs. If it breaks one, its note says so."""
        if scored.scores.status[position] > FitStatus.SEPARATED:
            return False
        with self.trying(scored.terms.item(position)):
            broken = wrong_signs(self.problem, self.engine, self.model.terms)
        if broken:
            scored.scores.status[position] = Held.WRONG_SIGN
        return not broken

    def _swap(self, rule: Rule) -> Candidate | None:
        """Where no move is left: the removal of a term for which a better alternative can enter."""
        if (swap := best_swap(self, rule)) is None:
            return None
        self._incoming = swap.incoming
        outgoing = swap.removals.terms.item(swap.position)
        return Candidate(swap.key, outgoing, False, True, True, (swap.removals, swap.position))

    def _second_half(self, rule: Rule) -> Candidate | None:
        """The entry that completes a swap."""
        if (term := self._incoming) is None:
            return None
        self._incoming = None
        self.rounds.append(self.score_moves(np.array([term]), True, rule.criterion))
        return Candidate(-math.inf, term, True, True, True, (self.rounds[-1], 0))

    def _due_removal(self, rule: Rule, removals: Round) -> int | None:
        """The position of a removal that is due whatever it scores."""
        for position in ranking.redundant_removals(removals):
            if not self.problem.constraints.signs or self.check_signs(removals, position):
                return position
        crowded = rule.max_terms is not None and self.model.size > rule.max_terms
        if crowded or (rule.criterion == "aicc" and self.fit.rank >= self.criteria.bic_n - 1):
            leader = self.leader(removals)
            return None if leader is None else leader[1]
        if math.isnan(self.fit.loss) and np.isnan(removals.scores.loss).all():
            return len(removals.terms) - 1  # until some model converges
        return None

    def score_moves(
        self,
        terms: Ints,
        adding: bool,
        criterion: str | float,
        lazy: bool = False,
        signs: bool = True,
    ) -> Round:
        """Score the moves of some terms, without recording them.

        `lazy` lets some be pending. That, or `signs=False`, leaves their signs unchecked.
        """
        engine, groups = self.engine, self.model.groups(terms)
        scores = (engine.score_additions if adding else engine.score_removals)(groups, lazy)
        if self.problem.sample.tolerance:
            self._inflation.note_moves(self.model, terms, adding, scores)
        if adding:
            room = max(self.criteria.max_rank - self.fit.rank, 0)
            scores.status[scores.df > room] = FitStatus.SATURATED
        if criterion == "adjr2" and not self.problem.sample.design.formula.intercept:
            scores.has_constant = np.array([self._constant_after(term) for term in terms.tolist()])
        scored = Round(len(self.steps) + 1, adding, criterion, self.fit, terms, scores)
        if criterion == "ebic":
            moved = np.array([len(self.model.moved(term)) for term in terms.tolist()])
            scored.sizes = self.model.n_free + (moved if adding else -moved)
        if self.problem.constraints:
            self._note_constraints(scored, lazy or not signs)
        return scored

    def _note_constraints(self, scored: Round, lazy: bool) -> None:
        """Mark the moves that a constraint rules out. Signs need fits, and so may wait."""
        if scored.adding and self.problem.constraints.alternatives:
            rivalled = [bool(self.model.rivals(term)) for term in scored.terms.tolist()]
            scored.scores.status[rivalled] = Held.ALTERNATIVE
        if self.problem.constraints.signs:
            scored.signs_checked = not lazy
            for position in () if lazy else range(len(scored.terms)):
                self.check_signs(scored, position)

    def score_legal_moves(
        self, adding: bool, criterion: str | float, lazy: bool = False
    ) -> Round | None:
        """Score all legal moves of one kind, if there are any."""
        terms = self.model.legal(adding, self._rule)
        return self.score_moves(terms, adding, criterion, lazy) if len(terms) else None

    def _constant_after(self, term: int) -> bool:
        with self.trying(term):
            return self.engine.fit().has_constant

    @contextmanager
    def trying(self, term: int) -> Iterator[None]:
        """Make a move in the model and in the engine, and take it back afterwards."""
        self.toggle(term)
        try:
            yield
        finally:
            self.toggle(term)

    def go_to(self, terms: Iterable[int]) -> None:
        """Stand at another model, without recording the moves."""
        for term in {
            self.model.moved(t)[0] for t in set(self.model.terms).symmetric_difference(terms)
        }:
            self.toggle(term)
        self.fit = self.engine.fit()

    def toggle(self, term: int) -> None:
        """Move a term in the model and in the engine, without recording it."""
        move = self.engine.remove if self.model.inside[term] else self.engine.add
        move(self.model.columns(term))
        self.model.toggle(term)

    def _make(self, scored: Round, position: int) -> Step:
        scored.chosen, term, scores = position, scored.terms.item(position), scored.scores
        self.toggle(term)
        self.fit, self.stop_reason = self.engine.fit(), _UNFINISHED
        df, change = scores.df.item(position), scores.change.item(position)
        partners = tuple(t for t in self.model.moved(term) if t != term)
        statistic = None if scores.statistic is None else scores.statistic.item(position)
        self.steps.append(Step(term, scored.adding, df, change, self.fit, statistic, partners))
        return self.steps[-1]

    def apply_move(self, scored: Round) -> Step:
        """Make the one move of a round, whatever it scored."""
        self._discard_rounds()
        self._rule = None
        self.rounds.append(scored)
        return self._make(scored, 0)

    def undo(self) -> Step:
        """Take back the last move."""
        step = self.steps.pop()
        self.toggle(step.term)
        self.fit, self.stop_reason, self._rule = self.engine.fit(), _UNFINISHED, None
        self._discard_rounds()
        return step

    def _discard_rounds(self) -> None:
        """Discard the scored rounds that led to no move."""
        while self.rounds and self.rounds[-1].step > len(self.steps):
            self.rounds.pop()
