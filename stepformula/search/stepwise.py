"""A stepwise search: a model that moves by the rule, and the record of its moves."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine, FitStatus
from stepformula.models.criteria import Figures
from stepformula.problem import Problem
from stepformula.rule import Rule
from stepformula.search import ranking
from stepformula.search.endings import why_stopped
from stepformula.search.moves import TermSet
from stepformula.search.record import Path, Round, Step
from stepformula.search.rule import Candidate, next_move

_UNFINISHED = "The search was not run to its end."


class Search:
    """It stands at the terms `start`, with the problem's own engine unless given an empty one."""

    def __init__(
        self, problem: Problem, start: Sequence[int], engine: Engine | None = None
    ) -> None:
        self.problem, self.criteria = problem, problem.criteria
        self.model, self.engine = TermSet(problem.scope, start), engine or problem.engine()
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

    def run(self, rule: Rule) -> Path:
        """Make moves until there is none."""
        while self.step(rule) is not None:
            pass
        return self.path(rule)

    def path(self, rule: Rule) -> Path:
        """The record so far, which later moves do not alter."""
        steps, rounds = list(self.steps), list(self.rounds)
        return Path(rule, self._start, self._start_fit, steps, rounds, self.stop_reason)

    def step(self, rule: Rule) -> Step | None:
        """Make the next move, or say in `stop_reason` why there is none."""
        if rule is not self._rule and rule != self._rule:
            self._rule, self._seen, self._cycled = rule, {self.model.inside.tobytes()}, False
        self._discard_rounds()
        if self._cycled:
            self.stop_reason = "The search came back to a model that it had already met."
            return None
        if rule.max_steps is not None and len(self.steps) >= rule.max_steps:
            self.stop_reason = f"max_steps={rule.max_steps} was reached."
            return None
        with np.errstate(all="ignore"):
            move = self.choose(rule, just_added=bool(self.steps) and self.steps[-1].adding)
        if move is None:
            last = [scored for scored in self.rounds[-2:] if scored.step > len(self.steps)]
            perfect = self.criteria.is_perfect(self.fit.loss)
            self.stop_reason = why_stopped(rule, self.model, last, perfect)
            return None
        step, model = self._make(*move.origin), self.model.inside.tobytes()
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
        limit = float(ranking.threshold(rule, adding, Figures(*self.fit[:4]), self.criteria))
        ranked = scored
        if rule.by_tests and math.isnan(self.fit.loss):  # there is no fit to test a move against
            ranked, limit = replace(scored, criterion="aic"), math.inf
        if (leader := self._leader(ranked, min(limit, self._to_beat))) is None:
            return None
        key, at = leader
        self._to_beat = math.inf if rule.by_tests else key
        return Candidate(key, scored.terms.item(at), adding, key < limit, False, (scored, at))

    def _leader(self, scored: Round, limit: float = math.inf) -> tuple[float, int] | None:
        """The best move's key and position.

        A pending move has an optimistic key. It is fitted only while it leads and is within the
        limit, as otherwise it cannot be made whatever its fit.
        """
        scores, groups = scored.scores, None
        while (leaders := ranking.best(scored, self.criteria)) is not None:
            key, tied = leaders
            if scores.pending is None or key > limit or not scores.pending[tied].any():
                return key, tied[0]
            groups = groups or self.model.groups(scored.terms)
            self.engine.refine(groups, scores, scored.adding, max(tied, key=scores.pending.item))
        return None

    def _due_removal(self, rule: Rule, removals: Round) -> int | None:
        """The position of a removal that is due whatever it scores."""
        if (position := ranking.redundant_removal(removals)) is not None:
            return position
        crowded = rule.max_terms is not None and self.model.size > rule.max_terms
        if crowded or (rule.criterion == "aicc" and self.fit.rank >= self.criteria.bic_n - 1):
            leader = self._leader(removals)
            return None if leader is None else leader[1]
        if math.isnan(self.fit.loss) and np.isnan(removals.scores.loss).all():
            return len(removals.terms) - 1  # until some model converges
        return None

    def score_moves(
        self, terms: Ints, adding: bool, criterion: str | float, lazy: bool = False
    ) -> Round:
        """Score the moves of some terms, without recording them. `lazy` lets some be pending."""
        engine, groups = self.engine, self.model.groups(terms)
        scores = (engine.score_additions if adding else engine.score_removals)(groups, lazy)
        if adding:
            room = max(self.criteria.max_rank - self.fit.rank, 0)
            scores.note[scores.df > room] = FitStatus.SATURATED
        if criterion == "adjr2" and not self.problem.design.formula.intercept:
            scores.constant = np.array([self._constant_after(term) for term in terms.tolist()])
        return Round(len(self.steps) + 1, adding, criterion, self.fit, terms, scores)

    def score_legal_moves(
        self, adding: bool, criterion: str | float, lazy: bool = False
    ) -> Round | None:
        """Score all legal moves of one kind, if there are any."""
        terms = self.model.legal(adding)
        return self.score_moves(terms, adding, criterion, lazy) if len(terms) else None

    def _constant_after(self, term: int) -> bool:
        self.toggle(term)
        constant = self.engine.fit().constant
        self.toggle(term)
        return constant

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
        statistic = None if scores.statistic is None else scores.statistic.item(position)
        self.steps.append(Step(term, scored.adding, df, change, self.fit, statistic))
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


def settle(problem: Problem, path: Path) -> None:
    """Fit the moves that a search left pending, and put their figures in its rounds."""
    waiting = [r for r in path.rounds if r.scores.pending is not None and r.scores.pending.any()]
    if not waiting:
        return
    search = Search(problem, path.terms(waiting[0].step - 1))
    for scored in waiting:
        pending = np.flatnonzero(np.asarray(scored.scores.pending))
        for term in set(search.model.terms) ^ set(path.terms(scored.step - 1)):
            search.toggle(term)
        with np.errstate(all="ignore"):
            fitted = search.score_moves(scored.terms[pending], scored.adding, "aic").scores
        for name in ("change", "loss", "llf", "dispersion"):
            getattr(scored.scores, name)[pending] = getattr(fitted, name)
        scored.scores.pending = None
