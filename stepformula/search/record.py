"""What a search weighed and what it did, as arrays. Tables are made from this on demand."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import Fit, FitStatus, Scores
from stepformula.models.criteria import Criteria
from stepformula.search.rule import Rule

COLLINEAR = (FitStatus.ALIASED, FitStatus.TOLERANCE, FitStatus.INFLATION)


@dataclass(slots=True)
class Round:
    """All additions to one model, or all removals from it."""

    step: int  # the number that the next move gets
    adding: bool
    criterion: str | float
    before: Fit
    terms: Ints
    scores: Scores
    chosen: int = -1  # position of the move that was made

    def ranks(self) -> Ints:
        return (
            self.before.rank + self.scores.df if self.adding else self.before.rank - self.scores.df
        )

    def _larger(self) -> tuple[Any, Any, Any]:
        if self.adding:
            return self.scores.loss, self.ranks(), self.scores.dispersion
        return self.before.loss, self.before.rank, self.before.dispersion

    def statistics(self, criteria: Criteria) -> Floats:
        return criteria.statistic(self.scores.change, self.scores.df, *self._larger())

    def log_p(self, criteria: Criteria) -> Floats:
        return criteria.log_p(self.statistics(criteria), self.scores.df, self._larger()[1])

    def values(self, criteria: Criteria) -> Floats:
        """Each move's score under the round's criterion."""
        if self.criterion == "f":
            return self.statistics(criteria)
        if self.criterion == "p":
            return np.exp(self.log_p(criteria))
        return criteria.value(self.criterion, *self.models())

    def models(self) -> tuple[Floats, Ints, Floats | None, Any]:
        """The loss, rank, log-likelihood and constant of the model that each move leads to."""
        scores = self.scores
        constant = self.before.constant if scores.constant is None else scores.constant
        return scores.loss, self.ranks(), scores.llf, constant


class Step(NamedTuple):
    term: int
    adding: bool
    df: int
    change: float
    fit: Fit  # of the model that it leads to


class Choice(NamedTuple):
    """A step of the path that was kept for its out-of-sample error."""

    method: str
    step: int
    errors: Floats  # by step
    standard_errors: Floats | None
    reason: str


@dataclass(frozen=True)
class Path:
    rule: Rule
    start: list[int]
    refused: list[int]  # asked for at the start, but collinear
    start_fit: Fit
    steps: list[Step]
    rounds: list[Round]
    stop_reason: str
    stepwise: bool = True  # False where a search of subsets chose the start

    @property
    def fits(self) -> list[Fit]:
        return [self.start_fit, *(step.fit for step in self.steps)]

    def terms(self, step: int | None = None) -> list[int]:
        """The model after so many steps, by default all."""
        inside = set(self.start)
        for move in self.steps[:step]:
            inside ^= {move.term}
        return sorted(inside)

    def until(self, step: int, reason: str) -> "Path":
        rounds = [scored for scored in self.rounds if scored.step <= step]
        return replace(self, steps=self.steps[:step], rounds=rounds, stop_reason=reason)

    def collinear(self, step: int | None = None) -> set[int]:
        """The terms that were refused, or dropped, as collinear when they were last weighed."""
        found = set(self.refused)
        for scored in self.rounds:
            if step is not None and scored.step > step + scored.adding:
                continue
            if scored.adding:
                found.difference_update(scored.terms.tolist() if found else ())
                found.update(scored.terms[np.isin(scored.scores.note, COLLINEAR)].tolist())
            elif scored.chosen >= 0 and scored.scores.df[scored.chosen] == 0:
                found.add(int(scored.terms[scored.chosen]))
        return found.difference(self.terms(step))
