"""The stepwise search: Efroymson's alternation for tests, steepest descent for criteria."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine, FitStatus
from stepformula.models.criteria import Criteria
from stepformula.search import ranking
from stepformula.search.record import Path, Round, Step
from stepformula.search.rule import Rule
from stepformula.search.scope import Scope, TermSet

_UNFINISHED = "The search was not run to its end."


class Search:
    """A model that moves, and the record of its moves. It takes over an empty engine."""

    def __init__(
        self,
        scope: Scope,
        engine: Engine,
        criteria: Criteria,
        start: Sequence[int],
        refused: Sequence[int] = (),
    ) -> None:
        self.model, self.engine, self.criteria = TermSet(scope), engine, criteria
        self._start, self._refused = sorted(start), list(refused)
        for term in start:
            self.model.toggle(term)
        engine.add(scope.columns(self._start))
        self.fit = self._start_fit = engine.fit()
        self.steps: list[Step] = []
        self.rounds: list[Round] = []
        self.stop_reason = _UNFINISHED
        self._rule: Rule | None = None  # under which the models in _seen were met
        self._seen: set[bytes] = set()
        self._cycled = False

    def step(self, rule: Rule) -> Step | None:
        """Make the next move, or say in `stop_reason` why there is none."""
        if rule is not self._rule and rule != self._rule:
            self._rule, self._seen, self._cycled = rule, {self.model.inside.tobytes()}, False
        self._forget_rounds()
        if self._cycled:
            self.stop_reason = "The search came back to a model that it had already met."
            return None
        if rule.max_steps is not None and len(self.steps) >= rule.max_steps:
            self.stop_reason = f"max_steps={rule.max_steps} was reached."
            return None
        with np.errstate(all="ignore"):
            found = self._by_tests(rule) if rule.by_tests else self._by_criterion(rule)
        if found is None:
            self.stop_reason = self._why_not(rule)
            return None
        step = self._make(*found)
        key = self.model.inside.tobytes()
        self._cycled = key in self._seen
        self._seen.add(key)
        return step

    def _by_tests(self, rule: Rule) -> tuple[Round, int] | None:
        """Forward and backward rounds take turns; the first to find a move makes it."""
        just_added = bool(self.steps) and self.steps[-1].adding
        for adding in (False, True) if just_added else (True, False):
            if (scored := self._round(rule, adding)) is None:
                continue
            if not adding and (position := self._compelled(rule, scored)) is not None:
                return scored, position
            pick = ranking.best(scored, self.criteria)
            if pick and pick.key < ranking.threshold(rule, adding, self.fit, self.criteria):
                return scored, pick.position
            if math.isnan(self.fit.loss):  # no test is possible against a model without a fit
                pick = ranking.best(replace(scored, criterion="aic"), self.criteria)
                if pick:
                    return scored, pick.position
        return None

    def _by_criterion(self, rule: Rule) -> tuple[Round, int] | None:
        """All additions and removals compete, and the best must improve on the model."""
        picks = []
        for adding in (False, True):
            if (scored := self._round(rule, adding)) is None:
                continue
            if not adding and (position := self._compelled(rule, scored)) is not None:
                return scored, position
            if pick := ranking.best(scored, self.criteria):
                picks.append((pick, scored))
        if picks:
            pick, scored = min(picks, key=lambda entry: entry[0])
            if pick.key < ranking.threshold(rule, scored.adding, self.fit, self.criteria):
                return scored, pick.position
        return None

    def _compelled(self, rule: Rule, removals: Round) -> int | None:
        """A removal that is due whatever it scores."""
        if (position := ranking.redundant_removal(removals)) is not None:
            return position
        crowded = rule.max_terms is not None and self.model.size > rule.max_terms
        if crowded or (rule.criterion == "aicc" and self.fit.rank >= self.criteria.nobs - 1):
            pick = ranking.best(removals, self.criteria)
            return pick.position if pick else None
        if math.isnan(self.fit.loss) and np.isnan(removals.scores.loss).all():
            return len(removals.terms) - 1  # until some model converges
        return None

    def _round(self, rule: Rule, adding: bool) -> Round | None:
        """Weigh and record all moves of one kind, if the rule allows any."""
        if rule.direction == ("backward" if adding else "forward"):
            return None
        if adding and (self._perfect() or self.at_cap(rule)):
            return None
        if (scored := self.score_legal_moves(adding, rule.criterion)) is not None:
            self.rounds.append(scored)
        return scored

    def _perfect(self) -> bool:
        return self.fit.loss == 0 and not self.criteria.fixed_dispersion

    def at_cap(self, rule: Rule) -> bool:
        return rule.max_terms is not None and self.model.size >= rule.max_terms

    def score_moves(self, terms: Ints, adding: bool, criterion: str | float) -> Round:
        """Score some moves, and leave no trace."""
        engine, criteria, groups = self.engine, self.criteria, self.model.groups(terms)
        scores = engine.score_additions(groups) if adding else engine.score_removals(groups)
        room = criteria.max_rank - self.fit.rank
        if adding and (groups.several or room < 1):
            scores.note[(scores.df > room) & (scores.df > 0)] = FitStatus.SATURATED
        if criterion == "adjr2" and not criteria.intercept:
            scores.constant = np.array([self._constant_after(term) for term in terms.tolist()])
        return Round(len(self.steps) + 1, adding, criterion, self.fit, terms, scores)

    def score_legal_moves(self, adding: bool, criterion: str | float) -> Round | None:
        """Score all legal moves of one kind, if there are any."""
        terms = self.model.legal(adding)
        return self.score_moves(terms, adding, criterion) if len(terms) else None

    def _constant_after(self, term: int) -> bool:
        self._toggle(term)
        constant = self.engine.fit().constant
        self._toggle(term)
        return constant

    def _toggle(self, term: int) -> None:
        move = self.engine.remove if self.model.inside[term] else self.engine.add
        move(self.model.columns(term))
        self.model.toggle(term)

    def _make(self, scored: Round, position: int) -> Step:
        scored.chosen, term, scores = position, scored.terms.item(position), scored.scores
        self._toggle(term)
        self.fit, self.stop_reason = self.engine.fit(), _UNFINISHED
        df, change = scores.df.item(position), scores.change.item(position)
        self.steps.append(Step(term, scored.adding, df, change, self.fit))
        return self.steps[-1]

    def apply_move(self, scored: Round) -> Step:
        """Make the one move that was weighed, whatever it scored."""
        self._forget_rounds()
        self._rule = None
        self.rounds.append(scored)
        return self._make(scored, 0)

    def undo(self) -> Step:
        step = self.steps.pop()
        self._toggle(step.term)
        self.fit, self.stop_reason, self._rule = self.engine.fit(), _UNFINISHED, None
        self._forget_rounds()
        return step

    def _forget_rounds(self) -> None:
        """Those that led to no move so far."""
        while self.rounds and self.rounds[-1].step > len(self.steps):
            self.rounds.pop()

    def _why_not(self, rule: Rule) -> str:
        last = [scored for scored in self.rounds[-2:] if scored.step > len(self.steps)]
        notes = {note for r in last if r.adding for note in np.unique(r.scores.note).tolist()}
        if not self.model.scope.free.any():
            return "There are no free terms to select from."
        if self._perfect():
            return "The fit is perfect."
        if self.at_cap(rule):
            return f"max_terms={rule.max_terms} was reached."
        if not last:
            state = "is out of" if rule.direction == "backward" else "is in"
            return f"Every free term {state} the model."
        if notes and min(notes) > FitStatus.SEPARATED:
            if FitStatus.SATURATED in notes:
                return "No residual degree of freedom is left for another term."
            if FitStatus.DIVERGED not in notes and len(last) == 1:
                return "Every remaining term is collinear with the model."
        if not rule.by_tests:
            moves = {"both": "addition or removal", "forward": "addition", "backward": "removal"}
            name = rule.title if isinstance(rule.criterion, str) else "the criterion"
            return f"No {moves[rule.direction]} improves {name}."
        name, better, worse = ("F", ">", "<") if rule.criterion == "f" else ("p", "<", ">")
        enter = f"outside the model has {name} {better} {rule.enter:g}"
        leave = f"in the model has {name} {worse} {rule.remove:g}"
        findings = {"forward": enter, "backward": leave, "both": f"{enter}, and none {leave}"}
        return f"No free term {findings[rule.direction]}."

    def run(self, rule: Rule) -> Path:
        while self.step(rule) is not None:
            pass
        return self.path(rule)

    def path(self, rule: Rule) -> Path:
        """The record so far, which later moves do not alter."""
        steps, rounds = list(self.steps), list(self.rounds)
        return Path(
            rule, self._start, self._refused, self._start_fit, steps, rounds, self.stop_reason
        )
